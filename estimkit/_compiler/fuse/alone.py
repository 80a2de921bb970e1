"""One stage by itself, read from its source, on the buffers where they lie.

For any sizes, this takes a tenth of Numba's time. For one struct's sizes, short loops are unrolled,
known zeros are left out, and the rows of matrices are worked on as vectors.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from estimkit._compiler.fuse import primitives
from estimkit._compiler.fuse.code import Buffer, Code, Extent, Native, Place
from estimkit._compiler.fuse.interpreter import Dialect, Interpreter
from estimkit._compiler.fuse.memory import Memory, StructAt, View
from estimkit._compiler.fuse.values import Unfusable, Value, same, split
from estimkit._compiler.native import intrinsics, products, rows, views
from estimkit._compiler.native.struct import ARRAY_KINDS, STRUCTS, Struct
from estimkit._data.types import Array

Primitive = Callable[..., Any]

FIXED = "layout"  # the name of those words of a struct that no routine changes
_LIMIT = 100_000  # operations
_SHORT, _SOME, _ALL = 4, 8, 10_000  # turns to unroll: for any sizes, among vectors, and otherwise
_FEW = 48  # multiplications, for which a product is written out even among vectors


class Reading(NamedTuple):
    """
    Attributes
    ----------
    struct : the routine's argument.
    homes : for each buffer of known size, the word of the struct that points to it, or is it.
    """

    code: Code
    struct: Value
    homes: dict[Buffer, tuple[int, bool]]


class Reader(Interpreter):
    """Without an `example`, it knows nothing of the struct but its class."""

    def __init__(
        self,
        forms: Mapping[Any, Primitive],
        example: Struct | None = None,
        known: Mapping[str, Array] | None = None,
        uses_vectors: bool = True,
    ) -> None:
        unroll = _SHORT if example is None else _SOME if uses_vectors else _ALL
        super().__init__(Memory(), Dialect(_NATIVE | dict(forms), frozenset(), {}, unroll), _LIMIT)
        self.example, self.known, self.uses_vectors = example, known or {}, uses_vectors
        self.skips_zeros = example is None
        self._fields: dict[str, Any] = {}
        self._homes: dict[Buffer, tuple[int, bool]] = {}

    def read(self, function: Any) -> Reading:
        struct = StructAt(STRUCTS[next(iter(function.__annotations__.values()))], self.unknown("i"))
        status = self.call(function, struct)
        # What the struct's buffers hold at the end is read by whatever runs next.
        self.native("finish", self.cast(status, "i"), *self._results())
        return Reading(Code.of(self.body, 0, resumes=False), struct.address, self._homes)

    def _results(self) -> list[View]:
        layout = self.example.layout if self.example else {}
        kept = (held for name, held in self._fields.items() if layout[name][1] != "Scratch")
        return [View(each, 0, (), ()) if type(each) is Buffer else each for each in kept]

    def native(self, name: str, *args: Any) -> Value:
        """Of the arrays among the arguments, it changes at most the first."""
        if args and type(args[0]) is View:
            self.forget(args[0].buffer)
        result = self.unknown("i")
        self.body.append(Native(name, tuple(map(_extent, args)), result))
        return result

    def copied_into(self, array: View) -> Any:
        """If the last statement filled the array by a copy, undo that and give its source."""
        last = self.body[-1] if self.body else None
        if type(last) is Native and last.name == "copy" and last.args[0] == _extent(array):
            return self.body.pop().args[1]
        return array

    def are_plain(self, *arrays: View) -> bool:
        """Whether to take these as runs of floats."""
        return self.uses_vectors and all(
            each.buffer.kind == "f" and all(map(same, each.strides, (*each.shape[1:], 1)))
            for each in arrays
        )

    def mirror(self, by_entries: Any, A: View) -> None:
        if self.example is not None and self.are_plain(A) and A.shape[0] > _SHORT:
            self.native("mirror", A)
        else:
            self.write_out(by_entries, A)

    def stretch(self, by_entries: Any, row: View, weight: Any) -> None:
        if self.are_plain(row):
            self.native("add_scaled", row, None, self.cast(weight, "f"))
        else:
            self.write_out(by_entries, row, weight)

    def clipped(self, start: Any, stop: Any, length: Any) -> tuple[Any, Any]:
        if self.example is not None:
            return super().clipped(start, stop, length)
        stop = self.call(min, stop, length)
        return start if same(start, 0) else self.call(min, start, stop), stop

    def either_array(self, arrays: Sequence[Any], join: Callable[..., Any]) -> Any:
        kinds = {type(a) is View and (a.buffer.kind, len(a.shape)) for a in arrays}
        if len(kinds) > 1 or not all(kinds) or any(a.buffer.pointer is None for a in arrays):
            return super().either_array(arrays, join)
        parts = ((a.buffer.pointer, a.offset, a.shape, a.strides) for a in arrays)
        pointer, *layout = join(*parts)
        return View(Buffer("either", arrays[0].buffer.kind, 0, pointer=pointer), *layout)

    def set_field(self, struct: StructAt, name: str, value: Any) -> None:
        word, kind = struct.kind.layout[name]
        if self.example is None:
            self.store(Buffer(name, kind[0], 0, pointer=struct.address), word, value)
        elif kind == "float":
            self.store(self._own(name), 0, value)
        else:
            raise Unfusable(f"a stage of fixed sizes assigns to the option {name}")

    def field(self, struct: StructAt, name: str) -> Any:
        word, kind = struct.kind.layout[name]
        if self.example is not None:
            held = getattr(self.example, name) if kind == "int" else self._own(name)
            return self.load(held, 0) if type(held) is Buffer else held
        if kind in ("int", "float"):
            return self.load(Buffer(name, kind[0], 0, pointer=struct.address), word)
        if kind == "Routine":
            words = Buffer(name, "i", 0, pointer=struct.address)
            return self.load(words, word), self.load(words, word + 1)
        words = Buffer(FIXED, "i", 0, pointer=struct.address)
        if kind not in ARRAY_KINDS:
            return StructAt(STRUCTS[kind], self.load(words, word))
        dtype, ndim = ARRAY_KINDS[kind]
        pointer, *shape = (self.load(words, word + i) for i in range(1 + ndim))
        return View(Buffer(name, dtype.kind, 0, pointer=pointer), 0, (*shape,), (*shape[1:], 1))

    def _own(self, name: str) -> Any:
        """A field of the example. One that is written must not share its memory with another."""
        assert self.example is not None
        if name not in self._fields:
            word, kind = self.example.layout[name]
            held: Buffer | View
            if kind == "float":
                held = buffer = self.new_buffer(name, "f", [None])
            elif kind in ARRAY_KINDS:
                dtype, ndim = ARRAY_KINDS[kind]
                array = vars(self.example).get(name)
                shape = (0,) * ndim if array is None else array.shape
                given = array if dtype.kind == "i" else self.known.get(name)
                entries = [math.nan] * math.prod(shape) if given is None else given.ravel().tolist()
                buffer = self.new_buffer(name, dtype.kind, [x if x == x else None for x in entries])
                held = View(buffer, 0, shape, (*shape[1:], 1))
            else:
                raise Unfusable(f"a stage of fixed sizes reaches beyond its struct, by {name}")
            self._fields[name], self._homes[buffer] = held, (word, kind != "float")
        return self._fields[name]


def _extent(x: Any) -> Any:
    if type(x) is not View:
        return x
    return Extent(Place(x.buffer, *split(x.offset)), x.shape, x.strides)


def _size(code: Reader, array: View) -> Any:
    return code.mul(*array.shape) if len(array.shape) == 2 else array.shape[0]


def _is_written_out(code: Reader, cost: Any, most: int) -> bool:
    return type(cost) is not Value and (not code.uses_vectors or cost <= most)


def _gemm(code: Reader, out: View, A: View, B: View, alpha: Any, beta: float, lower: bool) -> None:
    if code.example is None:
        code.native("any_product", out, A, B, code.cast(alpha, "f"), beta, lower)
    elif _is_written_out(code, math.prod(out.shape) * B.shape[0], _FEW):
        primitives.write_product(code, out, A, B, alpha if beta else None)
    else:
        places = (A.offset + i * A.strides[0] for i in range(A.shape[0]))
        terms = [
            [k for k in range(A.shape[1]) if A.buffer.initial[at + k * A.strides[1]] != 0]
            for at in places
        ]
        start = code.copied_into(out) if beta else None
        code.native("product", out, A, B, code.cast(alpha, "f"), start, lower, terms)


def _copy_start(code: Reader, target: View, source: View) -> None:
    if _is_written_out(code, size := _size(code, target), _SOME):
        primitives.copy(code, target, source)
    else:
        code.native("copy", target, source, size)


def _vector_at(code: Reader, address: Value, size: Any) -> View:
    return View(Buffer("data", "f", 0, pointer=address), 0, (size,), (1,))


_NATIVE: dict[Any, Primitive] = {
    intrinsics.run: lambda code, routine: code.native("run", *routine),
    intrinsics.vector_at: _vector_at,
    views.shaped: lambda code, flat, *shape: View(flat.buffer, flat.offset, shape, (shape[1], 1)),
    products.gemm: _gemm,
    rows.copy_start: _copy_start,
    rows.add_scaled: lambda code, out, a, w: code.native("add_scaled", out, a, code.cast(w, "f")),
}
