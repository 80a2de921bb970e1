"""A filter with its data: the object that estimators, metrics and tuners run passes on."""

import copy
import itertools
import time
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Generic, Self, TypeVar

import numpy as np

from estimkit._compiler.native.stage import Stage
from estimkit._compiler.native.struct import PROTOTYPE
from estimkit._data.errors import FilterError
from estimkit._data.parallel import map_jobs, split_series, stop_if_abandoned, workers
from estimkit._data.rows import Rows
from estimkit._data.types import Array
from estimkit._kernels import sweep as sweeps
from estimkit._kernels.sweep import Sweep
from estimkit._kernels.tape import tape
from estimkit._runtime import fused, guard
from estimkit._runtime.engine import Engine, Plan
from estimkit._runtime.model.gaps import warn_of_coarse_steps
from estimkit._runtime.precision import has_factors, lost_precision, with_factors
from estimkit._runtime.timeline import End, first_rows, step_lengths
from estimkit._runtime.wiring import RowValues, Steps

PlanType = TypeVar("PlanType", bound=Plan, covariant=True)
Arrays = dict[str, Array]
Prepare = Callable[[Any], list[RowValues]]

_BLOCK = 4096
_RETRIES = 3


@dataclass
class Pass:
    """`rows` holds one entry a row, and `series` one a series: the state at either end."""

    rows: Arrays
    series: Arrays
    log_likelihood: Array  # of each series
    coarse: bool = False  # whether a model's own substeps proved too few
    sturdy: bool = False  # whether it had to be made again in the square-root form

    def __getitem__(self, name: str) -> Array:
        return self.rows[name]


