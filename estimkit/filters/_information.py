"""The Kalman filter with its update in information form."""

import numpy as np

from estimkit._kernels.gaussian import information
from estimkit._runtime.engine import Clock
from estimkit._runtime.gaussian.engine import GaussianEngine
from estimkit._runtime.gaussian.plan import GaussianPlan
from estimkit.filters._base.gaussian import GaussianFilter


class _InformationEngine(GaussianEngine):
    def wire_update(self) -> None:
        n, m = self.lowered.n_states, self.lowered.n_channels
        s = information.Information(
            **self.review_fields(),
            **{name: np.zeros((n, n)) for name in ("Y", "Y_prior", "state_L")},
            weighted_J=np.zeros((m, n)),
            state_floor=np.zeros(n),
            state_pivots=np.zeros(n),
            left=np.zeros(m),
        )
        self.measurement.allow_conditioning(information.condition_information.bind(s))
        self.measurement.link.correct = information.correct_information.bind(s)
        self.outputs["information"] = s.Y


class InformationFilter(GaussianFilter):
    """The Kalman filter in terms of the inverse covariance: ``Y = (P⁻)⁻¹ + Hᵀ R⁻¹ H``.

    It never factors the innovation covariance, which suits many channels with a diagonal R.
    `Estimates.information` holds Y. R and the predicted covariance must be invertible; for a
    start with no information at all, use ``KalmanFilter(P0="diffuse")``. A nonlinear model is
    linearised as by `ExtendedKalmanFilter`.

    It takes the arguments of `KalmanFilter`, except `square_root`.

    See Also
    --------
    KalmanFilter : The same estimates, in covariance form.

    References
    ----------
    Simon, *Optimal State Estimation*, 2006.

    Examples
    --------
    >>> import estimkit as ek
    >>> estimates = ek.InformationFilter(Q=0.0, R=0.5, x0=[0.0], P0=1.0).filter([1.0, 1.0])
    >>> estimates.information.ravel().round(9)
    array([3., 5.])
    """

    def _check_plan(self, plan: GaussianPlan) -> None:
        self._refuse("square_root")
        if plan.diffuse:
            raise ValueError('InformationFilter does not take P0="diffuse". KalmanFilter does.')

    def _engine(self, plan: GaussianPlan, clock: Clock) -> GaussianEngine:
        return _InformationEngine(plan, clock)
