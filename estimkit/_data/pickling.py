"""Pickling for objects that hold functions, lambdas and closures included."""

import copy
import pickle
import sys
import types
from typing import Any

import cloudpickle
import numpy as np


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
    if type(value) is dict and any(map(callable, value.values())):
        return {name: _by_value(each) for name, each in value.items()}
    if type(value) in (list, tuple) and any(map(callable, value)):
        return type(value)(map(_by_value, value))
    if isinstance(value, types.FunctionType):
        module = None if value.__module__ == "__main__" else sys.modules.get(value.__module__)
        return value if getattr(module, value.__qualname__, None) is value else _Wrapped(value)
    # A method, or an object that can be called, may be of a class that cannot be imported.
    is_own = isinstance(value, PicklesFunctions | type | np.ufunc)
    return _Wrapped(value) if callable(value) and not is_own else value


class _Wrapped:
    """Unpickles as the function itself."""

    def __init__(self, function: Any) -> None:
        self.function = function

    def __reduce__(self) -> Any:
        return load_function, (tuple(sys.version_info[:2]), cloudpickle.dumps(self.function))


def load_function(python: tuple[int, int], stored: bytes) -> Any:
    """Stored pickles name this function, so it keeps its name and its module."""
    # Another version's bytecode can crash the interpreter.
    if python != sys.version_info[:2] and b"_make_function" in stored:
        raise pickle.UnpicklingError(
            f"This pickle holds a function as the bytecode of Python {python[0]}.{python[1]}. Open "
            "it there and use save_settings, or define the function in a module that can be "
            "imported."
        )
    return pickle.loads(stored)
