"""The picture of a diagnosis."""

from typing import Any

import numpy as np
from scipy import special

from estimkit._data.types import Array
from estimkit.metrics._diagnose.checks import chi2_band
from estimkit.metrics._diagnose.text import printable
from estimkit.models._spaces import locate

_MOST_CHANNELS = 6
_MOST_POINTS = 2000  # in a quantile plot
_BAND = {"color": "tab:green", "alpha": 0.2, "linewidth": 0}
_Z = 1.96


def draw(report: Any, channels: Any) -> Any:
    import matplotlib.pyplot as plt

    traces, names = report._traces, report.channel_names
    shown = _worst(report) if channels is None else locate("channels", channels, len(names), names)
    squares = [("NIS", traces.nis, traces.nis_dof)]
    if traces.nees is not None:
        squares.append(("NEES", traces.nees, traces.nees_dof))
    height = len(shown) + len(squares)
    figure = plt.figure(figsize=(11, 0.7 + 1.8 * height), layout="constrained")
    grid = figure.add_gridspec(height, 3, width_ratios=[3, 1, 1])
    for i, j in enumerate(shown):
        track, lags, quantiles = (figure.add_subplot(grid[i, k]) for k in range(3))
        _draw_track(track, traces.scores[:, j], traces.outliers[:, j])
        track.set_ylabel(printable(names[j]), parse_math=False)
        _draw_lags(lags, report.autocorrelation[j], report.n_observed[j])
        _draw_quantiles(quantiles, traces.scores[:, j])
        if i == 0:
            track.set_title("normalised innovation, with its 95% band", fontsize="medium")
            lags.set_title("autocorrelation by lag", fontsize="medium")
            quantiles.set_title("against normal quantiles", fontsize="medium")
    for i, (label, values, dof) in enumerate(squares, len(shown)):
        axes = figure.add_subplot(grid[i, :])
        _draw_squares(axes, values, dof)
        axes.set_ylabel(label)
    axes.set_xlabel("row" if traces.rows.n_series == 1 else "row, with the series end to end")
    figure.suptitle(report._contents()[0])
    return figure


def _worst(report: Any) -> list[int]:
    """The channels with the most failures, and among those the most measurements."""
    failed = [c.subject for c in report.failures if c.kind != "nees"]
    names, counts = report.channel_names, report.n_observed
    seen = np.flatnonzero(counts).tolist()
    order = sorted(seen, key=lambda j: (-failed.count(names[j]), -counts[j]))
    return sorted(order[:_MOST_CHANNELS])


def _dots(count: int) -> dict[str, Any]:
    return {"marker": ".", "linestyle": "", "markersize": 4 if count < 1000 else 1.5}


def _draw_track(axes: Any, scores: Array, outliers: Array) -> None:
    axes.axhspan(-_Z, _Z, **_BAND)
    axes.plot(scores, **_dots(len(scores)))
    axes.plot(np.flatnonzero(outliers), scores[outliers], "x", color="tab:red", markersize=4)
    axes.set_xlim(-0.5, len(scores) - 0.5)


def _draw_lags(axes: Any, autocorrelation: Array, count: int) -> None:
    limit = _Z / np.sqrt(max(count, 1))
    axes.axhspan(-limit, limit, **_BAND)
    axes.bar(1 + np.arange(len(autocorrelation)), np.nan_to_num(autocorrelation), width=0.5)
    axes.set_xticks([1, 5, 10])


def _draw_quantiles(axes: Any, scores: Array) -> None:
    ordered = np.sort(scores[~np.isnan(scores)])
    expected = special.ndtri((np.arange(len(ordered)) + 0.5) / max(len(ordered), 1))
    if len(ordered) > _MOST_POINTS:  # evenly along the axis, so that the tails are all there
        kept = np.searchsorted(expected, np.linspace(expected[0], expected[-1], _MOST_POINTS))
        ordered, expected = ordered[kept], expected[kept]
    axes.plot(expected, expected, color="tab:green", linewidth=1)
    axes.plot(expected, ordered, **_dots(0))


def _draw_squares(axes: Any, values: Array, dof: Array) -> None:
    used = np.flatnonzero((dof > 0) & np.isfinite(values))
    sizes, which = np.unique(dof[used], return_inverse=True)
    low, high = (edge[which] for edge in chi2_band(sizes, sizes, 0.05))
    axes.fill_between(used, low, high, step="mid", **_BAND)
    axes.plot(used, values[used], **_dots(len(values)))
    axes.set_xlim(-0.5, len(values) - 0.5)
    axes.set_yscale("symlog", linthresh=1.0)
    axes.set_ylim(bottom=0)
