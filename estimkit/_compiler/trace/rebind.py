"""A copy of a function that sees tracing versions of NumPy, math and a few builtins.

The real modules are never changed, so other threads and the function itself are unaffected.
"""

import builtins
import contextlib
import functools
import inspect
import math
import types
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import scipy.linalg

from estimkit._compiler.trace import elementwise, matrices
from estimkit._compiler.trace.arrays import (
    FUNCTIONS,
    TracedArray,
    as_known,
    is_known,
    is_traced,
    plain,
    traced,
)
from estimkit._compiler.trace.graph import Scalar, Untraceable
from estimkit._compiler.trace.outside import FixedArray, FixedDict, FixedList, obstacle_in

_LIBRARIES = ("numpy.", "scipy.", "math.", "builtins.", "estimkit._data.", "estimkit._compiler.")
_LONGEST = 1000  # a longer list or dict is taken to be data
_PLAIN_METHODS = frozenset(
    f"__{name}__" for name in ("init", "post_init", "repr", "str", "eq", "call", "replace")
)


def _when_traced(real: Callable[..., Any], tracing: Callable[..., Any]) -> Callable[..., Any]:
    def either(*args: Any, **options: Any) -> Any:
        if is_known(args):
            return real(*map(as_known, args), **options)
        return traced(tracing(*args, **options))

    return either


def _is_double(dtype: Any) -> bool:
    return dtype is None or dtype is _Float or dtype is _Float64 or np.dtype(dtype) == np.float64


def _creator(real: Callable[..., Any]) -> Callable[..., Any]:
    """A maker of float arrays, changed to make arrays that a recording scalar can be put in."""

    def create(*args: Any, **options: Any) -> Any:
        if args[1:] and any(args[-1] is kind for kind in (_Float, _Float64, np.float64)):
            args, options = args[:-1], {**options, "dtype": args[-1]}
        if "dtype" in options and _is_double(options["dtype"]):
            options["dtype"] = object if is_traced(args) else np.float64
        if real is np.asarray and isinstance(args[0], TracedArray):
            return args[0]
        result = real(*_arrays_for_lists(args, nested=False), **options)
        if real in (np.empty, np.empty_like) and result.dtype in (np.float64, object):
            result = np.full(result.shape, np.nan)
        return traced(result.astype(object) if result.dtype == np.float64 else result)

    return create


def _arrays_for_lists(args: Iterable[Any], nested: bool = True) -> Iterator[Any]:
    for arg in args:
        listed = isinstance(arg, list | tuple) and is_traced(arg)
        whole = listed and (nested or not any(hasattr(each, "__len__") for each in arg))
        yield traced(plain(arg)) if whole else arg


def _accepting_lists(real: Callable[..., Any]) -> Callable[..., Any]:
    """NumPy looks for hooks on its arguments, but not inside lists."""

    nested = isinstance(real, np.ufunc) or real in FUNCTIONS

    def call(*args: Any, **options: Any) -> Any:
        if real is np.concatenate:
            args = (list(_arrays_for_lists(args[0])), *args[1:])
        return traced(real(*_arrays_for_lists(args, nested), **options))

    if isinstance(real, np.ufunc):
        call.__dict__.update(outer=real.outer, reduce=real.reduce, accumulate=real.accumulate)
    return call


def _extreme(real: Callable[..., Any], pair: Callable[..., Any]) -> Callable[..., Any]:
    def extreme(*args: Any, **options: Any) -> Any:
        values = list(args[0]) if len(args) == 1 else list(args)
        if options or not any(type(value) is Scalar for value in values):
            return real(values, **options)
        return functools.reduce(pair, values)

    return extreme


class _FloatLike(type):
    def __instancecheck__(cls, value: Any) -> bool:
        return isinstance(value, float | Scalar)


class _Float(metaclass=_FloatLike):
    """Stands for `float`, as a conversion, a dtype and in isinstance."""

    dtype = np.dtype(np.float64)

    def __new__(cls, value: Any = 0.0) -> Any:
        return plain(value).item() if is_traced(value) else float(value)


class _Float64(_Float):
    def __new__(cls, value: Any = 0.0) -> Any:
        return traced(plain(value)) if is_traced(value) else np.float64(value)


def _block_diag(*blocks: Any) -> Any:
    parts = [np.atleast_2d(plain(block)) for block in blocks]
    return traced(np.block([
        [a if i == j else np.zeros((len(a), b.shape[1])) for j, b in enumerate(parts)]
        for i, a in enumerate(parts)
    ]))  # fmt: skip


_CREATORS = (
    *(np.array, np.asarray, np.asanyarray, np.zeros, np.ones, np.empty, np.full, np.eye),
    *(np.identity, np.diag, np.zeros_like, np.ones_like, np.empty_like, np.full_like, np.copy),
)
_STAND_INS: dict[int, Any] = {
    id(float): _Float,
    id(np.float64): _Float64,
    id(max): _extreme(max, elementwise.maximum),
    id(min): _extreme(min, elementwise.minimum),
    id(np.isscalar): lambda value: type(value) is Scalar or np.isscalar(value),
    id(scipy.linalg.expm): _when_traced(scipy.linalg.expm, lambda A: matrices.expm(plain(A))),
    id(scipy.linalg.block_diag): _when_traced(scipy.linalg.block_diag, _block_diag),
    **{
        id(real): _when_traced(real, FUNCTIONS[getattr(np.linalg, real.__name__)])
        for real in (scipy.linalg.solve, scipy.linalg.inv, scipy.linalg.det, scipy.linalg.norm)
    },
    **{id(real): _creator(real) for real in _CREATORS},  # type: ignore[arg-type]
    **{
        id(getattr(math, name)): _when_traced(getattr(math, name), tracing)
        for name, tracing in elementwise.MATH.items()
    },
}
_BUILTINS = {**vars(builtins), **{f.__name__: _STAND_INS[id(f)] for f in (float, max, min)}}


