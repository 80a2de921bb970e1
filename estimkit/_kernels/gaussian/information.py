"""The update in information form: Y = P⁻¹ + Hᵀ R⁻¹ H."""

from __future__ import annotations

from estimkit._compiler.native.stage import Stage, kernel
from estimkit._compiler.native.struct import Matrix, Vector
from estimkit._data.types import Array
from estimkit._kernels.gaussian.covariance import Review, factor_noise
from estimkit._kernels.gaussian.link import shift_mean
from estimkit._kernels.linalg import (
    PIVOT_TOLERANCE,
    add_product,
    copy,
    dot,
    factor,
    fill,
    log_determinant,
    mirror,
    multiply,
    solve,
    whiten,
)
from estimkit._kernels.status import NO_INFORMATION_FORM


class Information(Review):
    Y: Matrix
    Y_prior: Matrix
    weighted_J: Matrix  # R⁻¹ H
    state_L: Matrix
    state_floor: Vector
    state_pivots: Vector
    left: Vector


@kernel
def invert(s: Information, A: Array, out: Array) -> tuple[float, float]:
    """out = A⁻¹; gives A's log determinant and rank."""
    for i in range(len(A)):
        s.state_floor[i] = 10 * PIVOT_TOLERANCE * A[i, i]
    factor(A, s.state_floor, s.state_L, s.state_pivots)
    fill(out, 1.0)
    solve(s.state_L, s.state_pivots, out)
    mirror(out)
    return log_determinant(s.state_pivots)


@Stage
def condition_information(s: Information) -> int:
    link = s.link
    n_exact = factor_noise(s)
    prior_log_det, prior_rank = invert(s, link.P, s.Y_prior)
    copy(s.weighted_J, link.J)
    solve(s.L, s.inverse_pivots, s.weighted_J)
    copy(s.Y, s.Y_prior)
    add_product(s.Y, link.J.T, s.weighted_J, 1.0)
    mirror(s.Y)
    log_det, rank = invert(s, s.Y, link.P_post)
    if n_exact > 0 or min(rank, prior_rank) < len(s.Y):
        return NO_INFORMATION_FORM
    multiply(link.Kt, s.weighted_J, link.P_post)
    noise_log_det, link.rank = log_determinant(s.inverse_pivots)
    link.log_det = noise_log_det + prior_log_det + log_det
    return 0


@Stage
def correct_information(s: Information) -> int:
    """The NIS is the sum of the costs of the shift and of what it leaves."""
    link = s.link
    shift_mean(link)
    for j in range(len(s.left)):
        s.left[j] = link.residual[j] - dot(link.J[j], link.offset)
    link.nis = whiten(s.L, s.inverse_pivots, s.left, link.whitened)
    for i in range(len(link.P)):
        link.nis += link.offset[i] * dot(s.Y_prior[i], link.offset)
    return 0
