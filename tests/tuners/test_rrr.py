import numpy as np
import pytest
from scipy import optimize
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from support.dense import assert_close, batch_posterior, dense_system

import estimkit as ek

SPRING = ek.datasets.make_spring(random_state=0)
Z = SPRING.measurements
GUESS = {"k": 3.0, "c": 0.5, "k3": 0.0}


def spring_filter(params=GUESS, kind=ek.ExtendedKalmanFilter, **settings):
    return kind(clone(SPRING.model).set_params(params=params), **{"x0": SPRING.x0, **settings})


def in_errors(tuned, params):
    return max(abs(tuned.params_[name] - params[name]) / tuned.params_std_[name] for name in GUESS)


@pytest.fixture(scope="module")
def reference():
    return ek.RRR(spring_filter()).fit(Z)


def test_finds_the_spring_and_its_costs_settle(reference):
    assert reference.converged_
    assert in_errors(reference, SPRING.params) < 3
    for cost in ("J1", "J2", "J3", "J6", "J7", "J8"):
        assert reference.history_[cost][-1] == pytest.approx(2, abs=0.15)
    assert all(len(reference.history_[f"J{i}"]) == reference.n_iter_ for i in range(1, 9))
    std = np.array(list(reference.params_std_.values()))
    assert_close(reference.params_corr_ * np.outer(std, std), reference.params_cov_)


def test_the_tuned_filter_is_on_the_users_own_states(reference):
    best = reference.best_estimator_
    assert best.model.params == reference.params_
    assert best.P0 is None and np.array_equal(best.x0, SPRING.x0)
    assert reference.smooth(Z).mean.shape == (len(Z), 2)


@pytest.mark.parametrize("factor", [1e-3, 1e3])
def test_far_starts_reach_the_same_answer(reference, factor):
    noise = {"Q": factor * SPRING.Q, "R": factor * SPRING.R, "P0": factor * 0.1}
    tuned = ek.RRR(spring_filter(dict.fromkeys(GUESS, 0.0), **noise), params_P0=factor * 0.1).fit(Z)
    assert in_errors(reference, tuned.params_) < 0.01
    assert_close(tuned.Q_, reference.Q_, 0.01)


def test_acceleration_does_not_move_the_answer(reference):
    plain = ek.RRR(spring_filter(), accelerate=False, max_iter=1000).fit(Z)
    assert plain.n_iter_ > 3 * reference.n_iter_
    assert in_errors(reference, plain.params_) < 0.01
    assert_close(plain.Q_, reference.Q_, 0.01)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_defaults_do_not_depend_on_units(unit):
    def swing(x, k, c):
        return [x[1], -k * x[0] - c * x[1]]

    model = ek.Model(swing, lambda x: x[0], 2, params={"k": 3.0, "c": 0.0}, continuous=True, dt=0.1)
    tuner = ek.RRR(ek.ExtendedKalmanFilter(model))
    plain, scaled = clone(tuner).fit(Z[:, 0]), clone(tuner).fit(unit * Z[:, 0])
    assert plain.converged_ and scaled.converged_
    assert scaled.params_ == pytest.approx(plain.params_, rel=1e-3)
    assert_close(scaled.R_ / unit**2, plain.R_, 1e-2)


def test_with_no_process_noise_it_is_least_squares():
    def trajectory(values):
        exact = spring_filter(dict(zip(GUESS, values, strict=True)), Q=0.0, R=0.0)
        return exact.sample(100).states

    truth = list(SPRING.params.values())
    data = trajectory(truth) + np.random.default_rng(0).normal(size=(100, 2)) * [0.03, 0.06]
    tuned = ek.RRR(spring_filter(Q=0.0)).fit(data)
    std = np.sqrt(tuned.R_.diagonal())
    fit = optimize.least_squares(lambda v: ((trajectory(v) - data) / std).ravel(), truth)
    assert not tuned.Q_.any()
    assert in_errors(tuned, dict(zip(GUESS, fit.x, strict=True))) < 0.1
    errors = np.sqrt(np.linalg.inv(fit.jac.T @ fit.jac).diagonal())
    np.testing.assert_allclose(list(tuned.params_std_.values()), errors, rtol=0.05)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_a_pass_is_the_em_step_of_the_dense_posterior():
    d = dense_system(steps=30)
    kf = ek.KalmanFilter(d.model, **d.noise)
    tuned = ek.RRR(kf, Q_structure="full", R_structure="full", max_iter=2).fit(d.Z)
    mean, cov, _ = batch_posterior(d.F, d.H, d.Q, d.R, d.x0, d.P0, d.Z)
    step, Q, R = np.hstack([-d.F, np.eye(3)]), 0, 0
    for k, z in enumerate(d.Z):
        w, v = step @ mean[k : k + 2].ravel(), z - d.H @ mean[k + 1]
        Q += np.outer(w, w) + step @ cov[k : k + 2, :, k : k + 2].reshape(6, 6) @ step.T
        R += np.outer(v, v) + d.H @ cov[k + 1, :, k + 1] @ d.H.T
    assert_close(tuned.history_["Q"][1], Q / 30)
    assert_close(tuned.history_["R"][1], R / 30)
    run = kf.filter(d.Z)
    J1 = np.einsum("ki,kij,kj->", run.innovation, np.linalg.inv(run.innovation_cov), run.innovation)
    log_det = np.linalg.slogdet(run.innovation_cov)[1].mean()
    assert tuned.history_["J1"][0] == pytest.approx(J1 / 30)
    assert tuned.history_["J5"][0] == pytest.approx(J1 / 30 + log_det)


