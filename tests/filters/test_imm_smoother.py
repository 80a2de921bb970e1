"""The IMM's smoother, against the sum over every sequence of modes and against its limits."""

import itertools

import numpy as np
import pytest
from support.dense import assert_close, batch_posterior, dense_system
from support.modes import TRANSITION, manoeuvres, switching

import estimkit as ek
from estimkit.models import ConstantAcceleration, ConstantVelocity, CoordinatedTurn

D = dense_system(steps=25)
KF = ek.KalmanFilter


def pair(**more):
    return [KF(D.model, **{**D.noise, "Q": factor * D.Q}, **more) for factor in (0.05, 3.0)]


def rmse(estimates, truth):
    return np.sqrt(np.mean((estimates - truth) ** 2))


def test_it_is_near_the_exact_posterior_over_all_sequences_of_modes():
    Z, means, variances, weights = D.Z[:8], [], [], []
    paths = np.array(list(itertools.product((0, 1), repeat=8)))
    for path in paths:
        Q = np.array([0.05, 3.0])[path][:, None, None] * D.Q
        mean, cov, value = batch_posterior(D.F, D.H, Q, D.R, D.x0, D.P0, Z)
        chance = TRANSITION.mean(axis=0)[path[0]] * TRANSITION[path[:-1], path[1:]].prod()
        means.append(mean[1:])
        variances.append(np.einsum("kiki->ki", cov)[1:])
        weights.append(chance * np.exp(value))
    weights = np.array(weights) / np.sum(weights)
    mean = np.tensordot(weights, means, 1)
    std = np.sqrt(np.tensordot(weights, variances + (means - mean) ** 2, 1))
    imm = ek.IMM(pair(), TRANSITION)
    smoothed, filtered = imm.smooth(Z), imm.filter(Z)
    assert np.abs((smoothed.mean - mean) / std).max() < 0.1 < rmse(filtered.mean / std, mean / std)
    np.testing.assert_allclose(smoothed.std, std, rtol=0.1)
    np.testing.assert_allclose(smoothed.probabilities[:, 1], weights @ paths, atol=0.05)


@pytest.mark.parametrize("settings", [D.noise, {"Q": D.Q, "R": D.R, "square_root": True}])
def test_equal_members_give_the_kalman_smoother(settings):
    kf = KF(D.model, **settings)
    ours, theirs = ek.IMM([kf, kf], TRANSITION).smooth(D.Z), kf.smooth(D.Z)
    assert_close(ours.mean, theirs.mean, 1e-7)
    assert_close(ours.cov, theirs.cov, 1e-7)


def test_modes_that_never_change_give_mmae():
    ours, theirs = ek.IMM(pair(), 1.0).smooth(D.Z), ek.MMAE(pair()).smooth(D.Z)
    for name in ("mean", "cov", "probabilities"):
        assert_close(getattr(ours, name), getattr(theirs, name), 1e-8)


def test_blank_rows_at_the_end_change_nothing():
    imm = ek.IMM(pair(), TRANSITION)
    longer = imm.smooth(np.vstack([D.Z, np.full((4, 2), np.nan)]))
    assert_close(longer.mean[:25], imm.smooth(D.Z).mean, 1e-7)


def test_lags_streams_and_long_gaps():
    imm = ek.IMM(pair(outliers="gate"), TRANSITION)
    live = imm.stream(lag=3)
    for z in D.Z[:10]:
        live.predict()
        live.update(z)
    assert_close(live.lagged_mean, imm.smooth(D.Z[:10]).mean[6])
    assert_close(imm.smooth(D.Z, lag=3).mean[6], live.lagged_mean)

    model, kept = ek.LinearModel([[0.999]], [[1.0]], dt=1.0), np.r_[0:5, 600:605, 607]
    imm = ek.IMM([KF(model, Q=Q, R=1.0, x0=[0], P0=4.0) for Q in (1e-4, 1.0)], 0.999)
    z = np.full(608, np.nan)
    z[kept] = D.Z[:11, 0]
    assert_close(imm.smooth(z[kept], t=1.0 * kept).mean, imm.smooth(z).mean[kept], 1e-8)


def test_it_beats_the_filter_and_is_honest_on_a_switching_system():
    imm, states, Z, modes = switching(2000, seed=0)
    filtered, smoothed = imm.filter(Z), imm.smooth(Z)
    assert rmse(smoothed.mean, states) < 0.7 * rmse(filtered.mean, states)
    assert np.mean(((smoothed.mean - states) / smoothed.std) ** 2) == pytest.approx(1, abs=0.25)
    misses = [np.mean((each.probabilities[:, 1] - modes) ** 2) for each in (filtered, smoothed)]
    assert misses[1] < 0.7 * misses[0]


@pytest.mark.parametrize(
    "agile",
    [
        KF(ConstantVelocity(2), Q=4.0, R=100.0),
        KF(ConstantAcceleration(2), Q=0.3, R=100.0),
        ek.ExtendedKalmanFilter(CoordinatedTurn(), Q=[0.1, 0.1, 1e-3], R=100.0),
    ],
    ids=["same states", "more states", "turn"],
)
def test_it_beats_the_filter_and_each_members_smoother_through_turns(agile):
    truth, Z = manoeuvres(seed=0)
    members = [KF(ConstantVelocity(2), Q=1e-3, R=100.0), agile]
    imm = ek.IMM(members, 0.95)
    ours = rmse(imm.smooth(Z).mean[:, :2], truth)
    assert ours < 0.7 * rmse(imm.filter(Z).mean[:, :2], truth)
    assert all(ours < rmse(each.smooth(Z).mean[:, :2], truth) for each in members)
