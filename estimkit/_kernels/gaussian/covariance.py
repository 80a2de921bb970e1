"""A link in covariance form: the textbook's equations, with Joseph's update."""

from __future__ import annotations

import numpy as np

from estimkit._compiler.native.stage import Stage, kernel
from estimkit._compiler.native.struct import Matrix, Scratch, Struct, Vector
from estimkit._kernels.gaussian.link import Link, set_floors
from estimkit._kernels.linalg import (
    PIVOT_TOLERANCE,
    add_product,
    add_symmetric,
    copy,
    dot,
    factor,
    log_determinant,
    multiply,
    select,
    solve,
)
from estimkit._kernels.status import PRECISION, SUSPECT

COLLAPSED = 1e-12
_UNDERFLOW = 1e-280
_CANCELS = 4.0  # terms that are this much larger than their sum


class CovarianceLink(Link):
    JP: Matrix
    held: Matrix  # the gain, transposed, of a filter whose gain is fixed
    T: Scratch
    W: Scratch


@Stage
def spread(link: CovarianceLink) -> int:
    """S = J P Jᵀ + noise."""
    multiply(link.JP, link.J, link.P)
    copy(link.S, link.noise)
    add_symmetric(link.S, link.J, link.JP.T, 1.0)  # a product passes over the zeros on its left
    return 0


@kernel
def factor_innovation(link: CovarianceLink) -> None:
    set_floors(link, PIVOT_TOLERANCE)
    factor(link.S, link.floor, link.L, link.inverse_pivots)
    if link.scores:
        link.log_det, link.rank = log_determinant(link.inverse_pivots)


@kernel
def joseph(link: CovarianceLink) -> None:
    """P_post = (I - K J) P (I - K J)ᵀ + K noise Kᵀ, for any gain, without forming I - K J."""
    copy(link.T, link.P)
    add_product(link.T, link.Kt.T, link.JP, -1.0)
    multiply(link.W, link.noise, link.Kt)
    add_product(link.W, link.J, link.T.T, -1.0)
    copy(link.P_post, link.T)
    add_symmetric(link.P_post, link.W.T, link.Kt, 1.0)


@kernel
def has_collapsed(link: Link) -> int:
    """SUSPECT if a variance fell so far that rounding may rule it."""
    status = 0
    for i in range(len(link.P)):
        status = select(link.P_post[i, i] < COLLAPSED * link.P[i, i], SUSPECT, status)
    return status


@kernel
def suspicion(link: CovarianceLink) -> int:
    """SUSPECT if a variance collapsed, or a pivot was dropped, or is what large terms left."""
    status = 0
    if link.scores:
        status = has_collapsed(link)
        for j in range(len(link.observed)):
            dropped = select(link.inverse_pivots[j] > 0.0, 0.0, link.observed[j])
            status = select(dropped > 0.0, SUSPECT, status)
            floor = select(1e5 * link.floor[j] > link.noise[j, j], link.floor[j], 0.0)
            share = select(link.inverse_pivots[j] > 0.0, floor * link.inverse_pivots[j], 0.0)
            status = select(share > _CANCELS**2 * PIVOT_TOLERANCE, SUSPECT, status)
    return status


@Stage
def condition(link: CovarianceLink) -> int:
    """K = P Jᵀ S⁻¹, and the covariance that it leaves."""
    factor_innovation(link)
    copy(link.Kt, link.JP)
    solve(link.L, link.inverse_pivots, link.Kt)
    joseph(link)
    return suspicion(link)


@Stage
def condition_on_gain(link: CovarianceLink) -> int:
    """The covariance that a gain fixed in advance leaves."""
    factor_innovation(link)
    for j in range(len(link.Kt)):
        for i in range(len(link.P)):
            link.Kt[j, i] = link.held[j, i] * link.observed[j]
    joseph(link)
    return 0


class Review(Struct):
    link: Link
    L: Matrix
    floor: Vector
    inverse_pivots: Vector
    strict: int  # whether a square-root form stands by, so that a doubt costs only time


@kernel
def factor_noise(s: Review) -> float:
    """Factor the noise of the observed entries, and give the number of exact ones among them."""
    link, n_observed = s.link, 0.0
    for j in range(len(s.floor)):
        n_observed += link.observed[j]
        s.floor[j] = PIVOT_TOLERANCE * link.noise[j, j] if link.observed[j] else np.inf
        if link.given[j, j] == 0.0:  # sigma points leave their rounding in it
            s.floor[j] += PIVOT_TOLERANCE * link.S[j, j]
    factor(link.noise, s.floor, s.L, s.inverse_pivots)
    return n_observed - log_determinant(s.inverse_pivots)[1]


@kernel
def drowns_noise(s: Review) -> bool:
    """Whether the rounding of S, as the gain magnifies it, comes near a sensor's own noise."""
    link = s.link
    for j in range(len(link.J)):
        if link.inverse_pivots[j] > 0.0 and s.inverse_pivots[j] > 0.0:
            terms = 0.0
            for i in range(len(link.P)):
                terms += abs(link.Kt[j, i] * link.J[j, i])
            if terms > _CANCELS and 10 * terms * link.floor[j] > link.noise[j, j]:
                return True
    return False


@Stage
def review(s: Review) -> int:
    """Tell the zeros that exact measurements make from those that rounding makes."""
    link = s.link
    n_exact = factor_noise(s)
    if dot(link.observed, link.observed) - link.rank > n_exact:
        return PRECISION
    if s.strict and drowns_noise(s):
        return PRECISION
    for i in range(len(link.P)):
        kept = 1.0
        for j in range(len(link.J)):
            kept -= link.Kt[j, i] * link.J[j, i]
        rounding = (2 * PIVOT_TOLERANCE * kept * kept + 1e-28) * link.P[i, i]
        if link.P_post[i, i] < rounding and link.P[i, i] > _UNDERFLOW:
            if n_exact == 0:
                return PRECISION
            for k in range(len(link.P)):
                link.P_post[i, k] = link.P_post[k, i] = 0.0
    return 0
