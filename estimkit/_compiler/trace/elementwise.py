"""NumPy's and math's functions of scalars, in terms of recorded operations."""

import functools
import math
from collections.abc import Callable
from typing import Any

from estimkit._compiler.trace import graph
from estimkit._compiler.trace.graph import Value, apply, select


def _is(name: str) -> Callable[..., Value]:
    return functools.partial(apply, name)


def maximum(a: Any, b: Any) -> Value:
    return select(a < b, b, a)


def minimum(a: Any, b: Any) -> Value:
    return select(b < a, b, a)


def _unless_nan(test: Any, otherwise: Any, value: Any) -> Value:
    return select(test != test, otherwise, value)


def _numpy_maximum(a: Any, b: Any) -> Value:
    """Unlike Python's max, NaN if either is."""
    return _unless_nan(b, b, maximum(a, b))


def _numpy_minimum(a: Any, b: Any) -> Value:
    return _unless_nan(b, b, minimum(a, b))


def _sign(a: Any) -> Value:
    return _unless_nan(a, math.nan, graph.subtract(a > 0.0, a < 0.0))


def _isclose(a: Any, b: Any, *, rel_tol: float = 1e-9, abs_tol: float = 0.0) -> Any:
    return abs(a - b) <= maximum(rel_tol * maximum(abs(a), abs(b)), abs_tol)


def _log(a: Any, base: Any = math.e) -> Value:
    return graph.divide(apply("log", a), apply("log", base))


def _logaddexp(a: Any, b: Any) -> Value:
    return graph.add(maximum(a, b), apply("log1p", apply("exp", -abs(a - b))))


def _hypot(*args: Any) -> Value:
    return functools.reduce(_is("hypot"), args) if len(args) > 1 else abs(args[0])


_SAME_NAME = (
    *("sqrt", "cbrt", "fabs", "exp", "expm1", "log1p", "sin", "cos", "tan", "sinh", "cosh"),
    *("tanh", "floor", "ceil", "trunc", "copysign", "fmod", "erf", "erfc"),
)
_INVERSES = ("asin", "acos", "atan", "atan2", "asinh", "acosh", "atanh")

_SHARED: dict[str, Any] = {
    **{name: _is(name) for name in _SAME_NAME},
    "log": _log,
    "log2": lambda a: _log(a, 2.0),
    "log10": lambda a: _log(a, 10.0),
    "exp2": lambda a: graph.power(2.0, a),
    "hypot": _hypot,
    "degrees": lambda a: a * (180 / math.pi),
    "radians": lambda a: a * (math.pi / 180),
    "isnan": lambda a: a != a,
    "isinf": lambda a: abs(a) == math.inf,
    "isfinite": lambda a: abs(a) < math.inf,
}

MATH: dict[str, Callable[..., Any]] = {
    **_SHARED,
    **{name: _is(name) for name in _INVERSES},
    "pow": graph.power,
    "remainder": lambda a, b: a - b * apply("rint", a / b),
    "fsum": sum,
    "lgamma": _is("lgamma"),
    "isclose": _isclose,
    "dist": lambda p, q: _hypot(*(a - b for a, b in zip(p, q, strict=True))),
}

UFUNCS: dict[str, Callable[..., Any]] = {
    **_SHARED,
    **{"arc" + name[1:]: _is(name) for name in _INVERSES},
    "add": graph.add,
    "subtract": graph.subtract,
    "multiply": graph.multiply,
    "divide": graph.divide,
    "power": graph.power,
    "float_power": graph.power,
    "remainder": graph.remainder,
    "floor_divide": graph.floor_divide,
    "negative": lambda a: -a,
    "positive": lambda a: a,
    "conjugate": lambda a: a,
    "square": lambda a: a * a,
    "reciprocal": lambda a: graph.divide(1.0, a),
    "absolute": abs,
    "sign": _sign,
    "rint": _is("rint"),
    "rad2deg": _SHARED["degrees"],
    "deg2rad": _SHARED["radians"],
    "maximum": _numpy_maximum,
    "minimum": _numpy_minimum,
    "fmax": lambda a, b: _unless_nan(a, b, maximum(a, b)),
    "fmin": lambda a, b: _unless_nan(a, b, minimum(a, b)),
    "clip": lambda a, low, high: minimum(maximum(a, low), high),
    "heaviside": lambda a, middle: select(a == 0.0, middle, select(a > 0.0, 1.0, 0.0)),
    "logaddexp": _logaddexp,
    "gammaln": _is("lgamma"),
    "xlogy": lambda a, b: select(a == 0.0, 0.0, graph.multiply(a, apply("log", b))),
    "expit": lambda a: graph.divide(1.0, graph.add(1.0, apply("exp", -a))),
    "less": lambda a, b: a < b,
    "less_equal": lambda a, b: a <= b,
    "greater": lambda a, b: a > b,
    "greater_equal": lambda a, b: a >= b,
    "equal": lambda a, b: a == b,
    "not_equal": lambda a, b: a != b,
    "logical_and": _is("and"),
    "bitwise_and": _is("and"),
    "logical_or": _is("or"),
    "bitwise_or": _is("or"),
    "logical_not": lambda a: a == 0.0,
    "invert": lambda a: a == 0.0,
}
