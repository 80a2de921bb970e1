"""What a traced function finds outside itself. It may read these, but not change them.

Machine code cannot repeat such a change, so a function that makes one runs in Python.
"""

import dis
import functools
import itertools
import types
from typing import Any, NoReturn

import numpy as np

from estimkit._compiler.trace.arrays import FixedArray
from estimkit._compiler.trace.graph import Scalar, Untraceable

_NUMBERS = (float, int, np.number)


def _refuse_change(self: Any, *args: Any, **options: Any) -> NoReturn:
    raise Untraceable("it changes a list or a dict that was made outside it")


def _entry(sequence: Any, base: Any, key: Any) -> Any:
    """Numbers are looked up in a table. For anything else, each index is a branch."""
    if type(key) is Scalar and sequence:
        if all(isinstance(entry, _NUMBERS) for entry in sequence):
            return FixedArray.of(np.array(sequence))[key]
        if all(isinstance(row, FixedArray | FixedList | FixedTuple) for row in sequence):
            table = np.array(sequence, dtype=object)
            if all(isinstance(entry, _NUMBERS) for entry in table.flat):
                row = FixedArray.of(np.array(sequence))[key]
                return row if isinstance(sequence[0], FixedArray) else type(sequence[0])(row)
    return base.__getitem__(sequence, key)


class FixedList(list[Any]):
    append = extend = insert = pop = remove = clear = reverse = sort = _refuse_change
    __setitem__ = __delitem__ = __iadd__ = __imul__ = _refuse_change

    def __getitem__(self, key: Any) -> Any:
        return _entry(self, list, key)


class FixedTuple(tuple[Any, ...]):
    def __getitem__(self, key: Any) -> Any:
        return _entry(self, tuple, key)


class FixedDict(dict[Any, Any]):
    update = setdefault = pop = popitem = clear = _refuse_change
    __setitem__ = __delitem__ = __ior__ = _refuse_change

    def _key(self, key: Any) -> Any:
        """Each key that a computed one may equal is a branch. NaN is in no dict."""
        if type(key) is not Scalar:
            return key
        return next((k for k in self if isinstance(k, _NUMBERS) and key == k), float("nan"))

    def __getitem__(self, key: Any) -> Any:
        return super().__getitem__(self._key(key))

    def __contains__(self, key: Any) -> bool:
        return super().__contains__(self._key(key))

    def get(self, key: Any, default: Any = None) -> Any:
        return super().get(self._key(key), default)


@functools.lru_cache(maxsize=1024)
def obstacle_in(code: types.CodeType, is_nested: bool = False) -> str | None:
    """What this code does that a trace would pass over without noticing."""
    for this, following in itertools.pairwise(dis.get_instructions(code)):
        bare = (this.opname, following.opname) == ("PUSH_EXC_INFO", "POP_TOP")
        if bare or this.opname == "CHECK_EXC_MATCH":
            return f"{code.co_name} catches exceptions"
        shared = this.opname == "STORE_DEREF" and this.argval in code.co_freevars
        if (shared and not is_nested) or this.opname == "STORE_GLOBAL":
            return f"{code.co_name} keeps {this.argval!r} from one call to the next"
    inner = (each for each in code.co_consts if isinstance(each, types.CodeType))
    return next(filter(None, (obstacle_in(each, True) for each in inner)), None)
