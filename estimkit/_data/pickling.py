"""Pickling for objects that hold functions, lambdas and closures included."""

import copy
import functools
import types
from typing import Any

from joblib import wrap_non_picklable_objects


class PicklesFunctions:
    """A function that cannot be imported by name is stored by value."""

    def __getstate__(self) -> Any:
        state: Any = super().__getstate__()
        return {name: _by_value(value) for name, value in state.items()}

    # Copies share their functions, whose globals must stay live.
    def __copy__(self) -> Any:
        duplicate = object.__new__(type(self))
        duplicate.__dict__.update(self.__dict__)
        return duplicate

    def __deepcopy__(self, memo: dict[int, Any]) -> Any:
        duplicate = memo[id(self)] = object.__new__(type(self))
        duplicate.__dict__.update(copy.deepcopy(self.__dict__, memo))
        return duplicate


def _by_value(value: Any) -> Any:
    if isinstance(value, types.FunctionType | functools.partial):
        return _Wrapped(value)
    return value


class _Wrapped:
    """Unpickles as the function itself."""

    def __init__(self, function: Any) -> None:
        self.function = function

    def __reduce__(self) -> Any:
        return wrap_non_picklable_objects(self.function, keep_wrapper=False).__reduce__()
