"""SciPy's interpolators and NumPy's polynomials, by name. A spline becomes polynomial pieces."""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from estimkit._compiler.trace.arrays import as_array, as_known, each, fresh, is_known, plain
from estimkit._compiler.trace.graph import Untraceable, opaque, require
from estimkit._compiler.trace.indexing import reader, search
from estimkit._data.types import Array


def _rows(table: Any, n_axes: int = 1) -> Callable[..., Any]:
    """From arrays of indices, which are in range, to `table[indices]`."""
    read, rest = reader(table.ravel()), table.shape[n_axes:]
    offsets = np.arange(math.prod(rest)).reshape(rest)

    def rows(*indices: Any) -> Any:
        start = sum(i * math.prod(table.shape[k + 1 :]) for k, i in enumerate(indices))
        return as_array(each(read, _widened(start, len(rest)) + offsets))

    return rows


def _widened(x: Any, n_axes: int) -> Any:
    return as_array(x)[(..., *[None] * n_axes)]


def _locate(breaks: Array, x: Any, right: bool = True) -> tuple[Any, Any]:
    """The piece that x is in, or is nearest to, and how far x is from its start."""
    if (np.diff(breaks) < 0).any():
        raise Untraceable("it uses a spline whose breakpoints are not in rising order")
    piece = search(breaks[1:-1], x, right)
    return piece, x - each(reader(breaks), piece)


def _horner(coefficients: Any, x: Any) -> Any:
    """The first axis of the coefficients is the power, from the highest down."""
    result = coefficients[0]
    for coefficient in coefficients[1:]:
        result = result * x + coefficient
    return result


def _outside(breaks: Array, x: Any) -> tuple[Any, Any]:
    at = each(opaque, x)
    return at < breaks[0], at > breaks[-1]


def _placed(result: Any, x: Any, axis: int) -> Any:
    """The axes of x go where the interpolator's own axis was."""
    n = np.ndim(x)
    return np.moveaxis(as_array(result), list(range(n)), list(range(axis, axis + n)))


def _pieces(breaks: Array, coefficients: Array, x: Any, extrapolate: Any, axis: int = 0) -> Any:
    """`coefficients` has the axes (power, piece, ...)."""
    x, extra = as_array(x), coefficients.ndim - 2
    if extrapolate == "periodic":
        x = breaks[0] + (x - breaks[0]) % (breaks[-1] - breaks[0])
    piece, offset = _locate(breaks, x)
    result = _horner([_rows(power)(piece) for power in coefficients], _widened(offset, extra))
    if not extrapolate:
        result = np.where(_widened(operator.or_(*_outside(breaks, x)), extra), np.nan, result)
    return _placed(result, x, axis)


def _ppoly(self: Any, x: Any, nu: int = 0, extrapolate: Any = None) -> Any:
    coefficients = np.asarray((self.derivative(nu) if nu else self).c)
    extrapolate = self.extrapolate if extrapolate is None else extrapolate
    return _pieces(np.asarray(self.x), coefficients, x, extrapolate, self.axis)


def _expanded(knots: Array, coefficients: Array, degree: int, nu: int = 0) -> tuple[Array, Array]:
    """The breaks and the polynomials of a B-spline, or of one of its derivatives."""
    from scipy.interpolate import BSpline

    spline = BSpline(knots, coefficients, degree)
    breaks = np.unique(knots[degree : len(knots) - degree])
    powers = range(max(degree - nu, 0), -1, -1)
    return breaks, np.array([spline(breaks[:-1], p + nu) / math.factorial(p) for p in powers])


def _bspline(self: Any, x: Any, nu: int = 0, extrapolate: Any = None) -> Any:
    extrapolate = self.extrapolate if extrapolate is None else extrapolate
    return _pieces(*_expanded(self.t, self.c, self.k, nu), x, extrapolate, self.axis)


def _splev(x: Any, tck: Any, der: int = 0, ext: Any = 0) -> Any:
    knots, coefficients, degree = as_known(tck.tck if hasattr(tck, "tck") else tck)
    if np.ndim(coefficients) != 1:
        raise Untraceable("it evaluates a parametric spline")
    breaks, pieces = _expanded(knots, coefficients, degree, der)
    x, mode = as_array(x), {"extrapolate": 0, "zeros": 1, "raise": 2, "const": 3}.get(ext, ext)
    if mode == 3 and der:
        raise Untraceable("it takes the derivative of a spline that is held at its ends")
    result = _pieces(breaks, pieces, np.clip(x, breaks[0], breaks[-1]) if mode == 3 else x, True)
    outside = operator.or_(*_outside(breaks, x))
    if mode == 2:
        require(~np.any(outside))
    return np.where(outside, 0.0, result) if mode == 1 else result


