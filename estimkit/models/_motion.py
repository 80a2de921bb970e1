"""Ready-made motion models, exact for a step of any length."""

import math
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, ClassVar

import numpy as np

from estimkit._data.calendar import Step
from estimkit._data.checks import check_choice, check_count
from estimkit._data.limits import require_room
from estimkit._data.types import Array
from estimkit.models._base import BaseModel, ModelSpec, Shape, describe_common
from estimkit.models._errors import SensorError
from estimkit.models._linear import LinearModel
from estimkit.models._lowering.sensors import with_sensors
from estimkit.models._sensors import BaseSensor, PositionSensor


@dataclass(eq=False, repr=False)
class RandomWalk(BaseModel):
    """One state for each channel, which drifts by `Q` and is measured directly.

    This is the model of a filter that is given none. States take the names of X's columns.

    Parameters
    ----------
    n_dims : int, optional
        The number of channels. The default takes it from the data.
    dt : float, str or timedelta, optional
        As for `Model`.
    angle_states : list of str or int, default=()
        The channels that are angles in radians.
    sensor : Sensor or list of them, optional
        To measure the states otherwise. It needs `n_dims`.

    See Also
    --------
    ConstantVelocity : Adds a slope.

    Examples
    --------
    >>> import estimkit as ek
    >>> compass = ek.KalmanFilter(ek.models.RandomWalk(angle_states=[0]), Q=0.01, R=0.01)
    >>> compass.predict([3.1, -3.1]).round(2).ravel()
    array([ 3.1 , -3.13])
    """

    n_dims: int | None = None
    _: KW_ONLY
    dt: Step | None = None
    angle_states: Sequence[str | int] = ()
    errors: Sequence[SensorError] = ()
    sensor: BaseSensor | Sequence[BaseSensor] | None = None

    def _describe(self, shape: Shape) -> ModelSpec:
        if self.sensor is not None:
            if self.n_dims is None:
                raise ValueError("Give RandomWalk its n_dims, which its sensor leaves open.")
            walk = replace(self, sensor=None)._describe(Shape(None))
            return with_sensors(replace(walk, angle_measurements=()), "sensor", self.sensor, shape)
        n = (shape.n_channels or 1) if self.n_dims is None else check_count("n_dims", self.n_dims)
        if shape.n_channels not in (None, n):
            raise ValueError(f"n_dims is {n}, but {shape.describe_channels()}.")
        require_room(4 * n * n, f"A RandomWalk of {n:,} states", "Use fewer")
        spec = LinearModel(
            np.eye(n),
            np.eye(n),
            states=shape.channel_names or n,
            dt=self.dt,
            angle_states=self.angle_states,
        )._describe(shape)
        return replace(spec, angle_measurements=np.flatnonzero(spec.state_space.is_curved))


def _chain(order: int, dt: Any) -> Array:
    """The step of a value and its first order - 1 derivatives."""
    span = range(order)
    return np.array(
        [[dt ** (j - i) / math.factorial(j - i) if j >= i else 0.0 for j in span] for i in span]
    )


def _chain_noise(kind: str, i: int, j: int, dt: Any) -> Any:
    """The covariance of the i-th and j-th integrals, over one step, of a unit disturbance."""
    if kind == "piecewise":
        return dt ** (i + j) / (math.factorial(i) * math.factorial(j))
    return dt ** (i + j - 1) / (math.factorial(i - 1) * math.factorial(j - 1) * (i + j - 1))


def _state_names(n_dims: int, order: int) -> list[str]:
    axes = "xyz"[:n_dims] if n_dims <= 3 else [f"x{i}" for i in range(n_dims)]
    return [prefix + axis for prefix in ("", "v", "a")[:order] for axis in axes]


def _noise(kind: str | None, sources: list[tuple[int, int]]) -> Callable[..., Array] | None:
    """`sources` gives each state's disturbance, and how many times it is integrated."""
    check_choice("noise", kind, ("continuous", "piecewise", None))
    if kind is None:
        return None
    return lambda Q, x, dt: np.array(
        [[Q[a, b] * _chain_noise(kind, i, j, dt) for b, j in sources] for a, i in sources]
    )


def _with_sensors(
    model: Any,
    shape: Shape,
    n_dims: int,
    names: list[str],
    sources: list[tuple[int, int]],
    **step: Any,
) -> ModelSpec:
    """A spec from the motion, given as F or as f, and the model's sensors."""
    noise = _noise(model.noise, sources)
    spec = ModelSpec(
        **describe_common(LinearModel(None, None, dt=model.dt, noise=noise), tuple(names)),
        **step,
        noise_size=noise and max(sources)[0] + 1,
    )
    sensors = PositionSensor() if model.sensor is None else model.sensor
    return with_sensors(spec, "sensor", sensors, shape, n_dims)


