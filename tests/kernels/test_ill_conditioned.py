"""Covariances that are singular, or whose variances lie many digits apart."""

import contextlib
import functools
from dataclasses import replace

import numpy as np
import pytest
from support.dense import dense_system
from support.exact_smoother import error_in_deviations, exact_run
from support.gaussian_cases import NONLINEAR_FILTERS, ROOT_FILTERS, with_holes

import estimkit as ek
from estimkit._kernels.linalg import cholesky

I, TWICE = np.eye(4), [0, 1, 0]


def simulated(s, **changes):
    s, rng = replace(s, **changes), np.random.default_rng(0)
    x, Z = s.x0 + s.P0.any() * rng.normal(size=4), []
    for _ in range(25):
        x = rng.multivariate_normal(s.F @ x, s.Q)
        Z.append(rng.multivariate_normal(s.H @ x, s.R))
    return replace(s, Z=np.array(Z))


def duplicated(s):
    return replace(s, H=s.H[TWICE], R=s.R[np.ix_(TWICE, TWICE)], Z=s.Z[:, TWICE])


def rescaled(s):
    a, b = np.array([1e-6, 1, 1e6, 1e3]), np.array([1e6, 1e-6])
    squared = {name: getattr(s, name) * np.outer(a, a) for name in ("Q", "P0")}
    F, H = a[:, None] * s.F / a, b[:, None] * s.H / a
    return replace(s, F=F, H=H, R=s.R * np.outer(b, b), x0=s.x0 * a, Z=s.Z * b, **squared)


def extreme(s, **changes):
    return simulated(s, P0=1e10 * I, R=1e-8 * np.eye(2), **changes)


CASES = {
    "extreme prior": extreme,
    "extreme prior, Q = 0": lambda s: extreme(s, Q=0 * I),
    "extreme prior, track": lambda s: extreme(s, F=I + np.eye(4, k=2), H=I[:2], Q=1e-9 * s.Q),
    "extreme prior, never seen": lambda s: extreme(s, F=I, Q=0 * I),
    "wide prior, never seen": lambda s: simulated(s, F=I, Q=0 * I, P0=1e10 * I),
    "R = 0": lambda s: simulated(s, R=0 * s.R),
    "Q = 0": lambda s: simulated(s, Q=0 * I),
    "Q of rank one": lambda s: simulated(s, Q=np.diag([1.0, 0, 0, 0])),
    "P0 = 0": lambda s: simulated(s, P0=0 * I),
    "P0 = Q = 0": lambda s: simulated(s, P0=0 * I, Q=0 * I),
    "duplicated sensor": lambda s: duplicated(simulated(s)),
    "duplicated exact sensor": lambda s: duplicated(simulated(s, R=0 * s.R)),
    "extreme twin sensors": lambda s: simulated(s, H=s.H[TWICE], R=1e-18 * np.eye(3)),
    "scales 1e12 apart": lambda s: rescaled(simulated(s)),
}


@functools.cache
def solved(case, seed):
    s = CASES[case](dense_system(seed, 4, 2))
    return s, *exact_run(s, s.Z)


def assert_right(estimator, case, seed, tolerance):
    s, filtered, smoothed = solved(case, seed)
    for estimates, expected in (
        (estimator.filter(s.Z), filtered),
        (estimator.smooth(s.Z), smoothed),
    ):
        assert error_in_deviations(estimates, *expected) < tolerance
        assert (estimates.cov.diagonal(axis1=1, axis2=2) >= 0).all()


@pytest.mark.parametrize("case", CASES)
def test_square_root_forms_are_right(case):
    for seed in range(2):
        s = solved(case, seed)[0]
        for make in ROOT_FILTERS.values():
            assert_right(make(s.model, **s.noise), case, seed, 1e-4)


@pytest.mark.parametrize("case", CASES)
def test_plain_forms_are_right_wherever_a_square_root_form_stands_by(case):
    for seed in range(2):
        s = solved(case, seed)[0]
        for name, make in NONLINEAR_FILTERS.items():
            try:
                assert_right(make(s.model, **s.noise), case, seed, 1e-2)
            except ek.FilterError as error:
                assert "square_root=True" in str(error)
                assert name == "information" or (name == "h-infinity" and "extreme" in case)


@pytest.mark.parametrize("seed", range(2, 8))
def test_smoothing_without_process_noise_does_not_magnify_rounding(seed):
    s = solved("Q = 0", seed)[0]
    assert_right(ek.KalmanFilter(s.model, **s.noise), "Q = 0", seed, 1e-3)
    assert_right(ek.KalmanFilter(s.model, **s.noise, square_root=True), "Q = 0", seed, 1e-6)


@pytest.mark.parametrize(
    "case", ["R = 0", "Q = 0", "duplicated sensor", "duplicated exact sensor", "scales 1e12 apart"]
)
def test_a_diffuse_start_is_the_limit_of_a_wide_prior(case):
    s = CASES[case](dense_system(0, 4, 2))
    for Z in (s.Z, np.vstack([np.nan * s.Z[:3], with_holes(s.Z[3:])])):
        _, expected = exact_run(replace(s, P0=1e70 * I), Z)
        smoothed = ek.KalmanFilter(s.model, Q=s.Q, R=s.R, P0="diffuse").smooth(Z)
        assert error_in_deviations(smoothed, *expected) < 1e-3


@pytest.mark.parametrize(
    "F", [np.eye(2), [[1.0, 0.0], [1.0, 0.0]]], ids=["never measured", "forgotten first"]
)
def test_a_diffuse_state_that_the_data_leave_open_is_not_smoothed(F):
    kf = ek.KalmanFilter(ek.LinearModel(F, [[1.0, 0.0]]), Q=1.0, R=1.0, P0="diffuse")
    assert kf.filter([1.0, 2.0, 3.0]).std[0].tolist() == [1.0, np.inf]
    with pytest.raises(ek.FilterError, match="do not determine the state at row 0"):
        kf.smooth([1.0, 2.0, 3.0])


@pytest.mark.parametrize("square_root", [False, True])
def test_exact_sensors_that_disagree_are_refused(square_root):
    s = solved("duplicated exact sensor", 0)[0]
    Z = s.Z.copy()
    Z[7, 2] += 1e-3
    with pytest.raises(ek.FilterError, match="singular at row 7"):
        ek.KalmanFilter(s.model, **s.noise, square_root=square_root).filter(Z)


def test_the_plain_smoother_does_not_take_process_noise_for_rounding():
    """On this system it is below the rounding of the second row's prediction, or nearly so."""
    s, _, expected = solved("extreme prior", 119)
    with contextlib.suppress(ek.FilterError):
        smoothed = ek.UnscentedKalmanFilter(s.model, **s.noise).smooth(s.Z)
        assert error_in_deviations(smoothed, *expected) < 1e-2


def test_the_factor_of_a_singular_covariance_adds_no_variance():
    """The leading block is all but singular too, so its last pivot is rounding."""
    rng = np.random.default_rng(0)
    for _ in range(2000):
        q = rng.normal(size=4) * [1, 0.1, 0.1, 1e-8]
        P, L = I - np.outer(q, q) / (q @ q), np.zeros((4, 4))
        with np.errstate(all="ignore"):
            cholesky(P, L)
        assert (np.sum(L**2, axis=1) <= P.diagonal() * (1 + 1e-7)).all()
        np.testing.assert_allclose(L @ L.T, P, atol=1e-4)  # a null's column is left out
