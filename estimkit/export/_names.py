"""From the names of states and columns, which may be any text, to identifiers and comments."""

import re
import string
import unicodedata
from collections.abc import Sequence

_LONGEST = 40
# Without * ? and \, nothing can end a comment, start one, or join two lines.
_HARMLESS = frozenset(string.ascii_letters + string.digits + " _-+.,:;=#%^/'\"()[]<>")
_HEADERS = (
    "assert complex ctype endian errno features fenv float inttypes limits locale math setjmp "
    "signal stdarg stdbool stddef stdint stdio stdlib string strings tgmath time wchar"
)


def check_name(name: object) -> str:
    if not isinstance(name, str) or not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,63}", name):
        raise ValueError(
            "name starts the names of files and of C functions, so it must be a letter and then up "
            f"to 63 letters, digits or underscores, not {name!r}."
        )
    if name.lower() in _HEADERS.split():
        raise ValueError(f"name={name!r} would hide C's own <{name.lower()}.h>. Choose another.")
    return name


def comment(text: str) -> str:
    return "".join(c if c in _HARMLESS else f"<U+{ord(c):04X}>" for c in text[: 2 * _LONGEST])


def identifiers(names: Sequence[str]) -> list[str]:
    """Distinct words in capitals, each fit to follow a prefix. A plain name keeps its word."""
    words = [_word(name) or str(i) for i, name in enumerate(names)]
    found: dict[int, str] = {}
    ranks = [(word.lower() != name, word != name) for word, name in zip(words, names, strict=True)]
    for i in sorted(range(len(names)), key=ranks.__getitem__):
        word, count = words[i], 1
        while word in found.values() or (count > 1 and word in words):
            count += 1
            word = f"{words[i]}_{count}"
        found[i] = word
    return [found[i] for i in range(len(names))]


def _word(name: str) -> str:
    def spelt(c: str) -> str:
        title = unicodedata.name(c, "")
        return title.split()[-1] if title.startswith("GREEK") else c

    letters = (
        spelt(c) for c in unicodedata.normalize("NFKD", name) if not unicodedata.combining(c)
    )
    return "_".join(re.findall("[A-Za-z0-9]+", "".join(letters))).upper()[:_LONGEST].rstrip("_")
