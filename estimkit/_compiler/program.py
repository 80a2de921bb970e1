"""A traced computation as a value: immutable, hashable, and tied to no way of running it."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from estimkit._compiler.trace.graph import Graph, Node, apply, arguments, needed
from estimkit._data.types import Array


@dataclass(frozen=True)
class Program:
    """Operations from named vectors to named vectors, with none repeated and none unused.

    Calling it on numbers computes it. Calling it on recording scalars writes it into their graph,
    which is how programs are composed.

    Attributes
    ----------
    inputs : (name, length) of each input.
    nodes : (operation, *earlier positions), or a leaf: ("const", hex) or ("load", name, entry).
    outputs : (name, the position of each entry) of each output.
    """

    inputs: tuple[tuple[str, int], ...]
    nodes: tuple[Node, ...]
    outputs: tuple[tuple[str, tuple[int, ...]], ...]

    @classmethod
    def of(
        cls, graph: Graph, inputs: Mapping[str, int], outputs: Mapping[str, Iterable[Any]]
    ) -> Program:
        """The part of a graph that the outputs need."""
        ends = {name: [graph.position(v) for v in values] for name, values in outputs.items()}
        nodes: list[Node] = []
        moved: dict[int, int] = {}
        for position in needed(graph.nodes, [p for each in ends.values() for p in each]):
            node = graph.nodes[position]
            moved[position] = len(nodes)
            nodes.append((node[0], *[moved[p] for p in node[1:]]) if arguments(node) else node)
        named = tuple((name, tuple(moved[p] for p in each)) for name, each in ends.items())
        return cls(tuple(inputs.items()), tuple(nodes), named)

    @classmethod
    def trace(cls, function: Callable[..., Mapping[str, Iterable[Any]]], **inputs: int) -> Program:
        """Record `function`, which takes vectors of these lengths by name and gives others."""
        return cls.trace_into(Graph(), function, **inputs)

    @classmethod
    def trace_into(
        cls, graph: Graph, function: Callable[..., Mapping[str, Iterable[Any]]], /, **inputs: int
    ) -> Program:
        vectors = {
            name: np.array([graph.add("load", name, i) for i in range(size)], dtype=object)
            for name, size in inputs.items()
        }
        return cls.of(graph, inputs, function(**vectors))

    def __call__(self, **inputs: Any) -> dict[str, Array]:
        values = self.values(inputs)
        return {name: np.array([values[p] for p in each]) for name, each in self.outputs}

    def values(self, inputs: Mapping[str, Any]) -> list[Any]:
        """The value of every node."""
        values: list[Any] = []
        for name, *args in self.nodes:
            if name == "const":
                values.append(float.fromhex(args[0]))
            elif name == "load":
                values.append(inputs[args[0]][args[1]])
            else:
                values.append(apply(name, *[values[p] for p in args]))
        return values

    def __hash__(self) -> int:
        return self._hash

    @cached_property
    def _hash(self) -> int:
        return hash((self.inputs, self.nodes, self.outputs))

    def __reduce__(self) -> Any:
        return Program, (self.inputs, self.nodes, self.outputs)  # hashes differ between processes

    def output(self, name: str) -> tuple[int, ...]:
        return dict(self.outputs).get(name, ())

    def constants(self, name: str) -> Array:
        """The entries of an output that never change, and NaN for the others."""
        nodes = (self.nodes[p] for p in self.output(name))
        return np.array([float.fromhex(n[1]) if n[0] == "const" else np.nan for n in nodes])

    def reads(self, positions: Iterable[int]) -> frozenset[tuple[str, int]]:
        """The (input, entry) pairs that these nodes depend on."""
        nodes = (self.nodes[p] for p in needed(self.nodes, list(positions)))
        return frozenset(node[1:] for node in nodes if node[0] == "load")
