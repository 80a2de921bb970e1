"""What a filter supplies so that the shared loops, streams and tuners can run it."""

from collections.abc import Callable, Collection
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from estimkit._compiler.function import is_current
from estimkit._compiler.native.struct import Routine
from estimkit._data.rows import Rows
from estimkit._data.space import Space
from estimkit._data.types import Array
from estimkit._kernels.sweep import INPUTS, Sweep
from estimkit._runtime.wiring import RowValues, Steps
from estimkit.models._base import Shape

_ENDS_IN_STATES = ("mean", "variance", "particles", "members", "gain_transposed")


class Clock(NamedTuple):
    """The row at hand. Engines that work together share one."""

    now: Array
    z: Array
    coarse: Array  # one entry, set when a model's own substeps have proved too few
    sturdy: bool  # whether to work on factors of the covariances, where the filter can

    @classmethod
    def of(cls, shape: Shape, sturdy: bool = False) -> "Clock":
        now = np.zeros(INPUTS + 2 * shape.n_inputs)
        return cls(now, np.zeros(shape.n_channels or 0), np.zeros(1), sturdy)


class Backward(NamedTuple):
    """An engine's smoother.

    `step` needs the outputs `filtered` as they were after the row before, and `replayed` as they
    were at the row itself. `first` holds the smoothed state before a series, when it is done.
    """

    begin: Routine
    step: Routine
    filtered: tuple[str, ...]
    replayed: tuple[str, ...]
    outputs: dict[str, Array]
    first: dict[str, Array]


class Engine:
    """A filter's routines and buffers, for one thread.

    Attributes
    ----------
    predict, update : run at each row.
    begin : runs at the start of a series, unless it continues from an earlier one.
    refresh : runs after something else has changed the "mean" and "cov" of the state.
    state : the buffers that carry from one row to the next.
    pending : the further buffers that carry from `predict` to `update`.
    resets : (buffer, value) to restore at the start of every series.
    outputs : the buffers that can be recorded at each row.
    """

    predict: Routine
    update: Routine
    begin: Routine | None = None
    refresh: Routine | None = None
    state: dict[str, Array]
    pending: dict[str, Array]
    resets: list[RowValues]
    outputs: dict[str, Array]
    shares_gains = False  # whether its mean is linear in the data, with gains that ignore them
    can_retry = False  # whether a routine that fails within one step leaves its inputs alone
    products_a_row = np.inf  # about how many multiplications; infinite if it is not to be fused
    sparse_buffers: tuple[Array, ...] = ()  # fused code is made for the zeros that `suit` leaves
    constant_outputs: tuple[str, ...] = ()  # that `suit` has set for all rows, so none is replayed
    variant = 0  # differs whenever it has other routines
    rows_per_call = 16  # adjusted as it runs, so that a call takes a few hundredths of a second

    def __init__(self, clock: Clock) -> None:
        self.clock = clock
        self.state, self.pending, self.outputs, self.resets = {}, {}, {}, []
        self.jobs: dict[Any, Any] = {}  # the sweeps that `fused` has laid out on its buffers

    @cached_property
    def blank_sweep(self) -> Sweep:
        """A sweep that runs this engine, with no data yet. It is there to be copied."""
        return Sweep(
            now=self.clock.now,
            measured=self.clock.z,
            row_log_likelihood=self.outputs["row_log_likelihood"].reshape(1),
            predict=self.predict,
            update=self.update,
        )

    def suit(self, problem: Any, settings: Any, keep: Collection[str]) -> None:
        """After `load`: choose the cheapest way to give these outputs on these rows."""

    def rare_functions(self, problem: Any) -> Collection[Any]:
        """The stages and kernels that these rows should never reach."""
        return ()

    def forget_demands(self) -> None:
        """Before it is lent again: stop computing the outputs that the last borrower asked for."""

    def load(self, settings: Any, steps: Steps) -> list[RowValues]:
        """Take on the settings, and give a table for each buffer that changes by row."""
        raise NotImplementedError

    def initial(self, settings: Any) -> dict[str, Array]:
        """Each state buffer's value before a series: one for each series, or one for all."""
        raise NotImplementedError

    def backward(self) -> Backward:
        raise NotImplementedError

    def failure(self, status: int, where: str) -> BaseException:
        raise NotImplementedError

    def override_R(self, R: Any) -> Callable[[], None]:
        """Use another R for one live row; gives the function that puts the old one back."""
        raise ValueError("This filter does not take an R for a single update.")


