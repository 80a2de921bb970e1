"""Numbers that are not known until the code runs, and the arithmetic that makes more of them.

A number that is known is a plain bool, int or float. Its kind is "b", "i" or "f".
"""

from __future__ import annotations

import operator
from typing import Any

import numpy as np

from estimkit._compiler.trace.graph import OPERATIONS

COMPARISONS = {"lt": operator.lt, "le": operator.le, "eq": operator.eq, "ne": operator.ne}
_TYPES: dict[str, Any] = {"b": bool, "i": int, "f": float}
_WHOLE = {"floordiv": operator.floordiv, "mod": operator.mod}


class Unfusable(Exception):
    """The routines do something that fused code cannot."""


class Value:
    """An operation on other numbers, or with no operation, what a `Load` gave."""

    __slots__ = ("args", "kind", "number", "op")

    def __init__(self, op: str | None, kind: str, args: tuple[Any, ...], number: int) -> None:
        self.op, self.kind, self.args, self.number = op, kind, args, number

    def __bool__(self) -> bool:
        raise Unfusable("a value that must be known beforehand depends on the data")


def kind_of(x: Any) -> str:
    if type(x) is Value:
        return x.kind
    return "f" if isinstance(x, float) else "b" if isinstance(x, bool) else "i"


def widest(*numbers: Any) -> str:
    return max(map(kind_of, numbers), key="bif".index)


def is_number(x: Any) -> bool:
    return isinstance(x, Value | float | int)


def same(a: Any, b: Any) -> bool:
    """Whether they are surely equal. NaN is the same as NaN."""
    if type(a) is Value or type(b) is Value:
        return a is b
    return a is b or a == b or (a != a and b != b)


def split(index: Any) -> tuple[Value | None, int]:
    """An integer as the sum of what is not known and what is."""
    if type(index) is not Value:
        return None, index
    if index.op == "add" and type(index.args[1]) is not Value:
        return index.args[0], index.args[1]
    return index, 0


