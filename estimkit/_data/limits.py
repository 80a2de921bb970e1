"""Refusing, at once, work that cannot fit in memory."""

import contextlib
import functools
import os
import sys
from pathlib import Path

_SMALL = 1 << 26  # bytes; requests below this are not worth a check
_CONTAINER = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


@functools.cache
def _installed() -> float:
    sizes = [2.0**40]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        sizes.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _CONTAINER:
        with contextlib.suppress(ValueError, OSError):
            sizes.append(int(Path(path).read_text()))
    return min(sizes)


def memory() -> float:
    """The bytes that this process may have: the machine's, its container's or its own limit."""
    if sys.platform == "win32":
        return _installed()
    import resource

    caps = (resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
    return min([_installed(), *(cap for cap in caps if cap > 0)])


def require_room(n_floats: float, what: str, advice: str) -> None:
    """`what` is the subject of "would need 80 GB"."""
    if 8 * n_floats > _SMALL and 8 * n_floats > (room := memory()):
        needed = min(8 * n_floats, 10**300) / 1e9
        raise ValueError(
            f"{what} would need about {needed:,.{0 if needed >= 10 else 1}f} GB of memory, and "
            f"the limit here is {room / 1e9:.1f} GB. {advice}."
        )
