"""Fused code: statements that move numbers and steer, with the arithmetic placed among them."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from estimkit._compiler.fuse.values import Value


@dataclass(eq=False, slots=True)
class Buffer:
    """Numbers of one kind that lie together.

    Attributes
    ----------
    first : the number of its first cell, among those of all buffers.
    initial : what each cell holds at the start, or None where that is not known.
    pointer : for memory outside the code's own, such as the data, its address.
    """

    name: str
    kind: str
    size: int
    first: int = 0
    initial: list[Any] = field(default_factory=list)
    pointer: Value | None = None

    @property
    def cells(self) -> int:
        """A bit for each of its cells."""
        return ((1 << self.size) - 1) << self.first if self.pointer is None else 0


class Place(NamedTuple):
    """buffer[index + offset]."""

    buffer: Buffer
    position: Value | None
    offset: int

    @property
    def is_cell(self) -> bool:
        return self.position is None and self.buffer.pointer is None

    @property
    def cells(self) -> int:
        """A bit for each cell that it may be."""
        return 1 << (self.buffer.first + self.offset) if self.is_cell else self.buffer.cells


@dataclass(eq=False, slots=True)
class Load:
    place: Place
    value: Value


@dataclass(eq=False, slots=True)
class Store:
    place: Place
    value: Any


@dataclass(eq=False, slots=True)
class If:
    condition: Value
    then: list[Any]
    otherwise: list[Any]


@dataclass(eq=False, slots=True)
class Block:
    """Statements that an `Exit` can leave. A loop repeats them until one does."""

    body: list[Any]
    is_loop: bool = False
    since: int = 0  # values up to this number are older than the block


@dataclass(eq=False, slots=True)
class Exit:
    block: Block


@dataclass(eq=False, slots=True)
class Fail:
    """End the routine at once, with a status."""

    status: Any


@dataclass(eq=False, slots=True)
class Subroutine:
    name: str
    body: list[Any]


@dataclass(eq=False, slots=True)
class Call:
    """If the subroutine fails, so does its caller."""

    subroutine: Subroutine


@dataclass(eq=False, slots=True)
class Native:
    """Work that the emitter writes itself. It may read and write the arrays that it is given.

    An argument is a number, an `Extent`, or a constant of any other type.
    """

    name: str
    args: tuple[Any, ...]
    result: Value


class Extent(NamedTuple):
    """An array that starts at a place. Its shape and strides may be values."""

    start: Place
    shape: tuple[Any, ...]
    strides: tuple[Any, ...]


class Code(NamedTuple):
    """
    Attributes
    ----------
    body : statements. A `Value` among them is the statement that computes it.
    inputs : a bit for each cell whose first value matters.
    reach : the largest offset in any access to the data.
    """

    body: list[Any]
    inputs: int
    reach: int

    @classmethod
    def of(cls, body: list[Any], outputs: int, resumes: bool) -> Code:
        """Only what the cells `outputs` need. With `resumes`, a later call needs its inputs too."""
        pruner = _Pruner()
        while True:
            count = len(pruner.kept), len(pruner.needed), outputs
            inputs = pruner.live_before(body, outputs)
            outputs |= inputs * resumes
            if count == (len(pruner.kept), len(pruner.needed), outputs):
                break
        places = (s.place for s in pruner.kept if type(s) in (Load, Store))
        reach = max((abs(p.offset) for p in places if p.buffer.pointer is not None), default=0)
        for each in pruner.after_calls:
            each.body = _schedule(pruner.pruned(each.body))
        return cls(_schedule(pruner.pruned(body)), inputs, reach)


def walk(body: list[Any]) -> Iterator[Any]:
    for statement in body:
        yield statement
        for inner in _bodies(statement):
            yield from walk(inner)


def _bodies(statement: Any) -> tuple[list[Any], ...]:
    if type(statement) is If:
        return statement.then, statement.otherwise
    return (statement.body,) if type(statement) is Block else ()


def operands(statement: Any) -> Iterable[Any]:
    kind = type(statement)
    if kind is Load or kind is Store:
        place = statement.place
        return place.buffer.pointer, place.position, statement.value if kind is Store else None
    if kind is Native:
        arrays = [each for each in statement.args if type(each) is Extent]
        parts = ((a.start.buffer.pointer, a.start.position, *a.shape, *a.strides) for a in arrays)
        return sum(parts, statement.args)
    return (statement.condition,) if kind is If else (statement.status,) if kind is Fail else ()


class _Pruner:
    """Works backwards, with a bit for each cell that may yet be read."""

    def __init__(self) -> None:
        self.kept: set[Any] = set()
        self.needed: set[Value] = set()
        self.after_calls: dict[Subroutine, int] = {}
        self._after: dict[Block, int] = {}
        self._at_head: dict[Block, int] = {}

    def _keep(self, statement: Any) -> None:
        if statement not in self.kept:
            self.kept.add(statement)
            waiting = list(operands(statement))
            while waiting:
                if type(value := waiting.pop()) is Value and value not in self.needed:
                    self.needed.add(value)
                    waiting += value.args

    def live_before(self, body: list[Any], live: int) -> int:
        for s in reversed(body):
            kind = type(s)
            if kind is Store:
                if s.place.buffer.pointer is not None or live & (cells := s.place.cells):
                    self._keep(s)
                    if s.place.is_cell:
                        live ^= cells
            elif kind is Load:
                if s.value in self.needed:
                    self._keep(s)
                    live |= s.place.cells
            elif kind is list:
                live = self.live_before(s, live)
            elif kind is If:
                live = self.live_before(s.then, live) | self.live_before(s.otherwise, live)
                if self._matters(s.then) or self._matters(s.otherwise):
                    self._keep(s)
            elif kind is Block:
                self._after[s] = live
                head = self._at_head.get(s, 0)
                live = self._at_head[s] = self.live_before(s.body, head if s.is_loop else live)
                if s.is_loop and live != head:
                    self.kept.add((s, live))  # so that there is another round
                if self._matters(s.body):
                    self._keep(s)
            elif kind is Call:
                called = s.subroutine
                live = self.after_calls[called] = live | self.after_calls.get(called, 0)
                self.kept.add((called, live))  # so that there is another round if this is new
                live = self.live_before(called.body, live)
                if self._matters(called.body):
                    self._keep(s)
            elif kind is Native:
                self._keep(s)
                for each in s.args:
                    live |= each.start.buffer.cells if type(each) is Extent else 0
            elif kind is Exit:
                live = self._after[s.block]
                self._keep(s)
            else:
                live = 0
                self._keep(s)
        return live

    def _matters(self, body: list[Any]) -> bool:
        return any(self._matters(s) if type(s) is list else s in self.kept for s in body)

    def pruned(self, body: list[Any]) -> list[Any]:
        result = []
        for s in body:
            if type(s) is list:
                result += self.pruned(s)
            elif s in self.kept:
                for inner in _bodies(s):
                    inner[:] = self.pruned(inner)
                result.append(s)
        return result


Path = tuple[int, ...]  # a statement's position, then (which body, position) at each depth


def _schedule(body: list[Any]) -> list[Any]:
    """Compute each value just before the first statement that needs it, in the innermost branch
    that holds all of its uses. So a branch that is not taken costs nothing."""
    paths: dict[Value, Path] = {}
    loops: dict[Path, int] = {}

    def use(value: Any, path: Path) -> None:
        if type(value) is not Value or value.op is None:
            return
        other = paths.get(value)
        if other is not None and other != path:
            depth = 0
            while path[depth : depth + 2] == other[depth : depth + 2]:
                depth += 2
            path = (*path[:depth], min(path[depth], other[depth]))
        paths[value] = path

    def visit(body: list[Any], outer: Path) -> None:
        for i, statement in enumerate(body):
            path = (*outer, i)
            for value in operands(statement):
                use(value, path)
            if type(statement) is Block and statement.is_loop:
                loops[path] = statement.since
            for side, inner in enumerate(_bodies(statement)):
                visit(inner, (*path, side))

    visit(body, ())
    values, waiting = set(), list(paths)
    while waiting:
        if type(value := waiting.pop()) is Value and value.op and value not in values:
            values.add(value)
            waiting += value.args
    placed: dict[Path, list[Value]] = {}
    for value in sorted(values, key=lambda each: -each.number):
        path = paths[value]
        if value.op != "cast" or value.kind == "f":  # C's conversion of NaN is undefined
            outside = (path[:n] for n in range(1, len(path), 2))
            path = next((each for each in outside if loops.get(each, 0) >= value.number), path)
        placed.setdefault(path, []).append(value)
        for each in value.args:
            use(each, path)

    def rebuild(body: list[Any], outer: Path) -> list[Any]:
        result: list[Any] = []
        for i, statement in enumerate(body):
            result += reversed(placed.get((*outer, i), ()))
            for side, inner in enumerate(_bodies(statement)):
                inner[:] = rebuild(inner, (*outer, i, side))
            result.append(statement)
        return result

    return rebuild(body, ())
