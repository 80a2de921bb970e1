"""The record of a traced computation, and the scalars that write it."""

from __future__ import annotations

import math
import numbers
import operator
import threading
from collections.abc import Callable, Sequence
from typing import Any, NoReturn, TypeAlias

import numpy as np
import scipy.special

MAX_OPERATIONS = 60_000
MAX_WORK = (
    250_000  # steps to trace one call, over all paths; an operation is one, and a NumPy call ten
)

Node: TypeAlias = tuple[Any, ...]
Value: TypeAlias = "Scalar | float"


# What Python would have where a scalar stands: np.float64, unless these bits say otherwise.
BUILTIN = 1  # Python's own float, int or bool
TRUTH = 2  # a bool
_KINDS = {bool: BUILTIN | TRUTH, np.bool_: TRUTH, float: BUILTIN, int: BUILTIN}


class _Latest(threading.local):
    stop: Stop | None = None
    drew = False  # whether a traced function has drawn a random number


LATEST = _Latest()


class Stop(BaseException):
    """Ends a trace. It notes itself in `LATEST`, in case the function or a library swallows it."""

    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        LATEST.stop = LATEST.stop or self


class Untraceable(Stop, Exception):
    """The function does something that a record cannot express."""


class TooLarge(Stop):
    """The record has reached a limit."""


class Graph:
    """Operations in the order they happened, each (name, *argument positions), none twice.

    The leaves are ("const", hex) and ("load", input, entry).

    Attributes
    ----------
    path : answers the `if`s of the function that is being traced; see `branches`.
    depth : how many loops are being recorded.
    """

    def __init__(self, limit: float = MAX_OPERATIONS) -> None:
        self.limit = limit
        self.nodes: list[Node] = []
        self._scalars: dict[Node, Scalar] = {}
        self.path: Any = None
        self.depth = 0
        self.work_left = math.inf

    def spend(self, work: int) -> None:
        self.work_left -= work
        if self.work_left < 0:
            raise TooLarge(f"it is too long to trace: the limit is {MAX_WORK:,} steps")

    def truncate(self, size: int) -> None:
        """Forget the later operations, of which no scalar may be used again."""
        for node in self.nodes[size:]:
            del self._scalars[node]
        del self.nodes[size:]

    def add(self, *node: Any) -> Scalar:
        self.work_left -= 1
        if self.work_left < 0:
            self.spend(0)
        scalar = self._scalars.get(node)
        if scalar is None:
            if len(self.nodes) >= self.limit:
                raise TooLarge(f"it takes more than {MAX_OPERATIONS:,} operations")
            kind = TRUTH if node[0] in TRUTH_VALUED else 0
            scalar = self._scalars[node] = Scalar(self, len(self.nodes), kind)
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
    "log2": np.log2, "log10": np.log10,
    "sin": np.sin, "cos": np.cos, "tan": np.tan,
    "asin": np.arcsin, "acos": np.arccos, "atan": np.arctan, "atan2": np.arctan2,
    "sinh": np.sinh, "cosh": np.cosh, "tanh": np.tanh,
    "asinh": np.arcsinh, "acosh": np.arccosh, "atanh": np.arctanh,
    "hypot": np.hypot, "erf": math.erf, "erfc": math.erfc, "fmod": np.fmod,
    "floor": np.floor, "ceil": np.ceil, "trunc": np.trunc, "rint": np.rint,
    "copysign": np.copysign, "lgamma": scipy.special.gammaln, "tgamma": scipy.special.gamma,
    "select": lambda condition, a, b: a if condition else b,
    "freeze": float,  # the identity, but with no derivative
    "opaque": float,  # the same, for a value whose derivative is accounted for elsewhere
    "like": lambda a, b: a,  # a, with the derivative of b
    "chain": lambda a, b: 0.0 if math.isnan(a * b) else a * b,  # a product in which 0 beats inf
    "lt": _flag(operator.lt), "le": _flag(operator.le),
    "eq": _flag(operator.eq), "ne": _flag(operator.ne),
    "and": _flag(lambda a, b: bool(a) and bool(b)), "or": _flag(lambda a, b: bool(a) or bool(b)),
}  # fmt: skip
TRUTH_VALUED = frozenset({"lt", "le", "eq", "ne", "and", "or"})


