"""What a smoothed pass says about Q and R. EM, RRR and the likelihood's gradient share it.

Each statistic is a sum with one entry a series, under one of two keys: "Q_moment" is a sum of
expected outer products of the noise, and "Q_slope" is the gradient of the log-likelihood, which
serves where the noise is not Q itself. "Q_count" is the number of draws behind each variance.
"""

from typing import Any

import numpy as np

from estimkit._data.covariance import dense
from estimkit._data.types import Array
from estimkit._kernels.stacks import invert
from estimkit._runtime.gaussian.plan import GaussianProblem
from estimkit._runtime.problem import Pass
from estimkit._runtime.wiring import Settings
from estimkit.tuners._learning.shares import (
    entries_of,
    first_noise,
    row_noise,
    scales_Q,
    share_of_Q,
    step_shares,
)
from estimkit.tuners._learning.structure import Structure
from estimkit.tuners._learning.task import Sums, by_series, total

OUTPUTS = (
    "smoothed_mean",
    "smoothed_cov",
    "predicted_mean",
    "predicted_cov",
    "innovation",
    "H",
    "moved",
)


def outputs_for(problem: GaussianProblem, structures: dict[str, Structure]) -> list[str]:
    needed = list(OUTPUTS)
    if "Q" in structures:
        needed += ["step_Q"] * structures["Q"].scaled + ["mean"] * (not scales_Q(problem))
    return needed + ["R"] * ("R" in structures and structures["R"].scaled)


def outer(v: Array) -> Array:
    return v[:, :, None] * v[:, None, :]


def sandwich(A: Array, P: Array) -> Array:
    return A @ P @ A.swapaxes(1, 2)


def smoothing_shift(problem: GaussianProblem, smoothed: Pass) -> Array:
    return problem.plan.state_space.minus(smoothed["smoothed_mean"], smoothed["predicted_mean"])


def process_slopes(
    problem: GaussianProblem, settings: Settings, smoothed: Pass, structure: Structure
) -> Sums:
    """By the score of each step's covariance, ½ (r rᵀ - N), which holds for a singular Q too."""
    precision = invert(smoothed["predicted_cov"])[0] * (smoothed["moved"] != 0)[:, None, None]
    change = (
        outer(smoothing_shift(problem, smoothed))
        + smoothed["smoothed_cov"]
        - smoothed["predicted_cov"]
    )
    score, first = 0.5 * precision @ change @ precision, None
    if (w := first_noise(problem)) is not None:
        draws = outer(smoothed.series["mean"][:, entries_of(problem, w)])
        precision = invert(dense(settings.Q)[None])[0]
        first = 0.5 * precision @ (draws + smoothed.series["cov"][:, w, w] - settings.Q) @ precision
    return slopes_of_Q(problem, settings, smoothed, structure, score, first)


def slopes_of_Q(
    problem: GaussianProblem,
    settings: Settings,
    smoothed: Pass,
    structure: Structure,
    score: Array,
    first: Array | None = None,
    with_counts: bool = True,
) -> Sums:
    """From the slope of the log-likelihood in each step's covariance.

    `first` is its slope in the covariance of the w that each series starts with, if f takes one.
    """
    sums = _slopes_of_steps(problem, settings, smoothed, structure, score, with_counts)
    if first is not None:
        sums["Q_slope"] += (first * settings.Q).sum(axis=(1, 2)) if structure.scaled else first
    return sums


def _slopes_of_steps(
    problem: GaussianProblem,
    settings: Settings,
    smoothed: Pass,
    structure: Structure,
    score: Array,
    with_counts: bool,
) -> Sums:
    rows, moved = problem.rows, smoothed["moved"] != 0
    if structure.scaled:
        step_Q = share_of_Q(problem, smoothed["step_Q"])
        return _scale_sums("Q", problem, score, step_Q, invert(step_Q)[1] * moved)
    size = len(structure.labels)
    if scales_Q(problem):
        lengths = problem.step_lengths() / problem.plan.lowered.step
        slope = by_series(rows, score[:, :size, :size] * lengths[:, None, None])
        return {"Q_slope": slope, "Q_count": by_series(rows, moved * 1.0)[:, None] * np.ones(size)}

    wanted = np.tril((structure.labels >= 0) | (settings.Q != 0) | np.eye(size, dtype=bool))
    entries, units = np.argwhere(wanted), np.eye(size)
    basis = np.array(
        [np.maximum(np.outer(units[a], units[b]), np.outer(units[b], units[a])) for a, b in entries]
    )
    shares = step_shares(problem, settings, rows.lagged(smoothed["mean"], settings.x0), basis)
    slope, count = np.zeros((rows.n_series, size, size)), np.zeros((rows.n_series, size))
    for (a, b), share in zip(entries, shares, strict=True):
        slope[:, a, b] = slope[:, b, a] = by_series(rows, np.einsum("kij,kij->k", score, share)) / (
            1 + (a != b)
        )
        if a == b and with_counts:
            count[:, a] = by_series(rows, invert(share)[1] * moved)
    return {"Q_slope": slope, "Q_count": count}


def process_moments(
    problem: GaussianProblem, smoothed: Pass, moments: Array, structure: Structure
) -> Sums:
    """From an estimate of E[w wᵀ] at each step, on the model's own states."""
    rows, moved, size = problem.rows, smoothed["moved"] != 0, moments.shape[1]
    if structure.scaled:
        return _scale_from_moments(
            "Q",
            problem,
            moments,
            smoothed["step_Q"][:, :size, :size],
            np.where(moved, 0.0, np.nan)[:, None] * np.ones(size),
        )
    lengths = problem.step_lengths() / problem.plan.lowered.step
    weights = moved / np.where(lengths > 0, lengths, np.inf)
    count = by_series(rows, (weights > 0) * 1.0)[:, None] * np.ones(size)
    return {"Q_moment": by_series(rows, moments * weights[:, None, None]), "Q_count": count}


