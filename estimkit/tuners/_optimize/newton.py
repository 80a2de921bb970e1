"""The top of a quadratic model, within limits on each coordinate and on each covariance."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy import optimize

from estimkit._data.types import Array

_MARGIN = 1e-9  # standard errors, by which a start that is on a limit counts as inside it


class Cone(NamedTuple):
    """The limit that `room + Σ step[j] basis[j]` stays positive definite."""

    room: Array
    basis: Array

    def at(self, step: Array) -> Array:
        return self.room + np.tensordot(step, self.basis, 1)

    def holds(self, step: Array) -> bool:
        return bool(np.linalg.eigvalsh(self.at(step))[0] > 0)


def newton_step(
    curvature: Array,
    slope: Array,
    low: Array,
    high: Array,
    damping: float = 0.0,
    cones: Sequence[Cone] = (),
) -> Array:
    """The step from `low` to `high` that maximises `slope·step - ½ step·curvature·step`."""
    step, free = np.zeros(len(slope)), (curvature.diagonal() > 0) & (low < high)
    if not free.any():
        return step
    scale = np.sqrt(curvature.diagonal()[free])
    A = curvature[free][:, free] / np.outer(scale, scale) + (damping + 1e-9) * np.eye(len(scale))
    b, low, high = slope[free] / scale, low[free] * scale, high[free] * scale
    solution = np.linalg.solve(A, b)
    if not ((low <= solution) & (solution <= high)).all():
        solution = _within_box(A, b, low, high, solution)
    cones = [Cone(cone.room, cone.basis[free] / scale[:, None, None]) for cone in cones]
    if not all(cone.holds(solution) for cone in cones):
        solution = _within_cones(A, b, low, high, cones, float(b @ solution) / 2)
    step[free] = solution / scale
    return step


def _within_box(A: Array, b: Array, low: Array, high: Array, unlimited: Array) -> Array:
    # Usually the limits that bind are the ones that the unlimited step crosses.
    solution = np.clip(unlimited, low, high)
    inside = solution == unlimited
    if inside.any():
        rest = b[inside] - A[inside][:, ~inside] @ solution[~inside]
        solution[inside] = np.linalg.solve(A[inside][:, inside], rest)
    outward = (b - A @ solution) * (unlimited - solution) >= 0
    if ((low <= solution) & (solution <= high) & (inside | outward)).all():
        return solution
    root = np.linalg.cholesky(A)
    target = scipy.linalg.solve_triangular(root, b, lower=True)
    return np.clip(optimize.lsq_linear(root.T, target, (low, high), method="bvls").x, low, high)


def _within_cones(
    A: Array, b: Array, low: Array, high: Array, cones: Sequence[Cone], weight: float
) -> Array:
    """Damped Newton steps on a logarithmic barrier, whose `weight` falls as they settle."""
    x = np.zeros(len(b))
    for _ in range(200):
        below, above = 1 / (x - low + _MARGIN), 1 / (high - x + _MARGIN)
        slope = (b - A @ x) / weight + below - above
        curvature = A / weight + np.diag(below**2 + above**2)
        try:
            for cone in cones:
                whitener = np.linalg.inv(np.linalg.cholesky(cone.at(x)))
                effects = whitener @ cone.basis @ whitener.T
                slope += effects.trace(axis1=1, axis2=2)
                curvature += np.tensordot(effects, effects, ((1, 2), (1, 2)))
            change = np.linalg.solve(curvature, slope)
        except np.linalg.LinAlgError:  # as near the edge as floats can tell
            break
        size = np.sqrt(abs(slope @ change))
        x = x + change / (1 + size)
        if size < 0.5:
            if weight < max(1e-3 * (b @ x - 0.5 * x @ A @ x), 1e-10):
                break
            weight /= 8
    return np.clip(x, low, high)
