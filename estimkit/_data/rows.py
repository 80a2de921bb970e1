"""The one form that data takes inside the library."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from estimkit._data.calendar import SECOND, Unit
from estimkit._data.types import Array

BLOCK = 1 << 14  # rows checked at once, so that checking needs no memory in proportion to X


@dataclass(eq=False)
class Rows:
    """Every series, end to end. The arrays may be the caller's own: never write to them.

    Attributes
    ----------
    z : (n_rows, n_channels), NaN where missing.
    u : (n_rows, n_inputs); no columns if there are no inputs.
    t : (n_rows,) or None. Dates count in `unit` since `origins`, each series' first stamp.
    starts : (n_series + 1,). Series i is rows ``starts[i]:starts[i + 1]``.
    form : how the caller gave the series: "single", "array", "list" or "column".
    order : for "column", the caller's row number of each row here.
    labels : for "column", each series' label.
    indexes : the pandas index of each frame that was given, or None for an array.
    zone : the time zone that the dates had. `origins` are in UTC.
    """

    z: Array
    u: Array
    t: Array | None
    starts: Array
    form: str = "single"
    order: Array | None = None
    labels: tuple[Any, ...] | None = None
    origins: Array | None = None
    indexes: tuple[Any, ...] = field(default=(None,), repr=False)
    channel_names: tuple[str, ...] | None = None
    feature_names: tuple[str, ...] | None = None
    n_features: int = 0
    first_series: int = 0  # of a part, for messages
    input_names: tuple[str, ...] | None = None
    unit: Unit = SECOND
    zone: Any = None
    column_names: tuple[str, ...] | None = None  # where a quaternion's four make three channels

    def __post_init__(self) -> None:
        self.starts = np.asarray(self.starts, dtype=np.int64)  # NumPy 1 on Windows gives int32

    @classmethod
    def of(cls, z: Array, u: Array | None = None, t: Array | None = None) -> "Rows":
        """One series, from arrays that are already valid."""
        u = np.zeros((len(z), 0)) if u is None else u
        return cls(z, u, t, np.array([0, len(z)]), n_features=z.shape[1])

    @cached_property
    def is_complete(self) -> bool:
        """Whether every measurement is a finite number."""
        blocks = (self.z[i : i + BLOCK] for i in range(0, len(self.z), BLOCK))
        return all(np.count_nonzero(np.isfinite(each)) == each.size for each in blocks)

    @property
    def n_rows(self) -> int:
        return self.z.shape[0]

    @property
    def n_channels(self) -> int:
        return self.z.shape[1]

    @property
    def n_inputs(self) -> int:
        return self.u.shape[1]

    @property
    def n_series(self) -> int:
        return len(self.starts) - 1

    @property
    def lengths(self) -> Array:
        return self.starts[1:] - self.starts[:-1]

    @property
    def seconds(self) -> float | None:
        """The length of one unit of time, if dates have told it."""
        return None if self.origins is None and self.unit == SECOND else self.unit.seconds

    def stamps(self, series: int, t: Array | None = None) -> Array:
        """A series' times, or the times `t` in it, as dates in UTC if they were given as dates."""
        assert self.t is not None
        t = self.t[self.span(series)] if t is None else t
        return t if self.origins is None else self.unit.after(self.origins[series], t, self.zone)

    def span(self, series: int) -> slice:
        return slice(int(self.starts[series]), int(self.starts[series + 1]))

    def describe_row(self, row: int) -> str:
        """Where a row is, in the caller's terms: "row 412 of series 3"."""
        if self.form == "single":
            return f"row {row}"
        series = int(np.searchsorted(self.starts, row, side="right")) - 1
        if self.labels is not None and self.order is not None:
            return f"row {self.order[row]} (series {self.labels[series]!r})"
        return f"row {row - self.starts[series]} of series {self.first_series + series}"

    def restore(self, values: Array) -> Any:
        """Per-row results in the shape, and the row order, that the caller's data had."""
        if self.form == "array":
            return values.reshape(self.n_series, self.n_rows // self.n_series, *values.shape[1:])
        if self.form == "list":
            return np.split(values, self.starts[1:-1])
        if self.order is not None:
            restored = np.empty_like(values)
            restored[self.order] = values
            return restored
        return values

    def per_row(self, name: str, stack: Array) -> Array:
        """A per-step stack with one entry for each row here. Series may share one."""
        if len(stack) == self.n_rows:
            return stack if self.order is None else stack[self.order]
        if (self.lengths == len(stack)).all():
            return np.concatenate([stack] * self.n_series)
        raise ValueError(
            f"{name} is a stack of {len(stack)} matrices, one a step, but there are "
            f"{self.n_rows} steps to run."
        )

    def detached(self) -> "Rows":
        """A copy that the caller's later changes to their arrays cannot reach."""
        t = None if self.t is None else self.t.copy()
        other = object.__new__(type(self))
        other.__dict__.update(self.__dict__, z=self.z.copy(), u=self.u.copy(), t=t)
        return other

    def with_measurements(self, z: Array) -> "Rows":
        return replace(self, z=z)

    def part(self, first: int, stop: int) -> "Rows":
        """The series from `first` up to `stop`."""
        rows = slice(self.starts[first], self.starts[stop])
        return replace(
            self,
            z=self.z[rows],
            u=self.u[rows],
            t=None if self.t is None else self.t[rows],
            starts=self.starts[first : stop + 1] - rows.start,
            order=None if self.order is None else self.order[rows],
            origins=None if self.origins is None else self.origins[first:stop],
            labels=self.labels and self.labels[first:stop],
            first_series=self.first_series + first,
            indexes=(None,),
        )

    def lagged(self, values: Array, initial: Array) -> Array:
        """Each row's predecessor. `initial`, one a series or one for all, precedes the first."""
        shifted = np.empty_like(values)
        shifted[1:] = values[:-1]
        shifted[self.starts[:-1]] = initial
        return shifted

    def reach(self, lag: int | None) -> Array:
        """The last row that informs each row's smoothed state."""
        last = np.repeat(self.starts[1:] - 1, self.lengths)
        return last if lag is None else np.minimum(np.arange(self.n_rows) + lag, last)
