"""The sensitivity and robustness metrics of Saha, Ghosh and Goswami."""

from typing import Any, NamedTuple

import numpy as np

from estimkit._data.types import Array
from estimkit._runtime.problem import Problem
from estimkit.metrics._runs import problem_of, record
from estimkit.metrics._whitening import whiten


class RobustnessSensitivity(NamedTuple):
    """What `robustness_sensitivity` gives.

    Attributes
    ----------
    J1, J2, n_q : float
        Over all the rows that have a measurement. `n_q` is the logarithm of the mean.
    J1_per_step, J2_per_step, n_q_per_step : arrays of shape (n_steps,)
        NaN at a row without a measurement, or whose prediction is still diffuse. Several series
        keep the shape that X had.
    """

    J1: float
    J2: float
    n_q: float
    J1_per_step: Any
    J2_per_step: Any
    n_q_per_step: Any


def _project(H: Array, P: Array) -> Array:
    return H @ P @ H.swapaxes(1, 2)


def measure(
    problem: Problem, settings: Any = None, n_jobs: int | None = None
) -> RobustnessSensitivity:
    outputs = ("H", "predicted_cov", "step_Q", "moved", "R", "row_noise")
    result = record(problem, outputs, "a Gaussian filter", settings, n_jobs)
    H, P = result["H"], result["predicted_cov"]
    diffuse = np.isinf(P)
    seen = ~np.isnan(problem.rows.z)
    if diffuse.any():
        seen &= _project(np.abs(H), diffuse).diagonal(axis1=1, axis2=2) == 0
        P = np.where(diffuse, 0.0, P)
    if not (counted := seen.any(axis=1)).any():
        raise ValueError("J1 and J2 need a row of X with a measurement and a finite prediction.")
    pairs = seen[:, :, None] & seen[:, None, :]
    spread, B, R, noise = (
        np.where(pairs, M, 0.0)
        for M in (
            _project(H, P),
            _project(H, result["step_Q"]) * result["moved"].reshape(-1, 1, 1),
            result["R"],
            result["row_noise"],
        )
    )
    terms = whiten(spread + noise).ratio(R), whiten(spread).ratio(B), np.einsum("kii->k", B)
    J1, J2, size = (float(term[counted].mean()) for term in terms)
    steps = [np.where(counted, np.maximum(term, 0.0), np.nan) for term in terms]
    with np.errstate(divide="ignore"):
        n_q, steps[2] = float(np.log10(size)), np.log10(steps[2])
    return RobustnessSensitivity(J1, J2, n_q, *map(problem.rows.restore, steps))


def robustness_sensitivity(
    estimator: Any, X: Any, *, u: Any = None, t: Any = None
) -> RobustnessSensitivity:
    """The sensitivity J1, the robustness J2 and the size n_q of a Gaussian filter's Q.

    With ``A = H F P Fᵀ Hᵀ`` and ``B = H Q Hᵀ``, on the channels that a row has::

        J1 = tr((A + B + R)⁻¹ R)        J2 = tr((A + B)⁻¹ B)        n_q = log10(tr B)

    As Q grows, J1 falls and J2 rises, both between 0 and the number of channels. They come from
    Saha, Ghosh and Goswami, "Robustness and sensitivity metrics for tuning the extended Kalman
    filter", and are not the costs of the same names in `RRR`.

    Where ``A + B`` is singular, as with more channels than states, J2 is taken over the
    directions that the state can move, and stays below their number. A sigma-point filter's H is
    its best linear fit; what the fit leaves, and any fading or risk, widens A or the innovation
    covariance but not B or R.

    The arguments are those of `rmse_over_time`. No true states are needed.

    Returns
    -------
    metrics : RobustnessSensitivity

    Examples
    --------
    >>> import estimkit as ek
    >>> kf = ek.KalmanFilter(Q=1.0, R=6.0, x0=[0.0], P0=2.0)
    >>> metrics = ek.metrics.robustness_sensitivity(kf, [0.3, -0.1, 0.2])
    >>> round(metrics.J1, 3), round(metrics.J2, 3), metrics.n_q
    (0.667, 0.333, 0.0)
    """
    return measure(problem_of(estimator, X, u, t))
