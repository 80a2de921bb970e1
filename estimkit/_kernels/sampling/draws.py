"""Random numbers whose whole state is one integer, which a tape or a pickle can carry.

The bits are SplitMix64's (Steele, Lea and Flood, 2014), and normals come from a ziggurat
(Marsaglia and Tsang, 2000). A stored stream continues from its integer, so these sequences are
part of what later releases keep.
"""

from __future__ import annotations

import math

import numpy as np

from estimkit._compiler.native.stage import kernel
from estimkit._compiler.native.struct import Struct
from estimkit._data.types import Array

_STRIDE = np.uint64(0x9E3779B97F4A7C15)
_MIX_1, _MIX_2 = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)
_LAYERS = 256
_TAIL = 3.6541528853610088  # where the lowest of 256 layers of equal area meets the tail


def _layer_edges() -> Array:
    height = math.exp(-0.5 * _TAIL**2)
    area = _TAIL * height + math.sqrt(math.pi / 2) * math.erfc(_TAIL / math.sqrt(2))
    edges = [area / height, _TAIL]
    while len(edges) < _LAYERS:
        height += area / edges[-1]
        edges.append(math.sqrt(-2 * math.log(height)))
    return np.array([*edges, 0.0])


_EDGES = _layer_edges()
_HEIGHTS = np.exp(-0.5 * _EDGES**2)


class RandomSource(Struct):
    position: int


@kernel
def random_bits(s: RandomSource) -> int:
    bits = np.uint64(s.position) + _STRIDE
    s.position = np.int64(bits)  # type: ignore[assignment]
    bits = (bits ^ (bits >> np.uint64(30))) * _MIX_1
    bits = (bits ^ (bits >> np.uint64(27))) * _MIX_2
    return np.int64(bits ^ (bits >> np.uint64(31)))  # type: ignore[return-value]


@kernel
def uniform(s: RandomSource) -> float:
    """Strictly between 0 and 1."""
    return ((random_bits(s) >> 12) + 0.5) * 2.0**-52 + 0.5


@kernel
def exponential(s: RandomSource) -> float:
    return -np.log(uniform(s))


@kernel
def _normal_tail(s: RandomSource) -> float:
    while True:
        excess = exponential(s) / _TAIL
        if 2.0 * exponential(s) > excess * excess:
            return _TAIL + excess


@kernel
def standard_normal(s: RandomSource) -> float:
    while True:
        bits = random_bits(s)
        layer = bits & (_LAYERS - 1)
        x = (bits >> 11) * 2.0**-52 * _EDGES[layer]
        if abs(x) < _EDGES[layer + 1]:
            return x
        if layer == 0:
            return np.copysign(_normal_tail(s), x)
        height = _HEIGHTS[layer] + uniform(s) * (_HEIGHTS[layer + 1] - _HEIGHTS[layer])
        if height < np.exp(-0.5 * x * x):
            return x
