"""Integrating a continuous model over one step, in as many substeps as its noise calls for.

One Runge-Kutta step is tried first, on all the points at once. A point that it does not serve is
taken on alone. The lengths of its substeps vary continuously with the model's parameters, so a
likelihood has no jumps for a tuner to trip on.
"""

from __future__ import annotations

import numpy as np

from estimkit._compiler.native.intrinsics import run
from estimkit._compiler.native.stage import Stage, kernel
from estimkit._compiler.native.struct import Matrix, Routine, Struct, Vector
from estimkit._data.types import Array
from estimkit._kernels.linalg import add, copy, copy_vector, fill, multiply, scale, trace
from estimkit._kernels.status import TOO_MANY_STEPS
from estimkit._kernels.sweep import DT
from estimkit._kernels.time.implicit import Implicit
from estimkit._kernels.time.van_loan import VanLoan, add_step_noise
from estimkit._kernels.time.window import StepWindow, close_window, narrow, open_window

MOST_STEPS = 200_000
RESOLUTION = 1e-11  # of a state; no smaller error is asked for
_SHARE_OF_R = 2e-4  # of the error that would show as the measurement's noise
_SHARE_OF_Q = 0.03
_SLOPE_ERROR = 0.5**4 / 24  # that of a step of half the system's fastest time scale
_TOO_COARSE = 100.0  # tolerances


class Accuracy(Struct):
    """What the filter's noise asks of the integration."""

    reach: Vector  # an error of reach / dt**order in a state shows as R; 0 if that is not known
    order: Vector
    diffusion: Vector  # the variance that Q adds to each state in a unit of time
    last_dt: float
    allowed: Vector
    coarse: Vector  # one entry, set when the substeps that the user chose are too few


class Flow(Struct):
    """A result is the state after a Runge-Kutta step, and then an estimate of its error."""

    window: StepWindow
    accuracy: Accuracy
    substeps: int  # 0 to choose them
    shortest: float  # the fraction of a step within which a jump of the rate is not pursued
    x: Matrix
    out: Matrix
    step_all: Routine  # from x to `results`, and their Jacobian `slopes` at the last point
    results: Matrix
    slopes: Matrix  # empty if the Jacobian is not wanted

    integrate: Routine  # the point `point` alone, beginning with a substep of `length`
    point: int
    length: float
    step_one: Routine  # from y to `result`, and `step_slopes`
    y: Vector
    result: Vector
    step_slopes: Matrix
    total: Matrix  # the Jacobian of y
    work: Matrix
    tolerance: Vector
    stiff: Implicit
    step_stiff: Routine

    adds_noise: int
    noise: VanLoan
    project: Routine  # from the rate's Jacobian to A_now, where those differ
    A_now: Matrix
    A_before: Matrix


@kernel
def _set_allowance(a: Accuracy, dt: float) -> None:
    if dt != a.last_dt:
        a.last_dt = dt
        for i in range(len(a.reach)):
            shows, q = a.reach[i] / dt ** a.order[i], a.diffusion[i] * dt
            a.allowed[i] = _SHARE_OF_R * shows
            if shows > 0.0:
                a.allowed[i] += _SHARE_OF_Q * q / np.sqrt(q + shows * shows)


@kernel
def _tolerance(allowed: float, first: float, before: float, after: float) -> float:
    size = max(abs(before), abs(after))
    rounding = RESOLUTION * max(size, abs(first)) + 1e-300
    if allowed > 0.0:
        return min(allowed, 1e-3 * size + 0.05 * allowed) + rounding
    return 1e-5 * abs(after - before) + rounding


@kernel
def _state_excess(s: Flow, first: Array, before: Array, result: Array) -> float:
    """The error over its tolerance. The estimate is for order 3, and is carried on to order 4."""
    n, error, change = len(before), 0.0, 0.0
    for i in range(n):
        weight = 1.0 / _tolerance(s.accuracy.allowed[i], first[i], before[i], result[i])
        error += (result[n + i] * weight) ** 2
        change += ((result[i] - before[i]) * weight) ** 2
    return np.sqrt(error) * min(1.0, 0.4 * (576.0 * error / (change + 1e-300)) ** (1 / 6))


@kernel
def _is_plainly_fine(s: Flow, before: Array, result: Array) -> bool:
    n, error = len(before), 0.0
    for i in range(n):
        tolerance = _tolerance(s.accuracy.allowed[i], before[i], before[i], result[i])
        error += (result[n + i] / tolerance) ** 2
    return error <= 1.0


@kernel
def _radius_squared(E: Array) -> float:
    """About the square of the largest eigenvalue, whatever the states' units."""
    largest = 0.0
    for i in range(len(E)):
        row = 0.0
        for j in range(len(E)):
            row += abs(E[i, j] * E[j, i])
        largest = max(largest, row)
    return largest


@kernel
def _slope_excess(E: Array) -> float:
    """The error of the Jacobian counts too: a state at rest shows none of its own."""
    return np.sqrt(_radius_squared(E)) / _SLOPE_ERROR


@kernel
def _worse(a: float, b: float) -> float:
    return max(a, b) if a == a and b == b else np.inf


@kernel
def _try_explicit(s: Flow, first: Array, start: float, length: float) -> tuple[int, float]:
    narrow(s.window, start, length)
    status, n = run(s.step_one), len(s.y)
    excess = _state_excess(s, first, s.y, s.result)
    if len(s.total):
        multiply(s.work, s.step_slopes[:n], s.total)
    return status, _worse(excess, _slope_excess(s.step_slopes[n:]))


