"""Tracing a stage on a struct of fixed sizes, into code with no loops."""

from collections.abc import Callable
from typing import Any

import numpy as np

from estimkit._compiler.cache import CodeCache
from estimkit._compiler.emit.llvm import MachineCode
from estimkit._compiler.emit.routines import STATUS, compile_stage
from estimkit._compiler.native.struct import ARRAY_KINDS, Struct
from estimkit._compiler.program import Program
from estimkit._compiler.trace.graph import Graph
from estimkit._data.types import Array

_CODE: CodeCache[MachineCode] = CodeCache(512)


class _Recorder:
    """Stands for a struct. Arrays that are written must not share memory with other fields."""

    def __init__(self, struct: Struct, known: dict[str, Array]) -> None:
        self.__dict__.update(_struct=struct, _known=known, _graph=Graph(), _before={})

    def __getattr__(self, name: str) -> Any:
        kind = self._struct.layout[name][1]
        value = getattr(self._struct, name)
        if kind == "float":
            value = self._graph.add("load", name, 0)
        elif kind in ("Vector", "Matrix", "Scratch"):
            fixed = self._known.get(name, np.full(value.shape, np.nan)).ravel().tolist()
            entries = [
                self._graph.add("load", name, i) if entry != entry else entry
                for i, entry in enumerate(fixed)
            ]
            value = np.array(entries, dtype=object).reshape(value.shape)
        self._before[name] = value.copy() if isinstance(value, np.ndarray) else value
        self.__dict__[name] = value
        return value

    def program(self, status: Any) -> Program:
        """From the fields that were read to those that were changed."""
        inputs, outputs = {}, {}
        for name, (_, kind) in self._struct.layout.items():
            if name not in self.__dict__ or kind not in ("float", "Vector", "Matrix", "Scratch"):
                continue
            after, before = (
                np.ravel(np.asarray(each, dtype=object))
                for each in (self.__dict__[name], self._before.get(name))
            )
            inputs[name] = len(after)
            changed = [new is not old for new, old in zip(after, before, strict=True)]
            if kind != "Scratch" and any(changed):
                outputs[name] = [
                    new if changed[i] else self._graph.add("load", name, i)
                    for i, new in enumerate(after)
                ]
        return Program.of(self._graph, inputs, {**outputs, STATUS: [status]})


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
    return _CODE.get(
        key, lambda: compile_stage(trace_stage(function, struct, known), struct.layout)
    )


def trace_stage(function: Callable[[Any], Any], struct: Struct, known: dict[str, Array]) -> Program:
    recorder = _Recorder(struct, known)
    with np.errstate(all="ignore"):
        return recorder.program(function(recorder))
