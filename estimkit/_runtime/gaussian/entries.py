"""When a pass may update by observed entries alone, and the buffers for that."""

from collections.abc import Collection
from typing import Any

import numpy as np

from estimkit._compiler.native.struct import Routine
from estimkit._data.rows import Rows
from estimkit._data.types import Array
from estimkit._kernels.gaussian import covariance, entries
from estimkit._kernels.gaussian.link import Link, correct
from estimkit._kernels.gaussian.recursion import Gaussian

# The outputs that it leaves as the whole update does.
_OUTPUTS = frozenset({
    "mean", "cov", "predicted_mean", "predicted_cov", "measurement_mean", "innovation", "nis",
    "decorrelated", "precision", "row_log_likelihood", "moved", "outlier", "boost", "F", "H",
    "step_Q", "step_noise", "R", "row_noise",
})  # fmt: skip
_FEW_STATES = 5  # with no more, entries go singly, which can be fused


def sparseness(rows: Rows, n: int) -> tuple[float, int]:
    """The share of the entries that are there, and how many to take at a time for n states.

    It is judged by some rows from all along. The size is 0 if the whole update is as quick.
    """
    m, z = rows.n_channels, rows.z
    if rows.is_complete:
        return 1.0, _group_size(n, m, m)
    some = z[: len(z) // 8 * 8].reshape(8, -1, m)[:, :60]
    counts = np.count_nonzero(some == some, axis=2)
    return counts.sum() / some.size, _group_size(n, m, counts)


def _duration(n: int, size: int) -> float:
    """About how long an update by so many entries takes. Only ratios are used."""
    return 60 + 1.2 * n * n + size * (20 + 3 * n + 0.2 * n * n + 6 * size)


def _group_size(n: int, m: int, counts: Array | int) -> int:
    durations = {0: _duration(n, m)}
    for size in (1, 4, 6)[: (m > 2) + 2 * (n > _FEW_STATES)]:
        durations[size] = 80 * min(size, 4) + np.mean(-(-counts // size)) * _duration(n, size)
    return min(durations, key=durations.__getitem__)


def serves(keep: Collection[str], R: object) -> bool:
    if not (isinstance(R, np.ndarray) and _OUTPUTS.issuperset(keep)):
        return False
    return np.count_nonzero(R) == np.count_nonzero(R.diagonal(axis1=-2, axis2=-1))


def review_fields(link: Link) -> dict[str, Any]:
    m = len(link.S)
    vectors = {name: np.zeros(m) for name in ("floor", "inverse_pivots")}
    return {"link": link, "L": np.zeros((m, m)), **vectors}


def bind_entries(s: Gaussian, thresholds: Array, size: int, strict: bool) -> Routine:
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
    groups = entries.Entries(group=link, seen=np.zeros(len(s.z), dtype=np.int64), **fields)
    if size > 1:
        link.given = link.noise
        groups.review = covariance.review.bind(
            covariance.Review(**review_fields(link), strict=strict)
        )
    return entries.absorb_entries.bind(groups)
