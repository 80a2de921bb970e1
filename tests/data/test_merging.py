"""Logs with their own clocks, and the gaps that they leave in inputs."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal
from support.dense import assert_close

import estimkit as ek

TIMES = st.lists(st.integers(0, 30), min_size=1, max_size=12)


@given(TIMES, TIMES, st.sampled_from([0, 1, 3]))
def test_every_reading_is_kept_once_and_near_its_time(a, b, tolerance):
    logs = {"a": pd.DataFrame({"t": a, "x": a}), "b": pl.DataFrame({"t": b, "x": b})}
    table = ek.merge_logs(logs, time="t", tolerance=tolerance)
    assert table["t"].is_monotonic_increasing
    for name, times in (("a.x", a), ("b.x", b)):
        assert table[name].dropna().tolist() == sorted(times)
        assert (table[name] - table["t"]).dropna().between(0, tolerance).all()


def test_dates_in_different_zones_agree_with_an_outer_join():
    start = pd.Timestamp("2024-03-31 00:00", tz="Europe/Berlin")
    a = pd.Series(np.arange(6.0), pd.date_range(start, periods=6, freq="h"), name="a")
    b = pd.Series(np.arange(6.0), pd.date_range(start, periods=6, freq="40min"), name="b")
    expected = a.to_frame().join(b, how="outer").rename_axis("time")
    assert_frame_equal(ek.merge_logs([a, b.tz_convert("UTC")]), expected, check_freq=False)
    assert len(ek.merge_logs([a, a.shift(freq="3ms").rename("b")], tolerance="5ms")) == 6
    for logs, message in (([a, b.tz_localize(None)], "timed alike"), ([a, a], "column 'a'")):
        with pytest.raises(ValueError, match=message):
            ek.merge_logs(logs)


@pytest.mark.parametrize("hold", ["current", "previous", "linear"])
def test_another_logs_rows_leave_the_inputs_effect_unchanged(hold):
    rng = np.random.default_rng(0)
    drive = pd.DataFrame({"t": np.arange(9.0), "u": rng.normal(size=9), "z": rng.normal(size=9)})
    other = pd.DataFrame({"t": rng.uniform(0, 8, 15), "unused": 1.0})
    model = ek.LinearModel([[0, 1], [-2, -0.3]], [[1, 0]], [0, 1], continuous=True, hold=hold)
    kf = ek.KalmanFilter(model, Q=0.0, R=0.1, x0=[0, 0], P0=1.0, time="t", inputs="u")
    kf.set_params(measurements="z")
    merged = ek.merge_logs([drive, other], time="t")
    assert_close(kf.smooth(merged).mean[merged["u"].notna()], kf.smooth(drive).mean)
    assert merged["u"].isna().sum() == 15


def test_gaps_are_filled_within_each_series():
    kf = ek.KalmanFilter(ek.LinearModel([[0]], [[1]], [[1]]), Q=0.0, R=1.0, x0=[0], P0=0.0)
    u = np.array([[1, np.nan, 2, np.nan], [np.nan, 5, np.nan, 6]])[..., None]
    assert kf.predict(np.zeros((2, 4, 1)), u=u)[..., 0].tolist() == [[1, 2, 2, 2], [5, 5, 6, 6]]
    with pytest.raises(ValueError, match="nothing for hold to fill it from"):
        kf.predict([0.0], u=[np.nan])