@dataclass(eq=False, repr=False)
class _Kinematic(BaseModel):
    n_dims: int | None = None
    _: KW_ONLY
    dt: Step | None = None
    sensor: BaseSensor | Sequence[BaseSensor] | None = None
    noise: str | None = "continuous"
    errors: Sequence[SensorError] = ()

    _order: ClassVar[int]

    def _describe(self, shape: Shape) -> ModelSpec:
        if self.n_dims is not None:
            n_dims = check_count("n_dims", self.n_dims)
        elif self.sensor is None or isinstance(self.sensor, PositionSensor):
            n_dims = shape.n_channels or 1
        else:
            raise ValueError(
                f"Give {type(self).__name__} its n_dims, which its sensor leaves open."
            )
        order = self._order
        require_room(24 * (order * n_dims) ** 2, f"A model in {n_dims:,} dimensions", "Use fewer")
        sources = [(axis, order - level) for level in range(order) for axis in range(n_dims)]
        return _with_sensors(
            self,
            shape,
            n_dims,
            _state_names(n_dims, order),
            sources,
            F=lambda dt: np.kron(_chain(order, dt), np.eye(n_dims)),
            any_step=self.noise == "continuous",
        )


class ConstantVelocity(_Kinematic):
    """Straight motion with random acceleration. The states are x, y, ..., then vx, vy, ....

    Parameters
    ----------
    n_dims : int, optional
        The default is one dimension for each column of X, when positions are measured.
    dt : float, str or timedelta, optional
        The time between rows that have no time stamps. The default is 1.
    sensor : Sensor, PositionSensor, RadarSensor or a list of them, optional
        The default measures the position. A list gives each sensor's channels in turn.
    noise : {"continuous", "piecewise", None}, default="continuous"
        What the filter's `Q` is. "continuous": the intensity of white acceleration, of shape
        (n_dims, n_dims). "piecewise": the covariance of an acceleration that is constant over
        each step. None: the covariance of all the states, as for `Model`.

    See Also
    --------
    CoordinatedTurn : For curved tracks.

    References
    ----------
    Bar-Shalom, Li and Kirubarajan, *Estimation with Applications to Tracking and Navigation*, 2001.

    Examples
    --------
    >>> import estimkit as ek
    >>> tracker = ek.KalmanFilter(ek.models.ConstantVelocity(2), Q=0.1, R=1e-4)
    >>> tracker.predict([[0, 0], [1, 2], [3, 6]], t=[0, 1, 3])[-1].round(2)
    array([3., 6., 1., 2.])
    """

    _order = 2


class ConstantAcceleration(_Kinematic):
    """Motion with random jerk. The states are x, y, ..., then vx, vy, ..., then ax, ay, ....

    It takes the arguments of `ConstantVelocity`, with `Q` describing the jerk.

    See Also
    --------
    ConstantVelocity : One derivative fewer.

    References
    ----------
    Bar-Shalom, Li and Kirubarajan, *Estimation with Applications to Tracking and Navigation*, 2001.

    Examples
    --------
    >>> import estimkit as ek
    >>> falling = ek.KalmanFilter(ek.models.ConstantAcceleration(1), Q=0.0, R=1e-2)
    >>> falling.predict([5.0, 20.0, 45.0, 80.0])[-1].round(1)
    array([80., 40., 10.])
    """

    _order = 3


def _turn(x: Array, dt: float) -> list[Any]:
    px, py, vx, vy, rate = x
    angle = rate * dt
    # The chord points half-way round the turn. Written so, nothing is divided by the rate.
    chord, cos, sin = dt * np.sinc(angle / (2 * np.pi)), np.cos(angle / 2), np.sin(angle / 2)
    mx, my = cos * vx - sin * vy, sin * vx + cos * vy
    return [px + chord * mx, py + chord * my, cos * mx - sin * my, sin * mx + cos * my, rate]


@dataclass(eq=False, repr=False, kw_only=True)
class CoordinatedTurn(BaseModel):
    """A turn at constant speed in the plane. The states are x, y, vx, vy and turn_rate.

    `Q` has shape (3, 3): the acceleration in x and in y, and the turn rate's change. The noise
    is that of straight motion, as is usual.

    `dt`, `sensor` and `noise` are as for `ConstantVelocity`.

    See Also
    --------
    IMM : Mixes it with straight motion.

    References
    ----------
    Bar-Shalom, Li and Kirubarajan, *Estimation with Applications to Tracking and Navigation*, 2001.

    Examples
    --------
    >>> import estimkit as ek
    >>> model = ek.models.CoordinatedTurn(dt=0.5)
    >>> tracker = ek.UnscentedKalmanFilter(model, Q=[0.1, 0.1, 1e-3], R=1.0)
    """

    dt: Step | None = None
    sensor: BaseSensor | Sequence[BaseSensor] | None = None
    noise: str | None = "continuous"
    errors: Sequence[SensorError] = ()

    def _describe(self, shape: Shape) -> ModelSpec:
        sources = [(0, 2), (1, 2), (0, 1), (1, 1), (2, 1)]
        return _with_sensors(self, shape, 2, [*_state_names(2, 2), "turn_rate"], sources, f=_turn)
