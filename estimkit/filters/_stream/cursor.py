"""An engine that moves forward one row at a time, on numbers that are already valid."""

import ctypes
import functools
import math
from collections import deque
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from estimkit._compiler.emit.builtin import as_builtin
from estimkit._compiler.native.deferred import at_once
from estimkit._compiler.native.struct import PROTOTYPE, Routine
from estimkit._data.covariance import first_needed_blank
from estimkit._data.rows import Rows
from estimkit._data.types import Array
from estimkit._kernels.sweep import DT, INPUTS, T
from estimkit._runtime.engine import Clock, Engine, Plan
from estimkit._runtime.guard import StreamGuard
from estimkit._runtime.model.gaps import warn_of_coarse_steps
from estimkit._runtime.precision import has_factors, lost_precision, with_factors
from estimkit._runtime.problem import Problem
from estimkit._runtime.wiring import Steps
from estimkit.filters._stream.lag import remember
from estimkit.models._base import Shape

# At the start, where the prior may be wide, and after a gap, a step may have to be made again.
CAREFUL_ROWS, _GAP = 64, 4.0
_BRIEF = 40  # states and channels; with more, other threads may run during a step


class Mark(NamedTuple):
    """All that a cursor needs to return to a moment."""

    buffers: dict[str, Array]
    settings: Any
    row: int
    predicted: bool
    log_likelihood: float
    lagged: tuple[dict[str, Array], ...]

    @property
    def now(self) -> Array:
        return self.buffers["now"]


def _call_of(routine: Routine) -> Callable[[], int]:
    return functools.partial(
        PROTOTYPE(routine.code.address), ctypes.c_int64(routine.struct.address)
    )


