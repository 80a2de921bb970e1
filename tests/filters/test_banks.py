import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from filterpy import kalman
from scipy import special, stats
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit
from support.adaptive import assert_runs_any_data, streamed, with_gaps
from support.dense import assert_close, batch_posterior, dense_system

import estimkit as ek
from estimkit.models import ConstantAcceleration, ConstantVelocity, CoordinatedTurn, RandomWalk

SYSTEMS = [dense_system(seed) for seed in range(3)]
Z = np.vstack([each.Z[:15] for each in SYSTEMS])
TRANSITION = np.array([[0.8, 0.15, 0.05], [0.1, 0.6, 0.3], [0.25, 0.0, 0.75]])
PRIOR = np.array([0.5, 0.2, 0.3])


def members(**options):
    return [ek.KalmanFilter(each.model, **each.noise, **options) for each in SYSTEMS]


def peers():
    filters = [kalman.KalmanFilter(3, 2) for _ in SYSTEMS]
    for f, s in zip(filters, SYSTEMS, strict=True):
        f.F, f.H, f.Q, f.R, f.x, f.P = s.F, s.H, s.Q, s.R, s.x0.copy(), s.P0.copy()
    return filters


def moments(weights, means, covs):
    mean = weights @ means
    spread = np.einsum("ia,ib->iab", means - mean, means - mean)
    return mean, np.einsum("i,iab->ab", weights, covs + spread)


@pytest.fixture(params=["MMAE", "IMM"])
def make(request):
    if request.param == "MMAE":
        return lambda filters, **options: ek.MMAE(filters, floor=0.01, **options)
    return lambda filters, **options: ek.IMM(filters, 0.9, **options)


@pytest.mark.parametrize("square_root", [False, True])
def test_imm_matches_filterpy(square_root):
    ours = ek.IMM(members(square_root=square_root), TRANSITION, prior=PRIOR).filter(Z)
    peer = kalman.IMMEstimator(peers(), PRIOR, TRANSITION)
    for k, z in enumerate(Z):
        peer.predict()
        peer.update(z)
        assert_close(ours.mean[k], peer.x)
        assert_close(ours.cov[k], peer.P)
        assert_close(ours.probabilities[k], peer.mu)


def test_imm_keeps_mixing_where_a_member_alone_would_settle():
    walks = [ek.KalmanFilter(Q=q, R=1.0, x0=[0.0], P0=1.0) for q in (1.0, 4.0)]
    roots = [clone(each).set_params(square_root=True) for each in walks]
    z = np.r_[np.zeros(200), 5.0, 9.0, 1.0]
    assert_close(ek.IMM(walks, 0.9).filter(z).cov, ek.IMM(roots, 0.9).filter(z).cov)


def test_mmae_matches_filterpy_and_the_mixture_covariance():
    ours = ek.MMAE(members(), prior=PRIOR).filter(Z)
    peer = kalman.MMAEFilterBank(peers(), PRIOR.copy(), 3)
    for k, z in enumerate(Z):
        peer.predict()
        peer.update(z)
        assert_close(ours.mean[k], peer.x)
        assert_close(ours.probabilities[k], peer.p)
        # filterpy spreads the members about single entries of the mean, so its P is not used.
        each = np.array([f.x for f in peer.filters]), np.array([f.P for f in peer.filters])
        assert_close(ours.cov[k], moments(peer.p, *each)[1])


def test_mmae_smooths_to_the_exact_posterior():
    z = with_gaps(Z)[10:18]
    means, covs, scores = zip(
        *(batch_posterior(s.F, s.H, s.Q, s.R, s.x0, s.P0, z) for s in SYSTEMS), strict=True
    )
    weights = special.softmax(np.log(PRIOR) + scores)
    bank = ek.MMAE(members(), prior=PRIOR)
    ours = bank.smooth(z)
    assert_close(ours.log_likelihood, special.logsumexp(scores, b=PRIOR))
    assert_close(ours.probabilities, np.tile(weights, (len(z), 1)))
    for k in range(len(z)):
        mean, cov = moments(weights, np.array(means)[:, k + 1], np.array(covs)[:, k + 1, :, k + 1])
        assert_close(ours.mean[k], mean)
        assert_close(ours.cov[k], cov)
    assert_close(bank.smooth(z, lag=2).mean[3], bank.smooth(z[:6]).mean[3])


