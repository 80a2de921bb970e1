"""The plan of a filter that has one model, with its Q, R, x0 and P0."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from estimkit._data.checks import as_finite
from estimkit._data.covariance import (
    Covariance,
    as_covariance,
    as_covariance_array,
    first_needed_blank,
    in_order,
    without_blanks,
)
from estimkit._data.prior import read_prior
from estimkit._data.rows import Rows
from estimkit._data.types import Array
from estimkit._runtime.engine import Plan
from estimkit._runtime.start.given import StartFunction, names_in
from estimkit._runtime.start.starter import Starter
from estimkit._runtime.start.stationary import Stationary
from estimkit._runtime.wiring import Settings
from estimkit.models._base import BaseModel, ModelSpec, Shape, describe_states
from estimkit.models._lowering.lowered import LoweredModel
from estimkit.models._lowering.maps import LinearMap
from estimkit.models._lowering.sensors import covariance_by_sensor
from estimkit.models._motion import RandomWalk


class ModelPlan(Plan):
    """Q, R, x0 and P0 are checked copies of the estimator's, or None where it has none.

    `free` lists the model's parameters that become extra states. If the estimator's x0 is a
    function, that is `x0_function`, and x0 only a typical value of it.
    """

    Q: Any
    R: Any
    P0: Any
    takes_diffuse = False
    compact = False  # whether a diagonal Q, R or P0 is kept as a vector
    tries_starts = False  # whether the default start is tried on the first rows, as Gaussians' is
    widest_prior = np.inf  # a cap on the default P0, in noise deviations

    def __init__(self, estimator: Any, shape: Shape, free: Sequence[int] = ()) -> None:
        super().__init__()
        self.estimator = copy.copy(estimator)
        self.estimator._forget_end()
        Q, R = estimator._noise()
        R, self.R_blanks = without_blanks(R)
        derives_x0 = callable(estimator.x0)
        x0: Any = (
            None
            if estimator.x0 is None or derives_x0
            else np.atleast_1d(as_finite("x0", estimator.x0))
        )
        model = RandomWalk() if estimator.model is None else estimator.model
        if shape.n_channels is None and estimator.model is None:
            shape = shape._replace(
                n_channels=np.broadcast_shapes(*(np.shape(v)[-1:] for v in (Q, R, x0)), (1,))[0]
            )
        if isinstance(Q, Mapping) and isinstance(model, BaseModel):
            Q = in_order("Q", Q, model._describe(shape).noise_names)
        named = names_in(vars(estimator).get("_replaced_x0", estimator.x0), model)
        self.lowered = lowered = LoweredModel(model, shape, Q, R, x0, free, named)
        self.x0_function = StartFunction(estimator.x0, lowered) if derives_x0 else None
        self.shape = lowered.shape
        self.spec = d = lowered.spec
        self.state_names, self.hidden_names = d.state_names, lowered.hidden_names
        self.state_space, self.measurement_space = lowered.state_space, lowered.measurement_space
        self.dt, self.takes_inputs = d.dt, lowered.takes_inputs

        n, k = d.n_states, lowered.Q_form.size
        states, dims = describe_states(d), d.state_space.n_dims
        takes = states if d.noise is None else f"the model's noise takes {k}"
        channels = (
            f"h takes {lowered.n_v} noises" if lowered.n_v else self.shape.describe_channels()
        )
        P0 = 0.0 if derives_x0 and estimator.P0 is None else estimator.P0
        self.prior = prior = read_prior(P0, dims, states, d.stationary)
        if prior.diffuse and not self.takes_diffuse:
            raise ValueError(f'{type(estimator).__name__} does not take P0="diffuse".')
        if lowered.equations.noises or prior.stationary or 0 < len(prior.default) < dims:
            self.compact = False
        plain = self.compact and d.noise is None
        self.Q = None if Q is None else as_covariance("Q", Q, k, takes, plain)
        R = covariance_by_sensor(R, d.sensors)
        self.R = (
            None if R is None else as_covariance("R", R, lowered.R_size, channels, self.compact)
        )
        if x0 is not None and (x0.ndim > 2 or x0.shape[-1] != n):
            raise ValueError(f"x0 has shape {x0.shape}, but {states}. Give a 1-D array.")
        self.x0 = None if x0 is None else _check_x0(x0.reshape(-1, n), d)
        if self.x0_function is not None:
            self.x0 = self.x0_function.typical()[None]
        self.P0 = self._known_P0 = None
        if len(prior.default) < dims:
            P0 = as_covariance_array("P0", prior.numbers, dims, states, self.compact)
            self._known_P0 = P0 if P0.ndim == 3 else P0[None]
            self.P0 = None if prior.default else self._known_P0
        self._stationary: Stationary | None = None
        self.has_stacks = bool(lowered.stacks) or 3 in (np.ndim(self.Q), np.ndim(self.R))

    def __reduce__(self) -> Any:
        """Machine code stays behind: a worker makes its own."""
        return _rebuild, (self.estimator, self.shape, tuple(self.lowered.free))

    def settings(self, problem: Any) -> Settings:
        for name, given in (("x0", self.x0), ("P0", self.P0)):
            if given is not None and len(given) not in (1, problem.rows.n_series):
                raise ValueError(
                    f"{name} is for {len(given)} series, but X has {problem.rows.n_series}."
                )
        return self.complete(problem, self.Q, self.R)

    def complete(self, problem: Any, Q: Covariance | None, R: Covariance | None) -> Settings:
        """With the default for each of these, x0 and P0 that is None."""
        if self.R_blanks is not None and not problem.live:
            rows = problem.rows
            row = first_needed_blank(rows.per_row("R", self.R_blanks), rows.z)
            if row is not None:
                raise ValueError(
                    f"R is NaN at {rows.describe_row(row)}, for a measurement that is there. "
                    "Give its variance, or make the measurement NaN too."
                )
        return self.defaults(problem, Q, R, self.P0)

    def defaults(self, problem: Any, Q: Any, R: Any, P0: Array | None) -> Settings:
        rows, x0, params = problem.rows, self.x0, self.lowered.params.values
        if self.x0_function is not None:
            x0 = self.x0_function(rows, self._by_series(rows, params))
        if Q is None or R is None or x0 is None or P0 is None or self.hidden_names:
            settings = Starter(self, problem).complete(Q, R, x0, P0)
            if not self.lowered.per_series:
                return settings
            return self.settled(
                problem, settings.but(params=self._by_series(rows, settings.params))
            )
        return self.with_prior(problem, Settings(Q, R, x0, P0, self._by_series(rows, params)))

    def _by_series(self, rows: Rows, params: Array) -> Array:
        if not self.lowered.per_series:
            return params
        table = np.tile(params, (rows.n_series, 1))
        for name, given in self.lowered.per_series.items():
            place = self.spec.params.places[name][0]
            table[:, place] = given._for_series(name, rows.labels, rows.n_series)
        return table

    def with_prior(self, problem: Any, settings: Settings) -> Settings:
        """With what P0 says of some states, in place of the default for them."""
        prior = self.prior
        if prior.default and self._known_P0 is not None:
            given = np.setdiff1d(range(self.spec.state_space.n_dims), prior.default)
            P0 = settings.P0.copy()
            P0[:, given[:, None], given] = self._known_P0[:, given[:, None], given]
            settings = settings.but(P0=P0)
        if not prior.stationary or self.lowered.free:
            return settings
        return self.settled(problem, settings.but(settles=("P0", "x0")[: 1 + (self.x0 is None)]))

    def settled(self, problem: Any, settings: Settings) -> Settings:
        if not settings.settles or self.lowered.free:
            return settings
        self._stationary = self._stationary or Stationary(self, problem)
        return self._stationary(problem, settings)

    def own_start(self, settings: Settings) -> tuple[Array, Array]:
        """x0 and P0 as the user would give them."""
        P0 = self.shown("cov" if settings.P0.ndim == 3 else "variance", settings.P0)
        return self.shown("mean", settings.x0), P0

    def part_of(self, settings: Settings, first: int, stop: int) -> Settings:
        x0, P0 = (
            each if len(each) == 1 else each[first:stop] for each in (settings.x0, settings.P0)
        )
        if settings.params.ndim == 2:
            settings = settings.but(params=settings.params[first:stop])
        first += settings.first_series
        return settings.but(x0=x0, P0=P0, first_series=first, settles=settings.settles)

    @property
    def backend(self) -> str:
        return self.lowered.backend

    def warn_of_fallback(self) -> None:
        for each in self.lowered.maps:
            each.warn_of_fallback()

    def starts_from_data(self) -> bool:
        if self.x0_function is not None:
            return self.x0_function.reads_inputs
        return self.x0 is None and len(self.prior.stationary) < self.spec.state_space.n_dims

    def steps_matter(self) -> bool:
        lowered = self.lowered
        return lowered.ignores_stamps or (isinstance(lowered.f, LinearMap) and lowered.f.continuous)


def _check_x0(x0: Array, spec: ModelSpec) -> Array:
    space = spec.state_space
    if len(outside := np.argwhere(space.clip(x0) != x0)):
        series, i = outside[0]
        raise ValueError(
            f"x0 has {x0[series, i]:g} for {spec.state_names[i]!r}, which is outside its "
            f"state_bounds, {space.bounds[i]}."
        )
    if not x0[:, space.turns].any(axis=-1).all():
        raise ValueError("x0 has a quaternion of zeros. No turn at all is [1, 0, 0, 0].")
    return space.normalize(x0) if len(space.turns) else x0


def _rebuild(estimator: Any, shape: Shape, free: tuple[int, ...]) -> Plan:
    return estimator._plan(shape, free)
