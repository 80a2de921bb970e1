"""The filter's recursion run backward, for the slope of its log-likelihood in every Q and R.

`x_bar` and `P_bar` are the slopes of the later rows' log-likelihood in the state's mean and
covariance. In an extended filter the mean also moves F, H and Q; the `bend` tables say how.
"""

from __future__ import annotations

import numpy as np

from estimkit._compiler.native.stage import Stage, kernel
from estimkit._compiler.native.struct import IntVector, Matrix, Struct, Vector
from estimkit._compiler.native.views import shaped
from estimkit._kernels.linalg import (
    PIVOT_TOLERANCE,
    add_product,
    copy,
    copy_vector,
    dot,
    factor,
    fill,
    multiply,
    solve,
)


class Adjoint(Struct):
    """A table has a flattened matrix for each row, and R may have one for all. Empty is zero."""

    first: int
    stop: int
    moved: IntVector
    innovation: Matrix
    P_before: Matrix
    P_predicted: Matrix
    F: Matrix
    H: Matrix
    R: Matrix
    F_bend: Matrix  # for each state in turn, the slope of F in it
    H_bend: Matrix
    Q_bend: Matrix

    Q_bar: Matrix  # the slope in each step's covariance
    R_bar: Matrix  # the slope in R, summed over the rows
    R_factor_bar: float  # and in the log of a factor on it

    x_bar: Vector
    P_bar: Matrix
    seen: IntVector
    work: Matrix  # each row can hold any one matrix


@kernel
def undo_update(s: Adjoint, row: int, m: int) -> None:
    """With w = S⁻¹ v, over the m channels that are there:

    R̄ = ½ (w wᵀ - S⁻¹) - sym(Kᵀ x̄ wᵀ) + Kᵀ P̄ K,    H̄ = (2 R̄ H - 2 Kᵀ P̄ + w x̄ᵀ) P⁻.
    """
    n, width, work, seen = len(s.x_bar), len(s.R_bar), s.work, s.seen
    P, R = shaped(s.P_predicted[row], n, n), shaped(s.R[row if len(s.R) > 1 else 0], width, width)
    H, HP, Kt = shaped(work[0], m, n), shaped(work[1], m, n), shaped(work[2], m, n)
    S, inverse, bar = shaped(work[3], m, m), shaped(work[4], m, m), shaped(work[5], m, m)
    KtP, T = shaped(work[6], m, n), shaped(work[7], m, n)
    floor, pivots, w, pull = work[8, :m], work[9, :m], work[10, :m], work[11, :m]
    for a in range(m):
        copy_vector(H[a], s.H[row, seen[a] * n :])
        for b in range(m):
            S[a, b] = R[seen[a], seen[b]]
    multiply(HP, H, P)
    add_product(S, HP, H.T, 1.0)
    for a in range(m):
        floor[a] = PIVOT_TOLERANCE * S[a, a]
    factor(S, floor, S, pivots)
    fill(inverse, 1.0)
    solve(S, pivots, inverse)
    multiply(Kt, inverse, HP)
    multiply(KtP, Kt, s.P_bar)
    multiply(bar, KtP, Kt.T)
    for a in range(m):
        w[a], pull[a] = 0.0, dot(Kt[a], s.x_bar)
        for b in range(m):
            w[a] += inverse[a, b] * s.innovation[row, seen[b]]
    for a in range(m):
        for b in range(m):
            bar[a, b] += 0.5 * (w[a] * w[b] - inverse[a, b] - pull[a] * w[b] - w[a] * pull[b])
            s.R_bar[seen[a], seen[b]] += bar[a, b]
            s.R_factor_bar += bar[a, b] * R[seen[a], seen[b]]

    # With T = R̄ H - 2 Kᵀ P̄ + w x̄ᵀ:  P̄⁻ = P̄ + sym(Hᵀ T),  and H̄ = (T + R̄ H) P⁻.
    multiply(HP, bar, H)
    for a in range(m):
        for i in range(n):
            T[a, i] = HP[a, i] - 2.0 * KtP[a, i] + w[a] * s.x_bar[i]
            HP[a, i] += T[a, i]
    add_product(s.P_bar, H.T, T, 1.0)
    for i in range(n):
        for j in range(i):
            s.P_bar[i, j] = s.P_bar[j, i] = 0.5 * (s.P_bar[i, j] + s.P_bar[j, i])
    multiply(T, HP, P)
    for i in range(n):
        for a in range(m):
            s.x_bar[i] += H[a, i] * (w[a] - pull[a])
            if len(s.H_bend):
                s.x_bar[i] += dot(T[a], s.H_bend[row, (i * width + seen[a]) * n :])


@kernel
def undo_prediction(s: Adjoint, row: int) -> None:
    """Q̄ = P̄⁻,  F̄ = 2 P̄⁻ F P,  x̄ = Fᵀ x̄⁻,  P̄ = Fᵀ P̄⁻ F."""
    n, work = len(s.x_bar), s.work
    F, PF, before = shaped(s.F[row], n, n), shaped(work[0], n, n), work[2, :n]
    copy(shaped(s.Q_bar[row], n, n), s.P_bar)
    multiply(PF, s.P_bar, F)
    if len(s.F_bend):
        multiply(shaped(work[1], n, n), PF, shaped(s.P_before[row], n, n))
    for i in range(n):
        before[i] = 0.0
        for j in range(n):
            before[i] += F[j, i] * s.x_bar[j]
        if len(s.F_bend):
            before[i] += 2.0 * dot(work[1, : n * n], s.F_bend[row, i * n * n :])
        if len(s.Q_bend):
            before[i] += dot(s.Q_bar[row], s.Q_bend[row, i * n * n :])
    copy_vector(s.x_bar, before)
    multiply(s.P_bar, F.T, PF)


@Stage
def run_backward(s: Adjoint) -> int:
    """Over the rows from `first` up to `stop`."""
    for row in range(s.stop - 1, s.first - 1, -1):
        m = 0
        for j in range(len(s.seen)):
            if not np.isnan(s.innovation[row, j]):
                s.seen[m] = j
                m += 1
        if m:
            undo_update(s, row, m)
        if s.moved[row]:
            undo_prediction(s, row)
    return 0
