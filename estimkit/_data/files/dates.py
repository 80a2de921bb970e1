"""Dates as people write them."""

import re
import warnings
from typing import Any

import numpy as np
import pandas as pd

from estimkit._data.files.cells import TIME_OF_DAY, Cells
from estimkit._data.types import Array

_DAY_AND_MONTH = re.compile(r"^(?:[a-z]+,? )?(\d\d?)([-/.])(\d\d?)\2(\d{4}|\d\d)\b", re.M | re.I)
_NO_YEAR = re.compile(r"^(?:[a-z]+[-. /]+\d\d|\d\d-\d\d-\d\d\b.*)$", re.M | re.I)
_ZONED = r".*\d:?\d\d(?:\.\d+)?(?: ?[ap]m)? ?(?:z|utc|gmt|(?:utc|gmt)?[-+]\d\d(?::?\d\d)?)$"
_NAMED_ZONE = re.compile(r":\d\d(?:\.\d+)?(?: ?[ap]m)? (?!utc|gmt)[a-z]{3,4}$", re.M | re.I)
EPOCH_UNITS = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}


def to_dates(cells: Cells, dayfirst: bool | None, date_format: str | None) -> Any:
    """An index of dates, in UTC if they have a zone, or of durations if they are times of day."""
    if date_format is not None:
        zoned = "%z" in date_format.lower()
        dates = pd.to_datetime(
            cells.text.split("\n"), format=date_format, errors="coerce", utc=zoned
        )
        return _complete(dates, cells, f"does not match date_format={date_format!r}")
    text = re.sub(r"(:\d\d),(\d)", r"\1.\2", cells.text) if "," in cells.text else cells.text
    if TIME_OF_DAY.fullmatch(text.partition("\n")[0]):
        return _complete(_times_of_day(text), cells, "is not a time of day")
    zoned = _have_zones(cells._replace(text=text))
    dates = pd.Series(_parse(text.split("\n"), "ISO8601")) if text[:4].isdigit() else None
    if dates is None or dates.isna().any():
        if unsure := _NO_YEAR.search(cells.text):
            raise ValueError(
                f"{cells.quote(unsure.start())}, does not show which part is the year. Give "
                "date_format=, such as '%b-%y' or '%y-%m-%d'."
            )
        each = np.array(_year_first(cells._replace(text=text), dayfirst).split("\n"), dtype=object)
        dates = pd.Series(_parse(each, "ISO8601"))
        for slow in (False, True):
            left = [i for i in np.flatnonzero(dates.isna()) if re.search(r"\d\D+\d|\d{4}", each[i])]
            if left and (form := "mixed" if slow else _guess(each[left[0]])):
                dates.iloc[left] = _parse(each[left], form).as_unit(dates.dt.unit)
    index = pd.DatetimeIndex(dates)
    advice = "is not a date. Correct it, name it in missing=, or give date_format="
    return _complete(index if zoned else index.tz_localize(None), cells, advice)


def _parse(cells: Any, form: str) -> Any:
    with warnings.catch_warnings(action="ignore"):
        dates = pd.to_datetime(cells, format=form, errors="coerce", utc=True)
    return dates.as_unit("ns" if dates.unit == "ns" else "us")


def _guess(cell: str) -> str | None:
    with warnings.catch_warnings(action="ignore"):
        form = pd.tseries.api.guess_datetime_format(cell)
    return None if form is None or re.search("%d.%m", form) else form


def _complete(dates: Any, cells: Cells, complaint: str) -> Any:
    if dates.hasnans:
        raise ValueError(f"{cells.quote_nth(int(dates.isna().argmax()))}, {complaint}.")
    return dates if dates.unit == "ns" and (dates.asi8 % 1000).any() else dates.as_unit("us")


def _patterns(text: str) -> set[str]:
    """The few shapes that the many cells have."""
    return set(text.translate(str.maketrans("123456789", "0" * 9)).split("\n"))


