"""The calls in kernels that have no source to read, and the code that each one writes."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from estimkit._compiler.fuse.code import Block, Place
from estimkit._compiler.fuse.memory import Outside, Tape, View
from estimkit._compiler.fuse.values import COMPARISONS, Value, kind_of, same
from estimkit._compiler.native import intrinsics
from estimkit._compiler.native.struct import Routine
from estimkit._compiler.operations import MAX_TURNS, Item, Lookup, Loop, Search
from estimkit._compiler.program import Program
from estimkit._compiler.trace.graph import OPERATIONS
from estimkit._data.types import Array

if TYPE_CHECKING:
    from estimkit._compiler.fuse.interpreter import Interpreter


def run(code: Interpreter, routine: Routine | None) -> Any:
    if routine is None:
        return 0
    if routine.function is None:
        views = {name: code.field(routine.struct, name) for name in routine.struct.layout}
        return call_model(code, routine.code.program, views)
    for name, pattern in routine.known.items():
        view = code.field(routine.struct, name)
        for i, entry in enumerate(pattern.ravel().tolist()):
            if entry == entry:
                code.note(view.buffer, view.offset + i, entry)
    return code.call(routine.function, routine.struct)


def call_model(code: Interpreter, program: Program, views: dict[str, View]) -> int:
    for view in (views["x"], views["now"], views["params"]):
        for i in range(math.prod(view.shape)):
            code.watched |= Place(view.buffer, None, view.offset + i).cells

    def one_row(row: Any) -> None:
        here = {**views, **{name: code.index(views[name], (row,)) for name in ("x", "out")}}

        def read(name: str, i: int) -> Any:
            return code.load(here[name].buffer, code.add(here[name].offset, i))

        for name, values in inline(code, program, read).items():
            for i, value in enumerate(values):
                code.store(here[name].buffer, code.add(here[name].offset, i), value)

    code.repeat(views["x"].shape[:1], one_row)
    return 0


def inline(
    code: Interpreter, program: Program, read: Callable[[str, int], Any]
) -> dict[str, list[Any]]:
    """Write a program's operations, and give its outputs."""
    values: list[Any] = []
    for op, *args in program.nodes:
        if op == "const":
            values.append(float.fromhex(args[0]))
        else:
            values.append(
                read(*args) if op == "load" else _apply(code, op, [values[p] for p in args])
            )
    return {name: [values[p] for p in positions] for name, positions in program.outputs}


def _apply(code: Interpreter, op: Any, args: list[Any]) -> Any:
    if type(op) is Item:
        return args[0][op.entry]
    if type(op) is Loop:
        return _loop(code, op, args)
    if type(op) is Lookup:
        return _look_up(code, op.table.values, args[0])
    if type(op) is Search:
        return _search(code, op, args[0])
    if op in COMPARISONS:
        return code.compare(op, *args)
    if op in ("freeze", "opaque", "like"):
        return args[0]
    if op in ("select", "and", "or"):
        return getattr(code, {"and": "both", "or": "either"}.get(op, op))(*args)
    args = [code.cast(each, "f") for each in args]
    if op in ("mul", "chain"):
        # A model's products are rounded as in Python, not merged into the sums that they feed.
        known = all(type(each) is not Value for each in args)
        product = args[0] * args[1] if known else code.make("product", "f", *args)
        is_number = op == "mul" or code.compare("eq", product, product)
        return code.select(is_number, product, 0.0)
    return getattr(code, op)(*args) if op in ("add", "sub", "neg") else code.function(op, *args)


def table(code: Interpreter, array: Array) -> View:
    key = (array.dtype.kind, array.tobytes())
    if key not in code.tables:
        code.tables[key] = code.new_buffer("table", key[0], array.ravel().tolist())
    return View(code.tables[key], 0, array.shape, (*array.shape[1:], 1))


def _look_up(code: Interpreter, entries: Array, at: Any) -> Any:
    at = code.select(code.compare("lt", 0.0, at), at, 0.0)
    at = code.select(code.compare("lt", at, len(entries) - 1.0), at, len(entries) - 1.0)
    return code.load(table(code, entries).buffer, code.cast(at, "i"))


