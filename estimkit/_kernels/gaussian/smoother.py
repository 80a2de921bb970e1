"""The Rauch-Tung-Striebel smoother: each filtered state, conditioned on the state after it."""

from __future__ import annotations

from estimkit._compiler.native.intrinsics import run
from estimkit._compiler.native.stage import Stage, kernel
from estimkit._compiler.native.struct import Matrix, Routine, Struct, Vector
from estimkit._kernels.gaussian.recursion import Gaussian, advance
from estimkit._kernels.linalg import (
    add_symmetric,
    copy,
    copy_vector,
    multiply,
    select,
)
from estimkit._kernels.space import minus
from estimkit._kernels.sweep import DT


class Smoother(Struct):
    """x and P are smoothed at this row, and x_before and P_before at the one before.

    The transition writes its `x_post` to x_before, and its `P_post` to P_left.
    """

    gaussian: Gaussian
    x: Vector
    P: Matrix
    x_before: Vector
    P_before: Matrix
    Gt: Matrix  # the smoother's gain, transposed
    lag_one: Matrix  # Cov(x at this row, x at the one before)
    replay: Routine  # what the filter did to the prediction after it saw the row
    prune: Routine
    blend: Routine

    # While the filtered covariance and the step repeat, so do the gain and what it leaves.
    P_filtered: Matrix
    P_left: Matrix


@Stage
def start_smoothing(s: Smoother) -> int:
    copy_vector(s.x_before, s.gaussian.transition.x)
    copy(s.P_before, s.gaussian.transition.P)
    s.P_filtered[0, 0] = -1.0
    return 0


@Stage
def smooth_step(s: Smoother) -> int:
    """x_before = x⁺ + G (x - x⁻), where G = P⁺ Fᵀ (P⁻)⁻¹. The prediction is made again."""
    gaussian, link = s.gaussian, s.gaussian.transition
    copy_vector(s.x, s.x_before)
    copy(s.P, s.P_before)
    if not gaussian.moved:
        copy(s.lag_one, s.P)
        return 0
    gaussian.settled = gaussian.invariant and repeats(s)
    status = advance(gaussian) or run(s.replay)
    if status:
        return status
    minus(link.space, link.residual, s.x, link.value)
    if not gaussian.settled:
        run(link.condition)
        status = run(s.prune)
        if status:
            return status
    return run(link.correct) or run(s.blend)


@kernel
def repeats(s: Smoother) -> bool:
    gaussian, P = s.gaussian, s.gaussian.transition.P
    same = gaussian.now[DT] == gaussian.noise.last_dt
    for i in range(len(P)):
        for j in range(i + 1):
            same &= P[i, j] == s.P_filtered[i, j]
            s.P_filtered[i, j] = P[i, j]
    return same


@Stage
def blend(s: Smoother) -> int:
    """P_before = P_left + G P Gᵀ: a sum of covariances, so nothing cancels."""
    multiply(s.lag_one, s.P, s.Gt)
    copy(s.P_before, s.P_left)
    add_symmetric(s.P_before, s.Gt.T, s.lag_one, 1.0)
    for i in range(len(s.P)):
        s.P_before[i, i] = select(s.P_before[i, i] < 0.0, 0.0, s.P_before[i, i])
    return 0
