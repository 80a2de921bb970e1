"""Putting measured rows into the tables of docs/performance.md."""

import itertools
from pathlib import Path

PAGE = Path(__file__).parents[2] / "docs" / "performance.md"


def write_table(header, rows):
    """In place of the rows that have the same first cell. Cells past the header's are dropped."""
    lines = PAGE.read_text().splitlines()
    top = next(i for i, line in enumerate(lines) if line.startswith(header))
    width = lines[top].count("|")
    table = list(itertools.takewhile(bool, lines[top + 2 :]))
    titles = {row.split("|")[1] for row in rows}
    kept = [line for line in table if line.split("|")[1] not in titles]
    at = next((i for i, line in enumerate(table) if line not in kept), len(kept))
    kept[at:at] = ["|".join(row.split("|")[:width]) + "|" for row in rows]
    lines[top + 2 : top + 2 + len(table)] = kept
    PAGE.write_text("\n".join(lines) + "\n")
