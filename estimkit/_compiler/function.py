"""A model function at an address: traced and compiled if possible, else a Python callback."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from estimkit._compiler.cache import CodeCache
from estimkit._compiler.call import Call, Definition
from estimkit._compiler.callback import Callback, differences
from estimkit._compiler.emit.llvm import MachineCode, Writer
from estimkit._compiler.native.struct import Routine
from estimkit._compiler.trace import derivatives
from estimkit._compiler.trace.arrays import TracedArray, plain
from estimkit._compiler.trace.graph import Graph, Node, Scalar, TooLarge, Untraceable, Value
from estimkit._data.errors import ShapeError
from estimkit._data.types import Array


class _Compiled(NamedTuple):
    code: MachineCode
    pattern: Array | None
    value_reads: frozenset[tuple[str, int]]
    slope_reads: frozenset[tuple[str, int]]
    is_linear: bool


_CODE: CodeCache[_Compiled] = CodeCache(256)


class Function:
    """A definition, ready to be bound to buffers.

    Attributes
    ----------
    fallback : why it runs in Python, or None if it is compiled.
    pattern : the entries of the Jacobian that are always 0 or 1, and NaN elsewhere.
    """

    def __init__(self, definition: Definition, with_jacobian: bool) -> None:
        self.definition = definition
        self.with_jacobian = with_jacobian
        self.fallback: str | None = None
        self.pattern: Array = np.broadcast_to(np.nan, (definition.n_out, definition.n_in))
        self._compiled: _Compiled | None = None
        try:
            with np.errstate(all="ignore"):
                self._compiled = _trace(definition, with_jacobian)
        except ShapeError:
            raise
        except (Untraceable, TooLarge) as error:
            self.fallback = str(error)
        except Exception as error:
            cause = error.__cause__ or error.__context__
            untraceable = isinstance(cause, Untraceable)
            self.fallback = str(cause) if untraceable else f"tracing it raised {error!r}"
        else:
            if self._compiled.pattern is not None:
                self.pattern = self._compiled.pattern

    def bind(self, call: Call) -> Routine:
        if self._compiled is not None:
            return Routine(self._compiled.code, call)
        return Routine(Callback(self.definition, call, self.with_jacobian), call)

    def reads(self, slope: bool = False) -> frozenset[tuple[str, int]] | None:
        """The ("x" | "now" | "params", position) that the value, or the Jacobian, depends on."""
        if self._compiled is None:
            return None
        return self._compiled.slope_reads if slope else self._compiled.value_reads

    def is_linear(self) -> bool:
        """Whether it has one Jacobian at every state, and no jump. In Python, at a few probes."""
        if self._compiled is not None:
            return self._compiled.is_linear
        d = self.definition
        slopes = [differences(d, x, d.now, d.params) for x in _probes(d.n_in)]
        scale = np.abs(slopes[0]).max(axis=1, keepdims=True)
        return all((np.abs(slope - slopes[0]) <= 1e-6 * scale).all() for slope in slopes)


def _trace(definition: Definition, with_jacobian: bool) -> _Compiled:
    graph = Graph()
    sizes = {"x": definition.n_in, "now": len(definition.now), "params": len(definition.params)}
    x, now, params = (
        np.array([graph.add("load", name, i) for i in range(size)], dtype=object).view(TracedArray)
        for name, size in sizes.items()
    )
    values = list(plain(definition.body(x, now, params)))
    given = None
    if with_jacobian and definition.jacobian is not None:
        given = plain(definition.jacobian(x, now, params))
    record = [graph.position(value) for value in (*values, *(() if given is None else given.flat))]

    def build() -> _Compiled:
        slopes = None
        if with_jacobian:
            slopes = plain(derivatives.jacobian(graph, values, list(x)))
            if given is not None:
                slopes[: given.shape[0], : given.shape[1]] = given
        compiled = _compile(graph, values, slopes, definition.n_in)
        _check(definition, compiled.code, with_jacobian)
        return compiled

    return _CODE.get((tuple(graph.nodes), tuple(record), definition.n_in, with_jacobian), build)


def _compile(graph: Graph, values: list[Value], slopes: Array | None, n_in: int) -> _Compiled:
    value_nodes = [graph.position(value) for value in values]
    slope_nodes = [] if slopes is None else [graph.position(slope) for slope in slopes.flat]
    writer = Writer(contract=False)
    at = {name: writer.load("%struct", word, "i64") for name, (word, _) in Call.layout.items()}
    count = writer.load("%struct", Call.layout["x"][0] + 1, "i64")
    writer.lines += ["br label %loop", "loop:", "%i = phi i64 [0, %entry], [%next, %loop]"]
    for name, width in (("x", n_in), ("out", len(values))):
        at[name] = writer.emit(f"add i64 {at[name]}, {writer.emit(f'mul i64 %i, {8 * width}')}")

    def load(node: Node) -> str:
        return writer.load(at[node[1]], node[2])

    results = writer.compute(graph, value_nodes + slope_nodes, load)
    for name, part in (("out", results[: len(values)]), ("J", results[len(values) :])):
        for position, result in enumerate(part):
            writer.store(result, at[name], position)
    writer.lines += [
        "%next = add i64 %i, 1",
        f"%more = icmp slt i64 %next, {count}",
        "br i1 %more, label %loop, label %done",
        "done:",
        "ret i64 0",
    ]

    def reads(outputs: list[int]) -> frozenset[tuple[str, int]]:
        nodes = (graph.nodes[position] for position in graph.needed(outputs))
        return frozenset(node[1:] for node in nodes if node[0] == "load")

    pattern = None
    if slopes is not None:
        fixed = [np.nan if type(s) is Scalar or s not in (0, 1) else abs(s) for s in slopes.flat]
        pattern = np.array(fixed, dtype=np.float64).reshape(slopes.shape)
    jumps = [p for p in graph.needed(value_nodes) if graph.nodes[p][0] in derivatives.JUMPS]
    is_linear = all(source != "x" for source, _ in reads(slope_nodes + jumps))
    code = MachineCode(writer.assembly())
    return _Compiled(code, pattern, reads(value_nodes), reads(slope_nodes), is_linear)


def _probes(n: int) -> Array:
    rng = np.random.default_rng(0)
    return np.array([rng.uniform(0.2, 0.9, n), rng.normal(0, 2, n), rng.uniform(2, 20, n)])


def _check(definition: Definition, code: MachineCode, with_jacobian: bool) -> None:
    """Compare with the Python function at a few states, skipping those that it refuses."""
    d = definition
    call = Call(
        x=_probes(d.n_in),
        now=d.now,
        params=d.params,
        out=np.empty((3, d.n_out)),
        J=np.empty((d.n_out, d.n_in * with_jacobian)),
    )
    Routine(code, call)()
    for x, result in zip(call.x, call.out, strict=True):
        try:
            expected: Any = np.asarray(d.body(x, d.now, d.params), dtype=np.float64)
        except Exception:
            continue
        finite = np.isfinite(expected)
        slack = 1e-7 * np.abs(expected[finite]) + 1e-11 * np.abs(expected[finite]).max(initial=0)
        if not (np.abs(result - expected)[finite] <= slack + 1e-300).all():
            raise Untraceable(
                "its compiled form gives other values than the function itself, as happens when "
                "it draws random numbers or keeps state between calls"
            )
