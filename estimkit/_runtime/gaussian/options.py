"""The arguments that every Gaussian filter takes: each one's default and its check."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from estimkit._data.checks import as_finite, check_choice, check_count, check_flag, check_number
from estimkit._data.types import Array


def _by(check: Callable[..., Any], *limits: Any) -> dict[str, Any]:
    return {"check": lambda name, value: check(name, value, *limits)}


@dataclass(eq=False, repr=False, kw_only=True)
class GaussianOptions:
    square_root: bool = field(default=False, metadata=_by(check_flag))
    iterations: int = field(default=1, metadata=_by(check_count))
    smoother_iterations: int = field(default=1, metadata=_by(check_count))
    fading: float = field(default=1.0, metadata=_by(check_number, 1))
    risk: float = field(default=0.0, metadata=_by(check_number, 0))
    risk_fraction: float = field(default=0.0, metadata=_by(check_number, 0, 1, "[)"))
    risk_weights: ArrayLike | None = None
    outliers: str | None = field(
        default=None, metadata=_by(check_choice, (None, "gate", "downweight"))
    )
    outlier_level: float = field(default=0.999, metadata=_by(check_number, 0, 1, "()"))
    max_rejections: int = field(default=5, metadata=_by(check_count))


class CheckedOptions(GaussianOptions):
    risk_weights: Array

    def __init__(self, given: GaussianOptions, n_own: int, n_states: int) -> None:
        for each in fields(GaussianOptions):
            if each.metadata:
                value = each.metadata["check"](each.name, getattr(given, each.name))
                setattr(self, each.name, value)
        self.risk_weights = check_weights("risk_weights", given.risk_weights, n_own, n_states)
        self.inflates = self.fading != 1 or self.risk > 0 or self.risk_fraction > 0
        if self.risk and self.risk_fraction:
            raise ValueError("Give risk or risk_fraction, not both.")
        for name in ("outlier_level", "max_rejections"):
            if self.outliers is None and getattr(self, name) != getattr(GaussianOptions, name):
                raise ValueError(f'{name} needs outliers="gate" or outliers="downweight".')


def check_weights(name: str, weights: Any, n_own: int, n_states: int) -> Array:
    """One weight a state. Added states get none."""
    given = as_finite(name, 1.0 if weights is None else weights)
    if given.shape not in ((), (n_own,)) or given.min() < 0 or not given.any():
        raise ValueError(f"{name} must be {n_own} numbers, none negative and not all zero.")
    return np.pad(given * np.ones(n_own), (0, n_states - n_own))
