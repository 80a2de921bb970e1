from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from support.dense import assert_close, batch_posterior, random_covariance

import estimkit as ek
from estimkit import metrics

N, n, m = 12, 3, 2


@pytest.fixture(scope="module")
def case():
    """A time-varying system with gaps, and its filtered moments from the batch posterior."""
    rng = np.random.default_rng(0)
    F, H = rng.normal(size=(N, n, n)) * 0.6, rng.normal(size=(N, m, n))
    Q, R = (np.array([random_covariance(rng, size) for _ in range(N)]) for size in (n, m))
    x0, P0 = rng.normal(size=n), random_covariance(rng, n)
    Z, y = rng.normal(size=(N, m)), rng.normal(size=(N, n))
    Z[3, 0] = Z[7] = np.nan
    posteriors = [
        batch_posterior(F[:k], H[:k], Q[:k], R[:k], x0, P0, Z[:k]) for k in range(1, N + 1)
    ]
    mean = np.array([x0, *(p[0][-1] for p in posteriors)])
    cov = np.array([P0, *(p[1][-1, :, -1] for p in posteriors)])
    model, noise = ek.LinearModel(F, H), {"Q": Q, "R": R, "x0": x0, "P0": P0}
    kf = ek.KalmanFilter(model, **noise)
    return SimpleNamespace(**locals())


@pytest.mark.parametrize(
    "make",
    [
        ek.KalmanFilter,
        ek.UnscentedKalmanFilter,
        ek.InformationFilter,
        ek.CubatureQuadratureKalmanFilter,
    ],
)
def test_J1_J2_and_n_q_follow_their_definitions(case, make):
    expected = np.full((3, N), np.nan)
    for k in np.flatnonzero(~np.isnan(case.Z).all(axis=1)):
        seen = ~np.isnan(case.Z[k])
        H, R = case.H[k][seen], case.R[k][np.ix_(seen, seen)]
        A, B = H @ case.F[k] @ case.cov[k] @ case.F[k].T @ H.T, H @ case.Q[k] @ H.T
        expected[:, k] = [
            np.trace(M) for M in (np.linalg.solve(A + B + R, R), np.linalg.solve(A + B, B), B)
        ]
    found = metrics.robustness_sensitivity(make(case.model, **case.noise), case.Z)
    assert_close([found.J1_per_step, found.J2_per_step, 10**found.n_q_per_step], expected)
    assert_close([found.J1, found.J2, 10**found.n_q], np.nanmean(expected, axis=1))


def test_two_sensors_of_one_state_have_the_J2_of_one_better_sensor():
    two = ek.KalmanFilter(ek.LinearModel([[0.9]], [[1.0], [3.0]]), Q=0.3, R=[2.0, 18.0], P0=1.0)
    one = ek.KalmanFilter(ek.LinearModel([[0.9]], [[1.0]]), Q=0.3, R=1.0, P0=1.0)
    a, b = (metrics.robustness_sensitivity(f, np.ones((9, k))) for f, k in ((two, 2), (one, 1)))
    assert_close([a.J1, a.J2], [b.J1 + 1, b.J2])


def test_a_repeated_time_stamp_adds_no_process_noise_and_a_diffuse_row_is_left_out():
    kf = ek.KalmanFilter(Q=1.0, R=1.0, P0="diffuse")
    found = metrics.robustness_sensitivity(kf, [1.0, 2.0, 3.0], t=[0, 1, 1])
    assert_close(found.J1_per_step, [np.nan, 1 / 3, 3 / 5])
    assert_close(found.J2_per_step, [np.nan, 1 / 2, 0])
    assert_close(metrics.nis(kf, [1.0, 2.0]), [np.nan, 1 / 3])