def test_a_floor_holds_and_its_smoother_sums_over_the_switches_that_it_allows():
    z, floor = Z[11:17], 0.1
    result = ek.MMAE(members(), floor=floor).filter(z)
    assert result.probabilities.min() == floor
    assert_close(result.probabilities.sum(axis=1), np.ones(len(z)))

    def densities(r):
        pairs = zip(r.innovation, r.innovation_cov, strict=True)
        return [stats.multivariate_normal(cov=S).pdf(v) for v, S in pairs]

    likelihoods = np.array([densities(each.filter(z)) for each in members()]).T
    before = np.vstack([np.full(3, 1 / 3), result.probabilities[:-1]]) * likelihoods
    before /= before.sum(axis=1, keepdims=True)
    switches = []
    for a, b in zip(before, result.probabilities, strict=True):
        lost, gained = np.maximum(a - b, 0), np.maximum(b - a, 0)
        joint = np.diag(np.minimum(a, b)) + np.outer(lost, gained) / (gained.sum() or 1)
        switches.append(joint / a[:, None])
    expected = np.zeros((len(z), 3))
    for path in itertools.product(range(3), repeat=len(z)):
        weight = np.prod([likelihoods[k, i] for k, i in enumerate(path[:-1])])
        weight *= np.prod([switches[k][i, j] for k, (i, j) in enumerate(itertools.pairwise(path))])
        last = path[-1]
        weight *= likelihoods[-1, last] * result.probabilities[-1, last] / before[-1, last]
        expected[range(len(z)), path] += weight
    smoothed = ek.MMAE(members(), floor=floor).smooth(z).probabilities
    assert_close(smoothed, expected / expected.sum(axis=1, keepdims=True))


def test_most_probable_output_is_one_member():
    result = ek.MMAE(members(), output="most_probable", floor=0.05).filter(Z)
    best = result.probabilities.argmax(axis=1)
    assert len(set(best)) > 1
    for name in ("mean", "cov"):
        each = np.array([getattr(member.filter(Z), name) for member in members()])
        assert_close(getattr(result, name), each[best, range(len(Z))])


def test_a_member_returns_from_below_the_smallest_float():
    walks = [ek.KalmanFilter(Q=0.0, R=1.0, x0=[level], P0=0.0) for level in (0.0, 100.0)]
    p = ek.MMAE(walks).filter([0, 0, 100, 100, 100]).probabilities
    assert p[1, 1] == 0
    assert_close(p[3:], [[0.5, 0.5], [0.0, 1.0]])


def test_imm_matches_states_by_name():
    small = dense_system(5, n=2)
    systems, places = [SYSTEMS[0], small], [[0, 1, 2], [2, 0]]
    filters = [
        ek.KalmanFilter(ek.LinearModel(s.F, s.H, states=names), **s.noise)
        for s, names in zip(systems, (["a", "b", "c"], ["c", "a"]), strict=True)
    ]
    transition, p = np.array([[0.9, 0.1], [0.3, 0.7]]), np.array([0.5, 0.5])
    ours = ek.IMM(filters, transition).filter(Z)
    assert ours.state_names == ("a", "b", "c")

    def widened(states):
        (x, P), (y, V) = states
        full = np.array([y[1], x[1], y[0]]), np.diag([0, P[1, 1], 0])
        full[1][np.ix_(places[1], places[1])] = V
        return np.array([x, full[0]]), np.array([P, full[1]])

    states = [(s.x0, s.P0) for s in systems]
    for k, z in enumerate(Z):
        joint, wide, states = transition * p[:, None], widened(states), []
        p = joint.sum(axis=0)
        for j, (s, own) in enumerate(zip(systems, places, strict=True)):
            x, P = moments(joint[:, j] / p[j], *wide)
            x, P = kalman.predict(x[own], P[np.ix_(own, own)], s.F, s.Q)
            p[j] *= stats.multivariate_normal(s.H @ x, s.H @ P @ s.H.T + s.R).pdf(z)
            states.append(kalman.update(x, P, z, s.R, s.H))
        p /= p.sum()
        mean, cov = moments(p, *widened(states))
        assert_close(ours.mean[k], mean)
        assert_close(ours.cov[k], cov)


def test_imm_finds_a_turn_with_a_nonlinear_member():
    rate = np.r_[np.zeros(40), np.full(25, 0.15), np.zeros(40)]
    velocity = 10 * np.exp(1j * rate.cumsum())
    track = np.c_[velocity.cumsum().real, velocity.cumsum().imag]
    z = track + np.random.default_rng(0).normal(size=track.shape)
    straight = ek.KalmanFilter(ConstantVelocity(2), Q=1e-3, R=1.0)
    P0 = [100, 100, 100, 100, 0.01]
    turning = ek.CubatureKalmanFilter(CoordinatedTurn(), Q=[0.1, 0.1, 1e-3], R=1.0, P0=P0)
    imm = ek.IMM([straight, turning], 0.97)
    result = imm.filter(z)
    assert (result.probabilities[45:65].argmax(axis=1) == 1).all()
    assert np.median(result.probabilities[75:, 0]) > 0.8
    assert abs(result.mean[50:65, 4].mean() - 0.15) < 0.02
    assert imm.score(z, track) > max(each.score(z, track) for each in (straight, turning))


