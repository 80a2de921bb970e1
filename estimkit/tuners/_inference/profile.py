"""Profile-likelihood intervals."""

import copy
from typing import Any, Self

import numpy as np
from scipy import special

from estimkit._data.types import Array
from estimkit.tuners._learning.task import INFEASIBLE
from estimkit.tuners._optimize.fisher_scoring import FisherScoring
from estimkit.tuners._optimize.sensitivities import covariance_from

_STEPS = 100  # of each climb
_POINTS = 40  # on each side
_WITHIN = 2e-3  # standard errors


class Profile(tuple[float, float]):
    """The interval ``(low, high)`` that a tuner's `profile` gives, with the curve behind it.

    An end that the data do not fix is the unknown's bound, or infinite.

    Attributes
    ----------
    low, high : float
    values, log_likelihood : arrays
        The values that were tried, in order, and the highest log-likelihood that each allows.

    Examples
    --------
    >>> import estimkit as ek
    >>> tuned = ek.MaximumLikelihood().fit(ek.datasets.load_nile().measurements)
    >>> low, high = tuned.profile("Q")
    >>> round(low, -1), round(high, -2)
    (250.0, 6000.0)
    """

    values: Array
    log_likelihood: Array

    def __new__(cls, ends: Any, values: Any = (), log_likelihood: Any = ()) -> Self:
        self = super().__new__(cls, map(float, ends))
        self.values, self.log_likelihood = np.array(values), np.array(log_likelihood)
        return self

    @property
    def low(self) -> float:
        return self[0]

    @property
    def high(self) -> float:
        return self[1]


def profile(scoring: FisherScoring, vector: Array, j: int, level: float, factor: float) -> Profile:
    """Where the log-likelihood, with all else learned again, has fallen by `factor` χ² / 2."""
    top = scoring.maximize(vector, _STEPS, 1e-8)
    vector, unknowns = top.visited[-1], scoring.unknowns
    held = (vector <= unknowns.lower) | (vector >= unknowns.upper)
    covariance = covariance_from(scoring.measure(vector)[2], held)
    wanted = special.ndtri((1 + level) / 2) * np.sqrt(factor)
    # An unknown that the data leave open has a huge error, and is followed from nearby.
    first = min(wanted * np.sqrt(covariance[j, j]), abs(vector[j]) / 2 or np.inf)
    first = first if np.isfinite(first) else 1.0
    curve, ends = {vector[j]: top.values[-1]}, []
    for side, limit in ((-1, unknowns.lower[j]), (1, unknowns.upper[j])):
        room, distance = abs(limit - vector[j]), first
        inner, outer, start = (0.0, 0.0), None, vector
        for _ in range(_POINTS if room else 0):
            distance = min(distance, room)
            at = limit if distance == room else vector[j] + side * distance
            reached, value = _best_with(scoring, start, j, at)
            root = np.sqrt(2 * max(top.values[-1] - value, 0.0))
            if np.isfinite(value):
                curve[at] = value
            if abs(root - wanted) < _WITHIN:
                inner = outer = (distance, root)
            elif root < wanted:
                inner, start = (distance, root), reached
            else:
                outer = (distance, root)
            if inner[0] == room or (outer and outer[0] - inner[0] <= 1e-4 * outer[0]):
                break
            distance = _next_distance(inner, outer, wanted)
        ends.append(vector[j] + side * inner[0] if outer and inner[0] < room else limit)
    return Profile(ends, sorted(curve), [curve[at] for at in sorted(curve)])


def _next_distance(inner: tuple[float, float], outer: Any, wanted: float) -> float:
    """The root of twice the fall is nearly straight in the distance."""
    if outer is None:
        return inner[0] * float(np.clip(wanted / max(inner[1], 1e-9), 1.01, 2.0))
    share = (wanted - inner[1]) / (outer[1] - inner[1]) if np.isfinite(outer[1]) else 0.5
    return inner[0] + float(np.clip(share, 0.05, 0.95)) * (outer[0] - inner[0])


def _best_with(scoring: FisherScoring, start: Array, j: int, value: float) -> tuple[Array, float]:
    scoring, start = copy.copy(scoring), start.copy()
    scoring.pinned, start[j] = j, value
    try:
        optimum = scoring.maximize(start, _STEPS, 1e-5)
    except INFEASIBLE:
        return start, -np.inf
    return optimum.visited[-1], optimum.values[-1]
