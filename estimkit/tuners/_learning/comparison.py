"""Whether tuning has made a filter worse than it was."""

from collections.abc import Callable

import numpy as np

from estimkit._data.errors import FilterError
from estimkit._data.types import Array
from estimkit._runtime.problem import Problem
from estimkit.tuners._fleet.logs import Fleet, gather

_LOSS = 0.02  # of log-likelihood for each measurement: predictions about 2% worse
_WILD = 100.0  # times the NIS that nine rows in ten stay below
_TOTAL = 10.0  # less than this is within the luck of a short log


def ruling_rows(tuned: Problem) -> Array:
    """The few rows, if there are any, that are far wilder than the rest and outweigh them all."""
    rows = tuned.rows
    measured = ~np.isnan(rows.z).all(axis=1)
    nis = np.where(measured, tuned.run(keep=("nis",))["nis"], 0.0)
    usual = np.quantile(nis[measured], 0.9) if measured.sum() >= 50 else 0.0
    wild = nis > _WILD * (usual or np.inf)
    return wild & (nis[wild].sum() > 0.75 * nis.sum())


def loss_against(
    start: Callable[[], Problem], tuned: Problem, least: float = _LOSS, n_jobs: int | None = 1
) -> str | None:
    """If `tuned` predicts its rows clearly worse than `start()` does, a phrase that says so."""
    try:
        first = start()
        if isinstance(tuned.rows, Fleet):
            a, b = first.plan, tuned.plan
            parts = gather(tuned.rows, lambda log: _compare(Problem(a, log), Problem(b, log)))
        else:
            parts = [_compare(first, tuned, n_jobs)]
    except (FilterError, ArithmeticError):
        return None
    loss, count, before, after = np.sum(parts, axis=0)
    if loss <= max(_TOTAL, least * count):
        return None
    return (
        "predicts the data worse than the filter it started from: the log-likelihood is "
        f"{after:.6g}, against {before:.6g}"
    )


def _compare(start: Problem, tuned: Problem, n_jobs: int | None = 1) -> list[float]:
    """The loss, the number of measurements, and both log-likelihoods."""
    before, after = (
        each.run(keep=("row_log_likelihood",), n_jobs=n_jobs) for each in (start, tuned)
    )
    losses, rows = before["row_log_likelihood"] - after["row_log_likelihood"], tuned.rows
    if getattr(tuned.plan, "inner", tuned.plan).__dict__.get("P0") is None:
        # The default prior follows the noise, and the first rows measure only its width.
        place = np.arange(rows.n_rows) - np.repeat(rows.starts[:-1], rows.lengths)
        losses = losses[place >= np.ceil(tuned.plan.state_space.n_dims / rows.n_channels)]
    count = int(np.count_nonzero(~np.isnan(rows.z)))
    return [losses.sum(), count, before.log_likelihood.sum(), after.log_likelihood.sum()]
