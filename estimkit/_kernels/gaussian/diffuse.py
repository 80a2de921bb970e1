"""The exact diffuse start: a covariance κ P∞ + P in the limit of large κ.

Koopman (1997), "Exact initial Kalman filtering and smoothing for nonstationary time series
models". Once the data have removed P∞, the ordinary routines take over.

P∞ is carried as a factor A Aᵀ. Each measurement that sees it removes exactly one column of A, so
no rounding is left behind to be mistaken for ignorance, whatever the units of the states.
"""

from __future__ import annotations

import numpy as np

from estimkit._compiler.native.intrinsics import run
from estimkit._compiler.native.stage import Stage, kernel
from estimkit._compiler.native.struct import Matrix, Routine, Vector
from estimkit._data.types import Array
from estimkit._kernels.gaussian.covariance import CovarianceLink
from estimkit._kernels.gaussian.link import set_floors
from estimkit._kernels.linalg import (
    PIVOT_TOLERANCE,
    back_substitute,
    copy,
    copy_vector,
    fill,
    mirror,
    multiply,
    trace,
)

_CANCELLED = 1e-9  # a sum this small beside its terms is zero


class DiffuseLink(CovarianceLink):
    finite_spread: Routine
    finite_condition: Routine
    P_inf: Matrix
    S_inf: Matrix
    P_post_inf: Matrix
    A: Matrix  # their factors
    JA: Matrix
    A_post: Matrix

    # The covariance of (y, x): the factor of its infinite part, and its finite part.
    infinite: Matrix
    finite: Matrix
    weights: Vector


@kernel
def unless_cancelled(total: float, size: float) -> float:
    return 0.0 if abs(total) <= _CANCELLED * size else total


@Stage
def spread_diffuse(s: DiffuseLink) -> int:
    J, n_terms = s.J, len(s.A) if trace(s.P_inf) > 0.0 else 0
    for j in range(len(J)):
        for k in range(len(s.A)):
            total = size = 0.0
            for i in range(n_terms):
                total += J[j, i] * s.A[i, k]
                size += abs(J[j, i] * s.A[i, k])
            s.JA[j, k] = unless_cancelled(total, size)
    if n_terms:
        multiply(s.S_inf, s.JA, s.JA.T)
    else:
        fill(s.S_inf, 0.0)
    return run(s.finite_spread)


@kernel
def gather(A: Array, j: int) -> int:
    """Rotate the columns of A until row j has one entry at most, and give its column."""
    p = 0
    for k in range(A.shape[1]):
        if abs(A[j, k]) > abs(A[j, p]):
            p = k
    for k in range(A.shape[1]):
        if k != p and A[j, k] != 0.0:
            length = np.hypot(A[j, p], A[j, k])
            cos, sin = A[j, p] / length, A[j, k] / length
            for i in range(j, len(A)):
                a, b = A[i, p], A[i, k]
                A[i, p] = unless_cancelled(cos * a + sin * b, abs(cos * a) + abs(sin * b))
                A[i, k] = unless_cancelled(cos * b - sin * a, abs(cos * b) + abs(sin * a))
    return p


@kernel
def join(joint: Array, S: Array, JP: Array, P: Array) -> None:
    m = len(S)
    for i in range(len(joint)):
        for j in range(i + 1):
            joint[i, j] = S[i, j] if i < m else JP[j, i - m] if j < m else P[i - m, j - m]
    mirror(joint)


@kernel
def eliminate(joint: Array, j: int, weights: Array) -> None:
    """Subtract weights[i] times variable j from each later variable i."""
    for a in range(j + 1, len(joint)):
        for b in range(j + 1, len(joint)):
            joint[a, b] += weights[a] * (weights[b] * joint[j, j] - joint[j, b])
            joint[a, b] -= weights[b] * joint[a, j]


@kernel
def weigh_entry(s: DiffuseLink, j: int) -> float:
    """Regress the later variables on entry j of y. Gives the variance used, or 0 to ignore it."""
    A = s.infinite
    p = gather(A, j) if s.observed[j] else -1
    s.inverse_pivots[j] = 0.0
    if p >= 0 and A[j, p] != 0.0:
        for i in range(j + 1, len(A)):
            s.weights[i], A[i, p] = A[i, p] / A[j, p], 0.0
        s.floor[j] = np.inf  # no value of it can contradict the others
        return A[j, p] ** 2
    kept = s.finite[j, j] > s.floor[j]
    if kept:
        s.inverse_pivots[j] = 1.0 / s.finite[j, j]
    for i in range(j + 1, len(A)):
        s.weights[i] = s.finite[i, j] * s.inverse_pivots[j]
    return s.finite[j, j] if kept else 0.0


@Stage
def condition_diffuse(s: DiffuseLink) -> int:
    """One entry of y at a time, by its infinite variance if it has one and else by its finite."""
    if not trace(s.P_inf) > 0.0:
        fill(s.P_post_inf, 0.0)
        fill(s.A_post, 0.0)
        return run(s.finite_condition)
    m, n = s.J.shape
    copy(s.infinite[:m], s.JA)
    copy(s.infinite[m:], s.A)
    join(s.finite, s.S, s.JP, s.P)
    set_floors(s, PIVOT_TOLERANCE)
    s.log_det = s.rank = 0.0
    for j in range(m):
        variance = weigh_entry(s, j)
        for i in range(j + 1, m):
            s.L[i, j] = s.weights[i]
        copy_vector(s.Kt[j], s.weights[m:])
        if variance > 0.0:
            s.log_det += np.log(variance)
            s.rank += 1.0
            eliminate(s.finite, j, s.weights)
    back_substitute(s.L, s.Kt)
    copy(s.A_post, s.infinite[m:])
    multiply(s.P_post_inf, s.A_post, s.A_post.T)
    for i in range(n):
        for k in range(i + 1):
            s.P_post[i, k] = s.finite[m + i, m + k]
        s.P_post[i, i] = max(s.P_post[i, i], 0.0)
    mirror(s.P_post)
    return 0
