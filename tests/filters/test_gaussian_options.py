"""Iterations, risk and outlier handling, each against a calculation that does not use them."""

import re

import numpy as np
import pytest
from scipy import optimize, stats
from support.dense import assert_close, dense_system
from support.gaussian_cases import (
    BENT,
    NONLINEAR_FILTERS,
    POINT_FILTERS,
    ROOT_FILTERS,
    assert_same,
    bent_f,
    bent_h,
    bent_run,
    jacobian,
)

import estimkit as ek

FILTERS = {"linear": ek.KalmanFilter, **NONLINEAR_FILTERS, **ROOT_FILTERS}
ROBUST = {name: make for name, make in FILTERS.items() if name != "h-infinity"}


def whitened(covariance, residual):
    return np.linalg.solve(np.linalg.cholesky(covariance), residual.T).ravel()


def minimum(residuals, start):
    tight = dict.fromkeys(("xtol", "ftol", "gtol"), 1e-15)
    return optimize.least_squares(residuals, start, jac="cs", **tight).x


@pytest.mark.parametrize("square_root", [False, True])
def test_the_iterated_update_reaches_the_posterior_mode(square_root):
    noise, Z = bent_run()
    run = ek.ExtendedKalmanFilter(BENT, **noise, iterations=60, square_root=square_root).filter(Z)
    for k in (0, 7, 20):
        x, P, z = run.predicted_mean[k], run.predicted_cov[k], Z[k]
        mode = minimum(
            lambda s, x=x, P=P, z=z: np.r_[whitened(P, s - x), whitened(noise["R"], z - bent_h(s))],
            x,
        )
        H = jacobian(bent_h, mode)
        assert_close(run.mean[k], mode, 1e-7)
        information = np.linalg.inv(P) + H.T @ np.linalg.solve(noise["R"], H)
        assert_close(run.cov[k], np.linalg.inv(information), 1e-7)


@pytest.mark.parametrize("square_root", [False, True])
def test_the_iterated_smoother_reaches_the_mode_of_the_whole_track(square_root):
    noise, Z = bent_run(steps=12)
    ekf = ek.ExtendedKalmanFilter(BENT, **noise, square_root=square_root)

    def residuals(flat):
        x = flat.reshape(-1, 3)
        return np.r_[
            whitened(noise["P0"], x[0] - noise["x0"]),
            whitened(noise["Q"], x[1:] - bent_f(x[:-1].T).T),
            whitened(noise["R"], Z - bent_h(x[1:].T).T),
        ]

    once = ekf.smooth(Z).mean
    mode = minimum(residuals, np.r_[noise["x0"], once.ravel()]).reshape(-1, 3)[1:]
    assert np.abs(once - mode).max() > 1e-3
    assert_close(ekf.set_params(smoother_iterations=40).smooth(Z).mean, mode, 1e-7)


def test_iterated_points_regress_on_the_posterior():
    """At the fixed point, the model fitted over the posterior's points gives that posterior."""
    noise, Z = bent_run()
    run = ek.CubatureKalmanFilter(BENT, **noise, iterations=60).filter(Z[:1])
    mean, cov, x, P = run.mean[0], run.cov[0], run.predicted_mean[0], run.predicted_cov[0]
    offsets = np.sqrt(3) * np.linalg.cholesky(cov) @ np.hstack([np.eye(3), -np.eye(3)])
    values = bent_h(mean[:, None] + offsets)
    spread = values - values.mean(axis=1, keepdims=True)
    A = np.linalg.lstsq(offsets.T, spread.T, rcond=None)[0].T
    S = A @ P @ A.T + np.cov(spread - A @ offsets, bias=True) + noise["R"]
    K = P @ A.T @ np.linalg.inv(S)
    assert_close(mean, x + K @ (Z[0] - values.mean(axis=1) - A @ (x - mean)), 1e-8)
    assert_close(cov, P - K @ S @ K.T, 1e-8)


@pytest.mark.parametrize("name", ROBUST)
def test_iterations_change_nothing_on_a_linear_model(name):
    s = dense_system()
    iterated = FILTERS[name](s.model, **s.noise, iterations=3, smoother_iterations=3)
    assert_same(iterated.smooth(s.Z), ek.KalmanFilter(s.model, **s.noise).smooth(s.Z))


def risk_sensitive(s, risk_at, W):
    x, P, means, covs = s.x0, s.P0, [], []
    for z in s.Z:
        x, P = s.F @ x, s.F @ P @ s.F.T + s.Q
        limit = 0.5 / np.linalg.eigvals(P @ W).real.max()
        P = np.linalg.inv(np.linalg.inv(P) - 2 * risk_at(limit) * W)
        K = P @ s.H.T @ np.linalg.inv(s.H @ P @ s.H.T + s.R)
        x, P = x + K @ (z - s.H @ x), P - K @ s.H @ P
        means.append(x)
        covs.append(P)
    return means, covs


@pytest.mark.parametrize("name", FILTERS)
@pytest.mark.parametrize(
    ("options", "risk_at"),
    [
        ({"risk": 0.02}, lambda limit: 0.02),
        ({"risk": 0.02, "risk_weights": [2.0, 0.0, 0.5]}, lambda limit: 0.02),
        ({"risk_fraction": 0.3, "risk_weights": [2.0, 0.0, 0.5]}, lambda limit: 0.3 * limit),
    ],
)
def test_risk_follows_the_textbook_recursion(name, options, risk_at):
    s = dense_system()
    means, covs = risk_sensitive(s, risk_at, np.diag(options.get("risk_weights", np.ones(3))))
    run = FILTERS[name](s.model, **s.noise, **options).filter(s.Z)
    assert_close(run.mean, means)
    assert_close(run.cov, covs)


