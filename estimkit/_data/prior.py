"""A P0 that has words in place of some of its variances."""

from typing import Any, NamedTuple

import numpy as np

WORDS = ("diffuse", "stationary")


class Prior(NamedTuple):
    """`numbers` is P0 with zeros for the states that the other fields list."""

    numbers: Any
    diffuse: tuple[int, ...] = ()
    stationary: tuple[int, ...] = ()
    default: tuple[int, ...] = ()


def _word(entry: Any) -> str | None:
    if entry is None:
        return "default"
    if isinstance(entry, str) and entry in WORDS:
        return entry
    return "diffuse" if isinstance(entry, float | np.floating) and entry == np.inf else None


def words_in(P0: Any) -> set[str]:
    """Among "diffuse", "stationary" and "default", which None stands for."""
    if isinstance(P0, np.ndarray) and P0.dtype.kind in "fiu":
        return {"diffuse"} if np.isposinf(P0).any() else set()
    if isinstance(P0, list | tuple) or getattr(P0, "ndim", 0) > 0:
        return set().union(*map(words_in, P0 if isinstance(P0, list | tuple) else np.array(P0)))
    return {word} if (word := _word(P0)) else set()


def spelled(P0: Any, **changes: Any) -> Any:
    """As plain lists, with "diffuse" for infinity, and other values for the words in `changes`."""
    if isinstance(P0, list | tuple) or getattr(P0, "ndim", 0) > 0:
        return [spelled(each, **changes) for each in P0]
    word = _word(P0)
    if word is None:
        return P0.item() if isinstance(P0, np.generic) else P0
    return changes.get(word, None if P0 is None else word)


def read_prior(P0: Any, n: int, because: str, stationary: tuple[int, ...] = ()) -> Prior:
    """`stationary` lists the states that are so when P0 is None or "diffuse" as a whole."""
    if isinstance(P0, str) and P0 not in WORDS:
        raise ValueError(f'P0 must be numbers, "diffuse" or "stationary", not {P0!r}.')
    if word := _word(P0):
        others = tuple(i for i in range(n) if i not in stationary) if stationary else (*range(n),)
        fields: Any = {"stationary": stationary, word: others}
        return Prior(0.0, **fields) if word != "stationary" else Prior(0.0, (), (*range(n),))
    if not words_in(P0):
        return Prior(P0)
    entries = np.array(P0, dtype=object)
    if entries.shape not in ((n,), (n, n)):
        raise ValueError(
            f'P0 has shape {entries.shape}, but {because}. With "diffuse" or "stationary" in it, '
            f"give a list of length {n}, or one matrix of shape ({n}, {n})."
        )
    words = [_word(each) for each in (entries if entries.ndim == 1 else entries.diagonal())]
    worded = [i for i, word in enumerate(words) if word]
    entries[(worded,) * entries.ndim] = 0.0
    if entries.ndim == 2 and ((entries[worded] != 0).any() or words_in(entries)):
        raise ValueError(
            'P0 takes "diffuse", "stationary" and None only on its diagonal, with zeros in the '
            "rest of that row and column."
        )
    groups = (tuple(i for i in worded if words[i] == word) for word in (*WORDS, "default"))
    return Prior(entries.tolist(), *groups)
