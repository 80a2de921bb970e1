"""Filtering live data, one row at a time, through the same routines as a batch."""

from collections import deque
from typing import Any

import numpy as np

from estimkit._compiler.native.struct import PROTOTYPE
from estimkit._data.checks import as_finite, check_number
from estimkit._data.rows import Rows
from estimkit._data.table import Table
from estimkit._data.types import Array
from estimkit._kernels.sweep import DT, INPUTS, T
from estimkit._runtime.engine import Clock, Engine
from estimkit._runtime.guard import StreamGuard
from estimkit._runtime.model.gaps import warn_of_coarse_steps
from estimkit._runtime.problem import Problem
from estimkit._runtime.wiring import Steps
from estimkit.filters._stream.lag import remember, smooth_back
from estimkit.models._base import Shape


class Stream:
    """A filter's state between live measurements. Get one from a filter's `stream()`.

    Call `predict` and then `update` for each row. Two `predict` calls in a row pass over a row
    with no measurement. An `update` with no `predict` before it is a second row at the same time.

    Attributes
    ----------
    mean, std, cov : arrays
        The state after the last call. They are copies.
    log_likelihood : float
        The total so far.
    innovation, innovation_cov, outlier, probabilities
        Of the last update, as in `Estimates`.
    lagged_mean, lagged_cov : arrays
        With `lag`: the smoothed state that many rows back, or at the first row until then.

    Examples
    --------
    >>> import estimkit as ek
    >>> live = ek.KalmanFilter(Q=1.0, R=2.0, x0=[0.0], P0=1.0).stream()
    >>> live.predict()
    >>> live.update(4.0)
    >>> live.mean
    array([2.])
    """

    _has_warned = False
    _guard: Any = None
    _watches = False  # whether the model has functions of the user's

    def __init__(self, estimator: Any, resume: bool, lag: int | None) -> None:
        self._estimator = estimator
        self._resume = resume
        self._lag = lag
        self._shape: Shape | None = getattr(estimator, "_shape_", None)
        self._settings: Any = None
        self._row = 0  # rows finished
        self._predicted = False
        self._waiting: list[tuple[Any, Any, Any]] = []  # predictions before the start is known
        self._history: deque[dict[str, Array]] = deque(maxlen=(lag or 0) + 1)
        self.log_likelihood = 0.0
        self._engine: Engine | None = None
        self._routine = False  # whether a call with no arguments needs nothing but the kernel
        if resume and len(estimator._end_.now) > 1:
            raise ValueError('A stream is one series, but start="fitted" and fit saw several.')

    def predict(self, u: Any = None, dt: float | None = None, *, t: float | None = None) -> None:
        """Move to the next row, which has inputs `u` and is `dt` later, or at the time `t`."""
        if self._watches and self._guard.is_stale(self._engine):
            self._restore(self._save())
        if self._routine and u is None and dt is None and t is None and not self._predicted:
            now = self._now
            now[T] += self._step
            now[DT] = self._step
        else:
            if dt is not None and t is not None:
                raise ValueError("Give dt or t, not both.")
            dt = dt if dt is None else check_number("dt", dt, 0)
            t = t if t is None else check_number("t", t)
            u = u if u is None else as_finite("u", u).ravel()
            if self._engine is None:
                self._waiting.append((u, dt, t))
                return
            if self._predicted:
                self.update(None)
            self._advance_clock(u, dt, t)
        if status := self._predict(self._predict_on):
            in_gap = self._plan.dt is not None and self._now[DT] >= 1.5 * self._step
            if not self._fell_back() or in_gap or (status := self._predict(self._predict_on)):
                raise self._failure(status)
        self._predicted = True
        if self._coarse[0] and not self._has_warned:
            self._has_warned = True
            warn_of_coarse_steps()

    def update(self, z: Any, *, u: Any = None, R: Any = None) -> None:
        """Take in a row of measurements; NaN or None where missing.

        `R` replaces the filter's for this row. `u` replaces the inputs that `h` sees.
        """
        if not (
            self._predicted
            and type(z) is np.ndarray
            and z.shape == self._z_shape
            and z.dtype.kind == "f"
        ):
            if (z := self._prepare_update(z, u)) is None:
                return
        if self._watches and self._guard.is_stale(self._engine):
            self._restore(self._save())
        self._z[:] = z
        if u is not None:
            self._set_inputs(as_finite("u", u).ravel())
        if R is None:
            status = self._update(self._update_on)
        else:
            restore = self._started().override_R(R)
            status = self._update(self._update_on)
            restore()
        if status:
            if np.isinf(self._z).any():
                raise ValueError("z is infinite. Mark a missing measurement with NaN.")
            if self._fell_back():
                return self.update(z, u=u, R=R)
            raise self._failure(status)
        self.log_likelihood += self._row_log_likelihood[0]
        self._predicted = False
        self._row += 1
        if self._lag is not None:
            self._history.append(remember(self._started()))

    def _prepare_update(self, z: Any, u: Any) -> Array | None:
        if z is not None:
            table = Table("z", [z] if np.ndim(z) == 0 else z)
            names = self._shape and (self._shape.column_names or self._shape.channel_names)
            if names and table.index is not None and set(table.index) == set(names):
                table = Table("z", z[list(names)])
            row = Rows.of(table.numbers().reshape(1, -1))
            row.channel_names = names if names and len(names) == row.n_channels else None
            z = self._estimator._as_channels(row).z[0]
        if self._engine is None:
            if not self._waiting:
                self.predict(u, dt=0.0)
            if (z is not None and not np.isnan(z).all()) or (
                self._resume or not self._estimator._plan(self._guess_shape(z)).starts_from_data()
            ):
                self._start(z)
            else:
                return None  # the row passes, and the stream still waits for a measurement
        if z is None:
            z = np.full(self._z_shape, np.nan)
        if z.shape != self._z_shape:
            raise ValueError(
                f"z has {len(z)} values, but the filter has {self._z_shape[0]} channels."
            )
        if not self._predicted:
            held = self._now[INPUTS : INPUTS + self._n_inputs].copy() if self._n_inputs else None
            self.predict(held if u is None else u, dt=0.0)
        return z

    def _guess_shape(self, z: Array | None) -> Shape:
        stamped = any(dt is not None or t is not None for _, dt, t in self._waiting)
        if self._shape is not None:
            return self._shape._replace(stamped=self._shape.stamped or stamped)
        n_inputs = max((len(u) for u, _, _ in self._waiting if u is not None), default=0)
        return Shape(None if z is None else len(z), n_inputs, stamped)

    def _start(self, z: Array | None) -> None:
        """Build the engine, now that the sizes and the first state can be known."""
        plan = self._estimator._plan(self._guess_shape(z))
        shape = plan.shape
        if z is None and plan.starts_from_data() and not self._resume:
            raise AttributeError("With x0=None a stream has no state until its first update.")
        if z is not None and (len(z) != shape.n_channels or np.isinf(z).any()):
            raise ValueError(f"z must be {shape.n_channels} finite values or NaN, not {z}.")
        u = next((u for u, _, _ in self._waiting if u is not None), np.zeros(shape.n_inputs))
        gap = next((dt for _, dt, _ in self._waiting if dt), 1.0)
        head = np.tile(np.full(shape.n_channels, np.nan) if z is None else z, (2, 1))
        rows = Rows.of(head, np.tile(u, (2, 1)), np.array([0.0, gap]) if shape.stamped else None)
        self._settings = Problem(plan, rows, live=True).settings
        self._shape = shape
        engine = self._connect()
        end = self._estimator._end_ if self._resume else None
        initial = engine.initial(self._settings) if end is None else end.state
        for name, buffer in engine.state.items():
            buffer[...] = initial[name][0]
        if end is not None:
            self._now[:] = end.now[0]
        elif engine.begin is not None:
            engine.begin()
        self._choose_path()
        waiting, self._waiting = self._waiting, []
        for u, dt, t in waiting:
            self.predict(u, dt, t=t)

    def _connect(self) -> Engine:
        assert self._shape is not None
        self._guard = self._guard or StreamGuard(self._estimator)
        self._plan = plan = self._guard.plan(self._shape)
        engine = plan.build(Clock.of(self._shape))
        if self._lag is not None:
            plan.check_live_smoothing()
            engine.backward()
        self._now, self._z, coarse = engine.clock
        self._coarse = coarse.data
        self._z_shape, self._n_inputs = self._z.shape, self._shape.n_inputs
        self._step = self._loaded_step = plan.dt or 1.0
        self._predict, self._predict_on = (
            PROTOTYPE(engine.predict.code.address),
            engine.predict.struct.address,
        )
        self._update, self._update_on = (
            PROTOTYPE(engine.update.code.address),
            engine.update.struct.address,
        )
        self._row_log_likelihood = engine.outputs["row_log_likelihood"].reshape(1).data
        self._load(engine, 0 if plan.has_stacks else self._row, self._step)
        self._engine, self._watches = engine, self._guard.is_needed
        plan.warn_of_fallback()
        return engine

    def _load(self, engine: Engine, row: int, dt: float) -> None:
        engine.load(self._settings, Steps(row, lambda: np.array([dt])))
        self._loaded_step = dt

    def _has_past(self) -> bool:
        return self._row > 0 or self._predicted or self._resume

    def _needs_dt(self) -> bool:
        fitted_on = getattr(self._estimator, "_shape_", None)
        return self._plan.dt is None and fitted_on is not None and fitted_on.stamped

    def _choose_path(self, has_past: bool = False) -> None:
        plan = self._plan
        plain = not (self._n_inputs or plan.has_stacks or self._needs_dt())
        self._routine = plain and self._loaded_step == self._step and (has_past or self._has_past())

    def _set_inputs(self, u: Array | None) -> None:
        if (0 if u is None else len(u)) != self._n_inputs:
            raise ValueError(f"u must have {self._n_inputs} values, one for each input, not {u!r}.")
        self._now[INPUTS : INPUTS + self._n_inputs] = u

    def _advance_clock(self, u: Array | None, dt: float | None, t: float | None) -> None:
        assert self._shape is not None
        if not self._shape.stamped and (t is not None or (dt and dt != self._plan.dt)):
            saved = self._save()
            self._shape = self._shape._replace(stamped=True)
            self._restore(saved)
        now, p, past = self._now, self._n_inputs, self._has_past()
        if t is not None:
            dt = t - now[T] if past else self._plan.dt or 0.0
            if dt < 0:
                raise ValueError(f"Time runs backwards: t={t:g} comes after t={now[T]:g}.")
        elif dt is None:
            if self._needs_dt():
                raise ValueError(
                    "fit was given time stamps and the model has no dt, so give dt or t."
                )
            dt = self._step
        before = now[INPUTS : INPUTS + p].copy()
        if p or u is not None:
            self._set_inputs(u)
            now[INPUTS + p :] = before if past else u
        now[T] = t if t is not None else now[T] + dt if past else 0.0
        now[DT] = dt
        if self._plan.has_stacks or (dt != self._loaded_step and self._plan.steps_matter()):
            self._load(self._started(), self._row, dt)
        self._choose_path(has_past=True)

    def _fell_back(self) -> bool:
        """After a failure: whether the compiled code was at fault, and Python can try instead."""
        engine = self._started()
        if not self._watches or self._guard.agrees(engine) or not engine.can_retry:
            return False
        self._restore(self._save())
        self._load(self._started(), self._row, self._now[DT])
        self._choose_path()
        return True

    def _failure(self, status: int) -> BaseException:
        return self._started().failure(status, f"row {self._row} of the stream")

    def _started(self) -> Engine:
        if self._engine is None:
            self._start(None)
        assert self._engine is not None
        return self._engine

    def _output(self, name: str) -> Array:
        outputs = self._started().outputs
        if name not in outputs:
            raise AttributeError(f"This stream has no {name!r}.")
        values = self._plan.live_output(self._started(), name)
        if (infinite := self._plan.infinite_parts.get(name)) is not None:
            values[outputs[infinite] != 0] = np.copysign(np.inf, outputs[infinite])[
                outputs[infinite] != 0
            ]
        return self._plan.shown(name, values)

    def _of_state(self, name: str) -> Array:
        self._started()
        return self._output(f"predicted_{name}" if self._predicted else name)

    @property
    def mean(self) -> Array:
        return self._of_state("mean")

    @property
    def cov(self) -> Array:
        return self._of_state("cov")

    @property
    def std(self) -> Array:
        if "variance" in self._started().outputs:
            return np.sqrt(self._of_state("variance"))
        return np.sqrt(self.cov.diagonal())

    @property
    def innovation(self) -> Array:
        return self._output("innovation")

    @property
    def innovation_cov(self) -> Array:
        return self._output("measurement_cov")

    @property
    def outlier(self) -> bool:
        return "outlier" in self._started().outputs and bool(self._output("outlier"))

    @property
    def probabilities(self) -> Array:
        return self._output("probabilities")

    @property
    def particles(self) -> Array:
        return self._output("particles")

    @property
    def weights(self) -> Array:
        return self._output("weights")

    @property
    def members(self) -> Array:
        return self._output("members")

    @property
    def effective_sample_size(self) -> float:
        return float(self._output("effective_sample_size"))

    @property
    def lagged_mean(self) -> Array:
        return self._smooth_back()["mean"]

    @property
    def lagged_cov(self) -> Array:
        if "cov" not in (smoothed := self._smooth_back()):
            raise AttributeError("This stream has no 'lagged_cov'.")
        return smoothed["cov"]

    def _smooth_back(self) -> dict[str, Array]:
        if self._lag is None or not self._history:
            raise AttributeError("A lagged estimate needs stream(lag=...), and one update.")
        return smooth_back(self._plan, self._settings, list(self._history), self._row)

    def _buffers(self, engine: Engine) -> dict[str, Array]:
        shown = {
            name: engine.outputs[name] for name in self._plan.live_outputs if name in engine.outputs
        }
        return {**shown, **engine.state, **engine.pending, "now": engine.clock.now}

    def _save(self) -> dict[str, Array]:
        return {name: buffer.copy() for name, buffer in self._buffers(self._started()).items()}

    def _restore(self, saved: dict[str, Array]) -> None:
        engine = self._connect()
        if self._predicted:
            self._load(engine, self._row, saved["now"][DT])
        for name, buffer in self._buffers(engine).items():
            buffer[...] = saved.get(name, 0)  # a buffer may be newer than the pickle
        self._choose_path()

    def __getstate__(self) -> dict[str, Any]:
        """Numbers only: the machine code is made again by whoever loads it."""
        names = ("_estimator", "_resume", "_lag", "_shape", "_settings", "_row", "_predicted")
        state = {name: getattr(self, name) for name in (*names, "log_likelihood")}
        state.update(_waiting=list(self._waiting), _history=self._history.copy())
        return {**state, "saved": None if self._engine is None else self._save()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        saved = state.pop("saved")
        self.__dict__.update(state, _engine=None, _routine=False)
        if saved is not None:
            self._restore(saved)

    def __repr__(self) -> str:
        return f"Stream({type(self._estimator).__name__}, {self._row} rows)"
