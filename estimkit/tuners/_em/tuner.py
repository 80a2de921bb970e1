"""Expectation-maximisation (Shumway and Stoffer, 1982), accelerated."""

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np
from sklearn.base import clone

from estimkit._data.checks import check_flag
from estimkit._data.rows import Rows
from estimkit._data.types import Array
from estimkit._runtime.gaussian.plan import GaussianProblem
from estimkit._runtime.wiring import Settings
from estimkit.filters._base.access import Access
from estimkit.tuners._em.matrices import check_matrices, new_matrices, regressions
from estimkit.tuners._inference.assessment import assess_if_possible
from estimkit.tuners._inference.learner import LikelihoodLearner
from estimkit.tuners._learning import statistics
from estimkit.tuners._learning.coordinates import FreeCoordinates
from estimkit.tuners._learning.shares import require_linear_in_Q
from estimkit.tuners._learning.structure import Structure
from estimkit.tuners._learning.task import INFEASIBLE, Sums, Task, total
from estimkit.tuners._optimize.fisher_scoring import FisherScoring, Optimum
from estimkit.tuners._optimize.sensitivities import Sensitivities, covariance_from
from estimkit.tuners._optimize.squarem import plain, squarem
from estimkit.tuners._optimize.starts import higher_top

_SPELL = 15  # iterations
_CLEARLY = 5.0  # of log-likelihood


@dataclass(eq=False, repr=False, kw_only=True)
class EM(LikelihoodLearner):
    """Learn the noise, and if asked a linear model's matrices, by expectation-maximisation.

    For a linear model no iteration lowers the likelihood. A nonlinear one is linearised as its
    filter does, and the likeliest iterate is kept. A model's parameters take a scoring step on
    the likelihood itself in each iteration. A `noise` function must be linear in Q. Once at rest,
    it tries the other starts that `MaximumLikelihood` does.

    It also takes the arguments of `MaximumLikelihood`, up to `verbose`.

    Parameters
    ----------
    learn : list of str, default=("Q", "R", "params")
        Also "x0", "P0", single parameters, and a discrete `LinearModel`'s constant "F" and "H".
    accelerate : bool, default=True
        Start as `MaximumLikelihood` does, and leap ahead by SQUAREM, so that an iteration is three
        smoother passes. After every 15 iterations it also tries scoring steps.
    max_iter : int, default=300
    tol : float, default=1e-5
        Stop when three iterations in a row each add less than this to the log-likelihood.
    bounds : dict, optional
        As for `MaximumLikelihood`.

    Attributes
    ----------
    F_, H_ : arrays
        If they are learned.
    log_likelihood_ : float
    best_estimator_, best_params_, Q_, R_, x0_, P0_, params_, params_std_, params_cov_
        As for `MaximumLikelihood`.
    params_robust_std_, params_corr_, history_, n_iter_, converged_
        As for `MaximumLikelihood`.

    See Also
    --------
    MaximumLikelihood : Reaches the same optimum in fewer passes.

    References
    ----------
    Shumway and Stoffer, "An approach to time series smoothing and forecasting using the EM
    algorithm", 1982.

    Examples
    --------
    >>> import estimkit as ek
    >>> tuned = ek.EM(ek.KalmanFilter()).fit(ek.datasets.load_nile().measurements)
    >>> tuned.R_.round(-2), tuned.Q_.round(-1)
    (array([[15100.]]), array([[1470.]]))
    """

    accelerate: bool = True
    max_iter: int = 300
    tol: float = 1e-5
    bounds: Mapping[str, Any] | None = None

    _P0_structure = "full"

    def _task(self, estimator: Any, rows: Rows) -> Task:
        return Task(self, estimator, rows, ("Q", "R", "params", "x0", "P0", "F", "H"))

    def _tune(self, estimator: Any, rows: Rows, y: Any) -> dict[str, Any]:
        self._check_limits()
        check_flag("accelerate", self.accelerate)
        task = self._task(estimator, rows)
        unknowns = task.unknowns
        if "Q" in task.learn:
            require_linear_in_Q(self, task.problem, task.unknowns.start)
        iteration = _Iteration(task)

        def search(problem: GaussianProblem, start: Settings | None) -> tuple[Settings, Any]:
            iteration.problem = problem
            if start is None:
                start = task.better_start(problem) if self.accelerate else task.unknowns.start
            points, values, converged = self._iterate(iteration, iteration.pack(start))
            higher = iteration.higher_top(points, values) if converged else None
            if higher is not None and self.accelerate:
                more, later, converged = self._iterate(iteration, higher[0])
                points, values, higher = points + more, values + later, None
            best = len(values) - 1 - int(np.argmax(values[::-1]))
            settings, iteration.matrices = iteration.unpack(points[best])
            return settings, (points, values, converged, best, higher)

        settings, (points, values, converged, best, higher) = task.solve(search)
        self.log_likelihood_ = values[best]
        self.history_ = task.history(
            [iteration.unpack(point)[0] for point in points], log_likelihood=values
        )
        self.n_iter_ = max(len(points) - 1, 1)
        self._describe_params(task, settings, iteration.params_cov(settings))
        vector, fault = unknowns.vector(settings), ""
        found = assess_if_possible(iteration.scoring(iteration.matrices), vector)
        if found is not None:
            fault = self._describe_errors(task, vector, found)
        if higher is not None and higher[1] > values[best] + _CLEARLY:
            fault = (
                f"It came to rest at a log-likelihood of {values[best]:.6g}, where another start "
                f"reaches {higher[1]:.6g}. Use accelerate=True"
            )
        self._conclude(task, settings, converged, "use MaximumLikelihood", fault)
        matrices = {f"model__{name}": M for name, M in iteration.matrices.items()}
        for name, matrix in iteration.matrices.items():
            setattr(self, f"{name}_", matrix.copy())
        self._remember(self, task, vector)
        self._job_[0].estimator.set_params(**matrices)
        return task.arguments(settings) | matrices

    def _iterate(
        self, iteration: "_Iteration", start: Array
    ) -> tuple[list[Array], list[float], bool]:
        sequence = iteration.accelerated(start) if self.accelerate else plain(iteration.step, start)
        points, values = [], []
        with self._progress() as report:
            try:
                for point, value in islice(sequence, self.max_iter + 1):
                    points.append(point)
                    values.append(value)
                    if len(values) > 1:
                        report(value)
                    if len(values) > 3 and np.abs(np.diff(values[-4:])).max() < self.tol:
                        return points, values, True
                    if self.accelerate and _circles(values, self.tol):
                        return points, values, True
            except INFEASIBLE:
                if not points:
                    raise
        return points, values, False


