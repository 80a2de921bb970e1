"""Long passes of small filters, as one routine each, with series or settings in vector lanes.

The routine is made from the engine's own stages, so it does all that they do. It never explains a
failure: it gives up, and the pass is made again: first by a routine that has the rare branches
too, and then by the engine.
"""

import contextlib
import functools
import sys
import threading
import time
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from estimkit._compiler.fuse.memory import Memory
from estimkit._compiler.fuse.routine import Driver, Frame, Fused, Job
from estimkit._compiler.fuse.values import Unfusable
from estimkit._compiler.native.products import widest_lanes
from estimkit._compiler.native.stage import Stage
from estimkit._data.parallel import split_series, stop_if_abandoned
from estimkit._data.rows import Rows
from estimkit._kernels.dialect import dialect, hasty
from estimkit._kernels.sweep import Sweep
from estimkit._runtime import guard
from estimkit._runtime.engine import Engine

LEAST_ROWS = 1000  # in a pass; below this, setting up costs more than it saves
PAYING_ROWS = 500_000  # over a problem's passes: about what saves the time that compiling takes
# A plain call for the estimates tends to be repeated on other logs, so it is compiled sooner.
EAGER_ROWS, ROWS_A_PRODUCT = 8000, 5
_ESTIMATES = frozenset({"mean", "cov", "smoothed_mean", "smoothed_cov"})
# Multiplications a row, for one lane and for several. Above them the engine's vectors do as well.
_LARGEST_ALONE, LARGEST = 900, 6000
_TINY = 20  # multiplications; such a row mostly waits, so twice the lanes take no longer
_LIMIT = 40_000  # operations, rare branches included
_UNROLL = 64
_FIRST_BUDGET = 10_000  # rows
_GIVING_UP = 2  # passes that may give up needlessly before a problem is left to the engine
_SWEEP = Driver(
    data=("z", "u", "t", "starts", "first", "log_likelihood"),
    starts="series_in",
    counters=(
        "series",
        "done",
        "last_series",
        "budget",
        "row",
        "start",
        "stop",
        "origin",
        "total",
        "step",
    ),
    by_row=("z", "u", "t", "row_in", "row_out", "filtered"),
    by_series=("first", "log_likelihood", "series_in", "series_out"),
)


class _GaveUp(Exception):
    """The results so far are void."""


class _Thread(threading.local):
    passes = 0  # that the problem has made with the outputs of the pass at hand
    is_eager = False
    is_hasty = False  # whether to leave out the branches for exact sensors and extreme scales


_THREAD = _Thread()


class _Lane(NamedTuple):
    """A sweep's code, and where its cells are now."""

    fused: Fused
    job: Job

    def fill(self, frame: Frame, first: int, stop: int, column: int | None = None) -> None:
        """One lane, or with None all of them."""
        frame.read(self.job.addresses, self.fused.inputs, column or 0)
        for name, value in (("series", first), ("last_series", stop - 1), ("done", 0)):
            frame.words[self.job.counters[name], column or 0] = value
        if column is None:
            frame.words[:, 1:] = frame.words[:, :1]


