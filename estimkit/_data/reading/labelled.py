"""Values that carry their own labels: dicts, pandas objects and xarray's."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from estimkit._data.checks import listing


def from_xarray(argument: str, value: Any) -> tuple[Any, Any]:
    """An xarray object as a pandas one, or as a 3-D array and its dates. Others pass through."""
    if not type(value).__module__.startswith("xarray."):
        return value, None
    dated = [c for c in value.coords.values() if c.ndim == 1 and c.dtype.kind in "Mm"]
    dated = [c for c in dated if c.name in value.dims] or dated
    if hasattr(value, "data_vars"):
        if len(value.dims) != 1:
            raise ValueError(
                f"{argument} is a Dataset with the dimensions {listing(value.dims)}. Select one "
                "series, or convert it with to_dataarray."
            )
        table = value.to_dataframe()[list(value.data_vars)]
    elif not 1 <= value.ndim <= 3:
        return value.to_numpy(), None
    else:
        rows = value.dims[value.ndim == 3]
        if dated and not any(c.dims == (rows,) for c in dated) and dated[0].size > 1:
            order = "series, " * (value.ndim == 3) + "time, channel"
            raise ValueError(
                f"{argument} has its times along {dated[0].dims[0]!r}, but its rows along "
                f"{rows!r}. Transpose it to ({order})."
            )
        dated = [c for c in dated if c.dims == (rows,)]
        if value.ndim == 3:
            return value.to_numpy(), dated[0].to_numpy() if dated else None
        table = value.to_pandas()
    if dated and dated[0].name not in value.dims:
        table = table.set_axis(dated[0].to_index().rename(dated[0].name))
    return table, None


def labels_of(value: Any) -> tuple[Any, ...] | None:
    """The keys of a dict or of a pandas series, if all are names."""
    is_series = getattr(value, "ndim", 0) == 1 and hasattr(value, "keys")
    keys = tuple(value.keys()) if is_series or isinstance(value, Mapping) else ()
    return keys if keys and all(isinstance(key, str) for key in keys) else None


def by_name(argument: str, value: Any, names: Sequence[str] | None, missing: Any = None) -> Any:
    """A dict, a series or a square frame in the order of `names`. Others pass through.

    With `missing`, names may be left out, and take that value. A series or a frame that has none
    of the names is read by position.
    """
    square = getattr(value, "ndim", 0) == 2 and hasattr(value, "loc")
    labels = tuple(value.columns) if square else labels_of(value)
    if labels is None:
        return value
    if not names or (not isinstance(value, Mapping) and set(labels).isdisjoint(names)):
        return list(value.values()) if isinstance(value, Mapping) else value
    if not set(labels) <= set(names) or (missing is None and len(labels) < len(names)):
        raise ValueError(f"{argument} has {listing(labels)}, but it must have {listing(names)}.")
    if square:
        value = value[list(names)]
        return value.loc[list(names)] if set(value.index) == set(names) else value
    return [value.get(name, missing) for name in names]


def reorder(
    what: str, values: np.ndarray, found: Sequence[str] | None, names: Sequence[str] | None
) -> np.ndarray:
    """The columns `found` in the order of `names`, or as they are if they share no name."""
    if not found or not names or set(found).isdisjoint(names) or tuple(found) == tuple(names):
        return values
    if set(found) != set(names):
        raise ValueError(f"The {what} are {listing(found)}, but they must be {listing(names)}.")
    return np.ascontiguousarray(values[:, [found.index(name) for name in names]])
