"""A forecast's fan."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

import numpy as np

from estimkit._data.calendar import wall_clock
from estimkit._data.checks import check_count
from estimkit._data.types import Array
from estimkit.filters._base.access import Access, working_filter
from estimkit.filters._results.estimates import half_width
from estimkit.filters._results.forecast import Forecast
from estimkit.metrics._runs import final_filter
from estimkit.plotting._axes import (
    as_axis,
    beside,
    draw_readings,
    label,
    legend_above,
    panels,
    times_of,
)


@dataclass(eq=False, repr=False)
class ForecastDisplay:
    """One panel a channel: its forecast in a fan of prediction intervals, after the readings.

    Make one with `from_estimator` or `from_forecast`.

    Parameters
    ----------
    mean, std : arrays of shape (steps, n_channels)
    channel_names : list of str
    time : array of shape (steps,)
    past : array of shape (n_steps, n_channels), optional
    past_time : array of shape (n_steps,), optional

    Attributes
    ----------
    figure_, axes_
    lines_ : list of lines, one for each panel
    bands_ : for each panel, a list with the band of each level

    Examples
    --------
    >>> import estimkit as ek
    >>> flow = ek.datasets.load_nile().measurements
    >>> tuned = ek.MaximumLikelihood().fit(flow)
    >>> len(ek.plotting.ForecastDisplay.from_estimator(tuned, flow, 10).bands_[0])
    3
    """

    mean: Array
    std: Array
    channel_names: Sequence[str]
    time: Array
    _: KW_ONLY
    past: Array | None = None
    past_time: Array | None = None

    def plot(
        self,
        ax: Any = None,
        *,
        levels: Sequence[float] = (0.5, 0.8, 0.95),
        name: str = "forecast",
        **line_kwargs: Any,
    ) -> Self:
        """Draw the display, with a band for each probability in `levels`.

        `ax` has one axes a channel. The rest is as for `EstimatesDisplay.plot`.
        """
        shares = np.atleast_1d(levels).tolist()
        widths = [half_width(level) for level in shares]
        text = f"{name}, {'/'.join(f'{100 * level:g}' for level in shares)}%"
        self.axes_ = panels(ax, len(self.channel_names), 1 + (len(self.channel_names) > 5))
        self.figure_, self.lines_, self.bands_ = self.axes_[0].figure, [], []
        for j, axes in enumerate(self.axes_):
            mean, std, alone = self.mean[:, j], self.std[:, j], len(self.mean) == 1
            style = {"label": text, "marker": "o" if alone else "", **line_kwargs}
            (line,) = axes.plot(self.time, mean, **style)
            shade = {"color": line.get_color(), "alpha": 0.2, "linewidth": 6 * alone}
            self.lines_.append(line)
            self.bands_.append(
                [
                    axes.fill_between(self.time, mean - w * std, mean + w * std, **shade)
                    for w in widths
                ]
            )
            if self.past is not None and self.past_time is not None:
                draw_readings(axes, self.past_time, self.past[:, j])
            label(axes, self.channel_names[j], self.time)
        legend_above(self.axes_[0])
        return self

    @classmethod
    def from_forecast(cls, forecast: Forecast, *, series: int = 0, **plot_kwargs: Any) -> Self:
        """Draw the result of `forecast`, alone or with `ax` after an `EstimatesDisplay`."""
        return cls._of(forecast, series).plot(**plot_kwargs)

    @classmethod
    def _of(cls, forecast: Forecast, series: int) -> Self:
        means, stds = map(forecast._by_series, (forecast.measurement_mean, forecast._entry_std(1)))
        if check_count("series", series, 0) >= len(means):
            raise ValueError(f"series={series}, but there are only {len(means)} series.")
        steps, m = means[series].shape
        time = np.arange(1, steps + 1) if forecast._times is None else forecast._times[series]
        names = forecast._channel_names or [f"z{j}" for j in range(m)]
        time = as_axis(wall_clock(np.asarray(time), forecast._zone))
        return cls(means[series], stds[series], names, time)

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any,
        steps: int,
        *,
        u: Any = None,
        t: Any = None,
        u_future: Any = None,
        t_future: Any = None,
        series: int = 0,
        n_past: int | None = None,
        **plot_kwargs: Any,
    ) -> Self:
        """Forecast as the estimator's `forecast` does, and draw that after the last readings.

        `n_past` is how many rows of those to show: by default five times `steps`, and at least 100.
        """
        estimator, X = final_filter(estimator, X)
        forecast = estimator.forecast(X, steps, u=u, t=t, u_future=u_future, t_future=t_future)
        display = cls._of(forecast, series)
        rows = Access(working_filter(estimator)).problem(X, u, t).rows
        past, time = rows.z[rows.span(series)], times_of(rows, series)
        if time is None:
            time = np.arange(len(past))
            display.time = len(past) + np.arange(steps)
        count = max(5 * steps, 100) if n_past is None else check_count("n_past", n_past)
        display.past, display.past_time = past[-count:], time[-count:]
        if len(turns := forecast._turns[1]):
            steps_back = [display.mean[:1]]
            for row in display.past[::-1]:
                known = np.where(np.isnan(steps_back[-1]), display.mean[:1], steps_back[-1])
                steps_back.append(beside(row[None], known, turns))
            display.past = np.vstack(steps_back[:0:-1])
        return display.plot(**plot_kwargs)
