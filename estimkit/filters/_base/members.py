"""What an estimator that drives other filters needs: their shared arguments."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from estimkit._data.checks import check_choice
from estimkit._data.reading.read import Roles
from estimkit.filters._base.estimator import StateEstimator


def shared_argument(name: str, estimators: Iterable[Any], default: Any = None) -> Any:
    """An argument about the data, which may be given to an estimator or to the filters in it."""
    values = (getattr(each, name, default) for each in estimators)
    given = [value for value in values if not _same(value, default)]
    for other in given[1:]:
        if not _same(other, given[0]):
            raise ValueError(
                f"{name} is given as both {given[0]!r} and {other!r}, but the filters read the "
                "same data. Give it once."
            )
    return given[0] if given else default


def _same(a: Any, b: Any) -> bool:
    return np.array(a, dtype=object).ravel().tolist() == np.array(b, dtype=object).ravel().tolist()


class DrivesFilters(StateEstimator):
    """Takes each argument about the data from whichever of its `_family` was given it."""

    def _family(self) -> list[Any]:
        raise NotImplementedError

    def _roles(self) -> Roles:
        family = self._family()
        return Roles(*(shared_argument(name, family) for name in Roles._fields))

    def _models(self) -> list[Any]:
        return [getattr(each, "model", None) for each in self._family()]

    def _continues(self) -> bool:
        start = shared_argument("start", self._family(), "prior")
        check_choice("start", start, ("prior", "fitted"))
        return start == "fitted"

    def _n_jobs(self) -> int | None:
        return shared_argument("n_jobs", self._family())

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.requires_fit = self._lacks() is not None or self._continues()
        return tags
