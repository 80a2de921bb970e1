"""The arguments of a stream's calls, as numbers: names, sensors, quaternions and dates."""

import math
import warnings
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from estimkit._data.calendar import SECOND, Unit, is_duration, read_step, zone_of
from estimkit._data.checks import check_number, listing
from estimkit._data.errors import callers_level
from estimkit._data.reading.labelled import labels_of, reorder
from estimkit._data.reading.read import read_row
from estimkit._data.reading.table import library_of
from estimkit._data.reading.times import as_stamps
from estimkit._data.space import Space
from estimkit._data.types import Array
from estimkit.models._base import PlacedSensor, Shape
from estimkit.models._lowering.sensors import columns_of
from estimkit.models._spaces import make_space, quaternion_groups

_FLOAT = np.dtype(np.float64)


def _numbers(argument: str, value: Any, names: Sequence[str] | None = None) -> Array:
    """A copy, with NaN for None and for the names that are left out."""
    if type(value) is np.ndarray and value.dtype is _FLOAT:
        return value.flatten()
    if isinstance(value, float):
        return np.array([value])
    if type(value) in (list, tuple) and all(isinstance(each, float) for each in value):
        return np.array(value)
    return np.array(read_row(argument, value, names, np.nan))


def _names(columns: Any) -> tuple[str, ...] | None:
    listed = np.array(columns, dtype=object).ravel().tolist()
    return tuple(listed) if listed and all(isinstance(each, str) for each in listed) else None


def as_record(value: Any) -> Any:
    """A frame of one row as a series, or as a dict. Anything else passes through."""
    if library_of(value) and hasattr(value, "columns") and len(value) == 1:
        return value.iloc[0] if hasattr(value, "iloc") else value.row(0, named=True)
    return value