class Plan:
    """An estimator checked against the shape of the data, but not tied to any data.

    Attributes
    ----------
    state_names : the user's states. The `hidden_names` follow them, in every buffer.
    dt : the model's own step, if it has one.
    infinite_parts : for an output that a diffuse start makes infinite, the output that says where.
    """

    shape: Shape
    state_names: tuple[str, ...]
    state_space: Space
    measurement_space: Space
    dt: float | None
    takes_inputs: bool
    has_stacks: bool
    infinite_parts: dict[str, str]

    hidden_names: tuple[str, ...] = ()
    bulky_outputs: tuple[str, ...] = ()  # computed only if they are read, even for a pickle
    live_outputs: tuple[str, ...] = ("innovation", "measurement_cov", "outlier", "probabilities")

    def __init__(self) -> None:
        self._idle: tuple[list[Engine], list[Engine]] = ([], [])  # plain, and sturdy
        self.infinite_parts = {}

    def build(self, clock: Clock) -> Engine:
        raise NotImplementedError

    def settings(self, problem: Any) -> Any:
        """The numbers to run with, including those that come from the data."""
        raise NotImplementedError

    def settled(self, problem: Any, settings: Any) -> Any:
        """With any part of the start that follows from the other settings worked out again."""
        return settings

    def part_of(self, settings: Any, first: int, stop: int) -> Any:
        """The settings for a range of the series."""
        raise NotImplementedError

    def smooth(self, problem: Any, settings: Any, keep: Any, lag: int | None, n_jobs: Any) -> Any:
        return problem.smooth_once(settings, keep, lag, n_jobs)

    @property
    def backend(self) -> str:
        raise NotImplementedError

    def warn_of_fallback(self) -> None:
        raise NotImplementedError

    def starts_from_data(self) -> bool:
        """Whether `settings` reads the first measurements."""
        raise NotImplementedError

    def steps_matter(self) -> bool:
        """Whether a live engine must be loaded again when the length of the step changes."""
        raise NotImplementedError

    def check_live_smoothing(self) -> None:
        """Raise unless a stream can smooth with a fixed lag."""
        raise ValueError("This filter's stream does not take a lag.")

    def shown(self, name: str, values: Array) -> Array:
        """An output without the hidden states."""
        n, kind = len(self.hidden_names), name.removeprefix("predicted_").removeprefix("smoothed_")
        if n and kind == "information":
            return np.linalg.inv(np.linalg.inv(values)[..., :-n, :-n])
        if n and kind in ("cov", "lag_one_cov"):
            return values[..., :-n, :-n]
        return values[..., :-n] if n and kind in _ENDS_IN_STATES else values

    def live_output(self, engine: Engine, name: str) -> Array:
        return engine.outputs[name].copy()

    def borrow(self, sturdy: bool = False) -> "_Loan":
        """In a `with` block, an engine that no other thread is using."""
        return _Loan(self, sturdy)


class _Loan:
    __slots__ = ("engine", "plan", "sturdy")

    def __init__(self, plan: Plan, sturdy: bool) -> None:
        self.plan, self.sturdy = plan, sturdy

    def __enter__(self) -> Any:
        try:
            engine = self.plan._idle[self.sturdy].pop()
            engine.forget_demands()
        except IndexError:
            engine = None
        if engine is not None and not is_current(engine.clock.now):
            engine = None
        self.engine: Engine = engine or self.plan.build(Clock.of(self.plan.shape, self.sturdy))
        return self.engine

    def __exit__(self, failure: type | None, *details: Any) -> None:
        if failure is None:  # one that failed is not used again
            self.plan._idle[self.sturdy].append(self.engine)


def shape_of(rows: Rows) -> Shape:
    names = rows.channel_names, rows.input_names
    shape = Shape(rows.n_channels, rows.n_inputs, rows.t is not None, *names)
    return shape._replace(column_names=rows.column_names) if rows.column_names else shape
