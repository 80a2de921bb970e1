"""A Gaussian joined to a noisy function of it: the piece that every Gaussian filter is made of.

A rule describes the function, near x ~ N(x, P), as

    y = value + J (x' - x) + e,    e ~ N(0, noise).

`spread` gives y's covariance: on the transition that is the prediction. `condition` and `correct`
give x once y is known: on the measurement that is the update, and on the transition it is a step
of the smoother.
"""

from __future__ import annotations

import numpy as np

from estimkit._compiler.native.intrinsics import run
from estimkit._compiler.native.stage import Stage, kernel
from estimkit._compiler.native.struct import IntVector, Matrix, Routine, Scratch, Struct, Vector
from estimkit._kernels.linalg import (
    PIVOT_TOLERANCE,
    add_product,
    copy,
    difference,
    dot,
    factor,
    is_zero,
    log_determinant,
    mirror,
    multiply,
    select,
    solve,
    whiten,
    wrap,
)
from estimkit._kernels.status import PRECISION, SUSPECT


class Link(Struct):
    x: Vector
    P: Matrix
    state_angles: IntVector
    angles: IntVector  # of y

    # The rule works at (about, about_P), which are x and P themselves unless `shifted`.
    rule: Routine
    about: Vector
    about_P: Matrix
    shifted: int
    value: Vector
    J: Matrix
    given: Matrix  # the model's noise
    noise: Matrix  # the same, plus what the rule and the filter's options add
    copies_noise: int

    spread: Routine
    JP: Matrix
    S: Matrix

    condition: Routine
    observed: Vector  # 1 or 0 for each entry of y
    floor: Vector
    L: Matrix
    inverse_pivots: Vector
    Kt: Matrix  # the gain, transposed
    held: Matrix  # the same, for a filter whose gain is fixed
    P_post: Matrix
    scores: int  # whether y is data, whose likelihood and precision matter
    log_det: float
    rank: float

    correct: Routine
    residual: Vector
    whitened: Vector
    x_post: Vector
    nis: float

    offset: Vector
    T: Scratch
    W: Scratch


@kernel
def linearize(link: Link) -> int:
    status = run(link.rule)
    if link.copies_noise:
        copy(link.noise, link.given)
    if link.shifted:
        difference(link.offset, link.x, link.about, link.state_angles)
        for j in range(len(link.value)):
            link.value[j] += dot(link.J[j], link.offset)
    wrap(link.value, link.angles)
    return status


@Stage
def spread(link: Link) -> int:
    """S = J P Jᵀ + noise."""
    multiply(link.JP, link.J, link.P)
    copy(link.S, link.noise)
    add_product(link.S, link.JP, link.J.T, 1.0)
    mirror(link.S)
    return 0


@kernel
def set_floors(link: Link, tolerance: float) -> None:
    """Below its floor a pivot of S is rounding. A missing entry's floor is infinite."""
    for j in range(len(link.floor)):
        size = link.noise[j, j]
        if not is_zero(link.observed[j]):
            for i in range(len(link.P)):
                size += link.J[j, i] * link.J[j, i] * link.P[i, i]
        link.floor[j] = select(link.observed[j] > 0.0, tolerance * size + 1e-300, np.inf)


@kernel
def factor_innovation(link: Link) -> None:
    set_floors(link, PIVOT_TOLERANCE)
    factor(link.S, link.floor, link.L, link.inverse_pivots)
    if link.scores:
        link.log_det, link.rank = log_determinant(link.inverse_pivots)


@kernel
def joseph(link: Link) -> None:
    """P_post = (I - K J) P (I - K J)ᵀ + K noise Kᵀ, for any gain, without forming I - K J."""
    copy(link.T, link.P)
    add_product(link.T, link.Kt.T, link.JP, -1.0)
    multiply(link.W, link.noise, link.Kt)
    add_product(link.W, link.J, link.T.T, -1.0)
    copy(link.P_post, link.T)
    add_product(link.P_post, link.W.T, link.Kt, 1.0)
    mirror(link.P_post)


@kernel
def suspicion(link: Link) -> int:
    """SUSPECT if a pivot was dropped, or a variance fell so far that rounding may rule it."""
    status = 0
    if link.scores:
        for j in range(len(link.observed)):
            dropped = select(link.inverse_pivots[j] > 0.0, 0.0, link.observed[j])
            status = select(dropped > 0.0, SUSPECT, status)
        for i in range(len(link.P)):
            status = select(link.P_post[i, i] < 1e-12 * link.P[i, i], SUSPECT, status)
    return status


@Stage
def condition(link: Link) -> int:
    """K = P Jᵀ S⁻¹, and the covariance that it leaves."""
    factor_innovation(link)
    copy(link.Kt, link.JP)
    solve(link.L, link.inverse_pivots, link.Kt)
    joseph(link)
    return suspicion(link)


@Stage
def condition_on_gain(link: Link) -> int:
    """The covariance that a gain fixed in advance leaves."""
    factor_innovation(link)
    for j in range(len(link.Kt)):
        for i in range(len(link.P)):
            link.Kt[j, i] = link.held[j, i] * link.observed[j]
    joseph(link)
    return 0


@kernel
def shift_mean(link: Link) -> None:
    """x_post = x + K residual."""
    for i in range(len(link.x)):
        shift = 0.0
        for j in range(len(link.residual)):
            shift += link.Kt[j, i] * link.residual[j]
        link.x_post[i] = link.x[i] + shift
    wrap(link.x_post, link.state_angles)


@Stage
def correct(link: Link) -> int:
    shift_mean(link)
    if link.scores:
        link.nis = whiten(link.L, link.inverse_pivots, link.residual, link.whitened)
    return 0


class Review(Struct):
    link: Link
    L: Matrix
    floor: Vector
    inverse_pivots: Vector


@kernel
def factor_noise(s: Review) -> float:
    """Factor the noise of the observed entries, and give the number of exact ones among them."""
    link, n_observed = s.link, 0.0
    for j in range(len(s.floor)):
        n_observed += link.observed[j]
        s.floor[j] = PIVOT_TOLERANCE * link.noise[j, j] if link.observed[j] else np.inf
    factor(link.noise, s.floor, s.L, s.inverse_pivots)
    return n_observed - log_determinant(s.inverse_pivots)[1]


@Stage
def review(s: Review) -> int:
    """Tell the zeros that exact measurements make from those that rounding makes."""
    link = s.link
    n_exact = factor_noise(s)
    if dot(link.observed, link.observed) - link.rank > n_exact:
        return PRECISION
    for i in range(len(link.P)):
        kept = 1.0
        for j in range(len(link.J)):
            kept -= link.Kt[j, i] * link.J[j, i]
        rounding = (2 * PIVOT_TOLERANCE * kept * kept + 1e-28) * link.P[i, i]
        if link.P_post[i, i] < rounding:
            if n_exact == 0:
                return PRECISION
            for k in range(len(link.P)):
                link.P_post[i, k] = link.P_post[k, i] = 0.0
    return 0
