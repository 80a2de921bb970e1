"""Optimization-based adaptive estimation: each row's Q is the best of several over a window.

Rows are numbered from the start of the series. Rings hold the last 2Δ + 1 rows, and the state
before each of them.
"""

from __future__ import annotations

import numpy as np

from estimkit._compiler.call import RAISED
from estimkit._compiler.native.intrinsics import caster, run
from estimkit._compiler.native.stage import Stage, kernel
from estimkit._compiler.native.struct import IntMatrix, IntVector, Matrix, Routine, Struct, Vector
from estimkit._data.types import Array
from estimkit._kernels.gaussian.recursion import Gaussian
from estimkit._kernels.linalg import copy_vector, dot
from estimkit._kernels.space import entry_minus, minus
from estimkit._kernels.sweep import T
from estimkit._kernels.tape import load, save

CHAINS = ("filter", "winner", "bank", "survivor")
FILTER, WINNER, BANK, SURVIVOR = range(4)  # the last two keep a state for each candidate
_TIE = 1e-12  # in units of the measurement noise


class WindowedFilter(Struct):
    gaussian: Gaussian
    begin: Routine
    predict: Routine
    update: Routine
    measure: Routine  # from the filtered mean to `fitted`
    start_smoothing: Routine
    smooth_step: Routine
    row_log_likelihood: Vector
    nis: Vector

    candidates: Vector
    q: Vector  # one entry
    held: int  # the candidate that q was before this row
    scaled: Vector  # what the filter reads as its Q, which is q times `base`
    base: Vector

    arriving: Vector  # this filter's channels of the newest row
    z: Vector
    rows: IntMatrix  # a tape of all that differs from row to row
    past_now: Matrix
    past_z: Matrix
    history: IntMatrix  # a tape of the state before each row
    bank: IntMatrix  # each candidate's own state before this window, and before the next

    fitted: Vector
    basis: Matrix  # for each channel and row, three orthonormal polynomials
    trend: Matrix  # for each channel and row, the measurement less its quadratic fit
    sums: Matrix  # for each channel, an error's three coordinates in the basis, and its square
    weights: Vector
    costs: Vector


class Window(Struct):
    filters: IntVector  # the address of each WindowedFilter
    width: int
    delay: int  # how far the row that is estimated lies behind the newest
    epsilon: float
    chain: int
    newest: int
    idle: int  # whether `playback` supplies the outputs, from an earlier run
    playback: IntMatrix

    # Tapes that copy the filters' buffers into blocks of the whole's.
    gather_predicted: IntMatrix
    gather_filtered: IntMatrix
    gather_smoothed: IntMatrix
    log_likelihood: float
    nis: float


_filter_at = caster(WindowedFilter)


@kernel
def use(f: WindowedFilter, q: float) -> None:
    for i in range(len(f.base)):
        f.scaled[i] = q * f.base[i]
    f.gaussian.noise.last_dt = np.nan


@kernel
def recall(f: WindowedFilter, slot: int, q: float) -> None:
    load(f.rows, slot)
    if f.gaussian.noise.varies:  # then the base may be a stack
        use(f, q)


@kernel
def step(f: WindowedFilter, slot: int, q: float) -> int:
    recall(f, slot, q)
    return run(f.predict) or run(f.update)


@kernel
def is_measured(z: Array) -> bool:
    measured = False
    for j in range(len(z)):
        measured |= z[j] == z[j]
    return measured


@kernel
def fit_quadratic(s: Window, f: WindowedFilter, j: int, first: int, count: int) -> None:
    """Channel j's basis, on the times at which it is measured, and its residuals about the fit."""
    basis, rest, space = f.basis[3 * j : 3 * j + 3], f.trend[j], f.gaussian.measurement.space
    last, level, origin = np.nan, 0.0, 0.0
    for k in range(s.width):
        slot = (first + k) % s.width
        z = f.past_z[slot, j]
        if k < count and z == z:
            if last == last:
                level += entry_minus(space, j, z, last)
            else:
                origin = f.past_now[slot, T]
            last, time = z, f.past_now[slot, T] - origin
            rest[k], basis[0, k], basis[1, k], basis[2, k] = level, 1.0, time, time * time
        else:
            rest[k] = basis[0, k] = basis[1, k] = basis[2, k] = 0.0
    for a in range(3):
        before = dot(basis[a], basis[a])
        for b in range(a):
            take_out(basis[a], basis[b])
        after = dot(basis[a], basis[a])
        factor = 1.0 / np.sqrt(after) if after > 1e-20 * before else 0.0
        for k in range(s.width):
            basis[a, k] *= factor
        take_out(rest, basis[a])


@kernel
def take_out(v: Array, unit: Array) -> None:
    length = dot(v, unit)
    for k in range(len(v)):
        v[k] -= length * unit[k]


@kernel
def rewind(s: Window, f: WindowedFilter, first: int, candidate: int) -> None:
    if s.chain >= BANK:
        load(f.bank, 2 * (candidate if s.chain == BANK else f.held) + first % 2)
    else:
        load(f.history, first % s.width)
    use(f, f.candidates[candidate])


