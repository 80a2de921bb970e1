"""Adding states to a model: one transform from a model's bodies to a larger model's."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from estimkit._compiler.call import Body
from estimkit._data.space import Space
from estimkit._data.types import Array


@dataclass(frozen=True)
class Bodies:
    """A model as functions of (x, now, params).

    `functions` has those of "f", "h", "noise", "Q" and "R" that are not stored matrices, and for
    a continuous model "rate" and "trial". `jacobians` has those that were written by hand.
    """

    space: Space
    functions: dict[str, Body]
    jacobians: dict[str, Body]


class AddedStates:
    """States that follow a model's own. By default they stay constant and change nothing."""

    count: int

    def arguments(self, added: Array, now: Array, params: Array) -> tuple[Array, Array]:
        """What the model's own functions get for `now` and `params`."""
        return now, params

    def advance(self, added: Array, now: Array, params: Array) -> Array:
        """These states after the step, less their noise."""
        return added

    def rates(self, params: Array) -> Array:
        """How fast each of these states decays."""
        return np.zeros(self.count)

    def measure(self, model: Bodies, x: Array, added: Array, now: Array, params: Array) -> Array:
        return model.functions["h"](x, *self.arguments(added, now, params))

    def gains(self, added: Array, params: Array) -> Any:
        """The factor on each row of a Jacobian of h that was written by hand."""
        return 1.0


class ParameterStates(AddedStates):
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

    own = {role: on_own_states(body) for role, body in model.functions.items()}
    slopes = {role: on_own_states(body) for role, body in model.jacobians.items()}
    functions, jacobians = dict(own), dict(slopes)
    functions["f"] = lambda x, now, params: np.concatenate(
        [own["f"](x, now, params), states.advance(x[n:], now, params)]
    )
    functions["h"] = lambda x, now, params: states.measure(model, x[:n], x[n:], now, params)
    if "rate" in own:
        functions["rate"] = lambda x, now, params: np.concatenate(
            [own["rate"](x, now, params), -states.rates(params) * x[n:]]
        )
    if "trial" in own:

        def trial(x: Array, now: Array, params: Array) -> Array:
            moved, error = np.split(own["trial"](x, now, params), 2)
            added = states.advance(x[n:], now, params)
            return np.concatenate([moved, added, error, np.zeros(states.count)])

        functions["trial"] = trial
    if "h" in slopes:
        jacobians["h"] = lambda x, now, p: states.gains(x[n:], p) * slopes["h"](x, now, p)
    return Bodies(Space.union(n + states.count, [(model.space, range(n))]), functions, jacobians)
