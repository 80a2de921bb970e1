"""What the text of one cell looks like."""

import re
import unicodedata
from collections.abc import Callable
from typing import NamedTuple

from estimkit._data.types import Array

# Marks that the readers add: a line with nothing on it, and a number that was stored as one.
EMPTY_LINE, STORED = "\x01", "\x02"

_WORDS = "na n/a n.a. nan -nan nat null none missing - -- --- . ? – — <na> \\n"
_ERRORS = "#n/a #div/0! #value! #ref! #name? #num! #null!"
MISSING = frozenset(["", EMPTY_LINE, *_WORDS.split(), *_ERRORS.split()])

_UNIT = (
    r"(?:[kMGhcmµμun]?(?:m|s|g|l|L|V|A|W|Wh|Hz|Pa|N|J|T|bar|rad|mol|Ohm|Ω)|deg ?[CF]?|°[CF]?|K|C|h"
    r"|min|sec|ppm|ppb|rpm|psi|dB|mph|ft|USD|EUR|GBP|Avg|Smp|Tot|TS|RN|UTC|[-%$€£1])\^?-?[\d²³]?"
)
UNITS = rf"{_UNIT}(?:[/·* ]{_UNIT})*"
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_NUMBER = re.compile(
    rf"[-+−–(]?[$€£¥]? ?[-−]?(?:(?:\d[\d.,'’ ]*|[.,]\d+)(?:e[-+]?\d+)?|inf(?:inity)?)"
    rf" ?[%$€£¥]?[-)]?{STORED}?",
    re.I,
)
_CLOCK = r"\d{1,3}:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[ap]\.?m\.?)?"
_DATE = re.compile(
    rf"(?:[a-z]{{3,9}},? )?(?:\d{{4}}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/]\d\d?[-/]\d{{2,4}}"
    rf"|\d\d?\.\d\d?\.\d{{2,4}}|\d{{4}}[-/]\d\d|\d\d?/\d{{4}}|\d{{4}}-?q[1-4]|\d{{8}}t\d{{4,6}}"
    rf"|(?:\d\d?(?:st|nd|rd|th|\.)?[- /]?)?{_MONTH}[- /]?(?:\d\d?(?:st|nd|rd|th)?,? )?\d{{2,4}}"
    rf"|\d{{4}}[- ]{_MONTH}(?:[- ]\d\d?)?)"
    rf"(?:(?:t|,? +){_CLOCK})?(?: ?(?:z|[a-z]{{3,4}})?(?:[-+]\d\d(?::?\d\d)?)?)",
    re.I,
)
TIME_OF_DAY = re.compile(rf"(?:\d+ days?,? )?{_CLOCK}", re.I)
_TIME_NAME = re.compile(
    r"(?:.*[ _.])?(?:date|time|date_?time|time_?stamp|epoch|datum|zeit|fecha)(?:[ _.(\[/].*)?"
    r"|(?:t|ts|when|year|month|week|day|hours?|minutes?|seconds?|secs?|millis|elapsed)"
    r"(?: ?[(\[].*|_(?:s|ms|us|ns))?",
    re.I,
)


def plain(text: str) -> str:
    """With full-width digits and no-break spaces as ordinary ones."""
    return text if text.isascii() else unicodedata.normalize("NFKC", text)


def kind_of(cell: str, missing: frozenset[str] = MISSING) -> str:
    """ "date", "number", "text", or "" for a missing value."""
    cell = plain(cell).strip()
    if cell.lower() in missing:
        return ""
    if len(cell) < 60 and (_DATE.fullmatch(cell) or TIME_OF_DAY.fullmatch(cell)):
        return "date"
    return "number" if len(cell) < 60 and _NUMBER.fullmatch(cell) else "text"


def is_time_name(name: str) -> bool:
    return bool(_TIME_NAME.fullmatch(name))


class Cells(NamedTuple):
    """The cells of one column that hold something, one a line of `text`, and their rows."""

    name: str
    text: str
    rows: Array
    where: Callable[[int], str]  # a row, in the file's terms

    def quote(self, position: int) -> str:
        """The cell that holds this position of the text, and where it is."""
        number = self.text.count("\n", 0, position)
        cell = self.text.split("\n", number + 1)[number].rstrip(STORED)
        return f"{cell!r} at {self.where(self.rows[number])}, in column {self.name!r}"

    def quote_nth(self, number: int) -> str:
        return self.quote(sum(len(cell) + 1 for cell in self.text.split("\n", number)[:number]))
