"""The recursions against the posterior of all the states at once."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import integrate, linalg
from support.dense import assert_close, batch_posterior, dense_system
from support.gaussian_cases import (
    NONLINEAR_FILTERS,
    ROOT_FILTERS,
    SMOOTHED,
    assert_is_posterior,
    assert_same,
    varying_system,
    with_holes,
)

import estimkit as ek

FILTERS = {**NONLINEAR_FILTERS, **ROOT_FILTERS}


def posterior_of(s, Z, **drive):
    return batch_posterior(s.F, s.H, s.Q, s.R, s.x0, s.P0, Z, **drive)


@pytest.mark.parametrize("system", [dense_system, varying_system])
@pytest.mark.parametrize(("n", "m"), [(3, 2), (36, 20)])
def test_kalman_smoother(n, m, system):
    s = system(7, n, m, 12)
    Z = with_holes(s.Z)
    assert_is_posterior(ek.KalmanFilter(s.model, **s.noise).smooth(Z), posterior_of(s, Z))


@pytest.mark.parametrize("hold", ["current", "previous", "linear"])
def test_inputs(hold):
    s, rng = varying_system(8), np.random.default_rng(0)
    B, u = rng.normal(size=(30, 3, 2)), rng.normal(size=(30, 2))
    previous = np.vstack([u[0], u[:-1]])
    held = {"current": u, "previous": previous, "linear": (u + previous) / 2}[hold]
    kf = ek.KalmanFilter(ek.LinearModel(s.F, s.H, B, hold=hold), **s.noise)
    drive = np.einsum("kij,kj->ki", B, held)
    assert_is_posterior(kf.smooth(s.Z, u=u), posterior_of(s, s.Z, drive=drive))


@pytest.mark.parametrize("dt", [None, 0.5])
@pytest.mark.parametrize("make", [ek.KalmanFilter, ek.UnscentedKalmanFilter])
def test_irregular_and_repeated_time_stamps(make, dt):
    s = dense_system(9, steps=20)
    gaps = np.random.default_rng(0).choice([0.0, 0.25, 0.25, 1.5], 20)
    gaps[0] = dt or 0.0
    A = s.F - np.eye(3)
    kf = make(ek.LinearModel(A, s.H, continuous=True, dt=dt), **s.noise)

    def carried(length):
        return linalg.expm(A * length) @ s.Q @ linalg.expm(A * length).T

    def noise(gap):
        if dt is None:
            return integrate.quad_vec(carried, 0, gap, epsabs=1e-14, epsrel=1e-14)[0]
        count = max(round(gap / dt), 1)
        return sum(carried(i * gap / count) for i in range(count)) * gap / count / dt

    F = linalg.expm(A * gaps[:, None, None])
    stepped = replace(s, F=F, Q=np.array([noise(gap) for gap in gaps]))
    assert_is_posterior(kf.smooth(s.Z, t=100 + gaps.cumsum()), posterior_of(stepped, s.Z))


@pytest.mark.parametrize("name", [name for name in FILTERS if name != "information"])
@pytest.mark.parametrize("seed", range(3))
def test_singular_predicted_covariances(name, seed):
    """F, Q and P0 all keep the state in one oblique plane."""
    s = dense_system(seed, n=4, steps=15)
    basis = np.random.default_rng(seed).normal(size=(4, 2))
    onto = basis @ np.linalg.pinv(basis)
    s = replace(s, F=onto @ s.F, Q=onto @ s.Q @ onto, P0=onto @ s.P0 @ onto)
    smoothed = FILTERS[name](s.model, **s.noise).smooth(s.Z)
    assert np.linalg.matrix_rank(smoothed.predicted_cov[5], tol=1e-9) == 2
    assert_is_posterior(smoothed, posterior_of(s, s.Z))


@pytest.mark.parametrize("name", FILTERS)
@pytest.mark.parametrize("case", ["functions", "stacks", "large"])
def test_every_filter_is_the_kalman_filter_on_a_linear_model(name, case):
    if case == "large":
        s = varying_system(10, *((7, 9) if "hermite" in name else (36, 20)), steps=10)
    else:
        s = dense_system(10, steps=120) if case == "functions" else varying_system(10)
    F, H = s.F, s.H
    model = ek.Model(lambda x: F @ x, lambda x: H @ x, 3) if case == "functions" else s.model
    Z = with_holes(s.Z)
    Z[20:] = s.Z[20:]
    ours, kf = FILTERS[name](model, **s.noise), ek.KalmanFilter(s.model, **s.noise)
    assert_same(ours.filter(Z), kf.filter(Z))
    assert_same(ours.smooth(Z), kf.smooth(Z), SMOOTHED)


@pytest.mark.parametrize("n_jobs", [None, 2])
@pytest.mark.parametrize("name", ["extended", "unscented", "root-extended", "information"])
def test_series_do_not_leak_into_each_other(name, n_jobs):
    """Each runs long enough to settle, and the next has a start of its own."""
    s, rng = dense_system(11, steps=270), np.random.default_rng(0)
    x0, P0 = rng.normal(size=(3, 3)), s.P0 * np.array([1.0, 30.0, 0.1])[:, None, None]
    ours = FILTERS[name](s.model, Q=s.Q, R=s.R, x0=x0, P0=P0, n_jobs=n_jobs)
    for X in (s.Z.reshape(3, 90, 2), np.split(s.Z, [150, 151])):
        smoothed, total = ours.smooth(X), 0.0
        for i, Z in enumerate(X):
            mean, cov, log_likelihood = batch_posterior(s.F, s.H, s.Q, s.R, x0[i], P0[i], Z)
            rows = np.arange(1, len(mean))
            assert_close(smoothed.mean[i], mean[1:])
            assert_close(smoothed.cov[i], cov[rows, :, rows])
            assert_close(smoothed.lag_one_cov[i], cov[rows, :, rows - 1])
            assert_close(ours.predict(X)[i][-1], mean[-1])
            total += log_likelihood
        assert_close(smoothed.log_likelihood, total)


@pytest.mark.parametrize("lag", [0, 1, 4, 50])
@pytest.mark.parametrize("name", ["extended", "unscented", "root-extended"])
def test_fixed_lag_sees_exactly_that_many_later_rows(name, lag):
    s = varying_system(12, steps=12)
    Z = with_holes(s.Z)
    smoothed = FILTERS[name](s.model, **s.noise).smooth(Z, lag=lag)
    for k in range(12):
        mean, cov, _ = posterior_of(s, np.where(np.arange(12)[:, None] > k + lag, np.nan, Z))
        assert_close(smoothed.mean[k], mean[k + 1])
        assert_close(smoothed.cov[k], cov[k + 1, :, k + 1])
        assert_close(smoothed.lag_one_cov[k], cov[k + 1, :, k])
