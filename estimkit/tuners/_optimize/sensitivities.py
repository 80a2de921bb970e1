"""The likelihood's slope and Fisher information, from how the innovations respond to a nudge."""

from collections.abc import Sequence

import numpy as np

from estimkit._data.types import Array
from estimkit._kernels.stacks import decorrelate
from estimkit._runtime.gaussian.plan import GaussianProblem
from estimkit._runtime.wiring import Settings
from estimkit.tuners._learning.task import INFEASIBLE, Sums, Task, total
from estimkit.tuners._learning.unknowns import Unknowns

_NUDGE = 3e-4  # standard errors


class Sensitivities:
    """Differences by steps that it keeps at a small part of each coordinate's standard error.

    That makes them independent of units, and of where zero lies.
    """

    def __init__(self, task: Task, unknowns: Unknowns) -> None:
        self.task, self.unknowns = task, unknowns
        self.steps: Array | None = None

    def _nudged(self, vector: Array, base: Settings | None) -> tuple[list[Settings], Array]:
        """The settings at `vector` and after each nudge; and the nudges, one a row."""
        unknowns = self.unknowns
        assert self.steps is not None
        steps = np.minimum(self.steps, (unknowns.upper - unknowns.lower) / 2)
        nudges = unknowns.nudges(np.where(vector + steps > unknowns.upper, -steps, steps))
        settings = [unknowns.settings(vector, base)]
        for nudge in nudges:
            try:
                settings.append(unknowns.settings(vector + nudge, base))
            except INFEASIBLE:
                nudge *= -1
                settings.append(unknowns.settings(vector + nudge, base))
        return settings, (vector + nudges) - vector

    def measure(
        self, problem: GaussianProblem, vector: Array, base: Settings | None = None
    ) -> tuple[float, Array, Array]:
        """The log-likelihood, its gradient, and the information matrix."""
        if self.steps is None:
            self.steps = 1e-5 * np.where(vector != 0, np.abs(vector), 1.0)
        for _ in range(4):
            settings, nudges = self._nudged(vector, base)
            sums = self.task.pooled(_responses, problem, settings)
            values, response = total(sums["log_likelihood"]), total(sums["response"])
            steps, sizes = np.abs(nudges.diagonal()), np.sqrt(response.diagonal())
            # A coordinate that changes nothing keeps its step.
            factors = np.clip(_NUDGE / np.where(sizes > 0, sizes, _NUDGE), 1e-6, 1e4)
            self.steps = self._limited(steps * factors, vector)
            if ((self.steps > steps / 300) & (self.steps < steps * 300)).all():
                break
        inverse = _inverse(nudges)
        information = inverse @ response @ inverse.T
        return values[0], _slope(values, nudges, information), information

    def slope(
        self, problem: GaussianProblem, vector: Array, information: Array, base: Settings | None
    ) -> Array:
        settings, nudges = self._nudged(vector, base)
        return _slope(self.task.log_likelihoods(problem, settings), nudges, information)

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


def _inverse(nudges: Array) -> Array:
    """Exactly, since only covariances have entries off the diagonal, and those are variances."""
    steps = nudges.diagonal()
    return np.diag(2 / steps) - nudges / np.outer(steps, steps)


def _slope(values: Array, nudges: Array, information: Array) -> Array:
    """From forward differences, less the part of them that is curvature."""
    bend = 0.5 * (nudges @ information * nudges).sum(axis=1)
    return _inverse(nudges) @ (values[1:] - values[0] + bend)


def _responses(problem: GaussianProblem, settings: Sequence[Settings]) -> Sums:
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
