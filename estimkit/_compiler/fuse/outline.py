"""Fused code that stays small: some routines become subroutines, which are written once.

A subroutine takes no arguments, and knows only the cells that nothing ever changes. Those are found
by writing everything again until no further cell proves to change.
"""

from __future__ import annotations

import math
import types
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from estimkit._compiler.fuse import primitives
from estimkit._compiler.fuse.code import (
    Block,
    Buffer,
    Call,
    Code,
    Exit,
    If,
    Subroutine,
    walk,
)
from estimkit._compiler.fuse.interpreter import Dialect, Interpreter
from estimkit._compiler.fuse.memory import Memory, View
from estimkit._compiler.fuse.values import Value, same
from estimkit._compiler.native import intrinsics
from estimkit._compiler.native.struct import Routine, Struct
from estimkit._compiler.program import Program

Cells = dict[Buffer, set[int]]
SHORT = 4  # turns; a quaternion is a tuple, whose index must be known
_BRIEF = 300  # operations; a longer model is always a subroutine


@dataclass
class Outline:
    """What the writers of one routine and of its subroutines share.

    Attributes
    ----------
    n_cells : the number of cells in use, which starts beyond the memory's.
    literal, program : what becomes of a kernel's own numbers, and of a model's program.
    columns : for a long program, a short one that gives the "slope" along one "direction".
    """

    memory: Memory
    dialect: Dialect
    n_cells: int
    literal: Callable[[float], float] = float
    program: Callable[[Program], Program] = lambda program: program
    columns: dict[Program, Program] = field(default_factory=dict)
    tables: dict[Any, Buffer] = field(default_factory=dict)
    changing: Cells = field(default_factory=dict)
    written: dict[Hashable, tuple[Subroutine, Cells, Any]] = field(default_factory=dict)
    ports: dict[Program, dict[str, View]] = field(default_factory=dict)

    def code(self, write: Callable[[Outliner], Any], outputs: int, limit: int) -> Code:
        """With an `unroll` above `SHORT`, only long models become subroutines."""
        while True:
            count, self.written = sum(map(len, self.changing.values())), {}
            writer = Outliner(self, self.dialect, limit)
            write(writer)
            if not self.written or count == sum(map(len, self.changing.values())):
                return Code.of(writer.body, outputs, resumes=False)


