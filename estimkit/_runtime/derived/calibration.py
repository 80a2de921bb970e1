"""What a pass over the data has found out about a model's sensor errors."""

from collections.abc import Callable
from typing import Any

import numpy as np

from estimkit._data.types import Array
from estimkit._runtime.model_plan import ModelPlan
from estimkit._runtime.problem import Problem
from estimkit._runtime.wiring import Settings
from estimkit.models._errors import SensorError


def error_ends(problem: Problem[ModelPlan], settings: Settings) -> dict[str, Array]:
    """The mean and variance of the errors' states, at the end of each series."""
    errors, rows = problem.plan.lowered.errors, problem.rows
    with problem.plan.borrow() as engine:
        is_gaussian = "cov" in engine.state
    if is_gaussian:
        end = problem.run(settings, keep_end=True).series
        mean, variance = end["mean"], end["cov"].diagonal(axis1=1, axis2=2)
    else:
        result, last = problem.run(settings, ("mean", "variance")), rows.starts[1:] - 1
        mean, variance = result["mean"][last], result["variance"][last]
    first = -len(problem.plan.hidden_names)
    mean, variance = (each[:, first:][:, : errors.count] for each in (mean, variance))
    return {"mean": mean, "variance": variance}


def estimated_errors(
    problem: Problem[ModelPlan], settings: Settings, find_ends: Callable[..., Any] = error_ends
) -> tuple[SensorError, ...]:
    """The errors, with each constant as it is known at the end of the data.

    Several series are pooled. Where they differ by more than their error bars allow, the std
    covers that too.
    """
    errors, params = problem.plan.lowered.errors, np.atleast_2d(settings.params)[0]
    if all(term.drifts or not len(term.states) for term in errors.terms):
        return errors.described(params)
    mean, variance = find_ends(problem, settings).values()
    variance = np.clip(variance, 1e-300, 1.0)
    pooled_variance = 1 / ((1 / variance - 1).sum(axis=0) + 1)  # the unit prior counts once
    pooled = pooled_variance * (mean / variance).sum(axis=0)
    excess = np.maximum(((mean - pooled) ** 2 - 2 * variance).mean(axis=0), 0.0)
    return errors.described(params, pooled, pooled_variance + excess)
