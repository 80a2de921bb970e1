"""The likelihood's slope and Fisher information, from how the innovations respond to a nudge."""

from collections.abc import Sequence

import numpy as np
import scipy.linalg
from scipy import optimize

from estimkit._data.types import Array
from estimkit._kernels.stacks import decorrelate
from estimkit.filters._problem import Problem
from estimkit.models._wiring import Settings
from estimkit.tuners._task import INFEASIBLE, Sums, Task, total
from estimkit.tuners._unknowns import Unknowns

_NUDGE = 3e-4  # standard errors


class Sensitivities:
    """Differences by steps that it keeps at a small part of each coordinate's standard error.

    That makes them independent of units, and of where zero lies.
    """

    def __init__(self, task: Task, unknowns: Unknowns) -> None:
        self.task, self.unknowns = task, unknowns
        self.steps: Array | None = None

    def _nudged(self, vector: Array, base: Settings | None) -> tuple[list[Settings], Array]:
        unknowns = self.unknowns
        assert self.steps is not None
        settings, taken = [unknowns.settings(vector, base)], []
        for j, size in enumerate(self.steps):
            room = unknowns.upper[j] - unknowns.lower[j]
            step = min(size, room / 2) * (-1 if vector[j] + size > unknowns.upper[j] else 1)
            for attempt in (step, -step):
                moved = vector.copy()
                moved[j] += attempt
                try:
                    settings.append(unknowns.settings(moved, base))
                except INFEASIBLE:
                    if attempt != step:
                        raise
                else:
                    taken.append(moved[j] - vector[j])
                    break
        return settings, np.array(taken)

    def measure(
        self, problem: Problem, vector: Array, base: Settings | None = None
    ) -> tuple[float, Array, Array]:
        """The log-likelihood, its gradient, and the information matrix."""
        if self.steps is None:
            self.steps = 1e-5 * np.where(vector != 0, np.abs(vector), 1.0)
        for _ in range(4):
            settings, steps = self._nudged(vector, base)
            sums = self.task.pooled(_responses, problem, settings)
            values, information = total(sums["log_likelihood"]), total(sums["response"])
            responses = np.sqrt(information.diagonal())
            # A coordinate that changes nothing keeps its step.
            wanted = np.abs(steps) * np.clip(
                _NUDGE / np.where(responses > 0, responses, _NUDGE), 1e-6, 1e4
            )
            self.steps = self._limited(wanted, vector)
            if ((self.steps > np.abs(steps) / 300) & (self.steps < np.abs(steps) * 300)).all():
                break
        information = information / np.outer(steps, steps)
        return values[0], _slope(values, steps, information), information

    def slope(
        self, problem: Problem, vector: Array, information: Array, base: Settings | None
    ) -> Array:
        settings, steps = self._nudged(vector, base)
        return _slope(self.task.log_likelihoods(problem, settings), steps, information)

    def _limited(self, steps: Array, vector: Array) -> Array:
        """Large enough to register in a float, and small where the data say next to nothing."""
        assert self.steps is not None
        widest = np.where(
            self.unknowns.is_variance,
            np.inf,
            1e-2 * np.abs(vector) + 1e4 * self.steps * (vector == 0),
        )
        return np.maximum(
            np.minimum(steps, np.maximum(widest, self.steps)), 1e-13 * np.abs(vector) + 1e-300
        )


def _slope(values: Array, steps: Array, information: Array) -> Array:
    """A forward difference, less the part of it that is curvature."""
    return (values[1:] - values[0]) / steps + 0.5 * steps * information.diagonal()


def _responses(problem: Problem, settings: Sequence[Settings]) -> Sums:
    """Σ Δvᵀ S⁻¹ Δv + ½ tr (S⁻¹ ΔS)², between each later setting and the first."""
    rows = problem.rows
    values = np.empty((rows.n_series, len(settings)))
    means, precisions = np.empty((2, len(settings), *rows.z.shape))
    for j, each in enumerate(settings):
        result = problem.run(each, ("innovation", "measurement_cov"))
        values[:, j] = result.log_likelihood
        means[j], precisions[j] = decorrelate(result["measurement_cov"], result["innovation"])
    counts = (precisions > 0).all(axis=0)
    precision = np.where(counts, precisions[0], np.inf)
    shifts = np.where(counts, means[1:] - means[0], 0.0) * np.sqrt(precisions[0])
    stretches = (precisions[1:] - precisions[0]) / precision * np.sqrt(0.5)
    response = np.empty((rows.n_series, len(shifts), len(shifts)))
    for series in range(rows.n_series):
        parts = [part[:, rows.span(series)].reshape(len(part), -1) for part in (shifts, stretches)]
        design = np.hstack(parts)
        response[series] = design @ design.T
    return {"log_likelihood": values, "response": response}


def newton_step(curvature: Array, slope: Array, low: Array, high: Array, damping: float) -> Array:
    """The best step for the quadratic model, within limits. It does not depend on units."""
    step = np.zeros(len(slope))
    free = (curvature.diagonal() > 0) & (high > low)
    if not free.any():
        return step
    scale = np.sqrt(curvature.diagonal()[free])
    A = curvature[free][:, free] / np.outer(scale, scale) + (damping + 1e-9) * np.eye(len(scale))
    b, low, high = slope[free] / scale, low[free] * scale, high[free] * scale
    solution = np.linalg.solve(A, b)
    if not ((low <= solution) & (solution <= high)).all():
        solution = _within_box(A, b, low, high, solution)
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


def covariance_from(information: Array, held: Array) -> Array:
    """The inverse, with huge variances along what the data leave open.

    A coordinate that is `held` at a limit is taken as known for the others.
    """
    scale = np.sqrt(information.diagonal())
    blind = scale == 0
    scale = np.where(blind, 1.0, scale)
    coupled = np.outer(~held, ~held) | np.eye(len(held), dtype=bool)
    eigenvalues, vectors = np.linalg.eigh(
        np.where(coupled, information / np.outer(scale, scale), 0.0) + np.diag(blind)
    )
    covariance = (vectors / np.maximum(eigenvalues, 1e-12)) @ vectors.T / np.outer(scale, scale)
    covariance[blind, blind] = np.inf
    return covariance
