"""Arithmetic on states and measurements. `space` is the `code` of a `Space`.

A point and a step may differ in length: covariances are those of steps.
"""

import numpy as np

from estimkit._compiler.native.stage import kernel
from estimkit._data import quaternions
from estimkit._data import space as spaces
from estimkit._data.space import ANGLE, BOUND, PLAIN, TURN, WIDTH
from estimkit._data.types import Array
from estimkit._kernels.linalg import remove_mean, select

_wrap = kernel(spaces.wrap)
_product = kernel(quaternions.product)


@kernel
def has_records(space: Array) -> bool:
    return len(space) > 0 and space[0] < 0


@kernel
def turn_at(space: Array, r: int, x: Array) -> tuple[float, float, float, float]:
    """The quaternion of the record at r."""
    return x[space[r + 1]], x[space[r + 2]], x[space[r + 3]], x[space[r + 4]]


@kernel
def _exponential(space: Array, r: int, step: Array) -> tuple[float, float, float, float]:
    x, y, z = step[space[r + 5]], step[space[r + 6]], step[space[r + 7]]
    angle = np.sqrt(x * x + y * y + z * z)
    share = select(angle < 1e-9, 0.5, np.sin(0.5 * angle) / angle)
    return np.cos(0.5 * angle), share * x, share * y, share * z


@kernel
def _shortfall(space: Array, r: int, value: float) -> tuple[float, float]:
    """The bound of the record at r, and how far outside it a value lies; 0 if it is inside."""
    bound = space[r + 4] * 2.0 ** space[r + 5]
    return bound, select((bound - value) * space[r + 3] > 0.0, bound - value, 0.0)


@kernel
def normalize(space: Array, x: Array) -> None:
    if not has_records(space):
        for i in range(len(space)):
            x[space[i]] = _wrap(x[space[i]])
        return
    for r in range(1, len(space), WIDTH):
        entry = space[r + 1]
        if space[r] == TURN:
            q = turn_at(space, r, x)
            scale = 1.0 / np.sqrt(q[0] * q[0] + q[1] * q[1] + q[2] * q[2] + q[3] * q[3])
            for i in range(4):
                x[space[r + 1 + i]] *= scale
        elif space[r] == ANGLE:
            x[entry] = _wrap(x[entry])
        elif space[r] == BOUND:
            bound, short = _shortfall(space, r, x[entry])
            x[entry] = select(short == 0.0, x[entry], bound)


@kernel
def plus(space: Array, out: Array, x: Array, step: Array) -> None:
    """out = x ⊞ step. `out` may be x."""
    if not has_records(space):
        for i in range(len(out)):
            out[i] = x[i] + step[i]
    else:
        for r in range(1, len(space), WIDTH):
            if space[r] == PLAIN:
                for i in range(space[r + 3]):
                    out[space[r + 1] + i] = x[space[r + 1] + i] + step[space[r + 2] + i]
            elif space[r] == TURN:
                q = _product(turn_at(space, r, x), _exponential(space, r, step))
                for i in range(4):
                    out[space[r + 1 + i]] = q[i]
    normalize(space, out)


@kernel
def minus(space: Array, out: Array, a: Array, b: Array) -> None:
    """out = a ⊟ b, the shortest step from b to a. A shorter `a` is a step from the origin."""
    if not has_records(space):
        for i in range(len(out)):
            out[i] = a[i] - b[i]
        normalize(space, out)
        return
    is_step = len(a) < len(b)
    for r in range(1, len(space), WIDTH):
        entry, dim = space[r + 1], space[r + 2]
        if space[r] == PLAIN:
            for i in range(space[r + 3]):
                out[dim + i] = a[(dim if is_step else entry) + i] - b[entry + i]
        elif space[r] == ANGLE:
            out[dim] = _wrap(out[dim])
        elif space[r] == TURN:
            p = turn_at(space, r, b)
            q = _exponential(space, r, a) if is_step else turn_at(space, r, a)
            q = _product((p[0], -p[1], -p[2], -p[3]), q)
            sine = np.sqrt(q[1] * q[1] + q[2] * q[2] + q[3] * q[3])
            gain = select(sine > 0.0, 2.0 * np.arctan2(sine, abs(q[0])) / sine, 0.0)
            for i in range(3):
                out[space[r + 5 + i]] = select(q[0] < 0.0, -gain, gain) * q[1 + i]


@kernel
def keep_within(space: Array, x: Array, step: Array, P: Array) -> None:
    """Change a step that would take x past a bound, by the least that P finds likely."""
    for r in range(1, len(space) if has_records(space) else 0, WIDTH):
        if space[r] == BOUND:
            dim = space[r + 2]
            short = _shortfall(space, r, x[space[r + 1]] + step[dim])[1]
            pull = select(P[dim, dim] > 0.0, short / P[dim, dim], 0.0)
            for i in range(len(P)):
                step[i] += pull * P[dim, i]


@kernel
def plus_rows(space: Array, out: Array, points: Array, steps: Array) -> None:
    if len(space):
        for i in range(len(out)):
            plus(space, out[i], points[i], steps[i])
        return
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            out[i, j] = points[i, j] + steps[i, j]


@kernel
def entry_minus(space: Array, j: int, a: float, b: float) -> float:
    """`minus` for entry j alone, of a space that has no records."""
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
    first, stride = (1, WIDTH) if has_records(space) else (0, 1)
    for r in range(first, len(space), stride):
        if first and space[r] != ANGLE:
            continue
        j = space[r + first]
        sine, cosine = 0.0, 0.0
        for i in range(len(weights)):
            sine += weights[i] * np.sin(points[i, j] - x[j])
            cosine += weights[i] * np.cos(points[i, j] - x[j])
        x[j] += np.arctan2(sine, cosine)
