"""A continuous model's step, and the noise that it gathers, wired to the integrators."""

import contextlib
from typing import TYPE_CHECKING, Any

import numpy as np

from estimkit._compiler.native.struct import Routine
from estimkit._data.covariance import Covariance
from estimkit._data.types import Array
from estimkit._kernels.time import flow, implicit, van_loan
from estimkit._runtime.model.adapted import tangent
from estimkit._runtime.model.port import Port, RoutinePort, repeated

if TYPE_CHECKING:
    from estimkit._runtime.wiring import Wiring

_LARGE = 100  # states; above this, a filter that needs no Jacobian is not made to form one


class FlowPort(RoutinePort):
    """Stands for f. Its source is one Runge-Kutta step, which the kernel repeats as it must."""

    def __init__(self, wiring: "Wiring", coarse: Array) -> None:
        lowered: Any = wiring.lowered
        super().__init__(lowered.trial, wiring, lowered.state_space.size)
        n = self._n
        self._slopes: Array | None = None
        self.accuracy = flow.Accuracy(
            coarse=coarse,
            **{name: np.zeros(n) for name in ("reach", "order", "diffusion", "allowed")},
        )

    @property
    def slopes(self) -> Array:
        if self._slopes is None:
            self._slopes = np.zeros((2 * self._n, self._n))
        return self._slopes

    @property
    def J(self) -> Array:
        return self.slopes[: self._n]

    @property
    def pattern(self) -> Array:
        return repeated(self.source.pattern[: self._n])

    def bind(self, x: Array, out: Array, jacobian: bool = False, P: Array | None = None) -> Routine:
        return flow.flow.bind(self._flow(x, out, jacobian, P))

    def bind_noise(self, x: Array, noise: van_loan.VanLoan) -> Routine:
        """A routine that follows the path from x, and gathers the noise along it."""
        s = self._flow(x, np.zeros_like(x), False, None, needs_rate=True)
        s.adds_noise, s.noise, s.A_before = 1, noise, np.zeros_like(noise.A)
        s.A_now, space = s.stiff.A, self._wiring.lowered.state_space
        if len(space.turns):
            s.A_now, at = np.zeros_like(noise.A), s.stiff.point
            s.project = tangent(space, space, s.stiff.A, s.A_now, x=at, y=at, rate=s.stiff.slope)
        return flow.flow.bind(s)

    def _flow(
        self, x: Array, out: Array, jacobian: bool, P: Array | None, needs_rate: bool = False
    ) -> flow.Flow:
        wiring, n = self._wiring, self._n
        lowered: Any = wiring.lowered
        x, y, result, k = x.reshape(-1, n), np.zeros(n), np.zeros(2 * n), n * jacobian
        results, one = np.zeros((len(x), 2 * n)), Port(self.source, wiring)
        s = flow.Flow(
            window=wiring.window(is_substep=True),
            accuracy=self.accuracy,
            substeps=lowered.spec.substeps or 0,
            shortest=2.0**-14 if lowered.step_reads_time else 2.0**-8,
            x=x,
            out=out.reshape(x.shape),
            step_all=self.bind_to(x, results, self.slopes if jacobian else None, P),
            results=results,
            step_one=one.bind(y, result, jacobian, P),
            y=y,
            result=result,
            total=np.zeros((k, k)),
            work=np.zeros((k, k)),
            tolerance=np.zeros(n),
            stiff=implicit.Implicit(),
        )
        if jacobian:
            s.slopes, s.step_slopes = self.slopes, one.J
        if needs_rate or (not lowered.spec.substeps and (jacobian or n <= _LARGE)):
            s.stiff = self._implicit(s, 1 + k, P)
            self._wiring.defer(s, "step_stiff", implicit.implicit_step, s.stiff)
        self._wiring.defer(s, "integrate", flow.integrate, s)
        return s

    def _implicit(self, s: flow.Flow, width: int, P: Array | None) -> implicit.Implicit:
        lowered: Any = self._wiring.lowered
        n, rate = self._n, Port(lowered.rate, self._wiring)
        point, slope = np.zeros((2, n))
        return implicit.Implicit(
            window=s.window,
            tolerance=s.tolerance,
            rate=rate.bind(point, slope, True, P),
            point=point,
            slope=slope,
            A=rate.J,
            increments=np.zeros((5 * n, width)),
            correction=np.zeros((n, 1)),
            LU=np.zeros((n, n)),
            pivots=np.zeros(n, dtype=np.int64),
            **{name: np.zeros((n, width)) for name in ("before", "after", "error", "known")},
        )

    def ask_for(self, Q: Covariance, R: Covariance, per: float) -> None:
        """Set the accuracy by this noise. Q counts only if it is for a length of time, `per`."""
        a, space = self.accuracy, self._wiring.lowered.state_space
        effects, a.order[:] = self._sight()
        with np.errstate(all="ignore"):
            shows = np.sqrt(_variances(R, len(effects)))[:, None] / effects
        reach = np.where(shows > 0, shows, np.inf).min(axis=0)
        a.reach[:] = np.where(reach < np.inf, reach, 0.0)
        a.diffusion[space.entries] = _variances(Q, space.n_dims) / per if per else 0.0
        a.last_dt = np.nan

    def _sight(self) -> tuple[Array, Array]:
        """For each state: its effect on each channel, and how many integrations that takes."""
        lowered: Any = self._wiring.lowered
        if lowered.sight is None:
            effects, order = np.zeros((lowered.n_channels, self._n)), np.zeros(self._n)
            if self._n <= _LARGE:
                with contextlib.suppress(Exception), np.errstate(all="ignore"):
                    _look(self._wiring.at_typical_row(), effects, order)
            lowered.sight = effects, order
        return lowered.sight


