"""Keeps the smoother stable along directions in which the predicted state is all but known.

With no process noise the smoother's gain is F⁻¹. A direction that F has shrunk to near the
rounding of the others is stretched again on the way back, and its rounding with it. So the
smoother does not condition on such a direction unless later rows have really changed it.
"""

from __future__ import annotations

import numpy as np

from estimkit._compiler.native.intrinsics import run
from estimkit._compiler.native.stage import Stage, kernel
from estimkit._compiler.native.struct import Matrix, Struct, Vector
from estimkit._kernels.gaussian.link import Link
from estimkit._kernels.linalg import dot, trace
from estimkit._kernels.status import PRECISION

_EPS = 2.2e-16
_BLENDED = 1e-11  # the rounding in a plain smoothed covariance, which large gains magnify
_FLUSHED = 1e-25  # the square-root form may have set a variance of this share to zero
_WORTH_A_LOOK = 1e4  # a variance over its pivot

# A pivot below this share of its variance loses less by being dropped than by being kept.
NEGLIGIBLE, NEGLIGIBLE_ROOT = 1e-10, 1e-16


class NearSingular(Struct):
    link: Link  # the transition, already conditioned
    share: float
    P: Matrix  # the smoothed covariance of its image
    chol_P: Matrix  # the factor of that, in the square-root form only
    infinite: Matrix  # the infinite part of the link's S, with a diffuse start only
    direction: Vector


@kernel
def set_direction(s: NearSingular, j: int) -> tuple[float, float]:
    """The variable of pivot j, a row of L⁻¹. Gives the spread and the size of its terms."""
    link, w = s.link, s.direction
    spread = size = 0.0
    for i in range(len(w) - 1, -1, -1):
        w[i] = i == j
        for k in range(i + 1, j + 1):
            w[i] -= w[k] * link.L[k, i]
        spread += abs(w[i]) * np.sqrt(link.S[i, i])
        size += abs(w[i] * link.value[i])
    return spread, size


@kernel
def has_moved(s: NearSingular, pivot: float, spread: float, size: float) -> bool:
    """Whether smoothing shifted the variable by more than one so small could show in the data."""
    shifts = spread
    for i in range(len(s.direction)):
        shifts += abs(s.direction[i] * s.link.residual[i])
    allowed = np.sqrt(_FLUSHED) * (size + shifts) + 100 * shifts * pivot / spread**2
    return abs(dot(s.direction, s.link.residual)) > allowed


@kernel
def is_idle(s: NearSingular, j: int) -> bool:
    """Whether a pivot that was kept is negligible, and smoothing did not change its variable."""
    spread, size = set_direction(s, j)
    w, pivot = s.direction, 1.0 / s.link.inverse_pivots[j]
    if pivot > spread * (s.share * spread + _EPS * size) or has_moved(s, pivot, spread, size):
        return False
    variance = smoothed_spread = 0.0
    for i in range(j + 1):
        variance += dot(w, s.chol_P[:, i]) ** 2 if len(s.chol_P) else w[i] * dot(w, s.P[i])
        smoothed_spread += abs(w[i]) * np.sqrt(s.P[i, i])
    if len(s.chol_P):
        rounding = 50 * _EPS * spread * np.sqrt(pivot) + _FLUSHED * spread**2
    else:
        rounding = _BLENDED * smoothed_spread**2
    return abs(variance - pivot) <= rounding + (100 * pivot / spread) ** 2


@kernel
def is_swamped(s: NearSingular, j: int) -> bool:
    """Whether a pivot that was taken for rounding held process noise that later rows saw."""
    spread, size = set_direction(s, j)
    w, noise = s.direction, 0.0
    for i in range(j + 1):
        noise += w[i] * dot(w, s.link.given[i])
    return noise > 1e-6 * s.link.floor[j] and has_moved(s, s.link.floor[j], spread, size)


@Stage
def drop_near_singular(s: NearSingular) -> int:
    link, dropped = s.link, False
    if trace(s.infinite) > 0.0:
        return 0
    for j in range(len(link.observed)):
        if link.inverse_pivots[j] == 0.0:
            if len(s.chol_P) == 0 and is_swamped(s, j):
                return PRECISION
        elif link.S[j, j] * link.inverse_pivots[j] > _WORTH_A_LOOK and is_idle(s, j):
            link.observed[j], dropped = 0.0, True
    if dropped:
        for j in range(len(link.observed)):
            link.observed[j] *= link.inverse_pivots[j] > 0.0
        run(link.condition)
        for j in range(len(link.observed)):
            link.observed[j] = 1.0
    return 0
