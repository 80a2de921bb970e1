"""A model's Jacobians and noise along given states, rather than along a filter's estimates."""

from typing import NamedTuple

import numpy as np

from estimkit._data.types import Array
from estimkit._runtime.derived.probe import evaluate_at
from estimkit._runtime.model_plan import ModelPlan
from estimkit._runtime.problem import Problem
from estimkit._runtime.wiring import Settings
from estimkit.metrics._runs import step_lengths


class Linearization(NamedTuple):
    """One matrix a row. F and Q are those of the step into the row."""

    F: Array
    H: Array
    Q: Array
    R: Array


def require_one_model(problem: Problem) -> None:
    if not isinstance(problem.plan, ModelPlan):
        raise ValueError(
            "This metric needs a filter with one model, Q and R, such as ExtendedKalmanFilter."
        )


def linearize_at(problem: Problem, states: Array, settings: Settings) -> Linearization:
    """`states` has one entry a row, and each series comes from where the filter starts it."""
    rows = problem.rows
    starts = settings.x0 if problem.end is None else problem.end.state.get("mean", settings.x0)
    before = rows.lagged(states, starts)
    found = Linearization(
        evaluate_at(problem, settings, "f", before)[1],
        evaluate_at(problem, settings, "h", states)[1],
        *evaluate_at(problem, settings, "QR", before, states),
    )
    if problem.plan.lowered.stands_still:
        still = step_lengths(problem) == 0
        found.F[still], found.Q[still] = np.eye(found.F.shape[1]), 0.0
    found.H[np.isnan(rows.z)] = 0.0
    for role, J in (("f", found.F), ("h", found.H)):
        if (bad := ~np.isfinite(J).all(axis=(1, 2))).any():
            where = rows.describe_row(int(bad.argmax()))
            raise ValueError(
                f"The Jacobian of {role} is NaN or infinite at {where}. Check the states there."
            )
    problem.plan.warn_of_fallback()
    return found
