"""What time counts when the stamps are dates: seconds, or the steps of a calendar."""

import datetime
import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from estimkit._data.checks import check_number
from estimkit._data.reading.table import column_values, library_of
from estimkit._data.types import Array

Step = Any  # a number, a duration, or a step of the calendar

DAY = 86400.0
_SECOND = np.timedelta64(1, "s")
_EVEN = 1e-3  # of a step; gaps this near to whole numbers of steps are on a grid


@dataclass(frozen=True)
class Unit:
    """One unit of time: so many `seconds`, or a step of a pandas `offset` of that mean length.

    With `daily`, rows that are all at one time of day stay whole days apart when clocks change.
    """

    seconds: float = 1.0
    offset: Any = None
    daily: bool = False

    @property
    def name(self) -> str:
        return f"{self.seconds:.17g}s" if self.offset is None else self.offset.freqstr

    def elapsed(self, stamps: Array, origins: Array, zone: Any = None) -> Array:
        """Subtracting in integers first keeps nanoseconds exact however late the date."""
        if self.daily and zone is not None:
            local = wall_clock(np.append(origins, stamps), zone)
            if _at_one_time_of_day(local):
                origins, stamps = np.split(local, [len(origins)])
        if self.offset is None:
            return (stamps - origins) / _SECOND / self.seconds
        if stamps.dtype.kind != "M":
            raise ValueError(f"dt={self.name!r} is a step of the calendar, so it needs dates.")
        anchor = origins[0]
        later, sooner = (stamps - anchor) / _SECOND, (origins - anchor) / _SECOND
        grid = self._grid(anchor, min(later.min(), sooner.min()), max(later.max(), sooner.max()))
        count = np.arange(len(grid))
        return np.interp(later, grid, count) - np.interp(sooner, grid, count)

    def after(self, origin: Any, t: Array, zone: Any = None) -> Array:
        """The stamps at the times `t` since `origin`."""
        if self.daily and zone is not None:
            local = self.after(wall_clock(np.array([origin]), zone)[0], t)
            if _at_one_time_of_day(local):
                return column_values(_localize(local, zone))
        seconds = t * self.seconds
        if self.offset is not None:
            grid = self._grid(origin, min(seconds.min(), 0.0), seconds.max())
            count = np.arange(len(grid))
            seconds = np.interp(t + np.interp(0.0, grid, count), count, grid)
        tick = np.ones((), f"m8[{np.datetime_data(origin.dtype)[0]}]")
        return origin + np.round(seconds * (_SECOND / tick)).astype(tick.dtype)

    def _grid(self, anchor: Any, first: float, last: float) -> Array:
        """The calendar's steps, in seconds since `anchor`, as late in each as the anchor is."""
        import pandas as pd

        start = pd.Timestamp(anchor).floor("D").as_unit("us")
        tomorrow, offset = start + pd.Timedelta(days=1), self.offset
        long = self.seconds > 10 * DAY
        start = tomorrow if long and offset.is_on_offset(tomorrow) else offset.rollback(start)
        before, beyond = int(-first / self.seconds) + 9, int(last / self.seconds) + 9
        if type(offset) is pd.offsets.MonthBegin:  # the commonest, at NumPy's speed
            first_day = start.to_datetime64()
            months = first_day.astype("M8[M]") + offset.n * np.arange(-before, beyond)
            return (months - first_day) / _SECOND
        steps = pd.date_range(start - before * offset, periods=before + beyond, freq=offset)
        return ((steps - start) / pd.Timedelta(seconds=1)).to_numpy()


SECOND = Unit()


def is_duration(value: Any) -> bool:
    return isinstance(value, str | datetime.timedelta | np.timedelta64) or hasattr(value, "freqstr")


def read_step(name: str, value: Any) -> tuple[float, Unit]:
    """A length of time as a number, and its unit. Durations are in seconds."""
    if not is_duration(value):
        return check_number(name, value, 0, ends="(]"), SECOND
    found = _read_duration(value)
    if found is None or not found[0] * found[1].seconds > 0:
        raise ValueError(
            f'{name} must be a positive number, a duration such as "100ms" or "1D", or a step of '
            f'the calendar such as "B", "MS" or "YE", not {value!r}.'
        )
    return found