class Columns:
    """Names are those that `fit` saw or the filter gives, or else the first that arrive.

    Attributes
    ----------
    columns, inputs : the names of the entries of z and of u, in the model's order, if known.
    sensors : by name. None until `lay_out`.
    """

    def __init__(self, estimator: Any) -> None:
        self._estimator = estimator
        self._known = shape = estimator._known_shape()
        roles, fitted = estimator._roles(), getattr(estimator, "feature_names_in_", ())
        self.columns = shape and (shape.column_names or shape.channel_names)
        self.inputs = (shape and shape.input_names) or _names(roles.inputs)
        self._carried = _names(roles.inputs) or (), _names(roles.time) or ()
        self._listed = _names(roles.measurements) or tuple(fitted)
        self._takes_all = roles.measurements is None
        self._others = {
            *fitted,
            *self._carried[0],
            *self._carried[1],
            *(_names(roles.series) or ()),
        }
        self.sensors: dict[str, PlacedSensor] | None = None
        self._turns: Any = []
        self._space: Space | None = None
        self._order: list[int] | None = None

    def lay_out(self, shape: Shape) -> None:
        """`shape` need only be right about the inputs and the time stamps."""
        placed, turns = self._estimator._layout(shape)
        self._turns = quaternion_groups("quaternion_measurements", turns)
        if self._turns and self._known and self.columns == self._known.channel_names:
            self.columns = None  # a settings file names only the channels
        self.sensors = {each.name: each._replace(h=None) for each in placed}
        if not self.columns and not self._takes_all and self._listed:
            self._adopt(self._listed)
        given = [name for name in self._listed if name in (self.columns or ())]
        if self.columns and len(given) == len(self.columns) and tuple(given) != self.columns:
            self._order = [given.index(name) for name in self.columns]

    def _adopt(self, names: tuple[str, ...]) -> None:
        self.columns = columns_of(list((self.sensors or {}).values()), names) or names

    @property
    def is_plain(self) -> bool:
        """Whether an array is a row of channels just as it is."""
        return self.sensors is not None and not self._turns and self._order is None

    def named(self, shape: Shape) -> Shape:
        """With the names that fit its sizes."""
        columns = self.columns
        if columns and len(columns) == (shape.n_channels or 0) + len(self._turns):
            shape = shape._replace(channel_names=columns)
            if self._turns:
                kept = tuple(columns[i] for i in self._space_of(len(columns)).entries)
                shape = shape._replace(channel_names=kept, column_names=columns)
        is_named = self.inputs and len(self.inputs) == shape.n_inputs
        return shape._replace(input_names=self.inputs) if is_named else shape

    def carried(self, z: Any) -> tuple[Any, Any]:
        """The inputs and the time in a whole row of a log, as `inputs` and `time` name them."""
        inputs, time = self._carried
        labels = (inputs or time) and labels_of(z)
        if not labels:
            return None, None
        u = {name: z[name] for name in inputs if name in labels}
        return u or None, z[time[0]] if time and time[0] in labels else None

    def read_inputs(self, u: Any) -> Array:
        if type(u) is not np.ndarray:
            u = as_record(u)
            self.inputs = self.inputs or labels_of(u)
        values = _numbers("u", u, self.inputs)
        if math.inf in map(abs, values.tolist()):
            raise ValueError("u is infinite. Mark a missing input with NaN.")
        return values

    def sensor(self, name: Any) -> PlacedSensor:
        if not self.sensors:
            raise ValueError(
                f"sensor={name!r} was given, but the model has no named sensors. Give it a list of "
                "estimkit.models.Sensor."
            )
        name = getattr(name, "name", name)
        if not isinstance(name, str) or name not in self.sensors:
            raise ValueError(f"sensor must be one of {listing(self.sensors)}, not {name!r}.")
        return self.sensors[name]

    def read(self, z: Any, sensor: Any = None) -> Array:
        """A row of channels, with NaN for those that it lacks."""
        if sensor is not None:
            row = self._blank()
            self._put(row, self.sensor(sensor), z)
        elif type(z) is not np.ndarray and (labels := labels_of(z)):
            row = self._by_name(z, labels)
        elif isinstance(z, Mapping) and not z and (self.columns or self.sensors):
            row = self._blank()
        else:
            row = _numbers("z", z)
            if self._order and len(row) == len(self._order):
                row = row[self._order]
        if math.inf in map(abs, row.tolist()):
            raise ValueError("z is infinite. Mark a missing measurement with NaN.")
        return self._as_channels(row) if self._turns else row

    def _blank(self) -> Array:
        ends = [each.entries.stop for each in (self.sensors or {}).values()]
        return np.full(max(ends, default=len(self.columns or ())), np.nan)

    def _put(self, row: Array, sensor: PlacedSensor, value: Any) -> None:
        if value is not None:
            names = self.columns and self.columns[sensor.entries]
            if sensor.channels and not set(labels_of(value) or ()) <= set(names or ()):
                names = sensor.channels
            values = _numbers(f"The reading of {sensor.name!r}", value, names)
            if len(values) != sensor.size:
                raise ValueError(
                    f"The sensor {sensor.name!r} has {sensor.size} channel"
                    f"{'s' * (sensor.size != 1)}, but its reading has {len(values)} values."
                )
            row[sensor.entries] = values

    def _places(self) -> dict[str, int]:
        places = {
            name: each.entries.start + i
            for each in (self.sensors or {}).values()
            for i, channel in enumerate(each.channels or ())
            for name in (channel, f"{each.name}.{channel}")
        }
        return places | {name: i for i, name in enumerate(self.columns or ())}

    def _by_name(self, z: Any, labels: tuple[str, ...]) -> Array:
        sensors, places = self.sensors or {}, self._places()
        unknown = [n for n in labels if not (n in places or n in sensors or n in self._others)]
        if unknown and not self.columns:
            names = tuple(name for name in labels if name not in self._others)
            size = self._known and self._known.n_channels + len(self._turns)
            if len(names) == (len(self._blank()) or size or len(names)):
                self._adopt(names)
                places, unknown = self._places(), []
        if unknown and self._takes_all:
            if len(unknown) == len(labels) and not isinstance(z, Mapping):
                return _numbers("z", z)
            known = listing(dict.fromkeys([*sensors, *(self.columns or places)]))
            wanted = f"the names are {known}" if known else "its first row must have every channel"
            raise ValueError(f"z has {listing(unknown)}, but {wanted}.")
        if len(unknown) == len(labels):
            raise ValueError(f"z has {listing(labels)}, and none of {listing(places)}.")
        row, single = self._blank(), [name for name in labels if name in places]
        if single:
            row[[places[name] for name in single]] = _numbers("z", [z[name] for name in single])
        for name in labels:
            if name in sensors and name not in places:
                self._put(row, sensors[name], z[name])
        return row

    def _space_of(self, size: int) -> Space:
        if self._space is None or self._space.size != size:
            self._space = make_space("measurements", size, self.columns, (), self._turns)
        return self._space

    def _as_channels(self, row: Array) -> Array:
        """Each quaternion as its rotation vector, as a batch has it."""
        space = self._space_of(len(row))
        if not row[space.turns].any(axis=1).all():
            raise ValueError("z has a quaternion of zeros. Mark a missing one with NaN.")
        names = self.columns and [self.columns[i] for i in space.entries]
        saved = self._known and self._known.channel_names
        return reorder("names of z", space.minus(row, space.origin)[None], names, saved)[0]


