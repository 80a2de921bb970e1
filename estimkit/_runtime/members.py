"""The buffers of engines that another engine drives."""

from collections.abc import Iterable

import numpy as np

from estimkit._compiler.native.struct import Struct
from estimkit._data.types import Array


def numbered(groups: Iterable[dict[str, Array]]) -> dict[str, Array]:
    """The members' buffers under one set of names: "0.mean", "1.mean", ...."""
    return {f"{i}.{name}": each for i, group in enumerate(groups) for name, each in group.items()}


def numbered_names(groups: Iterable[Iterable[str]]) -> tuple[str, ...]:
    return tuple(f"{i}.{name}" for i, group in enumerate(groups) for name in group)


def addresses(structs: Iterable[Struct]) -> Array:
    """For a kernel to walk. The caller keeps the structs alive."""
    return np.array([each.address for each in structs], dtype=np.int64)
