"""Faults in a model that can be found without data."""

import copy
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from estimkit._compiler.call import Definition
from estimkit._compiler.callback import differences
from estimkit._data.checks import as_finite, check_count, check_number
from estimkit._data.errors import ShapeError
from estimkit._data.types import Array
from estimkit.metrics._check_observability import hidden_directions
from estimkit.metrics._diagnose_text import as_html, as_text, spoken
from estimkit.models._arguments import as_shape
from estimkit.models._base import BaseModel, Shape
from estimkit.models._equations import Equations
from estimkit.models._maps import TracedMap
from estimkit.models._system import System

_MOST_STATES = 200  # for the check of observability
_TRIED = "If the states that were tried make no sense for this model, pass typical ones as x."


class Fault(NamedTuple):
    kind: str
    message: str


@dataclass(frozen=True, repr=False)
class ModelCheck:
    """The result of `check_model`. Print it, or show it in a notebook.

    Attributes
    ----------
    ok : bool
        No fault was found.
    faults : tuple of named tuples
        Each has a `message`, and a `kind`: "definition", "shape", "error", "random", "jacobian" or
        "unobservable".
    unobservable : tuple of str
        The states that the measurements do not determine.
    backend : {"compiled", "python"} or None
        How the model will run; None if a fault stopped the check before that was known.
    notes : tuple of str
        What is no fault but worth knowing, such as why a function runs in Python.
    """

    faults: tuple[Fault, ...]
    unobservable: tuple[str, ...] = ()
    backend: str | None = None
    notes: tuple[str, ...] = ()

    @property
    def ok(self) -> bool:
        return not self.faults

    def _contents(self) -> tuple[str, str, list[Any], list[str]]:
        count = len(self.faults)
        heading = (
            f"The model has {count} fault{'s' * (count != 1)}." if count else "No fault found."
        )
        summary = "It runs as machine code." * (self.backend == "compiled")
        return heading, summary, [], [*(fault.message for fault in self.faults), *self.notes]

    def __repr__(self) -> str:
        return as_text(*self._contents())

    def _repr_html_(self) -> str:
        return as_html(*self._contents())


def check_model(
    model: BaseModel,
    x: ArrayLike | None = None,
    *,
    u: ArrayLike | None = None,
    dt: float | None = None,
    channels: int | Sequence[str] | None = None,
) -> ModelCheck:
    """Look for wrong shapes, randomness, wrong hand-written Jacobians and unobservable states.

    The model's functions are called at a few states. A state is unobservable if, along a
    noise-free run from each of them, some change to it leaves every measurement as it was.

    Parameters
    ----------
    model : Model, LinearModel or one of `estimkit.models`
    x : array of shape (n_states,) or (n_points, n_states), optional
        Typical states. The default is a few arbitrary ones, less any that a function refuses.
    u : array of shape (n_inputs,) or (n_steps, n_inputs), optional
        Typical inputs, for a model whose functions take them. A run repeats them as needed.
    dt : float, optional
        A typical step. The default is the model's own, or else 1 (0.01 if it is continuous).
    channels : int or list of str, optional
        The number of measurement columns that `h` must match, or their names.

    Returns
    -------
    ModelCheck
        Faults in the model are listed here, not raised.

    Examples
    --------
    >>> import estimkit as ek
    >>> speedometer = ek.LinearModel([[1, 1], [0, 1]], [[0, 1]], states=["position", "speed"])
    >>> ek.check_model(speedometer).unobservable
    ('position',)
    >>> wrong = ek.Model(lambda x: x, lambda x: x**2, 1, h_jacobian=lambda x: [x])
    >>> print(ek.check_model(wrong, x=[3.0]))
    The model has 1 fault.
    It runs as machine code.
    <BLANKLINE>
    - h_jacobian is wrong in 1 entry. At the state [3], entry [0, 0] (by x0) is 3, but h gives 6.
    """
    if not isinstance(model, BaseModel):
        raise ValueError(
            f"model must be a Model, a LinearModel or one of estimkit.models, not "
            f"{type(model).__name__}. For a filter, pass its model."
        )
    dt = None if dt is None else check_number("dt", dt, 0, ends="(]")
    inputs = _inputs(model, u)
    continuous = getattr(model, "continuous", False) is True
    shape = _shape(channels, inputs.shape[1], stamped=dt is not None or continuous)
    if shape.channel_names is None:
        model = _without_named_angles(model)
    try:
        equations = Equations(model._describe(shape), shape)
    except ValueError as error:
        kind = "shape" if " has shape " in str(error) else "definition"
        return ModelCheck((Fault(kind, str(error)),))

    step = dt or equations.description.dt or (0.01 if continuous else 1.0)
    trial = _Trial(equations, x, inputs[0], step)
    faults = list(trial.faults())
    if any(fault.kind != "jacobian" for fault in faults):
        return ModelCheck(tuple(faults), notes=("Mend this, and check again for more.",))
    try:
        system = System(_without_jacobians(model), shape, None, None, trial.points[0])
        for each in system.maps:
            if isinstance(each, TracedMap):
                each.function(each in (system.f, system.h))
    except ValueError as error:
        kind = "shape" if isinstance(error, ShapeError) else "definition"
        return ModelCheck((*faults, Fault(kind, str(error))))
    if u is not None and not system.takes_inputs:
        raise ValueError("u was given, but the model takes no inputs.")
    notes = [
        f"{each.role} runs in Python, which is slower, because {each.fallback}."
        for each in system.maps
        if each.fallback
    ]
    hidden = _least_hidden(system, trial.points, inputs, step)
    unobservable: tuple[str, ...] = ()
    if hidden is None:
        notes.append(
            f"Observability was not checked: it needs at most {_MOST_STATES} states, and finite "
            "Jacobians."
        )
    elif len(hidden):
        names = np.array(equations.description.state_names, dtype=object)
        unobservable = tuple(names[np.linalg.norm(hidden, axis=0) > 1e-4])
        faults.append(Fault("unobservable", _on_hidden(unobservable, len(hidden))))
    return ModelCheck(tuple(faults), unobservable, system.backend, tuple(notes))


