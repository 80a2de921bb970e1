"""Intervals, frames, the signal and whole paths."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats
from support.dense import assert_close, dense_system

import estimkit as ek

D = dense_system(steps=6)
KF = ek.KalmanFilter(D.model, **D.noise)


def test_a_forecast_still_unpacks_and_has_intervals():
    forecast = KF.forecast(D.Z, 4)
    mean, cov, measured, measured_cov = pickle.loads(pickle.dumps(forecast))
    for found, centre, spread in (
        (forecast.interval(0.8), mean, cov),
        (forecast.measurement_interval(0.8), measured, measured_cov),
    ):
        assert_close(found, stats.norm.interval(0.8, centre, np.einsum("kii->ki", spread) ** 0.5))
    table = pickle.loads(pickle.dumps(forecast)).to_frame(0.8)
    assert list(table.index) == [6, 7, 8, 9]
    assert_close(table["z1_upper"], forecast.measurement_interval(0.8)[1][:, 1])
    assert_close(table["x2_std"], forecast.std[:, 2])
    filtered = KF.filter(D.Z)
    assert_close(filtered.interval(0.8), stats.norm.interval(0.8, filtered.mean, filtered.std))


def test_a_forecast_continues_each_series_own_index():
    years = pd.DataFrame(D.Z, pd.Index(range(1990, 2020, 5), name="year"))
    assert KF.forecast(years, 2).index.equals(pd.Index([2020, 2025], name="year"))
    assert list(KF.forecast([D.Z[:2], D.Z], 1).to_frame().index) == [(0, 2), (1, 6)]
    log = pd.DataFrame({"z": D.Z[:, 0], "who": list("ababab"), "s": [0, 5, 1, 7, 2, 9]})
    ahead = ek.KalmanFilter(Q=1.0, R=1.0, series="who", time="s").forecast(log, 1)
    assert list(ahead.to_frame().index) == [("a", 3.0), ("b", 11.0)]


def test_the_dates_of_future_inputs_are_the_forecasts():
    dates = pd.to_datetime([0, 1, 2, 7], unit="s")
    kf = ek.KalmanFilter(ek.LinearModel([[1]], [[1]], [[1]]), Q=1.0, R=0.0)
    u = pd.Series(0.0, dates)
    ahead = kf.forecast(u[:3], 1, u=u[:3], u_future=u[3:])
    assert ahead.index[0] == dates[3] and ahead.cov.item() == pytest.approx(5.0)


def test_the_signal_is_h_of_the_state():
    for result in (KF.filter(D.Z), KF.smooth(D.Z)):
        assert_close(result.signal, result.mean @ D.H.T)
        assert_close(result.signal_std**2, np.einsum("kii->ki", D.H @ result.cov @ D.H.T))
    model = ek.Model(lambda x: x, lambda x, t, a: a * t * x**2, 1, params={"a": 2.0})
    result = ek.UnscentedKalmanFilter(model, Q=0.1, R=1.0, x0=[1.0], P0=0.1).smooth([1.0, 3, 4])
    slope = 2.0 * np.arange(3)[:, None] * result.mean
    assert_close(result.signal, slope * result.mean)
    assert_close(result.signal_std, 2 * slope * result.std)
    assert not hasattr(ek.MMAE([KF, KF]).filter(D.Z), "signal")


@pytest.mark.parametrize("Q", [D.Q, np.diag([0.0, 0.0, 1.0])], ids=["dense", "singular"])
def test_paths_have_the_joint_distribution_of_the_batch_solution(Q):
    steps, count = len(D.Z), 40_000
    powers = [np.linalg.matrix_power(D.F, k) for k in range(steps + 1)]
    A = np.block(
        [[powers[k - j] * (j <= k) for j in range(steps + 1)] for k in range(1, steps + 1)]
    )
    prior, H = A @ linalg.block_diag(D.P0, *[Q] * steps) @ A.T, np.kron(np.eye(steps), D.H)
    K = prior @ H.T @ np.linalg.inv(H @ prior @ H.T + np.kron(np.eye(steps), D.R))
    mean = A[:, :3] @ D.x0 + K @ (D.Z.ravel() - H @ A[:, :3] @ D.x0)
    cov = prior - K @ H @ prior
    std = np.sqrt(cov.diagonal())

    kf = ek.KalmanFilter(D.model, **{**D.noise, "Q": Q})
    first, second = kf.smooth([D.Z, D.Z]).sample(count, random_state=0)
    a, b = ((each.reshape(count, -1) - mean) / std for each in (first, second))
    limit = 5 * np.sqrt(2 / count)
    assert np.abs(a.mean(axis=0)).max() < limit
    assert np.abs(a.T @ a / count - cov / np.outer(std, std)).max() < limit
    assert np.abs(a.T @ b / count).max() < limit


def test_paths_obey_a_model_without_noise_and_hide_sensor_errors():
    model = ek.models.ConstantVelocity(1).with_errors(ek.models.Drift(std=1.0, tau=3.0))
    smoothed = ek.KalmanFilter(model, Q=0.0, R=1.0).smooth(D.Z[:, 0])
    paths = smoothed.sample(4000, random_state=0)
    assert np.abs(np.diff(paths[..., 0]) - paths[:, 1:, 1]).max() < 1e-4
    np.testing.assert_allclose(paths.std(axis=0), smoothed.std, rtol=0.05)
    for result in (KF.filter(D.Z), KF.smooth(D.Z, lag=1)):
        with pytest.raises(ValueError, match="Gaussian filter's smooth"):
            result.sample()