class Cursor:
    """`Stream` derives from it, so that its commonest calls reach the kernels with no detour."""

    _engine: Engine | None = None
    _guard: Any = None
    _watches = False  # whether the model has functions of the user's
    _has_warned = False
    _usual_step = 0.0  # a recent one that was not of length zero
    _sturdy = False  # whether plain covariances have run out of digits, so that it works on factors
    _before: tuple[int, dict[str, Array]] | None = (
        None  # a row, and the state before its prediction
    )
    _means: tuple[Array, ...] = ()  # the buffers of the mean and its prediction, if it has any

    def __init__(self, estimator: Any, resume: bool, lag: int | None) -> None:
        self._estimator = estimator
        self._resume = resume
        self._lag = lag
        self._shape: Shape | None = getattr(estimator, "_shape_", None)
        self._settings: Any = None
        self._row = 0  # rows finished
        self._predicted = False
        self._history: deque[dict[str, Array]] = deque(maxlen=(lag or 0) + 1)  # for the lag
        self.log_likelihood = 0.0

    def _choose_path(self) -> None:
        """Called whenever the engine, or the step that it is loaded for, may have changed."""

    def _begin(self, plan: Plan, head: Rows, settings: Any = None) -> None:
        """Go to the state before the first row. `head` stands in for the first rows."""
        self._settings = settings or Problem(plan, head, live=True).settings
        self._shape, self._row, self._predicted = plan.shape, 0, False
        self.log_likelihood = 0.0
        self._history.clear()
        end = self._estimator._end_ if self._resume else None
        self._sturdy |= end is not None and has_factors(end.state)
        engine = self._connect()
        initial = engine.initial(self._settings) if end is None else end.state
        for name, buffer in engine.state.items():
            buffer[...] = initial[name][0]
        if end is not None:
            self._now[:] = end.now[0]
        elif engine.begin is not None:
            engine.begin()
        self._choose_path()

    def _connect(self) -> Engine:
        assert self._shape is not None
        self._guard = self._guard or StreamGuard(self._estimator)
        self._plan = plan = self._guard.plan(self._shape)
        with at_once():
            engine = plan.build(Clock.of(self._shape, self._sturdy))
        if self._lag is not None:
            plan.check_live_smoothing()
            engine.backward()
        self._now, self._z, coarse, _ = engine.clock
        self._clock, self._coarse = self._now.data, coarse.data
        self._n_inputs = p = self._shape.n_inputs
        self._u, self._u_before = self._now[INPUTS : INPUTS + p], self._now[INPUTS + p :]
        self._step = plan.dt or 1.0
        self._steps_matter = plan.steps_matter()
        self._row_log_likelihood = engine.outputs["row_log_likelihood"].reshape(1).data
        shown = {name: engine.outputs[name] for name in plan.live_outputs if name in engine.outputs}
        self._buffers = {**shown, **engine.state, **engine.pending, "now": self._now}
        self._carried = {**engine.state, "now": self._now}
        if type(plan).live_output is Plan.live_output:
            names = ("mean", "predicted_mean")
            self._means = tuple(plan.shown(name, engine.outputs[name]) for name in names)
        is_brief = self._means and plan.state_space.size + len(self._z) <= _BRIEF
        call = as_builtin if is_brief else _call_of
        self._predict, self._update = call(engine.predict), call(engine.update)
        self._load(engine, 0 if plan.has_stacks else self._row, self._step)
        self._engine, self._watches = engine, self._guard.is_needed
        plan.warn_of_fallback()
        return engine

    @property
    def _connected(self) -> Engine:
        assert self._engine is not None
        return self._engine

    def _load(self, engine: Engine, row: int, dt: float) -> None:
        engine.load(self._settings, Steps(row, lambda: np.array([dt])))
        self._loaded_step = dt

    def _has_past(self) -> bool:
        return self._row > 0 or self._predicted or self._resume

    def _needs_dt(self) -> bool:
        fitted_on = getattr(self._estimator, "_shape_", None)
        return self._plan.dt is None and fitted_on is not None and fitted_on.stamped

    def _next_row(self, dt: float | None, t: float | None) -> tuple[float, float]:
        """The length of the step to the next row, and that row's time."""
        present, past = self._clock[T], self._has_past()
        if t is not None:
            return t - present if past else self._plan.dt or 0.0, t
        if dt is None and self._needs_dt():
            raise ValueError("fit was given time stamps and the model has no dt, so give dt or t.")
        dt = self._step if dt is None else dt
        return dt, present + dt if past else 0.0

    def _held(self, u: Array) -> Array:
        """With the last value of each input that is NaN."""
        if not math.isnan(sum(u.tolist())):
            return u
        if not self._has_past():
            raise ValueError("The first row needs all of its inputs, since none can be held yet.")
        return np.where(np.isnan(u), self._u, u)

    def _close_row(self) -> None:
        if self._predicted:
            self._measure(np.full(len(self._z), np.nan))

    def _move(self, u: Array | None, dt: float | None, t: float | None) -> None:
        """Predict. A row that had no update passes as a blank one."""
        assert self._shape is not None
        length, time = self._next_row(dt, t)
        self._close_row()
        if not self._shape.stamped and (t is not None or (dt and dt != self._plan.dt)):
            self._shape = self._shape._replace(stamped=True)
            self._restore(self._save())
        elif self._watches and self._guard.is_stale(self._engine):
            self._restore(self._save())
        if u is not None:
            self._u_before[:] = self._u if self._has_past() else u
            self._u[:] = u
        is_risky = self._row < CAREFUL_ROWS or length > _GAP * max(
            self._clock[DT], self._usual_step
        )
        self._usual_step = self._clock[DT] or self._usual_step
        self._clock[T], self._clock[DT] = time, length
        if self._plan.has_stacks or (self._steps_matter and length != self._loaded_step):
            self._load(self._connected, self._row, length)
            self._choose_path()
        if is_risky and self._means and not self._sturdy:
            self._before = self._row, {name: each.copy() for name, each in self._carried.items()}
        if (status := self._predict()) or self._coarse[0]:
            self._review_prediction(status)
        self._predicted = True

    def _review_prediction(self, status: int) -> None:
        if status:
            in_gap = self._plan.dt is not None and self._clock[DT] >= 1.5 * self._step
            if self._fell_back() and not in_gap:
                status = self._predict()
            if status and not self._recovered(failure := self._failure(status)):
                raise failure
        self._predicted = True
        if self._coarse[0] and not self._has_warned:
            self._has_warned = True
            warn_of_coarse_steps()

    def _measure(self, z: Array, u: Array | None = None, R: Any = None) -> None:
        """Update, after a prediction. `u` replaces the inputs that h sees."""
        if self._watches and self._guard.is_stale(self._engine):
            self._restore(self._save())
        if u is not None:
            self._u[:] = self._held(u)
        if self._plan.has_stacks and R is None:
            self._require_R(z)
        if status := self._try_update(z, R):
            self._review_update(status, R)
        self.log_likelihood += self._row_log_likelihood[0]
        self._predicted = False
        self._row += 1
        if self._lag is not None:
            self._history.append(remember(self._connected))

    def _try_update(self, z: Array, R: Any) -> int:
        self._z[:] = z
        if R is None:
            return self._update()
        restore = self._connected.override_R(R)
        status = self._update()
        restore()
        return status

    def _review_update(self, status: int, R: Any = None) -> None:
        z = self._z
        if np.isinf(z).any():
            raise ValueError("z is infinite. Mark a missing measurement with NaN.")
        if self._fell_back() and not (status := self._try_update(z, R)):
            return
        if not self._recovered(failure := self._failure(status)):
            raise failure
        if status := self._try_update(z, R):
            raise self._failure(status)

    def _require_R(self, z: Array) -> None:
        blanks = getattr(self._plan, "R_blanks", None)
        if blanks is not None and first_needed_blank(blanks[self._row][None], z[None]) is not None:
            raise ValueError(
                f"R is NaN at row {self._row} of the stream, for a measurement that is there."
            )

    def _recovered(self, failure: BaseException) -> bool:
        """After a loss of precision, change to factors, and predict this row again on those."""
        if self._sturdy or not lost_precision(failure):
            return False
        saved, (row, before) = self._save(), self._before or (-1, {})
        self._sturdy = True
        self._connect()
        if not all(name in saved or has_factors([name]) for name in self._buffers):
            self._sturdy = False  # it keeps past states, whose factors are not to be had
            self._restore(saved)
            return False
        self._fill(saved | before if row == self._row else saved)
        if row == self._row or not self._predicted:
            self._load(self._connected, self._row, self._clock[DT])
            self._choose_path()
            if status := self._predict():
                raise self._failure(status)
        self._now[:] = saved["now"]
        return True

    def _fell_back(self) -> bool:
        """After a failure: whether the compiled code was at fault, and Python can try instead."""
        engine = self._connected
        if not self._watches or self._guard.agrees(engine) or not engine.can_retry:
            return False
        self._restore(self._save())
        self._load(self._connected, self._row, self._clock[DT])
        self._choose_path()
        return True

    def _failure(self, status: int) -> BaseException:
        return self._connected.failure(status, f"row {self._row} of the stream")

    def _save(self) -> dict[str, Array]:
        return {name: buffer.copy() for name, buffer in self._buffers.items()}

    def _restore(self, saved: dict[str, Array]) -> None:
        """On a new engine."""
        self._connect()
        self._fill(saved)

    def _fill(self, saved: dict[str, Array]) -> None:
        if self._predicted:
            self._load(self._connected, self._row, saved["now"][DT])
        saved = with_factors(saved, self._buffers)
        for name, buffer in self._buffers.items():
            buffer[...] = saved.get(name, 0)  # a buffer may be newer than the pickle
        self._reset()

    def _reset(self) -> None:
        """After the state has been written from outside."""
        self._before = None
        for buffer, value in self._connected.resets:
            buffer[...] = value.reshape(buffer.shape)
        self._choose_path()

    def _mark(self) -> Mark:
        counts = self._row, self._predicted, self.log_likelihood
        return Mark(self._save(), self._settings, *counts, tuple(self._history))

    def _return_to(self, mark: Mark) -> None:
        self._row, self._predicted, self.log_likelihood = mark[2:5]
        self._history.clear()
        self._history.extend(mark.lagged)
        if mark.settings is not self._settings:
            self._settings = mark.settings
            self._connect()
        self._fill(mark.buffers)
