"""A slope that survives rounding, steps and narrow special cases.

Central differences are taken at a ladder of steps, from beyond the state's uncertainty downwards.
Where three rungs in a row agree with each other far better than with the slope that was already
known, and show no kink, they replace it. The same code runs on numbers and is recorded in graphs.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from estimkit._compiler.operations import repeat
from estimkit._compiler.trace.arrays import plain, traced
from estimkit._compiler.trace.graph import Graph
from estimkit._data.types import Array

SPAN = 3**0.5  # deviations; the step at which a difference matches a normal's fourth moment
EPSILON = float(np.finfo(np.float64).eps)
ROUNDINGS = _OF_VALUE, _OF_X = 2, 1e3  # the multiples of it that a recorded ladder holds
_RATIO = 2.7  # not a power of two, so that counts of rounding steps do not agree by chance
_AGREEMENT = 0.05

Change = Callable[[Any], Any]  # from a step in one entry of x to the change in each output


def deviation(x: Any, variance: Any) -> Any:
    """The scale of an entry of x: its uncertainty if that is known, and else its size."""
    size = np.where(x != 0, abs(x), 1.0)
    known = (variance > 0) & (variance < np.inf)
    return np.where(known, np.maximum(np.sqrt(abs(variance)), 1e-6 * abs(x)), size)


class _Ladder:
    def __init__(self, change: Change, value: Any, known: Any, x: Any, scale: Any) -> None:
        self.change, self.value, self.known = change, value, known
        # Far off, a term that levels out looks like none, so only a zero is replaced from there.
        self.near = 0.25 * np.maximum(abs(x), 1.0)
        self.bottom = np.maximum(1e-6 * np.minimum(scale, 1.0), _OF_X * EPSILON * abs(x))
        self.top = 16 * scale
        blank = np.full(len(known), np.nan)
        self.start = [known, np.full(len(known), _AGREEMENT), blank, blank, blank]

    def rung(self, step: Any, best: Any, score: Any, upper: Any, middle: Any, bend: Any) -> Any:
        above, below = self.change(step), self.change(-step)
        lower, lower_bend = (above - below) / (2 * step), above + below
        rounding = _OF_VALUE * EPSILON * abs(self.value) / step
        gain = abs(middle - self.known)
        new_score = (abs(upper - middle) + abs(middle - lower) + rounding) / gain
        better = (
            (new_score < score)
            & (middle != 0)
            & (abs(bend - lower_bend) <= 0.4 * _RATIO * step * gain)
            & ((self.known == 0) | (step * _RATIO**2 <= self.near))
        )
        best, score = np.where(better, middle, best), np.where(better, new_score, score)
        return [best, score, middle, lower, lower_bend]


def descend(change: Change, value: Array, known: Array, x: float, scale: float) -> Array:
    """One column of a Jacobian, of which `known` is the estimate so far."""
    ladder = _Ladder(change, value, known, x, scale)
    step, memory = ladder.top, ladder.start
    with np.errstate(all="ignore"):
        while step > ladder.bottom:
            step, memory = step / _RATIO, ladder.rung(step, *memory)
    return memory[0]


def record(
    graph: Graph, change: Change, value: Any, known: Any, x: Any, scale: Any, wanted: Any
) -> Any:
    """`descend` as a loop in a graph, which gives `known` at no cost unless it is `wanted`."""
    ladder = _Ladder(change, value, known, x, scale)

    def turn(state: list[Any]) -> list[Any]:
        _, step, *memory = state
        after = ladder.rung(step, *traced(plain(memory).reshape(len(ladder.start), -1)))
        return [step / _RATIO > ladder.bottom, step / _RATIO, *np.concatenate(after)]

    last = repeat(graph, turn, [wanted, ladder.top, *np.concatenate(ladder.start)])
    return traced(plain(last[2 : 2 + len(known)]))
