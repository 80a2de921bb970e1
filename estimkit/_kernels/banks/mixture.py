"""One Gaussian with the mean and covariance of a weighted sum of them."""

from __future__ import annotations

import numpy as np

from estimkit._compiler.native.intrinsics import caster
from estimkit._compiler.native.stage import kernel
from estimkit._compiler.native.struct import IntMatrix, IntVector, Matrix, Struct, Vector
from estimkit._data.types import Array
from estimkit._kernels.linalg import copy_vector, fill, heaviest, mirror
from estimkit._kernels.space import mean, minus, plus


class MixturePart(Struct):
    x: Vector
    P: Matrix


class Mixture(Struct):
    """A part that lacks an entry takes it from the stand-in, uncorrelated with its own."""

    parts: IntVector  # the address of each MixturePart
    places: IntMatrix  # for each part, where it keeps each entry of x, or -1
    dims: IntMatrix  # and each row of P
    partial: int  # whether any place is -1
    space: IntVector
    stand_in: MixturePart
    x: Vector
    P: Matrix
    points: Matrix
    deviations: Matrix
    step: Vector


_part_at = caster(MixturePart)


@kernel
def normalize(log_weights: Array, weights: Array) -> float:
    """Fill `weights` so that they sum to one, and give the log of the sum that they had."""
    top = -np.inf
    for i in range(len(weights)):
        top = max(top, log_weights[i])
    total = 0.0
    for i in range(len(weights)):
        weights[i] = 1.0 if log_weights[i] == top else np.exp(log_weights[i] - top)
        total += weights[i]
    for i in range(len(weights)):
        weights[i] /= total
    return top + np.log(total)


@kernel
def gather(s: Mixture, i: int, out: Array) -> None:
    """Part i's mean."""
    for a in range(len(out)):
        place = s.places[i, a]
        out[a] = s.stand_in.x[a] if place < 0 else _part_at(s.parts[i]).x[place]


@kernel
def merge(s: Mixture, weights: Array) -> None:
    """x = Σ wᵢ xᵢ,  P = Σ wᵢ (Pᵢ + (xᵢ - x)(xᵢ - x)ᵀ)."""
    P, lead = s.P, heaviest(weights)
    for i in range(len(weights)):
        gather(s, i if weights[i] > 0.0 else lead, s.points[i])
    copy_vector(s.x, s.points[lead])
    mean(s.space, s.x, s.points, weights, s.deviations, s.step)
    fill(P, 0.0)
    for i in range(len(weights)):
        if weights[i] > 0.0:
            own, dims, offset = _part_at(s.parts[i]).P, s.dims[i], s.deviations[i]
            for a in range(len(P)):
                for b in range(a + 1):
                    spread = offset[a] * offset[b]
                    if dims[a] >= 0 and dims[b] >= 0:
                        spread += own[dims[a], dims[b]]
                    elif dims[a] < 0 and dims[b] < 0:
                        spread += s.stand_in.P[a, b]
                    P[a, b] += weights[i] * spread
    mirror(P)


@kernel
def weigh_holders(places: Array, log_weights: Array, weights: Array) -> None:
    for i in range(len(weights)):
        weights[i] = -np.inf if places[i] < 0 else max(log_weights[i], -1e300)
    normalize(weights, weights)


@kernel
def average_holders(s: Mixture, log_weights: Array, weights: Array) -> None:
    """Make the stand-in: each entry's mean and variance over the parts that have it."""
    x, P = s.stand_in.x, s.stand_in.P
    for a in range(len(x)):
        weigh_holders(s.places[:, a], log_weights, weights)
        lead = heaviest(weights)
        x[a] = _part_at(s.parts[lead]).x[s.places[lead, a]]
    for i in range(len(weights)):
        gather(s, i, s.points[i])
        minus(s.space, s.deviations[i], s.points[i], x)
    for a in range(len(P)):
        weigh_holders(s.dims[:, a], log_weights, weights)
        shift = square = 0.0
        for i in range(len(weights)):
            if weights[i] > 0.0:
                dim, offset = s.dims[i, a], s.deviations[i, a]
                shift += weights[i] * offset
                square += weights[i] * (_part_at(s.parts[i]).P[dim, dim] + offset * offset)
        s.step[a], P[a, a] = shift, max(square - shift * shift, 0.0)
    plus(s.space, x, x, s.step)
