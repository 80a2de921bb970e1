"""Arrays, pandas objects and polars objects, read as a table of columns."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from estimkit._data.checks import listing
from estimkit._data.reading.labelled import from_xarray
from estimkit._data.types import Array, Column


def library_of(value: Any) -> str:
    """'pandas' or 'polars' for their frames, series and indexes, without importing either."""
    if type(value) is not np.ndarray and hasattr(value, "to_numpy"):
        for kind in type(value).__mro__:
            if (library := kind.__module__.partition(".")[0]) in ("pandas", "polars"):
                return library
    return ""


class Table:
    """One 1-D or 2-D argument. Columns are converted only when they are asked for."""

    def __init__(self, argument: str, value: Any) -> None:
        self.argument = argument
        value = from_xarray(argument, value)[0]
        self.library = library_of(value)
        self.index: Any = getattr(value, "index", None) if self.library == "pandas" else None
        self.names: tuple[Any, ...] | None = None
        self.data: Any
        if self.library:
            self.data = value if hasattr(value, "columns") else value.to_frame()
            labels = tuple(self.data.columns)
            if all(isinstance(label, str) and label for label in labels):
                self.names = labels
        else:
            array = as_array(argument, value)
            if array.dtype.names:
                raise ValueError(f"{argument} is a structured array. Pass a data frame instead.")
            if array.ndim not in (1, 2):
                raise ValueError(
                    f"{argument} has shape {array.shape}, but a series is (n_steps, n_columns), "
                    "or (n_steps,) for one column."
                    + " For a constant step, give the model a dt."
                    * (argument == "t")
                )
            self.data = array[:, None] if array.ndim == 1 else array
        self.n_rows, self.n_columns = self.data.shape
        if self.names and len(set(self.names)) < len(self.names):
            repeated = sorted({name for name in self.names if self.names.count(name) > 1})
            raise ValueError(f"{argument} has more than one column named {listing(repeated)}.")

    def label(self, position: int) -> str:
        return f"column {self.names[position] if self.names else position!r} of {self.argument}"

    def locate(self, role: str, column: Column) -> int:
        """The position of a column that the argument `role` gives by name or by position."""
        if isinstance(column, str):
            if self.names is None:
                raise ValueError(
                    f"{role}={column!r} names a column, but {self.argument} has no column names. "
                    "Pass a data frame, or give the column's position."
                )
            if column not in self.names:
                raise ValueError(
                    f"{role} names the column {column!r}, but {self.argument} has only "
                    f"{listing(self.names)}."
                )
            return self.names.index(column)
        if not isinstance(column, int | np.integer) or isinstance(column, bool):
            raise ValueError(f"{role} must give columns by name or position, not {column!r}.")
        if not -self.n_columns <= column < self.n_columns:
            raise ValueError(
                f"{role} gives column {column}, but {self.argument} has {self.n_columns} columns."
            )
        return int(column) % self.n_columns

    def named(self, role: str, column: Column) -> tuple[str, Array, int | None]:
        """The label, values and position of a column, or of a level of the index of that name."""
        levels = () if self.index is None else self.index.names
        if isinstance(column, str) and column in levels and column not in (self.names or ()):
            values = column_values(self.index.get_level_values(column))
            return f"the index {column!r} of {self.argument}", values, None
        position = self.locate(role, column)
        return self.label(position), self.column(position), position

    def source(self, role: str, column: Column) -> Any:
        """That column or level, as its library holds it."""
        position = self.named(role, column)[2]
        if position is None:
            return self.index.get_level_values(column)
        return self.data.iloc[:, position] if self.library == "pandas" else self.data[:, position]

    def select(self, names: Sequence[str]) -> None:
        self.data = self.data[list(names)]
        self.names = tuple(names)
        self.n_columns = len(names)

    def column(self, position: int) -> Array:
        if self.library == "pandas":
            return column_values(self.data.iloc[:, position])
        if self.library == "polars":
            return column_values(self.data.to_series(position))
        return self.data[:, position]

    def numbers(self, positions: Sequence[int] | None = None) -> Array:
        """The columns as C-ordered float64, with NaN where missing. Not a copy if they are so."""
        if positions is None or list(positions) == list(range(self.n_columns)):
            if type(self.data) is np.ndarray and self.data.dtype.kind in "biuf":
                return np.require(self.data, np.float64, ["C", "A"])
            positions = range(self.n_columns)
        result = np.empty((self.n_rows, len(positions)))
        for j, position in enumerate(positions):
            result[:, j] = as_numbers(self.label(position), self.column(position))
        return result


def as_array(argument: str, value: Any) -> Array:
    if type(value) is np.ndarray or isinstance(value, np.ma.MaskedArray):
        return value
    if value is None:
        raise ValueError(f"{argument} is None, but it must be an array or a data frame.")
    if sparse.issparse(value):
        raise TypeError(
            f"{argument} is a sparse matrix, but dense data is required. Convert it with "
            "toarray(), and mark missing measurements with NaN."
        )
    try:
        array = _from_rows(value) if isinstance(value, list | tuple) else np.asarray(value)
    except ValueError:
        raise ValueError(
            f"The rows of {argument} differ in length. Mark a missing entry with NaN, and give "
            "several series as a list of 2-D arrays."
        ) from None
    if array.ndim == 0 and array.dtype.kind in "OUS":
        raise ValueError(
            f"{argument} must be an array or a data frame, not {type(value).__name__}."
        )
    return array


def _from_rows(rows: Sequence[Any]) -> Array:
    """A row may be masked, or None if all of it is missing."""
    kinds = set(map(type, rows))
    if type(None) in kinds and (shape := np.shape(next((r for r in rows if r is not None), 0))):
        rows = [np.full(shape, np.nan) if row is None else row for row in rows]
    return np.ma.array(rows) if np.ma.MaskedArray in kinds else np.asarray(rows)


def column_values(column: Any) -> Array:
    """A pandas or polars column as a NumPy array, with dates in UTC."""
    if library_of(column) == "polars":
        return column.to_numpy()
    dtype = column.dtype
    if str(dtype).startswith("period"):
        return column.array.to_timestamp().to_numpy()
    if dtype.kind in "Mm" and not isinstance(dtype, np.dtype):
        return column.to_numpy(dtype=f"{dtype.kind}8[{getattr(dtype, 'unit', 'ns')}]")
    return column.to_numpy()


def as_numbers(label: str, values: Array) -> Array:
    """One column as float64. None, pd.NA and masked entries become NaN; text is refused."""
    if isinstance(values, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(values), np.nan, as_numbers(label, values.data))
    kind = values.dtype.kind
    if kind in "biuf":
        return values.astype(np.float64, copy=False)
    if kind == "c":
        raise ValueError(f"Complex data not supported: {label} holds complex numbers.")
    if kind in "Mm" or any(hasattr(value, "isoformat") for value in values[:1]):
        raise ValueError(
            f"{_capital(label)} holds dates or durations. Name it with time=, or leave it out "
            "with measurements=."
        )
    refuse_text(label, values, "Convert it to numbers or dates, or leave it out with measurements=")
    try:
        return np.array([np.nan if is_missing(value) else float(value) for value in values])
    except TypeError as error:
        raise TypeError(f"{_capital(label)} is not numeric: {error}") from None


def refuse_text(
    label: str, values: Array, advice: str, is_usual: Callable[[str], Any] = lambda text: False
) -> None:
    """Raise if there is text, quoting an entry that is no number, nor usual, if there is one."""
    rows = [row for row, value in enumerate(values) if isinstance(value, str | bytes)]
    if rows:
        odd = (r for r in rows if not (_reads_as_number(values[r]) or is_usual(str(values[r]))))
        row = next(odd, rows[0])
        raise ValueError(
            f"{_capital(label)} holds text ({str(values[row])!r} at row {row}). {advice}."
        )


def is_missing(value: Any) -> bool:
    return value is None or type(value).__name__ in ("NAType", "NaTType") or value != value


def _reads_as_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def _capital(label: str) -> str:
    return label[0].upper() + label[1:] if " " in label else label
