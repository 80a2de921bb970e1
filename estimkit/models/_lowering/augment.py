"""Adding states to a model: one transform from a model's bodies to a larger model's."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from estimkit._compiler.call import Body
from estimkit._data.space import Space
from estimkit._data.types import Array


@dataclass(frozen=True)
class Bodies:
    """A model as functions of (x, now, params).

    `functions` has those of "f", "h", "noise", "Q" and "R" that are not stored matrices, and
    `jacobians` those that the user wrote by hand, in their own states.
    """

    space: Space
    functions: dict[str, Body]
    jacobians: dict[str, Body]


class AddedStates(Protocol):
    """States that follow a model's own. They change what its functions are given."""

    count: int

    def arguments(self, added: Array, now: Array, params: Array) -> tuple[Array, Array]: ...


class ParameterStates:
    """Entries of the parameter vector, as constant states."""

    def __init__(self, positions: Sequence[int]) -> None:
        self.positions, self.count = list(positions), len(positions)

    def arguments(self, added: Array, now: Array, params: Array) -> tuple[Array, Array]:
        params = params.copy()
        params[self.positions] = added
        return now, params


def add_states(model: Bodies, states: AddedStates) -> Bodies:
    n = model.space.size

    def on_own_states(body: Body) -> Body:
        return lambda x, now, params: body(x[:n], *states.arguments(x[n:], now, params))

    functions = {role: on_own_states(body) for role, body in model.functions.items()}
    f = functions["f"]
    functions["f"] = lambda x, now, params: np.concatenate([f(x, now, params), x[n:]])
    return Bodies(
        Space.union(n + states.count, [(model.space, range(n))]),
        functions,
        {role: on_own_states(body) for role, body in model.jacobians.items()},
    )
