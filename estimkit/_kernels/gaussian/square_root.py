"""A link in square-root form: it works on factors, so it needs half as many digits."""

from __future__ import annotations

import numpy as np

from estimkit._compiler.native.intrinsics import run
from estimkit._compiler.native.stage import Stage, kernel
from estimkit._compiler.native.struct import Matrix, Routine, Struct, Vector
from estimkit._data.types import Array
from estimkit._kernels.gaussian.covariance import CovarianceLink
from estimkit._kernels.gaussian.link import set_floors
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

ROOT_TOLERANCE = 1e-27  # on a variance, so about 3e-14 on a factor


class RootLink(CovarianceLink):
    """It leaves the covariance form's buffers empty. A diffuse start may need both."""

    chol_P: Matrix
    chol_S: Matrix
    chol_post: Matrix
    chol_noise: Matrix
    extra: Matrix
    J_chol: Matrix

    # One row for each entry of y and then of x, one column for each independent source of noise.
    sources: Matrix
    joint_floor: Vector
    joint_L: Matrix
    joint_pivots: Vector


@kernel
def orthogonalize(s: RootLink, first: int, stop: int, n_rows: int) -> None:
    """sources sourcesᵀ = L D Lᵀ by modified Gram-Schmidt, with `factor`'s conventions.

    It finds the columns of L from `first` up to `stop`.
    """
    A = s.sources
    for j in range(first, stop):
        pivot = dot(A[j], A[j])
        s.joint_pivots[j] = 1.0 / pivot if pivot > s.joint_floor[j] else 0.0
        for i in range(j + 1, n_rows):
            s.joint_L[i, j] = dot(A[i], A[j]) * s.joint_pivots[j]
            subtract_row(A, i, j, s.joint_L[i, j])


@kernel
def extract(s: RootLink, first: int, chol: Array, P: Array) -> None:
    """The factor and the covariance of the rows from `first`, given the rows before them."""
    for j in range(len(chol)):
        inverse = s.joint_pivots[first + j]
        root = np.sqrt(1.0 / inverse) if inverse > 0.0 else 0.0
        for i in range(len(chol)):
            chol[i, j] = root * s.joint_L[first + i, first + j] if i > j else root * (i == j)
    multiply(P, chol, chol.T)
    mirror(P)


@kernel
def lay_out(s: RootLink, chol_noise: Array, spread: Array) -> None:
    """The rows of y: [chol_noise, spread]."""
    m = len(chol_noise)
    for j in range(m):
        for k in range(m):
            s.sources[j, k] = chol_noise[j, k]
        for k in range(spread.shape[1]):
            s.sources[j, m + k] = spread[j, k]
        s.joint_floor[j] = ROOT_TOLERANCE * dot(s.sources[j], s.sources[j]) + 1e-300


@Stage
def spread_root(s: RootLink) -> int:
    multiply(s.J_chol, s.J, s.chol_P)
    cholesky(s.noise, s.chol_noise)
    lay_out(s, s.chol_noise, s.J_chol)
    orthogonalize(s, 0, len(s.S), len(s.S))
    extract(s, 0, s.chol_S, s.S)
    for j in range(len(s.S)):
        s.S[j, j] += 0.0 * dot(s.J[j], s.J[j]) + 0.0 * s.noise[j, j]  # keep a NaN
    return 0


@kernel
def lay_out_joint(s: RootLink, tolerance: float) -> None:
    """The rows of y, and then those of x."""
    m, n = s.J.shape
    cholesky(s.noise, s.chol_noise)
    lay_out(s, s.chol_noise, s.J_chol)
    set_floors(s, tolerance)
    for j in range(m):
        s.joint_floor[j] = s.floor[j]
    for i in range(n):
        for k in range(m + n):
            s.sources[m + i, k] = s.chol_P[i, k - m] if k >= m else 0.0
        s.joint_floor[m + i] = ROOT_TOLERANCE * s.P[i, i] + 1e-300


@kernel
def read_joint(s: RootLink) -> None:
    """The gain and what it leaves, once all the rows are orthogonal."""
    m, n = s.J.shape
    for j in range(m):
        s.inverse_pivots[j] = s.joint_pivots[j]
        for i in range(j + 1, m):
            s.L[i, j] = s.joint_L[i, j]
        for i in range(n):
            s.Kt[j, i] = s.joint_L[m + i, j]
    back_substitute(s.L, s.Kt)
    s.log_det, s.rank = log_determinant(s.inverse_pivots)
    extract(s, m, s.chol_post, s.P_post)


@Stage
def condition_root(s: RootLink) -> int:
    lay_out_joint(s, ROOT_TOLERANCE)
    orthogonalize(s, 0, len(s.sources), len(s.sources))
    read_joint(s)
    return 0


@Stage
def widen_root(s: RootLink) -> int:
    """S += extra, and likewise the noise, on a link from the states to themselves."""
    add(s.noise, s.extra, 1.0)
    cholesky(s.extra, s.chol_noise)
    lay_out(s, s.chol_noise, s.chol_S)
    orthogonalize(s, 0, len(s.extra), len(s.extra))
    extract(s, 0, s.chol_S, s.S)
    return 0


@Stage
def factor_state(s: RootLink) -> int:
    cholesky(s.P, s.chol_P)
    return 0


class RootSmoother(Struct):
    smoother: Smoother
    root: RootLink  # of the transition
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
    orthogonalize(root, 0, len(s.chol), len(s.chol))
    extract(root, 0, s.chol, smoother.P_before)
    return 0
