"""Whether a filter's errors are as large as its covariances say."""

from typing import Any, NamedTuple

import numpy as np

from estimkit._data.types import Array
from estimkit._runtime.problem import Problem
from estimkit.metrics._runs import errors_of, problem_of, record
from estimkit.metrics._whitening import whiten


class Distances(NamedTuple):
    """Each row's squared Mahalanobis distance, NaN if it has nothing to compare."""

    squared: Array
    freedom: Array
    log_det: Array


def _distances(errors: Array, cov: Array, sizes: Array) -> Distances:
    """`sizes` are those of the numbers whose differences the errors are, to tell rounding by."""
    variances = cov.diagonal(axis1=1, axis2=2)
    used = ~np.isnan(errors) & np.isfinite(variances)
    whitening = whiten(cov, used)
    whitened = whitening.apply(errors)
    squared = np.where(used.any(axis=1), np.sum(whitened**2, axis=1), np.nan)
    if len(flat := np.flatnonzero(whitening.rank < used.sum(axis=1))):
        # An error in a direction of no variance is one that the filter held to be impossible.
        weights = np.einsum("kij,ki->kj", whitening.W[flat], whitened[flat])
        explained = np.einsum("kij,kj->ki", np.nan_to_num(cov[flat]), weights)
        slack = 1e-5 * np.sqrt(np.abs(variances[flat])) + 1e-8 * sizes
        beyond = used[flat] & (np.abs(errors[flat] - explained) > slack)
        squared[flat[beyond.any(axis=1)]] = np.inf
    return Distances(squared, whitening.rank, whitening.log_det)


def state_distances(problem: Problem, y: Any) -> Distances:
    errors = errors_of(problem, y, with_cov=True)
    return _distances(errors.values, errors.cov, errors.sizes)


def innovation_distances(problem: Problem) -> Distances:
    result = record(
        problem, ("innovation", "measurement_cov"), "a filter that keeps an innovation covariance"
    )
    sizes = np.fmax.reduce(np.abs(problem.rows.z), axis=0)
    return _distances(result["innovation"], result["measurement_cov"], sizes)


def nees(estimator: Any, X: Any, y: Any, *, u: Any = None, t: Any = None) -> Any:
    """The normalised estimation error squared, ``eᵀ P⁻¹ e``, at each row.

    For a consistent filter it is χ², with a degree of freedom for each state whose truth is known.
    The arguments are those of `rmse_over_time`.

    Returns
    -------
    nees : array of shape (n_steps,)
        Several series keep the shape that X had. It is NaN at a row without a truth, and infinite
        where the error lies in a direction that the filter gives no variance.

    Examples
    --------
    >>> import estimkit as ek
    >>> data = ek.datasets.make_spring(n_series=50, random_state=0)
    >>> ekf = ek.ExtendedKalmanFilter(data.model, Q=data.Q, R=data.R)
    >>> print(ek.metrics.nees(ekf, data.measurements, data.states).mean().round(1))
    2.0
    """
    problem = problem_of(estimator, X, u, t)
    return problem.rows.restore(state_distances(problem, y).squared)


def nis(estimator: Any, X: Any, *, u: Any = None, t: Any = None) -> Any:
    """The normalised innovation squared, ``νᵀ S⁻¹ ν``, at each row. It needs no true states.

    For a consistent filter it is χ², with a degree of freedom for each channel that is there.
    The arguments are those of `rmse_over_time`.

    Returns
    -------
    nis : array of shape (n_steps,)
        Several series keep the shape that X had. It is NaN at a row without a measurement, or
        whose prediction is still diffuse.

    Examples
    --------
    >>> import estimkit as ek
    >>> ek.metrics.nis(ek.KalmanFilter(Q=1.0, R=2.0, x0=[0.0], P0=1.0), [4.0, 4.0])
    array([4., 1.])
    """
    problem = problem_of(estimator, X, u, t)
    return problem.rows.restore(innovation_distances(problem).squared)