def _search(code: Interpreter, search: Search, x: Any) -> Any:
    buffer = table(code, search.table.values).buffer
    count, left = 0, buffer.size
    while left:
        half = max(left // 2, 1)
        entry = code.load(buffer, code.add(count, half - 1))
        stays = code.compare("lt" if search.right else "le", x, entry)
        count, left = code.select(stays, count, code.add(count, half)), left - half
    return code.cast(count, "f")


def _loop(code: Interpreter, loop: Loop, args: list[Any]) -> list[Any]:
    names, outer = [f"state{i}" for i in range(loop.size)], code.names
    code.names = {"turns": 0, **{n: code.cast(x, "f") for n, x in zip(names, args, strict=False)}}

    def turn(block: Block) -> None:
        turns, inputs = code.names["turns"], {"outer": args[loop.size :]}
        inputs["state"] = state = [code.names[name] for name in names]
        code.leave_unless(code.both(state[0], code.compare("lt", turns, MAX_TURNS)), block)
        ends = inline(code, loop.body, lambda name, i: inputs[name][i])["state"]
        code.names.update(zip(names, ends, strict=True), turns=code.add(turns, 1))

    code.loop(list(code.names), turn)
    state, code.names = [code.names[name] for name in names], outer
    return [code.select(state[0], math.nan, each) for each in state]


def total(vector: Any) -> float:
    result = 0.0
    for entry in vector:
        result += entry
    return result


def _product_by_loops(out: Any, A: Any, B: Any, weight: float, adds: bool) -> None:
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            entry = 0.0
            for k in range(B.shape[0]):
                entry += A[i, k] * B[k, j]
            out[i, j] = out[i, j] + weight * entry if adds else entry


def product(code: Interpreter, out: View, A: View, B: View, weight: Any = None) -> None:
    """out = A B, or with a weight, out += weight A B."""
    sizes = (*A.shape, *B.shape)
    if any(type(size) is Value or size > code.dialect.unroll for size in sizes):
        code.call(_product_by_loops, out, A, B, weight, weight is not None)
    else:
        write_product(code, out, A, B, weight)


def write_product(code: Interpreter, out: View, A: View, B: View, weight: Any) -> None:
    def entries(M: View) -> list[list[Any]]:
        rows, columns = (range(size) for size in M.shape)
        return [[code.element(code.index(M, (i, j))) for j in columns] for i in rows]

    # A sum that starts from the old entry takes one multiply-add for each term, and no more.
    direct = weight is None or same(weight, 1) or same(weight, -1)
    join, columns = code.sub if same(weight, -1) else code.add, entries(B.T)
    for i, row in enumerate(entries(A)):
        for j, column in enumerate(columns):
            entry = code.index(out, (i, j))
            old = 0.0 if weight is None else code.element(entry)
            new = functools.reduce(join, map(code.mul, row, column), old if direct else 0.0)
            new = new if direct else code.add(old, code.mul(new, weight))
            code.store(entry.buffer, entry.offset, new)


def is_zero(code: Interpreter, value: Any) -> Any:
    """A test costs more than the work that it saves, unless that is a loop."""
    if type(value) is not Value:
        return value == 0
    return code.compare("eq", value, 0) if code.skips_zeros else False


def copy(code: Interpreter, target: View, source: View) -> None:
    """Of arrays that are contiguous. The target gives the size."""

    def move(i: Any) -> None:
        value = code.load(source.buffer, code.add(source.offset, i))
        code.store(target.buffer, code.add(target.offset, i), value)

    size = math.prod(target.shape)
    if size > code.dialect.unroll**2:
        code.repeat((size,), move)
    else:
        for i in range(size):
            move(i)


def play(code: Interpreter, tape: Tape, row: Any, saves: bool) -> None:
    for near, far, stride in tape.entries:
        if isinstance(far, Outside):
            far = View(code.outside(far).buffer, code.mul(row, stride), near.shape, (1,))
        copy(code, *((far, near) if saves else (near, far)))


def _extreme(code: Interpreter, values: Sequence[Any], largest: bool) -> Any:
    def better(a: Any, b: Any) -> Any:
        return code.select(code.compare("lt", *((a, b) if largest else (b, a))), b, a)

    return functools.reduce(better, values)


def _absolute(code: Interpreter, x: Any) -> Any:
    return code.function("fabs", x) if kind_of(x) == "f" else _extreme(code, (x, code.neg(x)), True)


def _is_finite(code: Interpreter, x: Any) -> Any:
    return code.compare("lt", code.function("fabs", x), math.inf)


def _of_floats(name: str) -> Callable[..., Any]:
    return lambda code, *args: code.function(name, *args)


COMMON: dict[Any, Callable[..., Any]] = {
    **{f: _of_floats(name) for name, f in OPERATIONS.items() if isinstance(f, np.ufunc)},
    **{getattr(math, name): _of_floats(name) for name in OPERATIONS if hasattr(math, name)},
    **{
        getattr(math, name): lambda code, x, op=name: code.cast(code.function(op, x), "i")
        for name in ("floor", "ceil", "trunc")
    },
    intrinsics.run: run,
    len: lambda code, x: len(x) if type(x) is tuple else x.shape[0],
    range: lambda code, *ends: ends,
    int: lambda code, x: code.cast(x, "i"),
    float: lambda code, x: code.cast(x, "f"),
    bool: lambda code, x: code.cast(x, "b"),
    round: lambda code, x: code.cast(code.function("rint", x), "i"),
    min: lambda code, *values: _extreme(code, values, False),
    max: lambda code, *values: _extreme(code, values, True),
    **dict.fromkeys((abs, np.abs), _absolute),
    **dict.fromkeys((math.isfinite, np.isfinite), _is_finite),
    **dict.fromkeys((math.isnan, np.isnan), lambda code, x: code.compare("ne", x, x)),
}
