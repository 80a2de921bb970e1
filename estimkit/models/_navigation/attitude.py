"""Attitude from a gyro, an accelerometer and perhaps a magnetometer."""

import itertools
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from estimkit._compiler.trace.graph import apply
from estimkit._data.calendar import Step
from estimkit._data.checks import check_number
from estimkit._data.quaternions import quaternion_conjugate as conjugate
from estimkit._data.quaternions import quaternion_from_rotvec as turn
from estimkit._data.quaternions import quaternion_multiply as multiply
from estimkit._data.quaternions import quaternion_rotate as rotate
from estimkit._data.types import Array
from estimkit.models._base import BaseModel, Head, ModelSpec, OwnStart, Shape
from estimkit.models._errors import Bias, SensorError
from estimkit.models._lowering.sensors import listed_sensors, with_sensors
from estimkit.models._navigation import strapdown
from estimkit.models._navigation.strapdown import GRAVITY, QUATERNION, axes
from estimkit.models._sensors import BaseSensor, Sensor

# The filter works on the sensor's quaternion. The body's follows it, with the errors that no
# reading can show, and feeds nothing: so no flaw in the linearisation can seem to reveal them.
_COMMON = (
    *QUATERNION, *axes("gyro_bias_"), *axes("a"), *axes("sway_"), "gravity",
    *(f"sensor_{name}" for name in QUATERNION),
)  # fmt: skip
_WITH_FIELD = (
    *(f"{kind}_{part}" for kind in ("field", "usual") for part in ("angle", "north", "up")),
    "magnetometer_delay",
)
_BIAS, _ACCELERATION, _SWAY, _GRAVITY = slice(4, 7), slice(7, 10), slice(10, 13), 13
_SENSOR, _UNREST = slice(14, 18), 18
_ANGLE, _FIELD, _USUAL_ANGLE, _USUAL, _DELAY = 18, slice(19, 21), 21, slice(22, 24), 24
_BOTH = [0, 1, 2, 13, 14, 15]  # the two quaternions' rows of a covariance
_SOURCES = ("gyro", "jolts", "motion", "field")

_SWAY_SHARE = 0.1  # so that an acceleration which outlasts its time widens the noise too
_LEVER = 0.3  # m/s² of acceleration that goes with turning at 1 rad/s
_FIELD_TURN = 2.0  # rad of turning, for which an error in the field's direction lasts
_FIELD_MEMORY = 20.0  # s, over which a changed field becomes the usual one
_FIELD_TOLERANCE = 0.05  # of its size: a larger change is a disturbance
_FIELD_CHASE = 10.0  # 1/s, at which a disturbance is followed
_FIELD_AT_REST = 1.0  # rad/s, at which its north and up change as much as they do at rest
_LOST = 0.1  # rad: if the field's angle stays above this, the heading is put in doubt
_AVERAGING = 3.0  # s of the first readings that find gravity, if the body starts in motion
_STILL = 0.035  # rad/s: with no magnetometer, a steady rate below this is taken for bias
_SETTLING, _BIAS_MEMORY = 0.5, 3.0  # s, to notice rest, and then to take the rate for bias
_EARTH = np.array([20.0, -40.0])  # µT north and up, for a log that has no readings


def _held(values: Array) -> Array:
    """Without its slope. A disturbance is never known well enough to tell the attitude."""
    return np.array([apply("freeze", each) for each in values])


def _speed(x: Array, u: Array) -> Any:
    rate = _held(u - x[_BIAS])
    return np.sqrt(rate @ rate)


def _up(x: Array) -> Array:
    return rotate(conjugate(x[_SENSOR]), [0.0, 0.0, 1.0])


def _accelerometer(x: Array) -> Array:
    return x[_GRAVITY] * _up(x) + x[_ACCELERATION]


def _magnetometer(x: Array, u: Array) -> Array:
    back = conjugate(multiply(x[_SENSOR], turn(-x[_DELAY] * u)))
    (north, up), angle = x[_FIELD], x[_ANGLE]
    return rotate(back, [north * np.sin(angle), north * np.cos(angle), up])


_SENSORS = (_accelerometer, _magnetometer)


def _restlessness(x: Array, u: Array) -> Any:
    """In (rad/s)², counting an acceleration as the turn that would go with it."""
    own = _held(x[_ACCELERATION]) * (_STILL / _LEVER)
    return _speed(x, u) ** 2 + own @ own


def _pull_at_rest(x: Array, u: Array, dt: Any) -> Any:
    """The share of the vertical rate that goes to the bias. Nothing else could show that part."""
    usual = apply("freeze", x[_UNREST])
    is_still = (usual < _STILL**2) * (_restlessness(x, u) <= 4 * usual)
    return is_still * -np.expm1(-dt / _BIAS_MEMORY)


