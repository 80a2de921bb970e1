"""Whether the model would fit far better with another hold for its inputs, or finer steps."""

import contextlib
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import clone

from estimkit._data.errors import FilterError
from estimkit._data.rows import Rows
from estimkit._data.types import Array
from estimkit._runtime.gaussian.innovations import decorrelated
from estimkit.filters._base.access import Access
from estimkit.metrics._diagnose.held_out import t_statistic

_HOLDS = ("current", "previous", "linear", "smooth")
_NUDGE = 1e-5


class Stepping(NamedTuple):
    """A change of the filter's arguments, and the share of squared innovations that it leaves."""

    changes: dict[str, Any]
    left: float
    t: float


def other_steppings(
    estimator: Any, rows: Rows, settings: Any, learned: Sequence[str]
) -> list[Stepping]:
    """Best first. The `learned` parameters have made up for the present one, so they may move."""
    problem = Access(estimator).problem_of(rows)
    model, spec = estimator.model, problem.plan.spec
    holds = (
        _HOLDS[: 4 if spec.continuous else 2] if rows.n_inputs and hasattr(model, "hold") else ()
    )
    finer: dict[str, Any] = (
        {"model__substeps": None} if spec.continuous and getattr(model, "substeps", 0) else {}
    )
    trials = [{"model__hold": hold, **finer} for hold in holds if hold != spec.hold]
    trials += [finer] * bool(finer)
    if not trials:
        return []
    places = spec.params.positions([name for name in learned if name in spec.params.places])
    typical = np.atleast_2d(settings.params)[0]
    steps = _NUDGE * np.where(typical != 0, typical, 1.0)
    nudged = [settings.but(params=settings.params + step) for step in np.diag(steps)[places]]
    precisions = next(decorrelated(problem, [settings])).precisions
    seen = precisions > 0

    def squares(each: Any) -> Array:
        table = np.array([run.values[seen] for run in decorrelated(each, [settings, *nudged])])
        table = np.nan_to_num(table * np.sqrt(precisions[seen]))
        slopes = (table[1:] - table[0]).T
        slopes /= np.linalg.norm(slopes, axis=0) + 1e-300
        return (table[0] - slopes @ np.linalg.lstsq(slopes, table[0], rcond=1e-6)[0]) ** 2

    found, now = [], None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about filters that the user did not ask for
        for changes in trials:
            with contextlib.suppress(FilterError, ArithmeticError, ValueError):
                now = squares(problem) if now is None else now
                then = squares(Access(clone(estimator).set_params(**changes)).problem_of(rows))
                left = float(then.sum() / (now.sum() or 1.0))
                found.append(Stepping(changes, left, t_statistic(now - then)))
    # One change is preferred to two that do little more.
    return sorted(found, key=lambda each: each.left * 1.05 ** len(each.changes))
