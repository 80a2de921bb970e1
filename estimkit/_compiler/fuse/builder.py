"""Writing statements, while keeping track of what every cell and local name is known to hold.

A store is always written, and later loads of that cell are answered from what is known. Where
paths meet, what they disagree on is forgotten. `Code.of` then drops the stores that nothing reads.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from estimkit._compiler.fuse.code import Block, Buffer, Exit, Fail, If, Load, Place, Store
from estimkit._compiler.fuse.values import (
    Algebra,
    Unfusable,
    Value,
    is_number,
    same,
    split,
    widest,
)

Known = dict[Buffer, list[Any]]
_SHORT = 16  # values
RESULT = "return"  # the local name of a function's or a branch's value


class ChosenArray(Unfusable):
    """Which array a name stands for depends on the path."""


@dataclass(eq=False)
class Assumed:
    """A cell's present value. Code that relies on it is valid only while it holds."""

    cell: int
    value: int


def _plain(entry: Any) -> Any:
    return entry.value if type(entry) is Assumed else entry


class _Edge(NamedTuple):
    """The end of one path. `tail` takes the statements that must run last on it."""

    known: Known
    names: dict[str, Any]
    tail: list[Any]


class Builder(Algebra):
    """
    Attributes
    ----------
    names : the locals of the function at hand.
    is_reached : whether any path leads to the next statement.
    relied : (buffer, offset, what it was known to hold) for each constant that was used.
    """

    def __init__(self, n_cells: int, limit: int) -> None:
        super().__init__()
        self.n_cells = n_cells
        self.body: list[Any] = []
        self.names: dict[str, Any] = {}
        self.is_reached = True
        self.relied: set[tuple[Buffer, int, Any]] = set()
        self.loop_depth = 0
        self._limit = limit
        self._known: Known = {}
        self._owned: set[Buffer] = set()  # those whose list no other path shares
        self._edges: dict[Block, list[_Edge]] = {}

    def new_buffer(self, name: str, kind: str, initial: list[Any]) -> Buffer:
        self.n_cells += len(initial)
        return Buffer(name, kind, len(initial), self.n_cells - len(initial), initial)

    def note(self, buffer: Buffer, offset: int, value: Any) -> None:
        """Take it as known that a cell holds this."""
        if buffer not in self._owned:
            self._owned.add(buffer)
            self._known[buffer] = list(self._known.get(buffer, buffer.initial))
        self._known[buffer][offset] = value

    def forget(self, buffer: Buffer) -> None:
        if buffer.pointer is None:
            self._known[buffer] = [None] * buffer.size

    def load(self, buffer: Buffer, index: Any) -> Any:
        position, offset = split(index)
        is_cell = position is None and buffer.pointer is None
        if is_cell and (held := self._known.get(buffer, buffer.initial)[offset]) is not None:
            if type(held) is not Value:
                self.relied.add((buffer, offset, held))
            return _plain(held)
        value = self.unknown(buffer.kind)
        self.body.append(Load(Place(buffer, position, offset), value))
        if is_cell:
            self.note(buffer, offset, value)
        return value

    def store(self, buffer: Buffer, index: Any, value: Any) -> None:
        if self.count > self._limit:
            raise Unfusable("its code would be too long")
        (position, offset), value = split(index), self.cast(value, buffer.kind)
        if buffer.pointer is None:
            if position is not None:
                self.forget(buffer)
            elif same(self._known.get(buffer, buffer.initial)[offset], value):
                self.load(buffer, offset)
                return
            else:
                self.note(buffer, offset, value)
        self.body.append(Store(Place(buffer, position, offset), value))

    def fail(self, status: Any) -> None:
        self.body.append(Fail(status))
        self.is_reached = False

    def exit(self, block: Block) -> None:
        self._edges[block].append(self._edge())
        self.body.append(Exit(block))
        self.is_reached = False

    def _edge(self) -> _Edge:
        self._owned = set()
        self.body.append(tail := [])  # type: ignore[var-annotated]
        return _Edge(dict(self._known), dict(self.names), tail)

    def _resume(self, edge: _Edge) -> None:
        self._known, self.names, self._owned = dict(edge.known), dict(edge.names), set()
        self.is_reached = True

    def branch(self, condition: Any, then: Callable[[], Any], otherwise: Callable[[], Any]) -> Any:
        """`then() if condition else otherwise()`."""
        condition = self.cast(condition, "b")
        if type(condition) is not Value:
            return then() if condition else otherwise()
        outer, start, since = self.body, self._edge(), self.count
        statement, edges = If(condition, [], []), []
        for self.body, side in ((statement.then, then), (statement.otherwise, otherwise)):
            self._resume(start)
            before, result = self.count, side()
            if self.count > before + _SHORT:  # or else both branches would pay for what one does
                self.share_nothing_after(before)
            if self.is_reached:
                self.names[RESULT] = result
                edges.append(self._edge())
        self.body, inside = outer, statement.then + statement.otherwise
        if len(edges) == 2 and all(map(_is_harmless, inside)):
            outer += inside
            self._resume(start)
            self._join_names(edges, lambda a, b: self.select(condition, a, b), self.count)
        else:
            outer.append(statement)
            self._meet(edges, since)
        return self.names.pop(RESULT, None)

    def block(self, write: Callable[[Block], Any]) -> None:
        """Statements that `write` may leave early, by `exit`."""
        block, first, since = Block([]), len(self.body), self.count
        edges = self._edges[block] = []
        write(block)
        del self._edges[block]
        if not edges:
            return
        if type(last := self.body[-1]) is Exit and last.block is block:
            self.body.pop()
            if len(edges) == 1:
                return self._resume(edges[0])
        elif self.is_reached:
            edges.append(self._edge())
        block.body, self.body[first:] = self.body[first:], [block]
        self._meet(edges, since)

    def loop(self, changing: Collection[str], write: Callable[[Block], Any]) -> None:
        """Repeat what `write` writes, until it exits. It may assign to the names `changing`.

        Constants are taken to last from turn to turn. If one does not, it is written again.
        """
        kinds = {name: widest(x) for name in changing if is_number(x := self.names.get(name))}
        outer, relied, start = self.body, self.relied, self._edge()
        head = {
            buffer: cells if _is_blank(cells) else [None if type(x) is Value else x for x in cells]
            for buffer, cells in start.known.items()
        }
        counts = {block: len(edges) for block, edges in self._edges.items()}
        names = {name: x for name, x in start.names.items() if name not in changing}
        self.loop_depth += 1
        try:
            while True:
                loop = Block([], is_loop=True, since=self.count)
                self._edges = {block: _cut(self._edges[block], n) for block, n in counts.items()}
                self._edges[loop], self.body, self.relied = [], loop.body, set()
                self._resume(_Edge(head, names, []))
                variables = {name: self._variable(name, kind) for name, kind in kinds.items()}
                self.names.update({name: self.load(each, 0) for name, each in variables.items()})
                write(loop)
                if self._has_converged(head, kinds, variables, counts):
                    break
        except ChosenArray:
            self._edges = {block: _cut(self._edges[block], n) for block, n in counts.items()}
            self._resume(start)
            raise
        finally:
            self.loop_depth -= 1
            self.body, self.relied = outer, relied | self.relied
        for name, each in variables.items():
            outer.append(Store(Place(each, None, 0), self.cast(start.names[name], each.kind)))
        outer.append(loop)
        self._meet(self._edges.pop(loop), loop.since)

    def _has_converged(
        self,
        head: Known,
        kinds: dict[str, str],
        variables: dict[str, Buffer],
        counts: dict[Block, int],
    ) -> bool:
        """At the end of a turn: whether all that was taken to hold at its head still does."""
        if not self.is_reached:
            return True
        holds = True
        for name, variable in variables.items():
            if "bif".index(kind := widest(self.names[name])) > "bif".index(kinds[name]):
                kinds[name], holds = kind, False
            self.store(variable, 0, self.names[name])
        stale = {
            (buffer, i): _plain(before)
            for buffer, cells in self._known.items()
            if not _is_blank(at_head := head.get(buffer, buffer.initial))
            for i, before in enumerate(at_head)
            if before is not None and not same(_plain(before), _plain(cells[i]))
        }
        holds &= not any(same(stale.get((b, i)), _plain(held)) for b, i, held in self.relied)
        exits = [e.known for block, all in self._edges.items() for e in all[counts.get(block, 0) :]]
        for known in (head, *exits):
            copied = set()
            for (buffer, i), before in stale.items():
                cells = known.get(buffer, buffer.initial)
                if same(_plain(cells[i]), before):
                    if buffer not in copied:
                        copied.add(buffer)
                        cells = known[buffer] = list(cells)
                    cells[i] = None
        return holds

    def _variable(self, name: str, kind: str) -> Buffer:
        return self.new_buffer(name, kind, [None])

    def _meet(self, edges: list[_Edge], since: int) -> None:
        """Go on from where these paths end. Values made after `since` are out of reach."""
        self.is_reached = bool(edges)
        if not edges:
            return
        self._known, self._owned = {}, set()
        twins: dict[tuple[Value, ...], list[tuple[Buffer, int]]] = {}
        for buffer in dict.fromkeys(buffer for edge in edges for buffer in edge.known):
            sides = [edge.known.get(buffer, buffer.initial) for edge in edges]
            cells = self._known[buffer] = list(sides[0])
            for i, held in enumerate(() if _is_blank(cells) else zip(*sides, strict=True)):
                first = held[0]
                if type(first) is Value:
                    if first.number > since or held.count(first) < len(held):
                        cells[i] = None
                        if all(type(each) is Value for each in held):
                            twins.setdefault(held, []).append((buffer, i))
                elif first is not None and held.count(first) < len(held):
                    agree = all(same(_plain(first), _plain(each)) for each in held)
                    assumed = (each for each in held if type(each) is Assumed)
                    cells[i] = next(assumed, first) if agree else None
        for first, *others in twins.values():  # so a symmetric matrix stays known to be one
            for buffer, i in others:
                self.note(buffer, i, self.load(*first))

        def through_variable(*values: Any) -> Any:
            variable = self._variable("either", widest(*values))
            for edge, value in zip(edges, values, strict=True):
                edge.tail.append(Store(Place(variable, None, 0), self.cast(value, variable.kind)))
            return self.load(variable, 0)

        self._join_names(edges, through_variable, since)

    def _join_names(self, edges: list[_Edge], choose: Callable[..., Any], since: int) -> None:
        def join(*values: Any) -> Any:
            first = values[0]
            if all(map(is_number, values)):
                lasts = type(first) is not Value or first.number <= since
                return first if lasts and all(same(first, x) for x in values) else choose(*values)
            if all(type(each) is tuple for each in values):
                return tuple(map(join, *values))
            if all(each is first for each in values) and getattr(first, "newest", 0) <= since:
                return first
            return self.either_array(values, join)

        shared = (name for name in edges[0].names if all(name in each.names for each in edges))
        self.names = {name: join(*(each.names[name] for each in edges)) for name in shared}

    def either_array(self, arrays: Sequence[Any], join: Callable[..., Any]) -> Any:
        """What a name stands for, where paths meet on which it stood for these."""
        return _Ambiguous

    @staticmethod
    def definite(value: Any) -> Any:
        if value is _Ambiguous:
            raise ChosenArray("a kernel chooses between arrays as it runs")
        return value


class _Ambiguous:
    """Stands for an array that differs from path to path."""


def _is_blank(cells: list[Any]) -> bool:
    return cells[0] is None and cells.count(None) == len(cells)


def _cut(edges: list[_Edge], count: int) -> list[_Edge]:
    del edges[count:]
    return edges


def _is_harmless(statement: Any) -> bool:
    """Whether it may as well run on the path that is not taken."""
    if type(statement) is Load:
        return statement.place.is_cell
    return statement == []
