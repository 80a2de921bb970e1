"""Sensors give what one function with all of their channels gives."""

import math
import pickle

import numpy as np
import pandas as pd
import pytest
from support.dense import assert_close

import estimkit as ek
from estimkit.models import ConstantVelocity, PositionSensor, RandomWalk, Sensor, Trend


def move(x, dt):
    return [x[0] + dt * x[2], x[1] + dt * x[3], x[2], x[3]]


def beacon(x, east):
    return [math.hypot(x[0] - east, x[1]), math.atan2(x[1], x[0] - east)]


SPEED = Sensor(lambda x, t: np.hypot(x[2], x[3]) + 0.01 * t, name="speed")
SENSORS = [Sensor(beacon, channels=["range", "bearing"], angles=["bearing"]), SPEED]
NOISE = {"Q": 0.01, "R": [0.1, 0.01, 0.2], "x0": [0, 0.5, 0.3, -0.2], "P0": 0.1}
WHOLE = ek.Model(
    move,
    lambda x, t, east: [*beacon(x, east), np.hypot(x[2], x[3]) + 0.01 * t],
    4,
    dt=0.5,
    params={"east": 30.0},
    angle_measurements=[1],
)
JOINED = ek.Model(move, SENSORS, 4, dt=0.5, params={"east": 30.0})


@pytest.fixture(scope="module")
def Z():
    Z = ek.ExtendedKalmanFilter(WHOLE, **NOISE).sample(40, random_state=1).measurements
    Z[::2, :2] = Z[::3, 2] = np.nan
    assert np.nanmax(Z[:, 1]) > 3 and np.nanmin(Z[:, 1]) < -3
    return Z


@pytest.mark.parametrize("kind", [ek.ExtendedKalmanFilter, ek.UnscentedKalmanFilter])
def test_they_equal_one_function(kind, Z):
    joined = pickle.loads(pickle.dumps(kind(JOINED, **NOISE))).fit(Z)
    assert joined.backend_ == "compiled"
    assert_close(joined.smooth(Z).mean, kind(WHOLE, **NOISE).smooth(Z).mean)
    assert ek.check_model(JOINED).ok


def test_columns_and_R_go_by_name(Z, tmp_path):
    expected = ek.ExtendedKalmanFilter(WHOLE, **NOISE).predict(Z)
    frame = pd.DataFrame(Z, columns=["range", "bearing", "speed"])[["speed", "bearing", "range"]]
    ekf = ek.ExtendedKalmanFilter(JOINED, **NOISE | {"R": {"speed": 0.2, "beacon": [0.1, 0.01]}})
    assert_close(ekf.fit(frame).predict(frame), expected)
    assert_close(ekf.predict(frame.to_numpy()), expected)
    live = ekf.stream()
    assert_close([live.step(z) for z in frame.to_numpy()], expected)
    ek.save_settings(ekf, tmp_path / "s.json")
    loaded = ek.load_settings(tmp_path / "s.json", ek.ExtendedKalmanFilter(JOINED))
    assert_close(loaded.predict(frame), expected)


def test_a_tuner_learns_a_sensors_parameter(Z):
    ours, theirs = (
        ek.MaximumLikelihood(ek.ExtendedKalmanFilter(model, **NOISE), learn=["east"]).fit(Z)
        for model in (JOINED, WHOLE)
    )
    assert ours.params_["east"] == pytest.approx(theirs.params_["east"], rel=1e-6)


def test_every_kind_of_model_takes_them():
    Z = np.random.default_rng(0).normal(size=(20, 2)).cumsum(axis=0)
    F, noise = [[1.0, 1.0], [0.0, 1.0]], {"Q": 0.1, "R": [1.0, 2.0], "x0": [0, 0], "P0": 3.0}
    second = Sensor(lambda x: x[0] - 2 * x[1])
    sensors = [Sensor([1.0, 0.0]), second]
    for model, step in (
        (ek.LinearModel(F, sensors), F),
        (ek.LinearModel(F, [Sensor([1, 0]), Sensor([1, -2])]), F),
        (ConstantVelocity(1, sensor=[PositionSensor(), second], noise=None), F),
        (Trend(sensor=sensors), F),
        (RandomWalk(2, sensor=sensors), np.eye(2)),
    ):
        expected = ek.KalmanFilter(ek.LinearModel(step, [[1, 0], [1, -2]]), **noise).predict(Z)
        assert_close(ek.KalmanFilter(model, **noise).predict(Z), expected)


def test_one_may_take_its_noise():
    sensors = [Sensor(lambda x: x[0]), Sensor(lambda x, v: x[0] * np.exp(v[0]))]
    whole = ek.Model(lambda x: x, lambda x, v: [x[0] + v[0], x[0] * np.exp(v[1])], 1)
    Z = 5 + np.random.default_rng(0).normal(size=(20, 2))
    ours, theirs = (
        ek.ExtendedKalmanFilter(model, Q=0.1, R=[1.0, 0.04], x0=[5.0], P0=1.0).predict(Z)
        for model in (ek.Model(lambda x: x, sensors, 1), whole)
    )
    assert_close(ours, theirs)


def test_one_may_measure_a_quaternion():
    turn = {"states": 5, "quaternion_states": [[0, 1, 2, 3]]}
    sensors = [
        Sensor(lambda x: x[4], name="height"),
        Sensor(lambda x: x[:4], name="camera", quaternions=[0, 1, 2, 3]),
    ]
    whole = ek.Model(
        lambda x: x, lambda x: [x[4], *x[:4]], **turn, quaternion_measurements=[[1, 2, 3, 4]]
    )
    noise = {"Q": 0.01, "R": 0.02, "x0": [1, 0, 0, 0, 3], "P0": 0.1}
    Z = ek.ExtendedKalmanFilter(whole, **noise).sample(12, random_state=0).measurements
    Z[::2, 0] = Z[1::2, 1:] = np.nan
    expected = ek.ExtendedKalmanFilter(whole, **noise).predict(Z)
    ekf = ek.ExtendedKalmanFilter(ek.Model(lambda x: x, sensors, **turn), **noise)
    assert_close(ekf.predict(Z), expected)
    live = ekf.stream()
    for k, z in enumerate(Z):
        mean = live.step(z[0], sensor="height") if k % 2 else live.step({"camera": -z[1:]})
        assert_close(mean, expected[k])


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (ek.Model(move, [SPEED, SPEED], 4), "different strings"),
        (ek.Model(move, [SPEED, beacon], 4), "write Sensor"),
        (ek.Model(move, [SPEED, Sensor(np.eye(4))], 4), "1 from 'speed', 4 from 'sensor'.*X has 2"),
        (ek.Model(move, Sensor(np.eye(2)), 4), "a column for each of 4"),
        (ek.Model(move, Sensor(beacon), 4), "sensor 'beacon' has an unknown argument 'east'"),
        (ek.Model(move, Sensor(lambda x: x, channels=["a", "b"]), 4), "returned 4 values"),
        (ek.Model(move, PositionSensor(), 4), "ready-made motion model"),
        (ek.Model(move, SPEED, 4, angle_measurements=[0]), "its own angles"),
    ],
)
def test_faults(model, message):
    with pytest.raises(ValueError, match=message):
        ek.ExtendedKalmanFilter(model, Q=1.0, R=1.0).predict(np.ones((3, 2)))
