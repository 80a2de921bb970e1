"""What quaternions and bounds add to the Gaussian recursion.

A quaternion's errors lie along the body's axes, so they must turn when an estimate does. If they
did not, a heading that nothing measures would leak into the tilt, and come to seem known.
"""

from __future__ import annotations

import numpy as np

from estimkit._compiler.native.intrinsics import run
from estimkit._compiler.native.stage import Stage, kernel
from estimkit._compiler.native.struct import Matrix, Routine, Struct
from estimkit._data.space import BOUND, TURN, WIDTH
from estimkit._data.types import Array
from estimkit._kernels.gaussian.link import Link
from estimkit._kernels.gaussian.square_root import RootLink, extract, orthogonalize
from estimkit._kernels.linalg import mirror
from estimkit._kernels.space import _exponential as exponential_at
from estimkit._kernels.space import _shortfall as shortfall
from estimkit._kernels.space import minus, normalize

_INSIDE = 0.1  # deviations


class Around(Struct):
    """One of a link's routines, which a stage here runs together with its own work."""

    routine: Routine
    link: Link
    chol: Matrix  # the factor of the link's P_post, or empty


@kernel
def turn_rows(space: Array, step: Array, A: Array) -> None:
    """A's rows, from a state's axes to those of the state ⊞ step."""
    for r in range(1, len(space), WIDTH):
        if space[r] == TURN:
            w, x, y, z = exponential_at(space, r, step)
            i, j, k = space[r + 5], space[r + 6], space[r + 7]
            for column in range(A.shape[1]):
                a, b, c = A[i, column], A[j, column], A[k, column]
                d, e, f = 2 * (z * b - y * c), 2 * (x * c - z * a), 2 * (y * a - x * b)
                A[i, column] = a + w * d + z * e - y * f
                A[j, column] = b + w * e + x * f - z * d
                A[k, column] = c + w * f + y * d - x * e


@kernel
def turn_posterior(s: Around) -> None:
    link = s.link
    if len(s.chol):
        turn_rows(link.state_space, link.offset, s.chol)
    else:
        turn_rows(link.state_space, link.offset, link.P_post)
        turn_rows(link.state_space, link.offset, link.P_post.T)
        mirror(link.P_post)


@Stage
def update_and_turn(s: Around) -> int:
    status, link = run(s.routine), s.link
    if status:
        return status
    minus(link.state_space, link.offset, link.x_post, link.x)
    turn_posterior(s)
    return 0


@Stage
def refactor(s: RootLink) -> int:
    """Make chol_post triangular again, and P_post its square."""
    n = len(s.P)
    for i in range(n):
        for k in range(s.sources.shape[1]):
            s.sources[i, k] = 0.0
        for k in range(n):
            s.sources[i, k] = s.chol_post[i, k]
        s.joint_floor[i] = s.joint_floor[len(s.J) + i]
    orthogonalize(s, 0, n, n)
    extract(s, 0, s.chol_post, s.P_post)
    return 0


class Pair(Struct):
    first: Routine
    second: Routine


@Stage
def run_pair(s: Pair) -> int:
    return run(s.first) or run(s.second)


@Stage
def turn_and_blend(s: Around) -> int:
    """The smoother's gain then leads from one smoothed state's axes to the other's."""
    link = s.link
    turn_rows(link.space, link.residual, link.Kt)
    turn_rows(link.state_space, link.offset, link.Kt.T)
    turn_posterior(s)
    return run(s.routine)


@Stage
def linearize_inside(s: Around) -> int:
    """At a bound itself a sensor may have no slope, as a square root has none at zero."""
    link, space = s.link, s.link.state_space
    for r in range(1, len(space), WIDTH):
        if space[r] == BOUND:
            entry, dim = space[r + 1], space[r + 2]
            margin = _INSIDE * space[r + 3] * np.sqrt(link.P[dim, dim])
            link.about[entry] += shortfall(space, r, link.about[entry] - margin)[1]
    normalize(space, link.about)
    return run(s.routine)
