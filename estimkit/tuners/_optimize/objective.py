"""Scoring a filter with any scikit-learn scorer, on all the data or fold by fold."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from sklearn import metrics
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.model_selection import GroupKFold, KFold, TimeSeriesSplit, check_cv

from estimkit._data.reading.truth import read_truth
from estimkit._data.rows import Rows
from estimkit._data.types import Array
from estimkit.filters._base.access import Access

_METRIC_SCORER = type(metrics.make_scorer(metrics.mean_squared_error))


class Data(NamedTuple):
    """As the user gave them."""

    X: Any
    y: Any
    u: Any
    t: Any

    @property
    def extras(self) -> dict[str, Any]:
        return {name: v for name, v in (("u", self.u), ("t", self.t)) if v is not None}


class Objective:
    """The score of an unfitted filter: the mean over the folds, if there are any."""

    def __init__(self, scoring: Any, cv: Any, data: Data, rows: Rows) -> None:
        self.scorer = _as_scorer(scoring, data)
        self.folds = [(data, data)] if cv is None else _folds(cv, data, rows)
        self.held_out = cv is not None

    def __call__(self, estimator: Any) -> float:
        scores = []
        for train, test in self.folds:
            estimator.fit(train.X, **train.extras)
            if not self.held_out:
                estimator.set_params(start="prior")  # these rows do not follow themselves
            scores.append(self.scorer(estimator, test.X, test.y, **test.extras))
        return float(np.mean(scores))


def _as_scorer(scoring: Any, data: Data) -> Callable[..., float]:
    if scoring is None:
        return _own_score
    if isinstance(scoring, str):
        if scoring not in metrics.get_scorer_names():
            raise ValueError(
                f"scoring={scoring!r} is not among sklearn.metrics.get_scorer_names(). For "
                "estimkit's own, give the function: scoring=estimkit.metrics.neg_state_log_loss."
            )
        scoring = metrics.get_scorer(scoring)
    if isinstance(scoring, _METRIC_SCORER):
        if data.y is None:
            raise ValueError(f"scoring={scoring!r} needs the true states: call fit(X, y).")
        return _OnTruth(scoring)
    try:
        inspect.signature(scoring).bind(None, data.X, data.y, **data.extras)
    except TypeError:
        wanted = ", ".join(["estimator", "X", "y", *(f"{name}=" for name in data.extras)])
        raise ValueError(
            f"scoring must be None, a scorer's name, or a function of ({wanted}), not {scoring!r}."
        ) from None
    return scoring


def _own_score(estimator: Any, X: Any, y: Any, **extras: Any) -> float:
    return estimator.score(X, y, **extras)


@dataclass
class _OnTruth:
    """A metric's scorer, shown only the rows and states that have a truth."""

    scorer: Any

    def __call__(self, estimator: Any, X: Any, y: Any, **extras: Any) -> float:
        problem = Access(estimator).problem(X, **extras)
        truth = read_truth(y, problem.rows, problem.plan.state_names)
        errors = truth.errors(problem.run(keep=("mean",))["mean"], problem.plan.state_space)
        known = ~np.isnan(errors).any(axis=1)
        return self.scorer(_Echo(), (truth.values + errors)[known], truth.values[known])


class _Echo(RegressorMixin, BaseEstimator):
    def predict(self, X: Array) -> Array:
        return X


def _folds(cv: Any, data: Data, rows: Rows) -> list[tuple[Data, Data]]:
    """One series is split in time, and several by series."""
    by_series = rows.form in ("array", "list")
    count, groups = rows.n_series if by_series else rows.n_rows, None
    if isinstance(cv, Integral):
        if rows.form == "column":
            cv, groups = GroupKFold(cv), rows.restore(np.repeat(range(rows.n_series), rows.lengths))
        else:
            cv = KFold(cv) if by_series else TimeSeriesSplit(cv)
    shared = [by_series and _is_shared(v, name, rows) for name, v in data._asdict().items()]

    def part(which: Array) -> Data:
        which = np.sort(which)
        return Data(*(v if same else _take(v, which) for v, same in zip(data, shared, strict=True)))

    return [(part(a), part(b)) for a, b in check_cv(cv).split(np.zeros(count), groups=groups)]


def _is_shared(values: Any, name: str, rows: Rows) -> bool:
    """Whether one array serves every series."""
    if isinstance(values, list | tuple):
        return len(values) != rows.n_series
    return np.ndim(values) < (2 if name == "t" else 3)


def _take(values: Any, which: Array) -> Any:
    if isinstance(values, list | tuple):
        return [values[i] for i in which]
    return None if values is None else getattr(values, "iloc", values)[which]
