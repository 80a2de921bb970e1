"""The source that a kernel is made from, and a digest that names its entry in the disk cache."""

import functools
import hashlib
import re
import sys

_IMPORT = re.compile(
    rb"^[ \t]*(?:from (estimkit[\w.]*) import (\([^)]*\)|.*)|import (estimkit[\w.]*))", re.M
)
# The tracer makes code of its own, and nothing of it reaches the disk.
_APART = re.compile(r"estimkit\._compiler\.(?!(native|fuse|emit)\b|call$)")


def source_digest(module: str) -> str:
    """Of a module, and of each module of the package that it imports, directly or not.

    Call this while the module is being imported. Later, the files may hold other code than the
    code that is running.
    """
    digests: dict[str, bytes] = {}
    waiting = [module]
    while waiting:
        if (name := waiting.pop()) not in digests:
            digests[name], imported = _read(name)
            waiting += imported
    return hashlib.sha256(b"".join(sorted(digests.values()))).hexdigest()[:10]


@functools.cache
def source_of(module: str) -> bytes | None:
    """As it was when first asked for. None in an application that has only the bytecode."""
    loaded = sys.modules[module]
    try:
        is_text = loaded.__file__.endswith(".py")  # type: ignore[union-attr]
        return loaded.__loader__.get_data(loaded.__file__) if is_text else None  # type: ignore[union-attr]
    except (AttributeError, OSError):
        return None


@functools.cache
def _read(module: str) -> tuple[bytes, list[str]]:
    source = source_of(module)
    if source is None:  # such code changes only with the release
        source = getattr(sys.modules["estimkit"], "__version__", "").encode()
    names = []
    for parent, members, whole in _IMPORT.findall(source):
        names += [parent or whole, *(parent + b"." + each for each in re.findall(rb"\w+", members))]
    imported = [
        name for name in map(bytes.decode, names) if name in sys.modules and not _APART.match(name)
    ]
    return hashlib.sha256(source).digest(), imported
