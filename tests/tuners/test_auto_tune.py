"""AutoTune on logs whose faults are known, since they were put there."""

import pickle
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import signal

import estimkit as ek
from estimkit import ExtendedKalmanFilter as EKF
from estimkit import KalmanFilter as KF
from estimkit.models import (
    Bias,
    ConstantVelocity,
    Delay,
    Drift,
    PositionSensor,
    Scale,
    quaternion_from_rotvec,
    quaternion_multiply,
)

N = 2000
TWO = ConstantVelocity(1, sensor=[PositionSensor(), PositionSensor()])
GAUGES = ek.LinearModel([[1]], [[1], [1]])


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="module")
def study():
    return runpy.run_path(str(Path(__file__).parents[2] / "examples" / "autotune_study.py"))


def track(rng, Q=1e-2, n=N):
    return KF(ConstantVelocity(1), Q=Q, R=1.0, x0=[0, 0], P0=0.01).sample(n, random_state=rng)[0]


def drift(rng, std, tau, n=N):
    decay = np.exp(-1 / tau)
    return signal.lfilter([std * np.sqrt(1 - decay**2)], [1, -decay], rng.normal(size=n))


def found(tuned):
    return [(type(error), error.channels, error.inputs) for error in tuned.errors_]


def nees(tuned, Z, states, **given):
    return np.nanmean(ek.metrics.nees(tuned, Z, states, **given)[20:]) / states.shape[1]


@pytest.mark.parametrize("run", range(3))
def test_a_drifting_sensor_beside_a_coarse_one(study, run):
    true, likeliest, ours = study["drifting_run"](run)
    assert ours[0] < 1.1 * true[0] < likeliest[0]
    assert 0.7 < ours[1] < 1.4


def test_white_noise_gets_no_term_and_the_likeliest_filter(study):
    likeliest, ours, added = np.transpose([study["white_run"](i, 0) for i in range(5)])
    assert not added.any()
    assert_allclose(ours, likeliest, rtol=1e-3)


def test_a_scale_on_the_speed_that_only_the_motion_ties_to_the_position(rng):
    states = track(rng)
    Z = states * [1, 1.03] + rng.normal(0, [2, 0.05], (N, 2))
    tuned = ek.AutoTune(KF(ek.LinearModel([[1, 1], [0, 1]], np.eye(2)))).fit(Z)
    assert found(tuned) == [(Scale, [1], None)]
    assert tuned.errors_[0].value == pytest.approx(0.03, abs=0.003)
    assert 0.5 < nees(tuned, Z, states) < 2


def test_a_drift_that_passes_for_motion_though_the_innovations_are_white(rng):
    states = track(rng, n=8000)
    Z = states + rng.normal(0, [0.5, 0.1], states.shape)
    Z[:, 0] += drift(rng, 3, 40, len(Z))
    kf = KF(ek.LinearModel([[1, 1], [0, 1]], np.eye(2)))
    assert nees(ek.MaximumLikelihood(kf).fit(Z), Z, states) > 10
    tuned = ek.AutoTune(kf).fit(Z)
    assert found(tuned) == [(Drift, [0], None)]
    assert 0.3 < nees(tuned, Z, states) < 3


def test_of_two_sensors_the_later_one_is_delayed(rng):
    x, k = track(rng)[:, 0], np.arange(N)
    Z = np.column_stack([x, np.interp(k - 2.5, k, x)]) + rng.normal(0, [2, 0.3], (N, 2))
    tuned = ek.AutoTune(KF(TWO)).fit(Z)
    assert found(tuned) == [(Delay, [1], None)]
    assert tuned.errors_[0].value == pytest.approx(2.5, abs=0.1)


def test_a_lone_sensor_gets_no_bias_and_the_summary_says_why(rng):
    tuned = ek.AutoTune(KF(ConstantVelocity(1))).fit(track(rng)[:, 0] + rng.normal(5, 1, N))
    assert tuned.errors_ == ()
    assert "No other sensor overlaps channel 0" in tuned.summary()


def test_the_result_streams_saves_and_speaks_of_columns(rng, tmp_path, capsys):
    level = rng.normal(0, 0.3, N).cumsum()[:, None]
    frame = pd.DataFrame(level + rng.normal([0, 3], [1, 2], (N, 2)), columns=["good", "cheap"])
    tuned = ek.AutoTune(KF(GAUGES), verbose=True, n_jobs=2).fit(frame)
    assert "AutoTune: 100%" in capsys.readouterr().err
    assert found(tuned) == [(Bias, [1], None)]
    assert f"'cheap' reads {tuned.errors_[0].value:.2f} ± 0.05 high" in tuned.summary()
    estimates, live = tuned.filter(frame), tuned.stream()
    assert estimates.cov.shape == (N, 1, 1)
    for z in frame.to_numpy():
        live.predict()
        live.update(z)
    assert_allclose(live.mean, estimates.mean[-1], atol=0.01)
    ek.save_settings(tuned, tmp_path / "settings.json")
    for copy in (
        ek.load_settings(tmp_path / "settings.json", KF(GAUGES)),
        pickle.loads(pickle.dumps(tuned)),
    ):
        assert_allclose(copy.filter(frame).mean, estimates.mean)


