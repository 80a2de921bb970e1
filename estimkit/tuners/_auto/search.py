"""The order in which AutoTune tries things, and what it takes to keep each."""

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import replace
from operator import attrgetter
from typing import Any

import numpy as np
from sklearn.base import clone

from estimkit._data.rows import Rows
from estimkit._data.types import Array
from estimkit.metrics._diagnose import held_out
from estimkit.metrics._diagnose.stepping import other_steppings
from estimkit.models._motion import RandomWalk
from estimkit.tuners._auto import constants, drifts, lasting
from estimkit.tuners._auto.evidence import is_white
from estimkit.tuners._auto.fits import Fit
from estimkit.tuners._auto.sensors import CLEAR, Survey
from estimkit.tuners._auto.wild import wild_readings
from estimkit.tuners._learning.task import INFEASIBLE, Task

GROUPS = ("Q", "R", "params", "x0")
STAGES = 5
_WILD_ROUNDS = 5
_MOST_CONSTANTS = 4
_MOST_TRIALS = 3  # of leads, for each constant
_ROUNDS, _LAST_ROUNDS = 5, 2  # of widening
_MUCH, _MOST = 0.125, 0.9  # of the squared misses on held-out blocks
_FAR_BETTER = 0.02  # in log-likelihood for each reading
_HARMLESS = 0.25  # of the states' variance: a shift that needs no strong evidence
_GROSS = 5.0  # times the usual limit for a wild reading, which the onset of motion can pass
_LIKELIHOOD = attrgetter("log_likelihood")
_WIDE = 1.5  # a width under this is not worth leaving the likeliest noise for


