"""The Kalman filter with a constant gain."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from estimkit._data.checks import as_finite
from estimkit._data.errors import FilterError
from estimkit._data.types import Array
from estimkit._kernels.gaussian import covariance
from estimkit._kernels.noise import row_noise, step_noise
from estimkit._kernels.sweep import DT
from estimkit._runtime.engine import Backward, Clock
from estimkit._runtime.failures import explain
from estimkit._runtime.gaussian.engine import GaussianEngine
from estimkit._runtime.gaussian.plan import GaussianPlan
from estimkit._runtime.problem import Pass, Problem
from estimkit._runtime.wiring import RowValues, Settings, Steps
from estimkit.filters._base.gaussian import GaussianFilter
from estimkit.filters._kalman import require_linear
from estimkit.models._base import Shape


class _SteadyEngine(GaussianEngine):
    given_gain: Array | None = None

    def wire_update(self) -> None:
        link = self.measurement.link
        link.held = np.zeros_like(link.Kt)
        cost = link.J.size * (len(link.x) + len(link.value)) * 2
        self.measurement.allow_conditioning(
            covariance.condition_on_gain.bind_small(link, cost, J=self.measurement.known)
        )

    def load(self, settings: Settings, steps: Steps) -> list[RowValues]:
        if 3 in (settings.Q.ndim, settings.R.ndim):
            raise ValueError("A steady state needs a constant Q and R, not a per-step stack.")
        F, H, Q, R = self._matrices(settings)
        try:
            self.gain, self.steady_cov = _steady_state(F, H, Q, R, self.given_gain)
        except (np.linalg.LinAlgError, ValueError) as error:
            raise FilterError(
                "The filter has no steady state: an unstable or drifting state is not seen by the "
                f"measurements, or is not held by the gain ({error}). Use KalmanFilter."
            ) from None
        self.measurement.link.held[...] = self.gain.T
        return super().load(settings, steps)

    def _matrices(self, settings: Settings) -> tuple[Array, ...]:
        """F, H, Q and R for the model's own step."""
        wiring, now, step = self.wiring, self.clock.now, self.lowered.step
        before, now[DT] = now[DT], step
        wiring.load(settings, Steps(0, lambda: np.array([step])))
        status = step_noise.bind(wiring.noise)() or row_noise.bind(wiring.noise)()
        for port in (wiring.f, wiring.h):
            port.evaluate(np.zeros((1, self.lowered.n_states)), jacobian=True)
        now[DT] = before
        if status:
            raise explain(status, "row 0", wiring)
        return wiring.f.J, wiring.h.J, wiring.noise.step_Q, wiring.noise.R

    def backward(self) -> Backward:
        if self.given_gain is not None:
            raise ValueError(
                "A filter with a gain of your own has no smoother. Leave gain as None."
            )
        return super().backward()


def _steady_state(F: Array, H: Array, Q: Array, R: Array, K: Array | None) -> tuple[Array, Array]:
    """The gain, and the covariance after each update."""
    if K is None:
        size = np.trace(R) or 1.0
        prior = size * scipy.linalg.solve_discrete_are(F.T, H.T, Q / size, R / size)
        K = np.linalg.solve(H @ prior @ H.T + R, H @ prior).T
        kept = np.eye(len(F)) - K @ H
        P = kept @ prior @ kept.T + K @ R @ K.T
    else:
        kept = np.eye(len(F)) - K @ H
        if np.abs(np.linalg.eigvals(kept @ F)).max() >= 1:
            raise ValueError("its errors do not die away")
        P = scipy.linalg.solve_discrete_lyapunov(kept @ F, kept @ Q @ kept.T + K @ R @ K.T)
    return K, (P + P.T) / 2


class _SteadyPlan(GaussianPlan):
    tries_starts = False

    def complete(self, problem: Problem, Q: Any, R: Any) -> Settings:
        settings = super().complete(problem, Q, R)
        if self.P0 is not None:
            return settings
        return settings.but(P0=self.solve(settings)[1][None])

    def solve(self, settings: Settings) -> tuple[Array, Array]:
        engine: Any
        with self.borrow() as engine:
            engine.load(settings, Steps(0, lambda: np.array([self.lowered.step])))
            return engine.gain.copy(), engine.steady_cov


