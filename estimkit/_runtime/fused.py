"""Long passes of small filters, as one routine each, with series or settings in vector lanes.

The routine is made from the engine's own stages, so it does all that they do. It never explains a
failure: it gives up, and the engine makes the pass again.
"""

import contextlib
import functools
import sys
import threading
import time
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from estimkit._compiler.fuse.memory import Memory
from estimkit._compiler.fuse.routine import Driver, Frame, Fused, Job
from estimkit._compiler.fuse.values import Unfusable
from estimkit._compiler.native.products import widest_lanes
from estimkit._compiler.native.stage import Stage
from estimkit._data.parallel import split_series, stop_if_abandoned
from estimkit._data.rows import Rows
from estimkit._data.types import Array
from estimkit._kernels.dialect import dialect
from estimkit._kernels.sweep import Sweep
from estimkit._runtime import guard
from estimkit._runtime.engine import Engine

LEAST_ROWS = 1000  # in a pass; below this, setting up costs more than it saves
ROWS_A_PRODUCT = 25  # that a problem must run, for each multiplication of a row, to be compiled
LARGEST = 6000  # multiplications a row; above this, the engine's matrix products do as well
_LIMIT = 40_000  # operations, rare branches included
_UNROLL = 64
_FIRST_BUDGET = 10_000  # rows
_GIVING_UP = 2  # passes that may give up needlessly before a problem is left to the engine
_SWEEP = Driver(
    data=("z", "u", "t", "starts", "first", "log_likelihood"),
    starts="series_in",
    counters=("series", "done", "last_series", "budget", "row", "start", "stop", "origin", "total"),
)


class _GaveUp(Exception):
    """The results so far are void."""


class _Thread(threading.local):
    passes = 0  # that the problem has made with the outputs of the pass at hand


_THREAD = _Thread()


class _Lane(NamedTuple):
    """A sweep's code, and where its cells are now."""

    fused: Fused
    addresses: Array
    cells: dict[str, int]
    results: list[int]

    def fill(self, frame: Frame, column: int, first: int, stop: int) -> None:
        frame.read(self.addresses, self.fused.inputs, column)
        for name, value in (("series", first), ("last_series", stop - 1), ("done", 0)):
            frame.words[self.cells[name], column] = value


class Fusion:
    """Decides which of one problem's passes are fused, and runs those.

    It looks at nothing but that problem, so the same call always gives the same bits.
    """

    def __init__(self) -> None:
        self.passes: Counter[frozenset[str]] = Counter()  # each set of outputs has its own code
        self.needless = 0

    def _is_due(self, problem: Any, engine: Engine, passes: int) -> bool:
        n_rows, cost = problem.rows.n_rows, engine.products_a_row
        if not passes or n_rows < LEAST_ROWS or self.needless >= _GIVING_UP:
            return False
        return cost <= LARGEST and passes * n_rows >= ROWS_A_PRODUCT * max(cost, 320)

    def drive(
        self, problem: Any, stage: Stage, sweep: Sweep, engine: Engine, first: int, stop: int
    ) -> bool:
        """Run these series, side by side if enough lanes would be busy. False if it did not."""
        lane = self._is_due(problem, engine, _THREAD.passes) and _prepare(
            problem, stage, sweep, engine
        )
        if not lane:
            return False
        starts = problem.rows.starts[first : stop + 1] - problem.rows.starts[first]
        ranges, width = [(0, stop - first)], 1
        if stop - first > 2:
            shares = split_series(starts, widest_lanes())
            if starts[-1] >= 0.45 * widest_lanes() * max(starts[b] - starts[a] for a, b in shares):
                ranges, width = shares, widest_lanes()
        run, frame = lane.fused.bind(width)
        for i, (a, b) in enumerate(ranges + [(0, 0)] * (width - len(ranges))):
            lane.fill(frame, i, first + a, first + b)
        _drive(lane, run, frame, engine, problem.rows)
        engine.clock.coarse[0] = frame.numbers[lane.results].max()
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
            lane = self._is_due(problem, engine, passes) and _prepare(problem, stage, sweep, engine)
            if not lane or (first and lane.fused is not first.fused):
                return False
            if first is None:
                first, (run, frame) = lane, lane.fused.bind(widest_lanes())
            for column in (i, *range(count, widest_lanes() * (i == 0))):
                lane.fill(frame, column, 0, n_series * (column == i))
            alive.append((sweep, tables))
        try:
            _drive(lane, run, frame, engine, problem.rows)  # type: ignore[arg-type]
        except _GaveUp:
            return False
        self.passes[frozenset(keep)] = passes
        return True


def groups(settings: Sequence[Any]) -> Iterator[Sequence[Any]]:
    """As many at a time as there are lanes."""
    return (settings[i : i + widest_lanes()] for i in range(0, len(settings), widest_lanes()))


def or_by_engine(job: Callable[..., None]) -> Callable[..., None]:
    """For a problem's method that makes a pass over some series, and can start again."""

    @functools.wraps(job)
    def run(problem: Any, settings: Any, result: Any, first: int, stop: int, *args: Any) -> None:
        _THREAD.passes = problem.fusion.passes[frozenset(args[0])]
        try:
            return job(problem, settings, result, first, stop, *args)
        except _GaveUp:
            result.log_likelihood[first:stop] = 0.0
        finally:
            _THREAD.passes = 0
        job(problem, settings, result, first, stop, *args)
        problem.fusion.needless += 1

    return run


def _prepare(problem: Any, stage: Stage, sweep: Sweep, engine: Engine) -> _Lane | None:
    """None if only the engine can run this sweep."""
    routines, rare = (
        (sweep.begin, sweep.predict, sweep.update),
        tuple(engine.rare_functions(problem)),
    )
    key = (stage, routines, rare, engine.rewirings, _SWEEP.layout_of(sweep))
    if key not in engine.jobs:
        engine.jobs[key] = None
        with contextlib.suppress(Unfusable):
            memory = Memory()
            buffers = [*engine.outputs.values(), *engine.state.values(), *engine.clock[:3]]
            memory.add(routines, buffers)
            alike, memory.signature = tuple(memory.signature), []
            words = dialect(_UNROLL, rare)
            engine.jobs[key] = Job(
                stage, sweep, _SWEEP, memory, alike, [engine.clock.coarse], words
            )
    job = engine.jobs[key]
    fused = job.fuse(sweep, _LIMIT) if job and sweep.lag <= 0 else None
    return fused and _Lane(fused, job.addresses, job.counters, job.results)


def _drive(lane: _Lane, run: Callable[[], int], frame: Frame, engine: Engine, rows: Rows) -> None:
    """Come back to Python often enough for Ctrl-C, and for the guard to look at the first lane."""
    names = ("series", "last_series", "budget", "done")
    series, last, budgets, done = (frame.words[lane.cells[name]] for name in names)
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
            frame.write(lane.addresses, lane.fused.outputs, 0)
            reached = max(int(rows.starts[series[0]] + done[0]) - 1, 0)
            guard.look(engine, 0, functools.partial(rows.describe_row, reached))
