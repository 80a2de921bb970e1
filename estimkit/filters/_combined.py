"""The combined Kalman filter: one group of channels, then another."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from estimkit._data.types import Array
from estimkit._kernels.gaussian import staged
from estimkit._kernels.tape import tape
from estimkit._runtime.engine import Clock
from estimkit._runtime.gaussian.engine import GaussianEngine
from estimkit._runtime.gaussian.plan import GaussianPlan
from estimkit._runtime.wiring import RowValues, Settings, Steps
from estimkit.filters._base.gaussian import GaussianFilter
from estimkit.models._spaces import locate


class _StagedEngine(GaussianEngine):
    may_settle = False

    def split(self, stages: Array) -> None:
        n, m = self.lowered.n_states, len(stages)
        self._kept = [(buffer, buffer.copy()) for buffer in self.transition.image.values()]
        self.staged = s = staged.Staged(
            gaussian=self.gaussian,
            update=self.update,
            stages=stages,
            kept_prior=tape(self._kept),
            S=np.zeros((m, m)),
            Kt=np.zeros((m, n)),
            **{name: np.zeros(m) for name in ("z", "expected", "innovation")},
        )
        self.update = staged.update_in_stages.bind(s)
        self.outputs.update(
            measurement_mean=s.expected,
            measurement_cov=s.S,
            innovation=s.innovation,
            gain_transposed=s.Kt,
            nis=s.view("nis"),
        )

    def load(self, settings: Settings, steps: Steps) -> list[RowValues]:
        across = self.staged.stages[:, None] != self.staged.stages
        if isinstance(settings.R, np.ndarray) and (settings.R * across).any():
            raise ValueError(
                "R correlates channels of different stages, which CombinedKalmanFilter cannot use."
            )
        return super().load(settings, steps)


@dataclass(eq=False, repr=False, kw_only=True)
class CombinedKalmanFilter(GaussianFilter):
    """An extended filter that updates on most channels first, and then on the rest.

    The second stage is linearised at the result of the first. With a `RadarSensor` this is the
    combined filter that Bizup and Brown study, under either `linearization`. Each channel's
    innovation and gain are those of its own stage, and the stages' noises must be uncorrelated.

    It takes the arguments of `KalmanFilter`, except `outliers` and a diffuse `P0`.

    Parameters
    ----------
    second_stage : list of str or int, default=(-1,)
        The channels of the second stage. The last is a radar's range rate.

    See Also
    --------
    ExtendedKalmanFilter : Updates on all channels at once.

    References
    ----------
    Bizup and Brown, "The over-extended Kalman filter - don't use it!".

    Examples
    --------
    >>> import estimkit as ek
    >>> radar = ek.models.RadarSensor(cartesian=True, linearization="alternative")
    >>> combined = ek.CombinedKalmanFilter(ek.models.ConstantVelocity(2, sensor=radar))
    """

    second_stage: Sequence[str | int] = (-1,)

    def _check_plan(self, plan: GaussianPlan) -> None:
        self._refuse("outliers")
        if plan.diffuse:
            raise ValueError('CombinedKalmanFilter does not take P0="diffuse".')
        if len(plan.measurement_space.turns):
            raise ValueError("CombinedKalmanFilter does not take quaternion_measurements.")
        self._stages(plan)

    def _stages(self, plan: GaussianPlan) -> Array:
        m = plan.lowered.n_channels
        second = locate("second_stage", self.second_stage, m, plan.shape.channel_names)
        return np.isin(np.arange(m), second).astype(np.int64)

    def _engine(self, plan: GaussianPlan, clock: Clock) -> GaussianEngine:
        engine = _StagedEngine(plan, clock)
        engine.split(self._stages(plan))
        return engine
