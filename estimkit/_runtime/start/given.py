"""An x0 that is a function of the parameters and of each series' first inputs."""

import inspect
from typing import Any

import numpy as np

from estimkit._data.errors import FilterError
from estimkit._data.rows import Rows
from estimkit._data.types import Array
from estimkit.models._base import describe_states
from estimkit.models._lowering.arguments import UserFunction, as_shape
from estimkit.models._lowering.lowered import LoweredModel


def names_in(x0: Any, model: Any) -> list[str]:
    """The arguments that x0 names, if it is a function."""
    if not callable(x0):
        return []
    arguments = inspect.signature(x0).parameters.values()
    names = [each.name for each in arguments]
    if any(each.kind is each.VAR_KEYWORD for each in arguments):
        names += list(getattr(model, "params", None) or ())
    return names


class StartFunction:
    """It runs in Python, once for each series that can differ."""

    def __init__(self, x0: Any, lowered: LoweredModel) -> None:
        self.spec = lowered.spec
        self.function = UserFunction("x0", x0, self.spec.params, lowered.shape, None, leading=0)
        if {"t", "dt"} & set(self.function.names):
            raise ValueError("x0 may name u and the model's parameters, but not t or dt.")
        self.reads_inputs = "u" in self.function.names

    def typical(self) -> Array:
        return self.spec.state_space.normalize(np.nan_to_num(self._shaped(self.function.try_out())))

    def _shaped(self, x: Array) -> Array:
        return as_shape("x0", x, (self.spec.n_states,), describe_states(self.spec))

    def __call__(self, rows: Rows, params: Array) -> Array:
        """One row a series, or one for all. A start outside the state bounds is moved to them."""
        count = rows.n_series if self.reads_inputs or params.ndim == 2 else 1
        x0, params = np.empty((count, self.spec.n_states)), np.atleast_2d(params)
        with np.errstate(all="ignore"):
            for i, u in enumerate(rows.u[rows.starts[:count]]):
                x0[i] = self._shaped(self.function((), {"u": u}, params[i % len(params)]))
            x0 = self.spec.state_space.normalize(x0)
        if not (finite := np.isfinite(x0).all(axis=1)).all():
            where = rows.describe_row(int(rows.starts[finite.argmin()]))
            raise FilterError(f"x0 gave NaN or infinity, before {where}.")
        return x0