def measurement_noise(problem: GaussianProblem, settings: Settings, result: Pass) -> Array:
    """R at each row."""
    if not problem.plan.lowered.n_v:
        return result["R"]
    return np.tile(dense(settings.R), (problem.rows.n_rows, 1, 1))


def inner_draws(problem: GaussianProblem, mean: Array) -> tuple[Array, Array]:
    """The v that h took at each measured row, and the matrix that picks it from the states."""
    lowered, v = problem.plan.lowered, row_noise(problem)
    blank = np.isnan(problem.rows.z).all(axis=1, keepdims=True)
    H = np.tile(np.eye(lowered.n_states)[v], (len(mean), 1, 1))
    return np.where(blank, np.nan, mean[:, entries_of(problem, v)]), H


def measurement_moments(
    problem: GaussianProblem,
    settings: Settings,
    smoothed: Pass,
    structure: Structure,
    residual: Array,
    H: Array,
    P: Array,
) -> Sums:
    """From E[v vᵀ] = residual residualᵀ + H P Hᵀ, over the components that are there."""
    rows, seen = problem.rows, ~np.isnan(residual)
    count = by_series(rows, seen * 1.0)
    if structure.is_diagonal:
        squares = np.where(seen, residual**2 + np.einsum("kij,kij->ki", H @ P, H), 0.0)
        return {
            "R_moment": by_series(rows, squares)[:, :, None] * np.eye(seen.shape[1]),
            "R_count": count,
        }
    moments = np.where(outer(seen), outer(residual) + sandwich(H, P), 0.0)
    if structure.scaled:
        R = measurement_noise(problem, settings, smoothed)
        return _scale_from_moments("R", problem, moments, R, residual)
    partial = np.flatnonzero(seen.any(axis=1) & ~seen.all(axis=1))
    if len(partial):
        # The missing components' noise is regressed on that of the others.
        R = dense(settings.R)
        regression = R @ invert(np.tile(R, (len(partial), 1, 1)), residual[partial])[0]
        moments[partial] = R + sandwich(regression, moments[partial] - R)
    count = by_series(rows, seen.any(axis=1) * 1.0)[:, None] * np.ones(seen.shape[1])
    return {"R_moment": by_series(rows, moments), "R_count": count}


def _scale_from_moments(
    name: str, problem: GaussianProblem, moments: Array, M: Array, present: Array
) -> Sums:
    precision, rank = invert(M, present)
    return _scale_sums(name, problem, 0.5 * precision @ (moments - M) @ precision, M, rank)


def _scale_sums(name: str, problem: GaussianProblem, score: Array, M: Array, rank: Array) -> Sums:
    """The slope is with respect to the log of the scale."""
    slope = by_series(problem.rows, np.einsum("kij,kij->k", score, M))
    return {f"{name}_slope": slope, f"{name}_count": by_series(problem.rows, rank * 1.0)}


def expectations(
    problem: GaussianProblem, settings: Settings, smoothed: Pass, structures: dict[str, Structure]
) -> Sums:
    """The E step, through the filter's own linearisation. It is exact for a linear model."""
    sums: Sums = {}
    if "Q" in structures:
        sums |= process_slopes(problem, settings, smoothed, structures["Q"])
    if "R" in structures:
        if problem.plan.lowered.n_v:
            residual, H = inner_draws(problem, smoothed["smoothed_mean"])
        else:
            H, shift = smoothed["H"], smoothing_shift(problem, smoothed)
            residual = smoothed["innovation"] - np.einsum("kij,kj->ki", H, shift)
        sums |= measurement_moments(
            problem, settings, smoothed, structures["R"], residual, H, smoothed["smoothed_cov"]
        )
    return sums


def maximize(name: str, structure: Structure, current: Any, sums: Sums) -> Any:
    """The M step."""
    if not structure.size or not (count := total(sums[f"{name}_count"])).any():
        return current
    if structure.scaled:
        return current * max(1 + 2 * float(total(sums[f"{name}_slope"])) / float(count), 1e-12)
    if not structure.is_diagonal:
        count = np.full_like(count, count.max())
    share = 1 / np.maximum(np.maximum.outer(count, count), 1)
    if f"{name}_moment" in sums:
        target = np.where(
            np.outer(count, count) > 0, total(sums[f"{name}_moment"]) * share, current
        )
    else:
        target = current + 2 * share * (current @ total(sums[f"{name}_slope"]) @ current)
    return structure.project((target + target.T) / 2, count, current)


def gradient(name: str, structure: Structure, current: Any, sums: Sums) -> Array:
    """The slope of the expected log-likelihood, in the structure's θ."""
    if not structure.size:
        return np.zeros(0)
    if structure.scaled:
        return total(sums[f"{name}_slope"]) / structure.thetas(current)
    if f"{name}_slope" in sums:
        slope = total(sums[f"{name}_slope"])
    else:
        count, precision = total(sums[f"{name}_count"]), invert(current[None])[0][0]
        slope = 0.5 * precision @ (total(sums[f"{name}_moment"]) - count * current) @ precision
    return np.tensordot(structure.basis(), slope)