class Times:
    """Dates and durations count in the model's unit, from the first that arrives."""

    def __init__(self, estimator: Any, resume: bool) -> None:
        self._estimator = estimator
        origins = estimator._end_.origins if resume else None
        self._origin: Array | None = origins
        self._is_open = not resume  # whether nothing has fixed the kind of time yet
        self._has_warned = False
        self.seconds: float | None = None  # in one unit of time, once a date has needed it

    def remembered(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_estimator"}

    def _unit(self) -> Unit:
        if (unit := self._estimator._time_unit()) is None:
            raise ValueError(
                "A stream cannot see the usual spacing of its dates. Give the model a dt, such as "
                "dt='1D', or fit it on dates first."
            )
        self.seconds = unit.seconds
        return unit

    def length(self, argument: str, value: Any) -> float:
        if type(value) is float and 0 <= value < math.inf:
            return value
        if not is_duration(value):
            return check_number(argument, value, 0)
        if not isinstance(value, str) and not value:
            return 0.0
        (count, given), unit = read_step(argument, value), self._unit()
        if argument == "dt" and given.offset != unit.offset:
            raise ValueError(
                f"dt={value!r} is not a fixed number of the model's steps. Give the date, as t=."
            )
        return count * given.seconds / unit.seconds

    def fix(self) -> None:
        """A row has been made, so time has its origin."""
        self._is_open = False

    def time(self, t: Any) -> float:
        if isinstance(t, Real) and not isinstance(t, np.timedelta64):
            if self._origin is not None:
                raise ValueError(f"The stream's times are dates or durations, but t is {t!r}.")
            if type(t) is float and abs(t) < 1e17:
                return t
            return float(as_stamps("t", np.array([check_number("t", t)]))[0])
        if np.ndim(t) or isinstance(t, str):
            raise ValueError(f"t must be one number, date or duration, not {t!r}.")
        stamp = as_stamps("t", np.array([t]))
        if stamp.dtype.kind == "f":
            return self.time(float(stamp[0]))
        unit, zone = self._unit(), zone_of(t)
        if self._origin is None and self._is_open:
            self._origin = stamp
        if self._origin is None or self._origin.dtype.kind != stamp.dtype.kind:
            raise ValueError(
                f"t is {t!r}, but the stream began with another kind of time. Give the same kind "
                "from the first row on."
            )
        elapsed = float(unit.elapsed(stamp, self._origin, zone)[0])
        if elapsed and unit == SECOND and not self._has_warned:
            self._check_unit(abs(elapsed))
        return elapsed

    def _check_unit(self, step: float) -> None:
        """At the first step."""
        self._has_warned, estimator = True, self._estimator
        shape = estimator._known_shape()
        has_dt = any(getattr(each, "dt", None) is not None for each in estimator._models())
        if shape and not shape.stamped and not has_dt and max(step, 1 / step) >= 2:
            warnings.warn(
                f"Q was set on data with no time stamps, so it is taken to be for a second, but "
                f"these rows are {step:g} seconds apart. Fit on dates, or give the model a dt.",
                stacklevel=callers_level(),
            )
