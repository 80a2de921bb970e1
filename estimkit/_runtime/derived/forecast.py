"""A forecast is the filter, run on into rows that have no measurements."""

from dataclasses import replace
from typing import Any

import numpy as np

from estimkit._data.calendar import usual_unit
from estimkit._data.reading.read import check_values, read_alongside, read_inputs, stamps_of_table
from estimkit._data.reading.table import column_values, library_of
from estimkit._data.rows import Rows
from estimkit._data.types import Array


def extend(rows: Rows, steps: int, dt: float | None, u: Any, t: Any) -> tuple[Rows, Array]:
    """The rows with `steps` empty ones after each series, and the numbers of those."""
    n_series, form = rows.n_series, "single" if rows.form == "single" else "list"
    lengths = [steps] * n_series
    if (u is None) != (rows.n_inputs == 0):
        raise ValueError("u_future must be given exactly when there are inputs, one row a step.")
    inputs = np.zeros((steps * n_series, 0))
    if u is not None:
        inputs = read_inputs("u_future", u, form, lengths, rows.input_names, of="steps")[0]
        if inputs.shape[1] != rows.n_inputs:
            raise ValueError(
                f"u_future has {inputs.shape[1]} columns, but there are {rows.n_inputs} inputs."
            )
    if t is not None and rows.t is None:
        raise ValueError("t_future needs the data to have time stamps too.")
    t = _dates_of_inputs(rows, u) if t is None else t
    at = np.repeat(rows.starts[1:], steps)
    extended = replace(
        rows,
        z=np.insert(rows.z, at, np.nan, axis=0),
        u=np.insert(rows.u, at, inputs, axis=0),
        t=None if rows.t is None else np.insert(rows.t, at, _stamps(rows, steps, dt, t, form)),
        starts=rows.starts + steps * np.arange(n_series + 1),
        form=form,
        order=None,
    )
    check_values(extended)
    return extended, at + np.arange(len(at))


def _dates_of_inputs(rows: Rows, u: Any) -> Array | None:
    """The index of the future inputs, if it holds dates that follow the data's."""
    if rows.origins is None or library_of(u) != "pandas" or rows.n_series > 1:
        return None
    dates = column_values(u.index)
    if dates.dtype.kind != rows.origins.dtype.kind:
        return None
    return dates if dates[0] > rows.stamps(0)[-1] else None


def _stamps(rows: Rows, steps: int, dt: float | None, t: Any, form: str) -> Array:
    assert rows.t is not None
    if t is not None:
        stamps = read_alongside(
            "t_future", t, form, [steps] * rows.n_series, stamps_of_table, 1, "steps"
        )
        if stamps.dtype.kind != ("f" if rows.origins is None else rows.origins.dtype.kind):
            raise ValueError("t_future must be the same kind of time stamps as the data's.")
        return (
            stamps
            if rows.origins is None
            else rows.unit.elapsed(stamps, np.repeat(rows.origins, steps), rows.zone)
        )
    future = []
    for series in range(rows.n_series):
        past = rows.t[rows.span(series)]
        gaps = np.diff(past)
        if dt is None and not gaps.any():
            raise ValueError("The time stamps do not say how long a step is. Give t_future.")
        count = np.arange(1.0, steps + 1)
        on_calendar = None if dt or rows.origins is None else _by_calendar(rows, series, count)
        even = past[-1] + (dt or np.median(gaps[gaps > 0])) * count
        future.append(even if on_calendar is None else on_calendar)
    return np.concatenate(future)


def _by_calendar(rows: Rows, series: int, count: Array) -> Array | None:
    """The times of the next months, working days or local days, if the rows keep to those."""
    assert rows.origins is not None
    dates, zone = rows.stamps(series), rows.zone
    unit = usual_unit(dates, np.array([0, len(dates)]), zone)
    if unit.offset is None and not (unit.daily and zone is not None):
        return None
    gaps = np.diff(unit.elapsed(dates, dates[:1], zone))
    later = unit.after(dates[-1], max(round(np.median(gaps[gaps > 0])), 1) * count, zone)
    return rows.unit.elapsed(later, rows.origins[series : series + 1], zone)
