"""Angle arithmetic on arrays."""

from collections.abc import Sequence

import numpy as np

from estimkit._data.types import Array


def wrap_columns(values: Array, angles: Array | Sequence[int]) -> Array:
    """`values` with the listed entries of its last axis in [-π, π]; a copy if there are any."""
    if len(angles) == 0:
        return values
    wrapped = np.array(values, dtype=np.float64)
    columns = list(angles)
    wrapped[..., columns] -= 2 * np.pi * np.floor(wrapped[..., columns] / (2 * np.pi) + 0.5)
    return wrapped
