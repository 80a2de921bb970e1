"""The ensemble Kalman filter."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from estimkit._data.checks import check_count, check_flag, check_number
from estimkit._data.covariance import dense
from estimkit._data.errors import FilterError
from estimkit._data.types import Array
from estimkit._kernels.sampling import ensemble
from estimkit._kernels.sampling.cloud import Cloud
from estimkit._kernels.sampling.regression import Regression, regress
from estimkit._kernels.status import SINGULAR
from estimkit._runtime.engine import Backward, Clock
from estimkit._runtime.sampling import (
    OnDemand,
    SamplingEngine,
    SamplingPlan,
    SeededSettings,
    demand,
)
from estimkit._runtime.start.starter import LARGE
from estimkit.filters._base.single import BaseFilter
from estimkit.models._base import Shape

_SMALL = 64  # states and channels; up to here, square matrices cost too little to avoid
_SQUARE = ("cov", "predicted_cov", "smoothed_cov", "measurement_cov", "gain_transposed")


@dataclass(eq=False, repr=False, kw_only=True)
class EnsembleKalmanFilter(BaseFilter):
    """A Kalman filter whose covariance is that of a set of members, for models with many states.

    It needs no Jacobian, and its time and memory grow in proportion to the number of states. With
    more than 64 states or channels it forms no square matrix over them unless one is given (`Q`,
    `R` or `P0` as a matrix or function) or asked for (`cov`, `gain`, `forecast`, `sample`).

    It takes the arguments of `KalmanFilter` from `model` to `n_jobs`, and has its attributes;
    above 64 states or channels, a diagonal `Q_`, `R_` or `P0_` is a vector. Its `Estimates`
    also have `members`.

    Parameters
    ----------
    n_members : int, default=100
    square_root : bool, default=False
        Shrink the members to the Kalman covariance exactly. By default the filter is stochastic:
        each member is updated with a perturbed measurement of its own.
    inflation : float, default=1.0
        Before a step, each member's deviation from the mean is multiplied by this, to make up
        for the spread that a small ensemble loses. A row with no measurement adds none.
    random_state : int or numpy generator, optional
        An integer gives the same results on every call, whatever `n_jobs` is.

    See Also
    --------
    ParticleFilter : For few states, of any distribution.

    References
    ----------
    Evensen, *Data Assimilation: The Ensemble Kalman Filter*, 2009.

    Examples
    --------
    >>> import estimkit as ek
    >>> enkf = ek.EnsembleKalmanFilter(Q=1.0, R=2.0, x0=[0.0], P0=1.0, n_members=20_000,
    ...                                random_state=0)
    >>> enkf.predict([4.0, 4.0]).round(1).ravel()
    array([2., 3.])
    """

    n_members: int = 100
    square_root: bool = False
    inflation: float = 1.0
    random_state: Any = None

    _eager_outputs = ("mean", "variance")

    def _make_plan(self, shape: Shape, free: Sequence[int]) -> "_EnsemblePlan":
        return _EnsemblePlan(self, shape, free)


class _EnsemblePlan(SamplingPlan):
    count_name = "n_members"
    stored_copies = 2
    compact = True
    bulky_outputs: tuple[str, ...] = ("members", "smoothed_members")

    def __init__(self, estimator: EnsembleKalmanFilter, shape: Shape, free: Sequence[int]) -> None:
        super().__init__(estimator, shape, free)
        self.count = check_count("n_members", estimator.n_members, 2)
        self.square_root = check_flag("square_root", estimator.square_root)
        self.inflation = check_number("inflation", estimator.inflation, 1)
        self.check_size()
        if self.compact and max(self.lowered.n_states, self.lowered.n_channels) > _SMALL:
            self.bulky_outputs += _SQUARE
            return
        self.compact = False
        self.Q, self.R = dense(self.Q), dense(self.R)
        if self.P0 is not None and self.P0.ndim == 2:
            self.P0 = np.diag(self.P0[0])[None]

    def diagonal_noises(self) -> tuple[str, ...]:
        P0 = None if self.P0 is None else self.P0[0]
        held: dict[str, Any] = {"Q": self.Q, "R": self.R, "P0": P0}
        lowered = self.lowered
        spreads = (lowered.gaps_matter or lowered.integrates_noise) and lowered.n_states <= LARGE
        if self.spec.noise is not None or spreads:
            del held["Q"]
        return tuple(k for k, M in held.items() if self.compact and (M is None or np.ndim(M) == 1))

    def build(self, clock: Clock) -> "_EnsembleEngine":
        return _EnsembleEngine(self, clock)


def _regression(A: Array, Y: Array, n_residuals: int, **fields: Any) -> Regression:
    (count, n), m = A.shape, Y.shape[1]
    width = min(count, n + m)
    shapes = {
        "residuals": (n_residuals, m),
        "shifts": (n_residuals, n),
        "carried": (count, width),
        "gathered": (n_residuals, width),
        "channel": (width, 1),
        "y": (count, 1),
        "left": (n_residuals, 1),
        "gain": (1, width),
    }
    buffers = {name: np.zeros(shape) for name, shape in shapes.items()}
    return Regression(A=A, Y=Y, mixes=width < n + m, **buffers, **fields)


class _Summaries(dict[str, Array]):
    """Some of a cloud's summaries. A bank of filters may look up the covariance as well."""

    def __init__(self, cloud: Cloud, parts: tuple[str, ...]) -> None:
        super().__init__({part: demand(cloud, part) for part in parts})
        self.cloud = cloud

    def __missing__(self, part: str) -> Array:
        return demand(self.cloud, part)


