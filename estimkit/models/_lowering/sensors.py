"""Several sensors as one measurement function, and the place of each in a row."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from estimkit._compiler.snapshot import leaving_no_mark
from estimkit._compiler.trace.arrays import TracedArray
from estimkit._data.checks import as_finite, listing
from estimkit._data.covariance import as_covariance_array
from estimkit._data.reading.labelled import reorder
from estimkit._data.rows import Rows
from estimkit._data.types import Array
from estimkit.models._base import ModelSpec, PlacedSensor, Shape
from estimkit.models._lowering.arguments import UserFunction, as_shape
from estimkit.models._lowering.inner_noise import names_noise
from estimkit.models._sensors import BaseSensor
from estimkit.models._spaces import locate, quaternion_groups

_MOST_NOISES = 64  # that a function is offered, while its size is not known


def are_sensors(given: Any) -> bool:
    listed = given if isinstance(given, list | tuple) else [given]
    return any(isinstance(each, BaseSensor) for each in listed)


def listed_sensors(argument: str, given: Any) -> list[BaseSensor]:
    listed = list(given) if isinstance(given, list | tuple) else [given]
    if not listed or not all(isinstance(each, BaseSensor) for each in listed):
        raise ValueError(
            f"{argument} must be a Sensor, a PositionSensor, a RadarSensor or a list of them, not "
            f"{given!r}. For a function of your own, write Sensor(h, name=...)."
        )
    return copy.deepcopy(listed)


def with_sensors(
    spec: ModelSpec, argument: str, given: Any, shape: Shape, n_dims: int | None = None
) -> ModelSpec:
    """The spec, measured by these sensors alone.

    `n_dims` says that the states begin with so many positions, and as many velocities.
    """
    if np.size(spec.angle_measurements) or len(spec.quaternion_measurements) or spec.h_jacobian:
        raise ValueError(
            "A model with sensors takes no angle_measurements, quaternion_measurements or "
            "h_jacobian. Give each Sensor its own angles or quaternions."
        )
    sensors = listed_sensors(argument, given)
    placed: list[PlacedSensor] = []
    turns: list[list[int]] = []
    angles, at = [], 0
    for sensor, name in zip(sensors, _names(sensors), strict=True):
        h, own_angles, own_turns, channels = sensor._describe(spec.n_states, n_dims)
        h, size = _sized(name, h, spec, shape, channels)
        groups = quaternion_groups("quaternions", own_turns)
        dim = at - len(turns)
        angles += (at + locate("angles", own_angles, size, channels)).tolist()
        turns += [(at + locate("quaternions", g, size, channels, False)).tolist() for g in groups]
        entries, dims = slice(at, at + size), slice(dim, dim + size - len(groups))
        placed.append(PlacedSensor(name, h, entries, dims, channels))
        at += size
    if shape.n_channels not in (None, at - len(turns)):
        sizes = ", ".join(f"{each.size} from {each.name!r}" for each in placed)
        raise ValueError(
            f"The model has {at} channels from its sensor{'s' * (len(placed) > 1)}"
            f"{f' ({sizes})' * (len(placed) > 1)}, but "
            f"{shape._replace(n_channels=shape.n_channels + len(turns)).describe_channels()}."
        )
    is_matrix = not turns and not any(callable(each.h) for each in placed)
    return replace(
        spec,
        h=None if is_matrix else tuple(placed),
        H=np.vstack([each.h for each in placed]) if is_matrix else None,
        sensors=tuple(placed),
        angle_measurements=angles,
        quaternion_measurements=turns,
    )


def _names(sensors: list[BaseSensor]) -> list[str]:
    given = [each.name for each in sensors if each.name is not None]
    if not all(isinstance(name, str) and name for name in given) or len(set(given)) < len(given):
        raise ValueError(f"Sensors need different strings as their names, not {listing(given)}.")
    names = [each.name or each._default_name() for each in sensors]
    return [
        each.name or name + str(i) * (names.count(name) > 1)
        for i, (each, name) in enumerate(zip(sensors, names, strict=True))
    ]


def _sized(name: str, h: Any, spec: ModelSpec, shape: Shape, channels: Any) -> tuple[Any, int]:
    """The function or the matrix, and how many values it gives."""
    if not callable(h):
        h = np.atleast_2d(as_finite(f"The matrix of the sensor {name!r}", h))
        if h.shape[1:] != (spec.n_states,):
            raise ValueError(
                f"The matrix of the sensor {name!r} has shape {h.shape}, but it needs a column "
                f"for each of {spec.n_states} states."
            )
    size = len(h) if not callable(h) else len(channels or ()) or _count(name, h, spec, shape)
    if channels and len(channels) != size:
        raise ValueError(f"The sensor {name!r} has {size} rows, but {len(channels)} channels.")
    return h, size


def _count(name: str, h: Any, spec: ModelSpec, shape: Shape) -> int:
    function = _wrap(name, h, spec, shape)
    x = spec.state_space.normalize(np.linspace(0.5, 1.0, spec.n_states))
    values = {"u": np.ones(shape.n_inputs), "t": 0.0, "dt": spec.dt or 1.0}
    noises = [each for each in "vw" if each in function.names]
    failures = []
    for count in range(1, _MOST_NOISES if noises else 2):
        try:
            with np.errstate(all="ignore"), leaving_no_mark(h):
                draws = dict.fromkeys(noises, np.zeros(count))
                return function((x,), values | draws, spec.params.values).size
        except Exception as error:
            failures.append(error)
    failures[0].add_note(
        f"This happened while counting the values of the sensor {name!r}, on a made-up state. "
        "Name its channels, and that is not needed."
    )
    raise failures[0]


def _wrap(name: str, h: Any, spec: ModelSpec, shape: Shape) -> UserFunction:
    function = h if callable(h) else lambda x: h @ x
    noises = tuple(each for each in "wv" if names_noise(function, each, spec.params.places))
    return UserFunction(f"The sensor {name!r}", function, spec.params, shape, spec.dt, 1, noises)


class JoinedFunction(UserFunction):
    """The sensors' values, end to end. If any names `v`, each has the entries of its channels."""

    def __init__(self, spec: ModelSpec, shape: Shape) -> None:
        self.role, self.leading, self._sensors = "h", 1, spec.sensors
        self._parts = [_wrap(each.name, each.h, spec, shape) for each in spec.sensors]
        self.names = list(dict.fromkeys(name for each in self._parts for name in each.names))
        self._shares_v = any(names_noise(p.function, "v", spec.params.places) for p in self._parts)
        if self._shares_v and len(spec.quaternion_measurements):
            raise ValueError("A sensor that names v cannot be joined to quaternions.")

    @property
    def parts(self) -> list[UserFunction]:
        return self._parts

    def __call__(self, leading: tuple[Any, ...], values: dict[str, Any], params: Array) -> Array:
        results = []
        for sensor, part in zip(self._sensors, self._parts, strict=True):
            own = {**values, "v": values["v"][sensor.dims]} if self._shares_v else values
            because = f"it has {sensor.size} channel{'s' * (sensor.size != 1)}"
            result = as_shape(part.role, part(leading, own, params), (sensor.size,), because)
            results.append(
                result + own["v"] if self._shares_v and "v" not in part.names else result
            )
        joined = np.concatenate([np.asarray(each) for each in results])
        return joined.view(TracedArray) if params.dtype == object else joined


