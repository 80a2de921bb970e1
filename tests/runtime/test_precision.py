"""Valid input runs, in the square-root form if the plain one runs out of digits."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import estimkit as ek
from estimkit import KalmanFilter as KF
from estimkit import LinearModel as LM

RAMP = LM([[1, 1], [0, 1]], [[1, 0]])
EXTREME = {"Q": [0, 1e-12], "R": 1e-8, "x0": [0, 0], "P0": 1e10}
Z = 0.5 * np.arange(30) + 1e-4 * np.random.default_rng(0).normal(size=30)


@pytest.mark.parametrize(
    "kind",
    [
        ek.UnscentedKalmanFilter,
        ek.CubatureKalmanFilter,
        ek.CentralDifferenceKalmanFilter,
        ek.GaussHermiteKalmanFilter,
        lambda *a, **k: ek.UnscentedKalmanFilter(*a, **k, alpha=1.0, beta=0.0, kappa=-0.5),
    ],
)
def test_points_with_an_exact_sensor(kind):
    estimator = kind(RAMP, Q=1.0, R=0.0, x0=[0, 0], P0=1.0)
    for run in (estimator.filter, estimator.smooth):
        assert_allclose(run([1, 2, 3, 4.5]).mean[-1], [4.5, 14 / 11])


@pytest.mark.parametrize("kind", [KF, ek.UnscentedKalmanFilter])
@pytest.mark.parametrize("F", [[[0.9]], [[0.8, 0.3], [-0.3, 0.8]], [[0.5, 1], [0, 0.95]]])
def test_variances_that_underflow(kind, F):
    n = len(F)
    estimator = kind(LM(F, np.eye(1, n)), Q=0.0, R=1.0, x0=np.zeros(n), P0=1.0)
    z = np.random.default_rng(0).normal(size=8000)
    assert np.abs(estimator.filter(z).mean[-1]).max() < 1e-100
    assert_allclose(estimator.smooth(z).mean[0], estimator.smooth(z[:500]).mean[0], atol=1e-4)


@pytest.mark.parametrize("square_root", [False, True])
@pytest.mark.parametrize(("harmonics", "period"), [(1, 365.25), (2, 365.25), (3, 52.18), (1, 8766)])
def test_a_diffuse_start_with_slow_seasons_is_least_squares(harmonics, period, square_root):
    k = np.arange(round(2 * period))
    F, X = np.eye(1 + 2 * harmonics), [np.ones(len(k))]
    for i in range(harmonics):
        w = 2 * np.pi * (i + 1) / period
        F[1 + 2 * i : 3 + 2 * i, 1 + 2 * i : 3 + 2 * i] = [
            [np.cos(w), np.sin(w)],
            [-np.sin(w), np.cos(w)],
        ]
        X += [np.cos(w * k), np.sin(w * k)]
    X = np.transpose(X)
    z = 10 + 5 * X[:, 2] + np.random.default_rng(0).normal(size=len(k))
    level, std = np.linalg.lstsq(X, z, rcond=None)[0][0], np.linalg.inv(X.T @ X)[0, 0] ** 0.5
    kf = KF(LM(F, X[:1]), Q=0.0, R=1.0, P0="diffuse", square_root=square_root)
    for found, row in ((kf.filter(z), -1), (kf.smooth(z), -1), (kf.smooth(z), 0)):
        assert_allclose([found.mean[row, 0], found.std[row, 0]], [level, std], atol=0.01 * std)


@pytest.mark.parametrize("seed", range(12))
def test_no_loss_is_silent(seed):
    """A wide prior on nearly collinear regressors, against a QR solution."""
    rng = np.random.default_rng(seed)
    X = 1 + 10 ** rng.uniform(-5, -1) * rng.normal(size=(25, 3))
    P0, z = 10 ** rng.uniform(6, 18), rng.normal(size=25)
    Q, U = np.linalg.qr(np.vstack([X, np.eye(3) / P0**0.5]))
    mean, std = np.linalg.solve(U, Q[:25].T @ z), np.linalg.norm(np.linalg.inv(U), axis=1)
    found = KF(LM(np.eye(3), X[:, None]), Q=0.0, R=1.0, x0=np.zeros(3), P0=P0).filter(z)
    assert_allclose((found.mean[-1] - mean) / std, 0, atol=0.01)
    assert_allclose(found.std[-1], std, rtol=0.01)


def test_every_call_changes_form():
    plain, root = KF(RAMP, **EXTREME), KF(RAMP, **EXTREME, square_root=True)
    truth = np.c_[0.5 * np.arange(30), np.full(30, 0.5)]
    for call in (
        lambda kf: kf.filter(Z).innovation,
        lambda kf: kf.smooth(Z, lag=3).std,
        lambda kf: kf.score(Z, truth),
        lambda kf: kf.forecast(Z, 3).std,
        lambda kf: kf.predict_ahead(Z, 3).mean[5:],
        lambda kf: kf.set_params(n_jobs=2).predict([Z[:, None], 2 * Z[:, None]]),
        lambda kf: ek.IMM([kf, kf], transition=0.9).filter(Z).mean,
        lambda kf: ek.MaximumLikelihood(kf, learn="R").fit(Z).R_,
    ):
        assert_allclose(call(plain), call(root), rtol=1e-5)


def test_a_fitted_start_carries_on_in_either_form():
    expected = KF(RAMP, **EXTREME, square_root=True).filter(np.append(np.nan, Z))
    for cut in (1, 3):
        fitted = KF(RAMP, **EXTREME, start="fitted").fit(np.append(np.nan, Z)[:cut])
        found = pickle.loads(pickle.dumps(fitted)).filter(Z[cut - 1 :])
        assert_allclose(found.std, expected.std[cut:], rtol=1e-5)


def test_a_filter_with_no_other_form_says_what_to_do():
    ukf = ek.UnscentedKalmanFilter(RAMP, **EXTREME, alpha=1.0, beta=0.0, kappa=-0.5)
    with pytest.raises(ek.FilterError, match=r"lost its precision.*smaller P0"):
        ukf.filter(Z)


@pytest.mark.parametrize("kind", [KF, ek.UnscentedKalmanFilter, ek.InformationFilter])
def test_a_missing_reading_needs_no_variance(kind):
    kf = kind(Q=1.0, R=np.reshape([1, np.nan, 4], (3, 1, 1)), x0=[0], P0=0.0)
    assert_allclose(kf.filter([1, np.nan, 4.4]).mean[-1], 2.0)
    assert np.isfinite(kf.smooth([1, np.nan, 4.4]).cov).all()
    with pytest.raises(ValueError, match="R is NaN at row 1, for a measurement that is there"):
        kf.filter([1, 2, 4.4])


def test_nor_its_covariances():
    R, z = np.tile([[2.0, 1.0], [1.0, 3.0]], (4, 1, 1)), np.arange(8.0).reshape(4, 2)
    z[1, 0] = np.nan
    expected = KF(Q=1.0, R=R).filter(z).mean
    R[1, 0] = R[1, :, 0] = np.nan
    assert_allclose(KF(Q=1.0, R=R).filter(z).mean, expected)


@pytest.mark.parametrize("history", [None, 3.0])
def test_a_stream_changes_form(history):
    plain, root = KF(RAMP, **EXTREME), KF(RAMP, **EXTREME, square_root=True)
    for make in (lambda kf: kf, lambda kf: ek.MMAE([kf, kf])):
        live = make(plain).stream(lag=3, history=history)
        for k, z in enumerate(Z):
            live.step(z)
            live = pickle.loads(pickle.dumps(live)) if k == 9 else live
        assert_allclose(live.std, root.filter(Z).std[-1], rtol=1e-5)
        assert_allclose(live.lagged_cov, root.smooth(Z).cov[-4], rtol=1e-5)


def test_a_streams_missing_reading_needs_no_variance():
    live = KF(Q=1.0, R=np.reshape([1, np.nan, np.nan], (3, 1, 1)), x0=[0], P0=0.0).stream()
    assert_allclose([live.step(1.0), live.step(None)], 0.5)
    with pytest.raises(ValueError, match=r"R is NaN at row 2.*a measurement that is there"):
        live.step(2.0)
    for R in ([np.nan, 3.0], [[np.nan, np.nan], [np.nan, 3.0]]):
        live = KF(Q=1.0, R=9.0, x0=[0, 0], P0=0.0).stream()
        assert_allclose(live.step([None, 4.0], R=R), [0, 1])
        with pytest.raises(ValueError, match="R contains NaN"):
            live.step([1.0, 4.0], R=R)
