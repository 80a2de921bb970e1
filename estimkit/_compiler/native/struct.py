"""Structs: named arrays and numbers that Python and machine code share at one address.

Every compiled routine is `int routine(struct*)`, whether Numba or the tracer made it, or it is a
Python callback. So a kernel can call any of them by address, and its own cached code stays valid.
"""

import ctypes
import struct
from typing import Any, ClassVar, Self, TypeAlias

import numpy as np

from estimkit._data.types import Array

Vector: TypeAlias = Array
Matrix: TypeAlias = Array
IntVector: TypeAlias = Array
IntMatrix: TypeAlias = Array
Scratch: TypeAlias = Array  # a matrix that no other routine reads

# An array is stored as its address and then its shape.
ARRAY_KINDS: dict[str, tuple[np.dtype[Any], int]] = {
    "Vector": (np.dtype(np.float64), 1),
    "Matrix": (np.dtype(np.float64), 2),
    "Scratch": (np.dtype(np.float64), 2),
    "IntVector": (np.dtype(np.int64), 1),
    "IntMatrix": (np.dtype(np.int64), 2),
}
_DOUBLE = struct.Struct("d")
STRUCTS: dict[str, type["Struct"]] = {}
PROTOTYPE = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_int64)  # a call releases the GIL


def address_of(array: Array) -> int:
    try:
        return ctypes.addressof(ctypes.c_char.from_buffer(array))  # type: ignore[arg-type]
    except (TypeError, ValueError):  # read-only or empty
        return array.ctypes.data


class Routine:
    """Machine code with the struct that it works on. `code` is anything with an `address`.

    A stage also gives its Python `function`, and the entries of its fields that are `known`.
    """

    __slots__ = ("code", "function", "known", "struct")

    def __init__(self, code: Any, struct: "Struct", function: Any = None, **known: Array) -> None:
        self.code = code
        self.struct = struct
        self.function = function
        self.known = known

    def __call__(self) -> int:
        return PROTOTYPE(self.code.address)(self.struct.address)


class Struct:
    """Declare fields by annotation: int, float, an array kind above, Routine, or another struct.

    Arrays are held by reference, so two fields can be one buffer. A field that is never set is
    zero, an empty array, or a routine that does nothing. Kernels may assign to int and float
    fields.
    """

    layout: ClassVar[dict[str, tuple[int, str]]] = {}
    n_words: ClassVar[int] = 0

    def __init_subclass__(cls) -> None:
        cls.layout = dict(cls.layout)
        for name, kind in cls.__annotations__.items():
            if not isinstance(kind, str):
                raise TypeError("A module of structs needs `from __future__ import annotations`.")
            cls.layout[name] = (cls.n_words, kind)
            cls.n_words += 1 + (ARRAY_KINDS[kind][1] if kind in ARRAY_KINDS else kind == "Routine")
        STRUCTS[cls.__name__] = cls

    def __init__(self, **fields: Any) -> None:
        words = (ctypes.c_int64 * self.n_words)()
        self.__dict__.update(_words=words, address=ctypes.addressof(words))
        for name, value in fields.items():
            self.__setattr__(name, value)

    def __setattr__(self, name: str, value: Any) -> None:
        word, kind = self.layout[name]
        words = self._words
        if kind == "int":
            words[word] = int(value)
            return
        if kind == "float":
            _DOUBLE.pack_into(words, 8 * word, value)
            return
        if kind in ARRAY_KINDS:
            dtype, ndim = ARRAY_KINDS[kind]
            if value.dtype != dtype or value.ndim != ndim or not value.flags.c_contiguous:
                raise TypeError(f"{type(self).__name__}.{name} must be a C-ordered {kind}.")
            words[word] = address_of(value)
            words[word + 1 : word + 1 + ndim] = value.shape
        elif kind == "Routine":
            words[word : word + 2] = (value.code.address, value.struct.address) if value else (0, 0)
        else:
            words[word] = value.address
        self.__dict__[name] = value

    def __getattr__(self, name: str) -> Any:
        """Numbers are read from memory, since a kernel may have changed them."""
        word, kind = self.layout.get(name, (0, ""))
        if kind == "int":
            return self._words[word]
        if kind == "float":
            return _DOUBLE.unpack_from(self._words, 8 * word)[0]
        if kind == "Routine":
            return None
        raise AttributeError(f"{type(self).__name__}.{name} is not set")

    def duplicate(self) -> Self:
        """Another struct on the same buffers."""
        other = object.__new__(type(self))
        words = type(self._words).from_buffer_copy(self._words)
        other.__dict__.update(self.__dict__, _words=words, address=ctypes.addressof(words))
        return other

    def view(self, name: str) -> Array:
        """A number field as a 0-d array, which a tape can record or restore."""
        word, kind = self.layout[name]
        dtype = np.int64 if kind == "int" else np.float64
        return np.ndarray((), dtype, self._words, 8 * word)

    def __reduce__(self) -> Any:
        raise TypeError("A struct holds addresses, so it cannot be pickled or copied.")
