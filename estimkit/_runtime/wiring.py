"""A LoweredModel with buffers of its own, so that one run of a filter can call it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from estimkit._compiler.callback import Callback
from estimkit._compiler.native.deferred import Deferred
from estimkit._compiler.native.stage import Stage
from estimkit._compiler.native.struct import Struct
from estimkit._data.covariance import Covariance, ScaledFunction
from estimkit._data.rows import Rows
from estimkit._data.types import Array
from estimkit._kernels.noise import CovarianceCheck, Noise, check_covariance
from estimkit._kernels.sweep import DT
from estimkit._kernels.time.window import CURRENT, PREVIOUS, RAMP, StepWindow
from estimkit._runtime.model import gaps
from estimkit._runtime.model.adapted import adapt
from estimkit._runtime.model.integration import FlowPort, integrated_noise
from estimkit._runtime.model.port import Port
from estimkit.models._lowering.curves import fit_curves
from estimkit.models._lowering.lowered import LoweredModel
from estimkit.models._lowering.maps import LinearMap, TracedMap, entry

RowValues = tuple[Array, Array]  # a buffer, and its value at each row
_HOLDS = {"current": CURRENT, "previous": PREVIOUS}


@dataclass(frozen=True)
class Settings:
    """The numbers that a tuner may change. x0 and P0 have one entry a series, or one for all.

    `params` is a vector, or has a row for each series.
    """

    Q: Covariance
    R: Covariance
    x0: Array
    P0: Array
    params: Array
    first_series: int = 0  # the number of the first series, where they have been shared out
    settles: tuple[str, ...] = ()  # those of x0 and P0 whose stationary part follows Q and params

    def but(self, **changes: Any) -> "Settings":
        """An x0 or a P0 that is set here is taken as it is."""
        if self.settles and "settles" not in changes:
            changes["settles"] = tuple(name for name in self.settles if name not in changes)
        return replace(self, **changes)


class Steps(NamedTuple):
    """The rows that are about to run, or the number of one live row; and their step lengths."""

    rows: Rows | int
    dt: Any  # a function of no arguments, since most models never ask
    kept: dict[str, Any] | None = None  # kept between passes over these rows
    quiet: bool = False  # whether to leave out warnings about their lengths

    def pick(self, name: str, stack: Array) -> Array:
        if isinstance(self.rows, Rows):
            return np.ascontiguousarray(self.rows.per_row(name, stack))
        return entry(name, stack, self.rows)

    def once(self, key: str, make: Callable[[], Any]) -> Any:
        known = {} if self.kept is None else self.kept
        if key not in known:
            known[key] = make()
        return known[key]

    def matrices_of(self, source: LinearMap, dt: float | None) -> tuple[Array, Array]:
        """With `dt`, those of each of the steps that cross a row's gap."""

        def make() -> tuple[Array, Array]:
            lengths: Any = self.dt() if source.continuous else None
            if source.continuous and dt:
                lengths = lengths / gaps.step_counts(lengths, dt)
            return source.matrices(lengths, self.rows)

        return self.once(f"{source.role} {id(source)}", make)


