import warnings

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from support.adaptive import assert_runs_any_data, streamed, with_gaps
from support.dense import assert_close, batch_posterior, dense_system

import estimkit as ek
from estimkit.models import ConstantVelocity, RandomWalk

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")

S = dense_system(3, steps=80)
LONG = dense_system(4, n=2, steps=6000)
METHODS = {
    "myers-tapley": {"window": 12},
    "mohamed-schwarz": {"window": 12},
    "sage-husa": {"forgetting": 0.9},
}


def matching(method="myers-tapley", system=S, **options):
    kf = ek.KalmanFilter(system.model, **system.noise)
    return ek.CovarianceMatching(kf, method=method, **{**METHODS[method], **options})


def repaired(M, last):
    variances, shrink = np.diag(np.where(M < 0, np.minimum(-M, last), M).diagonal()), 1.0
    off = M - np.diag(M.diagonal())
    while np.linalg.eigvalsh(variances + shrink * off).min() < -1e-13 * variances.max():
        shrink = 0.9 * shrink if shrink > 0.05 else 0.0
    return variances + shrink * off


def plain_matching(F, H, Q, R, x, P, Z, method, full):
    """The textbook recursions, with F and H as per-step stacks."""
    keep = (lambda M: M) if full else (lambda M: np.diag(M.diagonal()))
    means = [keep(Q), keep(R)]
    (Q, R), recent, count, lowest, rows = means, [means] * 12, 0, P.diagonal(), []
    for A, C, z in zip(F, H, Z, strict=True):
        carried = A @ P @ A.T
        v, HPH = z - C @ A @ x, C @ (carried + Q) @ C.T
        K = (carried + Q) @ C.T @ np.linalg.inv(HPH + R)
        d, P = K @ v, (np.eye(len(x)) - K @ C) @ (carried + Q)
        x, e = A @ x + d, v - C @ d
        if method == "mohamed-schwarz":
            samples = np.outer(d, d), np.outer(e, e) + C @ P @ C.T
        else:
            samples = np.outer(d, d) + P - carried, np.outer(v, v) - HPH
        if (P.diagonal() >= 0.8 * lowest).all():
            count, recent = count + 1, [*recent[1:], samples]
            if method == "sage-husa":
                gain = (1 - 0.9) / (1 - 0.9 ** (count + 1))
                means = [M + gain * (new - M) for M, new in zip(means, samples, strict=True)]
            else:
                means = [np.mean(each, axis=0) for each in zip(*recent, strict=True)]
            Q, R = repaired(keep(means[0]), Q), repaired(keep(means[1]), R)
        lowest = np.minimum(lowest, P.diagonal())
        rows.append((x, Q, R))
    return map(np.array, zip(*rows, strict=True))


@pytest.mark.parametrize("structure", ["diagonal", "full"])
@pytest.mark.parametrize("method", METHODS)
def test_matches_plain_numpy(method, structure):
    rng = np.random.default_rng(0)
    F, H = (M + 0.1 * rng.normal(size=(len(S.Z), *M.shape)) for M in (S.F, S.H))
    tuner = matching(method, Q_structure=structure, R_structure=structure)
    ours = tuner.set_params(estimator__model=ek.LinearModel(F, H)).fit(S.Z).filter(S.Z)
    mean, Q, R = plain_matching(F, H, S.Q, S.R, S.x0, S.P0, S.Z, method, structure == "full")
    assert_close(ours.mean, mean, 1e-7)
    assert_close(ours.Q, Q, 1e-7)
    assert_close(ours.R, R, 1e-7)
    assert_close(tuner.Q_, Q[-1], 1e-7)
    assert_close(tuner.best_estimator_.R_, R[-1], 1e-7)
    assert min(np.linalg.eigvalsh(M).min() for M in (ours.Q, ours.R)) > -1e-12


@pytest.mark.parametrize("method", METHODS)
def test_smoother_and_likelihood_are_those_of_the_adapted_noise(method):
    Z = with_gaps(S.Z)[:40]
    ours = matching(method, Q_structure="full", R_structure="full").smooth(Z)
    Q, R = np.r_[[S.Q], ours.Q[:-1]], np.r_[[S.R], ours.R[:-1]]
    mean, _, score = batch_posterior(S.F, S.H, Q, R, S.x0, S.P0, Z)
    assert_close(ours.mean, mean[1:], 1e-7)
    assert_close(ours.log_likelihood, score, 1e-7)


