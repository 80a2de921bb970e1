"""Predictions of every row of a log from the rows well before it, or from none."""

from collections.abc import Collection
from typing import Any

import numpy as np

from estimkit._data.types import Array
from estimkit._runtime.derived.simulate import simulate_rows
from estimkit._runtime.engine import Engine
from estimkit._runtime.problem import Pass, Problem
from estimkit._runtime.wiring import RowValues, Settings


def run_ahead(
    problem: Problem, settings: Any, steps: int, keep: Collection[str], n_jobs: int | None = 1
) -> Pass:
    """The filter's outputs at each row, had it seen no measurement in the last `steps` rows.

    A pass over blank rows, in which each row starts from what the pass before left at the row
    before, moves every forecast one row on. So this takes `steps` passes after the filter's own.
    """
    if reason := getattr(problem, "peeks", None):
        raise ValueError(f"This filter cannot predict the rows of a log: {reason}.")
    with problem.plan.borrow(problem.sturdy) as engine:
        carried = [f"carried {name}" for name in engine.state]
    earlier: dict[str, Array] = {}

    def prepare(engine: Engine) -> list[RowValues]:
        engine.outputs.update({f"carried {name}": each for name, each in engine.state.items()})
        return [(engine.outputs[name], values) for name, values in earlier.items()]

    blank = problem.with_measurements(np.full(problem.rows.z.shape, np.nan))
    for each in [problem] + [blank] * (min(steps, int(problem.rows.lengths.max())) - 1):
        result = each.run(settings, carried, n_jobs, prepare=prepare)
        if result.sturdy:
            return run_ahead(problem.sturdier(), settings, steps, keep, n_jobs)
        earlier = {name: np.roll(result[name], 1, axis=0) for name in carried}
    return blank.run(settings, keep, n_jobs, prepare=prepare)


def settled_rows(problem: Problem, steps: int) -> Array:
    """The rows whose prediction `steps` ahead does not rest on the wide default prior."""
    rows, plan = problem.rows, problem.plan
    knows_start = getattr(plan, "P0", None) is not None and not plan.infinite_parts
    if problem.end is not None or knows_start:
        return np.ones(rows.n_rows, dtype=bool)
    counts = np.cumsum(np.count_nonzero(~np.isnan(rows.z), axis=1))
    heads = np.repeat(rows.starts[:-1], rows.lengths)
    origins = np.arange(rows.n_rows) - steps
    seen = counts[np.maximum(origins, 0)] - np.append(0, counts)[heads]
    return (origins >= heads) & (seen >= plan.state_space.n_dims - len(plan.hidden_names))


def likeliest_start(problem: Problem, settings: Settings) -> Array:
    """Each series' state before its first row, given all its rows. A known start stays."""
    if problem.end is not None:
        return problem.end.state["mean"]
    if not settings.P0.any() and not problem.plan.infinite_parts:
        return settings.x0
    return problem.smooth(settings, ("smoothed_mean",)).series["mean"]


def run_free(problem: Problem, settings: Settings, x0: Array) -> tuple[Array, Array]:
    """The model's own states, and its measurements, with no noise and no correction."""
    x0 = np.ascontiguousarray(x0)
    states, measurements = simulate_rows(problem, settings.but(x0=x0), None)
    problem.plan.warn_of_fallback()
    return problem.plan.shown("mean", states), measurements