@functools.lru_cache(maxsize=64, typed=True)
def _read_duration(value: Any) -> tuple[float, Unit] | None:
    import pandas as pd

    if isinstance(value, np.timedelta64) and np.datetime_data(value.dtype)[0] in "YM":
        value = f"{value.astype('m8[M]').astype(int)}MS"
    try:
        offset = pd.tseries.frequencies.to_offset(value)
    except (ValueError, TypeError):
        try:
            # pandas takes a bare number in a string for nanoseconds.
            if str(value).replace(".", "").strip().isdigit():
                return None
            offset = pd.tseries.frequencies.to_offset(pd.Timedelta(value))
        except (ValueError, TypeError):
            return None
    if isinstance(offset, pd.offsets.Tick | pd.offsets.Day | pd.offsets.Week):
        seconds = 7 * DAY * offset.n if isinstance(offset, pd.offsets.Week) else offset.nanos / 1e9
        return seconds, Unit(daily=seconds % DAY == 0)
    start = pd.Timestamp("2001-01-01").as_unit("s") + offset
    length = (start + 240 * offset - start).total_seconds() / 240
    if 0 < length < DAY:
        return None
    return 1.0, Unit(length, offset, daily=True)


def usual_unit(stamps: Array, starts: Array, zone: Any = None) -> Unit:
    """The spacing of the rows: months, working days, or else a fixed length of time."""
    dates = stamps.dtype.kind == "M"
    local = wall_clock(stamps, zone) if dates else stamps
    daily = dates and _at_one_time_of_day(local)
    gaps = gaps_within(local if daily else stamps, starts) / _SECOND
    if not len(gaps):
        return SECOND
    if daily and gaps.min() >= 28 * DAY:
        days = local.astype("M8[D]")
        for shifted in (days, days + 1):  # the second finds the ends of months
            months = shifted.astype("M8[M]")
            if not np.ptp(shifted - months):
                count = np.gcd.reduce(gaps_within(months.astype(np.int64), starts))
                return read_step("dt", f"{count}MS")[1]
    if daily and gaps.min() == DAY and len(gaps) >= 10:
        if np.is_busday(local.astype("M8[D]")).all():
            return read_step("dt", "B")[1]
    counts = gaps / gaps.min()
    on_grid = np.abs(counts - counts.round()).max() < _EVEN and np.median(counts) <= 4
    return Unit(float(gaps.min() if on_grid else np.median(gaps)), daily=bool(daily))


def gaps_within(t: Array, starts: Array) -> Array:
    """The steps of any length from row to row, in each series."""
    gaps = np.delete(np.diff(t), starts[1:-1] - 1)
    return gaps[gaps > np.zeros((), gaps.dtype)]


def zone_of(column: Any) -> Any:
    """The time zone of a column or an index of dates, or of one date, if it has one."""
    if library_of(column) == "polars":
        return getattr(column.dtype, "time_zone", None)
    if (zone := getattr(getattr(column, "dtype", None), "tz", None)) is not None:
        return zone
    if isinstance(column, np.ndarray) and column.dtype.hasobject and column.size:
        column = column.flat[0]
    return getattr(column, "tzinfo", None)


def wall_clock(stamps: Array, zone: Any) -> Array:
    """Dates in UTC, as the clocks of a zone show them."""
    if zone is None or stamps.dtype.kind != "M":
        return stamps
    return as_index(stamps, zone).tz_localize(None).to_numpy()


def as_index(stamps: Array, zone: Any) -> Any:
    import pandas as pd

    index = pd.Index(stamps)
    zoned = zone is not None and stamps.dtype.kind == "M"
    return index.tz_localize("UTC").tz_convert(zone) if zoned else index


def _localize(local: Array, zone: Any) -> Any:
    summer = np.ones(len(local), dtype=bool)
    return as_index(local, None).tz_localize(zone, ambiguous=summer, nonexistent="shift_forward")


def _at_one_time_of_day(local: Array) -> bool:
    return local.dtype.kind == "M" and not np.ptp(local - local.astype("M8[D]"))
