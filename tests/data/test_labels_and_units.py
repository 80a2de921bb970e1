"""Names and units of time are honoured everywhere, or the mismatch is pointed out."""

import datetime
import json
import pickle
import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from support.dense import assert_close

import estimkit as ek
from estimkit._data.reading.read import read_row
from estimkit.models import ConstantVelocity, RandomWalk

KF = ek.KalmanFilter
NOISE = {"Q": 0.25, "R": 2.25}
Z = KF(**NOISE, x0=[0.0]).sample(120, random_state=0).measurements[:, 0]
DAILY = pd.Series(Z, pd.date_range("2020-01-01", periods=120))
DRIVEN = KF(ek.LinearModel([[0.0]], [[1.0]], [[2.0, -1.0]]), Q=0.0, R=1.0, x0=[0.0], P0=0.0)
U = pd.DataFrame({"p": [1.0, 1.0], "q": [0.0, 0.0]})

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture
def reloaded(tmp_path):
    def reload(fitted, target):
        ek.save_settings(fitted, tmp_path / "settings.json")
        return ek.load_settings(tmp_path / "settings.json", target)

    return reload


def test_inputs_are_matched_by_name_in_forecasts_and_samples(reloaded):
    fitted, swapped = KF(**DRIVEN.get_params(deep=False)).fit(Z[:2], u=U), U[["q", "p"]]
    assert (DRIVEN.forecast(Z[:2], 2, u=U, u_future=swapped).mean == 2).all()
    assert (DRIVEN.forecast(Z[:2], 2, u=U, u_future=swapped.assign(note="a")).mean == 2).all()
    for kf in (fitted, reloaded(fitted, DRIVEN)):
        assert (kf.forecast(Z[:2], 2, u=U.to_numpy(), u_future=swapped).mean == 2).all()
        assert (kf.sample(2, u=swapped).states == 2).all()
        assert (kf.predict(Z[:2], u=swapped) == 2).all()
    with pytest.raises(ValueError, match="u_future has the columns 'p', 'r'"):
        DRIVEN.forecast(Z[:2], 2, u=U, u_future=U.rename(columns={"q": "r"}))


def test_one_row_by_name():
    for row in ({"q": 0, "p": 1}, U.iloc[0][::-1], U.iloc[:1, ::-1], [1, 0]):
        assert read_row("u", row, ("p", "q")).tolist() == [1, 0]
    assert_close(np.isnan(read_row("z", {"q": 3}, ("p", "q"), np.nan)), [True, False])
    with pytest.raises(ValueError, match="u has 'q', but it must have 'p', 'q'"):
        read_row("u", {"q": 3}, ("p", "q"))


def test_loaded_settings_know_their_columns(reloaded):
    X = pd.DataFrame({"a": Z, "b": 100 * Z[::-1]})
    fitted = KF(Q=[0.25, 9.0], R=[2.25, 1.0]).fit(X)
    loaded = reloaded(fitted, KF())
    assert_close(loaded.predict(X[["b", "a"]]), fitted.predict(X))
    assert loaded.filter(X.to_numpy()).state_names == ("a", "b")
    with pytest.warns(UserWarning, match="saved for the columns 'a', 'b'"):
        assert_close(loaded.predict(X.set_axis(["c", "d"], axis=1)), fitted.predict(X))
    with pytest.raises(ValueError, match="are 'b', 'c', but they must be 'a', 'b'"):
        loaded.predict(X.set_axis(["b", "c"], axis=1))


def test_noise_learned_on_one_clock_is_not_used_on_another(reloaded):
    on_dates, on_rows = ek.MaximumLikelihood().fit(DAILY), ek.MaximumLikelihood().fit(Z)
    for kf in (on_dates, reloaded(on_dates, KF())):
        assert_close(kf.smooth(DAILY).mean, on_rows.smooth(Z).mean, 1e-3)
        with pytest.raises(ValueError, match="fit was given time stamps"):
            kf.smooth(Z)
        with pytest.raises(ValueError, match="with dates, for rows 86400 apart"):
            kf.smooth(Z, t=np.arange(120))
    for kf in (on_rows, reloaded(on_rows, KF())):
        with pytest.raises(ValueError, match=r"no time stamps.*86400 seconds apart.*dt='1D'"):
            kf.smooth(DAILY)
        with pytest.warns(UserWarning, match="0.01 apart"):
            kf.smooth(Z, t=0.01 * np.arange(120))
        kf.smooth(Z[::3], t=np.arange(0, 120, 3))
        kf.smooth(Z, t=pd.date_range("2020", periods=120, freq="s"))


