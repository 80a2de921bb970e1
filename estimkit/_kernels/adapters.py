"""What follows a model's function where its states are not plain numbers."""

from __future__ import annotations

from estimkit._compiler.native.intrinsics import run
from estimkit._compiler.native.stage import Stage, kernel
from estimkit._compiler.native.struct import IntVector, Matrix, Routine, Struct, Vector
from estimkit._data import quaternions
from estimkit._data.space import PLAIN, TURN, WIDTH
from estimkit._data.types import Array
from estimkit._kernels.linalg import copy, fill
from estimkit._kernels.space import has_records, turn_at
from estimkit._kernels.sweep import DT

_product = kernel(quaternions.product)


class Tangent(Struct):
    """From the Jacobian of entries by entries to that of steps by steps: the error state's."""

    function: Routine
    state_space: IntVector
    space: IntVector
    x: Vector
    y: Vector  # the function's value, or for a derivative x itself
    rate: Vector  # the derivative, or else empty
    by_entry: Matrix
    halfway: Matrix  # of entries by steps
    J: Matrix


@kernel
def _along(space: Array, out: Array, v: Array, x: Array, is_result: bool) -> None:
    """A quaternion q moves by q ⊗ step / 2, so the step is 2 q* ⊗ change / |q|²."""
    if not has_records(space):
        for i in range(len(out)):
            out[i] = v[i]
        return
    for r in range(1, len(space), WIDTH):
        if space[r] == PLAIN:
            for i in range(space[r + 3]):
                out[space[r + 2] + i] = v[space[r + 1] + i]
        elif space[r] == TURN:
            q = turn_at(space, r, x)
            gain = 2.0 / (q[0] ** 2 + q[1] ** 2 + q[2] ** 2 + q[3] ** 2) if is_result else 0.5
            turned = _product((q[0], -q[1], -q[2], -q[3]), turn_at(space, r, v))
            for i in range(3):
                out[space[r + 5 + i]] = gain * turned[1 + i]


@Stage
def to_tangent(s: Tangent) -> int:
    status = run(s.function)
    for i in range(len(s.halfway)):
        _along(s.state_space, s.halfway[i], s.by_entry[i], s.x, False)
    for j in range(s.J.shape[1]):
        _along(s.space, s.J[:, j], s.halfway[:, j], s.y, True)
    space = s.state_space
    for r in range(1, len(space) if len(s.rate) else 0, WIDTH):
        if space[r] == TURN:  # the body's axes, in which steps lie, turn too
            q = turn_at(space, r, s.x)
            half = _product((q[0], -q[1], -q[2], -q[3]), turn_at(space, r, s.rate))
            for i in range(3):
                a, b = space[r + 5 + (i + 1) % 3], space[r + 5 + (i + 2) % 3]
                s.J[a, b] += half[1 + i]
                s.J[b, a] -= half[1 + i]
    return status


class Redraw(Struct):
    """The states that hold the noises w and v are spent by a step, and the step's Q renews them.

    A step of length zero renews v alone, for the next row's sake.
    """

    function: Routine
    now: Vector
    stands_still: int
    x: Matrix
    out: Matrix
    J: Matrix  # empty if it is not wanted
    n_w: int
    n_v: int
    n_later: int  # the states after those


@Stage
def redraw(s: Redraw) -> int:
    status, spent = 0, s.n_w + s.n_v
    if s.stands_still and s.now[DT] == 0.0:
        copy(s.out, s.x)
        fill(s.J, 1.0)
        spent = s.n_v
    else:
        status = run(s.function)
    for back in range(s.n_later + 1, s.n_later + spent + 1):
        for i in range(len(s.out)):
            s.out[i, s.out.shape[1] - back] = 0.0
        for j in range(len(s.J)):
            s.J[len(s.J) - back, j] = 0.0
    return status
