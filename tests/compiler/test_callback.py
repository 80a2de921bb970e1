"""What cannot be traced runs through the same kernels, and nothing is ever stale."""

import math
import sys
import types
import warnings

import numpy as np
import pytest
from scipy.interpolate import BarycentricInterpolator, CubicSpline, RegularGridInterpolator
from support.dense import assert_close, dense_system

import estimkit as ek

KNOTS = np.linspace(-30, 30, 9)
SYSTEM = dense_system(steps=15)


def cubic(v):
    return v + 0.002 * v**3


def make(f, h=lambda x: SYSTEM.H @ x, kind=ek.ExtendedKalmanFilter, **options):
    return kind(ek.Model(f, h, 3, **options), **SYSTEM.noise)


def linear(x):
    return SYSTEM.F @ x


@pytest.mark.parametrize("kind", [ek.ExtendedKalmanFilter, ek.UnscentedKalmanFilter])
def test_an_interpolator_gives_what_its_polynomial_does(kind):
    spline = BarycentricInterpolator(KNOTS, cubic(KNOTS))
    slow = make(linear, lambda x: spline(SYSTEM.H @ x), kind)
    fast = make(linear, lambda x: cubic(SYSTEM.H @ x), kind)
    with pytest.warns(ek.FallbackWarning, match="h runs in Python.*plain number") as caught:
        slow.fit(SYSTEM.Z)
        result = slow.smooth(SYSTEM.Z)
    assert len(caught) == 1
    assert caught[0].filename == __file__
    assert (slow.backend_, fast.fit(SYSTEM.Z).backend_) == ("python", "compiled")
    assert_close(result.mean, fast.smooth(SYSTEM.Z).mean, 1e-8)
    assert_close(result.cov, fast.smooth(SYSTEM.Z).cov, 1e-8)


@pytest.mark.filterwarnings("ignore::estimkit.FallbackWarning")
class TestInPython:
    def test_an_interpolators_exception_reaches_the_caller_with_the_row(self):
        table = RegularGridInterpolator([KNOTS], KNOTS)
        model = ek.Model(lambda x: x + 10, lambda x: table(x), 1)
        ekf = ek.ExtendedKalmanFilter(model, Q=0.0, R=1.0, x0=[-5.0], P0=1e-4)
        with pytest.raises(ValueError, match="out of bounds") as caught:
            ekf.fit([5.0, 15.0, 25.0, 35.0])
        assert "row 3" in caught.value.__notes__[0]
        assert not hasattr(ekf, "backend_")
        assert_close(ekf.predict([5.0, 15.0]), [[5.0], [15.0]])

    @pytest.mark.parametrize("kind", [KeyboardInterrupt, ZeroDivisionError, StopIteration])
    def test_any_exception_reaches_the_caller(self, kind):
        def f(x, t):
            if f"{t:.0f}" == "4":
                raise kind
            return x

        with pytest.raises(kind):
            make(f).filter(SYSTEM.Z)

    @pytest.mark.parametrize("continuous", [False, True])
    def test_a_function_may_reuse_its_output_buffer(self, continuous):
        buffer = np.zeros(3)

        def f(x):
            buffer[:] = SYSTEM.F @ x
            return buffer

        options = {"continuous": continuous, "dt": 0.3}
        expected = make(linear, **options).predict(SYSTEM.Z)
        assert_close(make(f, **options).predict(SYSTEM.Z), expected, 1e-8)
        assert buffer.dtype == float

    def test_differences_suit_states_of_any_scale(self):
        scale = np.array([1e-9, 1.0, 1e9])

        def f(x):
            return np.sin(SYSTEM.F @ (x / scale)) * scale

        noise = {"Q": scale**2, "R": 1.0, "x0": np.zeros(3), "P0": scale**2}
        results = [
            ek.ExtendedKalmanFilter(ek.Model(g, lambda x: SYSTEM.H @ (x / scale), 3), **noise)
            .filter(SYSTEM.Z)
            .mean
            for g in (f, lambda x: f(np.frombuffer(np.array(x.tolist()).tobytes())))
        ]
        assert_close(results[1] / scale, results[0] / scale, 1e-7)

    def test_a_function_that_hides_the_failure_of_tracing_is_not_trusted(self):
        spline = CubicSpline(KNOTS, KNOTS)

        def f(x):
            if x[0] < 25:
                return x
            try:
                return spline(x) / 2
            except Exception:
                return x

        ekf = make(f).set_params(x0=[28.0, 0.0, 0.0])
        assert ekf.filter(SYSTEM.Z).predicted_mean[0, 0] == pytest.approx(14.0)

    def test_a_counter_keeps_counting(self):
        calls = 0

        def f(x):
            nonlocal calls
            calls += 1
            return x

        assert make(f).fit(SYSTEM.Z).backend_ == "python" and calls >= len(SYSTEM.Z)

    def test_a_function_that_logs_its_states_is_given_numbers(self):
        log = []

        def f(x):
            log.append(x[0])
            return x

        make(f).filter(SYSTEM.Z)
        assert len(log) >= len(SYSTEM.Z) and all(isinstance(entry, float) for entry in log)


def million_branches(x):
    total = 0.0
    for k in np.arange(1, 21):
        if math.sin(k * x[0]) > 0:
            total += 0.01 * x[1]
    return [x[0] * 0.9, total, x[2]]


