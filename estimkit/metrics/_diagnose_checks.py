"""One statistical check, and the bands and distances that checks are made from."""

from typing import NamedTuple

import numpy as np
from scipy import special

from estimkit._data.types import Array

_SINGULAR = 1e-10  # an eigenvalue of a correlation matrix


class Check(NamedTuple):
    """A statistic, and the band that holds it when the filter is right."""

    kind: str
    subject: str | None
    value: float
    low: float
    high: float
    p_value: float

    @property
    def passed(self) -> bool:
        return self.low <= self.value <= self.high


def chi2_band(mean: Array | float, dof: Array | float, level: float) -> tuple[Array, Array]:
    """The central interval of a χ² variable that is scaled to have this mean."""
    low, high = special.chdtri(dof, 1 - level / 2), special.chdtri(dof, level / 2)
    return mean * low / dof, mean * high / dof


def chi2_check(
    kind: str, subject: str | None, value: float, mean: float, dof: float, level: float
) -> Check:
    scaled = dof * value / mean
    p_value = 2 * min(special.chdtr(dof, scaled), special.chdtrc(dof, scaled))
    low, high = chi2_band(mean, dof, level)
    return Check(kind, subject, float(value), float(low), float(high), float(p_value))


def largest_check(kind: str, subject: str | None, value: float, count: int, level: float) -> Check:
    """For the largest in size of `count` standard normal variables."""
    limit = -special.ndtri(level / (2 * count))
    p_value = min(1.0, 2 * count * special.ndtr(-value))
    return Check(kind, subject, float(value), 0.0, float(limit), float(p_value))


def squared_distances(scores: Array, cov: Array) -> tuple[Array, Array]:
    """eᵀ C⁻¹ e at each row over the entries that are there, and its degrees of freedom.

    `scores` are the errors over their standard deviations, NaN where there is none. A row with
    none has the distance NaN.
    """
    seen = ~np.isnan(scores)
    counts = seen.sum(axis=1)
    distances, dof = np.full(len(scores), np.nan), np.zeros(len(scores))
    for count in np.unique(counts[counts > 0]):
        rows = np.flatnonzero(counts == count)
        columns = np.nonzero(seen[rows])[1].reshape(-1, count)
        block = cov[rows[:, None, None], columns[:, :, None], columns[:, None, :]]
        values, vectors = np.linalg.eigh(as_correlation(block)[0])
        errors = scores[rows[:, None], columns]
        along = np.einsum("ri,rij->rj", np.where(np.isinf(errors), 0.0, errors), vectors)
        distances[rows] = (along**2 / np.maximum(values, _SINGULAR)).sum(axis=1)
        dof[rows] = (values > _SINGULAR).sum(axis=1)
    distances[np.isinf(scores).any(axis=1)] = np.inf
    return distances, dof


def as_correlation(cov: Array) -> tuple[Array, Array]:
    """A stack of covariances as correlations, and the scale 1 / (σᵢ σⱼ), zero where σ is."""
    std = np.sqrt(cov.diagonal(axis1=1, axis2=2).clip(0))
    inverse = np.divide(1.0, std, out=np.zeros_like(std), where=std > 0)
    scale = inverse[:, :, None] * inverse[:, None, :]
    return cov * scale, scale


def precisions(cov: Array) -> Array:
    """The pseudo-inverse of each covariance, whatever the units."""
    correlation, scale = as_correlation(cov)
    return np.linalg.pinv(correlation, _SINGULAR, hermitian=True) * scale
