import itertools
import math

import numpy as np
import pytest
from scipy import interpolate, linalg
from support.dense import dense_system

import estimkit as ek


def swing(x, a):
    return [x[1], -a * np.sin(x[0])]


def pendulum(**changes):
    model = ek.Model(swing, lambda x: x[0], ["angle", "rate"], params={"a": 9.0}, continuous=True)
    return model.set_params(**changes)


def only_fault(model, *arguments, **options):
    report = ek.check_model(model, *arguments, **options)
    assert not report.ok
    (fault,) = report.faults
    return fault


@pytest.mark.parametrize(
    "model",
    [
        pendulum(),
        pendulum(dt=1e-5, angle_measurements=["angle"]),
        pendulum(f_jacobian=lambda x, a: [[0, 1], [-a * np.cos(x[0]), 0]]),
        pendulum(
            h=lambda x: 1e9 + np.exp(3 * x[0]), h_jacobian=lambda x: [3 * np.exp(3 * x[0]), 0]
        ),
        ek.Model(lambda x: x, lambda x: math.log(x[0]), 1),
        ek.models.RandomWalk(3),
        ek.models.ConstantAcceleration(3, dt=1e-4),
        ek.models.CoordinatedTurn(sensor=ek.models.RadarSensor()),
        ek.LinearModel(np.eye(8, k=1), np.eye(1, 8), continuous=True, dt=1e-3),
        ek.LinearModel([[1, 1], [0, 1]], [1, 0], B=[0.5, 1]),
        dense_system(n=8, m=1).model,
    ],
)
def test_sound_models_pass(model):
    report = ek.check_model(model)
    assert (report.faults, report.notes, report.backend) == ((), (), "compiled")


@pytest.mark.parametrize(
    ("model", "options", "kind", "words"),
    [
        (pendulum(f=lambda x, a: [a, a, a]), {}, "shape", "f returned 3 values"),
        (pendulum(h=lambda x: np.eye(2)), {}, "shape", "h returned shape (2, 2)"),
        (pendulum(h=lambda x: None), {}, "shape", "h must return real numbers"),
        (pendulum(), {"channels": ["a", "b"]}, "shape", "each of 2 channels"),
        (pendulum(h_jacobian=lambda x: np.eye(2)), {}, "shape", "h_jacobian returned"),
        (ek.LinearModel(np.eye(2), [[1, 0, 0]]), {}, "shape", "H has shape (1, 3)"),
        (ek.LinearModel(lambda dt: np.eye(3), [[1, 0]]), {}, "shape", "F returned"),
        (pendulum(noise=lambda Q, x, dt: np.eye(3)), {}, "definition", "noise does not turn Q"),
        (pendulum(params={"g": 1.0}), {}, "definition", "unknown argument 'a'"),
        (pendulum(h=lambda x: x[2]), {}, "error", "h raised IndexError"),
        (pendulum(h=lambda x: np.sqrt(x[0])), {"x": [-1, 0]}, "error", "NaN or infinity"),
    ],
)
def test_faults_are_listed_and_not_raised(model, options, kind, words):
    fault = only_fault(model, **options)
    assert fault.kind == kind
    assert words in fault.message


def test_randomness_and_memory():
    rng, calls = np.random.default_rng(0), itertools.count()
    noisy = pendulum(f=lambda x, a: swing(x, a) + 1e-9 * rng.normal(size=2))
    assert only_fault(noisy).kind == "random"
    assert only_fault(pendulum(h=lambda x: x[0] + next(calls))).message.startswith("h gives differ")


@pytest.mark.parametrize("unit", [1e-8, 1.0, 1e8])
def test_a_jacobian_wrong_by_a_thousandth_in_one_entry(unit):
    A = np.random.default_rng(0).normal(size=(3, 3))
    slip = np.ones((3, 3))
    slip[2, 1] = 1.001

    def model(factor):
        return ek.Model(
            lambda x: unit * np.sin(A @ x),
            lambda x: x,
            ["p", "q", "r"],
            f_jacobian=lambda x: unit * np.cos(A @ x)[:, None] * A * factor,
        )

    assert ek.check_model(model(1.0)).ok
    fault = only_fault(model(slip))
    assert fault.kind == "jacobian"
    assert "in 1 entry" in fault.message
    assert "[2, 1] (by q)" in fault.message


