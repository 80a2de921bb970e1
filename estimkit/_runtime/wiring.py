"""A LoweredModel with buffers of its own, so that one run of a filter can call it."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from estimkit._compiler.call import Call
from estimkit._compiler.callback import Callback
from estimkit._compiler.native.struct import Routine
from estimkit._data.covariance import Covariance, ScaledFunction
from estimkit._data.rows import Rows
from estimkit._data.types import Array
from estimkit._kernels.linear import apply_linear
from estimkit._kernels.noise import CovarianceCheck, Noise, check_covariance
from estimkit.models._lowering.lowered import LoweredModel
from estimkit.models._lowering.maps import LinearMap, TracedMap, entry

RowValues = tuple[Array, Array]  # a buffer, and its value at each row


@dataclass(frozen=True)
class Settings:
    """The numbers that a tuner may change. x0 and P0 have one entry a series, or one for all."""

    Q: Covariance
    R: Covariance
    x0: Array
    P0: Array
    params: Array
    first_series: int = 0  # the number of the first series, where they have been shared out

    def but(self, **changes: Any) -> "Settings":
        return replace(self, **changes)


class Steps(NamedTuple):
    """The rows that are about to run, or the number of one live row; and their step lengths."""

    rows: Rows | int
    dt: Any  # a function of no arguments, since most models never ask
    matrices: dict[str, tuple[Array, Array]] | None = None  # kept between passes over these rows

    def pick(self, name: str, stack: Array) -> Array:
        if isinstance(self.rows, Rows):
            return np.ascontiguousarray(self.rows.per_row(name, stack))
        return entry(name, stack, self.rows)

    def matrices_of(self, source: LinearMap) -> tuple[Array, Array]:
        known = {} if self.matrices is None else self.matrices
        if source.role not in known:
            known[source.role] = source.matrices(
                self.dt() if source.continuous else None, self.rows
            )
        return known[source.role]


class Port:
    """One map on one wiring's buffers. `J` is where a routine leaves the Jacobian."""

    def __init__(self, source: LinearMap | TracedMap, wiring: "Wiring") -> None:
        self.source = source
        self._now, self._params, self._callbacks = wiring.now, wiring.params, wiring.callbacks
        self._n = wiring.lowered.n_states
        self._J: Array | None = None
        self.G = np.zeros((source.n_out, source.n_drive if isinstance(source, LinearMap) else 0))
        self._calls: list[Call] = []
        if isinstance(source, LinearMap) and source.is_constant:
            self.J[...], self.G[...] = (M[0] for M in source.matrices(None, 0))

    @property
    def J(self) -> Array:
        if self._J is None:
            self._J = np.zeros((self.source.n_out, self._n))
        return self._J

    def bind(self, x: Array, out: Array, jacobian: bool = False, P: Array | None = None) -> Routine:
        """A routine from x, a state or one state a row, to `out`. P sizes finite differences."""
        x = x.reshape(-1, self._n)
        call = Call(x=x, now=self._now, params=self._params, out=out.reshape(len(x), -1))
        self._calls.append(call)
        source = self.source
        if isinstance(source, LinearMap):
            call.J, call.G = self.J, self.G
            entries = max(int(np.count_nonzero(source.pattern)), source.n_out, self._n)
            cost = len(x) * entries + self.G.size
            return apply_linear.bind_small(call, cost, J=source.pattern)
        if jacobian:
            call.J = self.J
        routine = source.function(jacobian).bind(call, P)
        if isinstance(routine.code, Callback):
            self._callbacks.append(routine.code)
        return routine

    def evaluate(self, x: Array, jacobian: bool = False) -> Array:
        """The map at each row of x, from Python. With `jacobian`, J is left at the last row."""
        if isinstance(self.source, LinearMap):
            return x @ self.J.T + self.G @ self._now[: self.G.shape[1]]
        x, out = np.array(x, dtype=np.float64, order="C"), np.empty((len(x), self.source.n_out))
        call = Call(x=x, now=self._now, params=self._params, out=out)
        if jacobian:
            call.J = self.J
        routine = self.source.function(jacobian).bind(call)
        if routine():
            raise routine.code.error
        return out

    def complaint(self) -> str | None:
        """What was not finite in the last call. If the function raises there, so does this."""
        if isinstance(self.source, LinearMap):
            return None
        body, role = self.source.definition.body, self.source.role
        for call in self._calls:
            for x, out in zip(call.x, call.out, strict=True):
                if np.isfinite(x).all() and not np.isfinite(out).all():
                    with np.errstate(all="ignore"):
                        body(x, self._now, self._params)
                    return f"{role} returned NaN or infinity for the state {_short(x)}"
            if "J" in call.__dict__ and not np.isfinite(call.J).all():
                return (
                    f"The Jacobian of {role} is NaN or infinite for the state {_short(call.x[-1])}"
                )
        return None


def _short(x: Array) -> str:
    return np.array2string(x, precision=6, threshold=12, separator=", ")


class Wiring:
    """With `compact`, a Q or R that is diagonal is held as one row, never as a square matrix."""

    def __init__(self, lowered: LoweredModel, now: Array, compact: tuple[str, ...] = ()) -> None:
        self.lowered = lowered
        self.now = now
        self.params = np.zeros(lowered.n_params)
        self.callbacks: list[Callback] = []
        self.f, self.h = Port(lowered.f, self), Port(lowered.h, self)
        self.noise_ports: dict[str, Port] = {}
        n, m, k = lowered.n_states, lowered.n_channels, lowered.Q_size
        step_Q = np.zeros((1 if "Q" in compact else n, n))
        self.noise = Noise(
            now=now,
            Q=np.zeros_like(step_Q)
            if lowered.noise is None
            else self.params[lowered.Q_place].reshape(k, k),
            step_Q=step_Q,
            R=np.zeros((1 if "R" in compact else m, m)),
            mapped=lowered.noise is not None,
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
                setattr(noise, f"check_{role}", check_covariance.bind_small(check, size**3 / 3))
        return noise

    def model_tables(self, steps: Steps) -> list[RowValues]:
        tables = [
            (self.params[place], steps.pick(name, stack))
            for name, place, stack in self.lowered.equations.slots
        ]
        for port in (self.f, self.h):
            if isinstance(port.source, LinearMap) and not port.source.is_constant:
                tables += zip((port.J, port.G), steps.matrices_of(port.source), strict=True)
        return tables

    def load(self, settings: Settings, steps: Steps) -> list[RowValues]:
        """Fill the buffers that stay the same on every row, and give tables for the others."""
        lowered, noise = self.lowered, self.noise
        self.params[: len(settings.params)] = settings.params
        if lowered.errors.count:
            n = lowered.spec.state_space.n_dims
            noise.rates[n : n + lowered.errors.count] = lowered.errors.rates(settings.params)
        tables = self.model_tables(steps)
        tables += self._load_covariance("Q", settings.Q, noise.Q, steps)
        tables += self._load_covariance("R", settings.R, noise.R, steps)

        Q_stack = isinstance(settings.Q, np.ndarray) and settings.Q.ndim == 3
        noise.per = 0.0 if Q_stack or lowered.Q_names_dt else lowered.step
        noise.varies = Q_stack or lowered.noise_varies
        noise.last_dt = np.nan
        return settle_constants(tables)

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