def _circles(values: list[float], tol: float) -> bool:
    """Whether two spells of scoring have reached the same top, and no step between was higher.

    With a nonlinear model, EM's own steps come to rest a little below the likelihood's top.
    """
    if len(values) <= 2 * _SPELL or len(values) % _SPELL != 1:
        return False
    return max(values) - tol < min(values[-1], values[-1 - _SPELL])


class _Iteration:
    """One E step and one M step, on a vector of the unknowns followed by F and H."""

    def __init__(self, task: Task) -> None:
        self.task, self.problem = task, task.problem
        self.matrices = check_matrices(task)
        self.parameters = task.unknowns.only("params", "errors")
        self.sensitivities = Sensitivities(task, self.parameters)

    def pack(self, settings: Settings, matrices: dict[str, Array] | None = None) -> Array:
        flat = [M.ravel() for M in (matrices or self.matrices).values()]
        return np.concatenate([self.task.unknowns.inside(settings), *flat])

    def unpack(self, point: Array) -> tuple[Settings, dict[str, Array]]:
        at, matrices = self.task.unknowns.size, {}
        for name, M in self.matrices.items():
            matrices[name] = point[at : at + M.size].reshape(M.shape)
            at += M.size
        unknowns = self.task.unknowns
        return unknowns.settings(unknowns.clip(point[: unknowns.size])), matrices

    def scoring(self, matrices: dict[str, Array]) -> FisherScoring:
        return FisherScoring(self.task, self._problem_with(matrices), self.task.unknowns)

    def higher_top(self, points: list[Array], values: list[float]) -> tuple[Array, float] | None:
        """With much Q, a parameter can slide onto a plateau that no later step leaves."""
        size, best = self.task.unknowns.size, int(np.argmax(values))
        known = Optimum([points[0][:size], points[best][:size]], [values[0], values[best]], True)
        also = known.visited[:1] * self.task.unknowns.has_params
        with contextlib.suppress(*INFEASIBLE):
            if other := higher_top(self.scoring(self.unpack(points[best])[1]), known, also=also):
                return np.append(other.visited[-1], points[best][size:]), other.values[-1]
        return None

    def _problem_with(self, matrices: dict[str, Array]) -> GaussianProblem:
        if not matrices:
            return self.problem
        changes = {f"model__{name}": M for name, M in matrices.items()}
        return Access(clone(self.task.estimator).set_params(**changes)).problem_of(
            self.problem.rows
        )

    def step(self, point: Array) -> tuple[float, Array]:
        task, unknowns = self.task, self.task.unknowns
        settings, matrices = self.unpack(point)
        noises = {name: s for name, s in unknowns.structures.items() if name != "P0"}
        sums = task.pooled(
            _expect, self._problem_with(matrices), [settings], noises, tuple(matrices)
        )
        matrices = new_matrices(matrices, sums, settings)
        changes = {
            name: statistics.maximize(name, s, getattr(settings, name), sums)
            for name, s in noises.items()
        }
        offsets = task.plan.state_space.minus(sums["first_mean"], settings.x0)
        n = offsets.shape[1] - unknowns.n_hidden
        offsets[:, n:] = 0.0
        if unknowns.learns_x0:
            changes["x0"] = task.plan.state_space.plus(settings.x0, offsets.mean(axis=0))
            offsets = offsets - offsets.mean(axis=0)
        if "P0" in unknowns.structures:
            spread = (sums["first_cov"] + statistics.outer(offsets)).mean(axis=0)
            changes["P0"] = settings.P0[:1].copy()
            changes["P0"][0, :n, :n] = unknowns.structures["P0"].project(
                spread[:n, :n], np.ones(n), settings.P0[0, :n, :n]
            )
        settings = settings.but(**changes)
        if task.is_bounded:
            settings = unknowns.settings(unknowns.inside(settings), settings)
        if self.parameters.size:
            scoring = FisherScoring(
                task, self._problem_with(matrices), self.parameters, base=settings
            )
            scoring.sensitivities = self.sensitivities  # which remembers its steps
            optimum = scoring.maximize(self.parameters.vector(settings), max_iter=1, tol=0.0)
            settings = self.parameters.settings(optimum.visited[-1], settings)
        return float(total(sums["log_likelihood"])), self.pack(settings, matrices)

    def accelerated(self, point: Array) -> Iterator[tuple[Array, float]]:
        """SQUAREM, with spells of scoring: EM alone crawls toward a variance that is zero."""
        unknowns = self.task.unknowns
        while True:
            for reached in islice(squarem(self.step, point, FreeCoordinates(unknowns)), _SPELL):
                yield reached
            point = reached[0]
            matrices = self.unpack(point)[1]
            with contextlib.suppress(*INFEASIBLE):
                top = (
                    self.scoring(matrices)
                    .maximize(point[: unknowns.size], _SPELL, tol=1e-8)
                    .visited[-1]
                )
                point = np.concatenate([top, point[unknowns.size :]])

    def params_cov(self, settings: Settings) -> Array:
        if not self.parameters.size:
            return np.zeros((0, 0))
        scoring = FisherScoring(
            self.task, self._problem_with(self.matrices), self.parameters, base=settings
        )
        information = scoring.measure(self.parameters.vector(settings))[2]
        place = self.parameters.places["params"]
        return covariance_from(information, np.zeros(len(information), dtype=bool))[place, place]


def _expect(
    problem: GaussianProblem,
    settings: Sequence[Settings],
    structures: dict[str, Structure],
    matrices: tuple[str, ...],
) -> Sums:
    outputs = statistics.outputs_for(problem, structures) + ["mean", "lag_one_cov"] * (
        "F" in matrices
    )
    smoothed = problem.smooth(settings[0], outputs)
    return {
        "log_likelihood": smoothed.log_likelihood,
        "first_mean": smoothed.series["mean"],
        "first_cov": smoothed.series["cov"],
        **statistics.expectations(problem, settings[0], smoothed, structures),
        **regressions(problem, settings[0], smoothed, matrices),
    }
