"""A model and its noise at one row, evaluated in Python."""

from typing import Any

import numpy as np

from estimkit._data.types import Array
from estimkit._kernels.sweep import DT
from estimkit._runtime.wiring import Port, Settings, Steps, Wiring
from estimkit.models._lowering.maps import LinearMap


class RowModel:
    """Values come from the user's own functions. Only Jacobians come from the compiler."""

    def __init__(self, plan: Any, settings: Settings, steps: Steps) -> None:
        self.lowered = lowered = plan.lowered
        self.now = np.zeros(lowered.n_now)
        self._wiring = Wiring(lowered, self.now)
        self._tables = self._wiring.load(settings, steps)

    def move_to(self, row: int, now: Array) -> None:
        self.now[:] = now
        for buffer, values in self._tables:
            buffer[...] = values[row].reshape(buffer.shape)

    @property
    def moves(self) -> bool:
        return self.now[DT] != 0 or not self.lowered.stands_still

    def _call(self, source: Any, x: Array) -> Array:
        return source.definition.body(x, self.now, self._wiring.params)

    def _value(self, port: Port, x: Array) -> Array:
        if isinstance(port.source, LinearMap):
            return port.evaluate(x[None])[0]
        return self._call(port.source, x)

    def _slope(self, port: Port, x: Array) -> Array:
        port.evaluate(x[None], jacobian=True)
        return port.J.copy()

    def f(self, x: Array) -> Array:
        return self._value(self._wiring.f, x)

    def h(self, x: Array) -> Array:
        return self._value(self._wiring.h, x)

    def F(self, x: Array) -> Array:
        return self._slope(self._wiring.f, x)

    def H(self, x: Array) -> Array:
        return self._slope(self._wiring.h, x)

    def Q(self, x: Array) -> Array:
        """What the step from x adds to the covariance."""
        lowered, noise = self.lowered, self._wiring.noise
        if lowered.Q_function is not None:
            noise.Q[...] = self._call(lowered.Q_function, x).reshape(noise.Q.shape)
        if lowered.noise is not None:
            return self._call(lowered.noise, x).reshape(noise.step_Q.shape)
        return noise.Q * (self.now[DT] / noise.per if noise.per else 1.0)

    def R(self, x: Array) -> Array:
        R, function = self._wiring.noise.R, self.lowered.R_function
        return R.copy() if function is None else self._call(function, x).reshape(R.shape)
