"""Streams on readings as they really arrive: by name, by date, one sensor at a time, and late."""

import copy
import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest
from support.dense import assert_close

import estimkit as ek
from estimkit.models import Bias, ConstantVelocity, Sensor

SENSORS = [Sensor(lambda x: [x[0], np.sin(x[0])], name="fix"), Sensor([0, 1], name="wheel")]
NOISE = {"Q": [0.01, 0.1], "R": [0.3, 0.1, 0.05], "x0": [0.0, 1.0], "P0": 0.5}
PLACES = {"fix": slice(0, 2), "wheel": slice(2, 3)}


def cart(hold="current"):
    return ek.Model(
        lambda x, u, dt: [x[0] + dt * x[1], x[1] + dt * (u[0] - 0.1 * x[1] ** 3)],
        SENSORS,
        ["place", "speed"],
        hold=hold,
    )


def readings(count=60):
    """The sorted log, in which each row is one source's; and the order in which rows arrive."""
    rng = np.random.default_rng(0)
    t, who = rng.uniform(0.02, 0.1, count).cumsum(), rng.choice(["u", "fix", "wheel"], count)
    who[0] = "u"
    Z, u = np.full((count, 3), np.nan), np.where(who == "u", rng.normal(size=count), np.nan)
    for name, place in PLACES.items():
        Z[who == name, place] = rng.normal(0.7, 0.3, (count, 3))[who == name, place]
    delay = rng.uniform(0, 0.5, count) * (np.arange(count) > 0)
    return t, who, Z, u, np.argsort(t + delay)


def feed(live, k, t, who, Z, u):
    if who[k] == "u":
        live.predict(u[k], t=t[k])
    else:
        live.update(Z[k, PLACES[who[k]]], sensor=who[k], t=t[k])


def bank(kind, model, **noise):
    members = [ek.ExtendedKalmanFilter(model, **noise | {"Q": q}) for q in (0.01, 1.0)]
    return kind(members, 0.9) if kind is ek.IMM else kind(members)


KINDS = {
    "extended": ek.ExtendedKalmanFilter,
    "root": partial(ek.UnscentedKalmanFilter, square_root=True),
    "gate": partial(ek.ExtendedKalmanFilter, outliers="gate", outlier_level=0.7),
    "particles": partial(ek.ParticleFilter, n_particles=50, random_state=0),
    "ensemble": partial(ek.EnsembleKalmanFilter, n_members=20, random_state=0),
    "IMM": partial(bank, ek.IMM),
    "matching": lambda model, **noise: ek.CovarianceMatching(
        ek.ExtendedKalmanFilter(model, **noise)
    ),
    "hidden": lambda model, **noise: ek.ExtendedKalmanFilter(
        model.with_errors(Bias(2, std=0.3)), **noise
    ),
}


@pytest.mark.parametrize(
    ("kind", "hold"),
    [(kind, "current") for kind in KINDS] + [("extended", "previous"), ("extended", "linear")],
)
def test_late_readings_end_where_the_sorted_log_does(kind, hold):
    t, who, Z, u, order = readings()
    estimator = KINDS[kind](cart(hold), **NOISE)
    expected, live = estimator.filter(Z, u=u, t=t), estimator.stream(history=1.5)
    for count, k in enumerate(order):
        feed(live, k, t, who, Z, u)
        live = pickle.loads(pickle.dumps(live)) if count == 30 else live
    live.update(None)
    assert_close(live.mean, expected.mean[-1])
    assert_close(live.cov, expected.cov[-1])
    assert live.log_likelihood == pytest.approx(expected.log_likelihood)


@pytest.mark.parametrize("fitted", [False, True])
def test_readings_may_come_before_any_inputs(fitted):
    t, who, Z, u, _ = (each[1:] for each in readings())
    assert who[0] != "u"
    ekf = ek.ExtendedKalmanFilter(cart(), **NOISE)
    live = (ekf.fit(Z, u=u, t=t) if fitted else ekf).stream(history=1.5)
    for k in range(len(t)):
        feed(live, k, t, who, Z, u)
    assert_close(live.mean, ekf.predict(Z, u=u, t=t)[-1])


def test_without_a_history_inputs_are_held():
    t, who, Z, u, _ = readings()
    ekf = ek.ExtendedKalmanFilter(cart("previous"), **NOISE)
    expected, live = ekf.predict(Z, u=u, t=t), ekf.stream()
    for k in range(len(t)):
        feed(live, k, t, who, Z, u)
        assert_close(live.mean, expected[k])
    with pytest.raises(ValueError, match=r"backwards.*history="):
        live.update(1.0, sensor="wheel", t=t[-2])


