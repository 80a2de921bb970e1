"""Arrays of recording scalars, and arrays of constants, that NumPy's own functions accept."""

from collections.abc import Callable
from typing import Any

import numpy as np

from estimkit._compiler.trace.graph import TRUTH, Scalar, Untraceable, apply, as_kind, kind_of
from estimkit._data.types import Array

_LARGEST_OPEN = 10_000  # a computed array of more entries is taken to be a table

# The tracing forms of NumPy's functions. `library.functions` fills these.
FUNCTIONS: dict[Any, Callable[..., Any]] = {}
IN_PLACE: dict[Any, Callable[..., Any]] = {}  # those that change their first argument


class Composite:
    """A value that is made of recording scalars, and is not an array of them."""


def is_traced(value: Any) -> bool:
    """Whether a value is, or holds, a recording scalar or a recording array."""
    if isinstance(value, list | tuple):
        return any(map(is_traced, value))
    if isinstance(value, np.ndarray):
        return value.dtype == object
    return type(value) is Scalar or isinstance(value, Composite)


def is_known(value: Any) -> bool:
    """Whether it holds no recording scalar, as `np.eye(3)` does until one is put in it."""
    if type(value) in (Scalar, float):
        return type(value) is float
    if isinstance(value, (list, tuple)):
        return all(map(is_known, value))
    if isinstance(value, np.ndarray):
        return not value.dtype.hasobject or all(map(is_known, value.flat))
    return not isinstance(value, Composite)


def is_truth(value: Any) -> bool:
    """Whether Python would have a bool here, or an array of them."""
    if isinstance(value, np.ndarray) and value.dtype != object:
        return value.dtype == bool
    if type(value) in (Scalar, float):
        return bool(kind_of(value) & TRUTH)
    entries = plain(value)
    return entries.size > 0 and all(kind_of(entry) & TRUTH for entry in entries.flat)


def as_known(value: Any) -> Any:
    """The ordinary form of something that `is_known`."""
    if isinstance(value, list | tuple) and not hasattr(value, "_fields"):
        return (list if isinstance(value, list) else tuple)(map(as_known, value))
    if isinstance(value, np.ndarray) and value.dtype == object:
        return np.array(plain(value), dtype=bool if is_truth(value) else np.float64)
    return np.asarray(value) if type(value) is FixedArray else value


def plain(value: Any) -> Array:
    """An ordinary object array, on which NumPy calls no hooks."""
    return np.asarray(value, dtype=object)


def traced(value: Any) -> Any:
    """NumPy's result as a recording array, if it is an array of objects."""
    if isinstance(value, np.ndarray) and value.dtype == object:
        if value.ndim:
            return value.view(TracedArray)
        entry = plain(value)[()]
        return np.float64(entry) if type(entry) is float else entry
    if type(value) in (list, tuple):
        return type(value)(traced(each) for each in value)
    return value


def as_array(value: Any) -> Any:
    """A recording array, even if it has no axes."""
    return plain(value).view(TracedArray)


def fresh(value: Any) -> Any:
    """A library's result, in a form that recording scalars can index, or be put in."""
    if type(value) in (list, tuple):
        return type(value)(map(fresh, value))
    if type(value) in (np.ndarray, FixedArray) and value.dtype.kind in "fiub" and value.ndim:
        if value.dtype == np.float64 and value.flags.writeable and value.size <= _LARGEST_OPEN:
            return as_array(value)
        return value.view(FixedArray)
    return value if isinstance(value, np.matrix) else traced(value)


def each(function: Callable[..., Any], *arrays: Any, n_out: int = 1) -> Any:
    """A function of scalars, broadcast."""
    return traced(np.frompyfunc(function, len(arrays), n_out)(*map(plain, arrays)))


def converted(value: Any, dtype: Any) -> Any:
    """A copy of a recording array, as `astype` gives."""
    kind = np.dtype(dtype)
    if kind == np.float64:
        return as_array(each(as_kind, value))
    if kind.kind == "O":
        return as_array(value).copy()
    if is_known(value):
        return fresh(as_known(plain(value)).astype(kind))
    if kind.kind == "b":
        return as_array(each(lambda a: as_kind(a != 0.0, TRUTH), value))
    if kind.kind == "i" and kind.itemsize >= 4:
        return as_array(each(lambda a: apply("trunc", a), value))
    raise Untraceable(f"it converts a computed value to {kind}")


