"""A user's log-likelihood, as a function that can be traced like the model's own."""

import inspect
from typing import Any

import numpy as np

from estimkit._compiler.call import Definition
from estimkit._data.errors import ShapeError
from estimkit._data.types import Array
from estimkit._kernels.sweep import DT
from estimkit.models._lowering.arguments import UserFunction
from estimkit.models._lowering.lowered import LoweredModel
from estimkit.models._lowering.maps import TracedMap

_ROLE = "log_likelihood"


def arguments_of(given: Any) -> tuple[str, ...]:
    try:
        return tuple(inspect.signature(given).parameters)
    except (TypeError, ValueError):
        return ()


def likelihood_map(given: Any, lowered: LoweredModel) -> TracedMap:
    """From (x, z, residual), end to end, to one term or to one for each channel."""
    if not callable(given):
        raise ValueError(f"{_ROLE} must be a function of x and z, or of residual, not {given!r}.")
    d, n, m = lowered.spec, lowered.state_space.size, lowered.n_channels
    function = UserFunction(_ROLE, given, d.params, lowered.shape, d.dt, 0, ("x", "z", "residual"))
    if not {"z", "residual"} & set(function.names):
        raise ValueError(f"{_ROLE} must name z or residual as an argument.")

    def body(joined: Array, now: Array, params: Array) -> Array:
        parts = {"x": joined[: d.n_states], "z": joined[n : n + m], "residual": joined[n + m :]}
        return function((), {**lowered.equations.at_row(now), **parts}, params).ravel()

    now, params = np.ones(lowered.n_now), np.ones(lowered.n_params)
    now[DT], params[: len(d.params.values)] = lowered.step, d.params.values
    x = lowered.typical_state
    try:
        with np.errstate(all="ignore"):
            size = len(body(np.concatenate([x, np.ones(m), np.full(m, 0.1)]), now, params))
    except Exception as error:
        error.add_note(f"{_ROLE} raised this when tried with z = 1, to learn its result's shape.")
        raise
    if size not in (1, m):
        raise ShapeError(
            f"{_ROLE} returned {size} values, but {lowered.shape.describe_channels()}. Return one "
            "number, or one for each channel."
        )
    return TracedMap(_ROLE, Definition(body, n + 2 * m, size, now, params), [function])
