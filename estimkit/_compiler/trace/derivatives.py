"""Differentiating a record, forward or backward, keeping only the terms that are not zero."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from estimkit._compiler.operations import Item, Lookup, Loop, Search, repeat
from estimkit._compiler.program import Program
from estimkit._compiler.trace.graph import (
    TRUTH_VALUED,
    Graph,
    Scalar,
    Value,
    add,
    apply,
    divide,
    multiply,
    needed,
    power,
    select,
)


def _over(a: Any, b: Any) -> Value:
    """a / b, but zero at b = 0: a length has no slope at the origin, where filters often start."""
    return select(b == 0.0, 0.0, divide(a, b))


def _power(y: Any, a: Any, b: Any) -> tuple[Value, Value]:
    slope = select((a == 0.0) & (b < 1.0), 0.0, b * power(a, b - 1.0))
    return slope, select(a == 0.0, 0.0, y * apply("log", a))


def _bell(a: Any) -> Value:
    return multiply(2 / math.sqrt(math.pi), apply("exp", -(a * a)))


def _digamma(a: Any) -> Value:
    """Reflected to a positive argument, moved up by twelve, and then by the asymptotic series."""
    x: Any = select(a < 0.0, 1.0 - a, a)
    far, series = x + 12.0, 0.0
    for coefficient in (1 / 132, -1 / 240, 1 / 252, -1 / 120, 1 / 12):
        series = (series + coefficient) / (far * far)
    value = apply("log", far) - 0.5 / far - series - sum(1.0 / (x + i) for i in range(12))
    return select(a < 0.0, value - divide(math.pi, apply("tan", math.pi * a)), value)


# The partial derivatives of y = operation(a, b).
_PARTIALS: dict[str, Callable[..., tuple[Any, ...]]] = {
    "add": lambda y, a, b: (1.0, 1.0),
    "sub": lambda y, a, b: (1.0, -1.0),
    "mul": lambda y, a, b: (b, a),
    "div": lambda y, a, b: (divide(1.0, b), -y * divide(1.0, b)),
    "neg": lambda y, a: (-1.0,),
    "pow": _power,
    "sqrt": lambda y, a: (_over(0.5, y),),
    "cbrt": lambda y, a: (_over(1 / 3, y * y),),
    "fabs": lambda y, a: ((a > 0.0) - (a < 0.0),),
    "exp": lambda y, a: (y,),
    "expm1": lambda y, a: (y + 1.0,),
    "log": lambda y, a: (1.0 / a,),
    "log2": lambda y, a: (1 / math.log(2) / a,),
    "log10": lambda y, a: (1 / math.log(10) / a,),
    "log1p": lambda y, a: (1.0 / (1.0 + a),),
    "sin": lambda y, a: (apply("cos", a),),
    "cos": lambda y, a: (-apply("sin", a),),
    "tan": lambda y, a: (1.0 + y * y,),
    "asin": lambda y, a: (_over(1.0, (1.0 - a * a) ** 0.5),),
    "acos": lambda y, a: (_over(-1.0, (1.0 - a * a) ** 0.5),),
    "atan": lambda y, a: (1.0 / (1.0 + a * a),),
    "atan2": lambda y, a, b: (b * _over(1.0, a * a + b * b), -a * _over(1.0, a * a + b * b)),
    "sinh": lambda y, a: (apply("cosh", a),),
    "cosh": lambda y, a: (apply("sinh", a),),
    "tanh": lambda y, a: (1.0 - y * y,),
    "asinh": lambda y, a: ((a * a + 1.0) ** -0.5,),
    "acosh": lambda y, a: (_over(1.0, (a * a - 1.0) ** 0.5),),
    "atanh": lambda y, a: (1.0 / (1.0 - a * a),),
    "hypot": lambda y, a, b: (a * _over(1.0, y), b * _over(1.0, y)),
    "erf": lambda y, a: (_bell(a),),
    "erfc": lambda y, a: (-_bell(a),),
    "lgamma": lambda y, a: (_digamma(a),),
    "tgamma": lambda y, a: (y * _digamma(a),),
    "like": lambda y, a, b: (0.0, 1.0),
    "fmod": lambda y, a, b: (1.0, -apply("trunc", divide(a, b))),
    "copysign": lambda y, a, b: (apply("copysign", 1.0, multiply(a, b)), 0.0),
}
_JUMPS = TRUTH_VALUED | {"floor", "ceil", "trunc", "rint", "fmod", "copysign"}
_FLAT = _JUMPS - {"fmod", "copysign"} | {"freeze", "opaque"}
# These level out or blow up, so the chain rule may meet 0 times infinity, as 1 / (1 + exp(x)) does.
_EXTREME = frozenset(
    {
        "sqrt",
        "log2",
        "log10",
        "div",
        "pow",
        "exp",
        "expm1",
        "log",
        "log1p",
        "tanh",
        "atan",
        "erf",
        "erfc",
    }
)

Tangent = dict[int, Any]  # by column of the Jacobian; those that are always zero are left out
Place = tuple[str, int]


def may_jump(program: Program, seeds: Mapping[Place, int], outputs: Sequence[int]) -> bool:
    """Whether these outputs may be discontinuous in the inputs whose seeds are not zero."""
    bits = reach(program, seeds)
    for position in needed(program.nodes, outputs):
        name, *args = program.nodes[position]
        if type(name) is Loop:
            inner = {("outer", i): bits[p] for i, p in enumerate(args[name.size :])}
            inner.update({("state", i): each for i, each in enumerate(bits[position])})
            if may_jump(name.body, inner, name.body.output("state")):
                return True
        elif bits[position] and (name in _JUMPS or type(name) in (Lookup, Search)):
            return True
    return False


def _is_flat(operation: Any) -> bool:
    return operation in _FLAT or type(operation) in (Lookup, Search)


def reach(
    program: Program,
    seeds: Mapping[Place, int],
    marked: Mapping[int, int] | None = None,
    by_slope: bool = False,
) -> list[Any]:
    """For each node, the union of the bits of the inputs, and the `marked` nodes, that it uses.

    With `by_slope`, only a use that has a derivative counts.
    """
    bits: list[Any] = []
    for position, (name, *args) in enumerate(program.nodes):
        union: Any = 0
        if name == "load":
            union = seeds.get((args[0], args[1]), 0)
        elif type(name) is Loop:
            union = _reach_of_state(name, [bits[p] for p in args], by_slope)
        elif type(name) is Item:
            union = bits[args[0]][name.entry]
        elif name not in ("const", "opaque") and not (by_slope and _is_flat(name)):
            for p in args[by_slope and name == "select" :]:
                union |= bits[p]
        bits.append(union | marked[position] if marked and position in marked else union)
    return bits


def _reach_of_state(loop: Loop, bits: list[int], by_slope: bool) -> list[int]:
    state, outer = bits[: loop.size], {("outer", i): b for i, b in enumerate(bits[loop.size :])}
    while True:
        seeds = {**outer, **{("state", i): b for i, b in enumerate(state)}}
        inner, turns = reach(loop.body, seeds, by_slope=by_slope), 0 if by_slope else state[0]
        after = [
            b | inner[p] | turns for b, p in zip(state, loop.body.output("state"), strict=True)
        ]
        if after == state:
            return state
        state = after


def forward(
    graph: Graph,
    program: Program,
    inputs: Mapping[str, Sequence[Any]],
    seeds: Mapping[Place, Tangent],
    outputs: Sequence[int],
) -> tuple[list[Any], list[Any]]:
    """Write the program into the graph. Gives each node's value, and its tangent if needed."""
    values: list[Any] = []
    tangents: list[Any] = []
    wanted = set(needed(program.nodes, outputs))
    for position, (name, *args) in enumerate(program.nodes):
        tangent: Any = {}
        if name == "const":
            value: Any = float.fromhex(args[0])
        elif name == "load":
            value, tangent = inputs[args[0]][args[1]], seeds.get((args[0], args[1]), {})
        elif type(name) is Item:
            value, tangent = values[args[0]][name.entry], tangents[args[0]][name.entry]
        elif type(name) is Loop:
            value, tangent = _loop(
                graph, name, [values[p] for p in args], [tangents[p] for p in args]
            )
        else:
            operands, incoming = [values[p] for p in args], [tangents[p] for p in args]
            value = apply(name, *operands)
            if any(incoming) and position in wanted and not _is_flat(name):
                tangent = _tangent(name, value, operands, incoming)
        values.append(value)
        tangents.append(tangent)
    return values, tangents


