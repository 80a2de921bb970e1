"""Weighted points, and as much of their mean and covariance as has been asked for."""

from __future__ import annotations

from estimkit._compiler.native.intrinsics import run
from estimkit._compiler.native.stage import Stage, kernel
from estimkit._compiler.native.struct import IntVector, Matrix, Routine, Struct, Vector
from estimkit._kernels.linalg import add, copy_vector, heaviest, mirror, multiply
from estimkit._kernels.space import mean, minus, move_among

NOTHING, MEAN, VARIANCE, COV = range(4)  # each level includes those before it


class Cloud(Struct):
    points: Matrix
    weights: Vector  # they sum to 1
    space: IntVector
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


@Stage
def centre(s: Cloud) -> int:
    """The mean and the deviations. Starting from the heaviest point makes equal points exact."""
    copy_vector(s.mean, s.points[heaviest(s.weights)])
    move_among(s.space, s.mean, s.points, s.weights)
    mean(s.space, s.mean, s.points, s.weights, s.deviations, s.offset)
    if len(s.target):
        minus(s.space, s.innovation, s.target, s.mean)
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
