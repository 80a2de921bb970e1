"""Setting the clock to a part of the step between two rows."""

from __future__ import annotations

from estimkit._compiler.native.stage import kernel
from estimkit._compiler.native.struct import Struct, Vector
from estimkit._kernels.linalg import copy_vector
from estimkit._kernels.sweep import DT, INPUTS, T

CURRENT, PREVIOUS, RAMP = 0, 1, 2  # how the inputs run between the rows

# Two entries of the parameter vector say where the part lies. Both are 0 for a whole step.
UNTOLD = 0  # what to add to now[DT] for the `dt` that a model function is told
LEFT = 1  # the time from the end of the part to the row


class StepWindow(Struct):
    now: Vector
    place: Vector
    hold: int
    is_substep: int  # whether the model is still told the whole step's dt
    whole: Vector
    left: float


@kernel
def open_window(w: StepWindow) -> None:
    copy_vector(w.whole, w.now)
    w.left = w.place[LEFT]


@kernel
def close_window(w: StepWindow) -> None:
    copy_vector(w.now, w.whole)
    w.place[UNTOLD], w.place[LEFT] = 0.0, w.left


@kernel
def _share_of_new_input(hold: int, fraction: float) -> float:
    if hold == RAMP:
        return fraction
    return 1.0 if fraction > (0.0 if hold == CURRENT else 1.0 - 1e-13) else 0.0


@kernel
def narrow(w: StepWindow, start: float, length: float) -> None:
    """Both are fractions of the step that the window was opened on."""
    now, whole, p = w.now, w.whole, (len(w.now) - INPUTS) // 2
    after = max(1.0 - start - length, 0.0) * whole[DT]
    now[T], now[DT] = whole[T] - after, length * whole[DT]
    w.place[UNTOLD] = whole[DT] - now[DT] if w.is_substep else 0.0
    w.place[LEFT] = w.left + after
    first = _share_of_new_input(w.hold, start)
    last = _share_of_new_input(w.hold, start + length)
    for i in range(INPUTS, INPUTS + p):
        now[i] = last * whole[i] + (1.0 - last) * whole[i + p]
        now[i + p] = first * whole[i] + (1.0 - first) * whole[i + p]
