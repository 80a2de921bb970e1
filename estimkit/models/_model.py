"""A model written as two plain functions."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from estimkit._data.calendar import Step
from estimkit._data.checks import check_count
from estimkit.models._base import BaseModel, ModelSpec, Shape, describe_common, name_states
from estimkit.models._errors import SensorError
from estimkit.models._lowering.sensors import are_sensors, with_sensors
from estimkit.models._sensors import Sensor


@dataclass(eq=False, repr=False)
class Model(BaseModel):
    """A system's motion and its measurements, as ordinary Python functions.

    A function takes the state first, as a 1-D array. It gets the inputs `u`, the time `t`, the
    step `dt` and the entries of `params` by naming them as arguments. If `f` names `w`, or `h`
    names `v`, that is its noise: an array whose covariance is the filter's `Q`, or `R`.

    Parameters
    ----------
    f : callable
        The next state, or with `continuous=True` the state's derivative.
    h : callable, Sensor or list of Sensor
        The measurements that the state would give without noise.
    states : int or list of str
        The number of states, or their names.
    params : dict, optional
        Numbers or arrays by name. Tuners can learn them.
    dt : float, str or timedelta, optional
        The time between rows that have no time stamps, and the time that `Q` is for. A longer
        gap between stamps is crossed in steps of `dt`. A duration, such as "100ms" or "1D", is in
        seconds. With a step of the calendar, such as "B" or "MS", dates count in those steps.
    continuous : bool, default=False
        Integrate `f` over each step.
    substeps : int, optional
        A fixed number of Runge-Kutta steps between rows. By default there are as many as keep the
        error small beside the noise, and an implicit method takes over where the model is stiff.
    hold : {"current", "previous", "linear", "smooth"}, default="current"
        Which input drives the step into row k: row k's, row k-1's, a ramp between them, or a
        spline through all the rows. A discrete model gets the last two at the middle of the
        step. `h` always sees row k's. An input that is NaN is filled by the same rule.
    noise : callable, optional
        ``noise(Q, x, dt)`` gives the covariance that a step adds, so that the filter's `Q` can be
        a few physical numbers. Without it, `Q` is that covariance for a step of `dt`.
    angle_states, angle_measurements : list of str or int, default=()
        The entries that are angles in radians. Estimates of them lie in [-π, π].
    quaternion_states, quaternion_measurements : list of lists of four str or int, default=()
        The entries of each quaternion, scalar first. Its errors are a turn about the body's three
        axes, in radians, so it has three rows in Q, R, P0 and every other covariance.
    state_bounds : dict, optional
        ``(low, high)`` for states by name or position, with None for no bound. Estimates, sigma
        points and particles stay within them.
    f_jacobian, h_jacobian : callable, optional
        The Jacobian of `f` or `h` with respect to the state, to use instead of the derived one.
    errors : list of Bias, Scale, Drift or Delay, default=()
        The sensors' errors. Every model takes this, and `with_errors` adds to it.

    See Also
    --------
    LinearModel : A model as matrices.

    Examples
    --------
    >>> import estimkit as ek
    >>> def spring(x, k):
    ...     return [x[1], -k * x[0]]
    >>> model = ek.Model(spring, lambda x: x[0], ["position", "velocity"],
    ...                  params={"k": 4.0}, continuous=True, dt=0.1)
    >>> ek.ExtendedKalmanFilter(model, Q=1e-4, R=0.01).predict([1.0, 0.98, 0.92]).shape
    (3, 2)
    """

    f: Callable[..., Any]
    h: Callable[..., Any] | Sensor | Sequence[Sensor]
    states: int | Sequence[str]
    _: KW_ONLY
    params: Mapping[str, Any] | None = None
    dt: Step | None = None
    continuous: bool = False
    substeps: int | None = None
    hold: str = "current"
    noise: Callable[..., Any] | None = None
    angle_states: Sequence[str | int] = ()
    angle_measurements: Sequence[str | int] = ()
    f_jacobian: Callable[..., Any] | None = None
    h_jacobian: Callable[..., Any] | None = None
    errors: Sequence[SensorError] = ()
    quaternion_states: Sequence[Sequence[str | int]] = ()
    quaternion_measurements: Sequence[Sequence[str | int]] = ()
    state_bounds: Mapping[Any, tuple[float | None, float | None]] | None = None

    def _given_sensors(self) -> Any:
        return self.h if are_sensors(self.h) else None

    def _describe(self, shape: Shape) -> ModelSpec:
        functions = {name: getattr(self, name) for name in ("f", "h", "f_jacobian", "h_jacobian")}
        if (sensors := self._given_sensors()) is not None:
            del functions["h"]
        for name, function in functions.items():
            if not callable(function) and (function is not None or name in ("f", "h")):
                raise ValueError(
                    f"{name} must be a function, not {type(function).__name__}. "
                    "For matrices, use LinearModel."
                )
        common = describe_common(self, name_states(self.states))
        substeps = None if self.substeps is None else check_count("substeps", self.substeps)
        if substeps not in (None, 1) and not self.continuous:
            raise ValueError(f"substeps={substeps} needs continuous=True.")
        spec = ModelSpec(
            **common,
            **functions,
            substeps=substeps,
            quaternion_measurements=self.quaternion_measurements,
        )
        return spec if sensors is None else with_sensors(spec, "h", sensors, shape)
