"""A copy of a function that sees tracing versions of NumPy, SciPy, math and a few builtins.

The real modules are never changed, so other threads and the function itself are unaffected.
"""

import builtins
import contextlib
import enum
import functools
import inspect
import logging
import random
import types
from collections.abc import Callable
from typing import Any

import numpy as np

from estimkit._compiler.library import registry, standins
from estimkit._compiler.snapshot import is_installed, names_in, package_of
from estimkit._compiler.trace.arrays import FixedArray, as_known, fresh, is_known
from estimkit._compiler.trace.graph import BUILTIN, LATEST, TRUTH, Scalar, Untraceable
from estimkit._compiler.trace.loops import COPY
from estimkit._compiler.trace.objects import is_proxy, proxy, target_of
from estimkit._compiler.trace.outside import FixedDict, FixedList, FixedTuple, obstacle_in

_LIBRARIES = ("numpy.", "scipy.", "math.", "builtins.", "estimkit._data.", "estimkit._compiler.")
_ATOMS = frozenset({float, int, bool, str, type(None), np.float64, Scalar})
_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)
_PLAIN_METHODS = frozenset(
    f"__{name}__" for name in ("init", "post_init", "repr", "str", "eq", "call", "replace")
)
_LEVELS = {"debug": 10, "info": 20, "warning": 30, "error": 40, "exception": 40, "critical": 50}


def from_library(value: Any) -> bool:
    module = value.__name__ if isinstance(value, types.ModuleType) else value.__module__
    return f"{module}.".startswith(_LIBRARIES)


@functools.lru_cache(maxsize=256)
def _has_plain_methods(kind: type) -> bool:
    """Whether a class has methods to rebind, and no operators."""
    classes = kind.__mro__[:-1]
    methods = {
        name for each in classes for name, member in vars(each).items() if inspect.isroutine(member)
    }
    special = {name for name in methods if name.startswith("__") and name.endswith("__")}
    useful = methods - special or "__call__" in methods
    return bool(useful) and special <= _PLAIN_METHODS and not any(map(from_library, classes))


def _drawing(method: Callable[..., Any]) -> Callable[..., Any]:
    def draw(*args: Any, **options: Any) -> Any:
        LATEST.drew = True
        if not is_known((args, *options.values())):
            raise Untraceable("it draws random numbers")
        return fresh(method(*as_known(args), **options))

    return draw


def _logging(logger: logging.Logger, name: str) -> Callable[..., Any]:
    if logger.isEnabledFor(_LEVELS[name]):
        return standins.refusal("it writes to a log")
    return lambda *args, **options: None


