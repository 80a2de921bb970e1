"""A file as the command sees it: series in order of time, counted in steps."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from estimkit._data.calendar import Unit, as_index, gaps_within, usual_unit, zone_of
from estimkit._data.files.cells import is_time_name
from estimkit._data.files.columns import find_column
from estimkit._data.files.log import read_log
from estimkit._data.reading.table import column_values
from estimkit._data.types import Array

FEWEST = 5  # readings, to learn from


@dataclass
class Log:
    """`frame` is sorted by series and time. Its index has each row's place in the file.

    Attributes
    ----------
    t : steps since the start of each series. `unit` is a step of dates, and `step` of numbers.
    starts : series i is rows ``starts[i]:starts[i + 1]``.
    """

    frame: Any
    time: str
    series: str | None
    columns: list[str]
    t: Array
    starts: Array
    unit: Unit | None
    step: float

    @property
    def spans(self) -> list[slice]:
        return [slice(a, b) for a, b in zip(self.starts, self.starts[1:], strict=False)]

    def times_after(self, span: slice, steps: int) -> Any:
        times, count = self.frame[self.time].iloc[span], np.arange(1.0, steps + 1)
        if self.unit is None:
            return times.iloc[-1] + count * self.step
        zone = zone_of(times)
        return as_index(self.unit.after(column_values(times)[-1], count, zone), zone)


def read(options: Any) -> Log:
    names = ("time", "missing", "decimal", "dayfirst", "date_format", "sep", "encoding", "sheet")
    frame = read_log(
        options.file,
        columns=options.column,
        text=options.series,
        header=False if options.header == 0 else options.header,
        **{name: getattr(options, name) for name in names},
    )
    frame, time = _with_time(frame, options.time)
    series = options.series and find_column("text", options.series, list(frame))
    series = series or _likely_series(frame, time)
    codes = np.zeros(len(frame), dtype=np.int64)
    if series:
        codes = pd.factorize(frame[series])[0]
        if codes.min() < 0:
            at = frame[time].iloc[int(codes.argmin())]
            raise ValueError(f"Column {series!r} names no series at {time} {at}.")
    stamps = column_values(frame[time])
    if stamps.dtype.kind == "f" and np.isinf(stamps).any():
        raise ValueError(f"Column {time!r} holds an infinite time.")
    order = np.lexsort((stamps, codes))
    starts = np.append(0, np.cumsum(np.bincount(codes)))
    _warn_of_disorder(time, stamps[np.argsort(codes, kind="stable")], starts)
    frame, stamps = frame.iloc[order], stamps[order]
    if not len(gaps := gaps_within(stamps, starts)):
        raise ValueError(
            f"No series has two different times in {time!r}. Check time= and --series."
        )

    origins, unit, step = np.repeat(stamps[starts[:-1]], np.diff(starts)), None, 1.0
    if stamps.dtype.kind in "Mm":
        unit = usual_unit(stamps, starts, zone_of(frame[time]))
        t = unit.elapsed(stamps, origins, zone_of(frame[time]))
    else:
        step = float(f"{np.quantile(gaps, 0.5, method='lower'):.9g}")
        t = (stamps - origins) / step
    return Log(frame, time, series, _columns(frame, time, options.column), t, starts, unit, step)


def _with_time(frame: Any, given: str | None) -> tuple[Any, str]:
    if frame.index.name is not None:
        return frame.reset_index(), frame.index.name
    if given is not None:
        return frame, find_column("time", given, list(frame))
    numbers = [name for name in frame if frame[name].dtype.kind in "if"]
    parts = {name.lower(): name for name in numbers}
    if {"year", "quarter"} <= parts.keys() and not {"month", "date"} & {*parts, *frame}:
        if frame[parts["quarter"]].isin(range(1, 5)).all():
            parts["month"] = quarter = parts["quarter"]
            frame = frame.assign(**{quarter: 3 * frame[quarter] - 2})
    if {"year", "month"} <= parts.keys() and "date" not in frame:
        used = {k: parts[k] for k in ("year", "month", "day", "hour", "minute") if k in parts}
        dates = pd.to_datetime(
            {"day": 1, **{k: frame[v] for k, v in used.items()}}, errors="coerce"
        )
        if not dates.hasnans:
            return frame.drop(columns=[*used.values()]).assign(date=dates.dt.as_unit("us")), "date"
    for name in sorted(numbers, key=lambda name: not is_time_name(name)):
        rising = frame[name].is_monotonic_increasing and frame[name].nunique() > len(frame) / 2
        even = rising and np.ptp(gaps := np.diff(frame[name])) <= 1e-6 * gaps.max()
        if is_time_name(name) or (name == frame.columns[0] and len(numbers) > 1 and even):
            return frame, name
    name = "row" if "row" not in frame else "row number"
    return frame.assign(**{name: np.arange(1, len(frame) + 1)}), name


def _likely_series(frame: Any, time: str) -> str | None:
    """Where many times repeat, the column of text that tells those rows apart."""
    if frame[time].duplicated().mean() < 0.3:
        return None
    for name in frame:
        if frame[name].dtype.kind not in "ifMm" and frame[name].nunique() <= len(frame) / FEWEST:
            if frame[name].notna().all() and not frame.duplicated([name, time]).any():
                return name
    warnings.warn(
        f"Many rows share a time in {time!r}. If they are of several series, give --series.",
        stacklevel=1,
    )
    return None


def _warn_of_disorder(time: str, stamps: Array, starts: Array) -> None:
    """A file that is newest first is in order too."""
    forward, back = (
        len(gaps_within(stamps, starts)),
        len(gaps_within(stamps[::-1], len(stamps) - starts[::-1])),
    )
    if forward and back:
        warnings.warn(f"The rows are not in order of {time!r}, so they were sorted.", stacklevel=1)


def _columns(frame: Any, time: str, given: list[str] | None) -> list[str]:
    def fault(name: str) -> str | None:
        if frame[name].dtype.kind not in "if" or name == time:
            return "is not a column of readings"
        if np.isinf(frame[name]).any():
            return "holds infinity. To skip those cells, give --missing inf"
        if frame[name].count() < FEWEST:
            return f"has fewer than {FEWEST} readings"
        return "never changes" if frame[name].min() == frame[name].max() else None

    if given:
        names = list(dict.fromkeys(find_column("columns", name, list(frame)) for name in given))
    else:
        names = [name for name in frame if frame[name].dtype.kind in "if" and name != time]
        # Other clocks, and the row numbers that pandas writes, are no readings.
        rows = np.sort(frame.index)
        names = [
            name
            for name in names
            if not (is_time_name(name) and len(names) > 1 and frame[name].is_monotonic_increasing)
            and not (name == "column 1" and np.array_equal(np.sort(frame[name]), rows))
        ]
    faults = {name: f"Column {name!r} {why}." for name in names if (why := fault(name))}
    if len(faults) == len(names) or (faults and given):
        raise ValueError(next(iter(faults.values()), "There is no column of numbers to smooth."))
    for message in faults.values():
        warnings.warn(f"{message} It was left out.", stacklevel=1)
    return [name for name in names if name not in faults]
