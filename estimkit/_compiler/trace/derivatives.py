"""Forward differentiation of a record, keeping only the terms that are not zero."""

import math
from collections.abc import Callable, Sequence
from typing import Any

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
    "log1p": lambda y, a: (1.0 / (1.0 + a),),
    "sin": lambda y, a: (apply("cos", a),),
    "cos": lambda y, a: (-apply("sin", a),),
    "tan": lambda y, a: (1.0 + y * y,),
    "asin": lambda y, a: ((1.0 - a * a) ** -0.5,),
    "acos": lambda y, a: (-((1.0 - a * a) ** -0.5),),
    "atan": lambda y, a: (1.0 / (1.0 + a * a),),
    "atan2": lambda y, a, b: (b * _over(1.0, a * a + b * b), -a * _over(1.0, a * a + b * b)),
    "sinh": lambda y, a: (apply("cosh", a),),
    "cosh": lambda y, a: (apply("sinh", a),),
    "tanh": lambda y, a: (1.0 - y * y,),
    "asinh": lambda y, a: ((a * a + 1.0) ** -0.5,),
    "acosh": lambda y, a: ((a * a - 1.0) ** -0.5,),
    "atanh": lambda y, a: (1.0 / (1.0 - a * a),),
    "hypot": lambda y, a, b: (a * _over(1.0, y), b * _over(1.0, y)),
    "erf": lambda y, a: (_bell(a),),
    "erfc": lambda y, a: (-_bell(a),),
    "lgamma": lambda y, a: (_digamma(a),),
    "fmod": lambda y, a, b: (1.0, -apply("trunc", divide(a, b))),
    "copysign": lambda y, a, b: (apply("copysign", 1.0, multiply(a, b)), 0.0),
}
JUMPS = TRUTH_VALUED | {"floor", "ceil", "trunc", "rint", "fmod", "copysign"}
_FLAT = JUMPS - {"fmod", "copysign"} | {"freeze", "const", "load"}


def jacobian(graph: Graph, outputs: Sequence[Value], inputs: Sequence[Scalar]) -> list[list[Value]]:
    """d outputs[i] / d inputs[j], with the float 0.0 where it is zero for every input."""
    positions = [graph.position(output) for output in outputs]
    tangents: dict[int, dict[int, Value]] = {x.index: {j: 1.0} for j, x in enumerate(inputs)}
    for position in needed(graph.nodes, positions):
        name, *args = graph.nodes[position]
        if name in _FLAT or not any(arg in tangents for arg in args):
            continue
        incoming = [tangents.get(arg, {}) for arg in args]
        tangent: dict[int, Value] = {}
        if name == "select":
            # Selecting, not weighting, keeps a NaN in the branch not taken out of the result.
            _, a, b = incoming
            for j in sorted(a.keys() | b.keys()):
                tangent[j] = select(graph.scalar(args[0]), a.get(j, 0.0), b.get(j, 0.0))
        else:
            partials = _PARTIALS[name](graph.scalar(position), *map(graph.scalar, args))
            for partial, terms in zip(partials, incoming, strict=True):
                for j, term in terms.items():
                    tangent[j] = add(tangent.get(j, 0.0), multiply(partial, term))
        tangents[position] = tangent
    return [[tangents.get(p, {}).get(j, 0.0) for j in range(len(inputs))] for p in positions]
