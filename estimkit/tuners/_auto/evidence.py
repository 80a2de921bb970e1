"""Whether normalised innovations are correlated in time."""

import numpy as np
from scipy import special

from estimkit._data.types import Array

_LAGS = 10
_LEVEL = 1e-3


def lag_one(scores: Array) -> float:
    """The correlation of successive readings, over these channels together."""
    columns = [column[~np.isnan(column)] for column in scores.T]
    return float(sum(e[1:] @ e[:-1] for e in columns) / (sum(e @ e for e in columns) or 1.0))


def is_white(scores: Array) -> bool:
    """Whether no channel's normalised innovations are correlated, at short lags or long."""
    p_values = []
    for column in scores.T:
        e = column[~np.isnan(column)]
        if len(e) < 4 * _LAGS or not e.any():
            continue
        products = [e[lag:] * e[:-lag] for lag in range(1, _LAGS + 1)]
        statistic = sum(each.sum() ** 2 / (each @ each) for each in products if each.any())
        p_values.append(special.chdtrc(_LAGS, statistic))
        for length in 4 ** np.arange(2, int(np.log(len(e) / 8) / np.log(4)) + 1):
            sums = e[: len(e) // length * length].reshape(-1, length).sum(axis=1)
            below = special.chdtr(len(sums), sums @ sums / length / np.mean(e**2))
            p_values.append(2 * min(below, 1 - below))
    return not p_values or min(p_values) * len(p_values) > _LEVEL
