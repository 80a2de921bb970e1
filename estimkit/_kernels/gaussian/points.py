"""The rule of weighted points: a function's mean, best linear fit, and what the fit leaves."""

from __future__ import annotations

from estimkit._compiler.native.intrinsics import run
from estimkit._compiler.native.stage import Stage, kernel
from estimkit._compiler.native.struct import IntVector, Matrix, Routine, Scratch, Struct, Vector
from estimkit._kernels.linalg import (
    add_product,
    copy,
    copy_vector,
    leading_cholesky,
    mirror,
    multiply,
    select,
    subtract_row,
)
from estimkit._kernels.space import mean, plus


class Points(Struct):
    x: Vector
    P: Matrix
    chol_P: Matrix
    width: int  # the function reads only so many of the first states
    factored: int  # whether the filter keeps chol_P itself

    unit: Matrix  # the points for a standard normal, one a row
    mean_weights: Vector
    cov_weights: Vector
    central: int  # whether to take the remainder from second differences instead

    points: Matrix
    images: Matrix
    state_space: IntVector
    space: IntVector  # of the images
    value: Vector
    J: Matrix
    given: Matrix
    noise: Matrix

    draw: Routine
    evaluate: Routine
    regress: Routine
    offsets: Scratch
    deviations: Scratch
    step: Scratch  # one row
    weighted: Scratch
    slope_t: Scratch


@Stage
def transform(s: Points) -> int:
    return run(s.draw) or run(s.evaluate) or run(s.regress)


@Stage
def draw(s: Points) -> int:
    if not s.factored:
        leading_cholesky(s.P, s.chol_P, s.width)
    multiply(s.offsets, s.unit, s.chol_P.T)
    for p in range(len(s.points)):
        plus(s.state_space, s.points[p], s.x, s.offsets[p])
    return 0


@kernel
def weigh(s: Points) -> None:
    weighted, deviations = s.weighted, s.deviations
    for p in range(len(deviations)):
        weight = s.cov_weights[p]
        for j in range(deviations.shape[1]):
            weighted[p, j] = weight * deviations[p, j]


@kernel
def unwhiten(s: Points) -> None:
    """J = slope chol_P⁻¹, working on the transpose so that each step is a whole row."""
    slope_t, chol, J = s.slope_t, s.chol_P, s.J
    for i in range(s.width - 1, -1, -1):
        for k in range(i + 1, s.width):
            subtract_row(slope_t, i, k, chol[k, i])
        inverse = select(chol[i, i] > 0.0, 1.0 / chol[i, i], 0.0)
        for j in range(len(J)):
            slope_t[i, j] *= inverse
            J[j, i] = slope_t[i, j]


@Stage
def regress(s: Points) -> int:
    """Fit images ≈ value + slope unit. Then J = slope chol_P⁻¹, and the rest joins the noise."""
    copy_vector(s.value, s.images[0])
    mean(s.space, s.value, s.images, s.mean_weights, s.deviations, s.step[0])
    weigh(s)
    multiply(s.slope_t, s.unit.T, s.weighted)
    add_product(s.deviations, s.unit, s.slope_t, -1.0)
    if s.central:
        # What is left at ±h along an axis, less what is left at the centre, is half of the
        # second difference. Its weight of (h² - 1) / h⁴ is shared between the two points.
        h_squared = 0.5 / s.mean_weights[1]
        for p in range(len(s.images) - 1, -1, -1):
            for j in range(len(s.J)):
                s.deviations[p, j] -= s.deviations[0, j]
                s.weighted[p, j] = s.deviations[p, j] * (h_squared - 1.0) / (2 * h_squared**2)
    else:
        weigh(s)
    copy(s.noise, s.given)
    add_product(s.noise, s.weighted.T, s.deviations, 1.0)
    mirror(s.noise)
    unwhiten(s)
    return 0
