"""What a traced function gets in place of builtins, `math`, and NumPy's makers of arrays.

None of these has a hook through which a recording scalar could step in.
"""

import bisect
import builtins
import cmath
import functools
import itertools
import math
import os
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NoReturn

import numpy as np

from estimkit._compiler.library import elementwise
from estimkit._compiler.library.complex import Complex, angle
from estimkit._compiler.trace import arrays
from estimkit._compiler.trace.arrays import (
    FUNCTIONS,
    FixedArray,
    TracedArray,
    as_array,
    as_known,
    fresh,
    is_known,
    is_traced,
    plain,
    traced,
)
from estimkit._compiler.trace.graph import (
    BUILTIN,
    TRUTH,
    Scalar,
    Untraceable,
    apply,
    as_kind,
    kind_of,
)
from estimkit._compiler.trace.indexing import Selection, search
from estimkit._compiler.trace.loops import Counter, Range
from estimkit._compiler.trace.objects import Super


def refusal(reason: str) -> Callable[..., Any]:
    def refuse(*args: Any, **options: Any) -> NoReturn:
        raise Untraceable(reason)

    return refuse


def _of_numbers(real: Callable[..., Any], tracing: Callable[..., Any]) -> Callable[..., Any]:
    """One of `math`'s functions, which give Python's own numbers."""

    def either(*args: Any, **options: Any) -> Any:
        args = tuple(list(arg) if isinstance(arg, Iterator) else arg for arg in args)
        if is_known((args, *options.values())):
            return real(*as_known(args), **options)
        if real not in (math.dist, math.fsum):
            args = tuple(arg.item() if isinstance(arg, np.ndarray) else arg for arg in args)
        result = tracing(*args, **options)
        return as_kind(result, kind_of(result) | BUILTIN) if type(result) is Scalar else result

    return either


def _creator(real: Callable[..., Any]) -> Callable[..., Any]:
    """A maker of float arrays, changed to make arrays that a recording scalar can be put in."""
    converts = real in (np.array, np.asarray, np.asanyarray, np.ascontiguousarray, np.copy)

    def create(*args: Any, **options: Any) -> Any:
        if args[1:] and isinstance(args[-1], type | np.dtype):
            args, options = args[:-1], {**options, "dtype": args[-1]}
        dtype, source = options.get("dtype"), args[0] if args else None
        if real in (np.asarray, np.asanyarray):
            if isinstance(source, TracedArray | FixedArray) and len(args) == 1:
                own = (
                    bool
                    if arrays.is_truth(source)
                    else float
                    if is_traced(source)
                    else source.dtype
                )
                if dtype is None or np.dtype(dtype) == own:
                    return source
        if is_known(args):
            result = real(*as_known(args), **options)
            if real is np.empty and result.dtype == np.float64:
                result.fill(np.nan)
            return traced(result.astype(object)) if result.dtype == np.float64 else fresh(result)
        if real is np.full_like and not is_traced(source):
            dtype, args = dtype or np.asarray(source).dtype, (plain(source), *args[1:])
        if converts or "dtype" in options:
            options.pop("dtype", None)
        result = as_array(real(*arrays_for_lists(args, nested=False), **options))
        if dtype is None:
            dtype = object if arrays.is_truth(result) else float
        return traced(arrays.converted(result, dtype)) if real is not np.diag else result

    return create


def arrays_for_lists(args: Iterable[Any], nested: bool = True) -> Iterator[Any]:
    for arg in args:
        whole = isinstance(arg, list | tuple) and is_traced(arg) and (nested or _is_flat(arg))
        yield traced(plain(arg)) if whole else arg


def _is_flat(entries: Any) -> bool:
    return not any(hasattr(each, "__len__") or callable(each) for each in entries)


def accepting_lists(real: Callable[..., Any]) -> Callable[..., Any]:
    """NumPy looks for hooks on its arguments, but not inside lists, nor on all of them."""
    is_ufunc = isinstance(real, np.ufunc) or isinstance(getattr(real, "__self__", 0), np.ufunc)

    def call(*args: Any, **options: Any) -> Any:
        if real in FUNCTIONS and not any(isinstance(arg, arrays.Composite) for arg in args):
            return arrays.call_function(real, args, options)
        if real in (np.concatenate, np.hstack, np.vstack, np.stack, np.column_stack):
            return fresh(real(list(arrays_for_lists(args[0])), *args[1:], **options))
        nested = is_ufunc or real not in (np.block, np.linalg.multi_dot)
        return fresh(real(*arrays_for_lists(args, nested), **options))

    if isinstance(real, np.ufunc):
        for name in ("outer", "reduce", "accumulate", "reduceat", "at"):
            setattr(call, name, accepting_lists(getattr(real, name)))
    return call


def _extreme(real: Callable[..., Any], pair: Callable[..., Any]) -> Callable[..., Any]:
    def extreme(*args: Any, **options: Any) -> Any:
        values = list(args[0]) if len(args) == 1 else list(args)
        if options or not any(type(value) is Scalar for value in values):
            return real(values, **options)
        return functools.reduce(pair, values)

    return extreme