def test_a_late_reading_shows_its_own_innovation_and_reaches_the_lag():
    Z = np.random.default_rng(0).normal(size=(30, 1))
    kf = ek.KalmanFilter(ConstantVelocity(1, dt=0.1), Q=1.0, R=0.5, x0=[0, 0], P0=1.0)
    live = kf.stream(lag=4, history=0.3)
    for k, z in enumerate(Z):
        live.step(None if k == 26 else z)
    live.update(Z[26], t=2.6)
    assert_close(live.innovation, kf.filter(Z).innovation[26])
    assert_close(live.mean, kf.predict(Z)[-1])
    assert_close(live.lagged_mean, kf.smooth(Z).mean[-5])


def test_what_is_refused_changes_nothing_and_memory_is_bounded():
    kf = ek.KalmanFilter(ConstantVelocity(1), Q=1.0, R=0.5)
    live, sizes = kf.stream(history=2.0), []
    for k in range(400):
        live.update(np.sin(k), t=k / 4)
        sizes += [len(pickle.dumps(live))] * (k in (50, 399))
    assert sizes[1] < 1.05 * sizes[0]
    twin = copy.deepcopy(live)
    with pytest.raises(ValueError, match=r"2\.75 older.*history is 2"):
        live.update(0.0, t=97.0)
    with pytest.raises(ValueError, match="negative variance"):
        live.update(0.0, t=99.1, R=-1.0)
    for each in (live, twin):
        each.update(0.3, t=97.75)
    assert_close(live.mean, twin.mean)
    assert live.log_likelihood == pytest.approx(twin.log_likelihood)


@pytest.mark.parametrize("history", [None, 5.0])
def test_the_default_start_waits_for_each_sensor(history):
    sensors = [Sensor([0, 1], name="wheel"), Sensor([1, 0], name="gps")]
    kf = ek.KalmanFilter(ConstantVelocity(1, sensor=sensors), Q=0.1, R=[0.01, 4.0])
    t = np.arange(12.0)
    Z = np.column_stack([np.full(12, 2.0), np.where(t % 4 == 3, 5e6 + 2 * t, np.nan)])
    live = kf.stream(history=history)
    for k in [1, 0, *range(2, 12)] if history else range(12):
        live.step(Z[k], t=t[k])
    expected = kf.filter(Z, t=t)
    np.testing.assert_allclose(live.mean, expected.mean[-1], rtol=0, atol=1e-4)
    assert live.log_likelihood == pytest.approx(expected.log_likelihood, abs=1e-3)


def test_a_sensors_own_R():
    ekf = ek.ExtendedKalmanFilter(cart(), **NOISE)
    ours, theirs = ekf.stream(), ekf.stream()
    fix = [[0.5, 0.2], [0.2, 0.4]]
    ours.step([0.1, 0.3], u=1.0, sensor="fix", R=fix)
    theirs.step([0.1, 0.3, None], u=1.0, R=[[0.5, 0.2, 0], [0.2, 0.4, 0], [0, 0, 9]])
    assert_close(ours.cov, theirs.cov)
    with pytest.raises(ValueError, match="sensor must be one of 'fix', 'wheel'"):
        ours.update(1.0, sensor="radar")
    with pytest.raises(ValueError, match="'fix' has 2 channels, but its reading has 1"):
        ours.update({"fix": 1.0})


@pytest.fixture(scope="module")
def log():
    rng = np.random.default_rng(1)
    seconds = pd.to_timedelta(rng.integers(1, 9, 25).cumsum() * 250, "ms")
    dates = pd.Timestamp("2024-03-31 01:59:50", tz="Europe/Berlin") + seconds
    return pd.DataFrame(rng.normal(size=(25, 4)), columns=["a", "b", "p", "q"], index=dates)


