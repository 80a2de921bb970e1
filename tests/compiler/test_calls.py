"""Each call that the manual lists compiles, and gives what Python gives."""

# ruff: noqa: E501

import inspect
import re
from pathlib import Path

import pytest
from compiler import calls
from compiler.calls import EXAMPLES, function_of
from compiler.test_tracing import POINTS, assert_matches_python, step
from hypothesis import given, settings
from hypothesis import strategies as st


@pytest.mark.parametrize("expression", EXAMPLES)
def test_compiles_and_matches_python(expression):
    f = function_of(expression)
    backend, values, slopes = step(f)
    assert backend == "compiled"
    assert_matches_python(f, values, slopes)


def test_each_call_in_the_manual_has_an_example():
    page = (Path(__file__).parents[2] / "docs/models.md").read_text("utf-8")
    section = page.split("## What compiles")[1].split("\n## ")[0]
    listed = re.findall(r"`([\w.]+)`", "".join(re.findall(r"^\|.*", section, re.M)))
    examples = "\n".join(EXAMPLES)
    for name, line in re.findall(r'^    "([A-Z_]+)": (.*)', inspect.getsource(calls), re.M):
        examples += f"\n{line}" * bool(re.search(rf"\b{name}\b", examples))
    assert len(listed) > 80
    assert [name for name in listed if not re.search(rf"\b{name}[(.]", examples)] == []


# Each takes vectors of three entries, {a} and {b}, to another. <…|…> is a choice, and gt is >.
PARTS = """
np.sin({a}) * {b}
np.arctan2({a}, 2 + np.tanh({b}))
np.max(np.outer({a}, {b} + Y[:3]), axis=<0|1|-1><|, initial=0.1|, initial=-0.3, where=A gt 0>)
np.min({a}<|, initial=0.2|, keepdims=True|, axis=0>) + {b}
np.sum(A * {a}, axis=<0|1><|, initial=2.0|, where=A gt 0>) - {b}
np.mean(A * {a}<|, axis=0|, axis=1|, keepdims=False>) * np.tanh({b})
np.prod(np.tanh({a})<|, initial=2.0|, keepdims=True>) + np.cumsum({b})
np.std(A * {a} + BEACONS[:3]<|, axis=0|, ddof=1|, axis=1, ddof=1>) + {b}
np.linalg.norm({a} + Y[:3]<|, ord=1|, ord=np.inf|, keepdims=True|, 3>) * np.tanh({b})
np.clip({a}, <-0.53, 0.71|None, 0.37|a_min=-0.2, a_max=None>) + {b}
np.where({a} gt 0.123, {a}, {b})
(({a} gt 0.321) <+|*|&|^> ({b} gt -0.213)) * {a}
np.select([{a} gt 0.41, {a} gt -0.33], [{b}, -{a}]<|, default=0.7>)
np.interp({a}, NARROW, Y<|, left=1.0|, right=-2.0|, period=2.7>) + {b}
Y[np.searchsorted(KNOTS, {a} + 0.017<|, side="right">) % 8] * {b}
np.take(Y, (2 * {a} + 0.31).astype(int), mode=<"clip"|"wrap">) * {b}
np.roll({a}, <1|-1|shift=2>) + np.sort({b})
np.average(A * {a}, axis=<0|1><|, weights=[1, 2, 3]>) + np.cross({a}, np.tanh({b}))
np.diff({a}, <prepend=0.5|append=1.0>) + np.flip({b})
special.softmax(A * {a}, axis=<0|1|None>)[0] + special.logsumexp({b}<|, b=[1, 2, 3]|, keepdims=True>)
stats.norm.cdf({a}<|, loc=0.3|, 1, scale=2>) + special.expit({b})
<SPLINE(np.tanh({a}))[0]|PCHIP(np.tanh({a}))|BSPLINE(np.tanh({a}), nu=1)[:, 1] / 9|POLY(np.tanh({a}))> + {b}
Rotation.from_euler(<"xyz"|"ZXZ">, {a}<|, degrees=True>).apply({b}<|, inverse=True>)
distance.cdist([{a}], BEACONS[:3]<|, "cityblock"|, metric="chebyshev">)[0] + {b}
np.linalg.solve(A + np.diag(6 + np.tanh({a})), {b})
({a} if {b}[0] gt 0.077 else 2 * {b})
""".strip().splitlines()


@st.composite
def programs(draw):
    """Each step makes a vector from two earlier ones."""
    names, steps = ["x", "x[::-1]"], []
    for i in range(draw(st.integers(2, 5))):
        part = draw(st.sampled_from(PARTS))
        part = re.sub("<(.*?)>", lambda m: draw(st.sampled_from(m[1].split("|"))), part)
        part = part.replace(" gt ", " > ").format(a=names[-1], b=draw(st.sampled_from(names)))
        steps.append(f"v{i} := {part}")
        names.append(f"v{i}")
    return f"[{', '.join(steps)}][-1]"


@settings(max_examples=60)
@given(programs())
def test_random_functions_match_python(expression):
    f = function_of(expression)
    backend, values, slopes = step(f, POINTS[:6])
    assert backend == "compiled"
    assert_matches_python(f, values, slopes, POINTS[:6])
