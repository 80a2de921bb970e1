"""SQUAREM (Varadhan and Roland, 2008): a fixed-point iteration, sped up without going downhill."""

from collections.abc import Callable, Iterator

import numpy as np

from estimkit._data.types import Array
from estimkit.tuners._learning.coordinates import FreeCoordinates
from estimkit.tuners._learning.task import INFEASIBLE

# From a point to the value there, and the next point.
Step = Callable[[Array], tuple[float, Array]]


def plain(step: Step, point: Array) -> Iterator[tuple[Array, float]]:
    """Each point of the iteration, with its value."""
    while True:
        value, following = step(point)
        yield point, value
        point = following


def squarem(step: Step, point: Array, free: FreeCoordinates) -> Iterator[tuple[Array, float]]:
    """The same, with leaps in coordinates that no leap can take out of bounds."""
    longest = 4.0
    value, first = step(point)
    while True:
        yield point, value
        value, second = step(first)
        here, one, two = map(free.point, (point, first, second))
        change, bend = one - here, two - 2 * one + here
        length = float(
            np.clip(np.linalg.norm(change) / (np.linalg.norm(bend) + 1e-300), 1, longest)
        )
        leap = 2 * length * change + length**2 * bend
        leap[free.logs] = np.clip(leap[free.logs], -5, 5)
        target = free.vector(here + leap)
        try:
            # One ordinary step after the leap takes back what it overshot.
            settled = step(target)[1] if length > 1 else second
            reached, following = step(settled)
        except INFEASIBLE:
            reached = -np.inf
        if reached >= value:
            longest *= 4 if length == longest else 1
            point, value, first = settled, reached, following
        else:
            longest = max(length / 4, 2.0)
            point, (value, first) = second, step(second)
