"""The one calling convention of model functions, on both sides of the compiler."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from estimkit._compiler.native.struct import Matrix, Struct, Vector
from estimkit._data.space import Space
from estimkit._data.types import Array

Body = Callable[[Array, Array, Array], Array]
RAISED = 1  # the status of a call whose function raised in Python


class Call(Struct):
    """out[i] = function(x[i], now, params) for each row of x, and J at the last one if wanted."""

    x: Matrix
    now: Vector
    params: Vector
    out: Matrix
    J: Matrix
    G: Matrix  # only for a linear map: out[i] = J x[i] + G now
    P: Matrix  # only for a Jacobian that takes differences: the covariance of x, or zeros


class Definition(NamedTuple):
    """A function in a form that runs on floats and on recording scalars alike.

    `body(x, now, params)` gives a vector. `jacobian`, if there is one, gives the top left block
    of the Jacobian in place of the derived one. `now` and `params` are typical values.
    """

    body: Body
    n_in: int
    n_out: int
    now: Array
    params: Array
    jacobian: Body | None = None
    space: Space | None = None  # of the result, if it is not flat
