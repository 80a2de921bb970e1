"""Indexing by computed integers and computed masks."""

from __future__ import annotations

import functools
import itertools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from estimkit._compiler.operations import Lookup, Search, Table
from estimkit._compiler.trace.arrays import (
    Composite,
    as_array,
    as_known,
    each,
    fresh,
    is_known,
    is_traced,
    is_truth,
    plain,
    traced,
)
from estimkit._compiler.trace.graph import (
    TRUTH,
    Scalar,
    Untraceable,
    add,
    apply,
    as_kind,
    multiply,
    opaque,
    require,
    select,
)


def search(knots: Any, x: Any, right: bool) -> Any:
    """As `np.searchsorted`."""
    if is_known(knots):
        operation = Search(Table.of(as_known(knots)), right)
        return each(lambda a: apply(operation, a), x)
    x, knots = as_array(each(opaque, x))[..., None], each(opaque, knots)
    return (~(x < knots if right else x <= knots)).sum(axis=-1)


def reader(values: Any) -> Callable[[Any], Any]:
    """From an index that is known to be in range to that entry of a vector."""
    if is_known(values):
        values = np.asarray(as_known(values))
        operation, kind = Lookup(Table.of(values)), TRUTH * (values.dtype == bool)
        return lambda index: as_kind(apply(operation, index), kind)
    return functools.partial(_choose, list(values))


def _choose(options: Sequence[Any], index: Any) -> Any:
    result = options[-1]
    for k in reversed(range(len(options) - 1)):
        result = select(index == k, options[k], result)
    return result


def _in_range(index: Any, length: int) -> Any:
    require((index >= -length) & (index < length))
    return select(index < 0, index + length, index)


def _parts(array: Any, key: Any) -> tuple[list[Any], list[int]]:
    """The parts of a key, with masks decided, and the axis at which each starts."""
    parts = []
    for part in key if isinstance(key, tuple) else (key,):
        if is_traced(part):
            part = as_array(part)
            if is_truth(part):
                part = np.array([bool(entry) for entry in part.flat]).reshape(part.shape)
            elif is_known(part):
                part = as_known(part).astype(np.int64)
        parts.append(part)
    widths = [
        0 if part is None or part is ... else np.ndim(part) if _is_mask(part) else 1
        for part in parts
    ]
    rest = array.ndim - sum(widths)
    widths = [rest if part is ... else width for part, width in zip(parts, widths, strict=True)]
    return parts, list(itertools.accumulate(widths, initial=0))


def _is_mask(part: Any) -> bool:
    return isinstance(part, np.ndarray | list) and is_truth(part)


def _masked(array: Any, key: Any) -> tuple[Any, Any] | None:
    """A view, and a computed mask over its leading axes, if the key amounts to that."""
    mask, *rest = key if isinstance(key, tuple) else (key,)
    if isinstance(mask, Selection) and mask.is_positions:
        mask = mask.mask
    if not _is_mask(mask) or is_known(mask) or any(type(k) not in (int, slice) for k in rest):
        return None
    mask = as_array(mask)
    if mask.shape != array.shape[: mask.ndim]:
        raise IndexError("the mask does not match the array")
    return array[(*[slice(None)] * mask.ndim, *rest)], mask


def _window(part: slice, length: int) -> Any:
    """The positions in `i : i + 2`."""

    def split(end: Any) -> tuple[Any, float]:
        if type(end) is not Scalar:
            return None, 0.0
        name, *args = end.graph.nodes[end.index]
        if name in ("add", "sub") and type(shift := end.graph.scalar(args[1])) is float:
            base, more = split(end.graph.scalar(args[0]))
            return base, more + (shift if name == "add" else -shift)
        return end.index, 0.0

    (base, start), (other, stop) = split(part.start), split(part.stop)
    if base != other or part.step is not None:
        raise Untraceable("it takes a slice whose length is computed")
    require((part.start >= 0) & (part.stop <= length))
    return as_array([part.start + k for k in range(int(stop - start))])


def _is_window(part: Any) -> bool:
    return type(part) is slice and is_traced((part.start, part.stop))


def get(array: Any, key: Any) -> Any:
    if masked := _masked(array, key):
        view, mask = masked
        return Selection(as_array(view).reshape(mask.size, *view.shape[mask.ndim :]), mask.ravel())
    parts, axes = _parts(array, key)
    for i, (part, axis) in enumerate(zip(parts, axes, strict=False)):
        if _is_window(part):
            array = array[(*[slice(None)] * axis, _window(part, array.shape[axis]))]
            parts[i] = slice(None)
    computed = [i for i, part in enumerate(parts) if is_traced(part)]
    if not computed:
        return array[tuple(parts)]

    # NumPy itself works out where each entry of the result comes from.
    zeroed = [np.zeros(p.shape, np.int64) if i in computed else p for i, p in enumerate(parts)]
    starts = np.arange(array.size).reshape(array.shape)[tuple(zeroed)]
    indices, lengths, strides = [], [], []
    for i in computed:
        part, axis = parts[i], axes[i]
        order, shape = np.arange(part.size), list(array.shape)
        lengths.append(shape[axis])
        strides.append(math.prod(shape[axis + 1 :]))
        shape[axis] = part.size
        along = np.broadcast_to(order.reshape(-1, *[1] * (array.ndim - axis - 1)), shape)
        which = along[(*zeroed[:i], order.reshape(part.shape), *zeroed[i + 1 :])]
        indices.append(plain([_in_range(k, lengths[-1]) for k in part.flat])[which])

    flat = np.asarray(array).ravel()
    if is_known(flat):
        read = reader(flat)
        return each(
            lambda start, *at: read(functools.reduce(add, [*map(multiply, at, strides), start])),
            starts,
            *indices,
        )

    def pick(start: int, *at: Any) -> Any:
        if not at:
            return flat[start]
        options = [pick(start + k * strides[-len(at)], *at[1:]) for k in range(lengths[-len(at)])]
        return _choose(options, at[0])

    return each(pick, starts, *indices)


