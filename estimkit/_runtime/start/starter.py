"""Starting values for whichever of Q, R, x0 and P0 the user left out."""

from typing import Any

import numpy as np

from estimkit._data.covariance import Covariance, ScaledFunction
from estimkit._data.types import Array
from estimkit._kernels.sweep import DT
from estimkit._runtime.model.port import Port
from estimkit._runtime.start import ready_made
from estimkit._runtime.start.errors import error_defaults
from estimkit._runtime.start.scales import channel_roughness, state_variances
from estimkit._runtime.start.trials import best_start
from estimkit._runtime.start.widths import prior_widths
from estimkit._runtime.wiring import Settings, Steps, Wiring, settle_constants

_FIRST_ROWS = 3
LARGE = 200  # states; above this, a model's Jacobian is not worth forming for a starting value


class Starter:
    """Evaluates the model near the start of each series, from Python."""

    def __init__(self, plan: Any, problem: Any) -> None:
        self.plan, self.lowered = plan, plan.lowered
        self.problem, self.rows = problem, problem.rows
        self.space, self.n_hidden = plan.spec.state_space, len(plan.hidden_names)
        self.n, self.size, self.m = self.space.n_dims, self.space.size, self.lowered.n_channels
        compact = ("Q", "R") if plan.compact else ()
        self.wiring = Wiring(self.lowered, np.zeros(self.lowered.n_now), compact)
        self.large = plan.compact and self.n > LARGE
        self.params = np.nan_to_num(self.lowered.params.values)
        self.origin = self.space.clip(self.space.origin)
        self._roughness: Array | None = None

    @property
    def roughness(self) -> Array:
        if self._roughness is None:
            self._roughness = channel_roughness(self.rows, self.lowered.measurement_space)
        return self._roughness

    def complete(
        self,
        Q: Covariance | None,
        R: Covariance | None,
        x0: Array | None,
        P0: Array | None,
        tries: bool = True,
    ) -> Settings:
        return self.plan.with_prior(self.problem, self._defaults(Q, R, x0, P0, tries))

    def _defaults(
        self, Q: Any, R: Any, x0: Array | None, P0: Array | None, tries: bool
    ) -> Settings:
        self.visit(0)
        finds_x0, from_data = x0 is None, Q is None and R is None
        own = self.plan.spec.start
        try:
            if own is not None:
                x0 = (guesses := ready_made.own_guesses(self, x0))[0]
                Q, R = self._typical_noise(Q, R)
            x0 = self.first_states() if x0 is None else x0
            R = self._first_R(x0[0]) if R is None else R
            Q = self._first_Q(x0[0]) if Q is None else Q
            if self.lowered.errors.count:
                self.params = error_defaults(self, Q, R, x0[0])
            if own is not None:
                return ready_made.likeliest_start(self, Q, R, guesses, P0)
            widths = prior_widths(self, Q, R, x0, from_data) if P0 is None else None
        except Exception as error:
            error.add_note("This happened at row 0, while finding starting values for the filter.")
            raise
        if widths is None:
            return self.settings(Q, R, x0, P0)
        wide, careful = (self.settings(Q, R, x0, self.priors(each)) for each in widths)
        if not (tries and self.plan.tries_starts):
            return careful
        return best_start(self, wide, careful, finds_x0)

    def _typical_noise(self, Q: Any, R: Any) -> tuple[Any, Any]:
        sources, channels = self.plan.spec.start.noise(ready_made.head_of(self, 0))
        if R is None and len(channels):
            R = np.diag(np.append(channels, self.roughness[len(channels) :]))
        return np.diag(sources) if Q is None else Q, R

    def settings(self, Q: Covariance, R: Covariance, x0: Array, P0: Any) -> Settings:
        """From the start of the model's own states."""
        if n := self.n_hidden:
            x0, P0 = np.pad(x0, [(0, 0), (0, n)]), np.pad(P0, [(0, 0)] + [(0, n)] * (P0.ndim - 1))
            P0 += self._as_covariance(np.append(np.zeros(self.n), np.ones(n)))
        return Settings(Q, R, x0, P0, self.params)

    def priors(self, stds: Array) -> Array:
        return stds**2 if self.plan.compact else stds[:, None] ** 2 * np.eye(self.n)

    def _as_covariance(self, variances: Array) -> Array:
        return variances if self.plan.compact else np.diag(variances)

    def visit(self, series: int) -> Steps:
        """Set the clock and the model's matrices to a series' first step of any length."""
        rows, now, first = self.rows, self.wiring.now, self.problem.first
        now[:] = first[series if len(first) > 1 else 0]
        self.row = int(rows.starts[series])
        if self.plan.dt is not None:
            now[DT] = self.plan.dt
        elif rows.t is not None:
            gaps = np.diff(rows.t[rows.span(series)][:1000])
            now[DT] = next(iter(gaps[gaps > 0]), 1.0)
        self.wiring.params[: len(self.params)] = self.params
        steps = Steps(
            rows if self.lowered.stacks and not self.problem.live else 0, lambda: now[DT : DT + 1]
        )
        for buffer, values in settle_constants(self.wiring.model_tables(steps)):
            buffer[...] = values[self.row].reshape(buffer.shape)
        return steps

    def evaluate(self, port: Port, x: Array, jacobian: bool = False) -> Array:
        """With the hidden states at zero."""
        values = port.evaluate(np.pad(x, [(0, 0), (0, self.n_hidden)]), jacobian)
        return values[:, : self.size] if port is self.wiring.f else values

    def slope(self, port: Port, x: Array, hidden: bool = False) -> tuple[Array, Array]:
        value = self.evaluate(port, x[None], jacobian=True)[0]
        J = port.J if hidden else port.J[: self.n if port is self.wiring.f else None, : self.n]
        return value, np.nan_to_num(J, nan=0.0, posinf=0.0, neginf=0.0)

    def _slope_of_sensor(self, x: Array) -> tuple[Array, Array]:
        """Seasons and stationary states start at rest, so the others explain the measurements."""
        value, H = self.slope(self.wiring.h, x)
        H[:, [*self.plan.prior.stationary, *self.plan.spec.swings]] = 0.0
        return value, H

    def first_states(self) -> Array:
        """For each series, the smallest state that explains its first measurements."""
        rows, h = self.rows, self.lowered.h
        if self.large:
            raise ValueError(f"Give x0: with {self.n} states it is not worked out from the data.")
        fixed = h.is_steady(slope=True) and "H" not in self.lowered.stacks
        first = rows.z[rows.starts[:-1]]
        fixed &= self.size == self.n and self.m == self.lowered.measurement_space.size
        is_plain = fixed and not rows.n_inputs and rows.t is None
        for series in np.flatnonzero(np.isnan(first).any(axis=1) & is_plain).tolist():
            first[series] = _first_values(rows.z[rows.span(series)], None)
        if is_plain and not np.isnan(first).any():
            offset, H = self._slope_of_sensor(np.zeros(self.n))
            return np.ascontiguousarray(
                self.space.clip(_smallest_solution(H, (first - offset).T).T)
            )
        states = np.tile(self.origin, (rows.n_series, 1))
        for series in range(rows.n_series):
            self.visit(series)
            z = _first_values(rows.z[rows.span(series)], None if fixed else _FIRST_ROWS)
            if not np.isnan(z).all():
                states[series] = self._invert_sensor(z)
        return states

    def _invert_sensor(self, z: Array) -> Array:
        """Gauss-Newton from near the origin, and from further out if that fails."""
        seen = ~np.isnan(z)
        size = np.abs(z[seen]) + (np.abs(z[seen]).max() or 1.0) * 1e-3
        size[self.lowered.measurement_space.is_curved[seen]] = 1.0

        def misfit(x: Array) -> tuple[float, Array, Array]:
            value, H = self._slope_of_sensor(x)
            residual = self.lowered.measurement_space.minus(z, value)[seen] / size
            return float(residual @ residual), residual, H[seen] / size[:, None]

        best, lowest, error = None, np.inf, None
        slant = np.linspace(1.0, 0.5, self.n)
        plus = np.add if self.size == self.n and not self.space.bounds else self.space.plus
        for step in (0 * slant, 1e-3 * slant, slant, -slant, 1e3 * slant):
            try:
                with np.errstate(all="ignore"):
                    cost, x, H = _gauss_newton(misfit, plus(self.origin, step), plus)
            except (ArithmeticError, ValueError) as raised:
                error = raised
                continue
            if cost < 0.5 * lowest:
                unseen = self.space.entries[~H.any(axis=0)] if cost < 1e-2 else []
                idle = np.setdiff1d(unseen, self.space.turns).astype(np.int64)
                x[idle] = self.origin[idle]
                best, lowest = x, cost
            if lowest < 1e-12:
                break
        if best is None and error is not None:
            raise error
        return self.origin if best is None else self.space.normalize(best)

    def state_variances_at(self, x: Array, channel_variances: Array) -> Array:
        if self.large:
            return np.full(self.n, np.median(channel_variances))
        _, H = self.slope(self.wiring.h, x)
        variances = state_variances(None, H, channel_variances)
        if np.isnan(variances).any():
            variances = state_variances(self.slope(self.wiring.f, x)[1], H, channel_variances)
        if np.isnan(variances).any() and not self.lowered.is_linear():
            # A state may be hidden only here, as a heading is at a speed of zero.
            x = self.space.plus(x, np.where(np.isnan(variances), 0.5, np.sqrt(variances)))
            H, F = self.slope(self.wiring.h, x)[1], self.slope(self.wiring.f, x)[1]
            variances = np.where(
                np.isnan(variances), state_variances(F, H, channel_variances), variances
            )
        variances[np.isnan(variances)] = 1.0
        return np.minimum(variances, np.where(self.space.is_curved, 0.1, np.inf))

    def _step_noise(self, Q: Any, x: Array) -> Array:
        """The diagonal of the covariance that Q adds in the visited step."""
        lowered, wiring = self.lowered, self.wiring
        if isinstance(Q, ScaledFunction):
            Q = self._call("Q", Q, x).reshape(lowered.Q_size, -1)
        Q = Q[self.row % len(Q)] if Q.ndim == 3 else Q
        if lowered.n_w:
            G = self.slope(wiring.f, x, hidden=True)[1][: self.n, lowered.w_at :][:, : len(Q)]
            return ((G @ Q) * G).sum(axis=1) / (wiring.now[DT] if lowered.spec.continuous else 1.0)
        if lowered.noise is not None:
            wiring.params[lowered.Q_place] = Q.ravel()
            return self.evaluate(Port(lowered.noise, wiring), x[None])[0, :: lowered.n_states + 1][
                : self.n
            ]
        return (Q if Q.ndim == 1 else Q.diagonal())[: self.n] * wiring.now[DT] / lowered.step

    def _call(self, role: str, function: ScaledFunction, x: Array) -> Array:
        self.wiring.params[self.lowered.factors[role]] = function.factor
        return self.evaluate(Port(getattr(self.lowered, f"{role}_function"), self.wiring), x[None])[
            0
        ]

    def _first_Q(self, x: Array) -> Array:
        """The Q that moves the states, in a step, about as much as the data jitter."""
        self.visit(0)
        target = self.state_variances_at(x, self.roughness)
        if self.lowered.noise is None and not self.lowered.n_w:
            return self._as_covariance(target * self.lowered.step / self.wiring.now[DT])
        units = np.eye(self.lowered.Q_size)
        return _to_match(target, np.array([self._step_noise(np.diag(unit), x) for unit in units]))

    def _first_R(self, x: Array) -> Array:
        if not self.lowered.n_v:
            return self._as_covariance(self.roughness)
        self.visit(0)
        return _to_match(self.roughness, self._slope_in_v(x).T ** 2)

    def _slope_in_v(self, x: Array) -> Array:
        lowered = self.lowered
        H = self.slope(self.wiring.h, x, hidden=True)[1]
        return H[:, lowered.w_at + lowered.n_w :][:, : lowered.n_v]

    def noise_scale(self, Q: Covariance, R: Covariance, x: Array) -> Array:
        """The variance in each state that is about as large as one row's noise."""
        channels, step = self.row_noise(Q, R, x)
        if self.lowered.errors.count and not self.large:
            errors = self.slope(self.wiring.h, x, True)[1][:, self.n : self.lowered.w_at]
            channels = channels + (errors**2).sum(axis=1)
        return np.maximum(self.state_variances_at(x, channels), step)

    def row_noise(self, Q: Covariance, R: Covariance, x: Array) -> tuple[Array, Array]:
        """The variance of each channel's innovation after a known state, and of each state's."""
        if isinstance(R, ScaledFunction):
            R = self._call("R", R, x).reshape(self.m, self.m)
        R = R[self.row % len(R)] if R.ndim == 3 else R
        if self.lowered.n_v:
            R = self._slope_in_v(x) @ R @ self._slope_in_v(x).T
        channels = np.nan_to_num(R if R.ndim == 1 else R.diagonal())
        step = np.nan_to_num(self._step_noise(Q, x))
        if not self.large:
            channels = channels + self.slope(self.wiring.h, x)[1] ** 2 @ step
        if not (channels > 0).all():
            channels = np.where(channels > 0, channels, self.roughness)
        return channels, step


