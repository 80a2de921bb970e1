"""What `forecast` gives back."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from estimkit._data.calendar import as_index
from estimkit._data.limits import require_room
from estimkit._data.rows import Rows
from estimkit._data.space import Space
from estimkit._data.types import Array
from estimkit._runtime.derived.forecast import extend
from estimkit._runtime.problem import Problem
from estimkit.filters._results.estimates import half_width


class _Arrays(NamedTuple):
    mean: Any
    cov: Any
    measurement_mean: Any
    measurement_cov: Any


class Forecast(_Arrays):
    """States and measurements after the data, with one entry for each step ahead.

    It unpacks into `mean`, `cov`, `measurement_mean` and `measurement_cov`. For several series,
    each attribute is a list or has a leading axis.

    Attributes
    ----------
    mean, std : array of shape (steps, n_states)
    cov : array of shape (steps, n_states, n_states)
    measurement_mean, measurement_std : array of shape (steps, n_channels)
        What the sensors will read. The error includes their noise.
    measurement_cov : array of shape (steps, n_channels, n_channels)
    index : pandas index
        The dates or times of the steps. Without any, it continues X's index or its row numbers.

    Examples
    --------
    >>> import pandas as pd, estimkit as ek
    >>> sales = pd.Series([5.0, 7.0, 6.0], pd.date_range("2024-01", periods=3, freq="MS"))
    >>> kf = ek.KalmanFilter(Q=0.0, R=1.0)
    >>> kf.forecast(sales.rename("sales"), 2).to_frame().iloc[:, :4].round(1)
                sales_forecast  sales_forecast_std  sales_lower  sales_upper
    2024-04-01             6.0                 1.2          3.7          8.3
    2024-05-01             6.0                 1.2          3.7          8.3
    """

    _state_names: tuple[str, ...] | None = None
    _channel_names: tuple[str, ...] | None = None
    _turns: tuple[Any, Any] = ((), ())  # the entries of each quaternion, in the two means
    _labels: tuple[Any, ...] | None = None
    _times: list[Array] | None = None  # of each series; dates are in UTC
    _zone: Any = None
    _like: Any = None  # an empty index, with the name and the kind of X's

    @property
    def std(self) -> Any:
        return _each(_deviations, self.cov)

    @property
    def measurement_std(self) -> Any:
        return _each(_deviations, self.measurement_cov)

    @property
    def index(self) -> Any:  # type: ignore[override]
        indexes = [self._index(i) for i in range(len(self._by_series(self.mean)))]
        return indexes if self._is_several() else indexes[0]

    def interval(self, level: float = 0.95) -> tuple[Any, Any]:
        """The lower and upper ends, each like `mean`, that hold a state with this probability."""
        return _ends(self.mean, self._entry_std(0), half_width(level))

    def measurement_interval(self, level: float = 0.95) -> tuple[Any, Any]:
        """The same for the measurements: the prediction interval."""
        return _ends(self.measurement_mean, self._entry_std(1), half_width(level))

    def to_frame(self, level: float = 0.95) -> Any:
        """A pandas frame on `index`. Several series get an outer index level, "series".

        Each channel has the columns `_forecast`, `_forecast_std`, `_lower` and `_upper`, for an
        interval of this probability. The states and their `_std` follow, as for `Estimates`.
        """
        import pandas as pd

        ahead = (self.measurement_mean, self._entry_std(1), *self.measurement_interval(level))
        frames = []
        for i, (*readings, mean, std) in enumerate(
            zip(*map(self._by_series, (*ahead, self.mean, self.std)), strict=True)
        ):
            channels = self._channel_names or [f"z{j}" for j in range(readings[0].shape[1])]
            states = self._state_names or [f"x{j}" for j in range(mean.shape[1])]
            kinds = ("forecast", "forecast_std", "lower", "upper")
            columns = [f"{name}_{kind}" for name in channels for kind in kinds]
            columns += [*states, *(f"{states[j]}_std" for j in self._space(0).entries)]
            values = np.hstack([np.stack(readings, axis=2).reshape(len(mean), -1), mean, std])
            frames.append(pd.DataFrame(values, self._index(i), columns))
        if not self._is_several():
            return frames[0]
        return pd.concat(frames, keys=self._labels or range(len(frames)), names=["series"])

    def _space(self, which: int) -> Space:
        """Of the states (0) or of the measurements (1)."""
        return Space(self._by_series(self[2 * which])[0].shape[1], turns=self._turns[which])

    def _entry_std(self, which: int) -> Any:
        """With a column for each column of the mean, even of a quaternion."""
        std = _each(_deviations, self[2 * which + 1])
        return _each(self._space(which).entry_std, self[2 * which], std)

    def _is_several(self) -> bool:
        return isinstance(self.mean, list) or self.mean.ndim == 3

    def _by_series(self, values: Any) -> Any:
        return values if self._is_several() else [values]

    def _index(self, series: int) -> Any:
        steps = len(self._by_series(self.mean)[series])
        times = np.arange(1, steps + 1) if self._times is None else self._times[series]
        index = as_index(times, self._zone) if isinstance(times, np.ndarray) else times
        if self._like is None:
            return index
        if str(self._like.dtype).startswith("period"):
            index = index.to_period(self._like.freq)
        return index.rename(self._like.name)


def _each(function: Any, *arrays: Any) -> Any:
    return list(map(function, *arrays)) if isinstance(arrays[0], list) else function(*arrays)


def _deviations(cov: Array) -> Array:
    return np.sqrt(cov.diagonal(axis1=-2, axis2=-1))


def _ends(mean: Any, std: Any, width: float) -> tuple[Any, Any]:
    return _each(lambda m, s: m - width * s, mean, std), _each(
        lambda m, s: m + width * s, mean, std
    )


def look_ahead(past: Problem, steps: int, u: Any, t: Any, n_jobs: int | None) -> Forecast:
    plan, rows = past.plan, past.rows
    n, m = plan.state_space.size, rows.n_channels
    require_room(
        (rows.n_rows + 2 * steps * rows.n_series) * (n * n + n + m * m + 2 * m + 3),
        f"A forecast of {steps:,} steps",
        "Ask for fewer, or give t_future for just the times that you need",
    )
    extended, future = extend(rows, steps, plan.dt, u, t)
    result = type(past)(plan, extended, past.end).run(keep=Forecast._fields, n_jobs=n_jobs)
    ahead: list[Any] = [plan.shown(name, result[name][future]) for name in Forecast._fields]
    if rows.form != "single":
        ahead = [values.reshape(rows.n_series, steps, *values.shape[1:]) for values in ahead]
    forecast = Forecast(*(map(list, ahead) if rows.form == "list" else ahead))
    _name(forecast, past)
    forecast._labels, forecast._zone = rows.labels, rows.zone
    index = rows.indexes[0] if rows.form != "column" else None
    if extended.t is None:
        forecast._times = [_numbers_after(rows, i, steps) for i in range(rows.n_series)]
    else:
        later = extended.t[future].reshape(rows.n_series, steps)
        forecast._times = [rows.stamps(i, each) for i, each in enumerate(later)]
    if index is not None and index.nlevels == 1:
        dated = index.dtype.kind in "Mm" or str(index.dtype).startswith("period")
        if dated == (rows.origins is not None) and (dated or rows.t is None):
            forecast._like = index[:0]
    return forecast


def _name(forecast: Forecast, problem: Problem) -> None:
    plan, rows = problem.plan, problem.rows
    forecast._state_names = plan.state_names
    forecast._channel_names = rows.column_names or rows.channel_names
    forecast._turns = plan.state_space.turns, plan.measurement_space.turns


def of_rows(problem: Problem, arrays: Iterable[Array]) -> Forecast:
    """Predictions for the problem's own rows."""
    rows = problem.rows
    forecast = Forecast(*map(rows.restore, arrays))
    _name(forecast, problem)
    lengths = [rows.n_rows] if rows.form == "column" else rows.lengths
    indexes = rows.indexes * len(lengths) if rows.form == "array" else rows.indexes
    forecast._times = [
        np.arange(length) if index is None else index
        for index, length in zip(indexes, lengths, strict=True)
    ]
    return forecast


def _numbers_after(rows: Rows, series: int, steps: int) -> Array:
    """An index of evenly spaced numbers, such as years, continued. Or else the row numbers."""
    index = rows.indexes[series] if rows.form in ("single", "list") else None
    count = np.arange(1, steps + 1)
    if index is not None and index.dtype.kind in "iuf" and len(index) > 1:
        gaps = np.diff(index.to_numpy())
        if gaps[0] > 0 and np.allclose(gaps, gaps[0]):
            return index[-1] + gaps[0] * count
    return rows.lengths[series] - 1 + count
