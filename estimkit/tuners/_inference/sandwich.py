"""Standard errors that hold when the innovations are neither white nor of the claimed size.

An estimate's error is the sum of the rows' influences on it, so its variance is the sum of their
autocovariances. Geyer's (1992) initial sequence says how many lags stand out from the noise.
"""

import numpy as np
from scipy import special

from estimkit._data.types import Array
from estimkit.tuners._optimize.sensitivities import Scores

_LONGEST = 0.2  # of the blocks, for the lags that are summed
_SURELY = 3.5  # deviations, by which their sum must exceed what white noise gives


def sandwich(covariance: Array, scores: Scores) -> Array:
    """From the inverse of the information. What that leaves infinite stays so."""
    known = np.isfinite(covariance.diagonal())
    influence = (scores.values - scores.values.mean(axis=0)) @ np.where(known, covariance, 0.0)
    variances, lags = _long_run_variances(influence, scores.series)
    # The correlations are those of sums over the longest of the lags.
    place = np.arange(len(influence)) - np.searchsorted(scores.series, scores.series)
    sums = np.add.reduceat(influence, np.flatnonzero(place % lags.max() == 0))
    norms = np.linalg.norm(sums, axis=0)
    sums *= np.sqrt(variances) / np.where(norms > 0, norms, 1.0)
    robust = sums.T @ sums
    robust[~known, ~known] = np.inf
    return robust


def _long_run_variances(x: Array, series: Array) -> tuple[Array, Array]:
    """The variance of the sum of each column, and the number of lags that it took."""
    n = len(x)

    def products(lag: int) -> tuple[Array, float]:
        joined = series[lag:] == series[: n - lag]
        return np.einsum("i,ij,ij->j", joined, x[lag:], x[: n - lag]), float(joined.sum())

    squares = products(0)[0]
    total, pairs, lags = squares.copy(), np.full(x.shape[1], float(n)), np.ones(x.shape[1], int)
    going = np.ones(x.shape[1], dtype=bool)
    for lag in range(1, int(_LONGEST * n), 2):
        (a, count_a), (b, count_b) = products(lag), products(lag + 1)
        going &= a + b > 0
        if not going.any():
            break
        total += 2 * (a + b) * going
        pairs += 2 * (count_a + count_b) * going
        lags += 2 * going
    is_white = total - squares < _SURELY * squares * np.sqrt(2 * (pairs - n)) / n
    total[is_white], pairs[is_white], lags[is_white] = squares[is_white], n, 1
    # The influences were made to sum to zero, and few independent stretches give Student's tails.
    stretches = np.maximum(n * n / pairs, 2.0)
    widening = (special.stdtrit(stretches, 0.975) / special.ndtri(0.975)) ** 2
    return total * widening * stretches / (stretches - 1), lags
