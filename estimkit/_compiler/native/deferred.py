"""Stages that most runs never reach, which are compiled only when one does."""

import contextlib
import ctypes
from collections.abc import Generator, Iterator
from contextvars import ContextVar

from estimkit._compiler.call import RAISED
from estimkit._compiler.native.stage import Stage
from estimkit._compiler.native.struct import PROTOTYPE, Routine, Struct

_MAY_WAIT = ContextVar("MAY_WAIT", default=True)


@contextlib.contextmanager
def at_once() -> Iterator[None]:
    """Nothing that is bound in this block is deferred, so no later step stops to compile."""
    token = _MAY_WAIT.set(False)
    try:
        yield
    finally:
        _MAY_WAIT.reset(token)


class Deferred:
    """Sets the routine `field` of `owner`. What compiling raises is kept in `error`."""

    def __init__(self, owner: Struct, field: str, stage: Stage, struct: Struct) -> None:
        self.error: BaseException | None = None
        if stage.is_compiled or not _MAY_WAIT.get():
            setattr(owner, field, stage.bind(struct))
            return
        server = self._serve(owner, field, stage, struct)
        next(server)
        self._entry = PROTOTYPE(server.send)
        self.address = ctypes.cast(self._entry, ctypes.c_void_p).value
        setattr(owner, field, Routine(self, struct, stage.function))

    def _serve(
        self, owner: Struct, field: str, stage: Stage, struct: Struct
    ) -> Generator[int, int, None]:
        """A generator, for the reason that `Callback` gives."""
        status = 0
        while True:
            try:
                yield status
                setattr(owner, field, routine := stage.bind(struct))
                status = routine()
            except GeneratorExit:
                raise
            except BaseException as error:
                self.error, status = error, RAISED
