"""One stage, as it was read by itself, as LLVM assembly. The routine takes its struct's address."""

from __future__ import annotations

from typing import Any

from estimkit._compiler.emit.lanes import Writer
from estimkit._compiler.emit.matrices import Matrices, Matrix
from estimkit._compiler.emit.variation import Variation
from estimkit._compiler.fuse.alone import FIXED, Reading
from estimkit._compiler.fuse.code import Buffer, Extent, Native, Place
from estimkit._compiler.fuse.values import Value, kind_of
from estimkit._compiler.native import products


def assembly_of(reading: Reading) -> str:
    writer = _Alone(reading)
    writer.write(reading.code.body)
    return writer.assembly("%struct", "!1 = !{}")


class _Alone(Writer):
    def __init__(self, reading: Reading) -> None:
        super().__init__(1, "double", 0, Variation([], 0))
        self.prologue[:] = ["%words = inttoptr i64 %struct to i64*"]
        self.names[reading.struct], self.homes = "%struct", reading.homes
        self.bases: dict[Buffer, str] = {}
        self.one.writes_functions = False
        parts = self.lines, self.prologue, self.declarations
        self.matrices = Matrices(products.widest_lanes(), *parts)

    def base_of(self, buffer: Buffer) -> str:
        """A field of the struct, a table of constants, or else a local variable."""
        if buffer in self.bases:
            return self.bases[buffer]
        name = self.bases[buffer] = f"%buffer{len(self.bases)}"
        word, is_array = self.homes.get(buffer, (None, False))
        if word is not None:
            self.prologue.append(
                f"{name}{'.at' * is_array} = getelementptr i64, i64* %words, i64 {word}"
            )
            self.prologue += is_array * [
                f"{name}.address = load i64, i64* {name}.at",
                f"{name} = inttoptr i64 {name}.address to i64*",
            ]
        elif buffer.initial[0] is None:
            self.prologue.append(f"{name} = alloca i64")
        else:
            t = self.one.type[buffer.kind]
            entries = ", ".join(f"{t} {self.one.constant(x)}" for x in buffer.initial)
            table = f"[{buffer.size} x {t}]"
            self.declarations.add(f"@{name[1:]} = private constant {table} [{entries}]")
            self.prologue.append(f"{name} = bitcast {table}* @{name[1:]} to i64*")
        return name

    def address(self, place: Place, t: str) -> str:
        buffer = place.buffer
        if buffer.pointer is None:
            at = self.base_of(buffer)
        else:
            at = self.emit(f"inttoptr i64 {self.names[buffer.pointer]} to i64*")
        for step in (place.position, place.offset):
            if type(step) is Value or step:
                at = self.emit(f"getelementptr inbounds i64, i64* {at}, i64 {self.number(step)}")
        return at if t == "i64" else self.emit(f"bitcast i64* {at} to {t}*")

    def shared_pointer(self, place: Place, t: str) -> str:
        lasts = ", !invariant.load !1" * (place.buffer.name == FIXED)
        return f"{t}* {self.address(place, t)}{lasts}"

    def number(self, x: Any) -> str:
        return self.name(x, self.one)

    def steer(self, s: Any) -> None:
        if type(s) is Native:
            self.names[s.result] = getattr(self, f"write_{s.name}")(*s.args)
        else:
            super().steer(s)

    def data(self, array: Extent) -> str:
        return self.address(array.start, "double")

    def matrix(self, array: Extent) -> Matrix:
        return Matrix(self.data(array), *array.shape, *array.strides)

    def write_finish(self, status: Any, *results: Extent) -> None:
        self.lines += [f"ret i64 {self.number(status)}", f"{self.one.new_label()}:"]

    def write_run(self, code: Value, struct: Value) -> str:
        one, label = self.one, self.one.new_label()
        one.go(label, label)
        one.if_any(self.emit(f"icmp ne i64 {self.number(code)}, 0"), f"{label}.set", f"{label}.end")
        function = self.emit(f"inttoptr i64 {self.number(code)} to i64 (i64)*")
        status = self.emit(f"call i64 {function}(i64 {self.number(struct)})")
        one.go(f"{label}.end", f"{label}.end")
        return self.emit(f"phi i64 [0, %{label}], [{status}, %{label}.set]")

    def write_copy(self, target: Extent, source: Extent, size: Any) -> None:
        ends = ", ".join(f"i8* {self.address(each.start, 'i8')}" for each in (target, source))
        length = self.emit(f"shl i64 {self.number(size)}, 3") if type(size) is Value else 8 * size
        self.declarations.add("declare void @llvm.memmove.p0i8.p0i8.i64(i8*, i8*, i64, i1)")
        self.lines.append(f"call void @llvm.memmove.p0i8.p0i8.i64({ends}, i64 {length}, i1 false)")

    def write_add_scaled(self, out: Extent, a: Extent | None, weight: Any) -> None:
        size = self.number(out.shape[0]) if type(out.shape[0]) is Value else out.shape[0]
        self.matrices.add_scaled(self.data(out), a and self.data(a), self.number(weight), size)

    def write_mirror(self, A: Extent) -> None:
        self.matrices.mirror(self.matrix(A))

    def write_product(
        self, out: Extent, A: Extent, B: Extent, alpha: Any, start: Extent | None, *options: Any
    ) -> None:
        target, left, right = map(self.matrix, (out, A, B))
        first = self.data(start) if start else None
        self.matrices.product(target, left, right, self.number(alpha), first, *options)

    def write_any_product(self, *args: Any) -> None:
        typed = []
        for each in args:
            if type(each) is Extent:
                typed.append(("double*", self.data(each)))
                typed += [("i64", self.number(n)) for n in (*each.shape, *each.strides)]
            else:
                typed.append((self.one.type[kind_of(each)], self.number(each)))
        self.declarations.add(f"declare void @{products.SYMBOL}({', '.join(t for t, _ in typed)})")
        self.lines.append(f"call void @{products.SYMBOL}({', '.join(map(' '.join, typed))})")