@dataclass(frozen=True)
class _Body(OwnStart):
    """The checked arguments, with the step, the noise and the start that follow from them."""

    has_field: bool
    acceleration_time: float
    bias_drift: float
    turn_error: float
    alignment_error: float
    timing_error: float
    north_error: float

    def step(self, x: Array, u: Array, dt: Any, _input_ends: Any = None) -> Array:
        change = 0 * u if _input_ends is None else _input_ends[:3] - _input_ends[3:]
        rate, new = u - x[_BIAS], x.copy()
        moved = strapdown.turn_in_step(rate, change, dt)
        new[_SENSOR] = multiply(x[_SENSOR], moved)
        # A critically damped oscillator: the acceleration may be large, but its sum stays small.
        own, sway = (rotate(_held(conjugate(moved)), x[part]) for part in (_ACCELERATION, _SWAY))
        ratio = dt / self.acceleration_time
        own = np.exp(-ratio) * ((1 - ratio) * own - ratio / self.acceleration_time * sway)
        new[_ACCELERATION], new[_SWAY] = own, sway + dt * own
        if self.has_field:
            new[_ANGLE] = x[_ANGLE] * np.exp(-_speed(x, u) * dt / _FIELD_TURN)
            now, usual = x[_ANGLE:_USUAL_ANGLE], x[_USUAL_ANGLE:_DELAY]
            new[_USUAL_ANGLE:_DELAY] = now + np.exp(-dt / _FIELD_MEMORY) * (usual - now)
            # A field that points south means that the heading is half a turn out.
            south = 1.0 * (x[_USUAL][0] < 0) * (x[_FIELD][0] < 0)
            new[_SENSOR] = multiply([1 - south, 0.0, 0.0, south], new[_SENSOR])
            for north in (_FIELD.start, _USUAL.start):
                new[north] = (1 - 2 * south) * new[north]
        else:
            up, now = _held(_up(x)), _restlessness(x, u)
            new[_BIAS] = x[_BIAS] + _pull_at_rest(x, u, dt) * (rate @ up) * up
            new[_UNREST] = now + np.exp(-dt / _SETTLING) * (x[_UNREST] - now)
        new[:4] = new[_SENSOR]
        return new

    def step_noise(self, Q: Array, x: Array, dt: Any, u: Array) -> Array:
        gyro, jolts, motion, *field = Q.diagonal()
        speed, own, sway = _speed(x, u), x[_ACCELERATION], x[_SWAY] / self.acceleration_time
        up = rotate(turn(-dt * (u - x[_BIAS])), _up(x))
        twist = (gyro + self.turn_error**2 * speed) * dt * np.eye(3)
        vigour = own @ own + _SWAY_SHARE * (sway @ sway) + (_LEVER * speed) ** 2
        kick = (jolts + motion * vigour) * dt / (1 + dt / self.acceleration_time)
        variances = [0.0] * 3 + [self.bias_drift**2 * dt] * 3
        variances += [kick] * 3 + [kick * dt * dt] * 3 + [0.0] * 4
        if self.has_field:
            change, usual = x[_FIELD] - x[_USUAL], x[_USUAL]
            excess = np.maximum(change @ change - _FIELD_TOLERANCE**2 * (usual @ usual), 0.0)
            wander = (field[0] * speed + _FIELD_CHASE * excess) * dt
            variances += [wander / (x[_FIELD][0] ** 2 + 1e-3 * (usual @ usual))]
            variances += [wander + field[0] * _FIELD_AT_REST * dt] * 2 + [0.0] * 4
            lost = np.maximum(x[_USUAL_ANGLE] ** 2 - _LOST**2, 0.0)
            twist = twist + np.outer(up, up) * (lost * dt / _FIELD_MEMORY)
        noise = np.diag(np.array(variances + [0.0] * (not self.has_field)))
        for i in range(6, 9):
            noise[i, i + 3] = noise[i + 3, i] = kick * dt
        noise[np.ix_(_BOTH, _BOTH)] = np.tile(twist, (2, 2))
        noise[:3, :3] += self._unseen(up, u)
        if not self.has_field:
            noise[3:6, 3:6] += np.outer(up, up) * (_pull_at_rest(x, u, dt) * gyro / _BIAS_MEMORY)
        return noise

    def _unseen(self, up: Array, rate: Array) -> Array:
        """The covariance of the body's attitude, given the sensor's."""
        north = self.has_field * self.north_error**2 * np.outer(up, up)
        timing = self.timing_error**2 * np.outer(rate, rate)
        return north + timing + self.alignment_error**2 * np.eye(3)

    def noise(self, head: Head) -> tuple[Array, Array]:
        """Of a consumer part, in a hand. The field's are shares of its size."""
        Q, R = [1e-7, 5e-3, 1 / self.acceleration_time], [0.05**2] * 3
        if self.has_field:
            squares = (head.z[:, 3:6] ** 2).sum(axis=1)
            size = np.median(squares[squares > 0]) if (squares > 0).any() else _EARTH @ _EARTH
            Q, R = [*Q, 2e-4 * size], R + [0.015**2 * size] * 3
        return np.array(Q), np.array(R)

    def states(self, head: Head) -> Array:
        strapdown.check_units(head.u, head.z[:, :3])
        force = _gravity(head)[0]
        field = next(iter(_in_first_axes(head, slice(3, 6), 0.0)), None) if self.has_field else None
        if self.has_field and (field is None) != (force is None) and len(head.z) == 1:
            raise ValueError(
                "Attitude starts from the accelerometer and the magnetometer together. Give "
                "both in the first row, or give x0."
            )
        return self._state(np.array([0.0, 0.0, 1.0]) if force is None else force, field)[None]

    def prior(self, head: Head, x0: Array) -> Array:
        return self._covariance(x0, head.u[0], *_gravity(head)[1:])

    def at_one_row(self, z: Array, u: Array, dt: Any) -> tuple[Array, Array]:
        force, field = (
            rotate(turn(u * dt), each * np.where(each @ each > 0, 1.0, np.nan))
            for each in (z[:3], z[3:6] if self.has_field else z[:3])
        )
        x, unrest = self._state(force, field), strapdown.unrest(force, u)
        return x, self._covariance(x, u, _tilt_error(unrest), unrest)

    def _state(self, force: Array, field: Array | None) -> Array:
        q = strapdown.levelled(force)
        rest = [(2 * _STILL) ** 2]
        if self.has_field:
            east, north, up = (0.0, *_EARTH) if field is None else rotate(q, field)
            q = multiply(turn([0.0, 0.0, np.arctan2(east, north)]), q)
            rest = [0.0, np.hypot(east, north), up] * 2 + [0.0]
        return np.array([*q, *np.zeros(_GRAVITY - 4), GRAVITY, *q, *rest])

    def _covariance(self, x0: Array, rate: Array, tilt: Any, unrest: Any) -> Array:
        own = 0.3 + GRAVITY * unrest
        std = [0.0] * 3 + [strapdown.GYRO_BIAS] * 3 + [own] * 3
        std += [own * self.acceleration_time] * 3 + [0.02 * GRAVITY]
        std += [0.0] * 3
        if self.has_field:
            size, heading = np.hypot(*x0[_FIELD]), np.minimum(3 * tilt, 0.6)
            std += [1e-3, tilt * size, tilt * size] * 2 + [0.02]
        else:
            std, heading = [*std, 0.0], 1e-4
        P0 = np.diag(np.array([each * each for each in std]))
        if self.has_field:
            for i in range(16, 19):  # the usual field starts as the field itself
                P0[i, i + 3] = P0[i + 3, i] = 0.9999 * P0[i, i]
        attitude = strapdown.attitude_prior(x0[_SENSOR], tilt, heading)
        P0[np.ix_(_BOTH, _BOTH)] = np.tile(attitude, (2, 2))
        P0[:3, :3] += self._unseen(_up(x0), rate)
        return P0


