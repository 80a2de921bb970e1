"""The buffers that some routines can reach, numbered in a way that does not depend on addresses."""

from __future__ import annotations

import bisect
import ctypes
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from estimkit._compiler.fuse.code import Buffer
from estimkit._compiler.fuse.values import Unfusable, Value
from estimkit._compiler.native.struct import ARRAY_KINDS, Routine, Struct, address_of
from estimkit._data.types import Array


@dataclass(frozen=True, slots=True)
class View:
    """Part of a buffer, as an array. The offset and the shape may be values."""

    buffer: Buffer
    offset: Any
    shape: tuple[Any, ...]
    strides: tuple[Any, ...]

    @property
    def T(self) -> View:
        return View(self.buffer, self.offset, self.shape[::-1], self.strides[::-1])

    @property
    def cell(self) -> int:
        return self.buffer.first + self.offset

    @property
    def newest(self) -> int:
        parts = (self.buffer.pointer, self.offset, *self.shape, *self.strides)
        return max((each.number for each in parts if type(each) is Value), default=0)


@dataclass(frozen=True, slots=True)
class StructAt:
    """A struct that is known only by its class, at an address that is a value."""

    kind: type[Struct]
    address: Value

    @property
    def newest(self) -> int:
        return self.address.number


@dataclass(frozen=True)
class Outside:
    """An array that stays where it is. Cells hold its address, and its length if that is free."""

    address: Buffer
    length: Buffer | None
    kind: str
    row: tuple[int, ...]


@dataclass(frozen=True)
class Tape:
    """For each entry: a buffer's view, the other side, and the numbers between its rows."""

    entries: tuple[tuple[View, View | Outside, int], ...]


_NOTHING = Buffer("nothing", "f", 0)


