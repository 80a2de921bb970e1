"""Autocovariance least squares (Odelson, Rajamani and Rawlings, 2006)."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from estimkit._data.checks import check_count, listing
from estimkit._data.errors import callers_level
from estimkit._data.rows import Rows
from estimkit._data.types import Array
from estimkit._runtime.gaussian.plan import GaussianProblem
from estimkit._runtime.wiring import Settings
from estimkit.tuners._als.autocovariances import autocovariances
from estimkit.tuners._learner import Learner
from estimkit.tuners._learning.shares import require_linear_in_Q
from estimkit.tuners._learning.task import INFEASIBLE, Task, total
from estimkit.tuners._optimize.newton import newton_step

_LARGEST_FALL = 30.0
_RANK_TOLERANCE = 1e-8


class _Regression(NamedTuple):
    """The equations `design Δθ = target`, each with an error of unit variance."""

    design: Array
    target: Array
    log_likelihood: float


@dataclass(eq=False, repr=False, kw_only=True)
class ALS(Learner):
    """Learn Q and R by fitting the autocovariances of the innovations.

    It needs no Gaussian noise, and its results are positive semidefinite. The fit is repeated with
    the filter of the last answer, so a poor first gain costs nothing. A nonlinear model is
    linearised as its filter does, and a `noise` function must be linear in Q. It warns when no
    amount of data could tell the free entries apart.

    It also takes the arguments of `MaximumLikelihood`, up to `verbose`.

    Parameters
    ----------
    learn : list of str, default=("Q", "R")
    n_lags : int, default=20
        The lags that are fitted. It should cover the time that the filter takes to forget.
    max_iter : int, default=100
    tol : float, default=1e-6
        Stop when a new fit lowers the weighted sum of squares by less than this.

    Attributes
    ----------
    identifiable_ : bool
        False if other values of the free entries would fit just as well.
    n_identifiable_ : int
        How many combinations of the free entries the autocovariances determine.
    best_estimator_, best_params_, Q_, R_, x0_, P0_, history_, n_iter_, converged_
        As for `MaximumLikelihood`.

    See Also
    --------
    MaximumLikelihood : Also learns parameters.

    References
    ----------
    Odelson, Rajamani and Rawlings, "A new autocovariance least-squares method for estimating noise
    covariances", 2006.

    Examples
    --------
    >>> import estimkit as ek
    >>> walk = ek.KalmanFilter(Q=1.0, R=4.0, x0=0.0).sample(20_000, random_state=0)
    >>> tuned = ek.ALS(ek.KalmanFilter()).fit(walk.measurements)
    >>> tuned.Q_.round(), tuned.R_.round(), tuned.identifiable_
    (array([[1.]]), array([[4.]]), True)
    """

    learn: Sequence[str] = ("Q", "R")
    n_lags: int = 20
    max_iter: int = 100
    tol: float = 1e-6

    _takes_fleets = True

    def _tune(self, estimator: Any, rows: Rows, y: Any) -> dict[str, Any]:
        self._check_limits()
        check_count("n_lags", self.n_lags)
        task = Task(self, estimator, rows, ("Q", "R"))
        if not task.unknowns.size:
            raise ValueError("ALS has nothing to learn: every entry in learn is zero or held.")
        if "Q" in task.learn:
            require_linear_in_Q(self, task.problem, task.unknowns.start)

        def search(problem: GaussianProblem, start: Settings | None) -> tuple[Settings, Any]:
            visited, values, converged = self._iterate(task, problem, start)
            best = -1 if converged else int(np.argmax(values))
            return visited[best], (problem, visited, values, converged)

        settings, (problem, visited, values, converged) = task.solve(search)
        self.history_ = task.history(visited, log_likelihood=values)
        self.n_iter_ = len(visited)
        self._tabulate(task, settings)
        self._judge(task, self._regression(task, problem, settings, late=True).design)
        self._conclude(task, settings, converged, "free fewer entries")
        return task.arguments(settings)

    def _regression(
        self, task: Task, problem: GaussianProblem, settings: Settings, late: bool = False
    ) -> _Regression:
        structures = task.unknowns.structures
        sums = task.pooled(autocovariances, problem, [settings], structures, self.n_lags, late)
        count = total(sums["count"])
        count[0] *= 2  # a square has twice the variance, and any other product comes twice
        root = np.sqrt(np.maximum(count, 1.0))
        return _Regression(
            (total(sums["response"]) / root[..., None]).reshape(count.size, -1),
            (total(sums["excess"]) / root).ravel(),
            float(total(sums["log_likelihood"])),
        )

    def _iterate(
        self, task: Task, problem: GaussianProblem, start: Settings | None
    ) -> tuple[list[Settings], list[float], bool]:
        unknowns = task.unknowns
        vector = unknowns.vector(start or task.better_start(problem))
        visited: list[Settings] = []
        values: list[float] = []
        step, length = np.zeros(unknowns.size), 1.0
        with self._progress() as report:
            for _ in range(self.max_iter):
                try:
                    settings = unknowns.settings(vector + length * step)
                    fit = self._regression(task, problem, settings)
                except INFEASIBLE:
                    if not visited:
                        raise
                    length /= 2
                    continue
                vector, before = vector + length * step, step
                visited.append(settings)
                values.append(fit.log_likelihood)
                report(fit.log_likelihood)
                curvature, slope = fit.design.T @ fit.design, fit.design.T @ fit.target
                low = np.where(unknowns.is_variance, vector / _LARGEST_FALL - vector, -np.inf)
                cones = unknowns.cones(vector, _LARGEST_FALL)
                step = newton_step(curvature, slope, low, unknowns.upper - vector, 1e-7, cones)
                if 2 * slope @ step - step @ curvature @ step <= self.tol:
                    return visited, values, True
                # The gains follow the answer, which can make it swing to and fro.
                length = length / 2 if step @ curvature @ before < 0 else min(1.5 * length, 1.0)
        return visited, values, False

    def _judge(self, task: Task, design: Array) -> None:
        """By the rank in the second half of the data, where the start no longer lends any."""
        norms = np.linalg.norm(design, axis=0)
        design = design / np.where(norms > 0, norms, 1.0)
        eigenvalues, vectors = np.linalg.eigh(design.T @ design)
        hidden = vectors[:, eigenvalues < _RANK_TOLERANCE]
        self.n_identifiable_ = len(norms) - hidden.shape[1]
        self.identifiable_ = not hidden.size
        if hidden.size:
            involved = np.abs(hidden).max(axis=1) > 1e-3
            self._table_["tangled"] = [np.flatnonzero(involved).tolist()]
            names = np.array(task.unknowns.entry_names())[involved]
            warnings.warn(
                f"Q and R are not identifiable: the data determine {self.n_identifiable_} "
                f"combinations of the {len(norms)} free entries, and cannot separate "
                f"{listing(names.tolist())}. Free fewer entries with Q_structure or R_structure.",
                UserWarning,
                stacklevel=callers_level(),
            )
