"""Noise that f takes as `w`, or h as `v`.

Each is held by hidden states, which every step draws afresh. The model's noise is then additive
again, so every filter, smoother and stream takes it as it takes any state: Jacobians are derived,
sigma points span it, and particles draw it.
"""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from estimkit._data.checks import as_finite
from estimkit._data.types import Array


def names_noise(function: Any, name: str, params: Any) -> bool:
    """An argument that has a default, or that is a parameter, is not the noise."""
    try:
        arguments = list(inspect.signature(function).parameters.values())[1:]
    except (TypeError, ValueError):
        return False
    return name not in params and any(a.name == name and a.default is a.empty for a in arguments)


_ROLES = {"w": ("Q", "f"), "v": ("R", "h")}


def require_constant(name: str, covariance: Any) -> None:
    role, function = _ROLES[name]
    if callable(covariance) or np.ndim(covariance) > 2:
        raise ValueError(
            f"{function} takes its noise as {name}, so {role} must be constant. To vary the "
            f"noise, scale {name} inside {function}."
        )


def noise_size(name: str, covariance: Any, call: Callable[[Array], Array], most: int) -> int:
    """That of its covariance, or else the fewest entries that give what the most would give."""
    role, function = _ROLES[name]
    given = (
        covariance if covariance is None or callable(covariance) else as_finite(role, covariance)
    )
    require_constant(name, given)
    if given is not None and given.ndim:
        return len(given)
    draws, size, first, failure = np.linspace(0.01, 0.02, most), 0, None, None
    for count in range(most, 0, -1):
        try:
            with np.errstate(all="ignore"):
                result = call(draws[:count])
        except Exception as error:
            failure = error
        else:
            first = result if first is None else first
            if np.array_equal(result, first, equal_nan=True):
                size = count
                continue
        if size:
            break
    if not size:
        raise ValueError(
            f"{function} takes its noise as {name}, but fails for every size of it: {failure!r}. "
            f"If {name} is a parameter, add it to params."
        )
    return size
