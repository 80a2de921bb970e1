"""What every tuner shares: cloning its filter, storing the result, and delegating to it."""

import warnings
from dataclasses import dataclass
from typing import Any, ClassVar, Self

from sklearn.base import BaseEstimator, MetaEstimatorMixin, TransformerMixin, clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted

from estimkit._data.errors import callers_level
from estimkit._data.pickling import PicklesFunctions
from estimkit._data.read import read_rows
from estimkit._data.rows import Rows
from estimkit._data.types import Array
from estimkit.filters._base.estimator import all_or_nothing
from estimkit.filters._base.gaussian import GaussianFilter
from estimkit.filters._base.single import BaseFilter
from estimkit.filters._kalman import KalmanFilter
from estimkit.filters._results.estimates import Estimates, Forecast, Sample
from estimkit.filters._stream.stream import Stream

_COPIED = (
    "Q_",
    "R_",
    "x0_",
    "P0_",
    "backend_",
    "state_names_",
    "n_features_in_",
    "feature_names_in_",
)


@dataclass(eq=False, repr=False)
class BaseTuner(PicklesFunctions, MetaEstimatorMixin, TransformerMixin, BaseEstimator):
    """A subclass gives `_tune`, and says in `_works_on` which filters its mathematics holds for."""

    estimator: Any = None

    _works_on: ClassVar[tuple[type, ...]] = (GaussianFilter,)

    def _tune(self, estimator: Any, rows: Rows, y: Any) -> dict[str, Any]:
        """Set the tuner's own attributes, and give the arguments to set on `estimator`."""
        raise NotImplementedError

    def _target(self, X: Any, y: Any, u: Any, t: Any) -> Any:
        """What `_tune` gets as its `y`."""
        return y

    def fit(self, X: Any, y: Any = None, *, u: Any = None, t: Any = None) -> Self:
        """Learn from the data, and fit `best_estimator_` to them.

        `X`, `u` and `t` are as for a filter's `fit`. `y`, the true states, is used only by a
        tuner that says so.
        """
        with all_or_nothing(self):
            estimator = starting_filter(self, X, y, u, t)
            rows = read_rows(X, u, t, estimator._roles())
            self.best_params_ = self._tune(estimator, rows, self._target(X, y, u, t))
            self.best_estimator_ = clone(estimator).set_params(**self.best_params_)._fit_rows(rows)
            for name in _COPIED:
                if hasattr(self.best_estimator_, name) and not hasattr(self, name):
                    setattr(self, name, getattr(self.best_estimator_, name))
        return self

    def _report_convergence(self, converged: bool, advice: str = "Raise max_iter") -> None:
        self.converged_ = bool(converged)
        if not converged:
            warnings.warn(
                f"{type(self).__name__} did not converge, and gives its best iterate. {advice}.",
                ConvergenceWarning,
                stacklevel=callers_level(),
            )

    def _filter(self) -> Any:
        check_is_fitted(self, "best_estimator_")
        return self.best_estimator_

    def filter(self, X: Any, *, u: Any = None, t: Any = None) -> Estimates:
        """The tuned filter's `filter`."""
        return self._filter().filter(X, u=u, t=t)

    def smooth(self, X: Any, *, u: Any = None, t: Any = None, lag: int | None = None) -> Estimates:
        """The tuned filter's `smooth`."""
        return self._filter().smooth(X, u=u, t=t, lag=lag)

    def predict(self, X: Any, *, u: Any = None, t: Any = None) -> Any:
        """The tuned filter's `predict`."""
        return self._filter().predict(X, u=u, t=t)

    def score(self, X: Any, y: Any = None, *, u: Any = None, t: Any = None) -> float:
        """The tuned filter's `score`."""
        return self._filter().score(X, y, u=u, t=t)

    def forecast(
        self,
        X: Any,
        steps: int,
        *,
        u: Any = None,
        t: Any = None,
        u_future: Any = None,
        t_future: Any = None,
    ) -> Forecast:
        """The tuned filter's `forecast`."""
        return self._filter().forecast(X, steps, u=u, t=t, u_future=u_future, t_future=t_future)

    def sample(
        self,
        n_steps: int,
        *,
        n_series: int | None = None,
        u: Any = None,
        t: Any = None,
        random_state: Any = None,
    ) -> Sample:
        """The tuned filter's `sample`."""
        return self._filter().sample(
            n_steps, n_series=n_series, u=u, t=t, random_state=random_state
        )

    def stream(self, *, lag: int | None = None) -> Stream:
        """The tuned filter's `stream`."""
        return self._filter().stream(lag=lag)

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """The names of the states."""
        return self._filter().get_feature_names_out(input_features)

    def transform(self, X: Any, *, u: Any = None, t: Any = None) -> Any:
        """The filtered means, as `predict` gives them, or as a frame after `set_output`."""
        return self.predict(X, u=u, t=t)

    def fit_transform(self, X: Any, y: Any = None, *, u: Any = None, t: Any = None) -> Any:
        """Fit, and give the filtered means of the same data from their own start."""
        return self.fit(X, y, u=u, t=t)._filter()._means_from_prior(X, u, t)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags


def starting_filter(tuner: Any, X: Any, y: Any, u: Any, t: Any) -> Any:
    """An unfitted clone of the tuner's filter. An inner tuner is fitted first, for its answer."""
    estimator = KalmanFilter() if tuner.estimator is None else tuner.estimator
    if hasattr(estimator, "_works_on"):
        estimator = clone(estimator).fit(X, y, u=u, t=t).best_estimator_
    if not isinstance(estimator, tuner._works_on):
        needs = (
            "a filter with one model, Q and R"
            if BaseFilter in tuner._works_on
            else "a Gaussian filter"
        )
        raise ValueError(
            f"{type(tuner).__name__} needs {needs}, such as ExtendedKalmanFilter, not "
            f"{type(estimator).__name__}."
        )
    return clone(estimator)
