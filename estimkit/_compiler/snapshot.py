"""The changeable things that a function can reach, as they were at one moment."""

import collections
import contextlib
import functools
import math
import operator
import sys
import sysconfig
import types
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

_MISSING = object()
_ATOMS = frozenset({int, float, bool, complex, str, bytes, type(None), np.float64, np.int64})
_INSTALLED = tuple(sysconfig.get_paths()[name] for name in ("stdlib", "purelib", "platlib"))
_BY_ANY_NAME = frozenset({"getattr", "setattr", "vars", "__dict__", "asdict", "astuple"})


@functools.lru_cache(maxsize=1024)
def names_in(code: types.CodeType) -> tuple[str, ...]:
    """Every global and attribute name that a function's code, nested code included, uses."""
    inner = (names_in(each) for each in code.co_consts if isinstance(each, types.CodeType))
    return tuple(sorted(set(code.co_names).union(*inner)))


def package_of(value: Any) -> str:
    if isinstance(value, functools.partial):
        return package_of(value.func)
    name = value.__name__ if isinstance(value, types.ModuleType) else None
    return str(name or getattr(value, "__module__", None) or type(value).__module__).split(".")[0]


@functools.lru_cache(maxsize=1024)
def is_installed(package: str) -> bool:
    """Whether it is a library, and not code that the user is working on."""
    if package == "estimkit" or package in sys.stdlib_module_names:
        return True
    file = getattr(sys.modules.get(package), "__file__", None) or ""
    return package != "__main__" and (file.startswith(_INSTALLED) or "site-packages" in file)


