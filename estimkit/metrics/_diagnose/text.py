"""Names and tables as text, for a terminal or a notebook."""

import html
import textwrap
from collections.abc import Sequence
from typing import NamedTuple

_WIDTH = 96
_MOST_NAMED = 4


class Cell(NamedTuple):
    text: str
    failed: bool = False


Grid = list[list[Cell]]  # the first row holds the headings


def printable(name: str) -> str:
    """A column's name, with no character that a terminal would obey."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in name)


def spoken(names: Sequence[str], total: int | None = None) -> str:
    """The names joined as in a sentence, or the first few of many."""
    total = len(names) if total is None else total
    words = [printable(name) for name in names[: _MOST_NAMED - (total > _MOST_NAMED)]]
    if total > len(words):
        words.append(f"{total - len(words)} more")
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))


def as_text(heading: str, summary: str, grids: Sequence[Grid], advice: Sequence[str]) -> str:
    blocks = ["\n".join(textwrap.fill(line, _WIDTH) for line in (heading, summary) if line)]
    for grid in grids:
        texts = [[printable(c.text) + ("*" if c.failed else " ") for c in row] for row in grid]
        first, *rest = (max(map(len, column)) for column in zip(*texts, strict=True))
        lines = (
            "  ".join([row[0].ljust(first), *map(str.rjust, row[1:], rest)]).rstrip()
            for row in texts
        )
        blocks.append("\n".join(lines))
    bullets = []
    for text, _, code in (each.partition("\n") for each in advice):
        bullets.append(textwrap.fill(text, _WIDTH, initial_indent="- ", subsequent_indent="  "))
        bullets += [f"      {code}"] * bool(code)
    return "\n\n".join(filter(None, [*blocks, "\n".join(bullets)]))


def as_html(heading: str, summary: str, grids: Sequence[Grid], advice: Sequence[str]) -> str:
    def tag(name: str, text: str, style: str = "") -> str:
        # A notebook would typeset whatever lies between two dollar signs in one element.
        escaped = html.escape(text).replace("$", "<span>$</span>")
        return f"<{name}{style}>{escaped}</{name}>"

    def cell(each: Cell) -> str:
        style = ' style="color:#d62728;font-weight:bold"' * each.failed
        return tag("td", printable(each.text) + "*" * each.failed, style)

    parts = [f"<p>{tag('strong', heading)}</p>", tag("p", summary)]
    for head, *body in grids:
        rows = "".join(f"<tr>{''.join(map(cell, row))}</tr>" for row in body)
        headings = "".join(tag("th", each.text) for each in head)
        parts.append(f"<table><thead><tr>{headings}</tr></thead><tbody>{rows}</tbody></table>")
    items = "".join(
        f"<li>{tag('span', text)}{tag('pre', code) if code else ''}</li>"
        for text, _, code in (each.partition("\n") for each in advice)
    )
    return f"<div>{''.join(parts)}<ul>{items}</ul></div>"