class _NumberType(type):
    """Of a stand-in for a type of number, as a conversion, a dtype and in isinstance."""

    real: Any

    def __instancecheck__(cls, value: Any) -> bool:
        if type(value) is Scalar:
            return issubclass(cls.real, float) and not value.kind & TRUTH
        return isinstance(value, cls.real)

    def __getattr__(cls, name: str) -> Any:
        return getattr(cls.real, name)

    def __call__(cls, *args: Any, **options: Any) -> Any:
        if is_known(args):
            return fresh(cls.real(*as_known(args), **options))
        if cls.real is complex:
            return Complex.of(args[0]) + (args[1] * 1j if args[1:] else 0.0)
        (value,) = args
        result = arrays.converted(value, cls.real)
        return as_kind(result.item(), BUILTIN) if cls.real in (float, int) else traced(result)


def _number_type(real: type) -> type:
    return _NumberType(real.__name__, (), {"real": real, "dtype": np.dtype(real)})


def _bisect(real: Callable[..., Any], right: bool) -> Callable[..., Any]:
    def find(a: Any, x: Any, *args: Any, **options: Any) -> Any:
        if args or options or type(x) is not Scalar:
            return real(a, x, *args, **options)
        return as_kind(search(a, x, right), BUILTIN)

    return find


def _truth_of(real: Callable[..., Any], name: str) -> Callable[..., Any]:
    """`any` or `all` of a list, without a branch for each entry. A generator must stop early."""

    def either(values: Any) -> Any:
        if not isinstance(values, list | tuple | np.ndarray) or is_known(values):
            return real(values)
        if not all(isinstance(value, Scalar | float | int | np.generic) for value in values):
            return real(values)
        result = functools.reduce(functools.partial(apply, name), values, float(name == "and"))
        return as_kind(result, BUILTIN | TRUTH)

    return either


def vectorized(function: Callable[..., Any], otypes: Any = None) -> Callable[..., Any]:
    def call(*args: Any) -> Any:
        results = as_array(arrays.each(function, *args))
        # Without otypes NumPy takes the type of the first result, so that 0 makes all integers.
        first = results.flat[0]
        dtype = otypes[0] if otypes else float if type(first) is Scalar else type(first)
        return traced(arrays.converted(results, dtype))

    return call


class _Joiner:
    """`np.r_` or `np.c_`."""

    def __init__(self, real: Any) -> None:
        self._real = real

    def __getitem__(self, key: Any) -> Any:
        parts = key if isinstance(key, tuple) else (key,)
        return fresh(self._real[tuple(plain(p) if is_traced(p) else as_known(p) for p in parts)])


def _exit(*args: Any) -> NoReturn:
    raise SystemExit(*args)


_CREATORS = (
    *(np.array, np.asarray, np.asanyarray, np.ascontiguousarray, np.copy, np.diag, np.eye),
    *(np.zeros, np.ones, np.empty, np.full, np.full_like, np.identity),
)
_TYPES = (float, int, complex, np.float64, np.int64, np.int32)
_PAIRS: list[tuple[Any, Any]] = [
    *((real, _number_type(real)) for real in _TYPES),
    *((real, _creator(real)) for real in _CREATORS),  # type: ignore[arg-type]
    *(
        (getattr(math, name), _of_numbers(getattr(math, name), tracing))
        for name, tracing in elementwise.MATH.items()
    ),
    (cmath.exp, _of_numbers(cmath.exp, lambda z: np.exp(Complex.of(z)))),
    (cmath.phase, _of_numbers(cmath.phase, angle)),
    (cmath.rect, _of_numbers(cmath.rect, lambda r, phi: r * np.exp(1j * phi))),
    (max, _extreme(max, elementwise.maximum)),
    (min, _extreme(min, elementwise.minimum)),
    (any, _truth_of(any, "or")),
    (all, _truth_of(all, "and")),
    (len, lambda value: value.mask.sum() if type(value) is Selection else len(value)),
    (range, Range),
    (super, Super),
    (itertools.count, lambda start=0, step=1: Counter.endless(start, step)),
    (bisect.bisect_left, _bisect(bisect.bisect_left, right=False)),
    (bisect.bisect_right, _bisect(bisect.bisect_right, right=True)),
    (np.r_, _Joiner(np.r_)),
    (np.c_, _Joiner(np.c_)),
    (np.vectorize, vectorized),
    (print, refusal("it prints")),
    (warnings.warn, refusal("it gives warnings")),
    *((real, _exit) for real in (sys.exit, os._exit, os.abort)),
]
STAND_INS = {id(real): stand_in for real, stand_in in _PAIRS}
BUILTINS = {name: STAND_INS.get(id(value), value) for name, value in vars(builtins).items()}
BUILTINS.update(exit=_exit, quit=_exit, print=STAND_INS[id(print)])
