"""An aircraft crossing in front of a Doppler radar, in nautical miles, knots and hours."""

from typing import Any

import numpy as np
from sklearn.utils import Bunch

from estimkit._data.checks import check_count, check_flag, check_number
from estimkit._data.seeds import as_generator
from estimkit._data.space import Space
from estimkit._data.types import Array
from estimkit.models import ConstantVelocity, RadarSensor, polar_to_cartesian

_DT = 10 / 3600
_G = 9.80665 * 3600**2 / 1852
_SPEED, _RANGE = 500.0, 50.0
_STD = np.array([100 * 0.3048 / 1852, np.radians(0.6), 2.5])


def _fly(start: float, turn: float, accelerations: Array) -> tuple[Array, Array]:
    """Positions and velocities as x + iy. The turn begins half-way through the run."""
    n_steps = accelerations.shape[-1]
    rate = 2 * _G / _SPEED
    position, velocity = np.empty_like(accelerations), np.empty_like(accelerations)
    p, v, left = start + 1j * _RANGE, _SPEED + 0j, abs(turn)
    for k in range(n_steps):
        angle = min(left, rate * _DT) if k >= n_steps // 2 else 0.0
        left, turning, spin = left - angle, angle / rate, np.exp(1j * np.sign(turn) * angle)
        chord = turning * np.sinc(angle / (2 * np.pi)) * np.sqrt(spin)
        p = p + v * (chord + spin * (_DT - turning)) + accelerations[..., k] * _DT**2 / 2
        v = v * spin + accelerations[..., k] * _DT
        position[..., k], velocity[..., k] = p, v
    return position, velocity


def make_radar_track(
    n_steps: int = 60,
    *,
    turn: float = 0.0,
    acceleration_std: float = 0.01,
    cartesian: bool = False,
    n_series: int | None = None,
    random_state: Any = None,
) -> Bunch:
    """A target that flies along y = 50 at 500 knots, past a radar at the origin.

    Units are nautical miles, knots and hours. The radar scans every 10 s, and measures range,
    bearing and range rate to 100 ft, 0.6° and 2.5 knots, as in section 4.5 of Bizup and Brown,
    "The over-extended Kalman filter - don't use it!".

    `n_series` and `random_state` are as for `make_spring`.

    Parameters
    ----------
    n_steps : int, default=60
    turn : float, default=0.0
        The angle of a 2 g turn, in radians to the left. It begins half-way through the run, at
        x = 0. The model knows nothing of it.
    acceleration_std : float, default=0.01
        The random acceleration over each scan, in g.
    cartesian : bool, default=False
        Convert range and bearing to x and y. `R` is then a stack, as for `make_ballistic`.

    Returns
    -------
    data : Bunch
        measurements : array of shape (n_steps, 3)
        states : array of shape (n_steps, 4)
            x, y, vx and vy.
        model : ConstantVelocity
            With a `RadarSensor`, and piecewise-constant acceleration.
        Q, R, x0, t
            As for `make_spring`. `Q` is the covariance of the acceleration.

    Examples
    --------
    >>> import numpy as np, estimkit as ek
    >>> data = ek.datasets.make_radar_track(turn=np.pi / 2, acceleration_std=0, random_state=0)
    >>> data.states[-1, 2:].round() + 0
    array([  0., 500.])
    """
    n_steps = check_count("n_steps", n_steps)
    shape = (n_steps,) if n_series is None else (check_count("n_series", n_series), n_steps)
    std = check_number("acceleration_std", acceleration_std, 0) * _G
    rng = as_generator(random_state)
    start = -_SPEED * _DT * (n_steps // 2)
    accelerations = std * rng.standard_normal((*shape, 2)) @ [1, 1j]
    p, v = _fly(start, check_number("turn", turn), accelerations)
    exact = np.stack([np.abs(p), np.angle(p), (v * p.conj()).real / np.abs(p)], axis=-1)
    measurements = Space(3, [1]).normalize(exact + _STD * rng.standard_normal(exact.shape))
    R = np.diag(_STD**2)
    if check_flag("cartesian", cartesian):
        flat = measurements.reshape(-1, 3)
        R = np.tile(R, (len(flat), 1, 1))
        flat[:, :2], R[:, :2, :2] = polar_to_cartesian(flat[:, :2], _STD[0], _STD[1])
    return Bunch(
        measurements=measurements,
        states=np.stack([p.real, p.imag, v.real, v.imag], axis=-1),
        model=ConstantVelocity(
            2, dt=_DT, sensor=RadarSensor(cartesian=cartesian), noise="piecewise"
        ),
        Q=std**2 * np.eye(2),
        R=R,
        x0=np.array([start, _RANGE, _SPEED, 0.0]),
        t=_DT * np.arange(1, n_steps + 1),
    )
