"""Inverting stacks of covariances that may be singular, on some of their entries only."""

from typing import NamedTuple

import numpy as np

from estimkit._data.types import Array

_SINGULAR = 1e-12  # an eigenvalue of the correlation matrix below this is rounding


class Whitening(NamedTuple):
    """``W.T @ W`` is a generalised inverse of each covariance, with zeros for unused entries."""

    W: Array
    rank: Array
    log_det: Array  # of the part that is not singular

    def ratio(self, A: Array) -> Array:
        """The trace of each inverse times A."""
        return np.einsum("kij,kij->k", self.W @ A, self.W)

    def apply(self, vectors: Array) -> Array:
        return np.einsum("kij,kj->ki", self.W, np.nan_to_num(vectors))

    def inverse(self) -> Array:
        return self.W.swapaxes(1, 2) @ self.W


def whiten(cov: Array, used: Array | bool = True) -> Whitening:
    """Works on correlations, so the units of each entry do not decide what counts as singular."""
    variances = cov.diagonal(axis1=1, axis2=2)
    used = used & (variances > 0) & np.isfinite(variances)
    variances = np.where(used, variances, 1.0)
    scale = used / np.sqrt(variances)
    kept = np.where(used[:, :, None] & used[:, None, :], cov, 0.0)
    values, vectors = np.linalg.eigh(kept * scale[:, :, None] * scale[:, None, :])
    real = values > _SINGULAR
    values = np.where(real, values, 1.0)
    W = (real / np.sqrt(values))[:, :, None] * vectors.swapaxes(1, 2) * scale[:, None, :]
    rank = real.sum(axis=1)
    log_det = np.log(values).sum(axis=1) + np.log(variances).sum(axis=1)
    for k in np.flatnonzero(rank < used.sum(axis=1)):
        basis = vectors[k][:, real[k]] * np.sqrt(variances[k])[:, None]
        log_det[k] = np.log(values[k]).sum() + np.linalg.slogdet(basis.T @ basis)[1]
    return Whitening(W, rank, log_det)
