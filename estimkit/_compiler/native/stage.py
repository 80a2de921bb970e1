"""Stages: routines written once in Python, and compiled in one of two ways.

Numba compiles a stage for every size, and caches it on disk. A stage whose control flow does not
depend on the data can also be traced for one small size, with known zeros left out.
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
from numba.extending import register_jitable

from estimkit._compiler.native import products
from estimkit._compiler.native.internals import NO_REFERENCE_COUNTS
from estimkit._compiler.native.intrinsics import StructType
from estimkit._compiler.native.pipelines import KernelPipeline, StagePipeline
from estimkit._compiler.native.sources import source_digest
from estimkit._compiler.native.struct import Routine, Struct
from estimkit._compiler.specialize import specialize
from estimkit._data.types import Array

Function = TypeVar("Function", bound=Callable[..., Any])

# Kernels allocate nothing, so they do without reference counts. NaN keeps its meaning.
_FLAGS = {**NO_REFERENCE_COUNTS, "error_model": "numpy", "fastmath": {"contract"}}
OPTIONS = {**_FLAGS, "pipeline_class": KernelPipeline, "no_cfunc_wrapper": True}
_PRODUCTS_DIGEST = source_digest(products.__name__)
# Above this many multiplications, tracing costs more time than it saves and BLAS catches up.
SPECIALIZE_BELOW = 1200
_LOCK = threading.RLock()


def kernel(function: Function) -> Function:
    """Let stages call a function. It stays an ordinary Python function too."""
    return register_jitable(**OPTIONS)(function)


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
        """The routine that Numba compiled, for this struct."""
        if self._general is None:
            with _LOCK:
                link_products()
                kind = StructType(next(iter(self.function.__annotations__.values())))
                self._general = self._general or _compile(self.function, kind, self._digest)
        return Routine(self._general, struct, self.function)

    def bind_small(self, struct: Struct, cost: float, **known: Array) -> Routine:
        """The routine traced for this struct's sizes, if it takes few multiplications (`cost`).

        `known` gives, for array fields, the entries that never change, and NaN for the others.
        The struct's int fields and integer arrays are taken as constants.
        """
        is_small = cost <= SPECIALIZE_BELOW
        code = specialize(self.function, struct, known) if is_small else self.bind(struct).code
        return Routine(code, struct, self.function, **known)


class _Notice(event.Listener):
    """Says once that the wait is for the compiler. Loading from the cache runs no pass."""

    given = False

    def on_start(self, happening: Any) -> None:
        if not _Notice.given:
            _Notice.given = True
            print("estimkit: compiling kernels; later runs load them from disk.", file=sys.stderr)

    def on_end(self, happening: Any) -> None:
        pass


@functools.cache
def link_products() -> Any:
    """All kernels call one routine for their matrix products, by a name that each process binds."""
    code = _compile(products.product_at, numba.int64, _PRODUCTS_DIGEST)
    llvm.add_symbol(products.SYMBOL, code.address)
    return code


def _compile(function: Any, argument: Any, digest: str) -> Any:
    if numba.config.DISABLE_JIT:
        raise RuntimeError(
            "estimkit's filters are machine code, so they cannot run with NUMBA_DISABLE_JIT set. "
            "Unset it. To debug a model function, call it yourself or use check_model."
        )
    # Numba notices a change to a function's own file, but not to the files of what it calls.
    # Its cache is filed by name, so the name carries a digest of them all.
    copy = types.FunctionType(function.__code__, function.__globals__)
    copy.__qualname__ = f"{function.__name__}_{digest}"
    signature, options = numba.int64(argument), {**_FLAGS, "pipeline_class": StagePipeline}
    with event.install_listener("numba:run_pass", _Notice()):
        try:
            return numba.cfunc(signature, cache=True, **options)(copy)
        except (RuntimeError, OSError):  # nowhere to write a cache
            return numba.cfunc(signature, **options)(copy)
