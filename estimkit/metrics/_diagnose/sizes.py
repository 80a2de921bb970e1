"""The overconfidence of any filter, whose sensors are guessed from its R."""

import contextlib
from typing import Any

import numpy as np

from estimkit._data.errors import FilterError
from estimkit._data.types import Array
from estimkit._runtime.problem import Problem
from estimkit.metrics._diagnose import held_out

_MOST_ENTRIES = 5e7  # of the covariances of all the rows


def equal_variances(problem: Problem) -> list[int] | None:
    """A label for each channel, which neighbours share if their R is equal. None if none do."""
    R: Any = getattr(problem.settings, "R", None)
    if not isinstance(R, np.ndarray) or R.ndim != 2 or np.triu(R, 1).any():
        return None
    labels = np.cumsum(np.diff(R.diagonal(), prepend=R[0, 0]) != 0)
    return labels.tolist() if labels[-1] < len(R) - 1 else None


def overconfidence(problem: Problem) -> float:
    """NaN for a filter that keeps no covariance, or loses its way without the hidden readings."""
    with problem.plan.borrow() as engine:
        size = engine.outputs["cov"].size if "cov" in engine.outputs else np.inf
    if size * problem.rows.n_rows > _MOST_ENTRIES:
        return np.nan
    labels: Array = np.array(equal_variances(problem) or ())
    if len(labels) != problem.rows.n_channels:  # as where R is that of a noise inside h
        labels = np.arange(problem.rows.n_channels)
    sensors = held_out.sensors_of([np.flatnonzero(labels == j) for j in np.unique(labels)])
    with contextlib.suppress(FilterError, ArithmeticError):
        return held_out.overconfidence(problem, problem.settings, sensors)
    return np.nan
