"""The start of states that had settled before the first row."""

import threading
from typing import Any

import numpy as np
import scipy.linalg

from estimkit._data.checks import listing
from estimkit._data.covariance import dense
from estimkit._data.types import Array
from estimkit._kernels.noise import step_noise
from estimkit._kernels.sweep import DT
from estimkit._runtime.failures import explain
from estimkit._runtime.start.starter import Starter
from estimkit._runtime.wiring import Settings, settle_constants

_NEWTON_STEPS = 30
_SENSORS = ("h", "H", "h_jacobian", "R")


class Stationary(Starter):
    """Solves x = f(x) and P = F P Fᵀ + Q, for the model as it is at each series' first step.

    One serves all of a plan's problems, since a tuner asks again for every Q that it tries.
    """

    def __init__(self, plan: Any, problem: Any) -> None:
        super().__init__(plan, problem)
        self.dims = np.array(plan.prior.stationary)
        self.entries = self.space.entries[self.dims]
        self.x = np.zeros(self.lowered.state_space.size)
        self.noise = step_noise.bind(self.wiring.connect_noise(self.x, self.x))
        self.lock = threading.Lock()
        self.is_linear = self.lowered.f.is_linear()
        functions = self.lowered.equations.functions
        named = {name for k, f in functions.items() if k not in _SENSORS for name in f.names}
        self.varies = plan.has_stacks or plan.spec.B is not None or bool(named & {"u", "t"})
        self.problem = self.rows = None  # the plan outlives them

    def __call__(self, problem: Any, settings: Settings) -> Settings:
        """With those of x0 and P0 that `settings.settles` worked out afresh."""
        params = np.atleast_2d(settings.params)
        count = problem.rows.n_series if self.varies or not self.is_linear else len(params)
        x0, P0 = (np.repeat(a, -(-count // len(a)), axis=0) for a in (settings.x0, settings.P0))
        with self.lock:
            self.problem, self.rows = problem, problem.rows
            try:
                for series in range(count):
                    which = slice(None) if count == 1 else slice(series, series + 1)
                    self.params = params[series % len(params)]
                    x, P = self._solve(series, settings, x0[series, : self.size].copy())
                    x0[which, self.entries] = x[self.entries]
                    if "P0" in settings.settles:
                        P0[which, self.dims[:, None], self.dims] = P
            finally:
                self.problem = self.rows = None
        return settings.but(x0=x0, P0=P0, settles=settings.settles)

    def _solve(self, series: int, settings: Settings, x: Array) -> tuple[Array, Array]:
        wiring, dims, entries = self.wiring, self.dims, self.entries
        steps = self.visit(series)._replace(quiet=True)
        tables = wiring.load(
            settings.but(Q=dense(settings.Q), R=dense(settings.R), params=self.params), steps
        )
        for buffer, values in settle_constants(tables):
            buffer[...] = values[self.row].reshape(buffer.shape)
        moves = "x0" in settings.settles
        if moves and self.is_linear:
            x[entries] = 0.0
        for _ in range(_NEWTON_STEPS):
            value, J = self.slope(wiring.f, x, hidden=True)
            F = J[dims][:, dims]
            if self.is_linear or not moves:
                self._require_stable(F, J)
            if not moves:
                break
            step = np.linalg.lstsq(np.eye(len(F)) - F, (value - x)[entries], rcond=None)[0]
            x[entries] += step
            if self.is_linear:
                break
            if np.allclose(step, 0.0, atol=1e-10 * np.abs(x[entries]).max() + 1e-100):
                self._require_stable(F, J)
                break
        else:
            raise ValueError("A stationary start found no state at which f rests. Give it as x0.")
        self.x[: self.size] = x
        if status := self.noise():
            raise explain(status, "the start", wiring)
        Q, lowered = wiring.noise.step_Q, self.lowered
        added = Q[dims][:, dims]
        if lowered.n_w:
            w = slice(lowered.w_at, lowered.w_at + lowered.n_w)
            added = added + J[dims, w] @ Q[w, w] @ J[dims, w].T
        # States in very different units would make a sound F look singular.
        F, (units, _) = scipy.linalg.matrix_balance(F, permute=False, separate=True)
        units = np.outer(units, units)
        P = scipy.linalg.solve_discrete_lyapunov(F, added / units) * units
        return x, (P + P.T) / 2

    def _require_stable(self, F: Array, J: Array) -> None:
        names = np.array(self.plan.state_names)[self.space.entries]
        if len(drivers := np.setdiff1d(np.flatnonzero(J[self.dims, : self.n].any(0)), self.dims)):
            raise ValueError(
                f"{listing(names[self.dims].tolist())} cannot start as stationary, since "
                f"{str(names[drivers[0]])!r} drives them and does not. Give P0 numbers for them."
            )
        rates, modes = np.linalg.eig(F)
        if (lasting := np.abs(rates) > 1 - 1e-10).any():
            worst = np.unique(self.dims[np.abs(modes[:, lasting]).argmax(axis=0)])
            raise ValueError(
                f"There is no stationary start: a disturbance of {listing(names[worst].tolist())} "
                f"does not die away, but is multiplied by {np.abs(rates).max():.4g} in a step of "
                f'{self.wiring.now[DT]:g}. Give P0 a list, with "diffuse" or a variance there.'
            )
