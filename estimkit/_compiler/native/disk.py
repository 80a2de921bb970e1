"""Object code on disk, in the places where Numba keeps its own."""

import contextlib
import hashlib
import os
from collections.abc import Callable, Iterator
from pathlib import Path

from estimkit._compiler.emit.llvm import host_name

_CHECK = hashlib.sha256().digest_size


def _folders() -> Iterator[Path]:
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen, "estimkit")
        return
    yield Path(__file__).with_name("__pycache__")
    own = os.environ.get("LOCALAPPDATA" if os.name == "nt" else "XDG_CACHE_HOME")
    yield Path(own or os.path.expanduser("~/.cache"), "estimkit")


def kept(name: str, build: Callable[[], bytes]) -> bytes:
    """What was built under this name for this processor. Several processes may ask at once."""
    file = f"{name}_{hashlib.sha256(host_name().encode()).hexdigest()[:10]}.o"
    for folder in _folders():
        with contextlib.suppress(OSError):
            whole = (folder / file).read_bytes()
            if hashlib.sha256(whole[_CHECK:]).digest() == whole[:_CHECK]:
                return whole[_CHECK:]
    code = build()
    for folder in _folders():
        with contextlib.suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            draft = folder / f"{file}.{os.urandom(8).hex()}"
            draft.write_bytes(hashlib.sha256(code).digest() + code)
            draft.replace(folder / file)
            break
    return code