class _EnsembleEngine(SamplingEngine):
    def __init__(self, plan: _EnsemblePlan, clock: Clock) -> None:
        super().__init__(plan, clock, centred=True)
        sampler, self.large = self.sampler, plan.compact
        members, self._rounding = sampler.points, np.zeros(len(clock.z))
        analysis = self._on_measurements(1 if plan.square_root else plan.count, strict=True)
        if plan.square_root:
            analysis.shrunk = np.zeros_like(sampler.draws)
        self.ensemble = s = ensemble.Ensemble(
            sampler=sampler,
            inflation=plan.inflation,
            square_root=plan.square_root,
            forecast=np.zeros_like(members),
            analysis=analysis,
            analyse=regress.bind(analysis),
        )
        self.predict, self.update = ensemble.predict.bind(s), ensemble.update.bind(s)
        carried = {"members": members, "updated": s.view("updated")}
        self.state.update(carried)
        self.outputs.entries.update(
            carried, predicted_members=s.forecast, gain_transposed=self._demand_gain
        )
        self._gain: ensemble.EnsembleGain | None = None
        self._backward: Backward | None = None

    def _on_measurements(self, n_residuals: int, strict: bool) -> Regression:
        s = self.sampler
        return _regression(
            s.prior.deviations, s.expected.deviations, n_residuals,
            std=s.sensor.std, observed=s.sensor.observed, rounding=self._rounding, strict=strict,
        )  # fmt: skip

    def _demand_gain(self) -> Array:
        if self._gain is None:
            regression = self._on_measurements(len(self.clock.z), strict=False)
            self._gain = ensemble.EnsembleGain(
                sampler=self.sampler, regression=regression, regress=regress.bind(regression)
            )
        self.ensemble.find_gain = ensemble.find_gain.bind(self._gain)
        return self._gain.regression.shifts

    def forget_demands(self) -> None:
        super().forget_demands()
        self.ensemble.find_gain = None  # type: ignore[assignment]

    def initial(self, settings: SeededSettings) -> dict[str, Array]:
        return {
            **super().initial(settings),
            "members": np.zeros((1, *self.sampler.points.shape)),
            "updated": np.ones(1, dtype=np.int64),
        }

    def backward(self) -> Backward:
        if self._backward is None:
            sampler, n = self.sampler, self.lowered.n_states
            smoothed, earlier, forecast = (
                self.cloud_of(points, self.even)
                for points in (*np.zeros((2, *sampler.points.shape)), self.ensemble.forecast)
            )
            regression = _regression(
                sampler.prior.deviations, forecast.deviations, len(self.even),
                std=np.zeros(n), observed=np.ones(n), rounding=np.zeros(n),
            )  # fmt: skip
            s = ensemble.EnsembleSmoother(
                ensemble=self.ensemble,
                smoothed=smoothed,
                earlier=earlier,
                forecast=forecast,
                regression=regression,
                regress=regress.bind(regression),
            )
            outputs: Any = OnDemand(
                **self.summaries("smoothed_", smoothed), smoothed_members=smoothed.points
            )
            parts = ("mean",) if self.large else ("mean", "cov")
            self._backward = Backward(
                ensemble.start_members.bind(s),
                ensemble.smooth_step_members.bind(s),
                filtered=("members", "updated"),
                replayed=("predicted_members",),
                outputs=outputs,
                first=_Summaries(earlier, parts),
            )
        return self._backward

    def failure(self, status: int, where: str) -> BaseException:
        if status == SINGULAR:
            return FilterError(
                f"The members have no spread left at {where} in a direction that is measured "
                "exactly, and the measurement differs from them. Give R a positive diagonal."
            )
        return super().failure(status, where)
