"""A link in square-root form: it works on factors, so it needs half as many digits."""

from __future__ import annotations

import numpy as np

from estimkit._compiler.native.intrinsics import run
from estimkit._compiler.native.stage import Stage, kernel
from estimkit._compiler.native.struct import Matrix, Routine, Struct, Vector
from estimkit._data.types import Array
from estimkit._kernels.gaussian.link import Link, set_floors
from estimkit._kernels.gaussian.smoother import Smoother
from estimkit._kernels.linalg import (
    add,
    back_substitute,
    cholesky,
    copy,
    dot,
    log_determinant,
    mirror,
    multiply,
    subtract_row,
)

_TOLERANCE = 1e-27  # on a variance, so about 3e-14 on a factor


class SquareRoot(Struct):
    link: Link
    chol_P: Matrix
    chol_S: Matrix
    chol_post: Matrix
    chol_noise: Matrix
    extra: Matrix
    J_chol: Matrix

    # One row for each entry of y and then of x, one column for each independent source of noise.
    sources: Matrix
    floor: Vector
    L: Matrix
    inverse_pivots: Vector


@kernel
def orthogonalize(s: SquareRoot, n_rows: int) -> None:
    """sources sourcesᵀ = L D Lᵀ by modified Gram-Schmidt, with `factor`'s conventions."""
    A = s.sources
    for j in range(n_rows):
        pivot = dot(A[j], A[j])
        s.inverse_pivots[j] = 1.0 / pivot if pivot > s.floor[j] else 0.0
        for i in range(j + 1, n_rows):
            s.L[i, j] = dot(A[i], A[j]) * s.inverse_pivots[j]
            subtract_row(A, i, j, s.L[i, j])


@kernel
def extract(s: SquareRoot, first: int, chol: Array, P: Array) -> None:
    """The factor and the covariance of the rows from `first`, given the rows before them."""
    for j in range(len(chol)):
        inverse = s.inverse_pivots[first + j]
        root = np.sqrt(1.0 / inverse) if inverse > 0.0 else 0.0
        for i in range(len(chol)):
            chol[i, j] = root * s.L[first + i, first + j] if i > j else root * (i == j)
    multiply(P, chol, chol.T)
    mirror(P)


@kernel
def lay_out(s: SquareRoot, chol_noise: Array, spread: Array) -> None:
    """The rows of y: [chol_noise, spread]."""
    m = len(chol_noise)
    for j in range(m):
        for k in range(m):
            s.sources[j, k] = chol_noise[j, k]
        for k in range(spread.shape[1]):
            s.sources[j, m + k] = spread[j, k]
        s.floor[j] = _TOLERANCE * dot(s.sources[j], s.sources[j]) + 1e-300


@Stage
def spread_root(s: SquareRoot) -> int:
    link = s.link
    multiply(s.J_chol, link.J, s.chol_P)
    cholesky(link.noise, s.chol_noise)
    lay_out(s, s.chol_noise, s.J_chol)
    orthogonalize(s, len(link.S))
    extract(s, 0, s.chol_S, link.S)
    for j in range(len(link.S)):
        link.S[j, j] += 0.0 * dot(link.J[j], link.J[j]) + 0.0 * link.noise[j, j]  # keep a NaN
    return 0


@Stage
def condition_root(s: SquareRoot) -> int:
    link = s.link
    m, n = link.J.shape
    cholesky(link.noise, s.chol_noise)
    lay_out(s, s.chol_noise, s.J_chol)
    set_floors(link, _TOLERANCE)
    for j in range(m):
        s.floor[j] = link.floor[j]
    for i in range(n):
        for k in range(m + n):
            s.sources[m + i, k] = s.chol_P[i, k - m] if k >= m else 0.0
        s.floor[m + i] = _TOLERANCE * link.P[i, i] + 1e-300
    orthogonalize(s, m + n)
    for j in range(m):
        link.inverse_pivots[j] = s.inverse_pivots[j]
        for i in range(j + 1, m):
            link.L[i, j] = s.L[i, j]
        for i in range(n):
            link.Kt[j, i] = s.L[m + i, j]
    back_substitute(link.L, link.Kt)
    link.log_det, link.rank = log_determinant(link.inverse_pivots)
    extract(s, m, s.chol_post, link.P_post)
    return 0


@Stage
def widen_root(s: SquareRoot) -> int:
    """S += extra, and likewise the noise, on a link from the states to themselves."""
    add(s.link.noise, s.extra, 1.0)
    cholesky(s.extra, s.chol_noise)
    lay_out(s, s.chol_noise, s.chol_S)
    orthogonalize(s, len(s.extra))
    extract(s, 0, s.chol_S, s.link.S)
    return 0


@Stage
def factor_state(s: SquareRoot) -> int:
    cholesky(s.link.P, s.chol_P)
    return 0


class RootSmoother(Struct):
    smoother: Smoother
    root: SquareRoot  # of the transition
    start: Routine
    chol: Matrix  # of the latest smoothed covariance


@Stage
def start_root_smoothing(s: RootSmoother) -> int:
    copy(s.chol, s.root.chol_P)
    return run(s.start)


@Stage
def blend_root(s: RootSmoother) -> int:
    """P_before = P_left + G P Gᵀ, on factors."""
    root, smoother = s.root, s.smoother
    multiply(root.J_chol, smoother.Gt.T, s.chol)
    multiply(smoother.lag_one, s.chol, root.J_chol.T)
    lay_out(root, root.chol_post, root.J_chol)
    orthogonalize(root, len(s.chol))
    extract(root, 0, s.chol, smoother.P_before)
    return 0