def apply(name: Any, *args: Any) -> Any:
    """Record an operation, or do it now if its arguments are plain numbers."""
    for arg in args:
        if type(arg) is Scalar:
            return arg.graph.add(name, *map(arg.graph.position, args))
    if type(name) is not str:
        return name.fold(*args)
    with np.errstate(all="ignore"):
        return float(OPERATIONS[name](*map(float, args)))


def kind_of(value: Any) -> int:
    if type(value) is Scalar:
        return value.kind
    return _KINDS.get(type(value), 0)


def as_kind(value: Any, kind: int = 0) -> Any:
    """The same number, standing for another type."""
    if type(value) is not Scalar:
        return (bool if kind & BUILTIN else np.bool_)(value) if kind & TRUTH else float(value)
    return value if value.kind == kind else Scalar(value.graph, value.index, kind)


def add(a: Value, b: Value) -> Value:
    if type(a) is not Scalar:
        a, b = b, a
    if type(b) is not Scalar:
        if type(a) is not Scalar:
            return float(a) + float(b)
        if b == 0:
            return as_kind(a)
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
            return as_kind(a) if b else 0.0
    return apply("mul", a, b)


def divide(a: Value, b: Value) -> Value:
    return as_kind(a) if type(b) is not Scalar and b == 1 else apply("div", a, b)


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
    if type(a) is Scalar:
        if type(b) is Scalar and a.index == b.index:
            return a
    elif type(b) is not Scalar and a == b:
        return a
    return as_kind(apply("select", condition, a, b), kind_of(a) & kind_of(b) & TRUTH)


def remainder(a: Value, b: Value) -> Value:
    """Python's %, whose result has the sign of the divisor."""
    rest = apply("fmod", a, b)
    return select(apply("lt", multiply(rest, apply("copysign", 1.0, b)), 0.0), add(rest, b), rest)


def floor_divide(a: Value, b: Value) -> Value:
    return apply("rint", divide(subtract(a, remainder(a, b)), b))


def plus(a: Any, b: Any) -> Value:
    """`+`, which is `or` for NumPy's truth values, although Python's own add up."""
    return apply("or", a, b) if kind_of(a) & kind_of(b) == TRUTH else add(a, b)


def times(a: Any, b: Any) -> Value:
    return apply("and", a, b) if kind_of(a) & kind_of(b) == TRUTH else multiply(a, b)


def logical(name: str) -> Callable[..., Value]:
    """`&`, `|` or `^`, which on integers would work bit by bit."""

    def operation(a: Any, b: Any) -> Value:
        if not all(kind_of(v) & TRUTH or (type(v) is not Scalar and v in (0, 1)) for v in (a, b)):
            raise Untraceable("it works on the bits of a computed integer")
        return apply(name, a, b)

    return operation


def invert(a: Any) -> Value:
    return apply("eq", a, 0.0) if kind_of(a) == TRUTH or type(a) is bool else subtract(-1.0, a)


def rounded(a: Any, decimals: int = 0) -> Value:
    """Rounding to hundredths or finer tidies a number, so it keeps the number's slope."""
    unit = 10.0 ** abs(decimals)
    there, back = (multiply, divide) if decimals >= 0 else (divide, multiply)
    result = back(apply("rint", there(a, unit)), unit)
    return apply("like", result, a) if decimals >= 2 else result


_NUMBERS = (float, int, np.floating, np.integer, np.bool_)
_ON_COMPLEX: dict[Any, np.ufunc] = {
    plus: np.add,
    subtract: np.subtract,
    times: np.multiply,
    divide: np.divide,
}


