"""Robust errors, profiles and summaries."""

import pickle

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import optimize, stats
from sklearn.exceptions import NotFittedError
from support import physical
from support.physical import EKF, lag, lag_log

import estimkit as ek

ML = ek.MaximumLikelihood
NILE = ek.datasets.load_nile().measurements


def errors_over_runs(drift, n_runs):
    """The errors of a and b, and both kinds of standard error: each of shape (2, n_runs)."""
    found = []
    for seed in range(n_runs):
        z, u = lag_log(seed, drift)
        tuned = ML(EKF(lag(0.8, 0.4), Q=0.0, x0=[0], P0=0.0)).fit(z, u=u)
        found.append(
            [
                (
                    tuned.params_[name] - truth,
                    tuned.params_std_[name],
                    tuned.params_robust_std_[name],
                )
                for name, truth in (("a", 0.9), ("b", 0.5))
            ]
        )
    return np.transpose(found)


def test_robust_errors_cover_the_truth_when_the_sensor_drifts():
    error, plain, robust = errors_over_runs(0.5, 60)
    assert (np.abs(error) < 1.96 * plain).mean() < 0.6
    assert (np.abs(error) < 1.96 * robust).mean(axis=1).min() >= 0.88
    np.testing.assert_allclose(robust.mean(axis=1), error.std(axis=1), rtol=0.3)


def test_robust_errors_are_the_plain_ones_when_the_model_is_right():
    _, plain, robust = errors_over_runs(0.0, 10)
    np.testing.assert_allclose(robust, plain, rtol=0.2)


@pytest.mark.parametrize("tuner", [ML, ek.EM, ek.RRR])
def test_robust_errors_of_a_regression_are_whites(tuner):
    rng = np.random.default_rng(0)
    u = rng.normal(size=(600, 1))
    z = 1 + 2 * u[:, 0] + u[:, 0] ** 2 * rng.normal(size=600)
    model = ek.Model(lambda x: x, lambda x, u, a, b: x + a + b * u[0], 1, params={"a": 0.5, "b": 1})
    tuned = tuner(EKF(model, Q=0.0, x0=[0], P0=0.0)).fit(z, u=u)
    peer = sm.OLS(z, sm.add_constant(u)).fit(cov_type="HC0")
    np.testing.assert_allclose(list(tuned.params_robust_std_.values()), peer.bse, rtol=0.01)
    assert "robust errors differ for 'R[0, 0]', 'b'" in tuned.summary()


@pytest.mark.parametrize("tuner", [ML, ek.EM, ek.RRR])
def test_a_profile_ends_where_an_independent_search_has_fallen_by_chi_square(tuner):
    kf = ek.KalmanFilter(x0=1100.0, P0=0.0)
    tuned = pickle.loads(pickle.dumps(tuner(kf).fit(NILE)))

    def best_with(Q):
        def cost(log_R):
            return -kf.set_params(Q=Q, R=np.exp(log_R)).filter(NILE).log_likelihood

        return -optimize.minimize_scalar(cost, (9, 10)).fun

    profile = tuned.profile("Q", level=0.9)
    for end in profile:
        fall = best_with(tuned.Q_.item()) - best_with(end)
        assert fall == pytest.approx(stats.chi2.ppf(0.9, 1) / 2, abs=0.01)
    assert profile.high - tuned.Q_.item() > 2 * (tuned.Q_.item() - profile.low) > 0
    assert profile.log_likelihood[0] == pytest.approx(best_with(profile.values[0]), abs=1e-3)
    assert pickle.loads(pickle.dumps(profile)).values.tolist() == profile.values.tolist()


def test_a_profile_stops_at_a_bound_and_is_open_where_the_data_are():
    z = np.random.default_rng(1).normal(size=200)
    assert ML().fit(z).profile("Q").low == 0
    z, u = lag_log(0, 0.0, n=200)
    model = ek.Model(
        lambda x, u, b, c: 0.9 * x + b * c * u[0], lambda x: x, 1, params={"b": 1.0, "c": 1.0}
    )
    tuned = ML(EKF(model, Q=0.0, x0=[0], P0=0.0), bounds={"b": (0.1, None)}).fit(z, u=u)
    low, high = tuned.profile("b")
    assert low == 0.1 and high > 1e3
    assert "cannot tell 'b', 'c' apart" in tuned.summary()
    assert "robust" not in tuned.summary()


def test_bad_profiles():
    with pytest.raises(NotFittedError):
        ML().profile("Q")
    tuned = ML().fit(NILE)
    with pytest.raises(ValueError, match=r"one of 'Q\[0, 0\]', 'R\[0, 0\]'"):
        tuned.profile("k")
    with pytest.raises(ValueError, match="level"):
        tuned.profile("Q", level=1.0)


@pytest.mark.parametrize("tuner", [ML, ek.EM, ek.RRR, ek.ALS, ek.ScoreSearch, ek.QCompSearch])
@pytest.mark.filterwarnings("ignore:QCompSearch's result")
def test_every_learner_has_a_summary_of_what_it_learned(tuner):
    tuned = tuner(ek.KalmanFilter()).fit(NILE)
    row = next(line for line in str(tuned.summary()).splitlines() if line.startswith("Q[0, 0]"))
    assert float(row.split()[2]) == pytest.approx(tuned.Q_.item(), rel=1e-4)
    assert repr(tuned.summary()) == str(tuned.summary())


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_errors_that_collapse_at_a_jump_are_flagged():
    def spill(x, u, k1, k3, k4):
        upper, lower = np.sqrt(np.maximum(x, 1e-9))
        change = [k4 * u[0] - k1 * upper, 0.05 * upper - k3 * lower]
        if x[0] > 10 and change[0] > 0:
            change = [0.0, change[1] + 0.5 * change[0]]
        return x + 4 * np.array(change)

    z, u = physical.tanks_log(1)
    model = ek.Model(spill, lambda x: x[1], 2, params={"k1": 0.06, "k3": 0.04, "k4": 0.05})
    with pytest.warns(UserWarning, match="collapsed"):
        tuned = ML(EKF(model, x0=[5, 5], P0=0.1)).fit(z, u=u)
    assert min(tuned.params_std_.values()) > 1e-5
    assert "collapsed" in tuned.summary()
