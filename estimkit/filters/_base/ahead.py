"""Free runs, and predictions several rows ahead: the two hard tests of a model."""

import copy
from numbers import Integral
from typing import Any

import numpy as np

from estimkit._data.checks import check_count
from estimkit._data.limits import require_room
from estimkit._data.reading.read import Seen, read_rows
from estimkit._data.reading.times import stamps_of_index
from estimkit._data.rows import Rows
from estimkit._runtime.derived.ahead import likeliest_start, run_ahead, run_free
from estimkit._runtime.engine import shape_of
from estimkit._runtime.problem import Problem
from estimkit.filters._results.estimates import Sample
from estimkit.filters._results.forecast import Forecast, of_rows


class LooksAhead:
    """A mixin for `StateEstimator`."""

    def predict_ahead(self: Any, X: Any, steps: int, *, u: Any = None, t: Any = None) -> Forecast:
        """Predict every row of X from the measurements up to `steps` rows before it.

        The inputs are used throughout. Row i is the last row of ``forecast(X[: i - steps + 1],
        steps)``, and the first `steps` rows come from the prior alone. It costs `steps` passes
        of the filter. `X`, `u` and `t` are as for `fit`.

        Returns
        -------
        mean, cov, measurement_mean, measurement_cov : arrays with one entry for each row of X
        """
        steps = check_count("steps", steps)
        problem = self._problem(X, u, t)
        result = run_ahead(problem, problem.settings, steps, Forecast._fields, self._n_jobs())
        shown = (problem.plan.shown(name, result[name]) for name in Forecast._fields)
        return of_rows(problem, shown)

    def simulate(
        self: Any,
        X: Any = None,
        *,
        u: Any = None,
        t: Any = None,
        x0: Any = None,
        n_steps: int | None = None,
    ) -> Sample:
        """Run the model freely: with no noise, and uncorrected by any measurement.

        Parameters
        ----------
        X : array or frame, optional
            A log to compare with, as for `fit`. The run has its rows, and any inputs and times
            that it holds. Its measurements serve only to find the start.
        u, t : arrays, optional
            Inputs and time stamps, one row a step. Several series are a list or a further axis.
        x0 : array, optional
            The start, as for the filter's own `x0`. With X, the default is each series' smoothed
            start, which is the filter's `x0` if ``P0=0``. Without X it is the filter's `x0`, or
            else `x0_`. With ``start="fitted"`` it is where the fitted data ended.
        n_steps : int, optional
            The number of rows, if there is no X, u or t to tell it.

        Returns
        -------
        states : array of shape (n_steps, n_states)
        measurements : array of shape (n_steps, n_channels)

        See Also
        --------
        sample : The same with noise.
        """
        if isinstance(X, Integral) and n_steps is None:
            X, n_steps = None, int(X)
        if X is not None and n_steps is not None:
            raise ValueError("n_steps was given, but X already has its rows.")
        problem, states, measurements = free_run(self, X, u, t, x0, n_steps)
        return Sample(problem.rows.restore(states), problem.rows.restore(measurements))


def free_run(
    estimator: Any, X: Any, u: Any, t: Any, x0: Any = None, n_steps: int | None = None
) -> tuple[Problem, Any, Any]:
    """`simulate`, with its problem, and with the series end to end."""
    estimator = _of_one_model(estimator)
    if x0 is not None:
        estimator = copy.copy(estimator)
        if callable(estimator.x0) and not callable(x0):  # whose parameters are still the model's
            estimator._replaced_x0 = estimator.x0
        estimator.x0, estimator.start = x0, "prior"
    resume = estimator._continues()
    if resume or (X is not None and x0 is None):
        estimator._require_fit(resume)
    if X is None:
        problem = _blank_problem(estimator, _blank_rows(estimator, u, t, n_steps), resume)
    else:
        problem = estimator._problem_of(estimator._read(X, u, t), resume)
    settings = problem.settings
    start = settings.x0
    if resume or (X is not None and x0 is None):
        start = likeliest_start(problem, settings)
    elif estimator.x0 is None and estimator._is_fitted():
        fitted = np.atleast_2d(estimator.x0_)
        fitted = fitted if len(fitted) == problem.rows.n_series else fitted[:1]
        start = np.pad(fitted, [(0, 0), (0, len(problem.plan.hidden_names))])
    return problem, *run_free(problem, settings, start)


def _of_one_model(estimator: Any) -> Any:
    if hasattr(estimator, "model"):
        return estimator
    if hasattr(estimator, "estimators"):
        raise ValueError(
            f"{type(estimator).__name__} has several models, so it has no one free run. Simulate "
            "one of its estimators."
        )
    estimator._require_fit(resume=False)
    return estimator.best_estimator_ if estimator._is_fitted() else estimator._start()


def _blank_rows(estimator: Any, u: Any, t: Any, n_steps: int | None) -> Rows:
    """As many series, and rows, as the inputs or else the times have."""
    if t is None and hasattr(u, "iloc") and stamps_of_index(u.index) is not None:
        t = u.index
    given, ndim = (t, 1) if u is None else (u, 2)
    blank: Any
    if given is None:
        if n_steps is None:
            raise ValueError("simulate needs X, u, t or n_steps, to know how many rows to run.")
        require_room(8 * check_count("n_steps", n_steps), f"{n_steps:,} rows", "Ask for fewer")
        blank = np.zeros((n_steps, 1))
    elif isinstance(given, list | tuple) and len(given) and np.ndim(given[0]) >= ndim:
        blank = [np.zeros((len(each), 1)) for each in given]
    else:
        blank = np.zeros((*np.shape(given)[: 1 + (np.ndim(given) > ndim)], 1))
    known = estimator._known_shape()
    seen = Seen(type(estimator).__name__, 1, None, known and known.input_names)
    rows = read_rows(blank, u, t, None, seen, estimator._time_unit(), estimator._hold())
    if n_steps is not None and (rows.lengths != n_steps).any():
        raise ValueError(f"n_steps is {n_steps}, but u or t has {rows.lengths[0]} rows.")
    return rows


def _blank_problem(estimator: Any, rows: Rows, resume: bool) -> Problem:
    shape = shape_of(rows)._replace(n_channels=None)
    if seen := estimator._known_shape():
        if rows.n_inputs not in (0, seen.n_inputs):
            raise ValueError(f"u has {rows.n_inputs} inputs, but fit was given {seen.n_inputs}.")
        shape = seen._replace(n_inputs=rows.n_inputs, stamped=rows.t is not None)
    plan = estimator._plan(shape)
    z = np.full((rows.n_rows, plan.shape.n_channels), np.nan)
    return Problem(plan, rows.with_measurements(z), estimator._end_ if resume else None)