def _inputs(model: Any, u: ArrayLike | None) -> Array:
    if u is None:
        B = getattr(model, "B", None)
        try:
            count = 0 if B is None or callable(B) else np.shape(B)[-1] if np.ndim(B) > 1 else 1
        except ValueError:  # it is ragged, which the model itself will say
            count = 1
        return np.ones((1, count))
    inputs = np.atleast_2d(as_finite("u", u))
    if inputs.ndim > 2 or not inputs.size:
        raise ValueError(f"u has shape {np.shape(u)}. Give one row of inputs, or a row a step.")
    return inputs


def _shape(channels: Any, n_inputs: int, stamped: bool) -> Shape:
    if channels is None or isinstance(channels, Integral):
        count = None if channels is None else check_count("channels", channels)
        return Shape(count, n_inputs, stamped)
    if np.ndim(channels) != 1 or not len(channels) or not all(isinstance(c, str) for c in channels):
        raise ValueError(f"channels must be a count or a list of names, not {channels!r}.")
    return Shape(len(channels), n_inputs, stamped, tuple(channels))


def _without_named_angles(model: Any) -> Any:
    """Names of columns mean nothing until there are data."""
    angles = getattr(model, "angle_measurements", ())
    if not any(isinstance(each, str) for each in np.atleast_1d(np.array(angles, dtype=object))):
        return model
    return copy.copy(model).set_params(angle_measurements=())


def _without_jacobians(model: Any) -> Any:
    if not hasattr(model, "f_jacobian"):
        return model
    return copy.copy(model).set_params(f_jacobian=None, h_jacobian=None)


def _least_hidden(system: System, points: Array, inputs: Array, dt: float) -> Array | None:
    least = None
    if system.n_states <= _MOST_STATES:
        for x in points[: 1 if system.is_linear() else None]:
            hidden = hidden_directions(system, x, inputs, dt)
            if hidden is not None and (least is None or len(hidden) < len(least)):
                least = hidden
            if least is not None and not len(least):
                break
    return least


def _on_hidden(names: Sequence[str], count: int) -> str:
    cause = (
        f"no measurement ever depends on {'it' if count == 1 else 'them'}"
        if count == len(names)
        else "they can change together and leave every measurement the same"
    )
    return (
        f"The data cannot determine {spoken(names)}: {cause}. Add a sensor, take a state out of "
        "the model, or give an x0 and P0 that you trust."
    )


def _at(x: Array) -> str:
    shown = [f"{value:.4g}" for value in x[:8]] + ["..."] * (len(x) > 8)
    return f"the state [{', '.join(shown)}]"


