"""Data from which a tuner cannot learn what it is asked to."""

import warnings
from typing import Any

import numpy as np
from scipy import ndimage

from estimkit._data.errors import callers_level
from estimkit._data.rows import Rows
from estimkit._data.space import Space
from estimkit._data.types import Array
from estimkit.models._motion import RandomWalk
from estimkit.tuners._fleet.logs import gather

_WIDE = 32  # channels
_NAMED = 5  # rows
_NEIGHBOURS = 7
_SPIKE = 100.0  # usual changes from one reading to the next


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    warnings.warn(message, category, stacklevel=callers_level())


def name_channels(rows: Rows, which: Array) -> str:
    """As in "column 1" or "columns 'east', 'north'"."""
    names = rows.channel_names or range(rows.n_channels)
    chosen = [repr(names[j]) for j in np.flatnonzero(which)]
    return f"column{'s' * (len(chosen) > 1)} {', '.join(chosen)}"


def refuse_transposed(estimator: Any, rows: Rows) -> None:
    """A model that takes its size from X would make a state, and two variances, of each column."""
    models = [getattr(each, "model", "") for each in getattr(estimator, "estimators", [estimator])]
    sized_by_X = any(
        each is None
        or isinstance(each, RandomWalk)
        or getattr(each, "n_dims", 0) == rows.n_channels
        for each in models
    )
    if sized_by_X and rows.n_channels > max(2 * rows.n_rows, _WIDE):
        raise ValueError(
            f"X has {rows.n_rows} sample{'s' * (rows.n_rows > 1)} of {rows.n_channels} channels, "
            "too few to learn their noise from. Time must run down the rows: if it runs along "
            "them, transpose X, as in X.T."
        )


def warn_of_empty_channels(rows: Rows) -> None:
    empty = np.all(gather(rows, lambda log: np.isnan(log.z).all(axis=0)), axis=0)
    if empty.any() and not empty.all():
        warn(
            f"X has no measurement in {name_channels(rows, empty)}, so nothing is learned "
            "there. A variance of its own is only a starting value."
        )


def constant_channels(rows: Rows) -> Array:
    """Those that have measurements, but none that differ within a series."""
    spans, counts = np.fmax.reduce(gather(rows, _spans_and_counts), axis=0)
    return (spans == 0) & (counts > 1)


def _spans_and_counts(rows: Rows) -> tuple[Array, Array]:
    """Each channel's largest range in a series, and its most measurements in one."""
    heads = rows.starts[:-1]
    spans = np.fmax.reduceat(rows.z, heads) - np.fmin.reduceat(rows.z, heads)
    counts = np.add.reduceat(~np.isnan(rows.z), heads, dtype=np.int64)
    return np.fmax.reduce(spans, axis=0), counts.max(axis=0)


def find_spikes(rows: Rows, space: Space) -> Array:
    """The rows with a reading so far from its neighbours that it would rule any starting value."""
    spikes = np.zeros(rows.n_rows, dtype=bool)
    long_enough = np.repeat(rows.lengths >= _NEIGHBOURS, rows.lengths)
    for j in range(rows.n_channels):
        seen = np.flatnonzero(~np.isnan(rows.z[:, j]) & long_enough)
        z = rows.z[seen, j]
        if len(z) > 2 * _NEIGHBOURS and not space.select([j]).is_curved.any():
            usual = np.quantile(np.abs(np.diff(z)), 0.75)
            distance = np.abs(z - ndimage.median_filter(z, _NEIGHBOURS, mode="mirror"))
            spikes[seen] |= distance > _SPIKE * (usual or np.inf)
    return spikes


def find_repeats(rows: Rows) -> Array:
    """The entries of z that copy an earlier one with the same time stamp.

    A coarse sensor can also read the same twice. Its equal readings count as copies only if they
    are far commoner at one time than at successive times, or if no two at one time differ.
    """
    repeats = np.zeros(rows.z.shape, dtype=bool)
    if rows.t is None:
        return repeats
    moves = np.diff(rows.t, prepend=np.nan) != 0
    moves[rows.starts[:-1]] = True
    instant = np.cumsum(moves)
    for j in range(0 if moves.all() else rows.n_channels):
        seen = np.flatnonzero(~np.isnan(rows.z[:, j]))
        seen = seen[np.lexsort((rows.z[seen, j], instant[seen]))]
        together, equal = np.diff(instant[seen]) == 0, np.diff(rows.z[seen, j]) == 0
        if together.any():
            by_chance = equal[~together].mean() if not together.all() else 0.0
            if equal[together].all() or equal[together].mean() > 3 * by_chance:
                repeats[seen[1:][together & equal], j] = True
    return repeats


def name_rows(rows: Rows, which: Array) -> str:
    where = np.flatnonzero(which)
    named = ", ".join(rows.describe_row(int(row)) for row in where[:_NAMED])
    return named + f" and {len(where) - _NAMED} more" * (len(where) > _NAMED)


def describe_repeats(rows: Rows) -> str:
    """Empty if there are none."""
    found = [each for each in gather(rows, _name_repeats) if each]
    if not found:
        return ""
    others = f", and in {len(found) - 1} more logs" * (len(found) > 1)
    return (
        f"X repeats measurements exactly, with the same time stamp, at {found[0]}{others}. Exact "
        "repeats drive R to 0"
    )


def _name_repeats(rows: Rows) -> str:
    return name_rows(rows, np.asarray(find_repeats(rows).any(axis=1)))


def without_repeats(rows: Rows) -> Rows:
    return rows.with_measurements(np.where(find_repeats(rows), np.nan, rows.z))
