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
from estimkit._compiler.native.struct import Matrix, Routine
from estimkit._data.types import Array
from estimkit._kernels.gaussian.covariance import suspicion
from estimkit._kernels.gaussian.square_root import (
    ROOT_TOLERANCE,
    RootLink,
    lay_out_joint,
    orthogonalize,
    read_joint,
)
from estimkit._kernels.linalg import (
    PIVOT_TOLERANCE,
    cholesky,
    copy,
    fill,
    multiply,
    subtract_row,
    trace,
)

_CANCELLED = 1e-9  # a sum this small beside its terms is zero


class DiffuseLink(RootLink):
    factored: int  # whether the filter keeps chol_P itself
    finite_spread: Routine
    finite_condition: Routine
    P_inf: Matrix
    S_inf: Matrix
    P_post_inf: Matrix
    A: Matrix  # their factors
    JA: Matrix
    A_post: Matrix
    infinite: Matrix  # the factor of the infinite part of (y, x), as `sources` is of the finite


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
def regress_on_infinite(s: DiffuseLink, j: int) -> float:
    """Regress the later variables on entry j of y, if its variance is infinite; and give that."""
    A = s.infinite
    p = gather(A, j) if s.observed[j] else -1
    if p < 0 or A[j, p] == 0.0:
        return 0.0
    for i in range(j + 1, len(A)):
        s.joint_L[i, j], A[i, p] = A[i, p] / A[j, p], 0.0
        subtract_row(s.sources, i, j, s.joint_L[i, j])
    s.joint_pivots[j], s.floor[j] = 0.0, np.inf  # no value of it can contradict the others
    return A[j, p] ** 2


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
    if not s.factored:
        cholesky(s.P, s.chol_P)
        multiply(s.J_chol, s.J, s.chol_P)
    lay_out_joint(s, ROOT_TOLERANCE if s.factored else PIVOT_TOLERANCE)
    log_det = rank = 0.0
    for j in range(m):
        variance = regress_on_infinite(s, j)
        if variance > 0.0:
            log_det += np.log(variance)
            rank += 1.0
        else:
            orthogonalize(s, j, j + 1, m + n)
    orthogonalize(s, m, m + n, m + n)
    read_joint(s)
    s.log_det += log_det
    s.rank += rank
    copy(s.A_post, s.infinite[m:])
    multiply(s.P_post_inf, s.A_post, s.A_post.T)
    return 0 if s.factored else suspicion(s)
