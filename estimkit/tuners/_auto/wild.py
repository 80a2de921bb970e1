"""Readings that are far out beside their neighbours, and how a filter should treat them."""

import contextlib
from typing import Any

import numpy as np
from scipy import ndimage, special
from sklearn.base import clone

from estimkit._data.rows import Rows
from estimkit._data.types import Array
from estimkit.filters._base.access import Access
from estimkit.metrics._diagnose import held_out
from estimkit.tuners._auto.fits import Fit
from estimkit.tuners._learning.task import INFEASIBLE

_NEIGHBOURS = 41
_WITNESSES = 5  # later readings, most of which must bear out a jump
_LEVEL = 0.01  # the chance of any, in normal noise
_MATTERS = 0.05  # the share of a channel's squared innovations from which they are set aside
_FRESH = 0.6  # the share of new values under which a channel may be held
_COARSE = 3.5  # times the smallest step
_REMEDIES: tuple[dict[str, Any], ...] = (
    {},
    {"outliers": "gate"},
    {"outliers": "downweight"},
    {"outliers": "downweight", "outlier_level": 0.99},
    {"outliers": "downweight", "outlier_level": 0.9},
)


def wild_readings(fit: Fit, leeway: float = 1.0) -> Array:
    """A mask of them.

    A stretch of larger noise is not wild, nor is a jump that later readings bear out: those
    last, so a filter must not ignore them.
    """
    scores, rows, z = fit.scores, fit.problem.rows, fit.problem.rows.z
    wild = np.zeros(scores.shape, dtype=bool)
    limit = -leeway * special.ndtri(_LEVEL / 2 / fit.task.n_observed)
    for j, column in enumerate(np.abs(scores).T):
        seen = np.flatnonzero(~np.isnan(column))
        if len(seen) >= _NEIGHBOURS:
            sizes = column[seen]
            near = ndimage.percentile_filter(sizes, 75, _NEIGHBOURS, mode="mirror")
            usual = np.maximum(near, np.percentile(sizes, 75)) / special.ndtri(0.875)
            far = (sizes > limit * usual) & (usual > 0)
            wild[seen[far], j] = np.sum(sizes[far] ** 2) > _MATTERS * np.sum(sizes**2)
    if wild.any():
        without = held_out.normalised(held_out.without(fit.problem, wild), fit.settings)
        for j in np.flatnonzero(wild.any(axis=0)).tolist():
            seen, at = np.flatnonzero(~np.isnan(without[:, j])), np.flatnonzero(wild[:, j])
            later = np.searchsorted(seen, at)[:, None] + np.arange(_WITNESSES)
            after = np.median(without[seen[later.clip(max=len(seen) - 1)], j], axis=1)
            wild[at, j] = after / scores[at, j] < 0.4
            # A wild reading that sets the start is not far out itself, but those after it are.
            for row in at:
                start = rows.starts[np.searchsorted(rows.starts, row, side="right") - 1]
                earlier = start + np.flatnonzero(~np.isnan(z[start:row, j]))
                wild[earlier, j] |= len(earlier) <= 2 * fit.task.plan.spec.n_states
    return held_out.with_whole_turns(fit.problem, wild)


def held_channels(rows: Rows) -> Array:
    """Those that mostly repeat their last value, as when a logger is faster than the sensor.

    A coarse sensor repeats itself too, but then it mostly changes by its smallest step.
    """
    held = np.zeros(rows.n_channels, dtype=bool)
    for j, column in enumerate(rows.z.T):
        steps = np.abs(np.diff(column[~np.isnan(column)]))
        if _NEIGHBOURS <= len(jumps := steps[steps > 0]) < _FRESH * len(steps):
            held[j] = np.median(jumps) > _COARSE * jumps.min()
    return np.flatnonzero(held)


def remedy(estimator: Any, rows: Rows, wild: Array) -> dict[str, Any]:
    """The outlier handling under which the filter best predicts the other readings."""
    misses = {}
    for i, arguments in enumerate(_REMEDIES):
        with contextlib.suppress(*INFEASIBLE):
            problem = Access(clone(estimator).set_params(**arguments)).problem_of(rows)
            sizes = np.abs(problem.run(keep=["innovation"])["innovation"])
            sizes[wild] = np.nan
            sizes[rows.starts[:-1]] = np.nan
            counts = np.count_nonzero(~np.isnan(sizes), axis=0)
            misses[i] = counts @ np.log(np.nansum(sizes, axis=0) + 1e-300)
    return _REMEDIES[min(misses, key=misses.__getitem__, default=0)]
