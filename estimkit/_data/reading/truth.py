"""True states: reading y, and the errors of estimates against it."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from estimkit._data.checks import listing
from estimkit._data.reading.read import read_alongside
from estimkit._data.reading.table import Table
from estimkit._data.rows import Rows
from estimkit._data.space import Space
from estimkit._data.types import Array


class Truth(NamedTuple):
    """`values` (n_rows, k), NaN where unknown, are the true values of the states `columns`."""

    values: Array
    columns: list[int]

    def errors(self, mean: Array, space: Space, rows: slice = slice(None)) -> Array:
        """Estimate minus truth, along the dimensions of the states that have a truth."""
        return space.select(self.columns).minus(mean[:, self.columns], self.values[rows])


def read_truth(y: Any, rows: Rows, state_names: Sequence[str]) -> Truth:
    """Columns named after states are matched by name. Others are the first states, in order."""
    found: list[list[int]] = []

    def convert(table: Table) -> Array:
        if table.names and set(table.names) <= set(state_names):
            table.select([name for name in state_names if name in table.names])
            found.append([state_names.index(name) for name in table.names])
        elif any(
            name in state_names and state_names.index(name) != j
            for j, name in enumerate(table.names or ())
        ):
            raise ValueError(
                f"y has the columns {listing(table.names or ())}, but the states are "
                f"{listing(state_names)}. Name all of its columns after states, or none."
            )
        elif table.n_columns > len(state_names):
            raise ValueError(
                f"y has {table.n_columns} columns, but the model has {len(state_names)} states."
            )
        else:
            found.append(list(range(table.n_columns)))
        return table.numbers()

    values = read_alongside("y", y, rows.form, rows.lengths.tolist(), convert)
    if any(columns != found[0] for columns in found):
        raise ValueError("The series in y name different states.")
    highest, lowest = np.fmax.reduce(values, axis=0), np.fmin.reduce(values, axis=0)
    if np.isinf(highest).any() or np.isinf(lowest).any():
        raise ValueError(f"y is infinite at row {np.argwhere(np.isinf(values))[0][0]}.")
    known = np.flatnonzero(~np.isnan(highest))
    if not len(known):
        raise ValueError("y holds no true states: every entry is NaN.")
    if len(known) < values.shape[1]:
        values = values[:, known]
    return Truth(values if rows.order is None else values[rows.order], [found[0][j] for j in known])
