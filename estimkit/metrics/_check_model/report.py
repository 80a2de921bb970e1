"""Faults in a model that can be found without data."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from estimkit._data.checks import as_finite, check_count, check_number
from estimkit._data.errors import ShapeError
from estimkit._data.types import Array
from estimkit.metrics._check_model.functions import Fault, Trial
from estimkit.metrics._check_model.observability import hidden_directions
from estimkit.metrics._diagnose.text import as_html, as_text, spoken
from estimkit.models._base import BaseModel, Shape
from estimkit.models._lowering.equations import Equations
from estimkit.models._lowering.lowered import LoweredModel
from estimkit.models._lowering.maps import TracedMap

_MOST_STATES = 200  # for the check of observability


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

    step = dt or equations.spec.dt or (0.01 if continuous else 1.0)
    trial = Trial(equations, x, inputs[0], step)
    faults = list(trial.faults())
    if any(fault.kind != "jacobian" for fault in faults):
        return ModelCheck(tuple(faults), notes=("Mend this, and check again for more.",))
    try:
        lowered = LoweredModel(_without_jacobians(model), shape, None, None, trial.points[0])
        for each in lowered.maps:
            if isinstance(each, TracedMap):
                each.function(each in (lowered.f, lowered.h))
    except ValueError as error:
        kind = "shape" if isinstance(error, ShapeError) else "definition"
        return ModelCheck((*faults, Fault(kind, str(error))))
    if u is not None and not lowered.takes_inputs:
        raise ValueError("u was given, but the model takes no inputs.")
    notes = [
        f"{each.role} runs in Python, which is slower, because {each.fallback}."
        for each in lowered.maps
        if each.fallback
    ]
    hidden = _least_hidden(lowered, trial.points, inputs, step)
    unobservable: tuple[str, ...] = ()
    if hidden is None:
        notes.append(
            f"Observability was not checked: it needs at most {_MOST_STATES} states, and finite "
            "Jacobians."
        )
    elif len(hidden):
        names = np.array(equations.spec.state_names, dtype=object)
        unobservable = tuple(names[np.linalg.norm(hidden, axis=0) > 1e-4])
        faults.append(Fault("unobservable", _on_hidden(unobservable, len(hidden))))
    return ModelCheck(tuple(faults), unobservable, lowered.backend, tuple(notes))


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


def _least_hidden(lowered: LoweredModel, points: Array, inputs: Array, dt: float) -> Array | None:
    least = None
    if lowered.n_states <= _MOST_STATES:
        for x in points[: 1 if lowered.is_linear() else None]:
            hidden = hidden_directions(lowered, x, inputs, dt)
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
