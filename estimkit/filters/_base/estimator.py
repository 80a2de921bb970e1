"""The public methods of everything that estimates states."""

import contextlib
import copy
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.exceptions import NotFittedError

from estimkit._compiler.fingerprint import FingerprintCache
from estimkit._data.calendar import SECOND, Unit
from estimkit._data.checks import check_choice, check_count, listing
from estimkit._data.parallel import workers
from estimkit._data.pickling import PicklesFunctions
from estimkit._data.reading.read import Roles, Seen, read_rows
from estimkit._data.reading.truth import read_truth
from estimkit._data.reprs import Readable
from estimkit._data.rows import Rows
from estimkit._data.types import Array
from estimkit._runtime.engine import Plan, shape_of
from estimkit._runtime.problem import Pass, Problem
from estimkit._runtime.timeline import End
from estimkit.filters._base.ahead import LooksAhead
from estimkit.filters._base.expectations import Timing, as_saved, check_size, check_unit_of_time
from estimkit.filters._results.compute import estimate, filtered_means
from estimkit.filters._results.estimates import Estimates
from estimkit.filters._results.forecast import Forecast, look_ahead
from estimkit.filters._stream.stream import Stream
from estimkit.models._base import BaseModel, PlacedSensor, Shape
from estimkit.models._component import Component
from estimkit.models._lowering.sensors import in_sensor_order, rearranges
from estimkit.models._sensors import PositionSensor
from estimkit.models._spaces import with_quaternions_read

_PLANS: FingerprintCache[Plan] = FingerprintCache(32, lambda plan: plan.backend == "compiled")


def is_fitted_name(name: str) -> bool:
    return name.endswith("_") and not name.startswith("__")


@contextlib.contextmanager
def all_or_nothing(estimator: Any) -> Iterator[None]:
    """Clear what an earlier fit left, and put it all back if this one fails."""
    before = dict(estimator.__dict__)
    for name in filter(is_fitted_name, before):
        del estimator.__dict__[name]
    try:
        yield
    except BaseException:
        estimator.__dict__.clear()
        estimator.__dict__.update(before)
        raise


