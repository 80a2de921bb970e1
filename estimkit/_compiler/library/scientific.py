"""SciPy's special functions, normal distribution, distances and linear algebra, by name."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.special

from estimkit._compiler.trace import matrices
from estimkit._compiler.trace.arrays import as_array, each, plain, traced
from estimkit._compiler.trace.graph import Untraceable, opaque


def _peak(x: Any, axis: Any) -> Any:
    """A shift that keeps exp in range, and cancels."""
    peak = as_array(each(opaque, x)).max(axis, keepdims=True)
    return np.where(np.isfinite(peak), peak, 0.0)


def _logsumexp(a: Any, axis: Any = None, b: Any = None, keepdims: bool = False) -> Any:
    a, b = np.broadcast_arrays(np.atleast_1d(plain(a)), plain(1.0 if b is None else b))
    peak = _peak(a, axis)
    result = np.log((np.exp(traced(a) - peak) * b).sum(axis, keepdims=True)) + peak
    return result if keepdims else result.squeeze(axis)


def _softmax(x: Any, axis: Any = None) -> Any:
    weights = np.exp(as_array(x) - _peak(x, axis))
    return weights / weights.sum(axis, keepdims=True)


_NORMAL: dict[str, Callable[[Any, Any], Any]] = {
    "cdf": lambda z, scale: scipy.special.ndtr(z),
    "sf": lambda z, scale: scipy.special.ndtr(-z),
    "pdf": lambda z, scale: np.exp(-0.5 * z * z) / (scale * math.sqrt(2 * math.pi)),
    "logpdf": lambda z, scale: -0.5 * z * z - np.log(scale * math.sqrt(2 * math.pi)),
}


def _normal(name: str) -> Callable[..., Any]:
    def method(self: Any, x: Any, loc: Any = 0.0, scale: Any = 1.0) -> Any:
        scale = as_array(scale)
        value = _NORMAL[name]((as_array(x) - loc) / scale, scale)
        return np.where(each(opaque, scale) > 0, value, np.nan)

    return method


def _frozen(name: str) -> Callable[..., Any]:
    def method(self: Any, x: Any) -> Any:
        if self.dist.name != "norm":
            raise Untraceable(
                f"it uses the {self.dist.name} distribution, which has no compiled form"
            )
        return _normal(name)(None, x, *self.args, **self.kwds)

    return method


class _Normal:
    """`norm(loc, scale)`, where these are computed."""

    def __init__(self, norm: Any, *args: Any, **options: Any) -> None:
        self.dist, self.args, self.kwds = norm, args, options

    cdf, sf, pdf, logpdf = map(_frozen, _NORMAL)


def _minkowski(u: Any, v: Any, p: float = 2) -> Any:
    return np.linalg.norm(u - v, p, axis=-1)


_METRICS: dict[str, Callable[..., Any]] = {
    "euclidean": lambda u, v: np.linalg.norm(u - v, axis=-1),
    "sqeuclidean": lambda u, v: ((u - v) ** 2).sum(-1),
    "cityblock": lambda u, v: abs(u - v).sum(-1),
    "chebyshev": lambda u, v: abs(u - v).max(-1),
    "minkowski": _minkowski,
}


def _distance(metric: str) -> Callable[..., Any]:
    if metric not in _METRICS:
        raise Untraceable(f"it measures distance by {metric!r}, which has no compiled form")
    return lambda u, v, *p, **options: _METRICS[metric](as_array(u), as_array(v), *p, **options)


def _cdist(XA: Any, XB: Any, metric: str = "euclidean", **options: Any) -> Any:
    A, B = as_array(XA), as_array(XB)
    if A.ndim != 2 or A.shape[1:] != B.shape[1:]:
        raise ValueError("cdist takes two matrices of the same width")
    return _distance(metric)(A[:, None], B, **options)


def _pdist(X: Any, metric: str = "euclidean", **options: Any) -> Any:
    first, second = np.triu_indices(len(X), 1)
    return _distance(metric)(as_array(X)[first], as_array(X)[second], **options)


def _block_diag(*blocks: Any) -> Any:
    parts = [np.atleast_2d(plain(block)) for block in blocks]
    return np.block([
        [a if i == j else np.zeros((len(a), b.shape[1])) for j, b in enumerate(parts)]
        for i, a in enumerate(parts)
    ])  # fmt: skip


def _cholesky(a: Any, lower: bool = False, *, check_finite: bool = True) -> Any:
    return matrices.cholesky(plain(a)) if lower else matrices.cholesky(plain(a).T).T


def _solve_triangular(
    a: Any, b: Any, trans: Any = 0, lower: bool = False, *, check_finite: bool = True
) -> Any:
    a, b = plain(a), plain(b)
    if trans not in (0, "N"):
        a, lower = a.T, not lower
    return (
        matrices.solve_lower(a, b) if lower else matrices.solve_lower(a[::-1, ::-1], b[::-1])[::-1]
    )


def _cho_solve(factor: Any, b: Any, *, check_finite: bool = True) -> Any:
    L = plain(factor[0]) if factor[1] else plain(factor[0]).T
    return _solve_triangular(L, _solve_triangular(L, b, lower=True), "T", lower=True)


def _as_numpy(function: Any, n_arrays: int = 1) -> Callable[..., Any]:
    def call(*args: Any, check_finite: bool = True, **options: Any) -> Any:
        return function(*map(as_array, args[:n_arrays]), *args[n_arrays:], **options)

    return call


FORMS: dict[str, Callable[..., Any]] = {
    "scipy.special.logsumexp": _logsumexp,
    "scipy.special.softmax": _softmax,
    "scipy.special.log_softmax": lambda x, axis=None: x - _logsumexp(x, axis, keepdims=True),
    **{f"scipy.stats.norm_gen.{name}": _normal(name) for name in _NORMAL},
    **{f"scipy.stats.rv_continuous_frozen.{name}": _frozen(name) for name in _NORMAL},
    "scipy.stats.norm_gen.__call__": _Normal,
    **{f"scipy.spatial.{name}": _distance(name) for name in _METRICS},
    "scipy.spatial.cdist": _cdist,
    "scipy.spatial.pdist": _pdist,
    "scipy.spatial.distance_matrix": lambda x, y, p=2: _cdist(x, y, "minkowski", p=p),
    "scipy.linalg.expm": lambda A: matrices.expm(plain(A)),
    "scipy.linalg.block_diag": _block_diag,
    "scipy.linalg.cholesky": _cholesky,
    "scipy.linalg.cho_factor": lambda a, lower=False: (_cholesky(a, lower), lower),
    "scipy.linalg.cho_solve": _cho_solve,
    "scipy.linalg.solve_triangular": _solve_triangular,
    "scipy.linalg.solve": _as_numpy(np.linalg.solve, 2),
    **{
        f"scipy.linalg.{name}": _as_numpy(getattr(np.linalg, name))
        for name in ("inv", "det", "norm")
    },
}
# What an object's results depend on.
PARTS: dict[str, Callable[[Any], Any]] = {
    "scipy.stats.norm_gen": lambda self: (),
    "scipy.stats.rv_continuous_frozen": lambda self: (self.dist, self.args, self.kwds),
}