class Rebinder:
    """Rebinds a function, and through its globals and closure everything that it uses."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._package = package_of(function)
        self._done: dict[int, tuple[Any, Any]] = {}
        self._attributes: list[tuple[dict[str, Any], dict[str, Any]]] = []
        self._builtins = {**standins.BUILTINS, "__import__": self._import, "type": self._type}
        self.entry = self.rebind(function)

    def has_marks(self) -> bool:
        """Whether an attribute has been set on the copy of a function."""
        return any(
            list(map(id, now.values())) != list(map(id, before.values()))
            for now, before in self._attributes
        )

    def is_users(self, kind: type) -> bool:
        package = package_of(kind)
        is_own = package == self._package and package != "estimkit" and not from_library(kind)
        return is_own or not is_installed(package)

    def needs_proxy(self, value: Any) -> bool:
        kind: Any = value if isinstance(value, type) else type(value)
        if registry.parts_of(kind) or issubclass(kind, _GENERATORS):
            return True
        if issubclass(kind, (enum.Enum, BaseException, np.ndarray, dict, list, float, int, str)):
            return False
        if issubclass(kind, tuple):
            members = (each for name, each in vars(kind).items() if name[0] != "_")
            return any(isinstance(each, types.FunctionType | property) for each in members)
        if kind is value:
            return self.is_users(kind)
        special = issubclass(kind, types.ModuleType | types.SimpleNamespace | logging.Logger)
        return special or self.is_users(kind) or _has_plain_methods(kind)

    def rebind(self, value: Any) -> Any:
        if type(value) in _ATOMS or is_proxy(value):
            return value
        if id(value) in standins.STAND_INS:
            return standins.STAND_INS[id(value)]
        if type(value) is types.MethodType:
            return self._method(value)
        if id(value) not in self._done:
            self._done[id(value)] = (value, value)  # in case it holds itself
            self._done[id(value)] = (value, self._rebound(value))
        return self._done[id(value)][1]

    def _rebound(self, value: Any) -> Any:
        kind = type(value)
        if kind is np.ndarray:
            return FixedArray.of(value) if value.dtype.kind in "fiub" and value.ndim else value
        if kind is dict:
            return FixedDict({key: self.rebind(each) for key, each in value.items()})
        if kind in (list, tuple):
            return (FixedList if kind is list else FixedTuple)(map(self.rebind, value))
        if kind is types.FunctionType and not from_library(value):
            if value.__module__ == "logging" and value.__name__ in _LEVELS:
                return _logging(logging.root, value.__name__)
            obstacle = obstacle_in(value.__code__)
            return self._copy(value) if obstacle is None else standins.refusal(obstacle)
        if kind is functools.partial:
            options = {name: self.rebind(each) for name, each in value.keywords.items()}
            return functools.partial(
                self.rebind(value.func), *map(self.rebind, value.args), **options
            )
        if kind is np.vectorize and not (value.signature or value.excluded):
            return standins.vectorized(self.rebind(value.pyfunc), value.otypes)
        if package_of(kind) == "numba" and hasattr(value, "py_func"):
            return self.rebind(value.py_func)
        if package_of(kind) == "functools" and hasattr(value, "cache_info"):
            return self._unless_known(value, self.rebind(value.__wrapped__))
        if self.needs_proxy(value):
            return proxy(value, self)
        if isinstance(value, tuple) and hasattr(kind, "_make"):
            return value._make(map(self.rebind, value))  # type: ignore[attr-defined]
        if isinstance(value, type) or not callable(value):
            return value
        if isinstance(getattr(value, "__self__", None), _GENERATORS):
            return _drawing(value)
        module = str(getattr(value, "__module__", None))
        if kind is np.ufunc or module in ("numpy", "numpy.linalg"):
            return standins.accepting_lists(value)
        return self.library_call(value) if module.startswith(("numpy.", "scipy.")) else value

    def _method(self, method: types.MethodType) -> Any:
        owner, function = method.__self__, method.__func__
        if isinstance(owner, logging.Logger) and method.__name__ in _LEVELS:
            return _logging(owner, method.__name__)
        if isinstance(owner, _GENERATORS):
            return _drawing(method)
        if registry.parts_of(owner if isinstance(owner, type) else type(owner)):
            return self.member(owner, method.__name__)
        if from_library(function):
            return method
        self_ = self.rebind(owner)
        if self_ is owner and not isinstance(owner, type | enum.Enum | np.ndarray | dict | list):
            self_ = proxy(owner, self)
        return types.MethodType(self.rebind(function), self_)

    def member(self, target: Any, name: str) -> Any:
        value = getattr(target, name)
        kind: Any = target if isinstance(target, type) else type(target)
        if registry.parts_of(kind) is None or not callable(value) or isinstance(value, type):
            return self.rebind(value)
        form = registry.method_of(kind, name)
        if form is not None and not name.startswith("from_"):
            form = functools.partial(form, target)
        return self.library_call(value, form)

    def library_call(self, real: Any, form: Any = None) -> Callable[..., Any]:
        """Constants go to the function itself. Without a tracing form, so does the rest."""
        form = form or registry.form_of(real)

        def call(*args: Any, **options: Any) -> Any:
            args, options = (
                tuple(map(target_of, args)),
                {k: target_of(v) for k, v in options.items()},
            )
            owner = getattr(real, "__self__", None)
            if is_known((args, *options.values(), getattr(owner, "coef", None))):
                result = real(*as_known(args), **{k: as_known(v) for k, v in options.items()})
            elif form is not None:
                result = form(*args, **options)
            else:
                try:
                    result = real(*standins.arrays_for_lists(args, nested=False), **options)
                except Exception as error:
                    LATEST.stop = None
                    name = getattr(real, "__qualname__", type(real).__name__)
                    raise Untraceable(f"it calls {name}, which needs plain numbers") from error
            return proxy(result, self) if registry.parts_of(type(result)) else fresh(result)

        return call

    def _unless_known(self, cached: Any, copy: Any) -> Callable[..., Any]:
        def call(*args: Any, **options: Any) -> Any:
            if is_known((args, *options.values())) and not any(map(is_proxy, args)):
                return self.rebind(cached(*args, **options))
            return copy(*args, **options)

        return call

    def _import(self, *args: Any, **options: Any) -> Any:
        return self.rebind(builtins.__import__(*args, **options))

    @functools.cached_property
    def _type(self) -> type:
        def type_of(cls: Any, value: Any) -> Any:
            if type(value) is Scalar:
                kinds = {0: np.float64, BUILTIN: float, TRUTH: np.bool_, BUILTIN | TRUTH: bool}
                return self.rebind(kinds[value.kind])
            bases = (np.ndarray, list, tuple, dict) if from_library(type(value)) else ()
            return self.rebind(next((b for b in bases if isinstance(value, b)), value.__class__))

        members = {"__call__": type_of, "__instancecheck__": lambda _, v: isinstance(v, type)}
        return type("Type", (type,), members)("type", (), {})

    def _copy(self, function: types.FunctionType) -> types.FunctionType:
        scope = {"__builtins__": self._builtins, "__name__": function.__module__, COPY: True}
        cells = tuple(types.CellType() for _ in function.__closure__ or ())
        copy = types.FunctionType(function.__code__, scope, function.__name__, None, cells)
        self._done[id(function)] = (function, copy)
        copy.__defaults__ = tuple(map(self.rebind, function.__defaults__ or ()))
        copy.__kwdefaults__ = {
            k: self.rebind(v) for k, v in (function.__kwdefaults__ or {}).items()
        }
        copy.__dict__.update({k: self.rebind(v) for k, v in vars(function).items()})
        self._attributes.append((vars(copy), dict(vars(copy))))
        for name in names_in(function.__code__):
            if name in function.__globals__:
                scope[name] = self.rebind(function.__globals__[name])
        for cell, original in zip(cells, function.__closure__ or (), strict=True):
            with contextlib.suppress(ValueError):  # the cell is empty
                cell.cell_contents = self.rebind(original.cell_contents)
        return copy