@kernel
def _try_implicit(s: Flow, first: Array, start: float, length: float) -> tuple[int, float]:
    stiff, n = s.stiff, len(s.y)
    stiff.start, stiff.length = start, length
    for i in range(n):
        stiff.before[i, 0] = s.y[i]
        s.tolerance[i] = _tolerance(s.accuracy.allowed[i], first[i], s.y[i], s.y[i])
        for j in range(len(s.total)):
            stiff.before[i, 1 + j] = s.total[i, j]
    status, error = run(s.step_stiff), 0.0
    for i in range(n):
        s.result[i] = stiff.after[i, 0]
        tolerance = _tolerance(s.accuracy.allowed[i], first[i], s.y[i], s.result[i])
        error += (stiff.error[i, 0] / tolerance) ** 2
        for j in range(len(s.total)):
            s.work[i, j], s.step_slopes[i, j] = stiff.after[i, 1 + j], stiff.error[i, 1 + j]
    return status, _worse(np.sqrt(error), 5.0 * _slope_excess(s.step_slopes[:n]))


@kernel
def _find_A(s: Flow, start: float, length: float) -> int:
    """The rate's Jacobian at y, and at the end of this part of the step."""
    narrow(s.window, start, length)
    copy_vector(s.stiff.point, s.y)
    return run(s.stiff.rate) or run(s.project)


@kernel
def _accept(s: Flow, start: float, length: float) -> int:
    copy_vector(s.y, s.result)
    copy(s.total, s.work)
    if not s.adds_noise:
        return 0
    status = _find_A(s, start, length)
    # The more a substep forgets, the less the system at its start matters.
    dt = length * s.window.whole[DT]
    share = 1.0 / (2.0 + max(-trace(s.A_now) * dt, 0.0) * (2 / 3))
    scale(s.noise.A, s.A_before, share)
    add(s.noise.A, s.A_now, 1.0 - share)
    copy(s.A_before, s.A_now)
    add_step_noise(s.noise, dt, start == 0.0)
    return status


@kernel
def _in_equal_steps(s: Flow, first: Array) -> int:
    length = 1.0 / s.substeps
    for k in range(s.substeps):
        status, excess = _try_explicit(s, first, k * length, length)
        if excess > _TOO_COARSE:
            s.accuracy.coarse[0] = 1.0
        status = status or _accept(s, k * length, length)
        if status:
            return status
    return 0


@kernel
def _in_chosen_steps(s: Flow, first: Array, length: float) -> int:
    start, dt, is_stiff, A = 0.0, s.window.whole[DT], False, s.stiff.A
    floor = 1e-14
    for attempt in range(MOST_STEPS):
        is_last = length >= 1.0 - start
        length = min(length, 1.0 - start)
        if len(A) and not is_stiff and attempt % 16 == 0:
            status = _find_A(s, start, 1e-6 * length)
            if status:
                return status
            decay = -trace(A) * dt
            is_stiff = decay * (1.0 - start) > 100.0 and (decay * length > 0.2 or attempt > 2000)
            # Where a smooth rate would need no such short step, it is one that jumps to and fro.
            is_slow = _radius_squared(A) * (dt * s.shortest) ** 2 < 0.01
            floor = s.shortest if is_slow and attempt >= 64 else 1e-14
        if is_stiff:
            status, excess = _try_implicit(s, first, start, length)
        else:
            status, excess = _try_explicit(s, first, start, length)
        if status:
            return status
        if excess > 1.0 + 1e-9 and length > floor:
            length = max(length * max(excess ** (-1 / 3), 0.1), floor)
            continue
        status = _accept(s, start, length)
        if status or is_last or (excess == np.inf and not np.isfinite(s.y.sum())):
            return status
        start += length
        length = max(length * min(0.9 * (excess + 1e-9) ** -0.2, 5.0), floor)
    return TOO_MANY_STEPS


@Stage
def integrate(s: Flow) -> int:
    i, length = s.point, s.length
    copy_vector(s.y, s.x[i])
    fill(s.total, 1.0)
    open_window(s.window)
    status = _find_A(s, 0.0, 1e-6) if s.adds_noise else 0
    copy(s.A_before, s.A_now)
    if not status:
        status = _in_equal_steps(s, s.x[i]) if s.substeps else _in_chosen_steps(s, s.x[i], length)
    close_window(s.window)
    copy_vector(s.out[i], s.y)
    if i == len(s.x) - 1:
        copy(s.slopes[: len(s.total)], s.total)
    return status


@kernel
def _integrate(s: Flow, i: int, length: float) -> int:
    s.point, s.length = i, length
    return run(s.integrate)


@Stage
def flow(s: Flow) -> int:
    _set_allowance(s.accuracy, s.window.now[DT])
    n, tried = s.x.shape[1], s.substeps <= 1 and not s.adds_noise
    status = run(s.step_all) if tried else 0
    slope_error = _radius_squared(s.slopes[n:]) if tried else 0.0
    for i in range(len(s.x)):
        if status:
            break
        if not tried:
            status = _integrate(s, i, 1.0)
            continue
        x, result, excess = s.x[i], s.results[i], 0.0
        if slope_error > _SLOPE_ERROR**2 or not _is_plainly_fine(s, x, result):
            excess = _worse(_state_excess(s, x, x, result), np.sqrt(slope_error) / _SLOPE_ERROR)
        if s.substeps and excess > _TOO_COARSE:
            s.accuracy.coarse[0] = 1.0
        if s.substeps or excess <= 1.0:
            copy_vector(s.out[i], result)
        else:
            status = _integrate(s, i, max(excess ** (-1 / 3), 0.1))
    return status
