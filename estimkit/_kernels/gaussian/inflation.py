"""Options that widen a covariance: fading memory, risk sensitivity and the H∞ bound.

What is added to the prediction also joins the step's noise, so the smoother sees it.
"""

from __future__ import annotations

import numpy as np

from estimkit._compiler.native.intrinsics import run
from estimkit._compiler.native.stage import Stage, kernel
from estimkit._compiler.native.struct import Matrix, Routine, Struct, Vector
from estimkit._data.types import Array
from estimkit._kernels.gaussian.link import Link, shift_mean
from estimkit._kernels.linalg import (
    add,
    copy,
    factor,
    log_determinant,
    mirror,
    multiply,
    scale,
    solve,
    trace,
)
from estimkit._kernels.status import INFEASIBLE_GAMMA, INFEASIBLE_RISK


class Inflation(Struct):
    link: Link
    fading: float
    risk: float
    risk_fraction: float
    root_weights: Vector
    limit: float  # the largest feasible risk, when it was exceeded

    extra: Matrix
    widen: Routine
    A: Matrix
    B: Matrix
    L: Matrix
    Kt: Matrix
    zeros: Vector
    inverse_pivots: Vector


@Stage
def widen(s: Inflation) -> int:
    add(s.link.noise, s.extra, 1.0)
    add(s.link.S, s.extra, 1.0)
    return 0


@kernel
def risk_limit(s: Inflation, P: Array) -> float:
    """1 / (2 λ), for the largest eigenvalue λ of W½ P W½, found by squaring it repeatedly."""
    for i in range(len(P)):
        for j in range(len(P)):
            s.A[i, j] = s.root_weights[i] * P[i, j] * s.root_weights[j]
    eigenvalue = size = trace(s.A)
    if not size > 0.0:
        return np.inf
    exponent = 1.0
    while exponent > 1e-14:
        scale(s.B, s.A, 1.0 / size)
        multiply(s.A, s.B, s.B)
        size, exponent = trace(s.A), exponent / 2
        eigenvalue *= size**exponent
        if size > 1.0 - 1e-14:
            break
    return 0.5 / eigenvalue


@kernel
def risk_excess(s: Inflation, P: Array, risk: float) -> bool:
    """extra = (P⁻¹ - 2 μ W)⁻¹ - P, without inverting P. False if that is no covariance."""
    for i in range(len(P)):
        for j in range(len(P)):
            s.B[i, j] = s.root_weights[i] * P[i, j]
            s.A[i, j] = (i == j) - 2 * risk * s.B[i, j] * s.root_weights[j]
    factor(s.A, s.zeros, s.L, s.inverse_pivots)
    if log_determinant(s.inverse_pivots)[1] < len(P):
        s.limit = risk_limit(s, P)
        return False
    scale(s.A, s.B, 2 * risk)
    solve(s.L, s.inverse_pivots, s.A)
    multiply(s.extra, s.B.T, s.A)
    mirror(s.extra)
    return True


@Stage
def inflate(s: Inflation) -> int:
    link = s.link
    if s.fading != 1.0:
        copy(s.extra, link.S)
        add(s.extra, link.given, -1.0)
        scale(s.extra, s.extra, s.fading**2 - 1.0)
        run(s.widen)
    risk = s.risk_fraction * risk_limit(s, link.S) if s.risk_fraction > 0.0 else s.risk
    if 0.0 < risk < np.inf and np.isfinite(trace(link.S)):
        if not risk_excess(s, link.S, risk):
            return INFEASIBLE_RISK
        run(s.widen)
    return 0


@Stage
def bound_energy(s: Inflation) -> int:
    """Turn a Kalman update into an H∞ one: P = (P_post⁻¹ - θ W)⁻¹ and K = P Hᵀ R⁻¹, θ = 2 μ."""
    link = s.link
    if not risk_excess(s, link.P_post, s.risk):
        return INFEASIBLE_GAMMA
    add(link.P_post, s.extra, 1.0)
    for i in range(len(s.A)):
        for j in range(len(s.A)):
            s.A[i, j] = (i == j) + 2 * s.risk * link.P_post[i, j] * s.root_weights[j] ** 2
    copy(s.Kt, link.Kt)
    multiply(link.Kt, s.Kt, s.A.T)
    shift_mean(link)
    return 0
