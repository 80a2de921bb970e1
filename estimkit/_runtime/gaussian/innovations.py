"""Innovations as independent entries, without storing each row's covariance if that can be had."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from estimkit._data.types import Array
from estimkit._kernels.stacks import decorrelate
from estimkit._runtime.problem import Problem


class Decorrelated(NamedTuple):
    """Each entry of each innovation less its prediction from the earlier entries.

    The precision is zero for an entry that is missing, or that the earlier ones determine.
    """

    log_likelihood: Array  # of each series
    values: Array
    precisions: Array

    @property
    def scores(self) -> Array:
        """Of unit variance, and NaN for those that say nothing."""
        return np.where(self.precisions > 0, self.values * np.sqrt(self.precisions), np.nan)


def decorrelated(
    problem: Problem, settings: Sequence[Any], rounds: int = 0
) -> Iterator[Decorrelated]:
    """One pass for each of the settings. `rounds` is how many such calls are to be expected."""
    with problem.plan.borrow() as engine:
        direct = "decorrelated" in engine.outputs
    keep = ("decorrelated", "precision") if direct else ("measurement_cov", "innovation")
    counts, key = problem.fusion.passes, frozenset(keep)
    counts[key] = max(counts[key], rounds * len(settings))  # so that they are compiled in time
    for result in problem.run_each(settings, keep):
        first, second = (result[name] for name in keep)
        pair = (first, second) if direct else decorrelate(first, second)
        yield Decorrelated(result.log_likelihood, *pair)