class Fusion:
    """Decides which of one problem's passes are fused, and runs those.

    It looks at nothing but that problem, so the same call always gives the same bits.
    """

    def __init__(self) -> None:
        self.passes: Counter[frozenset[str]] = Counter()  # each set of outputs has its own code
        self.needless = 0
        self.may_hasten = True

    def _is_due(self, problem: Any, engine: Engine, passes: int, is_eager: bool = False) -> bool:
        n_rows, cost = problem.rows.n_rows, engine.products_a_row
        if not passes or n_rows < LEAST_ROWS or self.needless >= _GIVING_UP or cost > LARGEST:
            return False
        is_long = n_rows >= max(EAGER_ROWS, ROWS_A_PRODUCT * cost)
        return (is_eager and is_long) or passes * n_rows >= PAYING_ROWS * max(
            1, cost / _LARGEST_ALONE
        )

    def drive(
        self, problem: Any, stage: Stage, sweep: Sweep, engine: Engine, first: int, stop: int
    ) -> bool:
        """Run these series, side by side if enough lanes would be busy. False if it did not."""
        is_due = self._is_due(problem, engine, _THREAD.passes, _THREAD.is_eager)
        is_due &= stop - first > 2 or engine.products_a_row <= _LARGEST_ALONE
        lane = is_due and _prepare(problem, stage, sweep, engine, _THREAD.is_hasty)
        if not lane:
            return False
        starts = problem.rows.starts[first : stop + 1] - problem.rows.starts[first]
        count, width = stop - first, widest_lanes()
        if count > 2 and width > 1 and not np.ptp(np.diff(starts)):
            width *= 1 + (engine.products_a_row < _TINY and count >= 4 * width)
            even = first + count // width * width
            _in_step(lane, problem, engine, first, even, width)
            _in_step(lane, problem, engine, even, stop, width)
            return True
        shares = split_series(starts, width) if count > 2 else []
        if not shares or starts[-1] < 0.45 * width * max(starts[b] - starts[a] for a, b in shares):
            shares, width = [(0, count)], 1
        frame = lane.fused.frame(width)
        for i, (a, b) in enumerate(shares + [(0, 0)] * (width - len(shares))):
            lane.fill(frame, first + a, first + b, i)
        _drive(lane, frame, lane.job.counters.values(), engine, problem.rows)
        return True

    def drive_each(
        self,
        problem: Any,
        stage: Stage,
        sweeps: Iterable[tuple[Sweep, Any]],
        count: int,
        keep: Collection[str],
        engine: Engine,
    ) -> bool:
        """Give each sweep a lane. As one comes, with its tables, the engine is loaded for it."""
        n_series, alive, first = problem.rows.n_series, [], None
        passes = self.passes[frozenset(keep)] + count
        if not self.passes or n_series > 4 or problem.plan.infinite_parts:
            return False
        for i, (sweep, tables) in enumerate(sweeps):
            is_due = self._is_due(problem, engine, passes)
            lane = is_due and _prepare(problem, stage, sweep, engine, self.may_hasten)
            if not lane or (first and lane.fused is not first.fused):
                return False
            if first is None:
                first, frame = lane, lane.fused.frame(widest_lanes())
            lane.fill(frame, 0, n_series, i or None)  # a spare lane repeats the first
            alive.append((sweep, tables))
        assert first is not None
        job = first.job
        # Numbers count as varying even where these settings agree, so that one routine serves all.
        shared = [job.counters["origin"], job.counters["step"]]
        for buffer in (engine.clock.now, engine.clock.z):
            shared += range(cell := job.memory.view(buffer).cell, cell + len(buffer))
        varying = {*job.floats, *job.by_row, *job.by_series}.difference(
            shared, job.cell_of.values()
        )
        differ = frame.words[first.fused.inputs] != frame.words[first.fused.inputs, :1]
        varying.update(first.fused.inputs[differ.any(axis=1)].tolist())
        try:
            _drive(first, frame, varying, engine, problem.rows)
        except _GaveUp:
            self.may_hasten = False
            return False
        self.passes[frozenset(keep)] = passes
        return True


