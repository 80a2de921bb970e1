"""Bias, Scale, Drift and Delay, against models that have the same states written out by hand."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import block_diag
from support.catalogue import filters
from support.dense import assert_close, batch_posterior, dense_system

import estimkit as ek
from estimkit.models import Bias, ConstantVelocity, Delay, Drift, PositionSensor, Scale

TWO_SENSORS = ConstantVelocity(1, sensor=[PositionSensor()] * 2)
EXACT = [
    ek.KalmanFilter,
    ek.ExtendedKalmanFilter,
    ek.UnscentedKalmanFilter,
    ek.CubatureKalmanFilter,
    ek.InformationFilter,
    lambda *args, **kwargs: ek.KalmanFilter(*args, square_root=True, **kwargs),
    lambda *args, **kwargs: ek.MMAE([ek.KalmanFilter(*args, **kwargs)] * 2),
]


@pytest.mark.parametrize("kind", EXACT)
def test_a_bias_and_a_drift_on_uneven_steps_equal_the_dense_posterior(kind):
    s, rng = dense_system(steps=25), np.random.default_rng(1)
    t = np.cumsum(rng.uniform(0.2, 3.0, 25))
    Z = np.where(rng.random(s.Z.shape) < 0.2, np.nan, s.Z)
    dt = np.diff(t, prepend=t[0])
    moving = ek.LinearModel(lambda dt: np.eye(3) + dt * 0.1 * s.F, s.H)
    model = moving.with_errors(Bias(1, value=0.5, std=2.0), Drift(shared=True, std=1.5, tau=4.0))
    F = [block_diag(np.eye(3) + h * 0.1 * s.F, 1.0, np.exp(-h / 4)) for h in dt]
    Q = [block_diag(s.Q * h, 0.0, 1.5**2 * (1 - np.exp(-2 * h / 4))) for h in dt]
    H = np.hstack([s.H, [[0, 1], [1, 1]]])
    x0, P0 = np.r_[s.x0, 0.5, 0], block_diag(s.P0, 4.0, 1.5**2)
    mean, cov, log_likelihood = batch_posterior(np.array(F), H, np.array(Q), s.R, x0, P0, Z)

    estimator = kind(model, **s.noise)
    smoothed = estimator.smooth(Z, t=t)
    assert_close(smoothed.mean, mean[1:, :3])
    assert_close(smoothed.cov, [cov[k, :3, k, :3] for k in range(1, 26)])
    assert smoothed.log_likelihood == pytest.approx(log_likelihood)
    live = estimator.stream()
    for when, z in zip(t, Z, strict=True):
        live.predict(t=when)
        live.update(z)
    assert_close(live.mean, mean[-1, :3])
    assert_close(live.cov, cov[-1, :3, -1, :3])
    if not isinstance(estimator, ek.MMAE):
        bias = estimator.fit(Z, t=t).errors_[0]
        assert (bias.value, bias.std**2) == pytest.approx((mean[-1, 3], cov[-1, 3, -1, 3]))


def drifting(n=1500, seed=0):
    true = TWO_SENSORS.with_errors(Drift(0, std=2.0, tau=15.0), Bias(1, value=5.0, std=0))
    kf = ek.KalmanFilter(true, Q=1e-3, R=[0.09, 9.0], x0=[0, 0])
    return kf, *kf.sample(n, random_state=seed)


@pytest.mark.parametrize("name", filters())
def test_every_filter_shows_the_users_states_only(name):
    _, _, Z = drifting(40)
    model = TWO_SENSORS.with_errors(Drift(0, std=2.0, tau=15.0))
    estimator = filters(model, Q=0.5, R=[0.09, 9.0])[name].fit(Z)
    estimates = estimator.filter(Z)
    assert estimates.mean.shape == estimates.std.shape == estimates.predicted_mean.shape == (40, 2)
    assert estimates.cov.shape == (40, 2, 2) and estimator.predict(Z).shape == (40, 2)
    assert list(estimates.to_frame()) == ["x", "vx", "x_std", "vx_std"]
    assert estimator.forecast(Z, 3).cov.shape == (3, 2, 2)
    assert estimates.std[-1, 0] > 0.6  # without the drift it is under 0.3
    live = pickle.loads(pickle.dumps(estimator)).stream()
    live.predict()
    live.update(Z[0])
    assert live.mean.shape == live.std.shape == (2,)


@pytest.mark.parametrize("tuner", [ek.MaximumLikelihood, ek.EM, ek.RRR])
def test_tuners_learn_errors_from_no_guess(tuner):
    true, states, Z = drifting(3000)
    tuned = tuner(ek.KalmanFilter(TWO_SENSORS.with_errors(Drift(0), Bias(1)))).fit(Z)
    drift, bias = tuned.errors_
    assert drift.std == pytest.approx(2.0, rel=0.25) and drift.tau == pytest.approx(15, rel=0.5)
    assert abs(bias.value - 5.0) < 3 * bias.std < 1.0
    assert tuned.score(Z, states[:, :1]) > 1.1 * true.score(Z, states[:, :1])
    assert tuned.params_ == {} and tuned.x0_.shape == (2,) and tuned.P0_.shape == (2, 2)
    assert 0.7 < ek.metrics.nees(tuned, Z, states).mean() / 2 < 1.4


@pytest.mark.parametrize(
    "tuner",
    [
        ek.ALS,
        lambda kf: ek.ScoreSearch(kf, max_iter=15),
        ek.QCompSearch,
        lambda kf: ek.MaximumLikelihood(kf, learn=["Q", "x0", "P0"]),
        lambda kf: ek.EM(kf, learn=["Q", "x0", "P0"], max_iter=5),
        ek.OAE,
    ],
)
def test_other_tuners_take_them(tuner):
    true, states, Z = drifting(400)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        tuned = tuner(true).fit(Z)
    assert tuned.predict(Z).shape == (400, 2) and tuned.x0_.shape == (2,)
    assert tuned.score(Z, states) > 2 * true.score(Z, states)


def test_a_scale_and_a_delay_are_found_by_name():
    rng, t = np.random.default_rng(0), np.arange(600) * 0.1
    track = lambda t: 20 * np.sin(0.3 * t)  # noqa: E731
    frame = pd.DataFrame({"good": track(t), "bad": 1.07 * track(t - 0.25)})
    frame += rng.normal(0, 0.05, frame.shape)
    model = ek.models.ConstantAcceleration(1, dt=0.1, sensor=[PositionSensor()] * 2)
    errors = Scale("bad"), Delay("bad", std=0.3)
    scale, delay = (
        ek.MaximumLikelihood(ek.KalmanFilter(model.with_errors(*errors))).fit(frame).errors_
    )
    assert scale.value == pytest.approx(0.07, abs=1e-3)
    assert delay.value == pytest.approx(0.25, abs=5e-3)
    assert model.errors == ()


@pytest.mark.parametrize("continuous", [False, True])
def test_errors_of_inputs(continuous):
    rng, t = np.random.default_rng(0), np.arange(800) * 0.1
    speed = lambda t: np.cos(0.5 * t) + 0.5 * np.cos(0.13 * t)  # noqa: E731
    z = 2 * np.sin(0.5 * t) + 0.5 / 0.13 * np.sin(0.13 * t) + rng.normal(0, 0.01, 800)
    u = pd.DataFrame({"speed": 1.05 * speed(t - 0.04) + 0.2})
    f = (lambda x, u: u) if continuous else (lambda x, u, dt: x + dt * u)
    model = ek.Model(f, lambda x: x, 1, dt=0.1, hold="linear", continuous=continuous)
    model = model.with_errors(*(kind(inputs="speed") for kind in (Bias, Scale, Delay)))
    found = ek.ExtendedKalmanFilter(model, Q=1e-8, R=1e-4).fit(z, u=u).errors_
    assert [each.value for each in found] == pytest.approx([0.2, 0.05, 0.04], abs=4e-3)


def test_errors_are_saved_and_loaded(tmp_path):
    _, _, Z = drifting(300)
    model = TWO_SENSORS.with_errors(Drift([0]), Bias(1), Scale(shared=True, value=0.01, std=0))
    tuned = ek.MaximumLikelihood(ek.KalmanFilter(model, outliers="gate")).fit(Z)
    ek.save_settings(tuned, tmp_path / "s.json")
    loaded = ek.load_settings(tmp_path / "s.json", ek.KalmanFilter(TWO_SENSORS))
    np.testing.assert_array_equal(loaded.predict(Z), tuned.predict(Z))
    assert loaded.outliers == "gate" and TWO_SENSORS.errors == ()


@pytest.mark.parametrize(
    ("error", "message"),
    [
        (Bias(2), "Bias's channels has 2"),
        (Bias([0, 0]), "each once"),
        (Bias(0, inputs=0), "not both"),
        (Bias(inputs=0), "there are none"),
        (Drift(tau=0), "tau must be positive"),
        (Drift(std=[1, 2, 3]), "one for each of 2"),
        (Scale(value=-1), "above -1"),
        (Delay(std=-1), "at least 0"),
        ("bias", "errors must each be"),
    ],
)
def test_bad_errors_are_refused(error, message):
    with pytest.raises(ValueError, match=message):
        ek.KalmanFilter(TWO_SENSORS.with_errors(error), Q=1.0, R=1.0).filter(np.zeros((3, 2)))