@pytest.mark.parametrize(
    ("Q_method", "R_method"),
    [
        ("dsdt", "em"),
        ("myers-tapley", "em"),
        ("em", "mohamed-schwarz"),
        ("em", "myers-tapley"),
    ],
)
def test_each_method_recovers_the_noise(Q_method, R_method, reference):
    long = spring_filter(SPRING.params, Q=SPRING.Q, R=SPRING.R).sample(1500, random_state=1)
    tuner = ek.RRR(spring_filter(), Q_method=Q_method, R_method=R_method)
    tuned = tuner.fit(long.measurements)
    assert tuned.converged_
    np.testing.assert_allclose(tuned.Q_, SPRING.Q, rtol=0.3)
    np.testing.assert_allclose(tuned.R_, SPRING.R, rtol=0.3)
    assert not np.array_equal(tuner.fit(Z).history_["R"][2], reference.history_["R"][2])


def test_mohamed_schwarz_matches_Q_to_the_filters_corrections():
    """That is its fixed point. It is not the true Q unless F keeps the covariance as it is."""
    ekf = spring_filter(SPRING.params, Q=SPRING.Q, R=SPRING.R)
    long = ekf.sample(1500, random_state=1).measurements
    tuned = ek.RRR(ekf, learn="Q", Q_method="mohamed-schwarz").fit(long)
    run = tuned.filter(long)
    corrections = (run.mean - run.predicted_mean)[10:]
    np.testing.assert_allclose(tuned.Q_.diagonal(), np.mean(corrections**2, axis=0), rtol=0.02)


def test_matching_both_noises_says_why_it_drifts():
    tuner = ek.RRR(spring_filter(), Q_method="mohamed-schwarz", R_method="mohamed-schwarz")
    with pytest.warns(ConvergenceWarning, match="cannot tell Q from R"):
        tuner.set_params(max_iter=30).fit(Z)


@pytest.mark.parametrize("kind", [ek.UnscentedKalmanFilter, ek.CubatureKalmanFilter])
def test_other_rules_agree(kind, reference):
    assert in_errors(reference, ek.RRR(spring_filter(kind=kind)).fit(Z).params_) < 0.2


def test_x0_is_learned_or_doubted(reference):
    learned = ek.RRR(spring_filter(x0=[0, 0]), learn=("Q", "R", "params", "x0")).fit(Z)
    np.testing.assert_allclose(learned.best_estimator_.x0, SPRING.x0, atol=0.25)
    doubted = ek.RRR(spring_filter(x0=[3, 0])).fit(Z)
    assert in_errors(learned, doubted.params_) < 0.05


def test_series_pool_their_information():
    runs = spring_filter(SPRING.params, Q=SPRING.Q, R=SPRING.R).sample(
        100, n_series=16, random_state=2
    )
    pooled, ml = (
        tuner(spring_filter(P0=0.0)).fit(runs.measurements)
        for tuner in (ek.RRR, ek.MaximumLikelihood)
    )
    assert in_errors(pooled, SPRING.params) < 3
    assert pooled.params_std_ == pytest.approx(ml.params_std_, rel=0.15)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"Q_method": "guess"}, "Q_method"),
        ({"R_method": "dsdt"}, "R_method"),
        ({"Q_method": "dsdt", "learn": "R"}, 'does not include "Q"'),
        ({"params_P0": -1.0}, "params_P0 must be positive"),
        ({"params_P0": {"k": 1.0}}, "params_P0 must be for"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        ek.RRR(spring_filter(), **arguments).fit(Z)
