"""Each rule's points, on the exact moments of a Gaussian."""

import math

import numpy as np
import pytest
from support.dense import assert_close, random_covariance
from support.gaussian_cases import POINT_FILTERS

import estimkit as ek


def push(make, f, x0, P0, **rule):
    """The mean and covariance of f(x), by the filter's first prediction."""
    model = ek.Model(f, lambda x: x[0], len(x0))
    estimates = make(model, Q=0.0, R=1.0, x0=x0, P0=P0, **rule).filter([np.nan])
    return estimates.predicted_mean[0], estimates.predicted_cov[0]


@pytest.mark.parametrize("name", POINT_FILTERS)
def test_the_mean_of_a_cubic_is_exact(name):
    m, P = np.array([0.5, -1.0, 2.0]), random_covariance(np.random.default_rng(0), 3)
    mean, _ = push(POINT_FILTERS[name], lambda x: [x[0] * x[1], x[2] ** 3, np.prod(x)], m, P)
    triple = m.prod() + m[0] * P[1, 2] + m[1] * P[0, 2] + m[2] * P[0, 1]
    assert_close(mean, [m[0] * m[1] + P[0, 1], m[2] ** 3 + 3 * m[2] * P[2, 2], triple], 1e-13)


@pytest.mark.parametrize("n", [1, 2, 5])
@pytest.mark.parametrize("order", [1, 2, 4])
def test_quadrature_has_the_radial_moments_up_to_its_degree(order, n):
    """|x|² is χ², whose k-th moment is n (n + 2) ... (n + 2k - 2)."""
    rule = ek.CubatureQuadratureKalmanFilter(order=order)._rule(n)
    for k in range(2 * order + 1):
        moment = rule.mean_weights @ np.sum(rule.unit**2, axis=1) ** k
        exact = math.prod(range(n, n + 2 * k, 2))
        assert math.isclose(moment, exact, rel_tol=1e-12) == (k < 2 * order)


def test_quadrature_of_order_one_is_cubature():
    m, P = np.array([0.5, -1.0]), random_covariance(np.random.default_rng(1), 2)
    first = push(ek.CubatureQuadratureKalmanFilter, np.sin, m, P, order=1)
    for ours, theirs in zip(first, push(ek.CubatureKalmanFilter, np.sin, m, P), strict=True):
        assert_close(ours, theirs, 1e-13)


@pytest.mark.parametrize("order", [2, 3, 6])
def test_hermite_has_every_mixed_moment_up_to_its_degree(order):
    rule = ek.GaussHermiteKalmanFilter(order=order)._rule(2)
    exact = [0 if k % 2 else math.prod(range(1, k, 2)) for k in range(2 * order)]
    powers = rule.unit[:, :, None] ** np.arange(2 * order)
    moments = np.einsum("p,pi,pj->ij", rule.mean_weights, powers[:, 0], powers[:, 1])
    assert_close(moments, np.outer(exact, exact), 1e-13)


def test_hermite_has_the_covariance_of_quadratics():
    rng = np.random.default_rng(2)
    m, P = rng.normal(size=2), random_covariance(rng, 2)
    A = [random_covariance(rng, 2), -random_covariance(rng, 2)]
    _, cov = push(ek.GaussHermiteKalmanFilter, lambda x: [x @ a @ x for a in A], m, P)
    exact = [[2 * np.trace(a @ P @ b @ P) + 4 * m @ a @ P @ b @ m for a in A] for b in A]
    assert_close(cov, exact, 1e-13)


@pytest.mark.parametrize("h", [1.0, math.sqrt(3), 2.5])
def test_central_differences_follow_stirlings_formula(h):
    def f(x):
        return np.array([np.sin(x[0]) * x[1], np.exp(0.3 * x[0] - x[1])])

    m, P = np.array([0.5, -1.0]), random_covariance(np.random.default_rng(3), 2)
    up, down = (np.array([f(m + s * h * c) for c in np.linalg.cholesky(P).T]) for s in (1, -1))
    first, second = (up - down) / (2 * h), (up + down - 2 * f(m)) / (2 * h**2)
    mean, cov = push(ek.CentralDifferenceKalmanFilter, f, m, P, interval=h)
    assert_close(mean, f(m) + second.sum(axis=0), 1e-13)
    assert_close(cov, first.T @ first + (h**2 - 1) * second.T @ second, 1e-13)
