"""The ways to write a covariance, turned into a matrix or a stack of matrices."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from estimkit._data.checks import as_finite, listing
from estimkit._data.pickling import PicklesFunctions
from estimkit._data.types import Array

# Asymmetry and negative eigenvalues of the correlation matrix below this are rounding,
# including that of a matrix which has been through float32.
ROUNDING = 1e-6


@dataclass(frozen=True)
class ScaledFunction(PicklesFunctions):
    """A covariance function times a number, which a tuner can change without recompiling."""

    function: Callable[..., Any]
    factor: float = 1.0

    @property
    def __signature__(self) -> inspect.Signature:
        return inspect.signature(self.function)

    def __call__(self, *args: Any, **kwargs: Any) -> Array:
        return self.factor * np.asarray(self.function(*args, **kwargs))

    def __mul__(self, factor: float) -> "ScaledFunction":
        return ScaledFunction(self.function, self.factor * float(factor))

    __rmul__ = __mul__
    __array_ufunc__ = None
    ndim = 0

    def _identity(self) -> Any:
        return self.function, self.factor


Covariance = Array | ScaledFunction


def as_covariance(
    name: str, value: Any, size: int, because: str, compact: bool = False
) -> Covariance:
    """A checked (size, size) matrix, (n_steps, size, size) stack, or function.

    `because` completes the sentence "R has shape (3, 3), but ...". With `compact`, a scalar
    or a vector stays a vector: the diagonal.
    """
    if isinstance(value, ScaledFunction):
        return value
    if callable(value):
        return ScaledFunction(value)
    return as_covariance_array(name, value, size, because, compact)


def in_order(name: str, value: Any, names: tuple[str, ...] | None) -> Any:
    """Variances by name as a vector. Any other form is passed through."""
    if not isinstance(value, Mapping):
        return value
    if names is None:
        raise ValueError(f"{name} may be a dict only for time-series parts. Give it as a vector.")
    if set(value) != set(names):
        raise ValueError(f"{name} has {listing(list(value))}, but needs each of {listing(names)}.")
    return [value[each] for each in names]


def as_covariance_array(
    name: str, value: Any, size: int, because: str, compact: bool = False
) -> Array:
    array = as_finite(name, value)
    if array.shape in ((), (size,)):
        if array.min() < 0:
            raise ValueError(f"{name} has a negative variance, {array.min():g}.")
        return (np.ones(size) if compact else np.eye(size)) * array
    if array.ndim not in (2, 3) or array.shape[-2:] != (size, size) or array.size == 0:
        raise ValueError(
            f"{name} has shape {array.shape}, but {because}. Give a scalar, a vector of length "
            f"{size}, a matrix of shape ({size}, {size}), or a stack of such matrices."
        )
    return check_covariance(name, array)


def without_blanks(R: Any) -> tuple[Any, Array | None]:
    """A stack with each NaN made up from that channel's other rows, and where they were.

    A log has no variance for a reading that it lacks.
    """
    try:
        stack = np.array(R, dtype=float) if np.ndim(R) == 3 else None
    except (TypeError, ValueError):
        stack = None
    if stack is None or stack.shape[1] != stack.shape[2] or not (blank := np.isnan(stack)).any():
        return R, None
    stack[blank] = 0.0
    for j, lacking in enumerate(blank.diagonal(axis1=1, axis2=2).T):
        usual = 1.0 if lacking.all() else np.median(stack[~lacking, j, j])
        stack[lacking, j] = stack[lacking, :, j] = 0.0
        stack[lacking, j, j] = usual
    return stack, blank


def first_needed_blank(blank: Array, z: Array) -> int | None:
    """The first row at which R is NaN for a reading that is there."""
    seen = ~np.isnan(z)
    needed = (blank & seen[:, :, None] & seen[:, None]).any(axis=(1, 2))
    return int(needed.argmax()) if needed.any() else None


def check_covariance(name: str, array: Array) -> Array:
    """The symmetric part of a matrix or stack, once it is known to be a covariance.

    The tests are on correlations, so they do not depend on the units of each entry.
    """

    def refuse(bad: Array, problem: str) -> None:
        if bad.any():
            where = f" at row {np.argwhere(bad)[0][0]}" if array.ndim == 3 else ""
            raise ValueError(f"{name} {problem}{where}.")

    variances = array.diagonal(axis1=-2, axis2=-1)
    if np.count_nonzero(array) == np.count_nonzero(variances) and variances.min() >= 0:
        return array
    noise = 1e-15 * np.abs(variances).max(axis=-1, keepdims=True)
    refuse(variances < -noise, "is not positive semidefinite: it has a negative variance")
    std = np.sqrt(np.where(variances > 0, variances, np.maximum(noise, 1e-150) / ROUNDING))
    correlation = array / std[..., None] / std[..., None, :]
    refuse(np.abs(correlation - correlation.swapaxes(-1, -2)) > ROUNDING, "is not symmetric")
    refuse(
        np.linalg.eigvalsh(correlation) < -ROUNDING,
        "is not positive semidefinite: it has a negative eigenvalue",
    )
    symmetric = (array + array.swapaxes(-1, -2)) / 2
    diagonal = np.arange(array.shape[-1])
    symmetric[..., diagonal, diagonal] = np.maximum(variances, 0)
    return symmetric


def dense(covariance: Covariance | None) -> Any:
    """Some filters keep a diagonal covariance as a vector. Anything else is passed through."""
    return np.diag(M) if isinstance(M := covariance, np.ndarray) and M.ndim == 1 else M