@kernel
def try_candidate(s: Window, f: WindowedFilter, first: int, count: int, candidate: int) -> int:
    """Run over the window, summing what the cost needs of ĥ - K y."""
    sums, error, basis, slot = f.sums, f.fitted, f.basis, first % s.width
    for j in range(len(sums)):
        sums[j, 0] = sums[j, 1] = sums[j, 2] = sums[j, 3] = 0.0
    rewind(s, f, first, candidate)
    for k in range(count):
        status = step(f, slot, f.candidates[candidate]) or run(f.measure)
        if status:
            return status
        if k == 0 and s.chain >= BANK:
            save(f.bank, 2 * candidate + (first + 1) % 2)
        minus(f.gaussian.measurement.space, error, f.fitted, f.z)
        for j in range(len(sums)):
            if f.z[j] == f.z[j]:
                gap = error[j] + f.trend[j, k]
                for a in range(3):
                    sums[j, a] += gap * basis[3 * j + a, k]
                sums[j, 3] += gap * gap
        slot = slot + 1 if slot + 1 < s.width else 0
    return 0


@kernel
def cost(s: Window, f: WindowedFilter) -> float:
    """J = ε |(K - I) ĥ|² + (1 - ε) |K (ĥ - y)|², summed over the channels in units of their R."""
    total = 0.0
    for j in range(len(f.sums)):
        if f.weights[j] < 0.0:  # one set of weights for all the candidates
            variance = f.gaussian.noise.R[j, j]
            f.weights[j] = 1.0 / variance if variance > 0.0 else 0.0
        bias = dot(f.sums[j, :3], f.sums[j, :3])
        total += f.weights[j] * (s.epsilon * (f.sums[j, 3] - bias) + (1.0 - s.epsilon) * bias)
    return total if np.isfinite(total) else np.inf


@kernel
def compare_candidates(s: Window, f: WindowedFilter, first: int) -> int:
    count = s.newest + 1 - first
    while count > 1 and not is_measured(f.past_z[(first + count - 1) % s.width]):
        count -= 1
    for j in range(len(f.z)):
        fit_quadratic(s, f, j, first, count)
        f.weights[j] = -1.0
    for candidate in range(len(f.candidates)):
        status = try_candidate(s, f, first, count, candidate)
        if status == RAISED or (status and s.chain >= BANK):
            return status
        f.costs[candidate] = np.inf if status else cost(s, f)
    return 0


@kernel
def choose(f: WindowedFilter) -> int:
    """The cheapest candidate. The one in use keeps its place in a tie."""
    best = 0
    for candidate in range(len(f.costs)):
        if f.costs[candidate] < f.costs[best]:
            best = candidate
    return f.held if f.costs[f.held] <= f.costs[best] + _TIE else best


@kernel
def estimate(s: Window, f: WindowedFilter) -> int:
    """Choose q for the row `delay` behind the newest, and leave the filter just after that row."""
    row, first = s.newest - s.delay, max(s.newest + 1 - s.width, 0)
    measured, start = is_measured(f.past_z[row % s.width]), row
    for candidate in range(len(f.candidates)):
        if f.candidates[candidate] == f.q[0]:
            f.held = candidate
    if measured or s.chain >= BANK:
        status = compare_candidates(s, f, first)
        if status:
            return status
    load(f.history, row % s.width)
    if measured:
        winner = choose(f)
        f.q[0] = f.candidates[winner]
        if s.chain != FILTER:
            start = first
            rewind(s, f, first, winner)
    use(f, f.q[0])
    for k in range(start, row + 1):
        status = step(f, k % s.width, f.q[0])
        if status:
            return status
    save(f.history, (row + 1) % s.width)
    return 0


@Stage
def begin_windows(s: Window) -> int:
    for i in range(len(s.filters)):
        f = _filter_at(s.filters[i])
        status = run(f.begin)
        if status:
            return status
        save(f.history, 0)
        for candidate in range(len(f.candidates) if s.chain >= BANK else 0):
            save(f.bank, 2 * candidate)
    load(s.gather_filtered, 0)
    return 0


@Stage
def predict_windows(s: Window) -> int:
    """A prediction with the last q, for a stream to show until the update chooses the next."""
    if s.idle:
        return 0
    for i in range(len(s.filters)):
        f = _filter_at(s.filters[i])
        if s.newest < s.delay:
            load(f.gaussian.prior, 0)
            continue
        save(f.rows, s.newest % s.width)
        load(f.rows, (s.newest - s.delay) % s.width)
        use(f, f.q[0])
        status = run(f.predict)
        load(f.rows, s.newest % s.width)
        if status:
            return status
    load(s.gather_predicted, 0)
    return 0


@Stage
def update_windows(s: Window) -> int:
    if s.idle:
        load(s.playback, 0)
        return 0
    s.log_likelihood = s.nis = 0.0
    for i in range(len(s.filters)):
        f = _filter_at(s.filters[i])
        copy_vector(f.z, f.arriving)
        save(f.rows, s.newest % s.width)
        if s.newest >= s.delay:
            status = estimate(s, f)
            load(f.rows, s.newest % s.width)
            if status:
                return status
            s.log_likelihood += f.row_log_likelihood[0]
            s.nis += f.nis[0]
    load(s.gather_predicted, 0)
    load(s.gather_filtered, 0)
    s.newest += 1
    return 0


@Stage
def start_smoothing_windows(s: Window) -> int:
    for i in range(len(s.filters)):
        run(_filter_at(s.filters[i]).start_smoothing)
    load(s.gather_smoothed, 0)
    return 0


@Stage
def smooth_step_windows(s: Window) -> int:
    for i in range(len(s.filters)):
        f = _filter_at(s.filters[i])
        use(f, f.q[0])
        status = run(f.smooth_step)
        if status:
            return status
    load(s.gather_smoothed, 0)
    return 0
