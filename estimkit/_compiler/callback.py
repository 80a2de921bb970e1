"""A Python function behind the same kind of address as a compiled one."""

from __future__ import annotations

import ctypes
from collections.abc import Generator

import numpy as np

from estimkit._compiler.call import Call, Definition
from estimkit._compiler.native.struct import PROTOTYPE
from estimkit._data.space import Space
from estimkit._data.types import Array

RAISED = 1  # the status of a callback whose function raised
_STEP = float(np.finfo(np.float64).eps) ** (1 / 3)


def differences(
    definition: Definition, x: Array, now: Array, params: Array, scale: Array | None = None
) -> Array:
    """The Jacobian by central differences, in steps relative to each state or to its `scale`."""
    size = np.abs(x) if scale is None else np.maximum(np.abs(x), scale)
    steps = np.diag(_STEP * np.where(size > 0, size, 1.0))
    above, below = x + steps, x - steps
    body = definition.body
    ends = [np.array([body(each, now, params) for each in side]) for side in (above, below)]
    change = (definition.space or Space(definition.n_out)).minus(*ends)
    return change.T / (above - below).diagonal()


class Callback:
    """Runs a definition on a Call's buffers. What it raises is kept in `error`."""

    def __init__(self, definition: Definition, call: Call, with_jacobian: bool) -> None:
        self.error: BaseException | None = None
        self.P: Array | None = None  # the covariance of x, if known, which sizes the differences
        self._definition = definition
        self._call = call
        self._with_jacobian = with_jacobian
        server = self._serve()
        next(server)
        self._entry = PROTOTYPE(server.send)
        self.address = ctypes.cast(self._entry, ctypes.c_void_p).value

    def _serve(self) -> Generator[int, int, None]:
        # ctypes discards whatever a callback raises. Ctrl-C strikes as a function is entered,
        # before its `try`; a generator is resumed inside its `try`, so nothing escapes.
        call, body = self._call, self._definition.body
        status = 0
        while True:
            try:
                yield status
                now, params, out = call.now, call.params, call.out
                for i, x in enumerate(call.x):
                    out[i] = body(x, now, params)
                if self._with_jacobian:
                    self._differentiate(x, now, params, call.J)
                status = 0
            except GeneratorExit:
                raise
            except BaseException as error:
                self.error, status = error, RAISED

    def _differentiate(self, x: Array, now: Array, params: Array, J: Array) -> None:
        definition = self._definition
        given = None if definition.jacobian is None else definition.jacobian(x, now, params)
        if given is None or given.shape != J.shape:
            scale = None if self.P is None else np.sqrt(np.abs(self.P.diagonal()))
            J[...] = differences(definition, x, now, params, scale)
        if given is not None:
            J[: given.shape[0], : given.shape[1]] = given
