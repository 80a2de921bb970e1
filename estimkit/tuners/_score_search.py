"""A continuous search for the settings that a scorer likes best."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import optimize
from sklearn.base import clone

from estimkit._data.checks import check_choice
from estimkit._data.parallel import map_jobs
from estimkit._data.rows import Rows
from estimkit._data.types import Array
from estimkit.filters._base.gaussian import GaussianFilter
from estimkit.filters._base.single import BaseFilter
from estimkit.filters._imm import IMM
from estimkit.tuners._learner import Learner
from estimkit.tuners._learning.bank import BankTask, task_for
from estimkit.tuners._learning.coordinates import FreeCoordinates
from estimkit.tuners._learning.task import INFEASIBLE, Task
from estimkit.tuners._optimize.objective import Data, Objective

_DECADES = np.log(10.0) * np.array([-8, -6, -4, -3, -2, -1, 1, 2, 4])
_RANGE = np.log(1e14)  # of a variance, either side of the one sized from the data
_STEP = 1e-3
_CLEARLY = 0.02  # of the start's score


@dataclass(eq=False, repr=False, kw_only=True)
class ScoreSearch(Learner):
    """Search the free entries of Q and R, and the parameters, for the highest score.

    With true states it can minimise their RMSE or their negative log-likelihood, which on real
    data need not be where the measurements are likeliest. Rows without truth are skipped. It first
    tries each of Q and R at several powers of ten, and climbs from the best. A score such as the
    RMSE cannot see a factor common to Q and R; that factor is then set from the innovations.

    `learn`, `Q_structure`, `R_structure`, `bounds` and `verbose` are as for `MaximumLikelihood`.

    Parameters
    ----------
    estimator : filter or tuner, optional
        Any filter of one model, a particle filter too; or an IMM, as for `MaximumLikelihood`.
    scoring : str or callable, optional
        A scikit-learn scorer, its name, or a function of ``(estimator, X, y)`` such as
        `estimkit.metrics.neg_state_log_loss`. The default is the filter's `score`.
    cv : int or splitter, optional
        Fit on each training part and score on its test part. A number of folds splits one series
        by `TimeSeriesSplit`, and several by series. The default scores on all the data.
    method : {"auto", "L-BFGS-B", "Nelder-Mead"}, default="auto"
        "auto" is Nelder-Mead where the score has jumps: for a filter that draws at random, or
        that handles outliers.
    max_iter : int, default=500
    tol : float, default=1e-6
        Stop when steps gain less than this part of what a doubling of a variance costs.
    n_jobs : int, optional
        Workers for the candidates, on joblib's active backend.

    Attributes
    ----------
    best_score_ : float
    history_ : dict of arrays
        "score", "Q", "R" and "params" at the start and after each step.
    best_estimator_, best_params_, Q_, R_, x0_, P0_, params_, n_iter_, converged_
        As for `MaximumLikelihood`.

    See Also
    --------
    MaximumLikelihood : Faster, where the score is the likelihood.

    Examples
    --------
    >>> import estimkit as ek
    >>> truth, Z = ek.KalmanFilter(Q=1.0, R=4.0, x0=0.0).sample(500, random_state=0)
    >>> tuned = ek.ScoreSearch(ek.KalmanFilter()).fit(Z, truth)
    >>> tuned.best_score_ > ek.KalmanFilter().fit(Z).score(Z, truth)
    True
    """

    scoring: Any = None
    cv: Any = None
    method: str = "auto"
    bounds: Mapping[str, Any] | None = None
    max_iter: int = 500
    tol: float = 1e-6

    _works_on: ClassVar[tuple[type, ...]] = (BaseFilter, IMM)
    _on_repeats: ClassVar[str] = " under a score on the measurements. Remove them from X"

    def _target(self, X: Any, y: Any, u: Any, t: Any) -> Data:
        return Data(X, y, u, t)

    def _tune(self, estimator: Any, rows: Rows, y: Any) -> dict[str, Any]:
        self._check_limits()
        check_choice("method", self.method, ("auto", "L-BFGS-B", "Nelder-Mead"))
        task = task_for(self, estimator, rows)
        if not task.unknowns.size:
            raise ValueError("ScoreSearch has nothing to learn: everything in learn is held.")
        surface = _Surface(task, estimator, Objective(self.scoring, self.cv, y, rows))
        point = surface.survey()
        smooth = all(
            isinstance(each, GaussianFilter) and each.outliers is None
            for each in getattr(estimator, "estimators", [estimator])
        )
        method = ("Nelder-Mead", "L-BFGS-B")[smooth] if self.method == "auto" else self.method
        points, converged = self._climb(surface, point, method)
        best = surface.rescaled(max(points, key=lambda each: surface.scores([each])[0]))
        settings = surface.settings(best)
        self.best_score_ = float(surface.scores([best])[0])
        visited = [surface.settings(each) for each in points]
        self.history_ = task.history(visited, score=surface.scores(points))
        self.n_iter_ = max(len(points) - 1, 1)
        self._describe_params(task, settings, None)
        self._conclude(task, settings, converged, "free fewer entries")
        self._compare_scores(_score_or_worst(surface.objective, clone(estimator)))
        return task.arguments(settings)

    def _compare_with_start(self, estimator: Any, rows: Rows) -> None:
        """The likelihood is not what it seeks: see `_compare_scores`."""

    def _compare_scores(self, start: float) -> None:
        if start - self.best_score_ > _CLEARLY * abs(start) > 0:
            self._report_loss(
                f"scores worse than the filter it started from: {self.best_score_:.6g}, against "
                f"{start:.6g}"
            )

    def _climb(self, surface: "_Surface", start: Array, method: str) -> tuple[list[Array], bool]:
        units = np.eye(len(start))
        level, *around = surface.scores([start, *(start + 0.7 * units), *(start - 0.7 * units)])
        changes = np.abs(np.array(around) - level)
        changes = changes[np.isfinite(changes) & (changes > 0)]
        spread = np.median(changes) if len(changes) else 1.0

        def costs(points: Sequence[Array]) -> Array:
            return np.minimum((level - surface.scores(points)) / spread, 1e6)

        def with_slope(point: Array) -> tuple[float, Array]:
            above, below = (surface.clip(point + side * _STEP * units) for side in (1, -1))
            cost, *others = costs([point, *above, *below])
            rise = np.subtract(*np.split(np.array(others), 2))
            return cost, rise / (above - below).diagonal()

        points = [start]
        options: dict[str, Any] = {"maxiter": self.max_iter}
        with self._progress() as report:

            def record(point: Array) -> None:
                points.append(point.copy())
                report(surface.scores([point])[0])

            bounds = optimize.Bounds(surface.lower, surface.upper)
            shared = {"method": method, "bounds": bounds, "callback": record}
            if method == "L-BFGS-B":
                options |= {"ftol": self.tol, "gtol": self.tol, "maxcor": 30}
                result = optimize.minimize(with_slope, start, jac=True, options=options, **shared)
            else:
                sides = np.where(start + 0.7 <= surface.upper, 0.7, -0.7)
                simplex = surface.clip(np.vstack([start, start + sides * units]))
                options |= {
                    "initial_simplex": simplex,
                    "fatol": np.inf,
                    "xatol": 10 * self.tol**0.5,
                }
                result = optimize.minimize(
                    lambda p: costs([p])[0], start, options=options, **shared
                )
        # A line search that finds nothing better has met the rounding in the score.
        return points, bool(result.success or (method == "L-BFGS-B" and result.status == 2))


class _Surface:
    """The score over coordinates in which a unit is a fair step: logarithms, for variances."""

    def __init__(self, task: Task, estimator: Any, objective: Objective) -> None:
        self.task, self.estimator, self.objective = task, estimator, objective
        unknowns = self.unknowns = task.unknowns
        self.free, self.logs = FreeCoordinates(unknowns), unknowns.is_variance
        typical = unknowns.vector(unknowns.fallback)
        self.origin = np.where(self.logs, self.free.point(typical), 0.0)
        unit = (
            np.minimum(
                np.where(typical != 0, np.abs(typical), 1.0), unknowns.upper - unknowns.lower
            )
            / 4
        )
        for labels in self.free.blocks:
            if np.isfinite(unknowns.upper[labels]).any() or (unknowns.lower[labels] > 0).any():
                raise ValueError("ScoreSearch cannot keep bounds on the variances of a full block.")
            std = np.sqrt(typical[labels.diagonal()])
            below = np.tril_indices(len(std), -1)
            unit[labels[below]] = np.outer(std, 0.5 / std)[below]
        covariances = unknowns.entries_of("Q", "R", "P0") & ~self.logs
        covariances[np.concatenate([[], *map(np.ravel, self.free.blocks)]).astype(int)] = False
        unit[covariances] = (
            unknowns.nudges(np.abs(typical) + unit * ~self.logs).diagonal()[covariances] / 4
        )
        self.unit = np.where(self.logs, 1.0, unit)
        with np.errstate(divide="ignore", invalid="ignore"):
            lower, upper = (
                (np.where(self.logs, np.log(end), end) - self.origin) / self.unit
                for end in (unknowns.lower, unknowns.upper)
            )
        self.upper = np.where(self.logs & np.isinf(upper), np.maximum(lower, 0) + _RANGE, upper)
        self.lower = np.where(self.logs & np.isinf(lower), np.minimum(upper, 0) - _RANGE, lower)
        self._known: dict[bytes, float] = {}

    def point(self, vector: Array) -> Array:
        return (self.free.point(vector) - self.origin) / self.unit

    def clip(self, points: Array) -> Array:
        return np.clip(points, self.lower, self.upper)

    def settings(self, point: Array) -> Any:
        vector = self.free.vector(self.origin + self.unit * point)
        return self.unknowns.settings(np.clip(vector, self.unknowns.lower, self.unknowns.upper))

    def _candidate(self, point: Array) -> Any:
        return clone(self.estimator).set_params(**self.task.arguments(self.settings(point)))

    def scores(self, points: Sequence[Array]) -> Array:
        keys, jobs = [self.clip(point).tobytes() for point in points], {}
        for key in (key for key in keys if key not in self._known):
            try:
                jobs[key] = (self.objective, self._candidate(np.frombuffer(key)))
            except INFEASIBLE:
                self._known[key] = -np.inf
        found = map_jobs(_score_or_worst, list(jobs.values()), self.task.n_jobs)
        self._known.update(zip(jobs, found, strict=True))
        return np.array([self._known[key] for key in keys])

    def _variances_of(self, *names: str) -> Array:
        return (self.unknowns.entries_of(*names) & self.logs) * 1.0

    def survey(self) -> Array:
        """The best of the user's start, the data's own scale, and powers of ten from the better."""
        unknowns = self.unknowns
        points = [self.point(unknowns.vector(each)) for each in (unknowns.start, unknowns.fallback)]
        if isinstance(self.task, BankTask):
            points.append(self.point(self.task.surveyed(self.task.problem, unknowns.start)))
        best = points[int(self.scores(points).argmax())]
        for direction in filter(np.any, map(self._variances_of, "QR")):
            points = [best, *(best + shift * direction for shift in _DECADES)]
            best = self.clip(points[int(self.scores(points).argmax())])
        if not np.isfinite(self.scores([best])[0]):
            score = self.objective(self._candidate(best))  # raises, if the filter or scorer does
            raise ValueError(f"scoring gives {score} at every start that was tried.")
        return self.clip(best)

    def rescaled(self, point: Array) -> Array:
        """With Q and R scaled together to fit the innovations, if the score does not mind."""
        problem, both = self.task.problem, self._variances_of("Q", "R")
        if not isinstance(self.estimator, GaussianFilter) or not all(
            map(np.any, map(self._variances_of, "QR"))
        ):
            return point
        score, wider, narrower, tilted = self.scores(
            [point, point + both, point - both, point + self._variances_of("R")]
        )
        if max(abs(wider - score), abs(narrower - score)) > 1e-3 * abs(tilted - score):
            return point
        nis = problem.run(self.settings(point), ("nis",))["nis"].sum()
        return self.clip(point + both * np.log(nis / self.task.n_observed)) if nis > 0 else point


def _score_or_worst(objective: Objective, estimator: Any) -> float:
    try:
        score = objective(estimator)
    except INFEASIBLE:
        return -np.inf
    return score if np.isfinite(score) else -np.inf
