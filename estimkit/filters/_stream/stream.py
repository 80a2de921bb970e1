"""Filtering live data, one row at a time, through the same routines as a batch."""

import copy
import datetime
import struct
from typing import Any

import numpy as np

from estimkit._data.checks import as_finite
from estimkit._data.covariance import as_covariance_array
from estimkit._data.reading.labelled import by_name, labels_of
from estimkit._data.rows import Rows
from estimkit._data.types import Array
from estimkit._kernels.sweep import DT, T
from estimkit._runtime.engine import Engine
from estimkit._runtime.start.trials import live_head_length
from estimkit.filters._stream.cursor import CAREFUL_ROWS, Cursor
from estimkit.filters._stream.history import History, Reading, is_same_time
from estimkit.filters._stream.lag import remember, smooth_back
from estimkit.filters._stream.placing import place
from estimkit.filters._stream.reader import Columns, Times, as_record
from estimkit.models._base import Shape
from estimkit.models._lowering.sensors import covariance_by_sensor, sensor_covariance

Prediction = tuple[Array | None, float | None, float | None]  # u, dt and t
_ARRAY, _ALL = np.ndarray, slice(None)  # looked up and built once, for the sake of each update
_STORED = ("_estimator", "_resume", "_lag", "_shape", "_settings", "_row", "_predicted")
# Older pickles lack these.
_ADDED = ("_sturdy", "_span", "_recent", "_stamp", "_early")


def _without_idle_blanks(R: Any, z: Array) -> Any:
    """A missing measurement needs no variance."""
    missing = np.isnan(z)
    if not missing.any() or np.shape(R) not in ((), z.shape, z.shape * 2):
        return R
    given = np.array(R, dtype=float)
    if given.ndim < 2:
        return np.where(np.isnan(given) & missing, 1.0, given)
    idle = missing & np.isnan(given).any(axis=0, where=missing[:, None] | missing)
    return np.where(idle[:, None] | idle, np.eye(len(z)), given)


