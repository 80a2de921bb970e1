"""A tuner's progress from pass to pass."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from estimkit._data.checks import listing
from estimkit._data.types import Array
from estimkit.plotting._axes import legend_above, panels

# Each tends to a number of channels or of states.
_COUNTING_COSTS = {
    "J1": "innovation",
    "J2": "filtered residue",
    "J3": "smoothed residue",
    "J6": "state noise, EM",
    "J7": "state noise, DSDT",
    "J8": "state noise, Myers-Tapley",
}
_AXIS_LABELS = {
    "log_likelihood": "log-likelihood",
    "params_std": "standard errors of params",
    "costs": "normalised squares, ideally\nthe number of channels or states",
    "J4": "J4: squared distance to\nthe noise-free trajectory",
    "J5": "J5: J1 + log det S",
}


def _entries(by_name: Mapping[str, Array]) -> dict[str, Array]:
    return {
        name + (str(list(index)) if index else ""): values[(slice(None), *index)]
        for name, values in by_name.items()
        for index in np.ndindex(values.shape[1:])
    }


def _curves(history: Mapping[str, Any]) -> dict[str, dict[str, Array]]:
    """Each panel's name, and its labelled curves."""
    curves = {
        name: {name: history[name]} for name in ("log_likelihood", "score") if name in history
    }
    for name in "QR":
        if name in history:
            diagonal = np.diagonal(history[name], axis1=1, axis2=2).T
            curves[name] = {f"{name}[{i}, {i}]": values for i, values in enumerate(diagonal)}
    for name in ("params", "params_std"):
        if history.get(name):
            curves[name] = _entries(history[name])
    if costs := {f"{k}: {v}": history[k] for k, v in _COUNTING_COSTS.items() if k in history}:
        curves["costs"] = costs
    return {**curves, **{name: {name: history[name]} for name in ("J4", "J5") if name in history}}


@dataclass(eq=False, repr=False)
class ConvergenceDisplay:
    """A tuner's objective, variances, parameters and costs at each pass.

    Make one with `from_estimator`.

    Parameters
    ----------
    history : dict of arrays
        A tuner's `history_`.

    Attributes
    ----------
    figure_, axes_
    lines_ : dict
        For each panel's name, its lines.

    Examples
    --------
    >>> import estimkit as ek
    >>> tuned = ek.MaximumLikelihood().fit(ek.datasets.load_nile().measurements)
    >>> list(ek.plotting.ConvergenceDisplay.from_estimator(tuned).lines_)
    ['log_likelihood', 'Q', 'R']
    """

    history: Mapping[str, Any]

    def plot(
        self, ax: Any = None, *, show: Sequence[str] | None = None, **line_kwargs: Any
    ) -> Self:
        """Draw the display.

        Parameters
        ----------
        ax : axes, or an array with one for each panel, optional
        show : list of str, optional
            The panels, from "log_likelihood", "score", "Q", "R", "params", "params_std", "costs",
            "J4" and "J5". The default is all that the history has.
        **line_kwargs
            Passed to Matplotlib's `plot`.
        """
        curves = _curves(self.history)
        names = list(curves) if show is None else [show] if isinstance(show, str) else list(show)
        if not names or not set(names) <= set(curves):
            raise ValueError(f"show must be among this history's {listing(curves)}, not {show!r}.")
        self.axes_ = panels(ax, len(names), 2 if len(names) == 4 else 3)
        self.figure_, self.lines_ = self.axes_[0].figure, {}
        for axes, name in zip(self.axes_, names, strict=True):
            style = {"marker": ".", "markersize": 4, **line_kwargs}
            self.lines_[name] = [
                axes.plot(np.arange(1, len(values) + 1), values, **{"label": label, **style})[0]
                for label, values in curves[name].items()
            ]
            values = np.concatenate(list(curves[name].values()))
            sizes = values[np.isfinite(values) & (values > 0)]
            is_size = name in ("Q", "R", "params_std", "costs", "J4")
            if is_size and len(sizes) and sizes.max() > 20 * sizes.min():
                axes.set_yscale("log", nonpositive="mask")
            axes.set(xlabel="pass", ylabel=_AXIS_LABELS.get(name, name))
            axes.xaxis.get_major_locator().set_params(integer=True)
            if name not in curves[name]:
                legend_above(axes, n_columns=2 if name == "costs" else 3)
        return self

    @classmethod
    def from_estimator(cls, tuner: Any, **plot_kwargs: Any) -> Self:
        """Draw a fitted tuner's `history_`. The other arguments are those of `plot`."""
        check_is_fitted(tuner)
        if not hasattr(tuner, "history_"):
            raise ValueError(
                f"{type(tuner).__name__} has no history_. Give a tuner that iterates, such as RRR."
            )
        return cls(tuner.history_).plot(**plot_kwargs)
