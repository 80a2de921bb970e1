"""One pass of the reference recursive recipe: its noise samples, their sums and its costs."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from estimkit._data.errors import FilterError
from estimkit._data.types import Array
from estimkit._kernels.stacks import decorrelate
from estimkit._runtime.derived.probe import evaluate_at
from estimkit._runtime.derived.simulate import simulate_rows
from estimkit._runtime.gaussian.plan import GaussianProblem
from estimkit._runtime.problem import Pass
from estimkit._runtime.wiring import Settings
from estimkit.tuners._learning import statistics
from estimkit.tuners._learning.shares import first_noise
from estimkit.tuners._learning.statistics import outer, sandwich
from estimkit.tuners._learning.structure import Structure
from estimkit.tuners._learning.task import Sums, by_series

COSTS = tuple(f"J{i}" for i in range(1, 9))
_OUTPUTS = (*statistics.OUTPUTS, "mean", "cov", "lag_one_cov", "measurement_cov", "step_Q", "R")


class Recipe(NamedTuple):
    structures: dict[str, Structure]
    Q_method: str
    R_method: str
    by_score: bool  # whether Q's statistic must come from the smoother's score


class _Sample(NamedTuple):
    """An estimate of one noise's draws, and the covariance of its error as `H P Hᵀ`."""

    values: Array
    H: Array
    P: Array


def run_pass(problem: GaussianProblem, settings: Sequence[Settings], recipe: Recipe) -> Sums:
    rows, n = problem.rows, problem.plan.lowered.n_states - len(problem.plan.lowered.free)
    smoothed = problem.smooth(settings[0], _OUTPUTS)
    last, size = rows.starts[1:] - 1, settings[0].x0.shape[1] - len(problem.plan.lowered.free)
    sums = {
        "log_likelihood": smoothed.log_likelihood,
        "first_mean": smoothed.series["mean"][:, :size],
        "first_variance": smoothed.series["cov"].diagonal(axis1=1, axis2=2)[:, :n],
        "params": smoothed["mean"][last, size:],
        "params_cov": smoothed["cov"][last, n:, n:],
    }
    with np.errstate(all="ignore"):
        free = _noise_free(problem, settings[0], smoothed)
        sums |= _measurement_side(problem, settings[0], smoothed, recipe, free)
        sums |= _process_side(problem, settings[0], smoothed, recipe, free)
    return sums


def _noise_free(
    problem: GaussianProblem, settings: Settings, smoothed: Pass
) -> tuple[Array, Array] | None:
    """The states and measurements from the smoothed start, or None if they blow up."""
    try:
        return simulate_rows(problem, settings.but(x0=smoothed.series["mean"]), None)
    except (FilterError, ArithmeticError):
        return None


def _cost(problem: GaussianProblem, covariance: Array, values: Array) -> Array:
    whitened, precision = decorrelate(covariance, values)
    return by_series(problem.rows, (whitened**2 * precision).sum(axis=1))


def _unsettled(problem: GaussianProblem, covariances: Array) -> Array:
    """The rows where a variance is over twice its median. They measure the prior, not the noise."""
    parts = np.split(covariances.diagonal(axis1=1, axis2=2), problem.rows.starts[1:-1])
    return np.concatenate([(part > 2 * np.median(part, axis=0)).any(axis=1) for part in parts])