def _have_zones(cells: Cells) -> bool:
    if not re.search(r"[a-su-z+]|:\d\d[.\d]* ?-", "\n".join(_patterns(cells.text)), re.I):
        return False
    if named := _NAMED_ZONE.search(cells.text):
        raise ValueError(
            f"{cells.quote(named.start())}, names its time zone by letters, which are ambiguous. "
            "Write an offset such as +01:00, or give a date_format= that ends in those letters."
        )
    flags = re.M | re.I
    ends = r":\d\d(?:\.\d+)?(?: ?[ap]m)? ?(?:z$|utc|gmt|[-+]\d\d)|t\d+(?:z|[-+][\d:]+)$"
    if not re.search(ends, cells.text, flags):
        return False
    if bare := re.search(rf"^(?!{_ZONED})(?=.*\d)", cells.text, flags):
        raise ValueError(f"{cells.quote(bare.start())}, has no time zone, but others there have.")
    return True


def _year_first(cells: Cells, dayfirst: bool | None) -> str:
    """With each 31/01/2024 or 1/31/2024 as 2024-01-31."""
    found = {match[0]: match for match in _DAY_AND_MONTH.finditer(cells.text)}
    if found and dayfirst is None:
        days, months = ([m for m in found.values() if int(m[i]) > 12] for i in (1, 3))
        differing = next((m for m in found.values() if int(m[1]) != int(m[3])), None)
        if days and months:
            raise ValueError(
                f"{cells.quote(days[0].start())}, has its day first, but "
                f"{cells.quote(months[0].start())}, its month."
            )
        if differing and not (days or months or differing[2] == "."):
            raise ValueError(
                f"{cells.quote(differing.start())}, is ambiguous: the day or the month may come "
                "first. Give dayfirst=True or dayfirst=False."
            )
        dayfirst = not months
    written = {}
    for cell, match in found.items():
        day, month = (match[1], match[3]) if dayfirst else (match[3], match[1])
        century = "" if len(match[4]) == 4 else "19" if int(match[4]) >= 69 else "20"
        # A month above 12 must fail, and not be taken for the day.
        written[cell] = f"{century}{match[4]}-{month:0>2}-{day:0>2}" if int(month) <= 12 else "x"
    return _DAY_AND_MONTH.sub(lambda match: written[match[0]], cells.text)


def _times_of_day(text: str) -> Any:
    if re.search(r"[ap]\.?m", text, re.I):
        times = _parse(text.replace(".m.", "m").split("\n"), "mixed")
        return times - times.normalize()
    text = re.sub(r"^(\d+:\d\d)$", r"\1:00", text, flags=re.M)
    text = re.sub(r"^(\d+:\d\d\.\d+)$", r"00:\1", text, flags=re.M)
    return pd.to_timedelta(text.split("\n"), errors="coerce")


def counted_form(name: str, values: Array) -> str | None:
    """How a time column of plain numbers counts dates, if that is plain from its name and size."""
    low, high = np.fmin.reduce(values), np.fmax.reduce(values)
    for unit, per_second in EPOCH_UNITS.items():
        if 9e8 < low / per_second and high / per_second < 4e9:
            return unit
    if re.search("date|datum|fecha", name, re.I):
        if 1800_01_01 <= low and high < 2200_00_00:
            return "%Y%m%d"
        if 15_000 < low and high < 75_000:
            return "excel"
    return None


def from_numbers(name: str, values: Array, form: str) -> Any:
    if form == "excel":  # its floats resolve about a microsecond, and are often cut shorter
        values, form = np.round((values - 25569) * 864e5), "ms"
    if form not in EPOCH_UNITS:
        whole = [None if each != each else f"{each:.0f}" for each in values.tolist()]
        dates = pd.to_datetime(whole, format=form, errors="coerce")
    elif values.dtype.kind == "i":
        dates = pd.to_datetime(values, unit=form, errors="coerce")
    else:
        dates = pd.to_datetime(
            np.round(values * (1e6 / EPOCH_UNITS[form])), unit="us", errors="coerce"
        )
    if (wrong := dates.isna() & (values == values)).any():
        raise ValueError(f"{values[wrong.argmax()]:.15g}, in column {name!r}, is not a date.")
    return dates if form == "ns" and values.dtype.kind == "i" else dates.as_unit("us")
