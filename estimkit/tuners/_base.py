"""What every tuner shares: cloning its filter, storing the result, and delegating to it."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, Self

from sklearn.base import BaseEstimator, MetaEstimatorMixin, TransformerMixin, clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted

from estimkit._data.parallel import is_fleet
from estimkit._data.pickling import PicklesFunctions
from estimkit._data.reprs import Readable
from estimkit._data.rows import Rows
from estimkit._runtime.engine import shape_of
from estimkit.filters._base.access import Access, is_tuner
from estimkit.filters._base.ahead import LooksAhead
from estimkit.filters._base.estimator import all_or_nothing
from estimkit.filters._base.gaussian import GaussianFilter
from estimkit.filters._base.single import BaseFilter
from estimkit.filters._imm import IMM
from estimkit.filters._kalman import KalmanFilter
from estimkit.tuners._fleet.logs import Fleet, altered, read_fleet
from estimkit.tuners._learning import screening
from estimkit.tuners._learning.comparison import loss_against

_COPIED = (
    "Q_",
    "R_",
    "x0_",
    "P0_",
    "errors_",
    "backend_",
    "state_names_",
    "n_features_in_",
    "feature_names_in_",
)


def _of_tuned_filter(method: Callable[..., Any]) -> Callable[..., Any]:
    """A tuner's method, with the signature of the filter's method that it calls."""

    @functools.wraps(method)
    def delegate(self: Any, *args: Any, **kwargs: Any) -> Any:
        return getattr(self._working_filter(), method.__name__)(*args, **kwargs)

    return delegate


@dataclass(eq=False, repr=False)
class BaseTuner(PicklesFunctions, Readable, MetaEstimatorMixin, TransformerMixin, BaseEstimator):
    """A subclass gives `_tune`, and says in `_works_on` which filters its mathematics holds for."""

    estimator: Any = None

    _works_on: ClassVar[tuple[type, ...]] = (GaussianFilter,)
    _takes_fleets: ClassVar[bool] = False
    _on_repeats: ClassVar[str] = ", so they are left out of the learning"

    def _tune(self, estimator: Any, rows: Rows, y: Any) -> dict[str, Any]:
        """Set the tuner's own attributes, and give the arguments to set on `estimator`."""
        raise NotImplementedError

    def _target(self, X: Any, y: Any, u: Any, t: Any) -> Any:
        """What `_tune` gets as its `y`."""
        return y

    def fit(self, X: Any, y: Any = None, *, u: Any = None, t: Any = None) -> Self:
        """Learn from the data, and fit `best_estimator_` to them.

        `X`, `u` and `t` are as for a filter's `fit`. `y`, the true states, is used only by a
        tuner that says so. `MaximumLikelihood`, `EM`, `RRR` and `ALS` also take lists of Dask
        delayed objects or futures, one for each log, which then stay on their workers.
        """
        with all_or_nothing(self):
            estimator = starting_filter(self, X, y, u, t)
            on_cluster = self._takes_fleets and is_fleet(X, u, t)
            read = functools.partial(read_fleet, estimator) if on_cluster else None
            rows = (read or Access(estimator).read_to_fit)(X, u, t)
            usable = self._screen(estimator, rows)
            self.best_params_ = self._tune(estimator, usable, self._target(X, y, u, t))
            self.best_estimator_ = Access(clone(estimator).set_params(**self.best_params_)).fit(
                rows
            )
            if isinstance(rows, Fleet):  # it has seen only their first rows
                self.best_estimator_._forget_end()
            if "model__errors" in self.best_params_:
                self.errors_ = self.best_params_["model__errors"]
            for name in _COPIED:
                if hasattr(self.best_estimator_, name) and not hasattr(self, name):
                    setattr(self, name, getattr(self.best_estimator_, name))
            if isinstance(best := self.best_estimator_, IMM):
                self.Q_, self.R_ = (
                    [getattr(each, n) for each in best.estimators_] for n in ("Q_", "R_")
                )
                self.transition_ = Access(best).plan(shape_of(rows)).options.transition.copy()
            self._compare_with_start(estimator, usable)
        return self

    def _screen(self, estimator: Any, rows: Rows) -> Rows:
        """The rows to learn from."""
        screening.refuse_transposed(estimator, rows)
        screening.warn_of_empty_channels(rows)
        if not (repeats := screening.describe_repeats(rows)):
            return rows
        plan = Access(estimator).plan(shape_of(rows))
        if not all(each.lowered.stands_still for each in getattr(plan, "members", [plan])):
            return rows
        screening.warn(f"{repeats}{self._on_repeats}.")
        return altered(rows, screening.without_repeats)

    def _compare_with_start(self, estimator: Any, rows: Rows) -> None:
        tuned = Access(self.best_estimator_).problem_of(rows)
        if loss := loss_against(lambda: Access(estimator).problem_of(rows), tuned):
            self._report_loss(loss)

    def _report_loss(self, loss: str) -> None:
        screening.warn(
            f"{type(self).__name__}'s result {loss}. Keep that filter, or use MaximumLikelihood."
        )

    def _report_convergence(self, converged: bool, advice: str = "Raise max_iter") -> None:
        self.converged_ = bool(converged)
        if not converged:
            screening.warn(
                f"{type(self).__name__} did not converge, and gives its best iterate. {advice}.",
                ConvergenceWarning,
            )

    def _working_filter(self) -> Any:
        check_is_fitted(self, "best_estimator_")
        return self.best_estimator_

    filter = _of_tuned_filter(BaseFilter.filter)
    smooth = _of_tuned_filter(BaseFilter.smooth)
    predict = _of_tuned_filter(BaseFilter.predict)
    score = _of_tuned_filter(BaseFilter.score)
    forecast = _of_tuned_filter(BaseFilter.forecast)
    predict_ahead = _of_tuned_filter(LooksAhead.predict_ahead)
    simulate = _of_tuned_filter(LooksAhead.simulate)
    sample = _of_tuned_filter(BaseFilter.sample)
    stream = _of_tuned_filter(BaseFilter.stream)
    get_feature_names_out = _of_tuned_filter(BaseFilter.get_feature_names_out)

    def transform(self, X: Any, *, u: Any = None, t: Any = None) -> Any:
        """The filtered means, as `predict` gives them, or as a frame after `set_output`."""
        return self.predict(X, u=u, t=t)

    def fit_transform(self, X: Any, y: Any = None, *, u: Any = None, t: Any = None) -> Any:
        """Fit, and give the filtered means of the same data from their own start."""
        tuned = Access(self.fit(X, y, u=u, t=t).best_estimator_)
        return tuned.means(tuned.problem(X, u, t, from_prior=True))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags


def starting_filter(tuner: Any, X: Any, y: Any, u: Any, t: Any) -> Any:
    """An unfitted clone of the tuner's filter. An inner tuner is fitted first, for its answer."""
    estimator = KalmanFilter() if tuner.estimator is None else tuner.estimator
    if is_tuner(estimator):
        estimator = clone(estimator).fit(X, y, u=u, t=t).best_estimator_
    if not isinstance(estimator, tuner._works_on):
        needs = (
            "a filter with one model, Q and R"
            if BaseFilter in tuner._works_on
            else "a Gaussian filter"
        )
        hint = " MaximumLikelihood and ScoreSearch take one." * isinstance(estimator, IMM)
        raise ValueError(
            f"{type(tuner).__name__} needs {needs}, such as ExtendedKalmanFilter, not "
            f"{type(estimator).__name__}.{hint}"
        )
    return clone(estimator)
