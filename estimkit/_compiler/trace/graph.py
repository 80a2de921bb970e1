"""The record of a traced computation, and the scalars that write it."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, NoReturn, TypeAlias

import numpy as np
import scipy.special

MAX_OPERATIONS = 60_000

Node: TypeAlias = tuple[Any, ...]
Value: TypeAlias = "Scalar | float"


class Untraceable(Exception):
    """The function does something that a record cannot express."""


class TooLarge(BaseException):
    """The record has reached a limit. A function's own `except Exception` must not hide this."""


class Graph:
    """Operations in the order they happened, each (name, *argument positions), none twice.

    The leaves are ("const", hex) and ("load", *place).
    """

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self._scalars: dict[Node, Scalar] = {}
        self.decide: Callable[[Scalar], bool] | None = None

    def add(self, *node: Any) -> Scalar:
        scalar = self._scalars.get(node)
        if scalar is None:
            if len(self.nodes) >= MAX_OPERATIONS:
                raise TooLarge(f"it takes more than {MAX_OPERATIONS:,} operations")
            scalar = self._scalars[node] = Scalar(self, len(self.nodes))
            self.nodes.append(node)
        return scalar

    def position(self, value: Value) -> int:
        if type(value) is Scalar:
            if value.graph is not self:
                raise Untraceable("it keeps a value from one call to the next")
            return value.index
        return self.add("const", float(value).hex()).index

    def scalar(self, position: int) -> Value:
        node = self.nodes[position]
        return float.fromhex(node[1]) if node[0] == "const" else self._scalars[node]


def arguments(node: Node) -> tuple[int, ...]:
    return () if node[0] in ("const", "load") else node[1:]


def needed(nodes: Sequence[Node], outputs: Sequence[int]) -> list[int]:
    """The positions, in order, of the nodes that the outputs depend on."""
    live = set(outputs)
    for position in range(max(outputs, default=-1), -1, -1):
        if position in live:
            live.update(arguments(nodes[position]))
    return sorted(live)


def _flag(test: Callable[..., Any]) -> Callable[..., float]:
    return lambda *args: float(test(*args))


# What each operation does to plain numbers. Truth values are 0.0 and 1.0.
OPERATIONS: dict[str, Callable[..., Any]] = {
    "add": operator.add, "sub": operator.sub, "mul": operator.mul, "neg": operator.neg,
    "div": np.divide, "pow": np.power, "sqrt": np.sqrt, "cbrt": np.cbrt, "fabs": abs,
    "exp": np.exp, "expm1": np.expm1, "log": np.log, "log1p": np.log1p,
    "sin": np.sin, "cos": np.cos, "tan": np.tan,
    "asin": np.arcsin, "acos": np.arccos, "atan": np.arctan, "atan2": np.arctan2,
    "sinh": np.sinh, "cosh": np.cosh, "tanh": np.tanh,
    "asinh": np.arcsinh, "acosh": np.arccosh, "atanh": np.arctanh,
    "hypot": np.hypot, "erf": math.erf, "erfc": math.erfc, "fmod": np.fmod,
    "floor": np.floor, "ceil": np.ceil, "trunc": np.trunc, "rint": np.rint,
    "copysign": np.copysign, "lgamma": scipy.special.gammaln,
    "select": lambda condition, a, b: a if condition else b,
    "freeze": float,  # the identity, but with no derivative
    "lt": _flag(operator.lt), "le": _flag(operator.le),
    "eq": _flag(operator.eq), "ne": _flag(operator.ne),
    "and": _flag(lambda a, b: bool(a) and bool(b)), "or": _flag(lambda a, b: bool(a) or bool(b)),
}  # fmt: skip
TRUTH_VALUED = frozenset({"lt", "le", "eq", "ne", "and", "or"})


def apply(name: str, *args: Value) -> Value:
    """Record an operation, or do it now if its arguments are plain numbers."""
    for arg in args:
        if type(arg) is Scalar:
            return arg.graph.add(name, *map(arg.graph.position, args))
    with np.errstate(all="ignore"):
        return float(OPERATIONS[name](*map(float, args)))


def add(a: Value, b: Value) -> Value:
    if type(a) is not Scalar:
        a, b = b, a
    if type(b) is not Scalar:
        if type(a) is not Scalar:
            return float(a) + float(b)
        if b == 0:
            return a
    return apply("add", a, b)


