"""Ordinary Python compiles, and gives the values and the Jacobian of the function itself."""

import functools
import math
from dataclasses import dataclass
from math import cos, sin
from types import SimpleNamespace

import numba
import numpy as np
import pytest
import scipy.linalg
import scipy.special
from hypothesis import given
from hypothesis import strategies as st
from numpy import array, zeros
from scipy.optimize._numdiff import approx_derivative

import estimkit as ek
from estimkit._compiler.trace import derivatives

A = np.random.default_rng(0).normal(size=(3, 3))
POINTS = np.random.default_rng(1).normal(0, 1.3, size=(24, 3))
GRID, TABLE = np.linspace(-2, 2, 6), np.array([0.3, -1.0, 2.0, 0.5, 0.7, -0.2])
CONFIG = SimpleNamespace(gain=1.5, matrix=A)


def step(f, points=POINTS):
    """The backend, and the value and Jacobian that a filter sees at each point."""
    model = ek.Model(f, lambda x: x[0], 3)
    ekf = ek.ExtendedKalmanFilter(model, Q=0.0, R=1.0, x0=points, P0=1.0)
    X = np.full((len(points), 1, 1), np.nan)
    result = ekf.fit(X)._problem(X).run(keep=("predicted_mean", "F"))
    return ekf.backend_, result["predicted_mean"], result["F"]


def unpacking(x):
    a, *rest = x
    b, c = rest
    return a * b, b - c, c / (1 + a**2)


def item_assignment(x):
    out = np.zeros(3)
    out[0] = x[1] * x[2]
    out[1:] = np.sin(x[:2])
    out[2] += 3
    return out


def matrix_assignment(x):
    F = np.eye(3)
    F[0, 1], F[2, :2] = np.cos(x[2]), x[1:]
    F[[0, 1], [2, 2]] = 0.5
    return F.dot(x) + F.T @ x


def other_creators(x):
    a, b, c = np.empty(3), np.zeros_like(x), np.full(3, 2.0)
    d, e = zeros((3, 1), dtype=float), np.ones(3, np.float64)
    for i in range(3):
        a[i] = b[i] = x[i] ** 2
        c[i] *= x[i]
        d[i] = e[i] = x[i - 1]
    return a + b + c + d.ravel() * e


def in_place(x):
    x[0] += x[1] * 0.1
    x *= x[2]
    x[1:] -= 1
    np.sin(x, out=x)
    return x


def in_place_on_a_constant(x):
    total = np.array([1.0, 2.0, 3.0])
    total += A @ x
    copy = A.copy()
    return copy @ total


def assigns_into_a_copy(x):
    F = A.copy()
    F[0, 1] = x[2]
    return F @ x


def assigns_into_a_product(x):
    F = 2.0 * np.eye(3) + np.diag([1, 2], 1)
    F[0, 1] = x[2]
    return F @ x


def masks(x):
    x[x < 0] = 0.25
    return x**2


def drag(v):
    return -0.3 * v * math.fabs(v)


def helpers(x):
    return [drag(x[0]), drag(x[1]) + sin(x[2]), cos(drag(x[2]))]


def make_closure(k):
    def inner(v):
        return math.exp(-k * v * v)

    return lambda x: array([k * inner(v) for v in x])


def recursion(x, depth=3):
    return x if depth == 0 else recursion(np.tanh(A @ x), depth - 1)


def branches(x):
    if x[0] > 0 and x[1] < 0.5:
        y = x[0] * x[1]
    elif -1 < x[2] < 1 or not x[1] >= 0:
        y = math.sin(x[2])
    else:
        return -x
    return [y, x[1] if y > 0 else x[1] ** 2, x[2]]


def guarded_root(x):
    return [math.sqrt(v) if v > 0 else math.log(1 - v) for v in x]


def branch_on_array(x):
    if np.any(x > 1) and not (x > 0).all():
        return x**2
    return x * 3 if np.linalg.norm(x) < 2 else x


