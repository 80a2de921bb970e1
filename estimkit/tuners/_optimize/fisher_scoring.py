"""Climbing the likelihood: Fisher scoring from afar, and quasi-Newton steps near the top.

Scoring puts a wrong scale right in one step and needs no units, which general optimisers do.
"""

import copy
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from estimkit._data.types import Array
from estimkit._runtime.gaussian.plan import GaussianProblem
from estimkit._runtime.wiring import Settings
from estimkit.filters._kalman import ExtendedKalmanFilter, KalmanFilter
from estimkit.tuners._learning import statistics
from estimkit.tuners._learning.shares import is_linear_in_Q
from estimkit.tuners._learning.structure import Structure
from estimkit.tuners._learning.task import INFEASIBLE, Sums, Task
from estimkit.tuners._learning.unknowns import Unknowns
from estimkit.tuners._optimize.newton import newton_step
from estimkit.tuners._optimize.sensitivities import Sensitivities

_LARGEST_FALL = 30.0  # of a variance in one step, so that none is lost before the rest have moved
_NEAR = 0.5  # the gain in log-likelihood below which the information is kept and corrected
_ROUNDING = 1e-3  # a gain this small that no step can realise is rounding in the differences
_SMOOTHER_PAYS = 10  # coordinates, above which a smoother pass costs less than differences


class Priors:
    """Independent prior densities on some of the coordinates."""

    def __init__(self, unknowns: Unknowns, priors: Mapping[str, Any] | None) -> None:
        if not isinstance(priors, Mapping | None):
            raise ValueError(f"priors must be a dict from names to distributions, not {priors!r}.")
        self.terms = []
        for name, prior in (priors or {}).items():
            which = unknowns.coordinates_of("priors", name)
            if (
                isinstance(prior, tuple | list)
                and len(prior) == 2
                and np.all(np.greater(prior[1], 0))
            ):
                prior = stats.norm(np.ravel(prior[0]), np.ravel(prior[1]))
            if not hasattr(prior, "logpdf") or not hasattr(prior, "support"):
                raise ValueError(
                    f"priors[{name!r}] must be (mean, std) with a positive std, or a frozen "
                    f"scipy.stats distribution, not {prior!r}."
                )
            low, high = (np.array(end, dtype=float) for end in prior.support())
            margin = 1e-9 * np.abs(
                prior.median() - np.where(np.isfinite(low), low, prior.ppf(0.25))
            )
            unknowns.bound({name: (low + margin, high - margin)})
            # A tied entry counts once.
            once = np.isin(np.arange(len(which)), np.unique(which, return_index=True)[1]) & (
                which >= 0
            )
            self.terms.append((which, once, prior))

    def by_coordinate(self, vector: Array) -> Array:
        values = np.zeros(len(vector))
        for which, once, prior in self.terms:
            values[which[once]] += prior.logpdf(vector[which])[once]
        return values

    def derivatives(self, vector: Array, steps: Array, unknowns: Unknowns) -> tuple[Array, Array]:
        """The slope, and the curvature where it points down."""
        if not self.terms:
            return np.zeros(len(vector)), np.zeros(len(vector))
        for which, once, prior in self.terms:
            spread = np.broadcast_to(prior.ppf(0.75) - prior.ppf(0.25), which.shape)[once]
            steps = steps.copy()
            steps[which[once]] = 1e-4 * spread
        steps = np.minimum(
            steps, np.where(vector > unknowns.lower, np.abs(vector - unknowns.lower) / 10, steps)
        )
        centre = np.clip(vector, unknowns.lower + steps, unknowns.upper - steps)
        below, at, above = (self.by_coordinate(centre + side * steps) for side in (-1, 0, 1))
        return (above - below) / (2 * steps), np.maximum((2 * at - above - below) / steps**2, 0.0)


class Optimum(NamedTuple):
    visited: list[Array]
    values: list[float]
    converged: bool