def _measurement_side(
    problem: GaussianProblem,
    settings: Settings,
    smoothed: Pass,
    recipe: Recipe,
    free: tuple[Array, Array] | None,
) -> Sums:
    rows, space = problem.rows, problem.plan.measurement_space

    def residue(kind: str) -> _Sample:
        if problem.plan.lowered.n_v:
            draws = statistics.inner_draws(problem, smoothed[f"{kind}mean"])
            return _Sample(*draws, smoothed[f"{kind}cov"])
        expected, H = evaluate_at(problem, settings, "h", smoothed[f"{kind}mean"])
        return _Sample(space.minus(rows.z, expected), np.nan_to_num(H), smoothed[f"{kind}cov"])

    samples = {
        "myers-tapley": _Sample(smoothed["innovation"], smoothed["H"], -smoothed["predicted_cov"]),
        "mohamed-schwarz": residue(""),
        "em": residue("smoothed_"),
    }
    whitened, precision = decorrelate(smoothed["measurement_cov"], smoothed["innovation"])
    squares = (whitened**2 * precision).sum(axis=1)
    early = (
        np.arange(rows.n_rows) - np.repeat(rows.starts[:-1], rows.lengths)
        < problem.plan.spec.state_space.n_dims
    )
    distance = np.full(rows.z.shape, np.inf) if free is None else space.minus(rows.z, free[1]) ** 2
    sums = {
        "n_measured": by_series(rows, precision.any(axis=1) * 1.0),
        "early_nis": by_series(rows, squares * early),
        "early_count": by_series(rows, np.count_nonzero(precision, axis=1) * early),
        "J1": by_series(rows, squares),
        "J4": by_series(rows, np.nansum(distance, axis=1)),
        "J5": by_series(
            rows, squares - np.log(np.where(precision > 0, precision, 1.0)).sum(axis=1)
        ),
    }
    R = statistics.measurement_noise(problem, settings, smoothed)
    for cost, sample in (("J2", samples["mohamed-schwarz"]), ("J3", samples["em"])):
        sums[cost] = _cost(problem, R - sandwich(sample.H, sample.P), sample.values)
    if "R" in recipe.structures:
        values, H, P = samples[recipe.R_method]
        if recipe.R_method == "myers-tapley":
            values = np.where(
                _unsettled(problem, smoothed["measurement_cov"])[:, None], np.nan, values
            )
        sums |= statistics.measurement_moments(
            problem, settings, smoothed, recipe.structures["R"], values, H, P
        )
    return sums


def _process_side(
    problem: GaussianProblem,
    settings: Settings,
    smoothed: Pass,
    recipe: Recipe,
    free: tuple[Array, Array] | None,
) -> Sums:
    rows, space = problem.rows, problem.plan.state_space
    noisy = first_noise(problem) or slice(problem.plan.spec.state_space.n_dims)
    mean, cov, moved = smoothed["smoothed_mean"], smoothed["smoothed_cov"], smoothed["moved"] != 0
    before, before_cov = (
        rows.lagged(mean, smoothed.series["mean"]),
        rows.lagged(cov, smoothed.series["cov"]),
    )
    Q = smoothed["step_Q"][:, noisy, noisy]

    def own(values: Array, covariance: Array) -> tuple[Array, Array]:
        return np.where(moved[:, None], values[:, noisy], np.nan), covariance[:, noisy, noisy]

    def disturbance(values: Array, F: Array) -> tuple[Array, Array]:
        """With the covariance of its error: Var(x - F x_before), given all the data."""
        cross = smoothed["lag_one_cov"] @ F.swapaxes(1, 2)
        return own(values, cov + sandwich(F, before_cov) - cross - cross.swapaxes(1, 2))

    stepped, F = evaluate_at(problem, settings, "f", before)
    samples = {"em": disturbance(space.minus(mean, stepped), F)}
    if free is not None:
        free_before = rows.lagged(free[0], smoothed.series["mean"])
        F = evaluate_at(problem, settings, "f", free_before)[1]
        drift = np.einsum("kij,kj->ki", F, space.minus(before, free_before))
        samples["dsdt"] = disturbance(space.minus(mean, space.plus(free[0], drift)), F)
    correction, shrinkage = own(
        space.minus(smoothed["mean"], smoothed["predicted_mean"]),
        smoothed["predicted_cov"] - smoothed["cov"],
    )
    sums = {"n_moved": by_series(rows, moved * 1.0), "J8": _cost(problem, shrinkage, correction)}
    for cost, method in (("J6", "em"), ("J7", "dsdt")):
        found = samples.get(method)
        sums[cost] = (
            np.full(rows.n_series, np.inf)
            if found is None
            else _cost(problem, Q - found[1], found[0])
        )

    structure = recipe.structures.get("Q")
    if structure is None:
        return sums
    if recipe.by_score:
        return sums | statistics.process_slopes(problem, settings, smoothed, structure)
    if recipe.Q_method == "dsdt" and free is None:
        raise FilterError(
            'The noise-free trajectory blows up, and Q_method="dsdt" needs it. Use "em".'
        )
    samples |= {
        "mohamed-schwarz": (correction, 0.0 * Q),
        "myers-tapley": (correction, Q - shrinkage),
    }
    values, covariance = samples[recipe.Q_method]
    moments = np.nan_to_num(outer(values) + covariance)
    if recipe.Q_method in ("mohamed-schwarz", "myers-tapley"):
        wide = _unsettled(problem, smoothed["predicted_cov"][:, noisy, noisy])
        moments[wide] = Q[wide]
    return sums | statistics.process_moments(problem, smoothed, moments, structure)
