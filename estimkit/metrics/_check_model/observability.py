"""Which states leave no mark of their own on the measurements, along a noise-free run."""

from collections.abc import Iterator

import numpy as np

from estimkit._data.types import Array
from estimkit._kernels.sweep import DT, INPUTS, T
from estimkit._runtime.wiring import Steps, Wiring, settle_constants
from estimkit.models._lowering.lowered import LoweredModel

_STEPS = 512
_DOUBLINGS = 14
_GROWTH = 1e4  # of the fastest mode; beyond it, rounding errors would pass for signal
_RANK = {"compiled": 1e-9, "python": 1e-6}  # Jacobians are exact, or differences


def hidden_directions(lowered: LoweredModel, x: Array, inputs: Array, dt: float) -> Array | None:
    """An orthonormal basis, one vector a row, of the changes to x that no measurement shows.

    Each state is in the units in which it matters equally. None if no step can be taken from x.
    """
    rows: list[Array] = []
    best, next_look = None, 1
    with np.errstate(all="ignore"):
        for row in _sensitivities(lowered, x, inputs, dt):
            rows.append(row)
            if len(rows) == next_look:
                best, next_look = _fewer(best, rows, lowered), 2 * next_look
                if not len(best):
                    return best
        return _fewer(best, rows, lowered) if rows else None


def _sensitivities(lowered: LoweredModel, x: Array, inputs: Array, dt: float) -> Iterator[Array]:
    """The derivative of each row's measurements with respect to the state at the first row."""
    n, wiring = lowered.n_states, Wiring(lowered, np.zeros(lowered.n_now))
    values = lowered.spec.params.values
    wiring.params[: len(values)] = values

    def slopes(row: int, x: Array) -> tuple[Array, Array, Array]:
        """The state at this row, from the one before; and both Jacobians."""
        wiring.now[T], wiring.now[DT] = row * dt, dt
        wiring.now[INPUTS:] = np.append(*(inputs[max(k, 0) % len(inputs)] for k in (row, row - 1)))
        settle_constants(wiring.model_tables(Steps(row, lambda: np.array([dt]))))
        if row:
            x = wiring.f.evaluate(x[None], jacobian=True)[0]
        wiring.h.evaluate(x[None], jacobian=True)
        return x, wiring.f.J.copy(), wiring.h.J.copy()

    steady = not lowered.stacks and all(m.is_steady(slope=True) for m in (lowered.f, lowered.h))
    limit = min(map(len, lowered.stacks.values()), default=n * _DOUBLINGS if steady else _STEPS + n)
    flow = F = H = np.eye(n)
    for row in range(limit):
        if not steady or row < 2:
            try:
                x, F, H = slopes(row, x)
            except Exception:  # the run has left the functions' domain
                return
        elif row % n == 0:
            F = F @ F  # longer strides reach the slow modes of a model with a short step
        if row:
            flow = F @ flow
        if not (np.isfinite(x).all() and np.isfinite(flow).all() and np.isfinite(H).all()):
            return
        if row > n and np.abs(np.linalg.eigvals(flow)).max() > _GROWTH:
            return
        yield H @ flow


def _fewer(best: Array | None, rows: list[Array], lowered: LoweredModel) -> Array:
    """The null space of these rows, or `best` if that is smaller. Units do not enter."""
    stack = np.array(rows)
    for axes in ((0, 1), (0, 2)) * 3 + ((0, 1),):
        size = np.abs(stack).max(axis=axes, keepdims=True)
        stack /= np.where(size > 0, size, 1.0)
    _, values, vectors = np.linalg.svd(np.linalg.qr(stack.reshape(-1, lowered.n_states), "r"))
    null = vectors[np.count_nonzero(values > _RANK[lowered.backend] * values[0]) :]
    return null if best is None or len(null) < len(best) else best
