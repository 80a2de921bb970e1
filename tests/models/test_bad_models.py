"""A wrong model or covariance gets an error that names the argument and the cause."""

import math

import numpy as np
import pytest
from support.dense import assert_close, dense_system

import estimkit as ek
from estimkit.models import (
    ConstantVelocity,
    RadarSensor,
    RandomWalk,
    polar_to_cartesian,
)

S = dense_system(steps=6)


def model(f=lambda x: x, h=lambda x: x[:2], states=3, **options):
    return {"model": ek.Model(f, h, states, **options)}


def linear(F=S.F, H=S.H, B=None, **options):
    return {"model": ek.LinearModel(F, H, B, **options)}


def forgets_to_return(x):
    x[0] += 1


CASES = [
    ({"R": np.eye(3)}, r"R has shape \(3, 3\), but X has 2 measurement columns"),
    ({"Q": [1.0, 2.0]}, r"Q has shape \(2,\), but the model has 3 states"),
    ({"P0": np.eye(2)}, r"P0 has shape \(2, 2\)"),
    ({"x0": [0.0, 1.0]}, r"x0 has shape \(2,\)"),
    ({"x0": np.zeros((3, 1))}, r"x0 has shape \(3, 1\).*1-D"),
    ({"x0": [0.0, np.nan, 1.0]}, r"x0 contains NaN or infinity at index \[1\]"),
    ({"R": [[1.0, 0.5], [0.4, 1.0]]}, "R is not symmetric"),
    ({"R": [[1e-20, 5e-21], [4e-21, 1e-20]]}, "R is not symmetric"),
    ({"R": [[1.0, 2.0], [2.0, 1.0]]}, "R is not positive semidefinite"),
    ({"R": [[1e12, 2.0], [2.0, 1e-12]]}, "R is not positive semidefinite"),
    ({"R": [[0.0, 0.1], [0.1, 1.0]]}, "R is not positive semidefinite"),
    ({"Q": -1.0}, "Q has a negative variance"),
    ({"Q": np.inf}, "Q contains NaN or infinity"),
    ({"Q": "1.0"}, "Q must be real numbers"),
    ({"Q": 1j}, "Q must be real numbers"),
    ({"R": np.array([S.R] * 4 + [-S.R] * 2)}, "R is not positive semidefinite.* at row 4"),
    ({"R": np.array([S.R] * 5)}, "R is a stack of 5 matrices.* 6 steps"),
    ({"R": np.ones((6, 2))}, r"R has shape \(6, 2\).*stack"),
    ({"R": lambda t: 2.5 - t}, "R did not return .* at row 3"),
    ({"Q": lambda: np.eye(2)}, r"Q returned shape \(2, 2\)"),
    ({"R": lambda sigma: sigma}, "R has an unknown argument 'sigma'"),
    ({"model": "constant velocity"}, "model must be a Model"),
    ({"model": ConstantVelocity}, "model must be a Model"),
    (model(lambda x, k: k * x), "f has an unknown argument 'k'.*add it to params"),
    (model(h=lambda x, time: x[:2]), "h has an unknown argument 'time'. It can name 'u', 't'"),
    (model(lambda: 0), "f must take the state"),
    (model(lambda t, x: x), r"f takes \(t, x\).*state first"),
    (model(lambda t, y: y), r"f takes \(t, y\).*state first"),
    (model(lambda x, u: x + u), "f takes inputs u"),
    (model(params={"k": 1.0}), "params has 'k', which no function names"),
    (model(params={"dt": 1.0}), "reserved"),
    (model(params=[1.0]), "params must be a dict"),
    (model(lambda x, k: x, params={"k": np.nan}), r"params\['k'\] contains NaN"),
    (model(lambda x: x[:2]), "f returned 2 values, but the model has 3 states"),
    (model(h=lambda x: x), "h returned 3 values, but X has 2 measurement columns"),
    (model(forgets_to_return), "f must return real numbers.*None"),
    (model(lambda x: [x[0], x[1:]]), "f must return real numbers"),
    (model(lambda x: x * 1j), "f must return real numbers"),
    (model(lambda x, t: x * np.sqrt(2.5 - t)), "f returned NaN or infinity .* at row 3"),
    (model(h=lambda x, t: x[:2] / (t - 2)), "h returned NaN or infinity .* at row 2"),
    (model(lambda x, t: x if t < 4 else x[:2]), "f returned 2 values|different shapes"),
    (model(f_jacobian=lambda x: np.eye(2)), r"f_jacobian returned shape \(2, 2\)"),
    (model(h_jacobian=lambda x: S.H.T), r"h_jacobian returned shape \(3, 2\)"),
    (model(f_jacobian=lambda x: np.eye(3) * np.nan), "Jacobian of f is NaN .* at row 0"),
    (model(S.F), "f must be a function.*LinearModel"),
    (model(states=0), "states must be a positive count"),
    (model(states=["a", "b", "a"]), "repeated name"),
    (model(dt=0), "dt must be a finite number above 0"),
    (model(continuous=True), "continuous model needs dt"),
    (model(substeps=2), "substeps=2 needs continuous=True"),
    (model(hold="zero"), "hold must be one of"),
    (model(angle_states=["heading"]), "angle_states has 'heading'"),
    (model(angle_states=None), "angle_states must be a list"),
    (model(angle_measurements=[2]), "angle_measurements has 2"),
    (model(noise=np.eye(3)), "noise must be a function"),
    (model(noise=lambda Q, x, dt: Q[:2]), "noise does not turn Q into the covariance"),
    (linear(F=S.F[:2]), r"F has shape \(2, 3\)"),
    (linear(H=S.H.T), r"H has shape \(3, 2\)"),
    (linear(H=S.H[:1]), r"H has shape \(1, 3\), but X has 2"),
    (linear(F=np.array([S.F] * 5)), "F is a stack of 5"),
    (linear(F=lambda x: S.F), "F has an unknown argument 'x'"),
    (linear(F=lambda dt: np.eye(2)), r"F returned shape \(2, 2\)"),
    (linear(F=S.F * np.nan), "F contains NaN"),
    (linear(B=np.ones(3)), "has B, so it needs inputs"),
    (linear(states=["a", "b"]), "states has 2 names, but F"),
    ({"model": RandomWalk(3)}, "n_dims is 3, but X has 2"),
    ({"model": ConstantVelocity(3)}, "has 3 channels from its sensor, but X has 2"),
    ({"model": ConstantVelocity(sensor=RadarSensor())}, "its n_dims"),
    ({"model": ConstantVelocity(1, sensor=RadarSensor())}, "n_dims to be 2 or 3"),
    ({"model": ConstantVelocity(2, sensor=RadarSensor([0, 0, 0]))}, "position has shape"),
    ({"model": ConstantVelocity(2, sensor="radar")}, "sensor must be"),
    ({"model": ConstantVelocity(2, noise="white")}, "noise must be one of"),
    ({"model": ConstantVelocity(2), "Q": np.eye(4)}, "noise takes 2"),
]


