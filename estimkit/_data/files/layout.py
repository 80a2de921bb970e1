"""Where the table lies among a file's lines: its separator, its header, and what follows it."""

import csv
import re
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

from estimkit._data.files.cells import STORED, UNITS, kind_of

Row = Sequence[str]
SPACES, NO_SEPARATOR = " ", "\x1f"
HEAD = 400  # the lines in which the table must start

_IS_UNIT = re.compile(rf"[(\[].*[)\]]|{UNITS}|(?i:[ymd]{{2,4}}[-/.].*|hh:mm.*)|")
_SUMMARY = re.compile(
    r"(?:grand |sub-?)?(?:totals?|sum|summe|gesamt|average|avg|mean|median|min|max|count)\b.*", re.I
)


def split(lines: Sequence[str], separator: str) -> list[list[str]]:
    """A row for each line. A quoted cell may run over a few, which then count as empty."""
    if separator == SPACES:
        lines = [line.replace("\t", " ").strip() for line in lines]
    lines, rows = [line[:100_000] for line in lines], list[list[str]]()
    dialect: Any = {"delimiter": separator, "skipinitialspace": True}
    while (i := len(rows)) < len(lines):
        reader = csv.reader((f"{line}\n" for line in lines[i : i + 10]), strict=True, **dialect)
        try:
            row, count = next(reader), reader.line_num
        except csv.Error:  # a stray quote spoils no other line
            row, count = next(csv.reader(lines[i : i + 1], **dialect)), 1
        rows += [[cell.strip() for cell in row], *[[]] * (count - 1)]
    return rows


