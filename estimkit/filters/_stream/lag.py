"""A stream's fixed-lag smoother: what it remembers of each row, and the way back over them."""

from typing import Any

from estimkit._data.errors import FilterError
from estimkit._data.types import Array
from estimkit._kernels.sweep import DT
from estimkit._runtime.engine import Engine, Plan
from estimkit._runtime.precision import lost_precision, with_factors
from estimkit._runtime.wiring import Steps

Row = dict[str, Array]


def remember(engine: Engine) -> Row:
    backward = engine.backward()
    names = (*backward.filtered, *backward.replayed)
    return {"now": engine.clock.now.copy(), **{n: engine.outputs[n].copy() for n in names}}


def smooth_back(plan: Plan, settings: Any, history: list[Row], n_rows: int, sturdy: bool) -> Row:
    """The smoothed state at the first remembered row, found on an engine of its own."""
    try:
        return _smooth_back(plan, settings, history, n_rows, sturdy)
    except FilterError as error:
        if sturdy or not lost_precision(error):
            raise
    return _smooth_back(plan, settings, history, n_rows, True)


def _smooth_back(plan: Plan, settings: Any, history: list[Row], n_rows: int, sturdy: bool) -> Row:
    with plan.borrow(sturdy) as engine:
        backward = engine.backward()

        def recall(row: Row, names: tuple[str, ...]) -> None:
            row = with_factors(row, names)
            for name in names:
                engine.outputs[name][...] = row[name]

        recall(history[-1], backward.filtered)
        backward.begin()
        for back in range(1, len(history)):
            engine.clock.now[:] = now = history[-back]["now"]
            engine.load(settings, Steps(n_rows - back, now[DT : DT + 1].copy))
            recall(history[-back], backward.replayed)
            recall(history[-back - 1], backward.filtered)
            if status := backward.step():
                raise engine.failure(status, f"row {n_rows - back} of the stream")
        return {name: plan.shown(name, buffer.copy()) for name, buffer in backward.first.items()}
