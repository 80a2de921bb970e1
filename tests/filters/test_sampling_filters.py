"""What the particle and ensemble filters both promise: seeds, streams, and hard data."""

import _thread
import pickle
import threading
from concurrent.futures import ThreadPoolExecutor

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from sklearn.base import clone
from support.dense import assert_close, dense_system

import estimkit as ek

KINDS = {
    "particle": (ek.ParticleFilter, "n_particles", {}),
    "stochastic": (ek.EnsembleKalmanFilter, "n_members", {}),
    "square_root": (ek.EnsembleKalmanFilter, "n_members", {"square_root": True}),
}


@pytest.fixture(params=KINDS)
def make(request):
    kind, count_name, fixed = KINDS[request.param]

    def make(model=None, count=200, **arguments):
        return kind(model, **{count_name: count, "random_state": 0, **fixed, **arguments})

    return make


def assert_near_kalman(got, exact, within=0.15):
    assert np.abs((got.mean - exact.mean) / exact.std).max() < within
    assert np.abs(got.std / exact.std - 1).max() < within


def test_an_integer_seed_repeats_and_a_generator_moves_on(make):
    d = dense_system(steps=5)
    seeded = make(d.model, **d.noise)
    assert_array_equal(seeded.predict(d.Z), clone(seeded).fit(d.Z).predict(d.Z))
    for source in (np.random.default_rng, np.random.RandomState):
        a, b = (make(d.model, **d.noise, random_state=source(3)) for _ in range(2))
        first = a.predict(d.Z)
        assert_array_equal(first, b.predict(d.Z))
        assert (first != a.predict(d.Z)).all()
    with pytest.raises(ValueError, match="random_state must be"):
        make(d.model, **d.noise, random_state="seed").predict(d.Z)


def test_without_a_seed_what_is_read_later_belongs_to_the_same_run(make):
    d = dense_system(steps=5)
    unseeded = make(d.model, **d.noise, random_state=None)
    estimates = unseeded.filter(d.Z)
    assert (estimates.mean != unseeded.predict(d.Z)).all()
    assert_close(estimates.cov.diagonal(axis1=1, axis2=2), estimates.std**2)
    assert_close(estimates.innovation, d.Z - estimates.predicted_mean @ d.H.T)


@pytest.mark.parametrize("backend", ["threading", "loky"])
def test_series_have_their_own_numbers_whatever_n_jobs_is(make, backend):
    d = dense_system(steps=9)
    runs = [d.Z, d.Z, d.Z[:4], d.Z[:1], d.Z[2:]]
    estimator = make(d.model, Q=d.Q, R=d.R)
    alone = estimator.smooth(runs)
    assert (alone.mean[0] != alone.mean[1]).all()
    assert_array_equal(alone.mean[0], estimator.smooth(d.Z).mean)
    with joblib.parallel_config(backend):
        shared = estimator.set_params(n_jobs=2).smooth(runs)
        for name in ("mean", "cov", "innovation"):
            assert_array_equal(*(np.concatenate(getattr(e, name)) for e in (shared, alone)))
    assert shared.log_likelihood == alone.log_likelihood


def test_one_estimator_in_two_threads(make):
    d = dense_system()
    estimator = make(d.model, **d.noise)
    pieces = [d.Z[i:] for i in range(8)]
    with ThreadPoolExecutor(2) as pool:
        results = list(pool.map(lambda Z: estimator.smooth(Z).cov, pieces))
    for Z, result in zip(pieces, results, strict=True):
        assert_array_equal(result, estimator.smooth(Z).cov)


def driven_case():
    model = ek.Model(
        lambda x, u: [x[1], -np.sin(x[0]) + u[0]], lambda x: [x[0], x[0] * x[1]], 2,
        continuous=True, noise=lambda Q, x, dt: Q * dt * np.diag([0.1, 1 + x[0] ** 2]),
    )  # fmt: skip
    rng = np.random.default_rng(0)
    t, u, Z = np.cumsum(rng.uniform(0.1, 0.3, 12)), rng.normal(size=12), rng.normal(size=(12, 2))
    t[5] = t[4]
    Z[2, 0] = Z[8] = np.nan
    return model, {"Q": 0.3, "R": [[1, 0.3], [0.3, 2]], "x0": [0.5, 0], "P0": 0.5}, Z, u, t


