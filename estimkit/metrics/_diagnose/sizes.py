"""The overconfidence of any filter, whose sensors are guessed from its R."""

import contextlib
import math
from typing import Any

import numpy as np

from estimkit._data.errors import FilterError
from estimkit._data.types import Array
from estimkit._runtime.problem import Problem
from estimkit.metrics._diagnose import held_out

_FEWEST_BATCHES = 20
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
        shown = held_out.overconfidence(problem, problem.settings, sensors)
        return float(np.fmax(shown, _common_drift(problem, sensors)))
    return np.nan


def _common_drift(problem: Problem, sensors: list[Array]) -> float:
    """The least long-run variance of any sensor's innovations, by batch means; NaN for one sensor.

    One that is off for long may itself be wrong. If they all are, the estimate is. This shows where
    Q is so large that the filter claims to know nothing across a hidden block.
    """
    if len(sensors) < 2:
        return np.nan
    scores, ratios = held_out.heeded(problem, problem.settings), []
    for sensor in sensors:
        squares = []
        for column in scores[:, sensor].T:
            values = column[~np.isnan(column)]
            if length := math.isqrt(len(values)):
                sums = values[: length**2].reshape(length, length).sum(axis=1)
                squares += (sums**2 / length).tolist()
        ratios.append(float(np.mean(squares)) if len(squares) >= _FEWEST_BATCHES else np.nan)
    return float(np.min(ratios))
