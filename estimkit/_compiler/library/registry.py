"""Finding the tracing form of a library's function or method.

They are filed by name, so that no part of SciPy is imported until a model uses it.
"""

import functools
from collections.abc import Callable
from typing import Any

from estimkit._compiler.library import functions, interpolate, rotations, scientific

__all__ = ["form_of", "functions", "method_of", "parts_of"]

_FORMS = {**interpolate.FORMS, **rotations.FORMS, **scientific.FORMS}
_PARTS = {**interpolate.PARTS, **rotations.PARTS, **scientific.PARTS}


def _name(value: Any) -> str:
    """Without the private modules, which change between releases."""
    package = ".".join(str(getattr(value, "__module__", "")).split(".")[:2])
    return f"{package}.{getattr(value, '__qualname__', '')}"


def form_of(function: Any) -> Callable[..., Any] | None:
    """Of a function, or of the making of an object."""
    return _FORMS.get(_name(function))


def method_of(kind: type, name: str) -> Callable[..., Any] | None:
    """It takes the object first, unless it is one that is called on the class."""
    keys = (f"{_name(base)}.{name}" for base in kind.__mro__)
    return next((_FORMS[key] for key in keys if key in _FORMS), None)


def parts_of(kind: Any) -> Callable[[Any], Any] | None:
    """For a class whose methods compile: from an object to all that its results depend on."""
    return _parts_of(kind)


@functools.lru_cache(maxsize=256)
def _parts_of(kind: type) -> Callable[[Any], Any] | None:
    if not _name(kind).startswith(("numpy.", "scipy.")):
        return None
    return next((_PARTS[name] for name in map(_name, kind.__mro__) if name in _PARTS), None)
