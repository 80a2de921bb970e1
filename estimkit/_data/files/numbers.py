"""Numbers as people write them."""

import re
from collections import Counter

import numpy as np

from estimkit._data.files.cells import STORED, UNITS, Cells
from estimkit._data.types import Array

_SYMBOLS = "$€£¥%"
# With neither a space nor decimals, "3A" and "12h" may be labels.
_WITH_UNIT = re.compile(rf"[-+−]?(?:\d[\d.,' ]* |[\d.,']*[.,]\d+|\d+(?=°))(?![-\d])({UNITS})")


def _not_a_number(decimal: str) -> re.Pattern[str]:
    point, group = re.escape(decimal), "[., '’]".replace(decimal, "")
    whole = rf"[1-9]\d{{0,2}}(?:{group}\d\d)*(?:{group}\d{{3}})+|\d+"
    digits = rf"(?:(?:{whole})(?:{point}\d*)?|{point}\d+)(?:e[-+]?\d+)?"
    return re.compile(rf"^(?![-+]?(?:{digits}|inf(?:inity)?|.*{STORED})$)", re.M | re.I)


_NOT_A_NUMBER = {mark: _not_a_number(mark) for mark in ".,"}


def without_unit(cells: Cells) -> Cells | None:
    """If most cells are like "5.2 m": without the commonest unit. Any other then stands out."""
    sample = cells.text[:4000].split("\n")
    units = Counter(match[1] for cell in sample if (match := _WITH_UNIT.fullmatch(cell)))
    if 2 * units.total() <= len(sample):
        return None
    unit = re.escape(units.most_common(1)[0][0])
    return cells._replace(text=re.sub(rf"(?<=\d) ?{unit}$", "", cells.text, flags=re.M))


def tidy(cells: Cells) -> Cells:
    """Without a currency or percent sign, and with every kind of minus as a leading hyphen."""
    text = cells.text.replace("−", "-").replace("–", "-")
    if len(symbols := [each for each in _SYMBOLS if each in text]) > 1:
        found = cells.quote(text.index(symbols[1]))
        raise ValueError(f"There are both {symbols[0]} and {symbols[1]} in one column: {found}.")
    if symbols:
        text = re.sub(f" ?[{_SYMBOLS}] ?", "", text)
    if "(" in text:
        text = re.sub(r"^\(([\d.,' ]+)\)$", r"-\1", text, flags=re.M)
    if "-\n" in text or text.endswith("-"):
        text = re.sub(r"^([\d.,' ]+)-$", r"-\1", text, flags=re.M)
    return cells._replace(text=text)


def possible_marks(cells: Cells) -> str:
    """The decimal marks under which every cell is a number."""
    return "".join(mark for mark, wrong in _NOT_A_NUMBER.items() if not wrong.search(cells.text))


def choose_mark(cells: Cells, own: str, elsewhere: set[str], separator: str | None) -> str:
    """A column's decimal mark, from its `own` possible ones and those that other columns need."""
    if not own:
        return max(".,", key=lambda mark: -len(_NOT_A_NUMBER[mark].findall(cells.text)))
    unsure = len(own) > 1 and re.search(rf"^[^\n{STORED}]*?([.,])\d+$", cells.text, re.M)
    if not unsure:
        return own[0]
    if len(elsewhere) == 1:
        return next(iter(elsewhere))
    if unsure[1] == "." and separator != ";" and not elsewhere:
        return "."
    raise ValueError(
        f"{cells.quote(unsure.start())}, is ambiguous: {unsure[1]!r} may mark decimals or "
        "thousands. Give decimal=',' or decimal='.'."
    )


def to_numbers(cells: Cells, decimal: str, checked: bool) -> Array:
    """Floats, or integers where floats would round them."""
    if not checked and (wrong := _NOT_A_NUMBER[decimal].search(cells.text)):
        raise ValueError(
            f"{cells.quote(wrong.start())}, is not a number with {decimal!r} for decimals. Correct "
            "it, name it in missing=, or name the column in text=."
        )
    table = str.maketrans(decimal, ".", ".,' ’".replace(decimal, ""))
    if STORED in cells.text:
        each = cells.text.split("\n")
        each = [cell[:-1] if cell.endswith(STORED) else cell.translate(table) for cell in each]
    else:
        each = cells.text.translate(table).split("\n")
    values = np.fromiter(map(float, each), np.float64, len(each))
    if 2**53 < np.abs(values).max() < 2**63 and all(cell.lstrip("-").isdigit() for cell in each):
        return np.fromiter(map(int, each), np.int64, len(each))
    return values
