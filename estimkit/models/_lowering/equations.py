"""A model's step and sensor, as functions of (x, now, params) that can be traced."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg

from estimkit._compiler.call import Body
from estimkit._compiler.trace import matrices
from estimkit._compiler.trace.arrays import plain, traced
from estimkit._data.types import Array
from estimkit._kernels.sweep import DT, INPUTS, T
from estimkit.models._base import ModelSpec, Shape
from estimkit.models._lowering.arguments import UserFunction, as_shape

Part = Callable[[dict[str, Any], Array], Array]


class Equations:
    """Holds the bodies of f and h, and of their hand-written Jacobians if there are any.

    Attributes
    ----------
    functions : every user function that was wrapped, by role.
    slots : (name, place in the params vector, stack) for each per-step stack that a body reads.
    n_params : the length of the params vector so far.
    """

    def __init__(self, spec: ModelSpec, shape: Shape) -> None:
        self.spec = d = spec
        self.shape = shape
        self.functions: dict[str, UserFunction] = {}
        self.slots: list[tuple[str, slice, Array]] = []
        self.n_params = len(d.params.values)
        for role in ("f", "h", "f_jacobian", "h_jacobian", "F", "B", "H"):
            if callable(function := getattr(d, role)):
                self.wrap(role, function, leading=int(role.islower()))

    def wrap(
        self, role: str, function: Any, leading: int, also: tuple[str, ...] = ()
    ) -> UserFunction:
        d = self.spec
        self.functions[role] = UserFunction(
            role, function, d.params, self.shape, d.dt, leading, also
        )
        return self.functions[role]

    def reserve(self, size: int) -> slice:
        """Room in the params vector."""
        self.n_params += size
        return slice(self.n_params - size, self.n_params)

    def count_channels(self, x: Array) -> int:
        d = self.spec
        if d.h is not None:
            return self.functions["h"].try_out(x).size
        return len(np.atleast_2d(self.functions["H"].try_out())) if callable(d.H) else d.H.shape[-2]

    def at_row(self, now: Array) -> dict[str, Any]:
        return {"t": now[T], "dt": now[DT], "u": now[INPUTS : INPUTS + self.shape.n_inputs]}

    def over_step(self, now: Array, fraction: float | None = None) -> dict[str, Any]:
        """The arguments for a whole discrete step, or at a fraction of a continuous one."""
        values, hold = self.at_row(now), self.spec.hold
        if hold != "current":
            before = now[INPUTS + self.shape.n_inputs :]
            weight = 0.0 if hold == "previous" else 0.5 if fraction is None else fraction
            values["u"] = before + weight * (values["u"] - before)
        if fraction is not None:
            values["t"] = now[T] - (1.0 - fraction) * now[DT]
        return values

    def _part(self, name: str, shape: tuple[int, int], because: str) -> Part:
        """F, B or H, however it was given."""
        value = getattr(self.spec, name)
        if callable(value):
            function = self.functions[name]
            return lambda values, params: as_shape(
                name, function((), values, params), shape, because
            )
        if value.ndim == 2:
            return lambda values, params: value
        place = self.reserve(value[0].size)
        self.slots.append((name, place, value))
        return lambda values, params: params[place].reshape(shape)

    def _of_state(self, role: str, shape: tuple[int, ...], because: str) -> Callable[..., Array]:
        function = self.functions[role]
        return lambda x, values, params: as_shape(
            role, function((x,), values, params), shape, because
        )

    def measurement(self, n_channels: int, because: str) -> tuple[Body, Body | None]:
        d, shape = self.spec, (n_channels, self.spec.n_states)
        both = f"{because} and the model has {d.n_states} states"
        if d.h is None:
            H = self._part("H", shape, both)
            return lambda x, now, params: H(self.at_row(now), params) @ x, None

        def on_row(function: Callable[..., Array]) -> Body:
            return lambda x, now, params: function(x, self.at_row(now), params)

        jacobian = d.h_jacobian and on_row(self._of_state("h_jacobian", shape, both))
        return on_row(self._of_state("h", shape[:1], because)), jacobian

    def transition(self) -> tuple[Body, Body | None]:
        d, n = self.spec, self.spec.n_states
        because = f"the model has {n} states"
        if d.f is None:
            return self._linear_transition(because), None
        f = self._of_state("f", (n,), because)
        if d.f_jacobian is None:
            return self._stepping(f), None
        slope = self._of_state("f_jacobian", (n, n), because)
        if not d.continuous:
            return self._stepping(f), self._stepping(slope)

        def variational(y: Array, values: dict[str, Any], params: Array) -> Array:
            """The state's derivative in column 0, and its sensitivity's in the others."""
            x = y[:, 0]
            return np.column_stack([f(x, values, params), slope(x, values, params) @ y[:, 1:]])

        step = self._stepping(variational)
        return self._stepping(f), lambda x, now, p: step(np.column_stack([x, np.eye(n)]), now, p)[
            :, 1:
        ]

    def rate(self) -> Body:
        """A continuous model's derivative, at the end of the step."""
        d, n, p = self.spec, self.spec.n_states, self.shape.n_inputs
        because = f"the model has {n} states"
        if d.f is not None:
            f = self._of_state("f", (n,), because)
            return lambda x, now, params: f(x, self.over_step(now, 1.0), params)
        F, B = self._part("F", (n, n), because), d.B is None or self._part("B", (n, p), because)

        def linear(x: Array, now: Array, params: Array) -> Array:
            values = self.over_step(now, 1.0)
            return F(values, params) @ x + (B(values, params) @ values["u"] if callable(B) else 0.0)

        return linear

    @property
    def step_names_dt(self) -> bool:
        return any("dt" in self.functions[r].names for r in "fFB" if r in self.functions)

    def _stepping(self, f: Callable[..., Array]) -> Body:
        if not self.spec.continuous:
            return lambda x, now, params: f(x, self.over_step(now), params)
        count = self.spec.substeps

        def runge_kutta(x: Array, now: Array, params: Array) -> Array:
            step = now[DT] / count
            for i in range(count):
                start, middle, end = (self.over_step(now, (i + s) / count) for s in (0, 0.5, 1))
                k1 = f(x, start, params)
                k2 = f(x + k1 * (step / 2), middle, params)
                k3 = f(x + k2 * (step / 2), middle, params)
                k4 = f(x + k3 * step, end, params)
                x = x + (k1 + 2.0 * (k2 + k3) + k4) * (step / 6)
            return x

        return runge_kutta

    def _linear_transition(self, because: str) -> Body:
        d, n, p = self.spec, self.spec.n_states, self.shape.n_inputs
        F = self._part("F", (n, n), because)
        B = None if d.B is None else self._part("B", (n, p), f"{because} and there are {p} inputs")

        def step(x: Array, now: Array, params: Array) -> Array:
            values = self.over_step(now)
            if not d.continuous:
                moved = F(values, params) @ x
                return moved if B is None else moved + B(values, params) @ values["u"]
            inputs = np.zeros((n, 0)) if B is None else B(values, params)
            exponent = generator(F(values, params), inputs, now[DT], d.hold)
            J, G = split_exponential(_exponential(exponent), n, d.hold)
            return J @ x if B is None else J @ x + G @ now[INPUTS:]

        return step


