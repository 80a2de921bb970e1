"""Fused code as LLVM assembly, for one run or for several side by side in vector lanes.

The routine takes the address of a frame, which holds each cell once for every lane. Lanes that
take different branches are masked, so each one computes just what it would alone.
"""

from __future__ import annotations

import itertools
import struct
from typing import Any

import numpy as np

from estimkit._compiler.emit.llvm import MachineCode
from estimkit._compiler.fuse.code import Block, Code, Exit, Fail, If, Load, Place, Store, walk
from estimkit._compiler.fuse.values import Value, kind_of

_FLOAT = {"add": "fadd", "sub": "fsub", "mul": "fmul", "div": "fdiv"}
_WHOLE = {"floordiv": "sdiv", "mod": "srem"}
_TESTS = {"lt": ("olt", "slt"), "le": ("ole", "sle"), "eq": ("oeq", "eq"), "ne": ("une", "ne")}
_INTRINSICS = {"sqrt", "fabs", "floor", "ceil", "trunc", "rint", "copysign"}
_CHEAP = {*_FLOAT, *_TESTS, *_INTRINSICS, "product", "neg", "select", "and", "or", "not", "cast"}
_BRIEF = 24  # statements
_ROOT_HALF = 0x3FE6A09E667F3BCD  # the bits of √½


def compile_lanes(code: Code, n_cells: int, lanes: int, real: str = "double") -> MachineCode:
    """After the cells, the frame has room for masked lanes to use instead of the data."""
    writer = _Writer(lanes, real, spare=8 * (n_cells * lanes + code.reach))
    writer.write(code.body)
    head = 'define i64 @routine(i64 %frame) nounwind "min-legal-vector-width"="512" {\nentry:'
    lines = [head, *writer.prologue, *writer.lines, "ret i64 0", "}", *sorted(writer.declarations)]
    return MachineCode("\n".join([*lines, '!0 = !{!"branch_weights", i32 1, i32 10000}']))


def _is_brief(body: list[Any]) -> bool:
    """Whether to run it for no lane costs less than a branch that is guessed wrongly."""
    statements = list(itertools.islice(walk(body), _BRIEF + 1))
    return len(statements) <= _BRIEF and not any(
        (type(s) is Block and s.is_loop)
        or (type(s) in (Load, Store) and not s.place.is_cell)
        or (type(s) is Value and s.op not in _CHEAP)
        for s in statements
    )