class FisherScoring:
    def __init__(
        self,
        task: Task,
        problem: GaussianProblem,
        unknowns: Unknowns,
        priors: Priors | None = None,
        base: Settings | None = None,
    ) -> None:
        self.task, self.problem, self.unknowns, self.base = task, problem, unknowns, base
        self.priors = priors or Priors(unknowns, None)
        self.sensitivities = Sensitivities(task, unknowns)
        plan = problem.plan
        self._uses_smoother = (
            unknowns.size > _SMOOTHER_PAYS
            and unknowns.size
            == sum(s.size for name, s in unknowns.structures.items() if name != "P0")
            and type(task.estimator) in (KalmanFilter, ExtendedKalmanFilter)
            and not (plan.options.inflates or plan.diffuse)
            and plan.lowered.is_linear()
            and all(each.is_steady() for each in plan.lowered.maps[2:])
            and is_linear_in_Q(problem, unknowns.start)
        )

    def afresh(self, base: Settings | None = None) -> "FisherScoring":
        """The same search, without the sizes of step that suited the last place."""
        other = copy.copy(self)
        other.sensitivities, other.base = Sensitivities(self.task, self.unknowns), base or self.base
        return other

    def value(self, vector: Array) -> float:
        try:
            settings = self.unknowns.settings(vector, self.base)
            value = self.task.log_likelihoods(self.problem, [settings])[0]
        except INFEASIBLE:
            return -np.inf
        return float(value + self.priors.by_coordinate(vector).sum())

    def measure(self, vector: Array) -> tuple[float, Array, Array]:
        """The log-posterior, its slope, and its expected curvature."""
        value, slope, information = self.sensitivities.measure(self.problem, vector, self.base)
        self._information = information
        pull, bend = self._prior_derivatives(vector)
        return (
            value + self.priors.by_coordinate(vector).sum(),
            slope + pull,
            information + np.diag(bend),
        )

    def _prior_derivatives(self, vector: Array) -> tuple[Array, Array]:
        assert self.sensitivities.steps is not None
        return self.priors.derivatives(vector, self.sensitivities.steps, self.unknowns)

    def slope(self, vector: Array) -> Array:
        unknowns = self.unknowns
        R = unknowns.places.get("R", slice(0))
        # The smoother's formula for R divides by R, so it is left alone near zero.
        clear = (vector * np.sqrt(self._information.diagonal()) > 1e-3) | ~unknowns.is_variance
        if self._uses_smoother and clear[R].all() and self._R_is_regular(vector):
            settings = unknowns.settings(vector, self.base)
            sums = self.task.pooled(_expectations, self.problem, [settings], unknowns.structures)
            slope = np.concatenate(
                [
                    statistics.gradient(name, s, getattr(settings, name), sums)
                    for name, s in unknowns.structures.items()
                ]
            )
        else:
            slope = self.sensitivities.slope(self.problem, vector, self._information, self.base)
        return slope + self._prior_derivatives(vector)[0]

    def _R_is_regular(self, vector: Array) -> bool:
        structure = self.unknowns.structures.get("R")
        if structure is None or not structure.coupled.any():
            return True
        return structure.is_clear(structure.from_thetas(vector[self.unknowns.places["R"]]), 1e-3)

    def _step(self, vector: Array, slope: Array, curvature: Array, damping: float) -> Array:
        unknowns = self.unknowns
        negligible = unknowns.may_vanish & (vector * np.sqrt(curvature.diagonal()) < 0.03)
        floor = np.where(unknowns.is_variance & ~negligible, vector / _LARGEST_FALL, -np.inf)
        low, high = np.maximum(unknowns.lower, floor) - vector, unknowns.upper - vector
        cones = unknowns.cones(vector, _LARGEST_FALL)
        return newton_step(curvature, slope, low, high, damping, cones)

    def maximize(
        self,
        vector: Array,
        max_iter: int,
        tol: float,
        report: Callable[[float], None] | None = None,
    ) -> Optimum:
        value, slope, curvature = self.measure(vector)
        visited, values = [vector], [value]
        fresh, damping = True, 0.0
        for _ in range(max_iter):
            step = self._step(vector, slope, curvature, 0.0)
            gain = slope @ step - 0.5 * step @ curvature @ step
            if gain <= tol:
                return Optimum(visited, values, True)
            found = self._search(vector, value, slope, curvature, step, damping)
            if found is None:
                if fresh:
                    return Optimum(visited, values, gain < _ROUNDING)
                (_, slope, curvature), fresh = self.measure(vector), True
                continue
            moved, value, damping = found
            visited.append(moved)
            values.append(value)
            if report is not None:
                report(value)
            if len(visited) > max_iter:
                break
            try:
                slope, curvature, fresh = self._next_model(
                    vector, moved, slope, curvature, gain, len(visited)
                )
            except INFEASIBLE:
                break
            vector = moved
        return Optimum(visited, values, False)

    def _next_model(
        self, vector: Array, moved: Array, slope: Array, curvature: Array, gain: float, count: int
    ) -> tuple[Array, Array, bool]:
        if (gain > _NEAR and count < 25) or count % 25 == 0:
            return *self.measure(moved)[1:], True
        new_slope = self.slope(moved)
        return new_slope, _bfgs(curvature, moved - vector, slope - new_slope), False

    def _search(
        self,
        vector: Array,
        value: float,
        slope: Array,
        curvature: Array,
        step: Array,
        damping: float,
    ) -> tuple[Array, float, float] | None:
        """Damp and shorten the step until the value rises."""
        unknowns = self.unknowns
        damping = damping / 10 if damping > 1e-4 else 0.0
        for attempt in range(12):
            if damping:
                step = self._step(vector, slope, curvature, damping)
            moved = np.clip(vector + step * 0.5**attempt, unknowns.lower, unknowns.upper)
            moved[unknowns.is_variance & (moved < 1e-12 * vector)] = 0.0
            moved = np.maximum(moved, unknowns.lower)
            reached = self.value(moved)
            if reached > value:
                return moved, reached, damping
            damping = max(4 * damping, 1e-3) if attempt else damping
        return None


def _bfgs(curvature: Array, step: Array, change: Array) -> Array:
    """The update with Powell's damping, which keeps the curvature positive."""
    expected = curvature @ step
    along, seen = step @ expected, step @ change
    if along <= 0:
        return curvature
    if seen < 0.2 * along:
        weight = 0.8 * along / (along - seen)
        change = weight * change + (1 - weight) * expected
    return (
        curvature
        - np.outer(expected, expected) / along
        + np.outer(change, change) / (step @ change)
    )


def _expectations(
    problem: GaussianProblem, settings: Sequence[Settings], structures: dict[str, Structure]
) -> Sums:
    smoothed = problem.smooth(settings[0], statistics.outputs_for(problem, structures))
    return statistics.expectations(problem, settings[0], smoothed, structures)
