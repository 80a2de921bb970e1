import pickle
from functools import partial

import numpy as np
import pytest
from scipy import integrate

import estimkit as ek
from estimkit import datasets

GENERATORS = {
    "spring": datasets.make_spring,
    "rates": datasets.make_ballistic,
    "position": partial(datasets.make_ballistic, sensor="position"),
    "aircraft": datasets.make_aircraft,
    "polar": datasets.make_radar_track,
    "cartesian": partial(datasets.make_radar_track, cartesian=True),
}
every_generator = pytest.mark.parametrize("make", GENERATORS.values(), ids=GENERATORS)


def test_nile_is_the_series_in_statsmodels():
    theirs = pytest.importorskip("statsmodels.datasets.nile").load().data
    nile = datasets.load_nile()
    np.testing.assert_array_equal(nile.measurements[:, 0], theirs.volume)
    np.testing.assert_array_equal(nile.t, theirs.year)


@every_generator
def test_a_seed_fixes_the_runs(make):
    first, again, other = (make(7, n_series=3, random_state=seed) for seed in (0, 0, 1))
    assert first.states.shape[:2] == first.measurements.shape[:2] == (3, 7)
    assert make(7, random_state=0).states.shape == first.states.shape[1:]
    np.testing.assert_array_equal(
        first.measurements, pickle.loads(pickle.dumps(again)).measurements
    )
    assert (first.measurements != other.measurements).all()


@pytest.mark.parametrize("name", ["spring", "rates", "aircraft", "polar"])
def test_the_model_and_noise_given_are_those_of_the_runs(name):
    data = GENERATORS[name](n_series=100, random_state=0)
    ekf = ek.ExtendedKalmanFilter(data.model, Q=data.Q, R=data.R, x0=data.x0, P0=0.0)
    result = ekf.filter(data.measurements, u=data.get("u"), t=data.t)
    chol = np.linalg.cholesky(result.innovation_cov)
    whitened = np.linalg.solve(chol, result.innovation[..., None])
    np.testing.assert_allclose(np.mean(whitened**2, axis=(0, 1)), 1, atol=0.06)
    assert np.mean(((result.mean - data.states) / result.std) ** 2) == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize(("name", "columns"), [("position", [0, 2]), ("cartesian", [0, 1])])
def test_converted_positions_come_with_their_own_covariances(name, columns):
    data = GENERATORS[name](n_series=100, random_state=0)
    errors = (data.measurements[..., :2] - data.states[..., columns]).reshape(-1, 2)
    variances = data.R.diagonal(axis1=1, axis2=2)[:, :2]
    np.testing.assert_allclose(np.mean(errors**2, axis=0), variances.mean(axis=0), rtol=0.06)


def test_the_spring_follows_its_equation():
    data = datasets.make_spring(Q=0, R=0)
    exact = integrate.solve_ivp(
        lambda t, x: [x[1], -4 * x[0] - 0.4 * x[1] - 0.6 * x[0] ** 3],
        (0, 10), [1, 0], t_eval=data.t, rtol=1e-10, atol=1e-12,
    )  # fmt: skip
    np.testing.assert_allclose(data.measurements, exact.y.T, atol=5e-4)


def test_the_ballistic_target_follows_the_matrix_form_of_its_equation():
    data = datasets.make_ballistic(q=0)
    F, G = np.kron(np.eye(2), [[1, 2], [0, 1]]), np.kron(np.eye(2), [[2], [2]])
    x = data.x0
    for state in data.states:
        c1, c2 = (1.227, 1.093e-4) if x[2] < 9144 else (1.754, 1.49e-4)
        drag = -9.81 / 80_000 * c1 * np.exp(-c2 * x[2]) * np.hypot(x[1], x[3]) * x[[1, 3]]
        x = F @ x + G @ (drag - [0, 9.81])
        np.testing.assert_allclose(state, x, rtol=1e-10)
    assert data.states[0, 2] > 9144 > x[2]


def test_the_turn_pulls_two_g_along_a_circle():
    states = datasets.make_radar_track(turn=-np.pi, acceleration_std=0).states
    radius = (500 * 1852 / 3600) ** 2 / (2 * 9.80665) / 1852
    np.testing.assert_allclose(np.hypot(*(states[29:34, :2] - [0, 50 - radius]).T), radius)
    np.testing.assert_allclose(states[-1, 1:], [50 - 2 * radius, -500, 0], atol=1e-9)


@pytest.mark.parametrize(
    ("make", "argument", "value"),
    [
        (datasets.make_spring, "Q", [1, 2, 3]),
        (datasets.make_spring, "n_series", 0),
        (datasets.make_ballistic, "sensor", "sonar"),
        (datasets.make_ballistic, "beta", 0),
        (datasets.make_aircraft, "n_steps", 2.5),
        (datasets.make_radar_track, "turn", True),
        (datasets.make_radar_track, "random_state", "seed"),
    ],
)
def test_a_bad_argument_is_named(make, argument, value):
    with pytest.raises(ValueError, match=f"^{argument} "):
        make(**{argument: value})
