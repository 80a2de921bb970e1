"""A fleet, as its tuner sees it: each series' first rows, and a way to reach the rest.

The first rows give the starting values. Whatever needs all the rows goes through `gather`,
`altered` or `without`, which take ordinary rows too.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from estimkit._data.parallel import is_fleet, is_remote
from estimkit._data.rows import Rows
from estimkit._data.types import Array
from estimkit.filters._base.access import Access
from estimkit.tuners._fleet import cluster

Result = TypeVar("Result")

_ROWS_AT_HAND = 100_000
_SHORTEST_HEAD = 100  # rows of a series
_ALIKE = {
    "n_channels": "number of measurement columns",
    "n_inputs": "number of inputs",
    "feature_names": "columns",
    "input_names": "input columns",
    "unit": "unit of time",
}


@dataclass(eq=False)
class Fleet(Rows):
    """
    Attributes
    ----------
    logs : for each log, the future of its `Rows`. A pickle has none.
    firsts : log i holds the series from ``firsts[i]`` up to ``firsts[i + 1]``.
    all_lengths : of the whole series.
    """

    logs: Sequence[Any] = ()
    firsts: Any = None
    all_lengths: Any = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "logs": ()}

    @property
    def spans(self) -> list[tuple[int, int]]:
        return list(zip(self.firsts[:-1].tolist(), self.firsts[1:].tolist(), strict=True))

    def apply(self, function: Callable[[Rows, Any], Result], own: Sequence[Any]) -> list[Result]:
        """`function(log, entry of own)` for each log, on its worker."""
        if not self.logs:
            raise ValueError("This tuner was loaded without its data. Fit it again.")
        own = list(zip(self.firsts.tolist(), own, strict=False))
        return cluster.apply(partial(_numbered, function), self.logs, own)


def _numbered(function: Callable[[Rows, Any], Result], log: Rows, own: tuple[int, Any]) -> Result:
    """So that messages count the series through the whole fleet."""
    form = "column" if log.form == "column" else "list"
    return function(replace(log, form=form, first_series=own[0]), own[1])


def read_fleet(estimator: Any, X: Any, u: Any, t: Any) -> Fleet:
    X = [X] if is_remote(X) else X
    if not is_fleet(X):
        raise ValueError("u or t is on a Dask cluster, so X must be too, with an entry a log.")
    if estimator._continues():
        raise ValueError('Logs on a cluster cannot be continued, so they need start="prior".')
    given = (_for_each(name, value, len(X)) for name, value in (("u", u), ("t", t)))
    logs = cluster.make(Access(estimator).read_to_fit, X, *given)
    heads, lengths = zip(
        *cluster.apply(_head, logs, [_ROWS_AT_HAND // len(X)] * len(X)), strict=True
    )
    for i, head in enumerate(heads):
        _require_alike(heads[0], head, i)

    def joined(name: str) -> Any:
        parts = [getattr(each, name) for each in heads]
        return None if parts[0] is None else np.concatenate(parts)

    labels = tuple(label for each in heads for label in each.labels or ()) or None
    values = {each.name: getattr(heads[0], each.name) for each in fields(Rows)}
    values |= {name: joined(name) for name in ("z", "u", "t", "origins")}
    values.update(starts=np.append(0, np.cumsum(joined("lengths"))), form="list", labels=labels)
    return Fleet(
        **values,
        logs=logs,
        firsts=np.cumsum([0, *(each.n_series for each in heads)]),
        all_lengths=np.concatenate(lengths),
    )


def _for_each(name: str, value: Any, count: int) -> Sequence[Any]:
    """One array may serve every log."""
    listed = isinstance(value, list | tuple) and len(value) > 0
    if not (is_fleet(value) and listed) and not (
        listed and hasattr(value[0], "__array__") and np.ndim(value[0])
    ):
        return [value] * count
    if len(value) != count:
        raise ValueError(f"{name} has {len(value)} entries, but X has {count} logs.")
    return value


def _head(log: Rows, room: int) -> tuple[Rows, Array]:
    lengths = np.minimum(log.lengths, max(room // log.n_series, _SHORTEST_HEAD))
    kept = _places(log.lengths) < np.repeat(lengths, log.lengths)
    t, starts = None if log.t is None else log.t[kept], np.append(0, np.cumsum(lengths))
    head = replace(log, z=log.z[kept], u=log.u[kept], t=t, starts=starts)
    return replace(head, order=None, indexes=(None,)), log.lengths


def _places(lengths: Array) -> Array:
    return np.arange(lengths.sum()) - np.repeat(np.cumsum(lengths) - lengths, lengths)


def _require_alike(first: Rows, other: Rows, i: int) -> None:
    if (first.t is None, first.origins is None) != (other.t is None, other.origins is None):
        raise ValueError(f"X[0] and X[{i}] have different kinds of time stamps, or one has none.")
    for name, what in _ALIKE.items():
        if (ours := getattr(first, name)) != (theirs := getattr(other, name)):
            raise ValueError(f"X[0] and X[{i}] differ in their {what}: {ours!r} and {theirs!r}.")


def lengths_of(rows: Rows) -> Array:
    return rows.all_lengths if isinstance(rows, Fleet) else rows.lengths


def gather(rows: Rows, function: Callable[[Rows], Result]) -> list[Result]:
    """`function` of each log of a fleet, or of ordinary rows as a whole."""
    if not isinstance(rows, Fleet):
        return [function(rows)]
    return rows.apply(lambda log, _: function(log), [None] * len(rows.spans))


def altered(rows: Rows, function: Callable[[Rows], Rows]) -> Rows:
    """`function` keeps the rows, and treats each series on its own."""
    if not isinstance(rows, Fleet):
        return function(rows)
    return replace(function(rows), logs=cluster.make(function, rows.logs))  # type: ignore[call-arg]


def locate(lengths: Array, numbers: Array) -> tuple[Array, Array]:
    """The series of each of these rows, and its place in that."""
    starts = np.cumsum(lengths) - lengths
    series = np.searchsorted(starts, numbers, side="right") - 1
    return series, numbers - starts[series]


def without(rows: Rows, numbers: Array) -> Rows:
    """With these rows blank. They are in order, and count through all the series."""
    if not isinstance(rows, Fleet):
        return _blanked(rows, numbers)
    series, places = locate(rows.all_lengths, numbers)
    head = _blanked(rows, (rows.starts[series] + places)[places < rows.lengths[series]])
    edges = np.append(0, np.cumsum(rows.all_lengths))[rows.firsts]
    parts, logs = np.split(numbers, np.searchsorted(numbers, edges[1:-1])), list(rows.logs)
    if touched := [i for i, part in enumerate(parts) if len(part)]:
        made = cluster.make(
            _blanked, [logs[i] for i in touched], [parts[i] - edges[i] for i in touched]
        )
        for i, log in zip(touched, made, strict=True):
            logs[i] = log
    return replace(head, logs=logs)  # type: ignore[call-arg]


def _blanked(rows: Rows, numbers: Array) -> Rows:
    z = rows.z.copy()
    z[numbers] = np.nan
    return rows.with_measurements(z)