class Search:
    """
    Attributes
    ----------
    rows : those that are searched, without the `wild` readings.
    factor : what the variances of the result were multiplied by.
    white : whether the result leaves no correlation in the innovations.
    is_complete : whether the model describes its own lasting errors. There is then no `survey`.
    """

    def __init__(self, learner: Any, estimator: Any, rows: Rows) -> None:
        """`learner` says what is learned, and under which structures and bounds."""
        self.learner, self.estimator, self.rows = learner, estimator, rows
        self.wild = np.zeros(rows.z.shape, dtype=bool)
        self.changes: dict[str, Any] = {}
        self.factor, self.white, self.is_complete = 1.0, True, False
        learn = learner.learn
        self.learn = [learn] if isinstance(learn, str) else learn

    def learner_for(self, estimator: Any) -> Any:
        """Here "errors" may be named for a model that has none yet."""
        if getattr(estimator.model, "errors", ()) or not isinstance(self.learn, Sequence | set):
            return self.learner
        rest = [name for name in self.learn if name != "errors"]
        return clone(self.learner).set_params(learn=rest) if rest else self.learner

    def filter_with(self, errors: Sequence[Any] = ()) -> Any:
        estimator = clone(self.estimator)
        if errors and estimator.model is None:
            estimator.set_params(model=RandomWalk())
        return estimator.set_params(
            **self.changes, **{"model__errors": tuple(errors)} if errors else {}
        )

    def task(self, errors: Sequence[Any] = ()) -> Task:
        estimator = self.filter_with(errors)
        return Task(self.learner_for(estimator), estimator, self.rows, GROUPS, diffuse=True)

    def run(self, report: Callable[[str], None]) -> Fit:
        report("noise")
        task = self.task()
        if task.plan.spec.likely_errors is not None:
            return self.run_for_complete_model(task, report)
        fit = self.without_wild_readings(self.likeliest(task=task))
        self.survey = Survey(fit)
        adds_errors = bool(fit.task.learn & {"params", "errors"})
        if adds_errors and fit.task.plan.spec.continuous:
            fit = self.with_best_stepping(fit)
        report("errors that last")
        fit = self.allowing_for_memory(fit)
        report("constant errors")
        before = fit
        for _ in range(_MOST_CONSTANTS * adds_errors):
            if (better := self.with_constant(fit)) is None:
                break
            fit = better
        if not fit.is_wide and is_white(fit.scores) and not self.survey.can_check:
            return fit
        if fit is not before:
            fit = self.widened(fit, _LAST_ROUNDS) if fit.is_wide else self.allowing_for_memory(fit)
        report("drifts")
        margin = lasting.allowance(fit) if fit.is_wide else 1.0
        # A drift cannot describe errors that cancel.
        if adds_errors and not (fit.is_wide and fit.widths.min() < 1 / _WIDE):
            with contextlib.suppress(*INFEASIBLE):
                fit = drifts.with_drifts(fit, self.survey, self.task) or fit
        report("error bars")
        self.white = not fit.is_wide and is_white(fit.scores)
        if self.white or not self.survey.can_check:
            return fit
        shown = 1.0
        with contextlib.suppress(*INFEASIBLE):  # the filter may not last without its readings
            shown = held_out.overconfidence(fit.problem, fit.settings, self.survey.sensors)
        self.factor = margin * float(np.fmax(shown, 1.0))
        return _inflated(fit, self.factor)

    def run_for_complete_model(self, task: Task, report: Callable[[str], None]) -> Fit:
        """For one with states for its errors that last, and noise that follows those states.

        Held-out blocks starve that noise, so the likelihood must judge in place of them.
        """
        self.is_complete, fit = True, Fit(task, task.unknowns.start)
        with contextlib.suppress(*INFEASIBLE):
            if (found := wild_readings(fit, _GROSS)).any():
                self.set_aside(found)
                fit = fit.moved_to(self.task())
        start, fit = fit, fit.climbed()
        report("constant errors")
        margin, given = _FAR_BETTER * task.n_observed, {type(each) for each in fit.errors}
        for error in task.plan.spec.likely_errors or ():
            if type(error) not in given and task.learn & {"params", "errors"}:
                with contextlib.suppress(*INFEASIBLE):
                    larger = self.task([*fit.errors, error])
                    trial = max((each.moved_to(larger) for each in (start, fit)), key=_LIKELIHOOD)
                    if trial.log_likelihood > fit.log_likelihood + margin / 2:
                        trial = trial.climbed()
                    if trial.log_likelihood > fit.log_likelihood + margin:
                        fit = trial
        return fit

    def likeliest(self, like: Fit | None = None, task: Task | None = None) -> Fit:
        task = task or self.task()
        starts = [Fit(task, task.better_start(task.problem))]
        starts += [like.moved_to(task)] if like else []
        return max(starts, key=_LIKELIHOOD).climbed()

    def without_wild_readings(self, fit: Fit) -> Fit:
        for _ in range(_WILD_ROUNDS):
            if not (found := wild_readings(fit)).any():
                break
            self.set_aside(found)
            fit = self.likeliest(fit)
        return fit

    def set_aside(self, wild: Array) -> None:
        self.wild |= wild
        self.rows = self.rows.with_measurements(np.where(wild, np.nan, self.rows.z))

    def with_best_stepping(self, fit: Fit) -> Fit:
        """A smooth hold needs later rows, so it must do clearly better than the others."""
        task, best, kept = fit.task, fit, {}
        others = other_steppings(task.estimator, self.rows, fit.settings, task.unknowns.names)
        hopeful = [each.changes for each in others[:2] if each.left < 1 and each.t > 0]
        for self.changes in sorted(hopeful, key=lambda changes: "smooth" in changes.values()):
            with contextlib.suppress(*INFEASIBLE):
                trial = self.likeliest(fit)
                gains = np.subtract(*(each.row_log_likelihoods() for each in (trial, best)))
                clear = gains.sum() > _FAR_BETTER * task.n_observed
                if clear and held_out.t_statistic(gains) > CLEAR:
                    best, kept = trial, self.changes
        self.changes = kept
        return best

    def allowing_for_memory(self, plain: Fit) -> Fit:
        survey = self.survey
        if is_white(plain.scores) or not (survey.can_check and survey.groups):
            return plain
        with contextlib.suppress(*INFEASIBLE):
            wide = self.widened(lasting.calmest(plain, survey))
            t = survey.advantage(wide, plain)[1]
            if t > CLEAR or (t > -CLEAR and np.abs(np.log(wide.widths)).max() > np.log(_WIDE)):
                return wide
        return plain

    def widened(self, fit: Fit, rounds: int = _ROUNDS) -> Fit:
        """A gate needs innovations no larger than are claimed."""
        gated = self.wild.any() or self.estimator.outliers is not None
        return lasting.widened(fit, self.survey, rounds, may_narrow=not gated)

    def with_constant(self, fit: Fit) -> Fit | None:
        """Errors that nothing explains yet can mimic a constant, and it would pull the states away.

        So one that moves the states must leave white innovations, or explain most of the misses.
        """
        leads, advantage = [], self.survey.advantage
        with contextlib.suppress(*INFEASIBLE):
            probes = constants.every_constant(fit, self.survey)
            probed = fit.moved_to(self.task([*fit.errors, *probes]))
            leads = constants.leads(probed, len(fit.errors), self.survey, _MOST_TRIALS)
        for lead in leads:
            with contextlib.suppress(*INFEASIBLE):
                known = replace(probed, settings=probed.settings.but(params=lead.params))
                gain, t = advantage(known, fit)
                harmless = lead.shift < _HARMLESS and lead.size == 1
                if fit.is_wide and (t < CLEAR or not (harmless or gain > _MUCH)):
                    continue
                trial = fit.moved_to(self.task([*fit.errors, lead.error]))
                if fit.is_wide and gain < _MUCH:
                    return trial
                plain = trial.likeliest_near()
                trial = self.allowing_for_memory(plain) if gain > _MUCH else plain
                gain, t = advantage(trial, fit)
                # What is left unexplained could have caused this much of the shift.
                explains = gain > _MOST or lead.shift * (1 - gain) < 2 * gain
                if t > CLEAR and (harmless or explains or is_white(plain.scores)):
                    return trial
        return None


def _inflated(fit: Fit, factor: float) -> Fit:
    """With all the noise multiplied, which changes the error bars and not the estimates."""
    unknowns, fit = fit.task.unknowns, fit.scaled(Q=factor, R=factor)
    params = fit.settings.params.copy()
    params[unknowns.params.positions([n for n in unknowns.drifts if "std" in n])] += (
        np.log(factor) / 2
    )
    return replace(fit, settings=fit.settings.but(params=params), is_wide=True)
