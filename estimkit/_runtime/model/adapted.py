"""f or h, for a model with quaternions, or with noise that its functions take."""

from typing import TYPE_CHECKING, Any

import numpy as np

from estimkit._compiler.native.struct import Routine
from estimkit._data.space import Space
from estimkit._data.types import Array
from estimkit._kernels import adapters
from estimkit._runtime.model.port import RoutinePort

if TYPE_CHECKING:
    from estimkit._runtime.model.port import Port
    from estimkit._runtime.wiring import Wiring


def adapt(port: "Port", wiring: "Wiring", is_step: bool) -> "Port":
    lowered = wiring.lowered
    space = lowered.state_space if is_step else lowered.measurement_space
    redraws = is_step and bool(lowered.equations.noises)
    if redraws or len(space.turns) or len(lowered.state_space.turns):
        return _AdaptedPort(port, wiring, space, redraws)
    return port


def tangent(state_space: Space, space: Space, by_entry: Array, J: Array, **fields: Any) -> Routine:
    return adapters.to_tangent.bind(
        adapters.Tangent(
            state_space=state_space.code,
            space=space.code,
            by_entry=by_entry,
            halfway=np.zeros((space.size, state_space.n_dims)),
            J=J,
            **fields,
        )
    )


class _AdaptedPort(RoutinePort):
    def __init__(self, inner: "Port", wiring: "Wiring", space: Space, redraws: bool) -> None:
        super().__init__(inner.source, wiring, space.size)
        self._inner, self._space, self._redraws = inner, space, redraws
        self._states = wiring.lowered.state_space
        self._turns = bool(len(space.turns) or len(self._states.turns))

    @property
    def J(self) -> Array:
        if self._J is None:
            shape = (self._space.n_dims, self._states.n_dims)
            self._J = np.zeros(shape) if self._turns else self._inner.J
        return self._J

    @property
    def pattern(self) -> Array:
        known = _by_dimension(_by_dimension(self._inner.pattern, self._space).T, self._states).T
        if self._redraws:
            lowered, same = self._wiring.lowered, np.eye(len(known))
            same[lowered.w_at + lowered.n_w :][: lowered.n_v] = 0.0
            known[lowered.w_at :][: lowered.n_w + lowered.n_v] = 0.0
            known = np.where(known == same, known, np.nan) if lowered.n_v else known
        return np.ascontiguousarray(known)

    def bind(self, x: Array, out: Array, jacobian: bool = False, P: Array | None = None) -> Routine:
        wiring, routine = (
            self._wiring,
            self._inner.bind(x, out, jacobian, None if self._turns else P),
        )
        x, out = x.reshape(-1, self._states.size), out.reshape(-1, self._space.size)
        if jacobian and self._turns:
            ends = {"x": x[-1], "y": out[-1], "function": routine}
            routine = tangent(self._states, self._space, self._inner.J, self.J, **ends)
        if not self._redraws:
            return routine
        lowered = wiring.lowered
        return adapters.redraw.bind(
            adapters.Redraw(
                function=routine,
                now=wiring.now,
                stands_still=lowered.n_v > 0,
                x=x,
                out=out,
                J=self.J if jacobian else np.zeros((0, 0)),
                n_w=lowered.n_w,
                n_v=lowered.n_v,
                n_later=len(lowered.free),
            )
        )

    def complaint(self) -> str | None:
        return self._inner.complaint()


def _by_dimension(pattern: Array, space: Space) -> Array:
    """Its rows. Any of a quaternion's entries may matter to all of its dimensions."""
    pattern = pattern.copy()
    for each in space.turns:
        pattern[each] = np.where((pattern[each] != 0).any(axis=0), np.nan, 0.0)
    return pattern[space.entries]
