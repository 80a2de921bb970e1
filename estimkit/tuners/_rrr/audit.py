"""The recipe's result beside the likelihood's top, which it is meant to be near."""

import contextlib

import numpy as np

from estimkit._runtime.gaussian.plan import GaussianProblem
from estimkit._runtime.wiring import Settings
from estimkit.tuners._learning.task import INFEASIBLE, Task
from estimkit.tuners._optimize.fisher_scoring import FisherScoring
from estimkit.tuners._optimize.starts import climb, higher_top

_CLEARLY = 5.0  # of log-likelihood, beyond a half for each unknown
_STEPS, _GLANCE, _ROUGHLY = 60, 8, 1e-3
_LEAST = 1e-8  # of a variance that is sized from the data: the recipe cannot start from zero


def exact_start(task: Task, settings: Settings) -> Settings:
    """With no doubt of x0. Sensor errors keep their prior."""
    hidden = np.arange(settings.P0.shape[-1]) >= task.unknowns.space.n_dims
    return settings.but(P0=np.diag(1.0 * hidden)[None])


def scoring_of(task: Task, problem: GaussianProblem, x0_is_known: bool) -> FisherScoring:
    """The likelihood under the start that the recipe took."""
    base = exact_start(task, task.unknowns.start) if x0_is_known else None
    return FisherScoring(task, problem, task.unknowns, base=base)


class Audit:
    def __init__(
        self, task: Task, problem: GaussianProblem, x0_is_known: bool, start: Settings
    ) -> None:
        self.scoring, self.unknowns = scoring_of(task, problem, x0_is_known), task.unknowns
        self.first, self.highest = self.unknowns.inside(start), -np.inf

    def top(self, result: Settings) -> Settings | None:
        """The highest point above the recipe's result, or above its start."""
        unknowns, scoring, best = self.unknowns, self.scoring, None
        with contextlib.suppress(*INFEASIBLE):
            best = scoring.maximize(unknowns.inside(result), _STEPS, _ROUGHLY)
        with contextlib.suppress(*INFEASIBLE):
            if best is None:
                best = climb(scoring, self.first, _STEPS, _ROUGHLY)
            else:
                known = best._replace(visited=[self.first, *best.visited])
                best = higher_top(scoring, known, also=[self.first] * unknowns.has_params) or best
        if best is None:
            return None
        self.highest = best.values[-1]
        least = np.where(unknowns.is_variance, _LEAST * unknowns.vector(unknowns.fallback), -np.inf)
        return unknowns.settings(unknowns.clip(np.maximum(best.visited[-1], least)))

    def passes(self, other: "Audit", result: Settings) -> bool:
        """Whether a short climb from the result ends clearly above the other's top."""
        with contextlib.suppress(*INFEASIBLE):
            best = self.scoring.maximize(self.unknowns.inside(result), _GLANCE, 0.1)
            return best.values[-1] > other.highest + _CLEARLY > -np.inf
        return False

    def shortfall(self, result: Settings) -> float:
        """How far it is below that point, or 0 if that is not far."""
        gap = self.highest - self.scoring.value(self.unknowns.inside(result))
        return gap if gap > _CLEARLY + self.unknowns.size / 2 else 0.0
