"""How far a filter's estimates are from the true states."""

from typing import Any

import numpy as np

from estimkit._data.types import Array
from estimkit.metrics._runs import elapsed, errors_of, mean_by_step, problem_of, step_lengths


def rmse_over_time(estimator: Any, X: Any, y: Any, *, u: Any = None, t: Any = None) -> Array:
    """The root mean squared error at each step, across Monte Carlo runs.

    `X`, `u` and `t` are as for a filter's `fit`. Each series is one run, and their lengths may
    differ.

    Parameters
    ----------
    estimator : filter
        Or a fitted tuner, or a fitted pipeline or search that ends in one.
    y : array or frame
        The true states, as for a filter's `score`: angles are compared on the circle, NaN is
        skipped, and columns are matched by name or else are the first states.

    Returns
    -------
    rmse : array of shape (n_steps, n_states)
        For the states that `y` holds, in the model's order. NaN where no run has a truth.

    Examples
    --------
    >>> import estimkit as ek
    >>> data = ek.datasets.make_spring(n_series=20, random_state=0)
    >>> ekf = ek.ExtendedKalmanFilter(data.model, Q=data.Q, R=data.R)
    >>> ek.metrics.rmse_over_time(ekf, data.measurements, data.states).shape
    (100, 2)
    """
    problem = problem_of(estimator, X, u, t)
    return np.sqrt(mean_by_step(problem.rows, errors_of(problem, y).values ** 2))


def _timed_integral(estimator: Any, X: Any, y: Any, u: Any, t: Any, power: int) -> Array:
    problem = problem_of(estimator, X, u, t)
    sizes = np.nan_to_num(np.abs(errors_of(problem, y).values) ** power)
    return (elapsed(problem) * step_lengths(problem)) @ sizes / problem.rows.n_series


def itse(estimator: Any, X: Any, y: Any, *, u: Any = None, t: Any = None) -> Array:
    """The integral of time times squared error, ``Σ tₖ eₖ² Δtₖ``, averaged over the runs.

    Time runs from each series' start, so late errors count most. A row without a truth adds
    nothing. The arguments are those of `rmse_over_time`.

    Returns
    -------
    itse : array of shape (n_states,)

    Examples
    --------
    >>> import estimkit as ek
    >>> stuck = ek.KalmanFilter(Q=0.0, R=1.0, x0=[0.0], P0=0.0)
    >>> ek.metrics.itse(stuck, [0.0, 0.0], [1.0, 3.0])
    array([19.])
    """
    return _timed_integral(estimator, X, y, u, t, 2)


def itae(estimator: Any, X: Any, y: Any, *, u: Any = None, t: Any = None) -> Array:
    """The integral of time times absolute error, ``Σ tₖ |eₖ| Δtₖ``. Otherwise as `itse`.

    Returns
    -------
    itae : array of shape (n_states,)

    Examples
    --------
    >>> import estimkit as ek
    >>> stuck = ek.KalmanFilter(Q=0.0, R=1.0, x0=[0.0], P0=0.0)
    >>> ek.metrics.itae(stuck, [0.0, 0.0], [1.0, 3.0])
    array([7.])
    """
    return _timed_integral(estimator, X, y, u, t, 1)
