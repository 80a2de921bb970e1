"""A key that changes whenever anything that a trace could depend on does.

With equal keys, tracing again would give the same record, so it can be skipped. Anything that
cannot be seen into has no key, and is traced on every call.
"""

import abc
import dis
import enum
import functools
import operator
import types
import typing
from collections.abc import Callable, Hashable
from contextvars import ContextVar
from typing import Any, Generic, TypeVar

import numpy as np

from estimkit._compiler.cache import CodeCache
from estimkit._compiler.library.registry import parts_of
from estimkit._compiler.snapshot import Snapshot, is_installed, names_in, package_of, slots_of
from estimkit._compiler.trace.rebind import from_library

Item = TypeVar("Item")

# The functions that are to run in Python for now, although they could be compiled.
IN_PYTHON: ContextVar[tuple[Any, ...]] = ContextVar("IN_PYTHON", default=())
_LARGEST_ARRAY = 1 << 18  # bytes
_LARGEST_TABLE = 1 << 21  # the same, for an array that a function reads
_MOST_OBJECTS = 500
_PLAIN = frozenset({int, bool, str, range, type(None)})
_OWN_KEYS = frozenset({str, type(None)})  # no other key equals one of these
_NEUTRAL_BASES = (object, abc.ABC, typing.Generic, tuple)
# Names through which a function can reach what its globals and closure do not show.
_WAYS_OUT = frozenset(
    {"open", "eval", "exec", "input", "globals", "vars", "getattr", "__import__", "random", "rvs"}
    | {"load", "loadtxt", "genfromtxt", "fromfile", "memmap", "io", "datasets"}
)
_PURE = frozenset(
    {"numpy", "scipy", "math", "cmath", "bisect", "itertools", "functools", "operator"}
)


class _Opaque(Exception):
    pass


def fingerprint(value: Any, seen: list[Any] | None = None) -> Hashable | None:
    """Objects take part by defining `_identity()`, which gives what they consist of.

    The user's functions and objects are added to `seen`.
    """
    if IN_PYTHON.get():
        return None
    try:
        return _key(value, [] if seen is None else seen)
    except (_Opaque, RecursionError):
        return None


class FingerprintCache(Generic[Item]):
    """Things built from an object, which serve any object with the same fingerprint.

    A built thing holds parts of the object that it came from, and the user may change those. So
    it serves only while they are as they were. It serves other parts, that are merely equal, only
    if it `is_shareable`: one that calls them in Python might change the wrong ones.
    """

    def __init__(self, capacity: int, is_shareable: Callable[[Item], bool]) -> None:
        self._slots: CodeCache[list[tuple[Item, Snapshot, list[Any]]]] = CodeCache(capacity)
        self._is_shareable = is_shareable

    def get(self, source: Any, variant: Hashable, build: Callable[[], Item]) -> Item:
        parts: list[Any] = []
        if (key := fingerprint(source, parts)) is None:
            return build()
        slot = self._slots.get((key, variant), list)
        for item, snapshot, own in slot[:1]:
            if not snapshot.changed():
                if all(map(operator.is_, parts, own)) or self._is_shareable(item):
                    return item
        item = build()
        slot[:] = [(item, Snapshot(source._identity()), parts)]
        return item