def generator(F: Array, B: Array, dt: Any, hold: str) -> Array:
    """The matrix whose exponential steps (x, u, u's change over the step). Leading axes batch."""
    n, p = B.shape[-2:]
    top = F * dt
    size = n + (2 * p if hold == "linear" else p)
    batch = np.broadcast_shapes(top.shape[:-2], B.shape[:-2])
    result = np.zeros((*batch, size, size), dtype=top.dtype)
    result[..., :n, :n] = top
    result[..., :n, n : n + p] = B * dt
    if hold == "linear":
        result[..., n : n + p, n + p :] = np.eye(p)
    return result


def split_exponential(exponential: Array, n: int, hold: str) -> tuple[Array, Array]:
    """(J, G) such that the step is J x + G (this row's inputs, the previous row's)."""
    J, G = exponential[..., :n, :n], exponential[..., :n, n:]
    if hold != "linear":
        return J, spread_inputs(G, hold)
    level, ramp = np.split(G, 2, axis=-1)
    return J, np.concatenate([ramp, level - ramp], axis=-1)


def spread_inputs(B: Array, hold: str) -> Array:
    """B's share for this row's inputs and for the previous row's, side by side."""
    weight = {"current": 1.0, "previous": 0.0, "linear": 0.5}[hold]
    return np.concatenate([B * weight, B * (1.0 - weight)], axis=-1)


def _exponential(A: Array) -> Array:
    if A.dtype == object:
        return traced(matrices.expm(plain(A)))
    return _remembered_exponential(A.tobytes(), len(A))


@functools.lru_cache(maxsize=64)
def _remembered_exponential(entries: bytes, n: int) -> Array:
    return scipy.linalg.expm(np.frombuffer(entries).reshape(n, n))