def _in_step(lane: _Lane, problem: Any, engine: Engine, first: int, stop: int, width: int) -> None:
    """Series of one length: each lane runs the first lane's rows, on data that are shifted.

    So the lanes share their counters and the branches on those. A spare lane repeats another.
    """
    if first == stop:
        return
    job, rows, share = lane.job, problem.rows, -(-(stop - first) // width)
    shifts = np.minimum(share * np.arange(width), stop - first - share)
    frame = lane.fused.frame(width)
    lane.fill(frame, first, first + share)
    length = int(rows.starts[first + 1] - rows.starts[first])
    strides = {cell: stride * length for cell, stride in job.by_row.items()} | job.by_series
    if len(problem.first) == 1:
        del strides[job.cell_of["first"]]
    frame.words[list(strides)] += np.outer(list(strides.values()), shifts)
    _drive(lane, frame, strides, engine, rows)


def groups(settings: Sequence[Any]) -> Iterator[Sequence[Any]]:
    """As many at a time as there are lanes."""
    return (settings[i : i + widest_lanes()] for i in range(0, len(settings), widest_lanes()))


def or_by_engine(job: Callable[..., None]) -> Callable[..., None]:
    """For a problem's method that makes a pass over some series, and can start again."""

    @functools.wraps(job)
    def run(problem: Any, settings: Any, result: Any, first: int, stop: int, *args: Any) -> None:
        fusion, keep, keeps_end = problem.fusion, frozenset(args[0]), args[1] is True
        _THREAD.passes = fusion.passes[keep]
        is_own = settings is vars(problem).get("settings")
        _THREAD.is_eager = is_own and keep <= _ESTIMATES and not keeps_end and args[-1] is None
        try:
            for _THREAD.is_hasty in (True, False)[not fusion.may_hasten :]:
                with contextlib.suppress(_GaveUp):
                    return job(problem, settings, result, first, stop, *args)
                result.log_likelihood[first:stop] = 0.0
                fusion.may_hasten = False
        finally:
            _THREAD.passes = 0
        job(problem, settings, result, first, stop, *args)
        fusion.needless += 1

    return run


def _prepare(
    problem: Any, stage: Stage, sweep: Sweep, engine: Engine, is_hasty: bool
) -> _Lane | None:
    """None if only the engine can run this sweep."""
    routines, rare = (
        (sweep.begin, sweep.predict, sweep.update),
        tuple(engine.rare_functions(problem)),
    )
    is_complete = problem.rows.is_complete
    key = (stage, routines, rare, is_hasty, is_complete, engine.variant, _SWEEP.layout_of(sweep))
    if key not in engine.jobs:
        engine.jobs[key] = None
        with contextlib.suppress(Unfusable):
            memory = Memory()
            buffers = [*engine.outputs.values(), *engine.state.values(), *engine.clock[:3]]
            memory.add(routines, buffers)
            memory.add_options(engine.sparse_buffers)
            alike, memory.signature = tuple(memory.signature), []
            words = hasty(dialect(_UNROLL, rare)) if is_hasty else dialect(_UNROLL, rare)
            words = words._replace(is_complete=is_complete)
            engine.jobs[key] = Job(
                stage, sweep, _SWEEP, memory, alike, [engine.clock.coarse], words
            )
    job = engine.jobs[key]
    fused = job.fuse(sweep, _LIMIT) if job and sweep.lag <= 0 else None
    return fused and _Lane(fused, job)


def _drive(lane: _Lane, frame: Frame, varying: Collection[int], engine: Engine, rows: Rows) -> None:
    """Come back to Python often enough for Ctrl-C, and for the guard to look at the first lane."""
    job, run = lane.job, lane.fused.bind(frame, varying)
    counted = slice(None if job.counters["series"] in varying else 1)
    names = ("series", "last_series", "budget", "done")
    series, last, budgets, done = (frame.words[job.counters[name], counted] for name in names)
    stride = guard.stride(engine, int(rows.starts[last[0] + 1] - rows.starts[series[0]]))
    budget = _FIRST_BUDGET
    while (series <= last).any():
        stop_if_abandoned()
        budgets[:], began = min(budget, stride), time.perf_counter()
        if run():
            raise _GaveUp
        budget = (
            int(min(budget, stride) * min(0.05 / (time.perf_counter() - began + 1e-7), 100)) + 1
        )
        if stride < sys.maxsize:
            frame.write(job.addresses, lane.fused.outputs, 0)
            reached = max(int(rows.starts[series[0]] + done[0]) - 1, 0)
            guard.look(engine, 0, functools.partial(rows.describe_row, reached))
    engine.clock.coarse[0] = max(engine.clock.coarse[0], frame.numbers[job.results].max())
