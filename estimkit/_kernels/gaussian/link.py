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
from estimkit._compiler.native.struct import IntVector, Matrix, Routine, Struct, Vector
from estimkit._kernels.linalg import (
    add_multiple,
    copy,
    dot,
    is_zero,
    select,
    whiten,
)
from estimkit._kernels.space import keep_within, minus, normalize, plus


class Linearization(Struct):
    x: Vector
    P: Matrix
    state_space: IntVector
    space: IntVector  # of y

    # The rule works at (about, about_P), which are x and P themselves unless `shifted`.
    rule: Routine
    about: Vector
    about_P: Matrix
    shifted: int
    value: Vector
    J: Matrix  # F on the transition, and H on the measurement
    rule_J: Matrix  # where the rule leaves J, if that is not in J itself
    given: Matrix  # the model's noise: the step's Q, or R
    noise: Matrix  # the same, plus what the rule and the filter's options add
    copies_noise: int


class Link(Linearization):
    """What every form has. Each form's own file adds its buffers, `spread` and `condition`."""

    spread: Routine
    S: Matrix

    condition: Routine
    observed: Vector  # 1 or 0 for each entry of y
    floor: Vector
    L: Matrix
    inverse_pivots: Vector
    Kt: Matrix  # the gain, transposed
    P_post: Matrix
    scores: int  # whether y is data, whose likelihood and precision matter
    log_det: float
    rank: float

    correct: Routine
    residual: Vector
    whitened: Vector
    offset: Vector
    x_post: Vector
    nis: float


@kernel
def linearize(link: Link) -> int:
    status = run(link.rule)
    if len(link.rule_J):
        copy(link.J, link.rule_J)
    if link.copies_noise:
        copy(link.noise, link.given)
    if link.shifted:
        minus(link.state_space, link.offset, link.x, link.about)
        for j in range(len(link.J)):
            link.residual[j] = dot(link.J[j], link.offset)
        plus(link.space, link.value, link.value, link.residual)
    normalize(link.space, link.value)
    return status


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
def shift_mean(link: Link) -> None:
    """x_post = x + K residual."""
    for i in range(len(link.P)):
        link.offset[i] = 0.0
    for j in range(len(link.residual)):
        add_multiple(link.offset, link.Kt[j], link.residual[j])
    move_mean(link)


@kernel
def move_mean(link: Link) -> None:
    """x_post = x + offset, once P_post is known."""
    if link.scores:
        keep_within(link.state_space, link.x, link.offset, link.P_post)
    plus(link.state_space, link.x_post, link.x, link.offset)


@Stage
def correct(link: Link) -> int:
    shift_mean(link)
    if link.scores:
        link.nis = whiten(link.L, link.inverse_pivots, link.residual, link.whitened)
    return 0
