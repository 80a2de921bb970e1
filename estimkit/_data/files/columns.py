"""From a sheet of cells to a frame of numbers, dates and text."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from estimkit._data.checks import listing
from estimkit._data.files import dates, numbers
from estimkit._data.files.cells import EMPTY_LINE, STORED, Cells, is_time_name, kind_of, plain
from estimkit._data.files.sources import Sheet


def find_column(argument: str, wanted: str, names: Sequence[str]) -> str:
    """By its exact name, or else whatever its case and spaces."""

    def key(name: str) -> str:
        return " ".join(plain(str(name)).casefold().split())

    found = [wanted] if wanted in names else [name for name in names if key(name) == key(wanted)]
    if len(found) != 1:
        raise ValueError(f"{argument}={wanted!r}, but the columns are {listing(names)}.")
    return found[0]


def _filled(sheet: Sheet, name: str, column: Any, missing: frozenset[str]) -> Cells:
    cells, longest = list(map(str.strip, column)), max(map(len, missing)) + 1
    short = {cell for cell in cells if len(cell) <= longest}
    absent = {cell for cell in short if cell.rstrip(STORED).lower() in missing}
    rows = (
        np.flatnonzero([cell not in absent for cell in cells]) if absent else np.arange(len(cells))
    )
    cells = [cells[i] for i in rows] if absent else cells
    text = "\n".join(cells)
    if text.count("\n") >= max(len(cells), 1):
        text = "\n".join(cell.replace("\n", " ") for cell in cells)
    return Cells(name, plain(text), rows, sheet.where)


def _kind(column: Any, cells: Cells) -> str:
    sample = cells.rows[:: max(len(cells.rows) // 200, 1)]
    counts = Counter(kind_of(column[i]) for i in sample)
    return max(("number", "date", "text"), key=lambda kind: counts[kind])


def _as_labels(column: Any) -> Any:
    if not isinstance(column, np.ndarray) or column.dtype != object:
        column = [
            "" if pd.isna(v) else f"{v:.17g}" if isinstance(v, float) else str(v) for v in column
        ]
    tidied = {
        cell: unicodedata.normalize("NFC", cell.replace(EMPTY_LINE, "").rstrip(STORED).strip())
        or None
        for cell in set(column)
    }
    return pd.Index([tidied[cell] for cell in column])


def _spread(values: Any, cells: Cells, n_rows: int) -> Any:
    """With NaN or NaT at the rows that had nothing."""
    if len(values) == n_rows:
        return values
    whole = pd.Series(values, cells.rows).reindex(range(n_rows))
    return whole.to_numpy() if isinstance(values, np.ndarray) else pd.Index(whole)


def to_frame(sheet: Sheet, options: Any) -> Any:
    n_rows, names = len(sheet.numbers), sheet.names
    if not n_rows:
        raise ValueError("It has no rows of data.")
    time = options.time and find_column("time", options.time, names)
    text = [find_column("text", name, names) for name in options.text]
    wanted = options.columns and [find_column("columns", name, names) for name in options.columns]
    values: dict[str, Any] = dict(zip(names, sheet.columns, strict=True))
    filled = {
        name: _filled(sheet, name, column, options.missing)
        for name, column in values.items()
        if column.dtype == object and name not in text
    }
    kinds = {
        name: "text" if name in text else _kind(column, filled[name]) if name in filled
        else "date" if column.dtype.kind in "Mm" else "number"
        for name, column in values.items()
    }  # fmt: skip
    for name in (name for name in filled if kinds[name] == "text"):
        if bare := numbers.without_unit(filled[name]):
            filled[name], kinds[name] = bare, "number"
    time = time or _find_time(kinds, any_name=options.date_format is not None)
    clock = _clock_beside(time, kinds, filled)
    if time in filled and "%" in (options.date_format or ""):
        kinds[time] = "date"
    kept = [n for n in names if not wanted or n in (*wanted, *text, time, clock)]

    numeric = {n: numbers.tidy(filled[n]) for n in kept if kinds[n] == "number" and n in filled}
    marks = {n: numbers.possible_marks(c) if len(c.rows) else ".," for n, c in numeric.items()}
    certain = {own for own in marks.values() if len(own) == 1}
    for name in kept:
        if name in numeric and not len(numeric[name].rows):
            values[name] = np.full(n_rows, np.nan)
        elif name in numeric:
            cells, own = numeric[name], marks[name]
            mark = options.decimal or numbers.choose_mark(cells, own, certain, sheet.separator)
            values[name] = _spread(numbers.to_numbers(cells, mark, mark in own), cells, n_rows)
        elif kinds[name] == "text":
            values[name] = _as_labels(values[name])
        elif name in filled:
            form = options.date_format if name == time else None
            found = dates.to_dates(filled[name], options.dayfirst, form)
            values[name] = _spread(found, filled[name], n_rows)
        if kinds[name] == "number" and options.missing_numbers:
            if (gone := np.isin(values[name], options.missing_numbers)).any():
                values[name] = np.where(gone, np.nan, values[name])

    frame = pd.DataFrame({name: values[name] for name in kept})
    if time is None:
        if options.date_format is not None:
            raise ValueError(
                "date_format= was given, but no column holds times. Name it with time=."
            )
        return _without_blanks(frame, sheet, None)
    if kinds[time] == "text":
        raise ValueError(f"Column {time!r} holds text that is no time. Give date_format=.")
    if kinds[time] == "number":
        frame[time] = _counted_dates(time, frame[time].to_numpy(), options.date_format, sheet)
    if clock and frame[time].dtype.kind == "M":
        frame[time] += frame.pop(clock)
    frame = _without_blanks(frame, sheet, time)
    return frame.set_index(time) if frame[time].dtype.kind in "Mm" else frame


def _find_time(kinds: dict[str, str], any_name: bool) -> str | None:
    dated = [name for name, kind in kinds.items() if kind == "date"]
    named = [n for n, kind in kinds.items() if is_time_name(n) and (any_name or kind != "text")]
    named.sort(key=lambda name: (kinds[name] != "date", not re.match("date|time", name, re.I)))
    first = [name for name in named if name in dated] + dated + named
    days = [name for name in first if name in dated and re.search("date|datum|day", name, re.I)]
    return next(iter(days + first), None)


def _clock_beside(time: str | None, kinds: dict[str, str], filled: dict[str, Cells]) -> str | None:
    """The column with the time of day, if the dates have none and it stands next to them."""
    if time not in filled or re.search(
        r"(?<![-+\d])(?!00:00)\d\d?:\d\d(?!:?$)", filled[time].text[:2000]
    ):
        return None
    names = list(kinds)
    at = names.index(time)
    for name in names[max(at - 1, 0) : at + 2]:
        if name != time and kinds[name] == "date" and name in filled:
            if dates.TIME_OF_DAY.fullmatch(filled[name].text.partition("\n")[0]):
                return name if is_time_name(name) or name.startswith("column") else None
    return None


def _counted_dates(name: str, values: Any, form: str | None, sheet: Sheet) -> Any:
    if form := form or dates.counted_form(name, values):
        return dates.from_numbers(name, values, form)
    if 36_000 < np.fmin.reduce(values) and np.fmax.reduce(values) < 50_000:
        sheet.notes.append(
            f"Column {name!r} was read as plain numbers. If they are a spreadsheet's serial "
            "dates, give date_format='excel'."
        )
    return values


def _without_blanks(frame: Any, sheet: Sheet, time: str | None) -> Any:
    """Without times, a row of empty cells is a step with nothing measured, and stays."""
    if time is not None:
        dropped = frame[time].isna().to_numpy()
        if dropped.all():
            raise ValueError(f"Column {time!r} holds no times. Name another with time=.")
        if len(lost := np.flatnonzero(dropped & frame.notna().any(axis=1).to_numpy())):
            more = f" and {len(lost) - 1} more" * (len(lost) > 1)
            sheet.notes.append(f"Left out {sheet.where(lost[0])}{more}, for lack of a time.")
    else:
        dropped = np.asarray(sheet.columns[0] == EMPTY_LINE)
        if len(sheet.columns) == 1 and dropped.any():
            first = sheet.where(int(dropped.argmax()))
            sheet.notes.append(f"Read empty lines, the first at {first}, as missing values.")
            return frame
    return frame[~dropped].reset_index(drop=True) if dropped.any() else frame
