"""Where compiled code and Python part ways, a run notices, and gives Python's answer."""

import functools
import pickle
import subprocess
import sys
from pathlib import Path

import joblib
import numpy as np
import pytest
from scipy.spatial.distance import cdist
from scipy.special import expit

import estimkit as ek

BEACON = np.array([0.0])
OFFSET = 0.0


def ekf(f=lambda x: x, h=lambda x: x, n=1, kind=ek.ExtendedKalmanFilter, **options):
    settings = {"Q": 0.0, "R": 1.0, "x0": np.zeros(n), "P0": 0.0} | options
    return kind(ek.Model(f, h, n), **settings)


def two_faced(limit=30):
    """Beyond the limit, it steps by 2 in Python, and by 1 as the tracer sees it."""

    def f(x):
        return x + (1.0 + (x.data.format == "d") if x[0] > limit else 1.0)

    return f


def by_hand(f, n_rows):
    states = [np.zeros(1)]
    for _ in range(n_rows):
        states.append(f(states[-1]))
    return np.array(states[1:])


RUNS = {
    "predict": lambda kf, z: kf.predict(z),
    "smooth": lambda kf, z: kf.smooth(z).mean,
    "threads": lambda kf, z: kf.set_params(n_jobs=2).predict(np.stack([z, z])[..., None])[1],
    "sample": lambda kf, z: kf.sample(len(z), random_state=0)[0],
    "simulate": lambda kf, z: kf.simulate(t=np.arange(len(z) + 1.0)).states[1:],
}


@pytest.mark.parametrize("name", RUNS)
def test_a_mismatch_late_in_the_log_gives_pythons_answer(name):
    f = two_faced()
    with pytest.warns(ek.FallbackWarning, match="other values than the function itself at row"):
        found = RUNS[name](ekf(f), np.zeros(80))
    np.testing.assert_array_equal(found, by_hand(f, 80))


@pytest.mark.parametrize("kind", [ek.UnscentedKalmanFilter, ek.ParticleFilter])
def test_a_mismatch_is_noticed_by_other_filters_and_by_score(kind):
    f = two_faced()
    with pytest.warns(ek.FallbackWarning, match="other values"):
        assert ekf(f, kind=kind).score(np.zeros(80), by_hand(f, 80)) > -1e-6


def test_a_mismatch_is_noticed_in_a_fused_pass():
    f = two_faced(9000)
    with pytest.warns(ek.FallbackWarning, match="other values"):
        assert ekf(f).predict(np.zeros(12_000))[-1] == by_hand(f, 12_000)[-1]


def test_a_stream_notices_a_mismatch():
    live = ekf(two_faced()).stream()
    with pytest.warns(ek.FallbackWarning, match="other values"):
        for _ in range(80):
            live.predict()
            live.update(0.0)
    before = live.mean
    live.predict()
    assert live.mean == before + 2


@pytest.mark.parametrize("how", ["in place", "rebound"])
def test_a_stream_follows_what_its_functions_read(how, monkeypatch):
    monkeypatch.setattr(sys.modules[__name__], "BEACON", np.zeros(1))
    live = ekf(h=lambda x: x - BEACON - OFFSET, Q=1e12, R=1e-6).stream()
    for k in range(8):
        live.predict()
        if how == "in place":
            BEACON[0] = 10.0 * k
        else:
            monkeypatch.setattr(sys.modules[__name__], "OFFSET", 10.0 * k)
        live.update(-5.0)
        assert live.mean == pytest.approx(10 * k - 5, abs=1e-3)


def turn(x, dt):
    px, py, vx, vy, w = x
    if abs(w) < 1e-9:
        return [px + vx * dt, py + vy * dt, vx, vy, w]
    s, c = np.sin(w * dt), np.cos(w * dt)
    moved = [px + (vx * s - vy * (1 - c)) / w, py + (vx * (1 - c) + vy * s) / w]
    return [*moved, vx * c - vy * s, vx * s + vy * c, w]


def test_a_special_case_does_not_hide_the_slope():
    t = np.arange(1.0, 61)
    Z = 100 * np.column_stack([np.sin(0.1 * t), 1 - np.cos(0.1 * t)])
    kf = ekf(turn, lambda x: x[:2], 5, Q=1e-6, x0=[0, 0, 10, 0, 0], P0=[1, 1, 1, 1, 0.01])
    assert kf.predict(Z)[-1, 4] == pytest.approx(0.1, abs=1e-4)


