"""Logs with their own clocks as one table, and the gaps that this leaves in inputs."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from estimkit._data.calendar import as_index, is_duration, read_step, zone_of
from estimkit._data.checks import check_number, listing
from estimkit._data.reading.labelled import from_xarray
from estimkit._data.reading.table import Table, library_of
from estimkit._data.reading.times import as_stamps, stamps_of_index
from estimkit._data.rows import Rows
from estimkit._data.types import Array


def merge_logs(
    logs: Sequence[Any] | Mapping[str, Any], *, time: str | None = None, tolerance: Any = None
) -> Any:
    """Join logs that have their own clocks into one table, with a row for each time.

    Nothing is resampled, interpolated or lost. A log's columns are NaN at the other logs' times,
    which a filter takes as missing measurements, or as inputs for the model's `hold` to fill.

    Parameters
    ----------
    logs : list or dict of data frames or series
        With a dict, a column name that several logs share gets each one's key, as "gps.x".
    time : str, optional
        The column, or the index, that holds the times. A log without it is timed by its index.
    tolerance : float or duration, optional
        A reading at most this long after the start of a row joins that row, unless its log is
        already in it. By default, only equal times share a row.

    Returns
    -------
    pandas.DataFrame
        In order of time. Dates are its index. Plain numbers are its first column, called `time`
        or else "time": name that in the filter's `time`.

    Examples
    --------
    >>> import pandas as pd, estimkit as ek
    >>> gps = pd.DataFrame({"t": [0.0, 1.0], "x": [5.0, 7.0]})
    >>> wheel = pd.DataFrame({"t": [0.5, 1.0], "speed": [2.0, 2.1]})
    >>> ek.merge_logs([gps, wheel], time="t")
         t    x  speed
    0  0.0  5.0    NaN
    1  0.5  NaN    2.0
    2  1.0  7.0    2.1
    """
    import pandas as pd

    if not isinstance(logs, Mapping | list | tuple) or not logs:
        raise ValueError(
            f"logs must be a list or a dict of data frames, not {type(logs).__name__}."
        )
    keys = list(logs) if isinstance(logs, Mapping) else range(len(logs))
    frames, stamps, zones = zip(*(_timed(key, logs[key], time) for key in keys), strict=True)  # type: ignore[index]
    if len({(each.dtype.kind, zone is None) for each, zone in zip(stamps, zones, strict=True)}) > 1:
        raise ValueError(
            "The logs must all be timed alike: by numbers, by durations, by dates with a time zone "
            "or by dates without one."
        )
    names = [name for frame in frames for name in frame]
    shared = {name for name in names if names.count(name) > 1}
    if shared and not isinstance(logs, Mapping):
        raise ValueError(
            f"Several logs have the column {listing(sorted(map(str, shared)))}. Rename them, or "
            "give logs as a dict, whose keys then tell them apart."
        )
    every = np.concatenate(stamps)
    owners = np.repeat(np.arange(len(frames)), [len(each) for each in stamps])
    rows, times = _share_rows(every, owners, _as_gap(tolerance, every))
    parts = [
        frame.rename(columns={name: f"{key}.{name}" for name in shared})
        .set_axis(rows[owners == i])
        .reindex(range(len(times)))
        for i, (key, frame) in enumerate(zip(keys, frames, strict=True))
    ]
    table = pd.concat(parts, axis=1).reset_index(drop=True)
    if times.dtype.kind != "f":
        return table.set_axis(as_index(times, zones[0]).rename(time or "time"))
    table.insert(0, time or "time", times)
    return table


def _timed(key: Any, log: Any, time: str | None) -> tuple[Any, Array, Any]:
    """A log's other columns, its stamps and their zone."""
    import pandas as pd

    argument, log = f"logs[{key!r}]", from_xarray("logs", log)[0]
    if library_of(log) == "polars":
        log = pd.DataFrame(Table(argument, log).data.to_dict(as_series=False))
    if not isinstance(log, pd.DataFrame | pd.Series) or not len(log):
        raise ValueError(f"{argument} must be a data frame or a series, with at least one row.")
    log = log.to_frame(log.name or str(key)) if isinstance(log, pd.Series) else log
    table = Table(argument, log)
    if time is not None and time in (*log.columns, *log.index.names):
        label, values, _ = table.named("time", time)
        rest = log.drop(columns=time, errors="ignore")
        return rest, as_stamps(label, values), zone_of(table.source("time", time))
    stamps = stamps_of_index(log.index)
    if stamps is None and log.index.dtype.kind == "f":
        stamps = as_stamps(f"the index of {argument}", log.index.to_numpy())
    if stamps is None:
        raise ValueError(
            f"{argument} has no times in its index, and its columns are {listing(log.columns)}. "
            "Name the one with the times in time=."
        )
    return log, stamps, zone_of(log.index)


