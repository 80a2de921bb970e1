"""The longitudinal motion of a T-37B through an aileron roll, in feet, slugs and radians."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import Bunch

from estimkit._data.checks import check_count
from estimkit._data.types import Array
from estimkit.datasets._scenario import simulate
from estimkit.models import Model

_AREA, _MASS, _CHORD, _GRAVITY = 184.0, 196.0, 5.58, 32.2
_IXX, _IYY, _IZZ = 6892.7, 3952.3, 10416.4
_VANE_ARM, _ACCELEROMETER_ARM = -0.0279, 0.101
_DENSITY, _SPEED, _DT = 0.0015, 400.0, 0.02  # not given in the paper

# Each parameter's value in the paper's Table 2, and the paper's first guess.
_PARAMETERS = {
    "CL_alpha": (4.9235, 4.0),
    "CL_elevator": (0.1554, 0.15),
    "CL_0": (0.2409, 0.2),
    "Cm_alpha": (-0.5293, -0.5),
    "Cm_q": (-11.8596, -11.5),
    "Cm_alpha_rate": (-6.8959, -5.0),
    "Cm_elevator": (-0.9731, -1.38),
    "Cm_0": (-0.0425, -0.06),
    "theta_0": (0.0003, -0.01),
    "CN_0": (0.2538, 0.2),
}


def _force(speed: Any) -> Any:
    return 0.5 * _DENSITY * speed**2 * _AREA


def _rates(
    x: Array, u: Array, CL_alpha: float, CL_elevator: float, CL_0: float, Cm_alpha: float,
    Cm_q: float, Cm_alpha_rate: float, Cm_elevator: float, Cm_0: float, theta_0: float,
) -> list[Any]:  # fmt: skip
    alpha, q, theta = x
    elevator, roll, speed, sideslip, p, r = u
    lift = _force(speed) / _MASS * (CL_alpha * alpha + CL_elevator * elevator + CL_0)
    down = np.cos(roll) * np.cos(alpha) * np.cos(theta) + np.sin(alpha) * np.sin(theta)
    alpha_rate = (
        q
        + (_GRAVITY * down - lift) / (speed * np.cos(sideslip))
        - np.tan(sideslip) * (p * np.cos(alpha) + r * np.sin(alpha))
    )
    damping = _CHORD / (2 * speed) * (Cm_q * q + Cm_alpha_rate * alpha_rate)
    moment = _force(speed) * _CHORD * (Cm_alpha * alpha + damping + Cm_elevator * elevator + Cm_0)
    return [
        alpha_rate,
        (moment + (_IZZ - _IXX) * r * p) / _IYY,
        q * np.cos(roll) - r * np.sin(roll) + theta_0,
    ]


def _instruments(
    x: Array, u: Array, CL_alpha: float, CL_elevator: float, CL_0: float, Cm_alpha: float,
    Cm_q: float, Cm_alpha_rate: float, Cm_elevator: float, Cm_0: float, CN_0: float,
) -> list[Any]:  # fmt: skip
    alpha, q, theta = x
    elevator, speed = u[0], u[2]
    moments = (Cm_alpha, Cm_q, Cm_alpha_rate, Cm_elevator, Cm_0)
    q_rate = _rates(x, u, CL_alpha, CL_elevator, CL_0, *moments, 0.0)[1]
    normal = _force(speed) / _MASS * (CL_alpha * alpha + CL_elevator * elevator + CN_0)
    load_factor = (normal + _ACCELEROMETER_ARM * q_rate) / _GRAVITY
    return [alpha - _VANE_ARM * q / speed, q, theta, load_factor]


def _manoeuvre(t: Array, trim: float) -> Array:
    """Every 8 s: one full roll, with a 3-2-1-1 sequence of 2° on the elevator."""
    phase = 2 * np.pi * t / 8.0
    switches = 1.0 + 0.7 * np.array([0, 3, 5, 6, 7])
    pulses = np.tanh((t[:, None] % 8.0 - switches) / 0.05) @ [0.5, -1.0, 1.0, -1.0, 0.5]
    return np.column_stack(
        [
            trim + np.radians(2.0) * pulses,
            phase - np.sin(phase),
            _SPEED + 10.0 * (1 - np.cos(phase)),
            np.radians(2.0) * np.sin(phase),
            2 * np.pi / 8.0 * (1 - np.cos(phase)),
            np.radians(3.0) * np.sin(phase),
        ]
    )


def make_aircraft(
    n_steps: int = 400,
    *,
    Q: ArrayLike = (0.180e-6, 2.954e-6, 2.646e-6),
    R: ArrayLike = (1.241e-6, 0.051e-6, 0.460e-6, 5.668e-6),
    n_series: int | None = None,
    random_state: Any = None,
) -> Bunch:
    """A simulated flight test with ten aerodynamic parameters to identify, sampled at 50 Hz.

    The model, parameters and noise are those that Ananthasayanam finds for a T-37B in "A reference
    recursive recipe for tuning the statistics of the Kalman filter", section 6.2. The speed, air
    density, sampling rate and manoeuvre (elevator pulses during a full roll) are this library's,
    and the angle of attack in the kinematic terms is the state rather than its measurement.

    `Q`, `R`, `n_series` and `random_state` are as for `make_spring`.

    Parameters
    ----------
    n_steps : int, default=400
        The manoeuvre repeats every 400 steps.

    Returns
    -------
    data : Bunch
        measurements : array of shape (n_steps, 4)
            Angle of attack, pitch rate and pitch, in radians, and normal acceleration in g.
        states : array of shape (n_steps, 3)
            The first three of those.
        u : array of shape (n_steps, 6)
            Elevator, roll angle, speed in ft/s, sideslip, roll rate and yaw rate. Runs share it.
        initial_params : dict
            The paper's first guess of the parameters.
        model, Q, R, x0, params, t
            As for `make_spring`.

    Examples
    --------
    >>> import estimkit as ek
    >>> data = ek.datasets.make_aircraft(random_state=0)
    >>> data.measurements.shape, data.u.shape, len(data.params)
    ((400, 4), (400, 6), 10)
    """
    p = {name: values[0] for name, values in _PARAMETERS.items()}
    alpha, elevator = np.linalg.solve(
        [[p["CL_alpha"], p["CL_elevator"]], [p["Cm_alpha"], p["Cm_elevator"]]],
        [_MASS * _GRAVITY / _force(_SPEED) - p["CL_0"], -p["Cm_0"]],
    )
    u = _manoeuvre(_DT * np.arange(1, check_count("n_steps", n_steps) + 1), elevator)
    model = Model(
        _rates,
        _instruments,
        ["alpha", "q", "theta"],
        params=p,
        continuous=True,
        dt=_DT,
        hold="linear",
    )
    data = simulate(model, Q, R, [alpha, 0.0, alpha], 4, n_steps, n_series, random_state, u)
    data.initial_params = {name: values[1] for name, values in _PARAMETERS.items()}
    return data
