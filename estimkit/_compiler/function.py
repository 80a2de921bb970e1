"""A model function at an address: traced and compiled if possible, else a Python callback."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple
from weakref import WeakKeyDictionary, WeakValueDictionary

import numpy as np

from estimkit._compiler import checks, slopes
from estimkit._compiler.cache import CodeCache
from estimkit._compiler.call import Call, Definition
from estimkit._compiler.callback import Callback, differences
from estimkit._compiler.emit.llvm import MachineCode
from estimkit._compiler.emit.routines import compile_rows
from estimkit._compiler.native.struct import Routine
from estimkit._compiler.operations import Loop
from estimkit._compiler.program import Program
from estimkit._compiler.trace import derivatives
from estimkit._compiler.trace.arrays import TracedArray, plain
from estimkit._compiler.trace.graph import LATEST, MAX_OPERATIONS, Graph, TooLarge, Untraceable
from estimkit._data.errors import FallbackWarning, ShapeError, callers_level
from estimkit._data.space import Space
from estimkit._data.types import Array


class UnrepeatableError(ValueError):
    """A model function gives other results for the same arguments."""


class _Compiled(NamedTuple):
    traced: Program
    program: Program
    code: MachineCode
    pattern: Array
    value_reads: frozenset[tuple[str, int]]
    slope_reads: frozenset[tuple[str, int]]
    is_linear: bool
    may_step: bool  # whether fine steps could hide a slope
    stepped: frozenset[int]  # the entries of x in which they do

    @property
    def has_plain_slopes(self) -> bool:
        """Whether it has a Jacobian that is all derived, from a record with no loops."""
        is_mended = any(name == "P" for name, _ in self.slope_reads)
        has_loops = any(type(node[0]) is Loop for node in self.traced.nodes)
        is_derived = len(self.traced.outputs) == 1 and len(self.program.outputs) == 2
        return is_derived and not (is_mended or has_loops)


_CODE: CodeCache[_Compiled] = CodeCache(256)
Bound = WeakKeyDictionary[Call, tuple["Function", _Compiled]]
_BOUND: WeakValueDictionary[int, Bound] = WeakValueDictionary()


def bound_to(now: Array) -> list[tuple[Call, Function, _Compiled]]:
    """The compiled calls that read this clock: those of one engine, and of its members."""
    return [(call, *each) for call, each in list(_BOUND.get(id(now), {}).items())]


def is_current(now: Array) -> bool:
    """Whether no function has been replaced since it was bound to this clock."""
    return not Function.revisions or all(f._compiled is code for _, f, code in bound_to(now))


class Function:
    """A definition, ready to be bound to buffers.

    `measured` says that its value is compared with data, so that it is useless without a slope.
    With a `fallback`, it is not compiled.

    Attributes
    ----------
    fallback : why it runs in Python, or None if it is compiled.
    pattern : the entries of the Jacobian that are always 0 or 1, and NaN elsewhere.
    family : the functions of the same definition, which lose trust together.
    is_distrusted : whether it was compiled, and then found to differ from Python.
    revisions : how often any function has been replaced. Routines bound before may be stale.
    """

    revisions: ClassVar[int] = 0

    def __init__(
        self,
        definition: Definition,
        with_jacobian: bool,
        *,
        role: str = "A model function",
        measured: bool = False,
        fallback: str | None = None,
    ) -> None:
        self.definition = definition
        self.with_jacobian = with_jacobian
        self.role = role
        self.measured = measured and with_jacobian
        self.fallback = fallback
        self.family = [self]
        self.is_distrusted = False
        self._compiled: _Compiled | None = None
        self._is_slow = False
        LATEST.drew = False
        try:
            if fallback is None:
                with np.errstate(all="ignore"):
                    self._compiled = self._compile(trace(definition, with_jacobian))
        except (ShapeError, UnrepeatableError):
            raise
        except (Untraceable, TooLarge) as error:
            self.fallback = str(error)
        except Exception as error:
            self.fallback = f"tracing it raised {error!r}"
        if LATEST.drew:
            self._compiled, self.fallback = None, "it draws random numbers"

    def _compile(self, traced: Program, may_shorten: bool = True) -> _Compiled:
        key = (traced, self.with_jacobian, self.measured, self._space.code.tobytes())
        try:
            return _CODE.get(key, lambda: self._build_and_check(traced))
        except TooLarge:
            if not may_shorten:
                raise
        # The Jacobian was too large. With less room, the tracer records a long loop as a loop.
        shorter = trace(self.definition, self.with_jacobian, len(traced.nodes) // 4)
        return self._compile(shorter, may_shorten=False)

    @property
    def _space(self) -> Space:
        return self.definition.space or Space(self.definition.n_out)

    @property
    def pattern(self) -> Array:
        if self._compiled is None:
            return np.broadcast_to(np.nan, (self.definition.n_out, self.definition.n_in))
        return self._compiled.pattern

    @property
    def program(self) -> Program | None:
        """From "x", "now" and "params" to "out", and with "P" to "J". None if it runs in Python."""
        return self._compiled and self._compiled.program

    def bind(self, call: Call, P: Array | None = None) -> Routine:
        """P is the buffer that holds the covariance of x, which sizes any differences."""
        compiled, n = self._compiled, self.definition.n_in
        if compiled is None:
            callback = Callback(self.definition, call, self.with_jacobian, self.measured)
            callback.P = P
            return Routine(callback, call)
        if any(name == "P" for name, _ in compiled.slope_reads):
            call.P = P if P is not None and P.shape == (n, n) else np.zeros((n, n))
        bound = _BOUND.setdefault(id(call.now), WeakKeyDictionary())
        bound[call] = (self, compiled)
        call.__dict__["bound"] = bound  # it lives as long as its calls do
        return Routine(compiled.code, call)

    def reads(self, slope: bool = False) -> frozenset[tuple[str, int]] | None:
        """The (input, position) pairs that the value, or the Jacobian, depends on."""
        if self._compiled is None:
            return None
        return self._compiled.slope_reads if slope else self._compiled.value_reads

    def is_linear(self) -> bool:
        """Whether it has one Jacobian at every state, and no jump. In Python, at a few probes."""
        if self._compiled is not None:
            return self._compiled.is_linear
        d = self.definition
        found = [differences(d, x, d.now, d.params) for x in checks.probes(d.n_in)]
        scale = np.abs(found[0]).max(axis=1, keepdims=True)
        return all((np.abs(slope - found[0]) <= 1e-6 * scale).all() for slope in found)

    def review(self, call: Call, compiled: _Compiled, where: Callable[[], str]) -> bool:
        """Compare a bound call with Python at the point that it holds. False if it is now stale."""
        if compiled is not self._compiled:
            return False
        finite = np.isfinite(call.x).all(axis=1)
        failed = finite & ~np.isfinite(call.out).all(axis=1)
        if not finite.any() or (self._is_slow and not failed.any()):
            return True
        x = call.x[np.argmax(failed if failed.any() else finite)]
        point = checks.Point(self.definition, compiled.code, self.with_jacobian, x, call)
        # An engine holds zeros in the buffers of routines that it has not yet run.
        agrees = point.agrees(may_raise=not x.any())
        self._is_slow = point.is_slow
        if not agrees:
            for each in self.family:
                each._compiled, each.is_distrusted = None, True
                each.fallback = (
                    f"its compiled form gave other values than the function itself at {where()}"
                )
        elif compiled.may_step and not (stepped := point.stepped()) <= compiled.stepped:
            self._compiled = self._build(compiled.traced, compiled.stepped | stepped)
        else:
            return True
        Function.revisions += 1
        return False

    def warn(self) -> None:
        if self.fallback:
            message = f"{self.role} runs in Python, which is slower, because {self.fallback}."
            warnings.warn(message, FallbackWarning, stacklevel=callers_level())

    def _build(self, traced: Program, stepped: frozenset[int]) -> _Compiled:
        d, program = self.definition, traced
        if self.with_jacobian:
            program = slopes.with_jacobian(traced, self._space, self.measured, stepped)
        code = compile_rows(program, Call.layout, by_row=("x", "out"))
        values, J = program.output("out"), program.output("J")
        pattern = np.broadcast_to(np.nan, (d.n_out, d.n_in))
        if self.with_jacobian:
            fixed = program.constants("J").reshape(-1, d.n_in)
            pattern = np.where((fixed == 0) | (fixed == 1), np.abs(fixed), np.nan)
        state = {("x", j): 1 for j in range(d.n_in)}
        has_jumps = derivatives.may_jump(traced, state, traced.output("out"))
        varies = derivatives.reach(program, state)
        # A slope that was written by hand, or frozen on purpose, is meant to be as it is.
        derived = len(traced.outputs) == 1 and all(node[0] != "freeze" for node in traced.nodes)
        return _Compiled(
            traced,
            program,
            code,
            pattern,
            program.reads(values),
            program.reads(J),
            is_linear=not has_jumps and not any(varies[p] for p in J),
            may_step=self.with_jacobian and has_jumps and derived,
            stepped=stepped,
        )

    def _build_and_check(self, traced: Program) -> _Compiled:
        d, compiled = self.definition, self._build(traced, frozenset())
        points = [
            checks.Point(d, compiled.code, self.with_jacobian, x, d) for x in checks.probes(d.n_in)
        ]
        for point in points:
            # At a made-up state, Python may never leave a loop that the compiled form gave up on.
            if np.isfinite(point.value).all() and not point.agrees(may_raise=True):
                raise Untraceable(
                    "its compiled form gives other values than the function itself, as happens "
                    "when it draws random numbers or keeps state between calls"
                )
            self._is_slow = point.is_slow
            if self._is_slow:
                break
        if trace(d, self.with_jacobian) != traced:
            raise UnrepeatableError(
                f"{self.role} gives different results for the same arguments: on one of its "
                "branches it draws random numbers, or keeps something between calls. Leave the "
                "noise out of it; the filter adds Q and R itself."
            )
        if compiled.may_step and (stepped := frozenset().union(*(p.stepped() for p in points))):
            return self._build(traced, stepped)
        return compiled


def trace(definition: Definition, with_jacobian: bool, limit: int = MAX_OPERATIONS) -> Program:
    """From x, now and params to "out", and to the rows of a hand-written Jacobian if wanted."""

    def run(**inputs: Array) -> dict[str, Any]:
        args = [each.view(TracedArray) for each in inputs.values()]
        outputs = {"out": plain(definition.body(*args))}
        if with_jacobian and definition.jacobian is not None:
            for i, row in enumerate(plain(definition.jacobian(*args))):
                outputs[f"given {i}"] = row
        return outputs

    d = definition
    return Program.trace_into(Graph(limit), run, x=d.n_in, now=len(d.now), params=len(d.params))