def _tangent(name: str, value: Any, operands: list[Any], incoming: list[Tangent]) -> Tangent:
    if name == "select":
        # Selecting, not weighting, keeps a NaN in the branch not taken out of the result.
        _, a, b = incoming
        columns = sorted(a.keys() | b.keys())
        return {j: select(operands[0], a.get(j, 0.0), b.get(j, 0.0)) for j in columns}
    tangent: Tangent = {}
    for partial, terms in zip(_PARTIALS[name](value, *operands), incoming, strict=True):
        _accumulate(tangent, name, partial, terms)
    return tangent


def _accumulate(total: Tangent, name: str, partial: Any, terms: Tangent) -> None:
    for j, term in terms.items():
        extreme = name in _EXTREME and type(partial) is type(term) is Scalar
        product = apply("chain", partial, term) if extreme else multiply(partial, term)
        total[j] = add(total.get(j, 0.0), product)


def is_cheaper_backward(program: Program, columns: list[Any], outputs: Sequence[int]) -> bool:
    """It is where each output has long work of its own. `columns` is a `reach` by slope.

    Branches and loops go forward: backward, a NaN in a branch that is not taken would spread.
    """
    rows = [0] * len(columns)
    for i, position in enumerate(outputs):
        rows[position] |= 1 << i
    ahead = behind = 0
    for position in reversed(range(len(rows))):
        name, *args = program.nodes[position]
        if rows[position] and columns[position] and name != "load":
            if name not in _PARTIALS:
                return False
            for p in (p for p in args if columns[p]):
                rows[p] |= rows[position]
                ahead, behind = ahead + columns[p].bit_count(), behind + rows[position].bit_count()
    return behind < 0.7 * ahead


