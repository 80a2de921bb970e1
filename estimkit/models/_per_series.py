"""A parameter that differs from one series to the next."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from estimkit._data.checks import as_finite
from estimkit._data.types import Array
from estimkit.models._component import Component


@dataclass(eq=False, repr=False)
class PerSeries(Component):
    """An entry of a model's `params` that has a value for each series.

    `MaximumLikelihood` makes these for the parameters in its `per_series`. Starting values and
    `check_model` use their mean.

    Parameters
    ----------
    values : array or dict
        With the series along the first axis, in their order in X. A dict is keyed by the labels in
        the filter's `series` column, and then X may hold any of those series, in any order.

    Examples
    --------
    >>> import numpy as np, estimkit as ek
    >>> gains = ek.models.PerSeries([1.0, 2.0])
    >>> model = ek.Model(lambda x, gain: gain * x, lambda x: x, 1, params={"gain": gains})
    >>> ekf = ek.ExtendedKalmanFilter(model, Q=0.0, R=1.0, x0=[1.0], P0=0.0)
    >>> ekf.predict(np.full((2, 3, 1), np.nan))[..., 0]
    array([[1., 1., 1.],
           [2., 4., 8.]])
    """

    values: Any = None

    def _table(self) -> Array:
        given = list(self.values.values()) if isinstance(self.values, Mapping) else self.values
        table = as_finite("PerSeries", given)
        if not table.ndim or not table.size:
            raise ValueError(f"PerSeries needs a value for each series, not {self.values!r}.")
        return table

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        return np.array(self._table().mean(axis=0), dtype=dtype)

    def _for_series(self, name: str, labels: Sequence[Any] | None, count: int) -> Array:
        """One flat row for each."""
        table = self._table()
        if isinstance(self.values, Mapping) and labels is not None:
            places = {label: i for i, label in enumerate(self.values)}
            if unknown := [label for label in labels if label not in places]:
                raise ValueError(f"params[{name!r}] has no value for the series {unknown[0]!r}.")
            table = table[[places[label] for label in labels]]
        if len(table) != count:
            raise ValueError(
                f"params[{name!r}] is for {len(table)} series, but there are {count} to run. For "
                f"other series, or a stream, give the model their own {name!r}."
            )
        return table.reshape(count, -1)