def bisection(x):
    low, high = np.full(1, -50.0), np.full(1, 50.0)
    for _ in range(50):
        middle = (low + high) / 2
        below = middle**3 + middle < x
        low, high = np.where(below, middle, low), np.where(below, high, middle)
    return low


@pytest.mark.parametrize(
    ("h", "expected"),
    [
        (lambda x: np.round(x, 9), 2.0),
        (bisection, 10.0),
        (lambda x: x * 4096 // 1 / 4096, 2.0),
    ],
)
def test_fine_steps_are_followed(h, expected):
    found = ekf(h=h, Q=1.0, R=1e-4, P0=1.0).predict(np.full(30, 2.0))
    assert found[-1] == pytest.approx(expected, abs=1e-3)


def in_python(function):
    return lambda x: function(np.frombuffer(np.asarray(x).tobytes()))


@pytest.mark.filterwarnings("ignore::estimkit.FallbackWarning")
def test_differences_take_their_step_from_the_uncertainty():
    origin = np.array([5e5, 5e6])
    beacons = origin + np.array([[0.0, 0], [10, 0], [0, 10]])
    rng = np.random.default_rng(0)
    Z = cdist(origin + 4 + np.cumsum(rng.normal(0, 0.05, (200, 2)), axis=0), beacons)
    Z += rng.normal(0, 0.1, Z.shape)
    options = {"n": 2, "Q": 0.0025, "R": 0.01, "x0": origin + 4, "P0": 1.0}
    exact, slow = (
        ekf(h=wrap(lambda x: cdist([x], beacons)[0]), **options).fit(Z)
        for wrap in (lambda h: h, in_python)
    )
    assert (exact.backend_, slow.backend_) == ("compiled", "python")
    np.testing.assert_allclose(slow.predict(Z), exact.predict(Z), rtol=0, atol=1e-4)


@pytest.mark.filterwarnings("ignore::estimkit.FallbackWarning")
def test_differences_take_their_step_from_the_precision():
    h = in_python(lambda x: np.float32(300) + np.float32(0.5) * x.astype(np.float32))
    found = ekf(h=h, Q=0.01, R=0.01, P0=1.0).predict(np.full(60, 301.0))
    assert found[-1] == pytest.approx(2.0, abs=1e-3)


@pytest.mark.parametrize(
    "f", [lambda x: x + expit(100 * x), lambda x: x + np.arccos(np.clip(x, -1, 1)) - np.pi]
)
def test_a_saturated_function_has_a_slope(f):
    result = ekf(f, x0=[-8.0], P0=1.0).filter(np.full(2, np.nan))
    np.testing.assert_allclose([result.mean[-1, 0], result.cov[-1, 0, 0]], [-8, 1])


def scaled(x, gain):
    return gain * x


def test_a_cached_plan_does_not_serve_after_its_parts_change():
    def estimate(gain):
        return ekf(h=functools.partial(scaled, gain=gain), P0=1e12).predict([10.0]).item()

    gain = np.ones(1)
    assert estimate(gain) == pytest.approx(10)
    gain[0] = 5
    assert [estimate(np.ones(1)), estimate(gain)] == pytest.approx([10, 2])


def test_workers_get_the_model_that_was_asked_for():
    def last(model):
        kf = ek.KalmanFilter(model, Q=0.0, R=1.0, x0=[0, 1], P0=0.0, n_jobs=2)
        return kf.predict(np.zeros((2, 10, 1)))[0, -1, 0]

    first = ek.models.ConstantVelocity(1, dt=0.1)
    assert last(first) == pytest.approx(1.0)
    first.dt = 5.0
    with joblib.parallel_config("loky"):
        assert last(ek.models.ConstantVelocity(1, dt=0.1)) == pytest.approx(1.0)


PLANT = """
import pickle, sys, estimkit as ek
class Plant:
    def f(self, x): return x + 2
kf = ek.ExtendedKalmanFilter(ek.Model(Plant().f, lambda x: x, 1), Q=0.0, R=1.0, x0=[0], P0=0.0)
sys.stdout.buffer.write(pickle.dumps(kf))
"""


def test_a_method_of_a_scripts_class_unpickles_elsewhere():
    root = Path(ek.__file__).parents[1]
    stored = subprocess.check_output([sys.executable, "-c", PLANT], cwd=root)
    assert pickle.loads(stored).predict(np.zeros(3))[-1] == 6
