"""The operations that carry data: look-up tables and loops. The others are named by strings.

Each has `fold`, which does it on plain numbers and so defines it for every emitter.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from estimkit._compiler.program import Program
from estimkit._compiler.trace.graph import Graph, Scalar, Value, apply, arguments, needed
from estimkit._data.types import Array

MAX_TURNS = 5_000_000  # a loop that is still going then gives NaN


@dataclass(frozen=True)
class Table:
    """A vector of float64, copied when it was traced."""

    data: bytes

    @classmethod
    def of(cls, values: Any) -> Table:
        return cls(np.asarray(values, dtype=np.float64).tobytes())

    @cached_property
    def values(self) -> Array:
        return np.frombuffer(self.data)


@dataclass(frozen=True)
class Lookup:
    """table[index]. An index beyond an end gives that end, and NaN gives the first entry."""

    table: Table

    def fold(self, index: float) -> float:
        values = self.table.values
        return float(values[int(min(index, len(values) - 1)) if index > 0 else 0])


@dataclass(frozen=True)
class Search:
    """How many entries of a sorted table are below x, or with `right`, not above it."""

    table: Table
    right: bool

    def fold(self, x: float) -> float:
        return float(np.searchsorted(self.table.values, x, "right" if self.right else "left"))


@dataclass(frozen=True)
class Loop:
    """`while state[0]: state = body(state, outer)`. Its arguments are the state, and then outer.

    Its value is the whole last state, which only `Item` may use.
    """

    body: Program

    @property
    def size(self) -> int:
        return len(self.body.output("state"))

    def fold(self, *args: float) -> Sequence[float]:
        state, outer = args[: self.size], args[self.size :]
        return _repeat_now(lambda now: self.body(state=now, outer=outer)["state"].tolist(), state)


@dataclass(frozen=True)
class Item:
    """One entry of a loop's last state."""

    entry: int

    def fold(self, state: Sequence[float]) -> float:
        return state[self.entry]


Step = Callable[[list[Any]], Sequence[Any]]


def _repeat_now(step: Step, state: Sequence[Any]) -> Sequence[Any]:
    for _ in range(MAX_TURNS):
        if not state[0]:
            return state
        state = step(list(state))
    return [math.nan] * len(state)


def repeat(graph: Graph, step: Step, state: Sequence[Value]) -> list[Any]:
    """Record `while state[0]: state = step(state)`. What does not vary is computed before it."""
    graph.depth += 1
    try:
        unknowns = [graph.add("load", graph.depth, i) for i in range(len(state))]
        ends = [graph.position(value) for value in step(list(unknowns))]
    finally:
        graph.depth -= 1

    body = Graph(math.inf)
    outer: list[Scalar] = []
    inside: dict[int, Value] = {
        s.index: body.add("load", "state", i) for i, s in enumerate(unknowns)
    }
    varying = set(inside)

    def moved(position: int) -> Value:
        if position not in inside:
            inside[position] = value = graph.scalar(position)
            if type(value) is Scalar:
                inside[position] = body.add("load", "outer", len(outer))
                outer.append(value)
        return inside[position]

    for position in needed(graph.nodes, ends):
        node = graph.nodes[position]
        if not varying.isdisjoint(arguments(node)):
            inside[position] = apply(node[0], *map(moved, node[1:]))
            varying.add(position)
    outputs = {"state": [moved(position) for position in ends]}
    loop = Loop(Program.of(body, {"state": len(state), "outer": len(outer)}, outputs))
    last = graph.add(loop, *map(graph.position, [*state, *outer]))
    return [apply(Item(i), last) for i in range(len(state))]