@pytest.mark.parametrize("name", POINT_FILTERS)
def test_a_vanishing_risk_is_the_plain_filter(name):
    noise, Z = bent_run()
    plain = FILTERS[name](BENT, **noise).smooth(Z)
    assert_same(FILTERS[name](BENT, **noise, risk=1e-12).smooth(Z), plain)


def test_an_infeasible_risk_gives_the_row_and_the_limit():
    s = dense_system()
    Q = np.tile(s.Q, (len(s.Z), 1, 1))
    Q[6] *= 1e4
    kf = ek.KalmanFilter(s.model, **{**s.noise, "Q": Q}, risk=1e-3)
    before = kf.set_params(Q=Q[:6]).filter(s.Z[:6]).cov[-1]
    with pytest.raises(ek.FilterError, match="row 6") as caught:
        kf.set_params(Q=Q).filter(s.Z)
    limit = 0.5 / np.linalg.eigvalsh(s.F @ before @ s.F.T + Q[6])[-1]
    numbers = re.findall(r"\d\.\d+(?:e-\d+)?", str(caught.value))
    assert any(float(number) == pytest.approx(limit, rel=1e-3) for number in numbers)


def test_a_risk_fraction_does_not_depend_on_units():
    s, k = dense_system(), 1e4
    scaled = {"Q": s.Q * k**2, "R": s.R * k**2, "P0": s.P0 * k**2, "x0": s.x0 * k}
    assert_close(
        ek.KalmanFilter(s.model, **scaled, risk_fraction=0.4).predict(s.Z * k),
        k * ek.KalmanFilter(s.model, **s.noise, risk_fraction=0.4).predict(s.Z),
    )


@pytest.mark.parametrize("name", ROBUST)
def test_a_gated_row_is_a_missing_row(name):
    s, rows = dense_system(), [3, 17, 18]
    spiked, holed = s.Z.copy(), s.Z.copy()
    spiked[rows, 0], holed[rows] = 200.0, np.nan
    gated = FILTERS[name](s.model, **s.noise, outliers="gate").smooth(spiked)
    expected = ek.KalmanFilter(s.model, **s.noise).smooth(holed)
    assert np.flatnonzero(gated.outlier).tolist() == rows
    assert_close(gated.mean, expected.mean)
    assert_close(gated.cov, expected.cov)


def test_a_downweighted_row_lands_on_the_quantile():
    s = dense_system(steps=1)
    run = ek.KalmanFilter(s.model, **s.noise, outliers="downweight", outlier_level=0.99).filter(
        s.Z + 100
    )
    x, P = s.F @ s.x0, s.F @ s.P0 @ s.F.T + s.Q
    e, S = s.Z[0] + 100 - s.H @ x, s.H @ P @ s.H.T + s.R
    S *= e @ np.linalg.solve(S, e) / stats.chi2(2).ppf(0.99)
    K = P @ s.H.T @ np.linalg.inv(S)
    assert run.outlier[0]
    assert_close(run.mean[0], x + K @ e)
    assert_close(run.cov[0], P - K @ S @ K.T)


def tracker(make=ek.KalmanFilter, **options):
    model = ek.models.ConstantVelocity(2)
    return make(model, Q=0.05, R=1.0, x0=np.zeros(4), P0=1.0, **options)


@pytest.mark.parametrize("outliers", ["gate", "downweight"])
@pytest.mark.parametrize("name", ROBUST)
def test_one_measurement_in_twenty_fifty_deviations_out(name, outliers):
    states, Z = tracker().sample(4000, random_state=0)
    rng = np.random.default_rng(1)
    wild = Z + 50 * (rng.random(Z.shape) < 0.05) * rng.choice([-1, 1], Z.shape)
    clean = -tracker().score(Z, states)
    assert -tracker().score(wild, states) > 3 * clean
    assert -tracker(FILTERS[name], outliers=outliers).score(wild, states) < 1.2 * clean


@pytest.mark.parametrize("outliers", ["gate", "downweight"])
@pytest.mark.parametrize("name", ROBUST)
def test_a_real_jump_is_followed(name, outliers):
    states, Z = tracker().sample(200, random_state=0)
    Z[100:] += 500
    run = tracker(FILTERS[name], outliers=outliers).filter(Z)
    assert run.outlier[100:105].all()
    assert not run.outlier[125:].any()
    assert np.abs(run.mean[125:, :2] - states[125:, :2] - 500).max() < 4


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"iterations": 0}, "iterations"),
        ({"fading": 0.9}, "fading"),
        ({"risk": -1.0}, "risk"),
        ({"risk_fraction": 1.0}, "risk_fraction"),
        ({"risk": 0.1, "risk_fraction": 0.1}, "not both"),
        ({"risk": 0.1, "risk_weights": [1, 2]}, "risk_weights"),
        ({"outliers": "drop"}, "outliers"),
        ({"outlier_level": 0.9}, "outlier_level needs"),
        ({"square_root": "yes"}, "square_root"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        tracker(**options).filter(np.zeros((3, 2)))
