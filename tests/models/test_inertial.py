"""The ready-made Inertial, on a body simulated with SciPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.imu import DT, GYRO_BIAS, fly

import estimkit as ek
from estimkit import ExtendedKalmanFilter as EKF
from estimkit.models import Inertial, PositionSensor, Sensor

N, FAR, FORCE_BIAS = 4000, np.array([5e5, 5e6, 0]), np.array([0.05, -0.08, 0.03])


def drive(seed, rest=8.0):
    flight = fly(N, rest, reach=1.0, pace=0.2, seed=seed, means=True)
    fixes = np.full((N, 3), np.nan)
    fixes[::50] = flight.position[::50] + FAR + np.random.default_rng(seed).normal(0, 0.05, (80, 3))
    return flight, fixes, np.c_[flight.gyro, flight.force + FORCE_BIAS]


@pytest.mark.parametrize(
    ("kind", "seed", "rest"),
    [(EKF, 0, 8), (EKF, 1, 8), (EKF, 2, 0), (ek.UnscentedKalmanFilter, 3, 8)],
)
def test_it_finds_its_heading_and_both_biases(kind, seed, rest):
    flight, fixes, imu = drive(seed, rest)
    fitted = kind(Inertial(DT), R=0.05**2).fit(fixes, u=imu)
    filtered, smoothed = fitted.filter(fixes, u=imu), fitted.smooth(fixes, u=imu)
    for found, limit in ((filtered, 0.12), (smoothed, 0.04)):
        errors = (found.mean[:, :3] - flight.position - FAR)[N // 2 :]
        assert np.sqrt(np.mean(errors**2)) < limit
        assert 0.3 < np.mean((errors / found.std[N // 2 :, :3]) ** 2) < 3
        assert flight.degrees_from(found.mean[:, 6:])[N // 2 :].max() < 3
    assert_allclose(filtered.mean[-1, 10:13], GYRO_BIAS, atol=1e-3)
    assert_allclose(filtered.mean[-1, 13:], FORCE_BIAS, atol=0.04)


def test_exact_readings_need_no_fixes():
    flight = fly(500, rest=0, reach=1.0, pace=0.2, means=True, noisy=False)
    imu = np.c_[flight.gyro - GYRO_BIAS, flight.force][2:]
    velocity = (flight.position[2] - flight.position[0]) / (2 * DT)
    x0 = np.r_[flight.position[1], velocity, flight.quaternions[1], np.zeros(6)]
    ekf = EKF(Inertial(DT), Q=0.0, R=1.0, x0=x0, P0=0.0)
    found = ekf.predict(np.full((498, 3), np.nan), u=imu)
    assert_allclose(found[:, :3], flight.position[2:], atol=0.03)
    heavier = ekf.set_params(model__gravity=9.82665).predict(np.full((498, 3), np.nan), u=imu)
    assert_allclose(found[-1, 2] - heavier[-1, 2], 0.01 * (498 * DT) ** 2)


def test_a_stream_needs_a_heading_and_takes_sensors_by_name():
    flight, fixes, imu = drive(0)
    sensors = [PositionSensor(), Sensor(lambda x: x[2], "barometer")]
    noise = {"Q": [1e-7, 1e-4, 1e-11, 1e-7, 1e-6, 1e-4], "R": {"position": 0.0025, "barometer": 1}}
    with pytest.raises(ValueError, match="Give the model a heading"):
        EKF(Inertial(DT, sensor=sensors), **noise).stream().step([*fixes[0], 0], u=imu[0])
    ekf = EKF(Inertial(DT, sensor=sensors, heading=flight.attitude[0].as_euler("xyz")[2]), **noise)
    live = ekf.stream()
    for fix, u in zip(fixes[:200], imu, strict=False):
        live.predict(u=u)
        if not np.isnan(fix[0]):
            live.update(fix, sensor="position", u=u)
    expected = ekf.predict(np.c_[fixes, np.full(N, np.nan)][:200], u=imu[:200])
    assert_allclose(live.mean, expected[-1], atol=1e-6)
    assert flight.degrees_from(np.tile(live.mean[6:10], (N, 1)))[199] < 5


def test_a_matrix_sensor_on_any_model_with_quaternions_or_inner_noise():
    level = Sensor(np.eye(1, 5, 4), "level")
    turning = ek.Model(lambda x: x, level, 5, quaternion_states=[[0, 1, 2, 3]])
    noisy = ek.Model(lambda x, w: x + w, level, 5)
    for model in (turning, noisy):
        found = EKF(model, Q=1.0, R=1.0, x0=[1, 0, 0, 0, 0], P0=0.0).predict([2.0])
        assert_allclose(found[0], [1, 0, 0, 0, 1], atol=1e-12)
