"""A model's step and sensor, as functions of (x, now, params) that can be traced."""

import contextlib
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
from estimkit._kernels.time.window import LEFT, UNTOLD
from estimkit.models._base import ModelSpec, Shape
from estimkit.models._lowering.arguments import INPUT_ENDS, UserFunction, as_shape
from estimkit.models._lowering.curves import N_COEFFICIENTS, bulge
from estimkit.models._lowering.inner_noise import names_noise, noise_size, require_constant
from estimkit.models._lowering.sensors import JoinedFunction
from estimkit.models._spaces import quaternion_groups

Part = Callable[[dict[str, Any], Array], Array]


class Equations:
    """Holds the bodies of f and h, and of their hand-written Jacobians if there are any.

    Attributes
    ----------
    functions : every user function that was wrapped, by role.
    slots : (name, place in the params vector, stack) for each per-step stack that a body reads.
    window : the place that says which part of a step is at hand, as `StepWindow` sets it.
    curves : the place for the inputs' `curves`, with hold="smooth".
    noises : the places of "w" and "v", if f and h take them.
    flows : whether a step is integrated numerically.
    n_params : the length of the params vector so far.
    """

    def __init__(self, spec: ModelSpec, shape: Shape) -> None:
        self.spec = d = spec
        self.shape = shape
        self.functions: dict[str, UserFunction] = {}
        self.slots: list[tuple[str, slice, Array]] = []
        self.n_params = len(d.params.values)
        self.window = self.curves = slice(0, 0)
        self.is_smooth = d.hold == "smooth" and shape.n_inputs > 0
        self.flows = d.continuous and (d.f is not None or self.is_smooth)
        self.noises = {
            name: slice(0, 0)
            for name, function in (("w", d.f), ("v", d.h), *(("v", each.h) for each in d.sensors))
            if callable(function) and names_noise(function, name, d.params.places)
        }
        for role in ("f", "h", "f_jacobian", "h_jacobian", "F", "B", "H"):
            if callable(function := getattr(d, role)):
                also = tuple(k for k in self.noises if names_noise(function, k, d.params.places))
                self.wrap(role, function, leading=int(role.islower()), also=also * role.islower())
            elif role == "h" and d.h:
                self.functions[role] = JoinedFunction(d, shape)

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

    def reserve_for_steps(self) -> None:
        self.window = self.reserve(2)
        self.curves = self.reserve(self.is_smooth * (1 + N_COEFFICIENTS * self.shape.n_inputs))

    def reserve_noises(self, Q: Any, R: Any, x: Array) -> None:
        d, m = self.spec, self.shape.n_channels
        if d.sensors:
            m = d.sensors[-1].entries.stop
        elif m is not None:
            m += len(quaternion_groups("quaternion_measurements", d.quaternion_measurements))
        elif "v" in self.noises and not np.ndim(R):
            with contextlib.suppress(Exception):  # one entry broadcasts to any number of channels
                m = self.try_out("h", x, v=np.zeros(1), w=np.zeros(1)).size
        if "w" in self.noises and d.noise is not None:
            raise ValueError("f takes its noise as w, so the model cannot have noise= too.")
        if "v" in self.noises and "v" in self.functions["f"].names:
            raise ValueError(
                "f names v, which is h's noise. For noise that both see, let h name w."
            )
        if "w" in self.noises and d.continuous and "w" in self.functions["h"].names:
            raise ValueError("In a continuous model w is white noise, which h cannot name.")
        for name, role, covariance, size in (("w", "f", Q, d.n_states), ("v", "h", R, m)):
            if name == "v" and name in self.noises and d.sensors:
                self.noises[name] = self.reserve(d.sensors[-1].dims.stop)
                require_constant(name, covariance)
            elif name in self.noises:

                def call(
                    draws: Array, name: str = name, role: str = role, size: Any = size
                ) -> Array:
                    result = self.try_out(role, x, **{name: draws})
                    return result if size is None else as_shape(role, result, (size,), "")

                most = 2 * (size or d.n_states) + self.shape.n_inputs + 2
                self.noises[name] = self.reserve(noise_size(name, covariance, call, most))

    def try_out(self, role: str, x: Array, **noises: Array) -> Array:
        """f or h, for made-up inputs and no noise but what is given."""
        values = {"u": np.ones(self.shape.n_inputs), "t": 0.0, "dt": self.spec.dt or 1.0}
        values |= self._noises(np.zeros(self.n_params)) | noises
        with np.errstate(all="ignore"):
            return self.functions[role]((x,), values, self.spec.params.values)

    def _noises(self, params: Array) -> dict[str, Any]:
        return {name: params[place] for name, place in self.noises.items()}

    def count_channels(self, x: Array) -> int:
        """The dimensions of a measurement: one fewer than its entries for each quaternion."""
        d = self.spec
        if d.sensors:
            return d.sensors[-1].dims.stop
        if d.h is not None:
            turns = quaternion_groups("quaternion_measurements", d.quaternion_measurements)
            return self.try_out("h", x).size - len(turns)
        return len(np.atleast_2d(self.functions["H"].try_out())) if callable(d.H) else d.H.shape[-2]

    def at_row(self, now: Array) -> dict[str, Any]:
        return {"t": now[T], "dt": now[DT], "u": now[INPUTS : INPUTS + self.shape.n_inputs]}

    def over_step(self, now: Array, params: Array, fraction: float | None = None) -> dict[str, Any]:
        """The arguments for a whole discrete step, or at a fraction of a continuous one."""
        values, hold = self.at_row(now) | {INPUT_ENDS: now[INPUTS:]}, self.spec.hold
        at = 0.5 if fraction is None else fraction
        if hold != "current":
            before = now[INPUTS + self.shape.n_inputs :]
            values["u"] = before + (0.0 if hold == "previous" else at) * (values["u"] - before)
        if self.is_smooth:
            left = params[self.window][LEFT] + (1.0 - at) * now[DT]
            values["u"] = values["u"] + bulge(params[self.curves], left)
        if fraction is not None:
            values["t"] = now[T] - (1.0 - fraction) * now[DT]
            values["dt"] = now[DT] + params[self.window][UNTOLD]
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
            role, function((x,), values | self._noises(params), params), shape, because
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

    def _derivative(self) -> Callable[..., Array]:
        """f, or F x + B u: a function of (x, the named values, params)."""
        d, n, p = self.spec, self.spec.n_states, self.shape.n_inputs
        if d.f is not None:
            f = self._of_state("f", (n,), f"the model has {n} states")
            if d.continuous and d.state_space.bounds:  # a stage of the method may overshoot
                return lambda x, values, params: f(d.state_space.clip(x), values, params)
            return f
        F, B = self._matrices

        def linear(x: Array, values: dict[str, Any], params: Array) -> Array:
            moved = F(values, params) @ x
            return moved if B is None or not p else moved + B(values, params) @ values["u"]

        return linear

    @functools.cached_property
    def _matrices(self) -> tuple[Part, Part | None]:
        n, p = self.spec.n_states, self.shape.n_inputs
        because = f"the model has {n} states"
        F = self._part("F", (n, n), because)
        if self.spec.B is None:
            return F, None
        return F, self._part("B", (n, p), f"{because} and there are {p} inputs")

    def transition(self) -> dict[str, tuple[Body, Body | None]]:
        """The bodies of the step, by role, each with its hand-written Jacobian if it has one.

        They are "f", and for a continuous model "rate": the derivative at the end of the step.
        Where a step is integrated, "f" is one Runge-Kutta step, and "trial" follows that with an
        estimate of its error.
        """
        d, n, f = self.spec, self.spec.n_states, self._derivative()
        slope = d.f_jacobian and self._of_state("f_jacobian", (n, n), f"the model has {n} states")

        def at(function: Any, fraction: float | None) -> Any:
            return function and (lambda x, now, p: function(x, self.over_step(now, p, fraction), p))

        if not d.continuous:
            return {"f": (at(f, None), at(slope, None))}
        rate = (at(f, 1.0), at(slope, 1.0))
        if not self.flows:
            return {"f": (self._exact_step, None), "rate": rate}

        def variational(y: Array, values: dict[str, Any], params: Array) -> Array:
            """The state's derivative in column 0, and its sensitivity's in the others."""
            x, A = y[:, 0], slope(y[:, 0], values, params)  # type: ignore[misc]
            return np.column_stack([f(x, values, params), A @ y[:, 1:]])

        def sensitivity(x: Array, now: Array, params: Array) -> Array:
            y = np.column_stack([x, np.eye(n)])
            return self._runge_kutta(variational, False, y, now, params)[:, 1:]

        jacobian = slope and sensitivity
        return {
            "f": (functools.partial(self._runge_kutta, f, False), jacobian),
            "trial": (functools.partial(self._runge_kutta, f, True), jacobian),
            "rate": rate,
        }

    @property
    def step_names_dt(self) -> bool:
        return any("dt" in self.functions[r].names for r in "fFB" if r in self.functions)

    def _runge_kutta(self, f: Any, with_error: bool, x: Array, now: Array, params: Array) -> Array:
        """The classical method. Zonneveld's fifth stage gives its distance from one of order 3."""
        h = now[DT]
        start, middle, end = (self.over_step(now, params, at) for at in (0.0, 0.5, 1.0))
        k1 = f(x, start, params)
        k2 = f(x + k1 * (h / 2), middle, params)
        k3 = f(x + k2 * (h / 2), middle, params)
        k4 = f(x + k3 * h, end, params)
        moved = x + (k1 + 2.0 * (k2 + k3) + k4) * (h / 6)
        if not with_error:
            return moved
        late = x + (5.0 * k1 + 7.0 * k2 + 13.0 * k3 - k4) * (h / 32)
        k5 = f(late, self.over_step(now, params, 0.75), params)
        return np.concatenate([moved, (k1 - 3.0 * (k2 + k3 + k4) + 8.0 * k5) * (h * (2 / 3))])

    def _exact_step(self, x: Array, now: Array, params: Array) -> Array:
        (F, B), n, hold = self._matrices, self.spec.n_states, self.spec.hold
        values = self.over_step(now, params)
        inputs = np.zeros((n, 0)) if B is None else B(values, params)
        exponent = generator(F(values, params), inputs, now[DT], hold)
        J, G = split_exponential(_exponential(exponent), n, hold)
        return J @ x if B is None else J @ x + G @ now[INPUTS:]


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
    weight = {"current": 1.0, "previous": 0.0, "linear": 0.5, "smooth": 0.5}[hold]
    return np.concatenate([B * weight, B * (1.0 - weight)], axis=-1)


def _exponential(A: Array) -> Array:
    if A.dtype == object:
        return traced(matrices.expm(plain(A)))
    return _remembered_exponential(A.tobytes(), len(A))


@functools.lru_cache(maxsize=64)
def _remembered_exponential(entries: bytes, n: int) -> Array:
    return scipy.linalg.expm(np.frombuffer(entries).reshape(n, n))
