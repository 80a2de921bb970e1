"""A file of any kind, as named columns of cells."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from estimkit._data.checks import listing
from estimkit._data.files.cells import EMPTY_LINE, STORED
from estimkit._data.files.layout import (
    HEAD,
    SPACES,
    Layout,
    find_layout,
    find_separator,
    is_footer,
    split,
)
from estimkit._data.limits import memory
from estimkit._data.types import Array

_PACKED: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh9": bz2, b"\xfd7zXZ": lzma}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_GROWTH = 16  # bytes of memory, while reading, for one of text


@dataclass
class Sheet:
    """`columns` hold text, unless the file gave them types. `numbers` are the rows' own."""

    names: list[str]
    columns: list[Any]
    numbers: Array
    word: str = "line"
    separator: str | None = None
    notes: list[str] = field(default_factory=list)

    def where(self, row: int) -> str:
        return f"{self.word} {self.numbers[row]}"

    def keep(self, rows: Array) -> None:
        if not rows.all():
            self.columns, self.numbers = [each[rows] for each in self.columns], self.numbers[rows]


def load(path: Any, options: Any) -> Sheet:
    limit = int(memory() / _GROWTH)
    content = _read(lambda: open(path, "rb"), limit)  # noqa: SIM115
    for start, module in _PACKED.items():
        if content.startswith(start):
            try:
                content = _read(lambda: module.open(io.BytesIO(content)), limit)  # noqa: B023
            except (OSError, EOFError, lzma.LZMAError) as error:
                raise ValueError(f"It is compressed, and damaged: {error}.") from None
    if content.startswith(b"PAR1"):
        options.refuse("a Parquet file", "sep", "encoding", "sheet", "header")
        return _parquet(content)
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        options.refuse("a workbook", "sep", "encoding")
        return _workbook(content, options)
    options.refuse("a text file", "sheet")
    return _delimited(content, options)


def _read(opener: Callable[[], Any], limit: int) -> bytes:
    parts, size = [], 0
    with opener() as file:
        while part := file.read(1 << 24):
            parts.append(part)
            if (size := size + len(part)) > limit:
                raise ValueError(f"It is over {limit / 1e9:.1f} GB, too much for memory. Split it.")
    return b"".join(parts)


def _decode(content: bytes, encoding: str | None, notes: list[str]) -> str:
    head = content[:4096]
    encoding = encoding or next((n for mark, n in _MARKS.items() if head.startswith(mark)), None)
    for name, zeros in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        encoding = encoding or (name if zeros.count(0) > 0.7 * len(zeros) else None)
    try:
        text = content.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"encoding={encoding!r} is not one that Python knows.") from None
    except UnicodeError as error:
        if encoding:
            raise ValueError(f"It is not {encoding}: {error}. Give another encoding=.") from None
        text = content.decode("cp1252", "replace")
        notes.append(
            "It is not UTF-8, so it was read as cp1252. If its text is wrong, give encoding=."
        )
    if len(re.findall(r"[\x01-\x08\x0e-\x19]", text[:4096])) > 8:
        raise ValueError("It is not CSV, TSV, Excel or Parquet.")
    for old, new in (
        ("\ufeff", ""),
        ("\0", ""),
        ("\x1a", ""),
        ("\r\r\n", "\n"),
        ("\r\n", "\n"),
        ("\r", "\n"),
    ):
        text = text.replace(old, new)
    return text


def _delimited(content: bytes, options: Any) -> Sheet:
    notes: list[str] = []
    text = _decode(content, options.encoding, notes).rstrip()
    if not text:
        raise ValueError("It is empty.")
    if text.endswith("```"):
        text = re.sub(r"^```\w*$", "", text, flags=re.M).rstrip()
    lines, separator = text.split("\n", HEAD)[:HEAD], options.sep
    if told := re.fullmatch(r'"?sep=(.)"?[,;]*', lines[0]):
        lines[0], separator = "", separator or told[1]
    separator = separator or find_separator(lines)
    rows = split(lines, separator)
    layout = find_layout(rows, options.header, options.missing)
    width = max(map(len, [layout.names or [], *rows[layout.start :], [""]]))
    body = "".join(text.split("\n", layout.start)[layout.start :])
    body = re.sub(r"\n[ ]*(?=\n)", f"\n{EMPTY_LINE}", body)
    try:
        frame = pd.read_csv(
            io.BytesIO(f"{separator.join(['_'] * (width + 1))}\n{body}".encode()),
            sep=r"\s+" if separator == SPACES else separator,
            header=None,
            dtype=object,
            na_filter=False,
            skipinitialspace=True,
            skip_blank_lines=False,
        )
    except pd.errors.ParserError as error:
        if found := re.search(r"in line (\d+), saw (\d+)", str(error)):
            raise _too_many(int(found[1]) - 1 + layout.start, int(found[2]), width) from None
        found = re.search(r"starting at row (\d+)", str(error))
        line = f" at line {int(found[1]) + layout.start}" if found else ""
        raise ValueError(f"A quote{line} is never closed.") from None
    sheet = _below_header([frame[j].to_numpy()[1:] for j in frame], layout, options, "line")
    sheet.separator, sheet.notes = separator, notes + sheet.notes
    return sheet


def _too_many(line: int, count: int, width: int) -> ValueError:
    return ValueError(
        f"There are {count} cells at line {line}, but {width} columns. Put quotes around a value "
        "that holds the separator, or give sep= or header=."
    )


