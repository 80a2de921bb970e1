"""Complex numbers as pairs of real ones, for phasors, impedances and `angle(exp(1j * a))`."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from estimkit._compiler.trace.arrays import Composite, is_traced, plain, traced
from estimkit._compiler.trace.graph import Untraceable


class Complex(Composite, NDArrayOperatorsMixin):
    """One number, or an array of them."""

    def __init__(self, real: Any, imag: Any) -> None:
        shape = np.broadcast_shapes(np.shape(real), np.shape(imag))
        self.real, self.imag = (
            traced(np.broadcast_to(plain(a), shape).copy()) for a in (real, imag)
        )
        self.shape, self.ndim = shape, len(shape)

    @classmethod
    def of(cls, value: Any) -> Complex:
        if isinstance(value, Complex):
            return value
        return cls(value, 0.0) if is_traced(value) else cls(np.real(value), np.imag(value))

    def __getitem__(self, key: Any) -> Complex:
        return Complex(self.real[key], self.imag[key])

    def __len__(self) -> int:
        return len(self.real)

    def __bool__(self) -> bool:
        return bool((self.real != 0.0) | (self.imag != 0.0))

    def __array__(self, *args: Any, **options: Any) -> Any:
        raise Untraceable("it puts computed complex numbers in an array")

    def conjugate(self) -> Complex:
        return Complex(self.real, -self.imag)

    conj = conjugate

    def sum(self, *args: Any, **options: Any) -> Complex:
        return Complex(np.sum(self.real, *args, **options), np.sum(self.imag, *args, **options))

    def mean(self, *args: Any, **options: Any) -> Complex:
        return Complex(np.mean(self.real, *args, **options), np.mean(self.imag, *args, **options))

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        # `z += w` makes a new number, but would change an array.
        if not self.ndim and options.get("out", (None,))[0] is self:
            del options["out"]
        if method != "__call__" or options or ufunc not in _UFUNCS:
            raise Untraceable(f"it calls {ufunc.__name__} on complex numbers")
        return _UFUNCS[ufunc](*(inputs if ufunc is np.power else map(Complex.of, inputs)))

    def __array_function__(self, func: Any, types: Any, args: Any, options: Any) -> Any:
        if func not in _FUNCTIONS:
            raise Untraceable(f"it calls {func.__name__} on complex numbers")
        return _FUNCTIONS[func](*args, **options)


def angle(z: Any, deg: bool = False) -> Any:
    z = Complex.of(z)
    return np.arctan2(z.imag, z.real) * (180 / np.pi if deg else 1.0)


def _product(times: np.ufunc) -> Callable[..., Complex]:
    return lambda a, b: Complex(
        times(a.real, b.real) - times(a.imag, b.imag), times(a.real, b.imag) + times(a.imag, b.real)
    )


def _divide(a: Complex, b: Complex) -> Complex:
    top, size = a * b.conj(), b.real * b.real + b.imag * b.imag
    return Complex(top.real / size, top.imag / size)


def _power(z: Any, n: Any) -> Any:
    if type(n) is int and 0 < n <= 16:
        return z if n == 1 else z * _power(z, n - 1)
    return np.exp(np.log(Complex.of(z)) * n)


_UFUNCS: dict[Any, Callable[..., Any]] = {
    np.add: lambda a, b: Complex(a.real + b.real, a.imag + b.imag),
    np.subtract: lambda a, b: Complex(a.real - b.real, a.imag - b.imag),
    np.multiply: _product(np.multiply),
    np.matmul: _product(np.matmul),
    np.divide: _divide,
    np.power: _power,
    np.negative: lambda z: Complex(-z.real, -z.imag),
    np.conjugate: Complex.conj,
    np.absolute: lambda z: np.hypot(z.real, z.imag),
    np.exp: lambda z: Complex(np.exp(z.real) * np.cos(z.imag), np.exp(z.real) * np.sin(z.imag)),
    np.log: lambda z: Complex(np.log(abs(z)), angle(z)),
    np.sqrt: lambda z: _power(z, 0.5),
}
_FUNCTIONS: dict[Any, Callable[..., Any]] = {
    np.real: lambda z: z.real,
    np.imag: lambda z: z.imag,
    np.angle: angle,
    np.sum: Complex.sum,
    np.mean: Complex.mean,
}
