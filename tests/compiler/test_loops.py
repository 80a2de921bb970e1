"""Loops whose length is computed, or is long, compile as loops."""

import itertools
import math
import operator
import sys
from dataclasses import dataclass

import numpy as np
import pytest
from compiler.test_tracing import POINTS, A, assert_matches_python, step

import estimkit as ek
from estimkit._compiler.program import Program
from estimkit._compiler.trace.graph import TooLarge
from estimkit._compiler.trace.tracer import Tracer

KNOTS = [-9.0, -1.0, -0.3, 0.2, 0.8, 1.5, 2.0, 9.0]


def kepler_while(x):
    M, e = x[0], 0.4 + 0.3 * np.sin(x[1])
    E = M
    while abs(E - e * np.sin(E) - M) > 1e-13:
        E = E - (E - e * np.sin(E) - M) / (1 - e * np.cos(E))
    return [np.cos(E) - e, np.sin(E) * x[2], E]


def kepler_break(x):
    E = x[0]
    for _ in range(50):
        new = E - (E - 0.6 * math.sin(E) - x[0]) / (1 - 0.6 * math.cos(E))
        if abs(new - E) < 1e-13:
            break
        E = new
    else:
        raise RuntimeError("no convergence")
    return x * new


def kepler_counted(x):
    E, change, turns = x.copy(), np.inf, 0
    while np.max(np.abs(change)) > 1e-13 and turns < 40:
        change = (E - 0.5 * np.sin(E) - x) / (1 - 0.5 * np.cos(E))
        E -= change
        turns += 1
    return E


def root(a):
    guess, previous = 1.0, None
    while True:
        if previous is not None and abs(guess - previous) < 1e-14:
            return guess
        previous, guess = guess, 0.5 * (guess + a / guess)


def several_roots(x):
    return [root(1 + x[0] ** 2), root(root(2 + x[1] ** 2)), x[2]]


def roots_in_a_loop(x):
    out = np.zeros(3)
    for i in range(3):
        y = 1.0
        while abs(y * y - 3 - np.sin(x[i])) > 1e-14:
            y = 0.5 * (y + (3 + np.sin(x[i])) / y)
        out[i] = y
    return out


def series(x):
    term, total = 1.0, 1.0
    for k in itertools.count(1):
        term *= x[0] / k
        total += term
        if abs(term) < 1e-17:
            return x * total


def with_a_flag(x):
    done, y = False, x[1]
    while not done:
        new = 0.3 * math.cos(y) + x[0]
        done = abs(new - y) < 1e-15
        y = new
    return [y, x[1], x[2]]


def skips(x):
    y, k = x[0], 0
    while y < 6:
        k += 1
        if k % 3 == 0:
            continue
        y += 1 + 0.1 * x[1] ** 2
    return [y, k * x[2], x[1]]


def nested(x):
    total, y = 0.0, abs(x[0]) + 4
    while y > 1:
        z = y
        while z > 0.5:
            z = z / 2
        total, y = total + z * x[1], y - 0.9
    return [total, y, x[2]]


def only_on_one_branch(x):
    y = x[0]
    if y > 0:
        while y < 50:  # endless for the others
            y *= 3
    return [y, x[1], x[2]]


def searches(x):
    i = 0
    while KNOTS[i + 1] < x[0]:
        i += 1
    for j in range(len(KNOTS)):
        if x[1] < KNOTS[j]:
            break
    return [x[0] - KNOTS[i], x[1] * KNOTS[j], x[2]]


def computed_count(x):
    n = int(3 * abs(x[0])) + 1
    y = x[1:].copy()
    for _ in range(n):
        y = y + 0.3 / n * np.array([y[1], -np.sin(y[0])])
    return [x[0], *y]


def many_substeps(x):
    for _ in range(1500):
        x += 1e-4 * np.tanh(A @ x)
    return x


def many_ifs(x):
    total = 0.0
    for i in range(20):
        if math.sin((i + 1) * x[0]) > 0:
            total += 0.01 * x[i % 3]
    return [x[0] * 0.9, total, x[2]]


@dataclass
class Body:
    height: float
    speed: float

    def fall(self, dt):
        self.speed -= dt * (9.8 + 0.1 * self.speed)
        self.height += dt * self.speed


