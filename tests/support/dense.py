"""Dense test systems, and answers that owe nothing to estimkit."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, stats

import estimkit as ek


def random_covariance(rng, n):
    A = rng.normal(size=(n, n))
    return A @ A.T / n + 0.1 * np.eye(n)


@dataclass
class Dense:
    """A stable linear system with no zeros and no symmetry, and a run of it."""

    F: np.ndarray
    H: np.ndarray
    Q: np.ndarray
    R: np.ndarray
    x0: np.ndarray
    P0: np.ndarray
    states: np.ndarray
    Z: np.ndarray

    @property
    def model(self):
        return ek.LinearModel(self.F, self.H)

    @property
    def noise(self):
        return {"Q": self.Q, "R": self.R, "x0": self.x0, "P0": self.P0}


def dense_system(seed=0, n=3, m=2, steps=40):
    rng = np.random.default_rng(seed)
    F = rng.normal(size=(n, n))
    F *= 0.95 / np.abs(np.linalg.eigvals(F)).max()
    H, x0 = rng.normal(size=(m, n)), rng.normal(size=n)
    Q, R, P0 = (random_covariance(rng, size) for size in (n, m, n))
    x, states = rng.multivariate_normal(x0, P0), []
    for w in rng.multivariate_normal(np.zeros(n), Q, steps):
        x = F @ x + w
        states.append(x)
    Z = np.array(states) @ H.T + rng.multivariate_normal(np.zeros(m), R, steps)
    return Dense(F, H, Q, R, x0, P0, np.array(states), Z)


def batch_posterior(F, H, Q, R, x0, P0, Z, drive=0.0):
    """Condition the joint Gaussian of all the states on all the data at once.

    Matrices may be per-step stacks. Gives the means (N + 1, n) and covariances
    (N + 1, n, N + 1, n) of the initial state and each row's, and the log-likelihood.
    """
    N, n = len(Z), len(x0)
    F, H, Q, R = (np.broadcast_to(M, (N, *np.shape(M)[-2:])) for M in (F, H, Q, R))
    dynamics = np.eye((N + 1) * n)
    dynamics[n:, :-n] -= linalg.block_diag(*F)
    spread = np.linalg.inv(dynamics)
    mean = spread @ np.concatenate([x0, np.broadcast_to(drive, (N, n)).ravel()])
    cov = spread @ linalg.block_diag(P0, *Q) @ spread.T
    seen = ~np.isnan(Z.ravel())
    sensor = np.pad(linalg.block_diag(*H), [(0, 0), (n, 0)])[seen]
    S = sensor @ cov @ sensor.T + linalg.block_diag(*R)[np.ix_(seen, seen)]
    gain, innovation = np.linalg.solve(S, sensor @ cov).T, Z.ravel()[seen] - sensor @ mean
    return (
        (mean + gain @ innovation).reshape(N + 1, n),
        (cov - gain @ sensor @ cov).reshape(N + 1, n, N + 1, n),
        stats.multivariate_normal(cov=S).logpdf(innovation) if seen.any() else 0.0,
    )


def assert_close(actual, expected, tolerance=1e-9):
    """Agreement relative to the largest expected entry."""
    expected = np.asarray(expected)
    assert np.shape(actual) == expected.shape
    np.testing.assert_allclose(
        actual, expected, rtol=0, atol=tolerance * np.nanmax(np.abs(expected))
    )