def test_streaming_equals_batch_even_through_a_pickle(make):
    model, noise, Z, u, t = driven_case()
    estimator = make(model, **noise)
    batch, lagged = estimator.filter(Z, u=u, t=t), estimator.smooth(Z, u=u, t=t, lag=3)
    live = estimator.stream(lag=3)
    for k in range(len(Z)):
        live.predict(u[k], t=t[k])
        live = pickle.loads(pickle.dumps(live)) if k == 3 else live
        assert_array_equal(live.cov, batch.predicted_cov[k])
        live.update(Z[k])
        live = pickle.loads(pickle.dumps(live)) if k == 6 else live
        for name in ("mean", "std", "cov", "innovation", "innovation_cov"):
            assert_array_equal(getattr(live, name), getattr(batch, name)[k])
        if k >= 3:
            assert_array_equal(live.lagged_mean, lagged.mean[k - 3])
            assert_array_equal(live.lagged_cov, lagged.cov[k - 3])
    assert live.log_likelihood == pytest.approx(batch.log_likelihood, rel=1e-14)


def test_start_fitted_continues_the_same_run(make):
    model, noise, Z, u, t = driven_case()
    whole = make(model, **noise).predict(Z, u=u, t=t)
    estimator = make(model, **noise, start="fitted").fit(Z[:7], u=u[:7], t=t[:7])
    assert_close(estimator.predict(Z[7:], u=u[7:], t=t[7:]), whole[7:], 1e-12)
    assert_array_equal(estimator.stream().mean, whole[6])
    assert np.isfinite(estimator.smooth(Z[7:], u=u[7:], t=t[7:]).cov).all()


def test_one_update_with_another_R(make):
    d = dense_system(steps=3)
    stack = np.array([d.R, 5 * np.eye(2), d.R])
    live = make(d.model, **d.noise).stream()
    for z, R in zip(d.Z, (None, 5.0, None), strict=True):
        live.predict()
        live.update(z, R=R)
    assert_array_equal(live.mean, make(d.model, **{**d.noise, "R": stack}).predict(d.Z)[-1])


def test_irregular_time_a_noise_function_and_a_forecast(make):
    model, noise = ek.models.ConstantVelocity(1), {"Q": 0.5, "R": 1.0, "x0": [0, 1], "P0": 1.0}
    t = np.array([0.0, 0.4, 0.4, 2.0, 2.1, 3.5])
    kf, sampled = ek.KalmanFilter(model, **noise), make(model, 20_000, **noise)
    Z = kf.sample(6, t=t, random_state=0).measurements
    assert_near_kalman(sampled.smooth(Z, t=t), kf.smooth(Z, t=t), 0.08)
    assert_near_kalman(sampled.smooth(Z, t=t, lag=1), kf.smooth(Z, t=t, lag=1), 0.08)
    got, exact = sampled.forecast(Z, 3, t=t), kf.forecast(Z, 3, t=t)
    for mean, cov in (("mean", "cov"), ("measurement_mean", "measurement_cov")):
        std = np.sqrt(getattr(exact, cov).diagonal(axis1=1, axis2=2))
        assert np.abs((getattr(got, mean) - getattr(exact, mean)) / std).max() < 0.08
        assert_close(getattr(got, cov), getattr(exact, cov), 0.05)


