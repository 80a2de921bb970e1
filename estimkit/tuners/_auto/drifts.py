"""Whether a Drift on some of the sensors describes the log better than the noise that it has."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from estimkit._data.types import Array
from estimkit.metrics._diagnose import held_out
from estimkit.models._errors import Drift
from estimkit.tuners._auto import lasting
from estimkit.tuners._auto.evidence import is_white
from estimkit.tuners._auto.fits import Fit, alike_groups, typical_step
from estimkit.tuners._auto.sensors import CLEAR, Survey
from estimkit.tuners._learning.task import INFEASIBLE, Task

TaskWith = Callable[[Sequence[Any]], Task]

_FIRST_STEPS = 6  # after which a drift must show promise
_MOST_GROUPS = 4  # that get a drift of their own
_LONE = 0.1  # of an unchecked channel's variance: a larger drift may be the signal itself
_CALM = 0.01  # the share of Q that is left when a drift takes over


def with_drifts(fit: Fit, survey: Survey, task_with: TaskWith) -> Fit | None:
    terms = fit.task.plan.lowered.errors.terms
    taken = {j for term in terms if term.drifts and not term.on_inputs for j in term.targets}
    groups = alike_groups(fit.task)
    groups = groups if len(groups) <= _MOST_GROUPS else survey.sensors
    groups = [group for group in groups if taken.isdisjoint(group)]
    if not groups or len(fit.task.plan.measurement_space.turns):
        return None
    for start, drifts in _starts(fit, survey, groups):
        with contextlib.suppress(*INFEASIBLE):
            trial = start.moved_to(task_with([*fit.errors, *drifts])).climbed(_FIRST_STEPS)
            if survey.advantage(trial, fit)[1] < -CLEAR and not is_white(trial.scores):
                continue
            trial = trial.climbed()
            if _gain(trial, fit) > 0:
                trial = _pruned(trial, drifts, task_with)
                if _is_supported(trial, fit, survey):
                    return trial
    return None


def _starts(fit: Fit, survey: Survey, groups: list[Array]) -> Iterator[tuple[Fit, list[Drift]]]:
    """A drift may have passed for the sensor's noise, or if it is slow, for motion of the state."""
    start = fit if fit.is_wide else lasting.calmest(fit, survey)
    single = start.noise.mean(axis=0) / start.widths
    drifts = [Drift(g.tolist(), std=float(np.sqrt(single[g].mean() / 2))) for g in groups]
    yield start.with_R_times(0.5 / start.widths), drifts
    if fit.is_wide or not survey.can_check:
        return
    rows, misses = fit.problem.rows, survey.misses(fit)
    tau = held_out.block_length(rows, held_out.BLOCKS) * typical_step(fit.problem)
    sizes = [np.nansum(misses[:, g] ** 2) / max(np.isfinite(misses[:, g]).sum(), 1) for g in groups]
    excess = [
        max(size - single[g].mean(), _CALM * size) for g, size in zip(groups, sizes, strict=True)
    ]
    drifts = [
        Drift(g.tolist(), std=float(np.sqrt(each)), tau=tau)
        for g, each in zip(groups, excess, strict=True)
    ]
    yield fit.scaled(Q=_CALM), drifts


def _price(fit: Fit) -> float:
    """Of a drift's two numbers, by the BIC."""
    return float(np.log(fit.task.n_observed))


def _gain(trial: Fit, fit: Fit) -> float:
    """In log-likelihood, less the price of one drift."""
    return trial.log_likelihood - fit.log_likelihood - _price(fit)


def _pruned(trial: Fit, drifts: list[Drift], task_with: TaskWith) -> Fit:
    """Without the drifts that are not worth their price."""
    for drift in drifts if len(drifts) > 1 else ():
        rest = [each for each in trial.errors if repr(each) != repr(drift)]
        fewer = trial.moved_to(task_with(rest))
        fewer = fewer.with_R_times(1 / np.minimum(fewer.widths, 1.0)).climbed(_FIRST_STEPS)
        if _gain(trial, fewer) < 0:
            trial = fewer
    return trial


def _is_supported(trial: Fit, fit: Fit, survey: Survey) -> bool:
    """Where the innovations are not white, the drifts must help the state itself to predict."""
    added = trial.task.plan.lowered.errors.terms[len(fit.errors) :]
    white = is_white(trial.scores)
    rival = fit.likeliest_near() if white or not fit.is_wide else fit
    if not added or trial.log_likelihood < rival.log_likelihood + _price(fit) * len(added):
        return False
    for term in added if not survey.drives else ():
        variance = np.exp(2 * trial.settings.params[term.places["log_std"]]).max()
        z = fit.problem.rows.z[:, term.targets[~survey.checked[term.targets]]]
        z = z[:, ~np.isnan(z).all(axis=0)]
        if z.size and (not white or variance > _LONE * np.nanvar(z, axis=0).min()):
            return False
    return survey.advantage(trial, fit, helped=white)[1] > (-CLEAR if white else 0.0)
