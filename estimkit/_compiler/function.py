"""A model function at an address: traced and compiled if possible, else a Python callback."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from estimkit._compiler.cache import CodeCache
from estimkit._compiler.call import Call, Definition
from estimkit._compiler.callback import Callback, differences
from estimkit._compiler.emit.llvm import MachineCode
from estimkit._compiler.emit.routines import compile_rows
from estimkit._compiler.native.struct import Routine
from estimkit._compiler.program import Program
from estimkit._compiler.trace import derivatives
from estimkit._compiler.trace.arrays import TracedArray, plain
from estimkit._compiler.trace.graph import TooLarge, Untraceable, needed
from estimkit._data.errors import ShapeError
from estimkit._data.types import Array


class _Compiled(NamedTuple):
    code: MachineCode
    pattern: Array | None
    value_reads: frozenset[tuple[str, int]]
    slope_reads: frozenset[tuple[str, int]]
    is_linear: bool


_CODE: CodeCache[_Compiled] = CodeCache(256)


class Function:
    """A definition, ready to be bound to buffers.

    Attributes
    ----------
    fallback : why it runs in Python, or None if it is compiled.
    pattern : the entries of the Jacobian that are always 0 or 1, and NaN elsewhere.
    """

    def __init__(self, definition: Definition, with_jacobian: bool) -> None:
        self.definition = definition
        self.with_jacobian = with_jacobian
        self.fallback: str | None = None
        self.pattern: Array = np.broadcast_to(np.nan, (definition.n_out, definition.n_in))
        self._compiled: _Compiled | None = None
        try:
            with np.errstate(all="ignore"):
                self._compiled = _compile(definition, with_jacobian)
        except ShapeError:
            raise
        except (Untraceable, TooLarge) as error:
            self.fallback = str(error)
        except Exception as error:
            cause = error.__cause__ or error.__context__
            untraceable = isinstance(cause, Untraceable)
            self.fallback = str(cause) if untraceable else f"tracing it raised {error!r}"
        else:
            if self._compiled.pattern is not None:
                self.pattern = self._compiled.pattern

    def bind(self, call: Call) -> Routine:
        if self._compiled is not None:
            return Routine(self._compiled.code, call)
        return Routine(Callback(self.definition, call, self.with_jacobian), call)

    def reads(self, slope: bool = False) -> frozenset[tuple[str, int]] | None:
        """The ("x" | "now" | "params", position) that the value, or the Jacobian, depends on."""
        if self._compiled is None:
            return None
        return self._compiled.slope_reads if slope else self._compiled.value_reads

    def is_linear(self) -> bool:
        """Whether it has one Jacobian at every state, and no jump. In Python, at a few probes."""
        if self._compiled is not None:
            return self._compiled.is_linear
        d = self.definition
        slopes = [differences(d, x, d.now, d.params) for x in _probes(d.n_in)]
        scale = np.abs(slopes[0]).max(axis=1, keepdims=True)
        return all((np.abs(slope - slopes[0]) <= 1e-6 * scale).all() for slope in slopes)


def trace(definition: Definition, with_jacobian: bool) -> Program:
    """From x, now and params to "out", and to "given" if a hand-written Jacobian is wanted."""

    def run(**inputs: Array) -> dict[str, Any]:
        args = [each.view(TracedArray) for each in inputs.values()]
        outputs = {"out": plain(definition.body(*args))}
        if with_jacobian and definition.jacobian is not None:
            for i, row in enumerate(plain(definition.jacobian(*args))):
                outputs[f"given {i}"] = row
        return outputs

    d = definition
    return Program.trace(run, x=d.n_in, now=len(d.now), params=len(d.params))


def _with_jacobian(program: Program) -> Program:
    def run(**inputs: Array) -> dict[str, Any]:
        outputs, x = program(**inputs), inputs["x"]
        values = outputs.pop("out")
        slopes = plain(derivatives.jacobian(x[0].graph, list(values), list(x)))
        for i, row in enumerate(outputs.values()):
            slopes[i, : len(row)] = row
        return {"out": values, "J": slopes.flat}

    return Program.trace(run, **dict(program.inputs))


def _compile(definition: Definition, with_jacobian: bool) -> _Compiled:
    traced = trace(definition, with_jacobian)

    def build() -> _Compiled:
        program = _with_jacobian(traced) if with_jacobian else traced
        code = compile_rows(program, Call.layout, by_row=("x", "out"))
        _check(definition, code, with_jacobian)
        values, slopes, pattern = program.output("out"), program.output("J"), None
        if with_jacobian:
            fixed = program.constants("J").reshape(-1, definition.n_in)
            pattern = np.where((fixed == 0) | (fixed == 1), np.abs(fixed), np.nan)
        nodes = program.nodes
        jumps = [p for p in needed(nodes, values) if nodes[p][0] in derivatives.JUMPS]
        is_linear = all(source != "x" for source, _ in program.reads([*slopes, *jumps]))
        return _Compiled(code, pattern, program.reads(values), program.reads(slopes), is_linear)

    return _CODE.get((traced, with_jacobian), build)


def _probes(n: int) -> Array:
    rng = np.random.default_rng(0)
    return np.array([rng.uniform(0.2, 0.9, n), rng.normal(0, 2, n), rng.uniform(2, 20, n)])


def _check(definition: Definition, code: MachineCode, with_jacobian: bool) -> None:
    """Compare with the Python function at a few states, skipping those that it refuses."""
    d = definition
    call = Call(
        x=_probes(d.n_in),
        now=d.now,
        params=d.params,
        out=np.empty((3, d.n_out)),
        J=np.empty((d.n_out, d.n_in * with_jacobian)),
    )
    Routine(code, call)()
    for x, result in zip(call.x, call.out, strict=True):
        try:
            expected: Any = np.asarray(d.body(x, d.now, d.params), dtype=np.float64)
        except Exception:
            continue
        finite = np.isfinite(expected)
        slack = 1e-7 * np.abs(expected[finite]) + 1e-11 * np.abs(expected[finite]).max(initial=0)
        if not (np.abs(result - expected)[finite] <= slack + 1e-300).all():
            raise Untraceable(
                "its compiled form gives other values than the function itself, as happens when "
                "it draws random numbers or keeps state between calls"
            )
