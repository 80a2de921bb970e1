"""Estimated states with their error bands."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

import numpy as np
from scipy import special

from estimkit._data.checks import check_count, check_flag, check_number
from estimkit._data.truth import read_truth
from estimkit._data.types import Array
from estimkit.filters._results.estimates import Estimates
from estimkit.metrics._runs import final_filter
from estimkit.plotting._axes import choose_states, panels


@dataclass(eq=False, repr=False)
class EstimatesDisplay:
    """One panel a state: the estimate, its band, and the truth if it is known.

    Make one with `from_estimator` or `from_estimates`.

    Parameters
    ----------
    mean, std : arrays of shape (n_steps, n_states)
    state_names : list of str
    time : array of shape (n_steps,), optional
        The default counts the rows.
    truth : array of shape (n_steps, n_states), optional
        NaN where unknown.

    Attributes
    ----------
    figure_, axes_
    lines_, bands_ : lists of artists, one for each panel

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

    def plot(
        self,
        ax: Any = None,
        *,
        states: Any = None,
        level: float = 0.95,
        name: str = "estimate",
        **line_kwargs: Any,
    ) -> Self:
        """Draw the display.

        Parameters
        ----------
        ax : axes, or an array with one for each state, optional
            Pass another display's `axes_` to draw over it.
        states : list of str or int, optional
            The states to draw. The default is all of them.
        level : float, default=0.95
            The probability that the band holds.
        name : str, default="estimate"
            The label in the legend.
        **line_kwargs
            Passed to Matplotlib's `plot`.
        """
        width = special.ndtri(0.5 + check_number("level", level, 0, 1, "()") / 2)
        chosen = choose_states(states, self.state_names)
        time = np.arange(len(self.mean)) if self.time is None else self.time
        self.axes_ = panels(ax, len(chosen), 1 + (len(chosen) > 4))
        self.figure_, self.lines_, self.bands_ = self.axes_[0].figure, [], []
        for axes, i in zip(self.axes_, chosen, strict=True):
            mean, reach = self.mean[:, i], width * self.std[:, i]
            (line,) = axes.plot(time, mean, **{"label": f"{name}, {level:.0%} band", **line_kwargs})
            # The first rows' band can be as wide as the prior, so it does not set the limits.
            usual = np.minimum(reach, 3 * np.median(reach))
            limits = axes.dataLim.frozen()
            band = axes.fill_between(
                time, mean - reach, mean + reach, color=line.get_color(), alpha=0.25, linewidth=0
            )
            axes.dataLim.set(limits)
            for edge in (mean - usual, mean + usual):
                axes.update_datalim(np.column_stack([line.get_xydata()[:, 0], edge]))
            drawn = any(each.get_label() == "truth" for each in axes.lines)
            if (
                self.truth is not None
                and not drawn
                and (known := ~np.isnan(self.truth[:, i])).any()
            ):
                style = "k--" if known.all() else "k."
                axes.plot(time, self.truth[:, i], style, linewidth=1, markersize=3, label="truth")
            axes.set_ylabel(self.state_names[i])
            self.lines_.append(line)
            self.bands_.append(band)
        self.axes_[-1].set_xlabel("row" if self.time is None else "time")
        self.axes_[0].legend()
        return self

    @classmethod
    def from_estimates(
        cls, estimates: Estimates, y: Any = None, *, series: int = 0, **plot_kwargs: Any
    ) -> Self:
        """Draw the result of `filter` or `smooth`.

        `y` is the true states, as for `score`. `series` is the position of the one to draw, if
        there are several. The other arguments are those of `plot`.
        """
        rows, names = estimates._rows, estimates.state_names
        if check_count("series", series, 0) >= rows.n_series:
            raise ValueError(f"series={series}, but there are only {rows.n_series} series.")
        span, truth = rows.span(series), None
        mean, std = estimates._flat(estimates._sources["mean"])[span], estimates._std()[span]
        if y is not None:
            known, truth = read_truth(y, rows, names), np.full(mean.shape, np.nan)
            truth[:, known.columns] = known.values[span]
        time = None if rows.t is None else rows.t[span]
        if time is not None and rows.origins is not None and rows.origins.dtype.kind == "M":
            time = rows.origins[series] + np.round(time * 1e6).astype("m8[us]")
        return cls(mean, std, names, time=time, truth=truth).plot(**plot_kwargs)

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
