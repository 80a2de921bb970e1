"""The learned parameters that the data do not pin down one by one."""

from typing import Any

import numpy as np
from scipy.sparse.csgraph import connected_components
from sklearn.pipeline import Pipeline

from estimkit.filters._base.access import is_estimator
from estimkit.models._base import Params

_FLAT = 0.01  # an eigenvalue of the correlations; for two parameters, a correlation of 0.99


def innermost(tuner: Any) -> Any:
    """The filter or tuner inside any searches and pipelines."""
    while not is_estimator(tuner):
        tuner = tuner[-1] if isinstance(tuner, Pipeline) else tuner.best_estimator_
    return tuner


def inseparable_params(tuner: Any) -> list[tuple[str, ...]]:
    """Groups that can trade off against each other. One alone has no effect on the data."""
    tuner = innermost(tuner)
    if not getattr(tuner, "params_", None) or not hasattr(tuner, "params_corr_"):
        return []
    labels = np.array(Params(tuner.params_).labels(), dtype=object)
    blind = ~np.isfinite(np.diagonal(tuner.params_cov_))
    groups: list[tuple[str, ...]] = [(label,) for label in labels[blind]]
    if not blind.all():
        values, vectors = np.linalg.eigh(tuner.params_corr_[np.ix_(~blind, ~blind)])
        flat = vectors[:, values < _FLAT]
        count, which = connected_components(np.abs(flat @ flat.T) > 0.05)
        linked = (tuple(labels[~blind][which == group]) for group in range(count))
        groups += [group for group in linked if len(group) > 1]
    return groups