def test_wild_readings_teach_nothing(rng):
    states = track(rng)
    Z = states[:, :1] + rng.normal(0, [1, 2], (N, 2))
    Z[rng.random(Z.shape) < 0.03] = Z[0, 0] = -9999
    tuned = ek.AutoTune(KF(TWO)).fit(Z)
    assert_allclose(tuned.R_.diagonal(), [1, 4], rtol=0.15)
    assert 0.5 < ek.diagnose(tuned, Z).overconfidence < 2
    assert 0.7 < nees(tuned, Z, states) < 1.4


def test_held_values_are_named_and_coarse_ones_are_not(rng):
    level = rng.normal(0, 0.05, 600).cumsum()
    Z = np.column_stack([np.round(2 * level), np.repeat(rng.normal(2 * level[::5]), 5)])
    with pytest.warns(UserWarning, match="Most readings of channel 1 repeat"):
        ek.AutoTune(KF(GAUGES)).fit(Z)


def test_noise_inside_f_and_h_with_a_bounded_state(rng):
    model = ek.Model(
        lambda x, u, w: 0.95 * x + u + w,
        lambda x, v: [x[0] + v[0] + v[2], x[0] + v[1] + v[2]],
        1,
        state_bounds={0: (0, None)},
    )
    ekf, u = (
        EKF(model, Q=0.05, R=[0.1, 0.3, 0.2], x0=[20], P0=1.0),
        1 + drift(rng, 0.3, 30)[:, None],
    )
    states, Z = ekf.sample(N, u=u, random_state=rng)
    Z[:, 1] += drift(rng, 1, 20)
    tuned = ek.AutoTune(ekf).fit(Z, u=u)
    assert found(tuned) == [(Drift, [1], None)]
    assert 0.7 < nees(tuned, Z, states, u=u) < 1.4
    assert 0.5 < ek.diagnose(tuned, Z, u=u).overconfidence < 2


def test_a_measured_quaternion_calibrates_the_gyro(rng):
    model = ek.Model(
        lambda x, u, dt: quaternion_multiply(x, quaternion_from_rotvec(u * dt)),
        lambda x: x,
        4,
        dt=0.1,
        quaternion_states=[0, 1, 2, 3],
        quaternion_measurements=[0, 1, 2, 3],
    )
    u = 2 * np.sin(np.outer(0.1 * np.arange(600), [0.5, 0.31, 0.23]))
    Z = EKF(model, Q=1e-5, R=1e-3, x0=[1, 0, 0, 0], P0=0.01).sample(600, u=u, random_state=rng)[1]
    tuned = ek.AutoTune(EKF(model), Q_structure=[0] * 3, R_structure=[0] * 3).fit(Z, u=1.05 * u)
    assert found(tuned) == [(Scale, None, [0, 1, 2])]
    assert tuned.errors_[0].value == pytest.approx(0.05, abs=0.005)


def test_another_hold_is_advised_and_taken(rng):
    def swing(x, u, b, k, c):
        return [x[1], b * u[0] - k * x[0] - c * x[1]]

    fine = np.arange(8000) * 0.035
    force = np.sin(np.outer(fine, [0.3, 0.9, 1.4, 2.0])).sum(axis=1)
    Z = signal.lsim(([1], [1, 0.1, 1]), force, fine)[1][::20] + rng.normal(0, 0.01, 400)
    params, u = {"b": 1.0, "k": 1.0, "c": 0.1}, force[::20, None]
    model = ek.Model(swing, lambda x: x[0], 2, params=params, continuous=True, dt=0.7)
    ekf = EKF(model, Q=[0, 1e-6], R=1e-4, x0=[0, 0], P0=1e-4)
    assert 'kf.set_params(model__hold="smooth")' in ek.diagnose(ekf, Z, u=u).advice[0]
    tuned = ek.AutoTune(ekf).fit(Z, u=u)
    assert tuned.best_estimator_.model.hold == "smooth"
    assert tuned.params_ == pytest.approx(params, rel=0.01)


def test_a_parameter_for_each_series_is_refused():
    model = ek.Model(lambda x, a: a * x, lambda x: x, 1, params={"a": ek.models.PerSeries([1, 2])})
    with pytest.raises(ValueError, match="differs by series"):
        ek.AutoTune(EKF(model)).fit(np.random.default_rng(0).normal(size=(2, 200, 1)))


def test_attitude_keeps_its_own_error_bars_and_finds_iron(shared_data):
    log, rows = np.load(shared_data / "imu_fast_rotation.npz"), slice(1200, 3200)
    Z, u = np.hstack([log["accelerometer"], log["magnetometer"]])[rows], log["gyro"][rows]
    ekf = EKF(ek.models.Attitude(dt=float(log["dt"])))
    tuned = ek.AutoTune(ekf).fit(Z + 10 * np.eye(6)[3], u=u)
    assert (found(tuned), tuned.inflation_) == ([(Bias, [3, 4, 5], None)], 1)
    assert_allclose(tuned.errors_[0].value, [10, 0, 0], atol=2)
    assert not ek.diagnose(tuned, Z + 10 * np.eye(6)[3], u=u).overconfident


def test_a_bank_is_sent_to_another_tuner():
    with pytest.raises(ValueError, match=r"not IMM\. MaximumLikelihood"):
        ek.AutoTune(ek.IMM([KF(Q=1.0, R=1.0), KF(Q=9.0, R=1.0)], 0.9)).fit(np.arange(200.0))


def test_the_mower(study, shared_data):
    log = next(study["real_logs"](shared_data))[1]
    figures, _ = study["on_real_log"](log)
    assert figures[-1, 0] < 0.5
    assert 0.3 < figures[-1, 1] < 3
    assert study["in_order"](figures) == [True, True]
