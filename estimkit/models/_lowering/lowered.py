"""A model and its noise, checked against the shape of the data and ready to compile."""

from collections.abc import Collection, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from estimkit._compiler.call import Body, Definition
from estimkit._data.checks import listing
from estimkit._data.covariance import ScaledFunction
from estimkit._data.types import NO_INDICES, Array
from estimkit._kernels.sweep import DT, INPUTS
from estimkit.models._base import BaseModel, Shape, locate
from estimkit.models._lowering.equations import Equations
from estimkit.models._lowering.maps import LinearMap, TracedMap
from estimkit.models._lowering.noise import covariance_body, find_form, noise_body, wrap_noise


class LoweredModel:
    """Holds no values that a tuner changes, so it is compiled once for a whole search.

    `free` lists entries of the model's parameters that become constant states after its own.
    `named_elsewhere` lists the arguments that a function of the filter's own names.

    Attributes
    ----------
    f, h : the step and the sensor.
    noise, Q_function, R_function : the same for covariances, or None.
    n_states : the model's own states and the free parameters.
    n_params : the length of the vector that holds the parameters, then stack entries and Q.
    """

    def __init__(
        self,
        model: BaseModel,
        shape: Shape,
        Q: Any,
        R: Any,
        x: Array | None = None,
        free: Sequence[int] = (),
        named_elsewhere: Collection[str] = (),
    ) -> None:
        if not isinstance(model, BaseModel):
            raise ValueError(
                f"model must be a Model, a LinearModel or one of estimkit.models, not {model!r}."
            )
        self.spec = d = model._describe(shape)
        if d.continuous and d.dt is None and not shape.stamped:
            raise ValueError("A continuous model needs dt, or time stamps as t= or time=.")
        self.free = list(free)
        self.n_states = d.n_states + len(self.free)
        self.n_now = INPUTS + 2 * shape.n_inputs
        self.step = d.dt or 1.0
        if x is None or x.shape != (d.n_states,):
            x = np.linspace(0.5, 1.0, d.n_states)

        self.equations = equations = Equations(d, shape)
        for role, value in (("Q", Q), ("R", R)):
            if callable(value):
                function = value.function if isinstance(value, ScaledFunction) else value
                equations.wrap(role, function, leading=0, also=("x",))
        if d.noise is not None:
            wrap_noise(equations)
        named = {name for function in equations.functions.values() for name in function.names}
        named.update(named_elsewhere)
        if unused := [name for name in d.params.places if name not in named]:
            raise ValueError(
                f"params has {listing(unused)}, which no function names as an argument."
            )
        self.takes_inputs = d.B is not None or "u" in named

        self.n_channels = m = shape.n_channels or equations.count_channels(x)
        self.shape = shape._replace(n_channels=m)
        self.angle_states = d.angle_states
        self.angle_measurements = locate(
            "angle_measurements", d.angle_measurements, m, shape.channel_names
        )
        self.Q_form = find_form(equations, Q, x)
        self.Q_place = equations.reserve(self.Q_form.size**2 * (d.noise is not None))
        self.factors = {role: equations.reserve(1) for role in "QR" if role in equations.functions}
        self._build_maps()
        self.n_params = equations.n_params

    def _build_maps(self) -> None:
        d, equations, m = self.spec, self.equations, self.n_channels

        def is_stored(*matrices: Any) -> bool:
            return not self.free and matrices[0] is not None and not any(map(callable, matrices))

        # Bodies come first, since they may claim room in the params vector.
        step = None if is_stored(d.F, d.B) else equations.transition()
        sensor = (
            None if is_stored(d.H) else equations.measurement(m, self.shape.describe_channels())
        )
        self.f: LinearMap | TracedMap
        self.h: LinearMap | TracedMap
        if step is None:
            self.f = LinearMap("F", d.F, d.B, self.n_now, d.hold, d.continuous)
        else:
            self.f = self._traced("f" if d.f else "F", *step, self.n_states, d.angle_states)
        if sensor is None:
            self.h = LinearMap("H", d.H, None, self.n_now, d.hold, continuous=False)
        else:
            self.h = self._traced("h" if d.h else "H", *sensor, m, self.angle_measurements)

        self.noise = self.Q_function = self.R_function = None
        self.Q_size = self.n_states if d.noise is None else self.Q_form.size
        if d.noise is not None:
            body = noise_body(equations, self.Q_form, self.Q_place)
            self.noise = self._covariance("noise", body, self.n_states)
        if "Q" in self.factors:
            body = covariance_body(
                equations, equations.functions["Q"], self.Q_form.size, self.factors["Q"]
            )
            self.Q_function = self._covariance("Q", body, self.Q_size)
        if "R" in self.factors:
            body = covariance_body(equations, equations.functions["R"], m, self.factors["R"])
            self.R_function = self._covariance("R", body, m)

    def _covariance(self, role: str, body: Body, size: int) -> TracedMap:
        def flat(x: Array, now: Array, params: Array) -> Array:
            matrix = body(x, now, params)
            padded = np.zeros((size, size), dtype=matrix.dtype)
            padded[: len(matrix), : len(matrix)] = matrix
            return padded.ravel()

        return self._traced(role, flat, None, size * size)

    def _traced(
        self, role: str, body: Body, jacobian: Body | None, n_out: int, angles: Array = NO_INDICES
    ) -> TracedMap:
        if self.free:
            body = self._with_free(body, carries=role in "fF")
            jacobian = jacobian and self._with_free(jacobian, carries=False)
        now, params = np.ones(self.n_now), np.ones(self.equations.n_params)
        now[DT] = self.step
        params[: len(self.spec.params.values)] = self.spec.params.values
        definition = Definition(body, self.n_states, n_out, now, params, jacobian, angles)
        functions = self.equations.functions
        roles = (role, f"{role}_jacobian", "B" if role == "F" else "")
        return TracedMap(role, definition, [functions[r] for r in roles if r in functions])

    def _with_free(self, body: Body, carries: bool) -> Body:
        n = self.spec.n_states

        def augmented(x: Array, now: Array, params: Array) -> Array:
            params = params.copy()
            params[self.free] = x[n:]
            result = body(x[:n], now, params)
            return np.concatenate([result, x[n:]]) if carries else result

        return augmented

    @cached_property
    def Q_names_dt(self) -> bool:
        return "Q" in self.factors and "dt" in self.equations.functions["Q"].names

    @cached_property
    def noise_varies(self) -> bool:
        """Whether a function makes the step's noise depend on more than its length."""
        return any(not each.is_steady() for each in (self.noise, self.Q_function) if each)

    @cached_property
    def maps(self) -> list[LinearMap | TracedMap]:
        every = (self.f, self.h, self.noise, self.Q_function, self.R_function)
        return [each for each in every if each is not None]

    @property
    def backend(self) -> str:
        return "python" if any(each.fallback for each in self.maps) else "compiled"

    @property
    def stacks(self) -> dict[str, Array]:
        d = self.spec
        return {
            name: M
            for name in "FBH"
            if isinstance(M := getattr(d, name), np.ndarray) and M.ndim == 3
        }

    @property
    def stands_still(self) -> bool:
        """Whether a step of length zero is skipped. It is, unless a stack spells the step out."""
        return self.spec.continuous or not self.stacks.keys() & {"F", "B"}

    def is_linear(self) -> bool:
        return self.f.is_linear() and self.h.is_linear()

    def is_invariant(self) -> bool:
        """Whether the covariance recursion is the same on any two steps of the same length."""
        noises = self.maps[2:]
        return (
            not self.stacks
            and all(each.is_steady(slope=True) for each in (self.f, self.h))
            and all(each.is_steady() for each in noises)
        )
