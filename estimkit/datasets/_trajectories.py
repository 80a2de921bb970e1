"""The curves of "An optimization approach to adaptive Kalman filtering".

The paper describes its random curves only in words, so their distributions are chosen here.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.integrate import cumulative_trapezoid
from sklearn.utils import Bunch

from estimkit._data.checks import check_count, check_number
from estimkit._data.seeds import as_generator
from estimkit._data.types import Array

Curve = Callable[[np.random.Generator, Array, float], Array]


def _waves(rng: np.random.Generator, t: Array, eta: float) -> Array:
    low, high = [0.5, 0.25 * eta, 0.0], [3.0, eta, 2 * np.pi]
    amplitude, frequency, phase = rng.uniform(low, high, (rng.integers(2, 7), 3)).T
    return np.sin(t[:, None] * frequency + phase) @ amplitude


def _steps(rng: np.random.Generator, t: Array, eta: float) -> Array:
    total, most = np.zeros(len(t)), int(len(t) * eta) + 2
    for _ in range(rng.integers(1, 4)):
        ends = (rng.uniform(1, 3, most).cumsum() - rng.uniform()) / eta
        total += rng.uniform(-3, 3, most)[np.searchsorted(ends, t)]
    return total


def _measure(
    curve: Curve, n_steps: int, eta: float, noise: float, n_series: int | None, random_state: Any
) -> Bunch:
    t = np.arange(float(check_count("n_steps", n_steps)))
    eta, noise = check_number("eta", eta, 0, 1, "(]"), check_number("noise", noise, 0)
    count = 1 if n_series is None else check_count("n_series", n_series)
    rng = as_generator(random_state)
    states = np.array([curve(rng, t, eta) for _ in range(count)])[..., None]
    states = states[0] if n_series is None else states
    measurements = states + noise * rng.normal(size=states.shape)
    return Bunch(measurements=measurements, states=states, R=np.array([[noise**2]]), t=t)


def make_smooth_trajectory(
    n_steps: int = 150,
    *,
    eta: float = 0.2,
    noise: float = 0.5,
    n_series: int | None = None,
    random_state: Any = None,
) -> Bunch:
    """A sum of two to six sine waves, measured with noise.

    Amplitudes are uniform between 0.5 and 3, and frequencies between ``eta / 4`` and `eta`
    radians a step.

    Parameters
    ----------
    n_steps : int, default=150
    eta : float in (0, 1], default=0.2
        How fast the curve changes.
    noise : float, default=0.5
        The standard deviation of the measurement noise.
    n_series : int, optional
        If given, `measurements` and `states` have a leading axis of this many curves.
    random_state : int or numpy generator, optional

    Returns
    -------
    data : Bunch
        measurements, states : arrays of shape (n_steps, 1)
        R : array of shape (1, 1)
        t : array of shape (n_steps,)

    Examples
    --------
    >>> import estimkit as ek
    >>> ek.datasets.make_smooth_trajectory(n_series=3, random_state=0).measurements.shape
    (3, 150, 1)
    """
    return _measure(_waves, n_steps, eta, noise, n_series, random_state)


def make_piecewise_trajectory(
    n_steps: int = 150,
    *,
    eta: float = 0.2,
    noise: float = 0.5,
    n_series: int | None = None,
    random_state: Any = None,
) -> Bunch:
    """A sum of one to three piecewise constant functions, measured with noise.

    Levels are uniform between -3 and 3, and each lasts between ``1 / eta`` and ``3 / eta`` steps.
    The arguments and the result are those of `make_smooth_trajectory`.

    Examples
    --------
    >>> import estimkit as ek
    >>> ek.datasets.make_piecewise_trajectory(eta=0.05, random_state=0).states.shape
    (150, 1)
    """
    return _measure(_steps, n_steps, eta, noise, n_series, random_state)


def make_unicycle(
    n_steps: int = 200,
    *,
    noise: float = 0.05,
    n_series: int | None = None,
    random_state: Any = None,
) -> Bunch:
    """A unicycle that stops and starts as it turns, with its position measured.

    At heading φ its speed is ``min(|tan 4φ|, 1)`` and it turns at ``-1.8 / sin φ²``. That rate is
    infinite at φ = ±√π, so the path is the whole of the one between them: from the origin, for
    0.994 s.

    Parameters
    ----------
    n_steps : int, default=200
    noise : float, default=0.05
        The standard deviation of each coordinate's noise, as a fraction of its mean.
    n_series : int, optional
        If given, `measurements` and `states` have a leading axis of this many runs of one path.
    random_state : int or numpy generator, optional

    Returns
    -------
    data : Bunch
        measurements : array of shape (n_steps, 2)
        states : array of shape (n_steps, 3)
            x, y and the heading.
        speed, t : arrays of shape (n_steps,)
        R : array of shape (2, 2)

    Examples
    --------
    >>> import estimkit as ek
    >>> ek.datasets.make_unicycle(random_state=0).states[[0, -1], 2].round(2)
    array([ 1.72, -1.72])
    """
    n_steps, noise = check_count("n_steps", n_steps), check_number("noise", noise, 0)
    runs = () if n_series is None else (check_count("n_series", n_series),)
    # Over the heading, rather than over time, nothing is singular.
    heading = np.sqrt(np.pi) * np.linspace(1, -1, 20_000)
    speed = np.minimum(np.abs(np.tan(4 * heading)), 1.0)
    rates = np.array([np.ones(len(heading)), speed * np.cos(heading), speed * np.sin(heading)])
    time, x, y = cumulative_trapezoid(rates * np.sin(heading**2) / -1.8, heading, initial=0)
    t = (np.arange(n_steps) + 0.5) * time[-1] / n_steps
    states = np.column_stack([np.interp(t, time, each) for each in (x, y, heading)])
    std = noise * np.abs(states[:, :2].mean(axis=0))
    errors = std * as_generator(random_state).normal(size=(*runs, n_steps, 2))
    return Bunch(
        measurements=states[:, :2] + errors,
        states=np.tile(states, (*runs, 1, 1)),
        speed=np.interp(t, time, speed),
        R=np.diag(std**2),
        t=t,
    )
