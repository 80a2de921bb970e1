"""Scorers for `GridSearchCV`, `cross_val_score` and `ScoreSearch`. Greater is better."""

from typing import Any

import numpy as np

from estimkit._data.checks import check_count
from estimkit._data.rows import Rows
from estimkit._data.types import Array
from estimkit._runtime.derived.ahead import run_ahead, settled_rows
from estimkit.filters._base.ahead import free_run
from estimkit.metrics._accuracy import itae, itse
from estimkit.metrics._consistency import Distances, innovation_distances, state_distances
from estimkit.metrics._robustness import robustness_sensitivity
from estimkit.metrics._runs import final_filter, problem_of


def _compared(distances: Distances) -> Distances:
    if not (rows := ~np.isnan(distances.squared)).any():
        raise ValueError("No row can be scored: each is missing, or its variance is infinite.")
    return Distances(*(values[rows] for values in distances))


def _mismatch(distances: Distances) -> float:
    squared, freedom, _ = _compared(distances)
    with np.errstate(divide="ignore"):
        return abs(float(np.log(squared.sum() / max(freedom.sum(), 1))))


def neg_state_log_loss(estimator: Any, X: Any, y: Any, *, u: Any = None, t: Any = None) -> float:
    """The mean log density of the true states under the filtered Gaussians.

    It rewards small errors and honest covariances together, so unlike the RMSE it fixes the
    common scale of Q and R. Rows without a truth are skipped, and a row that has only some states
    is scored on those. The arguments are those of `rmse_over_time`.

    Examples
    --------
    >>> import estimkit as ek
    >>> from sklearn.model_selection import GridSearchCV, TimeSeriesSplit
    >>> data = ek.datasets.make_spring(random_state=0)
    >>> search = GridSearchCV(
    ...     ek.ExtendedKalmanFilter(data.model, R=data.R), {"Q": [1e-5, 1e-3, 1e-1]},
    ...     scoring=ek.metrics.neg_state_log_loss, cv=TimeSeriesSplit(3))
    >>> search.fit(data.measurements, data.states).best_params_
    {'Q': 0.001}
    """
    squared, freedom, log_det = _compared(state_distances(problem_of(estimator, X, u, t), y))
    return -0.5 * float(np.mean(squared + log_det + freedom * np.log(2 * np.pi)))


def neg_itse(estimator: Any, X: Any, y: Any, *, u: Any = None, t: Any = None) -> float:
    """The negative of `itse`, averaged over the states.

    Examples
    --------
    >>> import estimkit as ek
    >>> ek.metrics.neg_itse(ek.KalmanFilter(Q=0.0, R=1.0, x0=[0.0], P0=0.0), [0, 0], [1, 3])
    -19.0
    """
    return -float(itse(estimator, X, y, u=u, t=t).mean())


def neg_itae(estimator: Any, X: Any, y: Any, *, u: Any = None, t: Any = None) -> float:
    """The negative of `itae`, averaged over the states.

    Examples
    --------
    >>> import estimkit as ek
    >>> ek.metrics.neg_itae(ek.KalmanFilter(Q=0.0, R=1.0, x0=[0.0], P0=0.0), [0, 0], [1, 3])
    -7.0
    """
    return -float(itae(estimator, X, y, u=u, t=t).mean())


def neg_nees_mismatch(estimator: Any, X: Any, y: Any, *, u: Any = None, t: Any = None) -> float:
    """``-|log r|``, where r is the total of `nees` over its degrees of freedom. The best is 0.

    A filter that simply follows its measurements is consistent too, so a very large Q can score
    well. `neg_state_log_loss` has no such blind spot.

    Examples
    --------
    >>> import estimkit as ek
    >>> kf = ek.KalmanFilter(Q=1.0, R=2.0, x0=[0.0], P0=1.0)
    >>> round(ek.metrics.neg_nees_mismatch(kf, [0.0], [2.0]), 3)
    -1.386
    """
    return -_mismatch(state_distances(problem_of(estimator, X, u, t), y))


