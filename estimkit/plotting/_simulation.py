"""A log against what the model makes of its inputs."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

import numpy as np

from estimkit._data.checks import check_count
from estimkit._data.types import Array
from estimkit.metrics._runs import problem_of
from estimkit.metrics._scorers import predictions_of
from estimkit.plotting._axes import beside, channels_of, label, legend_above, panels, times_of


@dataclass(eq=False, repr=False)
class SimulationDisplay:
    """One panel a channel: the measurements, and a free run or predictions some rows ahead.

    Make one with `from_estimator`, and pass its `axes_` as `ax` to add other models.

    Parameters
    ----------
    measured, simulated : arrays of shape (n_steps, n_channels)
    channel_names : list of str
    time : array of shape (n_steps,), optional
        The default counts the rows.
    rmse : array of shape (n_channels,), optional
        For the legend.

    Attributes
    ----------
    figure_, axes_
    lines_, measured_lines_ : lists of lines, one for each panel

    See Also
    --------
    EstimatesDisplay : The filter's own estimates.

    Examples
    --------
    >>> import estimkit as ek
    >>> data = ek.datasets.make_spring(random_state=0)
    >>> ekf = ek.ExtendedKalmanFilter(data.model, Q=data.Q, R=data.R)
    >>> display = ek.plotting.SimulationDisplay.from_estimator(ekf, data.measurements)
    >>> display.simulated.shape
    (100, 2)
    """

    measured: Array
    simulated: Array
    channel_names: Sequence[str]
    _: KW_ONLY
    time: Array | None = None
    rmse: Array | None = None

    def plot(self, ax: Any = None, *, name: str = "simulated", **line_kwargs: Any) -> Self:
        """Draw the display on `ax`, one axes a channel. `name` labels the model's line."""
        count = len(self.channel_names)
        time = np.arange(len(self.measured)) if self.time is None else self.time
        self.axes_ = panels(ax, count, 1 + (count > 3))
        self.figure_, self.lines_, self.measured_lines_ = self.axes_[0].figure, [], []
        for j, axes in enumerate(self.axes_):
            again = "measured" in axes.get_legend_handles_labels()[1]
            self.measured_lines_ += axes.plot(
                time,
                self.measured[:, j],
                ".",
                color="0.55",
                markersize=3 if len(time) > 100 else 6,
                label=None if again else "measured",
                zorder=1,
            )
            text = name if self.rmse is None else f"{name}, RMSE {self.rmse[j]:.3g}"
            self.lines_ += axes.plot(time, self.simulated[:, j], **{"label": text, **line_kwargs})
            axes.set_xlabel("row" if self.time is None else "time")
            label(axes, self.channel_names[j], time)
            legend_above(axes, n_columns=2)
        return self

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any,
        *,
        u: Any = None,
        t: Any = None,
        x0: Any = None,
        steps: int | None = None,
        series: int = 0,
        **plot_kwargs: Any,
    ) -> Self:
        """Draw ``simulate(X, x0=x0)``, or with `steps` ``predict_ahead(X, steps)``, against X.

        `series` says which of several to draw. The other arguments are those of `plot`.
        """
        rows, predicted, errors = predictions_of(estimator, X, u, t, steps, x0)
        if check_count("series", series, 0) >= rows.n_series:
            raise ValueError(f"series is {series}, but X has {rows.n_series} series.")
        span = rows.span(series)
        measured, predicted, errors = rows.z[span].copy(), predicted[span], errors[span]
        if predicted.shape != measured.shape:  # a quaternion has a panel for each of its entries
            space = problem_of(estimator, X, u, t).plan.measurement_space
            measured = beside(measured, predicted, space.turns)
            errors = measured - predicted
        names = channels_of(rows, predicted.shape[1])
        rmse = np.sqrt(np.ma.masked_invalid(errors**2).mean(axis=0).filled(np.nan))
        time = times_of(rows.detached(), series)
        plot_kwargs.setdefault("name", "simulated" if steps is None else f"{steps} ahead")
        display = cls(measured, predicted, names, time=time, rmse=rmse)
        return display.plot(**plot_kwargs)
