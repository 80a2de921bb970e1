import numpy as np
import pytest
from scipy import linalg
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from support.dense import assert_close, dense_system, random_covariance

import estimkit as ek
from estimkit.metrics import robustness_sensitivity

pytestmark = pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")
DENSE = dense_system()


def dense_filter(make=ek.KalmanFilter, **changes):
    return make(DENSE.model, **{**DENSE.noise, **changes})


@pytest.mark.parametrize("tradeoff", [-0.8, 0.0, 0.5])
def test_a_random_walk_has_its_closed_form(tradeoff):
    # In the steady state J2 is the gain, J1 is one less the gain, and Q = R K² / (1 - K).
    K = (1 + tradeoff) / 2
    search = ek.QCompSearch(ek.KalmanFilter(Q=1.0, R=3.0, P0=3 * K), tradeoff=tradeoff)
    search.fit(np.zeros(30))
    assert_close([search.scale_, search.J1_, search.J2_], [3 * K**2 / (1 - K), 1 - K, K], 1e-5)


def test_the_crossing_solves_the_riccati_equation_and_the_curve_surrounds_it():
    search = ek.QCompSearch(dense_filter(ek.SteadyStateKalmanFilter, P0=None)).fit(DENSE.Z)
    F, H, Q, R = DENSE.F, DENSE.H, search.scale_ * DENSE.Q, DENSE.R
    spread, B = H @ linalg.solve_discrete_are(F.T, H.T, Q, R) @ H.T, H @ Q @ H.T
    J1, J2 = np.trace(np.linalg.solve(spread + R, R)), np.trace(np.linalg.solve(spread, B))
    assert_close([search.J1_, search.J2_, J2, search.n_q_], [J1, J1, J1, np.log10(B.trace())], 1e-5)
    assert_close(search.Q_, Q)
    curve = search.curve_
    assert (np.diff(curve["J1"]) < 0).all() and (np.diff(curve["J2"]) > 0).all()
    for Q_end, end in zip(search.Q_range_, (0, -1), strict=True):
        outside, inside = (
            robustness_sensitivity(clone(search.best_estimator_).set_params(Q=Q_end * f), DENSE.Z)
            for f in (1, 2.0 if end == 0 else 0.5)
        )
        ends = [curve["J1"][end], curve["J2"][end]]
        assert np.abs(np.subtract(outside[:2], ends)).max() < 0.02
        assert np.abs(np.subtract(inside[:2], ends)).max() > 0.019


@pytest.mark.parametrize(
    "Q", [1e-15 * DENSE.Q, 1e12 * DENSE.Q, np.tile(DENSE.Q, (40, 1, 1)), lambda: DENSE.Q]
)
def test_the_size_and_form_of_the_nominal_Q_do_not_matter(Q):
    expected = ek.QCompSearch(dense_filter()).fit(DENSE.Z)
    search = ek.QCompSearch(dense_filter(Q=Q)).fit(DENSE.Z)
    assert_close(search.filter(DENSE.Z).cov, expected.filter(DENSE.Z).cov, 1e-5)
    assert len(search.history_["Q"]) == len(search.history_["score"]) == search.n_iter_


def test_the_tuned_filter_is_at_the_crossing_with_a_noise_function_and_no_start():
    track = ek.datasets.make_radar_track(20, n_series=3, random_state=0)
    track.measurements[0, 5, 1] = track.measurements[1, 9] = np.nan
    search = ek.QCompSearch(ek.CubatureKalmanFilter(track.model, R=track.R), n_jobs=2)
    found = robustness_sensitivity(search.fit(track.measurements), track.measurements)
    assert_close([found.J1, found.J2], [search.J1_] * 2, 1e-5)
    assert search.best_estimator_.x0 is None and search.best_estimator_.P0 is None


def test_two_point_is_two_point_differencing():
    rng, T = np.random.default_rng(0), 2.0
    Z, R = rng.normal(size=(2, 9, 2)), np.array([random_covariance(rng, 2) for _ in range(9)])
    kf = ek.KalmanFilter(ek.models.ConstantVelocity(2, dt=T), Q=1.0, R=R)
    search = ek.QCompSearch(kf, two_point=True).fit(Z)
    ahead = np.kron([[1, 2 * T], [0, 1]], np.eye(2))
    assert_close(search.search_x0_ @ ahead.T, np.hstack([Z[:, 1], (Z[:, 1] - Z[:, 0]) / T]))
    expected = np.block([[R[1], R[1] / T], [R[1] / T, (R[0] + R[1]) / T**2]])
    assert_close(ahead @ search.search_P0_[1] @ ahead.T, expected)
    assert search.best_params_.keys() == {"Q"}
    search.set_params(learn=("Q", "x0", "P0")).fit(Z)
    assert_close(search.P0_, search.search_P0_)
    Z[:, :2] = np.nan
    assert_close(robustness_sensitivity(search, Z).J2, search.J1_, 1e-5)