def _look(wiring: "Wiring", effects: Array, order: Array) -> None:
    lowered: Any = wiring.lowered
    rate, h = Port(lowered.rate, wiring), Port(lowered.h, wiring)
    for port in (rate, h):
        port.evaluate(lowered.typical_state[None], jacobian=True)
    effect = np.nan_to_num(h.J)[lowered.measurement_space.entries]
    for k in range(len(order)):
        fresh = ~effects.any(axis=0) & effect.any(axis=0)
        effects[:, fresh], order[fresh] = np.abs(effect[:, fresh]), k
        effect = effect @ np.nan_to_num(rate.J)


def _variances(covariance: Covariance, size: int) -> Array:
    """Its diagonal, or a stack's smallest. A function's is not known, and counts as 0."""
    if not isinstance(covariance, np.ndarray):
        return np.zeros(size)
    diagonal = covariance if covariance.ndim == 1 else covariance.diagonal(axis1=-2, axis2=-1)
    diagonal = diagonal if diagonal.ndim == 1 else diagonal.min(axis=0)
    return diagonal if len(diagonal) == size else np.pad(diagonal, (0, size - len(diagonal)))


def integrated_noise(wiring: "Wiring", x: Array) -> tuple[Routine, Array]:
    """The routine that fills step_Q for a step from x, and the buffer for the system's matrix."""
    lowered, noise, n = wiring.lowered, wiring.noise, wiring.lowered.n_states
    s = van_loan.VanLoan(
        now=wiring.now,
        Q=noise.Q,
        total=noise.step_Q,
        **{name: np.zeros((n, n)) for name in ("A", "added", "moved", "excess", "term", "work")},
    )
    if lowered.n_w:
        s.w_at, s.w_cov, s.Q = lowered.w_at, noise.Q, np.zeros((n, n))
    if lowered.rate is not None:
        if wiring.flow is not None and not lowered.has_steady_rate:
            return wiring.flow.bind_noise(x, s), s.A
        s.find_A = Port(lowered.rate, wiring).bind_to(x, np.zeros_like(x), s.A)
    return van_loan.linear_noise.bind(s), s.A
