"""A centred window's engine answers Δ rows late. This puts each answer back on its own row."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from estimkit._data.rows import Rows
from estimkit._data.types import Array
from estimkit._runtime.problem import Pass, Prepare, Problem
from estimkit._runtime.timeline import End
from estimkit._runtime.wiring import Steps


@dataclass(eq=False)
class _EmptyRows(Rows):
    after: Any = None

    def describe_row(self, row: int) -> str:
        return self.after.describe_row(int(self.after.starts[row // self.lengths[0] + 1]) - 1)


class _Tail(Problem):
    """Rows that only push the last real ones through. Nothing reads their model or inputs."""

    @property
    def steps(self) -> Steps:
        return Steps(0, self.step_lengths)


class DelayedProblem(Problem):
    peeks = 'OAE\'s centred window looks ahead. Use window="trailing", or best_estimator_'

    def run(
        self,
        settings: Any = None,
        keep: Collection[str] = (),
        n_jobs: int | None = 1,
        keep_end: bool = False,
        prepare: Prepare | None = None,
    ) -> Pass:
        """The end that is kept is the engine's own, with the last Δ rows still to be answered."""
        settings, rows, delta = settings or self.settings, self.rows, self.plan.options.delta
        names = {*keep, "row_log_likelihood"}
        body = super().run(settings, names, n_jobs, True, prepare)
        count = rows.n_series * delta
        empty = _EmptyRows(
            np.full((count, rows.n_channels), np.nan),
            np.zeros((count, rows.n_inputs)),
            None,
            delta * np.arange(rows.n_series + 1),
            after=rows,
        )
        end = End(body.series, body.series["now"], False, None, None)
        tail = _Tail(self.plan, empty, end).run(settings, names, n_jobs)

        series = np.repeat(np.arange(rows.n_series), rows.lengths)
        late = np.arange(rows.n_rows) + delta
        over = late - rows.starts[series + 1]
        source = np.where(over < 0, late, rows.n_rows + series * delta + over)
        arrays = {name: np.concatenate([body[name], tail[name]])[source] for name in names}
        total = np.add.reduceat(arrays["row_log_likelihood"], rows.starts[:-1])
        return Pass(arrays, body.series if keep_end else {}, total)

    def blocks(self, name: str, settings: Any = None) -> Iterator[tuple[slice, Array]]:
        yield slice(0, self.rows.n_rows), self.run(settings, (name,))[name]

    def smooth_once(
        self,
        settings: Any,
        keep: Collection[str],
        lag: int | None,
        n_jobs: int | None,
        prepare: Prepare | None = None,
    ) -> Pass:
        """The smoother's forward pass plays back a run whose rows are already in place."""
        with self.plan.borrow() as engine:
            backward = engine.backward()
        names = {*keep, *backward.filtered, *backward.replayed}.difference(backward.outputs)
        recorded = self.run(settings, names, n_jobs, prepare=prepare).rows
        return super().smooth_once(settings, keep, lag, n_jobs, lambda e: e.play_back(recorded))
