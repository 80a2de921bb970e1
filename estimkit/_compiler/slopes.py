"""The Jacobian that a filter needs, which is not always the derivative of the branch taken.

There are three exceptions, and in each the slope comes from differences that span the trouble:

- A narrow special case, such as `if abs(w) < 1e-9: return straight_line`, gives the right value
  but has lost its dependence on w.
- Steps too fine to matter, as bisection leaves, have no slope although their outline does.
- A measurement made only of steps would never be heeded. It gets its slope across the state's
  uncertainty, as it would from sigma points.
"""

import functools
import math
from collections.abc import Collection
from typing import Any

import numpy as np

from estimkit._compiler import ladder
from estimkit._compiler.operations import repeat
from estimkit._compiler.program import Program
from estimkit._compiler.trace import derivatives
from estimkit._compiler.trace.arrays import plain, traced
from estimkit._compiler.trace.graph import Graph, Scalar, apply, needed, select
from estimkit._data.space import Space, wrap
from estimkit._data.types import Array

_NARROW = 1e-2  # a comparison with a bound below this may guard a special case
_MAGNITUDES = ("fabs", "sqrt", "hypot")


def with_jacobian(
    program: Program, space: Space, measured: bool = False, stepped: Collection[int] = ()
) -> Program:
    """Adds the output "J", and the input "P", the covariance of x, which sizes any differences.

    `stepped` lists the entries of x in which the function is known to have fine steps.
    """
    graph, sizes = Graph(), dict(program.inputs)
    inputs = {k: [graph.add("load", k, i) for i in range(size)] for k, size in sizes.items()}
    n, outputs = sizes["x"], program.output("out")
    columns = derivatives.reach(program, {("x", j): 1 << j for j in range(n)}, by_slope=True)
    if derivatives.is_cheaper_backward(program, columns, outputs):
        values = derivatives.forward(graph, program, inputs, {}, outputs)[0]
        slopes = derivatives.backward(program, values, columns, outputs)
        entries = [
            [slopes.get(("x", j), {}).get(i, 0.0) for j in range(n)] for i in range(len(outputs))
        ]
    else:
        seeds = {("x", j): {j: 1.0} for j in range(n)}
        values, tangents = derivatives.forward(graph, program, inputs, seeds, outputs)
        entries = [[tangents[p].get(j, 0.0) for j in range(n)] for p in outputs]
    J = plain(entries)
    given = [positions for name, positions in program.outputs if name != "out"]

    graph.limit = math.inf
    mender = _Mender(graph, program, inputs, values, space)
    open_to_mend = mender.reads(outputs)
    for i, row in enumerate(given):
        J[i, : len(row)], open_to_mend[i, : len(row)] = [values[p] for p in row], False
    flat = [not columns[p] for p in outputs]
    mender.span_narrow_cases(J, open_to_mend, columns, stepped)
    if measured:
        mender.span_uncertainty(J, open_to_mend & np.array(flat)[:, None])
    return Program.of(graph, {**sizes, "P": n * n}, {"out": mender.value, "J": J.flat})


@functools.lru_cache(maxsize=8)
def along_a_direction(program: Program) -> Program:
    """Adds the input "direction", and the output "slope": J direction, with nothing mended."""
    graph, sizes = Graph(math.inf), dict(program.inputs)
    sizes["direction"], outputs = sizes["x"], program.output("out")
    inputs = {k: [graph.add("load", k, i) for i in range(size)] for k, size in sizes.items()}
    seeds = {("x", j): {0: each} for j, each in enumerate(inputs["direction"])}
    values, tangents = derivatives.forward(graph, program, inputs, seeds, outputs)
    slopes = [tangents[p].get(0, 0.0) for p in outputs]
    return Program.of(graph, sizes, {"out": [values[p] for p in outputs], "slope": slopes})


