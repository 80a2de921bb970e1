"""The ready-made models and sensors, against Van Loan's method, integration and geometry."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, linalg
from scipy.optimize._numdiff import approx_derivative
from support.dense import assert_close, random_covariance

import estimkit as ek
from estimkit.models import (
    ConstantAcceleration,
    ConstantVelocity,
    CoordinatedTurn,
    PositionSensor,
    RadarSensor,
    RandomWalk,
    polar_to_cartesian,
)


def one_step(model, x0, n_channels, Q=0.0, dt=0.0):
    """What the extended filter sees over one step of length dt."""
    ekf = ek.ExtendedKalmanFilter(model, Q=Q, R=1.0, x0=x0, P0=1.0)
    X, t = np.full((2, n_channels), np.nan), [0.0, dt]
    keep = ("F", "H", "step_Q", "predicted_mean", "measurement_mean")
    result = ekf.fit(X, t=t)._problem(X, t=t).run(keep=keep)
    assert ekf.backend_ == "compiled"
    return {name: result[name][1] for name in keep}


@pytest.mark.parametrize("dt", [1e-3, 0.7, 40.0])
@pytest.mark.parametrize(
    ("kind", "order", "n_dims"),
    [(ConstantVelocity, 2, 1), (ConstantVelocity, 2, 3), (ConstantAcceleration, 3, 2)],
)
def test_kinematic_models_are_exact_for_any_step(kind, order, n_dims, dt):
    n = order * n_dims
    A, G = np.eye(n, k=n_dims), np.eye(n)[:, -n_dims:]
    Q = random_covariance(np.random.default_rng(0), n_dims)
    blocks = linalg.expm(np.block([[-A, G @ Q @ G.T], [0 * A, A.T]]) * dt)
    F = blocks[n:, n:].T
    step = one_step(kind(n_dims), np.arange(n), n_dims, Q, dt)
    assert_close(step["F"], F, 1e-12)
    assert_close(step["predicted_mean"], F @ np.arange(n), 1e-12)
    np.testing.assert_allclose(step["step_Q"], F @ blocks[:n, n:], rtol=1e-7)

    held = linalg.expm(np.block([[A, G], [np.zeros((n_dims, n + n_dims))]]) * dt)[:n, n:]
    step = one_step(kind(n_dims, noise="piecewise"), np.arange(n), n_dims, Q, dt)
    np.testing.assert_allclose(step["step_Q"], held @ Q @ held.T, rtol=1e-7)


def test_without_a_noise_model_Q_is_the_whole_covariance():
    Q = random_covariance(np.random.default_rng(0), 2)
    assert_close(one_step(ConstantVelocity(noise=None), [0, 0], 1, Q, 3.0)["step_Q"], 3 * Q)


@pytest.mark.parametrize("model", [RandomWalk(), ConstantVelocity(), ConstantAcceleration()])
def test_rows_with_no_measurement_change_nothing(model):
    rng = np.random.default_rng(0)
    t, Z = np.cumsum(rng.uniform(0.1, 2, 20)), rng.normal(size=20)
    kept = np.append(True, rng.random(19) < 0.5)
    kf = ek.KalmanFilter(model, Q=0.3, R=0.5, P0=4.0)
    n = len(kf.fit(Z, t=t).state_names_)
    kf.set_params(x0=np.zeros(n))
    padded, short = kf.smooth(np.where(kept, Z, np.nan), t=t), kf.smooth(Z[kept], t=t[kept])
    assert_close(padded.mean[kept], short.mean)
    assert_close(padded.cov[kept], short.cov)


@pytest.mark.parametrize("rate", [0.0, 1e-9, 3e-5, 1e-4, 1e-2, -0.8, 4.0])
def test_coordinated_turn_is_exact_at_any_rate(rate):
    def exact(x):
        A = np.zeros((5, 5))
        A[0, 2], A[1, 3], A[2, 3], A[3, 2] = 1, 1, -x[4], x[4]
        return linalg.expm(2.5 * A) @ x

    x0 = np.array([1.0, -2.0, 3.0, 4.0, rate])
    step = one_step(CoordinatedTurn(), x0, 2, dt=2.5)
    assert_close(step["predicted_mean"], exact(x0), 1e-12)
    assert_close(step["F"], approx_derivative(exact, x0), 1e-8)


def test_coordinated_turn_noise_is_that_of_straight_motion():
    A = np.zeros((5, 5))
    A[0, 2] = A[1, 3] = 1
    Q = np.diag([0, 0, 0.3, 0.5, 0.01])
    expected = integrate.quad_vec(lambda s: linalg.expm(A * s) @ Q @ linalg.expm(A * s).T, 0, 2)[0]
    step = one_step(CoordinatedTurn(), np.ones(5), 2, [0.3, 0.5, 0.01], 2.0)
    assert_close(step["step_Q"], expected)


def radar(x, place):
    n = len(place)
    offset = x[:n] - place
    distance = np.linalg.norm(offset)
    elevation = [np.arcsin(offset[2] / distance)] if n == 3 else []
    bearing = np.angle(offset[0] + 1j * offset[1])
    return np.array([distance, bearing, *elevation, offset @ x[n:] / distance])


@pytest.mark.parametrize("linearization", ["usual", "alternative"])
@pytest.mark.parametrize("n_dims", [2, 3])
def test_radar(n_dims, linearization):
    rng = np.random.default_rng(n_dims)
    x, place = rng.normal(0, 10, 2 * n_dims), rng.normal(0, 10, n_dims)
    model = ConstantVelocity(n_dims, sensor=RadarSensor(place, linearization=linearization))
    step = one_step(model, x, n_dims + 1)
    H = approx_derivative(radar, x, args=(place,))
    if linearization == "alternative":
        H[-1, :n_dims] = 0
    assert_close(step["measurement_mean"], radar(x, place), 1e-12)
    assert_close(step["H"], H, 1e-8)


def test_a_list_of_sensors_gives_their_channels_in_turn():
    x, place = np.array([3.0, -4.0, 1.0, 2.0]), np.array([1.0, 1.0])
    sensors = [PositionSensor(), RadarSensor(range_rate=False), RadarSensor(place, cartesian=True)]
    step = one_step(ConstantVelocity(2, sensor=sensors), x, 7)
    expected = [*x[:2], *radar(x, np.zeros(2))[:2], *x[:2], radar(x, place)[2]]
    assert_close(step["measurement_mean"], expected, 1e-12)


@pytest.mark.parametrize("kind", [ek.ExtendedKalmanFilter, ek.CubatureKalmanFilter])
def test_radar_tracks_through_the_bearings_cut(kind):
    states = np.array([[-50.0, 10.0 - k, 0.0, -1.0] for k in range(21)])
    Z = np.array([radar(x, np.zeros(2)) for x in states])
    Z += np.random.default_rng(0).normal(0, [0.1, 0.01, 0.1], Z.shape)
    tracker = kind(ConstantVelocity(2, sensor=RadarSensor()), Q=1e-4, R=[0.01, 1e-4, 0.01])
    assert np.abs(tracker.smooth(Z).mean - states).max() < 0.7


def test_a_sensors_arguments_are_reachable_in_a_grid():
    x = np.array([3.0, -4.0, 1.0, 2.0])
    model = ConstantVelocity(2, sensor=RadarSensor())
    assert one_step(model, x, 3)["measurement_mean"][0] == 5
    model.set_params(sensor__position=[3.0, 0.0])
    assert one_step(model, x, 3)["measurement_mean"][0] == 4


@pytest.mark.parametrize("n_dims", [2, 3])
def test_polar_to_cartesian_inverts_the_radar(n_dims):
    rng = np.random.default_rng(0)
    points, place = rng.normal(0, 100, (5, n_dims)), rng.normal(size=n_dims)

    def polar(p):
        return radar(np.append(p, 0 * p), place)[:-1]

    X = np.array([polar(p) for p in points])
    X[4, 1] = np.nan
    positions, R = polar_to_cartesian(X, 2.0, 0.01, position=place)
    assert_close(positions[:4], points[:4], 1e-12)
    assert np.isnan(positions[4]).all() and np.isfinite(R).all()
    for point, cov in zip(points[:4], R, strict=False):
        J = approx_derivative(polar, point)
        expected = np.diag([4.0, 1e-4, 1e-4][:n_dims])
        np.testing.assert_allclose(J @ cov @ J.T, expected, rtol=1e-6, atol=1e-9)


def test_state_names():
    frame = pd.DataFrame({"east": [0.0, 1.0], "north": [1.0, 2.0]})
    for model, names in [
        (None, "east north"),
        (ConstantVelocity(), "x y vx vy"),
        (ConstantAcceleration(), "x y vx vy ax ay"),
        (CoordinatedTurn(), "x y vx vy turn_rate"),
    ]:
        ekf = ek.ExtendedKalmanFilter(model, Q=1.0, R=1.0).fit(frame)
        assert ekf.state_names_ == tuple(names.split())