def changes_an_object(x):
    body, history = Body(5 + x[0], x[1]), {"top": [0.0]}
    while body.height > 0:
        body.fall(0.1)
        history["top"][0] = max(history["top"][0], body.height)
    return [body.height, body.speed, history["top"][0]]


def grows_a_list(x):
    values = [x[0]]
    for _ in range(6):
        values.append(np.cos(values[-1]))
        if values[-1] > 0.9:
            break
    return [sum(values), x[1], x[2]]


def over_a_list(x):
    for knot in KNOTS:
        if x[0] < knot:
            return x * knot
    return x


@pytest.mark.parametrize(
    "f",
    [
        *(kepler_while, kepler_break, kepler_counted, several_roots, roots_in_a_loop, series),
        *(with_a_flag, skips, nested, only_on_one_branch, searches, computed_count),
        *(many_ifs, changes_an_object, grows_a_list, over_a_list),
    ],
)
def test_compiles_and_matches_python(f):
    backend, values, slopes = step(f)
    assert backend == "compiled"
    assert_matches_python(f, values, slopes)


def test_a_loop_too_long_to_unroll():
    backend, values, slopes = step(many_substeps, POINTS[:2])
    assert backend == "compiled"
    assert_matches_python(many_substeps, values, slopes, POINTS[:2])


def test_the_slope_is_right_where_the_first_guess_is_the_answer():
    _, _, slopes = step(kepler_while, np.array([[0.0, 0.0, 1.0]]))
    assert slopes[0, 2, 0] == pytest.approx(1 / (1 - 0.4), rel=1e-3)


def test_a_function_with_no_source():
    scope = {"math": math}
    exec("def f(x):\n y = x[0]\n while y < 9: y += 1 + x[1] ** 2\n return x * y", scope)
    backend, values, slopes = step(scope["f"])
    assert backend == "compiled"
    assert_matches_python(scope["f"], values, slopes)


def test_a_debugger_keeps_its_hook():
    def hook(frame, event, arg):
        return None

    before = sys.gettrace()
    sys.settrace(hook)
    try:
        step(lambda x: kepler_while(2 * x))
        assert sys.gettrace() is hook
    finally:
        sys.settrace(before)


@pytest.mark.parametrize("kind", [ek.KalmanFilter, ek.ExtendedKalmanFilter])
def test_a_million_turns(kind):
    def f(x):
        y = float(x[0])
        for _ in range(10**6):
            y -= 1e-6 * y
        return [y]

    kf = kind(ek.Model(f, lambda x: x, 1), Q=0.0, R=1.0, x0=[1.0], P0=0.0).fit(np.zeros(3))
    assert kf.backend_ == "compiled"
    np.testing.assert_allclose(kf.predict(np.zeros(3))[:, 0], np.exp([-1, -2, -3]), rtol=1e-5)


def test_tracing_gives_up_early_on_a_long_loop_that_it_cannot_record():
    steps = itertools.repeat(1e-6, 10**6)

    def f(x):
        for size in steps:
            x = x - size * x
        return x

    with pytest.raises(TooLarge, match="more than 60,000 operations"):
        Program.trace(lambda x: {"out": Tracer(f).record(x[0].graph, lambda copy: copy(x))}, x=1)
    assert operator.length_hint(steps) > 900_000


def test_code_that_is_cut_into_blocks_gives_the_same(monkeypatch):
    monkeypatch.setattr("estimkit._compiler.emit.llvm._LONG", 0)
    monkeypatch.setattr("estimkit._compiler.emit.llvm._BLOCK", 3)

    def root(x):
        y = 1.0 + x[0]
        while abs(y * y - x[0]) > 1e-13:
            y = 0.5 * (y + x[0] / y)
        return 1.2345 * y

    def run(h):
        ekf = ek.ExtendedKalmanFilter(ek.Model(lambda x: x, h, 1), Q=0.1, R=0.1, x0=[4], P0=1.0)
        assert ekf.fit([2.4, 2.6]).backend_ == "compiled"
        return ekf.predict([2.4, 2.6])

    np.testing.assert_allclose(run(root), run(lambda x: 1.2345 * np.sqrt(x)))
