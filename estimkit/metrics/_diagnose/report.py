"""What `diagnose` gives back."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from estimkit._data.rows import Rows
from estimkit._data.types import Array
from estimkit.metrics._diagnose.advice import FAR_OFF
from estimkit.metrics._diagnose.checks import Check
from estimkit.metrics._diagnose.text import Cell, Grid, as_html, as_text


@dataclass(frozen=True)
class Traces:
    """The values at each row, with the series end to end. They are NaN where not used."""

    rows: Rows
    scores: Array
    nis: Array
    nis_dof: Array
    outliers: Array  # a mask like `scores`
    discounted: Array
    nees: Array | None = None
    nees_dof: Array | None = None


@dataclass(frozen=True, repr=False, eq=False)
class Diagnosis:
    """The result of `diagnose`. Print it, show it in a notebook, or call `plot`.

    A figure is NaN where there were no data for it. Attributes with an entry for each row are a
    list, or have a leading axis, if X was or had one.

    Attributes
    ----------
    ok : bool
        The filter is `consistent`, and no parameters are `inseparable`.
    consistent : bool
        Every check passed.
    overconfidence : float
        The actual variance of the states' errors over the one claimed, as far as held-out blocks
        of readings show it: ideally 1. Errors that all the sensors share do not show.
    overconfident : bool
        Some check failed, and `overconfidence` is above 2; or with true states, their errors have
        over twice the variance claimed. With neither, the innovations or their averages are too
        large.
    advice : tuple of str
        The most useful first. A second line is code, in which `kf` is the filter.
    checks, failures : tuple of named tuples
        Every check, and those that failed. Each has a `kind`, a `subject` (a channel, a state, or
        None for all together), a `value`, its band from `low` to `high`, a `p_value` and `passed`.
    alpha : float
        The chance that any check fails for a filter that is right.
    channel_names : tuple of str
    n_observed : int array of shape (n_channels,)
        The measurements that the checks used.
    variance, bias, kurtosis : array of shape (n_channels,)
        The mean square, mean and kurtosis of the normalised innovations: ideally 1, 0 and 3.
    autocorrelation : array of shape (n_channels, 10)
        Theirs, at lags of 1 to 10 of the channel's own measurements.
    drift : array of shape (n_channels,)
        The variance of their averages over 10 measurements, over the one expected: ideally 1.
    mean_nis : float
        The normalised innovation squared, over the channels of a row together.
    mean_nees : float or None
        The normalised estimation error squared, if there were true states.
    state_nees : dict
        The same for each state alone, by name: ideally 1.
    normalized_innovation : array of shape (n_steps, n_channels)
        Each innovation over its standard deviation.
    nis, nees : array of shape (n_steps,)
    discounted : bool array of shape (n_steps,)
        The rows that were left out because the prior was still wide.
    outlier_rows : int array
        Row numbers; for several series in a list or a 3-D array, pairs (series, row).
    inseparable : tuple of tuples of str
        Groups of learned parameters that the data cannot tell apart. A parameter that is alone in
        its group has no effect on the data.
    """

    checks: tuple[Check, ...]
    advice: tuple[str, ...]
    alpha: float
    channel_names: tuple[str, ...]
    n_observed: Array
    autocorrelation: Array
    inseparable: tuple[tuple[str, ...], ...]
    _traces: Traces = field(repr=False)
    overconfidence: float = np.nan

    @property
    def failures(self) -> tuple[Check, ...]:
        return tuple(check for check in self.checks if not check.passed)

    @property
    def consistent(self) -> bool:
        return not self.failures

    @property
    def ok(self) -> bool:
        return self.consistent and not self.inseparable

    @property
    def overconfident(self) -> bool:
        too_large = [check for check in self.checks if check.value > check.high]
        if self.state_nees:
            return self._factor() > FAR_OFF and any(check.kind == "nees" for check in too_large)
        if np.isnan(self.overconfidence):
            return any(check.kind in ("variance", "drift", "nis") for check in too_large)
        return self.overconfidence > FAR_OFF and not self.consistent

    def _factor(self) -> float:
        """With true states, the worst of each alone and all together."""
        traces = self._traces
        if traces.nees is None or traces.nees_dof is None:
            return self.overconfidence
        joint = np.nansum(traces.nees) / max(traces.nees_dof.sum(), 1)
        return max(float(joint), *self.state_nees.values())

    def _of_kind(self, kind: str) -> dict[str | None, Check]:
        return {check.subject: check for check in self.checks if check.kind == kind}

    def _by_channel(self, kind: str) -> Array:
        found = self._of_kind(kind)
        return np.array([found[c].value if c in found else np.nan for c in self.channel_names])

    @property
    def variance(self) -> Array:
        return self._by_channel("variance")

    @property
    def bias(self) -> Array:
        return self._by_channel("bias")

    @property
    def drift(self) -> Array:
        return self._by_channel("drift")

    @property
    def kurtosis(self) -> Array:
        return self._by_channel("tails")

    @property
    def mean_nis(self) -> float:
        return self._of_kind("nis")[None].value

    @property
    def mean_nees(self) -> float | None:
        joint = self._of_kind("nees").get(None)
        return None if joint is None else joint.value

    @property
    def state_nees(self) -> dict[str, float]:
        return {name: c.value for name, c in self._of_kind("nees").items() if name is not None}

    @property
    def normalized_innovation(self) -> Any:
        return self._traces.rows.restore(self._traces.scores)

    @property
    def nis(self) -> Any:
        return self._traces.rows.restore(self._traces.nis)

    @property
    def nees(self) -> Any:
        return None if self._traces.nees is None else self._traces.rows.restore(self._traces.nees)

    @property
    def discounted(self) -> Any:
        return self._traces.rows.restore(self._traces.discounted)

    @property
    def outlier_rows(self) -> Array:
        rows, found = self._traces.rows, np.flatnonzero(self._traces.outliers.any(axis=1))
        if rows.form in ("single", "column"):
            return found if rows.order is None else np.sort(rows.order[found])
        series = np.searchsorted(rows.starts, found, side="right") - 1
        return np.column_stack([series, found - rows.starts[series]])

    def plot(self, channels: Any = None) -> Any:
        """Draw each channel's innovations, autocorrelation and quantiles, then the NIS and NEES.

        Parameters
        ----------
        channels : name or position, or a list of them, optional
            The default is every channel, or of many the six that fail worst.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from estimkit.metrics._diagnose.plot import draw

        return draw(self, channels)

    def __repr__(self) -> str:
        return as_text(*self._contents())

    def _repr_html_(self) -> str:
        return as_html(*self._contents())

    def _verdict(self) -> str:
        factor = self._factor()
        where = "against the truth" if self.state_nees else "on held-out readings"
        if self.overconfident:
            size = f"{np.sqrt(factor):.2g} times " if 1 < factor < 1e4 else "far " * (factor > 1)
            return f"Overconfident: the error bars are {size}too small{f' {where}' * (factor > 1)}."
        if self.consistent and self.inseparable:
            return "Consistent, but the data do not determine every parameter."
        if self.consistent:
            return "Consistent: nothing here speaks against the error bars."
        if 0 < factor < 1 / FAR_OFF:
            return (
                f"Cautious: the error bars are {factor**-0.5:.2g} times wider than needed {where}."
            )
        if factor <= FAR_OFF:
            return f"Usable: the model is not exact, but the error bars are about right {where}."
        return "Inconsistent: the data do not behave as the filter expects."

    def _contents(self) -> tuple[str, str, list[Grid], tuple[str, ...]]:
        rows, skipped = self._traces.rows, int(self._traces.discounted.sum())
        series = f" in {rows.n_series} series" * (rows.n_series > 1)
        less = f", less {skipped} under a wide prior" * (skipped > 0)
        summary = (
            f"{rows.n_rows} rows{series}{less}. {len(self.failures)} of {len(self.checks)} checks "
            f"failed{' (*)' * (not self.consistent)}, at a joint level of {100 * self.alpha:g}%."
        )
        return self._verdict(), summary, [self._channel_grid(), self._joint_grid()], self.advice

    def _channel_grid(self) -> Grid:
        headings = ("variance", "band", "bias", "lag 1", "drift", "kurtosis", "outliers")
        grid = [[Cell(text) for text in ("channel", "n", *headings)]]
        kinds = ("variance", "bias", "whiteness", "drift", "tails", "outliers")
        found = [self._of_kind(kind) for kind in kinds]
        for j, name in enumerate(self.channel_names):
            variance, bias, whiteness, drift, tails, outliers = (each.get(name) for each in found)
            grid.append(
                [
                    Cell(name),
                    Cell(str(self.n_observed[j])),
                    _cell(variance, "#.3g"),
                    _band(variance),
                    _cell(bias, "+.2f"),
                    _cell(whiteness, "+.2f", self.autocorrelation[j, 0]),
                    _cell(drift, "#.3g"),
                    _cell(tails, ".1f"),
                    _cell(outliers, "d", int(self._traces.outliers[:, j].sum())),
                ]
            )
        return grid

    def _joint_grid(self) -> Grid:
        grid = [[Cell(text) for text in ("check", "value", "band")]]
        if not np.isnan(self.overconfidence):
            size = format(self.overconfidence, "#.3g").rstrip(".")
            grid.append([Cell("overconfidence"), Cell(size), Cell("-")])
        labels = {"nis": "mean NIS", "coupling": "coupling of channels", "nees": "mean NEES"}
        for check in self.checks:
            if check.kind in labels:
                label = labels[check.kind] + f" of {check.subject}" * (check.subject is not None)
                grid.append([Cell(label), _cell(check, "#.3g"), _band(check)])
        return grid


def _cell(check: Check | None, form: str, value: float | None = None) -> Cell:
    if check is None:
        return Cell("-")
    return Cell(format(check.value if value is None else value, form).rstrip("."), not check.passed)


def _band(check: Check | None) -> Cell:
    return Cell("-" if check is None else f"{check.low:.2f} to {check.high:.2f}")