def backward(
    program: Program, values: list[Any], columns: list[Any], outputs: Sequence[int]
) -> dict[Place, Tangent]:
    """For each input that has `columns`, the slope of each output in it, by the output's number."""
    slopes: list[Tangent] = [{} for _ in values]
    for i, position in enumerate(outputs):
        slopes[position][i] = 1.0
    found = {}
    for position in reversed(range(len(values))):
        name, *args = program.nodes[position]
        if not (slopes[position] and columns[position]):
            continue
        if name == "load":
            found[args[0], args[1]] = slopes[position]
            continue
        partials = _PARTIALS[name](values[position], *(values[p] for p in args))
        for p, partial in zip(args, partials, strict=True):
            _accumulate(slopes[p], name, partial, slopes[position] if columns[p] else {})
    return found


def _loop(
    graph: Graph, loop: Loop, operands: list[Any], incoming: list[Tangent]
) -> tuple[list[Any], list[Tangent]]:
    """A loop whose state carries its own tangents."""
    size, ends = loop.size, loop.body.output("state")
    bits = _reach_of_state(loop, [sum(1 << j for j in each) for each in incoming], by_slope=True)
    carried = [(i, j) for i, b in enumerate(bits) for j in range(b.bit_length()) if b >> j & 1]

    def unpack(state: list[Any]) -> list[Tangent]:
        tangents: list[Tangent] = [{} for _ in range(size)]
        for (i, j), entry in zip(carried, state[size:], strict=True):
            tangents[i][j] = entry
        return tangents

    def step(state: list[Any]) -> list[Any]:
        seeds = {("state", i): each for i, each in enumerate(unpack(state))}
        seeds.update({("outer", i): each for i, each in enumerate(incoming[size:])})
        inputs = {"state": state[:size], "outer": operands[size:]}
        values, tangents = forward(graph, loop.body, inputs, seeds, ends)
        return [values[p] for p in ends] + [tangents[ends[i]].get(j, 0.0) for i, j in carried]

    last = repeat(graph, step, operands[:size] + [incoming[i].get(j, 0.0) for i, j in carried])
    return last[:size], unpack(last)
