"""The space that a state or a row of measurements lies in. No other file does its arithmetic.

`_kernels/space.py` has the same operations for compiled code.
"""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from estimkit._data.types import Array


def wrap(angle: Any) -> Any:
    """Into [-π, π]. An angle that is there already is unchanged."""
    return angle - 2 * np.pi * np.floor(angle / (2 * np.pi) + 0.5)


class Space:
    """Points have `size` entries. Differences of points, and covariances, have `n_dims`.

    Attributes
    ----------
    code : the space in the form that kernels take.
    is_curved : for each dimension, whether a long enough step along it comes back.
    """

    def __init__(self, size: int, angles: Array | Sequence[int] = ()) -> None:
        self.size = self.n_dims = size
        self.code = self._angles = np.array(angles, dtype=np.int64)
        self.is_curved = np.zeros(size, dtype=bool)
        self.is_curved[self._angles] = True
        self.is_flat = not len(self._angles)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Space) and np.array_equal(self.is_curved, other.is_curved)

    def normalize(self, x: Array) -> Array:
        """The same points, in standard form. Here and below, leading axes broadcast."""
        if self.is_flat:
            return x
        x = np.array(x, dtype=np.result_type(x, np.float64), subok=True)
        x[..., self._angles] = wrap(x[..., self._angles])
        return x

    def plus(self, x: Array, step: Array) -> Array:
        return self.normalize(x + step)

    def minus(self, a: Array, b: Array) -> Array:
        """The shortest step from b to a."""
        return self.normalize(a - b)

    def mean(self, points: Array) -> Array:
        return self.plus(points[0], self.minus(points, points[0]).mean(axis=0))

    def changes(self, entry: int, values: Array) -> Array:
        """The steps between successive values of one entry."""
        return wrap(np.diff(values)) if self.is_curved[entry] else np.diff(values)

    def dims_of(self, entries: Sequence[int]) -> list[int]:
        """The dimensions along which these entries of a point move."""
        return list(entries)

    def dims_among(self, places: Array) -> Array:
        """For a point that keeps each entry at `places`, or lacks it (-1): the same for steps."""
        return places

    def select(self, entries: Array | Sequence[int]) -> "Space":
        """The space of some of a point's entries."""
        return Space(len(entries), np.flatnonzero(self.is_curved[list(entries)]))

    @staticmethod
    def union(size: int, parts: Iterable[tuple["Space", Sequence[int]]]) -> "Space":
        """The space in which each part has the given entries. Any others are flat."""
        return Space(size, sorted({places[i] for part, places in parts for i in part._angles}))
