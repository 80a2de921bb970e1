"""Arrays of recording scalars that NumPy's own functions accept."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from estimkit._compiler.trace import matrices
from estimkit._compiler.trace.elementwise import UFUNCS
from estimkit._compiler.trace.graph import Scalar, Untraceable, select
from estimkit._data.types import Array


def is_traced(value: Any) -> bool:
    """Whether a value is, or holds, a recording scalar or a recording array."""
    if isinstance(value, list | tuple):
        return any(map(is_traced, value))
    return type(value) is Scalar or (isinstance(value, np.ndarray) and value.dtype == object)


def is_known(value: Any) -> bool:
    """Whether it holds no recording scalar, as `np.eye(3)` does until one is put in it."""
    if isinstance(value, np.ndarray) and value.dtype == object:
        value = list(value.flat)
    return all(map(is_known, value)) if isinstance(value, list | tuple) else not is_traced(value)


def as_known(value: Any) -> Any:
    return np.array(plain(value), dtype=np.float64) if is_traced(value) else value


def plain(value: Any) -> Array:
    """An ordinary object array, on which NumPy calls no hooks."""
    return np.asarray(value, dtype=object)


def traced(value: Any) -> Any:
    """NumPy's result as a recording array, if it is an array of objects."""
    if isinstance(value, np.ndarray) and value.dtype == object:
        return value.view(TracedArray) if value.ndim else value[()]
    if type(value) in (list, tuple):
        return type(value)(traced(each) for each in value)
    return value


def _untraced(value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(_untraced(each) for each in value)
    return plain(value) if isinstance(value, TracedArray | Scalar) else value


@functools.cache
def _elementwise(function: Callable[..., Any], n_inputs: int) -> np.ufunc:
    return np.frompyfunc(function, n_inputs, 1)


def _ufunc(self: Any, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
    name = ufunc.__name__
    if method == "__call__" and not options and name in UFUNCS:
        if not any(isinstance(each, np.ndarray | list | tuple) for each in inputs):
            return UFUNCS[name](*inputs)
    out = options.pop("out", None)
    options.pop("dtype", None)
    if out is not None and out[0].dtype != object:
        raise Untraceable("it writes into an array of floats that was made outside it")
    if name == "matmul" or (name in ("add", "multiply") and method != "__call__"):
        target = ufunc
    elif name in UFUNCS:
        target = _elementwise(UFUNCS[name], ufunc.nin)
        if method == "reduce" and options.get("axis", 0) is None:
            inputs, options = (plain(inputs[0]).ravel(),), {}
    else:
        raise Untraceable(f"it calls {name}, which has no compiled form")
    if options.pop("where", True) is not True:
        raise Untraceable(f"it calls {name} with where=")
    result = getattr(target, method)(*map(plain, inputs), **options)
    if out is None:
        return traced(result)
    out[0][...] = result
    return out[0]


def _function(self: Any, func: Any, types: Any, args: Any, kwargs: Any) -> Any:
    if func.__module__ == "numpy.linalg" and not kwargs and is_known(args):
        return func(*map(as_known, args))
    if func in FUNCTIONS:
        return traced(FUNCTIONS[func](*args, **kwargs))
    return traced(func(*_untraced(args), **{k: _untraced(v) for k, v in kwargs.items()}))


class TracedArray(np.ndarray):
    """An object array that stands for an array of floats."""

    __array_ufunc__ = _ufunc
    __array_function__ = _function

    def astype(self, dtype: Any, *args: Any, **options: Any) -> Any:  # type: ignore[override]
        if np.dtype(dtype) not in (np.float64, object):
            raise Untraceable(f"it converts an array to {np.dtype(dtype)}")
        return self.copy()

    def dot(self, other: Any) -> Any:  # type: ignore[override]
        return np.dot(self, other)

    def __setitem__(self, key: Any, value: Any) -> None:
        if isinstance(key, TracedArray) and key.shape == self.shape and np.ndim(value) == 0:
            key, value = ..., _where(key, value, self)
        elif isinstance(value, np.ndarray) and value.size == 1:
            value = value.item()
        super().__setitem__(key, value)


Scalar.__array_ufunc__ = _ufunc  # type: ignore[attr-defined]
Scalar.__array_function__ = _function  # type: ignore[attr-defined]


def _where(condition: Any, a: Any, b: Any) -> Any:
    return _elementwise(select, 3)(plain(condition), plain(a), plain(b))


def _array(value: Any) -> Any:
    return traced(plain(value))


def _clip(a: Any, a_min: Any = None, a_max: Any = None, **bounds: Any) -> Any:
    low, high = bounds.pop("min", a_min), bounds.pop("max", a_max)
    result = a if low is None else np.maximum(_array(a), low)
    result = result if high is None else np.minimum(_array(result), high)
    if "out" in bounds:
        bounds["out"][...] = result
    return result


def _norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    x = np.atleast_1d(plain(x)).view(TracedArray)
    of_vectors = x.ndim == 1 or isinstance(axis, int)
    if ord is None or ord == "fro" or (ord == 2 and of_vectors):
        return np.sqrt((x * x).sum(axis=axis, keepdims=keepdims))
    if of_vectors and ord in (1, np.inf):
        return (abs(x).sum if ord == 1 else abs(x).max)(axis=axis, keepdims=keepdims)
    raise Untraceable(f"it takes a norm of order {ord!r}")


def _interp(x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None) -> Any:
    result = fp[0] if left is None else left
    for i in range(len(xp) - 1):
        if is_traced(xp) or xp[i + 1] > xp[i]:
            line = fp[i] + (x - xp[i]) * ((fp[i + 1] - fp[i]) / (xp[i + 1] - xp[i]))
            result = traced(_where(x >= xp[i], line, result))
    return _where(x > xp[-1], fp[-1] if right is None else right, result)


def _sinc(x: Any) -> Any:
    y = np.pi * x
    return _where(abs(y) < 1e-4, 1 - y * y / 6, np.sin(y) / y)


def _isclose(a: Any, b: Any, rtol: float = 1e-5, atol: float = 1e-8) -> Any:
    a, b = _array(a), _array(b)
    return abs(a - b) <= atol + rtol * abs(b)


def _reduction(ufunc: np.ufunc) -> Callable[..., Any]:
    return lambda a, axis=None, **options: ufunc.reduce(
        np.atleast_1d(plain(a)).view(TracedArray), axis=axis, **options
    )


FUNCTIONS: dict[Any, Callable[..., Any]] = {
    np.where: _where,
    np.clip: _clip,
    np.interp: _interp,
    np.sinc: _sinc,
    np.round: lambda a, decimals=0: np.rint(a * 10.0**decimals) / 10.0**decimals,
    np.max: _reduction(np.maximum),
    np.min: _reduction(np.minimum),
    np.amax: _reduction(np.maximum),
    np.amin: _reduction(np.minimum),
    np.any: _reduction(np.logical_or),
    np.all: _reduction(np.logical_and),
    np.linalg.norm: _norm,
    np.linalg.solve: lambda a, b: matrices.solve(plain(a), plain(b)),
    np.linalg.inv: lambda a: matrices.inverse(plain(a)),
    np.linalg.det: lambda a: matrices.determinant(plain(a)),
    np.isclose: _isclose,
    np.allclose: lambda *args, **options: np.all(_isclose(*args, **options)),
}
