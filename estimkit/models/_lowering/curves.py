"""hold="smooth": a quintic spline through the inputs, as a bulge on the ramp between two rows.

A row's curves are 1 / (the length of its step), and then four coefficients for each input. At the
fraction s of the step, the bulge is s (1 - s) times the cubic in s that they give.
"""

from typing import Any

import numpy as np
from scipy.interpolate import make_interp_spline

from estimkit._data.rows import Rows
from estimkit._data.types import Array

N_COEFFICIENTS = 4
_NODES = np.array([0.2, 0.4, 0.6, 0.8])
_BASIS = (_NODES * (1 - _NODES))[:, None] * np.vander(_NODES, increasing=True)
_BREAK = 4.0  # a step of more median steps than this ends a spline, which would swing far in it


def bulge(curves: Array, left: Any) -> Array:
    """What to add to each input's ramp, a time `left` before the row."""
    s = 1.0 - left * curves[0]
    a, b, c, d = curves[1:].reshape(N_COEFFICIENTS, -1)
    return (a + (b + (c + d * s) * s) * s) * (s * (1.0 - s))


def fit_curves(rows: Rows, dt: float) -> Array:
    curves = np.zeros((rows.n_rows, 1 + N_COEFFICIENTS * rows.n_inputs))
    for series in range(rows.n_series):
        span = np.arange(rows.starts[series], rows.starts[series + 1])
        t = dt * span if rows.t is None else rows.t[span]
        gaps = np.diff(t)
        if not gaps.any():
            continue
        jumps = (gaps == 0) & np.diff(rows.u[span], axis=0).any(axis=1)
        breaks = np.flatnonzero(jumps | (gaps > _BREAK * np.median(gaps[gaps > 0]))) + 1
        for part, times in zip(np.split(span, breaks), np.split(t, breaks), strict=True):
            times, first = np.unique(times - times[0], return_index=True)
            if len(times) > 2:
                curves[part[first[1:]]] = _through(times, rows.u[part[first]])
    return curves


def _through(t: Array, u: Array) -> Array:
    spline = make_interp_spline(t, u, k=min(5, len(t) - 1))
    lengths, nodes = np.diff(t), _NODES[:, None]
    ramps = u[:-1, None] + nodes * np.diff(u, axis=0)[:, None]
    bulges = spline(t[:-1, None] + lengths[:, None] * _NODES) - ramps
    return np.column_stack(
        [1 / lengths, (np.linalg.inv(_BASIS) @ bulges).reshape(len(lengths), -1)]
    )
