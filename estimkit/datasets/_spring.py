"""The spring, mass and damper of the reference recursive recipe."""

from typing import Any

from numpy.typing import ArrayLike
from sklearn.utils import Bunch

from estimkit._data.types import Array
from estimkit.datasets._scenario import simulate
from estimkit.models import Model


def _spring(x: Array, k: float, c: float, k3: float) -> list[Any]:
    position, velocity = x
    return [velocity, -k * position - c * velocity - k3 * position**3]


def _both_states(x: Array) -> Array:
    return x


def make_spring(
    n_steps: int = 100,
    *,
    Q: ArrayLike = (0.001, 0.002),
    R: ArrayLike = (0.001, 0.004),
    n_series: int | None = None,
    random_state: Any = None,
) -> Bunch:
    """A damped mass on a slightly cubic spring, with its position and velocity measured.

    ``x'' = -k x - c x' - k3 x³`` with k = 4, c = 0.4 and k3 = 0.6, released at x = 1 and sampled
    every 0.1 s. The defaults are those of Ananthasayanam, "A reference recursive recipe for
    tuning the statistics of the Kalman filter", section 6.

    Parameters
    ----------
    n_steps : int, default=100
    Q, R : scalar, vector or matrix
        The covariances of the noise that each step and each measurement gets.
    n_series : int, optional
        If given, `measurements` and `states` have a leading axis of this many runs.
    random_state : int or numpy generator, optional

    Returns
    -------
    data : Bunch
        measurements, states : arrays of shape (n_steps, 2)
        model : Model
            It holds the true parameters.
        Q, R, x0, params
            The true values. `x0` is the state one step before the first row.
        t : array of shape (n_steps,)

    Examples
    --------
    >>> import estimkit as ek
    >>> data = ek.datasets.make_spring(random_state=0)
    >>> data.measurements.shape, data.params
    ((100, 2), {'k': 4.0, 'c': 0.4, 'k3': 0.6})
    """
    model = Model(
        _spring,
        _both_states,
        ["position", "velocity"],
        params={"k": 4.0, "c": 0.4, "k3": 0.6},
        continuous=True,
        dt=0.1,
    )
    return simulate(model, Q, R, [1.0, 0.0], 2, n_steps, n_series, random_state)
