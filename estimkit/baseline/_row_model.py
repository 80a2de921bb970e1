"""A model and its noise at one row, evaluated in Python."""

from typing import Any

import numpy as np

from estimkit._data.types import Array
from estimkit._kernels.sweep import DT
from estimkit._runtime.failures import explain
from estimkit._runtime.model.gaps import whole_step
from estimkit._runtime.model.port import Port
from estimkit._runtime.wiring import Settings, Steps, Wiring
from estimkit.models._lowering.maps import LinearMap


class RowModel:
    """Values come from the user's own functions. The library supplies only Jacobians, and what
    filterpy has no counterpart of: integration, and the crossing of gaps.
    """

    def __init__(self, plan: Any, settings: Settings, steps: Steps) -> None:
        self.lowered = lowered = plan.lowered
        self.now = np.zeros(lowered.n_now)
        self._wiring = Wiring(lowered, self.now)
        self._step = None
        if lowered.gaps_matter or lowered.integrates_noise or lowered.trial is not None:
            self._x, self._moved = np.zeros((2, lowered.state_space.size))
            self._wiring.connect_noise(self._x, self._x)
            self._step, self._J = whole_step(self._wiring, self._x, self._moved)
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

    def _take_step(self, x: Array) -> bool:
        if self._step is None:
            return False
        self._x[:] = x
        if status := self._step():
            raise explain(status, "a row of the baseline", self._wiring)
        return True

    def f(self, x: Array) -> Array:
        return self._moved.copy() if self._take_step(x) else self._value(self._wiring.f, x)

    def h(self, x: Array) -> Array:
        return self._value(self._wiring.h, x)

    def F(self, x: Array) -> Array:
        return self._J.copy() if self._take_step(x) else self._slope(self._wiring.f, x)

    def H(self, x: Array) -> Array:
        return self._slope(self._wiring.h, x)

    def Q(self, x: Array) -> Array:
        """What the step from x adds to the covariance."""
        lowered, noise = self.lowered, self._wiring.noise
        if self._take_step(x):
            return noise.step_Q.copy()
        if lowered.Q_function is not None:
            noise.Q[...] = self._call(lowered.Q_function, x).reshape(noise.Q.shape)
        if lowered.noise is not None:
            return self._call(lowered.noise, x).reshape(noise.step_Q.shape)
        return noise.Q * (self.now[DT] / noise.per if noise.per else 1.0)

    def R(self, x: Array) -> Array:
        R, function = self._wiring.noise.R, self.lowered.R_function
        return R.copy() if function is None else self._call(function, x).reshape(R.shape)
