"""All that tuners, metrics and the baseline may use of a filter, beyond its public methods."""

from collections.abc import Sequence
from typing import Any, Generic, TypeVar

from estimkit._data.rows import Rows
from estimkit._runtime.problem import Problem
from estimkit.filters._base.estimator import StateEstimator
from estimkit.models._base import Shape

Filter = TypeVar("Filter", bound=StateEstimator)


def is_tuner(estimator: Any) -> bool:
    return hasattr(estimator, "_works_on")


def is_estimator(estimator: Any) -> bool:
    """Whether it is one of this library's filters or tuners."""
    return hasattr(estimator, "_working_filter")


def working_filter(estimator: Any) -> StateEstimator:
    """A filter itself, or the one that a tuner has made."""
    return estimator._working_filter()


class Access(Generic[Filter]):
    def __init__(self, estimator: Filter) -> None:
        self.estimator = estimator

    @property
    def n_jobs(self) -> int | None:
        return self.estimator._n_jobs()

    @property
    def lacks(self) -> str | None:
        """What only `fit` can supply, if anything."""
        return self.estimator._lacks()

    def read_to_fit(self, X: Any, u: Any, t: Any) -> Rows:
        return self.estimator._read_to_fit(X, u, t)

    def plan(self, shape: Shape, free: Sequence[int] = ()) -> Any:
        """`free` are the model's parameters to carry as states."""
        return self.estimator._plan(shape, free)

    def problem(self, X: Any, u: Any = None, t: Any = None, from_prior: bool = False) -> Problem:
        """The filter on data that are checked against what `fit` saw, as `filter` has it."""
        if from_prior:
            return self.problem_of(self.estimator._read(X, u, t))
        return self.estimator._problem(X, u, t)

    def problem_of(self, rows: Rows) -> Problem[Any]:
        return self.estimator._problem_of(rows)

    def means(self, problem: Problem) -> Any:
        return self.estimator._means(problem)

    def fill_in(self, rows: Rows) -> None:
        """Give starting values to the Q and R that it lacks, without running it."""
        self.estimator._fit(rows)

    def fit(self, rows: Rows) -> Filter:
        return self.estimator._fit_rows(rows)
