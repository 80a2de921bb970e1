"""Checks on the innovations, which are white with unit variance once scaled, if all is well."""

from typing import NamedTuple

import numpy as np
from scipy import special, stats

from estimkit._data.types import Array
from estimkit.metrics._diagnose.checks import Check, chi2_check, largest_check

LAGS = 10
FEWEST = 20  # values, for the checks that hold only for large samples
CHECKS_PER_CHANNEL = 6
_STRETCHES = 10


class Channel(NamedTuple):
    """One channel's checks, and the figures that explain them."""

    checks: list[Check]
    n_observed: int
    autocorrelation: Array
    outliers: Array  # positions among its values
    calm_variance: Check | None  # without the outliers


def outlier_limit(count: int, level: float) -> float:
    return largest_check("", None, 0.0, count, level).high


def robust_sizes(scores: Array) -> Array:
    """Each value's size in standard deviations: the filter's, or the values' own if wider.

    So a filter that is too sure of every row is not blamed on outliers.
    """
    sizes = np.abs(scores)
    return sizes / max(1.0, float(np.median(sizes)) / special.ndtri(0.75))


def check_channel(name: str, scores: Array, series: Array, level: float, normal: bool) -> Channel:
    """`scores` are the normalised innovations that were observed, and `series` says where.

    Unless the filter claims that they are `normal`, their shape is not held against it.
    """
    n = len(scores)
    autocorrelation, whiteness = _whiteness(name, scores, series, level)
    checks = [_variance(name, scores, level, normal), _bias(name, scores, level), *whiteness]
    outliers, calm = np.zeros(0, dtype=np.int64), None
    if normal:
        if n >= FEWEST and np.ptp(scores) > 1e-6 * np.abs(scores).max():
            checks.append(_tails(name, scores, level))
        sizes = robust_sizes(scores)
        checks.append(largest_check("outliers", name, sizes.max(), n, level))
        outliers = np.flatnonzero(sizes > checks[-1].high)
        if len(outliers):
            calm = _variance(name, np.delete(scores, outliers), level, normal)
    checks += _drift(name, np.delete(scores, outliers), np.delete(series, outliers), level, normal)
    if any(check.kind in ("whiteness", "drift") and not check.passed for check in checks):
        checks[1] = max(checks[1], _bias_by_stretch(name, scores, level), key=lambda c: c.high)
    return Channel(checks, n, autocorrelation, outliers, calm)


def check_nis(nis: Array, dof: Array, level: float, normal: bool) -> Check:
    total = dof.sum() if normal else _mixture_dof(nis, dof)
    return chi2_check("nis", None, nis.mean(), dof.mean(), total, level)


def _mixture_dof(squares: Array, dof: Array) -> float:
    """The degrees of freedom of a sum of squares whose terms spread more than χ² ones do."""
    expected = dof * squares.sum() / dof.sum()
    spread = np.sum((squares - expected) ** 2)
    return float(min(dof.sum(), 2 * squares.sum() ** 2 / spread) if spread > 0 else dof.sum())


def _variance(name: str, scores: Array, level: float, normal: bool) -> Check:
    dof = len(scores) if normal else _mixture_dof(scores**2, np.ones(len(scores)))
    return chi2_check("variance", name, float(np.mean(scores**2)), 1.0, dof, level)


def _bias(name: str, scores: Array, level: float) -> Check:
    """The mean. Scatter beyond the filter's claim widens the band: that is another fault."""
    error = max(1.0, float(scores.std())) / np.sqrt(len(scores))
    mean, limit = float(scores.mean()), float(-special.ndtri(level / 2) * error)
    return Check("bias", name, mean, -limit, limit, float(2 * special.ndtr(-abs(mean) / error)))


def _bias_by_stretch(name: str, scores: Array, level: float) -> Check:
    """The mean of correlated values, whose error shows in the scatter between long stretches."""
    means = np.array([part.mean() for part in np.array_split(scores, _STRETCHES)])
    mean, error = float(scores.mean()), means.std(ddof=1) / np.sqrt(_STRETCHES) + 1e-300
    limit = float(-special.stdtrit(_STRETCHES - 1, level / 2) * error)
    p_value = float(2 * special.stdtr(_STRETCHES - 1, -abs(mean) / error))
    return Check("bias", name, mean, -limit, limit, p_value)


