"""Strapdown inertial navigation, in a local frame that does not turn."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from estimkit._data.calendar import Step
from estimkit._data.checks import check_number
from estimkit._data.quaternions import (
    quaternion_from_rotvec,
    quaternion_multiply,
    quaternion_rotate,
)
from estimkit._data.types import Array
from estimkit.models._base import BaseModel, Head, ModelSpec, OwnStart, Shape
from estimkit.models._errors import SensorError
from estimkit.models._lowering.sensors import with_sensors
from estimkit.models._navigation import strapdown
from estimkit.models._navigation.strapdown import GRAVITY, QUATERNION, axes
from estimkit.models._sensors import BaseSensor, PositionSensor

_NAMES = (*axes(""), *axes("v"), *QUATERNION, *axes("gyro_bias_"), *axes("accelerometer_bias_"))
_POSITION, _VELOCITY, _ATTITUDE = slice(0, 3), slice(3, 6), slice(6, 10)
_GYRO_BIAS, _FORCE_BIAS = slice(10, 13), slice(13, 16)
_SOURCES = ("gyro", "accelerometer", "gyro_bias", "accelerometer_bias", "turning", "shaking")
_HEADINGS = 6  # that are tried, if none is given


@dataclass(frozen=True)
class _Body(OwnStart):
    """The checked arguments, with the step, the noise and the start that follow from them."""

    gravity: float
    heading: float | None

    n_usual = 6

    def _acceleration(self, q: Array, x: Array, u: Array) -> Array:
        return quaternion_rotate(q, u[3:] - x[_FORCE_BIAS]) - np.array([0, 0, self.gravity])

    def step(self, x: Array, u: Array, dt: Any, _input_ends: Any = None) -> Array:
        change = 0 * u[:3] if _input_ends is None else _input_ends[:3] - _input_ends[6:9]
        rate, q = u[:3] - x[_GYRO_BIAS], x[_ATTITUDE]
        halfway = quaternion_multiply(q, quaternion_from_rotvec(rate * (dt / 2)))
        own = self._acceleration(halfway, x, u)
        new = x.copy()
        new[_POSITION] = x[_POSITION] + dt * (x[_VELOCITY] + own * (dt / 2))
        new[_VELOCITY] = x[_VELOCITY] + dt * own
        new[_ATTITUDE] = quaternion_multiply(q, strapdown.turn_in_step(rate, change, dt))
        return new

    def step_noise(self, Q: Array, x: Array, dt: Any, u: Array) -> Array:
        gyro, accelerometer, gyro_bias, force_bias, turning, shaking = Q.diagonal() * dt
        rate = u[:3] - x[_GYRO_BIAS]
        own = self._acceleration(x[_ATTITUDE], x, u)
        kick, twist = accelerometer + shaking * (own @ own), gyro + turning * np.sqrt(rate @ rate)
        variances = [kick * dt * dt / 3, kick, twist, gyro_bias, force_bias]
        noise = np.diag(np.array([each for each in variances for _ in range(3)]))
        for i in range(3):
            noise[i, i + 3] = noise[i + 3, i] = kick * dt / 2
        return noise

    def noise(self, head: Head) -> tuple[Array, Array]:
        """Of a consumer part."""
        return np.array([1e-7, 1e-4, 1e-11, 1e-7, 1e-6, 1e-4]), np.zeros(0)

    def states(self, head: Head) -> Array:
        strapdown.check_units(head.u[:, :3], head.u[:, 3:])
        around = np.arange(_HEADINGS) * (2 * np.pi / _HEADINGS)
        headings = around if self.heading is None else [self.heading]
        x = np.zeros((len(headings), len(_NAMES)))
        for each, heading in zip(x, headings, strict=True):
            each[_ATTITUDE] = strapdown.levelled(head.u[0, 3:], heading)
        return x

    def prior(self, head: Head, x0: Array) -> Array:
        P0 = np.diag(np.repeat([0, 0, 0, strapdown.GYRO_BIAS, 0.01 * GRAVITY], 3) ** 2)
        tilt = 0.1 + 0.4 * strapdown.unrest(head.u[0, 3:], head.u[0, :3])
        heading = 0.6 if self.heading is None else 0.2
        P0[6:9, 6:9] = strapdown.attitude_prior(x0[_ATTITUDE], tilt, heading)
        return P0


@dataclass(eq=False, repr=False)
class Inertial(BaseModel):
    """Position, velocity and attitude from a gyro and an accelerometer, corrected by fixes.

    The inputs `u` are the gyro, in rad/s, and then the accelerometer, in m/s² and pointing up at
    rest. X has a row for each of theirs, and is NaN between fixes. The states are the position
    and the velocity (east, north, up), the quaternion from the body to those axes, and the two
    sensors' biases. The frame is flat and does not turn, which suits consumer sensors within some
    kilometres of the origin.

    The filter's `Q` has an entry for each of "gyro", "accelerometer", "gyro_bias" and
    "accelerometer_bias", and for "turning" and "shaking": the errors that grow with the body's
    rate of turn and with its own acceleration.

    Parameters
    ----------
    dt : float, str or timedelta, optional
        The seconds between rows, if they have no time stamps.
    sensor : Sensor or list of them, optional
        What X holds. The default is the position, in metres.
    heading : float, optional
        Roughly where the body's x axis points at the start, in radians from east towards north.
        The default is the likeliest of six, over the first 20,000 rows. A stream needs it, or `x0`.
    gravity : float, default=9.80665
        Its size there, in m/s².
    hold : {"current", "previous", "linear", "smooth"}, default="current"
        As for `Attitude`.
    errors : list of Bias, Scale, Drift or Delay, default=()
        As for `Model`.

    See Also
    --------
    Attitude : Needs no fixes.
    geodetic_to_local : Turns latitude and longitude into metres.

    Examples
    --------
    >>> import numpy as np
    >>> import estimkit as ek
    >>> imu, fixes = np.tile([0, 0, 0, 0, 0, 9.80665], (500, 1)), np.full((500, 3), np.nan)
    >>> fixes[::100] = [3, 4, 0]
    >>> ekf = ek.ExtendedKalmanFilter(ek.models.Inertial(dt=0.01), R=0.01).fit(fixes, u=imu)
    >>> ekf.predict(fixes, u=imu)[-1, :2].round(2)
    array([3., 4.])
    """

    dt: Step | None = None
    _: KW_ONLY
    sensor: BaseSensor | Sequence[BaseSensor] | None = None
    heading: float | None = None
    gravity: float = GRAVITY
    hold: str = "current"
    errors: Sequence[SensorError] = ()

    def _describe(self, shape: Shape) -> ModelSpec:
        heading = None if self.heading is None else check_number("heading", self.heading)
        body = _Body(check_number("gravity", self.gravity, 0), heading)
        spec = strapdown.describe(
            self,
            shape,
            "the gyro's and the accelerometer's",
            _NAMES,
            body.step,
            body.step_noise,
            noise_names=_SOURCES,
            start=body,
        )
        sensors = PositionSensor() if self.sensor is None else self.sensor
        return with_sensors(spec, "sensor", sensors, shape, 3)
