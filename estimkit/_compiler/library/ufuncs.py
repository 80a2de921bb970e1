"""NumPy's ufuncs on recording values. Each keyword is honoured or refused."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.special

from estimkit._compiler.library.elementwise import TESTS, UFUNCS
from estimkit._compiler.trace.arrays import (
    Composite,
    as_array,
    as_known,
    each,
    fresh,
    is_known,
    is_truth,
    plain,
    traced,
)
from estimkit._compiler.trace.graph import TRUTH, Scalar, Untraceable, as_kind, select
from estimkit._compiler.trace.loops import RUNNING

_COST = 10  # of a call, in operations
_ON_TRUTH_VALUES = {
    **dict.fromkeys(("add", "maximum"), "logical_or"),
    **dict.fromkeys(("multiply", "minimum"), "logical_and"),
    "invert": "logical_not",
}
_PRODUCTS: dict[str, Callable[..., Any]] = {
    "matmul": lambda a, b: traced(plain(a) @ plain(b)),
    "vecdot": lambda a, b: (as_array(a) * b).sum(-1),
    "matvec": lambda a, b: (as_array(a) * as_array(b)[..., None, :]).sum(-1),
    "vecmat": lambda a, b: (as_array(a)[..., None] * b).sum(-2),
}


def call(ufunc: np.ufunc, method: str, inputs: tuple[Any, ...], options: dict[str, Any]) -> Any:
    if RUNNING.path is not None:
        RUNNING.path.graph.spend(_COST)
    if any(isinstance(value, Composite) for value in inputs):
        return NotImplemented
    if method == "at":
        raise Untraceable(f"it calls {ufunc.__name__}.at, which has no compiled form")
    outs = options.pop("out", None)
    mask = options.pop("where", True) if method == "__call__" else True
    if is_known((inputs, *options.values())):
        options = {name: as_known(value) for name, value in options.items()}
        result = fresh(getattr(ufunc, method)(*as_known(inputs), **options))
    else:
        result = _record(ufunc, method, inputs, options)
    if outs is None:
        return result
    (out,) = outs
    out[...] = result if mask is True else each(select, mask, result, out)
    return out


def _record(ufunc: np.ufunc, method: str, inputs: tuple[Any, ...], options: dict[str, Any]) -> Any:
    name, dtype = ufunc.__name__, options.pop("dtype", None)
    for name_of_no_effect in ("subok", "casting", "order"):
        options.pop(name_of_no_effect, None)
    if method == "__call__" and any(map(_is_complex, inputs)):
        from estimkit._compiler.library.complex import Complex

        return ufunc(*map(Complex.of, inputs), **options)
    counts = method in ("reduce", "accumulate") and name in ("add", "multiply")
    if dtype is not None and np.dtype(dtype) not in (np.float64, object):
        if not (name in TESTS or (counts and np.dtype(dtype).kind == "i" and is_truth(inputs[0]))):
            raise Untraceable(f"it calls {name} with dtype={np.dtype(dtype)}")
    if name in _PRODUCTS:
        return _PRODUCTS[name](*inputs, **options)
    is_theirs = name == "clip" or ufunc in (getattr(np, name, 0), getattr(scipy.special, name, 0))
    if not is_theirs or (name not in UFUNCS and name not in TESTS):
        raise Untraceable(f"it calls {name}, which has no compiled form")
    if name in _ON_TRUTH_VALUES and not counts and dtype is None and all(map(is_truth, inputs)):
        name = _ON_TRUTH_VALUES[name]
    function = _typed(name, ufunc.nout)
    if method == "reduce":
        return _reduce(function, ufunc.identity, *inputs, **options)
    if method == "__call__" and not options:
        if all(type(value) in (Scalar, float) for value in inputs):
            return function(*inputs)
        return each(function, *inputs, n_out=ufunc.nout)
    if method in ("accumulate", "outer"):
        arrays = [plain(each(as_kind, value) if counts else value) for value in inputs]
        return traced(getattr(np.frompyfunc(function, 2, 1), method)(*arrays, **options))
    raise Untraceable(f"it calls {name} with {', '.join(options) or method}")


def _is_complex(value: Any) -> bool:
    return isinstance(value, complex) or (isinstance(value, np.ndarray) and value.dtype.kind == "c")


@functools.cache
def _typed(name: str, n_out: int) -> Callable[..., Any]:
    """NumPy's results are NumPy's scalars, whatever went in."""
    function, kind = (TESTS[name], TRUTH) if name in TESTS else (UFUNCS[name], 0)
    return function if n_out > 1 else lambda *args: as_kind(function(*args), kind)


def _reduce(
    function: Callable[..., Any],
    identity: Any,
    array: Any,
    axis: Any = 0,
    keepdims: bool = False,
    initial: Any = None,
    where: Any = True,
) -> Any:
    array = plain(array)
    every = axis is None or not array.ndim
    axes = list(range(array.ndim)) if every else np.atleast_1d(axis).tolist()
    ends = list(range(-len(axes), 0))
    values, used = (np.moveaxis(a, axes, ends) for a in np.broadcast_arrays(array, plain(where)))
    result = np.empty(values.shape[: array.ndim - len(axes)], dtype=object)
    for index in np.ndindex(result.shape):
        pairs = list(zip(values[(*index, ...)].flat, used[(*index, ...)].flat, strict=True))
        total = identity if initial is None else initial
        if total is None:
            if where is not True or not pairs:
                raise ValueError("a reduction that has no identity needs an initial value")
            total = pairs.pop(0)[0]
        for value, is_used in pairs:
            total = select(is_used, function(total, value), total)
        result[index] = total
    return traced(np.expand_dims(result, axes) if keepdims else result)
