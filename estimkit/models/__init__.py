"""Models: how a system moves and how it is measured."""

from estimkit._data.quaternions import (
    quaternion_conjugate,
    quaternion_from_rotation,
    quaternion_from_rotvec,
    quaternion_multiply,
    quaternion_rotate,
    quaternion_to_rotation,
    quaternion_to_rotvec,
)
from estimkit.models._errors import Bias, Delay, Drift, Scale
from estimkit.models._geodesy import geodetic_to_local, local_to_geodetic
from estimkit.models._linear import LinearModel
from estimkit.models._model import Model
from estimkit.models._motion import (
    ConstantAcceleration,
    ConstantVelocity,
    CoordinatedTurn,
    RandomWalk,
)
from estimkit.models._navigation.attitude import Attitude
from estimkit.models._navigation.inertial import Inertial
from estimkit.models._parts import ARMA, Regression, Seasonal, Sum, Trend
from estimkit.models._per_series import PerSeries
from estimkit.models._sensors import PositionSensor, RadarSensor, Sensor, polar_to_cartesian

__all__ = [
    "ARMA",
    "Attitude",
    "Bias",
    "ConstantAcceleration",
    "ConstantVelocity",
    "CoordinatedTurn",
    "Delay",
    "Drift",
    "Inertial",
    "LinearModel",
    "Model",
    "PerSeries",
    "PositionSensor",
    "RadarSensor",
    "RandomWalk",
    "Regression",
    "Scale",
    "Seasonal",
    "Sensor",
    "Sum",
    "Trend",
    "geodetic_to_local",
    "local_to_geodetic",
    "polar_to_cartesian",
    "quaternion_conjugate",
    "quaternion_from_rotation",
    "quaternion_from_rotvec",
    "quaternion_multiply",
    "quaternion_rotate",
    "quaternion_to_rotation",
    "quaternion_to_rotvec",
]
