"""A model written as matrices."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np

from estimkit._data.calendar import Step, read_step
from estimkit._data.checks import as_finite
from estimkit.models._base import (
    BaseModel,
    ModelSpec,
    Params,
    Shape,
    describe_common,
    name_states,
)
from estimkit.models._errors import SensorError
from estimkit.models._lowering.arguments import UserFunction
from estimkit.models._lowering.sensors import are_sensors, with_sensors


@dataclass(eq=False, repr=False)
class LinearModel(BaseModel):
    """The linear system ``x = F x + B u``, ``z = H x``.

    Each matrix may be a stack with one matrix a row, or a function that names any of `u`, `t`,
    `dt` and the entries of `params`.

    `dt`, `params`, `hold`, `noise`, `errors`, `state_bounds` and the angles are as for `Model`.

    Parameters
    ----------
    F : array of shape (n_states, n_states), stack or callable
    H : array of shape (n_channels, n_states), stack, callable, Sensor or list of Sensor
    B : array of shape (n_states, n_inputs), stack or callable, optional
    states : int or list of str, optional
        The names of the states.
    continuous : bool, default=False
        Read the model as ``x' = F x + B u``, and step it by the exact matrix exponential.

    See Also
    --------
    Model : A model as functions.

    Examples
    --------
    >>> import estimkit as ek
    >>> model = ek.LinearModel(F=[[1, 1], [0, 1]], H=[[1, 0]], states=["level", "slope"])
    >>> ek.KalmanFilter(model, Q=0.0, R=1.0).predict([1.0, 3.0, 5.0])[-1].round(3)
    array([5., 2.])
    """

    F: Any
    H: Any
    B: Any = None
    _: KW_ONLY
    states: int | Sequence[str] | None = None
    dt: Step | None = None
    continuous: bool = False
    params: Mapping[str, Any] | None = None
    hold: str = "current"
    noise: Callable[..., Any] | None = None
    angle_states: Sequence[str | int] = ()
    angle_measurements: Sequence[str | int] = ()
    errors: Sequence[SensorError] = ()
    state_bounds: Mapping[Any, tuple[float | None, float | None]] | None = None

    def _given_sensors(self) -> Any:
        return self.H if are_sensors(self.H) else None

    def _describe(self, shape: Shape) -> ModelSpec:
        if (sensors := self._given_sensors()) is not None:
            unmeasured = replace(self, H=lambda: None)._describe(shape)
            return with_sensors(unmeasured, "H", sensors, shape)
        F, H, B = (_as_matrices(name, getattr(self, name)) for name in "FHB")
        if self.states is not None:
            states = self.states
        elif not (callable(F) and callable(H)):
            states = (H if callable(F) else F).shape[-1]
        else:
            dt = None if self.dt is None else read_step("dt", self.dt)[0]
            function = UserFunction("F", F, Params(self.params), shape, dt, leading=0)
            states = len(np.atleast_2d(function.try_out()))
        names = name_states(states)
        n = len(names)
        if not callable(F) and F.shape[-2] != F.shape[-1]:
            raise ValueError(f"F has shape {F.shape}, but it must be square.")
        if not callable(F) and F.shape[-1] != n:
            raise ValueError(f"states has {n} names, but F has shape {F.shape}.")
        if not callable(H) and H.shape[-1] != n:
            raise ValueError(
                f"H has shape {H.shape}, but it needs a column for each of {n} states."
            )
        if not callable(H) and shape.n_channels not in (None, H.shape[-2]):
            raise ValueError(f"H has shape {H.shape}, but {shape.describe_channels()}.")
        if B is not None and not shape.n_inputs:
            raise ValueError("The model has B, so it needs inputs. Pass u=, or name inputs=.")
        if B is not None and not callable(B) and B.shape[-2:] != (n, shape.n_inputs):
            raise ValueError(
                f"B has shape {B.shape}, but there are {n} states and {shape.n_inputs} inputs."
            )
        rests = np.zeros((n, n)) if self.continuous else np.eye(n)
        any_step = (
            B is None and not self.state_bounds and self.noise is None and np.array_equal(F, rests)
        )
        return ModelSpec(**describe_common(self, names), F=F, H=H, B=B, any_step=any_step)


def _as_matrices(name: str, value: Any) -> Any:
    """A vector is one row of H, or one column of B."""
    if callable(value) or (value is None and name == "B"):
        return value
    array = as_finite(name, value)
    if array.ndim > 3 or array.size == 0:
        raise ValueError(f"{name} has shape {array.shape}, but it must be a matrix or a stack.")
    return array.reshape((-1, 1) if name == "B" else (1, -1)) if array.ndim < 2 else array
