"""The base of the tuners that adapt as they run, and so are filters themselves."""

import copy
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import MetaEstimatorMixin, clone
from sklearn.utils.validation import check_is_fitted

from estimkit._data.prior import words_in
from estimkit._data.rows import Rows
from estimkit._data.types import Array
from estimkit._runtime.engine import Plan
from estimkit._runtime.gaussian.engine import GaussianEngine
from estimkit._runtime.gaussian.plan import GaussianPlan
from estimkit._runtime.wiring import RowValues
from estimkit.filters._base.access import Access, is_tuner
from estimkit.filters._base.estimator import all_or_nothing, is_fitted_name
from estimkit.filters._base.gaussian import GaussianFilter
from estimkit.filters._base.members import DrivesFilters
from estimkit.filters._kalman import KalmanFilter
from estimkit.filters._results.estimates import Sample
from estimkit.filters._steady_state import SteadyStateKalmanFilter
from estimkit.tuners._base import starting_filter
from estimkit.tuners._inference.summary import summarize_noise
from estimkit.tuners._learning import screening


@dataclass(eq=False, repr=False)
class AdaptiveTuner(MetaEstimatorMixin, DrivesFilters):
    """`_fit` puts in `_learned_` the filter to start from, and whatever else comes from data."""

    estimator: Any = None

    _works_on: ClassVar[tuple[type, ...]] = (GaussianFilter,)

    def fit(self, X: Any, y: Any = None, *, u: Any = None, t: Any = None) -> Self:
        """Find what the filter lacks, adapt over the data, and keep what was learned.

        `X`, `u` and `t` are as for a filter's `fit`. `y` is used only by an inner tuner.
        """
        with all_or_nothing(self):
            working = copy.copy(self)
            if self._given() is not None:
                working.estimator = starting_filter(self, X, y, u, t)
            rows = Access(self).read_to_fit(X, u, t)
            if working.estimator is not None:
                screening.refuse_transposed(working.estimator, rows)
            screening.warn_of_empty_channels(rows)
            if repeats := screening.describe_repeats(rows):
                screening.warn(f"{repeats}. Remove them from X.")
            Access(working).fit(rows)
            self.__dict__.update({k: v for k, v in vars(working).items() if is_fitted_name(k)})
        return self

    def _given(self) -> Any:
        return KalmanFilter() if self.estimator is None else self.estimator

    def _learned(self, name: str, default: Any = None) -> Any:
        return self.__dict__.get("_learned_", {}).get(name, default)

    def _start(self) -> Any:
        """The filter that is adapted: the one that `fit` resolved, or else the one given."""
        estimator, name = self._learned("filter", self._given()), type(self).__name__
        if not isinstance(estimator, GaussianFilter):
            raise ValueError(
                f"{name} needs a Gaussian filter, such as ExtendedKalmanFilter, not "
                f"{type(estimator).__name__}."
            )
        if isinstance(estimator, SteadyStateKalmanFilter):
            raise ValueError(f"{name} needs a gain that follows the noise. Use KalmanFilter.")
        if "diffuse" in words_in(estimator.P0):
            raise ValueError(f"{name} needs a finite P0, or none, not P0={estimator.P0!r}.")
        return estimator

    def _family(self) -> list[Any]:
        """This tuner, and the filter at the bottom of whatever it wraps."""
        inner = self.estimator
        while is_tuner(inner):
            inner = inner.estimator
        return [self, inner]

    def _lacks(self) -> str | None:
        if is_tuner(self.estimator):
            return f"answer from {type(self.estimator).__name__}"
        return Access(self._start()).lacks

    def _identity(self) -> Any:
        own = [v for k, v in vars(self).items() if k[-1] != "_" and k != "estimator"]
        return [*own, self.__dict__.get("_learned_", self.estimator)]

    def _with_best(self, estimator: Any, **params: Any) -> Any:
        """An ordinary filter with these settings, that reads data as this tuner does."""
        self.best_params_ = params
        return clone(estimator).set_params(
            **params,
            **self._roles()._asdict(),
            start="fitted" if self._continues() else "prior",
            n_jobs=self._n_jobs(),
        )

    def _keep_best(self, rows: Rows, **params: Any) -> None:
        self.best_estimator_ = best = Access(self._with_best(self._start(), **params)).fit(rows)
        self.Q_, self.R_, self.x0_, self.P0_ = best.Q_, best.R_, best.x0_, best.P0_

    def summary(self) -> str:
        """The variances of `Q_` and `R_`, as a table."""
        check_is_fitted(self, "Q_")
        return summarize_noise(self, "QR")

    def sample(
        self,
        n_steps: int,
        *,
        n_series: int | None = None,
        u: Any = None,
        t: Any = None,
        random_state: Any = None,
    ) -> Sample:
        """Simulate `best_estimator_`, whose noise is constant."""
        check_is_fitted(self, "best_estimator_")
        return self.best_estimator_.sample(
            n_steps, n_series=n_series, u=u, t=t, random_state=random_state
        )


class WrappingPlan(Plan):
    """The plan of an engine that drives a Gaussian filter's, on the same states and data."""

    def __init__(self, inner: GaussianPlan) -> None:
        super().__init__()
        self.inner = inner
        self.shape, self.state_names, self.dt = inner.shape, inner.state_names, inner.dt
        self.state_space, self.measurement_space = inner.state_space, inner.measurement_space
        self.hidden_names = inner.hidden_names
        self.takes_inputs, self.has_stacks = inner.takes_inputs, inner.has_stacks

    def __getstate__(self) -> dict[str, Any]:
        """Engines stay behind: a worker makes its own."""
        return {**self.__dict__, "_idle": ([], [])}

    def settings(self, problem: Any) -> Any:
        return self.inner.settings(problem)

    def part_of(self, settings: Any, first: int, stop: int) -> Any:
        return self.inner.part_of(settings, first, stop)

    @property
    def backend(self) -> str:
        return self.inner.backend

    def warn_of_fallback(self) -> None:
        self.inner.warn_of_fallback()

    def starts_from_data(self) -> bool:
        return self.inner.starts_from_data()

    def steps_matter(self) -> bool:
        return self.inner.steps_matter()

    def check_smoothing(self) -> None:
        if self.inner.options.smoother_iterations > 1:
            raise ValueError(
                "An adaptive filter smooths in one pass, so it cannot take smoother_iterations. "
                "Smooth with best_estimator_ instead."
            )

    def check_live_smoothing(self) -> None:
        self.check_smoothing()


class Dial:
    """Where a kernel sets an engine's Q or R.

    Attributes
    ----------
    value : what the engine reads: the flattened matrix, or the factor of a function.
    base : the filter's own setting of that, at the row at hand.
    """

    def __init__(self, engine: GaussianEngine, role: str) -> None:
        self.matrix: Array = getattr(engine.wiring.noise, role)
        factor = engine.lowered.factors.get(role)
        self.value = self.matrix.reshape(-1) if factor is None else engine.wiring.params[factor]
        self.base = np.zeros_like(self.value)

    def take_over(self, tables: list[RowValues]) -> list[RowValues]:
        """After the engine is loaded: keep its setting, or its per-step stack, as the base."""
        self.base[:] = self.value
        return [(self.base if buffer is self.matrix else buffer, rows) for buffer, rows in tables]
