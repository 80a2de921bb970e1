"""A function of the state in runnable form: traced, or a product with stored matrices."""

import contextlib
import weakref
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from estimkit._compiler.call import Definition
from estimkit._compiler.fingerprint import IN_PYTHON
from estimkit._compiler.function import Function
from estimkit._compiler.snapshot import leaving_no_mark
from estimkit._compiler.trace.matrices import expm_stack
from estimkit._data.rows import Rows
from estimkit._data.types import Array
from estimkit._kernels.sweep import DT, INPUTS
from estimkit.models._lowering.arguments import UserFunction
from estimkit.models._lowering.equations import generator, split_exponential, spread_inputs

_WARNED: weakref.WeakSet[Any] = weakref.WeakSet()


@contextlib.contextmanager
def kept_in_python(functions: Sequence[Any]) -> Iterator[None]:
    """Maps that are made in this block from these functions are not compiled, and do not warn."""
    token = IN_PYTHON.set(tuple(functions))
    try:
        yield
    finally:
        IN_PYTHON.reset(token)


class TracedMap:
    """Compiles its definition on first use, with or without the Jacobian."""

    def __init__(self, role: str, definition: Definition, sources: Sequence[UserFunction]) -> None:
        self.role = role
        self.definition = definition
        self.n_out = definition.n_out
        self._sources = sources
        self._functions: dict[bool, Function] = {}
        self._kept = any(s.function is each for s in sources for each in IN_PYTHON.get())

    def function(self, with_jacobian: bool) -> Function:
        if with_jacobian not in self._functions:
            other = self._functions.get(not with_jacobian)
            # What stops the value from compiling stops the Jacobian, but not the other way round.
            shared = other and (with_jacobian or other.is_distrusted) and other.fallback
            function = Function(
                self.definition,
                with_jacobian,
                role=self.role,
                measured=self.role == "h",
                fallback="what it reads keeps changing" if self._kept else shared or None,
            )
            if other is not None:
                function.family = other.family = [other, function]
            self._functions[with_jacobian] = function
        return self._functions[with_jacobian]

    @property
    def pattern(self) -> Array:
        return self.function(True).pattern

    @property
    def fallback(self) -> str | None:
        return next((f.fallback for f in self._functions.values() if f.fallback), None)

    def is_linear(self) -> bool:
        function = self.function(True)
        if function.fallback is None:
            return function.is_linear()
        with leaving_no_mark(*(source.function for source in self._sources)):
            return function.is_linear()

    def is_steady(self, slope: bool = False) -> bool:
        """Whether the value, or the Jacobian, depends on nothing but dt and the parameters."""
        reads = self.function(slope).reads(slope)
        return reads is not None and all(r[0] == "params" or r == ("now", DT) for r in reads)

    def warn_of_fallback(self) -> None:
        """Once for each of the user's functions."""
        if self.fallback is None or self._kept:
            return
        key = self._sources[0].function if self._sources else self
        key = getattr(key, "__func__", key)
        with contextlib.suppress(TypeError):  # it cannot be referred to weakly
            if key in _WARNED:
                return
            _WARNED.add(key)
        next(f for f in self._functions.values() if f.fallback).warn()


class LinearMap:
    """y = J x + G now, where J and G come from matrices or stacks of them."""

    fallback = None

    def __init__(
        self, role: str, A: Array, B: Array | None, n_now: int, hold: str, continuous: bool
    ) -> None:
        self.role = role
        self.n_out = A.shape[-2]
        self.continuous = continuous
        self.stacks = {
            name: M for name, M in ((role, A), ("B", B)) if M is not None and M.ndim == 3
        }
        self._A, self._B = A, np.zeros((self.n_out, 0)) if B is None else B
        self._hold = hold
        self.n_drive = 0 if B is None else n_now
        self.pattern = np.full(A.shape[-2:], np.nan)
        if not continuous and A.ndim == 2:
            self.pattern = np.where((A == 0) | (A == 1), np.abs(A), np.nan)
        self.is_constant = not continuous and not self.stacks

    def matrices(self, dt: Any, rows: Rows | int) -> tuple[Array, Array]:
        """J and G for each of the rows, or for one row by number; just one if all are the same."""

        def pick(name: str, M: Array) -> Array:
            if M.ndim == 2:
                return M[None]
            return rows.per_row(name, M) if isinstance(rows, Rows) else entry(name, M, rows)

        A, B = pick(self.role, self._A), pick("B", self._B)
        if not self.continuous:
            J, G = A, spread_inputs(B, self._hold)
        else:
            lengths, which = (
                (dt, slice(None)) if self.stacks else np.unique(dt, return_inverse=True)
            )
            exponent = generator(A, B, lengths[:, None, None], self._hold)
            exponential = expm_stack(exponent)[which if len(lengths) > 1 else slice(None)]
            J, G = split_exponential(exponential, self.n_out, self._hold)
        if self.n_drive:
            G = np.concatenate([np.zeros((*G.shape[:2], INPUTS)), G], axis=-1)
        return np.ascontiguousarray(J), np.ascontiguousarray(G)

    def is_linear(self) -> bool:
        return True

    def is_steady(self, slope: bool = False) -> bool:
        return self._A.ndim == 2

    def warn_of_fallback(self) -> None:
        pass


def entry(name: str, stack: Array, row: int) -> Array:
    if row >= len(stack):
        raise ValueError(
            f"{name} is a stack of {len(stack)} matrices, so it has none for row {row}."
        )
    return stack[row : row + 1]
