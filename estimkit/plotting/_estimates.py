"""Estimated states with their error bands."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

import numpy as np

from estimkit._data.checks import check_count, check_flag
from estimkit._data.reading.truth import read_truth
from estimkit._data.types import Array
from estimkit.filters._results.estimates import Estimates, half_width
from estimkit.metrics._runs import final_filter
from estimkit.plotting._axes import (
    beside,
    channels_of,
    choose_states,
    draw_readings,
    label,
    legend_above,
    panels,
    thinned,
    times_of,
)

_MOST_CHANNELS = 6  # that get panels of their own unasked


@dataclass(eq=False, repr=False)
class EstimatesDisplay:
    """One panel a state: the estimate, its band, the readings, and the truth if it is known.

    A channel that measures one state is drawn on that state's panel. Any other gets a panel of its
    own, with the `signal` that the states imply. Outliers are marked in red.

    Make one with `from_estimator` or `from_estimates`.

    Parameters
    ----------
    mean, std : arrays of shape (n_steps, n_states)
    state_names : list of str
    time : array of shape (n_steps,), optional
        The default counts the rows.
    truth : array of shape (n_steps, n_states), optional
        NaN where unknown.
    measurements, signal, signal_std : arrays of shape (n_steps, n_channels), optional
    channel_names : list of str, optional
    outliers : bool array of shape (n_steps,), optional

    Attributes
    ----------
    figure_, axes_
    lines_, bands_ : lists of artists, one for each panel
    readings_ : list of the collections of readings and outliers

    Examples
    --------
    >>> import estimkit as ek
    >>> data = ek.datasets.make_spring(random_state=0)
    >>> ekf = ek.ExtendedKalmanFilter(data.model, Q=data.Q, R=data.R)
    >>> display = ek.plotting.EstimatesDisplay.from_estimator(ekf, data.measurements, data.states)
    >>> [ax.get_ylabel() for ax in display.axes_]
    ['position', 'velocity']
    """

    mean: Array
    std: Array
    state_names: Sequence[str]
    _: KW_ONLY
    time: Array | None = None
    truth: Array | None = None
    measurements: Array | None = None
    channel_names: Sequence[str] = ()
    outliers: Array | None = None
    signal: Array | None = None
    signal_std: Array | None = None

    def plot(
        self,
        ax: Any = None,
        *,
        states: Any = None,
        level: float = 0.95,
        name: str = "estimate",
        readings: bool = True,
        **line_kwargs: Any,
    ) -> Self:
        """Draw the display.

        Parameters
        ----------
        ax : axes, or an array with one for each state, optional
            Pass another display's `axes_` to draw over it.
        states : list of str or int, optional
            The states or channels to draw. The default is all of them, but of a time-series part
            only its value.
        level : float, default=0.95
            The probability that the band holds.
        name : str, default="estimate"
            The label in the legend.
        readings : bool, default=True
            Whether to draw the measurements.
        **line_kwargs
            Passed to Matplotlib's `plot`.
        """
        width, n = half_width(level), len(self.state_names)
        chosen, channels = self._panels(states, ax, check_flag("readings", readings))
        time = np.arange(len(self.mean)) if self.time is None else self.time
        axes = panels(ax, len(chosen), min(1 + len(chosen) // 6, 5))
        # On a new figure the channels go on top, but they are always listed after the states.
        self.axes_ = np.roll(axes, -sum(i >= n for i in chosen) * (ax is None and states is None))
        self.figure_, self.lines_, self.bands_, self.readings_ = axes[0].figure, [], [], []
        text = f"{name}, {100 * level:g}% band"
        for each, i in zip(self.axes_, chosen, strict=True):
            of_state, few = i < n, thinned(len(time))
            means, stds = (self.mean, self.std) if of_state else (self.signal, self.signal_std)
            assert means is not None and stds is not None
            j = i if of_state else i - n
            style = {"label": text, **line_kwargs}
            line, band = _draw_band(each, time[few], means[few, j], width * stds[few, j], style)
            drawn = any(other.get_label() == "truth" for other in each.lines)
            if of_state and self.truth is not None and not drawn:
                if (known := ~np.isnan(self.truth[:, i])).any():
                    marks = "k--" if known.all() else "k."
                    each.plot(time, self.truth[:, i], marks, lw=1, markersize=3, label="truth")
            if readings and self.measurements is not None and (i in channels or i >= n):
                values = self.measurements[:, np.equal(channels, i) if of_state else [j]]
                repeat = values.shape[1]
                wild = None if self.outliers is None else np.repeat(self.outliers, repeat)
                self.readings_ += draw_readings(each, np.repeat(time, repeat), values.ravel(), wild)
            label(each, [*self.state_names, *self.channel_names][i], time)
            self.lines_.append(line)
            self.bands_.append(band)
        if np.asarray(time).dtype.kind != "M":
            axes[-1].set_xlabel("row" if self.time is None else "time")
        first = next((each for each in self.axes_ if each.get_legend()), axes[0])
        legend_above(first, *axes)
        return self

    def _panels(self, states: Any, ax: Any, readings: bool) -> tuple[list[int], list[int]]:
        """The panels to draw, and the one for each channel. Channels number after the states."""
        names, n = list(self.state_names), len(self.state_names)
        channels = []
        for j in range(len(self.channel_names) if self.signal is not None else 0):
            assert self.signal is not None
            same = same_column(self.signal[:, j], self.mean)
            channels.append(n + j if same is None else same)
        if states is not None:
            labels = [*names, *(f"{c} " if c in names else c for c in self.channel_names)]
            return choose_states(states, labels[: n + len(channels)]), channels
        # A state such as "seasonal.sin1" only serves the one that it is named after.
        chosen = [i for i, name in enumerate(names) if name.rpartition(".")[0] not in names]
        extra = [i for i in channels if i >= n and readings]
        if len(extra) > _MOST_CHANNELS or (ax is not None and np.size(ax) == len(chosen)):
            return chosen, channels
        return chosen + extra, channels

    @classmethod
    def from_estimates(
        cls, estimates: Estimates, y: Any = None, *, series: int = 0, **plot_kwargs: Any
    ) -> Self:
        """Draw the result of `filter` or `smooth`.

        `y` is the true states, as for `score`. `series` is the position of the one to draw, if
        there are several. The other arguments are those of `plot`.
        """
        return cls._of(estimates, y, series).plot(**plot_kwargs)

    @classmethod
    def _of(cls, estimates: Estimates, y: Any, series: int) -> Self:
        rows, names = estimates._rows, estimates.state_names
        if check_count("series", series, 0) >= rows.n_series:
            raise ValueError(f"series={series}, but there are only {rows.n_series} series.")
        span, truth = rows.span(series), None
        mean, std = estimates._flat(estimates._sources["mean"])[span], estimates._entry_std()[span]
        if y is not None:
            known, truth = read_truth(y, rows, names), np.full(mean.shape, np.nan)
            truth[:, known.columns] = known.values[span]
            truth = beside(truth, mean, estimates._turns)
        signal, signal_std = _signal(estimates, span, mean, std)
        readings = beside(rows.z[span], signal, estimates._measured_turns)
        flagged = "outlier" in estimates._available
        return cls(
            mean,
            std,
            names,
            time=times_of(rows, series),
            truth=truth,
            measurements=readings,
            channel_names=channels_of(rows, readings.shape[1]),
            outliers=estimates._flat("outlier")[span] != 0 if flagged else None,
            signal=signal,
            signal_std=signal_std,
        )

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any,
        y: Any = None,
        *,
        u: Any = None,
        t: Any = None,
        smooth: bool = False,
        series: int = 0,
        **plot_kwargs: Any,
    ) -> Self:
        """Filter X, or with `smooth` smooth it, and draw the result as `from_estimates` does."""
        estimator, X = final_filter(estimator, X)
        run = estimator.smooth if check_flag("smooth", smooth) else estimator.filter
        plot_kwargs.setdefault("name", "smoothed" if smooth else "filtered")
        return cls.from_estimates(run(X, u=u, t=t), y, series=series, **plot_kwargs)


def same_column(values: Array, columns: Array) -> int | None:
    """The first of the columns that equals the values where they are known, if one does."""
    known = np.flatnonzero(np.isfinite(values))
    known = known[:: max(len(known) // 1000, 1)]
    if not len(known):
        return None
    tolerance = 1e-6 * np.ptp(values[known]) + 1e-12 * np.abs(values[known]).max()
    same = np.abs(columns[known] - values[known, None]).max(axis=0) <= tolerance
    return int(same.argmax()) if same.any() else None


def _signal(estimates: Estimates, span: slice, mean: Array, std: Array) -> tuple[Array, Array]:
    """Where there is no model to ask, it is known only for a channel that predicts as a state."""
    if found := estimates._signal():
        return found[0][span], found[1][span]
    z = estimates._rows.z[span]
    n_turns = len(estimates._measured_turns)
    signal, signal_std = np.full((2, len(z), z.shape[1] + n_turns), np.nan)
    if not n_turns and {"innovation", "predicted_mean"} <= set(estimates._available):
        for j, expected in enumerate((z - estimates._flat("innovation")[span]).T):
            if (i := same_column(expected, estimates._flat("predicted_mean")[span])) is not None:
                signal[:, j], signal_std[:, j] = mean[:, i], std[:, i]
    return signal, signal_std


def _draw_band(axes: Any, time: Array, mean: Array, reach: Array, style: Any) -> tuple[Any, Any]:
    (line,) = axes.plot(time, mean, **style)
    # The first rows' band can be as wide as the prior, so it does not set the limits.
    finite = reach[np.isfinite(reach)]
    usual = np.minimum(reach, 3 * np.median(finite) if len(finite) else 0.0)
    limits = axes.dataLim.frozen()
    band = axes.fill_between(
        time, mean - reach, mean + reach, color=line.get_color(), alpha=0.25, linewidth=0
    )
    axes.dataLim.set(limits)
    for edge in (mean - usual, mean + usual):
        axes.update_datalim(np.column_stack([line.get_xydata()[:, 0], edge]))
    return line, band
