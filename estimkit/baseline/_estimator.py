"""An estimator that hands the filtering to filterpy."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, MetaEstimatorMixin, TransformerMixin, clone
from sklearn.utils import get_tags

from estimkit._data.checks import check_count
from estimkit._data.reading.truth import read_truth
from estimkit._data.types import Array
from estimkit.baseline._choose import make_peer
from estimkit.baseline._run import Run
from estimkit.filters._base.access import Access, is_estimator, working_filter
from estimkit.filters._base.estimator import all_or_nothing
from estimkit.filters._kalman import KalmanFilter
from estimkit.filters._results.estimates import Estimates


def check_estimator(estimator: Any) -> Any:
    if isinstance(estimator, type) or not is_estimator(estimator):
        advice = " Convert it with from_filterpy." * type(estimator).__module__.startswith(
            "filterpy"
        )
        raise ValueError(
            f"estimator must be one of estimkit's filters or tuners, not "
            f"{type(estimator).__name__}.{advice}"
        )
    return estimator


@dataclass(eq=False, repr=False)
class FilterPyBaseline(MetaEstimatorMixin, TransformerMixin, BaseEstimator):
    """Runs a filter's model, noise and start through filterpy, behind the same methods.

    The model's functions run as plain Python, and only their Jacobians are estimkit's. It covers
    the Kalman, extended, unscented, cubature, information, H∞, steady-state and ensemble filters,
    `square_root`, `fading`, `IMM` and `MMAE`. What filterpy does not have is refused.

    Parameters
    ----------
    estimator : filter or tuner, optional
        The default is ``KalmanFilter()``. If it could run as it is, a fitted tuner included, the
        baseline needs no `fit`.

    Attributes
    ----------
    estimator_ : filter or tuner
        A clone of `estimator`, fitted. It supplies Q, R and the start.
    filterpy_class_ : str
        The name of the class in filterpy that does the work.
    state_names_, n_features_in_, feature_names_in_
        As for `KalmanFilter`.

    Examples
    --------
    >>> import estimkit as ek
    >>> kf = ek.KalmanFilter(Q=1.0, R=2.0, x0=[0.0], P0=1.0)
    >>> ek.FilterPyBaseline(kf).predict([4.0, 4.0]).ravel()
    array([2., 3.])
    """

    estimator: Any = None

    def _given(self) -> Any:
        return KalmanFilter() if self.estimator is None else check_estimator(self.estimator)

    def _source(self) -> Any:
        return working_filter(self.estimator_ if hasattr(self, "estimator_") else self._given())

    def _run(self, X: Any, u: Any, t: Any) -> Run:
        source = self._source()
        return Run(source, Access(source).problem(X, u, t))

    def fit(self, X: Any, y: Any = None, *, u: Any = None, t: Any = None) -> Self:
        """Fit a clone of `estimator`, and check that filterpy has its counterpart."""
        with all_or_nothing(self):
            self.estimator_ = clone(self._given()).fit(X, y, u=u, t=t)
            source = self._source()
            self.filterpy_class_ = make_peer(
                source, Access(source).problem(X, u, t, from_prior=True)
            ).name
            for name in ("state_names_", "n_features_in_", "feature_names_in_"):
                if hasattr(source, name):
                    setattr(self, name, getattr(source, name))
        return self

    def filter(self, X: Any, *, u: Any = None, t: Any = None) -> Estimates:
        """As a filter's `filter`, but `innovation_cov` is NaN for a missing measurement."""
        return self._run(X, u, t).filtered()

    def smooth(self, X: Any, *, u: Any = None, t: Any = None, lag: int | None = None) -> Estimates:
        """As a filter's `smooth`, by filterpy's Rauch-Tung-Striebel smoothers."""
        lag = None if lag is None else check_count("lag", lag, 0)
        return self._run(X, u, t).smoothed(lag)

    def predict(self, X: Any, *, u: Any = None, t: Any = None) -> Any:
        """The filtered means, of shape (n_steps, n_states)."""
        return self.filter(X, u=u, t=t).mean

    def transform(self, X: Any, *, u: Any = None, t: Any = None) -> Any:
        """The filtered means, as `predict` gives them, or as a frame after `set_output`."""
        return self.predict(X, u=u, t=t)

    def fit_transform(self, X: Any, y: Any = None, *, u: Any = None, t: Any = None) -> Any:
        """Fit, and give the filtered means of the same data from their own start."""
        source = self.fit(X, y, u=u, t=t)._source()
        return Run(source, Access(source).problem(X, u, t, from_prior=True)).filtered().mean

    def score(self, X: Any, y: Any = None, *, u: Any = None, t: Any = None) -> float:
        """With true states `y`, the negative RMSE; without, the mean log-likelihood of a row."""
        run = self._run(X, u, t)
        if y is None:
            return run.log_likelihood / run.rows.n_rows
        plan = run.problem.plan
        truth = read_truth(y, run.rows, plan.state_names)
        errors = truth.errors(run.filtered()._flat("mean"), plan.state_space)
        return -float(np.sqrt(np.nanmean(errors**2, axis=0)).mean())

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """The names of the states."""
        return self._source().get_feature_names_out(input_features)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        if is_estimator(self.estimator):
            tags.requires_fit = get_tags(self.estimator).requires_fit
        return tags