class Memory:
    """Walks from a struct to all that it refers to.

    Attributes
    ----------
    fields : by a struct's address, what each of its fields stands for.
    signature : equal for two memories if the same code serves both.
    addresses : of each cell.
    options : the buffers of number fields and of integer arrays.
    starts : (cell, entry) for each option that the driver's starting tape reads.
    """

    def __init__(self) -> None:
        self.fields: dict[int, dict[str, Any]] = {}
        self.signature: list[Any] = []
        self.buffers: list[Buffer] = []
        self.options: list[Buffer] = []
        self.starts: list[tuple[int, int]] = []
        self.addresses: list[int] = []
        self._order: dict[int, int] = {}
        self._sorted: list[int] = []
        self._at: dict[int, Buffer] = {}
        self._tapes: list[tuple[Struct, str, bool]] = []

    def copy(self) -> Memory:
        other = Memory()
        vars(other).update({name: part.copy() for name, part in vars(self).items()})
        return other

    def add(self, routines: Iterable[Routine | None], arrays: Iterable[Array] = ()) -> None:
        self.signature += [self._routine(routine) for routine in routines]
        for array in arrays:
            if array.ndim and array.size:
                self._array("held", array)
        self._resolve_tapes()

    def add_options(self, arrays: Iterable[Array]) -> None:
        """Arrays of floats whose zeros are worth knowing."""
        for array in arrays:
            view = self._find(address_of(array), array.shape) if array.size else None
            if view and view.buffer.size == array.size and view.buffer not in self.options:
                self.options.append(view.buffer)
                self.signature.append(view.cell)

    def add_driver(self, struct: Struct, outside: Collection[str], starts: str) -> None:
        """A struct whose arrays `outside`, and the far sides of whose tapes, hold the data."""
        self._struct(struct, outside)
        self._resolve_tapes(starts)

    def view(self, array: Array) -> View:
        view = self._find(address_of(array) if array.ndim else array.ctypes.data, array.shape)
        if view is None:
            raise Unfusable("a buffer belongs to no routine")
        return view

    def value_of(self, buffer: Buffer, offset: int) -> Any:
        kind: Any = ctypes.c_double if buffer.kind == "f" else ctypes.c_int64
        return kind.from_address(self.addresses[buffer.first + offset]).value

    def _new(self, name: str, kind: str, address: int, size: int) -> Buffer:
        buffer = self._at[address] = Buffer(name, kind, size, len(self.addresses), [None] * size)
        bisect.insort(self._sorted, address)
        self.buffers.append(buffer)
        self.addresses += range(address, address + 8 * size, 8)
        self.signature.append((kind, size))
        return buffer

    def _find(self, address: int, shape: tuple[int, ...]) -> View | None:
        strides = (shape[1], 1) if len(shape) == 2 else (1,) * len(shape)
        if 0 in shape:
            return View(_NOTHING, 0, shape, strides)
        at = bisect.bisect_right(self._sorted, address)
        start = self._sorted[at - 1] if at else 0
        if not at or address >= start + 8 * self._at[start].size:
            return None
        return View(self._at[start], (address - start) // 8, shape, strides)

    def _array(self, name: str, array: Array) -> View:
        view = self._find(address_of(array), array.shape)
        if view is None:
            whole = array
            while isinstance(whole.base, np.ndarray):
                whole = whole.base
            if whole.base is not None and whole.size == 1:
                raise Unfusable(f"{name} is a number of a struct that is not reached yet")
            buffer = self._new(name, whole.dtype.kind, whole.ctypes.data, whole.nbytes // 8)
            self.options += [buffer] * (buffer.kind == "i")
            view = self.view(array)
        self.signature.append((view.cell, view.shape))
        return view

    def _routine(self, routine: Routine | None) -> Any:
        if routine is None:
            return None
        source = routine.function or getattr(routine.code, "program", None)
        if source is None:
            raise Unfusable("a function runs in Python")
        known = tuple((name, pattern.tobytes()) for name, pattern in routine.known.items())
        return source, known, self._struct(routine.struct, None)

    def _struct(self, struct: Struct, outside: Collection[str] | None) -> int:
        if struct.address in self._order:
            return self._order[struct.address]
        self._order[struct.address] = order = len(self._order)
        fields = self.fields[struct.address] = {}
        given, title = vars(struct), type(struct).__name__
        self.signature.append(title)
        for name, (word, kind) in struct.layout.items():
            if kind in ("int", "float"):
                fields[name] = self._new(name, kind[0], struct.address + 8 * word, 1)
                self.options.append(fields[name])
        for name, (word, kind) in struct.layout.items():
            value, at = given.get(name), struct.address + 8 * word
            if kind == "Routine":
                fields[name] = value
                self.signature.append(self._routine(value))
            elif kind == "IntMatrix":
                self._tapes.append((struct, name, outside is not None))
            elif kind in ARRAY_KINDS:
                if value is None:
                    value = np.zeros((0,) * ARRAY_KINDS[kind][1])
                if outside is None or name not in outside:
                    fields[name] = self._array(name, value)
                    continue
                self.signature.append((value.shape[1:], value.size > 0))
                fields[name] = self._find(0, (0, *value.shape[1:]))
                if value.size:
                    address, length = self._words(name, at, at + 8)
                    fields[name] = Outside(address, length, value.dtype.kind, value.shape[1:])
            elif name not in fields:
                fields[name] = value
                self.signature.append(value and self._struct(value, None))
        return order

    def _new_start(self, address: int, entry: int) -> View:
        self.options.append(buffer := self._new("start", "i", address, 1))
        self.starts.append((buffer.first, entry))
        return View(buffer, 0, (1,), (1,))

    def _words(self, name: str, *addresses: int) -> Any:
        return [self._new(f"{name}_at", "i", address, 1) for address in addresses]

    def _resolve_tapes(self, starts: str | None = None) -> None:
        for struct, name, holds_data in self._tapes:
            table, entries = vars(struct).get(name, np.zeros(0)), []
            for i, row in enumerate(table.tolist()):
                near, far, size, stride = row
                view = self._find(near, (size,))
                other: View | Outside | None = None
                if view and name == starts and (view.buffer.kind, size, stride) == ("i", 1, 0):
                    other = self._new_start(far, i)
                elif view is not None and holds_data:
                    (address,) = self._words(name, address_of(table) + 32 * i + 8)
                    other = Outside(address, None, view.buffer.kind, ())
                elif view is not None and not stride:
                    if self._find(far, (size,)) is None:  # only the tape has it
                        self._new(name, view.buffer.kind, far, size)
                    other = self._find(far, (size,))
                if view is None or other is None:
                    raise Unfusable(f"the tape {name} reaches a buffer that no routine has")
                entries.append((view, other, stride // 8))
                there = other.cell if isinstance(other, View) else None
                self.signature.append((view.cell, size, there, stride))
            self.fields[struct.address][name] = Tape(tuple(entries))
            self.signature.append(name)
        self._tapes = []
