"""Time stamps: numbers in the model's own unit, or dates and durations in seconds."""

import datetime
import re
from typing import Any

import numpy as np

from estimkit._data.reading.table import as_numbers, column_values, is_missing, refuse_text
from estimkit._data.types import Array

_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)"
_DATE_AS_TEXT = re.compile(
    rf"\s*(\d{{1,4}}[-/.]\d{{1,2}}[-/.]\d{{1,4}}|\d{{1,2}}:\d\d|\d{{4}}-\d\d\s*$"
    rf"|\d{{1,2}}[- ]{_MONTH}|{_MONTH}[a-z]*[-. ]+\d)",
    re.IGNORECASE,
)
_EPOCH_NANOSECONDS = 1e17
_PARSE = "Drop any row that has no time, and parse the times with pandas.to_datetime or read_log"
_TIMES = (datetime.date, datetime.time, datetime.timedelta)


def as_stamps(label: str, values: Array) -> Array:
    """One column of stamps as float64, datetime64 or timedelta64."""
    if values.dtype.kind in "OUST":
        refuse_text(label, values, _PARSE, _DATE_AS_TEXT.match)
        values = _from_objects(label, values)
    if values.dtype.kind in "Mm":
        # Nanoseconds span only 292 years, so they are kept only where they hold something.
        bad = np.isnat(values)
        stamps = values.astype(f"{values.dtype.kind}8[us]")
        if (stamps != values).any():
            stamps = values.astype(f"{values.dtype.kind}8[ns]")
    else:
        stamps = as_numbers(label, values)
        bad = ~np.isfinite(stamps)
        if len(stamps) and not bad.any():
            _check_size(label, max(stamps.max(), -stamps.min()), values.dtype)
    if bad.any():
        raise ValueError(f"The time in {label} is missing or infinite at row {bad.argmax()}.")
    return stamps


def _check_size(label: str, largest: float, dtype: np.dtype) -> None:
    if largest >= _EPOCH_NANOSECONDS:
        raise ValueError(
            f"The times in {label} look like nanoseconds since 1970, but plain numbers are "
            "taken in the model's own unit. Convert them with .astype('datetime64[ns]') or "
            "pandas.to_datetime, and they are read as seconds."
        )
    if dtype == np.float32 and largest > 2**24:
        raise ValueError(
            f"The times in {label} are float32, which has rounded them to multiples of "
            f"{np.spacing(np.float32(largest)):g}. Load them as float64 or as integers."
        )


def _from_objects(label: str, values: Array) -> Array:
    """Python dates, durations and times of day as NumPy's; anything else as it is."""
    present = [value for value in values if not is_missing(value)]
    if not present or not isinstance(present[0], _TIMES):
        return values
    if len({getattr(value, "tzinfo", None) is None for value in present}) > 1:
        raise ValueError(f"Some of the times in {label} have a time zone, and some have none.")

    def convert(value: Any) -> Any:
        if is_missing(value):
            return None
        if hasattr(value, "to_numpy"):  # pandas' own, with nanoseconds
            return value.to_numpy()
        if isinstance(value, datetime.time):
            day = datetime.datetime(2000, 1, 1)
            return convert(datetime.datetime.combine(day, value)) - day
        if getattr(value, "tzinfo", None) is not None:
            return value.astimezone(datetime.UTC).replace(tzinfo=None)
        return value

    kind = "M8" if isinstance(present[0], datetime.date) else "m8"
    return np.array([convert(value) for value in values], dtype=kind)


def stamps_of_index(index: Any) -> Array | None:
    """The stamps that a pandas index holds, if it is one of dates or durations."""
    if index is None or index.dtype.kind in "biuf":
        return None
    if index.nlevels > 1:
        for position, name in enumerate(index.names):
            if stamps_of_index(index.get_level_values(position)[:1]) is not None:
                raise ValueError(
                    f"X has a MultiIndex whose level {name or position!r} holds times. Name the "
                    "levels with time= and series=, or drop them with reset_index(drop=True)."
                )
        return None
    values = column_values(index)
    label = f"the index {index.name!r} of X" if index.name else "the index of X"
    if values.dtype.kind in "Mm" or isinstance(values[0], _TIMES):
        return as_stamps(label, values)
    if isinstance(values[0], str) and _DATE_AS_TEXT.match(values[0]):
        if not all(_DATE_AS_TEXT.match(str(value)) for value in values):
            refuse_text(label, values, _PARSE, _DATE_AS_TEXT.match)
        raise ValueError(
            f"{label[0].upper()}{label[1:]} holds dates as text ({values[0]!r}). Parse them with "
            "pandas.to_datetime, or drop them with reset_index(drop=True)."
        )
    return None
