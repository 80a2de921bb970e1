"""Finding the loops in a function's bytecode, and the state that they carry from turn to turn."""

from __future__ import annotations

import collections
import copy
import dis
import functools
import inspect
import math
import sys
import threading
import types
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from estimkit._compiler.trace.arrays import TracedArray, as_array, is_known
from estimkit._compiler.trace.graph import Scalar, Untraceable
from estimkit._compiler.trace.objects import attributes_of, is_proxy, link_of, proxy

COPY = "__traced_copy__"  # a global of each function that was rebound
_LONG = 2000  # turns; a longer range is recorded as a loop, without a try at unrolling it
_NUMBERS = (Scalar, float, int, np.floating, np.integer, np.bool_)


class _Running(threading.local):
    path: Any = None


RUNNING = _Running()


class Span(NamedTuple):
    """A loop: from the instruction that each turn starts at, to the last that can lead back there.

    `opening` is where a `for` gets its iterator, and None for a `while`.
    """

    code: types.CodeType
    head: int
    first: int
    last: int
    opening: int | None
    can_leave_early: bool

    def holds(self, offset: int) -> bool:
        return self.first <= offset <= self.last


@functools.lru_cache(maxsize=1024)
def spans_in(code: types.CodeType) -> tuple[Span, ...]:
    """From the outermost in."""
    if code.co_flags & inspect.CO_GENERATOR:
        return ()
    steps = [each for each in dis.get_instructions(code) if each.opname != "EXTENDED_ARG"]
    jumps = [each for each in steps if each.opcode in dis.hasjrel]
    ends = {each.argval: each.offset for each in jumps if each.argval <= each.offset}
    spans = []
    for head, last in sorted(ends.items()):
        first = head
        for other, end in sorted(ends.items()):  # `continue` in a `while` has a head of its own
            if other < head <= end < last or head < other <= last < end:
                first, last = min(first, other), max(last, end)
        inside = [each for each in steps if first <= each.offset <= last]
        is_for = next(each for each in inside if each.offset >= head).opname == "FOR_ITER"
        before = [each.offset for each in steps if each.offset < head][-1:]
        leaves = any(
            each.opname.startswith(("RETURN", "RAISE"))
            or (each in jumps and each.opname != "FOR_ITER" and each.argval > last + 2)
            for each in inside
        )
        # A comprehension keeps its result where it cannot be seen.
        if inside[-2].opname not in ("LIST_APPEND", "SET_ADD", "MAP_ADD"):
            spans.append(
                Span(code, head, first, last, before[0] if is_for else None, leaves or not is_for)
            )
    return tuple(spans)


def frames_of_copies(frame: types.FrameType | None) -> Iterator[types.FrameType]:
    """Those of traced functions, from this one outwards."""
    while frame is not None:
        if COPY in frame.f_globals:
            yield frame
        frame = frame.f_back


class Counter:
    """The iterator of a range. Its `value` may be replaced by a recording scalar."""

    def __init__(self, start: Any, stop: Any, step: Any) -> None:
        self.value, self._stop, self._step = start, stop, step

    @classmethod
    def endless(cls, start: Any, step: Any) -> Counter:
        return cls(start, None, step)

    def __iter__(self) -> Counter:
        return self._opened(sys._getframe(1))

    def _opened(self, frame: types.FrameType) -> Counter:
        if RUNNING.path is not None:
            bounds = (self.value, self._stop, self._step)
            known = self._stop is not None and is_known(bounds)
            is_long = known and (self._stop - self.value) / self._step > _LONG
            RUNNING.path.open_range(frame, self, is_long or not is_known(bounds))
        return self

    def __next__(self) -> Any:
        value, stop = self.value, self._stop
        if stop is not None and not (value < stop if self._step > 0 else value > stop):
            raise StopIteration
        if RUNNING.path is not None:
            RUNNING.path.graph.spend(2)
        self.value = value + self._step
        return value


class _RangeType(type):
    def __instancecheck__(cls, value: Any) -> bool:
        return type(value) in (cls, range)


class Range(metaclass=_RangeType):
    """Stands for `range`, whose ends may now be computed."""

    def __init__(self, *args: Any) -> None:
        self._args = args
        if is_known(args):
            range(*args)

    def __iter__(self) -> Counter:
        start, stop, step = (*(0,)[len(self._args) - 1 :], *self._args, 1)[:3]
        return Counter(start, stop, step)._opened(sys._getframe(1))

    def __getattr__(self, name: str) -> Any:
        return getattr(range(*self._args), name)

    def __len__(self) -> int:
        return len(range(*self._args))

    def __getitem__(self, key: Any) -> Any:
        return range(*self._args)[key]

    def __eq__(self, other: Any) -> bool:
        return other == range(*self._args)

    def __hash__(self) -> int:
        return hash(range(*self._args))


def _members(value: Any) -> Any:
    """The dict or the list of what a container holds, if the function may have made it."""
    if is_proxy(value):
        return attributes_of(value) if link_of(value).is_local else None
    if type(value) is types.SimpleNamespace:
        return vars(value)
    plain = type(value) in (list, tuple, dict)
    return value if plain or (isinstance(value, tuple) and hasattr(value, "_make")) else None


def flatten(value: Any, numbers: list[Any]) -> Any:
    """Add the numbers in a variable to the list, and give the rest of it, to be compared."""
    if type(value) is Counter:
        raise Untraceable("it has a loop that draws on an iterator")
    if not is_proxy(value) and isinstance(value, _NUMBERS):
        numbers.append(value)
        return "number"
    if type(value) is TracedArray:
        numbers += value.flat
        return value.shape
    if (members := _members(value)) is not None:
        keys = list(members) if isinstance(members, dict) else range(len(members))
        return [(key, flatten(members[key], numbers)) for key in keys]
    if not is_proxy(value):
        if isinstance(value, Iterator):
            raise Untraceable("it has a loop that draws on an iterator")
        if isinstance(value, np.ndarray) and value.flags.writeable:
            return value.tobytes()
        if isinstance(value, set | collections.deque):
            return list(map(id, value))
    return value if type(value) is str else _Same(value)


class _Same:
    """Equal only for the same object, with the same attributes."""

    def __init__(self, value: Any) -> None:
        self.parts = [value, *(() if is_proxy(value) else getattr(value, "__dict__", {}).values())]

    def __eq__(self, other: Any) -> bool:
        return type(other) is _Same and list(map(id, self.parts)) == list(map(id, other.parts))


def refill(value: Any, numbers: Iterator[Any], in_place: bool) -> Any:
    """The variable with other numbers."""
    if not is_proxy(value) and isinstance(value, _NUMBERS):
        return next(numbers)
    if type(value) is TracedArray:
        filled = as_array([next(numbers) for _ in range(math.prod(value.shape))]).reshape(
            value.shape
        )
        if in_place:
            np.asarray(value)[...] = filled
        return value if in_place else filled
    if (members := _members(value)) is None:
        return value
    keys = list(members) if isinstance(members, dict) else range(len(members))
    entries = [refill(members[key], numbers, False) for key in keys]
    if isinstance(members, tuple):
        return getattr(value, "_make", tuple)(entries)
    if not in_place:
        value = _shallow_copy(value)
    for key, entry in zip(keys, entries, strict=True):
        _members(value)[key] = entry
    return value


def _shallow_copy(value: Any) -> Any:
    if not is_proxy(value):
        return copy.copy(value)
    target, rebinder, _ = link_of(value)
    other = proxy(copy.copy(target), rebinder, is_local=True)
    attributes_of(other).update(attributes_of(value))
    return other
