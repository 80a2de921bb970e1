"""The rule of weighted points: a function's mean, best linear fit, and what the fit leaves."""

from __future__ import annotations

from estimkit._compiler.intrinsics import run
from estimkit._compiler.stage import Stage, kernel
from estimkit._compiler.struct import IntVector, Matrix, Routine, Scratch, Struct, Vector
from estimkit._kernels.linalg import (
    add_product,
    cholesky,
    copy,
    mirror,
    multiply,
    select,
    wrap,
)


class Points(Struct):
    x: Vector
    P: Matrix
    chol_P: Matrix
    factored: int  # whether the filter keeps chol_P itself

    unit: Matrix  # the points for a standard normal, one a row
    mean_weights: Vector
    cov_weights: Vector
    central: int  # whether to take the remainder from second differences instead

    points: Matrix
    images: Matrix
    angles: IntVector
    value: Vector
    J: Matrix
    given: Matrix
    noise: Matrix

    draw: Routine
    evaluate: Routine
    regress: Routine
    deviations: Scratch
    weighted: Scratch
    slope: Scratch


@Stage
def transform(s: Points) -> int:
    return run(s.draw) or run(s.evaluate) or run(s.regress)


@Stage
def draw(s: Points) -> int:
    if not s.factored:
        cholesky(s.P, s.chol_P)
    multiply(s.points, s.unit, s.chol_P.T)
    for p in range(len(s.points)):
        for i in range(len(s.x)):
            s.points[p, i] += s.x[i]
    return 0


@kernel
def centre(s: Points) -> None:
    """The weighted mean. Measuring from the first image keeps angles on one branch."""
    for p in range(len(s.images)):
        for j in range(len(s.value)):
            s.deviations[p, j] = s.images[p, j] - s.images[0, j]
        wrap(s.deviations[p], s.angles)
    for j in range(len(s.value)):
        mean = 0.0
        for p in range(len(s.images)):
            mean += s.mean_weights[p] * s.deviations[p, j]
        s.value[j] = s.images[0, j] + mean
        for p in range(len(s.images)):
            s.deviations[p, j] -= mean


@kernel
def weigh(s: Points) -> None:
    for p in range(len(s.images)):
        for j in range(len(s.value)):
            s.weighted[p, j] = s.cov_weights[p] * s.deviations[p, j]


@Stage
def regress(s: Points) -> int:
    """Fit images ≈ value + slope unit. Then J = slope chol_P⁻¹, and the rest joins the noise."""
    centre(s)
    weigh(s)
    multiply(s.slope, s.weighted.T, s.unit)
    add_product(s.deviations, s.unit, s.slope.T, -1.0)
    if s.central:
        # What is left at ±h along an axis, less what is left at the centre, is half of the
        # second difference. Its weight of (h² - 1) / h⁴ is shared between the two points.
        h_squared = 0.5 / s.mean_weights[1]
        for p in range(len(s.images) - 1, -1, -1):
            for j in range(len(s.value)):
                s.deviations[p, j] -= s.deviations[0, j]
                s.weighted[p, j] = s.deviations[p, j] * (h_squared - 1.0) / (2 * h_squared**2)
    else:
        weigh(s)
    copy(s.noise, s.given)
    add_product(s.noise, s.weighted.T, s.deviations, 1.0)
    mirror(s.noise)
    for i in range(len(s.x) - 1, -1, -1):
        inverse = select(s.chol_P[i, i] > 0.0, 1.0 / s.chol_P[i, i], 0.0)
        for j in range(len(s.value)):
            rest = s.slope[j, i]
            for k in range(i + 1, len(s.x)):
                rest -= s.J[j, k] * s.chol_P[k, i]
            s.J[j, i] = rest * inverse
    return 0
