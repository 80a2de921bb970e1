"""Unknowns of which each series has its own."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from estimkit._data.checks import listing
from estimkit._data.types import Array
from estimkit._runtime.wiring import Settings
from estimkit.models._lowering.lowered import LoweredModel
from estimkit.tuners._learning.unknowns import Unknowns


def read_per_series(tuner: Any, lowered: LoweredModel, learned: Sequence[str]) -> list[str]:
    """Those that the tuner lists, and those that are learned and already differ by series."""
    given, known = getattr(tuner, "per_series", ()), ["x0", *lowered.spec.params.places]
    apart = [name for name in learned if name in lowered.per_series]
    if apart and not hasattr(tuner, "per_series"):
        raise ValueError(
            f"{type(tuner).__name__} cannot learn {listing(apart)}, which differs by series. Leave "
            "it out of learn, or use MaximumLikelihood."
        )
    names = [given] if isinstance(given, str) else given
    if not isinstance(names, Sequence | set) or any(name not in known for name in names):
        raise ValueError(f"per_series must list some of {listing(known)}, not {given!r}.")
    return [name for name in known if name in names or name in apart]


class SeriesUnknowns(Unknowns):
    """The shared unknowns, and then for each series its own parameters and its own x0."""

    def __init__(
        self, shared: Unknowns, n_series: int, names: Sequence[str], own_start: bool
    ) -> None:
        vars(self).update(vars(shared))
        self.shared, self.n_series = shared, n_series
        self.own_names, self.own_positions = list(names), shared.params.positions(names)
        self.own_start = own_start
        self.width = len(self.own_positions) + self.first.size * own_start
        extra = n_series * self.width
        self.size = shared.size + extra
        self.places = {**shared.places, "each": slice(shared.size, self.size)}
        self.is_variance, self.may_vanish = (
            np.pad(flags, (0, extra)) for flags in (shared.is_variance, shared.may_vanish)
        )
        self.lower = np.pad(shared.lower, (0, extra), constant_values=-np.inf)
        self.upper = np.pad(shared.upper, (0, extra), constant_values=np.inf)
        if own_start:
            which = self.coordinates_of("per_series", "x0")
            self.lower[which], self.upper[which] = self.first.lower, self.first.upper

    @property
    def has_params(self) -> bool:
        return bool(self.names or self.own_names)

    @property
    def frees_x0(self) -> bool:
        return self.learns_x0 or self.own_start

    @property
    def param_order(self) -> Array:
        own = (self.coordinates_of("per_series", name).ravel() for name in self.own_names)
        return np.concatenate([self.shared.param_order, *own])

    def learned_params(self, values: Array) -> dict[str, Any]:
        at = len(self.positions)
        found = self.shared.learned_params(values[:at])
        for name in self.own_names:
            shape = (self.n_series, *self.params.places[name][1])
            found[name] = values[at : at + math.prod(shape)].reshape(shape).copy()
            at += math.prod(shape)
        return found

    def own(self, values: Array) -> Array:
        """The series' own part of a vector, one row a series."""
        return values[self.places["each"]].reshape(self.n_series, self.width)

    def _for_each(self, values: Array) -> Array:
        return np.array(np.broadcast_to(values, (self.n_series, values.shape[-1])))

    def lanes(self) -> Array:
        every = np.arange(self.size)
        return np.hstack([self._for_each(every[: self.shared.size]), self.own(every)])

    def vector(self, settings: Settings) -> Array:
        params = self._for_each(settings.params)[:, self.own_positions]
        x0 = self._for_each(self.first.coordinates(settings.x0))[
            :, : self.first.size * self.own_start
        ]
        return np.append(self.shared.vector(settings), np.hstack([params, x0]))

    def settings(self, vector: Array, base: Settings | None = None) -> Settings:
        settings = self.shared.free_settings(vector[: self.shared.size], base or self.start)
        own, count = self.own(vector), len(self.own_positions)
        if count:
            settings = settings.but(params=self._for_each(settings.params))
            settings.params[:, self.own_positions] = own[:, :count]
        if self.own_start:
            settings = settings.but(x0=self.first.x0(own[:, count:]))
        return self.with_derived_x0(settings)

    def coordinates_of(self, argument: str, name: str) -> Array:
        own, count = self.own(np.arange(self.size)), len(self.own_positions)
        if name == "x0" and self.own_start:
            self._require_plain_x0(argument)
            return own[:, count:]
        if name in self.own_names:
            return own[:, :count][:, np.isin(self.own_positions, self.params.positions([name]))]
        return super().coordinates_of(argument, name)

    def labels(self) -> list[str]:
        every = self.params.labels()
        own = [every[i] for i in self.own_positions]
        own += self.first.labels() * self.own_start
        which = [f" of series {i}" * (self.n_series > 1) for i in range(self.n_series)]
        return self.shared.labels() + [name + series for series in which for name in own]
