"""Time stamps: numbers in the model's own unit, or dates and durations in seconds."""

import datetime
import re
from typing import Any

import numpy as np

from estimkit._data.table import as_numbers, column_values, is_missing, refuse_text
from estimkit._data.types import Array

_DATE_AS_TEXT = re.compile(r"\s*(\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}|\d{1,2}:\d{2})")
_EPOCH_NANOSECONDS = 1e17


def as_stamps(label: str, values: Array) -> Array:
    """One column of stamps as float64, datetime64[ns] or timedelta64[ns]."""
    if values.dtype.kind == "O" and len(values):
        values = _from_objects(values)
    if values.dtype.kind in "Mm":
        stamps = values.astype(f"{values.dtype.kind}8[ns]")
        bad = np.isnat(stamps)
        if not bad.any() and (stamps.astype(values.dtype) != values).any():
            raise ValueError(f"The times in {label} lie outside the years 1678 to 2262.")
    else:
        if values.dtype.kind in "OUST":
            refuse_text(label, values, "Parse the times first, as with pandas.to_datetime")
        stamps = as_numbers(label, values)
        if not len(stamps) or max(stamps.max(), -stamps.min()) < _EPOCH_NANOSECONDS:
            return stamps
        bad = ~np.isfinite(stamps)
        if not bad.any():
            raise ValueError(
                f"The times in {label} look like nanoseconds since 1970, but plain numbers are "
                "taken in the model's own unit. Convert them with .astype('datetime64[ns]') or "
                "pandas.to_datetime, and they are read as seconds."
            )
    if bad.any():
        raise ValueError(f"The time in {label} is missing or infinite at row {bad.argmax()}.")
    return stamps


def _from_objects(values: Array) -> Array:
    """Python dates and durations as NumPy's; anything else as it is."""
    first = next((value for value in values if not is_missing(value)), None)
    if not isinstance(first, datetime.date | datetime.timedelta):
        return values

    def in_utc(value: Any) -> Any:
        if is_missing(value):
            return None
        if getattr(value, "tzinfo", None) is not None:
            return value.astimezone(datetime.UTC).replace(tzinfo=None)
        return value

    kind = "m8[us]" if isinstance(first, datetime.timedelta) else "M8[us]"
    return np.array([in_utc(value) for value in values], dtype=kind)


def stamps_of_index(index: Any) -> Array | None:
    """The stamps that a pandas index holds, if it is one of dates or durations."""
    if index is None or index.nlevels > 1 or index.dtype.kind in "biuf":
        return None
    values = column_values(index)
    label = f"the index {index.name!r} of X" if index.name else "the index of X"
    if values.dtype.kind in "Mm" or isinstance(values[0], datetime.date | datetime.timedelta):
        return as_stamps(label, values)
    if isinstance(values[0], str) and _DATE_AS_TEXT.match(values[0]):
        raise ValueError(
            f"{label[0].upper()}{label[1:]} holds dates as text ({values[0]!r}). Parse them with "
            "pandas.to_datetime, or drop them with reset_index(drop=True)."
        )
    return None


def seconds_since(stamps: Array, origins: Array) -> Array:
    """Subtracting in integers first keeps nanoseconds exact however late the date."""
    return (stamps - origins).astype(np.int64) / 1e9
