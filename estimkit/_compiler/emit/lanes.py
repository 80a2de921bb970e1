"""Fused code as LLVM assembly, for one run or for several side by side in vector lanes.

The routine takes the address of a frame, which holds each cell once for every lane. What is the
same in all lanes is computed once, and kept in the first lane's cell. Lanes that take different
branches are masked, so each one computes just what it would alone.
"""

from __future__ import annotations

import itertools
from typing import Any

from estimkit._compiler.emit.arithmetic import CHEAP, Arithmetic
from estimkit._compiler.emit.llvm import MachineCode
from estimkit._compiler.emit.variation import Variation
from estimkit._compiler.fuse.code import Block, Code, Exit, Fail, If, Load, Place, Store, walk
from estimkit._compiler.fuse.values import Value

_BRIEF = 24  # statements


def compile_lanes(
    code: Code, n_cells: int, lanes: int, real: str = "double", varying: int = 0
) -> MachineCode:
    """`varying` has a bit for each cell that may differ between the lanes at the start.

    After the cells, the frame has room for masked lanes to use instead of the data.
    """
    variation = Variation(code.body, varying)
    writer = Writer(lanes, real, 8 * (n_cells * lanes + code.reach), variation)
    writer.write(code.body)
    return MachineCode(writer.assembly("%frame"))


def _is_brief(body: list[Any]) -> bool:
    """Whether to run it for no lane costs less than a branch that is guessed wrongly."""
    statements = list(itertools.islice(walk(body), _BRIEF + 1))
    return len(statements) <= _BRIEF and not any(
        (type(s) is Block and s.is_loop)
        or (type(s) in (Load, Store) and not s.place.is_cell)
        or (type(s) is Value and s.op not in CHEAP)
        for s in statements
    )


