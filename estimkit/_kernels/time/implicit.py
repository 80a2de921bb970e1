"""A step for stiff models: the L-stable SDIRK method of order 4 with γ = 1/4.

Hairer and Wanner, *Solving Ordinary Differential Equations II*, section IV.6.
"""

from __future__ import annotations

import numpy as np

from estimkit._compiler.native.intrinsics import run
from estimkit._compiler.native.stage import Stage, kernel
from estimkit._compiler.native.struct import IntVector, Matrix, Routine, Struct, Vector
from estimkit._data.types import Array
from estimkit._kernels.linalg import subtract_row
from estimkit._kernels.sweep import DT
from estimkit._kernels.time.window import StepWindow, narrow

_GAMMA = 0.25
_NODES = (1 / 4, 3 / 4, 11 / 20, 1 / 2, 1.0)
_WEIGHTS = (
    (0.0, 0.0, 0.0, 0.0),
    (1 / 2, 0.0, 0.0, 0.0),
    (17 / 50, -1 / 25, 0.0, 0.0),
    (371 / 1360, -137 / 2720, 15 / 544, 0.0),
    (25 / 24, -49 / 48, 125 / 16, -85 / 12),
)
_ERROR = (25 / 24 - 59 / 48, -49 / 48 + 17 / 96, 125 / 16 - 225 / 32, 0.0, 1 / 4)
_ITERATIONS = 8


class Implicit(Struct):
    """A block has the state in column 0, and in any others its slopes by the row's first state."""

    window: StepWindow
    start: float
    length: float
    tolerance: Vector

    rate: Routine  # from `point` to `slope`, and its Jacobian A
    point: Vector
    slope: Vector
    A: Matrix

    before: Matrix  # blocks
    after: Matrix
    error: Matrix  # infinite if the equations could not be solved
    known: Matrix
    increments: Matrix  # a block for each stage, one above another
    correction: Matrix  # one column
    LU: Matrix
    pivots: IntVector


@kernel
def _swap_rows(A: Array, i: int, j: int) -> None:
    for k in range(A.shape[1] if i != j else 0):
        A[i, k], A[j, k] = A[j, k], A[i, k]


@kernel
def _factor(s: Implicit, h: float) -> None:
    """I - γ h A = P L U."""
    LU, n = s.LU, len(s.LU)
    for i in range(n):
        for j in range(n):
            LU[i, j] = (i == j) - _GAMMA * h * s.A[i, j]
    for j in range(n):
        best = j
        for i in range(j + 1, n):
            if abs(LU[i, j]) > abs(LU[best, j]):
                best = i
        s.pivots[j] = best
        _swap_rows(LU, j, best)
        for i in range(j + 1, n):
            LU[i, j] /= LU[j, j]
            for k in range(j + 1, n if LU[i, j] != 0.0 else 0):
                LU[i, k] -= LU[i, j] * LU[j, k]


@kernel
def _solve(s: Implicit, B: Array) -> None:
    LU, n = s.LU, len(s.LU)
    for i in range(n):
        _swap_rows(B, i, s.pivots[i])
    for i in range(n):
        for j in range(i):
            subtract_row(B, i, j, LU[i, j])
    for i in range(n - 1, -1, -1):
        for j in range(i + 1, n):
            subtract_row(B, i, j, LU[i, j])
        for k in range(B.shape[1]):
            B[i, k] /= LU[i, i]


@kernel
def _newton(s: Implicit, h: float) -> tuple[int, bool]:
    """Solve point = known + γ h rate(point). Gives a status, and whether it converged."""
    for _ in range(_ITERATIONS):
        status = run(s.rate)
        if status:
            return status, False
        _factor(s, h)
        for i in range(len(s.point)):
            s.correction[i, 0] = s.known[i, 0] + _GAMMA * h * s.slope[i] - s.point[i]
        _solve(s, s.correction)
        converged = True
        for i in range(len(s.point)):
            change = s.correction[i, 0]
            s.point[i] += change
            converged &= abs(change) <= 0.1 * s.tolerance[i] + 1e-9 * abs(s.point[i])
        if converged:
            return 0, True
    return 0, False


@Stage
def implicit_step(s: Implicit) -> int:
    (n, width), h = s.before.shape, s.length * s.window.whole[DT]
    for i in range(n):
        s.point[i] = s.before[i, 0]
        for k in range(width):
            s.error[i, k] = 0.0
    for stage in range(5):
        for i in range(n):
            for k in range(width):
                total = s.before[i, k]
                for earlier in range(stage):
                    total += _WEIGHTS[stage][earlier] * s.increments[earlier * n + i, k]
                s.known[i, k] = s.after[i, k] = total
        narrow(s.window, s.start, _NODES[stage] * s.length)
        status, converged = _newton(s, h)
        if not converged:
            s.error[0, 0] = np.inf
            return status
        if width > 1:
            _solve(s, s.after)
        for i in range(n):
            s.after[i, 0] = s.point[i]
            for k in range(width):
                increment = (s.after[i, k] - s.known[i, k]) / _GAMMA
                s.increments[stage * n + i, k] = increment
                s.error[i, k] += _ERROR[stage] * increment
    _solve(s, s.error)  # the embedded method is not L-stable, so its stiff part is damped here
    return 0
