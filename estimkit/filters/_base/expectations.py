"""Holding new data to what a filter's settings are for: its columns, its clock and its size."""

import warnings
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from estimkit._data.calendar import SECOND, Unit, gaps_within
from estimkit._data.checks import listing
from estimkit._data.errors import callers_level
from estimkit._data.limits import require_room
from estimkit._data.reading.labelled import reorder
from estimkit._data.rows import Rows
from estimkit._runtime.problem import Problem
from estimkit.models._base import Shape

_HEAD = 200  # rows
_FAR = 30.0  # a ratio of steps that suggests another unit
_LIKELIER = 0.25  # in log-likelihood, a row
_MATRICES = 24  # of the full size, in a Gaussian filter and its smoother


class Timing(NamedTuple):
    """The stamps that `fit` saw: whether they were dates, their usual step, and its unit."""

    dated: bool | None = None
    step: float | None = None
    unit: Unit = SECOND

    @classmethod
    def of(cls, rows: Rows) -> "Timing":
        if rows.t is None:
            return cls()
        gaps = gaps_within(rows.t, rows.starts)
        return cls(
            rows.origins is not None, float(np.median(gaps)) if len(gaps) else None, rows.unit
        )


def as_saved(rows: Rows, shape: Shape) -> Rows:
    """The rows with their columns in the order that a settings file has."""
    if rows.n_channels != shape.n_channels:
        raise ValueError(
            f"X has {rows.n_channels} measurement columns, but the settings were saved for "
            f"{shape.n_channels}."
        )
    found, names = rows.channel_names, shape.channel_names
    if found and names and set(found).isdisjoint(names):
        warnings.warn(
            f"The settings were saved for the columns {listing(names)}, and are used in that order "
            f"for {listing(found)}.",
            stacklevel=callers_level(),
        )
    return replace(
        rows,
        z=reorder("measurement columns of X", rows.z, found, names),
        u=reorder("inputs", rows.u, rows.input_names, shape.input_names),
        channel_names=names or found,
        input_names=(rows.n_inputs and shape.input_names) or rows.input_names,
    )


def check_unit_of_time(problem: Problem, shape: Shape | None, before: Timing) -> None:
    """Speak up if the data are far likelier with a row for each step that Q was meant for."""
    rows, dt = problem.rows, problem.plan.dt
    if rows.t is None or problem.plan.has_stacks:
        return
    dated = rows.origins is not None
    if shape is not None and shape.stamped and before.dated in (dated, None):
        return
    learned = shape is not None and dt is None
    step, meant = Timing.of(rows).step, dt or before.step or 1.0
    if step is None or not (learned or dated or dt):
        return
    if max(step / meant, meant / step) < (2.0 if learned else _FAR):
        return
    if not _is_likelier(problem, meant / step):
        return
    apart = f"{step:g}{' seconds' * (dated and rows.unit.seconds == 1)} apart"
    if learned and (dated or before.dated):
        then = "dates" if before.dated else "plain numbers" if before.step else "no time stamps"
        raise ValueError(
            f"Q was set on data with {then}, for rows {meant:g} apart, but these rows are {apart}. "
            "Fit on the same kind of time stamps, or give the model a dt, such as dt='1D'."
        )
    warnings.warn(
        f"The rows are {apart} and Q is for a step of {meant:g}, but the data fit far better with "
        "one such step a row. If that was meant, give the model the rows' spacing as its dt, such "
        "as RandomWalk(dt='1D').",
        stacklevel=callers_level(),
    )


def _is_likelier(problem: Problem, factor: float) -> bool:
    """Whether the first rows are, with their times multiplied by `factor`."""
    rows = problem.rows
    head = slice(min(int(rows.starts[1]), _HEAD))
    assert rows.t is not None
    z, u, t = rows.z[head], rows.u[head], rows.t[head]
    used = np.flatnonzero(~np.isnan(z).all(axis=1))[2:]  # the first ones only show the prior
    scores = []
    for times in (t, t[0] + (t - t[0]) * factor):
        try:
            with warnings.catch_warnings(action="ignore"):
                result = Problem(problem.plan, Rows.of(z, u, times)).run(
                    keep=["row_log_likelihood"]
                )
        except (ValueError, ArithmeticError):
            return False
        scores.append(result["row_log_likelihood"][used].sum())
    return bool(scores[1] - scores[0] > max(_LIKELIER * len(used), 3.0))


def check_size(estimator: Any, n_channels: int, n_states: int = 0, n_rows: int = 0) -> None:
    """Refuse a filter whose own buffers cannot fit."""
    m, n = n_channels, n_states
    if m + n < 100:
        return
    what = f"A filter for {m:,} measurement columns" + f" and {n:,} states" * bool(n)
    advice = "Use fewer, or pass independent columns as several series"
    if 0 < n_rows < m:
        advice = f"X has only {n_rows} rows: if each is a sensor, transpose it, as X.T"
    needed = _MATRICES * max(m, n) ** 2
    if hasattr(estimator, "n_particles") or hasattr(estimator, "n_members"):
        needed = 4 * m * m * (estimator.model is None)  # their plans count their points
    require_room(needed, what, advice)
