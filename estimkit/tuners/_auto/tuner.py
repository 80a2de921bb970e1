"""The tuner for real logs."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from sklearn.base import clone
from tqdm import tqdm

from estimkit._data.covariance import dense
from estimkit._data.rows import Rows
from estimkit._runtime.engine import shape_of
from estimkit.filters._base.access import Access
from estimkit.tuners._auto import summary
from estimkit.tuners._auto.fits import Fit
from estimkit.tuners._auto.search import STAGES, Search
from estimkit.tuners._auto.wild import remedy
from estimkit.tuners._learner import Learner
from estimkit.tuners._learning.screening import warn
from estimkit.tuners._maximum_likelihood import MaximumLikelihood
from estimkit.tuners._optimize.fisher_scoring import FisherScoring
from estimkit.tuners._optimize.sensitivities import covariance_from

_FEWEST_ROWS = 100
_MOST_ROWS = 50_000
_SHARED = ("params_", "params_std_", "params_cov_", "params_corr_", "n_iter_", "converged_")


@dataclass(eq=False, repr=False, kw_only=True)
class AutoTune(Learner):
    """Learn the noise, and what is wrong with the sensors, from a real log with no true states.

    Real sensors have offsets, wrong scales, delays, wild readings and errors that last. The
    likelihood takes those for motion of the state. This tuner tries each of them, and keeps those
    that help to predict held-out blocks of readings. It widens the error bars for the correlation
    that is left. Where it finds nothing, its result is that of `MaximumLikelihood`.

    Parameters
    ----------
    estimator : Gaussian filter or tuner, optional
        The default is ``KalmanFilter()``. It needs no Q and no R.
    learn : list of str, default=("Q", "R", "params")
        As for `MaximumLikelihood`, without "P0". With neither "params" nor "errors", the model is
        left as it is.
    Q_structure, R_structure : str or array, default="diagonal"
        As for `MaximumLikelihood`. Give the channels of one kind one label, as in
        ``R_structure=[0, 0, 0, 1, 1, 1]``: they are then taken for one sensor.
    max_iter, tol : int and float
        For the last climb of the likelihood, where the innovations end up white.
    n_jobs : int, optional
        Workers for the series, and for the passes that look for errors.
    verbose : bool, default=False
        Show a progress bar.
    bounds : dict, optional
        As for `MaximumLikelihood`.

    Attributes
    ----------
    best_estimator_ : filter
        An ordinary filter of the same class, with what was learned, fitted to the data.
    best_params_ : dict
        The arguments that were set on it.
    Q_, R_, x0_, P0_ : arrays
        Where errors last, `R_` is not the variance of one reading.
    errors_ : tuple
        The model's sensor errors, as learned: those that it had, and then those that were found.
    inflation_ : float
        The factor on the variances for the correlation that is left, or 1.
    params_, params_std_ : dict
    params_cov_, params_corr_ : array of shape (n_params, n_params)
    n_iter_ : int
    converged_ : bool

    See Also
    --------
    MaximumLikelihood : For a model that is right.
    diagnose : Checks the result, on these data or on others.

    Examples
    --------
    >>> import estimkit as ek
    >>> two_gauges = ek.LinearModel([[1]], [[1], [1]])
    >>> _, Z = ek.KalmanFilter(two_gauges, Q=0.1, R=[1, 4], x0=[0]).sample(2000, random_state=0)
    >>> tuned = ek.AutoTune(ek.KalmanFilter(two_gauges)).fit(Z + [0, 3])
    >>> [(type(error).__name__, error.channels, round(error.value)) for error in tuned.errors_]
    [('Bias', [1], 3)]
    """

    bounds: Mapping[str, Any] | None = None

    def _tune(self, estimator: Any, rows: Rows, y: Any) -> dict[str, Any]:
        self._check_limits()
        if Access(estimator).plan(shape_of(rows)).lowered.per_series:
            raise ValueError(
                "AutoTune takes no parameter that differs by series. Use MaximumLikelihood."
            )
        shared = {each.name: getattr(self, each.name) for each in fields(self)}
        learner = MaximumLikelihood(**shared).set_params(estimator=None, verbose=False)
        search = Search(learner, estimator, _searched(estimator, rows))
        self.errors_: tuple[Any, ...] = ()
        self.inflation_ = 1.0
        for doubt in (held := summary.on_held(search.rows)):
            warn(doubt)
        with tqdm(desc="AutoTune", total=STAGES, disable=not self.verbose) as bar:

            def report(stage: str) -> None:
                bar.set_postfix_str(stage, refresh=False)
                bar.update()

            if np.count_nonzero(~np.isnan(search.rows.z).all(axis=1)) < _FEWEST_ROWS:
                doubts = [f"Anything but the noise: that takes {_FEWEST_ROWS} rows."]
                self._notes_ = {"Could not check": doubts}
                search.task()  # which checks `learn`
                return self._likeliest(search, estimator, rows)
            fit = search.run(report)
            arguments = self._arguments(search, fit, rows)
            bar.update(STAGES - bar.n)
        self.inflation_ = search.factor
        self._notes_ = {
            "Found": summary.findings(search, fit, arguments),
            "Could not check": held + summary.open_questions(search, rows.n_rows),
        }
        return arguments

    def _arguments(self, search: Search, fit: Fit, rows: Rows) -> dict[str, Any]:
        start = search.filter_with(fit.errors)
        changes = dict(search.changes)
        if start.model is not None and search.estimator.model is None:
            changes["model"] = clone(start.model)
        found = fit.task.arguments(fit.settings)
        if fit.is_wide or search.is_complete:
            self._describe(fit)
        else:
            drifts = fit.task.plan.lowered.errors.described(fit.settings.params)
            start.set_params(**found | ({"model__errors": drifts} if drifts else {}))
            whole = search.rows.n_rows == rows.n_rows or search.wild.any()
            found = self._likeliest(search, start, search.rows if whole else rows)
        if search.wild.any() and search.estimator.outliers is None:
            tuned = clone(search.estimator).set_params(**changes | found)
            changes |= remedy(tuned, _searched(search.estimator, rows), search.wild)
        return changes | found

    def _likeliest(self, search: Search, start: Any, rows: Rows) -> dict[str, Any]:
        learner = clone(search.learner_for(start))
        found = learner._tune(start, rows, None)
        for name in _SHARED:
            setattr(self, name, getattr(learner, name))
        return found

    def _describe(self, fit: Fit) -> None:
        """The parameters' errors under the wider noise, which allows for the correlation."""
        unknowns, covariance = fit.task.unknowns.only("params", "x0"), np.zeros((0, 0))
        if unknowns.names:
            scoring = FisherScoring(fit.task, fit.problem, unknowns, base=fit.settings)
            vector, place = unknowns.inside(fit.settings), unknowns.places["params"]
            held = (vector <= unknowns.lower) | (vector >= unknowns.upper)
            covariance = covariance_from(scoring.measure(vector)[2], held)[place, place]
        self._describe_params(fit.task, fit.settings, covariance)
        self.n_iter_, self.converged_ = 1, True

    def _compare_with_start(self, estimator: Any, rows: Rows) -> None:
        """A wide R loses likelihood one step ahead on purpose."""
        if self.inflation_ == 1 and "outliers" not in self.best_params_:
            super()._compare_with_start(estimator, rows)

    def summary(self) -> str:
        """In plain words, what was found and learned, and what could not be checked."""
        tuned = self._working_filter()
        learned = [
            f"{name}: {np.array2string(dense(M).diagonal(), threshold=12, formatter=_SHORT)}"
            for name, M in (("Q", tuned.Q_), ("R", tuned.R_))
            if name in self.best_params_ and np.ndim(M) in (1, 2)
        ]
        for name, values in self.params_.items():
            pairs = zip(np.ravel(values), np.ravel(self.params_std_[name]), strict=True)
            learned.append(f"Parameter {name}: {', '.join(summary.with_error(*p) for p in pairs)}")
        notes = self._notes_
        sections = {"Found": notes.get("Found", ()), "Learned": learned} | notes
        return summary.as_text(f"AutoTune of {type(tuned).__name__}", sections)


_SHORT: Any = {"float_kind": "{:.3g}".format}


def _searched(estimator: Any, rows: Rows) -> Rows:
    """The start of a long log. Numbers that are given for each row or series need all of it."""
    if rows.n_rows <= _MOST_ROWS:
        return rows
    plan = Access(estimator).problem_of(rows).plan
    if plan.has_stacks or any(each is not None and len(each) > 1 for each in (plan.x0, plan.P0)):
        return rows
    part = rows.part(0, int(np.searchsorted(rows.starts, _MOST_ROWS)))
    cut = {name: getattr(part, name) for name in ("z", "u", "t", "order")}
    cut = {name: None if each is None else each[:_MOST_ROWS] for name, each in cut.items()}
    return replace(part, starts=np.minimum(part.starts, _MOST_ROWS), **cut)