class _Proxy:
    """A module or an object, whose functions and methods are rebound as they are looked up."""

    def __init__(self, target: Any, rebinder: "Rebinder") -> None:
        self.__dict__.update(_target=target, _rebinder=rebinder)

    def __getattr__(self, name: str) -> Any:
        return self._rebinder.rebind(getattr(self._target, name))

    def __setattr__(self, name: str, value: Any) -> None:
        raise Untraceable(f"it changes the attribute {name!r} as it runs")

    def __call__(self, *args: Any, **options: Any) -> Any:
        return self._rebinder.entry(self._target)(*args, **options)

    def __eq__(self, other: Any) -> Any:
        return self._target == (other._target if type(other) is _Proxy else other)

    def __hash__(self) -> int:
        return hash(self._target)

    @property  # type: ignore[misc]
    def __class__(self) -> Any:
        return type(self._target)


def _has_plain_methods(kind: type) -> bool:
    """Whether a class is the user's own, with methods to rebind and no operators to imitate."""
    classes = kind.__mro__[:-1]
    methods = {
        name for each in classes for name, member in vars(each).items() if inspect.isroutine(member)
    }
    special = {name for name in methods if name.startswith("__") and name.endswith("__")}
    useful = methods - special or "__call__" in methods
    return bool(useful) and special <= _PLAIN_METHODS and not any(map(from_library, classes))


def _refusal(reason: str) -> Callable[..., Any]:
    def refuse(*args: Any, **options: Any) -> Any:
        raise Untraceable(reason)

    return refuse


@functools.lru_cache(maxsize=1024)
def names_in(code: types.CodeType) -> tuple[str, ...]:
    """Every global and attribute name that a function's code, nested code included, uses."""
    inner = (names_in(each) for each in code.co_consts if isinstance(each, types.CodeType))
    return tuple(sorted(set(code.co_names).union(*inner)))


def from_library(value: Any) -> bool:
    module = value.__name__ if isinstance(value, types.ModuleType) else value.__module__
    return f"{module}.".startswith(_LIBRARIES)


class Rebinder:
    """Rebinds a function, and through its globals and closure every function that it calls."""

    def __init__(self) -> None:
        self._copies: dict[types.FunctionType, types.FunctionType] = {}
        self._proxies: dict[int, _Proxy] = {}
        self._builtins = {**_BUILTINS, "__import__": self._import}

    def rebind(self, value: Any) -> Any:
        if id(value) in _STAND_INS:
            return _STAND_INS[id(value)]
        kind = type(value)
        if kind in (float, int, str, _Proxy) or isinstance(value, type):
            return value
        if kind is np.ndarray:
            return FixedArray.of(value) if value.dtype == np.float64 and value.ndim else value
        if kind in (list, tuple, dict):
            return self._container(value)
        if isinstance(value, types.ModuleType) or _has_plain_methods(kind):
            return self._proxy(value)
        if not callable(value):
            return value
        if isinstance(value, np.ufunc) or getattr(value, "__module__", None) in (
            "numpy",
            "numpy.linalg",
        ):
            return _accepting_lists(value)
        if isinstance(value, functools.partial):
            return functools.partial(self.rebind(value.func), *value.args, **value.keywords)
        if isinstance(value, types.FunctionType):
            if from_library(value):
                return value
            obstacle = obstacle_in(value.__code__)
            return self._copy(value) if obstacle is None else _refusal(obstacle)
        if isinstance(value, types.MethodType):
            if from_library(value.__func__):
                return value
            return types.MethodType(self.rebind(value.__func__), self._proxy(value.__self__))
        if hasattr(value, "py_func"):  # compiled by Numba
            return self.rebind(value.py_func)
        return value

    def entry(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """The function that tracing starts from, which may be an object with `__call__`."""
        method = function.__call__  # type: ignore[operator]
        return self.rebind(method if isinstance(method, types.MethodType) else function)

    def _proxy(self, target: Any) -> _Proxy:
        return self._proxies.setdefault(id(target), _Proxy(target, self))

    def _container(self, value: Any) -> Any:
        rebind = self.rebind if len(value) <= _LONGEST else lambda each: each
        if type(value) is dict:
            return FixedDict({key: rebind(each) for key, each in value.items()})
        return (FixedList if type(value) is list else tuple)(map(rebind, value))

    def _import(self, *args: Any, **options: Any) -> Any:
        return self.rebind(builtins.__import__(*args, **options))

    def _copy(self, function: types.FunctionType) -> types.FunctionType:
        if function in self._copies:
            return self._copies[function]
        scope: dict[str, Any] = {"__builtins__": self._builtins, "__name__": function.__module__}
        cells = tuple(types.CellType() for _ in function.__closure__ or ())
        copy = types.FunctionType(function.__code__, scope, function.__name__, None, cells)
        self._copies[function] = copy
        copy.__defaults__ = tuple(map(self.rebind, function.__defaults__ or ()))
        copy.__kwdefaults__ = function.__kwdefaults__
        for name in names_in(function.__code__):
            if name in function.__globals__:
                scope[name] = self.rebind(function.__globals__[name])
        for cell, original in zip(cells, function.__closure__ or (), strict=True):
            with contextlib.suppress(ValueError):  # the cell is empty
                cell.cell_contents = self.rebind(original.cell_contents)
        return copy