def columns_of(sensors: Sequence[PlacedSensor], found: Sequence[str]) -> tuple[str, ...] | None:
    """The columns `found` in the sensors' order, if their names say whose each one is."""
    columns: list[str] = []
    for each in sensors:
        prefixes = (f"{each.name}.", f"{each.name}_")
        own = [name for name in found if name == each.name or name.startswith(prefixes)]
        if each.channels:
            spellings = ([p + name for name in each.channels] for p in ("", *prefixes))
            own = next((names for names in spellings if set(names) <= set(found)), [])
        columns += own if len(own) == each.size else [""] * each.size
    known = [name for name in columns if name]
    if not known or len(set(known)) < len(known) or len(columns) != len(found):
        return None
    rest = (name for name in found if name not in known)
    return tuple(name or next(rest) for name in columns)


def rearranges(given: Any, rows: Rows) -> bool:
    """Whether these sensors might read the columns otherwise than one by one, in order."""
    listed = given if isinstance(given, list | tuple) else [given] * (given is not None)
    return any(rows.channel_names or np.size(getattr(s, "quaternions", ())) for s in listed)


def in_sensor_order(rows: Rows, sensors: Sequence[PlacedSensor]) -> Rows:
    names = rows.channel_names and columns_of(sensors, rows.channel_names)
    if not names or names == rows.channel_names:
        return rows
    z = reorder("measurement columns of X", rows.z, rows.channel_names, names)
    return replace(rows, z=z, channel_names=names)


def covariance_by_sensor(R: Any, sensors: Sequence[PlacedSensor]) -> Any:
    """A dict with a covariance for each sensor, as one matrix. Any other R passes through."""
    names = [each.name for each in sensors]
    if not isinstance(R, Mapping) or set(R).isdisjoint(names):
        return R
    if set(R) != set(names):
        raise ValueError(f"R has {listing(R)}, but the sensors are {listing(names)}.")
    whole = np.zeros((sensors[-1].dims.stop,) * 2)
    for each in sensors:
        whole[each.dims, each.dims] = sensor_covariance(f"R[{each.name!r}]", R[each.name], each)
    return whole


def sensor_covariance(argument: str, R: Any, sensor: PlacedSensor) -> Array:
    size = sensor.dims.stop - sensor.dims.start
    matrix = as_covariance_array(argument, R, size, f"the sensor {sensor.name!r} needs {size} rows")
    if matrix.ndim != 2:
        raise ValueError(f"{argument} must be one matrix, not a stack.")
    return matrix