@pytest.mark.parametrize("freq", ["D", "h", "min", "MS", "ms"])
def test_a_Q_for_a_row_on_dates_warns_and_one_for_a_second_does_not(freq):
    series = pd.Series(Z, pd.date_range("2020", periods=120, freq=freq))
    for method in ("fit", "smooth"):
        with pytest.warns(UserWarning, match="fit far better with one such step a row"):
            getattr(KF(**NOISE), method)(series)
    KF(Q=0.25 / (series.index[1] - series.index[0]).total_seconds(), R=2.25).smooth(series)


STEPS = {
    "D": [
        "1D",
        "D",
        "24h",
        "1 day",
        pd.Timedelta(days=1),
        np.timedelta64(1, "D"),
        pd.offsets.Day(),
    ],
    "100ms": ["100ms", datetime.timedelta(seconds=0.1)],
    "W": ["W", "7D"],
    "B": ["B"],
    "MS": ["MS", "ME", np.timedelta64(1, "M"), pd.DateOffset(months=1)],
    "ME": ["MS", "ME"],
    "QE": ["QE", "3MS"],
    "YS": ["YS"],
}


@pytest.mark.parametrize(("freq", "dt"), [(f, dt) for f, steps in STEPS.items() for dt in steps])
@pytest.mark.parametrize("zone", [None, "Europe/Berlin"])
def test_dt_as_a_duration_or_a_calendar_step(freq, dt, zone):
    dates = pd.date_range("2020-01-01", periods=123, freq=freq, tz=zone)
    series = pd.Series(Z, dates[:120]).drop(dates[50:53])
    blanks = series.reindex(dates[:120]).to_numpy()
    kf = KF(RandomWalk(dt=dt), **NOISE)
    assert_close(
        kf.smooth(series).mean, np.delete(KF(**NOISE).smooth(blanks).mean, [50, 51, 52], 0)
    )
    ahead = kf.forecast(series, 3)
    assert_close(ahead.cov, KF(**NOISE).forecast(blanks, 3).cov)
    assert list(ahead.index) == list(dates[120:])
    inferred = KF(Q=0.0, R=1.0).forecast(series, 3).index
    assert list(inferred) == list(dates[120:])


def test_the_middles_of_months_are_a_month_apart():
    dates = pd.date_range("2020", periods=120, freq="MS") + pd.Timedelta(days=19, hours=6)
    assert_close(KF(RandomWalk(dt="MS"), **NOISE).predict(Z, t=dates), KF(**NOISE).predict(Z))


def test_a_duration_is_in_seconds_and_a_calendar_is_saved(reloaded):
    a, b = (KF(ConstantVelocity(dt=dt), **NOISE).predict(Z) for dt in ("100ms", 0.1))
    assert np.array_equal(a, b)
    monthly = DAILY.set_axis(pd.period_range("2020-01", periods=120, freq="M"))
    tuned = ek.MaximumLikelihood(KF(RandomWalk(dt="MS"))).fit(monthly)
    assert_close(tuned.Q_, ek.MaximumLikelihood().fit(Z).Q_, 1e-6)
    for kf in (reloaded(tuned, KF(RandomWalk(dt="MS"))), pickle.loads(pickle.dumps(tuned))):
        assert_close(kf.predict(monthly), tuned.predict(monthly))
    assert tuned.forecast(monthly, 1).index[0] == pd.Period("2030-01")
    with pytest.raises(ValueError, match="Give it dt='MS'"):
        reloaded(tuned, KF())