def neg_nis_mismatch(
    estimator: Any, X: Any, y: Any = None, *, u: Any = None, t: Any = None
) -> float:
    """``-|log r|``, where r is the total of `nis` over its degrees of freedom. `y` is not used.

    Examples
    --------
    >>> import estimkit as ek
    >>> kf = ek.KalmanFilter(Q=1.0, R=2.0, x0=[0.0], P0=1.0)
    >>> round(ek.metrics.neg_nis_mismatch(kf, [4.0]), 3)
    -1.386
    """
    return -_mismatch(innovation_distances(problem_of(estimator, X, u, t)))


def neg_robustness_gap(
    estimator: Any, X: Any, y: Any = None, *, u: Any = None, t: Any = None
) -> float:
    """``-|J1 - J2|`` of `robustness_sensitivity`, which is 0 at their crossing. `y` is not used.

    Examples
    --------
    >>> import estimkit as ek
    >>> kf = ek.KalmanFilter(Q=1.0, R=6.0, x0=[0.0], P0=2.0)
    >>> round(ek.metrics.neg_robustness_gap(kf, [0.3, -0.1]), 3)
    -0.333
    """
    metrics = robustness_sensitivity(estimator, X, u=u, t=t)
    return -abs(metrics.J1 - metrics.J2)


def predictions_of(
    estimator: Any, X: Any, u: Any, t: Any, steps: int | None, x0: Any = None
) -> tuple[Rows, Array, Array]:
    """The rows, their predictions `steps` ahead or else in a free run, and the errors of those."""
    if steps is None:
        problem, _, predicted = free_run(*final_filter(estimator, X), u, t, x0)
    elif x0 is not None:
        raise ValueError("x0 is the start of a free run, so it cannot be given with steps.")
    else:
        steps, problem = check_count("steps", steps), problem_of(estimator, X, u, t)
        result = run_ahead(problem, problem.settings, steps, ("measurement_mean",))
        predicted = result["measurement_mean"]
        predicted[~settled_rows(problem, steps)] = np.nan
    rows = problem.rows
    return rows, predicted, problem.plan.measurement_space.minus(rows.z, predicted)


def _mean_rmse(errors: Array) -> float:
    scored = ~np.isnan(errors).all(axis=0)
    if not scored.any():
        raise ValueError("No row can be scored: each is missing, or too near the start.")
    return float(np.sqrt(np.nanmean(errors[:, scored] ** 2, axis=0)).mean())


def neg_simulation_rmse(
    estimator: Any, X: Any, y: Any = None, *, u: Any = None, t: Any = None, x0: Any = None
) -> float:
    """Minus the RMSE of the free run ``simulate(X, x0=x0)`` against the measurements in X.

    It is the mean of each channel's own RMSE. Missing entries are skipped, and `y` is not used.

    Examples
    --------
    >>> import estimkit as ek
    >>> kf = ek.KalmanFilter(ek.LinearModel([[0.5]], [[1.0]]), Q=1.0, R=1.0)
    >>> ek.metrics.neg_simulation_rmse(kf, [7.0, -1.0], x0=[8.0])
    -3.0
    """
    return -_mean_rmse(predictions_of(estimator, X, u, t, None, x0)[2])


def neg_prediction_rmse(
    estimator: Any, X: Any, y: Any = None, *, u: Any = None, t: Any = None, steps: int = 1
) -> float:
    """The same for ``predict_ahead(X, steps)``. In a search, give `steps` by `functools.partial`.

    Unless the filter has a `P0`, a row is skipped if its prediction rests on fewer measurements
    than there are states.

    Examples
    --------
    >>> import estimkit as ek
    >>> follower = ek.KalmanFilter(Q=1.0, R=0.0)
    >>> round(ek.metrics.neg_prediction_rmse(follower, range(10), steps=3), 6)
    -3.0
    """
    return -_mean_rmse(predictions_of(estimator, X, u, t, check_count("steps", steps))[2])