@pytest.mark.filterwarnings("ignore::estimkit.FallbackWarning")
@pytest.mark.parametrize(("arguments", "message"), CASES, ids=[m[:40] for _, m in CASES])
def test_is_refused(arguments, message):
    ekf = ek.ExtendedKalmanFilter(**{"model": S.model, **S.noise, **arguments})
    with pytest.raises(ValueError, match=message):
        ekf.fit(S.Z)
    assert not [name for name in vars(ekf) if name.endswith("_")]


@pytest.mark.parametrize(
    ("f", "kind", "row"),
    [
        (lambda x, t: x * math.sqrt(2.5 - t), ValueError, 3),
        (lambda x: x[[0, 1, 3]], IndexError, 0),
        (lambda x: x.velocity, AttributeError, 0),
    ],
)
@pytest.mark.parametrize("start", [S.noise, {}], ids=["given", "default"])
def test_a_models_own_exception_is_passed_on(f, kind, row, start):
    with pytest.raises(kind) as caught:
        ek.ExtendedKalmanFilter(**model(f), **start).fit(S.Z)
    assert f"row {row}" in caught.value.__notes__[0]


def test_rounding_in_a_covariance_is_accepted():
    root = np.random.default_rng(0).normal(size=(3, 1))
    Q = root @ root.T
    rounded = (Q * (1 + 1e-8 * np.triu(np.ones((3, 3))))).astype(np.float32)
    a, b = (ek.KalmanFilter(S.model, **{**S.noise, "Q": q}).predict(S.Z) for q in (rounded, Q))
    assert_close(a, b, 1e-6)


def test_the_kalman_filter_refuses_a_nonlinear_model():
    for f in (np.sin, abs, lambda x: x + np.sign(x), lambda x: x if x[0] > 0 else x + 1):
        with pytest.raises(ValueError, match="linear in the state"):
            ek.KalmanFilter(**model(f), **S.noise).fit(S.Z)


def test_polar_to_cartesian_refuses_what_is_not_polar():
    with pytest.raises(ValueError, match="range, bearing"):
        polar_to_cartesian(np.ones((3, 4)), 1.0, 0.1)
    with pytest.raises(ValueError, match="angle_std"):
        polar_to_cartesian(np.ones((3, 2)), 1.0, -0.1)
