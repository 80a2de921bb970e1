"""A stage with all that it calls as one routine, which works on a copy of their buffers."""

from __future__ import annotations

import ctypes
import functools
import math
import threading
from collections.abc import Callable, Collection, Hashable
from typing import Any, NamedTuple

import numpy as np

from estimkit._compiler.cache import CodeCache
from estimkit._compiler.emit.lanes import compile_lanes
from estimkit._compiler.emit.llvm import MachineCode
from estimkit._compiler.fuse.builder import Assumed
from estimkit._compiler.fuse.code import Buffer, Code
from estimkit._compiler.fuse.interpreter import Dialect, Interpreter
from estimkit._compiler.fuse.memory import Memory, Outside, Tape
from estimkit._compiler.fuse.values import Unfusable
from estimkit._compiler.native.stage import Stage
from estimkit._compiler.native.struct import PROTOTYPE, STRUCTS, Routine, Struct, address_of
from estimkit._data.types import Array

_VARIANTS: CodeCache[list[Fused]] = CodeCache(64)
_MOST_VARIANTS = 8
_LAYOUT = np.array([0, 2, 3])  # the columns of a tape, without the address of its far side
_LOCK = threading.Lock()  # so that threads wait for one compilation
_COPY = """define i64 @routine(i64 %struct) nounwind {
entry:
  %words = inttoptr i64 %struct to i64*
  %count = load i64, i64* %words
  br label %next
next:
  %i = phi i64 [0, %entry], [%done, %next]
  %done = add i64 %i, 1
  %second = shl i64 %done, 1
  %first = sub i64 %second, 1
  %to.at = getelementptr i64, i64* %words, i64 %first
  %from.at = getelementptr i64, i64* %words, i64 %second
  %to.address = load i64, i64* %to.at
  %from.address = load i64, i64* %from.at
  %to = inttoptr i64 %to.address to i64*
  %from = inttoptr i64 %from.address to i64*
  %word = load i64, i64* %from
  store i64 %word, i64* %to
  %more = icmp slt i64 %done, %count
  br i1 %more, label %next, label %end
end:
  ret i64 0
}"""


@functools.cache
def _copier() -> MachineCode:
    return MachineCode(_COPY)


def _copy_words(targets: Array, sources: Array) -> None:
    """From each of these addresses to each of those."""
    if len(targets):
        words = np.empty(1 + 2 * len(targets), dtype=np.int64)
        words[0], words[1::2], words[2::2] = len(targets), targets, sources
        PROTOTYPE(_copier().address)(address_of(words))


