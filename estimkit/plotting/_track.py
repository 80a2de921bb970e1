"""A track in the plane, with its error ellipses."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

import numpy as np

from estimkit._data.checks import check_count, check_flag, check_number
from estimkit._data.types import Array
from estimkit.filters._results.estimates import Estimates
from estimkit.metrics._runs import final_filter
from estimkit.plotting._axes import choose_states, draw_readings, label, legend_above, panels
from estimkit.plotting._estimates import EstimatesDisplay, same_column


@dataclass(eq=False, repr=False)
class TrackDisplay:
    """Two states against each other, with ellipses, and the readings if they are of those states.

    Make one with `from_estimator` or `from_estimates`.

    Parameters
    ----------
    mean : array of shape (n_steps, 2)
    cov : array of shape (n_steps, 2, 2)
    state_names : two strings
    truth, measurements : arrays of shape (n_steps, 2), optional
    outliers : bool array of shape (n_steps,), optional

    Attributes
    ----------
    figure_, ax_, line_
    ellipses_ : list of patches

    Examples
    --------
    >>> import estimkit as ek
    >>> kf = ek.KalmanFilter(ek.models.ConstantVelocity(2), Q=0.1, R=4.0)
    >>> truth, Z = kf.sample(60, random_state=0)
    >>> len(ek.plotting.TrackDisplay.from_estimator(kf, Z, truth, smooth=True).ellipses_)
    20
    """

    mean: Array
    cov: Array
    state_names: Sequence[str]
    _: KW_ONLY
    truth: Array | None = None
    measurements: Array | None = None
    outliers: Array | None = None

    def plot(
        self,
        ax: Any = None,
        *,
        level: float = 0.95,
        n_ellipses: int = 20,
        name: str = "estimate",
        **line_kwargs: Any,
    ) -> Self:
        """Draw the display, with `n_ellipses` evenly spread over the rows.

        Each holds the point with the probability `level`. The rest is as for `EstimatesDisplay`.
        """
        from matplotlib.patches import Ellipse

        radius = np.sqrt(-2 * np.log1p(-check_number("level", level, 0, 1, "()")))
        rows = np.linspace(len(self.mean) - 1, 0, check_count("n_ellipses", n_ellipses, 0))
        self.ax_ = ax = panels(ax, 1)[0]
        self.figure_, self.ellipses_ = ax.figure, []
        text = f"{name}, {100 * level:g}% ellipses"
        (self.line_,) = ax.plot(*self.mean.T, **{"label": text, **line_kwargs})
        for row in np.unique(rows.round().astype(int)):
            if np.isfinite(self.cov[row]).all():
                variances, directions = np.linalg.eigh(self.cov[row])
                width, height = 2 * radius * np.sqrt(variances.clip(0))
                angle = np.degrees(np.arctan2(directions[1, 0], directions[0, 0]))
                style = {"color": self.line_.get_color(), "alpha": 0.25, "linewidth": 0.5}
                self.ellipses_.append(
                    Ellipse(tuple(self.mean[row]), width, height, angle=angle, **style)
                )
        # An ellipse as wide as the prior does not set the limits.
        usual = 3 * np.median([each.height for each in self.ellipses_] or [0.0])
        for each in self.ellipses_:
            (ax.add_patch if each.height <= usual else ax.add_artist)(each)
        if self.truth is not None and not any(each.get_label() == "truth" for each in ax.lines):
            marks = "k." if np.isnan(self.truth).any() else "k--"
            ax.plot(*self.truth.T, marks, linewidth=1, markersize=3, label="truth")
        if self.measurements is not None:
            draw_readings(ax, self.measurements[:, 0], self.measurements[:, 1], self.outliers)
        ax.set_xlabel(self.state_names[0], parse_math=False)
        label(ax, self.state_names[1])
        ax.set_aspect("equal", adjustable="datalim")
        legend_above(ax)
        return self

    @classmethod
    def from_estimates(
        cls,
        estimates: Estimates,
        y: Any = None,
        *,
        states: Any = None,
        series: int = 0,
        **plot_kwargs: Any,
    ) -> Self:
        """Draw two `states` of the result of `filter` or `smooth`, by name or position.

        The default is the first two, apart from any quaternion.
        `y` and `series` are as for `EstimatesDisplay`, and the rest as for `plot`.
        """
        plain = [
            i for i in range(len(estimates.state_names)) if i not in np.ravel(estimates._turns)
        ]
        pair = plain[:2] if states is None else choose_states(states, estimates.state_names)
        if len(pair) != 2:
            raise ValueError(f"states must be two states, not {states!r}.")
        if np.isin(pair, estimates._turns).any():
            raise ValueError(f"states={states!r} has part of a quaternion. Name two positions.")
        every = EstimatesDisplay._of(estimates, y, series)
        assert every.signal is not None and every.measurements is not None
        channels: Any = [same_column(every.mean[:, i], every.signal) for i in pair]
        cov = estimates._flat(estimates._sources["cov"])[estimates._rows.span(series)]
        dims = estimates._space().dims_of(pair)
        return cls(
            every.mean[:, pair],
            cov[:, dims][:, :, dims],
            [estimates.state_names[i] for i in pair],
            truth=None if every.truth is None else every.truth[:, pair],
            measurements=None if None in channels else every.measurements[:, channels],
            outliers=every.outliers,
        ).plot(**plot_kwargs)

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
        **kwargs: Any,
    ) -> Self:
        """Filter X, or with `smooth` smooth it, and draw the result as `from_estimates` does."""
        estimator, X = final_filter(estimator, X)
        run = estimator.smooth if check_flag("smooth", smooth) else estimator.filter
        kwargs.setdefault("name", "smoothed" if smooth else "filtered")
        return cls.from_estimates(run(X, u=u, t=t), y, **kwargs)