class _Trial:
    """Calls the user's functions in plain Python. `points` shrinks to what they all accept."""

    def __init__(self, equations: Equations, x: ArrayLike | None, u: Array, dt: float) -> None:
        self.equations, self.description = equations, equations.description
        self.values = {"u": u, "t": dt, "dt": dt}
        self.given = x is not None
        n = self.description.n_states
        if x is None:
            rng = np.random.default_rng(0)
            small, large = rng.uniform(0.2, 0.9, (2, n)), rng.uniform(2, 9, (1, n))
            self.points = np.vstack([small, rng.normal(size=(2, n)), -small[:1], large])
        else:
            self.points = np.atleast_2d(as_finite("x", x))
            if self.points.shape[1:] != (n,) or not self.points.size:
                raise ValueError(f"x has shape {np.shape(x)}, but the model has {n} states.")
        H = self.description.H
        self.n_channels = equations.shape.n_channels or (H.shape[-2] if np.ndim(H) else None)

    def call(self, role: str, x: Array) -> Array:
        function = self.equations.functions[role]
        with np.errstate(all="ignore"):
            result = function((x,) * function.leading, self.values, self.description.params.values)
        return np.array(as_shape(role, result, *self._expected(role, result)))

    def _expected(self, role: str, result: Array) -> tuple[tuple[int, ...], str]:
        n, shape = self.description.n_states, self.equations.shape
        states = f"the model has {n} state{'s' * (n != 1)}"
        if role == "B":
            return (n, shape.n_inputs), f"{states} and there are {shape.n_inputs} inputs"
        if role[0] in "fF":
            return (n,) if role == "f" else (n, n), states
        if self.n_channels is None:
            self.n_channels = max(result.size if role == "h" else result.size // n, 1)
        m = self.n_channels
        channels = f"it must have one {'value' if role == 'h' else 'row'} for each of {m} channels"
        return ((m,), channels) if role == "h" else ((m, n), f"{channels}, and {states}")

    def faults(self) -> Iterator[Fault]:
        sound = set()
        for role in self.equations.functions:
            source = role.removesuffix("_jacobian")
            if source != role and source not in sound:
                continue
            fault = self._run(role)
            if fault is None and source != role:
                fault = self._compare(source)
            if fault is None:
                sound.add(role)
            else:
                yield fault

    def _run(self, role: str) -> Fault | None:
        accepted, complaint = [], None
        for x in self.points:
            try:
                first, *others = (self.call(role, x) for _ in range(3))
            except ShapeError as error:
                return Fault("shape", str(error))
            except Exception as error:
                complaint = complaint or f"{role} raised {error!r} at {_at(x)}."
                continue
            if not np.isfinite(first).all():
                complaint = complaint or f"{role} returned NaN or infinity at {_at(x)}."
            elif not all(np.allclose(first, other, rtol=1e-14, atol=0) for other in others):
                return Fault(
                    "random",
                    f"{role} gives different results for the same arguments: it draws random "
                    "numbers, or keeps something between calls. Leave the noise out of it; the "
                    "filter adds Q and R itself.",
                )
            else:
                accepted.append(x)
        if complaint and (self.given or not accepted):
            return Fault("error", complaint if self.given else f"{complaint} {_TRIED}")
        self.points = np.array(accepted)
        return None

    def _compare(self, role: str) -> Fault | None:
        """Against differences, allowing for their error, which two step sizes reveal."""
        wrong, example = False, ""
        for x in self.points:
            given, size = self.call(f"{role}_jacobian", x), np.where(x != 0, np.abs(x), 1.0)
            try:
                fine, coarse = (_slope(lambda x: self.call(role, x), x, k * size) for k in (1, 8))
            except Exception:  # x is at the edge of the function's domain
                continue
            rounding = 1e-9 * np.outer(np.abs(self.call(role, x)), 1 / size)
            off = np.abs(given - fine) > 1e-6 * np.abs(fine) + 4 * np.abs(fine - coarse) + rounding
            if off.any() and not example:
                i, j = np.argwhere(off)[0]
                name = spoken([self.description.state_names[j]])
                example = (
                    f"At {_at(x)}, entry [{i}, {j}] (by {name}) "
                    f"is {given[i, j]:.6g}, but {role} gives {fine[i, j]:.6g}."
                )
            wrong = wrong | off
        if not (count := np.count_nonzero(wrong)):
            return None
        if role == "f" and self.description.continuous:
            example += " With continuous=True it is the Jacobian of the derivative, not of a step."
        entries = "entry" if count == 1 else "entries"
        return Fault("jacobian", f"{role}_jacobian is wrong in {count} {entries}. {example}")


def _slope(function: Callable[[Array], Array], x: Array, scale: Array) -> Array:
    nothing = np.zeros(0)
    definition = Definition(lambda x, now, params: function(x), len(x), 0, nothing, nothing)
    return differences(definition, x, nothing, nothing, scale)