def subtract(a: Value, b: Value) -> Value:
    if type(b) is not Scalar:
        return add(a, -float(b))
    if type(a) is not Scalar and a == 0:
        return apply("neg", b)
    return apply("sub", a, b)


def multiply(a: Value, b: Value) -> Value:
    if type(a) is not Scalar:
        a, b = b, a
    if type(b) is not Scalar:
        if type(a) is not Scalar:
            return float(a) * float(b)
        if b == 0 or b == 1:
            return a if b else 0.0
    return apply("mul", a, b)


def divide(a: Value, b: Value) -> Value:
    return a if type(b) is not Scalar and b == 1 else apply("div", a, b)


def power(a: Value, b: Value) -> Value:
    if type(b) is not Scalar and type(a) is Scalar:
        exponent = float(b)
        if exponent == 0.5:
            return apply("sqrt", a)
        if exponent.is_integer() and abs(exponent) <= 8:
            result: Value = 1.0
            for _ in range(abs(int(exponent))):
                result = multiply(result, a)
            return result if exponent >= 0 else divide(1.0, result)
    return apply("pow", a, b)


def select(condition: Any, a: Value, b: Value) -> Value:
    if type(condition) is not Scalar:
        return a if condition else b
    if a is b or (type(a) is not Scalar and type(b) is not Scalar and a == b):
        return a
    return apply("select", condition, a, b)


def remainder(a: Value, b: Value) -> Value:
    """Python's %, whose result has the sign of the divisor."""
    rest = apply("fmod", a, b)
    return select(apply("lt", multiply(rest, apply("copysign", 1.0, b)), 0.0), add(rest, b), rest)


def floor_divide(a: Value, b: Value) -> Value:
    return apply("rint", divide(subtract(a, remainder(a, b)), b))


_NUMBERS = (float, int, np.floating, np.integer, np.bool_)


def _binary(function: Callable[..., Value], reflected: bool = False) -> Any:
    def method(self: Scalar, other: Any) -> Any:
        if type(other) is not Scalar and not isinstance(other, _NUMBERS):
            return NotImplemented
        return function(other, self) if reflected else function(self, other)

    return method


def _named(name: str) -> Callable[..., Value]:
    return lambda *args: apply(name, *args)


class Scalar:
    """A number whose value is not known yet. Arithmetic on it extends its graph.

    `arrays` gives it NumPy's protocols.
    """

    __slots__ = ("graph", "index")
    shape = ()
    ndim = 0
    size = 1

    def __init__(self, graph: Graph, index: int) -> None:
        self.graph = graph
        self.index = index

    __add__ = __radd__ = _binary(add)
    __mul__ = __rmul__ = _binary(multiply)
    __sub__, __rsub__ = _binary(subtract), _binary(subtract, True)
    __truediv__, __rtruediv__ = _binary(divide), _binary(divide, True)
    __pow__, __rpow__ = _binary(power), _binary(power, True)
    __mod__, __rmod__ = _binary(remainder), _binary(remainder, True)
    __floordiv__, __rfloordiv__ = _binary(floor_divide), _binary(floor_divide, True)
    __lt__, __gt__ = _binary(_named("lt")), _binary(_named("lt"), True)
    __le__, __ge__ = _binary(_named("le")), _binary(_named("le"), True)
    __eq__, __ne__ = _binary(_named("eq")), _binary(_named("ne"))
    __and__ = __rand__ = _binary(_named("and"))
    __or__ = __ror__ = _binary(_named("or"))
    __hash__ = None  # type: ignore[assignment]

    def __neg__(self) -> Value:
        return apply("neg", self)

    def __abs__(self) -> Value:
        return apply("fabs", self)

    def __invert__(self) -> Value:
        return apply("eq", self, 0.0)

    def __divmod__(self, other: Any) -> tuple[Value, Value]:
        return self // other, self % other

    def __round__(self, ndigits: int = 0) -> Value:
        return divide(apply("rint", multiply(self, 10.0**ndigits)), 10.0**ndigits)

    def __pos__(self) -> Scalar:
        return self

    item = copy = conjugate = __copy__ = __pos__

    def __deepcopy__(self, memo: Any) -> Scalar:
        return self

    def __bool__(self) -> bool:
        if self.graph.decide is None:
            raise Untraceable("it branches where branches are not recorded")
        return self.graph.decide(self)

    def __float__(self) -> NoReturn:
        raise Untraceable("it passes a value to code that needs a plain number")

    def __index__(self) -> NoReturn:
        raise Untraceable("it uses a computed value as an integer or an index")

    __int__ = __index__