@pytest.mark.parametrize("method", METHODS)
def test_finds_a_full_R_through_gaps(method):
    memory = {"forgetting": 0.998} if method == "sage-husa" else {"window": 600}
    tuner = matching(method, LONG, learn="R", R_structure="full", **memory)
    result = tuner.set_params(estimator__R=10.0).filter(with_gaps(LONG.Z))
    assert_close(result.R[3000:].mean(axis=0), LONG.R, 0.15)
    assert_close(result.Q[-1], LONG.Q)


@pytest.mark.parametrize("structure", ["diagonal", "full", "scale", [0, 0]])
def test_finds_the_Q_of_a_noise_function_on_uneven_time_with_gaps(structure):
    t = np.random.default_rng(0).uniform(0, 1, 8000).cumsum()
    kf = ek.KalmanFilter(ConstantVelocity(2), Q=0.3, R=0.01, x0=np.zeros(4))
    z = with_gaps(kf.sample(len(t), t=t, random_state=0).measurements)
    tuner = ek.CovarianceMatching(
        kf.set_params(Q=10.0), learn="Q", Q_structure=structure, window=500
    )
    assert_close(tuner.filter(z, t=t).Q[4000:].mean(axis=0), 0.3 * np.eye(2), 0.15)


@pytest.mark.parametrize("method", METHODS)
def test_an_identity_noise_function_is_the_same_as_none(method):
    t, Z = np.random.default_rng(0).uniform(0.5, 2, 80).cumsum(), with_gaps(S.Z)
    plain = matching(method, Q_structure="full")
    mapped = clone(plain).set_params(estimator__model__noise=lambda Q, x, dt: Q * dt)
    assert_close(mapped.filter(Z, t=t).Q, plain.filter(Z, t=t).Q, 1e-6)


def test_masks_and_labels_are_honoured():
    result = matching(Q_structure=[0, -1, 0], R_structure=~np.eye(2, dtype=bool)).filter(S.Z)
    free = np.diag([True, False, True])
    assert (result.Q[:, ~free] == S.Q[~free]).all()
    assert (result.Q[:, 0, 0] == result.Q[:, 2, 2]).all() and np.ptp(result.Q[:, 0, 0]) > 0
    assert (result.R[:, [0, 1], [0, 1]] == S.R.diagonal()).all() and np.ptp(result.R[:, 0, 1]) > 0
    assert min(np.linalg.eigvalsh(M).min() for M in (result.Q, result.R)) > -1e-12


def test_a_matrix_a_stack_and_a_function_scale_alike():
    plain, Q, R = matching(Q_structure="scale", R_structure="scale").fit(S.Z), S.Q, S.R
    assert_close(plain.Q_, Q * plain.Q_[0, 0] / Q[0, 0])
    for noise in ([np.tile(M, (80, 1, 1)) for M in (Q, R)], [lambda t: Q, lambda t: R]):
        other = clone(plain).set_params(estimator__Q=noise[0], estimator__R=noise[1]).fit(S.Z)
        for name in ("mean", "Q", "R"):
            assert_close(getattr(other.smooth(S.Z), name), getattr(plain.smooth(S.Z), name))
        assert_close(other.best_estimator_.predict(S.Z), plain.best_estimator_.predict(S.Z))


@pytest.mark.parametrize("kind", [ek.CubatureKalmanFilter, ek.InformationFilter])
def test_other_gaussian_filters_agree(kind):
    for method in ("myers-tapley", "mohamed-schwarz"):
        other = matching(method).set_params(estimator=kind(S.model, **S.noise))
        assert_close(other.filter(S.Z).R, matching(method).filter(S.Z).R, 1e-6)


def test_wide_priors_and_outliers_do_not_count():
    z = np.arange(60.0) + np.random.default_rng(0).normal(size=60)
    z[40] += 1000
    kf = ek.KalmanFilter(ConstantVelocity(1), Q=0.01, R=1.0, P0=1e8, outliers="gate")
    result = ek.CovarianceMatching(kf, window=20).filter(z)
    assert result.R[2] == 1.0 and result.outlier[40]
    assert result.R.max() < 3 and result.Q.max() < 0.1