def _tck(self: Any) -> tuple[Array, Array, int]:
    knots, coefficients = self.get_knots(), self.get_coeffs()
    degree = len(coefficients) - len(knots) + 1
    return np.pad(knots, degree, "edge"), coefficients, degree


def _univariate(self: Any, x: Any, nu: int = 0, ext: Any = None) -> Any:
    return _splev(x, _tck(self), nu, self.ext if ext is None else ext)


def _bivariate(self: Any, x: Any, y: Any, dx: int = 0, dy: int = 0, grid: bool = True) -> Any:
    (x_knots, y_knots, flat), (kx, ky) = self.tck, self.degrees
    x_breaks, by_x = _expanded(x_knots, flat.reshape(len(x_knots) - kx - 1, -1), kx, dx)
    y_breaks, table = _expanded(y_knots, np.moveaxis(by_x, -1, 0), ky, dy)
    x, y = as_array(x), as_array(y)
    if grid:
        x, y = x.reshape(-1, 1), y.reshape(1, -1)
    i, a = _locate(x_breaks, np.clip(x, x_breaks[0], x_breaks[-1]))
    j, b = _locate(y_breaks, np.clip(y, y_breaks[0], y_breaks[-1]))
    block = _rows(table.transpose(3, 1, 2, 0), 2)(i, j)
    return _horner([_horner(np.moveaxis(row, -1, 0), b) for row in np.moveaxis(block, -2, 0)], a)


def _interp1d(self: Any, x: Any) -> Any:
    x, kind, knots = as_array(x), self._kind, np.asarray(self.x, dtype=np.float64)
    values = np.moveaxis(self.y, self.axis, 0).astype(np.float64)
    extra = values.ndim - 1
    if kind == "linear":
        slopes = np.diff(values, axis=0) / np.diff(knots).reshape(-1, *[1] * extra)
        result = _pieces(knots, np.array([slopes, values[:-1]]), x, True)
    elif kind in ("nearest", "nearest-up", "previous", "next"):
        edges = {"previous": knots[1:], "next": knots[:-1]}.get(
            kind, knots[1:] / 2 + knots[:-1] / 2
        )
        result = _rows(values)(search(edges, x, right=kind in ("previous", "nearest-up")))
    else:
        result = _bspline(self._spline, x).reshape(x.shape + values.shape[1:])
    below, above = _outside(knots, x)
    if self.bounds_error:
        require(~np.any(below | above))
    elif not isinstance(self.fill_value, str) or kind in ("previous", "next"):
        for beyond, far in ((below, -np.inf), (above, np.inf)):
            result = np.where(_widened(beyond, extra), self(far), result)
    return _placed(result, x, self.axis % values.ndim)


def _on_grid(self: Any, xi: Any, method: str | None = None) -> Any:
    if (method := method or self.method) not in ("linear", "slinear", "nearest"):
        raise Untraceable(f"it interpolates on a grid by {method!r}, which has no compiled form")
    n, values = len(self.grid), np.asarray(self.values)
    if isinstance(xi, tuple) and len(xi) > 1:
        points = as_array(np.stack(np.broadcast_arrays(*map(plain, xi)), axis=-1))
    else:
        points = as_array(xi[0] if isinstance(xi, tuple) else xi)
        points = points.reshape(-1, n) if points.ndim == 1 else points
    if points.ndim and points.shape[-1] != n:
        raise ValueError("the points do not match the grid")
    read, extra = _rows(values, n), values.ndim - n
    outside: Any = False
    corners: list[Sequence[tuple[Any, Any]]] = []
    for k, axis in enumerate(np.asarray(knots, dtype=np.float64) for knots in self.grid):
        x = points[..., k] if points.ndim else points
        piece, offset = _locate(axis, x)
        share = offset / each(reader(np.diff(axis)), piece) if len(axis) > 1 else None
        outside = outside | operator.or_(*_outside(axis, x))
        if share is None or method == "nearest":
            corners.append([(piece + (share is not None and share > 0.5), 1.0)])
        else:
            corners.append([(piece, 1 - share), (piece + 1, share)])
    result = sum(
        read(*(i for i, _ in corner)) * _widened(math.prod(w for _, w in corner), extra)
        for corner in itertools.product(*corners)
    )
    if self.bounds_error:
        require(~np.any(outside))
    elif self.fill_value is not None:
        result = np.where(_widened(outside, extra), self.fill_value, result)
    return result


