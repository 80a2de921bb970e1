"""One statistical check, and the bands that checks are made from."""

from typing import NamedTuple

from scipy import special

from estimkit._data.types import Array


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