class _Mender:
    def __init__(
        self,
        graph: Graph,
        program: Program,
        inputs: dict[str, Any],
        values: list[Any],
        space: Space,
    ) -> None:
        self.graph, self.program, self.inputs, self.values = graph, program, inputs, values
        self.space, self.x = space, inputs["x"]
        self.value = plain([values[p] for p in program.output("out")])
        self._reach = derivatives.reach(program, {("x", j): 1 << j for j in range(len(self.x))})

    def reads(self, positions: Collection[int]) -> Array:
        """For each of these nodes, which entries of x it depends on."""
        n = len(self.x)
        return np.array([[self._reach[p] >> j & 1 for j in range(n)] for p in positions], bool)

    def variance(self, j: int) -> Scalar:
        return self.graph.add("load", "P", j * (len(self.x) + 1))

    def change(self, rows: Array, moves: dict[int, Any]) -> Any:
        """Of these outputs, when some entries of x are moved."""
        x = [entry + moves.get(j, 0.0) for j, entry in enumerate(self.x)]
        moved = plain(self.program(**{**self.inputs, "x": x})["out"])
        change = traced(moved[rows] - self.value[rows])
        return np.where(self.space.is_curved[rows], wrap(change), change)

    def span_uncertainty(self, J: Array, entries: Array) -> None:
        for j in np.flatnonzero(entries.any(axis=0)).tolist():
            rows = np.flatnonzero(entries[:, j])
            step = ladder.SPAN * ladder.deviation(self.x[j], self.variance(j))
            slope = (self.change(rows, {j: step}) - self.change(rows, {j: -step})) / (2 * step)
            known = traced(J[rows, j])
            J[rows, j] = np.where((known == 0) & np.isfinite(slope), slope, known)

    def span_narrow_cases(
        self, J: Array, entries: Array, moving: list[Any], stepped: Collection[int]
    ) -> None:
        """One loop over the columns, which runs only while x is in such a case.

        For each node, `moving` has a bit for each entry of x in which it has a slope.
        """
        program, outputs = self.program, self.program.output("out")
        wanted: dict[int, Any] = dict.fromkeys(stepped, 1.0)
        guards = {}
        for position, tested, inside in self._narrow_cases(moving):
            guards[position] = 1
            for j in (j for j in range(len(self.x)) if moving[tested] >> j & 1):
                wanted[j] = apply("or", wanted.get(j, 0.0), inside)
        guarded = derivatives.reach(program, {}, guards) if wanted else []
        rows = np.flatnonzero([bool(wanted and (stepped or guarded[p])) for p in outputs])
        columns = [j for j in sorted(wanted) if entries[rows, j].any()]
        if not columns:
            return
        block = J[np.ix_(rows, np.array(columns))]

        def next_column(state: list[Any]) -> list[Any]:
            _, k, *mended = state
            here = [abs(k - i) < 0.5 for i in range(len(columns))]

            def pick(options: Any) -> Any:
                picked: Any = 0.0
                for is_here, option in zip(here, options, strict=True):
                    picked = select(is_here, option, picked)
                return picked

            x = pick([self.x[j] for j in columns])
            slope = ladder.record(
                self.graph,
                lambda step: self.change(
                    rows,
                    {j: select(is_j, step, 0.0) for j, is_j in zip(columns, here, strict=True)},
                ),
                traced(self.value[rows]),
                traced(plain([pick(row) for row in block])),
                x,
                ladder.deviation(x, pick([self.variance(j) for j in columns])),
                pick([wanted[j] for j in columns]),
            )
            old = traced(plain(mended).reshape(block.shape))
            new = np.where(traced(plain(here)), slope[:, None], old)
            return [k + 1 < len(columns), k + 1, *new.flat]

        any_wanted = functools.reduce(lambda a, b: apply("or", a, b), [wanted[j] for j in columns])
        mended = repeat(self.graph, next_column, [any_wanted, 0.0, *block.flat])[2:]
        where = np.ix_(rows, np.array(columns))
        J[where] = np.where(entries[where], plain(mended).reshape(block.shape), block)

    def _narrow_cases(self, moving: list[Any]) -> list[tuple[int, int, Any]]:
        """(a comparison, its side that moves with x, whether x is within the narrow case)."""
        nodes, cases = self.program.nodes, []
        for position in needed(nodes, self.program.output("out")):
            name, *sides = nodes[position]
            if name not in ("lt", "le", "eq", "ne") or sides[0] == sides[1]:
                continue
            for tested, other in (sides, sides[::-1]):
                value, bound = self.values[tested], self.values[other]
                if not moving[tested]:
                    continue
                if name in ("eq", "ne"):
                    cases.append((position, tested, value == bound))
                elif not moving[other] and (type(bound) is Scalar or abs(bound) <= _NARROW):
                    inside = (abs(value) <= abs(bound)) & (abs(bound) <= _NARROW)
                    if self._is_magnitude(tested):
                        cases.append((position, tested, inside))
                    elif type(bound) is Scalar or bound:  # a bare sign test has no narrow side
                        cases.append((position, tested, inside & (bound != 0.0)))
        return cases

    def _is_magnitude(self, position: int) -> bool:
        name, *args = self.program.nodes[position]
        while name == "add" and self._is_magnitude(args[1]):
            name, *args = self.program.nodes[args[0]]
        return name in _MAGNITUDES or (name == "mul" and args[0] == args[1])
