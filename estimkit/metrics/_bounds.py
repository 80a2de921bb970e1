"""What the measurements can tell of the state, whichever filter reads them."""

from typing import Any

import numpy as np

from estimkit._data.checks import check_count
from estimkit._data.covariance import dense
from estimkit._data.reading.truth import read_truth
from estimkit._data.types import Array
from estimkit._runtime.problem import Problem
from estimkit.metrics._runs import mean_by_step, problem_of, record, step_numbers
from estimkit.metrics._track import Linearization, linearize_at, require_one_model
from estimkit.metrics._whitening import whiten


def _linearize(problem: Problem, y: Any) -> Linearization:
    """Along the true states, or without them along the filter's estimates."""
    require_one_model(problem)
    names = problem.plan.state_names
    if y is None:
        states = record(problem, ("mean",), "a filter")["mean"]
    else:
        states = read_truth(y, problem.rows, names).values
        if states.shape[1] < len(names) or np.isnan(states).any():
            raise ValueError(
                f"y must hold all {len(names)} states at every row, to linearise the model there. "
                "Leave y out to use the filter's estimates."
            )
    return linearize_at(problem, states, problem.settings)


def _initial_covariance(problem: Problem) -> Array:
    if problem.end is not None:
        raise ValueError('The bound starts from P0, so it needs start="prior".')
    if problem.plan.infinite_parts:
        raise ValueError('The bound needs a finite P0, not P0="diffuse". Give a wide one.')
    return np.mean([dense(P0) for P0 in problem.settings.P0], axis=0)


def _inform(P: Array, information: Array) -> Array:
    """(P⁻¹ + information)⁻¹, though either may be singular."""
    P = np.linalg.solve(np.eye(len(P)) + P @ information, P)
    return (P + P.T) / 2


def cramer_rao_bound(
    estimator: Any, X: Any, y: Any = None, *, u: Any = None, t: Any = None
) -> Array:
    """The posterior Cramér-Rao bound on the mean squared error of any filter, at each step.

    This is the recursion of Tichavský, Muravchik and Nehorai, with its expectations taken across
    the runs. For a linear model it is the Kalman filter's covariance. The estimator supplies only
    the model, Q, R, x0 and P0, which should be the true ones.

    It ignores what a Q or R that depends on the state reveals of the state. In directions where Q
    is zero it uses the runs' mean Jacobian, which is exact only if they share it.

    `estimator`, `X`, `u` and `t` are as for `rmse_over_time`. X says which measurements are
    missing.

    Parameters
    ----------
    y : array or frame, optional
        Every true state at every row. The default takes the filter's estimates in their place.

    Returns
    -------
    bound : array of shape (n_steps, n_states, n_states)
        The square roots of its diagonal bound `rmse_over_time`.

    Examples
    --------
    >>> import estimkit as ek
    >>> kf = ek.KalmanFilter(Q=0.0, R=1.0, x0=[0.0], P0=1.0)
    >>> ek.metrics.cramer_rao_bound(kf, [0.1, 0.4, 0.2]).ravel().round(3)
    array([0.5  , 0.333, 0.25 ])
    """
    problem = problem_of(estimator, X, u, t)
    rows = problem.rows
    F, H, Q, R = _linearize(problem, y)
    P, seen = _initial_covariance(problem), ~np.isnan(rows.z)
    sensor = whiten(R, seen)
    if (exact := sensor.rank < seen.sum(axis=1)).any():
        raise ValueError(
            f"The bound needs an invertible R, and it is singular at "
            f"{rows.describe_row(exact.argmax())}. Give R a positive diagonal."
        )

    def mean_square(A: Array) -> Array:
        return mean_by_step(rows, A.swapaxes(1, 2) @ A)

    mean_F, mean_Q, steps = mean_by_step(rows, F), mean_by_step(rows, Q), step_numbers(rows)
    # How F varies between runs is information on the state before the step.
    from_motion = mean_square(whiten(mean_Q).W[steps] @ (F - mean_F[steps]))
    from_sensor = mean_square(sensor.W @ H)
    bound = np.empty_like(mean_F)
    for k, (F_k, Q_k) in enumerate(zip(mean_F, mean_Q, strict=True)):
        bound[k] = P = _inform(F_k @ _inform(P, from_motion[k]) @ F_k.T + Q_k, from_sensor[k])
    return bound


def observability(
    estimator: Any,
    X: Any,
    y: Any = None,
    *,
    horizon: int | None = None,
    u: Any = None,
    t: Any = None,
) -> Any:
    """The singular values of the observability matrix at each row of a track.

    The matrix is ``[H; H F; H F²; ...]``, with the row's own Jacobians. A value near zero marks a
    combination of states that the measurements barely see there. The values depend on the units
    of the states and the channels. A missing measurement sees nothing.

    `estimator`, `X`, `y`, `u` and `t` are as for `cramer_rao_bound`.

    Parameters
    ----------
    horizon : int, optional
        How many blocks the matrix has. The default is the number of states.

    Returns
    -------
    singular_values : array of shape (n_steps, n_states)
        Largest first. Several series keep the shape that X had.

    Examples
    --------
    >>> import estimkit as ek
    >>> speedometer = ek.LinearModel(F=[[1, 1], [0, 1]], H=[[0, 1]])
    >>> ek.metrics.observability(ek.KalmanFilter(speedometer, Q=1.0, R=1.0), [2.0]).round(3)
    array([[1.414, 0.   ]])
    """
    problem = problem_of(estimator, X, u, t)
    F, H, _, _ = _linearize(problem, y)
    n = F.shape[1]
    blocks = [H]
    for _ in range((n if horizon is None else check_count("horizon", horizon)) - 1):
        blocks.append(blocks[-1] @ F)
    values = np.linalg.svd(np.concatenate(blocks, axis=1), compute_uv=False)
    return problem.rows.restore(np.pad(values, [(0, 0), (0, n - values.shape[1])]))
