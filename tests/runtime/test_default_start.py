"""The default start does not decide the result."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import estimkit as ek
from estimkit import ExtendedKalmanFilter as EKF
from estimkit import KalmanFilter as KF
from estimkit import LinearModel as LM
from estimkit import UnscentedKalmanFilter as UKF
from estimkit.models import ConstantVelocity, CoordinatedTurn

KINDS = [EKF, UKF, ek.CubatureKalmanFilter, ek.CentralDifferenceKalmanFilter]
K = np.arange(60)
CIRCLE = 50 * np.c_[np.sin(0.1 * K), 1 - np.cos(0.1 * K)]


@pytest.mark.parametrize("kind", KINDS)
def test_a_turn_is_not_aliased(kind):
    x = kind(CoordinatedTurn(), Q=[0.1, 0.1, 1e-3], R=1.0).filter(CIRCLE).mean[-1]
    assert_allclose([np.hypot(x[2], x[3]), x[4]], [5, 0.1], rtol=0.02)


@pytest.mark.parametrize("kind", [EKF, UKF])
@pytest.mark.parametrize("dt", [0.1, 1.0, 20.0])
def test_nor_is_a_noisy_one_in_any_unit_of_time(kind, dt):
    Z = CIRCLE + np.random.default_rng(0).normal(size=(40, 60, 2))
    Q = np.array([0.1, 0.1, 1e-4]) / dt**3
    rates = kind(CoordinatedTurn(dt=dt), Q=Q, R=1.0).predict(Z)[:, -1, 4]
    assert_allclose(rates * dt, 0.1, atol=0.08)


def test_a_tight_turn_lies_beyond_the_careful_prior():
    Z = 20 * np.c_[np.sin(0.6 * K), np.cos(0.6 * K)] + np.random.default_rng(0).normal(size=(60, 2))
    found = UKF(CoordinatedTurn(), Q=[0.01, 0.01, 1e-5], R=1.0).predict(Z)
    assert_allclose(found[-1, 4], -0.6, atol=0.05)


def test_a_bank_follows_the_turn():
    cruise, turn = (
        KF(ConstantVelocity(2), Q=0.01, R=1.0),
        UKF(CoordinatedTurn(), Q=[0.1, 0.1, 1e-3], R=1.0),
    )
    modes = ek.IMM([cruise, turn], transition=0.95).filter(CIRCLE)
    assert modes.probabilities[-1, 1] > 0.5
    assert_allclose(modes.mean[-1, 4], 0.1, atol=0.01)


@pytest.mark.parametrize("kind", KINDS)
def test_the_frequency_of_a_tone(kind):
    model = ek.Model(
        lambda x: [x[0] + x[1], x[1], x[2]], lambda x: x[2] * np.sin(x[0]), 3, angle_states=[0]
    )
    w = np.pi / 10
    found = kind(model, Q=0.0, R=0.01, x0=[-w, w, 0.35]).filter(0.35 * np.sin(w * np.arange(200)))
    assert_allclose(found.mean[-1, 1], w, atol=2e-3)


@pytest.mark.parametrize("as_stack", [True, False])
@pytest.mark.parametrize(("origin", "step"), [(2000.0, 1.0), (1.7e9, 86400.0), (1.7e9, 1.0)])
def test_a_regression_on_a_far_regressor_is_least_squares(origin, step, as_stack):
    x = origin + step * np.arange(20)
    H = np.c_[np.ones(20), x][:, None] if as_stack else lambda u: [[1, u[0]]]
    kf = KF(LM(np.eye(2), H), Q=0.0, R=0.01)
    for run in (kf.filter, kf.smooth):
        found = run(3.0 * np.arange(20), u=None if as_stack else x)
        assert_allclose(found.mean[-1, 1] * step, 3, atol=1e-4)
        assert_allclose(found.std[-1, 1] * step, 0.1 / np.sqrt(665), rtol=1e-3)


def test_a_regressor_that_begins_late():
    H = np.c_[np.ones(100), np.arange(100) >= 70][:, None]
    found = KF(LM(np.eye(2), H), Q=0.0, R=100.0**2).filter(H[:, 0] @ [50, 900])
    assert_allclose(found.mean[-1], [50, 900], atol=0.1)


def test_a_state_far_outside_the_prior():
    z = 7e3 * np.arange(10.0)
    found = KF(ConstantVelocity(1), Q=0.0, R=0.01**2).filter(z)
    assert_allclose((found.mean[1:, 1] - 7e3) / found.std[1:, 1], 0, atol=0.01)
    found = KF(Q=0.0, R=1.0, x0=[0]).filter(np.full(5, 5e6))
    assert_allclose(found.mean, 5e6, rtol=0, atol=0.01)


@pytest.mark.parametrize("outliers", ["gate", "downweight"])
@pytest.mark.parametrize(("wild", "value"), [([0], -9999), ([1], -9999), ([0, 1], 1e8), ([0], 300)])
def test_a_wild_first_row_is_the_outlier(outliers, wild, value):
    truth = np.c_[2.0 * K, 100 - K]
    Z = truth + np.random.default_rng(0).normal(size=(60, 2)) * [2, 1]
    Z[wild, 0] = value
    found = KF(ConstantVelocity(2), Q=0.1, R=[4, 1], outliers=outliers).filter([truth, Z])
    assert not found.outlier[0].any()
    assert np.flatnonzero(found.outlier[1]).tolist() == wild
    assert np.abs(found.mean[1][2:, :2] - truth[2:]).max() < 8


def test_one_wild_row_does_not_move_what_is_learned():
    kf = KF(ConstantVelocity(1), Q=0.01, R=4.0)
    z, t = kf.sample(500, random_state=0)[1], np.arange(500.0)
    tuner = ek.MaximumLikelihood(kf.set_params(outliers="gate"))
    z[250] = np.nan
    expected = [tuner.fit(z, t=t).Q_, tuner.R_]
    z[250] = 4e6
    assert_allclose([tuner.fit(z, t=t).Q_, tuner.R_], expected, rtol=0.01)
    assert KF(ConstantVelocity(1)).fit(z).R_ < 10


def test_a_bend_that_a_parameter_of_zero_hides():
    def duffing(x, u, b, c, k, k3):
        return [x[1], b * u[0] - c * x[1] - k * x[0] - k3 * x[0] ** 3]

    def ukf(values, **start):
        params = dict(zip(("b", "c", "k", "k3"), values, strict=True))
        model = ek.Model(
            duffing, lambda x: x[0], 2, params=params, continuous=True, dt=0.7, substeps=4
        )
        return UKF(model, Q=[0, 1e-6], R=1e-8, **start)

    u = np.random.default_rng(0).normal(0, 0.03, 2000)
    z = ukf([1, 0.1, 1, 4], x0=[0, 0]).sample(2000, u=u, random_state=0)[1]
    tuned = ek.MaximumLikelihood(ukf([0.8, 0.07, 0.8, 0.0])).fit(z, u=u)
    assert abs(tuned.params_["k3"] - 4) < 3 * tuned.params_std_["k3"] < 1


@pytest.mark.parametrize("options", [{}, {"lag": 2}, {"history": 3.0}])
@pytest.mark.parametrize("case", ["wild", "fast", "tight"])
def test_a_stream_mends_its_start_too(case, options):
    noise = np.random.default_rng(0).normal(size=(60, 2))
    estimator, Z = {
        "wild": (
            KF(ConstantVelocity(2), Q=0.1, R=1.0, outliers="gate"),
            np.c_[np.where(K, 2.0 * K, -9999), 100 - K] + noise,
        ),
        "fast": (KF(ConstantVelocity(1), Q=0.0, R=0.01**2), 7e3 * K[:, None]),
        "tight": (
            UKF(CoordinatedTurn(), Q=[0.01, 0.01, 1e-5], R=1.0),
            20 * np.c_[np.sin(0.6 * K), np.cos(0.6 * K)] + noise,
        ),
    }[case]
    live, expected = estimator.stream(**options), estimator.filter(Z)
    found = np.array([live.step(z) for z in Z])
    late = 30 if case == "tight" else 4
    assert_allclose((found - expected.mean)[late:] / expected.std[late:], 0, atol=0.5)


@pytest.mark.parametrize("outliers", ["gate", "downweight"])
@pytest.mark.parametrize("row", [0, 1, 2, 3, 8])
@pytest.mark.parametrize("value", [300, 5e4, 1e9])
def test_a_wild_row_does_not_widen_the_start_that_rejects_it(outliers, row, value):
    rng = np.random.default_rng(1)
    t = np.cumsum(rng.uniform(0.3, 2, 20))
    z = 3 * t + rng.normal(size=20)
    z[row], z[10:14] = value, np.nan
    found = KF(ConstantVelocity(1), Q=0.01, R=1.0, outliers=outliers).filter(z, t=t)
    assert np.flatnonzero(found.outlier).tolist() == [row]
