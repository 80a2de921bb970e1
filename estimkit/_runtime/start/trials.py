"""Trying the default start on each series' first rows, and mending it where it would decide.

A start that passes is left exactly as it was, so it still does not depend on later rows.
"""

import contextlib
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from estimkit._data.errors import FilterError
from estimkit._data.rows import Rows
from estimkit._data.types import Array
from estimkit._runtime.problem import Pass, Problem
from estimkit._runtime.start.information import room_for_collinearity, room_for_evidence
from estimkit._runtime.wiring import Settings, Steps

if TYPE_CHECKING:
    from estimkit._runtime.start.starter import Starter

_LEAD = 256  # blank rows that a head may begin with
_CLEARLY = 10.0  # in log-likelihood
_MOST_STATES = 40  # for the checks whose cost grows as their cube


def head_length(n_states: int) -> int:
    return 3 * n_states + 12


def live_head_length(plan: Any) -> int:
    """For how many rows a stream's start is on trial."""
    if not getattr(plan, "tries_starts", False) or plan.P0 is not None:
        return 0
    return 0 if plan.has_stacks or plan.spec.start else head_length(plan.spec.n_states)


def best_start(starter: "Starter", wide: Settings, careful: Settings, finds_x0: bool) -> Settings:
    plan, problem = starter.plan, starter.problem
    is_linear, is_small = starter.lowered.is_linear(), starter.n <= _MOST_STATES
    settings = careful if plan.rule is not None else wide
    if is_linear and is_small:
        settings = _widened(starter, settings, room_for_collinearity(starter, settings))
    if problem.live or getattr(problem, "end", None) is not None:
        return settings
    head = Head(plan, starter.rows)
    with contextlib.suppress(ArithmeticError, ValueError):
        if not is_linear and not np.array_equal(wide.P0, careful.P0):
            settings = _either(head, wide, careful)
        mended = np.zeros(starter.rows.n_series, dtype=bool)
        if finds_x0 and plan.options.outliers:
            settings, mended = _without_wild_rows(starter, head, settings)
        if is_linear and is_small:
            room = np.where(mended, 1.0, room_for_evidence(head, settings, starter.n))
            if plan.options.outliers and (room > 1).any():  # the evidence may be a wild row
                wider = _widened(starter, settings, room[:, None])
                room[head.count_outliers(wider) > head.count_outliers(settings)] = 1.0
            settings = _widened(starter, settings, room[:, None])
    return settings


class _Trial(Problem):
    """It has no settings of its own, and leaves the warnings to the real pass."""

    settings = None

    @property
    def steps(self) -> Steps:
        return super().steps._replace(quiet=True)


class Head:
    """The first rows of each series. With per-step stacks, it has to run them all."""

    def __init__(self, plan: Any, rows: Rows, size: int | None = None) -> None:
        self.plan, size = plan, size or head_length(plan.lowered.spec.n_states)
        starts, lengths = rows.starts[:-1], rows.lengths
        lead = np.zeros(rows.n_series, dtype=np.int64)
        for series in np.flatnonzero(np.isnan(rows.z[starts]).all(axis=1)).tolist():
            lead[series] = np.isnan(rows.z[rows.span(series)][:_LEAD]).all(axis=1).argmin()
        lengths = np.minimum(lengths, lead + size)
        steps = np.arange(lengths.max())
        self.within = steps < lengths[:, None]
        if not plan.has_stacks:
            kept = (starts[:, None] + steps)[self.within]
            rows = replace(
                rows,
                z=rows.z[kept],
                u=rows.u[kept],
                t=None if rows.t is None else rows.t[kept],
                starts=np.append(0, np.cumsum(lengths)),
                order=None,
            )
        self.rows = rows
        self.index = (rows.starts[:-1, None] + steps) * self.within

    def run(self, settings: Settings, *keep: str, z: Array | None = None) -> Pass:
        rows = self.rows if z is None else self.rows.with_measurements(z)
        return _Trial(self.plan, rows).run(settings, keep)

    def count_outliers(self, settings: Settings) -> Array:
        return self.by_series(self.run(settings, "outlier")["outlier"]).sum(axis=1)

    def by_series(self, values: Array) -> Array:
        """(n_series, head's length, ...), with zeros past the end of a short series."""
        picked = values[self.index]
        picked[~self.within] = 0
        return picked


def _widened(starter: "Starter", settings: Settings, factors: Array) -> Settings:
    """The model's own states, by a factor for each series or for each state in each."""
    if (factors == 1).all():
        return settings
    n = starter.space.n_dims
    factors = np.pad(factors * np.ones(n), [(0, 0), (0, starter.n_hidden)], constant_values=1)
    return settings.but(P0=settings.P0 * factors[:, None] * factors[:, :, None])


