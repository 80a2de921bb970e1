"""Everything that a tuner learns, as one vector."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from estimkit._data.checks import listing
from estimkit._data.space import Space
from estimkit._data.types import Array
from estimkit._runtime.wiring import Settings
from estimkit.tuners._learning.first_state import FirstState
from estimkit.tuners._learning.structure import Structure
from estimkit.tuners._optimize.newton import Cone


def read_learn(
    tuner: Any, parameters: Sequence[str], allowed: Sequence[str]
) -> tuple[set[str], list[str]]:
    """The groups that `learn` names, and the model's parameters among them."""
    learn = [tuner.learn] if isinstance(tuner.learn, str) else tuner.learn
    known = [*allowed, *(["errors", *parameters] if "params" in allowed else ())]
    if not isinstance(learn, Sequence | set) or not learn:
        raise ValueError(f"learn must list some of {listing(known)}, not {learn!r}.")
    if unknown := [name for name in learn if name not in known]:
        raise ValueError(
            f"learn has {listing(unknown)}, but {type(tuner).__name__} can learn only "
            f"{listing(known)} for this model."
        )
    for name in "QR":
        spec = getattr(tuner, f"{name}_structure", "diagonal")
        if name not in learn and not (isinstance(spec, str) and spec == "diagonal"):
            raise ValueError(f'{name}_structure was given, but learn does not include "{name}".')
    return set(learn), [name for name in parameters if name in learn or "params" in learn]


