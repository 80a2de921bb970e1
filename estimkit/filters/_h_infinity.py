"""The filter that bounds the worst case, whatever the noise's distribution."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from estimkit._data.checks import check_number
from estimkit._data.errors import FilterError
from estimkit._data.types import Array
from estimkit._kernels.gaussian import inflation
from estimkit._kernels.status import INFEASIBLE_GAMMA
from estimkit._runtime.engine import Backward, Clock
from estimkit._runtime.gaussian.engine import GaussianEngine
from estimkit._runtime.gaussian.options import check_weights
from estimkit._runtime.gaussian.plan import GaussianPlan
from estimkit.filters._base.gaussian import GaussianFilter


class _BoundedEngine(GaussianEngine):
    may_settle = False

    def impose(self, gamma: float, weights: Array) -> None:
        self.gamma = gamma
        self.bound = self.new_inflation(
            self.measurement, risk=0.5 / gamma**2, root_weights=np.sqrt(weights)
        )
        self.gaussian.screen = inflation.bound_energy.bind(self.bound)

    def backward(self) -> Backward:
        raise ValueError(
            "HInfinityFilter has no smoother: with a finite gamma its P is not a covariance. "
            "Use KalmanFilter to smooth, and MaximumLikelihood or ScoreSearch to tune this filter."
        )

    def failure(self, status: int, where: str) -> BaseException:
        if status != INFEASIBLE_GAMMA:
            return super().failure(status, where)
        return FilterError(
            f"gamma={self.gamma:g} cannot be met at {where}, where it must be above "
            f"{math.sqrt(0.5 / self.bound.limit):.6g}."
        )


@dataclass(eq=False, repr=False, kw_only=True)
class HInfinityFilter(GaussianFilter):
    """The H∞ filter in the game-theoretic form of Simon's *Optimal State Estimation*.

    The update is ``P = ((P⁻)⁻¹ + Hᵀ R⁻¹ H - W / γ²)⁻¹`` and ``K = P Hᵀ R⁻¹``. For a linear model
    the energy of the errors in `predicted_mean`, weighted by W, is then below γ² times the energy
    of the disturbances, weighted by the inverses of P0, Q and R. A nonlinear model is linearised.

    It takes the arguments of `KalmanFilter`, except `square_root`, `outliers`,
    `smoother_iterations` and a diffuse `P0`.

    Parameters
    ----------
    gamma : float, optional
        The bound γ. A smaller one is more cautious, until it cannot be met and an error gives the
        limit. The default is no bound, which is the Kalman filter.
    error_weights : array of shape (n_states,), optional
        The diagonal of W. The default is the identity.

    See Also
    --------
    RiskSensitiveCQKF : Widens the prediction instead.

    References
    ----------
    Simon, *Optimal State Estimation*, 2006.

    Examples
    --------
    >>> import estimkit as ek
    >>> ek.HInfinityFilter(Q=0.0, R=1.0, x0=[0.0], P0=1.0, gamma=2.0).predict([7.0]).round(9)
    array([[4.]])
    """

    gamma: float | None = None
    error_weights: ArrayLike | None = None

    def _check_plan(self, plan: GaussianPlan) -> None:
        self._refuse("square_root", "outliers", "smoother_iterations")
        if plan.diffuse:
            raise ValueError('HInfinityFilter does not take P0="diffuse".')
        if self.gamma is not None:
            check_number("gamma", self.gamma, 0, ends="(]")
        elif self.error_weights is not None:
            raise ValueError("error_weights needs a gamma.")
        self._error_weights(plan)

    def _error_weights(self, plan: GaussianPlan) -> Array:
        n_own = plan.spec.state_space.n_dims
        return check_weights("error_weights", self.error_weights, n_own, plan.lowered.n_states)

    def _engine(self, plan: GaussianPlan, clock: Clock) -> GaussianEngine:
        if self.gamma is None:
            return super()._engine(plan, clock)
        engine = _BoundedEngine(plan, clock)
        engine.impose(self.gamma, self._error_weights(plan))
        return engine