def test_two_point_inverts_a_nonlinear_sensor():
    track = ek.datasets.make_radar_track(9, acceleration_std=0)
    ekf = ek.ExtendedKalmanFilter(track.model, Q=0.0, R=0.0, x0=track.x0)
    exact = ekf.sample(9, random_state=0).measurements
    ekf.set_params(Q=1.0, R=track.R, x0=None)
    assert_close(ek.QCompSearch(ekf, two_point=True).fit(exact).search_x0_, track.x0, 1e-7)


def test_the_adaptive_P0_and_Q_are_equations_22_and_23():
    H = np.random.default_rng(1).normal(size=(40, 2, 3))
    kf = dense_filter().set_params(model=ek.LinearModel(DENSE.F, H))
    search = ek.QCompSearch(kf, adaptive_P0=True, adaptive_Q=True).fit(DENSE.Z)
    HF = H @ DENSE.F
    P0 = np.linalg.inv(np.mean(HF.swapaxes(1, 2) @ np.linalg.inv(DENSE.R) @ HF, axis=0))
    run = clone(kf).set_params(P0=P0).filter(DENSE.Z)
    assert_close(search.search_P0_, P0)
    assert_close(search.nominal_Q_, DENSE.Q - np.mean(run.cov - run.predicted_cov, axis=0))
    assert_close(search.P0_, DENSE.P0)


@pytest.mark.parametrize(
    ("search", "message"),
    [
        (
            ek.QCompSearch(dense_filter(), bounds={"scale": (10, 1e3)}),
            "no crossing.* robust side.* 10 and 10",
        ),
        (
            ek.QCompSearch(
                ek.KalmanFilter(ek.LinearModel(np.eye(3), np.eye(2, 3)), Q=[0, 0, 1], R=1.0)
            ),
            "no crossing.* sensitive side",
        ),
        (ek.QCompSearch(dense_filter(), max_iter=2), "Raise max_iter"),
    ],
)
def test_a_missing_crossing_is_reported(search, message):
    with pytest.warns(ConvergenceWarning, match=message):
        search.fit(DENSE.Z)
    assert not search.converged_ and search.n_iter_ <= search.max_iter
    low, high = (search.bounds or {"scale": (1e-30, 1e30)})["scale"]
    assert low <= search.scale_ <= high


def test_the_search_steps_back_from_a_scale_at_which_the_filter_fails():
    search = ek.QCompSearch(ek.KalmanFilter(Q=1e-4, R=1.0, P0=1.0, risk=0.1)).fit(np.zeros(30))
    assert search.J1_ == pytest.approx(search.J2_, abs=1e-5)
    assert search.curve_["scale"][-1] * 1e-4 < 5


@pytest.mark.parametrize(
    ("changes", "arguments", "message"),
    [
        ({}, {"tradeoff": 1}, "tradeoff must"),
        ({}, {"bounds": {"scale": (0, 1)}}, "bounds must"),
        ({}, {"bounds": (1, 2)}, "bounds must"),
        ({}, {"learn": ("Q", "R")}, "learn must"),
        ({}, {"learn": ("Q", "x0")}, "learn must"),
        ({}, {"adaptive_P0": True}, "singular"),
        ({"P0": None}, {"adaptive_Q": True}, "wide default P0"),
        ({"P0": "diffuse"}, {"two_point": True}, "diffuse"),
        ({"Q": 0.0}, {}, "Q is zero"),
        ({"model": ek.LinearModel(np.eye(3), DENSE.H)}, {"two_point": True}, "determine every"),
    ],
)
def test_what_cannot_be_honoured_is_refused(changes, arguments, message):
    search = ek.QCompSearch(dense_filter().set_params(**changes), **arguments)
    with pytest.raises(ValueError, match=message):
        search.fit(DENSE.Z)
    assert not hasattr(search, "Q_")
