"""Calling a user's function with the arguments that it names, on floats or while tracing."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from estimkit._compiler.snapshot import leaving_no_mark
from estimkit._compiler.trace.arrays import TracedArray, is_traced
from estimkit._compiler.trace.graph import Scalar, Untraceable
from estimkit._compiler.trace.tracer import Tracer
from estimkit._data.checks import listing
from estimkit._data.errors import ShapeError
from estimkit._data.types import Array
from estimkit.models._base import Params, Shape

# A ready-made model's f may name this, for the inputs of the row and then of the one before.
INPUT_ENDS = "_input_ends"
_POSITIONAL = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)


class UserFunction:
    """`leading` arguments are passed by position whatever their names, and the rest by name.

    Attributes
    ----------
    names : the named arguments that it is given.
    """

    def __init__(
        self,
        role: str,
        function: Callable[..., Any],
        params: Params,
        shape: Shape,
        dt: float | None,
        leading: int = 1,
        also: tuple[str, ...] = (),
    ) -> None:
        self.role = role
        self.leading = leading
        self.function = function
        self._params = params
        self._n_inputs = shape.n_inputs
        self._dt = dt
        self._tracer = Tracer(function)
        known = (*also, "u", "t", "dt", *params.places)
        # With nothing to go on for u or dt, a default of the function's own is the better value.
        lacking = {"u": not shape.n_inputs, "dt": dt is None and not shape.stamped}
        self.names: list[str] = []
        for argument in _arguments_after(role, function, leading):
            required = argument.default is argument.empty
            if argument.kind is argument.VAR_KEYWORD:
                self.names += [name for name in params.places if name not in self.names]
            elif argument.name == INPUT_ENDS:
                self.names.append(INPUT_ENDS)
            elif argument.name in known and argument.kind is not argument.POSITIONAL_ONLY:
                if required and argument.name == "u" and not shape.n_inputs:
                    raise ValueError(
                        f"{role} takes inputs u. Pass u=, or name their columns with inputs=."
                    )
                if required or not lacking.get(argument.name):
                    self.names.append(argument.name)
            elif required and argument.kind is not argument.VAR_POSITIONAL:
                raise ValueError(
                    f"{role} has an unknown argument {argument.name!r}. It can name "
                    f"{listing(known)}. If {argument.name!r} is a parameter, add it to params."
                )
        self._places = [
            (name, *params.places[name]) for name in self.names if name in params.places
        ]
        self._given = [name for name in self.names if name not in params.places]

    @property
    def parts(self) -> list["UserFunction"]:
        """Those that each hold one function of the user's."""
        return [self]

    def __call__(self, leading: tuple[Any, ...], values: dict[str, Any], params: Array) -> Array:
        """The result as an array. `values` holds u, t, dt and whatever else may be named."""
        if params.dtype != object:
            return _as_floats(self.role, self._call(self.function, leading, values, params))
        return self._tracer.record(
            values["dt"].graph,
            lambda copy: _as_objects(self.role, self._call(copy, leading, values, params)),
        ).view(TracedArray)

    def _call(self, function: Any, leading: Any, values: dict[str, Any], params: Array) -> Any:
        # Arrays are copied, so that a function may change its arguments in place.
        named = {name: _own(values[name]) for name in self._given if name in values}
        for name, place, shape in self._places:
            named[name] = params[place].reshape(shape).copy() if shape else params[place.start]
        return function(*map(_own, leading), **named)

    def try_out(self, *leading: Any, x: Array | None = None) -> Array:
        """The result for made-up inputs, to learn its shape."""
        values = {"x": x, "u": np.ones(self._n_inputs), "t": 0.0, "dt": self._dt or 1.0}
        with np.errstate(all="ignore"), leaving_no_mark(self.function):
            return self(leading, values, self._params.values)


def _own(value: Any) -> Any:
    return value.copy() if isinstance(value, np.ndarray) else value


def _arguments_after(role: str, function: Any, leading: int) -> list[inspect.Parameter]:
    if isinstance(function, np.ufunc):
        return []
    try:
        arguments = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        return []
    if arguments and arguments[0].kind is inspect.Parameter.VAR_POSITIONAL:
        return arguments
    if sum(argument.kind in _POSITIONAL for argument in arguments) < leading:
        first = "Q" if role == "noise" else "the state"
        raise ValueError(f"{role} must take {first} as its first argument.")
    if leading and arguments[0].name == "t" and arguments[1:] and role != "noise":
        raise ValueError(
            f"{role} takes (t, {arguments[1].name}), as for SciPy's solve_ivp, but a model "
            f"function takes the state first: {role}({arguments[1].name}, t)."
        )
    return arguments[leading:]


def _refuse(role: str, result: Any) -> ShapeError:
    return ShapeError(f"{role} must return real numbers in a regular array, but gave {result!r}.")


def _unwrap(entry: Any) -> Any:
    """One number from an array of one, as `-k * x[0] + u` is when there is one input."""
    if isinstance(entry, list | tuple):
        return [_unwrap(each) for each in entry]
    return entry.item() if isinstance(entry, np.ndarray) and entry.size == 1 else entry


def _as_floats(role: str, result: Any) -> Array:
    try:
        array = np.asarray(result)
    except ValueError:
        try:
            array = np.asarray(_unwrap(result))
        except ValueError:
            raise _refuse(role, result) from None
    if array.dtype.kind not in "fiub":
        raise _refuse(role, result)
    return array.astype(np.float64)  # a copy, since a function may fill the same array each time


def _as_objects(role: str, result: Any) -> Array:
    if not is_traced(result):
        return _as_floats(role, result).astype(object)
    array = np.array(result, dtype=object)
    for index, entry in np.ndenumerate(array):
        entry = _unwrap(entry)
        if not isinstance(entry, Scalar | float | int | np.floating | np.integer | np.bool_):
            raise Untraceable(f"its result holds {type(entry).__name__} objects")
        array[index] = entry if type(entry) is Scalar else float(entry)
    return array


def as_shape(role: str, result: Array, shape: tuple[int, ...], because: str) -> Array:
    """The result in the shape that is needed, if it differs only by axes of length one."""
    if result.shape == shape:
        return result
    if [size for size in result.shape if size != 1] != [size for size in shape if size != 1]:
        got = (
            f"{result.size} values"
            if len(shape) == 1 and result.ndim < 2
            else f"shape {result.shape}"
        )
        raise ShapeError(f"{role} returned {got}, but {because}.")
    return result.reshape(shape)
