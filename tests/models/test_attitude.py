"""The ready-made Attitude, on a body simulated with SciPy and on real logs."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation
from support.imu import DT, GYRO_BIAS, fly

import estimkit as ek
from estimkit import ExtendedKalmanFilter as EKF
from estimkit.models import Attitude, Bias, Sensor, quaternion_to_rotation

FLIGHT = fly()
X = np.c_[FLIGHT.force, FLIGHT.field]


def run(X=X, flight=FLIGHT, model=None, kind=EKF, **data):
    fitted = kind(model or Attitude(DT)).fit(X, u=flight.gyro, **data)
    return fitted.filter(X, u=flight.gyro, **data)


def worst(found, flight=FLIGHT, after=500):
    return flight.degrees_from(found.mean)[after:].max()


@pytest.mark.parametrize("kind", [EKF, ek.UnscentedKalmanFilter])
def test_it_follows_a_shaken_body_and_finds_the_bias(kind):
    assert np.linalg.norm(FLIGHT.force, axis=1).max() > 15
    found = run(kind=kind)
    assert worst(found) < 0.6
    assert_allclose(found.mean[-1, 4:7], GYRO_BIAS, atol=1e-3)


@pytest.mark.parametrize("seed", range(4))
def test_it_starts_in_motion(seed):
    flight = fly(rest=0, seed=seed)
    assert worst(run(np.c_[flight.force, flight.field], flight), flight) < 3


def test_an_acceleration_that_lasts():
    flight = fly(reach=1.0, pace=0.2)
    readings = np.c_[flight.force, flight.field]
    hand, vehicle = (
        worst(run(readings, flight, Attitude(DT, acceleration_time=time)), flight)
        for time in (0.07, 1.0)
    )
    assert vehicle < 1 < hand < 3


def test_a_magnet_does_not_turn_the_heading():
    near = X.copy()
    near[1000:1400, 3:] += FLIGHT.attitude[1000:1400].inv().apply([20, 5, 10])
    assert worst(run(near)) < 2


def test_with_no_magnetometer_the_heading_counts_from_the_start():
    found = run(FLIGHT.force)
    assert FLIGHT.degrees_of_tilt(found.mean)[500:].max() < 1
    assert abs(quaternion_to_rotation(found.mean[0, :4]).as_euler("xyz")[2]) < 0.01
    apart = (FLIGHT.attitude * quaternion_to_rotation(found.mean[:, :4]).inv()).as_euler("xyz")[
        :, 2
    ]
    up = FLIGHT.attitude[-1].inv().apply([0, 0, 1])
    assert abs(apart[-1] - apart[0]) < 3 * np.sqrt(up @ found.cov[-1, :3, :3] @ up) < 0.3


def test_units_stamps_and_a_known_offset_change_nothing():
    expected = run().mean[-1, :4]
    iron = Attitude(DT, errors=[Bias([3, 4, 5], value=[30, 0, -20], std=0)])
    for found in (
        run(X * [1, 1, 1, 1e-6, 1e-6, 1e-6]),
        run(X + np.array([0, 0, 0, 30, 0, -20]), model=iron),
        run(model=Attitude(), t=DT * np.arange(len(X))),
    ):
        assert_allclose(found.mean[-1, :4], expected, atol=2e-4)


def test_a_magnetometer_that_is_slow_and_late():
    sparse = X.copy()
    sparse[:450, 3:] = sparse[1::2, 3:] = np.nan
    assert worst(run(sparse), after=1200) < 2


def test_the_errors_that_no_log_shows_widen_the_bars_and_nothing_else():
    exact = {"alignment_error": 0, "timing_error": 0, "north_error": 0}
    plain = run(model=Attitude(DT, **exact))
    rate, up = FLIGHT.gyro[-1], FLIGHT.attitude[-1].inv().apply([0, 0, 1])
    for name, shape in zip(exact, (np.eye(3), np.outer(rate, rate), np.outer(up, up)), strict=True):
        wider = run(model=Attitude(DT, **exact | {name: 0.1}))
        assert_allclose(wider.mean, plain.mean, atol=1e-6)
        assert_allclose((wider.cov - plain.cov)[-1, :3, :3], 0.01 * shape, atol=1e-4)


@pytest.mark.parametrize("change", [{"turn_error": 0.01}, {"bias_drift": 1e-3}, {"hold": "linear"}])
def test_the_other_arguments_matter(change):
    assert np.abs(run(model=Attitude(DT, **change)).mean - run().mean)[:, :4].max() > 1e-3


def test_frames_streams_pickles_and_settings(tmp_path):
    frame = pd.DataFrame(X, columns=["ax", "ay", "az", "mx", "my", "mz"]).iloc[:, ::-1]
    fitted = EKF(Attitude(DT)).fit(frame, u=FLIGHT.gyro)
    expected = fitted.predict(frame, u=FLIGHT.gyro)
    assert_allclose(expected, run().mean, atol=1e-9)
    ek.save_settings(fitted, tmp_path / "imu.json")
    loaded = ek.load_settings(tmp_path / "imu.json", EKF(Attitude(DT)))
    for other in (loaded, pickle.loads(pickle.dumps(fitted))):
        assert_allclose(other.predict(frame, u=FLIGHT.gyro), expected, atol=1e-9)
    live = EKF(Attitude(DT), Q=fitted.Q_, R=fitted.R_).stream()
    for z, u in zip(X[:50], FLIGHT.gyro, strict=False):
        live.step(z, u=u)
    assert_allclose(live.mean, expected[49], atol=1e-9)


def test_a_further_sensor_gives_the_heading():
    camera = Sensor(lambda x: x[:4], "camera", quaternions=[[0, 1, 2, 3]])
    level = FLIGHT.attitude[0].as_euler("xyz")[2]
    turned = FLIGHT._replace(attitude=Rotation.from_euler("z", -level) * FLIGHT.attitude)
    readings = np.c_[FLIGHT.force, turned.quaternions]
    assert worst(run(readings, model=Attitude(DT, sensor=camera)), turned) < 0.6


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="needs dt, or time stamps"):
        run(model=Attitude())
    with pytest.raises(ValueError, match="takes 3 inputs"):
        EKF(Attitude(DT)).fit(X)
    with pytest.raises(ValueError, match="The gyro goes in u"):
        run(np.c_[X, FLIGHT.gyro])
    with pytest.raises(ValueError, match="north_error needs a magnetometer"):
        run(FLIGHT.force, model=Attitude(DT, north_error=0.1))
    with pytest.warns(UserWarning, match="must be in m/s².*must be in rad/s"):
        run(X / 9.81, FLIGHT._replace(gyro=np.degrees(FLIGHT.gyro)))


def test_real_logs_before_any_tuning(shared_data):
    """VQF's mean is 1.24°, as examples/attitude.py measures it."""
    scores = []
    for path in sorted(shared_data.glob("imu_*.npz")):
        log = np.load(path)
        readings, rows = np.c_[log["accelerometer"], log["magnetometer"]], log["counts"]
        fitted = EKF(Attitude(float(log["dt"]))).fit(readings, u=log["gyro"])
        for method in (fitted.filter, fitted.smooth):
            found = method(readings, u=log["gyro"])
            pair = map(quaternion_to_rotation, (found.mean[rows, :4], log["quaternion"][rows]))
            errors = (next(pair).inv() * next(pair)).as_rotvec()[..., None]
            assert 0.3 < np.mean(errors * np.linalg.solve(found.cov[rows, :3, :3], errors)) < 3
            scores.append(np.degrees(np.sqrt(3 * np.mean(errors**2))))
    assert np.mean(scores[1::2]) < 0.85 * np.mean(scores[::2]) < 0.85 * 1.24