def _as_text(cell: Any) -> str:
    if isinstance(cell, int | float) and not isinstance(cell, bool):
        return f"{cell!r}{STORED}" if cell == cell else ""
    return str(cell)


def _workbook(content: bytes, options: Any) -> Sheet:
    try:
        book = pd.read_excel(
            io.BytesIO(content), None, header=None, dtype=object, na_filter=False, engine="calamine"
        )
    except ImportError:
        raise
    except Exception as error:
        raise ValueError(f"It is not a workbook that can be read: {error}.") from None
    if options.sheet is not None:
        chosen = dict(enumerate(book)).get(options.sheet, options.sheet)
        if chosen not in book:
            raise ValueError(f"sheet={options.sheet!r}, but its sheets are {listing(book)}.")
        book = {chosen: book[chosen]}
    found, failure = {}, ValueError("It is empty.")
    for name, frame in book.items():
        columns = [np.array([_as_text(c) for c in frame[j]], dtype=object) for j in frame]
        rows = [
            [cell.strip() for cell in row] for row in zip(*(c[:HEAD] for c in columns), strict=True)
        ]
        try:
            layout = find_layout(rows, options.header, options.missing)
            found[name] = _below_header(
                [c[layout.start :] for c in columns], layout, options, "row"
            )
        except ValueError as error:
            failure = error
    if not found:
        raise failure
    tables = [name for name, sheet in found.items() if len(sheet.numbers) > 2] or list(found)
    if len(tables) > 1:
        raise ValueError(f"The sheets {listing(tables)} all hold tables. Choose one with sheet=.")
    return found[tables[0]]


def _parquet(content: bytes) -> Sheet:
    try:
        frame = pd.read_parquet(io.BytesIO(content))
    except ImportError:
        raise ImportError('Parquet needs pyarrow: pip install "estimkit[parquet]"') from None
    except Exception as error:
        raise ValueError(f"It is a Parquet file, and damaged: {error}") from None
    if frame.index.names != [None] or frame.index.dtype.kind not in "iu":
        frame = frame.reset_index()
    columns = []
    for _, column in frame.items():
        if column.dtype.kind in "iu" and not column.hasnans and column.abs().max() > 2**53:
            columns.append(column.to_numpy(np.int64))
        elif column.dtype.kind in "biuf":
            columns.append(column.to_numpy(np.float64, na_value=np.nan))
        elif column.dtype.kind in "Mm":
            columns.append(pd.Index(column))
        else:
            cells = zip(column.astype(object), column.isna(), strict=True)
            columns.append(np.array(["" if gone else str(c) for c, gone in cells], dtype=object))
    return Sheet(_named(list(map(str, frame))), columns, np.arange(1, len(frame) + 1), "row")


def _below_header(columns: list[Array], layout: Layout, options: Any, word: str) -> Sheet:
    """Without repeated headers, comments, totals and columns that have neither name nor data."""
    numbers = np.arange(len(columns[0])) + layout.start + 1
    if word == "line" and any("\n" in "".join(column) for column in columns):
        numbers[1:] += np.cumsum(
            [sum(c.count("\n") for c in row) for row in zip(*columns, strict=True)]
        )[:-1]
    names = [*(layout.names or ()), *[""] * len(columns)][: len(columns)]
    sheet, first = Sheet(names, columns, numbers, word), columns[0]

    def row(i: int) -> list[str]:
        return [column[i].strip().replace(EMPTY_LINE, "") for column in columns]

    keep, left_out = np.ones(len(first), dtype=bool), []
    if layout.names:
        for i in np.flatnonzero(first == names[0]).tolist() if names[0] else ():
            keep[i] = row(i) != names
    if "#" in "".join(first):
        valued = layout.kinds[:1] != ["text"]
        for i, cell in enumerate(first):
            if cell.startswith("#") and cell.strip().lower() not in options.missing:
                left_out += [i] * (valued or not any(row(i)[1:]))
    last = len(first) - 1
    while last >= 0 and (not any(row(last)) or is_footer(row(last), layout.kinds, options.missing)):
        left_out += [last] * any(row(last))
        last -= 1
    keep[left_out], keep[last + 1 :] = False, False
    if left_out:
        i, more = min(left_out), len(set(left_out)) - 1
        shown = next(filter(None, row(i))).rstrip(STORED)
        sheet.notes.append(
            f"Left out {sheet.where(i)} ({shown!r}){f' and {more} more' * bool(more)}, as a "
            "comment, a note or a total."
        )
    sheet.keep(keep)
    used = [
        bool(name or "".join(c).strip(f" {EMPTY_LINE}"))
        for name, c in zip(names, sheet.columns, strict=True)
    ]
    for j in range(len(layout.names or names), len(names)):
        if used[j]:
            i = next(i for i, cell in enumerate(sheet.columns[j]) if cell.strip())
            raise _too_many(sheet.numbers[i], j + 1, len(layout.names or ()))
    sheet.names = _named([name for name, wanted in zip(names, used, strict=True) if wanted])
    sheet.columns = [column for column, wanted in zip(sheet.columns, used, strict=True) if wanted]
    return sheet


def _named(names: list[str]) -> list[str]:
    """Each with single spaces, and none blank or repeated."""
    result: list[str] = []
    for j, name in enumerate(names):
        name = " ".join(unicodedata.normalize("NFC", name).split()) or f"column {j + 1}"
        while name in result:
            name = f"{name} ({j + 1})"
        result.append(name)
    return result