@pytest.mark.parametrize("fitted", [False, True])
def test_dates_durations_and_names(log, fitted):
    model = ek.LinearModel(lambda dt: np.eye(2) * 0.9**dt, [[1, 0], [1, 1]], [[2, -1], [0, 1]])
    kf = ek.KalmanFilter(model, Q=0.1, R=[1.0, 3.0], x0=[0, 0], P0=1.0, inputs=["p", "q"])
    expected = (kf.fit(log) if fitted else kf).predict(log)
    by_rows, by_dates, by_steps = kf.stream(), kf.stream(history="2s"), kf.stream()
    steps = log.index.diff().fillna(pd.Timedelta(0))
    for k, (when, row) in enumerate(log.iterrows()):
        z = row[["b", "a"] if k else ["a", "b"]]
        by_dates.predict(row[["q", "p"]], t=when.to_pydatetime())
        by_dates.update(dict(z))
        by_steps.step(z.to_frame().T, dict(row[["q", "p"]]), steps[k])
        for mean in (by_rows.step(row), by_dates.mean, by_steps.mean):
            assert_close(mean, expected[k])
    with pytest.raises(ValueError, match="z has 'c', but the names are 'a', 'b'"):
        by_steps.update({"c": 1.0})
    with pytest.raises(ValueError, match="dates or durations, but t is 3"):
        by_rows.predict([0, 0], t=3)


def test_a_tuner_continues_by_the_calendar():
    months = pd.date_range("2001-01-01", periods=60, freq="MS")
    z = pd.Series(np.random.default_rng(0).normal(size=60).cumsum(), months, name="sales")
    kf = ek.KalmanFilter(ek.models.Trend(slope=False), start="fitted")
    tuned, later = ek.MaximumLikelihood(kf).fit(z[:50]), z[50:].drop(months[53])
    live = tuned.stream(history="70D")
    for k in (0, 2, 1, *range(3, 9)):
        live.update({"sales": later.iloc[k]}, t=later.index[k].to_datetime64())
    assert_close(live.mean, tuned.predict(later)[-1])


@pytest.mark.parametrize("predicted", [False, True])
@pytest.mark.parametrize("kind", ["extended", "root", "IMM", "hidden", "particles", "ensemble"])
def test_setting_the_state(kind, predicted):
    live, cov = KINDS[kind](cart(), **NOISE).stream(history=9.0), [[0.04, 0.01], [0.01, 0.02]]
    for k in range(3):
        live.step([0.1, 0.1, 1.0], 0.0, t=0.1 * k)
    if predicted:
        live.predict(0.0, 0.1)
    live.cov = cov
    live.mean = {"speed": -1.0, "place": 2.0}
    sampled = kind in ("particles", "ensemble")
    assert_close(live.mean, [2.0, -1.0])
    np.testing.assert_allclose(live.cov, cov, atol=0.02 if sampled else 1e-12)
    with pytest.raises(ValueError, match="where its state was set"):
        live.update(1.0, sensor="wheel", t=0.05)
    with pytest.raises(ValueError, match="3 values, but there are 2 states"):
        live.mean = [1, 2, 3]
    live.update({"fix": [2.3, None]})
    gain = np.array([0.04, 0.01]) / 0.34
    np.testing.assert_allclose(live.mean, [2, -1] + 0.3 * gain, atol=0.03 if sampled else 1e-9)


def test_setting_the_state_first_or_after_the_covariance_has_settled():
    Z = np.random.default_rng(0).normal(size=(200, 2))
    kf = ek.KalmanFilter(ConstantVelocity(), Q=1.0, R=1.0)
    start = {"x0": [5.0, 6.0, 0.0, 1.0], "P0": 7.0}
    expected, live = (
        ek.KalmanFilter(ConstantVelocity(), Q=1.0, R=1.0, **start).predict(Z),
        kf.stream(),
    )
    for _ in range(2):
        live.mean, live.cov = start.values()
        assert_close([live.step(z) for z in Z], expected)


@pytest.mark.parametrize("kind", [np.array, list, np.float32, lambda z: np.repeat(z, 2)[::2]])
def test_every_form_of_a_row_long_after_the_start(kind):
    Z = np.random.default_rng(0).integers(-9, 9, (150, 2)).astype(float)
    t = np.arange(150.0) + (np.arange(150) > 120) * 0.25
    kf = ek.KalmanFilter(ConstantVelocity(2), Q=1.0, R=1.0, x0=np.zeros(4), P0=1.0)
    Z[100, 0] = np.nan
    live = kf.stream()
    means = [live.step(kind(z), t=t[k] if k > 110 else None) for k, z in enumerate(Z)]
    assert_close(means[60:], kf.predict(Z, t=t)[60:])
    for bad, message in (([1.0], "1 values"), (np.ones(3), "3 values"), ([np.inf, 0], "infinite")):
        with pytest.raises(ValueError, match=message):
            live.step(bad)
