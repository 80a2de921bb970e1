"""A tuner must not call a bad answer converged, nor learn from what cannot teach it."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import signal
from sklearn.exceptions import ConvergenceWarning
from support.physical import (
    DOSE_TIMES,
    EKF,
    circuit,
    circuit_log,
    drug,
    drug_logs,
    lag,
    lag_log,
    wander,
)

import estimkit as ek
from estimkit.models import ConstantVelocity

ML, KF = ek.MaximumLikelihood, ek.KalmanFilter
LEARNERS = [ML, ek.EM, ek.RRR, ek.ALS, ek.ScoreSearch]
TIMES = np.arange(500.0)
TRACK = KF(ConstantVelocity(1), Q=0.01, R=4.0).sample(500, random_state=1).measurements

pytestmark = pytest.mark.filterwarnings("error")


def assert_near(tuned, top, limit):
    for name, std in top.params_std_.items():
        assert abs(tuned.params_[name] - top.params_[name]) < limit * std, name


@pytest.mark.parametrize("tuner", [ek.EM, ek.RRR])
def test_a_time_constant_does_not_run_away(tuner):
    z, u = circuit_log(0)
    tuned, top = (each(EKF(circuit(0.01, 0.05, 200.0))).fit(z, u=u) for each in (tuner, ML))
    assert tuned.converged_ and top.params_["tau"] == pytest.approx(500, rel=0.02)
    assert_near(tuned, top, 0.3)


def test_plain_passes_say_when_they_rest_far_below_the_top():
    z, u = circuit_log(0)
    with pytest.warns(ConvergenceWarning, match="below the highest log-likelihood"):
        tuned = ek.RRR(EKF(circuit(0.01, 0.05, 200.0)), accelerate=False, tol=50).fit(z, u=u)
    assert not tuned.converged_


def test_a_misfit_does_not_drive_a_model_without_process_noise_unstable():
    z, u = lag_log(0, 0.5)
    assert ML(EKF(lag(0.8, 0.4), Q=0.0)).fit(z, u=u).params_["a"] == pytest.approx(0.9, abs=0.02)


@pytest.mark.parametrize("P0", [None, 0.0])
def test_many_short_series_give_the_recipe_what_they_give_the_likelihood(P0):
    ekf = EKF(drug(1.0, 0.1, 0.15), x0=[1, 0], P0=P0)
    tuned, top = (each(ekf).fit(drug_logs(1), t=DOSE_TIMES) for each in (ek.RRR, ML))
    assert top.params_["V"] == pytest.approx(0.1, rel=0.15)
    assert_near(tuned, top, 0.5)


def test_the_recipe_does_not_bend_a_wrong_model_to_a_noisy_x0():
    """A flight with drifting, bent and lagging sensors, and an elevator that is logged late."""
    flight = ek.datasets.make_aircraft(Q=(1e-9, 1e-7, 1e-9), random_state=0)
    rng, u = np.random.default_rng(1), flight.u.copy()
    drifts = np.column_stack([wander(rng, rng.uniform(2, 40), 400) for _ in range(4)])
    Z = flight.measurements + [0.0088, 0.0045, 0.0027, 0.024] * drifts
    Z[:, 0] += 3 * Z[:, 0] ** 2
    Z[:, 1], u[3:, 0] = signal.lfilter([0.3], [1, -0.7], Z[:, 1]), flight.u[:-3, 0]
    ekf = EKF(flight.model.set_params(params=flight.initial_params), x0=Z[0, :3])
    tuners = ek.RRR(ekf), ML(ekf), ML(EKF(ekf.model, x0=ekf.x0, P0=0.0))
    tuned, top, bent = (each.fit(Z[:250], u=u[:250]) for each in tuners)
    with pytest.raises(AssertionError):
        assert_near(bent, top, 4)
    assert_near(tuned, top, 2)


def test_a_parameter_that_only_the_default_start_decides_is_named():
    with pytest.warns(UserWarning, match="do not determine 'V'"):
        ML(EKF(drug(1.0, 0.1, 0.15), Q=0.0)).fit(drug_logs(0), t=DOSE_TIMES)


@pytest.mark.parametrize("tuner", [ek.EM, ek.RRR])
@pytest.mark.parametrize(
    "bounds", [{"a": (None, 0.88)}, {"R": (0.02, 1), "Q": (None, 1e-3)}, {"a": (0, 1), "b": (0, 9)}]
)
@pytest.mark.filterwarnings("ignore:.*bounds and priors")
def test_bounds_hold_and_the_rest_is_refitted(tuner, bounds):
    z, u = lag_log(0, 0.3, n=500)
    ekf = EKF(lag(0.8, 0.4), x0=[0], P0=0.0)
    tuned, top = (each(ekf, bounds=bounds).fit(z, u=u) for each in (tuner, ML))
    assert tuned.converged_
    found = {**tuned.params_, "Q": tuned.Q_.item(), "R": tuned.R_.item()}
    for name, (low, high) in bounds.items():
        assert (low or 0) <= found[name] <= high
    assert_near(tuned, top, 0.5 if tuner is ek.RRR else 0.02)  # the recipe's top is not quite ML's
    np.testing.assert_allclose([tuned.Q_, tuned.R_], [top.Q_, top.R_], rtol=0.05)


@pytest.mark.parametrize("tuner", [ML, ek.EM, ek.RRR, ek.ALS])
@pytest.mark.parametrize("noise", [{}, {"Q": 0.01, "R": 4.0}])
@pytest.mark.parametrize("row", [0, 250])
def test_a_gated_wild_row_is_as_good_as_absent(tuner, noise, row):
    wild, blank = TRACK.copy(), TRACK.copy()
    wild[row], blank[row] = wild[row] + 4e6, np.nan
    kf = KF(ConstantVelocity(1), outliers="gate", **noise)
    ours, theirs = (tuner(kf).fit(each, t=TIMES) for each in (wild, blank))
    np.testing.assert_allclose([ours.Q_, ours.R_], [theirs.Q_, theirs.R_], rtol=1e-2)


def test_a_wild_row_that_rules_the_noise_is_named():
    wild = TRACK.copy()
    wild[250] += 1e3
    with pytest.warns(UserWarning, match='mostly from row 250.*outliers="gate"'):
        ML(KF(ConstantVelocity(1))).fit(wild)


@pytest.mark.parametrize("tuner", [ML, ek.EM, ek.RRR])
def test_exact_repeats_are_named_and_left_out(tuner):
    rows = np.sort(np.r_[0:500, 0:500:7])
    with pytest.warns(UserWarning, match="same time stamp, at row 1, row 9"):
        tuned = tuner(KF(ConstantVelocity(1))).fit(TRACK[rows], t=TIMES[rows])
    plain = tuner(KF(ConstantVelocity(1))).fit(TRACK, t=TIMES)
    assert tuned.R_.item() == pytest.approx(plain.R_.item(), rel=1e-3)


@pytest.mark.parametrize("tuner", [ek.QCompSearch, ek.OAE])
def test_a_result_that_is_worse_than_its_start_warns(tuner):
    kf = KF(ConstantVelocity(2), Q=0.001, R=25.0)
    with pytest.warns(UserWarning, match="worse than the filter it started from"):
        tuner(kf).fit(kf.sample(500, random_state=0).measurements)


def test_covariance_matching_follows_a_ramp():
    ramp = np.arange(100.0)
    assert ek.CovarianceMatching(KF()).fit(ramp).predict(ramp)[-1] == pytest.approx(99, abs=1.5)


@pytest.mark.parametrize("tuner", LEARNERS)
def test_data_that_cannot_teach(tuner):
    with pytest.raises(ValueError, match="too few"):
        tuner(KF()).fit([3.0])
    for model in (None, ConstantVelocity(500)):
        with pytest.raises(ValueError, match="transpose"):
            tuner(KF(model)).fit(np.tile(TRACK.T, (2, 1)))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        tuner(KF()).fit(np.c_[TRACK[:100], np.full(100, np.nan)])
        assert not tuner(KF()).fit(np.ones(50)).converged_
    assert not any(each.category is RuntimeWarning for each in caught)
    messages = " ".join(str(each.message) for each in caught)
    assert "no measurement in column 1" in messages and "constant in column 0" in messages
    assert "max_iter" not in messages


def test_oae_warns_of_truth_in_the_order_of_the_motion_models():
    states, Z = KF(ConstantVelocity(2), Q=0.01, R=1.0).sample(200, random_state=0)
    oae = ek.OAE().fit(Z)
    for truth in (states, states[:, :2]):
        with pytest.warns(UserWarning, match="y fits 'x0', 'x1'"):
            oae.score(Z, truth)
    named = pd.DataFrame(states, columns=["x0", "x1", "x0_rate", "x1_rate"])
    assert oae.score(Z, states[:, [0, 2, 1, 3]]) == oae.score(Z, named) > -1
