"""Tapes: lists of buffers to copy to or from the rows of arrays."""

from collections.abc import Iterable

import numpy as np

from estimkit._compiler.native.intrinsics import vector_at
from estimkit._compiler.native.rows import copy_start
from estimkit._compiler.native.stage import kernel
from estimkit._compiler.native.struct import address_of
from estimkit._data.types import Array

EMPTY_TAPE = np.zeros((0, 4), dtype=np.int64)


def tape(pairs: Iterable[tuple[Array, Array]]) -> Array:
    """Pair each buffer with an array of such buffers. An array of one serves every row.

    A tape holds addresses only: the caller keeps the arrays alive.
    """
    entries = []
    for buffer, array in pairs:
        assert array.flags.c_contiguous and array.dtype == buffer.dtype
        stride = buffer.nbytes if array.size > buffer.size else 0
        entries.append((address_of(buffer), address_of(array), buffer.size, stride))
    return np.array(entries, dtype=np.int64) if entries else EMPTY_TAPE


@kernel
def move(target: int, source: int, size: int) -> None:
    copy_start(vector_at(target, size), vector_at(source, size))


@kernel
def load(entries: Array, row: int) -> None:
    for i in range(len(entries)):
        move(entries[i, 0], entries[i, 1] + row * entries[i, 3], entries[i, 2])


@kernel
def save(entries: Array, row: int) -> None:
    for i in range(len(entries)):
        move(entries[i, 1] + row * entries[i, 3], entries[i, 0], entries[i, 2])
