"""When a pass may update by observed entries alone, and the buffers for that."""

from collections.abc import Collection

import numpy as np

from estimkit._compiler.native.struct import Routine
from estimkit._data.types import Array
from estimkit._kernels.gaussian import covariance, entries
from estimkit._kernels.gaussian.link import correct
from estimkit._kernels.gaussian.recursion import Gaussian

# The outputs that it leaves as the whole update does.
_OUTPUTS = frozenset({
    "mean", "cov", "predicted_mean", "predicted_cov", "measurement_mean", "innovation", "nis",
    "decorrelated", "precision", "row_log_likelihood", "moved", "outlier", "boost", "F", "H",
    "step_Q", "step_noise", "R", "row_noise",
})  # fmt: skip


def share_seen(z: Array) -> float:
    """Of the entries, judged by some rows from all along."""
    some = z[: len(z) // 8 * 8].reshape(8, -1, z.shape[1])[:, :60]
    return 1.0 - np.count_nonzero(np.isnan(some)) / some.size


def products(n: int, count: float) -> float:
    """About what so many entries cost, in multiplications."""
    return count * (3 * n * n + 40)


def serves(keep: Collection[str], R: object) -> bool:
    if not (isinstance(R, np.ndarray) and _OUTPUTS.issuperset(keep)):
        return False
    return np.count_nonzero(R) == np.count_nonzero(R.diagonal(axis1=-2, axis2=-1))


def bind_entries(s: Gaussian, thresholds: Array) -> Routine:
    n, flat = len(s.measurement.P), np.zeros(0, dtype=np.int64)
    shapes = {
        "x x_post offset": (n,),
        "P P_post T": (n, n),
        "J JP Kt W": (1, n),
        "noise S L": (1, 1),
        "floor inverse_pivots residual whitened": (1,),
    }
    link = covariance.CovarianceLink(
        state_space=flat,
        space=flat,
        scores=True,
        observed=np.ones(1),
        **{name: np.zeros(shape) for names, shape in shapes.items() for name in names.split()},
    )
    link.spread = covariance.spread.bind_small(link, n * n)
    link.condition = covariance.condition.bind_small(link, 2 * n * n, observed=link.observed)
    link.correct = correct.bind_small(link, n)
    fields = {"link": s.measurement, "z": s.z, "innovation": s.innovation}
    return entries.absorb_entries.bind(entries.Entries(entry=link, thresholds=thresholds, **fields))
