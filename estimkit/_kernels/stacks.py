"""Linear algebra on every matrix of a stack, where some are singular or have missing entries."""

from __future__ import annotations

import numpy as np

from estimkit._compiler.native.stage import Stage, kernel
from estimkit._compiler.native.struct import Matrix, Struct, Vector
from estimkit._data.types import Array
from estimkit._kernels.linalg import add_product, factor, fill, multiply, solve, whiten

_TOLERANCE = 1e-12


class Stack(Struct):
    """`S` holds the matrices one above another. An entry counts where `v` is not NaN."""

    S: Matrix
    v: Matrix
    out: Matrix
    inverse_pivots: Matrix
    L: Matrix
    floor: Vector
    present: Vector


@kernel
def factor_row(s: Stack, row: int) -> None:
    size = len(s.L)
    S, v = s.S[row * size : (row + 1) * size], s.v[row]
    for j in range(size):
        counts = v[j] == v[j] and S[j, j] < np.inf
        s.floor[j] = _TOLERANCE * abs(S[j, j]) + 1e-300 if counts else np.inf
        s.present[j] = v[j] if counts else 0.0
    factor(S, s.floor, s.L, s.inverse_pivots[row])


@Stage
def whiten_rows(s: Stack) -> int:
    for row in range(len(s.v)):
        factor_row(s, row)
        whiten(s.L, s.inverse_pivots[row], s.present, s.out[row])
    return 0


@Stage
def invert_rows(s: Stack) -> int:
    size = len(s.L)
    for row in range(len(s.v)):
        factor_row(s, row)
        inverse = s.out[row * size : (row + 1) * size]
        fill(inverse, 1.0)
        solve(s.L, s.inverse_pivots[row], inverse)
    return 0


def _run(stage: Stage, S: Array, v: Array, out: Array) -> Array:
    size = v.shape[1]
    if not np.isfinite(S.sum()):  # a diffuse row says nothing
        S = np.where(np.isfinite(S).all(axis=(1, 2), keepdims=True), S, 0.0)
    s = Stack(
        S=np.ascontiguousarray(S).reshape(-1, size),
        v=np.ascontiguousarray(v),
        out=out.reshape(-1, size),
        inverse_pivots=np.empty(v.shape),
        L=np.zeros((size, size)),
        floor=np.zeros(size),
        present=np.zeros(size),
    )
    stage.bind(s)()
    return s.inverse_pivots


def decorrelate(S: Array, v: Array) -> tuple[Array, Array]:
    """Each entry of v less its prediction from the earlier ones, and the precision of that.

    The precision is zero for an entry that is missing, or that the earlier ones determine.
    """
    out = np.empty(v.shape)
    return out, _run(whiten_rows, S, v, out)


def invert(S: Array, v: Array | None = None) -> tuple[Array, Array]:
    """A generalised inverse of each matrix, over the entries where v is not NaN; and its rank."""
    out = np.empty(S.shape)
    pivots = _run(invert_rows, S, np.zeros(S.shape[:2]) if v is None else v, out)
    return out, np.count_nonzero(pivots, axis=1)


class Lyapunov(Struct):
    A: Matrix
    P: Matrix
    AP: Matrix


@Stage
def accumulate_rows(s: Lyapunov) -> int:
    size = len(s.AP)
    for at in range(size, len(s.P), size):
        A = s.A[at : at + size]
        multiply(s.AP, A, s.P[at - size : at])
        add_product(s.P[at : at + size], s.AP, A.T, 1.0)
    return 0


def accumulate(A: Array, noise: Array) -> Array:
    """P[k] = A[k] P[k - 1] A[k]ᵀ + noise[k], from P[0] = noise[0]."""
    P, size = np.array(noise, order="C"), A.shape[1]
    A = np.ascontiguousarray(A).reshape(-1, size)
    accumulate_rows.bind(Lyapunov(A=A, P=P.reshape(-1, size), AP=np.zeros((size, size))))()
    return P
