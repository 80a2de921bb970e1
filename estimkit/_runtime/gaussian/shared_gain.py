"""Complete series of one length under a linear model: their covariances are computed once."""

import math
from typing import Any, NamedTuple

import numpy as np

from estimkit._compiler.native.products import LANES
from estimkit._data.parallel import map_jobs, workers
from estimkit._data.types import Array
from estimkit._kernels.gaussian.shared_gain import SharedGain, filter_blocks
from estimkit._kernels.linalg import LOG_2PI
from estimkit._runtime.problem import Pass, Problem

_ROWS_A_THREAD = 500_000  # with fewer, starting a thread costs more than it saves
_ROWS_A_CALL = 2_000_000  # so that Python sees Ctrl-C
_OUTPUTS = ("mean", "cov", "gain_transposed", "F", "H", "measurement_cov")


class Shared(NamedTuple):
    """`cov` is one series' covariances, seen read-only as every series'."""

    mean: Array
    cov: Array
    log_likelihood: Array


def filter_with_shared_gain(problem: Problem, n_jobs: int | None) -> Shared | None:
    """The filtered means and covariances, or None if each series needs a run of its own."""
    if not _may_share(problem):
        return None
    rows, settings = problem.rows, problem.settings
    first = Problem(problem.plan, rows.part(0, 1)).run(
        problem.plan.part_of(settings, 0, 1), _OUTPUTS
    )
    try:
        steps, constant = _linear_maps(first)
    except np.linalg.LinAlgError:
        return None
    mean, nis = np.empty((rows.n_rows, settings.x0.shape[1])), np.zeros(rows.n_series)
    fields = {"x0": settings.x0, "steps": steps, "nis": nis}
    fields.update(z=rows.z.reshape(rows.n_series, -1), mean=mean.reshape(rows.n_series, -1))
    count, local = workers(n_jobs)
    n_rows = min(max(rows.n_rows / count, _ROWS_A_THREAD), _ROWS_A_CALL)
    share = LANES * math.ceil(n_rows / len(first["mean"]) / LANES)
    jobs = [(fields, at, min(at + share, rows.n_series)) for at in range(0, rows.n_series, share)]
    map_jobs(_filter_range, jobs, n_jobs if local else 1)
    log_likelihood = constant - 0.5 * nis
    # A missing entry leaves NaN here, and a nearly singular innovation covariance a mismatch.
    mismatch = abs(log_likelihood[0] - first.log_likelihood[0])
    if not (np.isfinite(nis.sum()) and mismatch <= 1e-11 * (abs(constant) + nis[0])):
        return None
    cov = np.broadcast_to(first["cov"], (rows.n_series, *first["cov"].shape))
    return Shared(mean, cov, log_likelihood)


def _may_share(problem: Problem) -> bool:
    rows, n = problem.rows, len(problem.plan.state_names)
    if rows.form != "array" or rows.t is not None or rows.n_inputs:
        return False
    if rows.n_series * n < 6 * (n + rows.n_channels) ** 2:  # the maps would outweigh the means
        return False
    if np.isnan(rows.z[:2000].sum()):  # one that is missing later is found in the result
        return False
    with problem.plan.borrow() as engine:
        if not engine.shares_gains:
            return False
    return problem.end is None and not problem.plan.has_stacks and len(problem.settings.P0) == 1


def _linear_maps(first: Pass) -> tuple[Array, float]:
    """Each step's map, one above another, and the part of a log-likelihood that has no data."""
    F, K = first["F"], first["gain_transposed"].swapaxes(1, 2)
    chol = np.linalg.cholesky(first["measurement_cov"])
    HF, W = first["H"] @ F, np.linalg.inv(chol)
    on_row = np.concatenate([K, W], axis=1)
    on_mean = -(on_row @ HF)
    on_mean[:, : F.shape[1]] += F
    steps = np.concatenate([on_mean, on_row], axis=2)
    constant = -(np.log(chol.diagonal(axis1=1, axis2=2)) + LOG_2PI / 2).sum()
    return np.ascontiguousarray(steps).reshape(-1, steps.shape[2]), float(constant)


def _filter_range(fields: dict[str, Any], first: int, stop: int) -> None:
    before, after = np.zeros((2, fields["steps"].shape[1], LANES))
    filter_blocks.bind(SharedGain(**fields, before=before, after=after, first=first, stop=stop))()
