"""x0 as numbers that a search can move freely."""

import numpy as np

from estimkit._data.space import Space
from estimkit._data.types import Array


class FirstState:
    """One coordinate for each dimension of the model's own states. No hidden state has any.

    An entry is its own coordinate. A quaternion has three: its turn from where the search began.
    """

    def __init__(self, space: Space, x0: Array) -> None:
        self.space, self.size = space, space.n_dims
        self._turns, self._n_hidden = Space(space.size, turns=space.turns), x0.shape[1] - space.size
        self._origin = np.zeros((len(x0) if len(space.turns) else 1, space.size))
        self._origin[:, space.turns] = x0[: len(self._origin), space.turns]
        ends = [space.bounds.get(entry, (-np.inf, np.inf)) for entry in space.entries.tolist()]
        self.lower, self.upper = np.array(ends).T

    def coordinates(self, x0: Array) -> Array:
        return self._turns.minus(x0[:, : self.space.size], self._origin)

    def x0(self, coordinates: Array) -> Array:
        own = self.space.clip(self._turns.plus(self._origin, coordinates))
        return np.hstack([own, np.zeros((len(own), self._n_hidden))])

    def pooled(self, x0: Array) -> Array:
        """One start for all the series."""
        return self.x0(self.coordinates(self._turns.mean(x0[:, : self.space.size])[None]))[:1]

    def labels(self) -> list[str]:
        turned = self.space.turns.ravel().tolist()
        return [f"x0[{i}]" + " (turn)" * (i in turned) for i in self.space.entries.tolist()]