def test_a_long_step_takes_powers_of_the_transition():
    t = np.array([0.0, 3.0, 3.0, 3.5, 9.75])
    walks = [ek.KalmanFilter(Q=1.0, R=1.0, x0=[0.0], P0=1.0)] * 3
    p = ek.IMM(walks, TRANSITION, prior=PRIOR).filter(np.zeros(5), t=t).probabilities
    expected, power = [PRIOR], np.linalg.matrix_power
    for whole, part in zip(*np.divmod(np.diff(t), 1), strict=True):
        low, high = power(TRANSITION, int(whole)), power(TRANSITION, int(whole) + 1)
        expected.append(expected[-1] @ ((1 - part) * low + part * high))
    assert_close(p, expected)


def test_a_mode_that_cannot_be_reached_has_no_effect():
    result = ek.IMM(members(), np.eye(3), prior=[0, 1, 0]).filter(Z)
    assert_close(result.mean, members()[1].predict(Z))


def test_angles_mix_across_the_cut(make):
    heading = 0.2 * np.random.default_rng(0).normal(size=60)
    compass = RandomWalk(angle_states=[0])
    bank = make([ek.KalmanFilter(compass, Q=q, R=0.04) for q in (1e-4, 1e-1)])
    plain, turned = bank.filter(heading), bank.filter(np.angle(-np.exp(1j * heading)))
    assert_close(np.exp(1j * turned.mean), -np.exp(1j * plain.mean))
    for name in ("cov", "innovation", "innovation_cov", "probabilities"):
        assert_close(getattr(turned, name), getattr(plain, name))


def test_streaming_equals_batch(make):
    rng = np.random.default_rng(1)
    u, t, z = rng.normal(size=(len(Z), 1)), rng.uniform(0, 0.6, len(Z)).cumsum(), with_gaps(Z)
    filters = members()
    filters[0].model = ek.LinearModel(
        SYSTEMS[0].F - np.eye(3), SYSTEMS[0].H, [1.0, 2.0, 3.0], continuous=True
    )
    bank = make(filters).fit(z, u=u, t=t)
    batch = bank.filter(z, u=u, t=t)
    for name in ("mean", "cov", "probabilities", "innovation"):
        assert_close(streamed(bank, z, u, t, name), getattr(batch, name))


def test_a_stream_takes_a_lag_and_a_rows_own_R():
    R = np.linspace(0.5, 2, len(Z))[:, None, None] * SYSTEMS[0].R
    stacked = ek.MMAE([each.set_params(R=R) for each in members()], floor=0.05)
    live = ek.MMAE(members(), floor=0.05).stream(lag=3)
    for z, own in zip(Z, R, strict=True):
        live.predict()
        live.update(z, R=own)
    assert_close(live.lagged_mean, stacked.smooth(Z).mean[-4])


def test_series_threads_pickles_and_continuing(make):
    assert_runs_any_data(make(members()), with_gaps(Z))
    problem = make(members())._problem([Z, Z[::-1]])
    sent = pickle.loads(pickle.dumps(problem.parts(2)[1][0]))  # as to another process
    result = sent.run(problem.plan.part_of(problem.settings, 1, 2), keep=["mean"])
    assert_close(result["mean"], make(members()).predict(Z[::-1]))


def test_columns_may_be_named_on_the_bank_or_on_its_members(make):
    model = ek.LinearModel(SYSTEMS[0].F, SYSTEMS[0].H, [1.0, 2.0, 3.0])
    filters = [ek.KalmanFilter(model, Q=q, R=1.0) for q in (0.1, 1.0)]
    u, t = np.sin(np.arange(44.0)), np.arange(44.0) ** 1.1
    frame = pd.DataFrame({"a": Z[:44, 0], "b": Z[:44, 1], "u": u, "t": t, "other": 1.0})
    frame["run"] = np.repeat([0, 1], 22)
    roles = {"measurements": ["a", "b"], "inputs": "u", "time": "t", "series": "run"}
    expected = make(filters).predict(Z[22:44], u=u[22:], t=t[22:])
    assert_close(make(filters, **roles).predict(frame)[22:], expected)
    filters[1].set_params(**roles)
    assert_close(make(filters).predict(frame)[22:], expected)
    with pytest.raises(ValueError, match="time is given as both"):
        make(filters, time="other").predict(frame)