@pytest.mark.parametrize("dt", ["soon", "-1D", "0s", "5", "-1MS", pd.Timedelta(0), "bh"])
def test_a_bad_dt_is_named(dt):
    with pytest.raises(ValueError, match="dt must be a positive number, a duration"):
        KF(RandomWalk(dt=dt), **NOISE).filter(Z)


def test_an_xarray_time_coordinate_is_used():
    xr = pytest.importorskip("xarray")
    series = DAILY.iloc[[0, 1, 5, 6, 20]].rename_axis("time")
    kf = KF(RandomWalk(dt="1D"), **NOISE)
    array, expected = xr.DataArray.from_series(series), kf.predict(series)
    beside = xr.DataArray(series.to_numpy(), {"when": ("row", series.index)}, "row")
    for X in (array, beside, array.to_dataset(name="a"), array.expand_dims(channel=["a"], axis=1)):
        assert_close(kf.predict(X), expected)
    assert_close(kf.predict(array.expand_dims(run=2, channel=1, axis=[0, 2]))[1], expected)
    assert_close(kf.predict(series.to_numpy(), t=array.time), expected)
    with pytest.raises(ValueError, match=r"times along 'time'.*Transpose"):
        kf.predict(array.expand_dims(channel=2))


def test_a_trailing_total_is_the_row_that_is_blamed():
    X = pd.DataFrame({"when": ["2024-01-01", "2024-01-02", "Total"], "a": [1.0, 2.0, 3.0]})
    for data, time in ((X, "when"), (X.set_index("when"), None)):
        with pytest.raises(ValueError, match="'Total' at row 2"):
            KF(**NOISE, time=time).filter(data)


TOO_LARGE = """
import resource, sys, time, numpy as np, estimkit as ek
resource.setrlimit(resource.RLIMIT_AS, (4 << 30, 4 << 30))
kf = ek.KalmanFilter(Q=1.0, R=1.0)
for call in sys.argv[1:]:
    try:
        eval(call)
    except ValueError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the cap is Linux's")
def test_what_cannot_fit_in_memory_is_refused(tmp_path):
    ek.save_settings(KF(**NOISE).fit(Z), tmp_path / "one.json")
    for name in ("n_channels", "n_inputs"):
        document = json.loads((tmp_path / "one.json").read_text())
        document["data"][name] = 10**9
        (tmp_path / f"{name}.json").write_text(json.dumps(document))
    calls = {
        "kf.filter(np.ones((2, 100_000)))": "transpose",
        "ek.EM().fit(np.ones((2, 100_000)))": "transpose",
        "ek.EnsembleKalmanFilter(Q=1, R=1).filter(np.ones((2, 100_000)))": "transpose",
        "kf.forecast([1.0], 10**10)": "forecast of 10,000,000,000 steps",
        "kf.sample(10**10)": "sample of 10,000,000,000 rows",
        "kf.sample(10**5, n_series=10**5)": "sample of 10,000,000,000 rows",
        "kf.smooth(np.ones((100_000, 100)))": "Use predict",
        "kf.smooth([1.0, 2.0]).sample(10**10)": "paths",
        "ek.ParticleFilter(Q=1, R=1, n_particles=10**10).filter([1.0])": "n_particles",
        "ek.KalmanFilter(ek.models.ConstantVelocity(10**6), Q=1, R=1).sample(2)": "dimensions",
        "ek.KalmanFilter(ek.Model(abs, abs, 10**10), Q=1, R=1).sample(2)": "states",
        f"ek.load_settings(r'{tmp_path / 'n_channels.json'}', kf)": "measurement columns",
        f"ek.load_settings(r'{tmp_path / 'n_inputs.json'}', kf)": "inputs",
    }
    done = subprocess.run([sys.executable, "-c", TOO_LARGE, *calls], capture_output=True, text=True)
    assert not done.returncode, done.stderr
    for line, expected in zip(done.stdout.splitlines(), calls.values(), strict=True):
        assert expected in line and re.search(r"4\.\d Gi?B|4 GiB", line)
