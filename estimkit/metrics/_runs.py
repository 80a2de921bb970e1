"""From a metric's arguments to a filter with its data, and from rows back to steps."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from sklearn.pipeline import Pipeline

from estimkit._data.reading.truth import read_truth
from estimkit._data.rows import Rows
from estimkit._data.types import Array
from estimkit._runtime.problem import Pass, Problem
from estimkit.filters._base.access import Access, is_estimator, working_filter


def final_filter(estimator: Any, X: Any) -> tuple[Any, Any]:
    """The filter inside any tuners, searches and pipelines, and X as it reaches that filter."""
    if is_estimator(estimator):
        return working_filter(estimator), X
    if isinstance(estimator, Pipeline):
        return final_filter(estimator[-1], estimator[:-1].transform(X) if len(estimator) > 1 else X)
    if hasattr(estimator, "best_estimator_"):
        return final_filter(estimator.best_estimator_, X)
    raise ValueError(
        "estimator must be a filter, a fitted tuner, or a fitted pipeline or search that ends in "
        f"one, not {type(estimator).__name__}."
    )


def problem_of(estimator: Any, X: Any, u: Any, t: Any) -> Problem:
    estimator, X = final_filter(estimator, X)
    return Access(estimator).problem(X, u, t)


def record(
    problem: Problem,
    outputs: Sequence[str],
    needs: str,
    settings: Any = None,
    n_jobs: int | None = None,
) -> Pass:
    """One pass that keeps `outputs`. `needs` says what is wanted of a filter that lacks them."""
    with problem.plan.borrow() as engine:
        available = set(engine.outputs)
    if not available.issuperset(outputs):
        raise ValueError(f"This metric needs {needs}, such as ExtendedKalmanFilter.")
    if n_jobs is None:
        n_jobs = getattr(getattr(problem.plan, "estimator", None), "n_jobs", None)
    return problem.run(settings, outputs, n_jobs)


class Errors(NamedTuple):
    """Estimate minus truth, NaN where the truth is unknown. `sizes` are the largest truths."""

    values: Array
    sizes: Array
    cov: Any


def errors_of(problem: Problem, y: Any, with_cov: bool = False) -> Errors:
    if y is None:
        raise ValueError("This metric needs the true states. Give them as y.")
    truth = read_truth(y, problem.rows, problem.plan.state_names)
    result = record(problem, ("mean", "cov")[: 1 + with_cov], "a filter that keeps a covariance")
    errors = truth.errors(result["mean"], problem.plan.state_space)
    dims = problem.plan.state_space.dims_of(truth.columns)
    cov = result["cov"][:, dims][:, :, dims] if with_cov else None
    sizes = np.fmax.reduce(np.abs(truth.values), axis=0)
    return Errors(errors, sizes[problem.plan.state_space.select(truth.columns).entries], cov)


def step_numbers(rows: Rows) -> Array:
    """Each row's position in its own series."""
    return np.arange(rows.n_rows) - np.repeat(rows.starts[:-1], rows.lengths)


def step_lengths(problem: Problem) -> Array:
    return np.broadcast_to(problem.step_lengths(), problem.rows.n_rows)


def elapsed(problem: Problem) -> Array:
    """The time from the state before each series to each of its rows."""
    parts = np.split(step_lengths(problem), problem.rows.starts[1:-1])
    return np.concatenate([np.cumsum(part) for part in parts])


def mean_by_step(rows: Rows, values: Array) -> Array:
    """The mean across series at each step, skipping NaN. It is NaN where there is nothing else."""
    known = ~np.isnan(values)
    total, count = np.zeros((2, rows.lengths.max(), *values.shape[1:]))
    np.add.at(total, step_numbers(rows), np.where(known, values, 0.0))
    np.add.at(count, step_numbers(rows), known)
    return np.divide(total, count, out=np.full_like(total, np.nan), where=count > 0)