@dataclass(eq=False, repr=False, kw_only=True)
class SteadyStateKalmanFilter(GaussianFilter):
    """A linear filter whose gain never changes.

    The gain is the limit of the Kalman gain, from the Riccati equation, or one that you give. On
    `ConstantVelocity` the gain ``[g, h / dt]`` is the g-h filter, and on `ConstantAcceleration`
    ``[g, h / dt, 2 k / dt²]`` is the g-h-k filter. The covariances are the true ones under that
    gain, through gaps too. By default P0 is their steady value.

    It takes the arguments of `KalmanFilter` from `model` to `n_jobs`, and ``outliers="gate"``.

    Parameters
    ----------
    gain : array of shape (n_states, n_channels), optional
        A vector will do for one channel.

    Attributes
    ----------
    gain_ : array of shape (n_states, n_channels)

    See Also
    --------
    KalmanFilter : Its gain follows the covariance.

    References
    ----------
    Simon, *Optimal State Estimation*, 2006.

    Examples
    --------
    >>> import estimkit as ek
    >>> gh = ek.SteadyStateKalmanFilter(ek.models.ConstantVelocity(1), gain=[0.5, 0.25], x0=[0, 0])
    >>> gh.fit_transform([4.0, 5.0])
    array([[2. , 1. ],
           [4. , 1.5]])
    """

    gain: ArrayLike | None = None

    def _make_plan(self, shape: Shape, free: Sequence[int]) -> GaussianPlan:
        if free:
            raise ValueError(
                "A constant gain cannot learn parameters as extra states. Use MaximumLikelihood, "
                "or tune a KalmanFilter."
            )
        return _SteadyPlan(self, shape, free)

    def _check_plan(self, plan: GaussianPlan) -> None:
        self._refuse(
            "square_root",
            "iterations",
            "smoother_iterations",
            "fading",
            "risk",
            "risk_fraction",
            "risk_weights",
        )
        if any(len(term.states) and not term.drifts for term in plan.lowered.errors.terms):
            raise ValueError(
                "A constant gain cannot estimate a Bias, Scale or Delay. Fit a KalmanFilter, and "
                "give each error that value, with std=0."
            )
        require_linear(plan, "ExtendedKalmanFilter")
        if plan.diffuse or self.outliers == "downweight":
            raise ValueError(
                'A constant gain allows neither P0="diffuse" nor outliers="downweight".'
            )
        if plan.lowered.per_series:
            raise ValueError("One constant gain cannot serve parameters that differ by series.")
        if plan.has_stacks or (plan.backend == "compiled" and not plan.lowered.is_invariant()):
            raise ValueError("A steady state needs a model and noise that do not change with time.")
        if plan.shape.stamped and plan.dt is None:
            raise ValueError("With time stamps, give the model the dt that the steady gain is for.")
        self._given_gain(plan)

    def _given_gain(self, plan: GaussianPlan) -> Array | None:
        if self.gain is None:
            return None
        if plan.hidden_names:
            raise ValueError("A gain of your own has no rows for a Drift. Leave gain as None.")
        gain, shape = as_finite("gain", self.gain), (plan.lowered.n_states, plan.lowered.n_channels)
        if gain.shape != shape and not (shape[1] == 1 and gain.size == shape[0]):
            raise ValueError(f"gain has shape {gain.shape}, but (n_states, n_channels) is {shape}.")
        return gain.reshape(shape)

    def _engine(self, plan: GaussianPlan, clock: Clock) -> GaussianEngine:
        engine = _SteadyEngine(plan, clock)
        engine.given_gain = self._given_gain(plan)
        return engine

    def _describe_fit(self, problem: Problem, result: Pass) -> None:
        super()._describe_fit(problem, result)
        self.gain_ = problem.plan.solve(problem.settings)[0][: len(problem.plan.state_names)]
