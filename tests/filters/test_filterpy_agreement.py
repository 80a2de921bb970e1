"""The filters and smoothers against filterpy, called directly."""

import numpy as np
import pytest
from filterpy import kalman
from support.dense import assert_close, dense_system
from support.gaussian_cases import BENT, bent_f, bent_h, bent_run, jacobian, varying_system

import estimkit as ek

ATTRIBUTES = {
    "mean": "x",
    "cov": "P",
    "predicted_mean": "x_prior",
    "predicted_cov": "P_prior",
    "innovation": "y",
    "innovation_cov": "S",
    "gain": "K",
}


def start(peer, Q, R, x0, P0):
    peer.Q, peer.R, peer.x, peer.P = Q, R, x0.copy(), P0.copy()
    return peer


def assert_follows(estimates, peer, step):
    """`step(k)` takes the peer through row k. Gives its means and covariances."""
    rows, log_likelihood = [], 0.0
    for k in range(len(estimates.mean)):
        step(k)
        rows.append({name: np.copy(getattr(peer, their)) for name, their in ATTRIBUTES.items()})
        log_likelihood += peer.log_likelihood
    theirs = {name: np.array([row[name] for row in rows]) for name in ATTRIBUTES}
    for name, values in theirs.items():
        ours = getattr(estimates, name)
        assert_close(ours, values.reshape(ours.shape))
    assert_close(estimates.log_likelihood, log_likelihood)
    return theirs["mean"], theirs["cov"]


@pytest.mark.parametrize("square_root", [False, True])
@pytest.mark.parametrize("system", [dense_system, varying_system])
@pytest.mark.parametrize(("n", "m"), [(1, 1), (4, 2), (2, 5), (12, 7), (48, 30)])
def test_kalman_filter_and_smoother(n, m, system, square_root):
    steps = 200 if system is dense_system else 30  # long enough for the covariance to settle
    s, rng = system(1, n, m, steps), np.random.default_rng(2)
    B, u = rng.normal(size=(n, 2)), rng.normal(size=(steps, 2))
    F, H, Q, R = (np.broadcast_to(M, (steps, *M.shape[-2:])) for M in (s.F, s.H, s.Q, s.R))

    def run(estimates, u):
        peer = start(kalman.KalmanFilter(n, m), **s.noise)

        def step(k):
            peer.predict(u[k], B, F[k], Q[k])
            peer.update(s.Z[k], R[k], H[k])

        return peer, *assert_follows(estimates, peer, step)

    driven = ek.KalmanFilter(ek.LinearModel(s.F, s.H, B), **s.noise, square_root=square_root)
    run(driven.filter(s.Z, u=u), u)

    # filterpy's smoother knows nothing of inputs.
    kf = ek.KalmanFilter(s.model, **s.noise, square_root=square_root)
    peer, means, covs = run(kf.filter(s.Z), 0 * u)
    means, covs, gains, _ = peer.rts_smoother(means, covs, F, Q)
    smoothed = kf.smooth(s.Z)
    assert_close(smoothed.mean, means)
    assert_close(smoothed.cov, covs)
    assert_close(smoothed.lag_one_cov[1:], covs[1:] @ gains[:-1].swapaxes(1, 2))


@pytest.mark.parametrize("square_root", [False, True])
def test_fading_memory(square_root):
    s = varying_system(3)
    peer = start(kalman.KalmanFilter(3, 2), **s.noise)
    peer.alpha = 1.1

    def step(k):
        peer.predict(F=s.F[k], Q=s.Q[k])
        peer.update(s.Z[k], s.R[k], s.H[k])

    kf = ek.KalmanFilter(s.model, **s.noise, fading=1.1, square_root=square_root)
    assert_follows(kf.filter(s.Z), peer, step)


@pytest.mark.parametrize("square_root", [False, True])
def test_extended_filter_and_smoother(square_root):
    noise, Z = bent_run()
    peer, slopes = start(kalman.ExtendedKalmanFilter(3, 2), **noise), []
    peer.predict_x = lambda u: setattr(peer, "x", bent_f(peer.x))

    def step(k):
        peer.F = jacobian(bent_f, peer.x)
        slopes.append(peer.F)
        peer.predict()
        peer.update(Z[k], lambda x: jacobian(bent_h, x), bent_h)

    ekf = ek.ExtendedKalmanFilter(BENT, **noise, square_root=square_root)
    filtered, smoothed = ekf.filter(Z), ekf.smooth(Z)
    means, covs = assert_follows(filtered, peer, step)

    # filterpy has no extended smoother, but the linear one gives its covariances and gains.
    _, covs, gains, _ = kalman.KalmanFilter(3, 2).rts_smoother(
        means, covs, slopes, [noise["Q"]] * len(Z)
    )
    for k in range(len(Z) - 2, -1, -1):
        means[k] += gains[k] @ (means[k + 1] - bent_f(means[k]))
    assert_close(smoothed.mean, means)
    assert_close(smoothed.cov, covs)


@pytest.mark.parametrize("square_root", [False, True])
@pytest.mark.parametrize(
    ("make", "rule"),
    [
        (ek.UnscentedKalmanFilter, {}),
        (ek.UnscentedKalmanFilter, {"alpha": 0.3, "beta": 2.0, "kappa": 1.0}),
        (ek.UnscentedKalmanFilter, {"alpha": 1.2, "beta": 0.5, "kappa": -0.5}),
        (ek.CubatureKalmanFilter, {}),
    ],
)
def test_sigma_point_filter_and_smoother(make, rule, square_root):
    """The cubature rule is the unscented one with no weight on the centre."""
    noise, Z = bent_run(1)
    defaults = {"alpha": 1.0, "beta": 2.0 * (make is ek.UnscentedKalmanFilter), "kappa": 0.0}
    points = kalman.MerweScaledSigmaPoints(3, **(rule or defaults))
    peer = start(kalman.UnscentedKalmanFilter(3, 2, 1.0, bent_h, bent_f, points), **noise)
    ours = make(BENT, **noise, **rule, square_root=square_root)
    means, covs = assert_follows(
        ours.filter(Z), peer, lambda k: (peer.predict(), peer.update(Z[k]))
    )
    means, covs, _ = peer.rts_smoother(means, covs)
    assert_close(ours.smooth(Z).mean, means)
    assert_close(ours.smooth(Z).cov, covs)


def test_cubature_filter():
    """filterpy updates on points that lack Q, so here they are drawn again after it predicts."""
    noise, Z = bent_run(2)
    peer = start(kalman.CubatureKalmanFilter(3, 2, 1.0, bent_h, bent_f), **noise)
    ours = ek.CubatureKalmanFilter(BENT, **noise).filter(Z)
    for z, mean, cov in zip(Z, ours.mean, ours.cov, strict=True):
        peer.predict()
        peer.sigmas_f = kalman.spherical_radial_sigmas(peer.x, peer.P)
        peer.update(z[:, None])
        assert_close(mean, peer.x.ravel())
        assert_close(cov, peer.P)
