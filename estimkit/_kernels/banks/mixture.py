"""One Gaussian with the mean and covariance of a weighted sum of them."""

from __future__ import annotations

import numpy as np

from estimkit._compiler.native.intrinsics import caster
from estimkit._compiler.native.stage import kernel
from estimkit._compiler.native.struct import IntMatrix, IntVector, Matrix, Struct, Vector
from estimkit._data.types import Array
from estimkit._kernels.linalg import fill, mirror, wrap


class MixturePart(Struct):
    x: Vector
    P: Matrix


class Mixture(Struct):
    """A part that lacks an entry takes it from the stand-in, uncorrelated with its own."""

    parts: IntVector  # the address of each MixturePart
    places: IntMatrix  # for each part, where it keeps each entry of x, or -1
    partial: int  # whether any place is -1
    angles: IntVector
    stand_in: MixturePart
    x: Vector
    P: Matrix
    offset: Vector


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
def heaviest(weights: Array) -> int:
    best = 0
    for i in range(len(weights)):
        if weights[i] > weights[best]:
            best = i
    return best


@kernel
def entry(s: Mixture, i: int, a: int) -> float:
    place = s.places[i, a]
    return s.stand_in.x[a] if place < 0 else _part_at(s.parts[i]).x[place]


@kernel
def set_offset(s: Mixture, i: int) -> None:
    for a in range(len(s.x)):
        s.offset[a] = entry(s, i, a) - s.x[a]
    wrap(s.offset, s.angles)


@kernel
def merge(s: Mixture, weights: Array) -> None:
    """x = Σ wᵢ xᵢ,  P = Σ wᵢ (Pᵢ + (xᵢ - x)(xᵢ - x)ᵀ). Angles go by the heaviest part's."""
    x, P, offset, lead = s.x, s.P, s.offset, heaviest(weights)
    for a in range(len(x)):
        x[a] = entry(s, lead, a)
    for i in range(len(weights)):
        if weights[i] > 0.0:
            for a in range(len(x)):
                offset[a] = entry(s, i, a) - entry(s, lead, a)
            wrap(offset, s.angles)
            for a in range(len(x)):
                x[a] += weights[i] * offset[a]
    wrap(x, s.angles)

    fill(P, 0.0)
    for i in range(len(weights)):
        if weights[i] > 0.0:
            set_offset(s, i)
            own, places = _part_at(s.parts[i]).P, s.places[i]
            for a in range(len(x)):
                for b in range(a + 1):
                    spread = offset[a] * offset[b]
                    if places[a] >= 0 and places[b] >= 0:
                        spread += own[places[a], places[b]]
                    elif places[a] < 0 and places[b] < 0:
                        spread += s.stand_in.P[a, b]
                    P[a, b] += weights[i] * spread
    mirror(P)


@kernel
def average_holders(s: Mixture, log_weights: Array, weights: Array) -> None:
    """Make the stand-in: each entry's mean and variance over the parts that have it."""
    x, P = s.stand_in.x, s.stand_in.P
    for a in range(len(x)):
        for i in range(len(weights)):
            weights[i] = -np.inf if s.places[i, a] < 0 else max(log_weights[i], -1e300)
        normalize(weights, weights)
        is_angle = False
        for k in range(len(s.angles)):
            is_angle |= s.angles[k] == a
        lead = entry(s, heaviest(weights), a)
        shift = square = 0.0
        for i in range(len(weights)):
            if weights[i] > 0.0:
                place, offset = s.places[i, a], entry(s, i, a) - lead
                if is_angle:
                    offset -= 2 * np.pi * np.floor(offset / (2 * np.pi) + 0.5)
                shift += weights[i] * offset
                square += weights[i] * (_part_at(s.parts[i]).P[place, place] + offset * offset)
        x[a], P[a, a] = lead + shift, max(square - shift * shift, 0.0)
