"""Q, R and a model's `noise` function, as bodies that can be traced."""

import inspect
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from estimkit._compiler.call import Body
from estimkit._data.checks import as_finite
from estimkit._data.covariance import ScaledFunction, check_covariance
from estimkit._data.errors import ShapeError
from estimkit._data.types import Array
from estimkit.models._base import describe_states
from estimkit.models._lowering.arguments import UserFunction, as_shape
from estimkit.models._lowering.equations import Equations


class QForm(NamedTuple):
    """How `noise` wants its Q: as a "scalar", a "vector" or a "matrix", and of what size."""

    kind: str
    size: int

    def convert(self, Q: Any) -> Any:
        """From the matrix that the library holds."""
        if self.kind == "matrix" or isinstance(Q, ScaledFunction) or Q.ndim == 3:
            return Q
        return Q[0, 0] if self.kind == "scalar" else Q.diagonal().copy()


def wrap_noise(equations: Equations) -> None:
    """noise(Q, x, dt) is positional, but like any model function it may name what it wants."""
    function: Any = equations.spec.noise
    try:
        arguments = list(inspect.signature(function).parameters.values())[1:3]
    except (TypeError, ValueError):
        arguments = []
    known = ("x", "u", "t", "dt", *equations.spec.params.places)
    leading = 1
    for argument in arguments:
        if argument.name in known or argument.default is not argument.empty:
            break
        leading += argument.kind in (argument.POSITIONAL_ONLY, argument.POSITIONAL_OR_KEYWORD)
    equations.wrap("noise", function, leading, also=("x",))


def find_form(equations: Equations, Q: Any, x: Array) -> QForm:
    """The first form of Q, starting with the given one, that `noise` turns into a covariance."""
    d = equations.spec
    n = d.state_space.n_dims
    if place := equations.noises.get("w"):
        return QForm("matrix", place.stop - place.start)
    if d.noise is None or d.noise_size is not None:
        return QForm("matrix", d.noise_size or n)
    if "Q" in equations.functions:
        Q = equations.functions["Q"].try_out(x=x)
    noise, failure = equations.functions["noise"], ""
    for form in _candidates(None if Q is None else as_finite("Q", Q), n):
        trial = form.convert(np.diag(1.0 + np.arange(form.size)))
        try:
            result = noise.try_out(*(trial, x, d.dt or 1.0)[: noise.leading], x=x)
            result = as_shape("it", result, (n, n), describe_states(d))
            check_covariance("its result", np.nan_to_num(result))
        except Exception as error:
            failure = failure or f"Given a {form.kind}: {type(error).__name__}: {error}"
        else:
            return form
    raise ValueError(f"noise does not turn Q into the covariance of a step. {failure}")


def _candidates(Q: Array | None, n: int) -> Iterator[QForm]:
    if Q is None or Q.ndim == 0:
        yield QForm("scalar", 1)
        for size in range(1, 2 * n + 2):
            yield from (QForm("vector", size), QForm("matrix", size))
        return
    size = Q.shape[-1]
    if Q.ndim > 1:
        yield QForm("matrix", size)
    if Q.ndim == 1 or not (Q * (1 - np.eye(size))).any():
        yield from (QForm("vector", size), QForm("matrix", size))
    if size == 1:
        yield QForm("scalar", 1)


def noise_body(equations: Equations, form: QForm, place: slice) -> Body:
    noise, n = equations.functions["noise"], equations.spec.state_space.n_dims

    def body(x: Array, now: Array, params: Array) -> Array:
        Q = form.convert(params[place].reshape(form.size, form.size))
        values = {**equations.over_step(now, params), "x": x}
        result = noise((Q, x, values["dt"])[: noise.leading], values, params)
        return as_shape("noise", result, (n, n), describe_states(equations.spec))

    return body


def covariance_body(equations: Equations, function: UserFunction, size: int, factor: slice) -> Body:
    """A Q or R that is a function. It may return a scalar, a diagonal or a matrix."""

    def body(x: Array, now: Array, params: Array) -> Array:
        values = equations.at_row(now) if function.role == "R" else equations.over_step(now, params)
        result = function((), {**values, "x": x}, params) * params[factor.start]
        if np.shape(result) in ((), (size,)):
            return np.eye(size) * result
        if result.shape != (size, size):
            raise ShapeError(
                f"{function.role} returned shape {result.shape}, but it must give a scalar, a "
                f"vector of length {size} or a matrix of shape ({size}, {size})."
            )
        return result

    return body
