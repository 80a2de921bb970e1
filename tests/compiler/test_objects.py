"""Models written with classes compile, and tracing leaves the user's objects as they were."""

import collections
import enum
import functools
import logging
import math
import sys
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
import pytest
from compiler.test_tracing import assert_matches_python, step
from scipy.interpolate import CubicSpline

import estimkit as ek

TABLE = np.arange(10.0)


class Plant(ABC):
    curve = CubicSpline(TABLE - 5, np.sin(TABLE))

    def __init__(self, gain):
        self.gain = gain

    @staticmethod
    def bend(a):
        return math.atan(a)

    @classmethod
    def shape(cls, a):
        return cls.bend(a) + cls.curve(a)

    @property
    def stiffness(self):
        return math.sqrt(self.gain)

    @abstractmethod
    def f(self, x):
        return np.array([math.sin(x[0]), self.shape(x[1]), Plant.bend(x[2])])


class Worn(Plant):
    def __init__(self, gain):
        super().__init__(2 * gain)

    def f(self, x):
        return super().f(x) * super().stiffness + super(Worn, self).bend(x[0]) + Plant.f(self, x)  # noqa: UP008


class Vector:
    __slots__ = ("a", "b")

    def __init__(self, a, b):
        self.a, self.b = a, b

    def __add__(self, other):
        assert isinstance(other, Vector)
        return type(self)(self.a + other.a, self.b + other.b)

    def __rmul__(self, k):
        return Vector(k * self.a, k * self.b)

    def __abs__(self):
        return math.hypot(self.a, self.b)

    def __iter__(self):
        yield from (self.a, self.b)


@dataclass(frozen=True)
class Pose:
    heading: float
    speed: float = 1.0

    @property
    def east(self):
        return self.speed * math.cos(self.heading)


class Gains(NamedTuple):
    table: np.ndarray
    law: object

    def at(self, a):
        return self.table[int(abs(a))] * math.exp(-a * a)


class Mode(enum.Enum):
    SLOW = 1
    FAST = 2


@functools.cache
def cached(a):
    return math.cos(a)


def decorated(function):
    @functools.wraps(function)
    def wrapper(*args, **options):
        return function(*args, **options)

    return wrapper


@decorated
def with_keywords(x, *, law=math.tanh):
    return x * law(x[0])


def stops(x):
    if x[0] > 1e6:
        sys.exit(f"too far: {x[0]:.1f}")
    logging.getLogger("model").debug("at %s", x)
    return x * x


OFFSET, GAINS, MODE = Vector(1.0, 2.0), Gains(TABLE, math.sin), Mode.FAST
PAIR = collections.namedtuple("Pair", "table law")(TABLE, math.sin)
CONFIG = SimpleNamespace(table=TABLE, law=math.sin)