class Algebra:
    """Makes values, none twice, and leaves out the arithmetic on known zeros and ones."""

    def __init__(self) -> None:
        self.count = 0
        self._made: dict[tuple[Any, ...], Value] = {}

    def unknown(self, kind: str) -> Value:
        self.count += 1
        return Value(None, kind, (), self.count)

    def make(self, op: str, kind: str, *args: Any) -> Value:
        key = (op, kind, *args)
        value = self._made.get(key)
        if value is None:
            self.count += 1
            value = self._made[key] = Value(op, kind, args, self.count)
        return value

    def share_nothing_after(self, number: int) -> None:
        """Later code makes these values again, if it needs them."""
        while self._made and next(reversed(self._made.values())).number > number:
            self._made.popitem()

    def cast(self, x: Any, kind: str) -> Any:
        if type(x) is not Value:
            return _TYPES[kind](x)
        if x.kind == kind:
            return x
        if x.kind == "b":
            return self.make("select", kind, x, _TYPES[kind](1), _TYPES[kind](0))
        return self.compare("ne", x, 0) if kind == "b" else self.make("cast", kind, x)

    def _alike(self, a: Any, b: Any) -> tuple[str, Any, Any]:
        kind = "f" if kind_of(a) == "f" or kind_of(b) == "f" else "i"
        return kind, self.cast(a, kind), self.cast(b, kind)

    def add(self, a: Any, b: Any) -> Any:
        if type(a) is not Value:
            if type(b) is not Value:
                return a + b
            a, b = b, a
        kind, a, b = self._alike(a, b)
        if kind == "i":
            (a, first), (b, second) = split(a), split(b)
            a, b = a if b is None else self.make("add", kind, a, b), first + second
        return a if type(b) is not Value and b == 0 else self.make("add", kind, a, b)

    def sub(self, a: Any, b: Any) -> Any:
        if type(b) is not Value:
            return self.add(a, -b)
        kind, a, b = self._alike(a, b)
        if kind == "i" and split(a)[0] is split(b)[0]:
            return split(a)[1] - split(b)[1]
        return self.neg(b) if same(a, 0) else self.make("sub", kind, a, b)

    def neg(self, a: Any) -> Any:
        if type(a) is not Value:
            return -a
        return a.args[0] if a.op == "neg" else self.make("neg", widest(a, 0), self._alike(a, 0)[1])

    def mul(self, a: Any, b: Any) -> Any:
        if type(a) is not Value:
            if type(b) is not Value:
                return a * b
            a, b = b, a
        kind, a, b = self._alike(a, b)
        if type(b) is not Value:
            if b in (0, 1, -1):
                return b if b == 0 else a if b == 1 else self.neg(a)
        elif b.number < a.number:
            a, b = b, a
        return self.make("mul", kind, a, b)

    def div(self, a: Any, b: Any) -> Any:
        return self.cast(a, "f") if same(b, 1) else self.function("div", a, b)

    def whole(self, op: str, a: Any, b: Any) -> Any:
        """// or %, of integers that are not negative."""
        if type(a) is not Value and type(b) is not Value:
            return _WHOLE[op](a, b)
        if widest(a, b) == "f":
            raise Unfusable("a kernel takes // or % of a float")
        return self.make(op, *self._alike(a, b))

    def power(self, a: Any, b: Any) -> Any:
        if type(a) is not Value and type(b) is not Value and kind_of(b) == "i" and b >= 0:
            return a**b
        if same(b, 2) or same(b, 3):
            return self.mul(self.power(a, b - 1) if b == 3 else a, a)
        return self.function("sqrt", a) if same(b, 0.5) else self.function("pow", a, b)

    def function(self, op: str, *args: Any) -> Any:
        """One of the graph's operations on floats."""
        args = tuple(self.cast(each, "f") for each in args)
        if any(type(each) is Value for each in args):
            return self.make(op, "f", *args)
        with np.errstate(all="ignore"):
            return float(OPERATIONS[op](*args))

    def compare(self, op: str, a: Any, b: Any) -> Any:
        if type(a) is not Value:
            if type(b) is not Value:
                return bool(COMPARISONS[op](a, b))
            if _is_choice_of_constants(b):
                return self.select(b.args[0], *(self.compare(op, a, each) for each in b.args[1:]))
        elif type(b) is not Value and _is_choice_of_constants(a):
            return self.select(a.args[0], *(self.compare(op, each, b) for each in a.args[1:]))
        kind, a, b = self._alike(a, b)
        if kind == "i" and type(gap := self.sub(a, b)) is not Value:
            return COMPARISONS[op](gap, 0)
        return self.make(op, "b", a, b)

    def invert(self, a: Any) -> Any:
        a = self.cast(a, "b")
        if type(a) is not Value:
            return not a
        return a.args[0] if a.op == "not" else self.make("not", "b", a)

    def both(self, a: Any, b: Any) -> Any:
        return self.select(a, self.cast(b, "b"), False)

    def either(self, a: Any, b: Any) -> Any:
        return self.select(a, True, self.cast(b, "b"))

    def select(self, condition: Any, a: Any, b: Any) -> Any:
        condition = self.cast(condition, "b")
        if type(condition) is not Value:
            return a if condition else b
        kind = widest(a, b)
        a, b = self.cast(a, kind), self.cast(b, kind)
        if same(a, b):
            return a
        if type(a) is not Value and _is_choice_of_constants(b) and same(a, b.args[1]):
            return self.select(self.either(condition, b.args[0]), a, b.args[2])
        if kind != "b":
            return self.make("select", kind, condition, a, b)
        if a is False or b is True:
            return self.select(self.invert(condition), b, a)
        if a is True or a is condition:
            return condition if b is False else self.make("or", "b", condition, b)
        if b is False or b is condition:
            return self.make("and", "b", condition, a)
        return self.either(self.both(condition, a), self.both(self.invert(condition), b))


def _is_choice_of_constants(x: Any) -> bool:
    return (
        type(x) is Value
        and x.op == "select"
        and type(x.args[1]) is not Value
        and type(x.args[2]) is not Value
    )