def test_angles_units_and_offsets():
    heading = 0.1 * S.Z[:, 0]
    tuner = ek.CovarianceMatching(ek.KalmanFilter(RandomWalk(angle_states=[0])), window=12)
    turned = clone(tuner).fit(np.angle(-np.exp(1j * heading)))
    assert_close(turned.Q_, tuner.fit(heading).Q_, 1e-6)
    units, tuner = np.array([1e6, 1e-6]), ek.CovarianceMatching(Q_structure="scale", window=12)
    moved = clone(tuner).fit_transform((S.Z + 100) * units)
    assert_close(moved / units - 100, tuner.fit_transform(S.Z), 1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_a_constant_channel_and_one_never_seen(method):
    z = np.c_[np.r_[np.ones(3000), 2.0], np.full(3001, np.nan)]
    kf = ek.KalmanFilter(Q=1.0, R=2.0)
    result = ek.CovarianceMatching(kf, method=method, **METHODS[method]).filter(z)
    assert np.isfinite(result.log_likelihood) and result.R.diagonal(axis1=1, axis2=2).min() > 0
    assert (result.Q[-1, 1, 1], result.R[-1, 1, 1]) == (1.0, 2.0)


@pytest.mark.parametrize("method", METHODS)
def test_streams_series_threads_pickles_and_continuing(method):
    rng, Z = np.random.default_rng(1), with_gaps(S.Z)
    assert_runs_any_data(matching(method), Z, "estimator__start", "estimator__n_jobs")
    u, t = rng.normal(size=(len(Z), 1)), rng.uniform(0, 0.6, len(Z)).cumsum()
    model = ek.LinearModel(S.F - np.eye(3), S.H, [1.0, 2.0, 3.0], continuous=True)
    tuner = matching(method).set_params(estimator__model=model).fit(Z, u=u, t=t)
    for name in ("mean", "cov"):
        assert_close(streamed(tuner, Z, u, t, name), getattr(tuner.filter(Z, u=u, t=t), name))


def test_a_stream_takes_a_lag_and_a_rows_own_R():
    live = matching().stream(lag=3)
    for z in S.Z:
        live.predict()
        live.update(z, R=2 * S.R)
    only_Q = matching(learn="Q").set_params(estimator__R=2 * S.R)
    assert_close(live.lagged_mean, only_Q.smooth(S.Z).mean[-4])


@pytest.mark.parametrize("P0", [0.0, 0.1, 10.0])
def test_right_values_stay_about_right_or_it_warns(P0):
    model = ConstantVelocity(2, dt=1.0)
    right = ek.KalmanFilter(model, Q=[0.05, 0.2], R=[4.0, 1.0], x0=np.zeros(4), P0=P0)
    states, Z = right.sample(2000, n_series=5, random_state=0)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        steady = ek.CovarianceMatching(right).fit(Z)
    assert steady.score(Z, states) > 1.2 * right.score(Z, states)
    with pytest.warns(ConvergenceWarning, match="worse than the filter it started") as caught:
        biased = ek.CovarianceMatching(right, method="mohamed-schwarz").fit(Z)
    assert caught[0].filename == __file__
    assert biased.score(Z, states) < 1.5 * right.score(Z, states)


def test_tuners_nest_both_ways():
    inner = ek.MaximumLikelihood(ek.KalmanFilter(S.model))
    tuned = clone(inner).fit(S.Z).best_estimator_
    assert_close(ek.CovarianceMatching(inner).fit(S.Z).R_, ek.CovarianceMatching(tuned).fit(S.Z).R_)
    first = matching().fit(S.Z).best_estimator_
    assert_close(ek.OAE(matching()).fit(S.Z).q_, ek.OAE(first).fit(S.Z).q_)


def squared(Q, x, dt):
    return np.diag(Q**2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "best"}, "method must be"),
        ({"window": 0}, "window must be"),
        ({"forgetting": 0.9}, "takes window, not forgetting"),
        ({"method": "sage-husa"}, "takes forgetting, not window"),
        ({"learn": ["params"]}, "can learn only"),
        ({"learn": "Q", "R_structure": "full"}, "learn does not include"),
        ({"learn": "Q", "estimator__Q": 0.0}, "nothing to learn"),
        ({"Q_structure": [True] * 3, "estimator__Q": [1, 0, 1]}, "positive value"),
        ({"estimator__R": lambda t: 1.0}, "only its size"),
        ({"estimator__model__noise": squared, "estimator__Q": [1, 2, 3]}, "linear in Q"),
        ({"estimator": ek.HInfinityFilter()}, "one Kalman update"),
        ({"estimator": ek.IMM([ek.KalmanFilter()], 1.0)}, "Gaussian filter"),
    ],
)
def test_refusals(options, message):
    tuner = matching().set_params(**options)
    with pytest.raises(ValueError, match=message):
        tuner.fit(S.Z)
    assert not hasattr(tuner, "Q_")