def _either(head: Head, wide: Settings, careful: Settings) -> Settings:
    """The careful start, or a wider one if the data lie beyond it.

    A filter that uses Jacobians has no points to stray, so it keeps a wide one that agrees,
    or that does as well and differs by no more than the doubt in both.
    """
    plan, n = head.plan, len(wide.P0[0])
    keep, last = ("mean", "cov", "row_log_likelihood"), head.index.max(axis=1)
    ours, P0 = head.run(careful, *keep), careful.P0
    best = head.by_series(ours["row_log_likelihood"])[:, n:].sum(axis=1)
    for wider in (np.minimum(16 * careful.P0, wide.P0), wide.P0):
        with contextlib.suppress(FilterError):
            other = head.run(wide.but(P0=wider), *keep)
            fit = head.by_series(other["row_log_likelihood"])[:, n:].sum(axis=1)
            wins = fit > best + _CLEARLY
            if plan.rule is None and wider is wide.P0:
                apart = plan.state_space.minus(other["mean"][last], ours["mean"][last])
                own, its = (each["cov"][last].diagonal(axis1=1, axis2=2) for each in (ours, other))
                wins |= (apart**2 <= own).all(axis=1)
                wins |= (apart**2 <= 9 * (own + its)).all(axis=1) & (fit > best - _CLEARLY / 2)
            P0, best = np.where(wins[:, None, None], wider, P0), np.where(wins, fit, best)
    return wide.but(P0=P0[:1] if len(wide.P0) == 1 and (P0 == P0[0]).all() else P0)


def _without_wild_rows(
    starter: "Starter", head: Head, settings: Settings
) -> tuple[Settings, Array]:
    """A wide prior cannot doubt the first rows, so a wild one makes the next look like outliers."""
    rows, n_series = head.rows, head.rows.n_series
    flagged = head.count_outliers(settings)
    mended = np.zeros(n_series, dtype=bool)
    if flagged.max() < 2:
        return settings, mended
    x0, P0 = (np.repeat(a, n_series // len(a), axis=0) for a in (settings.x0, settings.P0))
    for series in np.flatnonzero(flagged >= 2).tolist():
        span = head.index[series][head.within[series]]
        seen = span[~np.isnan(rows.z[span]).all(axis=1)][: starter.n + 1]
        suspects = [seen[i : i + 1] for i in range(len(seen))]
        suspects += [seen[:count] for count in range(2, len(seen) + 1)]
        fewest = flagged[series]
        for wild in suspects:
            if len(wild) < fewest:
                with contextlib.suppress(ArithmeticError, ValueError):
                    count, start = _start_without(starter, head, settings, series, wild)
                    if count < fewest:
                        fewest, (x0[series], P0[series]), mended[series] = count, start, True
    return (settings.but(x0=x0, P0=P0) if mended.any() else settings), mended


def _start_without(
    starter: "Starter", head: Head, settings: Settings, series: int, wild: Array
) -> tuple[float, tuple[Array, Array]]:
    """The widest start, about what the other rows say, that rejects these; and all it rejects."""
    plan, z = head.plan, head.rows.z.copy()
    z[wild] = np.nan
    tame = _Trial(plan, head.rows.with_measurements(z))
    trial = type(starter)(plan, tame).complete(settings.Q, settings.R, None, None, tries=False)
    known, n = tame.smooth_once(trial, ("smoothed_mean",), None, 1).series, starter.space.n_dims
    x0, P0 = trial.x0[series].copy(), trial.P0[series % len(trial.P0)].copy()
    x0[: starter.size], widest = known["mean"][series, : starter.size], P0.diagonal()[:n].copy()
    fewest, best = np.inf, (x0, P0)
    for width in (1000.0, 100.0, 30.0, 10.0, 3.0):
        P0[:n, :n] = np.diag(np.minimum(width**2 * known["cov"][series].diagonal()[:n], widest))
        starts = [np.repeat(a, head.rows.n_series // len(a), axis=0) for a in (trial.x0, trial.P0)]
        starts[0][series], starts[1][series] = x0, P0
        outliers = head.run(trial.but(x0=starts[0], P0=starts[1]), "outlier")["outlier"]
        if outliers[wild].all() and (count := head.by_series(outliers)[series].sum()) < fewest:
            fewest, best = count, (x0, P0.copy())
    return fewest, best