class Wiring:
    """With `compact`, a Q or R that is diagonal is held as one row, never as a square matrix."""

    def __init__(
        self,
        lowered: LoweredModel,
        now: Array,
        compact: tuple[str, ...] = (),
        coarse: Array | None = None,
    ) -> None:
        self.lowered = lowered
        self.now = now
        self.params = np.zeros(lowered.n_params)
        self.callbacks: list[Callback | Deferred] = []
        coarse = np.zeros(1) if coarse is None else coarse
        self.flow = None if lowered.trial is None else FlowPort(self, coarse)
        self.f = adapt(self.flow or Port(lowered.f, self), self, is_step=True)
        self.h = adapt(Port(lowered.h, self), self, is_step=False)
        self.gap_dt = lowered.step if lowered.gaps_matter else 0.0  # as `steps_in` takes it
        self._integrates = lowered.integrates_noise and "Q" not in compact
        self._A: Array | None = None  # a stored F, for the noise
        self._live_step, self._has_warned = 0.0, False
        self.noise_ports: dict[str, Port] = {}
        n, m, k = lowered.n_states, lowered.n_channels, lowered.Q_size
        step_Q = np.zeros((1 if "Q" in compact else n, n))
        self.noise = Noise(
            now=now,
            Q=np.zeros((k, k) if lowered.n_w else step_Q.shape)
            if lowered.noise is None
            else self.params[lowered.Q_place].reshape(k, k),
            step_Q=step_Q,
            R=np.zeros((1 if "R" in compact else m, m)),
            w_at=lowered.w_at * (lowered.n_w > 0),
            v_at=lowered.w_at + lowered.n_w,
            v_cov=np.zeros((lowered.n_v, lowered.n_v)),
            rests=lowered.n_v > 0,
            rates=np.zeros(n if lowered.errors.count else 0),
        )

    def connect_noise(self, before: Array, after: Array) -> Noise:
        """Say which buffers hold the state before the step, and the state at the row."""
        lowered, noise = self.lowered, self.noise
        for role, source, x, out in (
            ("Q", lowered.Q_function, before, noise.Q),
            ("noise", lowered.noise, before, noise.step_Q),
            ("R", lowered.R_function, after, noise.R),
        ):
            if source is not None:
                self.noise_ports[role] = Port(source, self)
                setattr(noise, f"{role}_function", self.noise_ports[role].bind(x, out))
                size = len(out)
                check = CovarianceCheck(
                    A=out, padded=np.zeros_like(out), L=np.zeros_like(out), work=np.zeros((2, size))
                )
                known = _zeros_of(source, size)
                cost = np.sum(np.count_nonzero(known, axis=1) ** 2) / 6
                setattr(noise, f"check_{role}", check_covariance.bind_small(check, cost, A=known))
        if self._integrates:
            noise.noise_function, A = integrated_noise(self, before)
            self._A = A if lowered.rate is None else None
        return noise

    def window(self, is_substep: bool = False) -> StepWindow:
        return StepWindow(
            now=self.now,
            whole=np.zeros_like(self.now),
            place=self.params[self.lowered.equations.window],
            hold=_HOLDS.get(self.lowered.spec.hold, RAMP),
            is_substep=is_substep,
        )

    def at_typical_row(self) -> "Wiring":
        """Another wiring, with the model's own parameters and made-up inputs."""
        lowered = self.lowered
        other = Wiring(lowered, np.ones(lowered.n_now))
        other.now[DT] = lowered.step
        other.params[: len(lowered.params.values)] = np.nan_to_num(lowered.params.values)
        return other

    def defer(self, owner: Struct, field: str, stage: Stage, struct: Struct) -> None:
        """Set a routine that is seldom reached. Its status must be passed on."""
        self.callbacks.append(Deferred(owner, field, stage, struct))

    def raise_model_error(self) -> None:
        """Pass on what a model function raised, after a routine has reported that one did."""
        errors = [each.error for each in self.callbacks if each.error is not None]
        for callback in self.callbacks:
            callback.error = None
        raise errors[0]

    def require_additive_R(self) -> None:
        if self.lowered.n_v:
            raise ValueError("h takes its noise as v, so update takes no R. Scale v inside h.")

    def row_buffers(self) -> list[Array]:
        """The buffers that `model_tables` may fill afresh at each row."""
        equations = self.lowered.equations
        buffers = [self.params[place] for _, place, _ in equations.slots]
        buffers += [self.params[: len(self.lowered.params.values)]] * bool(self.lowered.per_series)
        buffers += [self.params[equations.curves]] * equations.is_smooth
        for port in (self.f, self.h):
            if isinstance(port.source, LinearMap) and not port.source.is_constant:
                buffers += [each for each in (port.J, port.G) if each.size]
        return buffers + ([self._A] if self._A is not None and "F" in self.lowered.stacks else [])

    def model_tables(self, steps: Steps) -> list[RowValues]:
        tables = [
            (self.params[place], steps.pick(name, stack))
            for name, place, stack in self.lowered.equations.slots
        ]
        for port in (self.f, self.h):
            if isinstance(port.source, LinearMap) and not port.source.is_constant:
                matrices = steps.matrices_of(port.source, self.gap_dt)
                tables += zip((port.J, port.G), matrices, strict=True)
        if self._A is not None:
            F = self.lowered.spec.F
            tables.append((self._A, F if F.ndim == 2 else steps.pick("F", F)))
        if self.lowered.equations.is_smooth:
            buffer, rows = self.params[self.lowered.equations.curves], steps.rows
            buffer[:] = 0.0
            if isinstance(rows, Rows):
                tables.append(
                    (buffer, steps.once("curves", lambda: fit_curves(rows, self.lowered.step)))
                )
        return tables

    def param_tables(self, params: Array, steps: Steps) -> list[RowValues]:
        buffer = self.params[: params.shape[-1]]
        buffer[:] = params if params.ndim == 1 else params[0]
        if params.ndim == 1 or not isinstance(steps.rows, Rows):
            return []
        return [(buffer, np.repeat(params, steps.rows.lengths, axis=0))]

    def load(self, settings: Settings, steps: Steps) -> list[RowValues]:
        """Fill the buffers that stay the same on every row, and give tables for the others."""
        lowered, noise = self.lowered, self.noise
        tables = self.param_tables(settings.params, steps)
        if lowered.errors.count:
            n = lowered.spec.state_space.n_dims
            noise.rates[n : n + lowered.errors.count] = lowered.errors.rates(self.params)
        tables += self.model_tables(steps)
        tables += self._load_covariance("Q", settings.Q, noise.Q, steps)
        tables += self._load_covariance(
            "R", settings.R, noise.v_cov if lowered.n_v else noise.R, steps
        )

        Q_stack = isinstance(settings.Q, np.ndarray) and settings.Q.ndim == 3
        noise.per = 0.0 if Q_stack or lowered.Q_names_dt else lowered.step
        noise.varies = Q_stack or lowered.noise_varies or settings.params.ndim == 2
        noise.last_dt = np.nan
        noise.mapped = lowered.noise is not None or (self._integrates and not Q_stack)
        noise.once = Q_stack and not noise.mapped
        if self.flow is not None:
            additive = lowered.noise is None and not lowered.n_w
            self.flow.ask_for(
                settings.Q, noise.R if lowered.n_v else settings.R, noise.per * additive
            )
        if lowered.equations.is_smooth and not isinstance(steps.rows, Rows):
            gaps.warn_of_live_curves()
        if (lowered.gaps_matter or lowered.ignores_stamps) and not steps.quiet:
            steps.once(f"warned {id(lowered)}", lambda: self._warn_of(steps))
        return settle_constants(tables)

    def _warn_of(self, steps: Steps) -> None:
        lengths = steps.dt()
        if isinstance(steps.rows, Rows) or not steps.rows:
            gaps.warn_of_steps(self.lowered, lengths)
        elif not self._has_warned:  # live: beside the step before, and only once
            lengths, self._live_step = np.append(lengths, [self._live_step] * 2), lengths[0]
            self._has_warned = gaps.warn_of_steps(self.lowered, lengths)

    def _load_covariance(
        self, role: str, value: Covariance, buffer: Array, steps: Steps
    ) -> list[RowValues]:
        if isinstance(value, ScaledFunction):
            self.params[self.lowered.factors[role]] = value.factor
            return []
        if value.ndim == 3:
            value = steps.pick(role, value)
        if extra := buffer.shape[1] - value.shape[-1]:  # added states have none of this noise
            value = np.pad(value, [(0, 0)] * (value.ndim - 2) + [(0, extra)] * min(value.ndim, 2))
        return [(buffer, value)]


def settle_constants(tables: list[RowValues]) -> list[RowValues]:
    """Copy now the tables that have one entry, and give the rest."""
    varying = []
    for buffer, values in tables:
        if values.size == buffer.size:
            buffer[...] = values.reshape(buffer.shape)
        else:
            varying.append((buffer, values))
    return varying


def _zeros_of(source: TracedMap, size: int) -> Array:
    """The entries of a covariance function's result that are always zero, and NaN elsewhere."""
    program = source.function(False).program
    entries = np.full(size * size, np.nan) if program is None else program.constants("out")
    return np.where(entries == 0, 0.0, np.nan).reshape(size, size)