def _ufunc(self: Any, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
    from estimkit._compiler.library.ufuncs import call

    return call(ufunc, method, inputs, options)


def _function(self: Any, func: Any, types: Any, args: Any, options: Any) -> Any:
    if any(issubclass(kind, Composite) for kind in types):
        return NotImplemented
    return call_function(func, args, options)


def call_function(func: Any, args: Any, options: dict[str, Any]) -> Any:
    """Most of NumPy's functions only move entries about, or call ufuncs, and work as they are."""
    if func in IN_PLACE and type(args[0]) is TracedArray:
        return IN_PLACE[func](*args, **options)
    if func in FUNCTIONS or func.__module__ in ("numpy.linalg", "numpy.fft"):
        out = options.pop("out", None)
        if is_known((args, *options.values())):
            result = func(*as_known(args), **{k: as_known(v) for k, v in options.items()})
        else:
            result = (
                FUNCTIONS[func](*args, **options)
                if func in FUNCTIONS
                else _as_it_is(func, args, options)
            )
        if out is None:
            return fresh(result)
        out[...] = result
        return out
    return fresh(_as_it_is(func, args, options))


def _as_it_is(func: Any, args: Any, options: dict[str, Any]) -> Any:
    return np.empty(0).__array_function__(func, (), tuple(args), options)


def _is_basic(key: Any) -> bool:
    if type(key) is tuple:
        return all(map(_is_basic, key))
    if type(key) is slice:
        return Scalar not in (type(key.start), type(key.stop))
    return type(key) is int or not is_traced(key)


def _as_function(function: Any) -> Any:
    return lambda self, *args, **options: function(self, *args, **options)


class _Hooked(np.ndarray):
    __array_ufunc__ = _ufunc
    __array_function__ = _function  # type: ignore[assignment]
    dot, take, searchsorted = map(_as_function, (np.dot, np.take, np.searchsorted))

    def __getitem__(self, key: Any) -> Any:
        if type(key) is int or _is_basic(key):
            return super().__getitem__(key)
        from estimkit._compiler.trace.indexing import get

        return get(self, key)


class TracedArray(_Hooked):
    """An object array that stands for an array of floats, or of truth values."""

    round, argmax, argmin, argsort, nonzero = map(
        _as_function, (np.round, np.argmax, np.argmin, np.argsort, np.nonzero)
    )

    def astype(self, dtype: Any, *args: Any, **options: Any) -> Any:  # type: ignore[override]
        return converted(self, dtype)

    def sort(self, *args: Any, **options: Any) -> None:
        self[...] = np.sort(self, *args, **options)

    def __setitem__(self, key: Any, value: Any) -> None:
        if not _is_basic(key):
            from estimkit._compiler.trace.indexing import put

            return put(self, key, value)
        if isinstance(value, np.ndarray) and value.size == 1:
            value = value.item()
        if type(value) is not float and (type(value) is not Scalar or value.kind):
            truth = is_truth(self)
            value = each(lambda a: as_kind(a != 0.0, TRUTH) if truth else as_kind(a), value)
        return super().__setitem__(key, value)


class FixedArray(_Hooked):
    """Plain numbers. It is read-only if it was made outside the function that is being traced."""

    @classmethod
    def of(cls, array: Array) -> "FixedArray":
        view = array.view(cls)
        view.flags.writeable = False
        return view

    def __setitem__(self, key: Any, value: Any) -> None:
        if not self.flags.writeable:
            raise Untraceable("it changes an array that was made outside it")
        super().__setitem__(key, value)

    def copy(self, order: Any = "C") -> Any:
        copy = np.array(self, order=order)
        return as_array(copy) if copy.dtype == np.float64 else fresh(copy)

    def astype(self, *args: Any, **options: Any) -> Any:  # type: ignore[override]
        return fresh(np.array(self).astype(*args, **options))

    def flatten(self, order: Any = "C") -> Any:
        return self.ravel(order).copy()


def _as_on_an_array(name: str) -> Any:
    return lambda self, *args, **options: traced(getattr(as_array(self), name)(*args, **options))


Scalar.__array_ufunc__ = _ufunc  # type: ignore[attr-defined]
Scalar.__array_function__ = _function  # type: ignore[attr-defined]
Scalar.T = Scalar.real = property(lambda self: self)  # type: ignore[attr-defined]
Scalar.imag = 0.0  # type: ignore[attr-defined]
for _name in "all any astype clip flatten max mean min ravel reshape round sum tolist".split():  # noqa: SIM905
    setattr(Scalar, _name, _as_on_an_array(_name))
