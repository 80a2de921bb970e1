"""Complete series of one length under a linear model: their covariances are computed once."""

from typing import Any, NamedTuple

import numpy as np

from estimkit._data.parallel import map_jobs, workers
from estimkit._data.types import Array
from estimkit._kernels.linalg import LOG_2PI
from estimkit._kernels.together import Together, filter_blocks
from estimkit.filters._problem import Pass, Problem

_LANES = 16
_ROWS_A_CALL = 2_000_000  # so that Python sees Ctrl-C
_OUTPUTS = ("mean", "cov", "gain_transposed", "F", "H", "measurement_cov")


class Shared(NamedTuple):
    """`cov` is one series' covariances, seen read-only as every series'."""

    mean: Array
    cov: Array
    log_likelihood: Array


def filter_together(problem: Problem, n_jobs: int | None) -> Shared | None:
    """The filtered means and covariances, or None if each series needs a run of its own."""
    if not _may_share(problem):
        return None
    rows, settings = problem.rows, problem.settings
    first = Problem(problem.setup, rows.part(0, 1)).run(
        problem.setup.part_of(settings, 0, 1), _OUTPUTS
    )
    try:
        steps, constant = _linear_maps(first)
    except np.linalg.LinAlgError:
        return None
    mean, distance = np.empty((rows.n_rows, settings.x0.shape[1])), np.zeros(rows.n_series)
    fields = {"z": rows.z, "x0": settings.x0, "steps": steps, "mean": mean, "distance": distance}
    count, local = workers(n_jobs)
    share = min(-(-rows.n_series // count), _ROWS_A_CALL // len(first["mean"]))
    share = -(-max(share, 1) // _LANES) * _LANES
    jobs = [(fields, at, min(at + share, rows.n_series)) for at in range(0, rows.n_series, share)]
    map_jobs(_filter_range, jobs, n_jobs if local else 1)
    log_likelihood = constant - 0.5 * distance
    # A missing entry leaves NaN here, and a nearly singular innovation covariance a mismatch.
    mismatch = abs(log_likelihood[0] - first.log_likelihood[0])
    if not (np.isfinite(distance.sum()) and mismatch <= 1e-11 * (abs(constant) + distance[0])):
        return None
    cov = np.broadcast_to(first["cov"], (rows.n_series, *first["cov"].shape))
    return Shared(mean, cov, log_likelihood)


def _may_share(problem: Problem) -> bool:
    rows = problem.rows
    if rows.form != "array" or rows.n_series < _LANES or rows.t is not None or rows.n_inputs:
        return False
    with problem.setup.borrow() as engine:
        if not engine.shares_gains:
            return False
    return problem.end is None and not problem.setup.has_stacks and len(problem.settings.P0) == 1


def _linear_maps(first: Pass) -> tuple[Array, float]:
    """Each step's map, one above another, and the part of a log-likelihood that has no data."""
    F, K = first["F"], first["gain_transposed"].swapaxes(1, 2)
    chol = np.linalg.cholesky(first["measurement_cov"])
    HF, W = first["H"] @ F, np.linalg.inv(chol)
    steps = np.block([[F - K @ HF, K], [-W @ HF, W]])
    constant = -(np.log(chol.diagonal(axis1=1, axis2=2)) + LOG_2PI / 2).sum()
    return np.ascontiguousarray(steps).reshape(-1, steps.shape[2]), float(constant)


def _filter_range(fields: dict[str, Any], first: int, stop: int) -> None:
    before, after = np.zeros((2, fields["steps"].shape[1], _LANES))
    filter_blocks.bind(Together(**fields, before=before, after=after, first=first, stop=stop))()