def _in_first_axes(head: Head, channels: slice, seconds: float) -> Array:
    """A sensor's first reading, and those so long after, in the axes of the body at the start."""
    times = np.cumsum(head.dt)
    there = np.flatnonzero(np.linalg.norm(head.z[:, channels], axis=1) > 0)
    there = there[times[there] <= times[there[:1]].sum() + seconds]
    count = there.max(initial=-1) + 1
    turns = itertools.accumulate(turn(head.u[:count] * head.dt[:count, None]), multiply)
    return rotate(np.reshape(list(turns), (-1, 4))[there], head.z[there, channels])


def _tilt_error(unrest: Any) -> Any:
    """In radians, of what one reading of the accelerometer shows."""
    return 0.05 + 0.5 * unrest


def _gravity(head: Head) -> tuple[Array | None, float, float]:
    """Which way is up, to how many radians, and the unrest. A moving body needs some seconds."""
    first = _in_first_axes(head, slice(0, 3), 0.0)
    if not len(first):
        return None, 0.05, 0.0
    unrest = strapdown.unrest(first[0], head.u[0])
    forces = first if unrest < 0.05 else _in_first_axes(head, slice(0, 3), _AVERAGING)
    if len(forces) < 10:
        return first[0], _tilt_error(unrest), unrest
    spread = min(1.0, float(np.linalg.norm(forces.std(axis=0))) / GRAVITY)
    return np.hanning(len(forces)) @ forces, 0.05 + 0.1 * spread, max(unrest, spread)


