"""A body re-entering the atmosphere, seen by a radar at the origin."""

from typing import Any

import numpy as np
from sklearn.utils import Bunch

from estimkit._data.checks import check_choice, check_number
from estimkit._data.types import Array
from estimkit.datasets._scenario import simulate
from estimkit.models import Model, polar_to_cartesian

_GRAVITY = 9.81
_DT = 2.0
_RANGE_STD, _ELEVATION_STD = 100.0, 0.017


def _fall(x: Array, dt: float, beta: float) -> list[Any]:
    px, vx, py, vy = x
    low = py < 9144.0
    density = np.where(low, 1.227, 1.754) * np.exp(-np.where(low, 1.093e-4, 1.490e-4) * py)
    drag = -0.5 * _GRAVITY / beta * density * np.sqrt(vx * vx + vy * vy)
    ax, ay = drag * vx, drag * vy - _GRAVITY
    return [px + dt * (vx + dt * ax / 2), vx + dt * ax, py + dt * (vy + dt * ay / 2), vy + dt * ay]


def _rates(x: Array) -> list[Any]:
    px, vx, py, vy = x
    squared = px * px + py * py
    return [
        (px * vx + py * vy) / np.sqrt(squared),
        np.arctan2(py, px),
        (px * vy - py * vx) / squared,
    ]


def _polar(x: Array) -> list[Any]:
    return [np.hypot(x[0], x[2]), np.arctan2(x[2], x[0])]


def _position(x: Array) -> list[Any]:
    return [x[0], x[2]]


def make_ballistic(
    n_steps: int = 60,
    *,
    sensor: str = "rates",
    q: float = 1.0,
    beta: float = 40_000.0,
    n_series: int | None = None,
    random_state: Any = None,
) -> Bunch:
    """A ballistic target on re-entry, under gravity and drag, scanned every 2 s.

    The states are x, vx, y and vy, in metres and seconds. The target starts 232 km away and 88 km
    up, at 2,290 m/s and 10° below the horizontal. The model has no ground to stop it.

    Parameters
    ----------
    n_steps : int, default=60
    sensor : {"rates", "position"}, default="rates"
        "rates" measures range rate, elevation and the elevation's rate, to 15 m/s, 0.1° and
        0.01°/s, as in Saha, Ghosh and Goswami. "position" measures range and elevation, to 100 m
        and 0.017 rad, and converts them to x and y, as in Swati and Bhaumik.
    q : float, default=1.0
        The intensity of the random acceleration, in m²/s³.
    beta : float, default=40000.0
        The ballistic coefficient, in kg/(m s²). It is the model's one parameter.
    n_series : int, optional
        If given, `measurements` and `states` have a leading axis of this many runs.
    random_state : int or numpy generator, optional

    Returns
    -------
    data : Bunch
        measurements : array of shape (n_steps, 3), or (n_steps, 2) for "position"
        states : array of shape (n_steps, 4)
        model, Q, R, x0, params, t
            As for `make_spring`. For "position", `R` is a stack with a matrix for each row of
            each run in turn, which is how a filter takes it.

    Examples
    --------
    >>> import estimkit as ek
    >>> data = ek.datasets.make_ballistic(sensor="position", n_series=5, random_state=0)
    >>> data.measurements.shape, data.R.shape
    ((5, 60, 2), (300, 2, 2))
    """
    check_choice("sensor", sensor, ("rates", "position"))
    axis = np.array([[_DT**3 / 3, _DT**2 / 2], [_DT**2 / 2, _DT]])
    Q = check_number("q", q, 0) * np.kron(np.eye(2), axis)
    heading = np.radians(190.0)
    x0 = [232_000.0, 2290 * np.cos(heading), 88_000.0, 2290 * np.sin(heading)]
    model = Model(
        _fall,
        _rates if sensor == "rates" else _polar,
        ["x", "vx", "y", "vy"],
        params={"beta": check_number("beta", beta, 0, ends="(]")},
        dt=_DT,
        angle_measurements=[1],
    )
    std = [15.0, 0.1 / 57.3, 0.01 / 57.3] if sensor == "rates" else [_RANGE_STD, _ELEVATION_STD]
    data = simulate(model, Q, np.square(std), x0, len(std), n_steps, n_series, random_state)
    if sensor == "position":
        polar = data.measurements
        positions, data.R = polar_to_cartesian(polar.reshape(-1, 2), _RANGE_STD, _ELEVATION_STD)
        data.measurements = positions.reshape(polar.shape)
        model.set_params(h=_position, angle_measurements=())
    return data