FUNCTIONS = {
    "inheritance": Worn(1.5).f,
    "made inside": lambda x: Worn(1 + x[0] ** 2).f(x),
    "operators": lambda x: [*(2 * Vector(x[0], x[1]) + OFFSET), abs(Vector(x[2], 1.0))],
    "frozen": lambda x: [Pose(x[0], x[1]).east, replace(Pose(0.3), speed=x[2]).east, x[0]],
    "named tuples": lambda x: x * GAINS.at(x[0]) + PAIR.law(x[1]) + PAIR.table[int(x[2])],
    "namespace": lambda x: x * CONFIG.law(x[0]) + CONFIG.table[int(x[1])],
    "enum": lambda x: x * MODE.value if MODE is Mode.FAST else -x,
    "cache": lambda x: x * cached(x[0]) * cached(0.3),
    "decorator": with_keywords,
    "partial": functools.partial(lambda x, table: x * table[int(x[0])], table=TABLE),
    "type": lambda x: x * 2 if type(x) is np.ndarray and isinstance(x[0], float) else x,
    "exit": stops,
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_compiles_and_matches_python(name):
    backend, values, slopes = step(FUNCTIONS[name])
    assert backend == "compiled"
    assert_matches_python(FUNCTIONS[name], values, slopes)


def test_sympy():
    sympy = pytest.importorskip("sympy")
    a, b, c = state = sympy.symbols("a b c")
    pieces = sympy.Piecewise((a * b, (a < 0) & (b < 0)), (sympy.sin(a), a < 1), (c, True))
    rows = sympy.Matrix([pieces, sympy.Max(a, b, 0.1), sympy.Heaviside(c) * sympy.atan2(a, b)])
    for modules, expression in (("numpy", rows), ("scipy", rows), ("math", [pieces, b, c])):
        f = sympy.lambdify([state], expression, modules)
        backend, values, slopes = step(f)
        assert backend == "compiled"
        assert_matches_python(f, values, slopes)


def dead_reckoning(f, n_rows=10):
    ekf = ek.ExtendedKalmanFilter(ek.Model(f, lambda x: x, 1), Q=0.0, R=1.0, x0=[0.0], P0=0.0)
    return ekf.predict(np.zeros(n_rows)).ravel()


@dataclass
class Rocket:
    thrust: float = 2.0


def latches():
    rocket, flags, fired, queue = Rocket(), np.ones(1, int), set(), collections.deque([2.0])

    class Shared:
        thrust = 2.0

    def f(x):
        return x

    f.thrust, table = 2.0, collections.defaultdict(lambda: 2.0)
    yield lambda: setattr(rocket, "thrust", 0.0), lambda: rocket.thrust
    yield lambda: flags.fill(0), lambda: 2.0 * flags[0]
    yield lambda: fired.add("cut"), lambda: 2.0 * ("cut" not in fired)
    yield lambda: queue.append(0.0), lambda: queue[-1]
    yield lambda: setattr(Shared, "thrust", 0.0), lambda: Shared.thrust
    yield lambda: setattr(f, "thrust", 0.0), lambda: f.thrust
    yield lambda: table.update(thrust=0.0), lambda: table["thrust"]
    other = Rocket()
    yield lambda: vars(other).update(thrust=0.0), lambda: other.thrust


@pytest.mark.parametrize("which", range(8))
def test_a_latch_trips_when_python_would_trip_it(which):
    cut, thrust = list(latches())[which]

    def f(x, t):
        if t > 4.5:
            cut()
        return x + thrust()

    with pytest.warns(ek.FallbackWarning, match="changes|raised"):
        assert dead_reckoning(f)[-1] == 10.0


def test_a_swallowed_failure_to_trace_is_noticed():
    class Schedule:
        @staticmethod
        def at(t):
            try:
                return TABLE[int(t)]
            except Exception:
                return 0.0

    with pytest.warns(ek.FallbackWarning, match="catches exceptions"):
        assert dead_reckoning(lambda x, t: [Schedule.at(t)], 12).tolist() == [*range(10), 0, 0]


def test_an_unreached_print_prints_nothing(capsys):
    def f(x, t):
        if t == 3:
            print("three")
        if t > 1e6:
            print("late")
        return x

    with pytest.warns(ek.FallbackWarning, match="prints"):
        dead_reckoning(f)
    assert set(capsys.readouterr().out.split()) == {"three"}


def test_a_reached_exit_exits():
    with pytest.raises(SystemExit):
        dead_reckoning(lambda x, t: sys.exit() if t > 3 else x)


@pytest.mark.parametrize("table", [TABLE, TABLE.tolist(), dict(enumerate(TABLE))])
def test_an_index_out_of_range_raises_although_only_a_test_uses_it(table):
    with pytest.raises(LookupError) as caught:
        dead_reckoning(lambda x, t: x + (table[int(t)] > 3), 12)
    assert "row 10" in caught.value.__notes__[0]


def test_a_draw_on_one_branch_is_refused():
    rng = np.random.default_rng(0)
    with pytest.raises(ValueError, match="draws random numbers"):
        dead_reckoning(lambda x, t: x + (rng.normal() if t > 2 else 0))


def test_a_rare_draw_is_not_frozen():
    rng = np.random.default_rng(0)
    with pytest.warns(ek.FallbackWarning, match="random numbers"):
        assert dead_reckoning(lambda x: x + (rng.random() < 0.02), 1000)[-1] > 5