def _key(value: Any, seen: list[Any]) -> Hashable:
    kind: Any = type(value)
    if kind is np.ndarray:
        if value.nbytes > (_LARGEST_TABLE if seen else _LARGEST_ARRAY) or value.dtype.hasobject:
            raise _Opaque
        return (value.shape, value.dtype, value.tobytes())
    if kind in _PLAIN or (kind is float and value):
        return (kind, value)
    if kind is tuple or kind is list:
        return (kind, *[each if type(each) in _OWN_KEYS else _key(each, seen) for each in value])
    if kind is dict:
        return (kind, _key(list(value), seen), _key(list(value.values()), seen))
    if hasattr(kind, "_identity"):
        return (kind, _key(value._identity(), seen))
    if isinstance(value, float | complex | np.generic):
        return (kind, repr(value))
    if kind is np.ufunc or isinstance(value, enum.Enum | enum.EnumType):
        return value
    if kind is types.MethodType:
        owner = value.__self__
        function = value.__name__ if parts_of(type(owner)) else value.__func__
        return (kind, _key((function, owner), seen))
    if kind in (staticmethod, classmethod, property):
        return (kind, _key(value.fget if kind is property else value.__func__, seen))
    if _is_pure(value):
        return value
    for position, each in enumerate(seen):
        if each is value:
            return position
    if len(seen) > _MOST_OBJECTS:
        raise _Opaque
    seen.append(value)
    if kind is types.FunctionType and not from_library(value):
        return _function_key(value, seen)
    if kind is functools.partial:
        return (kind, _key((value.func, value.args, value.keywords), seen))
    if parts := parts_of(kind):
        return (kind, _key(parts(value), seen))
    if kind is types.SimpleNamespace:
        return (kind, _key(vars(value), seen))
    if isinstance(value, type):
        return _class_key(value, seen)
    if not _is_users(kind):
        raise _Opaque
    slots = [getattr(value, name, None) for name in slots_of(kind)]
    entries = tuple(value) if isinstance(value, tuple) else ()
    return _key((kind, getattr(value, "__dict__", None), slots, entries), seen)


def _is_users(kind: type) -> bool:
    bases = (base for base in kind.__mro__ if base not in _NEUTRAL_BASES)
    return kind not in _NEUTRAL_BASES and not any(is_installed(package_of(base)) for base in bases)


def _is_pure(value: Any) -> bool:
    """Whether it is a library's module, class or function whose results never change."""
    if type(value) is types.ModuleType:
        path = value.__name__
    elif callable(value) and not parts_of(type(value)):
        if not isinstance(getattr(value, "__self__", None), types.NoneType | types.ModuleType):
            return False
        # An instance has no name, or like `vectorize` holds a function of the user's.
        if hasattr(value, "pyfunc") or not hasattr(value, "__name__"):
            return False
        path = f"{getattr(value, '__module__', None)}.{value.__name__}"
    else:
        return False
    names = path.split(".")
    is_builtin = names[0] == "builtins" and type(value) in (type, types.BuiltinFunctionType)
    return (is_builtin or names[0].lstrip("_") in _PURE) and _WAYS_OUT.isdisjoint(names)


def _class_key(kind: type, seen: list[Any]) -> Hashable:
    if not _is_users(kind):
        raise _Opaque
    members = [
        member
        for base in kind.__mro__
        if base not in _NEUTRAL_BASES
        for name, member in vars(base).items()
        if _may_matter(name, member)
    ]
    return (kind, _key(members, seen))


def _may_matter(name: str, member: Any) -> bool:
    """Not what Python, `dataclass` or `NamedTuple` has put in a class."""
    if isinstance(member, types.FunctionType | classmethod | staticmethod):
        function: Any = getattr(member, "__func__", member)
        is_made = (
            getattr(function, "__code__", None) and function.__code__.co_filename == "<string>"
        )
        return (
            name != "__repr__"
            and not is_made
            and package_of(function) not in ("collections", "dataclasses")
        )
    is_field = hasattr(type(member), "__set__") and package_of(type(member)) in (
        "builtins",
        "_collections",
        "collections",
    )
    return isinstance(member, property) or not (
        is_field or name.startswith(("__", "_abc_", "_field"))
    )


@functools.lru_cache(maxsize=1024)
def _is_closed(code: types.CodeType) -> bool:
    inner = (each for each in code.co_consts if isinstance(each, types.CodeType))
    imports = dis.opmap["IMPORT_NAME"] in code.co_code[::2]
    return not imports and _WAYS_OUT.isdisjoint(code.co_names) and all(map(_is_closed, inner))


def _function_key(function: Any, seen: list[Any]) -> Hashable:
    code, scope = function.__code__, function.__globals__
    if not _is_closed(code):
        raise _Opaque
    try:
        cells = [cell.cell_contents for cell in function.__closure__ or ()]
    except ValueError:
        raise _Opaque from None
    reached = [scope.get(name) for name in names_in(code)]
    extras = (function.__defaults__, function.__kwdefaults__, function.__dict__ or None)
    return (function, code, _key((*reached, *cells, *extras), seen))