class _Writer:
    def __init__(self, lanes: int, real: str, spare: int) -> None:
        self.lanes, self.real, self.spare = lanes, real, spare
        self.scalar = {"f": real, "i": "i64", "b": "i1"}
        self.type = {k: t if lanes == 1 else f"<{lanes} x {t}>" for k, t in self.scalar.items()}
        self.prologue = ["%cells = inttoptr i64 %frame to i64*"]
        self.lines: list[str] = []
        self.declarations: set[str] = set()
        self.names: dict[Value, str] = {}
        self.labels: dict[Block, str] = {}
        self.mask = self.constant(True)
        self.pointers: dict[tuple[Any, ...], list[str]] = {}  # valid under the present mask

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
        return f"<{', '.join([f'{self.scalar[kind]} {text}'] * self.lanes)}>"

    def name(self, x: Any) -> str:
        return self.names[x] if type(x) is Value else self.constant(x)

    def write(self, body: list[Any]) -> None:
        for statement in body:
            if type(statement) is Value:
                self.names[statement] = self.compute(statement)
            elif type(statement) is Load:
                self.names[statement.value] = self.load(statement.place)
            elif type(statement) is Store:
                self.store(statement.place, self.name(statement.value))
            elif self.lanes == 1:
                self.steer(statement)
            else:
                self.steer_lanes(statement)

    # Arithmetic

    def binary(self, instruction: str, kind: str, a: str, b: str) -> str:
        return self.emit(f"{instruction} {self.type[kind]} {a}, {b}")

    def select(self, kind: str, condition: str, a: str, b: str) -> str:
        t = self.type[kind]
        return self.emit(f"select {self.type['b']} {condition}, {t} {a}, {t} {b}")

    def convert(self, instruction: str, source: str, x: str, target: str) -> str:
        return self.emit(f"{instruction} {self.type[source]} {x} to {self.type[target]}")

    def compute(self, value: Value) -> str:
        op, kind, args = value.op or "", value.kind, [self.name(each) for each in value.args]
        if op in _TESTS:
            of = kind_of(value.args[0])
            return self.binary(f"{'if'[of == 'f']}cmp {_TESTS[op][of != 'f']}", of, *args)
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
            suffix = f"v{self.lanes}" * (self.lanes > 1) + (
                "f64" if self.real == "double" else "f32"
            )
            return self.call(f"llvm.{op}.{suffix}", self.type["f"], args)
        is_log = op == "log" and self.real == "double"
        return self.logarithm(args[0]) if is_log else self.from_library(op, args)

    def from_library(self, op: str, args: list[str]) -> str:
        symbol = op + "f" * (self.real == "float")
        each_lane = zip(*(self.unpack("f", arg) for arg in args), strict=True)
        return self.pack("f", [self.call(symbol, self.real, each) for each in each_lane])

    def call(self, symbol: str, t: str, args: Any) -> str:
        self.declarations.add(
            f"declare {t} @{symbol}({', '.join([t] * len(args))}) nounwind readnone"
        )
        return self.emit(f"call {t} @{symbol}({', '.join(f'{t} {arg}' for arg in args)})")

    def logarithm(self, x: str) -> str:
        """Every row takes some, and a call would empty the registers, one lane at a time.

        With x = 2ᵏ m and m near 1, log x = k log 2 + 2 atanh((m - 1) / (m + 1)).
        """
        c = self.constant

        def f(op: str, a: str, b: str) -> str:
            return self.binary(f"f{op} contract", "f", a, b)

        bits = self.convert("bitcast", "f", x, "i")
        k = self.binary("ashr", "i", self.binary("sub", "i", bits, c(_ROOT_HALF)), c(52))
        m = self.binary("sub", "i", bits, self.binary("shl", "i", k, c(52)))
        m = self.convert("bitcast", "i", m, "f")
        s = f("div", f("sub", m, c(1.0)), f("add", m, c(1.0)))
        square, series = f("mul", s, s), c(2 / 19)
        for power in range(17, 0, -2):
            series = f("add", f("mul", series, square), c(2 / power))
        k = self.convert("sitofp", "i", k, "f")
        usual = f("add", f("mul", k, c(float(np.log(2)))), f("mul", s, series))
        above = self.binary("sub", "i", bits, c(1 << 52))
        is_odd, label = self.binary("icmp uge", "i", above, c(0x7FE << 52)), self.new_label()
        self.go(label, label)
        self.if_any(
            self.binary("and", "b", is_odd, self.mask), f"{label}.odd", f"{label}.end", True
        )
        odd = self.select("f", is_odd, self.from_library("log", [x]), usual)
        self.go(f"{label}.end", f"{label}.end")
        return self.emit(f"phi {self.type['f']} [{usual}, %{label}], [{odd}, %{label}.odd]")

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

    # Memory

    def pointer(self, base: str, words: int, t: str) -> str:
        word = self.emit(f"getelementptr i64, i64* {base}, i64 {words}")
        return f"{t}* {self.emit(f'bitcast i64* {word} to {t}*')}"

    def cell(self, place: Place, kind: str) -> str:
        words = (place.buffer.first + place.offset) * self.lanes
        return self.pointer("%cells", words, self.type[kind])

    def lane_pointers(self, place: Place) -> list[str]:
        """Where each lane finds an entry that is not the same cell for all."""
        buffer, lanes = place.buffer, self.lanes
        step = lanes if buffer.pointer is None else 1
        key = (buffer.pointer if buffer.pointer is not None else buffer, place.position)
        if key not in self.pointers:
            if buffer.pointer is None:
                starts = [8 * (buffer.first * lanes + lane) for lane in range(lanes)]
                base = idle = self.pack("i", [self.emit(f"add i64 %frame, {n}") for n in starts])
            else:
                base = self.name(buffer.pointer)
                idle = self.pack("i", [self.emit(f"add i64 %frame, {self.spare}")] * lanes)
            if place.position is not None:
                shift = self.binary("mul", "i", self.name(place.position), self.constant(8 * step))
                base = self.binary("add", "i", base, shift)
            if lanes > 1:
                base = self.select("i", self.mask, base, idle)
            addresses = self.unpack("i", base)
            self.pointers[key] = [self.emit(f"inttoptr i64 {each} to i64*") for each in addresses]
        t = self.scalar[buffer.kind]
        return [self.pointer(each, place.offset * step, t) for each in self.pointers[key]]

    def load(self, place: Place) -> str:
        kind = place.buffer.kind
        if not place.is_cell:
            t = self.scalar[kind]
            return self.pack(kind, [self.emit(f"load {t}, {p}") for p in self.lane_pointers(place)])
        held = "i" if kind == "b" else kind
        x = self.emit(f"load {self.type[held]}, {self.cell(place, held)}")
        return self.binary("icmp ne", "i", x, self.constant(0)) if kind == "b" else x

    def store(self, place: Place, x: str) -> None:
        kind = place.buffer.kind
        if not place.is_cell:
            if self.lanes > 1 and place.buffer.pointer is None:
                x = self.select(kind, self.mask, x, self.load(place))
            pairs = zip(self.unpack(kind, x), self.lane_pointers(place), strict=True)
            self.lines += [f"store {self.scalar[kind]} {each}, {p}" for each, p in pairs]
            return
        if kind == "b":
            kind, x = "i", self.convert("zext", "b", x, "i")
        cell, t = self.cell(place, kind), self.type[kind]
        if self.lanes > 1:
            x = self.select(kind, self.mask, x, self.emit(f"load {t}, {cell}"))
        self.lines.append(f"store {t} {x}, {cell}")

    # Control

    def new_label(self) -> str:
        self.lines.append("")
        return f"at{len(self.lines)}"

    def go(self, target: str, then: str) -> None:
        self.lines += [f"br label %{target}", f"{then}:"]

    def inside(self, body: list[Any], mask: str) -> None:
        outer = self.mask, self.pointers
        self.mask, self.pointers = mask, {}
        self.write(body)
        self.mask, self.pointers = outer

    def steer(self, s: If | Block | Exit | Fail) -> None:
        label = self.new_label()
        if isinstance(s, If):
            condition = self.name(s.condition)
            self.if_any(condition, label, f"{label}.else", any(type(x) is Fail for x in s.then))
            self.inside(s.then, self.mask)
            self.go(f"{label}.end", f"{label}.else")
            self.inside(s.otherwise, self.mask)
            self.go(f"{label}.end", f"{label}.end")
        elif isinstance(s, Block):
            self.labels[s] = f"{label}.end"
            self.go(label, label)
            self.inside(s.body, self.mask)
            self.go(label if s.is_loop else f"{label}.end", f"{label}.end")
        elif isinstance(s, Exit):
            self.go(self.labels[s.block], label)
        else:
            self.lines += [f"ret i64 {self.name(s.status)}", f"{label}:"]

    def if_any(self, mask: str, then: str, otherwise: str, is_rare: bool = False) -> None:
        bits = self.emit(f"bitcast {self.type['b']} {mask} to i{self.lanes}")
        some = self.emit(f"icmp ne i{self.lanes} {bits}, 0")
        weights = ", !prof !0" * is_rare
        self.lines += [f"br i1 {some}, label %{then}, label %{otherwise}{weights}", f"{then}:"]

    def staying(self, mask: str, statement: Any, blocks: Any) -> str:
        """Without the lanes that an exit in the statement took out of one of the blocks."""
        left = (s.block for s in walk([statement]) if type(s) is Exit and s.block in blocks)
        for block in dict.fromkeys(left):
            gone = self.emit(f"load {self.type['b']}, {self.type['b']}* %{self.labels[block]}")
            mask = self.binary("and", "b", mask, self.invert(gone))
        return mask

    def steer_lanes(self, s: If | Block | Exit | Fail) -> None:
        label, t = self.new_label(), self.type["b"]
        if isinstance(s, If):
            condition = self.name(s.condition)
            for side, body in (("then", s.then), ("else", s.otherwise)):
                if body:
                    taken = condition if side == "then" else self.invert(condition)
                    mask = self.binary("and", "b", self.mask, taken)
                    if not _is_brief(body):
                        self.if_any(mask, f"{label}.{side}", f"{label}.{side}.end")
                    self.inside(body, mask)
                    self.go(f"{label}.{side}.end", f"{label}.{side}.end")
        elif isinstance(s, Block):
            self.labels[s] = f"{label}.gone"
            self.prologue.append(f"%{label}.gone = alloca {t}")
            self.lines.append(f"store {t} {self.constant(False)}, {t}* %{label}.gone")
            self.go(label, label)
            mask = self.staying(self.mask, s, self.labels) if s.is_loop else self.mask
            if s.is_loop:
                self.if_any(mask, f"{label}.body", f"{label}.end")
            self.inside(s.body, mask)
            self.go(label if s.is_loop else f"{label}.end", f"{label}.end")
            del self.labels[s]
        elif isinstance(s, Exit):
            gone = f"{t}* %{self.labels[s.block]}"
            more = self.binary("or", "b", self.emit(f"load {t}, {gone}"), self.mask)
            self.lines.append(f"store {t} {more}, {gone}")
        else:
            self.if_any(self.mask, label, f"{label}.end", True)
            self.lines += ["ret i64 -1", f"{label}.end:"]
        if (mask := self.staying(self.mask, s, self.labels)) != self.mask:
            self.mask, self.pointers = mask, {}
