"""What the models of attitude and of inertial navigation share."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from estimkit._data.errors import callers_level
from estimkit._data.quaternions import (
    quaternion_conjugate,
    quaternion_from_rotvec,
    quaternion_multiply,
    quaternion_rotate,
)
from estimkit._data.types import Array
from estimkit.models._base import ModelSpec, Shape, describe_common
from estimkit.models._model import Model

GRAVITY = 9.80665
QUATERNION = ("qw", "qx", "qy", "qz")
GYRO_BIAS = 0.02  # rad/s: about a degree a second, as consumer parts have when switched on
_FASTEST = 70.0  # rad/s, the end of the widest common range
_FEW_ROWS = 20


def axes(prefix: str) -> list[str]:
    return [prefix + axis for axis in "xyz"]


def describe(
    model: Any, shape: Shape, inputs: str, names: Sequence[str], f: Any, noise: Any, **more: Any
) -> ModelSpec:
    """A spec that lacks only its sensors. `inputs` names them, three columns to each."""
    kind, count = type(model).__name__, 3 * len(inputs.split(" and "))
    if model.dt is None and not shape.stamped:
        raise ValueError(f"{kind} needs dt, or time stamps as t= or time=.")
    if shape.n_inputs != count and (shape.n_inputs or shape.n_channels):
        raise ValueError(
            f"{kind} takes {count} inputs, {inputs}, but there are {shape.n_inputs}. Pass u=, or "
            "name their columns with inputs=."
        )
    plain = Model(f, f, names, dt=model.dt, hold=model.hold, noise=noise)
    plain.quaternion_states = [names[i : i + 4] for i in range(len(names)) if "qw" in names[i]]
    plain.angle_states = [name for name in names if name == "field_angle"]
    common = describe_common(plain, tuple(names))
    return ModelSpec(**common, f=f, noise_size=len(more["noise_names"]), **more)


def turn_in_step(rate: Array, change: Array, dt: Any) -> Array:
    """The quaternion for a mean rate that changes steadily, which makes the axis cone."""
    return quaternion_from_rotvec(rate * dt + np.cross(rate, change) * (dt * dt / 12))


def levelled(force: Array, heading: float = 0.0) -> Array:
    """The attitude at which this force points up, and the body's x axis has this heading."""
    roll, pitch = np.arctan2(force[1], force[2]), np.arctan2(-force[0], np.hypot(*force[1:]))
    x, y, z = map(quaternion_from_rotvec, ([roll, 0.0, 0.0], [0.0, pitch, 0.0], [0, 0, heading]))
    return quaternion_multiply(z, quaternion_multiply(y, x))


def unrest(force: Array, rate: Array) -> Any:
    """From 0 to 1: how little this reading of the force says of which way is up."""
    excess = abs(np.sqrt(force @ force) / GRAVITY - 1)
    return np.minimum(1.0, 2 * excess + np.sqrt(rate @ rate) / 2)


def attitude_prior(q: Array, tilt: float, heading: float) -> Array:
    """The covariance about the body's axes, from deviations about the world's."""
    up = quaternion_rotate(quaternion_conjugate(q), [0.0, 0.0, 1.0])
    return np.eye(3) * tilt**2 + np.outer(up, up) * (heading**2 - tilt**2)


def check_units(gyro: Array, force: Array) -> None:
    sizes = np.linalg.norm(force[~np.isnan(force).any(axis=1)], axis=1)
    doubts = []
    if len(sizes) >= _FEW_ROWS and not GRAVITY / 3 < (size := np.median(sizes)) < 5 * GRAVITY:
        doubts.append(f"The accelerometer must be in m/s², but its usual size is {size:.3g}.")
    if (fastest := np.abs(gyro).max()) > _FASTEST:
        doubts.append(f"The gyro must be in rad/s, but it reaches {fastest:.3g}.")
    if doubts:
        warnings.warn(" ".join(doubts), stacklevel=callers_level())
