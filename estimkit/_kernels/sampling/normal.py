"""A zero-mean normal distribution, factored once for many draws and densities.

Its covariance may be singular, and is either a matrix or one row that holds the diagonal.
"""

from __future__ import annotations

import numpy as np

from estimkit._compiler.native.stage import kernel
from estimkit._compiler.native.struct import Matrix, Struct, Vector
from estimkit._data.types import Array
from estimkit._kernels.linalg import LOG_2PI, PIVOT_TOLERANCE, factor, log_determinant
from estimkit._kernels.sampling.draws import RandomSource, standard_normal


class Normal(Struct):
    """cov = L D Lᵀ, over the entries that are observed."""

    cov: Matrix  # as last factored
    observed: Vector  # 1 or 0 for each entry
    stale: int
    correlated: int  # if not, L is the identity and is not filled in
    L: Matrix
    floor: Vector
    inverse_pivots: Vector
    std: Vector  # the square root of D
    slack: Vector  # how far from zero rounding may take an entry whose pivot was dropped
    log_peak: float


@kernel
def mask(s: Normal, z: Array) -> int:
    """Leave out the entries at which z is NaN, and give the number that remain."""
    count = 0
    for j in range(len(z)):
        observed = 1.0 if z[j] == z[j] else 0.0
        if observed != s.observed[j]:
            s.observed[j], s.stale = observed, 1
        count += int(observed)
    return count


@kernel
def prepare(s: Normal, cov: Array) -> None:
    """Factor `cov`, unless that has been done."""
    stale, correlated = s.stale, 0
    for i in range(cov.shape[0]):
        for j in range(cov.shape[1]):
            stale |= cov[i, j] != s.cov[i, j]
            correlated |= j < i and cov[i, j] != 0.0
            s.cov[i, j] = cov[i, j]
    if not stale:
        return
    for j in range(len(s.std)):
        variance = cov[j if len(cov) > 1 else 0, j]
        s.floor[j] = PIVOT_TOLERANCE * variance + 1e-300 if s.observed[j] else np.inf
        s.slack[j] = 1e-5 * np.sqrt(variance) if s.observed[j] else np.inf
        s.inverse_pivots[j] = 1.0 / variance if variance > s.floor[j] else 0.0
    if correlated:
        factor(cov, s.floor, s.L, s.inverse_pivots)
    for j in range(len(s.std)):
        s.std[j] = np.sqrt(1.0 / s.inverse_pivots[j]) if s.inverse_pivots[j] > 0.0 else 0.0
    log_det, rank = log_determinant(s.inverse_pivots)
    s.log_peak = -0.5 * (log_det + rank * LOG_2PI)
    s.stale, s.correlated = 0, correlated


@kernel
def draw_independent(s: Normal, random: RandomSource, out: Array) -> None:
    """Each row of `out` is a draw from N(0, D)."""
    std = s.std
    for k in range(len(out)):
        for j in range(len(std)):
            out[k, j] = std[j] * standard_normal(random) if std[j] > 0.0 else 0.0


@kernel
def draw(s: Normal, random: RandomSource, out: Array) -> None:
    """Each row of `out` is a draw from N(0, cov)."""
    draw_independent(s, random, out)
    if s.correlated:
        L = s.L
        for k in range(len(out)):
            for i in range(len(L) - 1, 0, -1):
                total = out[k, i]
                for j in range(i):
                    total += L[i, j] * out[k, j]
                out[k, i] = total


@kernel
def decorrelate(s: Normal, v: Array) -> None:
    """v = L⁻¹ v, with zeros for whatever it held at the entries that are left out."""
    L, observed, correlated = s.L, s.observed, s.correlated
    for i in range(len(v)):
        rest = v[i] if observed[i] else 0.0
        if correlated and observed[i]:
            for j in range(i):
                rest -= L[i, j] * v[j]
        v[i] = rest


@kernel
def log_density(s: Normal, v: Array, size: Array) -> float:
    """At v, which is overwritten. v is a difference of numbers as large as `size`."""
    decorrelate(s, v)
    inverse_pivots, distance = s.inverse_pivots, 0.0
    for j in range(len(v)):
        distance += v[j] * inverse_pivots[j] * v[j]
        if inverse_pivots[j] == 0.0 and abs(v[j]) > s.slack[j] + 1e-12 * abs(size[j]):
            return -np.inf
    return s.log_peak - 0.5 * distance
