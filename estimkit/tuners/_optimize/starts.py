"""Several cheap starts, since a likelihood may have more than one top."""

import contextlib
from collections.abc import Callable, Sequence

import numpy as np

from estimkit._data.types import Array
from estimkit.tuners._learning.bank import BankTask
from estimkit.tuners._learning.task import INFEASIBLE
from estimkit.tuners._optimize.fisher_scoring import FisherScoring, Optimum
from estimkit.tuners._optimize.sensitivities import innovations

# Factors on the Q and R that are sized from the data. What Q leaves unexplained falls to R.
_FACTORS = ((1.0, 1.0), (1e-2, 1e2), (1e-4, 1e2), (1e-6, 1e2))
_HEAT = 3  # steps from every start, before the leader goes on alone
_FINAL = 40  # steps for the leader to pass the top that is already known
_ROUGHLY = 0.05  # the gain in log-likelihood at which a trial stops
_CLEARLY = 0.5  # by which another top must be higher
_LAGS = 10

Stop = Callable[[Array, float], bool]


def climb(
    scoring: FisherScoring,
    first: Array,
    max_iter: int,
    tol: float,
    report: Callable[[float], None] | None = None,
) -> Optimum:
    """The top above `first`, unless another start leads to one that is clearly higher."""
    try:
        optimum = scoring.maximize(_with_enough_R(scoring, first), max_iter, tol, report)
    except INFEASIBLE:
        other = _race(scoring, _other_starts(scoring, first), max_iter)
        if other is None:
            raise
    else:
        other = higher_top(scoring, optimum, max_iter)
        if other is None:
            return optimum
    return _continued(scoring, other, max_iter, tol)


def higher_top(
    scoring: FisherScoring, known: Optimum, max_iter: int = _FINAL, also: Sequence[Array] = ()
) -> Optimum | None:
    """A rough climb that ends clearly above `known`, from the usual starts or those in `also`."""
    starts = list(also)
    if not (known.converged and _is_surely_highest(scoring, known.visited[-1])):
        starts += _other_starts(scoring, known.visited[0])
    best = _race(scoring, starts, max_iter, _leads_to(scoring, known) if known.converged else None)
    return best if best and best.values[-1] > known.values[-1] + _CLEARLY else None


def _leads_to(scoring: FisherScoring, known: Optimum) -> Stop:
    """Whether a point is on the flank of a known top: near it, and as far below as it should be."""
    top, is_variance = known.visited[-1], scoring.unknowns.is_variance
    curvature = scoring.measure(top)[2]

    def stop(vector: Array, value: float) -> bool:
        step = vector - top
        near = np.abs(step) * np.sqrt(curvature.diagonal()) < 2
        near |= is_variance & (vector < 1.5 * top) & (top < 1.5 * vector)
        return bool(near.all()) and known.values[-1] - value > 0.15 * step @ curvature @ step

    return stop


def _race(
    scoring: FisherScoring, starts: Sequence[Array], max_iter: int, stop: Stop | None = None
) -> Optimum | None:
    heats = []
    for start in starts:
        with contextlib.suppress(*INFEASIBLE):
            heats.append(
                scoring.afresh().maximize(start, min(_HEAT, max_iter), _ROUGHLY, None, stop)
            )
    if not heats:
        return None
    leader = max(heats, key=lambda heat: heat.values[-1])
    return _continued(scoring, leader, min(_FINAL, max_iter), _ROUGHLY, stop)


def _continued(
    scoring: FisherScoring, begun: Optimum, max_iter: int, tol: float, stop: Stop | None = None
) -> Optimum:
    if stop is not None and stop(begun.visited[-1], begun.values[-1]):
        return begun
    try:
        left = max_iter + 1 - len(begun.visited)
        rest = scoring.afresh().maximize(begun.visited[-1], left, tol, None, stop)
    except INFEASIBLE:
        return begun._replace(converged=False)
    return Optimum(begun.visited + rest.visited[1:], begun.values + rest.values[1:], rest.converged)


def _other_starts(scoring: FisherScoring, first: Array) -> list[Array]:
    task, unknowns = scoring.task, scoring.unknowns
    if isinstance(task, BankTask):
        start = task.surveyed(scoring.problem, unknowns.fallback)
        return [] if np.array_equal(start, first) else [start]
    if "Q" not in unknowns.structures or not unknowns.structures["Q"].size:
        return _by_way_of_process_noise(scoring, first)
    sized, starts = unknowns.vector(unknowns.fallback), []
    for factors in _FACTORS:
        start = first.copy()
        for name, factor in zip("QR", factors, strict=True):
            place = unknowns.places.get(name, slice(0))
            start[place] = sized[place] * factor
        starts.append(np.clip(start, unknowns.lower, unknowns.upper))
    return [start for start in starts if not np.array_equal(start, first)]


def _by_way_of_process_noise(scoring: FisherScoring, first: Array) -> list[Array]:
    """With little Q, wrong parameters drift out of step with the data, which makes false tops.

    A filter with more Q stays in step, so its best parameters are a start near the true top.
    """
    task, unknowns = scoring.task, scoring.unknowns
    if not unknowns.has_params or callable(unknowns.start.Q):
        return []
    starts, base = [], scoring.base or unknowns.start
    for factor in (1.0, 1e-3):
        loose = scoring.afresh(base.but(Q=task.guess.Q * factor))
        with contextlib.suppress(*INFEASIBLE):
            first = loose.maximize(first, _FINAL, _ROUGHLY).visited[-1]
            start = first.copy()
            place = unknowns.places.get("R", slice(0))  # which may have fallen to zero
            start[place] = unknowns.inside(unknowns.fallback)[place]
            starts.append(_with_enough_R(scoring, start))
    return starts


def _with_enough_R(scoring: FisherScoring, vector: Array) -> Array:
    """With R raised to the size of the misfit, if Q is held and parameters are learned.

    Otherwise they would be bent to widen the innovations, as an unstable model does.
    """
    unknowns, R = scoring.unknowns, scoring.unknowns.entries_of("R")
    if unknowns.entries_of("Q").any() or not (unknowns.has_params and R.any()):
        return vector
    with contextlib.suppress(*INFEASIBLE):
        settings = unknowns.settings(vector, scoring.base)
        _, errors, precision = next(innovations(scoring.problem, [settings]))
        excess = np.mean((errors**2 * precision)[precision > 0])
        if excess > 4:
            wider = unknowns.clip(np.where(R, excess * vector, vector))
            return max(vector, wider, key=scoring.value)
    return vector


def _is_surely_highest(scoring: FisherScoring, vector: Array) -> bool:
    """A linear filter with white innovations is optimal, and a white free run leaves nothing.

    A nonlinear filter that has lost its way in too much process noise can be white too.
    """
    unknowns, problem = scoring.unknowns, scoring.problem
    if isinstance(scoring.task, BankTask):
        return False
    if "Q" in unknowns.structures and (unknowns.has_params or not problem.plan.lowered.is_linear()):
        return False
    _, errors, precision = next(innovations(problem, [unknowns.settings(vector, scoring.base)]))
    for error, weight in zip(errors.T, precision.T, strict=True):
        e = (error * np.sqrt(weight))[weight > 0]
        products = np.array([e[lag:] @ e[:-lag] for lag in range(1, _LAGS + 1)])
        # Box and Pierce's statistic, against three times its mean.
        if len(e) * (products @ products) > 3 * _LAGS * (e @ e) ** 2:
            return False
    return True
