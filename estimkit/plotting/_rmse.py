"""A filter's Monte Carlo error against the bound."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

import numpy as np

from estimkit._data.reading.truth import read_truth
from estimkit._data.types import Array
from estimkit.metrics import cramer_rao_bound, rmse_over_time
from estimkit.metrics._runs import mean_by_step, problem_of
from estimkit.plotting._axes import choose_states, label, legend_above, panels


@dataclass(eq=False, repr=False)
class RMSEDisplay:
    """One panel a state: the RMSE across runs at each step, and the Cramér-Rao bound.

    Make one with `from_estimator`, and pass its `axes_` as `ax` to add other filters.

    Parameters
    ----------
    rmse : array of shape (n_steps, n_states)
    state_names : list of str
    time : array of shape (n_steps,), optional
        The default counts the rows.
    bound : array of shape (n_steps, n_states), optional
        As standard deviations.

    Attributes
    ----------
    figure_, axes_
    lines_, bound_lines_ : lists of lines, one for each panel

    Examples
    --------
    >>> import estimkit as ek
    >>> data = ek.datasets.make_spring(n_series=50, random_state=0)
    >>> ekf = ek.ExtendedKalmanFilter(data.model, Q=data.Q, R=data.R, x0=data.x0, P0=0.0)
    >>> display = ek.plotting.RMSEDisplay.from_estimator(
    ...     ekf, data.measurements, data.states, bound=True)
    >>> display.bound.shape
    (100, 2)
    """

    rmse: Array
    state_names: Sequence[str]
    _: KW_ONLY
    time: Array | None = None
    bound: Array | None = None

    def plot(
        self, ax: Any = None, *, states: Any = None, name: str = "RMSE", **line_kwargs: Any
    ) -> Self:
        """Draw the display. The arguments are as for `EstimatesDisplay.plot`."""
        chosen = choose_states(states, self.state_names)
        time = np.arange(len(self.rmse)) if self.time is None else self.time
        self.axes_ = panels(ax, len(chosen), 1 + (len(chosen) > 3))
        self.figure_, self.lines_, self.bound_lines_ = self.axes_[0].figure, [], []
        for axes, i in zip(self.axes_, chosen, strict=True):
            self.lines_ += axes.plot(time, self.rmse[:, i], **{"label": name, **line_kwargs})
            if self.bound is not None:
                self.bound_lines_ += axes.plot(
                    time, self.bound[:, i], "k--", label="Cramér-Rao bound", zorder=3
                )
            axes.set_xlabel("row" if self.time is None else "time")
            label(axes, f"RMSE of {self.state_names[i]}")
        legend_above(self.axes_[0], n_columns=2)
        return self

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any,
        y: Any,
        *,
        u: Any = None,
        t: Any = None,
        bound: Any = False,
        **plot_kwargs: Any,
    ) -> Self:
        """Filter the runs in X, and draw `metrics.rmse_over_time` against the true states `y`.

        With ``bound=True`` it adds `metrics.cramer_rao_bound` under the estimator's own model and
        noise. If those are not the true ones, give as `bound` a filter that has them. The other
        arguments are those of `plot`.
        """
        rmse = rmse_over_time(estimator, X, y, u=u, t=t)
        problem = problem_of(estimator, X, u, t)
        rows, names = problem.rows, problem.plan.state_names
        columns, floor = read_truth(y, rows, names).columns, None
        if bound is not False and bound is not None:
            matrices = cramer_rao_bound(estimator if bound is True else bound, X, y, u=u, t=t)
            floor = np.sqrt(matrices.diagonal(axis1=1, axis2=2).clip(0))[:, columns]
        time = None if rows.t is None else mean_by_step(rows, rows.t)
        plot_kwargs.setdefault("name", type(estimator).__name__)
        return cls(rmse, [names[i] for i in columns], time=time, bound=floor).plot(**plot_kwargs)