def _binary(function: Callable[..., Value], reflected: bool = False) -> Any:
    def method(self: Scalar, other: Any) -> Any:
        if type(other) is not Scalar and not isinstance(other, _NUMBERS):
            if isinstance(other, complex) and function in _ON_COMPLEX:
                return _ON_COMPLEX[function](*((other, self) if reflected else (self, other)))
            return NotImplemented
        result = function(other, self) if reflected else function(self, other)
        if self.kind & BUILTIN and kind_of(other) & BUILTIN:
            return as_kind(result, kind_of(result) | BUILTIN)
        return result

    return method


def _named(name: str) -> Callable[..., Value]:
    return lambda *args: apply(name, *args)


class Scalar:
    """A number whose value is not known yet. Arithmetic on it extends its graph.

    `arrays` gives it NumPy's protocols.
    """

    __slots__ = ("graph", "index", "kind")
    shape = ()
    ndim = 0
    size = 1

    def __init__(self, graph: Graph, index: int, kind: int = 0) -> None:
        self.graph = graph
        self.index = index
        self.kind = kind

    __add__, __radd__ = _binary(plus), _binary(plus, True)
    __mul__, __rmul__ = _binary(times), _binary(times, True)
    __sub__, __rsub__ = _binary(subtract), _binary(subtract, True)
    __truediv__, __rtruediv__ = _binary(divide), _binary(divide, True)
    __pow__, __rpow__ = _binary(power), _binary(power, True)
    __mod__, __rmod__ = _binary(remainder), _binary(remainder, True)
    __floordiv__, __rfloordiv__ = _binary(floor_divide), _binary(floor_divide, True)
    __lt__, __gt__ = _binary(_named("lt")), _binary(_named("lt"), True)
    __le__, __ge__ = _binary(_named("le")), _binary(_named("le"), True)
    __eq__, __ne__ = _binary(_named("eq")), _binary(_named("ne"))
    __and__ = __rand__ = _binary(logical("and"))
    __or__ = __ror__ = _binary(logical("or"))
    __xor__ = __rxor__ = _binary(logical("ne"))

    def __hash__(self) -> NoReturn:
        raise Untraceable("it uses a computed value as a key")

    def __neg__(self) -> Value:
        return as_kind(apply("neg", self), self.kind & BUILTIN)

    def __abs__(self) -> Value:
        return as_kind(apply("fabs", self), self.kind & BUILTIN)

    def __invert__(self) -> Value:
        return invert(self)

    def __divmod__(self, other: Any) -> tuple[Value, Value]:
        return self // other, self % other

    def __rdivmod__(self, other: Any) -> tuple[Value, Value]:
        return other // self, other % self

    def __round__(self, ndigits: int | None = None) -> Value:
        return rounded(self, ndigits or 0)

    def __format__(self, spec: str) -> str:
        """Text will do for the message of an exception, and for nothing else."""
        if self.graph.path is not None:
            self.graph.path.made_text = True
        return f"<value {self.index}>"

    def __repr__(self) -> str:
        return format(self)

    def __pos__(self) -> Scalar:
        return self

    copy = conjugate = squeeze = __copy__ = __pos__

    def item(self) -> Scalar:
        return as_kind(self, self.kind | BUILTIN)

    def __deepcopy__(self, memo: Any) -> Scalar:
        return self

    def _path(self) -> Any:
        if self.graph.path is None:
            raise Untraceable("it branches where branches are not recorded")
        return self.graph.path

    def __bool__(self) -> bool:
        return self._path().decide(self)

    def __float__(self) -> NoReturn:
        raise Untraceable("it passes a value to code that needs a plain number")

    __int__ = __float__

    def __index__(self) -> int:
        return self._path().enumerate(self)


numbers.Real.register(Scalar)


def require(condition: Any) -> None:
    """Python raises unless this holds, so the function that is being traced then gives NaN."""
    if type(condition) is not Scalar:
        if not condition:
            raise ValueError("a constant is out of range")
    elif (path := condition.graph.path) is not None:
        path.valid = condition if path.valid is True else apply("and", path.valid, condition)


def opaque(value: Any) -> Any:
    """For a test whose two sides have the same slope where they meet, so it needs no mending."""
    return apply("opaque", value)