def test_a_heading_that_crosses_pi(make):
    def turning(angles):
        return ek.LinearModel(
            [[1, 1], [0, 1]], [[1, 0]], angle_states=angles, angle_measurements=angles
        )

    noise = {"Q": [1e-3, 1e-4], "R": 0.02, "x0": [2.6, 0.1], "P0": [0.1, 0.01]}
    unwrapped = 2.6 + 0.1 * np.arange(1, 16) + np.random.default_rng(0).normal(0, 0.14, 15)
    on_circle, on_line = make(turning([0]), 500, **noise), make(turning([]), 500, **noise)
    for method in ("filter", "smooth"):
        got = getattr(on_circle, method)(np.angle(np.exp(1j * unwrapped)))
        expected = getattr(on_line, method)(unwrapped)
        assert np.abs(got.mean[:, 0]).max() <= np.pi < expected.mean[:, 0].max()
        assert_close(np.unwrap(got.mean, axis=0), expected.mean, 1e-7)
        assert_close(got.cov, expected.cov, 1e-7)
        assert_close(got.innovation, expected.innovation, 1e-7)


def with_gap(Z):
    return np.vstack([np.full((1, 2), np.nan), Z[:2], np.full((25, 2), np.nan), Z[2:4]])


@pytest.mark.parametrize(
    ("change", "data"),
    [
        ({}, with_gap),
        ({}, lambda Z: Z * [1, np.nan]),
        ({}, lambda Z: Z * [1, 0]),
        ({}, lambda Z: Z[:1]),
        ({"Q": 0.0, "R": 9.0}, np.array),
        ({"P0": 0.0}, np.array),
    ],
    ids=["gaps", "unseen channel", "constant channel", "one row", "Q=0", "P0=0"],
)
def test_hard_data(make, change, data):
    d = dense_system(steps=6)
    Z, noise = data(d.Z), {**d.noise, **change}
    sampled, kf = make(d.model, 10_000, **noise), ek.KalmanFilter(d.model, **noise)
    assert_near_kalman(sampled.filter(Z), kf.filter(Z))
    assert_near_kalman(sampled.smooth(Z), kf.smooth(Z))


def test_no_uncertainty_at_all_is_exact(make):
    d = dense_system(steps=5)
    smoothed = make(d.model, Q=0.0, R=d.R, x0=d.x0, P0=0.0).smooth(d.Z)
    exact = ek.KalmanFilter(d.model, Q=0.0, R=d.R, x0=d.x0, P0=0.0).smooth(d.Z)
    assert_close(smoothed.mean, exact.mean)
    assert smoothed.std.max() < 1e-14
    assert smoothed.log_likelihood == pytest.approx(exact.log_likelihood)


def test_states_whose_scales_differ_by_1e12(make):
    d, s = dense_system(steps=8), np.array([1e-6, 1.0, 1e6])
    model = ek.LinearModel(d.F * s[:, None] / s, d.H / s)
    scaled = make(model, Q=d.Q * np.outer(s, s), R=d.R, x0=d.x0 * s, P0=d.P0 * np.outer(s, s))
    assert_close(scaled.smooth(d.Z).mean / s, make(d.model, **d.noise).smooth(d.Z).mean, 1e-8)


def test_the_default_start_finds_a_moving_target(make):
    model = ek.models.ConstantVelocity(2)
    target = ek.KalmanFilter(model, Q=0.1, R=1.0, x0=[500, -300, 1, 1])
    states, Z = target.sample(40, random_state=0)
    best = ek.KalmanFilter(model, Q=0.1, R=1.0).score(Z, states)
    assert make(model, 2000, Q=0.1, R=1.0).score(Z, states) > 1.25 * best


def test_as_members_of_a_bank(make):
    d = dense_system(steps=8)
    runs, noises = np.array([d.Z, d.Z[::-1]]), [{**d.noise, "R": r * d.R} for r in (1, 3)]
    exact = ek.MMAE([ek.KalmanFilter(d.model, **noise) for noise in noises])
    sampled = ek.MMAE([make(d.model, 10_000, **noise) for noise in noises])
    for method in ("filter", "smooth"):
        got, expected = (getattr(bank, method)(runs) for bank in (sampled, exact))
        assert_near_kalman(got, expected)
        assert_close(got.probabilities, expected.probabilities, 0.05)