def put(array: Any, key: Any, value: Any) -> None:
    if masked := _masked(array, key):
        view, mask = masked
        lazy = isinstance(value, Selection) and value.has_mask(mask)
        if lazy and value.values.size == view.size:
            value = value.values.reshape(view.shape)
        elif isinstance(value, Selection) or np.ndim(value) > view.ndim - mask.ndim:
            view[_parts(view, mask)[0][0]] = as_array(value)
            return
        view[...] = each(
            select, mask.reshape(mask.shape + (1,) * (view.ndim - mask.ndim)), value, view
        )
        return
    parts, axes = _parts(array, key)
    computed = [i for i, part in enumerate(parts) if is_traced(part)]
    if any(map(_is_window, parts)) or any(parts[i].ndim for i in computed):
        raise Untraceable("it assigns to several computed positions at once")
    if not computed:
        array[tuple(parts)] = value
        return
    lengths = [array.shape[axes[i]] for i in computed]
    indices = [_in_range(parts[i].item(), n) for i, n in zip(computed, lengths, strict=True)]
    value = traced(plain(value).copy())
    for position in np.ndindex(*lengths):
        for i, k in zip(computed, position, strict=True):
            parts[i] = k
        here = functools.reduce(operator.and_, map(operator.eq, indices, position))
        array[tuple(parts)] = each(select, here, value, array[tuple(parts)])


class Selection(Composite, NDArrayOperatorsMixin):
    """`values[mask]`, whose length is not known.

    It keeps every entry for as long as that will do, and then branches on each bit of the mask.
    """

    def __init__(self, values: Any, mask: Any, is_positions: bool = False) -> None:
        self.values, self.mask, self.is_positions = values, mask, is_positions
        self.ndim = values.ndim

    def has_mask(self, mask: Any) -> bool:
        def names(bits: Any) -> list[Any]:
            return [(bit.index,) if type(bit) is Scalar else bit for bit in bits.flat]

        return names(mask) == names(self.mask)

    def decided(self) -> Any:
        chosen = self.values[np.array([bool(bit) for bit in self.mask])]
        return fresh(as_known(chosen).astype(np.int64)) if self.is_positions else chosen

    def __array__(self, dtype: Any = None, copy: Any = None) -> Any:
        return np.asarray(self.decided(), dtype)

    def __len__(self) -> int:
        return len(self.decided())

    def __iter__(self) -> Any:
        return iter(self.decided())

    def __bool__(self) -> bool:
        return bool(self.decided())

    @property
    def size(self) -> Any:
        return self.mask.sum() * self.values[:1].size

    def __getattr__(self, name: str) -> Any:
        if name in _REDUCTIONS:
            return functools.partial(self._reduce, name)
        if name.startswith("_") or name in ("sort", "fill", "put"):
            raise AttributeError(name)
        return getattr(self.decided(), name)

    def __getitem__(self, key: Any) -> Any:
        if type(key) is not int or key not in (0, -1):
            return self.decided()[key]
        require(self.mask.any())
        order = 1 if key else -1
        result, *others = self.values[::order]
        for bit, value in zip(self.mask[::order][1:], others, strict=True):
            result = each(select, bit, value, result)
        return result

    def _reduce(self, name: str, axis: Any = None, *args: Any, **options: Any) -> Any:
        if args or options or axis not in (None, 0):
            return getattr(self.decided(), name)(axis, *args, **options)
        if name == "mean":
            return self.sum(axis) / (self.size if axis is None else self.mask.sum())
        if name in ("max", "min"):
            require(self.mask.any())
        mask = self.mask.reshape(-1, *[1] * (self.ndim - 1))
        return getattr(each(select, mask, self.values, _REDUCTIONS[name]), name)(axis)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        def lines_up(value: Any) -> bool:
            if isinstance(value, Selection):
                return value.ndim == self.ndim and value.has_mask(self.mask)
            return np.ndim(value) < self.ndim

        (out,) = options.pop("out", (None,))
        simple = method == "__call__" and not options and not ufunc.signature and ufunc.nout == 1
        if simple and all(map(lines_up, inputs)) and (out is None or out is self):
            values = ufunc(*(v.values if isinstance(v, Selection) else v for v in inputs))
            if out is None:
                return Selection(values, self.mask)
            self.values, self.is_positions = values, False
            return self
        if out is not None:
            options["out"] = _decided(out)
        return getattr(ufunc, method)(*_decided(inputs), **options)

    def __array_function__(self, func: Any, types: Any, args: Any, options: Any) -> Any:
        if func.__name__ in _REDUCTIONS and args[0] is self:
            return self._reduce(func.__name__, *args[1:], **options)
        return func(*_decided(args), **{name: _decided(v) for name, v in options.items()})


def _decided(value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(map(_decided, value))
    return value.decided() if isinstance(value, Selection) else value


# With what stands in for an entry that was not selected.
_REDUCTIONS = {
    "sum": 0.0,
    "prod": 1.0,
    "max": -np.inf,
    "min": np.inf,
    "any": 0,
    "all": 1,
    "mean": 0,
}
