"""Making axes, or taking the caller's. Matplotlib is imported on first use."""

import math
from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np

from estimkit._data.calendar import wall_clock
from estimkit._data.checks import listing
from estimkit._data.rows import Rows
from estimkit._data.space import Space
from estimkit._data.types import Array


def panels(ax: Any, count: int, n_columns: int = 1) -> Any:
    """A flat array of `count` axes."""
    if ax is not None:
        axes = np.asarray(ax, dtype=object).ravel()
        if len(axes) != count:
            raise ValueError(f"ax has {len(axes)} axes, but this display draws {count} panels.")
        return axes
    import matplotlib.pyplot as plt

    n_columns = min(n_columns, count)
    n_rows = math.ceil(count / n_columns)
    size = (max(7.0, 4.2 * n_columns), max(4.0, 2.4 * n_rows))
    axes = plt.subplots(n_rows, n_columns, figsize=size, squeeze=False, layout="constrained")[1]
    for spare in axes.ravel()[count:]:
        spare.remove()
    return axes.ravel()[:count]


def choose_states(states: Any, names: Sequence[str]) -> list[int]:
    """Positions in `names`, in the order given."""
    if states is None:
        return list(range(len(names)))
    positions: dict[Any, int] = {key: i for i, name in enumerate(names) for key in (name, i)}
    listed = [states] if isinstance(states, str | Integral) else list(states)
    if not listed or any(state not in positions for state in listed):
        raise ValueError(
            f"states must be among {listing(names)} or their positions, not {states!r}."
        )
    return [positions[state] for state in listed]


def times_of(rows: Rows, series: int) -> Array | None:
    """A series' dates as its own clocks showed them, or its times, or its index of numbers."""
    if rows.t is not None:
        return as_axis(wall_clock(rows.stamps(series), rows.zone))
    index = rows.indexes[series] if rows.form in ("single", "list") else None
    if index is None or index.dtype.kind not in "iuf" or type(index).__name__ == "RangeIndex":
        return None
    return index.to_numpy() if index.is_monotonic_increasing else None


def beside(values: Array, line: Array, turns: Any) -> Array:
    """Readings or true states, with each quaternion in four columns and with the line's sign."""
    if not len(turns):
        return values
    space = Space(line.shape[1], turns=turns)
    values = values.copy() if values.shape[1] == space.size else space.plus(space.origin, values)
    for each in space.turns:
        opposite = (values[:, each] * line[:, each]).sum(axis=1, keepdims=True) < 0
        values[:, each] *= np.where(opposite, -1.0, 1.0)
    return values


def channels_of(rows: Rows, count: int) -> Sequence[str]:
    return rows.column_names or rows.channel_names or [f"z{j}" for j in range(count)]


def as_axis(times: Array) -> Array:
    return times / np.timedelta64(1, "s") if times.dtype.kind == "m" else times


def label(axes: Any, y: str, time: Array | None = None) -> None:
    """The user's names are text, never mathematics. Dates are as short as they can be."""
    axes.set_ylabel(y, parse_math=False)
    if time is not None and np.asarray(time).dtype.kind == "M":
        from matplotlib import dates

        locator = dates.AutoDateLocator(minticks=3, maxticks=8)
        axes.xaxis.set_major_locator(locator)
        axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))


def legend_above(axes: Any, *others: Any, n_columns: int = 4) -> None:
    """Outside the data, with each label of these axes once."""
    entries = {
        text: handle
        for each in (axes, *others)
        for handle, text in zip(*each.get_legend_handles_labels(), strict=True)
    }
    legend = axes.legend(
        entries.values(),
        entries,
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=n_columns,
        frameon=False,
        fontsize="small",
        borderaxespad=0.1,
    )
    for text in legend.get_texts():
        text.set_parse_math(False)


def thinned(n_rows: int) -> slice:
    """Every row, unless there are far more than a picture can show."""
    return slice(None, None, max(n_rows // 20_000, 1))


def draw_readings(axes: Any, x: Array, y: Array, outliers: Array | None = None) -> list[Any]:
    """Grey dots, and a red cross on each outlier. A wild one is drawn at the edge, as a diamond."""
    if any(each.get_label() == "measured" for each in axes.collections):
        return []
    seen = ~np.isnan(y)
    wild = seen & (False if outliers is None else outliers)
    usual, odd = (np.flatnonzero(which) for which in (seen & ~wild, wild))
    usual, odd = usual[thinned(len(usual))], odd[thinned(len(odd))]
    size = np.clip(300 / np.sqrt(len(usual) + 1), 3, 16)
    style = {"c": "0.45", "alpha": 0.7, "linewidths": 0, "zorder": 1.5}
    drawn = [axes.scatter(x[usual], y[usual], size, label="measured", **style)]
    across, up = (_near(values[odd], values[usual]) for values in (x, y))
    moved = (across != x[odd]) | (up != y[odd])
    for marker, text, which in (("x", "outlier", ~moved), ("D", "outlier, off the scale", moved)):
        if which.any():
            style = {"c": "tab:red", "marker": marker, "zorder": 3, "label": text}
            drawn.append(axes.scatter(across[which], up[which], 24, **style))
    return drawn


def _near(values: Array, usual: Array) -> Array:
    if values.dtype.kind != "f" or not len(usual):
        return values
    low, high = np.fmin.reduce(usual), np.fmax.reduce(usual)
    return values.clip(low - (high - low) / 2, high + (high - low) / 2)