def test_score_search_tunes_it(make):
    Z = ek.KalmanFilter(Q=1.0, R=4.0, x0=[0.0]).sample(60, random_state=0).measurements
    noise = {"Q": 1.0, "R": 100.0, "x0": [0.0], "P0": 1.0}
    exact = ek.MaximumLikelihood(ek.KalmanFilter(**noise), learn=["R"]).fit(Z)
    assert_close(ek.ScoreSearch(make(count=500, **noise), learn=["R"]).fit(Z).R_, exact.R_, 0.25)


def test_a_sensor_may_be_undefined_where_it_is_missing(make):
    model = ek.Model(lambda x: x, lambda x: [x[0], np.sqrt(x[0])], 1)
    noise, Z = {"Q": 0.1, "x0": [0.0], "P0": 1.0}, np.array([[0.1, np.nan], [-0.2, np.nan]])
    got = make(model, R=[[1, 0.5], [0.5, 1]], **noise).predict(Z)
    assert_close(got, make(R=1.0, **noise).predict(Z[:, 0]))
    with pytest.raises(ek.FilterError, match=r"h returned NaN or infinity for the state \[-"):
        make(model, R=1.0, **noise).predict([[0.1, 0.3]])


def test_a_long_run_keeps_its_covariance(make):
    d = dense_system()
    estimator = make(d.model, 20, **d.noise)
    cov = estimator.filter(estimator.sample(20_000, random_state=0).measurements).cov
    assert_array_equal(cov, cov.swapaxes(1, 2))
    assert np.linalg.eigvalsh(cov).min() > -1e-14 and cov.max() < 50


def test_ctrl_c_stops_a_long_fit(make, ctrl_c):
    estimator = make(count=20_000, Q=1.0, R=1.0, x0=[0], P0=1.0)
    estimator.predict([0.0])
    threading.Timer(0.05, _thread.interrupt_main).start()
    with pytest.raises(KeyboardInterrupt):
        estimator.fit(np.zeros(10**6))  # several minutes' work
    assert not hasattr(estimator, "Q_")


def test_a_request_that_cannot_fit_is_refused(make):
    with pytest.raises(ValueError, match=r"=1000000000000 needs .* GiB, but this machine has"):
        make(count=10**12, Q=1.0, R=1.0).filter([0.0])
    with pytest.raises(ValueError, match=r"to smooth 2,000,000 rows.*stream\(lag"):
        make(count=10**6, Q=1.0, R=1.0).smooth(np.zeros(2 * 10**6))


SHARED = {
    "model": ek.LinearModel(0.5 * np.eye(2), np.eye(2)),
    "Q": 2.0,
    "R": 2.0,
    "x0": [1.0, 0.0],
    "P0": 2.0,
    "measurements": ["b", "a"],
    "random_state": 1,
}
OWN = {
    ek.ParticleFilter: {
        "n_particles": 50,
        "resampling": "residual",
        "resample_threshold": 1.0,
        "log_likelihood": lambda residual: -np.abs(residual),
        "smoother_moves": 1,
    },
    ek.EnsembleKalmanFilter: {"n_members": 50, "square_root": True, "inflation": 1.1},
}


@pytest.mark.parametrize("kind", OWN)
def test_every_argument_changes_the_result(kind):
    X = pd.DataFrame(dense_system(steps=8).Z, columns=["a", "b"])
    base = kind(Q=1.0, R=1.0, x0=[0.0, 0.0], P0=1.0, measurements=["a", "b"], random_state=0)
    X = X.assign(t=np.arange(8.0) ** 2, run=[0, 1] * 4, u=1.0)
    changes = {**SHARED, **OWN[kind], "time": "t", "series": "run", "start": "fitted"}
    assert changes.keys() | {"inputs", "n_jobs"} == base.get_params().keys()

    def result(**change):
        return clone(base).set_params(**change).fit(X).smooth(X).mean

    for name, value in changes.items():
        assert np.abs(result(**{name: value}) - result()).max() > 1e-3, name
    driven = ek.Model(lambda x, u=0.0: x + u, lambda x: x, 2)
    assert np.abs(result(model=driven, inputs="u") - result(model=driven)).max() > 0.1
