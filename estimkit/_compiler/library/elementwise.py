"""NumPy's and math's functions of scalars, in terms of recorded operations."""

import functools
import math
from collections.abc import Callable
from typing import Any

from estimkit._compiler.trace import graph
from estimkit._compiler.trace.graph import Value, apply, opaque, select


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
    swap = opaque(a) < opaque(b)
    high, low = select(swap, b, a), select(swap, a, b)
    rest = apply("log1p", apply("exp", graph.subtract(low, high)))
    return select(abs(opaque(high)) == math.inf, high, graph.add(high, rest))


def _expit(a: Any) -> Value:
    return graph.divide(1.0, graph.add(1.0, apply("exp", -a)))


def _exprel(a: Any) -> Value:
    series = 1 + a * (1 / 2 + a * (1 / 6 + a / 24))
    return select(abs(opaque(a)) < 1e-4, series, graph.divide(apply("expm1", a), a))


def _times_log(a: Any, logarithm: Any) -> Value:
    return select((opaque(a) == 0.0) & (abs(opaque(logarithm)) == math.inf), 0.0, a * logarithm)


def _log_beta(a: Any, b: Any) -> Value:
    return apply("lgamma", a) + apply("lgamma", b) - apply("lgamma", a + b)


def _hypot(*args: Any) -> Value:
    return functools.reduce(_is("hypot"), args) if len(args) > 1 else abs(args[0])


_SAME_NAME = (
    *("sqrt", "cbrt", "fabs", "exp", "expm1", "log1p", "sin", "cos", "tan", "sinh", "cosh"),
    *("tanh", "floor", "ceil", "trunc", "copysign", "fmod", "erf", "erfc", "log2", "log10"),
)
_INVERSES = ("asin", "acos", "atan", "atan2", "asinh", "acosh", "atanh")

_SHARED: dict[str, Any] = {
    **{name: _is(name) for name in _SAME_NAME},
    "log": _log,
    "exp2": lambda a: graph.power(2.0, a),
    "hypot": _hypot,
    "gamma": _is("tgamma"),
    "ldexp": lambda a, b: graph.multiply(a, graph.power(2.0, b)),
    "modf": lambda a: (a - apply("trunc", a), apply("trunc", a)),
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
    "invert": lambda a: graph.subtract(-1.0, a),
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
    "clip": lambda a, low, high: _numpy_minimum(_numpy_maximum(a, low), high),
    "heaviside": lambda a, middle: select(opaque(a) == 0.0, middle, 0.5 + 0.5 * _sign(a)),
    "logaddexp": _logaddexp,
    "gammaln": _is("lgamma"),
    "betaln": _log_beta,
    "xlogy": lambda a, b: _times_log(a, apply("log", b)),
    "xlog1py": lambda a, b: _times_log(a, apply("log1p", b)),
    "expit": _expit,
    "log_expit": lambda a: -_logaddexp(0.0, -a),
    "logit": lambda a: apply("log", graph.divide(a, 1.0 - a)),
    "exprel": _exprel,
    "exp10": lambda a: graph.power(10.0, a),
    "ndtr": lambda a: 0.5 * apply("erfc", a * -math.sqrt(0.5)),
    "sindg": lambda a: apply("sin", a * (math.pi / 180)),
    "cosdg": lambda a: apply("cos", a * (math.pi / 180)),
    "divmod": lambda a, b: (graph.floor_divide(a, b), graph.remainder(a, b)),
}

# Those whose results are truth values.
TESTS: dict[str, Callable[..., Any]] = {
    **{name: _SHARED[name] for name in ("isnan", "isinf", "isfinite")},
    "signbit": lambda a: apply("copysign", 1.0, a) < 0.0,
    "less": lambda a, b: a < b,
    "less_equal": lambda a, b: a <= b,
    "greater": lambda a, b: a > b,
    "greater_equal": lambda a, b: a >= b,
    "equal": lambda a, b: a == b,
    "not_equal": lambda a, b: a != b,
    "logical_and": _is("and"),
    "bitwise_and": graph.logical("and"),
    "logical_or": _is("or"),
    "bitwise_or": graph.logical("or"),
    "logical_xor": lambda a, b: (a != 0.0) != (b != 0.0),
    "bitwise_xor": graph.logical("ne"),
    "logical_not": lambda a: a == 0.0,
}
