"""The names by which pickles find classes and functions, now and in earlier releases.

Public ones pickle under their public names, so their files can move. To move or rename a private
one that pickles hold, add a line to `MOVED`. No line is ever removed.
"""

import pkgutil
import sys
import types

# A module as a release had it, and where each name that its pickles can hold is now.
MOVED: dict[str, dict[str, str]] = {}


def adopt_public_names(*modules: types.ModuleType) -> None:
    """A name that several modules export takes the last."""
    for module in modules:
        for name in module.__all__:
            if callable(member := getattr(module, name)):
                member.__module__ = module.__name__


def restore_old_names() -> None:
    for old, names in MOVED.items():
        path = f"estimkit.{old}"
        module = sys.modules.setdefault(path, types.ModuleType(path))
        for name, new in names.items():
            setattr(module, name, pkgutil.resolve_name(f"estimkit.{new}"))