def _whiteness(name: str, scores: Array, series: Array, level: float) -> tuple[Array, list[Check]]:
    """A portmanteau test. Each lag is scaled by its own scatter, so it needs no constant variance.

    A lag counts the channel's own measurements, and never reaches into another series.
    """
    centred = scores - scores.mean()
    autocorrelation, terms = np.full(LAGS, np.nan), []
    for lag in range(1, LAGS + 1):
        products = (centred[lag:] * centred[:-lag])[series[lag:] == series[:-lag]]
        if len(products) >= FEWEST and (scatter := products @ products) > 0:
            autocorrelation[lag - 1] = products.mean() / centred.var()
            # Taking out the mean leaves every lag a little negative.
            expected = -len(products) * centred.var() / (len(scores) - 1)
            terms.append((products.sum() - expected) ** 2 / scatter)
    if not terms:
        return autocorrelation, []
    value, limit = float(sum(terms)), float(special.chdtri(len(terms), level))
    p_value = float(special.chdtrc(len(terms), value))
    return autocorrelation, [Check("whiteness", name, value, 0.0, limit, p_value)]


def _drift(name: str, scores: Array, series: Array, level: float, normal: bool) -> list[Check]:
    """The variance of averages over blocks, as a multiple of the one that the filter expects.

    The filter averages too, so slow noise makes it overconfident even if each innovation is small.
    """
    rank = np.arange(len(series)) - np.searchsorted(series, series)
    starts = np.flatnonzero(rank % LAGS == 0)
    if len(scores) <= FEWEST:
        return []
    counts = np.diff(starts, append=len(scores))
    squares = np.add.reduceat(scores - scores.mean(), starts) ** 2 / counts
    value, dof = float(squares.sum() / (len(starts) - 1)), len(starts) - 1.0
    if not normal:
        dof = min(dof, _mixture_dof(squares, np.ones(len(squares))))
    limit, p_value = special.chdtri(dof, level) / dof, special.chdtrc(dof, dof * value)
    return [Check("drift", name, value, 0.0, float(limit), float(p_value))]


def _tails(name: str, scores: Array, level: float) -> Check:
    """Kurtosis, against the Pearson type V curve that has its first three moments.

    The moments are those in Anscombe and Glynn's test, which takes a cube root of that curve to
    be normal; the curve itself can be inverted for a band.
    """
    n, centred = float(len(scores)), scores - scores.mean()
    kurtosis = float(np.mean(centred**4) / centred.var() ** 2)
    mean = 3 * (n - 1) / (n + 1)
    std = np.sqrt(24 * n * (n - 2) * (n - 3) / ((n + 1) ** 2 * (n + 3) * (n + 5)))
    skew = 6 * (n * n - 5 * n + 2) / ((n + 7) * (n + 9))
    skew *= np.sqrt(6 * (n + 3) * (n + 5) / (n * (n - 2) * (n - 3)))
    shape = 3 + 4 / skew * (2 / skew + np.sqrt(1 + 4 / skew**2))
    reach = std * np.sqrt(shape - 2)
    curve = (shape, mean - reach, reach * (shape - 1))
    limit, p_value = stats.invgamma.isf(level, *curve), stats.invgamma.sf(kurtosis, *curve)
    return Check("tails", name, kurtosis, 0.0, float(limit), float(p_value))


def check_coupling(scores: Array, cov: Array, level: float) -> tuple[Check, tuple[int, int]] | None:
    """The pair of channels whose correlation is furthest from the one that the filter expects.

    If a and b have correlation ρ, then ab - ρ (a² + b²) / 2 is symmetric about zero.
    """
    seen = ~np.isnan(scores)
    shared = seen.T.astype(np.float64) @ seen
    pairs = np.argwhere(np.triu(shared >= FEWEST, 1))
    sizes = np.zeros(len(pairs))
    for k, (i, j) in enumerate(pairs):
        rows = np.flatnonzero(seen[:, i] & seen[:, j])
        a, b = scores[rows, i], scores[rows, j]
        rho = cov[rows, i, j] / np.sqrt(cov[rows, i, i]) / np.sqrt(cov[rows, j, j])
        free = 1 - rho**2 > 1e-8
        terms = (a * b - rho * (a * a + b * b) / 2)[free] / (1 - rho[free] ** 2)
        if terms.any():
            sizes[k] = abs(terms.sum()) / np.linalg.norm(terms)
    if not len(pairs):
        return None
    i, j = pairs[sizes.argmax()].tolist()
    return largest_check("coupling", None, sizes.max(), len(pairs), level), (i, j)