def _interpn(points: Any, values: Any, xi: Any, *args: Any, **options: Any) -> Any:
    from scipy.interpolate import RegularGridInterpolator

    if not is_known((points, values)):
        raise Untraceable("it interpolates on a grid of computed values")
    return _on_grid(RegularGridInterpolator(*as_known((points, values)), *args, **options), xi)


def _through_computed_values(name: str, evaluate: Callable[..., Any]) -> Callable[..., Any]:
    """These are linear in their values, so a table of parameters can be learned."""

    def make(x: Any, y: Any, *args: Any, **options: Any) -> Any:
        import scipy.interpolate

        settings = [*args, *options.values()]
        if (
            np.ndim(y) != 1
            or not is_known(x)
            or not all(isinstance(s, str | bool) for s in settings)
        ):
            raise Untraceable(f"it makes a {name} from computed values")
        basis = getattr(scipy.interpolate, name)(
            as_known(x), np.eye(len(y)), *args, **{**options, "axis": 0}
        )
        return lambda *at, **more: fresh(evaluate(basis, *at, **more) @ as_array(y))

    return make


def _series(self: Any, x: Any) -> Any:
    shift, scale = self.mapparms()
    name = type(self).__name__
    prefix = {"Polynomial": "poly", "HermiteE": "herme", "Hermite": "herm", "Chebyshev": "cheb"}
    module = getattr(np.polynomial, {"HermiteE": "hermite_e"}.get(name, name.lower()))
    evaluate = getattr(module, f"{prefix.get(name, name[:3].lower())}val")
    return evaluate(shift + scale * as_array(x), plain(self.coef))


_SCIPY = "scipy.interpolate."
FORMS: dict[str, Callable[..., Any]] = {
    _SCIPY + "PPoly.__call__": _ppoly,
    _SCIPY + "BSpline.__call__": _bspline,
    _SCIPY + "UnivariateSpline.__call__": _univariate,
    _SCIPY + "RectBivariateSpline.__call__": _bivariate,
    _SCIPY + "RectBivariateSpline.ev": functools.partial(_bivariate, grid=False),
    _SCIPY + "interp1d.__call__": _interp1d,
    _SCIPY + "RegularGridInterpolator.__call__": _on_grid,
    _SCIPY + "splev": _splev,
    _SCIPY + "interpn": _interpn,
    _SCIPY + "interp1d": _through_computed_values("interp1d", _interp1d),
    _SCIPY + "CubicSpline": _through_computed_values("CubicSpline", _ppoly),
    "numpy.poly1d": lambda coefficients: lambda x: fresh(_horner(coefficients, as_array(x))),
    "numpy.poly1d.__call__": lambda self, x: (
        _horner(self.coeffs.tolist(), as_array(x)) + 0 * as_array(x)
    ),
    "numpy.polynomial.ABCPolyBase.__call__": _series,
}
PARTS: dict[str, Callable[[Any], Any]] = {
    _SCIPY + "PPoly": operator.attrgetter("x", "c", "extrapolate", "axis"),
    _SCIPY + "BSpline": operator.attrgetter("t", "c", "k", "extrapolate", "axis"),
    _SCIPY + "UnivariateSpline": lambda self: (_tck(self), self.ext),
    _SCIPY + "RectBivariateSpline": operator.attrgetter("tck", "degrees"),
    _SCIPY + "interp1d": lambda self: (
        *operator.attrgetter("x", "y", "axis", "bounds_error", "fill_value", "_kind")(self),
        getattr(self, "_spline", None),
    ),
    _SCIPY + "RegularGridInterpolator": operator.attrgetter(
        "grid", "values", "method", "bounds_error", "fill_value"
    ),
    "numpy.poly1d": operator.attrgetter("coeffs"),
    "numpy.polynomial.ABCPolyBase": operator.attrgetter("coef", "domain", "window"),
}