class Writer:
    def __init__(self, lanes: int, real: str, spare: int, variation: Variation) -> None:
        self.lanes, self.spare, self.variation = lanes, spare, variation
        self.prologue = ["%cells = inttoptr i64 %frame to i64*"]
        self.lines: list[str] = []
        self.declarations: set[str] = set()
        self.one, self.all = (
            Arithmetic(n, real, self.lines, self.declarations) for n in (1, lanes)
        )
        self.emit = self.one.emit
        self.names: dict[Value, str] = {}
        self.parts: dict[Value, list[str]] = {}  # each lane's own, for what may be an address
        self.labels: dict[Block, str] = {}
        self.mask: str | None = None  # None while every lane runs
        self.pointers: dict[tuple[Any, ...], list[str]] = {}  # valid under the present mask
        self.waiting: list[Store] = []  # stores to the data, which are made together

    def assembly(self, argument: str, *notes: str) -> str:
        head = f'define i64 @routine(i64 {argument}) nounwind "min-legal-vector-width"="512" {{'
        body = ["entry:", *self.prologue, *self.lines, "ret i64 0", "}"]
        rarely = '!0 = !{!"branch_weights", i32 1, i32 10000}'
        return "\n".join([head, *body, *sorted(self.declarations), rarely, *notes])

    def name(self, x: Any, on: Arithmetic) -> str:
        if type(x) is not Value:
            return on.constant(x)
        return (
            self.names[x]
            if on is self.one or x in self.variation
            else on.spread(x.kind, self.names[x])
        )

    def write(self, body: list[Any]) -> None:
        for s in body:
            if type(s) is Value:
                on = self.all if s in self.variation else self.one
                mask = self.mask if on is self.all else None
                self.names[s] = on.compute(s, [self.name(each, on) for each in s.args], mask)
            elif type(s) is Store:
                self.store(s)
            else:
                if type(s) is not Load or s.place.buffer.pointer is not None:
                    self.flush()
                if type(s) is Load:
                    self.names[s.value] = self.load(s.place, s.value)
                else:
                    self.steer(s)
        self.flush()

    # Memory

    def pointer(self, base: str, words: int | str, t: str) -> str:
        word = self.emit(f"getelementptr i64, i64* {base}, i64 {words}")
        return f"{t}* {self.emit(f'bitcast i64* {word} to {t}*')}"

    def shared_pointer(self, place: Place, t: str) -> str:
        """For a place whose address is the same in every lane."""
        buffer, step, base = place.buffer, self.lanes, "%cells"
        if buffer.pointer is not None:
            step, base = 1, self.emit(f"inttoptr i64 {self.name(buffer.pointer, self.one)} to i64*")
        if place.position is not None:
            words = self.emit(f"mul i64 {self.names[place.position]}, {step}")
            base = self.emit(f"getelementptr i64, i64* {base}, i64 {words}")
        return self.pointer(base, (buffer.first + place.offset) * step, t)

    def each_lane(self, x: Value) -> list[str]:
        if x not in self.variation:
            return [self.names[x]] * self.lanes
        return self.parts.get(x) or self.all.unpack("i", self.names[x])

    def lane_pointers(self, place: Place, t: str) -> list[str]:
        """Where each lane finds an entry that is not in the same row of the frame for all."""
        buffer, lanes, every = place.buffer, self.lanes, self.all
        step = lanes if buffer.pointer is None else 1
        key = (buffer.pointer if buffer.pointer is not None else buffer, place.position)
        if key not in self.pointers:
            if buffer.pointer is None:
                starts = [8 * (buffer.first * lanes + lane) for lane in range(lanes)]
                addresses = idle = [self.emit(f"add i64 %frame, {n}") for n in starts]
            else:
                addresses = self.each_lane(buffer.pointer)
                idle = [self.emit(f"add i64 %frame, {self.spare}")] * lanes
            if place.position is not None:
                shifts = [
                    self.emit(f"mul i64 {i}, {8 * step}") for i in self.each_lane(place.position)
                ]
                addresses = [
                    self.emit(f"add i64 {a}, {b}") for a, b in zip(addresses, shifts, strict=True)
                ]
            if self.mask is not None:
                chosen = every.select(
                    "i", self.mask, every.pack("i", addresses), every.pack("i", idle)
                )
                addresses = every.unpack("i", chosen)
            self.pointers[key] = [self.emit(f"inttoptr i64 {each} to i64*") for each in addresses]
        return [self.pointer(each, place.offset * step, t) for each in self.pointers[key]]

    def is_scattered(self, place: Place, on: Arithmetic) -> bool:
        """Whether each lane's entry must be reached by itself."""
        in_frame = place.buffer.pointer is None and place.position not in self.variation
        return on is self.all and not in_frame

    def load(self, place: Place, value: Value) -> str:
        kind, on = place.buffer.kind, self.all if value in self.variation else self.one
        held = "i" if kind == "b" else kind
        if self.is_scattered(place, on):
            t = self.one.type[held]
            return on.pack(
                held, [self.emit(f"load {t}, {p}") for p in self.lane_pointers(place, t)]
            )
        x = self.emit(f"load {on.type[held]}, {self.shared_pointer(place, on.type[held])}")
        if on is self.all and kind == "i" and place.is_cell:
            first = (place.buffer.first + place.offset) * self.lanes
            words = (self.pointer("%cells", first + i, "i64") for i in range(self.lanes))
            self.parts[value] = [self.emit(f"load i64, {each}") for each in words]
        return self.emit(f"icmp ne i64 {x}, 0") if kind == "b" and on is self.one else x

    def store(self, s: Store) -> None:
        place, variation, kind = s.place, self.variation, s.place.buffer.kind
        if place.buffer.pointer is None:
            varies = bool(variation.cells & place.cells)
        else:
            varies = variation.has_own_address(place) or s.value in variation or bool(self.mask)
            if varies:
                self.waiting.append(s)
                return
            self.flush()
        on = self.all if varies else self.one
        x, t = self.name(s.value, on), on.type["i" if kind == "b" else kind]
        if self.is_scattered(place, on):
            self.scatter(place, x, keeps=True)
            return
        if kind == "b" and on is self.one:
            x = self.emit(f"zext i1 {x} to i64")
        cell = self.shared_pointer(place, t)
        if self.mask is not None:
            # Volatile, or LLVM makes a masked store of it, which is slow on some processors.
            x = on.select(kind, self.mask, x, self.emit(f"load volatile {t}, {cell}"))
        self.lines.append(f"store {t} {x}, {cell}")

    def scatter(self, place: Place, x: str, keeps: bool = False) -> None:
        """With `keeps`, a masked lane's pointer leads to something that must not change."""
        kind = place.buffer.kind
        t = self.one.type[kind]
        pointers = self.lane_pointers(place, t)
        if keeps and self.mask is not None:
            old = self.all.pack(kind, [self.emit(f"load {t}, {p}") for p in pointers])
            x = self.all.select(kind, self.mask, x, old)
        pairs = zip(self.all.unpack(kind, x), pointers, strict=True)
        self.lines += [f"store {t} {each}, {p}" for each, p in pairs]

    def flush(self) -> None:
        """As many neighbours as there are lanes are transposed, and each lane's stored at once."""
        waiting, self.waiting = self.waiting, []
        while waiting:
            group, (buffer, position, offset) = waiting[: self.lanes], waiting[0].place
            wanted = [Place(buffer, position, offset + i) for i in range(self.lanes)]
            if [s.place for s in group] != wanted:
                self.scatter(waiting[0].place, self.name(waiting[0].value, self.all))
                del waiting[0]
                continue
            t = self.all.type[buffer.kind]
            rows = self.all.transpose(buffer.kind, [self.name(s.value, self.all) for s in group])
            pairs = zip(rows, self.lane_pointers(wanted[0], t), strict=True)
            self.lines += [f"store {t} {row}, {p}, align 8" for row, p in pairs]
            del waiting[: self.lanes]

    # Control

    def inside(self, body: list[Any], mask: str | None) -> None:
        outer = self.mask, self.pointers
        self.mask, self.pointers = mask, {}
        self.write(body)
        self.mask, self.pointers = outer

    def within(self, mask: str | None, truth: str) -> str:
        return truth if mask is None else self.all.binary("and", "b", mask, truth)

    def staying(self, statement: Any) -> str | None:
        """The mask, without the lanes that an exit in the statement took out of an open block."""
        mask, t = self.mask, self.all.type["b"]
        left = (s.block for s in walk([statement]) if type(s) is Exit and s.block in self.labels)
        for block in dict.fromkeys(left) if self.variation.parted else ():
            if block in self.variation.parted:
                gone = self.emit(f"load {t}, {t}* %{self.labels[block]}.gone")
                mask = self.within(mask, self.all.invert(gone))
        return mask

    def steer(self, s: If | Block | Exit | Fail) -> None:
        one, every, label = self.one, self.all, self.one.new_label()
        if isinstance(s, If):
            (self.part_ways if s.condition in self.variation else self.branch)(s, label)
        elif isinstance(s, Block):
            self.block(s, label)
        elif isinstance(s, Fail) and self.mask is None:
            status = "-1" if s.status in self.variation else self.name(s.status, one)
            self.lines += [f"ret i64 {status}", f"{label}:"]
        elif isinstance(s, Fail):
            every.if_any(str(self.mask), label, f"{label}.end", is_rare=True)
            self.lines += ["ret i64 -1", f"{label}.end:"]
        elif s.block in self.variation.parted:
            t, gone = every.type["b"], f"{every.type['b']}* %{self.labels[s.block]}.gone"
            leaving = self.mask or every.constant(True)
            more = every.binary("or", "b", self.emit(f"load {t}, {gone}"), leaving)
            self.lines.append(f"store {t} {more}, {gone}")
        else:
            one.go(f"{self.labels[s.block]}.end", label)
        if (mask := self.staying(s)) != self.mask:
            self.mask, self.pointers = mask, {}

    def branch(self, s: If, label: str) -> None:
        one, is_rare = self.one, any(type(each) is Fail for each in s.then)
        one.if_any(self.names[s.condition], label, f"{label}.else", is_rare)
        self.inside(s.then, self.mask)
        one.go(f"{label}.end", f"{label}.else")
        self.inside(s.otherwise, self.mask)
        one.go(f"{label}.end", f"{label}.end")

    def part_ways(self, s: If, label: str) -> None:
        condition, every = self.names[s.condition], self.all
        for side, body in (("then", s.then), ("else", s.otherwise)):
            if body:
                taken = condition if side == "then" else every.invert(condition)
                mask = self.within(self.mask, taken)
                if not _is_brief(body):
                    every.if_any(mask, f"{label}.{side}", f"{label}.{side}.end")
                self.inside(body, mask)
                every.go(f"{label}.{side}.end", f"{label}.{side}.end")

    def block(self, s: Block, label: str) -> None:
        every, t, parts = self.all, self.all.type["b"], s in self.variation.parted
        self.labels[s], mask = label, self.mask
        if parts:
            self.prologue.append(f"%{label}.gone = alloca {t}")
            self.lines.append(f"store {t} {every.constant(False)}, {t}* %{label}.gone")
        every.go(label, label)
        if s.is_loop and (mask := self.staying(s)) is not None:
            every.if_any(mask, f"{label}.body", f"{label}.end")
        self.inside(s.body, mask)
        every.go(label if s.is_loop else f"{label}.end", f"{label}.end")
        del self.labels[s]