def _as_gap(tolerance: Any, stamps: Array) -> Any:
    if stamps.dtype.kind == "f":
        if is_duration(tolerance):
            raise ValueError(
                f"The times are plain numbers, so tolerance must be, not {tolerance!r}."
            )
        # The same time, reached by two sums, differs by rounding.
        rounding = 2 * np.spacing(np.abs(stamps).max())
        return rounding + (0.0 if tolerance is None else check_number("tolerance", tolerance, 0))
    step, unit = read_step("tolerance", tolerance) if tolerance else (0.0, None)
    return np.timedelta64(round(step * (unit.seconds if unit else 1) * 1e9), "ns")


def _share_rows(stamps: Array, owners: Array, gap: Any) -> tuple[Array, Array]:
    """Each reading's row, and each row's time."""
    order = np.argsort(stamps, kind="stable")
    t, who = stamps[order], owners[order]
    fresh = np.append(True, np.diff(t) > gap)
    start, present = 0, set()
    for i in np.flatnonzero(~fresh).tolist():
        if fresh[i - 1]:
            start, present = i - 1, {who[i - 1]}
        fresh[i] = who[i] in present or t[i] - t[start] > gap
        present.add(who[i])
    rows = np.empty(len(t), dtype=np.int64)
    rows[order] = np.cumsum(fresh) - 1
    return rows, t[fresh]


def hold_inputs(rows: Rows, hold: str) -> Rows:
    """With each missing input as `hold` has it between the readings on either side.

    Before a series' first reading and after its last, the nearest one holds.
    """
    if not rows.n_inputs or not np.isnan(rows.u).any():
        return rows
    u = rows.u.copy()
    for series in range(rows.n_series):
        span = rows.span(series)
        for j in np.flatnonzero(np.isnan(u[span]).any(axis=0)):
            values = u[span, j]
            known, gaps = np.flatnonzero(~np.isnan(values)), np.flatnonzero(np.isnan(values))
            if not len(known):
                name = rows.input_names[j] if rows.input_names else int(j)
                raise ValueError(
                    f"The input {name!r} is NaN at {rows.describe_row(span.start)} and at every "
                    "row after it, so there is nothing for hold to fill it from."
                )
            t = np.arange(len(values), dtype=float) if rows.t is None else rows.t[span]
            place = np.searchsorted(known, gaps)
            before, after = known[(place - 1).clip(0)], known[place.clip(max=len(known) - 1)]
            if hold in ("current", "previous"):
                near, far = (after, before) if hold == "current" else (before, after)
                values[gaps] = values[np.where(t[far] == t[gaps], far, near)]
            elif hold == "smooth" and len(unique := np.unique(t[known], return_index=True)[1]) > 2:
                from scipy.interpolate import CubicSpline

                curve = CubicSpline(t[known[unique]], values[known[unique]])
                values[gaps] = curve(t[gaps].clip(t[known[0]], t[known[-1]]))
            else:
                values[gaps] = np.interp(t[gaps], t[known], values[known])
    return replace(rows, u=u)
