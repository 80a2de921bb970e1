"""Climbing the likelihood: Fisher scoring from afar, and quasi-Newton steps near the top.

Scoring puts a wrong scale right in one step and needs no units, which general optimisers do.
"""

import copy
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from estimkit._data.types import Array
from estimkit._runtime.gaussian.plan import GaussianProblem
from estimkit._runtime.wiring import Settings
from estimkit.tuners._learning.task import INFEASIBLE, Task
from estimkit.tuners._learning.unknowns import Unknowns
from estimkit.tuners._optimize import adjoint
from estimkit.tuners._optimize.newton import newton_step
from estimkit.tuners._optimize.sensitivities import Sensitivities

_LARGEST_FALL = 30.0  # of a variance in one step, so that none is lost before the rest have moved
_NEAR = 0.5  # the gain in log-likelihood below which the information is kept and corrected
_ROUNDING = 1e-3  # a gain this small that no step can realise is rounding in the differences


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
            firsts = np.unique(which, return_index=True)[1]
            once = np.isin(np.arange(which.size), firsts).reshape(which.shape) & (which >= 0)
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
    pinned: int | None = None  # a coordinate that stays where the climb starts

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
        self._uses_smoother = adjoint.pays(problem, unknowns)
        self._noise = unknowns.entries_of("Q", "R")
        self._measured: tuple[Array, float, Array, Array] | None = None
        # The information that was last measured, divided by the `_scales` there.
        self._shape: Array | None = None

    def afresh(self, base: Settings | None = None) -> "FisherScoring":
        """The same search, without the sizes of step that suited the last place."""
        other = copy.copy(self)
        other.sensitivities, other.base = Sensitivities(self.task, self.unknowns), base or self.base
        other._measured = None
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
        if self._measured is None or not np.array_equal(self._measured[0], vector):
            found = self.sensitivities.measure(self.problem, vector, self.base)
            self._measured = (vector.copy(), *found)
            if self._uses_smoother:
                self._check_adjoint(*self._measured)
        _, value, slope, self._information = self._measured
        return self._with_priors(vector, value, slope)

    def _with_priors(self, vector: Array, value: float, slope: Array) -> tuple[float, Array, Array]:
        assert self.sensitivities.steps is not None
        pull, bend = self.priors.derivatives(vector, self.sensitivities.steps, self.unknowns)
        value += self.priors.by_coordinate(vector).sum()
        return value, slope + pull, self._information + np.diag(bend)

    def prior_bend(self, vector: Array) -> Array:
        """The priors' part of the curvature, after `measure`."""
        assert self.sensitivities.steps is not None
        return self.priors.derivatives(vector, self.sensitivities.steps, self.unknowns)[1]

    def _backward(self, vector: Array, sizes: bool) -> list[Array]:
        settings = self.unknowns.settings(vector, self.base)
        return adjoint.noise_slopes(self.task, self.problem, self.unknowns, settings, sizes)

    def _check_adjoint(self, vector: Array, value: float, slope: Array, information: Array) -> None:
        """The backward pass knows the extended filter alone. For any other, it may be far off."""
        ours, sizes = self._backward(vector, True)
        root, theirs = np.sqrt(information.diagonal()[self._noise]), slope[self._noise]
        slack = 0.01 * root + 0.003 * np.abs(theirs)
        self._uses_smoother = bool((np.abs(ours - theirs) <= slack)[root > 0].all())
        scales = self._scales(vector, sizes)
        self._shape = information / np.outer(scales, scales)

    def _scales(self, vector: Array, sizes: Array) -> Array:
        """The root of each coordinate's information, up to a factor that changes slowly.

        With λ the eigenvalues of θ V⁻¹ ∂V, which lie in [0, 1], θ² times the information is ½ Σ λ².
        That is like Σ λ where the sum is large, and like its square where it is small.
        """
        scales = np.zeros(len(vector))
        scales[self._noise] = np.abs(sizes) / np.sqrt(1 + np.abs(sizes * vector[self._noise]))
        scales = np.where(scales > 0, scales, 1.0)
        return self.unknowns.nudges(scales).diagonal()

    def slope(self, vector: Array) -> Array:
        noise, args = self._noise, (self.problem, vector, self._information, self.base)
        if not self._uses_smoother:
            slope = self.sensitivities.slope(*args)
        else:
            slope = (
                np.zeros(len(vector)) if noise.all() else self.sensitivities.slope(*args, ~noise)
            )
            slope[noise] = self._backward(vector, False)[0]
        return self._with_priors(vector, 0.0, slope)[1]

    def _model_at(self, vector: Array) -> tuple[Array, Array, bool]:
        """The slope, the curvature, and whether that was measured here, at a pass a coordinate."""
        if not self._uses_smoother or self._shape is None:
            return *self.measure(vector)[1:], True
        slope, noise = np.zeros(len(vector)), self._noise
        slope[noise], sizes = self._backward(vector, True)
        scales = self._scales(vector, sizes)
        self._information = self._shape * np.outer(scales, scales)
        self.sensitivities.begin(vector)
        if not noise.all():
            self._measured = None
            _, rest, own = self.sensitivities.measure(self.problem, vector, self.base, ~noise)
            slope[~noise] = rest[~noise]
            self._information = np.where(np.outer(noise, noise), self._information, own)
        return *self._with_priors(vector, 0.0, slope)[1:], False

    def _step(self, vector: Array, slope: Array, curvature: Array, damping: float) -> Array:
        unknowns = self.unknowns
        negligible = unknowns.may_vanish & (vector * np.sqrt(curvature.diagonal()) < 0.03)
        floor = np.where(unknowns.is_variance & ~negligible, vector / _LARGEST_FALL, -np.inf)
        low, high = np.maximum(unknowns.lower, floor) - vector, unknowns.upper - vector
        if self.pinned is not None:
            low[self.pinned] = high[self.pinned] = 0.0
        cones = unknowns.cones(vector, _LARGEST_FALL)
        return newton_step(curvature, slope, low, high, damping, cones)

    def promised_gain(self, vector: Array, earlier: "FisherScoring") -> float:
        """What one step should add to the log-likelihood: half of the score test's statistic.

        `earlier` has measured some of these unknowns, and knows the nudges that suit them.
        """
        rough = self.afresh()
        rough.sensitivities.begin(vector)
        steps, known = rough.sensitivities.steps, earlier.sensitivities.steps
        if steps is not None and known is not None:
            by_name = dict(zip(earlier.unknowns.labels(), known, strict=True))
            steps[:] = [
                by_name.get(*each) for each in zip(self.unknowns.labels(), steps, strict=True)
            ]
        rough.sensitivities.shortest = np.inf
        _, slope, curvature = rough.measure(vector)
        step = self._step(vector, slope, curvature, 0.0)
        return float(slope @ step - 0.5 * step @ curvature @ step)

    def maximize(
        self,
        vector: Array,
        max_iter: int,
        tol: float,
        report: Callable[[float], None] | None = None,
        stop: Callable[[Array, float], bool] | None = None,
    ) -> Optimum:
        """The climb from `vector`. It also ends at a point for which `stop` holds."""
        slope, curvature, fresh = self._model_at(vector)
        value = self.measure(vector)[0] if fresh else self.value(vector)
        visited, values, damping = [vector], [value], 0.0
        for _ in range(max_iter):
            step = self._step(vector, slope, curvature, 0.0)
            gain = slope @ step - 0.5 * step @ curvature @ step
            if gain <= tol < _ROUNDING and self._uses_smoother and not fresh:
                self.measure(vector)  # which checks the backward pass here too
                if not self._uses_smoother:
                    (_, slope, curvature), fresh = self.measure(vector), True
                    continue
            if gain <= tol or (stop is not None and stop(vector, value)):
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
            return self._model_at(moved) if count < 25 else (*self.measure(moved)[1:], True)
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
