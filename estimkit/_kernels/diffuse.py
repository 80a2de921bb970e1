"""The exact diffuse start: a covariance κ P∞ + P in the limit of large κ.

Koopman (1997), "Exact initial Kalman filtering and smoothing for nonstationary time series
models". Once the data have removed P∞, the ordinary routines take over.
"""

from __future__ import annotations

import numpy as np

from estimkit._compiler.intrinsics import run
from estimkit._compiler.stage import Stage, kernel
from estimkit._compiler.struct import Matrix, Routine, Struct, Vector
from estimkit._data.types import Array
from estimkit._kernels.linalg import (
    PIVOT_TOLERANCE,
    back_substitute,
    fill,
    mirror,
    multiply,
    trace,
)
from estimkit._kernels.link import Link, set_floors

_TOLERANCE = 1e-11


class Diffuse(Struct):
    link: Link
    spread: Routine
    condition: Routine
    P: Matrix  # these four are the infinite parts of the link's own
    JP: Matrix
    S: Matrix
    P_post: Matrix

    # The covariance of (y, x): its infinite part, and its finite part.
    infinite: Matrix
    finite: Matrix
    weights: Vector


@Stage
def spread_diffuse(s: Diffuse) -> int:
    if trace(s.P) > 0.0:
        multiply(s.JP, s.link.J, s.P)
        multiply(s.S, s.JP, s.link.J.T)
        mirror(s.S)
    else:
        fill(s.S, 0.0)
    return run(s.spread)


@kernel
def join(joint: Array, S: Array, JP: Array, P: Array) -> None:
    m = len(S)
    for i in range(len(joint)):
        for j in range(i + 1):
            joint[i, j] = S[i, j] if i < m else JP[j, i - m] if j < m else P[i - m, j - m]
    mirror(joint)


@kernel
def eliminate(joint: Array, j: int, weights: Array) -> None:
    """Subtract weights[i] times variable j from each later variable i."""
    for a in range(j + 1, len(joint)):
        for b in range(j + 1, len(joint)):
            joint[a, b] += weights[a] * (weights[b] * joint[j, j] - joint[j, b])
            joint[a, b] -= weights[b] * joint[a, j]


@Stage
def condition_diffuse(s: Diffuse) -> int:
    """One entry of y at a time, by its infinite variance if it has one and else by its finite."""
    link = s.link
    if not trace(s.P) > 0.0:
        fill(s.P_post, 0.0)
        return run(s.condition)
    m, n = link.J.shape
    join(s.infinite, s.S, s.JP, s.P)
    join(s.finite, link.S, link.JP, link.P)
    set_floors(link, PIVOT_TOLERANCE)
    link.log_det = link.rank = 0.0
    for j in range(m):
        size = 0.0
        for i in range(n):
            size += link.J[j, i] ** 2 * s.P[i, i]
        is_infinite = link.observed[j] > 0.0 and s.infinite[j, j] > _TOLERANCE * size
        joint = s.infinite if is_infinite else s.finite
        kept = is_infinite or joint[j, j] > link.floor[j]
        for i in range(j + 1, m + n):
            s.weights[i] = joint[i, j] / joint[j, j] if kept else 0.0
            if i < m:
                link.L[i, j] = s.weights[i]
            else:
                link.Kt[j, i - m] = s.weights[i]
        link.inverse_pivots[j] = 1.0 / joint[j, j] if kept and not is_infinite else 0.0
        if kept:
            link.log_det += np.log(joint[j, j])
            link.rank += 1.0
            eliminate(s.infinite, j, s.weights)
            eliminate(s.finite, j, s.weights)
    back_substitute(link.L, link.Kt)
    for i in range(n):
        s.weights[i] = s.infinite[m + i, m + i] > _TOLERANCE * s.P[i, i]
        for k in range(i + 1):
            s.P_post[i, k] = s.infinite[m + i, m + k] * s.weights[i] * s.weights[k]
            link.P_post[i, k] = s.finite[m + i, m + k]
        link.P_post[i, i] = max(link.P_post[i, i], 0.0)
    mirror(s.P_post)
    mirror(link.P_post)
    return 0