class Problem(Generic[PlanType]):
    sturdy = False  # whether its passes go straight to the square-root form

    def __init__(
        self, plan: PlanType, rows: Rows, end: End | None = None, live: bool = False
    ) -> None:
        """With `live`, the rows only stand in for the start of a stream."""
        if rows.n_inputs and not plan.takes_inputs:
            raise ValueError(
                "Inputs were given, but the model takes none. Name u as an argument of a model "
                "function, or give a LinearModel its B."
            )
        self.plan = plan
        self.rows = rows
        self.live = live
        self.fusion = fused.Fusion()
        self.end = end and end.matching(rows)
        self.first = first_rows(rows, plan.dt, self.end)
        if end is not None:
            self.sturdy = has_factors(end.state)
        self._kept: dict[str, Any] = {}

    @cached_property
    def settings(self) -> Any:
        return self.plan.settings(self)

    @property
    def steps(self) -> Steps:
        return Steps(self.rows, self.step_lengths, self._kept)

    def step_lengths(self) -> Array:
        return step_lengths(self.rows, self.plan.dt, self.first)

    def with_measurements(self, z: Array) -> Self:
        """The same problem, with the same start, on other measurements."""
        other = type(self)(self.plan, replace(self.rows, z=z), self.end)
        other.settings, other.sturdy = self.settings, self.sturdy
        return other

    def sturdier(self) -> Self:
        other = copy.copy(self)
        other.sturdy, other.fusion = True, self._kept.setdefault("fusion", fused.Fusion())
        return other

    def run(
        self,
        settings: Any = None,
        keep: Collection[str] = (),
        n_jobs: int | None = 1,
        keep_end: bool = False,
        prepare: Prepare | None = None,
    ) -> Pass:
        """Filter, recording the engine's outputs `keep`.

        `prepare(engine)` may adjust the engine after it is loaded, and add tables.
        """
        parts = self.plan.infinite_parts
        wanted = [*keep, *(parts[name] for name in keep if name in parts)] if parts else keep
        job = Problem._run_forward
        result = self._pass(job, settings or self.settings, n_jobs, wanted, keep_end, prepare)
        self._caution(result, settings)
        for name in parts.keys() & keep:
            infinite = result.rows.pop(parts[name])
            result.rows[name][infinite != 0] = np.copysign(np.inf, infinite[infinite != 0])
        return result

    def run_each(self, settings: Sequence[Any], keep: Collection[str] = ()) -> Iterator[Pass]:
        """`run` with each of several settings, which may go side by side in vector lanes."""
        for group in fused.groups(settings):
            problem = self.sturdier() if self._needs_roots() else self
            results = problem._run_side_by_side(group, keep) if len(group) > 2 else None
            yield from results or (self.run(each, keep) for each in group)

    def _run_side_by_side(self, group: Sequence[Any], keep: Collection[str]) -> list[Pass] | None:
        rows, results = self.rows, [Pass({}, {}, np.zeros(self.rows.n_series)) for _ in group]
        with self.plan.borrow(self.sturdy) as engine:

            def loaded() -> Iterator[tuple[Sweep, Any]]:
                for settings, result in zip(group, results, strict=True):
                    sweep, tables = self._forward(engine, settings, None, keep)
                    sweep.row_out = _record(engine.outputs, keep, result.rows, rows.n_rows)
                    sweep.log_likelihood = result.log_likelihood
                    yield sweep, tables

            done = self.fusion.drive_each(self, sweeps.forward, loaded(), len(group), keep, engine)
        return results if done else None

    def smooth(
        self,
        settings: Any = None,
        keep: Collection[str] = ("smoothed_mean", "smoothed_cov"),
        lag: int | None = None,
        n_jobs: int | None = 1,
    ) -> Pass:
        """Filter and smooth, recording outputs of either. `series` has the smoothed start."""
        result = self.plan.smooth(self, settings or self.settings, keep, lag, n_jobs)
        self._caution(result, settings)
        return result

    def _caution(self, result: Pass, settings: Any) -> None:
        """Only with the filter's own settings: a tuner's trials are not the user's concern."""
        if result.coarse and (settings is None or settings is self.settings):
            warn_of_coarse_steps()

    def smooth_once(
        self,
        settings: Any,
        keep: Collection[str],
        lag: int | None,
        n_jobs: int | None,
        prepare: Prepare | None = None,
    ) -> Pass:
        return self._pass(Problem._run_both_ways, settings, n_jobs, keep, lag, prepare)

    def blocks(self, name: str, settings: Any = None) -> Iterator[tuple[slice, Array]]:
        """One output of the filter, a block of rows at a time, in constant memory."""
        guard.look_ahead(self, settings or self.settings)
        given = 0
        try:
            for block in self._blocks(name, settings):
                yield block
                given += 1
        except FilterError as error:
            if self.sturdy or not lost_precision(error):
                raise
            yield from itertools.islice(self.sturdier()._blocks(name, settings), given, None)

    def _blocks(self, name: str, settings: Any) -> Iterator[tuple[slice, Array]]:
        with self.plan.borrow(self.sturdy) as engine:
            sweep, _alive = self._forward(engine, settings or self.settings, None, [name])
            block = np.empty((_BLOCK, *engine.outputs[name].shape))
            sweep.row_out = tape([(engine.outputs[name], block)])
            sweep.log_likelihood = np.zeros(self.rows.n_series)
            sweep.last_series = self.rows.n_series - 1
            for start in range(0, self.rows.n_rows, _BLOCK):
                stop = min(start + _BLOCK, self.rows.n_rows)
                sweep.offset = start
                self.drive(sweeps.forward, sweep, engine, stop - start)
                yield slice(start, stop), block[: stop - start]

    def end_of(self, result: Pass) -> End:
        """Where a run with `keep_end` stopped."""
        state = dict(result.series)
        now = state.pop("now")
        origins = self.rows.origins if self.end is None else self.end.origins
        return End(state, now, self.rows.t is not None, origins, self.rows.labels)

    def parts(self, count: int) -> list[tuple["Problem", int, int]]:
        """(problem, first series, stop) for up to `count` shares of the series."""
        if self.plan.has_stacks or self.end is not None or min(count, self.rows.n_series) == 1:
            return [(self, 0, self.rows.n_series)]
        ranges = split_series(self.rows.starts, count)
        return [(Problem(self.plan, self.rows.part(a, b)), a, b) for a, b in ranges]

    def _needs_roots(self) -> bool:
        """Whether so many passes in a row were made again that the first try is not worth it."""
        return not self.sturdy and self._kept.get("retries", 0) >= _RETRIES

    def _pass(self, *args: Any) -> Pass:
        if not self._needs_roots():
            try:
                result = self._spread(*args)
            except FilterError as error:
                if self.sturdy or not lost_precision(error):
                    raise
                self._kept["retries"] = self._kept.get("retries", 0) + 1
            else:
                if not self.sturdy:
                    self._kept["retries"] = 0
                return result
        return replace(self.sturdier()._spread(*args), sturdy=True)

    @guard.guarded(2)
    def _spread(self, job: Any, settings: Any, n_jobs: int | None, *args: Any) -> Pass:
        """Threads fill one result between them. Other workers send back their own parts."""
        n_series = self.rows.n_series
        result = Pass({}, {}, np.zeros(n_series))
        self.fusion.passes[frozenset(args[0])] += 1
        count, local = (1, True) if n_jobs == 1 or n_series == 1 else workers(n_jobs)
        if count == 1 or (not local and args[-1] is not None):
            job(self, settings, result, 0, n_series, *args)
        elif local:
            ranges = split_series(self.rows.starts, count)
            map_jobs(job, [(self, settings, result, a, b, *args) for a, b in ranges], n_jobs)
        else:
            jobs = []
            for part, a, b in self.parts(count):
                part.sturdy = self.sturdy
                jobs.append((part, job, self.plan.part_of(settings, a, b), 1, *args))
            passes = map_jobs(Problem._spread, jobs, n_jobs)
            result = Pass(
                {name: np.concatenate([p.rows[name] for p in passes]) for name in passes[0].rows},
                {
                    name: np.concatenate([p.series[name] for p in passes])
                    for name in passes[0].series
                },
                np.concatenate([p.log_likelihood for p in passes]),
                any(p.coarse for p in passes),
            )
        self.plan.warn_of_fallback()
        return result

    def new_sweep(self, engine: Engine, tables: list[RowValues]) -> Sweep:
        rows = self.rows
        sweep = engine.blank_sweep.duplicate()
        sweep.z, sweep.starts, sweep.first = rows.z, rows.starts, self.first
        sweep.step = self.plan.dt or 1.0
        if rows.n_inputs:
            sweep.u = rows.u
        if rows.t is not None:
            sweep.t = rows.t
        if tables:
            sweep.row_in = tape(tables)
        return sweep

    def _forward(
        self, engine: Engine, settings: Any, prepare: Prepare | None, keep: Collection[str]
    ) -> tuple[Sweep, list[RowValues]]:
        """A sweep ready to run, and its tables, which must outlive it."""
        engine.clock.coarse[0] = 0.0
        tables = engine.load(settings, self.steps)
        if prepare is None:
            engine.suit(self, settings, keep)
        else:
            tables += prepare(engine)
        sweep = self.new_sweep(engine, tables)
        end = self.end and with_factors(self.end.state, engine.state)
        initial = end or engine.initial(self.plan.settled(self, settings))
        starts = [(buffer, initial[name]) for name, buffer in engine.state.items()]
        sweep.series_in = tape(starts + engine.resets)
        sweep.__dict__["starting_values"] = initial
        if self.end is None and engine.begin is not None:
            sweep.begin = engine.begin
        return sweep, tables

    @fused.or_by_engine
    def _run_forward(
        self,
        settings: Any,
        result: Pass,
        first: int,
        stop: int,
        keep: Collection[str],
        keep_end: bool,
        prepare: Prepare | None,
    ) -> None:
        with self.plan.borrow(self.sturdy) as engine:
            sweep, _alive = self._forward(engine, settings, prepare, keep)
            sweep.row_out = _record(engine.outputs, keep, result.rows, self.rows.n_rows)
            if keep_end:
                last = {**engine.state, "now": engine.clock.now}
                sweep.series_out = _record(last, last, result.series, self.rows.n_series)
            sweep.log_likelihood = result.log_likelihood
            self.drive_series(sweeps.forward, sweep, engine, first, stop)
            result.coarse |= bool(engine.clock.coarse[0])

    @fused.or_by_engine
    def _run_both_ways(
        self,
        settings: Any,
        result: Pass,
        first: int,
        stop: int,
        keep: Collection[str],
        lag: int | None,
        prepare: Prepare | None,
    ) -> None:
        n_rows, arrays = self.rows.n_rows, result.rows
        with self.plan.borrow(self.sturdy) as engine:
            backward, outputs = engine.backward(), engine.outputs
            later = [name for name in keep if name in backward.outputs]
            sooner = {*keep, *backward.filtered, *backward.replayed}.difference(later)
            sweep, tables = self._forward(engine, settings, prepare, sooner)
            sooner -= set(engine.constant_outputs).difference(keep)
            replayed = [name for name in backward.replayed if name not in engine.constant_outputs]
            sweep.row_out = _record(outputs, sooner, arrays, n_rows)
            sweep.log_likelihood = result.log_likelihood
            self.drive_series(sweeps.forward, sweep, engine, first, stop)
            result.coarse |= bool(engine.clock.coarse[0])

            for name in backward.filtered:
                if lag is None and f"smoothed_{name}" in keep and name not in keep:
                    arrays.setdefault(f"smoothed_{name}", arrays[name])  # written over as it goes
            sweep.begin, sweep.update = backward.begin, backward.step
            sweep.lag = -1 if lag is None else lag
            sweep.row_in = tape(tables + [(outputs[name], arrays[name]) for name in replayed])
            sweep.filtered = tape((outputs[name], arrays[name]) for name in backward.filtered)
            sweep.row_out = _record(backward.outputs, later, arrays, n_rows)
            sweep.series_out = _record(
                backward.first, backward.first, result.series, self.rows.n_series
            )
            self.drive_series(sweeps.backward, sweep, engine, first, stop)

    def drive_series(
        self, stage: Stage, sweep: Sweep, engine: Engine, first: int, stop: int
    ) -> None:
        sweep.series, sweep.last_series = first, stop - 1
        if not self.fusion.drive(self, stage, sweep, engine, first, stop):
            self.drive(stage, sweep, engine, int(self.rows.starts[stop] - self.rows.starts[first]))

    def drive(self, stage: Stage, sweep: Sweep, engine: Engine, n_rows: int) -> None:
        """Run n_rows rows, coming back to Python often enough for Ctrl-C."""
        routine = PROTOTYPE(stage.bind(sweep).code.address)
        repeats, stride = max(sweep.lag, 1), guard.stride(engine, n_rows)
        while n_rows > 0:
            stop_if_abandoned()
            sweep.budget = budget = min(max(engine.rows_per_call // repeats, 1), n_rows, stride)
            began = time.perf_counter()
            status = routine(sweep.address)
            rate = budget * repeats / (time.perf_counter() - began + 1e-7)
            guard.look(engine, status, lambda: self.rows.describe_row(sweep.row))
            if status:
                raise engine.failure(status, self.rows.describe_row(sweep.row))
            engine.rows_per_call = int(min(0.05 * rate, 100 * budget * repeats)) + 1
            n_rows -= budget


def _record(buffers: Arrays, names: Collection[str], arrays: Arrays, count: int) -> Array:
    """A tape into `arrays`. Whichever thread comes first allocates each one."""
    pairs = []
    for name in names:
        buffer = buffers[name]
        if name not in arrays:
            arrays.setdefault(name, np.empty((count, *buffer.shape), dtype=buffer.dtype))
        pairs.append((buffer, arrays[name]))
    return tape(pairs)
