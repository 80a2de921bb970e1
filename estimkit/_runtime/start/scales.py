"""Typical sizes of measurements and states, from which unit-free starting values follow."""

import numpy as np

from estimkit._data.rows import Rows
from estimkit._data.space import Space
from estimkit._data.types import Array

_SAMPLE = 20_000  # rows
_WILD = 20.0


def channel_roughness(rows: Rows, space: Space) -> Array:
    """A rough noise variance for each channel, from second differences. Offsets do not enter."""
    count = min(rows.n_rows, _SAMPLE)
    series = np.searchsorted(rows.starts, np.arange(count), side="right")
    variances = np.ones(rows.n_channels)
    for j in range(rows.n_channels):
        seen = np.flatnonzero(~np.isnan(rows.z[:count, j]))
        joined = np.diff(series[seen]) == 0
        first = space.changes(j, rows.z[seen, j])
        second = np.diff(first)[joined[1:] & joined[:-1]]
        slope = _mean_square(first[joined]) if joined.any() else 0.0
        curvature = _mean_square(second) / 6 if len(second) else slope / 2
        if slope > 0:
            variances[j] = max(curvature, 1e-10 * slope)
    return variances


def channel_spread(rows: Rows) -> Array:
    """The variance of each channel about its median."""
    z, variances = rows.z[:: rows.n_rows // _SAMPLE + 1], np.zeros(rows.n_channels)
    for j, values in enumerate(z.T):
        if len(values := values[~np.isnan(values)]):
            variances[j] = _mean_square(values - np.median(values))
    return variances


def _mean_square(values: Array) -> float:
    """Without the wild ones: those far beyond what all but a few reach."""
    squares = values**2
    place = int(0.9 * len(squares)) if len(squares) >= 40 else len(squares) // 2
    usual = np.partition(squares, place)[place]
    far = _WILD**2 * usual * (1 if len(squares) >= 40 else 25)
    return float(np.mean(squares[squares <= far] if usual > 0 else squares))


def state_variances(F: Array | None, H: Array, channel_variances: Array) -> Array:
    """The variance in each state that first shows in some channel as that channel's variance.

    It is NaN for a state that never shows. `F` may be None if every state shows at once.
    """
    variances = np.full(H.shape[1], np.nan)
    effect = H
    for _ in range(H.shape[1]):
        with np.errstate(all="ignore"):
            sizes = np.fmin.reduce(channel_variances[:, None] / effect**2, axis=0)
        variances = np.where(
            np.isnan(variances) & np.isfinite(sizes) & (sizes > 0), sizes, variances
        )
        if F is None or not np.isnan(variances).any():
            break
        effect = effect @ F
    return variances
