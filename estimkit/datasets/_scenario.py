"""What the generators share: a model's simulated runs, gathered in a Bunch."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import Bunch

from estimkit._data.covariance import as_covariance_array
from estimkit._data.types import Array
from estimkit.filters import ExtendedKalmanFilter
from estimkit.models import Model


def simulate(
    model: Model,
    Q: ArrayLike,
    R: ArrayLike,
    x0: ArrayLike,
    n_channels: int,
    n_steps: int,
    n_series: int | None,
    random_state: Any,
    u: Array | None = None,
) -> Bunch:
    """Runs that all start exactly at `x0`, one step before the first row."""
    start = np.array(x0, dtype=np.float64)
    Q = as_covariance_array("Q", Q, len(start), f"there are {len(start)} states")
    R = as_covariance_array("R", R, n_channels, f"there are {n_channels} channels")
    states, measurements = ExtendedKalmanFilter(model, Q=Q, R=R, x0=start, P0=0.0).sample(
        n_steps, n_series=n_series, u=u, random_state=random_state
    )
    return Bunch(
        measurements=measurements,
        states=states,
        model=model,
        Q=Q,
        R=R,
        x0=start,
        params=dict(model.params or {}),
        t=(model.dt or 1.0) * np.arange(1, n_steps + 1),
        **({} if u is None else {"u": u}),
    )
