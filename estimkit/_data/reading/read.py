"""Reading the X, u and t of a public method into Rows."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from estimkit._data.calendar import SECOND, Unit, usual_unit, zone_of
from estimkit._data.checks import listing
from estimkit._data.parallel import is_fleet
from estimkit._data.reading.labelled import by_name, from_xarray
from estimkit._data.reading.merge import hold_inputs
from estimkit._data.reading.table import Table, as_array, is_missing, library_of
from estimkit._data.reading.times import as_stamps, stamps_of_index
from estimkit._data.rows import BLOCK, Rows
from estimkit._data.types import Array, Column


class Roles(NamedTuple):
    """Which columns of X are what."""

    measurements: Column | Sequence[Column] | None = None
    inputs: Column | Sequence[Column] | None = None
    time: Column | None = None
    series: Column | None = None


class Seen(NamedTuple):
    """The columns that `fit` saw."""

    estimator: str
    n_features: int
    feature_names: tuple[str, ...] | None
    input_names: tuple[str, ...] | None = None


class _Part(NamedTuple):
    """The columns of one table, by role."""

    z: Array
    u: Array | None
    stamps: Array | None
    labels: Array | None
    channel_names: tuple[str, ...] | None
    input_names: tuple[str, ...] | None


def read_rows(
    X: Any,
    u: Any = None,
    t: Any = None,
    roles: Roles | None = None,
    seen: Seen | None = None,
    unit: Unit | None = SECOND,
    hold: str | None = None,
) -> Rows:
    """Dates count in `unit`, or with None in their usual spacing. `hold` fills gaps in inputs."""
    roles = roles or Roles()
    if u is None and t is None and _is_ready(X, roles, seen):
        rows = Rows.of(X)
        rows.unit = unit or SECOND
        check_values(rows)
        return rows
    if is_fleet(X, u, t):
        raise ValueError(
            "This call needs its data in memory, not as Dask delayed objects or futures. Compute "
            "them first. Only the fit of MaximumLikelihood, EM, RRR and ALS takes them."
        )
    X, dates = from_xarray("X", X)
    t = dates if t is None and roles.time is None else t
    for name, value, role, column in (
        ("u", u, "inputs", roles.inputs),
        ("t", t, "time", roles.time),
    ):
        if value is not None and column is not None:
            raise ValueError(f"{name} was given, but {role}={column!r} already takes it from X.")
    form, tables, lengths = _tables(X)
    if form != "single" and roles.series is not None:
        raise ValueError(f"series={roles.series!r} needs one table, but X is several series.")
    first = tables[0]
    for table in tables:
        _match_columns(table, seen or Seen("the first series", first.n_columns, first.names))
    parts = [_split(table, roles, use_index=t is None) for table in tables]
    if len({None if part.stamps is None else part.stamps.dtype.kind for part in parts}) > 1:
        raise ValueError("The series in X have different kinds of time stamps, or some have none.")
    z, inputs, stamps = (_join([part[i] for part in parts]) for i in range(3))
    assert z is not None
    input_names = parts[0].input_names
    if u is not None:
        inputs, input_names = read_inputs("u", u, form, lengths, seen and seen.input_names)
    if t is not None:
        stamps = read_alongside("t", t, form, lengths, stamps_of_table, ndim=1)
    if inputs is None:
        inputs = np.zeros((len(z), 0))

    order = labels = origins = None
    if parts[0].labels is not None:
        form = "column"
        order, labels, lengths = _group(parts[0].labels)
        z, inputs, stamps = z[order], inputs[order], None if stamps is None else stamps[order]
    starts = np.array([0, len(z)]) if len(lengths) == 1 else np.append(0, np.cumsum(lengths))
    zone = None
    if stamps is not None and stamps.dtype.kind in "Mm":
        origins, zone = stamps[starts[:-1]], _zone(first, roles.time, t)
        unit = unit or usual_unit(stamps, starts, zone)
        stamps = unit.elapsed(stamps, np.repeat(origins, lengths), zone)
    rows = Rows(
        z,
        inputs,
        None if stamps is None else np.ascontiguousarray(stamps),
        starts,
        form,
        order,
        labels,
        origins,
        tuple([table.index for table in tables]),
        parts[0].channel_names,
        first.names,
        first.n_columns,
        input_names=input_names,
        unit=unit or SECOND,
        zone=zone,
    )
    check_values(rows, gaps=hold is not None)
    return rows if hold is None else hold_inputs(rows, hold)


def read_row(argument: str, value: Any, names: Sequence[str] | None, missing: Any = None) -> Array:
    """One row of numbers. A dict, a series or a frame of one row is matched to `names`.

    With `missing`, it may leave names out.
    """
    if library_of(value) and hasattr(value, "columns") and len(value) == 1:
        table = Table(argument, value)
        row = table.numbers()[0]
        value = dict(zip(table.names, row, strict=True)) if table.names else row
    value = by_name(argument, value, names, missing)
    return Table(argument, [value] if np.ndim(value) == 0 else value).numbers().ravel()


def _zone(table: Table, time: Column | None, t: Any) -> Any:
    if t is not None:
        while isinstance(t, list | tuple):
            t = t[0]
        return zone_of(t)
    if time is None:
        return zone_of(table.index)
    return zone_of(table.source("time", next(iter(time)) if np.ndim(time) else time))  # type: ignore[arg-type]


def _is_ready(X: Any, roles: Roles, seen: Seen | None) -> bool:
    """Whether X is one series of measurements, already in the form that the kernels take."""
    return (
        type(X) is np.ndarray
        and X.ndim == 2
        and X.size > 0
        and X.dtype == np.float64
        and X.flags.c_contiguous
        and X.flags.aligned
        and roles.measurements is roles.inputs is roles.time is roles.series is None
        and (seen is None or (seen.feature_names is None and seen.n_features == X.shape[1]))
    )


def _is_list_of_tables(value: Any, ndim: int = 2) -> bool:
    if not isinstance(value, list | tuple) or not value:
        return False
    first = value[0]
    if isinstance(first, list | tuple):
        return ndim == 1 or _is_list_of_tables(first, ndim - 1)
    return len(first.shape) >= ndim if library_of(first) else np.ndim(first) >= ndim


def read_inputs(
    name: str,
    u: Any,
    form: str,
    lengths: Sequence[int],
    names: tuple[str, ...] | None,
    of: str = "X",
) -> tuple[Array, tuple[str, ...] | None]:
    """The inputs and their names. Frames are put in the order of `names`, or of the first."""

    def convert(table: Table) -> Array:
        nonlocal names
        names = names or table.names
        if names and table.names and set(names) < set(table.names) and of != "X":
            table.select(names)
        if names and table.names and table.n_columns > 1:
            _match_columns(table, Seen("the model", len(names), names))
        return table.numbers()

    inputs = read_alongside(name, u, form, lengths, convert, of=of)
    return inputs, names if names and len(names) == inputs.shape[1] else None


def _tables(X: Any) -> tuple[str, list[Table], list[int]]:
    if _is_list_of_tables(X):
        form, tables = "list", [Table(f"X[{i}]", series) for i, series in enumerate(X)]
        lengths = [table.n_rows for table in tables]
    elif not library_of(X) and (X := as_array("X", X)).ndim == 3:
        form, tables = "array", [Table("X", X.reshape(X.shape[0] * X.shape[1], X.shape[2]))]
        lengths = [X.shape[1]] * X.shape[0]
    else:
        form, tables = "single", [Table("X", X)]
        lengths = [tables[0].n_rows]
    for table in tables:
        if table.n_rows == 0 or table.n_columns == 0:
            unit = "sample" if table.n_rows == 0 else "feature"
            raise ValueError(
                f"{table.argument} is empty: found 0 {unit}(s) (shape={table.data.shape}) while a "
                "minimum of 1 is required."
            )
    return form, tables, lengths


def _match_columns(table: Table, seen: Seen) -> None:
    """Put named columns in the order that was seen before."""
    if table.names and seen.feature_names and table.names != seen.feature_names:
        if set(table.names) != set(seen.feature_names):
            raise ValueError(
                f"{table.argument} has the columns {listing(table.names)}, but {seen.estimator} "
                f"is expecting {listing(seen.feature_names)}."
            )
        table.select(seen.feature_names)
    if table.n_columns != seen.n_features:
        raise ValueError(
            f"{table.argument} has {table.n_columns} features, but {seen.estimator} is expecting "
            f"{seen.n_features} features as input."
        )
    table.names = table.names or seen.feature_names


def _locate(table: Table, role: str, columns: Any) -> list[int]:
    listed = columns if np.ndim(columns) else [columns]
    positions = [table.locate(role, column) for column in listed]
    if len(set(positions)) < len(positions):
        twice = next(p for p in positions if positions.count(p) > 1)
        raise ValueError(f"{role} gives {table.label(twice)} twice.")
    return positions


def _one_column(table: Table, role: str, column: Any) -> tuple[str, Array, int | None]:
    if np.size(column) != 1:
        raise ValueError(f"{role} must be one column, not {column!r}.")
    return table.named(role, next(iter(column)) if np.ndim(column) else column)


def _split(table: Table, roles: Roles, use_index: bool) -> _Part:
    inputs = [] if roles.inputs is None else _locate(table, "inputs", roles.inputs)
    stamps = labels = time = series = None
    if roles.time is not None:
        label, values, time = _one_column(table, "time", roles.time)
        stamps = as_stamps(label, values)
    elif use_index:
        stamps = stamps_of_index(table.index)
    if roles.series is not None:
        _, labels, series = _one_column(table, "series", roles.series)
    if roles.measurements is None:
        channels = [p for p in range(table.n_columns) if p not in (*inputs, time, series)]
    else:
        channels = _locate(table, "measurements", roles.measurements)
    if not channels:
        raise ValueError(f"{table.argument} has no column left for the measurements.")

    def names(positions: list[int]) -> tuple[str, ...] | None:
        return tuple(table.names[p] for p in positions) if table.names and positions else None

    u = table.numbers(inputs) if inputs else None
    return _Part(table.numbers(channels), u, stamps, labels, names(channels), names(inputs))


def _join(arrays: list[Any]) -> Array | None:
    return arrays[0] if len(arrays) == 1 or arrays[0] is None else np.concatenate(arrays)


def stamps_of_table(table: Table) -> Array:
    if table.n_columns != 1:
        raise ValueError(f"{table.argument} must be one column, not {table.n_columns}.")
    return as_stamps(table.argument, table.column(0))


def read_alongside(
    name: str,
    value: Any,
    form: str,
    lengths: Sequence[int],
    convert: Callable[[Table], Array],
    ndim: int = 2,
    of: str = "X",
) -> Array:
    """An argument with a row for each row of X: given like X, or once for series to share."""
    if form in ("array", "list"):
        # In a list, one column a series may be 1-D, as it may for a single series.
        listed = _is_list_of_tables(value, ndim) or (
            _is_list_of_tables(value, 1) and [len(each) for each in value] == list(lengths)
        )
        if listed or np.ndim(value) > ndim:
            if len(value) != len(lengths):
                raise ValueError(f"{name} has {len(value)} series, but X has {len(lengths)}.")
            tables = [Table(f"{name}[{i}]", each) for i, each in enumerate(value)]
        else:
            tables = [Table(name, value)] * len(lengths)
    else:
        tables, lengths = [Table(name, value)], [sum(lengths)]
    for table, length in zip(tables, lengths, strict=True):
        if table.n_rows != length:
            raise ValueError(
                f"{table.argument} has {table.n_rows} rows, but {of} calls for {length}."
            )
    arrays = [convert(table) for table in tables]
    if len({(array.shape[1:], array.dtype.kind) for array in arrays}) > 1:
        raise ValueError(f"The series in {name} differ in their columns.")
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays)


def _group(labels: Array) -> tuple[Array, tuple[Any, ...], list[int]]:
    """Rows gathered by series, the series in order of first appearance."""
    codes: dict[Any, int] = {}
    numbered = np.array([codes.setdefault(label, len(codes)) for label in labels.tolist()])
    for label, code in codes.items():
        if is_missing(label):
            raise ValueError(f"The series column is missing at row {(numbered == code).argmax()}.")
    return np.argsort(numbered, kind="stable"), tuple(codes), np.bincount(numbered).tolist()


def check_values(rows: Rows, gaps: bool = False) -> None:
    """Refuse infinite values, time that runs backwards, and unless `gaps` missing inputs."""
    for start in range(0, rows.n_rows, BLOCK):
        block = slice(start, start + BLOCK)
        if not rows.is_complete and np.count_nonzero(bad := np.isinf(rows.z[block])):
            row, column = np.argwhere(bad)[0].tolist()
            name = rows.channel_names[column] if rows.channel_names else column
            raise ValueError(
                f"X is infinite at {rows.describe_row(start + row)}, in measurement column "
                f"{name!r}. Mark a missing measurement with NaN."
            )
        if (
            rows.n_inputs
            and (bad := np.isinf(rows.u[block]) if gaps else ~np.isfinite(rows.u[block])).any()
        ):
            row, column = np.argwhere(bad)[0].tolist()
            name = rows.input_names[column] if rows.input_names else column
            raise ValueError(
                f"The inputs u are NaN or infinite at {rows.describe_row(start + row)}, in input "
                f"{name!r}. Give a finite number there."
            )
        if rows.t is not None:
            back = start + 1 + np.flatnonzero(np.diff(rows.t[start : start + BLOCK + 1]) < 0)
            if len(back) and len(back := np.setdiff1d(back, rows.starts)):
                raise ValueError(
                    f"Time runs backwards at {rows.describe_row(back[0])}, by "
                    f"{rows.t[back[0] - 1] - rows.t[back[0]]:g}. Sort the rows by time; local "
                    "times that cross a daylight-saving change need their time zone."
                )
