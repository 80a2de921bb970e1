"""Sensors: the user's own, and those of the ready-made motion models."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from estimkit._compiler.trace.graph import apply
from estimkit._data.checks import as_finite, check_choice, check_flag, check_number
from estimkit._data.reading.table import Table
from estimkit._data.types import Array
from estimkit.models._component import Component

# The function or the matrix; the angles; the quaternions; and the channels' names, if any.
Description = tuple[Any, Any, Any, tuple[str, ...] | None]


class BaseSensor(Component):
    name: str | None = None

    def _default_name(self) -> str:
        return type(self).__name__.removesuffix("Sensor").lower()

    def _describe(self, n_states: int, n_dims: int | None) -> Description:
        raise NotImplementedError


@dataclass(eq=False, repr=False)
class Sensor(BaseSensor):
    """One source of measurements, as a plain function with a name.

    Give one, or a list, in place of a model's `h` or `H`, or as a ready-made model's `sensor`. A
    row of X then has each sensor's channels in turn, with NaN where one does not report, and a
    stream can update from one by name. The filter's `R` may be a dict by those names.

    Parameters
    ----------
    h : callable or array of shape (n_channels, n_states)
        What it would read without noise. A function is as a `Model`'s `h`.
    name : str, optional
        The default is the function's own.
    channels : list of str, optional
        The names of its columns, which a frame may then have in any order. Without them, it takes
        the columns that are named after it, such as "gps" or "gps.x", or else goes by position.
    angles : list of str or int, default=()
        Its channels that are angles in radians.
    quaternions : list of lists of four str or int, default=()
        Its channels that make up each quaternion, scalar first.

    See Also
    --------
    estimkit.merge_logs : Joins the sensors' logs into one table.

    Examples
    --------
    >>> import estimkit as ek
    >>> gps = ek.models.Sensor(lambda x: x[0], name="gps")
    >>> wheel = ek.models.Sensor(lambda x: x[1], name="wheel")
    >>> model = ek.models.ConstantVelocity(1, sensor=[gps, wheel])
    >>> live = ek.KalmanFilter(model, Q=0.1, R={"gps": 4.0, "wheel": 0.01}).stream()
    >>> live.update(10.0, sensor="gps", t=0.0)
    >>> live.update(2.0, sensor="wheel", t=0.5)
    >>> live.mean.round(1)
    array([11.,  2.])
    """

    h: Any
    name: str | None = None
    _: KW_ONLY
    channels: Sequence[str] | None = None
    angles: Sequence[str | int] = ()
    quaternions: Sequence[Sequence[str | int]] = ()

    def _default_name(self) -> str:
        name = getattr(self.h, "__name__", "")
        return name if name.isidentifier() else "sensor"

    def _describe(self, n_states: int, n_dims: int | None) -> Description:
        names: Any = [self.channels] if isinstance(self.channels, str) else self.channels
        if names is not None and (
            np.ndim(names) != 1
            or not all(isinstance(each, str) for each in names)
            or not 0 < len(set(names)) == len(names)
        ):
            raise ValueError(f"channels must be a list of different names, not {names!r}.")
        return self.h, self.angles, self.quaternions, None if names is None else tuple(names)


class MotionSensor(BaseSensor):
    """It reads a position and a velocity."""

    def _describe(self, n_states: int, n_dims: int | None) -> Description:
        if n_dims is None:
            raise ValueError(
                f"A {type(self).__name__} needs a ready-made motion model, which says where the "
                "position is. For this model, write Sensor(h, name=...)."
            )
        angles = np.flatnonzero(self._angles(n_dims)).tolist()
        return self._function(n_states, n_dims), angles, (), None

    def _function(self, n_states: int, n_dims: int) -> Any:
        raise NotImplementedError

    def _angles(self, n_dims: int) -> list[bool]:
        """Check the arguments, and say of each channel whether it is an angle."""
        raise NotImplementedError


@dataclass(eq=False, repr=False, kw_only=True)
class PositionSensor(MotionSensor):
    """Measures the position: one channel for each dimension.

    Parameters
    ----------
    name : str, optional
        As for `Sensor`. The default is "position".

    Examples
    --------
    >>> from estimkit.models import ConstantVelocity, PositionSensor, RadarSensor
    >>> lidar_and_radar = ConstantVelocity(2, sensor=[PositionSensor(), RadarSensor()])
    """

    name: str | None = None

    def _angles(self, n_dims: int) -> list[bool]:
        return [False] * n_dims

    def _function(self, n_states: int, n_dims: int) -> Any:
        return np.eye(n_dims, n_states)


@dataclass(eq=False, repr=False)
class RadarSensor(MotionSensor):
    """Measures range, bearing, elevation (in 3-D only) and range rate, in that order.

    The bearing is ``atan2(y, x)`` from the sensor, and the elevation is above the x-y plane.

    Parameters
    ----------
    position : array of shape (n_dims,), optional
        Where the radar stands. The default is the origin.
    range_rate : bool, default=True
        Whether there is a last channel for the range rate.
    cartesian : bool, default=False
        Measure the position itself in place of the range and angles, as after
        `polar_to_cartesian`.
    linearization : {"usual", "alternative"}, default="usual"
        The range rate's Jacobian. The alternative of Bizup and Brown, "The over-extended Kalman
        filter - don't use it!", leaves out its terms in the position. Filters that use sigma
        points or particles take no Jacobian.
    name : str, optional
        As for `Sensor`. The default is "radar".

    See Also
    --------
    polar_to_cartesian : Converts its readings to positions.

    Examples
    --------
    >>> import estimkit as ek
    >>> radar = ek.models.RadarSensor([0.0, 10.0], linearization="alternative")
    >>> aekf = ek.ExtendedKalmanFilter(ek.models.ConstantVelocity(2, sensor=radar))
    """

    position: ArrayLike | None = None
    _: KW_ONLY
    range_rate: bool = True
    cartesian: bool = False
    linearization: str = "usual"
    name: str | None = None

    def _angles(self, n_dims: int) -> list[bool]:
        if n_dims not in (2, 3):
            raise ValueError(f"A RadarSensor needs n_dims to be 2 or 3, not {n_dims}.")
        _place(self.position, n_dims)
        check_choice("linearization", self.linearization, ("usual", "alternative"))
        if not check_flag("range_rate", self.range_rate) and self.linearization != "usual":
            raise ValueError('linearization="alternative" needs range_rate=True.')
        polar = not check_flag("cartesian", self.cartesian)
        return [False] + [polar] * (n_dims - 1) + [False] * self.range_rate

    def _function(self, n_states: int, n_dims: int) -> Any:
        return lambda x: self._measure(x[:n_dims], x[n_dims : 2 * n_dims])

    def _measure(self, position: Array, velocity: Array) -> Sequence[Any]:
        offset = position - _place(self.position, len(position))
        if self.cartesian:
            channels = list(position)
        else:
            channels = [np.sqrt(offset @ offset), np.arctan2(offset[1], offset[0])]
            if len(offset) == 3:
                channels.append(np.arctan2(offset[2], np.hypot(offset[0], offset[1])))
        if self.range_rate:
            if self.linearization == "alternative":
                offset = np.array([apply("freeze", entry) for entry in offset])
            distance = np.sqrt(offset @ offset)
            channels.append(offset @ velocity / np.where(distance > 0, distance, 1.0))
        return channels


def _place(position: ArrayLike | None, n_dims: int) -> Array:
    place = np.zeros(n_dims) if position is None else as_finite("position", position)
    if place.shape != (n_dims,):
        raise ValueError(f"position has shape {place.shape}, but there are {n_dims} dimensions.")
    return place


def polar_to_cartesian(
    X: ArrayLike, range_std: float, angle_std: float, *, position: ArrayLike | None = None
) -> tuple[Array, Array]:
    """Turn radar measurements into positions, each with its own covariance to first order.

    Parameters
    ----------
    X : array of shape (n_steps, 2) or (n_steps, 3)
        Range, bearing, and in 3-D elevation, as `RadarSensor` defines them.
    range_std, angle_std : float
        The standard deviations of the range and of each angle.
    position : array of shape (n_dims,), optional
        Where the radar stands.

    Returns
    -------
    positions : array of shape (n_steps, n_dims)
        All NaN in a row where anything is missing.
    R : array of shape (n_steps, n_dims, n_dims)
        A per-step stack to pass as a filter's `R`.

    Examples
    --------
    >>> from estimkit.models import polar_to_cartesian
    >>> positions, R = polar_to_cartesian([[100.0, 0.0]], range_std=2.0, angle_std=0.05)
    >>> R[0].diagonal()
    array([ 4., 25.])
    """
    polar = Table("X", X).numbers()
    n_dims = polar.shape[1]
    if n_dims not in (2, 3) or np.isinf(polar).any():
        raise ValueError("X must be finite columns of range, bearing and, in 3-D, elevation.")
    std = [check_number("range_std", range_std, 0)] + [check_number("angle_std", angle_std, 0)] * 2
    missing = np.isnan(polar).any(axis=1)
    r, bearing, elevation = np.pad(np.nan_to_num(polar), [(0, 0), (0, 3 - n_dims)]).T
    cos, sin, level, up = np.cos(bearing), np.sin(bearing), np.cos(elevation), np.sin(elevation)
    radial = np.stack([level * cos, level * sin, up], axis=1)
    across = np.stack([-level * sin, level * cos, 0 * r], axis=1) * r[:, None]
    upward = np.stack([-up * cos, -up * sin, level], axis=1) * r[:, None]
    root = (np.stack([radial, across, upward], axis=2) * std)[:, :n_dims, :n_dims]
    positions = r[:, None] * radial[:, :n_dims] + _place(position, n_dims)
    positions[missing] = np.nan
    return positions, root @ root.swapaxes(1, 2)
