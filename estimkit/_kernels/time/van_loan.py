"""The covariance that white noise leaves in a linear system: ∫ exp(A s) Q exp(A s)ᵀ ds.

Van Loan's block matrix overflows on a stable system over a long step. So the integral is summed
as a series over a short step, and then doubled.
"""

from __future__ import annotations

import numpy as np

from estimkit._compiler.native.intrinsics import run
from estimkit._compiler.native.stage import Stage, kernel
from estimkit._compiler.native.struct import Matrix, Routine, Struct, Vector
from estimkit._kernels.linalg import add, add_product, copy, fill, mirror, multiply, scale
from estimkit._kernels.sweep import DT

_TERMS = 18  # enough for a norm of one half


class VanLoan(Struct):
    now: Vector
    find_A: Routine
    A: Matrix
    Q: Matrix
    w_at: int  # if not 0, A's columns from here carry a noise of intensity `w_cov`, and give Q
    w_cov: Matrix
    total: Matrix
    added: Matrix
    moved: Matrix  # exp(A dt)
    excess: Matrix  # the same less I, which keeps the digits of slow modes
    term: Matrix
    work: Matrix


@kernel
def _gather_noise(s: VanLoan) -> None:
    """Q = G w_cov Gᵀ."""
    fill(s.Q, 0.0)
    for a in range(len(s.w_cov)):
        for b in range(len(s.w_cov)):
            for i in range(len(s.Q) if s.w_cov[a, b] != 0.0 else 0):
                for j in range(len(s.Q)):
                    s.Q[i, j] += s.A[i, s.w_at + a] * s.w_cov[a, b] * s.A[j, s.w_at + b]


@kernel
def _sum_noise(s: VanLoan, h: float) -> None:
    term, work, added = s.term, s.work, s.added
    scale(term, s.Q, h)
    copy(added, term)
    for k in range(2, _TERMS + 1):
        multiply(work, s.A, term)
        matters = False
        for i in range(len(term)):
            for j in range(len(term)):
                term[i, j] = (work[i, j] + work[j, i]) * (h / k)
                matters |= term[i, j] ** 2 > 1e-32 * abs(added[i, i] * added[j, j])
        add(added, term, 1.0)
        if not matters:
            break


@kernel
def _sum_exponential(s: VanLoan, h: float, norm: float) -> None:
    scale(s.term, s.A, h)
    copy(s.excess, s.term)
    bound = norm
    for k in range(2, _TERMS):
        multiply(s.work, s.A, s.term)
        scale(s.term, s.work, h / k)
        add(s.excess, s.term, 1.0)
        bound *= norm / k
        if bound < 1e-17 * norm and k >= len(s.A):
            break
    fill(s.moved, 1.0)
    add(s.moved, s.excess, 1.0)


@kernel
def add_step_noise(s: VanLoan, dt: float, is_first: bool) -> None:
    """Carry `total` through a step of dt under A, and add that step's noise."""
    if s.w_at:
        _gather_noise(s)
    norm, h, doublings = 0.0, dt, 0
    for i in range(len(s.A)):
        row = 0.0
        for j in range(len(s.A)):
            row += abs(s.A[i, j])
        norm = max(norm, row * dt)
    while 0.5 < norm < np.inf:
        norm, h, doublings = norm / 2, h / 2, doublings + 1
    _sum_noise(s, h)
    if doublings or not is_first:
        _sum_exponential(s, h, norm)
    for _ in range(doublings):
        multiply(s.work, s.moved, s.added)
        add_product(s.added, s.work, s.moved.T, 1.0)
        multiply(s.work, s.excess, s.excess)
        add(s.work, s.excess, 2.0)
        copy(s.excess, s.work)
        fill(s.moved, 1.0)
        add(s.moved, s.excess, 1.0)
    if not is_first:
        multiply(s.work, s.moved, s.total)
        add_product(s.added, s.work, s.moved.T, 1.0)
    copy(s.total, s.added)
    mirror(s.total)


@Stage
def linear_noise(s: VanLoan) -> int:
    status = run(s.find_A)
    add_step_noise(s, s.now[DT], True)
    return status
