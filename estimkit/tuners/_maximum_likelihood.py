"""Maximum likelihood, or with priors the posterior mode, for any Gaussian filter."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from estimkit._data.checks import check_count
from estimkit._data.parallel import map_jobs
from estimkit._data.rows import Rows
from estimkit._data.seeds import as_generator
from estimkit._data.types import Array
from estimkit._runtime.gaussian.plan import GaussianProblem
from estimkit._runtime.wiring import Settings
from estimkit.tuners._learner import Learner
from estimkit.tuners._learning.task import INFEASIBLE, Task
from estimkit.tuners._learning.unknowns import Unknowns
from estimkit.tuners._optimize.fisher_scoring import FisherScoring, Optimum, Priors
from estimkit.tuners._optimize.sensitivities import covariance_from
from estimkit.tuners._optimize.starts import climb


@dataclass(eq=False, repr=False, kw_only=True)
class MaximumLikelihood(Learner):
    """Learn the noise and parameters under which the filter finds the data likeliest.

    It climbs by Fisher scoring, so the result does not depend on units or offsets, and a variance
    can reach zero. It starts from the filter's own Q and R, unless values sized from the data are
    likelier. It then takes a few steps from other starts, some with little process noise, and
    follows the best of those if it leads higher.

    The other tuners take the arguments from `estimator` to `verbose` in the same way.

    Parameters
    ----------
    estimator : Gaussian filter or tuner, optional
        The default is ``KalmanFilter()``. A tuner is fitted first, and gives the start.
    learn : list of str, default=("Q", "R", "params")
        Any of "Q", "R", "x0", "P0", "params", and the names of single parameters. A learned x0
        is shared by all the series. "params" includes "errors": the model's sensor errors.
    Q_structure, R_structure : str or array, default="diagonal"
        "diagonal" or "full", where a variance given as zero stays zero; "scale", for one factor
        on the filter's own value; booleans, for the diagonal or the whole matrix, that mark the
        free entries; or integers, where entries with the same label are equal and -1 holds an
        entry. A held entry keeps the filter's value, or zero if it has none.
    max_iter : int, default=200
    tol : float, default=1e-8
        Stop when the log-likelihood can rise by no more than this.
    n_jobs : int, optional
        Workers for the restarts, or else for the series, on joblib's active backend.
    verbose : bool, default=False
        Show a progress bar.
    bounds : dict, optional
        ``(low, high)`` for parameters by name, for "x0", or for the variances of "Q", "R" or "P0".
        An end may be None, a number or an array.
    priors : dict, optional
        For the same keys, ``(mean, std)`` or a frozen `scipy.stats` distribution.
    n_restarts : int, default=0
        Further climbs from random starts; the highest wins.
    random_state : int or numpy generator, optional
        For the restarts.

    Attributes
    ----------
    best_estimator_ : filter
        The filter with what was learned, fitted to the data.
    best_params_ : dict
        The arguments that were set on it.
    Q_, R_, x0_, P0_ : arrays
    errors_ : tuple
        The model's sensor errors, as learned. They are those of `best_estimator_`.
    params_, params_std_ : dict
        The learned parameters and their standard errors, from the Fisher information.
    params_cov_, params_corr_ : array of shape (n_params, n_params)
    Q_std_, R_std_, x0_std_ : arrays
        Standard errors of each entry, for those that are learned.
    log_likelihood_, aic_, bic_ : float
        BIC counts the rows that have a measurement.
    history_ : dict of arrays
        "log_likelihood" (with the priors), "Q", "R" and "params" at the start and after each step.
    n_iter_ : int
    converged_ : bool

    See Also
    --------
    RRR : Carries the parameters as states.

    References
    ----------
    Durbin and Koopman, *Time Series Analysis by State Space Methods*, 2012.

    Examples
    --------
    >>> import estimkit as ek
    >>> nile = ek.datasets.load_nile().measurements
    >>> tuned = ek.MaximumLikelihood(ek.KalmanFilter()).fit(nile)
    >>> tuned.R_.round(-2), tuned.Q_.round(-1)
    (array([[15100.]]), array([[1470.]]))
    """

    bounds: Mapping[str, Any] | None = None
    priors: Mapping[str, Any] | None = None
    n_restarts: int = 0
    random_state: Any = None

    def _tune(self, estimator: Any, rows: Rows, y: Any) -> dict[str, Any]:
        self._check_limits()
        task = Task(self, estimator, rows, ("Q", "R", "params", "x0", "P0"), diffuse=True)
        unknowns = task.unknowns
        priors = Priors(unknowns, self.priors)
        n_restarts, rng = check_count("n_restarts", self.n_restarts, 0), None
        if n_restarts or self.random_state is not None:
            rng = as_generator(self.random_state)

        def search(
            problem: GaussianProblem, start: Settings | None
        ) -> tuple[Settings, tuple[FisherScoring, Optimum]]:
            scoring = FisherScoring(task, problem, unknowns, priors)
            first = unknowns.inside(start or task.better_start(problem))
            with self._progress() as report:
                optimum = climb(scoring, first, self.max_iter, self.tol, report)
            if rng is not None and n_restarts:
                alone = copy.copy(task)
                alone.n_workers = 1
                jobs = [
                    (
                        FisherScoring(alone, problem, unknowns, priors),
                        scatter(unknowns, first, rng),
                        self.max_iter,
                        self.tol,
                    )
                    for _ in range(n_restarts)
                ]
                for other in map_jobs(_restart, jobs, self.n_jobs):
                    if other is not None and other.values[-1] > optimum.values[-1] + 1e-6:
                        optimum = other
            return unknowns.settings(optimum.visited[-1]), (scoring, optimum)

        settings, (scoring, optimum) = task.solve(search)
        self._describe(task, scoring, optimum.visited[-1], settings)
        self.history_ = task.history(
            [unknowns.settings(v) for v in optimum.visited], log_likelihood=optimum.values
        )
        self.n_iter_ = max(len(optimum.visited) - 1, 1)
        self._conclude(task, settings, optimum.converged, "give bounds or a better start")
        return task.arguments(settings)

    def _describe(
        self, task: Task, scoring: FisherScoring, vector: Array, settings: Settings
    ) -> None:
        unknowns, rows = task.unknowns, scoring.problem.rows
        value, _, information = scoring.measure(vector)
        covariance = covariance_from(
            information, (vector <= unknowns.lower) | (vector >= unknowns.upper)
        )
        place = unknowns.places["params"]
        self._describe_params(task, settings, covariance[place, place].copy())
        for name in unknowns.structures.keys() & {"Q", "R"}:
            place = unknowns.places[name]
            std = _entry_errors(unknowns.structures[name], np.sqrt(covariance.diagonal()[place]))
            setattr(self, f"{name}_std_", std)
        if unknowns.learns_x0:
            self.x0_std_ = _x0_errors(
                scoring.problem, settings, covariance.diagonal()[unknowns.places["x0"]]
            )
        self.log_likelihood_ = float(value - scoring.priors.by_coordinate(vector).sum())
        n_rows = np.count_nonzero(~np.isnan(rows.z).all(axis=1))
        self.aic_ = 2 * unknowns.size - 2 * self.log_likelihood_
        self.bic_ = float(np.log(n_rows)) * unknowns.size - 2 * self.log_likelihood_


def scatter(unknowns: Unknowns, centre: Array, rng: np.random.Generator) -> Array:
    """A random start: within the bounds where there are two, and else around `centre`."""
    draws = rng.uniform(-1, 1, unknowns.size)
    typical = np.where(centre != 0, centre, unknowns.vector(unknowns.fallback))
    around = np.where(
        unknowns.is_variance,
        typical * 1000.0**draws,
        centre + draws * np.where(centre != 0, np.abs(centre), 1.0),
    )
    for name, structure in unknowns.structures.items():
        place = unknowns.places[name]
        around[place] = np.where(structure.is_variance, around[place], 0.0)
    boxed = np.isfinite(unknowns.upper - unknowns.lower) & ~unknowns.is_variance
    around[boxed] = (
        unknowns.lower[boxed] + (draws[boxed] + 1) / 2 * (unknowns.upper - unknowns.lower)[boxed]
    )
    return np.clip(around, unknowns.lower, unknowns.upper)


def _restart(scoring: FisherScoring, start: Array, max_iter: int, tol: float) -> Optimum | None:
    try:
        return scoring.maximize(start, max_iter, tol)
    except INFEASIBLE:
        return None


def _entry_errors(structure: Any, std: Array) -> Any:
    """Standard errors in the shape of the matrix, or of the factor on a function or a stack."""
    if not structure.scaled:
        return np.append(std, 0.0)[structure.labels]
    factor = std[0] if structure.size else 0.0
    if np.ndim(structure.start) != 2:
        return factor
    return np.multiply(
        np.abs(structure.start),
        factor,
        where=structure.start != 0,
        out=np.zeros_like(structure.start),
    )


def _x0_errors(problem: GaussianProblem, settings: Settings, variances: Array) -> Array:
    """Under the default prior, whose width is no belief of the user's, the smoother's errors."""
    if problem.plan.P0 is not None:
        return np.sqrt(variances)
    starts = problem.smooth(settings, ("smoothed_mean",)).series["cov"]
    starts = problem.plan.shown("cov", starts)
    with np.errstate(divide="ignore"):  # a learned P0 may be zero
        return np.sqrt(1 / (1 / starts.diagonal(axis1=1, axis2=2)).sum(axis=0))
