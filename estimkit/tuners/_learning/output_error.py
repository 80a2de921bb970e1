"""Output error as a likelihood: with no process noise and a known start, a filter runs freely."""

import contextlib
import copy
from typing import Any

from sklearn.base import clone

from estimkit._data.prior import words_in
from estimkit._runtime.wiring import Settings
from estimkit.filters._base.access import Access
from estimkit.tuners._learning.task import INFEASIBLE, Task


def as_output_error(tuner: Any, estimator: Any) -> list[tuple[Any, Any]]:
    """The tuner and filter whose likelihood is the free run's. A second pair doubts the x0."""
    if not hasattr(estimator, "model"):
        raise ValueError('An IMM has no one free run, so it cannot take horizon="simulation".')
    if not (isinstance(tuner.Q_structure, str) and tuner.Q_structure == "diagonal"):
        raise ValueError('horizon="simulation" has no process noise, so it takes no Q_structure.')
    tuner, estimator = copy.copy(tuner), clone(estimator).set_params(Q=0.0)
    learn = [tuner.learn] if isinstance(tuner.learn, str) else list(tuner.learn)
    if "P0" in learn or learn == ["Q"]:
        raise ValueError(
            f'horizon="simulation" cannot learn {"P0" if "P0" in learn else "Q"}, which has no '
            "part in a free run."
        )
    tuner.learn = [name for name in learn if name != "Q"]
    if not words_in(estimator.P0):
        return [(tuner, estimator)]
    is_unknown = estimator.x0 is None or estimator.P0 is not None
    estimator.P0, own = 0.0, tuner.per_series
    own = [own] if isinstance(own, str) else list(own)
    if "x0" in learn or "x0" in own or callable(estimator.x0):
        return [(tuner, estimator)]
    doubting = copy.copy(tuner)
    doubting.per_series = [*own, "x0"]
    return [(tuner, estimator), (doubting, estimator)][is_unknown:]


def with_smoothed_start(task: Task, settings: Settings) -> Settings:
    """With each series' start as a filter with plenty of noise finds it, if it is learned."""
    unknowns, rows = task.unknowns, task.problem.rows
    if not unknowns.frees_x0:
        return settings
    with contextlib.suppress(*INFEASIBLE):
        problem = Access(clone(task.estimator).set_params(P0=None)).problem_of(rows)
        loose = problem.plan.defaults(problem, None, None, None)
        loose = loose.but(params=settings.params)
        x0 = problem.smooth(loose, ("smoothed_mean",)).series["mean"]
        trial = settings.but(x0=unknowns.first.pooled(x0) if unknowns.learns_x0 else x0)
        return unknowns.settings(unknowns.inside(trial))
    return settings
