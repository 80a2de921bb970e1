"""Learning an IMM's noise and transition."""

import pickle

import numpy as np
import pytest
from scipy import optimize, stats
from support.modes import MODEL, TRANSITION, manoeuvres, switching

import estimkit as ek
from estimkit.models import ConstantAcceleration, ConstantVelocity

ML, KF = ek.MaximumLikelihood, ek.KalmanFilter
_, STATES, Z, _ = switching(2000, seed=1)
START = {"x0": [0, 0], "P0": 1.0}


def bank(q0, q1, R, leave0, leave1):
    members = [KF(MODEL, Q=[0, q], R=R, **START) for q in (q0, q1)]
    return ek.IMM(members, [[1 - leave0, leave0], [leave1, 1 - leave1]])


@pytest.fixture(scope="module")
def tuned():
    return ML(bank(1.0, 5.0, 9.0, 0.3, 0.3)).fit(Z)


def test_it_reaches_scipys_top_with_errors_and_profiles(tuned):
    truth = np.array([0.01, 2.0, 1.0, 0.03, 0.1])
    peer = optimize.minimize(lambda v: -bank(*np.exp(v)).filter(Z).log_likelihood, np.log(truth))
    found = [*(Q[1, 1] for Q in tuned.Q_), tuned.R_[0].item(), *tuned.transition_[[0, 1], [1, 0]]]
    assert tuned.converged_ and tuned.log_likelihood_ == pytest.approx(-peer.fun, abs=1e-3)
    assert tuned.filter(Z).log_likelihood == pytest.approx(tuned.log_likelihood_)
    np.testing.assert_allclose(found, np.exp(peer.x), rtol=0.01, atol=1e-4)
    assert tuned.R_[0] == tuned.R_[1]
    assert abs(tuned.Q_[1][1, 1] - 2) < 3 * tuned.Q_std_[1][1, 1] < 1.5
    low, high = pickle.loads(pickle.dumps(tuned)).profile("transition[0, 1]", 0.99)
    assert low < found[3] < high
    peer = optimize.minimize(
        lambda v: -bank(*np.exp(v[:3]), high, np.exp(v[3])).filter(Z).log_likelihood,
        np.log(truth[[0, 1, 2, 4]]),
    )
    assert tuned.log_likelihood_ + peer.fun == pytest.approx(stats.chi2.ppf(0.99, 1) / 2, abs=0.03)
    assert "estimators[1].Q[1, 1]" in tuned.summary()


def test_members_with_no_noise_are_told_apart(tuned):
    blank = ek.IMM([KF(MODEL, **START), KF(MODEL, **START)], 0.9)
    assert ML(blank, Q_structure=[False, True]).fit(Z).log_likelihood_ == pytest.approx(
        tuned.log_likelihood_, abs=1e-3
    )


@pytest.mark.filterwarnings("ignore:.*bounds and priors")
def test_learn_bounds_and_zeros_of_the_transition_hold():
    imm = bank(0.01, 2.0, 1.0, 0.3, 0.3)
    assert list(ML(imm, learn="transition").fit(Z[:500]).best_params_) == ["transition"]
    bounded = ML(imm, learn=["Q", "R"], bounds={"R": (2, 3)}).fit(Z[:500])
    assert bounded.R_[1].item() == 2 and bounded.transition_[0, 1] == 0.3
    imm = ek.IMM([*imm.estimators, KF(MODEL, Q=[0, 0.2], R=2.0, **START)], np.full((3, 3), 0.1))
    imm.transition = [[0.9, 0, 0.1], [0.1, 0.8, 0.1], [0.1, 0.1, 0.8]]
    three = ML(imm, tol=0.01).fit(Z[:500])
    assert three.transition_[0, 1] == 0 and three.R_[0] == three.R_[1] != three.R_[2]
    np.testing.assert_allclose(three.transition_.sum(axis=1), 1)


def test_members_of_other_sizes_on_several_series_beat_one_filter():
    logs = [manoeuvres(seed)[1] for seed in range(2)]
    imm = ek.IMM([KF(ConstantVelocity(2)), KF(ConstantAcceleration(2))], 0.9)
    tuned, threaded = (ML(imm, n_jobs=n).fit(logs) for n in (1, 2))
    assert all(tuned.score(logs) > ML(one).fit(logs).score(logs) + 0.1 for one in imm.estimators)
    np.testing.assert_allclose(tuned.R_[0].diagonal(), 100, rtol=0.2)
    np.testing.assert_array_equal(threaded.transition_, tuned.transition_)


def test_a_parameter_is_shared_if_it_starts_alike():
    def member(Q, keep):
        model = ek.Model(lambda x, keep: [x[0] + x[1], keep * x[1]], lambda x: x[0], 2)
        return ek.ExtendedKalmanFilter(model.set_params(params={"keep": keep}), Q=[0, Q], R=1.0)

    shared, apart = (
        ML(ek.IMM([member(0.01, 0.9), member(2.0, keep)], TRANSITION), learn="keep").fit(Z)
        for keep in (0.9, 0.8)
    )
    assert abs(shared.params_["keep"] - 0.98) < 3 * shared.params_std_["keep"] < 0.02
    assert list(apart.params_) == ["estimators[0].keep", "estimators[1].keep"]


def test_a_search_on_the_truth_does_at_least_as_well_by_its_own_score(tuned):
    search = ek.ScoreSearch(bank(1.0, 5.0, 9.0, 0.3, 0.3), tol=1e-3).fit(Z[:300], STATES[:300])
    assert search.best_score_ >= tuned.score(Z[:300], STATES[:300])


@pytest.mark.parametrize(
    ("tuner", "message"),
    [
        (ek.EM(), "MaximumLikelihood and ScoreSearch take one"),
        (ML(learn=["x0"]), "learn has 'x0'"),
        (ML(per_series=["x0"]), "per_series"),
        (ML(horizon="simulation"), "no one free run"),
        (ML(bounds={"k": (0, 1)}), "no member"),
    ],
)
def test_what_an_imm_cannot_do_is_refused(tuner, message):
    with pytest.raises(ValueError, match=message):
        tuner.set_params(estimator=bank(1.0, 5.0, 9.0, 0.3, 0.3)).fit(Z[:100])
