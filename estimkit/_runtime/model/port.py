"""One of a model's functions, on the buffers of one run."""

from typing import TYPE_CHECKING

import numpy as np

from estimkit._compiler.call import Call
from estimkit._compiler.callback import Callback
from estimkit._compiler.native.struct import Routine
from estimkit._data.errors import FilterError
from estimkit._data.types import Array
from estimkit._kernels.linear import apply_linear
from estimkit._kernels.status import TOO_MANY_STEPS
from estimkit.models._lowering.maps import LinearMap, TracedMap

if TYPE_CHECKING:
    from estimkit._runtime.wiring import Wiring


class Port:
    """One map on one wiring's buffers. `J` is where a routine leaves the Jacobian."""

    reads_all = False  # whether it may read more of the states than its source does

    def __init__(self, source: LinearMap | TracedMap, wiring: "Wiring") -> None:
        self.source = source
        self._now, self._params, self._callbacks = wiring.now, wiring.params, wiring.callbacks
        self._n = wiring.lowered.state_space.size
        self._J: Array | None = None
        self.G = np.zeros((source.n_out, source.n_drive if isinstance(source, LinearMap) else 0))
        self._calls: list[Call] = []
        if isinstance(source, LinearMap) and source.is_constant:
            self.J[...], self.G[...] = (M[0] for M in source.matrices(None, 0))

    @property
    def J(self) -> Array:
        if self._J is None:
            self._J = np.zeros((self.source.n_out, self._n))
        return self._J

    @property
    def pattern(self) -> Array:
        """The entries of J that never change, and NaN for the others."""
        return self.source.pattern

    def bind(self, x: Array, out: Array, jacobian: bool = False, P: Array | None = None) -> Routine:
        """A routine from x, a state or one state a row, to `out`. P sizes finite differences."""
        return self.bind_to(x, out, self.J if jacobian else None, P)

    def bind_to(self, x: Array, out: Array, J: Array | None, P: Array | None = None) -> Routine:
        x = x.reshape(-1, self._n)
        call = Call(x=x, now=self._now, params=self._params, out=out.reshape(len(x), -1))
        self._calls.append(call)
        source = self.source
        if isinstance(source, LinearMap):
            call.J, call.G = self.J, self.G
            entries = max(int(np.count_nonzero(source.pattern)), source.n_out, self._n)
            cost = len(x) * entries + self.G.size
            return apply_linear.bind_small(call, cost, J=source.pattern)
        if J is not None:
            call.J = J
        routine = source.function(J is not None).bind(call, P)
        if isinstance(routine.code, Callback):
            self._callbacks.append(routine.code)
        return routine

    def evaluate(self, x: Array, jacobian: bool = False) -> Array:
        """The map at each row of x, from Python. With `jacobian`, J is left at the last row."""
        if isinstance(self.source, LinearMap):
            return x @ self.J.T + self.G @ self._now[: self.G.shape[1]]
        x, out = np.array(x, dtype=np.float64, order="C"), np.empty((len(x), self.source.n_out))
        call = Call(x=x, now=self._now, params=self._params, out=out)
        if jacobian:
            call.J = self.J
        routine = self.source.function(jacobian).bind(call)
        if routine():
            raise routine.code.error
        return out

    def complaint(self) -> str | None:
        """What was not finite in the last call. If the function raises there, so does this."""
        if isinstance(self.source, LinearMap):
            return None
        body, role = self.source.definition.body, self.source.role
        for call in self._calls:
            for x, out in zip(call.x, call.out, strict=True):
                if np.isfinite(x).all() and not np.isfinite(out).all():
                    with np.errstate(all="ignore"):
                        body(x, self._now, self._params)
                    return f"{role} returned NaN or infinity for the state {_short(x)}"
            if "J" in call.__dict__ and not np.isfinite(call.J).all():
                return (
                    f"The Jacobian of {role} is NaN or infinite for the state {_short(call.x[-1])}"
                )
        return None


class RoutinePort(Port):
    """A map that kernels build from its source, so that only its routine can evaluate it."""

    reads_all = True

    def __init__(self, source: LinearMap | TracedMap, wiring: "Wiring", n_out: int) -> None:
        super().__init__(source, wiring)
        self._wiring, self._n_out = wiring, n_out
        self._evaluators: dict[tuple[int, bool], tuple[Routine, Array, Array]] = {}

    def evaluate(self, x: Array, jacobian: bool = False) -> Array:
        if (key := (len(x), jacobian)) not in self._evaluators:
            points, out = np.zeros(x.shape), np.zeros((len(x), self._n_out))
            self._evaluators[key] = self.bind(points, out, jacobian), points, out
        routine, points, out = self._evaluators[key]
        points[...] = x
        if (status := routine()) == TOO_MANY_STEPS:
            raise FilterError("A step could not be integrated in 200,000 substeps.")
        if status:
            self._wiring.raise_model_error()
        return out.copy()


def repeated(pattern: Array) -> Array:
    """The pattern of any product of matrices that each have this one."""
    reach = (pattern != 0) * 1.0
    for _ in range(len(pattern).bit_length()):
        reach = (reach + reach @ reach > 0) * 1.0
    result = np.where(reach > 0, np.nan, 0.0)
    stays = np.flatnonzero((pattern.diagonal() == 1) & ((reach * reach.T).sum(axis=1) == 1))
    result[stays, stays] = 1.0
    return result


def _short(x: Array) -> str:
    return np.array2string(x, precision=6, threshold=12, separator=", ")
