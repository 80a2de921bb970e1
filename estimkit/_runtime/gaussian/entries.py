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
_FEW_STATES = 5  # so few that rows are too short for vectors, and entries go singly


def counts_seen(z: Array) -> Array:
    """The number of entries in some rows from all along."""
    some = z[: len(z) // 8 * 8].reshape(8, -1, z.shape[1])[:, :60]
    return np.count_nonzero(some == some, axis=2).ravel()


def products(n: int, size: int) -> float:
    """About what a group of entries costs, in multiplications."""
    return 3 * n * n + 40 if size == 1 else size * n * (1.5 * n + 2 * size) + n * n + 400


def group_size(n: int, counts: Array) -> tuple[int, float]:
    """The cheapest for rows with so many entries, and what a row then costs."""
    sizes = (1,) if n <= _FEW_STATES else (1, 4, 6)
    costs = {size: np.mean(-(-counts // size)) * products(n, size) for size in sizes}
    return min(costs.items(), key=lambda each: each[1])


def serves(keep: Collection[str], R: object) -> bool:
    if not (isinstance(R, np.ndarray) and _OUTPUTS.issuperset(keep)):
        return False
    return np.count_nonzero(R) == np.count_nonzero(R.diagonal(axis1=-2, axis2=-1))


def bind_entries(s: Gaussian, thresholds: Array, size: int) -> Routine:
    n, flat = len(s.measurement.P), np.zeros(0, dtype=np.int64)
    shapes = {
        "x x_post offset": (n,),
        "P P_post T": (n, n),
        "J JP Kt W": (size, n),
        "noise S L": (size, size),
        "floor inverse_pivots residual whitened": (size,),
    }
    link = covariance.CovarianceLink(
        state_space=flat,
        space=flat,
        scores=True,
        observed=np.ones(size),
        **{name: np.zeros(shape) for names, shape in shapes.items() for name in names.split()},
    )
    known = {"observed": link.observed} if size == 1 else {"noise": np.diag([np.nan] * size)}
    link.spread = covariance.spread.bind_small(link, size * n * n)
    link.condition = covariance.condition.bind_small(link, 2 * size * n * n, **known)
    link.correct = correct.bind_small(link, size * n)
    fields = {"link": s.measurement, "z": s.z, "innovation": s.innovation, "thresholds": thresholds}
    members = np.zeros(size, dtype=np.int64)
    return entries.absorb_entries.bind(entries.Entries(group=link, members=members, **fields))
