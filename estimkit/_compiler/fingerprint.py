"""A key that changes whenever anything that a trace could depend on does.

With equal keys, tracing again would give the same record, so it can be skipped. Anything that
cannot be seen into has no key, and is traced on every call.
"""

import dis
import functools
import types
from collections.abc import Callable, Hashable
from contextvars import ContextVar
from typing import Any, Generic, TypeVar

import numpy as np

from estimkit._compiler.cache import CodeCache
from estimkit._compiler.snapshot import Snapshot, names_in
from estimkit._compiler.trace.rebind import from_library

Item = TypeVar("Item")

# The functions that are to run in Python for now, although they could be compiled.
IN_PYTHON: ContextVar[tuple[Any, ...]] = ContextVar("IN_PYTHON", default=())
_LARGEST_ARRAY = 1 << 18  # bytes
_PLAIN = frozenset({int, bool, str, type(None)})
# Names through which a function can reach what its globals and closure do not show.
_WAYS_OUT = frozenset(
    {"open", "eval", "exec", "input", "globals", "vars", "getattr", "__import__", "random"}
    | {"load", "loadtxt", "genfromtxt", "fromfile", "memmap", "io"}
)


class _Opaque(Exception):
    pass


def fingerprint(value: Any) -> Hashable | None:
    """Objects take part by defining `_identity()`, which gives what they consist of."""
    if IN_PYTHON.get():
        return None
    try:
        return _key(value, [])
    except (_Opaque, RecursionError):
        return None


class FingerprintCache(Generic[Item]):
    """Things built from an object, which serve any object with the same fingerprint.

    A built thing holds parts of the object that it came from, and the user may change those. So
    it serves only while they are as they were.
    """

    def __init__(self, capacity: int) -> None:
        self._slots: CodeCache[list[tuple[Item, Snapshot]]] = CodeCache(capacity)

    def get(self, source: Any, variant: Hashable, build: Callable[[], Item]) -> Item:
        key = fingerprint(source)
        if key is None:
            return build()
        slot = self._slots.get((key, variant), list)
        for item, snapshot in slot[:1]:
            if not snapshot.changed():
                return item
        item = build()
        slot[:] = [(item, Snapshot(source._identity()))]
        return item


def _key(value: Any, functions: list[Any]) -> Hashable:
    kind: Any = type(value)
    if kind is np.ndarray:
        if value.nbytes > _LARGEST_ARRAY or value.dtype.hasobject:
            raise _Opaque
        return (value.shape, value.dtype, value.tobytes())
    if kind in _PLAIN or (kind is float and value):
        return (kind, value)
    if kind is tuple or kind is list:
        return (kind, *[None if each is None else _key(each, functions) for each in value])
    if kind is dict:
        return (kind, _key(list(value), functions), _key(list(value.values()), functions))
    if hasattr(kind, "_identity"):
        return (kind, _key(value._identity(), functions))
    if isinstance(value, float | np.generic):
        return (kind, repr(value))
    if kind is np.poly1d:
        return (kind, _key(value.coeffs, functions))
    if kind is functools.partial:
        return (kind, _key((value.func, value.args, value.keywords), functions))
    if kind is types.FunctionType and not from_library(value):
        return _function_key(value, functions)
    if kind is np.ufunc or (kind is types.ModuleType and _is_pure(value.__name__)):
        return value
    if callable(value) and _is_pure(getattr(value, "__module__", None) or ""):
        if isinstance(getattr(value, "__self__", None), types.NoneType | types.ModuleType):
            if getattr(value, "__name__", "open") not in _WAYS_OUT:  # an instance has no name
                return value
    raise _Opaque


def _is_pure(module: str) -> bool:
    return module in ("numpy", "numpy.linalg", "math")


@functools.lru_cache(maxsize=1024)
def _is_closed(code: types.CodeType) -> bool:
    inner = (each for each in code.co_consts if isinstance(each, types.CodeType))
    imports = dis.opmap["IMPORT_NAME"] in code.co_code[::2]
    return not imports and _WAYS_OUT.isdisjoint(code.co_names) and all(map(_is_closed, inner))


def _function_key(function: Any, functions: list[Any]) -> Hashable:
    if function in functions:
        return functions.index(function)
    functions.append(function)
    code, scope = function.__code__, function.__globals__
    if not _is_closed(code):
        raise _Opaque
    try:
        cells = [cell.cell_contents for cell in function.__closure__ or ()]
    except ValueError:
        raise _Opaque from None
    reached = [scope.get(name) for name in names_in(code)]
    extras = (function.__defaults__, function.__kwdefaults__, function.__dict__ or None)
    return (function, code, _key((*reached, *cells, *extras), functions))
