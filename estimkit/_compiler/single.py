"""What must change in a computation that was written for float64, for it to work in float32."""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from estimkit._compiler import ladder
from estimkit._compiler.operations import Item, Loop, repeat
from estimkit._compiler.program import Program
from estimkit._compiler.trace.graph import Graph, apply, select

_SINGLE = np.finfo(np.float32)
_DIGITS = math.log(_SINGLE.eps) / math.log(ladder.EPSILON)
_TINY = 1e-36  # its reciprocal, and small multiples of that, are still finite
_ROUNDINGS = {k * ladder.EPSILON: k * float(_SINGLE.eps) for k in ladder.ROUNDINGS}


def allowance(value: float) -> float:
    """A kernel's tiny numbers allow for rounding. Each keeps the same share of the digits."""
    return max(value**_DIGITS, _TINY) if 0 < value < 1e-7 else value


def _in_range(value: float) -> float:
    """So that a guard such as 1e-300 is not zero, nor a bound such as 1e99 infinite."""
    if value == 0 or not math.isfinite(value):
        return value
    return math.copysign(min(max(abs(value), float(_SINGLE.tiny)), float(_SINGLE.max)), value)


@functools.lru_cache(maxsize=32)
def for_single(program: Program) -> Program:
    graph, sizes = Graph(math.inf), dict(program.inputs)
    inputs = {k: [graph.add("load", k, i) for i in range(size)] for k, size in sizes.items()}
    return Program.of(graph, sizes, _record(graph, program, inputs))


def _record(graph: Graph, program: Program, inputs: Mapping[str, Any]) -> dict[str, list[Any]]:
    values: list[Any] = []
    for op, *args in program.nodes:
        if op == "const":
            value = float.fromhex(args[0])
            values.append(_ROUNDINGS.get(value) or _in_range(value))
        elif op == "load":
            values.append(inputs[args[0]][args[1]])
        elif type(op) is Item:
            values.append(values[args[0]][op.entry])
        elif type(op) is Loop:
            values.append(_until_it_repeats(graph, op, [values[p] for p in args]))
        else:
            values.append(apply(op, *[values[p] for p in args]))
    return {name: [values[p] for p in positions] for name, positions in program.outputs}


def _until_it_repeats(graph: Graph, loop: Loop, args: Sequence[Any]) -> list[Any]:
    """A tolerance may be beyond float32's reach. The loop then goes round the few numbers nearest
    to its answer for ever, so it ends when Brent's method finds such a cycle."""
    n, watched = loop.size, _deciding(loop)

    def turn(state: list[Any]) -> list[Any]:
        new = _record(graph, loop.body, {"state": state[:n], "outer": args[n:]})["state"]
        if not watched:
            return new
        turns, due, *kept = state[n:]
        pairs = [(new[i], before) for i, before in zip(watched, kept, strict=True)]
        moves = functools.reduce(functools.partial(apply, "or"), [apply("ne", *p) for p in pairs])
        is_due = apply("eq", turns, due)
        counts = [turns + 1.0, select(is_due, 2.0 * due, due)]
        return [
            apply("and", new[0], moves),
            *new[1:],
            *counts,
            *(select(is_due, *p) for p in pairs),
        ]

    extra = [1.0, 1.0, *[math.nan] * len(watched)] if watched else []
    return repeat(graph, turn, [*args[:n], *extra])


def _deciding(loop: Loop) -> list[int]:
    """The entries of the state that its end depends on, or none if one of them is a counter."""
    body, ends = loop.body, loop.body.output("state")
    found, waiting = set(), [0]
    while waiting:
        if (i := waiting.pop()) not in found:
            found.add(i)
            waiting += [j for name, j in body.reads([ends[i]]) if name == "state"]
            op, *args = body.nodes[ends[i]]
            if op in ("add", "sub", "div"):
                sides = sorted((body.nodes[p] for p in args), key=lambda node: node[0] == "const")
                if sides[0] == ("load", "state", i) and sides[1][0] == "const":
                    return []
    return sorted(found)
