"""The loops over rows. They know nothing of any filter: they set the clock and call routines."""

from __future__ import annotations

from estimkit._compiler.native.intrinsics import run
from estimkit._compiler.native.stage import Stage, kernel
from estimkit._compiler.native.struct import IntMatrix, IntVector, Matrix, Routine, Struct, Vector
from estimkit._kernels.tape import load, save

# `now` is (t, dt, this row's inputs, the previous row's inputs).
T, DT, INPUTS = 0, 1, 2


class Sweep(Struct):
    z: Matrix
    u: Matrix
    t: Vector  # empty without time stamps; then rows are `step` apart
    starts: IntVector
    step: float
    first: Matrix  # `now` at the first row of each series, or one for all

    now: Vector
    measured: Vector
    row_log_likelihood: Vector

    begin: Routine
    predict: Routine
    update: Routine
    series_in: IntMatrix
    row_in: IntMatrix
    row_out: IntMatrix
    series_out: IntMatrix
    filtered: IntMatrix  # the filter's state after each row, for the backward sweeps
    log_likelihood: Vector
    lag: int

    # A call works through `budget` rows and returns, so that Python can see Ctrl-C.
    series: int
    done: int  # rows of this series
    last_series: int
    budget: int
    row: int
    offset: int  # the row that goes to the start of `row_out`

    # Of the series at hand: its rows, its first time, and its log-likelihood so far.
    start: int
    stop: int
    origin: float
    total: float


@kernel
def enter_series(s: Sweep) -> None:
    s.start, s.stop = s.starts[s.series], s.starts[s.series + 1]
    s.origin, s.total = s.first[s.series if len(s.first) > 1 else 0, T], 0.0


@kernel
def set_clock(s: Sweep, row: int) -> None:
    now, u, start = s.now, s.u, s.start
    if row == start:
        first = s.first[s.series if len(s.first) > 1 else 0]
        for i in range(len(now)):
            now[i] = first[i]
    else:
        stamped = len(s.t) > 0
        now[T] = s.origin + (s.t[row] - s.t[start] if stamped else (row - start) * s.step)
        now[DT] = s.t[row] - s.t[row - 1] if stamped else s.step
        for i in range(u.shape[1]):
            now[INPUTS + i] = u[row, i]
            now[INPUTS + u.shape[1] + i] = u[row - 1, i]
    s.row = row
    load(s.row_in, row)


@kernel
def count_row(s: Sweep) -> None:
    s.budget -= 1
    s.done += 1
    if s.done == s.stop - s.start:
        if len(s.log_likelihood):
            s.log_likelihood[s.series] += s.total
        save(s.series_out, s.series)
        s.series += 1
        s.done = 0


@Stage
def forward(s: Sweep) -> int:
    """Predict, then update, at each row."""
    while s.budget > 0 and s.series <= s.last_series:
        if s.done == 0:
            enter_series(s)
        row = s.start + s.done
        set_clock(s, row)
        if s.done == 0:
            load(s.series_in, s.series)
            status = run(s.begin)
            if status:
                return status
        for j in range(len(s.measured)):
            s.measured[j] = s.z[row, j]
        status = run(s.predict) or run(s.update)
        if status:
            return status
        s.total += s.row_log_likelihood[0]
        save(s.row_out, row - s.offset)
        count_row(s)
    return 0


@kernel
def step_back(s: Sweep, row: int) -> int:
    """From the smoothed state at `row` to the one before it."""
    set_clock(s, row)
    if row == s.start:
        load(s.series_in, s.series)
    else:
        load(s.filtered, row - 1)
    return run(s.update)


@Stage
def backward(s: Sweep) -> int:
    """Smooth each row with all later ones, or with the next `lag` of them if that is not -1."""
    while s.budget > 0 and s.series <= s.last_series:
        if s.done == 0:
            enter_series(s)
        last = s.stop - 1
        row = last - s.done
        top = min(row + s.lag, last) if s.lag >= 0 else last
        restart = top < last or row == last
        if restart:
            load(s.filtered, top)
            run(s.begin)
        for later in range(top if restart else row, row - 1, -1):
            status = step_back(s, later)
            if status:
                return status
        save(s.row_out, row)
        count_row(s)
    return 0
