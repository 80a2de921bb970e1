"""A Kalman gain from an ensemble, applied without forming it or any covariance.

With deviations A of the states and Y of what is measured, and independent noises r,

    K = AᵀY (YᵀY + (N - 1) diag(r))⁻¹.

Channels are taken one at a time, by the square-root update of Whitaker and Hamill (2002), which
needs no inverse and allows r = 0. The work is done on whichever is narrower: the columns of
(A, Y) themselves, or an N × N matrix that mixes the members.
"""

from __future__ import annotations

import numpy as np

from estimkit._compiler.native.stage import Stage, kernel
from estimkit._compiler.native.struct import Matrix, Struct, Vector
from estimkit._data.types import Array
from estimkit._kernels.linalg import LOG_2PI, add_product, copy, fill, multiply
from estimkit._kernels.status import SINGULAR


class Regression(Struct):
    A: Matrix  # (N, n)
    Y: Matrix  # (N, m)
    std: Vector  # of each channel's noise
    observed: Vector
    rounding: Vector  # a spread of Y below this is no spread
    residuals: Matrix  # (p, m)
    strict: int  # whether a residual that the ensemble rules out is an error

    shifts: Matrix  # (p, n): K times each residual
    shrunk: Matrix  # (N, n), if wanted: deviations whose covariance is (I - K H) P
    log_likelihood: float  # of the mean residual

    mixes: int
    carried: Matrix  # (N, c): the deviations so far, or the matrix that turns A into them
    gathered: Matrix  # (p, c): the shifts so far, likewise
    channel: Matrix  # (c, 1): picks one channel out of either
    y: Matrix  # (N, 1)
    left: Matrix  # (p, 1): what the earlier channels did not explain
    gain: Matrix  # (1, c)


@kernel
def find_rounding(out: Array, mean: Array, deviations: Array) -> None:
    for j in range(len(out)):
        out[j] = 0.0
    for i in range(len(deviations)):
        for j in range(len(out)):
            out[j] = max(out[j], 1e-11 * abs(deviations[i, j]) + 1e-14 * abs(mean[j]))


@kernel
def _begin(s: Regression) -> None:
    carried, n = s.carried, s.A.shape[1]
    fill(s.gathered, 0.0)
    if s.mixes:
        fill(carried, 1.0)
        return
    for i in range(len(carried)):
        for j in range(n):
            carried[i, j] = s.A[i, j]
        for j in range(s.Y.shape[1]):
            carried[i, n + j] = s.Y[i, j] if s.observed[j] else 0.0


@kernel
def _absorb(s: Regression, j: int) -> int:
    y, left, dof = s.y, s.left, len(s.y) - 1
    for k in range(len(s.channel)):
        s.channel[k, 0] = s.Y[k, j] if s.mixes else k == s.A.shape[1] + j
    multiply(y, s.carried, s.channel)
    multiply(left, s.gathered, s.channel)
    spread, residual = 0.0, 0.0
    for i in range(len(y)):
        spread += y[i, 0] * y[i, 0] / dof
    for i in range(len(left)):
        left[i, 0] = s.residuals[i, j] - left[i, 0]
        residual += left[i, 0] / len(left)
    if s.std[j] == 0.0 and spread <= s.rounding[j] ** 2:
        return SINGULAR if s.strict and abs(residual) > 1e4 * s.rounding[j] else 0
    variance = spread + s.std[j] ** 2
    s.log_likelihood -= 0.5 * (LOG_2PI + np.log(variance) + residual / variance * residual)
    multiply(s.gain, y.T, s.carried)
    weight = 1.0 / (dof * variance)
    add_product(s.gathered, left, s.gain, weight)
    add_product(s.carried, y, s.gain, -weight / (1.0 + s.std[j] / np.sqrt(variance)))
    return 0


@Stage
def regress(s: Regression) -> int:
    _begin(s)
    s.log_likelihood = 0.0
    for j in range(len(s.std)):
        if s.observed[j]:
            status = _absorb(s, j)
            if status:
                return status
    if not s.mixes:
        copy(s.shifts, s.gathered)
        copy(s.shrunk, s.carried)
        return 0
    multiply(s.shifts, s.gathered, s.A)
    if len(s.shrunk):
        multiply(s.shrunk, s.carried, s.A)
    return 0
