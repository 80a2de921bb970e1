"""What OAE assumes of channels that come with no model: their motion, and its scales."""

from typing import Any

import numpy as np
from scipy import special

from estimkit._data.checks import listing
from estimkit._data.covariance import as_covariance_array
from estimkit._data.reading.truth import read_truth
from estimkit._data.rows import Rows
from estimkit._data.space import Space
from estimkit._data.types import Array
from estimkit._runtime.problem import Problem
from estimkit._runtime.start.scales import channel_roughness
from estimkit.models._base import BaseModel, ModelSpec, Shape
from estimkit.models._linear import LinearModel
from estimkit.tuners._learning.screening import warn

_ORDER = 4
_SAMPLE = 200_000  # measurements of a channel


def channel_states(shape: Shape) -> tuple[str, ...]:
    names = shape.channel_names or [f"x{j}" for j in range(shape.n_channels or 1)]
    states = tuple(name + suffix for name in names for suffix in ("", "_rate"))
    return states if len(set(states)) == len(states) else channel_states(Shape(len(names)))


def channel_variances(R: Any, shape: Shape) -> Array:
    m = shape.n_channels or 1
    matrix = None if callable(R) else as_covariance_array("R", R, m, shape.describe_channels())
    if matrix is None or matrix.ndim == 3 or np.triu(matrix, 1).any():
        raise ValueError(
            "With no estimator, OAE filters each channel on its own, so R must be one constant "
            "variance for each. For any other R, give OAE a filter."
        )
    return matrix.diagonal().copy()


class ValuesAndRates(BaseModel):
    """Each channel's value and then its rate. `Q` is the covariance of the accelerations."""

    def _describe(self, shape: Shape) -> ModelSpec:
        m = shape.n_channels or 1
        spec = LinearModel(
            lambda dt: np.kron(np.eye(m), np.array([[1.0, dt], [0.0, 1.0]])),
            np.eye(2 * m)[::2],
            states=channel_states(shape),
            noise=lambda Q, x, dt: np.kron(Q, np.outer([dt * dt / 2, dt], [dt * dt / 2, dt])),
        )._describe(shape)
        return ModelSpec(**{**vars(spec), "noise_size": m})


def warn_of_order(problem: Problem, y: Any) -> None:
    """The motion models put all the values before all the rates, and so may a user's truth."""
    names = problem.plan.state_names
    truth = read_truth(y, problem.rows, names)
    named = read_truth(y, problem.rows, names[::-1]).columns != truth.columns
    if named or len(names) == 2:
        return
    mean = problem.run(keep=("mean",))["mean"]
    other = np.r_[0 : len(names) : 2, 1 : len(names) : 2][truth.columns]
    ours, theirs = (
        np.sqrt(np.nanmean((mean[:, columns] - truth.values) ** 2, axis=0)).mean()
        for columns in (truth.columns, other)
    )
    if 2 * theirs < ours:
        warn(
            f"OAE's states are {listing(names)}, but y fits {listing([names[i] for i in other])} "
            f"far better, with a score of {-theirs:.3g}. Reorder its columns, or name them."
        )


def _differences(rows: Rows, channel: int, order: int, space: Space) -> Array:
    """Divided differences of a channel's measurements, scaled to the variance of white noise."""
    seen = np.flatnonzero(~np.isnan(rows.z[:, channel]))[:_SAMPLE]
    if len(seen) <= order:
        return np.zeros(0)
    z = np.append(0.0, space.changes(channel, rows.z[seen, channel]).cumsum())
    values, times, series = (
        np.lib.stride_tricks.sliding_window_view(each, order + 1)
        for each in (
            z,
            seen if rows.t is None else rows.t[seen],
            rows.starts.searchsorted(seen + 1),
        )
    )
    usable = (series[:, 0] == series[:, -1]) & (np.diff(times) > 0).all(axis=1)
    values, times = values[usable], times[usable]
    gaps = (times[:, :, None] - times[:, None]) / (times[:, -1] - times[:, 0])[:, None, None]
    weights = 1 / (gaps + np.eye(order + 1)).prod(axis=2)
    return (weights * (values - values[:, :1])).sum(axis=1) / np.linalg.norm(weights, axis=1)


def noise_variances(rows: Rows, space: Space) -> Array:
    """Each channel's noise, from the median size of differences that a cubic does not enter.

    The median passes over jumps. Where it is zero, as in coarsely rounded data, the mean square
    takes its place.
    """
    variances = channel_roughness(rows, space)
    for j in range(rows.n_channels):
        differences = _differences(rows, j, _ORDER, space)
        if len(differences) >= 3:
            least = 1e-10 * variances[j]
            robust = (np.median(np.abs(differences)) / special.ndtri(0.75)) ** 2
            variances[j] = robust if robust > least else max(np.mean(differences**2), least)
    return variances


def acceleration_ranges(rows: Rows, R: Array) -> Array:
    """For each channel, from a q that averages dozens of rows to one that follows every row."""
    ranges = np.empty((rows.n_channels, 2))
    roughness = channel_roughness(rows, Space(rows.n_channels))
    for j in range(rows.n_channels):
        seen = np.flatnonzero(~np.isnan(rows.z[:, j]))
        gaps = np.diff(seen if rows.t is None else rows.t[seen])
        gaps = gaps[(gaps > 0) & (np.diff(rows.starts.searchsorted(seen + 1)) == 0)]
        step = float(np.median(gaps)) if len(gaps) else 1.0
        ranges[j] = np.array([1e-4 * (R[j] or roughness[j]), 1e2 * max(R[j], roughness[j])])
        ranges[j] /= step**4
    return ranges
