"""The figures that the examples and docs report."""

import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import estimkit as ek


def example(name):
    path = Path(__file__).parents[2] / "examples" / f"{name}.py"
    return SimpleNamespace(**runpy.run_path(str(path)))


def test_false_alarms_and_catches():
    study = example("diagnosis_study")
    # It takes 200 runs to tell a rate of 5% from one of 10%.
    assert (study.alarm_rates(study.spring, 200, ["correct"])["correct"] <= 0.1).all()
    caught = study.alarm_rates(study.spring, 20, study.CASES[1:])
    assert (np.array([*caught.values()]) >= 0.9).all()


def test_pendulum(shared_data):
    pendulum = example("pendulum")
    angle, test = (pendulum.load(shared_data / f"pendulum_{part}.csv") for part in ("fit", "test"))
    tuned = pendulum.identify(angle)
    assert tuned.backend_ == "compiled"
    assert tuned.params_["a"] == pytest.approx(64.2, rel=0.005)
    assert 0.04 < tuned.params_["c"] < 0.08
    assert ek.diagnose(tuned, angle).mean_nis == pytest.approx(1, abs=0.1)
    near, far = pendulum.prediction_errors(tuned.best_estimator_, test)
    assert near < 1e-4
    assert far < 1e-2


def test_sensor_fusion(shared_data):
    fusion = example("sensor_fusion")
    Z, t, truth = fusion.load(shared_data / "lidar_radar.txt")
    fitted = fusion.fit_all(Z, t)
    assert len(fitted) == 4
    for (name, _), estimator in fitted.items():
        assert (fusion.rmse(estimator, Z, t, truth) <= fusion.PASS_MARKS[name]).all()
    # The course's sensor variances are the ones that the track was simulated with.
    np.testing.assert_allclose(fitted["UKF", "learned"].R_.diagonal(), fusion.COURSE_R, rtol=0.2)
    assert ek.diagnose(fitted["UKF", "learned"], Z, t=t).ok


def test_robot(shared_data):
    robot = example("robot")
    lab, X, truth = robot.load(shared_data / "robot_in_the_woods.mat")
    (X_fit, X_test), (y_fit, y_test) = np.array_split(X, 2), np.array_split(truth, 2)
    candidates = robot.candidates(lab, truth[0])
    given, tuned = (candidates[name].fit(X_fit, y_fit) for name in ("lab", "ScoreSearch"))
    assert ek.diagnose(given, X_test).overconfident
    assert np.nanmean(ek.metrics.nees(given, X_test, y_test)) > 10
    assert 2 < np.nanmean(ek.metrics.nees(tuned, X_test, y_test)) < 4.5
    assert robot.position_rmse(tuned, X_test, y_test) < robot.position_rmse(given, X_test, y_test)
