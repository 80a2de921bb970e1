"""From the filter's Q and R to the covariances of one step and one row."""

from __future__ import annotations

import numpy as np

from estimkit._compiler.native.intrinsics import run
from estimkit._compiler.native.stage import Stage, kernel
from estimkit._compiler.native.struct import Matrix, Routine, Scratch, Struct, Vector
from estimkit._data.covariance import ROUNDING
from estimkit._data.types import Array
from estimkit._kernels.linalg import copy, factor, fill, scale, select
from estimkit._kernels.status import BAD_NOISE, BAD_Q, BAD_R
from estimkit._kernels.sweep import DT


class Noise(Struct):
    now: Vector
    Q: Matrix
    step_Q: Matrix
    R: Matrix
    rates: Vector  # of the added states that drift, 1 / tau; empty if there are none
    per: float  # the length of time that Q is for, or 0 if it is for any step
    mapped: int  # whether `noise_function` fills step_Q
    once: int  # whether Q is a stack's, which is added once however many steps cross a gap
    withheld: int  # whether more of those steps follow
    varies: int  # whether step_Q can change while dt does not
    w_at: int  # the first of the states that hold f's noise, whose covariance Q then is; or 0
    v_at: int  # the same for h's noise, whose covariance is `v_cov`
    v_cov: Matrix
    rests: int  # whether a step of length zero is made, but only to draw v again
    last_dt: float  # no step's length when step_Q is out of date
    Q_function: Routine
    noise_function: Routine
    R_function: Routine
    check_Q: Routine
    check_noise: Routine
    check_R: Routine


@kernel
def _place(out: Array, block: Array, at: int) -> None:
    for i in range(len(block)):
        for j in range(len(block)):
            out[at + i, at + j] = block[i, j]


@kernel
def process_noise(s: Noise) -> int:
    dt = s.now[DT]
    if dt == s.last_dt and not s.varies:
        return 0
    status = run(s.Q_function) or BAD_Q * run(s.check_Q)
    if status:
        return status
    if s.rests and dt == 0.0:
        fill(s.step_Q, 0.0)
    elif s.w_at and not s.mapped:
        fill(s.step_Q, 0.0)
        _place(s.step_Q, s.Q, s.w_at)
    elif not s.mapped:
        scale(s.step_Q, s.Q, dt / s.per if s.per > 0 else 0.0 if s.once and s.withheld else 1.0)
    else:
        status = run(s.noise_function) or BAD_NOISE * run(s.check_noise)
        if status:
            return status
    _place(s.step_Q, s.v_cov, s.v_at)
    for i in range(len(s.rates)):
        if s.rates[i] > 0.0:
            s.step_Q[min(i, len(s.step_Q) - 1), i] = -np.expm1(-2.0 * s.rates[i] * dt)
    s.last_dt = dt
    return 0


@kernel
def measurement_noise(s: Noise) -> int:
    return run(s.R_function) or BAD_R * run(s.check_R)


@Stage
def step_noise(s: Noise) -> int:
    return process_noise(s)


@Stage
def row_noise(s: Noise) -> int:
    return measurement_noise(s)


class CovarianceCheck(Struct):
    A: Matrix
    padded: Scratch
    L: Scratch
    work: Scratch  # two rows


@Stage
def check_covariance(s: CovarianceCheck) -> int:
    """1 unless a function's result is finite, symmetric and positive semidefinite."""
    A, good = s.A, 1.0
    copy(s.padded, A)
    for i in range(len(A)):
        s.padded[i, i] += ROUNDING * A[i, i] + 1e-300
        s.work[0, i] = 0.0
        for j in range(i):
            skew = A[i, j] - A[j, i]
            good = select(skew * skew <= ROUNDING**2 * A[i, i] * A[j, j], good, 0.0)
    factor(s.padded, s.work[0], s.L, s.work[1])
    for i in range(len(A)):
        good = select(s.work[1, i] > 0.0, good, 0.0)
    return select(good > 0.0, 0, 1)