def near_zero_turn(x):
    if np.isclose(x[2], 0.0, atol=0.5) or math.isclose(x[0], 1.0, abs_tol=0.3):
        return x
    return x * np.sin(x[2]) / x[2]


def wraps_by_loop(x):
    angle = 3 * x[0]
    while angle > np.pi:
        angle -= 2 * np.pi
    while angle < -np.pi:
        angle += 2 * np.pi
    return [angle, x[1], x[2]]


def local_import(x):
    from math import tanh

    import numpy

    out = numpy.zeros(3)
    out[0] = tanh(x[0])
    return out + x


def columns(x):
    column = x.reshape(-1, 1)
    return np.vstack([column[1:], [[column[0, 0] ** 2]]])


def asserts(x):
    assert x.shape == (3,) and isinstance(x, np.ndarray) and len(x) == 3
    if x[0] > 1e6:
        raise ValueError("too far")
    return np.asarray(x, dtype=float).astype(float) * float(x[0])


@numba.njit
def jitted(v):
    return math.sin(v) * v


@dataclass
class Vehicle:
    length: float

    def turn(self, angle):
        return math.atan(angle) / self.length

    def move(self, x):
        out = np.zeros(3)
        out[0] = self.turn(x[1])
        return out + x

    __call__ = move


CAR = Vehicle(2.5)
LAWS = {"drag": drag, "all": [drag, math.sin]}