class Stream(Cursor):
    """A filter's state between live measurements. Get one from a filter's `stream()`.

    Call `predict` and then `update` for each row, or `step` for both. Two `predict` calls in a row
    pass over a row with no measurement. An `update` with no `predict` before it, and no time, is a
    second row at the same time.

    Measurements and inputs may be arrays, dicts, series or frames of one row, and are matched by
    name. Times may be numbers, dates or durations.

    Attributes
    ----------
    mean, std, cov : arrays
        The state after the last call. They are copies; assign to `mean` or `cov` to set it.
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

    _span: float | None = None  # of the history
    _recent: History | None = None
    _early: tuple[Any, ...] = ()  # the readings that came before any inputs
    _stamp: float | None = None  # the last time that was given as such
    _steps_alone = False  # whether a prediction with no arguments needs nothing but the kernel
    _updates_alone = False  # the same, for an update by a plain row of floats

    def __init__(self, estimator: Any, resume: bool, lag: int | None, history: Any = None) -> None:
        if resume and len(estimator._end_.now) > 1:
            raise ValueError('A stream is one series, but start="fitted" and fit saw several.')
        super().__init__(estimator, resume, lag)
        self._waiting: list[Prediction] = []  # before the start is known
        self._columns, self._times = Columns(estimator), Times(estimator, resume)
        self._span = None if history is None else self._times.length("history", history)

    def predict(self, u: Any = None, dt: Any = None, *, t: Any = None) -> None:
        """Move to the next row, which has inputs `u` and is `dt` later, or at the time `t`.

        An input that is NaN, or that a dict leaves out, is held. With a history, `t` may be
        earlier than the present.
        """
        if self._steps_alone and u is None and dt is None and t is None and not self._predicted:
            if self._watches and self._guard.is_stale(self._engine):
                self._restore(self._save())
            clock = self._clock
            clock[DT] = step = self._step
            clock[T] += step
            if (status := self._predict()) or self._coarse[0]:
                self._review_prediction(status)
            self._predicted = True
        else:
            self._new_row(*self._read_prediction(u, dt, t), None)
            if self._early and u is not None:
                self._take_early()

    def update(
        self, z: Any, *, u: Any = None, R: Any = None, t: Any = None, sensor: Any = None
    ) -> None:
        """Take in a row of measurements; NaN or None where missing.

        Parameters
        ----------
        z : array, dict or series
            A dict has any of the channels, or of the sensors, by name.
        u : array, dict or series, optional
            It replaces the inputs that `h` sees. With `t`, it is the inputs at that time, which
            are otherwise held.
        R : covariance, optional
            It replaces the filter's for this row. With `sensor`, it is that sensor's alone.
        t : number, date or duration, optional
            The time of the reading. The stream first predicts to a later one. An earlier one
            needs `stream(history=...)`; the stream then stays at its present, with the state that
            the readings would have given in order.
        sensor : str, optional
            The name of the one sensor whose reading `z` is.
        """
        if (
            self._predicted
            and self._updates_alone
            and u is R is t is sensor is None
            and self._put(z)
        ):
            if status := self._update():
                self._review_update(status)
            self.log_likelihood += self._row_log_likelihood[0]
            self._predicted = False
            self._row += 1
        else:
            self._take(z, u, None, t, R, sensor, False)

    def step(
        self,
        z: Any,
        u: Any = None,
        dt: Any = None,
        *,
        t: Any = None,
        R: Any = None,
        sensor: Any = None,
    ) -> Array | None:
        """`predict` and then `update`, with their arguments. It gives the new `mean`.

        `z` may be a whole row of a log, with the columns that the filter's `inputs` and `time`
        name, or with its date as its name. The result is None until the stream has a state.
        """
        if (
            self._updates_alone
            and R is sensor is None
            and not self._predicted
            and (u is not None or not self._n_inputs)
            and self._put(z)
        ):
            engine, row = self._engine, self._z
            self.predict(u, dt, t=t)
            if self._engine is not engine:
                self._z[...] = row
            if status := self._update():
                self._review_update(status)
            self.log_likelihood += self._row_log_likelihood[0]
            self._predicted = False
            self._row += 1
        else:
            self._take(z, u, dt, t, R, sensor, True)
            if self._engine is None:
                return None
        return self._means[0].copy() if self._means and not self._predicted else self.mean

    def _put(self, z: Any) -> bool:
        """Give the engine a row of channels, if it is one of plain floats."""
        if self._watches and self._guard.is_stale(self._engine):
            self._restore(self._save())
        try:
            if (kind := type(z)) is _ARRAY:
                self._row_memory[_ALL] = z
            elif kind is list or kind is tuple:
                self._pack(self._row_memory, 0, *z)
            elif isinstance(z, float):
                self._pack(self._row_memory, 0, z)
            else:
                return False
        except (ValueError, struct.error):
            return False
        return True

    def _read_prediction(self, u: Any, dt: Any, t: Any) -> Prediction:
        if dt is not None and t is not None:
            raise ValueError("Give dt or t, not both.")
        return (
            None if u is None else self._columns.read_inputs(u),
            None if dt is None else self._times.length("dt", dt),
            None if t is None else self._times.time(t),
        )

    def _take(self, z: Any, u: Any, dt: Any, t: Any, R: Any, sensor: Any, moves: bool) -> None:
        """An update, after a prediction if it `moves` or needs one."""
        if type(z) is not np.ndarray:
            own_u, own_t = self._columns.carried(z := as_record(z))
            name = getattr(z, "name", None)
            if moves and own_t is None and isinstance(name, datetime.date | datetime.timedelta):
                own_t = name
            u, t = own_u if u is None else u, own_t if t is None and dt is None else t
        stamp = t
        u, dt, t = row = self._read_prediction(u, dt, t)
        if self._engine is None and u is None and t is not None and self._awaits_inputs(t):
            self._early += ((t, *copy.deepcopy((z, stamp, R, sensor))),)
            return
        self._take_row(z, row, R, sensor, moves)
        if self._early and u is not None:
            self._take_early()

    def _awaits_inputs(self, t: float) -> bool:
        """With a history, a reading may come before the first inputs, which then reach back."""
        if self._span is None or any(u is not None for u, _, _ in self._waiting):
            return False
        if self._early and abs(t - self._early[0][0]) > self._span:
            return False
        try:
            return (
                self._estimator._plan(self._guess_shape(None, (None, None, t))).shape.n_inputs > 0
            )
        except ValueError as error:
            return "inputs" in str(error)

    def _take_early(self) -> None:
        early, self._early = self._early, ()
        for _, z, t, R, sensor in early:
            self._take(z, None, None, t, R, sensor, False)

    def _take_row(self, z: Any, row: Prediction, R: Any, sensor: Any, moves: bool) -> None:
        u, dt, t = row
        if not (moves or t is not None or self._waiting):
            row = u, 0.0, None
        if self._columns.sensors is None:
            self._columns.lay_out(self._guess_shape(None, row))
            self._choose_path()
        z = None if z is None else self._columns.read(z, sensor)
        if self._engine is None and not self._starts_at(z, row):
            if moves or t is not None or not self._waiting:
                self._new_row(u, dt if moves or t is not None else 0.0, t, None)
            return
        if z is None:
            z = np.full(len(self._z), np.nan)
        if len(z) != len(self._z):
            raise ValueError(f"z has {len(z)} values, but the filter has {len(self._z)} channels.")
        R = None if R is None else self._read_R(R, sensor, z)
        recent, is_now = self._recent, t is not None and self._is_present(t)
        if t is None and not moves and recent and recent.open is not None:
            recent.measure(self, Reading(z, self._checked(u, False), R))
        elif self._predicted and (is_now or (t is None and not moves)):
            if recent:
                recent.open = None
                recent.measure(self, Reading(z, self._checked(u, False), R))
            else:
                self._measure(z, self._checked(u, False), R)
        else:
            if u is None and self._n_inputs and (t is not None or not moves):
                u = np.full(self._n_inputs, np.nan)
            self._new_row(u, dt if moves or t is not None else 0.0, t, Reading(z, None, R))
        if recent and recent.on_trial and not self._predicted:
            recent.try_start(self)
        if recent and recent.is_spent:
            self._recent = None
        if recent or self._row <= CAREFUL_ROWS:
            self._choose_path()

    def _read_R(self, R: Any, sensor: Any, z: Array) -> Any:
        """A copy, for the whole row."""
        if sensor is None:
            R = covariance_by_sensor(R, list((self._columns.sensors or {}).values()))
            return as_finite("R", _without_idle_blanks(R, z))
        placed, usual = self._columns.sensor(sensor), getattr(self._settings, "R", None)
        is_known = isinstance(usual, np.ndarray) and usual.shape == (len(self._z),) * 2
        whole = np.diag(usual.diagonal()) if is_known else np.eye(len(self._z))  # type: ignore[union-attr]
        whole[placed.dims, placed.dims] = sensor_covariance(
            "R", _without_idle_blanks(R, z[placed.dims]), placed
        )
        return whole

    def _checked(self, u: Array | None, required: bool) -> Array | None:
        if (0 if u is None else len(u)) != self._n_inputs and (required or u is not None):
            raise ValueError(f"u must have {self._n_inputs} values, one for each input, not {u!r}.")
        return u

    def _is_present(self, t: float) -> bool:
        present = self._clock[T]
        step = 0.0 if present == self._stamp else self._clock[DT]
        return is_same_time(t, present, step) and self._has_past()

    def _new_row(
        self, u: Array | None, dt: float | None, t: float | None, reading: Reading | None
    ) -> None:
        if self._engine is None:
            self._waiting.append((u, dt, t))
            self._times.fix()
            return
        u, recent, present = self._checked(u, True), self._recent, self._clock[T]
        if t is not None and self._is_present(t):
            dt, t = 0.0, None
        if t is not None and t < present and self._has_past():
            if recent is None or recent.span is None:
                raise ValueError(
                    f"Time runs backwards: t={t:g} comes after t={present:g}. For readings that "
                    "arrive late, use stream(history=...)."
                )
            recent.insert(self, u, t, reading)
            return
        if recent:
            recent.add(self, u, dt, t, reading)
        else:
            self._move(u if u is None else self._held(u), dt, t)
            if reading:
                self._measure(*reading)
        self._stamp = self._stamp if t is None else t
        self._times.fix()

    def _guess_shape(self, z: Array | None, *more: Prediction) -> Shape:
        rows = (*self._waiting, *more)
        stamped = any(dt is not None or t is not None for _, dt, t in rows)
        if self._shape is not None:
            shape = self._shape._replace(stamped=self._shape.stamped or stamped)
        else:
            n_inputs = max((len(u) for u, _, _ in rows if u is not None), default=0)
            shape = self._columns.named(Shape(None if z is None else len(z), n_inputs, stamped))
        return shape._replace(seconds=shape.seconds or self._times.seconds)

    def _starts_at(self, z: Array | None, row: Prediction) -> bool:
        """Start, unless that needs a measurement and this is none."""
        if (z is None or np.isnan(z).all()) and not self._resume:
            if self._estimator._plan(self._guess_shape(z, row)).starts_from_data():
                return False
        self._start(z, row)
        return True

    def _start(self, z: Array | None, *more: Prediction, anyway: bool = False) -> None:
        """Build the engine, now that the sizes and the first state can be known."""
        plan = self._estimator._plan(self._guess_shape(z, *more))
        shape, from_data = plan.shape, plan.starts_from_data() and not self._resume
        if z is None and from_data and not anyway:
            raise AttributeError("With x0=None a stream has no state until its first update.")
        if z is not None and len(z) != shape.n_channels:
            raise ValueError(f"z must be {shape.n_channels} finite values or NaN, not {z}.")
        rows = (*self._waiting, *more)
        u = next((u for u, _, _ in rows if u is not None), np.zeros(shape.n_inputs))
        times = np.array([0.0, next((dt for _, dt, _ in rows if dt), 1.0)])
        z = np.full(shape.n_channels, np.nan) if z is None else z
        head = (np.tile(z, (2, 1)), np.tile(np.nan_to_num(u), (2, 1)))
        self._begin(plan, Rows.of(*head, times if shape.stamped else None))
        may_move = from_data and not anyway and (self._span is not None or np.isnan(z).any())
        on_trial = 0 if self._resume or anyway else live_head_length(plan)
        if self._span is not None or may_move or on_trial:
            self._recent = History(
                self._span, self._estimator._hold(), len(z) if may_move else None
            )
            self._recent.on_trial = on_trial
        waiting, self._waiting = self._waiting, []
        for row in waiting:
            self._new_row(*row, None)
        self._choose_path()

    def _choose_path(self) -> None:
        if self._engine is None:
            return
        direct = self._recent is None
        plain = not (self._n_inputs or self._plan.has_stacks or self._needs_dt())
        self._steps_alone = (
            direct and plain and self._loaded_step == self._step and self._row >= CAREFUL_ROWS
        )
        is_plain = direct and self._lag is None and self._columns.is_plain
        is_plain &= not self._plan.has_stacks and self._row >= CAREFUL_ROWS
        self._updates_alone = is_plain
        self._row_memory, self._pack = self._z.data, struct.Struct(f"{len(self._z)}d").pack_into

    def _started(self) -> Engine:
        if self._engine is None:
            self._start(None)
        return self._connected

    def _set(self, name: str, value: Any) -> None:
        estimator, argument = self._estimator, {"mean": "x0", "cov": "P0"}[name]
        value = as_record(value) if name == "mean" else value
        is_labelled = labels_of(value) or hasattr(value, "columns")
        if self._engine is None:
            is_early = not (self._waiting or self._resume) and hasattr(estimator, argument)
            if is_early and not is_labelled:
                self._set_start(argument, as_finite(name, value))
                return
            self._start(None, anyway=True)
        plan, space = self._plan, self._plan.state_space
        names, n = plan.state_names, space.n_dims - len(plan.hidden_names)
        mean, cov = self.mean, None
        if name == "cov":
            given = by_name("cov", value, [names[i] for i in space.entries[:n]])
            cov = as_covariance_array("cov", given, n, f"the state's covariance has {n} rows")
            if cov.ndim > 2:
                raise ValueError("cov must be one matrix, not a stack.")
        else:
            if labels_of(value) and set(labels_of(value) or ()) <= set(names):
                value = dict(zip(names, mean, strict=True)) | dict(value)
            mean = as_finite("mean", by_name("mean", value, names)).ravel()
            if len(mean) != len(names):
                raise ValueError(f"mean has {len(mean)} values, but there are {len(names)} states.")
            whole = np.append(mean, np.zeros(len(plan.hidden_names)))
            if not whole[space.turns].any(axis=1).all() or (space.clip(whole) != whole).any():
                raise ValueError("mean is outside the state_bounds, or has a quaternion of zeros.")
            mean = space.normalize(whole)[: len(names)]
        place(plan, self._engine, "predicted_" * self._predicted, mean, cov)
        self._history.clear()
        if self._lag is not None and self._row and not self._predicted:
            self._history.append(remember(self._connected))
        if self._recent:
            self._recent.forget()
        self._reset()

    def _set_start(self, argument: str, value: Array) -> None:
        """On the stream's own copy of the filter. It is checked now, if the sizes are known."""
        before = getattr(self._estimator, argument)
        setattr(self._estimator, argument, value)
        if self._shape is not None:
            try:
                self._estimator._plan(self._shape)
            except ValueError:
                setattr(self._estimator, argument, before)
                raise

    def _output(self, name: str) -> Array:
        outputs = self._started().outputs
        if name not in outputs:
            raise AttributeError(f"This stream has no {name!r}.")
        if self._recent and name in self._recent.shown:
            return self._recent.shown[name].copy()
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
        return self._means[self._predicted].copy() if self._means else self._of_state("mean")

    @mean.setter
    def mean(self, value: Any) -> None:
        self._set("mean", value)

    @property
    def cov(self) -> Array:
        return self._of_state("cov")

    @cov.setter
    def cov(self, value: Any) -> None:
        self._set("cov", value)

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
        return smooth_back(self._plan, self._settings, list(self._history), self._row, self._sturdy)

    def __getstate__(self) -> dict[str, Any]:
        """Numbers only: the machine code is made again by whoever loads it."""
        state = {name: getattr(self, name) for name in (*_STORED, "log_likelihood")}
        state.update({name: copy.copy(getattr(self, name)) for name in _ADDED})
        state.update(_waiting=list(self._waiting), _history=self._history.copy())
        state.update(
            names=(self._columns.columns, self._columns.inputs), times=self._times.remembered()
        )
        return {**state, "saved": None if self._engine is None else self._save()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        saved, names, times = (state.pop(name, None) for name in ("saved", "names", "times"))
        self.__dict__.update(state)
        self._columns, self._times = Columns(self._estimator), Times(self._estimator, self._resume)
        if names is not None:
            self._columns.columns, self._columns.inputs = names
            vars(self._times).update(times)
        elif self._row or self._predicted or self._waiting:
            self._times.fix()
        if saved is not None:
            self._restore(saved)

    def __repr__(self) -> str:
        return f"Stream({type(self._estimator).__name__}, {self._row} rows)"
