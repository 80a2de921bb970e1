"""The recursion of every Gaussian filter."""

from __future__ import annotations

import numpy as np

from estimkit._compiler.native.intrinsics import run
from estimkit._compiler.native.stage import Stage, kernel
from estimkit._compiler.native.struct import IntMatrix, Matrix, Routine, Struct, Vector
from estimkit._kernels.gaussian.link import Link, linearize
from estimkit._kernels.linalg import (
    LOG_2PI,
    copy,
    copy_vector,
    is_finite,
    trace,
)
from estimkit._kernels.noise import Noise, measurement_noise, process_noise
from estimkit._kernels.space import minus, plus
from estimkit._kernels.status import (
    BAD_MEASUREMENT,
    BAD_TRANSITION,
    OVERFLOW,
    SINGULAR,
    SUSPECT,
)
from estimkit._kernels.sweep import DT
from estimkit._kernels.tape import load, save
from estimkit._kernels.time.crossing import steps_in

SETTLED_WITHIN = 4e-16


class Gaussian(Struct):
    """The transition leads from the posterior to the prior, and the measurement leads back."""

    now: Vector
    z: Vector
    noise: Noise
    transition: Link
    measurement: Link
    prior: IntMatrix  # a tape from the prior's buffers to the posterior's
    innovation: Vector
    log_likelihood: float

    stands_still: int  # whether a step of length zero is skipped
    model_dt: float  # `cross` takes any step that spans several of these; 0 if none does
    cross: Routine
    fresh: int  # the state is already at the next row
    moved: int

    inflate: Routine  # after the prediction
    screen: Routine  # after the update
    review: Routine
    by_entries: int  # whether to try `entries` first
    entries: Routine
    iterations: int
    anchored: int  # whether a tape sets where both rules work

    # Once the covariance of a time-invariant linear model stops changing, it is not recomputed.
    invariant: int
    settled: int
    P_last: Matrix


@kernel
def advance(s: Gaussian) -> int:
    """The prediction, without the decisions about whether to make it."""
    if steps_in(s.now[DT], s.model_dt) == 1:
        return advance_once(s)
    return run(s.cross) or run(s.transition.spread)


@Stage
def step_in_gap(s: Gaussian) -> int:
    """An anchor moves on through the gap, as the model carries it."""
    status, link = advance_once(s), s.transition
    if s.anchored:
        for i in range(len(link.offset)):
            link.offset[i] = -link.residual[i]
        plus(link.space, link.about, link.value, link.offset)
    return status


@kernel
def advance_once(s: Gaussian) -> int:
    link = s.transition
    if link.shifted and not s.anchored:
        copy_vector(link.about, link.x)
        copy(link.about_P, link.P)
    status = process_noise(s.noise) or linearize(link)
    if status:
        return status
    if not s.settled:
        status = run(link.spread) or run(s.inflate)
        if status:
            return status
    if not (is_finite(link.value) and np.isfinite(trace(link.S))):
        return BAD_TRANSITION
    return 0


@Stage
def predict(s: Gaussian) -> int:
    """x⁻ = f(x),  P⁻ = F P Fᵀ + Q."""
    dt = s.now[DT]
    if dt != s.noise.last_dt:
        s.settled = 0
    s.moved = not (s.fresh or (dt == 0.0 and s.stands_still))
    s.fresh = 0
    if not s.moved:
        load(s.prior, 0)
        return 0
    if s.invariant and not s.settled:
        copy(s.P_last, s.transition.P)
    return advance(s)


@kernel
def compare(s: Gaussian) -> int:
    """The residual of the row, with zeros where it is missing; gives the number observed."""
    link, n_observed = s.measurement, 0
    minus(link.space, link.residual, s.z, link.value)
    for j in range(len(s.z)):
        s.innovation[j] = link.residual[j]
        if s.z[j] == s.z[j]:
            link.observed[j] = 1.0
            n_observed += 1
        else:
            link.observed[j] = link.residual[j] = 0.0
            if not (is_finite(link.J[j]) and np.isfinite(link.noise[j, j])):
                # A sensor that is not reporting may be undefined here.
                for i in range(len(link.P)):
                    link.J[j, i] = 0.0
                for i in range(len(s.z)):
                    link.noise[i, j] = link.noise[j, i] = link.given[i, j]
    return n_observed


@kernel
def absorb(s: Gaussian) -> int:
    """Condition the prior on the residual, through the linearisation at hand."""
    link = s.measurement
    if not s.settled:
        status = run(link.spread) or run(link.condition)
        if not np.isfinite(trace(link.S)):
            return BAD_MEASUREMENT
        if status == SUSPECT:
            status = run(s.review)
        if status:
            return status
    run(link.correct)
    if not np.isfinite(link.nis):
        return OVERFLOW if is_finite(link.residual) else BAD_MEASUREMENT
    return 0


@kernel
def contradicts(s: Gaussian) -> bool:
    """Whether a measurement that the others determine exactly disagrees with them."""
    link = s.measurement
    for j in range(len(s.z)):
        if link.observed[j] and link.inverse_pivots[j] == 0.0:
            slack = 1e-8 * (abs(s.z[j]) + abs(link.value[j])) + 10 * np.sqrt(link.floor[j])
            if abs(link.whitened[j]) > slack:
                return True
    return False


@kernel
def has_settled(s: Gaussian) -> bool:
    """Whether the covariance changed by no more than rounding, which grows with its size."""
    P, last = s.measurement.P_post, s.P_last
    limit = SETTLED_WITHIN**2 * max(1.0, len(P) / 16)
    for i in range(len(P)):
        if abs(P[i, i] - last[i, i]) > np.sqrt(limit) * P[i, i]:  # its square could underflow
            return False
        for j in range(i):
            change = P[i, j] - last[i, j]
            if change * change > limit * P[i, i] * P[j, j]:
                return False
    return True


@Stage
def update(s: Gaussian) -> int:
    """x = x⁻ + K (z - h(x⁻)), on the components of z that are there."""
    link = s.measurement
    status = measurement_noise(s.noise)
    if status:
        return status
    n_observed = 0
    for iteration in range(s.iterations):
        if link.shifted and not s.anchored:
            copy_vector(link.about, link.x_post if iteration else link.x)
            copy(link.about_P, link.P_post if iteration else link.P)
        status = linearize(link)
        if status:
            return status
        if s.by_entries and not run(s.entries):
            n_observed = 0  # no entry was left over, to contradict the others
            break
        n_observed = compare(s)
        if n_observed < len(s.z):
            s.settled = 0
        status = absorb(s)
        if status:
            return status
    if link.rank < n_observed and contradicts(s):
        return SINGULAR
    s.log_likelihood = -0.5 * (link.nis + link.log_det + link.rank * LOG_2PI)
    if s.invariant and not s.settled and s.moved and n_observed == len(s.z):
        s.settled = has_settled(s)
    return run(s.screen)


@kernel
def reject(s: Gaussian) -> None:
    """Undo the update."""
    save(s.prior, 0)
    Kt = s.measurement.Kt
    for j in range(Kt.shape[0]):
        for i in range(Kt.shape[1]):
            Kt[j, i] = 0.0
