"""One of filterpy's filters, driven a row at a time."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from estimkit._data.types import Array
from estimkit._runtime.problem import Problem
from estimkit.baseline._row_model import RowModel


class Belief(NamedTuple):
    x: Array
    P: Array


class Update(NamedTuple):
    """What an update found, over the channels that were there."""

    y: Array
    S: Array
    K: Array

    @property
    def log_likelihood(self) -> float:
        # Not filterpy's, which drops the small eigenvalues of S when channels differ in scale.
        distance = self.y @ np.linalg.solve(self.S, self.y)
        return -0.5 * float(distance + np.linalg.slogdet(2 * np.pi * self.S)[1])


Start = Callable[[str], Array]  # a part of the state before a series, such as "mean", by name


class Peer:
    """A subclass makes `filter`, and gives `_predict`, `_update` and `_smooth_step`."""

    filter: Any

    def __init__(self, plan: Any, settings: Any, problem: Problem) -> None:
        self.plan, self.settings = plan, settings
        self.model = RowModel(plan, settings, problem.steps)
        self.n, self.m = plan.lowered.n_states, plan.lowered.n_channels
        self.filter = self._make()

    def _make(self) -> Any:
        raise NotImplementedError

    def _predict(self) -> None:
        raise NotImplementedError

    def _update(self, z: Array, seen: Array, R: Array) -> Update:
        raise NotImplementedError

    def _smooth_step(self, before: Belief, prior: Belief, later: Belief) -> Belief:
        raise NotImplementedError

    @property
    def name(self) -> str:
        return type(self.filter).__name__

    @property
    def belief(self) -> Belief:
        return Belief(self.plan.state_space.normalize(self.filter.x.flatten()), self.filter.P)

    def believe(self, belief: Belief) -> None:
        self.filter.x, self.filter.P = belief.x.copy(), belief.P.copy()

    def begin(self, series: int, end: Start | None) -> None:
        if end is not None:
            self.believe(Belief(end("mean"), end("cov")))
        else:
            x0, P0 = self.settings.x0, self.settings.P0
            self.believe(Belief(x0[series % len(x0)], P0[series % len(P0)]))

    def move_to(self, row: int, now: Array) -> None:
        self.model.move_to(row, now)

    def predict(self) -> None:
        if self.model.moves:
            self._predict()
            self.filter.x = self.belief.x

    def update(self, z: Array, seen: Array) -> Update:
        update = self._update(z[seen], seen, self.model.R(self.belief.x)[np.ix_(seen, seen)])
        self.filter.x = self.belief.x
        return update

    def pass_over(self) -> None:
        """A row with no measurement."""

    def smooth_step(self, before: Belief, prior: Belief, later: Belief) -> Belief:
        """The smoothed state before this row, from the filter's step into it and its own."""
        if not self.model.moves:
            return later
        x, P = self._smooth_step(before, prior, later)
        return Belief(self.plan.state_space.normalize(x), P)

    def state_residual(self, a: Array, b: Array) -> Array:
        return self.plan.state_space.minus(a, b)

    def residual_over(self, seen: Array) -> Callable[[Array, Array], Array]:
        space = self.plan.measurement_space.select(seen)
        return lambda a, b: space.minus(a.T, b.T).T
