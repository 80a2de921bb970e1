"""The likelihood of predictions several rows ahead, in a form that Fisher scoring can climb."""

from collections.abc import Callable, Collection

import numpy as np

from estimkit._data.rows import Rows
from estimkit._kernels.stacks import decorrelate
from estimkit._runtime.derived.ahead import run_ahead, settled_rows
from estimkit._runtime.gaussian.plan import GaussianProblem
from estimkit._runtime.problem import Pass, Problem
from estimkit._runtime.wiring import Settings
from estimkit.tuners._learning.task import by_series


class AheadProblem:
    """Stands in for a problem. Its innovations are the errors of predictions `steps` rows ahead.

    Rows that are predicted from the wide default prior do not count.
    """

    def __init__(self, problem: GaussianProblem, steps: int) -> None:
        self.problem, self.steps = problem, steps
        self.plan, self.rows = problem.plan, problem.rows
        self.z = np.where(settled_rows(problem, steps)[:, None], self.rows.z, np.nan)

    def parts(self, count: int) -> list[tuple["AheadProblem", int, int]]:
        return [(AheadProblem(part, self.steps), a, b) for part, a, b in self.problem.parts(count)]

    @property
    def for_rows(self) -> Callable[[Rows], "AheadProblem"]:
        plan, steps = self.plan, self.steps
        return lambda rows: AheadProblem(Problem(plan, rows), steps)

    def run(self, settings: Settings, keep: Collection[str] = ()) -> Pass:
        outputs = ("measurement_mean", "measurement_cov")
        mean, S = map(run_ahead(self.problem, settings, self.steps, outputs).__getitem__, outputs)
        errors = self.plan.measurement_space.minus(self.z, mean)
        apart, precision = decorrelate(S, errors)
        log_det = -np.log(np.where(precision > 0, precision / (2 * np.pi), 1.0))
        scores = -0.5 * (apart**2 * precision + log_det).sum(axis=1)
        found = {"innovation": errors, "measurement_cov": S, "row_log_likelihood": scores}
        return Pass(found, {}, by_series(self.rows, scores))
