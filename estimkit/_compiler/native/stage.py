"""Stages: routines written once in Python, and compiled for any sizes or for one struct's.

Code for any sizes is cached on disk. It comes from reading the stage's source, as fusing does, or
else from Numba, which takes far longer but needs no source and knows more of Python.
"""

import functools
import sys
import threading
import types
from collections.abc import Callable
from typing import Any, TypeVar

import llvmlite.binding as llvm
import numba
from numba.core import event
from numba.extending import overload, register_jitable

from estimkit._compiler.cache import CodeCache
from estimkit._compiler.emit.alone import assembly_of
from estimkit._compiler.emit.llvm import MachineCode, object_code
from estimkit._compiler.fuse.alone import Primitive, Reader
from estimkit._compiler.fuse.values import Unfusable
from estimkit._compiler.native import disk, products
from estimkit._compiler.native.internals import NO_REFERENCE_COUNTS
from estimkit._compiler.native.intrinsics import StructType
from estimkit._compiler.native.pipelines import KernelPipeline, StagePipeline
from estimkit._compiler.native.sources import source_digest
from estimkit._compiler.native.struct import ARRAY_KINDS, Routine, Struct
from estimkit._data.types import Array

Function = TypeVar("Function", bound=Callable[..., Any])

# Kernels allocate nothing, so they do without reference counts. NaN keeps its meaning.
_FLAGS = {**NO_REFERENCE_COUNTS, "error_model": "numpy", "fastmath": {"contract"}}
OPTIONS = {**_FLAGS, "pipeline_class": KernelPipeline, "no_cfunc_wrapper": True}
# In multiplications: a stage up to the first is written out, and above the second BLAS is as fast.
_WRITTEN_OUT, _SIZED = 300, 200_000
_PRODUCTS_DIGEST = source_digest(__name__)
_FORMS: dict[Any, Primitive] = {}
_SIZED_CODE: CodeCache[MachineCode] = CodeCache(512)
_LOCK = threading.RLock()


def kernel(function: Function) -> Function:
    """Let stages call a function. It stays an ordinary Python function too."""
    return register_jitable(**OPTIONS)(function)


def compiled_as(function: Any, for_numba: Callable[..., Any], when_read: Primitive) -> None:
    """Give a function another body in stages.

    `for_numba` picks one by the arguments' types. `when_read(code, *args)` writes the work itself.
    """
    overload(function, jit_options=OPTIONS, strict=False)(for_numba)
    _FORMS[function] = when_read


class Stage:
    """Decorates `def name(s: SomeStruct) -> int`, whose result is a status: 0 for success."""

    def __init__(self, function: Callable[[Any], int]) -> None:
        self.function = function
        self.__doc__ = function.__doc__
        self._digest = source_digest(function.__module__)
        self._general: Any = None

    @property
    def is_compiled(self) -> bool:
        return self._general is not None

    def bind(self, struct: Struct) -> Routine:
        """The routine for any sizes, on this struct."""
        if self._general is None:
            with _LOCK:
                self._general = self._general or _compile(self.function, self._digest)
        return Routine(self._general, struct, self.function)

    def bind_small(self, struct: Struct, cost: float, **known: Array) -> Routine:
        """The routine for this struct's sizes, unless it takes very many multiplications (`cost`).

        `known` gives, for array fields, the entries that never change, and NaN for the others.
        The struct's int fields and integer arrays are taken as constants. An array that is written
        must not share its memory with another field.
        """
        if cost > _SIZED:
            return Routine(self.bind(struct).code, struct, self.function, **known)

        def build() -> Any:
            try:
                reading = Reader(_FORMS, struct, known, cost > _WRITTEN_OUT).read(self.function)
            except Unfusable:
                return self.bind(struct).code
            return MachineCode(object_code(assembly_of(reading), level=1))

        patterns = [(name, pattern.tobytes()) for name, pattern in known.items()]
        key = (self.function, cost > _WRITTEN_OUT, *_sizes(struct), *patterns)
        return Routine(_SIZED_CODE.get(key, build), struct, self.function, **known)


def _sizes(struct: Struct) -> list[Any]:
    sizes, fields = [], vars(struct)
    for name, (word, kind) in struct.layout.items():
        if kind == "int":
            sizes.append(struct._words[word])
        elif kind in ARRAY_KINDS and name in fields:
            sizes.append(fields[name].tobytes() if kind[0] == "I" else fields[name].shape)
    return sizes


class _Notice(event.Listener):
    """Says once that the wait is for the compiler. Loading from the cache runs no pass."""

    given = False

    def on_start(self, happening: Any = None) -> None:
        if not _Notice.given:
            _Notice.given = True
            print("estimkit: compiling kernels; later runs load them from disk.", file=sys.stderr)

    def on_end(self, happening: Any) -> None:
        pass


@functools.cache
def link_products() -> Any:
    """All kernels call one routine for their matrix products, by a name that each process binds."""
    code = _kept(f"product_{_PRODUCTS_DIGEST}", products.product_assembly)
    llvm.add_symbol(products.SYMBOL, code.address)
    return code


def _kept(name: str, write: Callable[[], str]) -> MachineCode:
    def build() -> bytes:
        assembly = write()
        _Notice().on_start()
        return object_code(assembly, level=2)

    return MachineCode(disk.kept(name, build))


def _compile(function: Any, digest: str) -> Any:
    link_products()
    name = f"{function.__name__}_{digest}"
    try:
        return _kept(name, lambda: assembly_of(Reader(_FORMS).read(function)))
    except Unfusable:
        return _by_numba(function, name)


def _by_numba(function: Any, name: str) -> Any:
    if numba.config.DISABLE_JIT:
        raise RuntimeError(
            "Numba compiles part of this filter, so it cannot run with NUMBA_DISABLE_JIT set. "
            "Unset it. To debug a model function, call it yourself or use check_model."
        )
    # Numba notices a change to a function's own file, but not to the files of what it calls.
    # Its cache is filed by name, so the name carries a digest of them all.
    copy = types.FunctionType(function.__code__, function.__globals__)
    copy.__qualname__ = name
    argument = StructType(next(iter(function.__annotations__.values())))
    signature, options = numba.int64(argument), {**_FLAGS, "pipeline_class": StagePipeline}
    with event.install_listener("numba:run_pass", _Notice()):
        try:
            return numba.cfunc(signature, cache=True, **options)(copy)
        except (RuntimeError, OSError):  # nowhere to write a cache
            return numba.cfunc(signature, **options)(copy)
