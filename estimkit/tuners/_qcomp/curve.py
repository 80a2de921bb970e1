"""J1 and J2 as functions of the power of ten that scales Q."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize

from estimkit._data.errors import FilterError

_SPACING = 0.25  # decades between the points of the curve
_REACH = 12.0  # decades either side of the answer, at most
_VANISHED = 1e-4  # of the crossing's height
_USEFUL = 0.01  # of a metric's whole rise


class Point(NamedTuple):
    power: float
    J1: float
    J2: float
    n_q: float

    @property
    def balance(self) -> float:
        """From -1 for a vanishing Q to as much as 1 for a huge one."""
        return (self.J2 - self.J1) / (self.J1 + self.J2 or 1.0)


Evaluate = Callable[[float], Point]


def find_crossing(
    evaluate: Evaluate, target: float, limits: tuple[float, float], tol: float, max_iter: int
) -> tuple[list[Point], str | None]:
    """The points tried, and the reason if the balance never came to `target`."""
    tried: dict[float, Point] = {}

    def gap(power: float) -> float:
        if power not in tried:
            if len(tried) == max_iter:
                raise StopIteration
            tried[power] = evaluate(power)
        return tried[power].balance - target

    reason = None
    try:
        if (bracket := _bracket(gap, limits)) is None:
            scales = " and ".join(f"{10 ** each(tried):.3g}" for each in (min, max))
            side = "sensitive" if gap(min(tried)) < 0 else "robust"
            reason = (
                f"There is no crossing: the filter stays on the {side} side for scales of Q "
                f"between {scales}. Check bounds and tradeoff, that R is not zero, and that Q "
                "reaches the measured states"
            )
        elif abs(gap(optimize.brentq(gap, *bracket, xtol=tol, maxiter=max_iter))) > 0.01 + 3 * tol:
            reason = "J1 and J2 jump past each other, so the filter may be diverging. Check x0"
    except StopIteration:
        reason = "Raise max_iter"
    return list(tried.values()), reason


def _bracket(gap: Callable[[float], float], limits: tuple[float, float]) -> list[float] | None:
    """Step ever further in the direction that closes the gap, and less far where a pass fails."""
    here = float(np.clip(0.0, *limits))
    step, failed = (1.0 if gap(here) < 0 else -1.0), False
    while abs(step) > 0.01 and (there := float(np.clip(here + step, *limits))) != here:
        try:
            if gap(here) * gap(there) <= 0:
                return sorted([here, there])
            here, step = there, step * (0.5 if failed else 2.0)
        except FilterError:
            step, failed = step / 2, True
    return None


def trace_curve(evaluate: Evaluate, centre: Point, limits: tuple[float, float]) -> list[Point]:
    """Evenly spaced points, until J2 vanishes below and J1 above, or the filter fails."""
    points = {centre.power: centre}
    for sign, fading in ((-1, "J2"), (1, "J1")):
        for distance in _SPACING * np.arange(1, _REACH / _SPACING + 1):
            if (power := float(np.clip(centre.power + sign * distance, *limits))) in points:
                break
            try:
                points[power] = evaluate(power)
            except FilterError:
                break
            if getattr(points[power], fading) < _VANISHED * (centre.J1 + centre.J2) / 2:
                break
    return sorted(points.values())


def useful_range(curve: list[Point], centre: Point) -> tuple[Point, Point]:
    """The points beyond which both metrics have all but reached the ends of the curve."""
    J = np.array([(point.J1, point.J2) for point in curve])
    slack = _USEFUL * np.ptp(J, axis=0).max()
    low, high = (np.flatnonzero((np.abs(J - J[end]) > slack).any(axis=1)) for end in (0, -1))
    if not (len(low) and len(high)):
        return centre, centre
    return min(curve[low[0] - 1], centre), max(curve[high[-1] + 1], centre)
