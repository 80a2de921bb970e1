"""When plain covariances run out of digits, the work is done again on their factors.

An engine whose clock is `sturdy` takes the square-root form, and so do all that it drives.
"""

from collections.abc import Collection

import numpy as np

from estimkit._data.types import Array
from estimkit._kernels.linalg import cholesky

_FACTOR = "chol_cov"


def lost_precision(error: BaseException) -> bool:
    """Whether this error is one that the square-root form avoids."""
    return getattr(error, "_lost_precision", False)


def has_factors(names: Collection[str]) -> bool:
    return any(name.endswith(_FACTOR) for name in names)


def with_factors(values: dict[str, Array], names: Collection[str]) -> dict[str, Array]:
    """An engine's state, with those of the factors among `names` that it did not keep."""
    missing = (name for name in names if name.endswith(_FACTOR) and name not in values)
    return values | {
        name: lower_factors(values[name.removesuffix(_FACTOR) + "cov"]) for name in missing
    }


def lower_factors(covariances: Array) -> Array:
    """Cholesky factors of a covariance, or of a stack of them. They may be singular."""
    try:
        return np.linalg.cholesky(covariances)
    except np.linalg.LinAlgError:
        factors = np.zeros_like(covariances)
        with np.errstate(all="ignore"):
            for index in np.ndindex(covariances.shape[:-2]):
                cholesky(covariances[index], factors[index])
        return factors
