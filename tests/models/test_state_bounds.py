"""Estimates, sigma points and particles keep within a model's state_bounds."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import estimkit as ek

Z = np.concatenate([np.linspace(0.5, 0, 20), np.zeros(30), np.linspace(0, 1.3, 30)])
Z = Z + 0.1 * np.random.default_rng(0).normal(size=80)
NOISE = {"Q": [1e-3, 1e-4], "R": 0.01}
BOUNDS = {"level": (0, 1)}


def level(x):
    """NaN outside the bounds, which would stop the filter."""
    return np.sqrt(x[0]) ** 2 + 0 * np.sqrt(1 - x[0])


def tank(h=level, **options):
    return ek.Model(lambda x: [x[0] + x[1], x[1]], h, ["level", "rate"], **options)


@pytest.mark.parametrize(
    "kind",
    [
        ek.ExtendedKalmanFilter,
        ek.UnscentedKalmanFilter,
        lambda *a, **k: ek.CubatureKalmanFilter(*a, **k, square_root=True),
        lambda *a, **k: ek.ParticleFilter(*a, **k, random_state=0),
        lambda *a, **k: ek.EnsembleKalmanFilter(*a, **k, random_state=0),
    ],
)
def test_everything_stays_inside(kind):
    estimator = kind(tank(state_bounds=BOUNDS), **NOISE)
    free = ek.KalmanFilter(tank(lambda x: x[0]), **NOISE).predict(Z)[:, 0]
    assert free.min() < 0 and free.max() > 1
    found = estimator.filter(Z)
    ahead = estimator.forecast(Z, 20).mean
    drawn = estimator.set_params(x0=[0.5, 0.1]).sample(30, random_state=0).states
    for values in (found.mean, found.predicted_mean, estimator.smooth(Z).mean, ahead, drawn):
        assert 0 <= values[:, 0].min() and values[:, 0].max() <= 1
    assert np.abs(found.mean[5:, 0] - free[5:].clip(0, 1)).mean() < 0.05


def test_an_update_moves_to_the_likeliest_state_inside():
    P0 = np.array([[1, 0.8], [0.8, 1]])
    model = ek.LinearModel(np.eye(2), [[1, 0]], state_bounds={0: (None, 1.0)})
    found = ek.KalmanFilter(model, Q=0.0, R=1.0, x0=[0, 0], P0=P0).predict([10.0])
    assert_allclose(found, [[1, 0.8]])


def test_bounds_that_are_never_met_change_nothing():
    given = {"x0": [0.5, 0], "P0": 0.01, **NOISE}
    bounded, free = (tank(lambda x: x[0], state_bounds=b) for b in ({0: (-50, 50)}, None))
    found, expected = (ek.UnscentedKalmanFilter(m, **given).smooth(Z) for m in (bounded, free))
    assert_allclose(found.mean, expected.mean, atol=1e-12)


def test_a_tank_drains_to_empty_and_tuners_take_it():
    model = ek.Model(
        lambda x, k: -k * np.sqrt(x), lambda x: x, 1,
        params={"k": 0.3}, continuous=True, dt=0.25, state_bounds={0: (0, None)},
    )  # fmt: skip
    z = np.maximum(2 - 0.2 * 0.25 * np.arange(1, 81), 0) ** 2
    z += 0.01 * np.random.default_rng(0).normal(size=80)
    tuned = ek.MaximumLikelihood(
        ek.ExtendedKalmanFilter(model, Q=0.0, x0=[4], P0=0.0), learn=["R", "k"]
    )
    assert_allclose(tuned.fit(z).params_["k"], 0.4, rtol=0.01)


@pytest.mark.parametrize(
    ("bounds", "x0", "match"),
    [({"level": (1, 0)}, None, "low below high"), (BOUNDS, [2, 0], "outside its state_bounds")],
)
def test_mistakes_are_named(bounds, x0, match):
    with pytest.raises(ValueError, match=match):
        ek.ExtendedKalmanFilter(tank(state_bounds=bounds), x0=x0, **NOISE).filter(Z)


def test_a_sensor_with_no_slope_at_the_bound_is_still_followed():
    level = np.concatenate([np.linspace(1, 0, 20), np.zeros(20), np.linspace(0, 1, 20)])
    z = np.sqrt(level) + 0.05 * np.random.default_rng(0).normal(size=60)
    model = ek.Model(lambda x: x, np.sqrt, 1, state_bounds={0: (0, None)})
    found = ek.ExtendedKalmanFilter(model, Q=0.01, R=0.05**2).predict(z)
    assert_allclose(found[-12:, 0], level[-12:], atol=0.2)