def test_banks_nest_and_forecast():
    inner = ek.IMM(members(), TRANSITION)
    assert_close(ek.MMAE([inner, inner]).predict(Z), inner.predict(Z))
    padded = inner.filter(np.vstack([Z, np.full((3, 2), np.nan)]))
    assert_close(inner.forecast(Z, 3).measurement_cov, padded.innovation_cov[-3:])


def test_the_most_probable_member_marks_outliers():
    z = np.where(np.arange(30) == 20, 50.0, 0.0)
    bank = ek.MMAE([ek.KalmanFilter(Q=q, R=1.0, outliers="gate") for q in (0.1, 1.0)])
    assert np.flatnonzero(bank.filter(z).outlier).tolist() == [20]


def test_fit_supplies_what_members_lack(make):
    bank = make([ek.KalmanFilter(Q=0.1), ek.KalmanFilter(R=1.0)])
    with pytest.raises(NotFittedError, match=r"no R in estimators\[0\]"):
        bank.predict(Z)
    bank.fit(Z)
    given = make([ek.KalmanFilter(Q=each.Q_, R=each.R_) for each in bank.estimators_])
    assert_close(bank.predict(5 * Z), given.predict(5 * Z))
    assert_close(bank.probabilities_, bank.filter(Z).probabilities[-1])
    assert not hasattr(bank.estimators[0], "R_")


def test_nested_parameters(make):
    model = ConstantVelocity(2)
    bank = make([ek.KalmanFilter(model, Q=q, R=1.0) for q in (0.1, 1.0)])
    other = ek.KalmanFilter(ConstantAcceleration(2), Q=1.0, R=1.0)
    bank.set_params(estimators__0__model__noise="piecewise")
    assert [each.model.noise for each in bank.estimators] == ["piecewise", "continuous"]
    bank.set_params(estimators__1__Q=7.0, estimators__1=other)
    assert bank.get_params()["estimators__1__Q"] == 7.0
    assert len(bank.filter(Z).state_names) == 6
    with pytest.raises(ValueError, match="by its position below 2"):
        bank.set_params(estimators__2__Q=1.0)
    grid = {"estimators__0__R": [1e-6, 2.0, 1e6]}
    search = GridSearchCV(bank, grid, cv=TimeSeriesSplit(2)).fit(Z)
    assert search.best_params_ == {"estimators__0__R": 2.0}


@pytest.mark.parametrize(
    ("bank", "message"),
    [
        (ek.MMAE([]), "list of filters"),
        (ek.MMAE([1.0]), "must be a filter"),
        (ek.MMAE([ek.EM()]), "best_estimator_"),
        (ek.MMAE(members(), floor=0.4), "floor must be"),
        (ek.MMAE(members(), output="best"), "output must be"),
        (ek.MMAE(members(), prior=[1, 1]), "prior must be 3 numbers"),
        (ek.MMAE([ek.KalmanFilter(P0="diffuse")]), "diffuse"),
        (ek.MMAE([ek.KalmanFilter(RandomWalk(dt=dt)) for dt in (1, 2)]), "same dt"),
        (ek.MMAE([ek.KalmanFilter(RandomWalk(angle_states=a)) for a in ([], [0])]), "an angle"),
        (ek.IMM(members(), TRANSITION.T), "sum to 1"),
        (ek.IMM(members(), np.eye(2)), "there are 3 filters"),
        (ek.IMM([ek.MMAE(members())], 1.0), "Gaussian filter"),
        (ek.IMM([ek.KalmanFilter(), ek.KalmanFilter(ConstantVelocity())], 0.9), "by name"),
    ],
)
def test_refusals(bank, message):
    with pytest.raises(ValueError, match=message):
        bank.fit(Z)
    assert not hasattr(bank, "estimators_")


def test_failures_name_the_member_and_smoothers_refuse():
    exact = ek.KalmanFilter(Q=0.0, R=0.0, x0=[0.0], P0=0.0)
    with pytest.raises(ek.FilterError, match=r"row 1, in estimators\[1\]"):
        ek.MMAE([ek.KalmanFilter(Q=1.0, R=1.0), exact]).filter([0.0, 1.0])
    with pytest.raises(ValueError, match=r"estimators\[0\] cannot"):
        ek.MMAE(members(smoother_iterations=2)).smooth(Z)
