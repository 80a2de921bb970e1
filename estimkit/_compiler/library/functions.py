"""NumPy's functions that would look at the values in an array, and so cannot run as they are."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from estimkit._compiler.library.complex import angle
from estimkit._compiler.trace import matrices
from estimkit._compiler.trace.arrays import (
    FUNCTIONS,
    IN_PLACE,
    as_array,
    as_known,
    each,
    is_known,
    is_truth,
    plain,
    traced,
)
from estimkit._compiler.trace.graph import Untraceable, as_kind, opaque, rounded, select
from estimkit._compiler.trace.indexing import Selection, reader, search


def _where(condition: Any, *options: Any) -> Any:
    if not options:
        return _nonzero(condition)
    result = each(select, condition, *options)
    return result if all(map(is_truth, options)) else each(as_kind, result)


def _truth(a: Any) -> Any:
    return as_array(a if is_truth(a) else as_array(a) != 0)


def _nonzero(a: Any) -> Any:
    a = _truth(a)
    positions = np.indices(a.shape).reshape(a.ndim, -1)
    return tuple(Selection(as_array(row), a.ravel(), a.ndim == 1) for row in positions)


def _select(condlist: Any, choicelist: Any, default: Any = 0) -> Any:
    result = default
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        result = _where(condition, choice, result)
    return result


def _piecewise(x: Any, condlist: Any, funclist: Any, *args: Any, **options: Any) -> Any:
    x = as_array(x)
    if not isinstance(condlist, list | tuple) and np.ndim(condlist) == x.ndim:
        condlist = [condlist]
    masks = [as_array(np.broadcast_to(_truth(mask), x.shape)).ravel() for mask in condlist]
    if len(funclist) == len(masks) + 1:
        masks.append(~functools.reduce(np.logical_or, masks))
    y = as_array(np.zeros(x.size))
    for mask, piece in zip(masks, funclist, strict=True):
        y[mask] = piece(x.ravel()[mask], *args, **options) if callable(piece) else piece
    return y.reshape(x.shape)


def _clip(a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    for bound, limit in (
        (a_min, np.maximum),
        (min, np.maximum),
        (a_max, np.minimum),
        (max, np.minimum),
    ):
        if bound is not None:
            a = limit(as_array(a), bound)
    return a


def _norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    x, over = as_array(x), {"axis": axis, "keepdims": keepdims}
    of_vectors = x.ndim == 1 or isinstance(axis, int)
    if ord is None or ord == "fro" or (ord == 2 and of_vectors):
        return np.sqrt(np.sum(x * x, **over))
    if not of_vectors or ord == 0:
        raise Untraceable(f"it takes a norm of order {ord!r}")
    if abs(ord) == np.inf:
        return (abs(x).max if ord > 0 else abs(x).min)(**over)
    return (abs(x) ** ord).sum(**over) ** (1 / ord)


def _interp(
    x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None, period: Any = None
) -> Any:
    x, xp, fp = (
        as_array(x),
        *(np.asarray(as_known(a), float) if is_known(a) else as_array(a) for a in (xp, fp)),
    )
    if period is not None:
        order, x, left, right = np.argsort(xp % abs(period)), x % abs(period), None, None
        order = np.concatenate([order[-1:], order, order[:1]])
        laps = abs(period) * np.r_[-1, np.zeros(len(xp)), 1]
        xp, fp = xp[order] % abs(period) + laps, fp[order]
    if len(xp) != len(fp) or (is_known(xp) and (np.diff(xp) < 0).any()):
        raise Untraceable("it gives interp a table that is not in order")
    line = fp[0]
    if len(xp) > 1:
        starts, levels = reader(xp), reader(fp)
        widths = np.diff(xp)
        slopes = reader(np.where(each(opaque, widths) == 0, 0.0, np.diff(fp) / widths))
        piece = search(xp[1:-1], x, right=True)
        line = each(lambda a, i: levels(i) + slopes(i) * (a - starts(i)), x, piece)
    at, last = each(opaque, x), opaque(xp[-1])
    if is_known(xp) and len(xp) > 1 and xp[-1] == xp[-2]:
        line = _where(at == last, fp[-1], line)
    line = _where(at < opaque(xp[0]), fp[0] if left is None else left, line)
    return _where(at > last, fp[-1] if right is None else right, line)


def _searchsorted(a: Any, v: Any, side: str = "left") -> Any:
    if is_known(a) and (np.diff(as_known(a)) < 0).any():
        raise Untraceable("it searches a table that is not in order")
    return search(a, v, {"left": False, "right": True}[side])


def _digitize(x: Any, bins: Any, right: bool = False) -> Any:
    side = "left" if right else "right"
    if bins[0] > bins[-1]:
        return len(bins) - _searchsorted(bins[::-1], x, side)
    return _searchsorted(bins, x, side)


def _take(a: Any, indices: Any, axis: Any = None, mode: str = "raise") -> Any:
    a = as_array(a).ravel() if axis is None else as_array(a)
    axis, indices = (axis or 0) % a.ndim, as_array(indices)
    if mode != "raise":
        indices = (
            indices % a.shape[axis] if mode == "wrap" else _clip(indices, 0, a.shape[axis] - 1)
        )
    return a[(*[slice(None)] * axis, indices)]


def _choose(a: Any, choices: Any) -> Any:
    return _select([as_array(a) == k for k in range(len(choices))], choices, np.nan)


def _along(function: Callable[[list[Any]], Any], a: Any, axis: Any) -> Any:
    """A function of lists, along one axis, or along all."""
    a = plain(a).ravel() if axis is None else plain(a)
    return traced(np.apply_along_axis(lambda row: plain(function(list(row))), axis or 0, a))


def _position_of(is_better: Callable[[Any, Any], Any]) -> Callable[..., Any]:
    def find(values: list[Any]) -> Any:
        best, position = opaque(values[0]), 0.0
        for k, value in enumerate(map(opaque, values[1:]), 1):
            better = is_better(value, best) | ((value != value) & (best == best))
            best, position = select(better, value, best), select(better, k, position)  # type: ignore[assignment]
        return position

    return lambda a, axis=None: _along(find, a, axis)


def _in_order(keys: list[Any], items: list[Any]) -> list[Any]:
    """A stable sort by exchanges of neighbours, with NaN last."""
    keys = list(map(opaque, keys))
    for i in (i for end in range(1, len(keys)) for i in range(end, 0, -1)):
        swap = (keys[i] < keys[i - 1]) | ((keys[i - 1] != keys[i - 1]) & (keys[i] == keys[i]))
        for row in (keys, items):
            row[i - 1], row[i] = select(swap, row[i], row[i - 1]), select(swap, row[i - 1], row[i])
    return items


def _median(a: Any, axis: Any = None) -> Any:
    def middle(values: list[Any]) -> Any:
        row, n = _in_order(values, values), len(values)
        return select(row[-1] != row[-1], np.nan, (row[n // 2] + row[(n - 1) // 2]) / 2)

    return _along(middle, a, axis)


def _sinc(x: Any) -> Any:
    y = np.pi * as_array(x)
    return _where(abs(each(opaque, y)) < 1e-4, 1 - y * y / 6, np.sin(y) / y)


def _isclose(a: Any, b: Any, rtol: float = 1e-5, atol: float = 1e-8) -> Any:
    a, b = as_array(a), as_array(b)
    return ((abs(a - b) <= atol + rtol * abs(b)) & np.isfinite(each(opaque, b))) | (
        each(opaque, a) == each(opaque, b)
    )


def _nan_to_num(
    x: Any, copy: bool = True, nan: Any = 0.0, posinf: Any = None, neginf: Any = None
) -> Any:
    at, huge = each(opaque, x), np.finfo(np.float64).max
    ends = [huge if posinf is None else posinf, -huge if neginf is None else neginf]
    result = _select([at != at, at == np.inf, at == -np.inf], [nan, *ends], x)
    if not copy and isinstance(x, np.ndarray):
        x[...] = result
    return result


def _without_nan(ufunc: np.ufunc) -> Callable[..., Any]:
    return lambda a, axis=None, keepdims=False: ufunc.reduce(
        as_array(a), axis=axis, keepdims=keepdims
    )


def _nansum(a: Any, axis: Any = None, keepdims: bool = False) -> Any:
    return np.sum(as_array(a), axis, keepdims=keepdims, where=~np.isnan(as_array(a)))


def _nanmean(a: Any, axis: Any = None, keepdims: bool = False) -> Any:
    return _nansum(a, axis, keepdims) / np.sum(~np.isnan(as_array(a)), axis, keepdims=keepdims)


def _unwrap(p: Any, *, period: float = 2 * np.pi) -> Any:
    p = as_array(p).copy()
    steps = np.diff(p) / period
    p[..., 1:] -= period * np.cumsum(np.sign(steps) * np.ceil(abs(steps) - 0.5), axis=-1)
    return p


def _linspace(start: Any, stop: Any, num: int = 50, endpoint: bool = True) -> Any:
    return start + np.multiply.outer(np.linspace(0, 1, num, endpoint), as_array(stop) - start)


def _copyto(dst: Any, src: Any, casting: Any = None, where: Any = True) -> None:
    dst[...] = _where(where, src, dst)


def _cholesky(a: Any, *, upper: bool = False) -> Any:
    return _of_matrices(lambda A: matrices.cholesky(A.T).T if upper else matrices.cholesky(A))(a)


def _of_matrices(function: Callable[..., Any]) -> Callable[..., Any]:
    def mapped(a: Any) -> Any:
        a = plain(a)
        if a.shape[-1] != a.shape[-2]:
            raise np.linalg.LinAlgError("the matrix is not square")
        return function(a) if a.ndim == 2 else plain([mapped(matrix) for matrix in a])

    return mapped


def _solve(a: Any, b: Any) -> Any:
    if np.ndim(a) > 2 or np.ndim(b) > 2:
        return np.linalg.inv(as_array(a)) @ b
    return _of_matrices(lambda A: matrices.solve(A, plain(b)))(a)


def _slogdet(a: Any) -> Any:
    determinant = np.linalg.det(as_array(a))
    return np.sign(determinant), np.log(abs(determinant))


def _like(real: Callable[..., Any]) -> Callable[..., Any]:
    def make(a: Any, *args: Any, **options: Any) -> Any:
        return real(np.zeros(plain(a).shape, bool if is_truth(a) else float), *args, **options)

    return make


def _round(a: Any, decimals: int = 0) -> Any:
    return each(lambda entry: rounded(entry, decimals), a)


_FORMS: dict[Any, Any] = {
    np.where: _where, np.select: _select, np.piecewise: _piecewise, np.choose: _choose,
    np.nonzero: _nonzero, np.flatnonzero: lambda a: _nonzero(as_array(a).ravel())[0],
    np.count_nonzero: lambda a, axis=None: _truth(a).sum(axis),
    np.clip: _clip, np.round: _round, np.around: _round, np.fix: lambda x: np.trunc(as_array(x)),
    np.interp: _interp, np.searchsorted: _searchsorted, np.digitize: _digitize, np.take: _take,
    np.argmax: _position_of(lambda a, b: a > b), np.argmin: _position_of(lambda a, b: a < b),
    np.sort: lambda a, axis=-1: _along(lambda row: _in_order(row, row), a, axis),
    np.argsort: lambda a, axis=-1: _along(lambda row: _in_order(row, [*range(len(row))]), a, axis),
    np.median: _median, np.sinc: _sinc, np.angle: angle, np.unwrap: _unwrap, np.linspace: _linspace,
    np.isclose: _isclose, np.allclose: lambda *args, **options: np.all(_isclose(*args, **options)),
    np.nan_to_num: _nan_to_num, np.nansum: _nansum, np.nanmean: _nanmean,
    np.nanmax: _without_nan(np.fmax), np.nanmin: _without_nan(np.fmin),
    **{real: _like(real) for real in (np.zeros_like, np.ones_like, np.empty_like)},
    np.linalg.norm: _norm, np.linalg.solve: _solve, np.linalg.cholesky: _cholesky,
    np.linalg.inv: _of_matrices(matrices.inverse), np.linalg.slogdet: _slogdet,
    np.linalg.det: _of_matrices(matrices.determinant),
}  # fmt: skip
FUNCTIONS.update(_FORMS)
IN_PLACE[np.copyto] = _copyto