FUNCTIONS = {
    "numpy": lambda x: np.array([np.sin(x[0]) * np.exp(x[1]), np.arctan2(x[1], x[2]), x.sum()]),
    "math": lambda x: [math.atan2(x[0], x[1]), math.hypot(*x), math.log(1 + x[2] ** 2, 3)],
    "more math": lambda x: [math.erf(x[0]), math.pow(2.5, x[1]), math.copysign(x[0], x[2])],
    "trigonometry": lambda x: np.tan(x / 4) + np.arcsin(x / 9) * np.arccos(x / 8) + np.arctan(x),
    "hyperbolic": lambda x: np.sinh(x) * np.cosh(x) + np.arcsinh(x) + np.arctanh(x / 9),
    "logs": lambda x: np.log1p(x * x) + np.expm1(x) + np.log10(2 + x * x) + np.arccosh(2 + x * x),
    "powers": lambda x: abs(x) ** 1.7 + 2**x + (1 + x * x) ** x[0] + (5 + x) ** -2 + np.cbrt(x),
    "remainders": lambda x: (3 * x + np.pi) % (2 * np.pi) + x // 0.7 + np.fmod(x, -0.9),
    "divmod": lambda x: [*divmod(x[0], 0.7), math.remainder(x[1], 0.9)],
    "rounding": lambda x: np.floor(x) * x + np.round(x, 1) + math.ceil(x[0]) + round(x[1]),
    "constant linear algebra": lambda x: np.linalg.cholesky(np.eye(3) + A @ A.T) @ x * A.sum(),
    "degrees": lambda x: np.deg2rad(x) + np.degrees(x) + math.radians(x[0]),
    "matmul": lambda x: A @ x + x @ A + (x @ x) * np.dot(A, x),
    "products": lambda x: np.cross(x, A[0]) + np.outer(x, x) @ A[1] + np.kron(x[:1], x),
    "einsum": lambda x: np.einsum("ij,j->i", A, x) + np.trace(np.diag(x)) + np.inner(x, x),
    "reductions": lambda x: [np.mean(x) + x.prod(), np.cumsum(x)[1] + sum(x), np.sum(x**2)],
    "statistics": lambda x: [np.var(x), x.std(), math.prod(x)],
    "joining": lambda x: np.concatenate([x[1:], [x[0] ** 2]]) + np.hstack((1.0, np.diff(x))),
    "r_": lambda x: np.sin(np.r_[x[1:], 2.0]) + np.append(x[:2], x[0]) + np.roll(x, 1),
    "block": lambda x: np.block([[A[:2, :2], x[:2, None]], [x]]) @ x,
    "lists": lambda x: np.sin([x[0], x[1], 2.0]) + np.dot([[x[0], 1, 0]] * 3, x),
    "nested lists": lambda x: np.cos([[x[0], 1.0], [x[1], x[2]]]).ravel()[1:],
    "polynomials": lambda x: np.polyval([1.0, -2.0, 0.5], x),
    "norms": lambda x: [np.linalg.norm(x), np.linalg.norm(x[:2], 1), np.linalg.norm([x[0], 2])],
    "solve": lambda x: (
        np.linalg.solve(A + np.diag(5 + x * x)[::-1], x)
        + np.linalg.inv(np.outer(x, x) + A @ A.T)[0]
    ),
    "det": lambda x: x * np.linalg.det(A + np.diag(x)),
    "matrix_power": lambda x: np.linalg.matrix_power(A * x, 3)[0],
    "scipy.linalg": lambda x: (
        scipy.linalg.expm(A * x[0]) @ scipy.linalg.block_diag(x[1], A[1:, 1:])[0]
    ),
    "scipy solve": lambda x: scipy.linalg.solve(A, x) + scipy.linalg.norm(x),
    "scipy.special": lambda x: scipy.special.expit(x) + scipy.special.erfc(x),
    "log gamma": lambda x: [math.lgamma(x[0]), *scipy.special.gammaln(3 * x[1:] ** 2)],
    "xlogy": lambda x: scipy.special.xlogy(x, 1 + x[0] ** 2),
    "abs": lambda x: [abs(x[0]) * x[0], np.abs(x[1]), np.sign(x[2]) * x[2] ** 2],
    "min and max": lambda x: [min(x[0], x[1], 0.5), max(x), max(0, min(v * v for v in x))],
    "numpy min and max": lambda x: np.maximum(x, 0.1) + np.minimum(x, x[0]) + x.max() - np.min(x),
    "fmax": lambda x: np.fmax(np.sqrt(x), 0.3) + np.fmin(0.3, np.log(x)),
    "clip": lambda x: np.clip(x, -0.5, 1) + x.clip(0, None) + np.clip(x[0], -1, x[1] ** 2),
    "where": lambda x: np.where(x > 0, x**2, -x) + np.where((x[0] > 0) & ~(x[1] > 0), x[2], 1),
    "truth as a number": lambda x: (x > 0) * x + np.heaviside(x, 0.5) * x[0],
    "interp": lambda x: np.interp(x, GRID, TABLE) + np.interp(x[0], GRID, TABLE, 5.0, 6.0),
    "sinc": lambda x: np.sinc(x) + np.logaddexp(x, 0.3),
    "sorting": lambda x: np.array(sorted(x)) * [1, 2, 3],
    "constant": lambda x: [1, 2.0, x[0]],
    "attributes": lambda x: CONFIG.gain * CONFIG.matrix @ x,
    "closure": make_closure(0.7),
    "partial": functools.partial(recursion, depth=1),
    "method": CAR.move,
    "callable object": CAR,
    "global object": lambda x: CAR.move(x) + CAR(x) + CAR.turn(x[0]),
    "functions in containers": lambda x: x * LAWS["drag"](x[0]) + sum(g(x[1]) for g in LAWS["all"]),
    "numba helper": lambda x: x * jitted(x[0]),
    "ufunc": np.sin,
    **{
        f.__name__: f
        for f in (
            *(unpacking, item_assignment, matrix_assignment, other_creators, in_place, masks),
            *(in_place_on_a_constant, assigns_into_a_copy, assigns_into_a_product, helpers),
            *(recursion, branches, guarded_root, branch_on_array, near_zero_turn, local_import),
            *(columns, asserts, wraps_by_loop),
        )
    },
}


