"""One choice of sensor errors, with the numbers learned for it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from estimkit._data.types import Array
from estimkit._runtime.gaussian.innovations import Decorrelated, decorrelated
from estimkit._runtime.gaussian.plan import GaussianProblem
from estimkit._runtime.wiring import Settings
from estimkit.metrics._diagnose import held_out
from estimkit.tuners._learning.task import Task
from estimkit.tuners._optimize.fisher_scoring import FisherScoring

_STEPS = 20  # of a rough climb
_PER_READING = 1e-4  # the gain in log-likelihood at which a rough climb stops


@dataclass(frozen=True, eq=False)
class Fit:
    """If `is_wide`, R allows for errors that last, and is not the variance of one reading."""

    task: Task
    settings: Settings
    is_wide: bool = False

    @property
    def problem(self) -> GaussianProblem:
        return self.task.problem

    @property
    def errors(self) -> tuple[Any, ...]:
        return tuple(term.error for term in self.task.plan.lowered.errors.terms)

    @property
    def vector(self) -> Array:
        return self.task.unknowns.inside(self.settings)

    @cached_property
    def innovations(self) -> Decorrelated:
        return next(decorrelated(self.problem, [self.settings]))

    @cached_property
    def scores(self) -> Array:
        return self.innovations.scores

    @cached_property
    def log_likelihood(self) -> float:
        if "innovations" in vars(self):
            return float(self.innovations.log_likelihood.sum())
        return float(self.task.log_likelihoods(self.problem, [self.settings])[0])

    def row_log_likelihoods(self) -> Array:
        return self.problem.run(self.settings, ["row_log_likelihood"])["row_log_likelihood"]

    @cached_property
    def noise(self) -> Any:
        return held_out.noise_variances(self.problem, self.settings)

    @cached_property
    def widths(self) -> Array:
        """For each channel, the variance that is claimed for an innovation over the actual one."""
        widths = np.ones(self.problem.rows.n_channels)
        for group in noise_groups(self.task):
            scores = self.scores[:, group]
            if (total := np.nansum(scores**2)) > 0:
                widths[group] = np.count_nonzero(~np.isnan(scores)) / total
        return widths

    def moved_to(self, task: Task) -> "Fit":
        """The same numbers, for a task on other rows, or whose model has other errors."""
        start, ours = task.unknowns.start, self.task.plan.lowered.errors
        params, theirs = start.params.copy(), task.plan.lowered.errors
        own = len(task.plan.spec.params.values)
        params[:own] = self.settings.params[:own]
        known = {repr(term.error): term.places for term in ours.terms}
        for term in theirs.terms:
            for name, place in known.get(repr(term.error), {}).items():
                params[term.places[name]] = self.settings.params[place]
        settings = start.but(Q=self.settings.Q, R=self.settings.R, params=params)
        if task.unknowns.learns_x0:
            settings = settings.but(x0=start.x0.copy())
            settings.x0[:, : task.unknowns.n_own] = self.settings.x0[:, : task.unknowns.n_own]
        return replace(self, task=task, settings=settings)

    def scaled(self, **factors: Any) -> "Fit":
        """With the free entries of Q or R multiplied."""
        unknowns, vector = self.task.unknowns, self.vector
        for name, factor in factors.items():
            vector[unknowns.places.get(name, slice(0))] *= factor
        return self.at(vector)

    def with_R_times(self, factors: Array) -> "Fit":
        """`factors` has an entry for each channel."""
        return self.scaled(R=np.array([factors[group[0]] for group in noise_groups(self.task)]))

    def at(self, vector: Array) -> "Fit":
        unknowns = self.task.unknowns
        vector = np.clip(vector, unknowns.lower, unknowns.upper)
        return replace(self, settings=unknowns.settings(vector, self.settings))

    def climbed(self, max_iter: int = _STEPS, *groups: str) -> "Fit":
        """Roughly the likeliest values of those groups of unknowns, or by default of all."""
        task = self.task
        unknowns = task.unknowns.only(*groups) if groups else task.unknowns
        if not unknowns.size:
            return self
        scoring = FisherScoring(task, self.problem, unknowns, base=self.settings)
        tol = 0.05 if groups else max(_PER_READING * task.n_observed, 0.05)
        top = scoring.maximize(unknowns.inside(self.settings), max_iter, tol).visited[-1]
        settings = unknowns.settings(top, self.settings)
        return Fit(task, settings, self.is_wide and bool(groups))

    def likeliest_near(self) -> "Fit":
        return (self.with_R_times(1 / self.widths) if self.is_wide else self).climbed()


def noise_groups(task: Task) -> list[Array]:
    """The channels that share each free number of R. With covariances, all move together."""
    structure = task.unknowns.structures.get("R")
    if structure is None or not structure.size:
        return []
    labels = None if structure.scaled or _mixes_noises(task) else structure.labels.diagonal()
    if labels is None:
        return [np.arange(task.problem.rows.n_channels)]
    if not structure.is_variance.all():
        return [np.flatnonzero(labels >= 0)]
    return [np.flatnonzero(labels == j) for j in range(structure.size)]


def alike_groups(task: Task) -> list[Array]:
    """The same, but channels that only move together stand apart: their units may differ."""
    groups, structure = noise_groups(task), task.unknowns.structures.get("R")
    if (
        groups
        and structure
        and (structure.scaled or _mixes_noises(task) or not structure.is_variance.all())
    ):
        return list(groups[0][:, None])
    return groups


def _mixes_noises(task: Task) -> bool:
    """Whether h takes a noise v whose entries do not belong to one channel each, in order."""
    lowered, v = task.plan.lowered, held_out.places_of_v(task.problem)
    reach = lowered.h.pattern[:, v] != 0
    return bool(len(v)) and not np.array_equal(reach, np.eye(lowered.n_channels))


def typical_step(problem: GaussianProblem) -> float:
    lengths = np.atleast_1d(problem.step_lengths())
    return float(np.median(lengths[lengths > 0])) if lengths.any() else 1.0
