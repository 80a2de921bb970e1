"""The library's own exceptions and warnings."""

import inspect

_NOT_THE_USERS = ("estimkit.", "sklearn.", "functools")


class FilterError(ValueError):
    """A filter could not get past a row of the data. The message gives the row and the cause."""


class FallbackWarning(UserWarning):
    """A model function could not be compiled, so it runs through a slower Python callback."""


class ShapeError(ValueError):
    """A model function returned the wrong shape. Running it in Python would not help."""


def callers_level() -> int:
    """The `stacklevel` at which a warning points to the user's own line."""
    frame, level = inspect.currentframe(), 0
    while frame and frame.f_globals.get("__name__", "").startswith(_NOT_THE_USERS):
        frame, level = frame.f_back, level + 1
    return level
