"""The same run in estimkit and in filterpy, compared."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from estimkit._data.space import Space
from estimkit.baseline._estimator import check_estimator
from estimkit.baseline._run import Run
from estimkit.filters._base.access import Access, working_filter
from estimkit.filters._results.estimates import Estimates

_FIELDS = ("mean", "cov", "smoothed_mean", "smoothed_cov")


@dataclass(frozen=True, repr=False)
class CrossCheck:
    """What `cross_check` gives."""

    filterpy_class: str
    mean: float
    cov: float
    smoothed_mean: float | None = None
    smoothed_cov: float | None = None

    def _found(self) -> dict[str, float]:
        return {name: value for name in _FIELDS if (value := getattr(self, name)) is not None}

    @property
    def largest(self) -> float:
        return max(self._found().values())

    def __repr__(self) -> str:
        lines = [f"Largest relative differences from filterpy's {self.filterpy_class}"]
        lines += [f"  {name:<14}{value:.1e}" for name, value in self._found().items()]
        if self.filterpy_class == "EnsembleKalmanFilter":
            lines.append("The two draw different members, so these are sampling errors.")
        return "\n".join(lines)


def cross_check(estimator: Any, X: Any, *, u: Any = None, t: Any = None) -> CrossCheck:
    """Run a filter and its counterpart in filterpy, and report their largest differences.

    No difference depends on the units. One in a mean is relative to the largest size that the
    state has in the run, or to its standard deviation at that row if that is larger. One in a
    covariance is relative to the two states' standard deviations at that row.

    `X`, `u` and `t` are as for a filter's `fit`.

    Parameters
    ----------
    estimator : filter or fitted tuner
        Any that `FilterPyBaseline` covers.

    Returns
    -------
    report
        It prints as a table. `mean` and `cov` are for the filters, `smoothed_mean` and
        `smoothed_cov` for the smoothers (None if there is none), and `largest` is their maximum.
        `filterpy_class` names the counterpart.

    Examples
    --------
    >>> import estimkit as ek
    >>> kf = ek.KalmanFilter(ek.models.ConstantVelocity(1), Q=0.1, R=1.0, x0=[0, 1], P0=1.0)
    >>> ek.cross_check(kf, [1.1, 1.9, 3.2, 3.9]).largest < 1e-12
    True
    """
    source = working_filter(check_estimator(estimator))
    ours = source.filter(X, u=u, t=t)
    run = Run(source, Access(source).problem(X, u, t))
    space = run.problem.plan.state_space
    differences = _differences(ours, run.filtered(), "", space)
    if not run.lacks_smoother():
        differences += _differences(source.smooth(X, u=u, t=t), run.smoothed(), "smoothed_", space)
    return CrossCheck(run.peer.name, *differences)


def _differences(ours: Estimates, theirs: Estimates, prefix: str, space: Space) -> list[float]:
    (mean, cov), (other_mean, other_cov) = (
        (each._flat(f"{prefix}mean"), each._flat(f"{prefix}cov")) for each in (ours, theirs)
    )
    variance = cov.diagonal(axis1=1, axis2=2)
    # A state that is known exactly has no deviation of its own to be measured against.
    before = theirs._flat("predicted_cov").diagonal(axis1=1, axis2=2)
    std = np.sqrt(np.where(variance > 0, variance, np.where(before > 0, before, 1.0)))
    size = np.maximum(np.abs(mean).max(axis=0), std)
    return [
        float(np.max(np.abs(space.minus(mean, other_mean)) / size)),
        float(np.max(np.abs(cov - other_cov) / std[:, :, None] / std[:, None, :])),
    ]