class Unknowns:
    """The θ of Q, R and P0, then the free parameters, then the drifts' numbers, then x0.

    Attributes
    ----------
    structures : by name, for the covariances that are learned.
    places : where each of those, "params" and "x0" lie in the vector.
    start, fallback : the user's settings, and the same with the noise sized from the data.
    lower, upper, is_variance : one entry for each coordinate.
    derive_x0 : from the parameters to x0, if that is a function of some that are learned.
    """

    derive_x0: Callable[[Array], Array] | None = None

    def __init__(
        self,
        settings: Settings,
        structures: dict[str, Structure],
        params: Any,
        names: list[str],
        learns_x0: bool,
        drifts: Sequence[str],
        space: Space,
    ) -> None:
        """`names` and `drifts` are entries of `params`. `space` has no hidden states."""
        self.drifts, self.space = drifts, space
        self.drift_positions = params.positions(drifts)
        self.n_own, self.n_hidden = space.size, settings.x0.shape[1] - space.size
        if learns_x0:
            settings = settings.but(x0=FirstState(space, settings.x0[:1]).pooled(settings.x0))
        self.first = FirstState(space, settings.x0)
        self.structures = structures
        self.params, self.names = params, names
        self.positions = params.positions(names)
        sizes = {name: structure.size for name, structure in structures.items()}
        sizes.update(params=len(self.positions), errors=len(self.drift_positions))
        sizes["x0"] = self.first.size * learns_x0
        ends = np.cumsum(list(sizes.values())).tolist()
        self.places = {
            name: slice(end - sizes[name], end) for name, end in zip(sizes, ends, strict=True)
        }
        self.size = ends[-1]
        self.is_variance = np.zeros(self.size, dtype=bool)
        self.may_vanish = np.zeros(self.size, dtype=bool)
        for name, structure in structures.items():
            self.is_variance[self.places[name]] = structure.is_variance
            self.may_vanish[self.places[name]] = structure.is_variance & ~np.isin(
                np.arange(structure.size),
                structure.labels[structure.coupled] if structure.coupled.any() else [],
            )
        self.lower = np.where(self.is_variance, 0.0, -np.inf)
        self.upper = np.full(self.size, np.inf)
        self.learns_x0 = learns_x0
        if learns_x0:
            self.lower[self.places["x0"]] = self.first.lower
            self.upper[self.places["x0"]] = self.first.upper
        self.start = _with(settings, {name: s.start for name, s in structures.items()})
        self.fallback = _with(settings, {name: s.fallback for name, s in structures.items()})

    @property
    def has_params(self) -> bool:
        return bool(self.names)

    @property
    def frees_x0(self) -> bool:
        return self.learns_x0

    @property
    def param_order(self) -> Array:
        """The coordinates of the parameters, in the order that `learned_params` takes."""
        return np.arange(self.size)[self.places["params"]]

    def entries_of(self, *roles: str) -> Array:
        """Which coordinates belong to a covariance that is one of "Q", "R" and "P0"."""
        chosen = np.zeros(self.size, dtype=bool)
        for name, structure in self.structures.items():
            chosen[self.places[name]] = structure.name in roles
        return chosen

    def lanes(self) -> Array:
        """The coordinate that each pass nudges: one row for each series, or one for all."""
        return np.arange(self.size)[None]

    def vector(self, settings: Settings) -> Array:
        parts = [s.thetas(self.covariance(settings, name)) for name, s in self.structures.items()]
        x0 = self.first.coordinates(settings.x0)[0] if self.learns_x0 else []
        params = np.atleast_2d(settings.params)[0, self.positions + self.drift_positions]
        return np.concatenate([*parts, params, x0])

    def settings(self, vector: Array, base: Settings | None = None) -> Settings:
        return self.with_derived_x0(self.free_settings(vector, base))

    def with_derived_x0(self, settings: Settings) -> Settings:
        derive = self.derive_x0
        return settings if derive is None else settings.but(x0=derive(settings.params))

    def free_settings(self, vector: Array, base: Settings | None) -> Settings:
        base = base or self.start
        changes = {name: s.matrix(vector[self.places[name]]) for name, s in self.structures.items()}
        if self.positions or self.drifts:
            changes["params"] = base.params.copy()
            changes["params"][..., self.positions] = vector[self.places["params"]]
            changes["params"][..., self.drift_positions] = vector[self.places["errors"]]
        if self.learns_x0:
            changes["x0"] = self.first.x0(vector[None, self.places["x0"]])
        return _with(base, changes)

    def only(self, *groups: str) -> "Unknowns":
        """The same start, with just these groups free."""
        structures = {name: s for name, s in self.structures.items() if name in groups}
        names = self.names if "params" in groups else []
        drifts = self.drifts if "errors" in groups else ()
        learns_x0 = self.learns_x0 and "x0" in groups
        part = Unknowns(self.start, structures, self.params, names, learns_x0, drifts, self.space)
        part.derive_x0 = self.derive_x0 if names else None
        for name in part.places.keys() & groups:
            part.lower[part.places[name]] = self.lower[self.places[name]]
            part.upper[part.places[name]] = self.upper[self.places[name]]
        return part

    def covariance(self, settings: Settings, name: str) -> Any:
        if name != "P0":
            return getattr(settings, name)
        P0 = settings.P0[0]
        return P0[(slice(len(P0) - self.n_hidden),) * P0.ndim]

    def coordinates_of(self, argument: str, name: str) -> Array:
        """The coordinates that a key of `bounds` or `priors` stands for."""
        every = np.arange(self.size)
        if name in self.names:
            return every[self.places["params"]][
                np.isin(self.positions, self.params.positions([name]))
            ]
        if name == "x0" and self.learns_x0:
            self._require_plain_x0(argument)
            return every[self.places["x0"]]
        if name not in self.structures:
            learned = [*self.structures, *self.names, *["x0"] * self.learns_x0]
            raise ValueError(f"{argument} has {name!r}, but what is learned is {listing(learned)}.")
        structure = self.structures[name]
        if structure.scaled:
            raise ValueError(
                f'{argument} on {name} apply to its variances, which {name}_structure="scale" does '
                "not free."
            )
        labels = structure.labels.diagonal()
        return np.where(labels >= 0, self.places[name].start + labels, -1)

    def _require_plain_x0(self, argument: str) -> None:
        if argument in ("bounds", "priors") and len(self.space.turns):
            raise ValueError(
                f"{argument} cannot apply to an x0 that has a quaternion. Give P0 to say how well "
                "the start is known, or state_bounds for its other entries."
            )

    def bound(self, bounds: Mapping[str, Any] | None) -> None:
        if not isinstance(bounds, Mapping | None):
            raise ValueError(f"bounds must be a dict from names to (low, high), not {bounds!r}.")
        for name, pair in (bounds or {}).items():
            which = self.coordinates_of("bounds", name)
            try:
                low, high = (
                    np.broadcast_to(
                        np.ravel(np.array(default if end is None else end, float)), which.shape
                    )
                    for end, default in zip(pair, (-np.inf, np.inf), strict=True)
                )
            except (TypeError, ValueError):
                raise ValueError(
                    f"bounds[{name!r}] must be (low, high), each None, a number or "
                    f"{which.shape[-1]} numbers, not {pair!r}."
                ) from None
            free = which >= 0
            np.maximum.at(self.lower, which[free], low[free])
            np.minimum.at(self.upper, which[free], high[free])
            if not (self.lower < self.upper).all():
                raise ValueError(
                    f"bounds[{name!r}] is {pair!r}, which leaves no room between its ends."
                )

    def labels(self) -> list[str]:
        """A name for each coordinate."""
        every = self.params.labels()
        drifts = [f"log {every[i]}" for i in self.drift_positions]
        x0 = self.first.labels() * self.learns_x0
        return [*self.entry_names(), *(every[i] for i in self.positions), *drifts, *x0]

    def entry_names(self) -> list[str]:
        """A name such as Q[0, 1] for each coordinate of the covariances."""
        return [
            name if s.scaled else f"{name}{np.argwhere(s.labels == j)[0].tolist()}"
            for name, s in self.structures.items()
            for j in range(s.size)
        ]

    def inside(self, settings: Settings) -> Array:
        return self.clip(self.vector(settings))

    def clip(self, vector: Array) -> Array:
        """Into the bounds. A covariance falls with its variances, so that it stays one."""
        clipped = np.clip(vector, self.lower, self.upper)
        for name, structure in self.structures.items():
            old, new = vector[self.places[name]], clipped[self.places[name]]
            for labels in structure.blocks:
                ratios = new[labels.diagonal()] / np.maximum(old[labels.diagonal()], 1e-300)
                roots = np.sqrt(np.minimum(ratios, 1.0))
                new[labels] *= np.where(np.eye(len(roots)), 1.0, np.outer(roots, roots))
        return clipped

    def cones(self, vector: Array, largest_fall: float) -> list[Cone]:
        """Limits on a step, under which no direction of a covariance falls by more than that."""
        cones = []
        for name, structure in self.structures.items():
            if not structure.coupled.any():
                continue
            M, place = structure.from_thetas(vector[self.places[name]]), self.places[name]
            inner = np.ix_(*[structure.coupled & (M.diagonal() > 0)] * 2)
            sizes = np.outer(*[np.sqrt(M[inner].diagonal())] * 2)
            basis = np.zeros((self.size, *sizes.shape))
            basis[place] = structure.basis()[:, inner[0], inner[1]] / sizes
            room = (1 - 1 / largest_fall) * M[inner] / sizes + 1e-13 * np.eye(len(sizes))
            cones += [Cone(room, basis)] * bool(len(sizes))
        return cones

    def nudges(self, steps: Array) -> Array:
        """One row for each coordinate. A covariance moves with its variances, so as to stay one."""
        rows = np.diag(steps)
        for name, structure in self.structures.items():
            at = self.places[name].start
            for j in np.flatnonzero(~structure.is_variance):
                pairs = structure.labels.diagonal()[np.argwhere(structure.labels == j)]
                if (pairs >= 0).all() and (steps[at + pairs] > 0).all():
                    rows[at + j, at + j] = np.sqrt(steps[at + pairs].prod(axis=1).min()) / len(
                        pairs
                    )
                    rows[at + j, at + pairs] = steps[at + pairs]
        return rows

    def learned_params(self, values: Array) -> dict[str, Any]:
        """One value for each free parameter, as a dict by name."""
        every = np.zeros(len(self.params.values))
        every[self.positions] = values
        return self.params.as_dict(every, self.names)


def _with(settings: Settings, changes: dict[str, Any]) -> Settings:
    if "P0" in changes:
        P0 = settings.P0[:1].copy()
        P0[0][tuple(map(slice, changes["P0"].shape))] = changes["P0"]
        changes["P0"] = P0
    return settings.but(**changes)