def find_separator(lines: Sequence[str]) -> str:
    """The one that leaves the most text in cells that are numbers or dates."""
    lines = [line for line in lines if line.strip()]
    body = lines[len(lines) // 2 :][:50]

    def merit(separator: str) -> int:
        every = [row for row in split(lines, separator) if row]
        lower = every[len(every) // 2 :][:50]
        rows = [row for row in lower if len(row) > 1]
        cells = (cell for row in rows for cell in row if kind_of(cell) in ("number", "date"))
        return sum(len(cell) + 1 for cell in cells) if 2 * len(rows) >= len(lower) else 0

    best = max("\t;|,", key=merit)
    whole = sum(kind_of(row[0]) != "text" for row in split(body, NO_SEPARATOR) if row) > 0.8 * len(
        body
    )
    if whole and best == ",":  # 12,5 is one number, unless the header has two names
        names = [line for line in lines[: len(lines) // 2 + 1] if kind_of(line) == "text"]
        if names and "," not in names[-1] and not names[-1].startswith("#"):
            return NO_SEPARATOR
    widths = [{len(row) for row in split(lines, each) if row} for each in (best, SPACES)]
    only_best_is_even = len(widths[0]) == 1 < min(widths[0]) and len(widths[1]) > 1
    if merit(SPACES) > 2 * merit(best) and not (merit(best) and only_best_is_even):
        rows = split(body, SPACES)
        grouped = all(re.fullmatch(r"\d{3}([.,]\d+)?", cell) for row in rows for cell in row[1:])
        dated = all(kind_of(line) == "date" for line in body[:-1])
        return NO_SEPARATOR if whole and (grouped or dated) else SPACES
    return best if merit(best) else NO_SEPARATOR


class Layout(NamedTuple):
    names: list[str] | None
    start: int  # the first line of data, from 0
    kinds: list[str]


def column_kinds(rows: Sequence[Row], missing: frozenset[str]) -> list[str]:
    counts: list[Counter[str]] = [Counter() for _ in range(max(map(len, rows), default=0))]
    for row in rows:
        for count, cell in zip(counts, row, strict=False):
            count[kind_of(cell, missing)] += 1
    return [
        max(("", "date", "number", "text"), key=lambda kind: count[kind] if kind else 0)
        for count in counts
    ]


def _agreement(row: Row, kinds: Sequence[str], missing: frozenset[str]) -> tuple[int, int]:
    """In the columns of numbers or dates: how many cells are such, and how many are not."""
    pairs = [(kind_of(cell, missing), kind) for cell, kind in zip(row, kinds, strict=False)]
    agree = [found == kind for found, kind in pairs if found and kind in ("number", "date")]
    return sum(agree), len(agree) - sum(agree)


def find_layout(rows: Sequence[Row], header: int | bool | None, missing: frozenset[str]) -> Layout:
    filled = [i for i, row in enumerate(rows) if any(row)]
    # The table is at the bottom, with at most a few notes below it.
    lower = [rows[i] for i in filled[len(filled) // 2 :]]
    valued = [row for row in lower if any(kind_of(c, missing) in ("number", "date") for c in row)]
    kinds = column_kinds(valued, missing)
    if header is not None:
        if header > len(rows):
            raise ValueError(f"header={header}, but the table must start within {len(rows)} lines.")
        return Layout(list(rows[header - 1]) if header else None, int(header), kinds)
    if not valued:
        raise ValueError("It has no rows of numbers or dates.")
    scores = [_agreement(rows[i], kinds, missing) for i in filled]
    clean = [bool(right and not wrong) for right, wrong in scores]
    full = (sum(kind in ("number", "date") for kind in kinds), 0)
    runs = (k for k, score in enumerate(scores) if score == full or sum(clean[k : k + 3]) == 3)
    k = next(runs, clean.index(True) if True in clean else len(filled) // 2)
    # A row with a fault in it is still data. A row with no date where the dates are is not.
    while k and scores[k - 1][0] and not _lacks_its_date(rows[filled[k - 1]], kinds, missing):
        if k == 1 and scores[0][1] and not any(kind == "date" for kind in kinds):
            break  # a header, some of whose names are numbers
        k -= 1
    while k > 1 and not any(kind_of(cell, missing) for cell in rows[filled[k - 1]]):
        if all(cell in ("", "-") for cell in rows[filled[k - 1]]):
            break
        k -= 1
    above = [rows[i] for i in filled[:k]]
    while len(above) > 1 and _is_units(above[-1], above[-2]):
        above.pop()
    names = list(above[-1]) if above else []
    width = sum(map(bool, kinds))
    if names and sum(map(bool, names)) == 1 < width and names[0]:
        names = []  # a title or a comment
    if names and names[0].startswith("#") and len(names[0]) + (len(names) > len(kinds)) > 1:
        names = [names[0].lstrip("# "), *names[1:]][names[0] == "#" :]
    return Layout([name.rstrip(STORED) for name in names] or None, filled[k], kinds)


def _lacks_its_date(row: Row, kinds: Sequence[str], missing: frozenset[str]) -> bool:
    cells = [cell for cell, kind in zip(row, kinds, strict=False) if kind == "date"]
    return any(kind_of(cell, missing) == "text" and not re.search(r"\d", cell) for cell in cells)


def _is_units(row: Row, above: Row) -> bool:
    count, named = sum(map(bool, row)), sum(map(bool, above))
    if re.fullmatch(r"[-=_:+| ]+", "".join(row)):
        return True
    sparse = count < named and sum(bool(_IS_UNIT.fullmatch(c)) for c in row if c) >= count / 2
    return sparse or (count <= named and all(_IS_UNIT.fullmatch(cell) for cell in row))


def is_footer(row: Row, kinds: Sequence[str], missing: frozenset[str]) -> bool:
    """Whether a row at the bottom is a total or a note."""
    right, wrong = _agreement(row, kinds, missing)
    cells = list(zip(row, kinds, strict=False))
    dated = any(kind == "date" == kind_of(cell, missing) for cell, kind in cells)
    labels = [kind for cell, kind in cells if _SUMMARY.fullmatch(cell)]
    if labels and not dated and (wrong or "date" in kinds or _is_total(row)):
        return True
    return not right and bool(wrong)


def _is_total(row: Row) -> bool:
    return any(re.fullmatch("(grand )?totals?:?", cell, re.I) for cell in row)
