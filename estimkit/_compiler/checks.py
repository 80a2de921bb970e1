"""Comparing machine code with the Python function, and its Jacobian with its own values."""

import time
from typing import Any

import numpy as np

from estimkit._compiler import ladder
from estimkit._compiler.call import Call, Definition
from estimkit._compiler.emit.llvm import MachineCode
from estimkit._compiler.native.struct import Routine
from estimkit._data.types import Array

_SLOW = 0.05  # seconds; a function that takes longer in Python is compared at one point only


def probes(n: int) -> Array:
    """A few made-up states."""
    rng = np.random.default_rng(0)
    return np.array([rng.uniform(0.2, 0.9, n), rng.normal(0, 2, n), rng.uniform(2, 20, n)])


class Point:
    """Compiled code at one state. `at` has the `now` and the `params`."""

    def __init__(
        self, definition: Definition, code: MachineCode, with_jacobian: bool, x: Array, at: Any
    ) -> None:
        self._body, self._n_out, self._x = definition.body, definition.n_out, x.copy()
        n = len(x) * with_jacobian
        self._call = Call(
            now=at.now.copy(),
            params=at.params.copy(),
            J=np.empty((self._n_out, n)),
            P=np.zeros((n, n)),
        )
        self._routine = Routine(code, self._call)
        self.value = self._at(self._x[None])[0]
        self._J = self._call.J.copy()
        self.is_slow = False

    def _at(self, states: Array) -> Array:
        self._call.x, self._call.out = states, np.empty((len(states), self._n_out))
        self._routine()
        return self._call.out

    def agrees(self, may_raise: bool) -> bool:
        """Whether Python gives the same, to within what rounding can explain.

        Where Python raises, the code must give NaN, unless the point `may_raise`.
        """
        call, value = self._call, self.value
        with np.errstate(all="ignore"):
            try:
                began = time.thread_time()
                expected = np.asarray(self._body(self._x, call.now, call.params), np.float64)
                self.is_slow = time.thread_time() - began > _SLOW
            except (Exception, SystemExit):
                return may_raise or not np.isfinite(value).all()
            error = np.abs(value - expected)
            if (error <= 1e-12 * np.abs(value)).all() and np.isfinite(value).all():
                return True
            finite = np.isfinite(expected)
            if not may_raise and np.isfinite(value[~finite]).any():
                return False
            size = np.abs(expected[finite])
            slack = 1e-7 * size + 1e-11 * size.max(initial=0) + 1e-300
            if (error[finite] <= slack).all():
                return True
            # Cancellation, or the edge of a step, shows as a large response to a tiny nudge.
            nudges = np.random.default_rng(0).uniform(-1e-13, 1e-13, (16, len(self._x)))
            moved = np.nan_to_num(np.abs(self._at(self._x * (1 + nudges)) - value))
            return bool((error[finite] <= slack + 2 * moved.max(axis=0)[finite]).all())

    def stepped(self) -> frozenset[int]:
        """The entries of x in which fine steps add up to a slope that the Jacobian lacks."""
        x, found = self._x, []
        if not np.isfinite(self.value).all():
            return frozenset()
        with np.errstate(all="ignore"):
            sizes = np.maximum(np.abs(x), 1.0)
            steps = np.diag(1e-4 * sizes)
            across = (self._at(x + steps) - self._at(x - steps)).T / (2e-4 * sizes)
            off = (
                np.abs(across - self._J)
                > 1e-4 * np.abs(across) + 1e-9 * np.abs(self.value)[:, None] / sizes
            )
            for j in np.flatnonzero(off.any(axis=0)).tolist():
                axis, known = np.eye(len(x))[j : j + 1], self._J[:, j]
                slope = ladder.descend(
                    lambda step, axis=axis: self._at(x + step * axis)[0] - self.value,  # type: ignore[misc]
                    self.value, known, x[j], 2e-4 * sizes[j],
                )  # fmt: skip
                if (off[:, j] & (slope != known)).any():
                    found.append(j)
        return frozenset(found)
