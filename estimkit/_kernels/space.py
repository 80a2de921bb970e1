"""Arithmetic on states and measurements. `space` is the `code` of a `Space`.

A point and a step may differ in length: covariances are those of steps.
"""

import numpy as np

from estimkit._compiler.native.stage import kernel
from estimkit._data import space as spaces
from estimkit._data.types import Array
from estimkit._kernels.linalg import remove_mean

_wrap = kernel(spaces.wrap)


@kernel
def normalize(space: Array, x: Array) -> None:
    for i in range(len(space)):
        x[space[i]] = _wrap(x[space[i]])


@kernel
def plus(space: Array, out: Array, x: Array, step: Array) -> None:
    """out = x ⊞ step. `out` may be x."""
    for i in range(len(out)):
        out[i] = x[i] + step[i]
    normalize(space, out)


@kernel
def minus(space: Array, out: Array, a: Array, b: Array) -> None:
    """out = a ⊟ b, the shortest step from b to a."""
    for i in range(len(out)):
        out[i] = a[i] - b[i]
    normalize(space, out)


@kernel
def plus_rows(space: Array, out: Array, points: Array, steps: Array) -> None:
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            out[i, j] = points[i, j] + steps[i, j]
    for i in range(len(out) if len(space) else 0):
        normalize(space, out[i])


@kernel
def entry_minus(space: Array, j: int, a: float, b: float) -> float:
    """`minus` for entry j alone."""
    for i in range(len(space)):
        if space[i] == j:
            return _wrap(a - b)
    return a - b


@kernel
def mean(
    space: Array, x: Array, points: Array, weights: Array, deviations: Array, step: Array
) -> None:
    """Move x, which starts among the points, to their mean. Leaves their deviations from it."""
    for i in range(len(points)):
        minus(space, deviations[i], points[i], x)
    remove_mean(deviations, weights, step)
    plus(space, x, x, step)


@kernel
def move_among(space: Array, x: Array, points: Array, weights: Array) -> None:
    """A start for `mean`, for points that may lie all round a circle: their circular mean."""
    for j in space:
        sine, cosine = 0.0, 0.0
        for i in range(len(weights)):
            sine += weights[i] * np.sin(points[i, j] - x[j])
            cosine += weights[i] * np.cos(points[i, j] - x[j])
        x[j] += np.arctan2(sine, cosine)
