"""A Python function behind the same kind of address as a compiled one."""

from __future__ import annotations

import ctypes
from collections.abc import Generator

import numpy as np

from estimkit._compiler import ladder
from estimkit._compiler.call import RAISED, Call, Definition
from estimkit._compiler.native.struct import PROTOTYPE
from estimkit._data.space import Space
from estimkit._data.types import Array


def differences(
    definition: Definition,
    x: Array,
    now: Array,
    params: Array,
    scale: Array | None = None,
    value: Array | None = None,
    measured: bool = False,
) -> Array:
    """The Jacobian by central differences. `scale` is the uncertainty of x, and `value` is at x.

    The step balances rounding, which grows with |x|, against curvature, which is taken to be on
    the scale of the uncertainty. A third, longer step tests each column. One that fails, because
    the function is less precise or has steps, is found again by a ladder of steps.
    """
    body, space = definition.body, definition.space or Space(definition.n_out)
    centre = np.asarray(body(x, now, params) if value is None else value, dtype=np.float64)
    spread = ladder.deviation(x, np.zeros(len(x)) if scale is None else scale * scale)
    step = spread * np.cbrt(ladder.EPSILON * np.maximum(np.abs(x) / spread, 1.0))
    step, far = (x + step) - x, spread / 8

    def beyond(point: Array) -> Array:
        """Far from x, the function may be outside its domain."""
        try:
            return body(point, now, params)
        except (Exception, SystemExit):
            return np.full(len(centre), np.nan)

    def along(j: int) -> ladder.Change:
        axis = np.eye(len(x))[j]
        return lambda length: space.minus(beyond(x + length * axis), centre)

    steps = np.diag(step)
    ends = [body(each, now, params) for each in (*(x + steps), *(x - steps))]
    with np.errstate(all="ignore"):
        ends += [beyond(each) for each in x + np.diag(far)]
        above, below, further = (
            space.minus(np.array(ends), centre).reshape(3, len(x), -1).swapaxes(1, 2)
        )
        J = (above - below) / (2 * step)
        error = np.abs(further - far * (J + (above + below) * (far / (2 * step * step))))
        doubtful = error > np.where(J == 0, 0.0, 5e-3 * np.abs(further).max(axis=1, keepdims=True))
        for j in np.flatnonzero(doubtful.any(axis=0)).tolist():
            J[:, j] = ladder.descend(along(j), centre, J[:, j], x[j], spread[j])
        if measured and (flat := ~J.any(axis=1)).any():
            for j, length in enumerate(ladder.SPAN * spread):
                J[flat, j] = _across_steps(along(j), length, step[j])[flat]
    return J


def _across_steps(change: ladder.Change, length: float, tiny: float) -> Array:
    """The slope of a staircase. A merely saturated sensor slopes at one end, and gets 0."""
    above, below = change(length), change(-length)
    if np.array_equal(above, below):
        return np.zeros(len(above))
    level = (change(length + tiny) == above) & (change(-length - tiny) == below)
    return np.where(level, (above - below) / (2 * length), 0.0)


class Callback:
    """Runs a definition on a Call's buffers. What it raises is kept in `error`."""

    def __init__(
        self, definition: Definition, call: Call, with_jacobian: bool, measured: bool = False
    ) -> None:
        self.error: BaseException | None = None
        self.P: Array | None = None  # the covariance of x, if known, which sizes the differences
        self._definition = definition
        self._call = call
        self._with_jacobian = with_jacobian
        self._measured = measured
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
            known = self.P is not None and len(self.P) == len(x)
            scale = np.sqrt(np.abs(self.P.diagonal())) if known else None  # type: ignore[union-attr]
            value = self._call.out[-1]
            J[...] = differences(definition, x, now, params, scale, value, self._measured)
        if given is not None:
            J[: given.shape[0], : given.shape[1]] = given
