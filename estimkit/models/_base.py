"""What every model shares, and the checked description that each one turns into."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any, NamedTuple, Self

import numpy as np
from sklearn.base import clone

from estimkit._data.calendar import read_step
from estimkit._data.checks import as_finite, check_choice, check_flag, listing
from estimkit._data.limits import require_room
from estimkit._data.space import Space
from estimkit._data.types import Array
from estimkit.models._component import Component
from estimkit.models._errors import SensorError
from estimkit.models._per_series import PerSeries
from estimkit.models._spaces import make_space, quaternion_groups

_RESERVED = ("x", "u", "t", "dt", "Q", "R", "x0", "P0", "params")


class Shape(NamedTuple):
    """All that a model needs to know about the data."""

    n_channels: int | None
    n_inputs: int = 0
    stamped: bool = False
    channel_names: tuple[str, ...] | None = None
    input_names: tuple[str, ...] | None = None
    seconds: float | None = None  # in one unit of time, if dates have told it
    column_names: tuple[str, ...] | None = None  # where a quaternion's four make three channels

    def describe_channels(self) -> str:
        names = f" ({listing(self.channel_names)})" if self.channel_names else ""
        return f"X has {self.n_channels} measurement column{'s' * (self.n_channels != 1)}{names}"


class Params:
    """A model's parameters, laid end to end in one vector."""

    def __init__(self, params: Mapping[str, Any] | None) -> None:
        if not isinstance(params, Mapping | None):
            raise ValueError(f"params must be a dict from names to numbers, not {params!r}.")
        self.places: dict[str, tuple[slice, tuple[int, ...]]] = {}
        values: list[float] = []
        for name, value in (params or {}).items():
            if not isinstance(name, str) or name in _RESERVED:
                raise ValueError(f"params cannot use the name {name!r}, which is reserved.")
            typical = np.asarray(value) if isinstance(value, PerSeries) else value
            array = as_finite(f"params[{name!r}]", typical)
            self.places[name] = (slice(len(values), len(values) + array.size), array.shape)
            values += array.ravel().tolist()
        self.values = np.array(values, dtype=np.float64)

    def extended(self, vectors: Mapping[str, Array]) -> "Params":
        other = Params(None)
        other.places, other.values = dict(self.places), self.values
        for name, vector in vectors.items():
            at = len(other.values)
            other.places[name] = (slice(at, at + len(vector)), vector.shape)
            other.values = np.append(other.values, vector)
        return other

    def positions(self, names: Sequence[str]) -> list[int]:
        return [i for name in names for i in range(len(self.values))[self.places[name][0]]]

    def labels(self) -> list[str]:
        """A name for each entry of the vector: "k", or "gains[2]" within an array."""
        return [
            name + (str(list(index)) if shape else "")
            for name, (_, shape) in self.places.items()
            for index in np.ndindex(shape)
        ]

    def as_dict(self, values: Array, names: Sequence[str] | None = None) -> dict[str, Any]:
        return {
            name: values[place].reshape(shape).copy() if shape else float(values[place][0])
            for name, (place, shape) in self.places.items()
            if names is None or name in names
        }


class PlacedSensor(NamedTuple):
    """A sensor's function or matrix, its columns of X, and its rows of R."""

    name: str
    h: Any
    entries: slice
    dims: slice
    channels: tuple[str, ...] | None

    @property
    def size(self) -> int:
        return self.entries.stop - self.entries.start


class Head(NamedTuple):
    """A series' first rows: the measurements, the inputs, and the step into each."""

    z: Array
    u: Array
    dt: Array


class OwnStart:
    """What a ready-made model knows of its start, in place of what would be worked out.

    Its first `n_usual` states, which must be plain numbers, still start in the usual way.
    """

    n_usual = 0

    def noise(self, head: Head) -> tuple[Array, Array]:
        """Typical variances for Q, and for those of the first channels that it knows."""
        raise NotImplementedError

    def states(self, head: Head) -> Array:
        """One row for each guess at x0. Of several, the likeliest is taken."""
        raise NotImplementedError

    def prior(self, head: Head, x0: Array) -> Array:
        raise NotImplementedError

    def at_one_row(self, z: Array, u: Array, dt: Any) -> tuple[Array, Array] | None:
        """x0 and P0, in a way that can be traced, if one row is enough. NaN if this one is not."""
        return None


