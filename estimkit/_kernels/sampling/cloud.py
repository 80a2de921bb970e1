"""Weighted points, and as much of their mean and covariance as has been asked for."""

from __future__ import annotations

import numpy as np

from estimkit._compiler.native.intrinsics import run
from estimkit._compiler.native.stage import Stage, kernel
from estimkit._compiler.native.struct import IntVector, Matrix, Routine, Struct, Vector
from estimkit._data.types import Array
from estimkit._kernels.linalg import add, difference, mirror, multiply, wrap

NOTHING, MEAN, VARIANCE, COV = range(4)  # each level includes those before it


class Cloud(Struct):
    points: Matrix
    weights: Vector  # they sum to 1
    angles: IntVector
    correction: float  # N / (N - 1) for a sample covariance
    noise: Matrix  # added to the covariance: empty, a matrix, or one row for a diagonal
    target: Vector  # empty, or what `innovation` compares the mean with

    level: int
    centre: Routine
    spread: Routine
    mean: Vector
    innovation: Vector
    variance: Vector
    cov: Matrix

    deviations: Matrix
    weighted: Matrix
    offset: Vector


@kernel
def _choose_origin(s: Cloud) -> None:
    """The heaviest point, which makes equal points exact; for an angle, the circular mean."""
    points, weights, heaviest = s.points, s.weights, 0
    for i in range(len(weights)):
        if weights[i] > weights[heaviest]:
            heaviest = i
    for j in range(len(s.mean)):
        s.mean[j] = points[heaviest, j]
    for j in s.angles:
        sine, cosine = 0.0, 0.0
        for i in range(len(weights)):
            sine += weights[i] * np.sin(points[i, j] - s.mean[j])
            cosine += weights[i] * np.cos(points[i, j] - s.mean[j])
        s.mean[j] += np.arctan2(sine, cosine)


@kernel
def subtract_from_rows(A: Array, v: Array) -> None:
    for i in range(len(A)):
        for j in range(len(v)):
            A[i, j] -= v[j]


@kernel
def remove_mean(A: Array, weights: Array, mean: Array) -> None:
    """Take the weighted mean of the rows out of A, and leave it in `mean`."""
    for j in range(len(mean)):
        mean[j] = 0.0
    for i in range(len(A)):
        for j in range(len(mean)):
            mean[j] += weights[i] * A[i, j]
    subtract_from_rows(A, mean)


@Stage
def centre(s: Cloud) -> int:
    """The mean, and each point's deviation from it."""
    _choose_origin(s)
    points, deviations, mean, angles = s.points, s.deviations, s.mean, s.angles
    for i in range(len(points)):
        difference(deviations[i], points[i], mean, angles)
    remove_mean(deviations, s.weights, s.offset)
    for j in range(len(mean)):
        mean[j] += s.offset[j]
    wrap(mean, angles)
    if len(s.target):
        difference(s.innovation, s.target, mean, angles)
    return 0


@Stage
def spread_of(s: Cloud) -> int:
    """The variances and the covariance, from the deviations, if the level includes them."""
    if s.level < VARIANCE:
        return 0
    deviations, weighted, variance, noise = s.deviations, s.weighted, s.variance, s.noise
    for j in range(len(variance)):
        variance[j] = noise[j if len(noise) > 1 else 0, j] if len(noise) else 0.0
    for i in range(len(deviations)):
        weight = s.correction * s.weights[i]
        for j in range(len(variance)):
            weighted[i, j] = weight * deviations[i, j]
            variance[j] += weighted[i, j] * deviations[i, j]
    if s.level == COV:
        multiply(s.cov, weighted.T, deviations)
        if len(noise) > 1:
            add(s.cov, noise, 1.0)
        for j in range(len(variance)):
            s.cov[j, j] = variance[j]
        mirror(s.cov)
    return 0


@kernel
def summarize(s: Cloud) -> None:
    if s.level > NOTHING:
        run(s.centre)
        run(s.spread)
