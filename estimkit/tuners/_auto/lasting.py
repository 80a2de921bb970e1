"""The noise for sensors whose errors last, where no model of those errors is at hand.

A filter averages many readings, so the R that it needs is the variance of their sum, for each
reading. That depends on how many it averages, and so on Q and R: they are found in turn.
"""

import contextlib
from dataclasses import replace

import numpy as np

from estimkit._data.types import Array
from estimkit.metrics._diagnose import held_out
from estimkit.tuners._auto.evidence import lag_one
from estimkit.tuners._auto.fits import Fit
from estimkit.tuners._auto.sensors import Survey
from estimkit.tuners._learning.task import INFEASIBLE

_CORRELATED = 0.2  # at a lag of one reading
_STEPS = 3  # on Q and the parameters, in each round
_LARGEST_CHANGE = 10.0  # of R, in each round
_SETTLED = 1.3
_NARROWEST = 0.01  # errors that cancel, as a body's acceleration does, earn a width under 1
_UNSEEN = 2.0  # variance that lasts too long to be told from the state, over that which is seen


def calmest(fit: Fit, survey: Survey) -> Fit:
    """Of the fit and others in which the state moves less, the best on held-out blocks."""
    fallback = fit.task.unknowns.fallback
    sized = replace(fit, settings=fit.settings.but(Q=fallback.Q, R=fallback.R))
    counts = (survey.masks[0] | survey.masks[1]).sum(axis=0)
    best, lowest = fit, np.inf
    for start in [fit, *(sized.scaled(Q=0.01**i) for i in range(6))]:
        with contextlib.suppress(*INFEASIBLE):
            start = start.with_R_times(1 / start.widths)
            loss = counts @ np.log(np.nansum(survey.misses(start) ** 2, axis=0) + 1e-300)
            if loss < lowest:
                best, lowest = start, loss
    return best


def widened(fit: Fit, survey: Survey, rounds: int, may_narrow: bool) -> Fit:
    """The fit at which each sensor's errors move the state as much as its R says they should."""
    for i in range(rounds):
        factors = np.ones(len(fit.widths))
        for sensor in survey.sensors:
            scores = _scores_alone(fit, sensor)
            ratio = np.clip(_persistence(fit, sensor, scores), 1 / _LARGEST_CHANGE, _LARGEST_CHANGE)
            width = np.exp(np.log(fit.widths[sensor]).mean()) * ratio
            cancels = may_narrow and abs(lag_one(scores[:, sensor])) > _CORRELATED
            factors[sensor] = max(width, _NARROWEST if cancels else 1.0) / fit.widths[sensor]
        fit = replace(fit.with_R_times(factors), is_wide=True)
        fit = fit.climbed(_STEPS, "Q", "params", "errors", "x0")
        if i and np.abs(np.log(factors)).max() < np.log(_SETTLED):
            break
    return fit


def allowance(fit: Fit) -> float:
    """A factor on the variances for errors that outlast the filter's memory.

    The filter takes those for the state, so no test on the log shows them. But errors that are seen
    to last seldom stop at one time scale. `fit` is widened, which shows what share of them lasts.
    """
    return 1 + _UNSEEN * (1 - float(np.exp(-np.abs(np.log(fit.widths)).max())))


def _scores_alone(fit: Fit, sensor: Array) -> Array:
    """The normalised innovations of a run on that sensor alone.

    With the others present, a sensor that is trusted less would be blamed for every disagreement,
    and be trusted less still.
    """
    others = np.isin(np.arange(fit.problem.rows.n_channels), sensor, invert=True)
    others &= ~held_out.with_whole_turns(fit.problem, ~others)
    if others.any():
        with contextlib.suppress(*INFEASIBLE):
            return held_out.normalised(held_out.without(fit.problem, others), fit.settings)
    return fit.scores


def _persistence(fit: Fit, sensor: Array, scores: Array) -> float:
    """For errors of that sensor that are like these scores."""
    mine = np.isin(np.arange(scores.shape[1]), sensor)
    errors = np.nan_to_num(scores) * mine * np.sqrt(fit.noise)
    nudged = fit.with_R_times(1 + held_out.NUDGE * mine).settings
    found = held_out.persistence(fit.problem, fit.settings, nudged, errors)
    return float(np.nan_to_num(found, nan=1))