@dataclass(frozen=True)
class ModelSpec:
    """A model's arguments, checked. It has either f or F (with B), and either h or H."""

    state_names: tuple[str, ...]
    params: Params
    dt: float | None
    continuous: bool
    hold: str
    noise: Callable[..., Any] | None
    state_space: Space
    angle_measurements: Any
    substeps: int | None = None
    any_step: bool = False  # whether one long step is known to equal several short ones
    f: Callable[..., Any] | None = None
    h: Callable[..., Any] | tuple[PlacedSensor, ...] | None = None
    f_jacobian: Callable[..., Any] | None = None
    h_jacobian: Callable[..., Any] | None = None
    F: Any = None
    B: Any = None
    H: Any = None
    quaternion_measurements: Any = ()
    sensors: tuple[PlacedSensor, ...] = ()
    noise_size: int | None = None  # the size of the matrix that `noise` takes, if it is known
    noise_names: tuple[str, ...] | None = None  # of the entries of Q, if they have any
    stationary: tuple[int, ...] = ()  # the states that start from their stationary distribution
    start: OwnStart | None = None
    # Given by a model with states of its own for errors that last: the only terms that it may lack.
    likely_errors: tuple[SensorError, ...] | None = None
    swings: tuple[int, ...] = ()  # the states that swing about zero, and so start there

    @property
    def n_states(self) -> int:
        return len(self.state_names)

    def measurement_space(self, m: int, names: Sequence[str] | None) -> Space:
        """For m dimensions. `names` are those of all the columns, four to a quaternion."""
        turns = quaternion_groups("quaternion_measurements", self.quaternion_measurements)
        if names and len(names) < m + len(turns):  # a settings file names only the channels
            names = (*names, *(str(each[0]) for each in turns))
        return make_space("measurements", m + len(turns), names, self.angle_measurements, turns)


class BaseModel(Component):
    errors: Sequence[SensorError] = ()

    def _describe(self, shape: Shape) -> ModelSpec:
        raise NotImplementedError

    def _given_sensors(self) -> Any:
        """The argument that holds its sensors, if it has any."""
        return getattr(self, "sensor", None)

    def _with_any_columns(self, shape: Shape) -> ModelSpec:
        """To learn its sensors, before a quaternion's four columns have become three channels."""
        return self._describe(shape._replace(n_channels=None))

    def with_errors(self, *errors: SensorError) -> Self:
        """A new model, whose sensors have these errors too: `Bias`, `Scale`, `Drift` or `Delay`."""
        return clone(self).set_params(errors=(*check_errors(self.errors), *check_errors(errors)))


def check_errors(errors: Any) -> tuple[SensorError, ...]:
    listed = tuple(errors) if isinstance(errors, list | tuple) else (errors,)
    for each in listed:
        if not isinstance(each, SensorError):
            raise ValueError(f"errors must each be a Bias, Scale, Drift or Delay, not {each!r}.")
    return listed


def describe_common(model: Any, state_names: tuple[str, ...]) -> dict[str, Any]:
    """The fields of a ModelSpec that Model and LinearModel share."""
    check_choice("hold", model.hold, ("current", "previous", "linear", "smooth"))
    if model.noise is not None and not callable(model.noise):
        raise ValueError(f"noise must be a function noise(Q, x, dt), not {model.noise!r}.")
    return {
        "state_names": state_names,
        "params": Params(model.params),
        "dt": None if model.dt is None else read_step("dt", model.dt)[0],
        "continuous": check_flag("continuous", model.continuous),
        "hold": model.hold,
        "noise": model.noise,
        "state_space": make_space(
            "states",
            len(state_names),
            state_names,
            model.angle_states,
            quaternion_groups("quaternion_states", getattr(model, "quaternion_states", ())),
            model.state_bounds,
        ),
        "angle_measurements": model.angle_measurements,
    }


def describe_states(spec: ModelSpec) -> str:
    """To end a message about the size of a covariance."""
    n, dims = spec.n_states, spec.state_space.n_dims
    turns = f", whose covariance has {dims} rows, three to a quaternion" * (dims < n)
    return f"the model has {n} state{'s' * (n != 1)}{turns}"


def name_states(states: Any) -> tuple[str, ...]:
    if isinstance(states, Integral) and not isinstance(states, bool) and int(states) > 0:
        require_room(100 * int(states), f"A model of {int(states):,} states", "Use fewer")
        return tuple(f"x{i}" for i in range(int(states)))
    if np.ndim(states) != 1 or not len(states) or not all(isinstance(s, str) for s in states):
        raise ValueError(f"states must be a positive count or a list of names, not {states!r}.")
    if len(set(states)) < len(states):
        raise ValueError(f"states has a repeated name: {listing(states)}.")
    return tuple(map(str, states))
