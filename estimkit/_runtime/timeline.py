"""Where each series starts in time: at its prior, or where the fitted data ended."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from estimkit._data.rows import Rows
from estimkit._data.types import Array
from estimkit._kernels.sweep import DT, INPUTS, T


@dataclass(frozen=True)
class End:
    """The filter's state, and `now`, after the last row of each series."""

    state: dict[str, Array]
    now: Array
    stamped: bool
    origins: Array | None
    labels: tuple[Any, ...] | None

    def matching(self, rows: Rows) -> "End":
        """The ends that these series continue from: by label if both have labels, else in order."""
        if self.labels is not None and rows.labels is not None:
            position = {label: i for i, label in enumerate(self.labels)}
            if unknown := [label for label in rows.labels if label not in position]:
                raise ValueError(f'start="fitted", but fit saw no series {unknown[0]!r}.')
            which = [position[label] for label in rows.labels]
            origins = None if self.origins is None else self.origins[which]
            state = {name: values[which] for name, values in self.state.items()}
            return End(state, self.now[which], self.stamped, origins, rows.labels)
        if len(self.now) != rows.n_series:
            raise ValueError(
                f'start="fitted" continues the {len(self.now)} series that fit saw, but X has '
                f"{rows.n_series}."
            )
        return self


def first_rows(rows: Rows, dt: float | None, end: End | None) -> Array:
    """`now` at the first row of each series, or one for all."""
    p = rows.n_inputs
    if rows.t is None and not p and end is None:
        return np.array([[0.0, dt or 1.0]])
    heads = rows.starts[:-1]
    first = np.zeros((rows.n_series, INPUTS + 2 * p))
    first[:, DT] = dt or float(rows.t is None)
    first[:, INPUTS:] = np.tile(rows.u[heads], 2)
    if rows.t is not None:
        first[:, T] = rows.t[heads]
    if end is None:
        return first

    first[:, INPUTS + p :] = end.now[:, INPUTS : INPUTS + p]
    if rows.t is None:
        first[:, T] = end.now[:, T] + first[:, DT]
        return first
    kinds = [None if each.origins is None else each.origins.dtype.kind for each in (rows, end)]
    if not end.stamped or kinds[0] != kinds[1]:
        raise ValueError('start="fitted" needs the same kind of time stamps that fit was given.')
    if rows.origins is not None and end.origins is not None:
        first[:, T] += rows.unit.elapsed(rows.origins, end.origins, rows.zone)
    gap = first[:, T] - end.now[:, T]
    first[:, DT] = np.where(np.abs(gap) > 1e-15 * np.abs(first[:, T]), gap, 0.0)
    if (late := first[:, DT] < 0).any():
        raise ValueError(
            f'Time runs backwards at {rows.describe_row(heads[late.argmax()])}: start="fitted" '
            "continues from the end of the data given to fit, and X starts before that."
        )
    return first


def step_lengths(rows: Rows, dt: float | None, first: Array) -> Array:
    """The length of the step into each row, or one length for all."""
    if rows.t is None:
        return np.array([dt or 1.0])
    lengths = np.diff(rows.t, prepend=0.0)
    lengths[rows.starts[:-1]] = first[:, DT]
    return lengths
