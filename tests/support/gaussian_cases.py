"""Systems and reference runs that the tests of the Gaussian filters share."""

from dataclasses import replace
from functools import partial

import numpy as np

import estimkit as ek
from support.dense import assert_close, dense_system, random_covariance

POINT_FILTERS = {
    "unscented": ek.UnscentedKalmanFilter,
    "cubature": ek.CubatureKalmanFilter,
    "quadrature": ek.CubatureQuadratureKalmanFilter,
    "risk-neutral": ek.RiskSensitiveCQKF,
    "hermite": ek.GaussHermiteKalmanFilter,
    "central": ek.CentralDifferenceKalmanFilter,
}
# Those that take any model, and whose results on a linear one are the Kalman filter's.
NONLINEAR_FILTERS = {
    "extended": ek.ExtendedKalmanFilter,
    **POINT_FILTERS,
    "information": ek.InformationFilter,
    "h-infinity": ek.HInfinityFilter,
}
ROOT_FILTERS = {
    f"root-{name}": partial(make, square_root=True)
    for name, make in {"extended": ek.ExtendedKalmanFilter, **POINT_FILTERS}.items()
}
FILTERED = (
    "mean",
    "cov",
    "predicted_mean",
    "predicted_cov",
    "innovation",
    "innovation_cov",
    "gain",
)
SMOOTHED = ("mean", "cov", "lag_one_cov")


def varying_system(seed=0, n=3, m=2, steps=30):
    """A dense system whose four matrices are different on every row."""
    s, rng = dense_system(seed, n, m, steps), np.random.default_rng(seed + 1000)
    return replace(
        s,
        F=s.F + 0.3 / np.sqrt(n) * rng.normal(size=(steps, n, n)),
        H=s.H + 0.5 * rng.normal(size=(steps, m, n)),
        Q=np.array([random_covariance(rng, n) for _ in range(steps)]),
        R=np.array([random_covariance(rng, m) for _ in range(steps)]),
    )


def with_holes(Z, seed=0):
    """A copy that lacks a quarter of its entries, and the whole of rows 4 and 5."""
    holed = np.where(np.random.default_rng(seed).random(Z.shape) < 0.25, np.nan, Z)
    holed[4:6] = np.nan
    return holed


def bent_f(x, dt=1.0):
    a, b, c = x
    return np.array([0.9 * a + 0.3 * np.sin(b), 0.8 * b - 0.2 * a * np.cos(c), 0.7 * c + 0.1 * a])


def bent_h(x):
    a, b, c = x
    return np.array([a + 0.2 * b * c, np.sin(b) + 0.5 * c - 0.3 * a])


def jacobian(function, x):
    """By complex steps, so exact to rounding."""
    return np.array([function(x + 1e-30j * step).imag / 1e-30 for step in np.eye(len(x))]).T


BENT = ek.Model(bent_f, bent_h, 3)


def bent_run(seed=0, steps=30):
    """Noise settings for BENT, and measurements of a run of it."""
    rng = np.random.default_rng(seed)
    Q, R, P0 = (0.1 * random_covariance(rng, size) for size in (3, 2, 3))
    x = x0 = np.array([1.0, -0.5, 0.3])
    Z = rng.multivariate_normal(np.zeros(2), R, steps)
    for z in Z:
        x = rng.multivariate_normal(bent_f(x), Q)
        z += bent_h(x)
    return {"Q": Q, "R": R, "x0": x0, "P0": P0}, Z


def assert_same(actual, expected, names=FILTERED, tolerance=1e-9):
    for name in (*names, "log_likelihood"):
        assert_close(getattr(actual, name), getattr(expected, name), tolerance)


def assert_is_posterior(smoothed, posterior, tolerance=1e-9):
    mean, cov, log_likelihood = posterior
    rows = np.arange(1, len(mean))
    assert_close(smoothed.mean, mean[1:], tolerance)
    assert_close(smoothed.cov, cov[rows, :, rows], tolerance)
    assert_close(smoothed.lag_one_cov, cov[rows, :, rows - 1], tolerance)
    assert_close(smoothed.log_likelihood, log_likelihood, tolerance)