def assert_matches_python(f, values, slopes, points=POINTS):
    def python(x):
        with np.errstate(all="ignore"):
            return np.ravel(f(x.copy())).astype(float)

    np.testing.assert_allclose(values, [python(x) for x in points], rtol=1e-11, atol=1e-12)
    differences = [approx_derivative(python, x) for x in points]
    np.testing.assert_allclose(slopes, differences, rtol=2e-5, atol=1e-7)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_compiles_and_matches_python(name):
    backend, values, slopes = step(FUNCTIONS[name])
    assert backend == "compiled"
    assert_matches_python(FUNCTIONS[name], values, slopes)


def test_the_jacobian_is_exact_to_rounding():
    _, _, slopes = step(lambda x: np.tanh(A @ x) * np.exp(x[0]))
    for x, slope in zip(POINTS, slopes, strict=True):
        y = np.tanh(A @ x)
        expected = ((1 - y**2)[:, None] * A + np.outer(y, [1, 0, 0])) * np.exp(x[0])
        np.testing.assert_allclose(slope, expected, rtol=1e-12, atol=1e-14)


def test_lengths_have_a_finite_slope_at_the_origin():
    def f(x):
        return [np.linalg.norm(x) * x[0], np.hypot(x[0], x[1]), abs(x[2]) ** 1.5]

    _, values, slopes = step(f, np.zeros((1, 3)))
    assert not values.any() and not slopes.any()


@pytest.mark.parametrize(
    "f",
    [
        lambda x: np.maximum(0.0, np.sqrt(x - 9)),
        lambda x: np.minimum(0.0, np.sqrt(x - 9)),
        lambda x: np.sign(np.sqrt(x - 9)),
    ],
)
def test_nan_is_not_lost_where_numpy_keeps_it(f):
    with pytest.raises(ek.FilterError, match="f returned NaN"):
        step(f)


UNARY = [np.sin, np.tanh, np.negative, np.square, lambda a: 0.0 * a + 1.0 * a - 0.0, np.arctan]
BINARY = [np.add, np.subtract, np.multiply, lambda a, b: a / (2 + b * b)]
EXPRESSIONS = st.recursive(
    st.sampled_from([0, 1, 2]).map(lambda i: lambda x: x[i])
    | st.sampled_from([0.0, 1.0, -1.0, 0.3]).map(lambda c: lambda x: c),
    lambda inner: (
        st.builds(lambda g, a: lambda x: g(a(x)), st.sampled_from(UNARY), inner)
        | st.builds(lambda g, a, b: lambda x: g(a(x), b(x)), st.sampled_from(BINARY), inner, inner)
    ),
    max_leaves=8,
)


@given(EXPRESSIONS, EXPRESSIONS, EXPRESSIONS)
def test_random_expressions(a, b, c):
    def f(x):
        return [a(x), b(x), c(x)]

    backend, values, slopes = step(f, POINTS[:3])
    assert backend == "compiled"
    assert_matches_python(f, values, slopes, POINTS[:3])


def test_tracing_leaves_modules_and_the_callers_arrays_alone():
    before = math.sin, np.zeros, A.copy(), POINTS.copy()
    step(lambda x: in_place(assigns_into_a_copy(x)) + item_assignment(x) + math.sin(x[0]))
    assert (math.sin, np.zeros) == before[:2]
    assert np.array_equal(A, before[2]) and A.dtype == float and np.array_equal(POINTS, before[3])


def test_long_work_for_each_output_is_differentiated_backward(monkeypatch):
    def f(x):
        sums = A @ x
        return np.tanh(np.sin(sums) * np.exp(-(sums**2))) / (2 + np.cos(sums))

    calls, backward = [], derivatives.backward
    monkeypatch.setattr(derivatives, "backward", lambda *args: calls.append(1) or backward(*args))
    _, _, found = step(f)
    expected = [approx_derivative(f, x, "cs") for x in POINTS]
    np.testing.assert_allclose(found, expected, rtol=1e-12, atol=1e-15)
    assert calls
