"""The means of many series that share their gains, a block of series at a time."""

from __future__ import annotations

from estimkit._compiler.native.products import LANES, combine_lanes
from estimkit._compiler.native.stage import Stage, kernel
from estimkit._compiler.native.struct import Matrix, Struct, Vector
from estimkit._kernels.linalg import copy_vector


class SharedGain(Struct):
    """A column of `before` is a series' last mean and its new row. `steps` holds each step's
    linear map from that to a column of `after`: the new mean, and the whitened innovation."""

    z: Matrix  # one row a series, like `mean`
    x0: Matrix
    steps: Matrix
    mean: Matrix
    nis: Vector
    before: Matrix
    after: Matrix
    first: int
    stop: int


@kernel
def filter_block(s: SharedGain, first: int, stop: int) -> None:
    before, after, steps = s.before, s.after, s.steps
    z, mean, nis = s.z[first:stop], s.mean[first:stop], s.nis[first:stop]
    size, n = len(before), s.x0.shape[1]
    for lane in range(len(z)):
        copy_vector(before[:n, lane], s.x0[first + lane if len(s.x0) > 1 else 0])
    for k in range(len(steps) // size):
        for j in range(size - n):
            copy_vector(before[n + j, : len(z)], z[:, k * (size - n) + j])
        for i in range(size):
            combine_lanes(after[i], steps[k * size + i], before)
        for i in range(n):
            copy_vector(mean[:, k * n + i], after[i])
        for j in range(n, size):
            whitened = after[j]
            for lane in range(len(nis)):
                nis[lane] += whitened[lane] * whitened[lane]
        before, after = after, before


@Stage
def filter_blocks(s: SharedGain) -> int:
    for first in range(s.first, s.stop, LANES):
        filter_block(s, first, min(first + LANES, s.stop))
    return 0