def _to_match(target: Array, effects: Array) -> Array:
    """A variance for each row of `effects`: the least that reaches the target in some column."""
    with np.errstate(all="ignore"):
        sizes = np.where(effects > 0, target / effects, np.inf).min(axis=1)
    return np.diag(np.where(np.isfinite(sizes), sizes, 1.0))


def _first_values(z: Array, within: int | None) -> Array:
    """Each channel's first value, if it comes `within` so many rows of the first of any."""
    values = np.full(z.shape[1], np.nan)
    for start in range(0, len(z), 4096):
        block = z[start : start + 4096]
        seen = ~np.isnan(block)
        if within is not None and seen.any():
            seen[seen.any(axis=1).argmax() + within :] = False
        found = np.where(
            seen.any(axis=0), block[seen.argmax(axis=0), np.arange(z.shape[1])], np.nan
        )
        values = np.where(np.isnan(values), found, values)
        if not np.isnan(values).any() or (within is not None and seen.any()):
            break
    return values


def _smallest_solution(A: Array, b: Array) -> Array:
    """Least squares, with each unknown in the units in which it matters equally."""
    norms = np.linalg.norm(A, axis=0)
    norms[norms == 0] = 1.0
    return (np.linalg.lstsq(A / norms, b, rcond=1e-12)[0].T / norms).T


def _gauss_newton(misfit: Any, x: Array, plus: Any) -> tuple[float, Array, Array]:
    cost, residual, H = misfit(x)
    for _ in range(50 if np.isfinite(cost) else 0):
        step = _smallest_solution(H, residual)
        for _ in range(20):
            trial = misfit(plus(x, step))
            if trial[0] < cost:
                break
            step = step / 2
        else:
            break
        x, before, (cost, residual, H) = plus(x, step), cost, trial
        if cost < 1e-26 or cost > (1 - 1e-4) * before:
            break
    return cost, x, H
