"""Choosing particles in proportion to their weights."""

from __future__ import annotations

from estimkit._compiler.native.stage import Stage, kernel
from estimkit._compiler.native.struct import IntVector, Struct, Vector
from estimkit._data.types import Array
from estimkit._kernels.sampling.draws import RandomSource, exponential, uniform

SCHEMES = ("systematic", "stratified", "residual", "multinomial")
SYSTEMATIC, STRATIFIED, RESIDUAL, MULTINOMIAL = range(4)


class Resampler(Struct):
    scheme: int
    random: RandomSource
    weights: Vector
    chosen: IntVector
    positions: Vector
    remainders: Vector


@kernel
def _look_up(weights: Array, positions: Array, chosen: Array) -> None:
    """Invert the cumulative weights at sorted positions in (0, 1). A zero weight is never hit."""
    total, last = 0.0, 0
    for i in range(len(weights)):
        total += weights[i]
        last = i if weights[i] > 0.0 else last
    i, reached = 0, weights[0]
    for k in range(len(chosen)):
        while i < last and reached <= positions[k] * total:
            i += 1
            reached += weights[i]
        chosen[k] = i


@kernel
def _multinomial(s: Resampler, weights: Array, chosen: Array) -> None:
    """Sorted uniforms are the partial sums of exponentials, over their total."""
    positions, total = s.positions, 0.0
    for k in range(len(chosen)):
        total += exponential(s.random)
        positions[k] = total
    total += exponential(s.random)
    for k in range(len(chosen)):
        positions[k] /= total
    _look_up(weights, positions, chosen)


@kernel
def _residual(s: Resampler) -> None:
    """Each particle gets the whole part of its share, and the rest are drawn."""
    chosen, filled = s.chosen, 0
    for i in range(len(s.weights)):
        share = len(chosen) * s.weights[i]
        copies = min(int(share), len(chosen) - filled)
        s.remainders[i] = share - copies
        for k in range(filled, filled + copies):
            chosen[k] = i
        filled += copies
    _multinomial(s, s.remainders, chosen[filled:])


@Stage
def resample(s: Resampler) -> int:
    if s.scheme == MULTINOMIAL:
        _multinomial(s, s.weights, s.chosen)
    elif s.scheme == RESIDUAL:
        _residual(s)
    else:
        positions, offset, width = s.positions, uniform(s.random), 1.0 / len(s.chosen)
        for k in range(len(positions)):
            if s.scheme == STRATIFIED:
                offset = uniform(s.random)
            positions[k] = (k + offset) * width
        _look_up(s.weights, positions, s.chosen)
    return 0
