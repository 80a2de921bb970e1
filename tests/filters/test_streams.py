"""A stream gives what a batch gives."""

import copy
from functools import partial

import numpy as np
import pytest
from support.dense import assert_close, dense_system
from support.gaussian_cases import (
    BENT,
    NONLINEAR_FILTERS,
    ROOT_FILTERS,
    bent_run,
    varying_system,
    with_holes,
)

import estimkit as ek

OPTIONS = {
    "iterated": {"iterations": 3},
    "fading": {"fading": 1.05},
    "risk": {"risk_fraction": 0.2},
    "gate": {"outliers": "gate", "outlier_level": 0.7, "max_rejections": 30},
    "downweight": {"outliers": "downweight", "outlier_level": 0.7},
}
FILTERS = {
    **NONLINEAR_FILTERS,
    **ROOT_FILTERS,
    **{name: partial(ek.ExtendedKalmanFilter, **options) for name, options in OPTIONS.items()},
    "bounded": partial(ek.HInfinityFilter, gamma=3.0),
}


def assert_streams(estimator, Z, live=None, arguments=lambda k: {}, **batch):
    expected, live = estimator.filter(Z, **batch), live or estimator.stream()
    same = partial(np.testing.assert_allclose, rtol=1e-10, atol=1e-12)
    for k, z in enumerate(Z):
        live.predict(**arguments(k))
        if k:
            same(live.mean, expected.predicted_mean[k])
            same(live.cov, expected.predicted_cov[k])
        live.update(z)
        for name in ("mean", "cov", "std", "innovation", "innovation_cov", "outlier"):
            same(getattr(live, name), getattr(expected, name)[k])
    same(live.log_likelihood, expected.log_likelihood)


@pytest.mark.parametrize("name", FILTERS)
def test_every_filter_and_option(name):
    noise, Z = bent_run()
    assert_streams(FILTERS[name](BENT, **noise), with_holes(Z))


def test_combined_steady_and_diffuse():
    s = dense_system(0, steps=150)
    Z = np.vstack([with_holes(s.Z[:20]), s.Z[20:]])
    assert_streams(ek.CombinedKalmanFilter(s.model, **{**s.noise, "R": [1.0, 2.0]}), Z)
    assert_streams(ek.SteadyStateKalmanFilter(s.model, Q=s.Q, R=s.R), s.Z)
    assert_streams(ek.KalmanFilter(s.model, **{**s.noise, "P0": "diffuse"}), Z)


def test_stacks():
    s = varying_system(1)
    assert_streams(ek.KalmanFilter(s.model, **s.noise), s.Z)


@pytest.mark.parametrize("dt", [None, 0.5])
@pytest.mark.parametrize("hold", ["current", "previous", "linear"])
def test_inputs_and_times(hold, dt):
    s, rng = dense_system(2), np.random.default_rng(0)
    u, t = rng.normal(size=(40, 1)), 7 + rng.choice([0.0, 0.5, 0.5, 1.25], 40).cumsum()
    B = rng.normal(size=(3, 1))
    model = ek.LinearModel(s.F - np.eye(3), s.H, B, continuous=True, hold=hold, dt=dt)
    kf, gaps = ek.KalmanFilter(model, **s.noise), np.diff(t, prepend=t[0] - (dt or 0.0))
    assert_streams(kf, s.Z, arguments=lambda k: {"u": u[k], "t": t[k]}, u=u, t=t)
    assert_streams(kf, s.Z, arguments=lambda k: {"u": u[k], "dt": gaps[k]}, u=u, t=t)


def test_the_default_start():
    Z = 1e3 + np.random.default_rng(3).normal(size=(20, 2)).cumsum(axis=0)
    kf = ek.KalmanFilter(ek.models.ConstantVelocity(), Q=0.1, R=1.0)
    assert_streams(kf, Z)
    assert_streams(ek.KalmanFilter().fit(Z), Z)


def test_start_fitted():
    noise, Z = bent_run()
    assert_streams(ek.UnscentedKalmanFilter(BENT, **noise, start="fitted").fit(Z[:10]), Z[10:])


@pytest.mark.parametrize("name", ["extended", "unscented", "root-extended", "gate", "fading"])
def test_lag(name):
    noise, Z = bent_run()
    estimator, Z = FILTERS[name](BENT, **noise), with_holes(Z)
    expected, live = estimator.smooth(Z, lag=3), estimator.stream(lag=3)
    for k, z in enumerate(Z):
        live.predict()
        live.update(z)
        if k >= 3:
            assert_close(live.lagged_mean, expected.mean[k - 3])
            assert_close(live.lagged_cov, expected.cov[k - 3])


def test_two_predictions_pass_a_row_and_two_updates_share_a_time():
    s = dense_system(4, steps=4)
    kf = ek.KalmanFilter(ek.LinearModel(s.F, s.H, dt=1.0), **s.noise)
    live = kf.stream()
    live.predict()
    live.update(s.Z[0])
    live.predict()
    live.predict()
    live.update(list(s.Z[2]))
    live.update([s.Z[3, 0], None])
    s.Z[1] = s.Z[3, 1] = np.nan
    assert_close(live.mean, kf.predict(s.Z, t=[0, 1, 2, 2])[-1])


def test_R_for_one_row_after_the_covariance_has_settled():
    s = dense_system(5, steps=200)
    R = np.repeat(s.R[None], 200, axis=0)
    R[150] *= 9
    expected = ek.KalmanFilter(s.model, **{**s.noise, "R": R}).predict(s.Z)
    live = ek.KalmanFilter(s.model, **s.noise).stream()
    for k, z in enumerate(s.Z):
        live.predict()
        live.update(z, R=R[k] if k == 150 else None)
        assert_close(live.mean, expected[k])


def test_a_copy_goes_its_own_way():
    noise, Z = bent_run()
    ekf = ek.ExtendedKalmanFilter(BENT, **noise)
    live = ekf.stream()
    live.predict()
    live.update(Z[0])
    live.predict()
    other = copy.deepcopy(live)
    live.update(Z[1])
    other.update(Z[2])
    assert_close(live.mean, ekf.predict(Z[:2])[-1])
    assert_close(other.mean, ekf.predict(Z[[0, 2]])[-1])