class Snapshot:
    """Follows globals, closures, containers, arrays, and the attributes that the code names.

    Of a library's objects it sees only the arrays, and it never enters a library's code.
    """

    def __init__(self, roots: Iterable[Any], largest: float = math.inf) -> None:
        """Arrays and containers with more than `largest` entries are passed over."""
        self._largest = largest
        self._same: list[Callable[[], Any]] = []
        self._equal: list[Callable[[], Any]] = []
        self._objects: list[Any] = []
        self._copies: list[Any] = []
        self._undo: list[tuple[Callable[[], bool], Callable[[], Any]]] = []
        self._waiting = list(roots)
        self._own = {package_of(each) for each in self._waiting if callable(each)}
        self._own -= {"numpy", "scipy", "estimkit", *sys.stdlib_module_names}
        self._names: set[str] = set()
        self._holders: list[tuple[Any, set[str]]] = []
        seen: dict[int, Any] = {}
        while self._waiting:
            while self._waiting:
                value = self._waiting.pop()
                if type(value) not in _ATOMS and id(value) not in seen:
                    seen[id(value)] = value
                    self._visit(value)
            for holder, done in self._holders:
                self._attributes(holder, done)

    def __bool__(self) -> bool:
        """Whether anything could change."""
        return bool(self._same or self._equal)

    def changed(self) -> bool:
        if not all(map(operator.is_, map(operator.call, self._same), self._objects)):
            return True
        return list(map(operator.call, self._equal)) != self._copies

    def restore(self) -> bool:
        """Undo every change, and say whether there was one."""
        if not self.changed():
            return False
        for is_intact, undo in self._undo:
            if not is_intact():
                undo()
        return True

    def _watch(self, read: Callable[[], Any], write: Any, by_value: bool = False) -> None:
        before = read()
        (self._equal if by_value else self._same).append(read)
        (self._copies if by_value else self._objects).append(before)
        if write is not None:
            compare = operator.eq if by_value else operator.is_
            self._undo.append((lambda: compare(read(), before), lambda: write(before)))
        if not by_value:
            self._waiting.append(before)

    def _is_foreign(self, value: Any) -> bool:
        return (package := package_of(value)) not in self._own and is_installed(package)

    def _visit(self, value: Any) -> None:
        kind: Any = type(value)
        if issubclass(kind, np.ndarray):
            array = np.asarray(value)
            if array.size > self._largest or (array.flags.owndata and not array.flags.writeable):
                return
            copy = array.copy() if array.dtype.hasobject else None  # keeps its entries alive

            def refill(data: bytes) -> None:
                array[...] = np.ndarray(array.shape, array.dtype, data) if copy is None else copy

            self._watch(array.tobytes, refill, by_value=True)
        elif issubclass(kind, dict | list | set | collections.deque):
            if len(value) <= self._largest:
                self._container(value)
        elif issubclass(kind, tuple | frozenset):
            self._waiting += value
        elif kind is functools.partial:
            self._waiting += [value.func, value.args, value.keywords]
        elif kind is types.MethodType:
            self._waiting += [value.__func__, value.__self__]
        elif kind in (staticmethod, classmethod):
            self._waiting.append(value.__func__)
        elif kind is property:
            self._waiting += [value.fget, value.fset]
        elif kind is types.FunctionType:
            if not self._is_foreign(value):
                self._function(value)
        elif hasattr(kind, "_identity"):
            for name in [name for name in vars(value) if name[-1] != "_" or name == "_learned_"]:
                self._entry(vars(value), name)
        elif issubclass(kind, type | types.ModuleType):
            if not self._is_foreign(value):
                self._holders.append((value, set()))
                self._waiting += getattr(value, "__bases__", ())
        elif kind is types.SimpleNamespace or not self._is_foreign(kind):
            self._holders.append((value, set()))
            self._waiting.append(kind)
        elif hasattr(kind, "to_numpy") and np.prod(getattr(value, "shape", 0)) <= self._largest:
            self._watch(lambda: np.asarray(value.to_numpy()).tobytes(), None, by_value=True)
        elif package_of(kind) != "estimkit":
            names = [*getattr(value, "__dict__", ()), *slots_of(kind)]
            for name in names:
                part = getattr(value, name, None)
                if type(part) is np.ndarray or name == "pyfunc":
                    self._attribute(value, name)
                elif package_of(kind) == "scipy" and name.startswith(("_delegate", "_spline")):
                    self._waiting.append(part)

    def _container(self, value: Any) -> None:
        is_dict = isinstance(value, dict)
        before = list(value.items() if is_dict else value)

        def refill(_: Any) -> None:
            value.clear()
            (value.update if isinstance(value, dict | set) else value.extend)(before)

        def identities() -> list[int]:
            return [*map(id, value), *(map(id, value.values()) if is_dict else ())]

        self._watch(identities, refill, by_value=True)
        self._waiting += value.values() if is_dict else value

    def _entry(self, scope: dict[str, Any], name: str) -> None:
        def write(before: Any) -> None:
            scope.pop(name) if before is _MISSING else scope.update({name: before})

        self._watch(functools.partial(scope.get, name, _MISSING), write)

    def _attribute(self, holder: Any, name: str) -> None:
        def write(before: Any) -> None:
            delattr(holder, name) if before is _MISSING else setattr(holder, name, before)

        if isinstance(holder, type):
            self._watch(functools.partial(vars(holder).get, name, _MISSING), write)
        else:
            self._watch(functools.partial(getattr, holder, name, _MISSING), write)

    def _function(self, function: Any) -> None:
        names = names_in(function.__code__)
        self._names.update(names)
        for name in names:
            value = function.__globals__.get(name, _MISSING)
            if isinstance(value, types.ModuleType):
                self._waiting.append(value)
            elif value is not _MISSING:
                self._entry(function.__globals__, name)
        for cell in function.__closure__ or ():
            with contextlib.suppress(ValueError):  # the cell is empty
                self._attribute(cell, "cell_contents")
        self._waiting += [function.__defaults__, function.__kwdefaults__]
        if vars(function):
            self._holders.append((function, set()))

    def _attributes(self, holder: Any, done: set[str]) -> None:
        kind: Any = type(holder)
        scope = getattr(holder, "__dict__", None)
        is_class, slots = isinstance(holder, type), slots_of(kind)
        present = {*(scope or ()), *slots}
        if is_class:
            special = {name for name in present if name.startswith("__")}
            methods = {
                name for name in special if isinstance(vars(holder)[name], types.FunctionType)
            }
            wanted = present & self._names - special | methods - {"__init__", "__repr__"}
        elif isinstance(holder, types.ModuleType):
            wanted = present & self._names
        else:  # an attribute may be yet to come
            wanted = self._names | (present if self._names & _BY_ANY_NAME else set())
        for name in wanted - done:
            if is_class or name in slots:
                self._attribute(holder, name)
            elif scope is not None:
                if not isinstance(getattr(kind, name, None), functools.cached_property):
                    self._entry(scope, name)
        done |= wanted


@functools.lru_cache(maxsize=256)
def slots_of(kind: type) -> list[str]:
    members = (
        each for base in kind.__mro__[:-1] if base is not type for each in vars(base).items()
    )
    return [
        name
        for name, member in members
        if isinstance(member, types.MemberDescriptorType) and not name.startswith("__")
    ]


@contextlib.contextmanager
def leaving_no_mark(*functions: Any) -> Iterator[None]:
    """For calls with made-up arguments, which must not trip a latch in the user's objects."""
    snapshot = Snapshot(functions)
    try:
        yield
    finally:
        snapshot.restore()