class Outliner(Interpreter):
    def __init__(self, outline: Outline, dialect: Dialect, limit: int) -> None:
        super().__init__(outline.memory, dialect, limit)
        self.outline, self.tables = outline, outline.tables
        self.is_rolled = dialect.unroll <= SHORT
        self.changed: Cells = {}
        self._primitives[intrinsics.run] = Outliner.run

    def new_buffer(self, name: str, kind: str, initial: list[Any]) -> Buffer:
        self.n_cells = self.outline.n_cells
        self.outline.n_cells += len(initial)
        return super().new_buffer(name, kind, initial)

    def store(self, buffer: Buffer, index: Any, value: Any) -> None:
        length = len(self.body)
        super().store(buffer, index, value)
        if len(self.body) > length and buffer.initial[0] is not None:  # or else it is a variable
            offsets = range(buffer.size) if type(index) is Value else (index,)
            self.changed.setdefault(buffer, set()).update(offsets)
            if buffer.first < len(self.memory.addresses):
                self.outline.changing.setdefault(buffer, set()).update(offsets)

    def compare(self, op: str, a: Any, b: Any) -> Any:
        has_nan = same(a, math.nan) or same(b, math.nan)
        return op == "ne" if has_nan else super().compare(op, a, b)

    def select(self, condition: Any, a: Any, b: Any) -> Any:
        if type(b) is Value and b.op == "select" and b.args[0] is condition:
            b = b.args[2]
        return condition if a is True and b is condition else super().select(condition, a, b)

    def repeat(self, ends: Sequence[Any], *args: Any, **options: Any) -> None:
        """A loop in strides walks a table of records, most of whose code vanishes if unrolled."""
        if len(ends) == 3 and ends[2] > 1 and not any(type(each) is Value for each in ends):

            def unrolled() -> None:
                for i in range(*ends):
                    if self.is_reached:
                        args[0](i)

            return self._within("the loop", unrolled)
        return super().repeat(ends, *args, **options)

    def _Constant(self, node: Any) -> Any:
        return self.outline.literal(node.value) if type(node.value) is float else node.value

    def _Name(self, node: Any) -> Any:
        value = super()._Name(node)
        is_global = node.id not in self.names and node.id not in self.dialect.constants
        return self.outline.literal(value) if is_global and type(value) is float else value

    def run(self, routine: Routine | None) -> Any:
        if routine is None or routine.function is not None:
            return primitives.run(self, routine)
        program = routine.code.program
        views = {name: self.field(routine.struct, name) for name in routine.struct.layout}
        if not self.is_rolled and len(program.nodes) <= _BRIEF:
            return self._model(program, views)
        if self._count_calls(program) > 1:
            return self._through_ports(program, views)
        return self._apart(routine.struct.address, "model", lambda w: w._model(program, views))

    def _model(self, program: Program, views: dict[str, View]) -> int:
        if program not in self.outline.columns or views["x"].shape[0] > 1:
            return primitives.call_model(self, self.outline.program(program), views)
        short, n = self.outline.program(self.outline.columns[program]), views["x"].shape[1]
        reads = (node[1:] for node in short.nodes if node[0] == "load" and node[1] != "direction")
        given = {(k, i): self.load(views[k].buffer, views[k].offset + i) for k, i in reads}

        def write(output: str, target: View, column: Any, stride: int) -> None:
            def read(name: str, i: int) -> Any:
                if name != "direction":
                    return given[name, i]
                return self.cast(self.compare("eq", column, i), "f") if output == "slope" else free

            for i, value in enumerate(primitives.inline(self, short, read)[output]):
                self.store(target.buffer, self.add(column, target.offset + i * stride), value)

        free = self.unknown("f")  # so that all that the columns share is made before their loop
        write("out", views["out"], 0, 1)
        self.repeat((n,), lambda column: write("slope", views["J"], column, n))
        return 0

    def _count_calls(self, program: Program) -> int:
        routines = (held for each in self.memory.fields.values() for held in each.values())
        models = (r for r in routines if type(r) is Routine and r.function is None)
        return len({r.struct.address for r in models if r.code.program is program})

    def _through_ports(self, program: Program, views: dict[str, View]) -> int:
        """A program that is bound to several sets of buffers gets one of its own."""
        if program not in self.outline.ports:
            sizes = {"x": views["x"].shape[1], **{k: len(v) for k, v in program.outputs}}
            self.outline.ports[program] = {
                name: View(self.new_buffer(f"model_{name}", "f", [0.0] * n), 0, (1, n), (n, 1))
                for name, n in sizes.items()
            }
        ports = self.outline.ports[program]
        self.outline.changing[ports["x"].buffer] = set(range(ports["x"].buffer.size))
        reads_P = any(node[:2] == ("load", "P") for node in program.nodes)

        def one_row(row: Any) -> None:
            primitives.copy(self, ports["x"], self.index(views["x"], (row,)))
            self._apart(
                (program, reads_P and views["P"].cell),
                "model",
                lambda w: w._model(program, views | ports),
            )
            primitives.copy(self, self.index(views["out"], (row,)), ports["out"])

        self.repeat(views["x"].shape[:1], one_row)
        if "J" in ports and math.prod(views["J"].shape):
            primitives.copy(self, views["J"], ports["J"])
        return 0

    def call(self, function: Any, *args: Any) -> Any:
        is_routine = (
            isinstance(function, types.FunctionType)
            and len(args) == 1
            and isinstance(args[0], Struct)
            and function.__annotations__.get("return") == "int"
        )
        if not (is_routine and self.is_rolled) or function in self.dialect.skipped:
            return super().call(function, *args)
        return self._apart(
            (function, args[0].address),
            function.__name__.strip("_"),
            lambda writer: Interpreter.call(writer, function, *args),
        )

    def _apart(self, key: Hashable, name: str, write: Callable[[Any], Any]) -> Any:
        outline = self.outline
        if key not in outline.written:
            writer = Outliner(outline, self.dialect._replace(unroll=SHORT), self._limit)
            writer._forget(outline.changing)
            result = write(writer)
            if type(result) is Value:
                value, result = result, writer.new_buffer(f"{name}_result", result.kind, [0])
                writer.store(result, 0, value)
            outline.written[key] = Subroutine(name, writer.body), writer.changed, result
        subroutine, changed, result = outline.written[key]
        self.body.append(Call(subroutine))
        self._forget(changed)
        for buffer, offsets in changed.items():
            self.changed.setdefault(buffer, set()).update(offsets)
        return self.load(result, 0) if type(result) is Buffer else result

    def product(self, out: View, A: View, B: View, weight: Any = None) -> None:
        """In loops, it passes over the zeros on its left, as the engine's own product does."""
        if max(*A.shape, *B.shape) <= self.dialect.unroll:
            return primitives.product(self, out, A, B, weight)
        self.call(_product_by_rows, out, A, B, 1.0 if weight is None else weight, weight is None)

    def _forget(self, cells: Cells) -> None:
        for buffer, offsets in cells.items():
            for offset in offsets:
                self.note(buffer, offset, None)


def _product_by_rows(out: Any, A: Any, B: Any, weight: float, clears: bool) -> None:
    for i in range(out.shape[0]):
        for j in range(out.shape[1] if clears else 0):
            out[i, j] = 0.0
        for k in range(B.shape[0]):
            factor = weight * A[i, k]
            if factor != 0.0:
                for j in range(out.shape[1]):
                    out[i, j] += factor * B[k, j]


def subroutines(body: list[Any]) -> list[Subroutine]:
    """All that it reaches, each after those that it calls."""

    def reached(body: list[Any]) -> Iterator[Subroutine]:
        for each in dict.fromkeys(s.subroutine for s in walk(body) if type(s) is Call):
            yield from reached(each.body)
            yield each

    return list(dict.fromkeys(reached(body)))


def flattened(body: list[Any], blocks: dict[Block, Block] | None = None) -> list[Any]:
    """With each subroutine in the place of its calls."""
    blocks = {} if blocks is None else blocks

    def copy(s: Any) -> Any:
        if type(s) is Call:
            return Block(flattened(s.subroutine.body))
        if type(s) is If:
            return If(s.condition, flattened(s.then, blocks), flattened(s.otherwise, blocks))
        if type(s) is Block:
            block = blocks[s] = Block([], s.is_loop)
            block.body = flattened(s.body, blocks)
            return block
        return Exit(blocks[s.block]) if type(s) is Exit else s

    return [copy(s) for s in body]
