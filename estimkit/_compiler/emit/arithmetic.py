"""The operations of fused code as LLVM instructions, on scalars or on vectors of one width."""

from __future__ import annotations

import struct
from typing import Any

import numpy as np

from estimkit._compiler.emit.elementary import WRITTEN
from estimkit._compiler.fuse.values import Value, kind_of

_FLOAT = {"add": "fadd", "sub": "fsub", "mul": "fmul", "div": "fdiv"}
_WHOLE = {"floordiv": "sdiv", "mod": "srem"}
_TESTS = {"lt": ("olt", "slt"), "le": ("ole", "sle"), "eq": ("oeq", "eq"), "ne": ("une", "ne")}
_INTRINSICS = {"sqrt", "fabs", "floor", "ceil", "trunc", "rint", "copysign"}
CHEAP = {*_FLOAT, *_TESTS, *_INTRINSICS, "product", "neg", "select", "and", "or", "not", "cast"}


class Arithmetic:
    """In a vector, a truth is a word of ones or of zeros: LLVM moves vectors of bits slowly."""

    writes_functions = True  # rather than calling the library

    def __init__(self, lanes: int, real: str, lines: list[str], declarations: set[str]) -> None:
        self.lanes, self.real, self.lines, self.declarations = lanes, real, lines, declarations
        self.scalar = {"f": real, "i": "i64", "b": "i1" if lanes == 1 else "i64"}
        self.type = {k: t if lanes == 1 else f"<{lanes} x {t}>" for k, t in self.scalar.items()}
        self._bits = "i1" if lanes == 1 else f"<{lanes} x i1>"

    def emit(self, instruction: str) -> str:
        name = f"%v{len(self.lines)}"
        self.lines.append(f"{name} = {instruction}")
        return name

    def constant(self, x: Any) -> str:
        kind = kind_of(x)
        if kind == "f":
            with np.errstate(over="ignore"):
                x = x if self.real == "double" else float(np.float32(x))
        text = "0x" + struct.pack(">d", x).hex() if kind == "f" else str(x).lower()
        if self.lanes == 1:
            return text
        text = str(-int(x)) if kind == "b" else text
        return f"<{', '.join([f'{self.scalar[kind]} {text}'] * self.lanes)}>"

    def binary(self, instruction: str, kind: str, a: str, b: str) -> str:
        return self.emit(f"{instruction} {self.type[kind]} {a}, {b}")

    def select(self, kind: str, condition: str, a: str, b: str) -> str:
        t = self.type[kind]
        return self.emit(f"select {self._bits} {self.bits(condition)}, {t} {a}, {t} {b}")

    def convert(self, instruction: str, source: str, x: str, target: str) -> str:
        return self.emit(f"{instruction} {self.type[source]} {x} to {self.type[target]}")

    def compute(self, value: Value, args: list[str], mask: str | None) -> str:
        op, kind = value.op or "", value.kind
        if op in _TESTS:
            of = kind_of(value.args[0])
            return self.test(f"{'if'[of == 'f']}cmp {_TESTS[op][of != 'f']}", of, *args)
        if op == "select":
            return self.select(kind, *args)
        if op == "cast":
            if kind == "f":
                return self.convert("sitofp", "i", args[0], "f")
            return self.emit(f"freeze {self.type['i']} {self.convert('fptosi', 'f', args[0], 'i')}")
        if op == "not":
            return self.invert(args[0])
        if op == "neg" and kind == "f":
            return self.emit(f"fneg contract {self.type['f']} {args[0]}")
        if op == "neg":
            return self.binary("sub", kind, self.constant(0), args[0])
        if kind != "f":
            return self.binary(_WHOLE.get(op, op), kind, *args)
        if op in _FLOAT or op == "product":
            return self.binary("fmul" if op == "product" else f"{_FLOAT[op]} contract", "f", *args)
        if op in _INTRINSICS:
            return self.intrinsic(op, *args)
        if op in WRITTEN and self.real == "double" and self.writes_functions:
            return self._unless_odd(op, args, mask, *WRITTEN[op](self, *args))
        return self.from_library(op, args)

    def _unless_odd(
        self, op: str, args: list[str], mask: str | None, usual: str, is_odd: str
    ) -> str:
        label = self.new_label()
        self.go(label, label)
        matters = is_odd if mask is None else self.binary("and", "b", is_odd, mask)
        self.if_any(matters, f"{label}.odd", f"{label}.end", is_rare=True)
        odd = self.select("f", is_odd, self.from_library(op, args), usual)
        self.go(f"{label}.end", f"{label}.end")
        return self.emit(f"phi {self.type['f']} [{usual}, %{label}], [{odd}, %{label}.odd]")

    def intrinsic(self, op: str, *args: str) -> str:
        suffix = f"v{self.lanes}" * (self.lanes > 1) + ("f64" if self.real == "double" else "f32")
        return self.call(f"llvm.{op}.{suffix}", self.type["f"], args)

    def from_library(self, op: str, args: list[str]) -> str:
        symbol = op + "f" * (self.real == "float")
        each_lane = zip(*(self.unpack("f", arg) for arg in args), strict=True)
        return self.pack("f", [self.call(symbol, self.real, each) for each in each_lane])

    def call(self, symbol: str, t: str, args: Any) -> str:
        self.declarations.add(
            f"declare {t} @{symbol}({', '.join([t] * len(args))}) nounwind readnone"
        )
        return self.emit(f"call {t} @{symbol}({', '.join(f'{t} {arg}' for arg in args)})")

    def invert(self, x: str) -> str:
        return self.binary("xor", "b", x, self.constant(True))

    def unpack(self, kind: str, x: str) -> list[str]:
        if self.lanes == 1:
            return [x]
        t = self.type[kind]
        return [self.emit(f"extractelement {t} {x}, i32 {lane}") for lane in range(self.lanes)]

    def pack(self, kind: str, parts: list[str]) -> str:
        if self.lanes == 1:
            return parts[0]
        x = "undef"
        for lane, part in enumerate(parts):
            entry = f"{self.scalar[kind]} {part}"
            x = self.emit(f"insertelement {self.type[kind]} {x}, {entry}, i32 {lane}")
        return x

    def spread(self, kind: str, x: str) -> str:
        """A scalar, in every lane."""
        x = self.emit(f"sext i1 {x} to i64") if kind == "b" else x
        first = self.emit(f"insertelement {self.type[kind]} undef, {self.scalar[kind]} {x}, i32 0")
        return self.shuffle(kind, first, first, [0] * self.lanes)

    def shuffle(self, kind: str, a: str, b: str, picks: list[int]) -> str:
        t, listed = self.type[kind], ", ".join(f"i32 {each}" for each in picks)
        return self.emit(f"shufflevector {t} {a}, {t} {b}, <{self.lanes} x i32> <{listed}>")

    def transpose(self, kind: str, rows: list[str]) -> list[str]:
        """Of a square, by swapping ever larger blocks across the diagonal."""
        n, rows, size = self.lanes, list(rows), 1
        while size < n:
            upper = [n + j - size if j & size else j for j in range(n)]
            lower = [n + j if j & size else j + size for j in range(n)]
            for i in (i for i in range(n) if not i & size):
                pair = rows[i], rows[i + size]
                rows[i], rows[i + size] = (self.shuffle(kind, *pair, p) for p in (upper, lower))
            size *= 2
        return rows

    def test(self, instruction: str, kind: str, a: str, b: str) -> str:
        bits = self.binary(instruction, kind, a, b)
        return (
            bits if self.lanes == 1 else self.emit(f"sext {self._bits} {bits} to {self.type['b']}")
        )

    def bits(self, truth: str) -> str:
        return truth if self.lanes == 1 else self.binary("icmp slt", "b", truth, "zeroinitializer")

    def new_label(self) -> str:
        self.lines.append("")
        return f"at{len(self.lines)}"

    def go(self, target: str, then: str) -> None:
        self.lines += [f"br label %{target}", f"{then}:"]

    def if_any(self, truth: str, then: str, otherwise: str, is_rare: bool = False) -> None:
        if self.lanes > 1:
            word = self.emit(f"bitcast {self._bits} {self.bits(truth)} to i{self.lanes}")
            truth = self.emit(f"icmp ne i{self.lanes} {word}, 0")
        weights = ", !prof !0" * is_rare
        self.lines += [f"br i1 {truth}, label %{then}, label %{otherwise}{weights}", f"{then}:"]
