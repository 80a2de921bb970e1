"""Missing components and the exact diffuse start, against statsmodels."""

import numpy as np
import pytest
from support.dense import assert_close, dense_system
from support.gaussian_cases import varying_system, with_holes

import estimkit as ek

kalman_smoother = pytest.importorskip("statsmodels.tsa.statespace.kalman_smoother")
pytestmark = pytest.mark.filterwarnings("ignore:The univariate filtering approach")


def peer_of(s, Z):
    """Its prior is at the first row, and its transition k leads out of row k."""
    steps, n = len(Z), len(s.x0)
    F, H, Q, R = (np.broadcast_to(M, (steps, *M.shape[-2:])) for M in (s.F, s.H, s.Q, s.R))
    peer = kalman_smoother.KalmanSmoother(Z.shape[1], n, tolerance=0)
    peer.bind(Z.copy())
    peer["design"], peer["obs_cov"] = (np.moveaxis(M, 0, -1).copy() for M in (H, R))
    peer["transition"], peer["state_cov"] = (
        np.moveaxis(np.roll(M, -1, axis=0), 0, -1).copy() for M in (F, Q)
    )
    peer["selection"] = np.eye(n)
    peer.initialize_known(F[0] @ s.x0, F[0] @ s.P0 @ F[0].T + Q[0])
    return peer


def by_row(values):
    return np.moveaxis(values, -1, 0)


@pytest.mark.parametrize("square_root", [False, True])
@pytest.mark.parametrize("system", [dense_system, varying_system])
@pytest.mark.parametrize(("n", "m"), [(3, 2), (2, 5), (40, 24)])
def test_missing_components(n, m, system, square_root):
    s = system(4, n, m, 30)
    Z = with_holes(s.Z)
    theirs = peer_of(s, Z).smooth()
    kf = ek.KalmanFilter(s.model, **s.noise, square_root=square_root)
    filtered, smoothed = kf.filter(Z), kf.smooth(Z)
    assert_close(filtered.mean, by_row(theirs.filtered_state))
    assert_close(filtered.cov, by_row(theirs.filtered_state_cov))
    assert_close(filtered.innovation, by_row(theirs.forecasts_error))
    assert_close(filtered.innovation_cov, by_row(theirs.forecasts_error_cov))
    assert_close(filtered.log_likelihood, theirs.llf)
    assert_close(smoothed.mean, by_row(theirs.smoothed_state))
    assert_close(smoothed.cov, by_row(theirs.smoothed_state_cov))
    assert_close(smoothed.lag_one_cov[1:], by_row(theirs.smoothed_state_autocov)[:-1])
    assert not filtered.gain.swapaxes(1, 2)[np.isnan(Z)].any()


def test_holes_after_the_covariance_has_settled():
    s = dense_system(5, steps=600)
    Z = s.Z.copy()
    Z[200, 0] = Z[400:403] = Z[-1, 1] = np.nan
    theirs, smoothed = peer_of(s, Z).smooth(), ek.KalmanFilter(s.model, **s.noise).smooth(Z)
    assert_close(smoothed.mean, by_row(theirs.smoothed_state))
    assert_close(smoothed.cov, by_row(theirs.smoothed_state_cov))
    assert_close(smoothed.log_likelihood, theirs.llf)


@pytest.mark.parametrize("holes", [False, True])
@pytest.mark.parametrize("system", [dense_system, varying_system])
@pytest.mark.parametrize(("n", "m"), [(1, 1), (3, 1), (5, 2), (2, 3), (20, 12)])
def test_exact_diffuse_start(n, m, system, holes):
    s = system(6, n, m, 30)
    Z = with_holes(s.Z, seed=3) if holes else s.Z
    peer = peer_of(s, Z)
    peer.initialize_diffuse()
    theirs = peer.smooth()
    kf = ek.KalmanFilter(s.model, Q=s.Q, R=s.R, x0=np.zeros(n), P0="diffuse")
    filtered, smoothed = kf.filter(Z), kf.smooth(Z)
    known = np.argmax((~np.isnan(Z)).sum(axis=1).cumsum() >= n)
    assert np.isinf(filtered.cov).any(axis=(1, 2)).tolist() == [k < known for k in range(30)]
    if theirs.nobs_diffuse <= known:
        return  # its fixed tolerance ended the start with fewer measurements than states
    assert_close(filtered.mean, by_row(theirs.filtered_state))
    assert_close(filtered.cov[known:], by_row(theirs.filtered_state_cov)[known:])
    assert_close(filtered.log_likelihood, theirs.llf)
    assert_close(smoothed.mean[known:], by_row(theirs.smoothed_state)[known:])
    assert_close(smoothed.cov[known + 1 :], by_row(theirs.smoothed_state_cov)[known + 1 :])
    if system is dense_system:
        assert_close(smoothed.mean, by_row(theirs.smoothed_state))
        assert_close(smoothed.cov, by_row(theirs.smoothed_state_cov))
