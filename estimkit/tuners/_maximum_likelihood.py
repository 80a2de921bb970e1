"""Maximum likelihood, or with priors the posterior mode, for any Gaussian filter or IMM."""

import contextlib
import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import special
from sklearn.base import clone

from estimkit._data.checks import check_choice, check_count
from estimkit._data.parallel import map_jobs
from estimkit._data.rows import Rows
from estimkit._data.seeds import as_generator
from estimkit._data.types import Array
from estimkit._runtime.gaussian.plan import GaussianProblem
from estimkit._runtime.wiring import Settings
from estimkit.filters._base.gaussian import GaussianFilter
from estimkit.filters._imm import IMM
from estimkit.tuners._inference.assessment import Assessment, assess
from estimkit.tuners._inference.learner import LikelihoodLearner
from estimkit.tuners._learning.bank import BankUnknowns, task_for
from estimkit.tuners._learning.horizon import AheadProblem
from estimkit.tuners._learning.output_error import as_output_error, with_smoothed_start
from estimkit.tuners._learning.task import INFEASIBLE, Task
from estimkit.tuners._learning.unknowns import Unknowns
from estimkit.tuners._optimize.fisher_scoring import FisherScoring, Optimum, Priors
from estimkit.tuners._optimize.starts import climb

_CONTRADICTS = 1e-3  # the chance below which the data overrule an x0 that has no P0
_SUSPECT = 0.02  # the same by the score test, below which the search that decides it is made


