"""The base of the Gaussian filters."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from estimkit._runtime.engine import Clock
from estimkit._runtime.gaussian.engine import GaussianEngine
from estimkit._runtime.gaussian.options import GaussianOptions
from estimkit._runtime.gaussian.plan import GaussianPlan
from estimkit._runtime.gaussian.rules import PointRule
from estimkit.filters._base.single import BaseFilter
from estimkit.models._base import Shape


@dataclass(eq=False, repr=False, kw_only=True)
class GaussianFilter(GaussianOptions, BaseFilter):
    """A subclass gives a rule for pushing a mean and covariance through a function."""

    def _rule(self, n_states: int) -> PointRule | None:
        """Weighted points, or None to use the Jacobian."""
        return None

    def _make_plan(self, shape: Shape, free: Sequence[int]) -> GaussianPlan:
        return GaussianPlan(self, shape, free)

    def _check_plan(self, plan: GaussianPlan) -> None:
        """Refuse a model or an option that this filter cannot honour."""

    def _engine(self, plan: GaussianPlan, clock: Clock) -> GaussianEngine:
        return GaussianEngine(plan, clock)

    def _refuse(self, *names: str) -> None:
        for name in names:
            value, default = getattr(self, name), getattr(GaussianFilter, name)
            if value is not default and not (np.ndim(value) == 0 and value == default):
                raise ValueError(f"{type(self).__name__} does not take {name}={value!r}.")
