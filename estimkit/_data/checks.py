"""Checks on scalar arguments, and small helpers for messages."""

import math
from collections.abc import Iterable, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np

from estimkit._data.types import Array


def listing(names: Iterable[Any]) -> str:
    return ", ".join(repr(name) for name in names)


def check_choice(name: str, value: Any, choices: Sequence[Any]) -> Any:
    if not any(isinstance(value, type(choice)) and value == choice for choice in choices):
        raise ValueError(f"{name} must be one of {listing(choices)}, not {value!r}.")
    return value


def check_flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def check_count(name: str, value: Any, minimum: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise ValueError(f"{name} must be an integer of at least {minimum}, not {value!r}.")
    return int(value)


def check_number(
    name: str, value: Any, low: float = -math.inf, high: float = math.inf, ends: str = "[]"
) -> float:
    """A finite number in the interval from low to high, whose brackets are `ends`."""
    if isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value):
        number = float(value)
        above = number >= low if ends[0] == "[" else number > low
        below = number <= high if ends[1] == "]" else number < high
        if above and below:
            return number
    limits = []
    if low > -math.inf:
        limits.append(f"{'at least' if ends[0] == '[' else 'above'} {low:g}")
    if high < math.inf:
        limits.append(f"{'at most' if ends[1] == ']' else 'below'} {high:g}")
    wanted = f"a finite number {' and '.join(limits)}".rstrip()
    raise ValueError(f"{name} must be {wanted}, not {value!r}.")


def as_finite(name: str, value: Any) -> Array:
    """A float64 copy of an argument that must hold only finite real numbers."""
    try:
        given = np.asarray(value)
        if given.dtype.kind not in "biufO":
            raise TypeError
        array = np.array(given, dtype=np.float64, order="C")
    except (TypeError, ValueError):
        raise ValueError(
            f"{name} must be real numbers in a regular array, not {value!r}."
        ) from None
    if not np.isfinite(array).all():
        where = f" at index {np.argwhere(~np.isfinite(array))[0].tolist()}" if array.ndim else ""
        raise ValueError(f"{name} contains NaN or infinity{where}.")
    return array
