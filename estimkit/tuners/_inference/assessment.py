"""What the likelihood's shape at its top says of a result."""

import contextlib
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from estimkit._data.types import Array
from estimkit.tuners._inference.sandwich import sandwich
from estimkit.tuners._learning.task import INFEASIBLE
from estimkit.tuners._optimize.fisher_scoring import FisherScoring
from estimkit.tuners._optimize.sensitivities import Sensitivities, covariance_from

_FAR = 30.0  # standard errors, at which the log-likelihood should have fallen by 450
_FALL = 2.0
_SECANT = 0.01  # of a parameter
_TANGLED = 1e-5  # the least eigenvalue of the information, scaled to a unit diagonal


class Assessment(NamedTuple):
    """One entry for each coordinate.

    Attributes
    ----------
    held : whether it is at a limit.
    collapsed : whether the likelihood has a jump or a corner in it. The errors are then secants'.
    tangled : groups of coordinates that the data cannot tell apart. One alone changes nothing.
    by_start : whether it is a parameter that the width of the default prior decides.
    """

    value: float
    covariance: Array
    robust: Array
    held: Array
    collapsed: Array
    tangled: list[list[int]]
    by_start: Array

    @property
    def inflation(self) -> Array:
        """Each robust variance over the plain one."""
        with np.errstate(invalid="ignore"):
            return np.nan_to_num(self.robust.diagonal() / self.covariance.diagonal(), nan=1.0)


def assess(scoring: FisherScoring, vector: Array) -> Assessment:
    unknowns = scoring.unknowns
    held = (vector <= unknowns.lower) | (vector >= unknowns.upper)
    if not unknowns.size:
        return Assessment(scoring.value(vector), np.eye(0), np.eye(0), held, held, [], held)
    value, _, information = scoring.measure(vector)
    sensitivities, collapsed = (
        scoring.sensitivities,
        _collapsed(scoring, vector, value, information),
    )
    by_start, bend = (
        _decided_by_start(scoring, vector, information, held),
        scoring.prior_bend(vector),
    )
    if collapsed.any():
        # Every step is long, so that none is ruled by a jump that it happens to cross.
        steps, sensitivities = sensitivities.steps, Sensitivities(scoring.task, unknowns)
        long = _SECANT * np.where(unknowns.is_variance, 10.0, 1.0) * np.abs(vector)
        sensitivities.steps, sensitivities.is_fixed = np.fmax(long, np.array(steps)), True
        information = sensitivities.measure(scoring.problem, vector, scoring.base)[2] + np.diag(
            bend
        )
    covariance = covariance_from(information, held)
    robust = sandwich(covariance, sensitivities.scores())
    if bend.any():  # a prior's share of the information is no sum over rows
        finite = np.where(np.isfinite(covariance), covariance, 0.0)
        robust += finite * bend @ finite
    for place in (unknowns.places.get(name, slice(0)) for name in ("x0", "each")):
        # A few rows decide these, and were fitted by them, so their scores look too small.
        own = np.arange(unknowns.size)[place]
        robust[own, own] = np.maximum(robust[own, own], covariance[own, own])
    tangled = _tangled(information, held)
    for group in tangled:  # no row pulls along a ridge, which does not make it any narrower
        robust[group], robust[:, group] = covariance[group], covariance[:, group]
    return Assessment(value, covariance, robust, held, collapsed, tangled, by_start)


def _decided_by_start(
    scoring: FisherScoring, vector: Array, information: Array, held: Array
) -> Array:
    """The parameters that would move far if that prior were half as wide.

    A sensor's gain is one, if nothing but the start says how large the state is.
    """
    unknowns, found = scoring.unknowns, np.zeros(len(vector), dtype=bool)
    if not (unknowns.has_params and scoring.task.has_default_prior) or scoring.base is not None:
        return found
    P0 = unknowns.start.P0.copy()
    P0[:, : P0.shape[1] - unknowns.n_hidden] /= 4
    with contextlib.suppress(*INFEASIBLE):
        narrow = scoring.afresh(unknowns.start.but(P0=P0, settles=unknowns.start.settles))
        narrow.sensitivities.steps = scoring.sensitivities.steps
        pull = (narrow.slope(vector) - scoring.measure(vector)[1]) * ~held
        covariance = np.nan_to_num(covariance_from(information, held), posinf=0.0)
        far = np.maximum(0.5 * np.sqrt(covariance.diagonal()), 0.2 * np.abs(vector))
        found[unknowns.param_order] = (np.abs(covariance @ pull) > far)[unknowns.param_order]
    return found


def _collapsed(scoring: FisherScoring, vector: Array, value: float, information: Array) -> Array:
    """The coordinates in which the likelihood is far flatter than the information says.

    A nudge that crosses a jump, as where a tank overflows, looks like a very steep slope.
    """
    unknowns, curvature = scoring.unknowns, information.diagonal()
    with np.errstate(divide="ignore"):
        steps = _FAR / np.sqrt(curvature)
    # One that is unsure has not collapsed, nor has a variance known no finer than the rows allow.
    suspects = steps < 0.1 * np.abs(vector)
    suspects &= ~unknowns.entries_of("Q", "R", "P0") | (
        vector**2 * curvature > scoring.task.n_observed
    )
    suspects[unknowns.places.get("each", slice(0))] = False

    def is_flat(j: int, side: int) -> bool:
        moved = vector.copy()
        moved[j] += side * steps[j]
        inside = unknowns.lower[j] <= moved[j] <= unknowns.upper[j]
        return bool(inside and scoring.value(moved) > value - _FALL)

    return np.array([each and (is_flat(j, 1) or is_flat(j, -1)) for j, each in enumerate(suspects)])


def _tangled(information: Array, held: Array) -> list[list[int]]:
    scale = np.sqrt(information.diagonal())
    free = np.flatnonzero((scale > 0) & ~held)
    values, vectors = np.linalg.eigh(
        information[np.ix_(free, free)] / np.outer(scale[free], scale[free])
    )
    flat = vectors[:, values < _TANGLED]
    linked = np.abs(flat @ flat.T) > 2e-3
    component = connected_components(linked, directed=False)[1]
    groups = [free[component == each].tolist() for each in np.unique(component[linked.any(axis=0)])]
    return [[j] for j in np.flatnonzero(scale == 0).tolist()] + [g for g in groups if len(g) > 1]


def assess_if_possible(scoring: FisherScoring, vector: Array) -> Assessment | None:
    """For a tuner that did not climb the likelihood, and may have ended where a nudge fails."""
    try:
        return assess(scoring, vector)
    except INFEASIBLE:
        return None