@dataclass(eq=False, repr=False)
class Attitude(BaseModel):
    """A body's attitude from a gyro, an accelerometer and perhaps a magnetometer.

    The inputs `u` are the gyro, in rad/s. X is the accelerometer, in m/s² and pointing up at rest,
    and then the magnetometer, in any unit, if there is one. The start comes from the first row, or
    from the first three seconds if the body is moving then.

    The first four states are the quaternion, scalar first, from the body to east, north and up.
    North is magnetic; with no magnetometer, the body's x axis starts out towards east. Then come
    the gyro's bias, and the body's own acceleration, along its axes. The rest describe the
    sensors and the field.

    The filter's `Q` has an entry for each of "gyro", "jolts", "motion" and, with a magnetometer,
    "field". A log without true attitudes cannot show the drift and the four errors below, so no
    tuner learns them. They are standard deviations; give 0 for what a simulated sensor lacks.

    Parameters
    ----------
    dt : float, str or timedelta, optional
        The seconds between rows, if they have no time stamps.
    hold : {"current", "previous", "linear", "smooth"}, default="current"
        As for `Model`. The default suits a gyro that gives its mean since the last row, and
        "linear" one that is read at an instant.
    acceleration_time : float, default=0.07
        The seconds for which the body's own acceleration typically lasts. The default is for a
        hand or a limb. Give a vehicle 1 or so.
    bias_drift : float, default=3e-6
        The rad/s by which the gyro's bias wanders in a second.
    turn_error : float, default=0.001
        The radians of error that the gyro's scale and axes leave after turning by one radian.
    alignment_error : float, default=0.005
        The radians by which each of the sensor's axes may miss the body's.
    timing_error : float, default=0.002
        The seconds by which the readings may miss their time stamps.
    north_error : float, default=0.01
        The radians by which the field nearby may miss magnetic north.
    sensor : Sensor or list of them, optional
        Further sensors, whose channels come last.
    errors : list of Bias, Scale, Drift or Delay, default=()
        As for `Model`.

    See Also
    --------
    Inertial : Adds position and velocity.

    Examples
    --------
    >>> import numpy as np
    >>> import estimkit as ek
    >>> gyro, force = np.zeros((100, 3)), np.tile([0.0, 4.9, 8.5], (100, 1))
    >>> ekf = ek.ExtendedKalmanFilter(ek.models.Attitude(dt=0.01)).fit(force, u=gyro)
    >>> q = ekf.predict(force, u=gyro)[-1, :4]
    >>> round(ek.models.quaternion_to_rotation(q).as_euler("xyz", degrees=True)[0])
    30
    """

    dt: Step | None = None
    _: KW_ONLY
    hold: str = "current"
    acceleration_time: float = 0.07
    bias_drift: float = 3e-6
    turn_error: float = 0.001
    alignment_error: float = 0.005
    timing_error: float = 0.002
    north_error: float = 0.01
    sensor: BaseSensor | Sequence[BaseSensor] | None = None
    errors: Sequence[SensorError] = ()

    def _describe(self, shape: Shape) -> ModelSpec:
        if self.sensor is None and shape.n_channels not in (None, 3, 6):
            raise ValueError(
                "Attitude takes the accelerometer's three columns, and then any magnetometer's "
                f"three, but {shape.describe_channels()}. The gyro goes in u."
            )
        return self._with(shape, self._has_field(shape))

    def _with_any_columns(self, shape: Shape) -> ModelSpec:
        return self._with(shape._replace(n_channels=None), self._has_field(shape))

    def _has_field(self, shape: Shape) -> bool:
        whole = self._with(shape._replace(n_channels=None), True).sensors[-1].entries.stop
        return shape.n_channels is None or shape.n_channels > whole - 3

    def _given_sensors(self) -> list[BaseSensor]:
        own = [Sensor(h, h.__name__[1:], channels=axes(h.__name__[1])) for h in _SENSORS]
        return [*own, *(() if self.sensor is None else listed_sensors("sensor", self.sensor))]

    def _with(self, shape: Shape, has_field: bool) -> ModelSpec:
        doubts = ("bias_drift", "turn_error", "alignment_error", "timing_error", "north_error")
        body = _Body(
            has_field,
            check_number("acceleration_time", self.acceleration_time, 0, ends="()"),
            *(check_number(name, getattr(self, name), 0) for name in doubts),
        )
        if not has_field and self.north_error != Attitude.north_error:
            raise ValueError("north_error needs a magnetometer, but X has none.")
        spec = strapdown.describe(
            self,
            shape,
            "the gyro's",
            _COMMON + (_WITH_FIELD if has_field else ("unrest",)),
            body.step,
            body.step_noise,
            noise_names=_SOURCES[: 3 + has_field],
            start=body,
            likely_errors=(Bias([3, 4, 5]),) * has_field,  # iron near the magnetometer
        )
        accelerometer, magnetometer, *more = self._given_sensors()
        sensors = [accelerometer, *[magnetometer] * has_field, *more]
        return with_sensors(spec, "sensor", sensors, shape)
