"""Hiding blocks of readings from a filter, to see what its estimates are worth without them.

One step ahead, an error that lasts is predicted by the last reading, and looks like motion. Across
a block it is not. Where sensors overlap, one is hidden while another goes on.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from estimkit._data.covariance import dense
from estimkit._data.rows import Rows
from estimkit._data.types import Array
from estimkit._runtime.gaussian.innovations import decorrelated
from estimkit._runtime.problem import Pass, Problem
from estimkit.metrics._runs import step_numbers

BLOCKS = 40  # to a log
STRETCHES = 20
NUDGE = 1e-3
_LONG_BLOCKS = 10
_START = 4  # measured rows for each state, in which a filter finds its feet
_STARVED = 0.02  # of the rows
_FAR = 10.0  # times the median stretch


def diagonals(stack: Array) -> Array:
    return stack.diagonal(axis1=1, axis2=2)


def sensors_of(groups: Sequence[Array]) -> list[Array]:
    """Channels that belong together. Those in no group of several are taken in two halves."""
    tied = [group for group in groups if len(group) > 1]
    single = np.array([group[0] for group in groups if len(group) == 1], dtype=np.int64)
    return tied + [half for half in np.split(single, [len(single) // 2]) if len(half)]


def block_length(rows: Rows, n_blocks: int) -> int:
    """The rows in one of so many blocks, or fewer, so that a typical series has four."""
    typical = np.median(np.repeat(rows.lengths, rows.lengths))
    return max(int(min(rows.n_rows / n_blocks, typical / 4)), 1)


def with_whole_turns(problem: Problem, mask: Array) -> Array:
    """The mask, with all of any measured quaternion that it touches."""
    space, mask = problem.plan.measurement_space, mask.copy()
    for dims in map(space.dims_of, space.turns):
        mask[..., dims] = mask[..., dims].any(axis=-1, keepdims=True)
    return mask


def without(problem: Problem, mask: Array) -> Problem:
    z = np.where(with_whole_turns(problem, mask), np.nan, problem.rows.z)
    return problem.with_measurements(z)


def hidden_blocks(problem: Problem, length: int, sensors: Sequence[Array]) -> list[Array]:
    """Two masks, which between them hide each reading once, except in a series' first block.

    Sensors are hidden in turn. If there is only one, its two halves are.
    """
    sides = np.zeros(problem.rows.n_channels, dtype=bool)
    for i, sensor in enumerate(np.array_split(sensors[0], 2) if len(sensors) == 1 else sensors):
        sides[sensor] = i % 2
    block = step_numbers(problem.rows)[:, None] // length
    fold = (with_whole_turns(problem, sides) + block) % 2
    return [(fold == i) & (block > 0) & ~np.isnan(problem.rows.z) for i in (0, 1)]


def passes_without(
    problem: Problem, masks: Sequence[Array], settings: Any, keep: Sequence[str]
) -> Iterator[Pass]:
    for mask in masks:
        yield without(problem, mask).run(settings, keep)


def settled(problem: Problem) -> Array:
    """All rows but a series' first, where the state may be anywhere."""
    rows = problem.rows
    measured = ~np.isnan(rows.z).all(axis=1)
    count: Array = np.cumsum(measured) - measured
    count -= np.repeat(count[rows.starts[:-1]], rows.lengths)
    return count >= min(_START * len(problem.plan.state_names), (count.max() + 1) // 5)


def own_variances(problem: Problem, result: Pass) -> Array:
    return diagonals(problem.plan.shown("cov", result["cov"]))


def state_weights(variances: Array) -> Array:
    """One over each variance, but never much above the state's usual one, which may pass zero."""
    finite = np.where(np.isfinite(variances), variances, 0.0)
    total = variances + np.median(finite, axis=0)
    return 1 / np.where(total > 0, total, np.inf)


def overconfidence(problem: Problem, settings: Any, sensors: Sequence[Array]) -> float:
    """Actual over claimed variance of the states' errors, as far as the readings can show it.

    Each of the two measures is blind to a fault that the other sees, so the larger counts. Where
    the noise follows the states, neither holds, and only one reading is held out at a time.
    """
    if (separated := separation(problem, settings, sensors)) is None:
        return float(np.nanmean(heeded(problem, settings) ** 2))
    noise = noise_variances(problem, settings)
    replayed = np.nan
    if noise is not None:
        errors = np.nan_to_num(normalised(problem, settings)) * np.sqrt(noise)
        replayed = persistence(problem, settings, settings.but(R=settings.R * (1 + NUDGE)), errors)
    return float(np.fmax(separated, replayed))


def separation(problem: Problem, settings: Any, sensors: Sequence[Array]) -> float | None:
    """Actual over claimed variance of the step by which hiding blocks moves the estimate.

    If the filter is right, that variance is P_hidden - P. Each state and row is weighed by
    P / P_hidden, so that those count most where the two estimates are about as good: it is there
    that their difference shows the error of either. NaN if hiding readings changes nothing; None if
    it makes the filter far surer, as it does where the noise follows the size of the states.
    """
    rows, keep = problem.rows, ("mean", "cov")
    whole = problem.run(settings, keep)
    narrow, sums = own_variances(problem, whole), []
    for n_blocks in _LONG_BLOCKS, BLOCKS:
        masks = hidden_blocks(problem, block_length(rows, n_blocks), sensors)
        for part in passes_without(problem, masks, settings, keep):
            wide = own_variances(problem, part)
            step = problem.plan.state_space.minus(part["mean"], whole["mean"])[:, : wide.shape[1]]
            if np.mean(wide < narrow / _FAR, axis=0).max() > _STARVED:
                return None
            known = np.isfinite(wide) & (wide > 0)
            wide = np.where(known, wide, 1.0)
            share = np.where(known, np.minimum(narrow / wide, 1.0), 0.0)
            terms = np.array([step**2, wide * (1 - share)]) * share * state_weights(wide)
            sums.append(by_stretch(terms.sum(axis=2).T, _LONG_BLOCKS))
    actual, claimed = np.concatenate(sums).T
    if not (some := claimed > 1e-6).any():
        return np.nan
    # Without its readings a nonlinear filter may lose its way, which is no fault of the error bars.
    ratios = actual[some] / claimed[some]
    return float(np.average(ratios.clip(0, _FAR * np.median(ratios)), weights=claimed[some]))


def persistence(problem: Problem, settings: Any, nudged: Any, errors: Array) -> float:
    """The variance that these errors in the readings cause in the states, over R's claim for it.

    `nudged` has a larger R, by the factor 1 + NUDGE, on the channels that have the errors. Errors
    that last make this larger than their size alone would, and errors that cancel make it smaller.
    """
    keep = ("mean", "cov")
    before, wider = problem.run_each([settings, nudged], keep)
    space, z = problem.plan.measurement_space, problem.rows.z
    if len(space.turns):  # rows keep a quaternion as its step from the origin
        z = space.minus(space.plus(space.plus(space.origin, z), NUDGE * errors), space.origin)
    else:
        z = z + NUDGE * errors
    after = problem.with_measurements(z).run(settings, keep)
    variances = own_variances(problem, before)
    weights, known = state_weights(variances), np.isfinite(variances)
    step = problem.plan.state_space.minus(after["mean"], before["mean"])[:, : weights.shape[1]]
    claimed = weights[known] @ np.abs(own_variances(problem, wider)[known] - variances[known])
    return float(np.sum(weights * step**2) / NUDGE / claimed) if claimed > 1e-9 else np.nan


def normalised(problem: Problem, settings: Any) -> Array:
    """The innovations, made independent and of unit variance. NaN for those that say nothing."""
    return next(decorrelated(problem, [settings])).scores


def heeded(problem: Problem, settings: Any) -> Array:
    """The same, without the rows that the filter takes for outliers."""
    scores = normalised(problem, settings)
    with problem.plan.borrow() as engine:
        screens = "outlier" in engine.outputs
    if screens:
        scores[problem.run(settings, ["outlier"])["outlier"] != 0] = np.nan
    return scores


def noise_variances(problem: Problem, settings: Any) -> Array | None:
    """The variance of each reading's noise, or None for a filter that has no one R."""
    with problem.plan.borrow() as engine:
        if not {"R", "gain_transposed"} <= engine.outputs.keys() or not hasattr(settings, "R"):
            return None
    R = settings.R
    if len(v := places_of_v(problem)):
        G = problem.run(settings, ["H"])["H"][:, :, v]
        return np.nan_to_num(diagonals(G @ dense(R) @ G.swapaxes(1, 2)))
    if not isinstance(R, np.ndarray) or R.ndim == 3:
        return np.nan_to_num(diagonals(problem.run(settings, ["R"])["R"]))
    return np.broadcast_to(R if R.ndim == 1 else R.diagonal(), problem.rows.z.shape)


def places_of_v(problem: Problem) -> Array:
    """The dimensions of the state that hold the noise that h takes, if it takes any."""
    lowered = problem.plan.lowered
    return lowered.w_at + lowered.n_w + np.arange(lowered.n_v)


def by_stretch(values: Array, count: int) -> Array:
    """Sums over `count` runs of rows."""
    return np.add.reduceat(values, np.unique(np.arange(count) * len(values) // count), axis=0)


def t_statistic(gains: Array) -> float:
    """Of the mean of gains that are not independent. Its unit is a long stretch of the log."""
    sums = by_stretch(gains, STRETCHES)
    spread = sums.std(ddof=1) / np.sqrt(len(sums)) if len(sums) > 1 else 0.0
    return float(sums.mean() / spread) if spread > 0 else 0.0
