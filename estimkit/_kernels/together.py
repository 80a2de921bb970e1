"""The means of many series that share their gains, a block of series at a time."""

from __future__ import annotations

from estimkit._compiler.stage import Stage, kernel
from estimkit._compiler.struct import Matrix, Struct, Vector
from estimkit._kernels.linalg import multiply


class Together(Struct):
    """A column of `before` is a series' last mean and its new row. `steps` holds each step's
    linear map from that to a column of `after`: the new mean, and the whitened innovation."""

    z: Matrix
    x0: Matrix
    steps: Matrix
    mean: Matrix
    distance: Vector
    before: Matrix
    after: Matrix
    first: int
    stop: int


@kernel
def filter_block(s: Together, first: int, count: int) -> None:
    before, after, z, mean, distance = s.before, s.after, s.z, s.mean, s.distance[first:]
    size, n = len(before), mean.shape[1]
    n_steps = len(s.steps) // size
    for lane in range(count):
        for i in range(n):
            before[i, lane] = s.x0[first + lane if len(s.x0) > 1 else 0, i]
    for k in range(n_steps):
        for j in range(size - n):
            for lane in range(count):
                before[n + j, lane] = z[(first + lane) * n_steps + k, j]
        multiply(after, s.steps[k * size : (k + 1) * size], before)
        for i in range(n):
            for lane in range(count):
                mean[(first + lane) * n_steps + k, i] = before[i, lane] = after[i, lane]
        for j in range(n, size):
            for lane in range(count):
                distance[lane] += after[j, lane] * after[j, lane]


@Stage
def filter_blocks(s: Together) -> int:
    lanes = s.before.shape[1]
    for first in range(s.first, s.stop, lanes):
        filter_block(s, first, min(lanes, s.stop - first))
    return 0
