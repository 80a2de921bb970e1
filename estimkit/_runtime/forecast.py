"""A forecast is the filter, run on into rows that have no measurements."""

from dataclasses import replace
from typing import Any

import numpy as np

from estimkit._data.read import check_values, read_alongside, stamps_of_table
from estimkit._data.rows import Rows
from estimkit._data.table import Table
from estimkit._data.times import seconds_since
from estimkit._data.types import Array


def extend(rows: Rows, steps: int, dt: float | None, u: Any, t: Any) -> tuple[Rows, Array]:
    """The rows with `steps` empty ones after each series, and the numbers of those."""
    n_series, form = rows.n_series, "single" if rows.form == "single" else "list"
    lengths = [steps] * n_series
    if (u is None) != (rows.n_inputs == 0):
        raise ValueError("u_future must be given exactly when there are inputs, one row a step.")
    inputs = np.zeros((steps * n_series, 0))
    if u is not None:
        inputs = read_alongside("u_future", u, form, lengths, Table.numbers, of="steps")
        if inputs.shape[1] != rows.n_inputs:
            raise ValueError(
                f"u_future has {inputs.shape[1]} columns, but there are {rows.n_inputs} inputs."
            )
    if t is not None and rows.t is None:
        raise ValueError("t_future needs the data to have time stamps too.")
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
            else seconds_since(stamps, np.repeat(rows.origins, steps))
        )
    future = []
    for series in range(rows.n_series):
        past = rows.t[rows.span(series)]
        gaps = np.diff(past)
        if dt is None and not gaps.any():
            raise ValueError("The time stamps do not say how long a step is. Give t_future.")
        future.append(past[-1] + (dt or np.median(gaps[gaps > 0])) * np.arange(1, steps + 1))
    return np.concatenate(future)
