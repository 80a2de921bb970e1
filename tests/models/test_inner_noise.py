"""Noise that f and h take as arguments."""

import numpy as np
import pytest
from numpy import nan
from numpy.testing import assert_allclose

import estimkit as ek
from estimkit import ExtendedKalmanFilter as EKF
from estimkit import KalmanFilter as KF

GROWTH = ek.Model(lambda x, w: x * np.exp(w), lambda x: x, 1)
START = {"Q": 0.25, "R": 1.0, "x0": [2.0], "P0": 0.0}
F, G, H = np.array([[1, 0.1], [-0.2, 0.9]]), np.array([[0.5], [1.0]]), np.array([[1.0, 0]])


@pytest.mark.parametrize(
    ("estimator", "mean", "slack"),
    [
        (EKF(GROWTH, **START), 2.0, 1e-12),
        (ek.GaussHermiteKalmanFilter(GROWTH, order=7, **START), 2 * np.exp(0.125), 1e-6),
        (ek.UnscentedKalmanFilter(GROWTH, **START), 2 * np.exp(0.125), 0.01),
        (ek.ParticleFilter(GROWTH, n_particles=20_000, random_state=0, **START), 2.2663, 0.03),
        (ek.EnsembleKalmanFilter(GROWTH, n_members=5000, random_state=0, **START), 2.2663, 0.03),
    ],
)
def test_multiplicative_noise(estimator, mean, slack):
    found = estimator.filter([nan])
    assert (found.mean.shape, found.cov.shape) == ((1, 1), (1, 1, 1))
    assert_allclose(found.mean, mean, atol=slack)


def test_samples_draw_it():
    states = EKF(GROWTH, **START).sample(2, n_series=4000, random_state=0).states
    assert_allclose(np.log(states / 2).var(axis=0).ravel(), [0.25, 0.5], rtol=0.08)


@pytest.mark.parametrize("kind", [KF, ek.UnscentedKalmanFilter])
@pytest.mark.parametrize("t", [None, [0, 1, 1, 2, 5, 6, 6, 7]])
def test_a_linear_model_is_the_additive_one(kind, t):
    inner = ek.Model(lambda x, w: F @ x + G @ w, lambda x, v: H @ x + 2 * v[0] - v[1], 2, dt=1.0)
    start = {"x0": [1, 0], "P0": 0.5}
    plain = KF(ek.LinearModel(F, H, dt=1.0), Q=0.3 * G @ G.T, R=0.9, **start)
    z = np.random.default_rng(0).normal(size=8)
    estimator = kind(inner, Q=0.3, R=[0.1, 0.5], **start)
    for method in ("filter", "smooth"):
        found, expected = (getattr(each, method)(z, t=t) for each in (estimator, plain))
        for name in ("mean", "cov", "log_likelihood", "signal"):
            assert_allclose(getattr(found, name), getattr(expected, name), atol=1e-9)


def test_noise_that_both_see_is_correlated():
    """In the innovations form of a model, the past determines the state exactly."""
    model = ek.Model(lambda x, w: 0.8 * x + 0.5 * w, lambda x, w: x + w, 1)
    kf = KF(model, Q=1.0, R=0.0, x0=[0], P0=1.0)
    states, Z = kf.sample(60, random_state=0)
    found = kf.filter(Z)
    assert_allclose(found.mean[30:], states[30:], atol=1e-6)
    assert_allclose(found.innovation_cov[-1], 1, atol=1e-6)


@pytest.mark.parametrize("dt", [None, 0.5])
def test_in_continuous_time_it_is_white(dt):
    model = ek.Model(lambda x, w: -x + 3 * w, lambda x: x, 1, continuous=True, dt=dt)
    found = EKF(model, Q=2.0, R=1.0, x0=[0], P0=1.0).filter([nan, nan], t=[0, 100])
    assert_allclose(found.cov[1], 9, rtol=5e-3)


@pytest.mark.parametrize(
    ("f", "size"),
    [
        (lambda x, u, w: x + w, 3),
        (lambda x, u, w: x + w[0], 1),
        (lambda x, u, w: [x[0] + (u + w)[0], x[1] + (u + w)[1], x[2]], 2),
        (lambda x, u, w: [*(x[:2] + w[:2]), x[2]], 2),
    ],
)
def test_its_size_follows_from_its_use(f, size):
    ekf = EKF(ek.Model(f, lambda x: x, 3), Q=1.0, R=1.0).fit(np.ones((3, 3)), u=np.ones((3, 2)))
    assert ekf.Q_.shape == (size, size)


def test_a_parameter_or_a_default_keeps_the_name():
    for model in (
        ek.Model(lambda x, w: x + w, lambda x: x, 1, params={"w": 3.0}),
        ek.Model(lambda x, w=3.0: x + w, lambda x: x, 1),
    ):
        assert_allclose(EKF(model, **START).predict([nan]), 5)


@pytest.mark.parametrize("tuner", [ek.MaximumLikelihood, ek.EM])
def test_tuners_learn_both(tuner):
    model = ek.Model(lambda x, u, w: 0.9 * x + u * (1 + w), lambda x, v: x * (1 + v), 1)
    u = np.random.default_rng(0).uniform(0.5, 1.5, 2000)
    Z = EKF(model, Q=0.09, R=1e-3, x0=[10]).sample(2000, u=u, random_state=0)[1]
    tuned = tuner(EKF(model)).fit(Z, u=u)
    assert_allclose([tuned.Q_.item(), tuned.R_.item()], [0.09, 1e-3], rtol=0.2)
    assert ek.diagnose(tuned, Z, u=u).ok


def test_what_cannot_be_honoured_is_refused():
    with pytest.raises(ValueError, match="Q must be constant"):
        EKF(GROWTH, **{**START, "Q": lambda t: t}).filter([1.0])
    with pytest.raises(ValueError, match="no density"):
        ek.ParticleFilter(ek.Model(lambda x: x, lambda x, v: x * v, 1), **START).filter([1.0])
