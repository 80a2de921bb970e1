"""Tracing a stage on a struct of fixed sizes, into code with no loops."""

from collections.abc import Callable
from typing import Any

import numpy as np

from estimkit._compiler.cache import CodeCache
from estimkit._compiler.emit.llvm import MachineCode, Writer
from estimkit._compiler.native.struct import ARRAY_KINDS, Struct
from estimkit._compiler.trace.graph import Graph, Node
from estimkit._data.types import Array

_CODE: CodeCache[MachineCode] = CodeCache(512)


class _Recorder:
    """Stands for a struct. Arrays that are written must not share memory with other fields."""

    def __init__(self, struct: Struct, known: dict[str, Array]) -> None:
        self.__dict__.update(_struct=struct, _known=known, _graph=Graph(), _before={})

    def __getattr__(self, name: str) -> Any:
        word, kind = self._struct.layout[name]
        value = getattr(self._struct, name)
        if kind == "float":
            value = self._graph.add("load", None, word)
        elif kind in ("Vector", "Matrix", "Scratch"):
            fixed = self._known.get(name, np.full(value.shape, np.nan)).ravel().tolist()
            entries = [
                self._graph.add("load", word, i) if entry != entry else entry
                for i, entry in enumerate(fixed)
            ]
            value = np.array(entries, dtype=object).reshape(value.shape)
        self._before[name] = value.copy() if isinstance(value, np.ndarray) else value
        self.__dict__[name] = value
        return value

    def writes(self) -> list[tuple[int | None, int, Any]]:
        """(the array's word or None for the struct itself, position, value) of each change."""
        changes: list[tuple[int | None, int, Any]] = []
        for name, (word, kind) in self._struct.layout.items():
            if name not in self.__dict__:
                continue
            after, before = self.__dict__[name], self._before.get(name)
            if kind == "float" and after is not before:
                changes.append((None, word, after))
            elif kind in ("Vector", "Matrix"):
                pairs = enumerate(zip(after.flat, before.flat, strict=True))
                changes += [(word, i, new) for i, (new, old) in pairs if new is not old]
        return changes


def specialize(
    function: Callable[[Any], Any], struct: Struct, known: dict[str, Array]
) -> MachineCode:
    sizes = []
    fields = struct.__dict__
    for name, (word, kind) in struct.layout.items():
        if kind == "int":
            sizes.append(struct._words[word])
        elif kind in ARRAY_KINDS and name in fields:
            sizes.append(fields[name].tobytes() if kind[0] == "I" else fields[name].shape)
    patterns = [(name, pattern.tobytes()) for name, pattern in known.items()]
    key = (function, *sizes, *patterns)
    return _CODE.get(key, lambda: _trace(function, struct, known))


def _trace(function: Callable[[Any], Any], struct: Struct, known: dict[str, Array]) -> MachineCode:
    recorder = _Recorder(struct, known)
    with np.errstate(all="ignore"):
        status = function(recorder)
    graph, writes = recorder._graph, recorder.writes()
    writer = Writer(contract=True)
    bases: dict[int | None, str] = {None: "%struct"}

    def base(word: int | None) -> str:
        if word is not None and word not in bases:
            bases[word] = writer.load("%struct", word, "i64")
        return bases[word]

    def load(node: Node) -> str:
        return writer.load(base(node[1]), node[2])

    outputs = [graph.position(value) for _, _, value in writes] + [graph.position(status)]
    *values, code = writer.compute(graph, outputs, load)
    for (word, position, _), value in zip(writes, values, strict=True):
        writer.store(value, base(word), position)
    writer.lines.append(f"ret i64 {writer.emit(f'fptosi double {code} to i64')}")
    return MachineCode(writer.assembly())
