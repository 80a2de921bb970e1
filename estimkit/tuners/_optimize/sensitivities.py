"""The likelihood's slope and Fisher information, from how the innovations respond to a nudge."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from estimkit._data.types import Array
from estimkit._kernels.stacks import decorrelate
from estimkit._runtime.banks import BankPlan
from estimkit._runtime.gaussian.innovations import decorrelated
from estimkit._runtime.gaussian.plan import GaussianProblem
from estimkit._runtime.problem import Problem
from estimkit._runtime.wiring import Settings
from estimkit.tuners._learning.task import INFEASIBLE, Sums, Task, total
from estimkit.tuners._learning.unknowns import Unknowns

_NUDGE = 3e-4  # standard errors
_ROUNDS = 10  # of nudges, in a usual climb
_BLOCKS = 2000  # in which the rows' scores are kept


class Scores(NamedTuple):
    """The slope of the log-likelihood of each short block of rows, and its series."""

    values: Array
    series: Array


class Sensitivities:
    """Differences by steps that it keeps at a small part of each coordinate's standard error.

    That makes them independent of units, and of where zero lies. Coordinates that belong to
    different series are nudged in the same pass.
    """

    def __init__(self, task: Task, unknowns: Unknowns) -> None:
        self.task, self.unknowns = task, unknowns
        self.steps: Array | None = None
        self.is_fixed = False  # whether the steps stay as they were set
        self.shortest = 300.0  # times too short, beyond which a step is taken again
        self.lanes = unknowns.lanes()

    def begin(self, vector: Array) -> None:
        if self.steps is None:
            self.steps = 1e-5 * np.where(vector != 0, np.abs(vector), 1.0)

    def _nudged(
        self, vector: Array, base: Settings | None, lanes: Array
    ) -> tuple[list[Settings], Array]:
        """The settings at `vector` and for each pass; and the nudges, one for each coordinate."""
        unknowns = self.unknowns
        assert self.steps is not None
        steps = np.minimum(self.steps, (unknowns.upper - unknowns.lower) / 2)
        nudges = unknowns.nudges(np.where(vector + steps > unknowns.upper, -steps, steps))
        settings = [unknowns.settings(vector, base)]
        for lane in map(np.unique, lanes.T):
            try:
                settings.append(unknowns.settings(vector + nudges[lane].sum(axis=0), base))
            except INFEASIBLE:
                nudges[lane] *= -1
                settings.append(unknowns.settings(vector + nudges[lane].sum(axis=0), base))
        return settings, (vector + nudges) - vector

    def _gathered(self, per_series: Array, lanes: Array) -> Array:
        """From a vector or a matrix over the passes, for each series, to one over coordinates."""
        index = (lanes,) if per_series.ndim == 2 else (lanes[:, :, None], lanes[:, None, :])
        found = np.zeros((self.unknowns.size,) * len(index))
        np.add.at(found, index, per_series if len(lanes) > 1 else total(per_series)[None])
        return found

    def measure(
        self,
        problem: GaussianProblem,
        vector: Array,
        base: Settings | None = None,
        wanted: Array | None = None,
    ) -> tuple[float, Array, Array]:
        """The log-likelihood, its gradient, and the information matrix.

        With `wanted`, only those coordinates are nudged, and the others' entries are zero.
        """
        self.begin(vector)
        lanes = self.lanes if wanted is None else self.lanes[:, wanted[self.lanes[0]]]
        block = -(-self.task.n_observed // (_BLOCKS * problem.rows.n_channels))
        for _ in range(4):
            settings, nudges = self._nudged(vector, base, lanes)
            sums = self.task.pooled(_responses, problem, settings, block)
            response = self._gathered(sums["response"], lanes)
            if self.is_fixed:
                break
            steps, sizes = np.abs(nudges.diagonal()), np.sqrt(response.diagonal())
            # A coordinate that changes nothing keeps its step.
            factors = np.clip(_NUDGE / np.where(sizes > 0, sizes, _NUDGE), 1e-6, 1e4)
            self.steps = self._limited(steps * factors, vector)
            if ((self.steps > steps / 300) & (self.steps < steps * self.shortest)).all():
                break
        inverse, values = _inverse(nudges), sums["log_likelihood"]
        self._last = sums, inverse
        gains = self._gathered(values[:, 1:] - values[:, :1], lanes)
        # Forward differences, less the part of them that is curvature.
        slope = inverse @ (gains + 0.5 * response.diagonal())
        with np.errstate(over="raise"):  # a variance that has fallen this far ends a search
            return total(values)[0], slope, inverse @ (inverse @ response).T

    def scores(self) -> Scores:
        """At the point that was last measured."""
        sums, inverse = self._last
        gains, counts = sums["gains"], sums["n_blocks"]
        series = np.repeat(np.arange(len(counts)), counts)
        spread = np.zeros((len(gains), self.unknowns.size))
        np.put_along_axis(spread, self.lanes[series % len(self.lanes)], gains, axis=1)
        return Scores((inverse @ spread.T).T, series)

    def slope(
        self,
        problem: GaussianProblem,
        vector: Array,
        information: Array,
        base: Settings | None,
        wanted: Array | None = None,
    ) -> Array:
        """Right only in the coordinates that are `wanted`, which default to all."""
        lanes = self.lanes if wanted is None else self.lanes[:, wanted[self.lanes[0]]]
        settings, nudges = self._nudged(vector, base, lanes)
        values = self.task.series_log_likelihoods(problem, settings)
        gains = self._gathered(values[:, 1:] - values[:, :1], lanes)
        bend = 0.5 * (_thin(nudges) @ information * nudges).sum(axis=1)
        return _inverse(nudges) @ (gains + bend)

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


def _thin(M: Array) -> Array:
    """With coordinates for each of many series, products by the nudges would cost the most."""
    return M if len(M) < 100 else sparse.csr_array(M)


def _inverse(nudges: Array) -> Array:
    """Exactly, since only covariances have entries off the diagonal, and those are variances."""
    steps = nudges.diagonal()
    return _thin(np.diag(2 / steps) - nudges / steps[:, None] / steps)


def innovations(
    problem: GaussianProblem, settings: Sequence[Settings]
) -> Iterator[tuple[Array, Array, Array]]:
    """As `decorrelated`, for something that stands in for a problem too."""
    if isinstance(problem, Problem):
        yield from decorrelated(problem, settings, _ROUNDS)
        return
    for each in settings:
        result = problem.run(each, ("innovation", "measurement_cov"))
        yield result.log_likelihood, *decorrelate(result["measurement_cov"], result["innovation"])


def _responses(problem: GaussianProblem, settings: Sequence[Settings], block: int) -> Sums:
    """Between each later setting and the first: the information, and what each block gains."""
    mixes = isinstance(problem, Problem) and isinstance(problem.plan, BankPlan)
    respond = _of_mixture if mixes else _of_gaussian
    values, owners, design, gains = respond(problem, settings)
    ends = np.searchsorted(owners, problem.rows.starts)
    response, blocks = np.empty((len(values), len(design), len(design))), []
    for series, span in enumerate(map(slice, ends, ends[1:])):
        part = np.ascontiguousarray(design[:, span]).reshape(len(design), -1)
        response[series] = part @ part.T
        heads = np.flatnonzero(np.diff(owners[span], prepend=-1))[::block]
        blocks.append(np.add.reduceat(gains[:, span], heads, axis=1).T)
    return {
        "log_likelihood": values,
        "response": response,
        "gains": np.concatenate(blocks),
        "n_blocks": np.array([len(each) for each in blocks]),
    }


def _of_gaussian(problem: GaussianProblem, settings: Sequence[Settings]) -> tuple[Array, ...]:
    """The information is Σ Δvᵀ S⁻¹ Δv + ½ tr (S⁻¹ ΔS)², over the entries that are measured.

    Gives the log-likelihoods, each entry's row, the information's root, and each entry's gain.
    """
    passes = innovations(problem, settings)
    value, errors, precisions = next(passes)
    values, seen = [value], np.flatnonzero(precisions > 0)
    root = np.sqrt(precision := precisions.take(seen))
    error = errors.take(seen) * root
    design, gains = (
        np.empty((len(settings) - 1, len(seen), 2)),
        np.empty((len(settings) - 1, len(seen))),
    )
    for j, (value, means, weights) in enumerate(passes):
        values.append(value)
        ratio = weights.take(seen) / precision
        counts = ratio > 0
        shift, stretch = (means.take(seen) * root - error) * counts, (ratio - 1) * counts
        design[j, :, 0], design[j, :, 1] = shift, stretch * np.sqrt(0.5)
        gains[j] = 0.5 * stretch * (1 - error**2) - shift * error
    return np.array(values).T.copy(), seen // precisions.shape[1], design, gains


def _of_mixture(problem: Problem, settings: Sequence[Settings]) -> tuple[Array, ...]:
    """A mixture's information has no closed form: it is the sum of the squares of the scores."""
    seen = np.flatnonzero(~np.isnan(problem.rows.z).all(axis=1))
    passes = list(problem.run_each(settings, ("row_log_likelihood",)))
    terms = np.array([each["row_log_likelihood"][seen] for each in passes])
    gains = terms[1:] - terms[0]
    return np.array([each.log_likelihood for each in passes]).T.copy(), seen, gains, gains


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