def test_a_million_branches_fall_back_after_a_few_hundred():
    def by_where(x):
        return [
            x[0] * 0.9,
            np.sum(np.where(np.sin(np.arange(1, 21) * x[0]) > 0, 0.01 * x[1], 0)),
            x[2],
        ]

    with pytest.warns(ek.FallbackWarning, match="more than 256 paths"):
        slow = make(million_branches, kind=ek.CubatureKalmanFilter).fit(SYSTEM.Z)
    fast = make(by_where, kind=ek.CubatureKalmanFilter).fit(SYSTEM.Z)
    assert (slow.backend_, fast.backend_) == ("python", "compiled")
    assert_close(slow.predict(SYSTEM.Z), fast.predict(SYSTEM.Z))


def test_random_numbers_are_not_frozen_into_the_code():
    rng = np.random.default_rng(0)
    with pytest.warns(ek.FallbackWarning, match="random numbers"):
        assert make(lambda x: x + 1e-3 * rng.normal()).fit(SYSTEM.Z).backend_ == "python"


def test_a_compiled_functions_own_raise_reaches_the_caller():
    def f(x):
        if x[0] > 2.5:
            raise OverflowError("the tank is full")
        return x + 1

    ekf = ek.ExtendedKalmanFilter(ek.Model(f, lambda x: x, 1), Q=0.0, R=1.0, x0=[0.0], P0=0.0)
    assert ekf.fit(np.zeros(3)).backend_ == "compiled"
    with pytest.raises(OverflowError, match="the tank is full") as caught:
        ekf.filter(np.zeros(5))
    assert "row 3" in caught.value.__notes__[0]


GAIN = 2.0
GAINS = np.array([2.0])
NESTED = {"gains": [2.0]}
SETTINGS = types.ModuleType("settings")
SETTINGS.gain = 2.0


class Plant:
    gain = 2.0

    def step(self, x):
        return self.gain * x


def helper(x):
    return GAIN * x


def by_default(x, gains=GAINS):
    return gains[0] * x


def first_prediction(f):
    ekf = ek.ExtendedKalmanFilter(ek.Model(f, lambda x: x, 1), Q=0.0, R=1.0, x0=[1.0], P0=1.0)
    assert ekf.fit([0.0]).backend_ == "compiled"
    return lambda: ekf.predict([np.nan]).item()


HERE = sys.modules[__name__]
CHANGES = {
    "global": (lambda x: GAIN * x, lambda m: m.setattr(HERE, "GAIN", 3.0)),
    "helper's global": (lambda x: helper(x), lambda m: m.setattr(HERE, "GAIN", 3.0)),
    "helper": (lambda x: helper(x), lambda m: m.setattr(HERE, "helper", lambda x: 3 * x)),
    "array entry": (lambda x: GAINS * x, lambda m: GAINS.fill(3.0)),
    "default argument": (by_default, lambda m: GAINS.fill(3.0)),
    "nested entry": (lambda x: NESTED["gains"][0] * x, lambda m: m.setitem(NESTED, "gains", [3])),
    "module": (lambda x: SETTINGS.gain * x, lambda m: m.setattr(SETTINGS, "gain", 3.0)),
    "class": (lambda x: Plant.gain * x, lambda m: m.setattr(Plant, "gain", 3.0)),
    "method": (Plant().step, lambda m: m.setattr(Plant, "gain", 3.0)),
    "code": (helper, lambda m: m.setattr(helper, "__code__", (lambda x: 3 * x).__code__)),
}


@pytest.mark.parametrize("name", CHANGES)
def test_a_change_after_fit_is_seen(name, monkeypatch):
    f, change = CHANGES[name]
    GAINS.fill(2.0)
    predict = first_prediction(f)
    assert predict() == 2.0
    change(monkeypatch)
    assert predict() == 3.0


def test_a_changed_closure_is_seen():
    gain = 2.0
    predict = first_prediction(lambda x: gain * x)
    for gain in (2.0, 3.0, 0.0, 1.0, 2.0):
        assert predict() == gain


def test_matrices_changed_in_place_are_seen():
    F = np.array([[2.0]])
    kf = ek.KalmanFilter(ek.LinearModel(F, [[1.0]]), Q=0.0, R=1.0, x0=[1.0], P0=1.0)
    assert kf.predict([np.nan]).item() == 2.0
    F[0, 0] = 3.0
    assert kf.predict([np.nan]).item() == 3.0


def test_results_read_later_belong_to_the_model_as_it_ran():
    gain = 2.0
    model = ek.Model(lambda x: gain * x, lambda x: x, 1)
    result = ek.ExtendedKalmanFilter(model, Q=0.0, R=1.0, x0=[1.0], P0=1.0).filter([0.0])
    gain = 3.0
    assert result.predicted_mean.item() == 2.0


def test_new_parameter_values_compile_nothing(monkeypatch):
    ekf = make(lambda x, k: k * np.sin(x), params={"k": 0.5})
    first = ekf.predict(SYSTEM.Z)
    monkeypatch.setattr("estimkit._compiler.function.compile_rows", None)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        second = ekf.set_params(model__params={"k": 1.0}).predict(SYSTEM.Z)
    assert not np.allclose(first, second)
