"""Checks on the errors against true states. Errors last, so N rows are not N samples."""

from collections.abc import Sequence

import numpy as np

from estimkit._data.types import Array
from estimkit._runtime.problem import Pass
from estimkit.metrics._diagnose.checks import Check, chi2_check
from estimkit.metrics._whitening import whiten

LINEAR_OUTPUTS = ("F", "H", "gain_transposed", "moved")


def normalised_errors(errors: Array, variances: Array, sizes: Array) -> Array:
    """NaN where nothing can be said, and infinite where a state is certain and wrong."""
    exact = (variances <= 0) & (np.abs(errors) <= 1e-8 * sizes)
    with np.errstate(all="ignore"):
        return np.where(exact | np.isinf(variances), np.nan, errors / np.sqrt(variances.clip(0)))


def check_errors(
    result: Pass,
    scores: Array,
    nees: Array,
    dof: Array,
    columns: list[int],
    names: Sequence[str],
    starts: Array,
    level: float,
) -> list[Check]:
    """The mean NEES of each state and of all together, each against a χ² with its variance."""
    seen = ~np.isnan(scores)
    if all(name in result.rows for name in LINEAR_OUTPUTS):
        variances = _variances_claimed(result, seen, columns, starts)
    else:
        variances = _variances_seen(scores, starts)
    subjects = [*names, None]
    sums = [*np.nansum(scores**2, axis=0), np.nansum(nees)]
    rows = [*seen.sum(axis=0), seen.any(axis=1).sum()]
    expected = [*seen.sum(axis=0), max(dof.sum(), 1)]
    return [
        chi2_check("nees", subject, total / n, mean / n, 2 * mean**2 / max(var, 2 * mean), level)
        for subject, total, n, mean, var in zip(
            subjects, sums, rows, expected, variances, strict=True
        )
        if n
    ]


def _variances_claimed(result: Pass, seen: Array, columns: list[int], starts: Array) -> Array:
    """The variance of Σ eᵀ W e if the filter is right, for each state's W and for the joint one.

    With A = (I - K H) F, the error at row t has covariance Aₜ ⋯ Aₛ₊₁ Pₛ with the one at row s. So
    the variance is 2 Σₜ tr Wₜ (2 Mₜ - Pₜ Wₜ Pₜ), where Mₜ = Aₜ Mₜ₋₁ Aₜᵀ + Pₜ Wₜ Pₜ.
    """
    P = np.where(np.isfinite(result["cov"]), result["cov"], 0.0)
    (n_rows, k), n = seen.shape, P.shape[1]
    F = np.where(result["moved"].reshape(-1, 1, 1) != 0, result["F"], np.eye(n))
    A = (np.eye(n) - result["gain_transposed"].swapaxes(1, 2) @ result["H"]) @ F
    A[starts[:-1]] = 0.0
    variances, M, chosen = np.zeros(k + 1), np.zeros((k + 1, n, n)), np.array(columns)
    for first in range(0, n_rows, 1024):
        block = slice(first, first + 1024)
        known = P[block][:, chosen[:, None], chosen]
        own = known.diagonal(axis1=1, axis2=2)
        W = np.zeros((len(known), k + 1, n, n))
        W[:, np.arange(k), chosen, chosen] = 1 / np.where(seen[block] & (own > 0), own, np.inf)
        W[:, k, chosen[:, None], chosen] = whiten(known, seen[block]).inverse()
        sums = P[block, None] @ W @ P[block, None]
        variances -= 2 * np.einsum("tkij,tkij->k", W, sums)
        for step, each in zip(A[block], sums, strict=True):
            each += step @ M @ step.T
            M = each
        variances += 4 * np.einsum("tkij,tkij->k", W, sums)
    return variances


def _variances_seen(scores: Array, starts: Array) -> Array:
    """The same for a filter with no gain, from the spectrum of the errors. It errs high."""
    variances = np.zeros(scores.shape[1])
    for series in np.split(scores, starts[1:-1]):
        for j, column in enumerate(series.T):
            values = column[np.isfinite(column)]
            if values.any():
                power = np.abs(np.fft.fft(values)) ** 2
                variances[j] += 2 * len(values) ** 2 * np.sum((power / power.sum()) ** 2)
    return np.append(variances, variances.sum())