@pytest.mark.parametrize("dt", [1e-4, 0.1, 3.0])
@pytest.mark.parametrize("growth", [-1.0, 0.0, 0.5])
def test_a_hidden_mode_of_a_dense_system_in_any_units(dt, growth):
    """The hidden mode is built in, and then turned so that it lies along two of the states."""
    rng = np.random.default_rng(1)
    basis = rng.normal(size=(4, 4))
    basis[:2, 3] = 0
    basis *= np.array([1e-4, 1, 1e3, 1e5])[:, None]
    A = linalg.block_diag(rng.normal(size=(3, 3)) - np.eye(3), growth)
    F = basis @ linalg.expm(A * dt) @ np.linalg.inv(basis)
    for last, hidden in ((0.0, ("x2", "x3")), (1.0, ())):
        H = np.array([1.0, -0.7, 0.4, last]) @ np.linalg.inv(basis)
        assert ek.check_model(ek.LinearModel(F, H)).unobservable == hidden


def test_observability_that_depends_on_motion():
    def drive(x, u, dt):
        return x + dt * np.array([u[0] * np.cos(x[2]), u[0] * np.sin(x[2]), u[1]])

    gps = ek.Model(drive, lambda x: x[:2], ["x", "y", "heading"], dt=0.1)
    assert ek.check_model(gps, u=[1.0, 0.1]).ok
    assert ek.check_model(gps, u=[0.0, 0.1]).unobservable == ("heading",)
    assert "takes inputs u" in only_fault(gps).message
    # Range and bearing to one landmark leave the robot free to circle it.
    beacon = gps.set_params(h=lambda x: [np.hypot(x[0], x[1]), np.arctan2(x[1], x[0]) - x[2]])
    assert "change together" in only_fault(beacon, u=[1.0, 0.1]).message


def test_observability_that_comes_with_time():
    H = np.tile([[1.0, 0.0]], (30, 1, 1))
    assert ek.check_model(ek.LinearModel(np.eye(2), H)).unobservable == ("x1",)
    H[-1, 0, 1] = 1.0
    assert ek.check_model(ek.LinearModel(np.eye(2), H)).ok
    assert ek.check_model(ek.LinearModel(np.eye(2), lambda t: [[1.0, t]])).ok


def test_a_function_that_runs_in_python_is_a_note():
    curve = interpolate.KroghInterpolator([-20, 0, 5, 20], [-30, 0, 4, 30])
    report = ek.check_model(ek.Model(lambda x: x, lambda x: curve(x[0] + x[1]), ["<a>", "b"]))
    assert report.backend == "python"
    assert report.notes[0].startswith("h runs in Python")
    assert report.unobservable == ("<a>", "b")
    assert "&lt;a&gt;" in report._repr_html_()


def test_the_model_is_left_as_it_was():
    model = pendulum(angle_measurements=["angle"], h_jacobian=lambda x: [1, 0])
    before = model.get_params()
    assert ek.check_model(model).ok
    assert model.get_params() == before


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (ek.KalmanFilter(), {}, "pass its model"),
        (pendulum(), {"x": [1.0]}, "x has shape"),
        (pendulum(), {"x": [1.0, np.nan]}, "x contains NaN"),
        (pendulum(), {"dt": 0}, "dt must be"),
        (pendulum(), {"u": [1.0]}, "takes no inputs"),
        (pendulum(), {"channels": "angle"}, "channels must be"),
    ],
)
def test_bad_arguments(model, options, message):
    with pytest.raises(ValueError, match=message):
        ek.check_model(model, **options)