def cells_in(bits: int) -> Array:
    octets = np.frombuffer(bits.to_bytes(bits.bit_length() // 8 + 1, "little"), dtype=np.uint8)
    return np.flatnonzero(np.unpackbits(octets, bitorder="little"))


class Frame:
    """Every cell, for every lane. `words` and `numbers` are the same memory."""

    def __init__(self, code: Code, n_cells: int, lanes: int, tables: Collection[Buffer]) -> None:
        room = np.zeros(n_cells * lanes + code.reach * 2 + 9, dtype=np.int64)
        aligned = room[-address_of(room) // 8 % 8 :]
        self.address = address_of(aligned)
        self.words = aligned[: n_cells * lanes].reshape(n_cells, lanes)
        self.numbers = self.words.view(np.float64)
        for table in tables:
            target = self.numbers if table.kind == "f" else self.words
            target[table.first : table.first + table.size].T[:] = table.initial

    def _addresses(self, cells: Array, lane: int) -> Array:
        return self.address + 8 * (cells * self.words.shape[1] + lane)

    def read(self, addresses: Array, cells: Array, lane: int) -> None:
        _copy_words(self._addresses(cells, lane), addresses[cells])

    def write(self, addresses: Array, cells: Array, lane: int) -> None:
        _copy_words(addresses[cells], self._addresses(cells, lane))


class Fused:
    """Code for a job, and for any other whose options have the same values.

    Attributes
    ----------
    inputs : the cells to read before it runs.
    outputs : the job's results, and the last arguments of the model's functions.
    """

    def __init__(self, job: Job, limit: int) -> None:
        memory, free = job.memory, job.counters.values()
        for buffer in memory.options:
            values = [memory.value_of(buffer, i) for i in range(buffer.size)]
            buffer.initial = [
                Assumed(buffer.first + i, value)
                if buffer.first not in free and (buffer.kind == "i" or value.hex() == "0x0.0p+0")
                else None
                for i, value in enumerate(values)
            ]
        writer = Interpreter(memory, job.dialect, limit)
        status = writer.run(Routine(None, job.struct, job.stage.function))
        writer.branch(status, lambda: writer.fail(status), lambda: None)
        assumed = {held.cell: held.value for *_, held in writer.relied if type(held) is Assumed}
        self._assumed = np.array(list(assumed), dtype=np.int64)
        self._found = np.array(list(assumed.values()), dtype=np.int64)
        self._values = self._found.tobytes()
        self._found_at = address_of(self._found) + 8 * np.arange(len(assumed), dtype=np.int64)
        outputs = sum(1 << cell for cell in job.results) | writer.watched
        self._code = Code.of(writer.body, outputs, resumes=True)
        inputs = cells_in(self._code.inputs | outputs)
        self.inputs, self.outputs = inputs[inputs < len(memory.addresses)], cells_in(outputs)
        self._n_cells, self._tables = writer.n_cells, list(writer.tables.values())
        self._compiled: dict[tuple[int, frozenset[int]], MachineCode] = {}

    def serves(self, addresses: Array) -> bool:
        """Call it under the lock."""
        _copy_words(self._found_at, addresses[self._assumed])
        return self._found.tobytes() == self._values

    def frame(self, lanes: int) -> Frame:
        return Frame(self._code, self._n_cells, lanes, self._tables)

    def bind(self, frame: Frame, varying: Collection[int]) -> Callable[[], Any]:
        """The function that runs on the frame and gives a status.

        Of the inputs, only the cells `varying` may differ between its lanes.
        """
        lanes = frame.words.shape[1]
        key = lanes, frozenset(varying if lanes > 1 else ())
        with _LOCK:
            if key not in self._compiled:
                bits = sum(1 << int(cell) for cell in key[1])
                self._compiled[key] = compile_lanes(self._code, self._n_cells, lanes, varying=bits)
        return functools.partial(PROTOTYPE(self._compiled[key].address), frame.address)


class Driver(NamedTuple):
    """What to make of the fields of the struct that a fused stage works on.

    Attributes
    ----------
    data : the arrays that stay where they are, as the far sides of its tapes do.
    starts : the tape that starts a run. An integer that it sets alike each time is an option.
    counters : the numbers that are not options.
    by_row, by_series : the data and the tapes that have an entry for each row, and for each series.
    """

    data: tuple[str, ...]
    starts: str
    counters: tuple[str, ...]
    by_row: tuple[str, ...]
    by_series: tuple[str, ...]

    def layout_of(self, struct: Struct) -> Hashable:
        """Equal for two structs of one engine that the same `Job` serves."""
        given = vars(struct)
        tapes = (
            given[name].take(_LAYOUT, 1).tobytes() if name in given else b""
            for name in _tapes(type(struct).__name__)
        )
        return *tapes, *(name in given for name in self.data)


@functools.cache
def _tapes(struct: str) -> list[str]:
    return [name for name, (_, kind) in STRUCTS[struct].layout.items() if kind == "IntMatrix"]


class Job:
    """A stage with the buffers that it reaches, through a struct that it keeps as a pattern.

    `reached` has the rest of the memory, and `key` is equal where that is laid out alike. The
    arrays `results` are read after the code has run.
    """

    def __init__(
        self,
        stage: Stage,
        struct: Struct,
        driver: Driver,
        reached: Memory,
        key: Hashable,
        results: Collection[Array],
        dialect: Dialect,
    ) -> None:
        self.stage, self.driver, self.dialect = stage, driver, dialect
        self.struct, self.memory = struct.duplicate(), reached.copy()
        self._tapes = {
            n: vars(struct)[n].copy() for n in _tapes(type(struct).__name__) if n in vars(struct)
        }
        vars(self.struct).update(self._tapes)
        self.memory.add_driver(self.struct, driver.data, driver.starts)
        for name in vars(struct).keys() - {"_words", "address"}:
            del vars(self.struct)[name]  # so that the data can be freed
        fields = self.memory.fields[self.struct.address]
        self.counters = {name: fields[name].first for name in driver.counters}
        self.results = [self.memory.view(each).cell for each in results]
        self.addresses = np.array(self.memory.addresses)
        self.by_row, self.by_series = map(self._strides, (driver.by_row, driver.by_series))
        floats = (each for each in self.memory.buffers if each.kind == "f")
        self.floats = [
            cell for each in floats for cell in range(each.first, each.first + each.size)
        ]
        self.cell_of = {
            name: held.address.first for name, held in fields.items() if type(held) is Outside
        }
        key = (
            key,
            *self.memory.signature,
            stage,
            *self.results,
            dialect.skipped,
            dialect.is_complete,
        )
        self._variants: list[Any] = _VARIANTS.get(key, list)

    def _strides(self, names: tuple[str, ...]) -> dict[int, int]:
        """For each cell that holds the address of these data, the bytes between their entries."""
        fields, found = self.memory.fields[self.struct.address], {}
        for held in (fields[name] for name in names):
            if type(held) is Outside:
                found[held.address.first] = 8 * math.prod(held.row)
            elif type(held) is Tape:
                far = ((other, step) for _, other, step in held.entries if type(other) is Outside)
                found.update({other.address.first: 8 * step for other, step in far if step})
        return found

    def fuse(self, struct: Struct, limit: int) -> Fused | None:
        """Take on the struct's values. None if there is no code of up to `limit` operations."""
        ctypes.memmove(self.struct.address, struct.address, 8 * struct.n_words)
        for name, table in self._tapes.items():
            table[...] = vars(struct)[name]
        for cell, entry in self.memory.starts:
            address = int(self._tapes[self.driver.starts][entry, 1])
            self.addresses[cell] = self.memory.addresses[cell] = address
        with _LOCK:
            for each in self._variants:
                if each is None or each.serves(self.addresses):
                    return each
            try:
                is_worth_it = len(self._variants) < _MOST_VARIANTS
                self._variants.append(Fused(self, limit) if is_worth_it else None)
            except Unfusable:
                self._variants.append(None)
            return self._variants[-1]
