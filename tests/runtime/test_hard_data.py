"""Gaps, degenerate channels, long runs, angles and threads, through every filter."""

import _thread
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from support.catalogue import NAMES, SAMPLED, filters
from support.dense import assert_close, batch_posterior, dense_system

import estimkit as ek

# Those whose results on a linear model are the Kalman filter's.
EXACT = sorted(set(NAMES) - SAMPLED - {"SteadyStateKalmanFilter", "IMM", "MMAE"})
HOLES = {
    "a missing first row": np.s_[0],
    "a long gap": np.s_[5:55],
    "a channel never seen": np.s_[:, 1],
}


def uncorrelated(steps=60):
    s = dense_system(steps=steps)
    s.R = np.diag(s.R.diagonal())
    return s


def assert_sound(run):
    assert np.isfinite(run.mean).all()
    assert np.isfinite(run.log_likelihood)
    np.testing.assert_array_equal(run.cov, run.cov.swapaxes(1, 2))
    assert np.linalg.eigvalsh(run.cov).min() >= -1e-12 * run.cov.max()


@pytest.mark.parametrize("name", EXACT)
@pytest.mark.parametrize("case", [*HOLES, "a constant channel", "one row"])
def test_awkward_data_give_the_exact_posterior(name, case):
    s = uncorrelated(1 if case == "one row" else 60)
    if case != "one row":
        s.Z[HOLES.get(case, np.s_[:, 0])] = np.nan if case in HOLES else 3.0
    mean, cov, log_likelihood = batch_posterior(s.F, s.H, s.Q, s.R, s.x0, s.P0, s.Z)
    run = filters(s.model, **s.noise)[name].smooth(s.Z)
    assert_close(run.mean, mean[1:])
    assert_close(run.cov[-1], cov[-1, :, -1])
    assert_close(run.log_likelihood, log_likelihood)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("case", [*HOLES, "a constant channel", "one row"])
def test_awkward_data_with_no_settings(name, case):
    Z = uncorrelated(1 if case == "one row" else 60).Z
    if case != "one row":
        Z[HOLES.get(case, np.s_[:, 0])] = np.nan if case in HOLES else 3.0
    fitted = filters()[name].fit(Z)
    assert_sound(run := fitted.filter(Z))
    assert_sound(fitted.smooth(Z))
    if case == "a constant channel":
        assert (np.abs(run.mean[10:, 0] - 3.0) < 4 * run.std[10:, 0] + 1e-9).all()


@pytest.mark.parametrize("name", sorted(set(NAMES) - SAMPLED))
def test_a_million_steps(name):
    s = uncorrelated(1)
    s.F /= 0.95
    rng = np.random.default_rng(0)
    Z = rng.normal(size=(1_000_000, 2))
    Z[rng.random(Z.shape) < 0.1] = np.nan  # so that the covariance never settles
    estimator = filters(s.model, **s.noise)[name]
    run = estimator.filter(Z)
    assert np.isfinite(run.mean).all()
    np.testing.assert_array_equal(run.cov, run.cov.swapaxes(1, 2))
    np.linalg.cholesky(run.cov)
    if name != "MMAE":  # which never forgets
        assert_close(run.cov[-100:], estimator.filter(Z[-3000:]).cov[-100:])


def turning(angles):
    declared = {"angle_states": [0], "angle_measurements": [0]} if angles else {}
    return ek.Model(lambda x: [x[0] + x[1], x[1]], lambda x: [x[0]], 2, **declared)


@pytest.mark.parametrize("name", NAMES)
def test_a_heading_that_crosses_pi(name):
    noise = {"Q": [1e-4, 1e-3], "R": 0.01, "x0": [3.0, 0.1], "P0": 0.01}
    Z = ek.KalmanFilter(turning(False), **noise).sample(300, random_state=0).measurements
    wrapped = np.angle(np.exp(1j * Z))
    assert (np.abs(np.diff(wrapped[:, 0])) > 5).sum() >= 3
    for method in ("filter", "smooth"):
        on_line = getattr(filters(turning(False), **noise)[name], method)(Z)
        on_circle = getattr(filters(turning(True), **noise)[name], method)(wrapped)
        assert np.abs(on_circle.mean[:, 0]).max() <= np.pi
        # A cloud's mean on the circle is not quite its mean on the line.
        tolerance = 1e-2 if name in SAMPLED else 1e-9
        assert_close(np.exp(1j * on_circle.mean), np.exp(1j * on_line.mean), tolerance)
        assert_close(on_circle.cov, on_line.cov, tolerance)


@pytest.mark.parametrize("name", NAMES)
def test_one_estimator_in_two_threads(name):
    s = uncorrelated(2000)
    estimator = filters(s.model, **s.noise)[name].fit(s.Z)
    parts = [s.Z[100 * i :] * (1 + i / 10) for i in range(8)]
    alone = [estimator.predict(part) for part in parts]
    with ThreadPoolExecutor(2) as pool:
        for got, expected in zip(pool.map(estimator.predict, parts), alone, strict=True):
            np.testing.assert_array_equal(got, expected)


@pytest.mark.parametrize("n_jobs", [None, 2])
def test_ctrl_c_stops_a_pass_that_would_take_hours(n_jobs, ctrl_c):
    s = dense_system(n=10, steps=1)
    slow = ek.GaussHermiteKalmanFilter(s.model, **s.noise)
    tuner = ek.MaximumLikelihood(slow.fit(np.zeros((2, 2, 2))), n_jobs=n_jobs)
    timer = threading.Timer(0.5, _thread.interrupt_main)
    timer.start()
    with pytest.raises(KeyboardInterrupt):
        tuner.fit(np.zeros((2, 1_000_000, 2)))
    assert not hasattr(tuner, "best_estimator_")
    time.sleep(1)
    spent = time.process_time()
    time.sleep(0.3)
    assert time.process_time() - spent < 0.1, "a worker is still running"


def test_gauss_hermite_in_thirty_dimensions_is_refused():
    with pytest.raises(ValueError, match="the limits are 100,000 points"):
        ek.GaussHermiteKalmanFilter(Q=1.0, R=1.0).filter(np.zeros((2, 30)))