@dataclass(eq=False, repr=False, kw_only=True)
class MaximumLikelihood(LikelihoodLearner):
    """Learn the noise and parameters under which the filter finds the data likeliest.

    It climbs by Fisher scoring, so the result does not depend on units or offsets, and a variance
    can reach zero. It starts from the filter's own Q and R, unless values sized from the data are
    likelier. It then takes a few steps from other starts, some with little process noise, and
    follows the best of those if it leads higher. If a parameter can be found only from the size
    of the start, as a volume from a dose, an `x0` that has no `P0` is taken as exact.

    An `IMM`'s members each get their own Q. They share an R, or a parameter, that they are given
    alike. "params" includes its "transition", whose zeros stay. `Q_` and `R_` are then lists.

    The other tuners take the arguments from `estimator` to `verbose` in the same way.

    Parameters
    ----------
    estimator : Gaussian filter, IMM or tuner, optional
        The default is ``KalmanFilter()``. A tuner is fitted first, and gives the start.
    learn : list of str, default=("Q", "R", "params")
        Any of "Q", "R", "x0", "P0", "params", and the names of single parameters. A learned x0
        is shared by the series. "params" includes "errors": the model's sensor errors.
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
    horizon : int or "simulation", default=1
        Fit the predictions this many rows ahead, which costs as many passes. "simulation" fits the
        free run: output error. Then a learned Q is zero, and if the filter has no `P0`, its `x0`
        is exact unless the data contradict it; without an `x0`, each series' start is learned.
    per_series : list of str, default=()
        Parameters, or "x0", that are learned for each series on its own. Their results have a
        leading axis for the series, and the tuned filter is for those series: its model holds
        each such parameter as a `models.PerSeries`.

    Attributes
    ----------
    best_estimator_ : filter
        The filter with what was learned, fitted to the data.
    best_params_ : dict
        The arguments that were set on it.
    Q_, R_, x0_, P0_ : arrays
    transition_ : array
        For an IMM.
    errors_ : tuple
        The model's sensor errors, as learned. They are those of `best_estimator_`.
    params_, params_std_ : dict
        The learned parameters and their standard errors, from the Fisher information. With a
        number above 1 for `horizon`, they are the robust ones.
    params_robust_std_ : dict
        Sandwich errors, which hold when the noise is coloured or otherwise not as modelled.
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
    horizon: int | str = 1
    per_series: Sequence[str] = ()

    _works_on: ClassVar[tuple[type, ...]] = (GaussianFilter, IMM)

    def _task(self, estimator: Any, rows: Rows) -> Task:
        return task_for(self, estimator, rows)

    def _scoring(self, task: Task, problem: Any) -> FisherScoring:
        ahead: Any = problem if self._steps() == 1 else AheadProblem(problem, self._steps())
        return FisherScoring(task, ahead, task.unknowns, Priors(task.unknowns, self.priors))

    def _steps(self) -> int:
        if isinstance(self.horizon, str):
            check_choice("horizon", self.horizon, ("simulation",))
            return 1
        return check_count("horizon", self.horizon)

    def _tune(self, estimator: Any, rows: Rows, y: Any) -> dict[str, Any]:
        self._check_limits()
        self._steps()
        if self.horizon == "simulation":
            tuner, scoring, optimum = self._output_error(estimator, rows)
        else:
            tuner, (scoring, optimum) = self, self._search(self._task(estimator, rows))
        errors, exact = assess(scoring, optimum.visited[-1]), {}
        if errors.by_start.any() and estimator.x0 is not None and not scoring.unknowns.frees_x0:
            # The x0 must have been meant, unless the data say otherwise.
            with contextlib.suppress(*INFEASIBLE):
                other = self._search(self._task(clone(estimator).set_params(P0=0.0), rows))
                if other[1].values[-1] > optimum.values[-1]:
                    (scoring, optimum), exact = other, {"P0": 0.0}
                    errors = assess(scoring, optimum.visited[-1])
        task, unknowns, vector = scoring.task, scoring.unknowns, optimum.visited[-1]
        settings = unknowns.settings(vector)
        fault = self._describe(tuner, scoring, vector, errors)
        if exact:
            self._table_["notes"] = ["x0 is taken as exact, since the parameters need its size."]
        self.history_ = task.history(
            [unknowns.settings(v) for v in optimum.visited], log_likelihood=optimum.values
        )
        self.n_iter_ = max(len(optimum.visited) - 1, 1)
        self._conclude(task, settings, optimum.converged, "give bounds or a better start", fault)
        found = task.arguments(settings) | exact
        if self.horizon == "simulation":
            if "Q" in self.learn:
                found["Q"] = task.plan.lowered.Q_form.convert(0 * settings.Q)
            if tuner.per_series is not self.per_series:  # the starts belong to these logs alone
                self.x0_ = found.pop("x0")
        return found

    def _search(self, task: Task, start: Settings | None = None) -> tuple[FisherScoring, Optimum]:
        unknowns = task.unknowns
        priors = Priors(unknowns, self.priors)
        n_restarts, rng = check_count("n_restarts", self.n_restarts, 0), None
        if n_restarts or self.random_state is not None:
            rng = as_generator(self.random_state)

        def search(
            problem: GaussianProblem, earlier: Settings | None
        ) -> tuple[Settings, tuple[FisherScoring, Optimum]]:
            scoring = FisherScoring(task, problem, unknowns, priors)
            first = unknowns.inside(earlier or start or task.better_start(problem))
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
                for other in map_jobs(_restart, jobs, task.n_jobs):
                    if other is not None and other.values[-1] > optimum.values[-1] + 1e-6:
                        optimum = other
            return unknowns.settings(optimum.visited[-1]), (scoring, optimum)

        scoring, optimum = task.solve(search)[1]
        if self._steps() == 1:
            return scoring, optimum
        scoring = self._scoring(task, scoring.problem)
        if np.isnan(scoring.problem.z).all():  # type: ignore[attr-defined]
            raise ValueError(
                f"horizon is {self.horizon}, but no series is long enough to be predicted that far "
                'ahead. Lower it, or give horizon="simulation".'
            )
        first = max(optimum.visited[-1], optimum.visited[0], key=scoring.value)
        with self._progress() as report:
            return scoring, scoring.maximize(first, self.max_iter, self.tol, report)

    def _output_error(self, estimator: Any, rows: Rows) -> tuple[Any, FisherScoring, Optimum]:
        (tuner, exact), *doubts = as_output_error(self, estimator)
        task = tuner._task(exact, rows)
        start = with_smoothed_start(task, task.better_start(task.problem))
        scoring, optimum = tuner._search(task, start)
        for doubting, _ in doubts:
            freed = doubting._task(exact, rows)
            start = task.unknowns.settings(optimum.visited[-1])
            count = freed.unknowns.size - task.unknowns.size
            with contextlib.suppress(*INFEASIBLE):
                trial = doubting._scoring(freed, freed.without(task.set_aside))
                promised = trial.promised_gain(freed.unknowns.inside(start), scoring)
                if optimum.converged and special.chdtrc(count, 2 * promised) > _SUSPECT:
                    continue
                found, top = doubting._search(freed, start)
                if _is_needed(found, top, optimum.values[-1], count):
                    return doubting, found, top
        return tuner, scoring, optimum

    def _compare_with_start(self, estimator: Any, rows: Rows) -> None:
        if self.horizon == 1:
            super()._compare_with_start(estimator, rows)
        elif self.horizon == "simulation":
            self.best_estimator_.x0_ = self.x0_

    def _describe(
        self, tuner: Any, scoring: FisherScoring, vector: Array, found: Assessment
    ) -> str:
        task, unknowns = scoring.task, scoring.unknowns
        settings, factors = unknowns.settings(vector), np.ones(len(vector))
        if self._steps() > 1:
            # Such predictions overlap, so the information counts each surprise many times.
            factors = found.inflation
            found = found._replace(covariance=found.robust)
        order, std = unknowns.param_order, np.sqrt(found.covariance.diagonal())
        self._describe_params(task, settings, found.covariance[np.ix_(order, order)])
        fault = self._describe_errors(task, vector, found)
        self._remember(tuner, task, vector, factors)
        for name in task.learn & {"Q", "R"}:
            setattr(self, f"{name}_std_", _entry_errors(unknowns, name, std))
        if unknowns.frees_x0:
            which = unknowns.coordinates_of("learn", "x0")
            errors = std[which]
            if task.plan.P0 is None:
                errors = _smoothed_errors(task.problem, settings, unknowns.learns_x0)
                self._table_["std"][which] = self._table_["robust"][which] = errors
            self.x0_std_ = errors[0] if errors.ndim == 2 and len(errors) == 1 else errors
        self.log_likelihood_ = float(found.value - scoring.priors.by_coordinate(vector).sum())
        self.aic_ = 2 * unknowns.size - 2 * self.log_likelihood_
        self.bic_ = float(np.log(task.n_measured_rows)) * unknowns.size - 2 * self.log_likelihood_
        return fault


def _is_needed(scoring: FisherScoring, optimum: Optimum, without: float, count: int) -> bool:
    """Whether `count` more unknowns gain more than chance would, with errors that last."""
    statistic = 2 * max(optimum.values[-1] - without, 0.0)
    if special.chdtrc(count, statistic) >= _CONTRADICTS:
        return False
    inflation = assess(scoring, optimum.visited[-1]).inflation[:-count].max(initial=1.0)
    return bool(special.chdtrc(count, statistic / inflation) < _CONTRADICTS)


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


def _entry_errors(unknowns: Unknowns, name: str, std: Array) -> Any:
    """Standard errors in the shape of the matrix, or of the factor on a function or a stack."""
    if isinstance(unknowns, BankUnknowns):
        pairs = zip(unknowns.members, unknowns.indexes, strict=True)
        return [_entry_errors(member, name, std[index]) for member, index in pairs]
    structure, std = unknowns.structures[name], std[unknowns.places[name]]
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


def _smoothed_errors(problem: GaussianProblem, settings: Settings, pooled: bool) -> Array:
    """x0's errors under the default prior, whose width is no belief of the user's."""
    starts = problem.smooth(settings, ("smoothed_mean",)).series["cov"]
    variances = problem.plan.shown("cov", starts).diagonal(axis1=1, axis2=2)
    with np.errstate(divide="ignore"):  # a learned P0 may be zero
        return np.sqrt(1 / (1 / variances).sum(axis=0) if pooled else variances)