def test_nees_and_the_log_loss_use_the_states_that_are_known(case):
    y = case.y.copy()
    y[2] = y[5, 1] = np.nan
    squares, densities = np.full((2, N), np.nan)
    for k in np.flatnonzero(~np.isnan(y).all(axis=1)):
        known = ~np.isnan(y[k])
        error, P = (case.mean[k + 1] - y[k])[known], case.cov[k + 1][np.ix_(known, known)]
        squares[k] = error @ np.linalg.solve(P, error)
        densities[k] = stats.multivariate_normal(cov=P).logpdf(error)
    assert_close(metrics.nees(case.kf, case.Z, y), squares)
    assert_close(metrics.neg_state_log_loss(case.kf, case.Z, y), np.nanmean(densities))
    ratio = np.nansum(squares) / np.isfinite(y).sum()
    assert_close(metrics.neg_nees_mismatch(case.kf, case.Z, y), -abs(np.log(ratio)))


def test_nis_uses_the_channels_that_are_there(case):
    expected = np.full(N, np.nan)
    for k in np.flatnonzero(~np.isnan(case.Z).all(axis=1)):
        seen = ~np.isnan(case.Z[k])
        F, H = case.F[k], case.H[k][seen]
        S = H @ (F @ case.cov[k] @ F.T + case.Q[k]) @ H.T + case.R[k][np.ix_(seen, seen)]
        innovation = case.Z[k][seen] - H @ F @ case.mean[k]
        expected[k] = innovation @ np.linalg.solve(S, innovation)
    assert_close(metrics.nis(case.kf, case.Z), expected)


def test_a_singular_covariance_has_a_density_on_its_own_line_only():
    P0 = np.outer([1.0, 30.0], [1.0, 30.0])
    kf, Z = ek.KalmanFilter(Q=0.0, R=1.0, x0=[0, 0], P0=P0), [[np.nan, np.nan]]
    expected = stats.multivariate_normal(cov=P0, allow_singular=True).logpdf([2, 60])
    assert_close(metrics.neg_state_log_loss(kf, Z, [[2.0, 60.0]]), expected)
    assert metrics.neg_state_log_loss(kf, Z, [[2.0, 50.0]]) == -np.inf


def test_errors_over_time_wrap_angles_and_allow_ragged_runs():
    stuck = ek.KalmanFilter(ek.models.RandomWalk(angle_states=[0]), Q=0.0, R=1.0, x0=[3.0], P0=0.0)
    y = [np.array([[3.5 - 2 * np.pi], [np.nan], [1.0]]), np.array([[2.0], [2.5]])]
    X, t = [np.zeros_like(each) for each in y], [np.array([5.0, 6.0, 9.0]), np.array([0.0, 2.0])]
    assert_close(metrics.rmse_over_time(stuck, X, y, t=t).ravel(), [np.sqrt(1.25 / 2), 0.5, 2])
    assert_close(metrics.itse(stuck, X, y, t=t), [(4 * 3 * 2**2 + 2 * 2 * 0.5**2) / 2])
    assert_close(metrics.itae(stuck, X, y, t=t), [(4 * 3 * 2 + 2 * 2 * 0.5) / 2])
    assert [len(each) for each in metrics.nis(stuck, X, t=t)] == [3, 2]


def test_the_bound_of_a_linear_model_is_the_posterior_covariance(case):
    assert_close(metrics.cramer_rao_bound(case.kf, case.Z, case.y), case.cov[1:])
    kf = ek.KalmanFilter(ek.models.ConstantVelocity(2, noise="piecewise"), Q=0.3, R=[1, 2], P0=4.0)
    t = np.array([0, 1, 1, 3, 3.5, 4, 8, 9, 9, 10, 12, 13])
    assert_close(metrics.cramer_rao_bound(kf, case.Z, t=t), kf.filter(case.Z, t=t).cov)


