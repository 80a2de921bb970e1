"""The space that a state or a row of measurements lies in. No other file does its arithmetic.

`_kernels/space.py` has the same operations for compiled code.
"""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from estimkit._data.quaternions import (
    quaternion_conjugate,
    quaternion_from_rotvec,
    quaternion_multiply,
    quaternion_to_rotvec,
)
from estimkit._data.types import Array

# A space's code lists the entries that are angles. If it has quaternions or bounds, the code is
# -1 and then records of WIDTH numbers, each a kind and what is named here.
WIDTH = 8
PLAIN = 0  # an entry, its dimension, and how many more follow both
TURN = 1  # a quaternion's four entries and three dimensions
ANGLE = 2  # an entry and its dimension
BOUND = 3  # an entry, its dimension, 1 for low or -1 for high, and a and b of the bound a 2ᵇ


def wrap(angle: Any) -> Any:
    """Into [-π, π]. An angle that is there already is unchanged."""
    return angle - 2 * np.pi * np.floor(angle / (2 * np.pi) + 0.5)


class Space:
    """Points have `size` entries. Differences of points, and covariances, have `n_dims`.

    A quaternion's step is a rotation vector in the body's axes. Its dimensions take the places of
    the vector part, and the scalar part has none.

    Attributes
    ----------
    angles : the entries that are angles.
    turns : the entries of each quaternion, scalar first.
    bounds : (low, high) by entry.
    entries : for each dimension, the entry whose place it takes.
    origin : zeros, and no turn.
    code : the space in the form that kernels take.
    is_curved : for each dimension, whether a long enough step along it comes back.
    is_flat : whether `plus` and `minus` are no more than + and -.
    """

    def __init__(
        self,
        size: int,
        angles: Array | Sequence[int] = (),
        turns: Any = (),
        bounds: dict[int, tuple[float, float]] | None = None,
    ) -> None:
        self.size, self.bounds = size, bounds or {}
        self.code = self.angles = np.array(angles, dtype=np.int64)
        self.turns = np.array(turns, dtype=np.int64).reshape(-1, 4)
        self.origin = np.zeros(size)
        self.origin[self.turns[:, 0]] = 1.0
        self.entries = np.flatnonzero(self.origin == 0)
        self.n_dims = len(self.entries)
        self._dim = np.where(self.origin == 0, np.cumsum(self.origin == 0) - 1, -1)
        self.is_curved = np.zeros(self.n_dims, dtype=bool)
        self.is_curved[self._dim[np.append(self.angles, self.turns[:, 1:])]] = True
        self.is_flat = not (self.is_curved.any() or self.bounds)
        if len(self.turns) or self.bounds:
            self.code = self._records()

    def _records(self) -> Array:
        records: list[list[int]] = []
        for entry in np.setdiff1d(self.entries, self.turns).tolist():
            if records and records[-1][1] + records[-1][3] == entry:
                records[-1][3] += 1
            else:
                records.append([PLAIN, entry, self._dim[entry], 1])
        records += [[TURN, *each, *self._dim[each[1:]]] for each in self.turns]
        records += [[ANGLE, entry, self._dim[entry]] for entry in self.angles]
        for entry, ends in self.bounds.items():
            for side, end in zip((1, -1), ends, strict=True):
                if math.isfinite(end):
                    share, power = math.frexp(end)
                    records.append(
                        [BOUND, entry, self._dim[entry], side, int(share * 2**53), power - 53]
                    )
        padded = (value for each in records for value in each + [0] * (WIDTH - len(each)))
        return np.array([-1, *padded], dtype=np.int64)

    def __eq__(self, other: object) -> bool:
        """Whether both have the same angles and quaternions. Bounds do not count."""
        return (
            isinstance(other, Space)
            and np.array_equal(self.is_curved, other.is_curved)
            and np.array_equal(self.turns, other.turns)
        )

    def kinds(self) -> Array:
        """PLAIN, ANGLE or TURN for each entry."""
        kinds = np.full(self.size, PLAIN)
        kinds[self.angles], kinds[self.turns] = ANGLE, TURN
        return kinds

    def normalize(self, x: Array) -> Array:
        """The same points, in standard form. Here and below, leading axes broadcast."""
        if self.is_flat:
            return x
        x = np.array(x, dtype=np.result_type(x, np.float64), subok=True)
        x[..., self.angles] = wrap(x[..., self.angles])
        for each in self.turns:
            x[..., each] = x[..., each] / np.sqrt((x[..., each] ** 2).sum(axis=-1, keepdims=True))
        return self.clip(x)

    def clip(self, x: Array) -> Array:
        """Within the bounds. At a bound itself, an entry keeps its slope."""
        x = x.copy() if self.bounds else x
        for entry, (low, high) in self.bounds.items():
            value = x[..., entry : entry + 1]
            x[..., entry : entry + 1] = np.where(
                value < low, low, np.where(value > high, high, value)
            )
        return x

    def plus(self, x: Array, step: Array) -> Array:
        if not len(self.turns):
            return self.normalize(x + step)
        moved = (x + step[..., self._dim]).copy(order="C")
        for each in self.turns:
            turn = quaternion_from_rotvec(step[..., self._dim[each[1:]]])
            moved[..., each] = quaternion_multiply(x[..., each], turn)
        return self.normalize(moved)

    def minus(self, a: Array, b: Array) -> Array:
        """The shortest step from b to a. Either may be given as its step from the origin."""
        if len(self.turns):
            a, b = (v if v.shape[-1] == self.size else self.plus(self.origin, v) for v in (a, b))
        step = (a - b)[..., self.entries].copy(order="C") if len(self.turns) else a - b
        if len(self.angles):
            step = np.array(step, dtype=np.result_type(step, np.float64), subok=True)
            step[..., self._dim[self.angles]] = wrap(step[..., self._dim[self.angles]])
        for each in self.turns:
            turn = quaternion_multiply(quaternion_conjugate(b[..., each]), a[..., each])
            step[..., self._dim[each[1:]]] = quaternion_to_rotvec(turn)
        return step

    def mean(self, points: Array) -> Array:
        return self.plus(points[0], self.minus(points, points[0]).mean(axis=0))

    def changes(self, dim: int, values: Array) -> Array:
        """The steps between successive values along one dimension."""
        return wrap(np.diff(values)) if self.is_curved[dim] else np.diff(values)

    def entry_std(self, x: Array, std: Array) -> Array:
        """The deviation of each entry of x, from that along each dimension."""
        spread = std[..., self._dim]
        for each in self.turns:
            slopes = quaternion_multiply(x[..., None, each], np.eye(4)[1:]) / 2
            along = slopes * std[..., self._dim[each[1:]], None]
            spread[..., each] = np.sqrt((along**2).sum(axis=-2))
        return spread

    def dims_of(self, entries: Sequence[int]) -> list[int]:
        """The dimensions along which these entries of a point move."""
        return [dim for dim in self._dim[list(entries)].tolist() if dim >= 0]

    def dims_among(self, places: Array) -> Array:
        """For a point that keeps each entry at `places`, or lacks it (-1): the same for steps."""
        scalars = places[self.turns[:, 0]]
        before = ((scalars >= 0) & (scalars < places[self.entries, None])).sum(axis=1)
        return places[self.entries] - before

    def select(self, entries: Array | Sequence[int]) -> "Space":
        """The space of some of a point's entries, without bounds."""
        places = np.full(self.size, -1)
        places[list(entries)] = np.arange(len(entries))
        turns = [each for each in places[self.turns] if (each >= 0).any()]
        if np.min(turns, initial=0) < 0:
            raise ValueError("Give all four entries of a quaternion, or none of them.")
        return Space(len(entries), [i for i in places[self.angles] if i >= 0], turns)

    @staticmethod
    def union(size: int, parts: Iterable[tuple["Space", Sequence[int]]]) -> "Space":
        """The space in which each part has the given entries. Any others are flat."""
        angles: set[int] = set()
        turns: dict[tuple[int, ...], None] = {}
        parts = list(parts)
        for part, places in parts:
            angles.update(places[i] for i in part.angles)
            turns.update({tuple(places[i] for i in each): None for each in part.turns})
        # A mixture of several parts keeps within their bounds by itself.
        bounds = {places[i]: ends for i, ends in part.bounds.items()} if len(parts) == 1 else None
        return Space(size, sorted(angles), list(turns), bounds)
