"""What a traced function finds outside itself. It may read these, but not change them.

Machine code cannot repeat such a change, so a function that makes one runs in Python.
"""

import dis
import functools
import itertools
import types
from typing import Any, NoReturn

import numpy as np

from estimkit._compiler.trace.arrays import traced
from estimkit._compiler.trace.graph import Untraceable
from estimkit._data.types import Array


def _refuse_change(self: Any, *args: Any, **options: Any) -> NoReturn:
    raise Untraceable("it changes a list, a dict or an array that was made outside it")


class FixedList(list[Any]):
    append = extend = insert = pop = remove = clear = reverse = _refuse_change
    __setitem__ = __delitem__ = __iadd__ = _refuse_change


class FixedDict(dict[Any, Any]):
    update = setdefault = pop = popitem = clear = __setitem__ = __delitem__ = _refuse_change


class FixedArray(np.ndarray):
    """A read-only view of floats, whose copies can take recording scalars."""

    @classmethod
    def of(cls, array: Array) -> "FixedArray":
        view = array.view(cls)
        view.flags.writeable = False
        return view

    def __setitem__(self, key: Any, value: Any) -> None:
        if not self.flags.writeable:
            _refuse_change(self)
        super().__setitem__(key, value)

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: Any = False) -> Any:
        return np.asarray(array)[()]

    def copy(self, order: Any = "C") -> Any:
        return traced(np.array(self, dtype=object, order=order))


@functools.lru_cache(maxsize=1024)
def obstacle_in(code: types.CodeType) -> str | None:
    """What this code does that a trace would pass over without noticing."""
    for this, following in itertools.pairwise(dis.get_instructions(code)):
        bare = (this.opname, following.opname) == ("PUSH_EXC_INFO", "POP_TOP")
        if bare or this.opname == "CHECK_EXC_MATCH":
            return f"{code.co_name} catches exceptions"
        shared = this.opname == "STORE_DEREF" and this.argval in code.co_freevars
        if shared or this.opname == "STORE_GLOBAL":
            return f"{code.co_name} keeps {this.argval!r} from one call to the next"
    return None