def test_the_bound_inverts_the_information_of_the_whole_track():
    def f(x):
        return [0.8 * x[0] + np.sin(x[1]), 0.5 * x[1] - 0.3 * np.cos(x[0])]

    rng, steps = np.random.default_rng(1), 5
    Q, P0, x0 = random_covariance(rng, 2), random_covariance(rng, 2), np.array([0.5, -1.0])
    ekf = ek.ExtendedKalmanFilter(ek.Model(f, lambda x: x[0] * x[1], 2), Q=Q, R=0.5, x0=x0, P0=P0)
    states, Z = ekf.sample(steps, n_series=30, random_state=0)
    information = np.zeros((steps + 1, 2, steps + 1, 2))
    information[0, :, 0] = np.linalg.inv(P0)
    for track in states:
        for k, (before, x) in enumerate(zip([x0, *track], track, strict=False)):
            F = np.array([[0.8, np.cos(before[1])], [0.3 * np.sin(before[0]), 0.5]])
            D = np.hstack([-F, np.eye(2)])
            information[k : k + 2, :, k : k + 2] += (D.T @ np.linalg.solve(Q, D)).reshape(
                2, 2, 2, 2
            ) / 30
            information[k + 1, :, k + 1] += np.outer(x[::-1], x[::-1]) / 0.5 / 30
    expected = np.linalg.inv(information.reshape(2 * steps + 2, -1))[-2:, -2:]
    assert_close(metrics.cramer_rao_bound(ekf, Z, states)[-1], expected)


def test_observability_stacks_each_rows_own_jacobians(case):
    H = np.where(np.isnan(case.Z)[..., None], 0.0, case.H)
    stacked = np.concatenate([H, H @ case.F, H @ case.F @ case.F], axis=1)
    assert_close(metrics.observability(case.kf, case.Z), np.linalg.svd(stacked)[1])
    assert not metrics.observability(case.kf, case.Z, horizon=1)[:, 2].any()


@pytest.mark.parametrize(
    "scorer",
    [
        metrics.neg_state_log_loss,
        metrics.neg_itse,
        metrics.neg_itae,
        metrics.neg_nees_mismatch,
        metrics.neg_nis_mismatch,
        metrics.neg_robustness_gap,
    ],
)
def test_a_scorer_finds_the_true_Q_through_a_pipeline(scorer):
    # J1 = J2 at Q = R / 2 on a random walk, so here every scorer has the same answer.
    kf = ek.KalmanFilter(Q=0.5, R=1.0, x0=[0.0], P0=1.0)
    y, X = kf.sample(900, random_state=0)
    pipeline = make_pipeline(FunctionTransformer(np.negative), ek.KalmanFilter(R=1.0))
    grid = {"kalmanfilter__Q": [0.1, 0.5, 2.5]}
    search = GridSearchCV(pipeline, grid, scoring=scorer, cv=TimeSeriesSplit(2)).fit(-X, y)
    assert search.best_params_ == {"kalmanfilter__Q": 0.5}
    assert scorer(search, -X, y) == scorer(ek.KalmanFilter(Q=0.5, R=1.0), X, y)


def test_a_tuner_is_measured_by_its_filter_once_it_is_fitted():
    X = ek.datasets.load_nile().measurements
    with pytest.raises(NotFittedError):
        metrics.nis(ek.MaximumLikelihood(), X)
    tuned = ek.MaximumLikelihood().fit(X)
    assert_close(metrics.nis(tuned, X), metrics.nis(tuned.best_estimator_, X))


@pytest.mark.parametrize(
    ("metric", "changes", "arguments", "message"),
    [
        (metrics.itse, {}, ([1.0], None), "needs the true states"),
        (metrics.robustness_sensitivity, {}, ([np.nan],), "a row of X with a measurement"),
        (metrics.neg_nis_mismatch, {}, ([np.nan],), "No row can be scored"),
        (metrics.cramer_rao_bound, {}, ([1.0, 2.0], [1.0, np.nan]), "at every row"),
        (metrics.cramer_rao_bound, {"R": 0.0}, ([1.0],), "singular at row 0"),
        (metrics.cramer_rao_bound, {"P0": "diffuse"}, ([1.0],), "finite P0"),
    ],
)
def test_what_cannot_be_measured_is_refused(metric, changes, arguments, message):
    with pytest.raises(ValueError, match=message):
        metric(ek.KalmanFilter(**{"Q": 1.0, "R": 1.0, "x0": [0.0], **changes}), *arguments)