class StateEstimator(LooksAhead, PicklesFunctions, Readable, TransformerMixin, BaseEstimator):
    """A subclass makes a Plan, and says how it reads X and where it starts."""

    _eager_outputs: tuple[str, ...] = ("mean", "cov")  # the others wait until they are read

    if TYPE_CHECKING:
        n_features_in_: int
        _end_: End
        _input_names_: tuple[str, ...] | None
        _shape_: Shape
        _saved_shape_: Shape  # from a settings file
        _timing_: Timing

    def _make_plan(self, shape: Shape, free: Sequence[int]) -> Plan:
        raise NotImplementedError

    def _roles(self) -> Roles:
        raise NotImplementedError

    def _models(self) -> list[Any]:
        return [getattr(self, "model", None)]

    def _continues(self) -> bool:
        check_choice("start", start := getattr(self, "start", "prior"), ("prior", "fitted"))
        return start == "fitted"

    def _lacks(self) -> str | None:
        """What only `fit` can supply, if anything."""
        raise NotImplementedError

    def _fit(self, rows: Rows) -> None:
        """Put in `_learned_` whatever `_make_plan` needs from the data."""

    def _describe_fit(self, problem: Problem, result: Pass) -> None:
        """Set the other fitted attributes. `result` is the pass that `fit` has made."""

    def _working_filter(self) -> "StateEstimator":
        """The estimator that does the work. A tuner gives its tuned filter."""
        return self

    def _identity(self) -> Any:
        """What a Plan depends on: the arguments, and what `_fit` learned for them."""
        return [v for name, v in self.__dict__.items() if name[-1] != "_" or name == "_learned_"]

    def _forget_end(self) -> None:
        self.__dict__.pop("_end_", None)

    def _plan(self, shape: Shape, free: Sequence[int] = ()) -> Plan:
        """Checking and tracing are skipped only if nothing that they could see has changed."""
        if self._n_jobs() is not None:
            workers(self._n_jobs())
        return _PLANS.get(self, (shape, tuple(free)), lambda: self._make_plan(shape, free))

    def _n_jobs(self) -> int | None:
        return getattr(self, "n_jobs", None)

    def _is_fitted(self) -> bool:
        return "_shape_" in self.__dict__

    def _require_fit(self, resume: bool) -> None:
        if not self._is_fitted():
            reason = (
                'start="fitted"' if resume else (lacks := self._lacks()) and f"it has no {lacks}"
            )
            if reason:
                raise NotFittedError(
                    f"This {type(self).__name__} is not fitted yet, and {reason}. Call fit first."
                )

    def _known_shape(self) -> Shape | None:
        """Of the data that `fit` saw, or that loaded settings are for."""
        return self.__dict__.get("_shape_") or self.__dict__.get("_saved_shape_")

    def _timing(self) -> Timing:
        return self.__dict__.get("_timing_") or Timing()

    def _time_unit(self, anew: bool = False) -> Unit | None:
        """What dates count in. None leaves that to their own spacing."""
        units = {each._time_unit() for each in self._models() if isinstance(each, Component)}
        if len(units) > 1 and any(unit is None or unit.offset for unit in units):
            raise ValueError("The models count time in different units. Give them the same dt.")
        if None in units:
            return self._timing().unit if self._timing().dated and not anew else None
        return units.pop() if len(units) == 1 else SECOND

    def _hold(self) -> str | None:
        """How gaps in the inputs are filled, if the models agree on it."""
        holds = [getattr(each, "hold", "current") for each in self._models() if each is not None]
        return None if any(each != holds[0] for each in holds) else next(iter(holds), "current")

    def _read_to_fit(self, X: Any, u: Any, t: Any) -> Rows:
        rows = read_rows(X, u, t, self._roles(), None, self._time_unit(anew=True), self._hold())
        check_size(self, rows.n_channels, n_rows=rows.n_rows)
        return self._as_channels(rows)

    def _layout(self, shape: Shape) -> tuple[tuple[PlacedSensor, ...], Any]:
        """The model's sensors, and the entries of the quaternions that it measures."""
        model = next((each for each in self._models() if each is not None), None)
        if isinstance(model, BaseModel) and (given := model._given_sensors()) is not None:
            alone = isinstance(given, PositionSensor)  # its size may be that of the data
            spec = model._describe(shape) if alone else model._with_any_columns(shape)
            return spec.sensors, spec.quaternion_measurements
        return (), getattr(model, "quaternion_measurements", ())

    def _as_channels(self, rows: Rows) -> Rows:
        model = next((each for each in self._models() if each is not None), None)
        turns = getattr(model, "quaternion_measurements", ())
        if isinstance(model, BaseModel) and rearranges(model._given_sensors(), rows):
            sensors, turns = self._layout(shape_of(rows)._replace(seconds=rows.seconds))
            rows = in_sensor_order(rows, sensors)
        return with_quaternions_read(rows, turns)

    def _read(self, X: Any, u: Any = None, t: Any = None) -> Rows:
        shape = self._known_shape()
        if shape is None:
            return self._read_to_fit(X, u, t)
        if self._is_fitted():
            names = self.__dict__.get("feature_names_in_")
            names = None if names is None else tuple(names)
            seen = Seen(type(self).__name__, self.n_features_in_, names, self._input_names_)
            rows = read_rows(X, u, t, self._roles(), seen, self._time_unit(), self._hold())
            rows = self._as_channels(rows)
        else:
            rows = read_rows(X, u, t, self._roles(), None, self._time_unit(), self._hold())
            rows = as_saved(self._as_channels(rows), shape)
        if shape.stamped and rows.t is None and self._plan(shape).dt is None:
            raise ValueError(
                "fit was given time stamps, so Q is per unit of time, but these data have none. "
                "Give t=, or give the model a dt."
            )
        if rows.n_inputs not in (0, shape.n_inputs):
            raise ValueError(
                f"There are {rows.n_inputs} inputs, but fit was given {shape.n_inputs}."
            )
        return rows

    def _problem_of(self, rows: Rows, resume: bool = False) -> Problem:
        plan = self._plan(shape_of(rows)._replace(seconds=rows.seconds))
        check_size(self, rows.n_channels, len(plan.state_names), rows.n_rows)
        return Problem(plan, rows, self._end_ if resume else None)

    def _problem(self, X: Any, u: Any = None, t: Any = None, detach: bool = False) -> Problem:
        resume = self._continues()
        self._require_fit(resume)
        rows = self._read(X, u, t)
        problem = self._problem_of(rows.detached() if detach else rows, resume)
        check_unit_of_time(problem, self._known_shape(), self._timing())
        return problem

    def fit(self, X: Any, y: Any = None, *, u: Any = None, t: Any = None) -> Self:
        """Check the filter against the data, and give starting values to what is `None`.

        Parameters
        ----------
        X : array or frame of shape (n_steps, n_channels)
            Measurements, NaN where missing. 1-D is one channel. Several series are a 3-D array
            or a list of 2-D ones.
        y : ignored
            Accepted for scikit-learn's pipelines and searches.
        u : array of shape (n_steps, n_inputs), optional
            Inputs, unless they are columns of X. The model's `hold` fills those that are NaN.
        t : array of shape (n_steps,), optional
            Time stamps, unless they are a column or the index of X.

        Returns
        -------
        self
        """
        rows = self._read_to_fit(X, u, t)
        self._fit_rows(rows)
        if rows.t is not None and not self._lacks():
            check_unit_of_time(self._problem_of(rows), None, Timing())
        return self

    def _fit_rows(self, rows: Rows) -> Self:
        self._continues()
        with all_or_nothing(self):
            self._fit(rows)
            problem = self._problem_of(rows)
            result = problem.run(n_jobs=self._n_jobs(), keep_end=True)
            self._end_ = problem.end_of(result)
            self._describe_fit(problem, result)
            self.backend_ = problem.plan.backend
            self.state_names_ = problem.plan.state_names
            self.n_features_in_ = rows.n_features
            if rows.feature_names is not None:
                self.feature_names_in_ = np.array(rows.feature_names, dtype=object)
            self._input_names_ = rows.input_names
            self._shape_, self._timing_ = problem.plan.shape, Timing.of(rows)
        return self

    def _estimates(self, problem: Problem, smoothed: bool, lag: int | None) -> Estimates:
        return estimate(problem, self._eager_outputs, smoothed, lag, self._n_jobs())

    def filter(self, X: Any, *, u: Any = None, t: Any = None) -> Estimates:
        """Estimate the state at each row from that row and the ones before it.

        `X`, `u` and `t` are as for `fit`.
        """
        return self._estimates(self._problem(X, u, t, detach=True), False, None)

    def smooth(self, X: Any, *, u: Any = None, t: Any = None, lag: int | None = None) -> Estimates:
        """Estimate the state at each row from the whole series, or from `lag` rows past it."""
        lag = None if lag is None else check_count("lag", lag, 0)
        return self._estimates(self._problem(X, u, t, detach=True), True, lag)

    def predict(self, X: Any, *, u: Any = None, t: Any = None) -> Any:
        """The filtered means, of shape (n_steps, n_states)."""
        return self._means(self._problem(X, u, t))

    def _means(self, problem: Problem) -> Any:
        means = filtered_means(problem, self._n_jobs())
        return problem.rows.restore(problem.plan.shown("mean", means))

    def transform(self, X: Any, *, u: Any = None, t: Any = None) -> Any:
        """The filtered means, as `predict` gives them, or as a frame after `set_output`."""
        return self.predict(X, u=u, t=t)

    def fit_transform(self, X: Any, y: Any = None, *, u: Any = None, t: Any = None) -> Any:
        """Fit, and give the filtered means of the same data from their own start."""
        return self.fit(X, y, u=u, t=t)._means(self._problem_of(self._read(X, u, t)))

    def score(self, X: Any, y: Any = None, *, u: Any = None, t: Any = None) -> float:
        """With true states `y`, the negative RMSE; without, the mean log-likelihood of a row.

        The RMSE is scikit-learn's: the mean of each state's own. Angles are compared on the
        circle, a quaternion by the three angles of its error, and NaN in `y` is skipped. Columns of
        `y` that are named after states are matched by name; otherwise they are the first states,
        in order.
        """
        problem = self._problem(X, u, t)
        if y is None:
            return (
                float(problem.run(n_jobs=self._n_jobs()).log_likelihood.sum()) / problem.rows.n_rows
            )
        truth = read_truth(y, problem.rows, problem.plan.state_names)
        squares, counts = np.zeros((2, len(problem.plan.state_space.dims_of(truth.columns))))
        for span, mean in problem.blocks("mean"):
            errors = truth.errors(mean, problem.plan.state_space, span)
            squares += np.nansum(errors**2, axis=0)
            counts += np.sum(~np.isnan(errors), axis=0)
        return -float(np.mean(np.sqrt(squares / counts)))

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
        """Filter X, then predict the states and measurements `steps` rows past its end.

        `u_future` and `t_future` are the inputs and times of those rows. By default they are the
        model's `dt` apart, or else follow the time stamps: by their calendar, or their median gap.
        A per-step stack must cover them too.
        """
        steps = check_count("steps", steps)
        return look_ahead(self._problem(X, u, t), steps, u_future, t_future, self._n_jobs())

    def stream(self, *, lag: int | None = None, history: Any = None) -> Stream:
        """A small stateful object for live data. The estimator stays unchanged.

        With `lag`, it also smooths the state that many rows back. With `history`, a length of time
        or a duration, it takes readings that arrive up to that much later than their time.
        """
        resume = self._continues()
        self._require_fit(resume)
        lag = None if lag is None else check_count("lag", lag, 0)
        return Stream(copy.deepcopy(self), resume, lag, history)

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """The names of the states."""
        if not self._is_fitted():
            if self._lacks() or (input_features is None and getattr(self, "model", None) is None):
                raise NotFittedError(
                    f"This {type(self).__name__} is not fitted yet. Call fit first."
                )
            names = None if input_features is None else tuple(input_features)
            shape = Shape(len(names) if names else None, 0, True, names)
            return np.array(self._plan(shape).state_names, dtype=object)
        if input_features is not None:
            seen = getattr(self, "feature_names_in_", None)
            if seen is not None and not np.array_equal(seen, input_features):
                raise ValueError(
                    f"input_features is not equal to feature_names_in_: {listing(seen)}."
                )
            if len(input_features) != self.n_features_in_:
                raise ValueError(
                    f"input_features should have length equal to {self.n_features_in_}, the "
                    f"number of features, not {len(input_features)}."
                )
        return np.array(self.state_names_, dtype=object)

    def __sklearn_is_fitted__(self) -> bool:
        return self._is_fitted()

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags
