"""Crossing a gap in steps of the model's dt, so that it gives what a run of blank rows gives."""

from __future__ import annotations

from estimkit._compiler.native.intrinsics import run
from estimkit._compiler.native.stage import Stage, kernel
from estimkit._compiler.native.struct import IntMatrix, IntVector, Matrix, Routine, Struct, Vector
from estimkit._data.types import Array
from estimkit._kernels.linalg import (
    add,
    add_product,
    copy,
    copy_vector,
    dot,
    fill,
    is_finite,
    mirror,
    multiply,
)
from estimkit._kernels.noise import Noise, process_noise
from estimkit._kernels.space import minus, plus
from estimkit._kernels.status import BAD_TRANSITION
from estimkit._kernels.sweep import DT
from estimkit._kernels.tape import load, save
from estimkit._kernels.time.window import StepWindow, close_window, narrow, open_window


@kernel
def steps_in(gap: float, dt: float) -> int:
    """How many equal steps cross a gap. With a dt of 0, one does."""
    return int(min(gap / dt + 0.5, 1e18)) if 0.0 < 1.5 * dt <= gap else 1


class Walk(Struct):
    window: StepWindow
    dt: float
    noise: Noise
    step: Routine
    carry: IntMatrix  # a tape from the end of a step to the start of the next
    between: Routine
    limit: int  # after so many steps, `leap` crosses all that are left
    leap: Routine
    count: int
    done: int


@Stage
def walk(s: Walk) -> int:
    s.count = count = steps_in(s.window.now[DT], s.dt)
    if count == 1:
        return run(s.step)
    open_window(s.window)
    status = 0
    for done in range(count):
        s.done, s.noise.withheld = done, done < count - 1
        if done == s.limit and done < count - 1:
            narrow(s.window, done / count, (count - done) / count)
            status = run(s.leap)
            break
        narrow(s.window, done / count, 1.0 / count)
        status = run(s.step)
        if done < count - 1 and not status:
            save(s.carry, 0)
            status = run(s.between)
        if status:
            break
    close_window(s.window)
    s.noise.withheld = 0
    return status


class Composite(Struct):
    """The steps of a walk as one: `step` leaves value, J and the noises, and so does the whole."""

    route: Walk
    walk: Routine
    step: Routine
    kept: IntMatrix  # a tape that holds the start
    space: IntVector
    x: Vector
    value: Vector
    J: Matrix
    given: Matrix
    noise: Matrix  # empty if it is `given`

    total_J: Matrix
    total_given: Matrix
    total_noise: Matrix
    work: Matrix
    shifts: Matrix  # three rows


@kernel
def _carry_noise(total: Array, J: Array, added: Array, work: Array) -> None:
    """total = J total Jᵀ + added. `added` may be `total`."""
    if len(total):
        multiply(work, J, total)
        copy(total, added)
        add_product(total, work, J.T, 1.0)
        mirror(total)


@kernel
def _append(s: Composite) -> None:
    multiply(s.work, s.J, s.total_J)
    copy(s.total_J, s.work)
    _carry_noise(s.total_given, s.J, s.given, s.work)
    _carry_noise(s.total_noise, s.J, s.noise, s.work)


@Stage
def take_step(s: Composite) -> int:
    status = run(s.step)
    if not status:
        _append(s)
    return status


@kernel
def _carry_shift(total: Array, J: Array, added: Array, work: Array) -> None:
    for i in range(len(work)):
        work[i] = dot(J[i], total) + added[i]
    copy_vector(total, work)


@Stage
def leap(s: Composite) -> int:
    """All the steps that are left, by doubling the last one. It is exact for a linear model."""
    route = s.route
    narrow(route.window, (route.count - 1) / route.count, 1.0 / route.count)
    status, left = run(s.step), route.count - route.done
    if status:
        return status
    shift, total, work = s.shifts[0], s.shifts[1], s.shifts[2]
    minus(s.space, shift, s.value, s.x)
    for i in range(len(total)):
        total[i] = 0.0
    while left:
        if left % 2:
            _append(s)
            _carry_shift(total, s.J, shift, work)
        left //= 2
        if left:
            _carry_shift(shift, s.J, shift, work)
            _carry_noise(s.given, s.J, s.given, s.work)
            _carry_noise(s.noise, s.J, s.noise, s.work)
            multiply(s.work, s.J, s.J)
            copy(s.J, s.work)
    plus(s.space, s.value, s.x, total)
    if route.noise.once:
        add(s.total_given, route.noise.Q, 1.0)
        add(s.total_noise, route.noise.Q, 1.0)
    return 0 if is_finite(s.value) else BAD_TRANSITION


@Stage
def compose(s: Composite) -> int:
    save(s.kept, 0)
    fill(s.total_J, 1.0)
    fill(s.total_given, 0.0)
    fill(s.total_noise, 0.0)
    status = run(s.walk)
    load(s.kept, 0)
    if not status:
        copy(s.J, s.total_J)
        copy(s.given, s.total_given)
        copy(s.noise, s.total_noise)
    s.route.noise.last_dt = -1.0  # step_Q no longer holds a single step's
    return status


class LinearStep(Struct):
    noise: Noise
    f: Routine
    slope: Matrix  # where f leaves its Jacobian
    J: Matrix


@Stage
def linear_step(s: LinearStep) -> int:
    """One step of the mean, with its Jacobian and its noise."""
    status = process_noise(s.noise) or run(s.f)
    copy(s.J, s.slope)
    return status
