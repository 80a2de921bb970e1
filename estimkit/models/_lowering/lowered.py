"""A model and its noise, checked against the shape of the data and ready to compile."""

from collections.abc import Collection, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from estimkit._compiler.call import Body, Definition
from estimkit._data.checks import listing
from estimkit._data.covariance import ScaledFunction
from estimkit._data.space import Space
from estimkit._data.types import Array
from estimkit._kernels.sweep import DT, INPUTS
from estimkit.models._base import BaseModel, Shape
from estimkit.models._errors import Delay
from estimkit.models._lowering.augment import Bodies, ParameterStates, add_states
from estimkit.models._lowering.equations import Equations
from estimkit.models._lowering.errors import ErrorStates
from estimkit.models._lowering.maps import LinearMap, TracedMap
from estimkit.models._lowering.noise import covariance_body, find_form, noise_body, wrap_noise
from estimkit.models._per_series import PerSeries


def _length(place: slice | None) -> int:
    return 0 if place is None else place.stop - place.start


class LoweredModel:
    """Holds no values that a tuner changes, so it is compiled once for a whole search.

    `free` lists entries of the model's parameters that become constant states after its own.
    `named_elsewhere` lists the arguments that a function of the filter's own names.

    Attributes
    ----------
    f, h : the step and the sensor.
    rate : a continuous model's derivative, unless that is a stored matrix.
    trial : a Runge-Kutta step and its error, if steps are integrated. It stands in for f.
    noise, Q_function, R_function : the same for covariances, or None.
    n_states : the dimensions of the model's own states, then of its errors', then of the noises
        w and v that its functions take, then of the free parameters.
    n_w, n_v, w_at : the sizes of those noises, and the dimension at which they begin.
    params : the model's parameters, and then the numbers that describe its errors.
    per_series : those of them that differ by series. In `params`, they have their means.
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
        given = getattr(model, "params", None) or {}
        self.per_series = {k: v for k, v in given.items() if isinstance(v, PerSeries)}
        self.n_now = INPUTS + 2 * shape.n_inputs
        self.step = d.dt or 1.0
        if x is None or x.shape != (d.n_states,):
            x = d.state_space.normalize(np.linspace(0.5, 1.0, d.n_states))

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

        equations.reserve_noises(Q, R, x)
        self.n_w, self.n_v = (_length(equations.noises.get(name)) for name in "wv")
        self.n_channels = m = shape.n_channels or equations.count_channels(x)
        self.shape = shape._replace(n_channels=m)
        self.measurement_space = d.measurement_space(m, shape.column_names or shape.channel_names)
        self.errors = errors = ErrorStates(model.errors, d.params, self.shape)
        self.params = errors.params
        equations.n_params = len(self.params.values)
        for name, size in (("w", self.n_w), ("v", self.n_v)):
            if size:
                equations.noises[name] = equations.reserve(size)
        equations.reserve_for_steps()
        self.Q_form = find_form(equations, Q, x)
        self.Q_place = equations.reserve(self.Q_form.size**2 * (d.noise is not None))
        self.factors = {role: equations.reserve(1) for role in "QR" if role in equations.functions}
        grows = self.free or errors.terms or equations.noises
        bodies = self._bodies(stored=not (grows or len(d.state_space.turns)))
        if errors.terms:
            if d.h_jacobian is not None and errors.targets_of(Delay, on_inputs=False):
                raise ValueError("A Delay changes the Jacobian of h, so leave h_jacobian out.")
            if len(self.measurement_space.turns) and not all(t.on_inputs for t in errors.terms):
                raise ValueError(
                    "A model with quaternion_measurements takes errors on inputs only."
                )
            errors.step = None if equations.step_names_dt else self.step
            bodies = add_states(bodies, errors)
        self.w_at = bodies.space.n_dims
        self.hidden_names = (
            *errors.names,
            *(f"{k}[{i}]" for k, place in equations.noises.items() for i in range(_length(place))),
        )
        if equations.noises:
            places = equations.noises.values()
            bodies = add_states(
                bodies, ParameterStates([i for p in places for i in range(p.start, p.stop)])
            )
        if self.free:
            bodies = add_states(bodies, ParameterStates(self.free))
        self.state_space, self.n_states = bodies.space, bodies.space.n_dims
        self.Q_size = self.n_states if d.noise is None and not self.n_w else self.Q_form.size
        self.R_size = self.n_v or m
        self.n_params = equations.n_params
        self._make_maps(bodies)
        self.typical_state = np.concatenate(
            [x, np.zeros(len(self.hidden_names)), self.params.values[self.free]]
        )
        self.sight: Any = None  # the runtime's, kept here because it is the same for every run

    def _bodies(self, stored: bool) -> Bodies:
        """With `stored`, a step or a sensor that is plain matrices needs no body."""
        d, equations, m = self.spec, self.equations, self.n_channels
        pairs: dict[str, tuple[Body, Body | None]] = {}
        if not stored or d.F is None or callable(d.F) or callable(d.B) or equations.is_smooth:
            pairs.update(equations.transition())
        if not stored or d.H is None or callable(d.H):
            pairs["h"] = equations.measurement(
                self.measurement_space.size, self.shape.describe_channels()
            )
        functions = {role: body for role, (body, _) in pairs.items()}
        if d.noise is not None:
            functions["noise"] = noise_body(equations, self.Q_form, self.Q_place)
        for role, place in self.factors.items():
            size = m if role == "R" else self.Q_form.size
            functions[role] = covariance_body(equations, equations.functions[role], size, place)
        return Bodies(d.state_space, functions, {k: J for k, (_, J) in pairs.items() if J})

    def _make_maps(self, bodies: Bodies) -> None:
        d, functions, jacobians = self.spec, bodies.functions, bodies.jacobians
        role, size = "f" if d.f else "F", bodies.space.size
        self.rate, self.trial = (
            self._traced(role, functions[name], Space(count), jacobians.get(name))
            if name in functions
            else None
            for name, count in (("rate", size), ("trial", 2 * size))
        )
        self.f: LinearMap | TracedMap = self.trial or (
            self._traced(role, functions["f"], _entrywise(bodies.space), jacobians.get("f"))
            if "f" in functions
            else LinearMap("F", d.F, d.B, self.n_now, d.hold, d.continuous)
        )
        space = self.measurement_space
        self.h: LinearMap | TracedMap = (
            self._traced("h" if d.h else "H", functions["h"], _entrywise(space), jacobians.get("h"))
            if "h" in functions
            else LinearMap("H", d.H, None, self.n_now, d.hold, continuous=False)
        )
        self.noise, self.Q_function, self.R_function = (
            self._covariance(role, functions[role], size) if role in functions else None
            for role, size in (("noise", self.n_states), ("Q", self.Q_size), ("R", space.n_dims))
        )

    def _covariance(self, role: str, body: Body, size: int) -> TracedMap:
        """Added states get none of the model's own noise."""

        def flat(x: Array, now: Array, params: Array) -> Array:
            matrix = body(x, now, params)
            padded = np.zeros((size, size), dtype=matrix.dtype)
            padded[: len(matrix), : len(matrix)] = matrix
            return padded.ravel()

        return self._traced(role, flat, Space(size * size))

    def _traced(
        self, role: str, body: Body, space: Space, jacobian: Body | None = None
    ) -> TracedMap:
        now, params = np.ones(self.n_now), np.ones(self.n_params)
        now[DT] = self.step
        params[: len(self.params.values)] = np.nan_to_num(self.params.values)
        params[self.equations.window] = 0.0
        n_in = self.state_space.size
        definition = Definition(body, n_in, space.size, now, params, jacobian, space)
        functions = self.equations.functions
        roles = (role, f"{role}_jacobian", "B" if role == "F" else "")
        sources = [part for r in roles if r in functions for part in functions[r].parts]
        return TracedMap(role, definition, sources)

    @cached_property
    def Q_names_dt(self) -> bool:
        return "Q" in self.factors and "dt" in self.equations.functions["Q"].names

    @cached_property
    def noise_varies(self) -> bool:
        """Whether a function makes the step's noise depend on more than its length."""
        if self.integrates_noise and not self.has_steady_rate:
            return True
        return any(not each.is_steady() for each in (self.noise, self.Q_function) if each)

    @cached_property
    def has_steady_rate(self) -> bool:
        return not len(self.state_space.turns) and (self.rate or self.f).is_steady(slope=True)

    @cached_property
    def integrates_noise(self) -> bool:
        """Whether Q is the intensity of white noise, which the dynamics carry through a step."""
        d = self.spec
        plain = d.noise is None and not self.Q_names_dt and not d.any_step
        return plain and d.continuous and (d.dt is None or self.n_w > 0)

    @cached_property
    def crosses(self) -> bool:
        """Whether a long gap between stamps is several steps. A stack gives each row's step."""
        return self.shape.stamped and self.spec.dt is not None and not self._steps_are_given

    @cached_property
    def gaps_matter(self) -> bool:
        """Whether crossing in several steps would give other than one long step does."""
        return self.crosses and not (self.spec.any_step and self.Q_function is None)

    @cached_property
    def ignores_stamps(self) -> bool:
        """Whether the state moves by one step of its own, whatever the time that has passed."""
        d, functions = self.spec, self.equations.functions
        timed = any({"t", "dt"} & set(functions[r].names) for r in "fFB" if r in functions)
        if not self.shape.stamped or d.continuous or d.any_step or timed or self._steps_are_given:
            return False
        n = d.n_states
        return not np.array_equal(self.f.pattern[:n, :n], np.eye(n))

    def start_cov(self, P0: Array, Q: Any, R: Any) -> Array:
        """P0, with the first step's noise in the states that hold it."""
        if not self.equations.noises:
            return P0
        P0, w, v = P0.copy(), self.w_at, self.w_at + self.n_w
        P0[:, w:v, w:v] = Q if self.n_w and not self.spec.continuous else 0.0
        P0[:, v : v + self.n_v, v : v + self.n_v] = R if self.n_v else 0.0
        return P0

    @property
    def _steps_are_given(self) -> bool:
        return bool(self.stacks.keys() & {"F", "B"})

    @cached_property
    def step_reads_time(self) -> bool:
        functions = self.equations.functions
        return any("t" in functions[r].names for r in "fFB" if r in functions)

    @cached_property
    def steps_repeat(self) -> bool:
        """Whether every step within a gap is the same linear map."""
        ramps = self.shape.n_inputs and self.spec.hold in ("linear", "smooth")
        space = self.state_space
        varies = ramps or self.step_reads_time or self.noise_varies
        return not (varies or space.bounds or len(space.turns)) and self.f.is_linear()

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

    @cached_property
    def stands_still(self) -> bool:
        """Whether a step of length zero is skipped. It is, unless a stack spells it out.

        Nor is it where h takes its noise, since even such a step draws that again.
        """
        return not self.n_v and (self.spec.continuous or not self._steps_are_given)

    def is_linear(self) -> bool:
        turns = len(self.state_space.turns) or len(self.measurement_space.turns)
        return not turns and self.f.is_linear() and self.h.is_linear()

    def is_invariant(self) -> bool:
        """Whether the covariance recursion is the same on any two steps of the same length."""
        if self.per_series:
            return False
        noises = self.maps[2:]
        return (
            not (self.stacks or len(self.state_space.turns) or len(self.measurement_space.turns))
            and all(each.is_steady(slope=True) for each in (self.f, self.h))
            and all(each.is_steady() for each in noises)
        )


def _entrywise(space: Space) -> Space:
    """A function's result, as its own Jacobian sees it: entries, of which some are angles."""
    return Space(space.size, space.angles)
