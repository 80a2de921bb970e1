"""`estimkit smooth`, as a user runs it."""

import csv
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import estimkit as ek
from estimkit._cli import main

N = 140
DAYS = pd.date_range("2024-01-01", periods=N + 7, name="date")


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def run(capsys):
    def run(*arguments, code=0):
        try:
            found = main(["smooth", *arguments])
        except SystemExit as stop:
            found = stop.code
        out, err = capsys.readouterr()
        assert found == code, err
        return out, [line for line in err.splitlines() if "compiling kernels" not in line]

    return run


def weekly(seed):
    rng = np.random.default_rng(seed)
    truth = 50 + np.cumsum(rng.normal(0, 0.3, N + 7)) + 6.0 * (DAYS.day_of_week > 4)
    return truth, pd.Series(truth + rng.normal(size=N + 7), DAYS, name="sales")[:N]


def test_with_no_options_it_finds_the_season_and_the_outlier(run, tmp_path):
    truth, sales = weekly(0)
    sales.iloc[[30, 60]] = np.nan, -999.0
    sales[::-1].to_csv("log.csv", sep=";", decimal=",", date_format="%d.%m.%Y")
    out, err = run("log.csv", "--forecast", "7")
    assert "a season of 7 steps" in out and "Consistent" in out and not err
    table = ek.read_log("log_smoothed.csv")
    assert list(table.index) == [*DAYS[:N][::-1], *DAYS[N:]]
    table = table.sort_index()
    np.testing.assert_array_equal(table["sales"][:N], sales)
    assert np.flatnonzero(table["sales_outlier"]).tolist() == [60] and table["forecast"].sum() == 7
    errors = table["sales_smoothed"] - truth
    assert np.sqrt(np.mean(errors[:N] ** 2)) < 0.6
    assert (table["sales_lower"].lt(truth) & table["sales_upper"].gt(truth)).mean() > 0.85
    assert (tmp_path / "log_smoothed.png").read_bytes().startswith(b"\x89PNG")


def test_it_agrees_with_the_published_fit_of_the_nile(run):
    nile = ek.datasets.load_nile()
    pd.DataFrame({"Year": nile.t, "Flow": nile.measurements.ravel()}).to_csv("nile.csv")
    out, _ = run("nile.csv", "--no-plot", "-o", "out.parquet")
    assert "timed by 'Year'" in out and "Flow: a level\n" in out and "column 1" not in out
    expected = ek.KalmanFilter(Q=1469.1, R=15099.0).smooth(nile.measurements)
    table = pd.read_parquet("out.parquet")
    np.testing.assert_allclose(table["Flow_smoothed"], expected.mean[:, 0], atol=0.5)
    np.testing.assert_allclose(table["Flow_std"], expected.std[:, 0], rtol=0.01)


def test_series_stay_apart_and_text_stays_text(run):
    labels = ["=1+1", "@a", "-x", 'süd, "b"']
    parts = [
        (weekly(i)[1] + 100 * i).rename("+n").to_frame().assign(shop=s)
        for i, s in enumerate(labels)
    ]
    pd.concat(parts).sort_index().to_csv("log.csv")
    out, _ = run("log.csv", "--series", "SHOP", "--model", "level", "--period", "7D", "-f", "1")
    assert "in 4 series" in out
    with open("log_smoothed.csv", encoding="utf-8-sig", newline="") as file:
        rows = list(csv.DictReader(file))
    assert [row["shop"] for row in rows[-4:]] == ["'=1+1", "'@a", "'-x", 'süd, "b"']
    assert [round(float(row["'+n_smoothed"]) / 100 - 0.5) for row in rows[-4:]] == [0, 1, 2, 3]


def test_a_period_is_found_without_dates(run):
    rng = np.random.default_rng(0)
    z = 3 * np.sin(2 * np.pi * np.arange(400) / 17) + rng.normal(size=400)
    np.savetxt("log.txt", z)
    assert "a season of 17 steps" in run("log.txt", "--no-plot")[0]


def test_a_jump_stays_sharp_and_a_counter_counts_on(run):
    k = np.arange(120)
    step = 10.0 * (k >= 70)
    columns = {"step": step + np.random.default_rng(0).normal(size=120), "counter": 2 * k}
    pd.DataFrame({"Year": 2000 + k // 12, "Month": k % 12 + 1, **columns}).to_csv("log.csv")
    run("log.csv", "--no-plot", "-f", "3")
    table = ek.read_log("log_smoothed.csv")
    assert np.abs(table["step_smoothed"][:120] - step).max() < 1.5
    assert not table["step_outlier"].any()


def test_years_and_quarters_are_dates(run):
    k = np.arange(20)
    columns = {"year": 2000 + k // 4, "quarter": k % 4 + 1, "gdp": k + np.sin(k * k)}
    pd.DataFrame(columns).to_csv("log.csv", index=False)
    out, _ = run("log.csv", "--no-plot", "-f", "1")
    assert "A step is 3 months" in out and "quarter:" not in out
    assert ek.read_log("log_smoothed.csv").index[-1] == pd.Timestamp("2005-01-01")


def test_the_input_is_never_overwritten(run, tmp_path):
    weekly(0)[1].to_csv("log.csv")
    before = (tmp_path / "log.csv").read_bytes()
    (tmp_path / "log_smoothed.csv").symlink_to("log.csv")
    (tmp_path / "hard.png").hardlink_to("log.csv")
    for more in ([], ["-o", "./log.csv"], ["-o", "a.csv", "--plot", "hard.png"]):
        assert "never overwritten" in run("log.csv", *more, code=1)[1][0]
    assert (tmp_path / "log.csv").read_bytes() == before and len(list(tmp_path.iterdir())) == 3


GOOD = "t,x,name\n" + "".join(f"{k},{k % 3},a\n" for k in range(9))
MISTAKES = [
    (None, [], 1, "log.csv: No such file"),
    ("date,x\n03/04/2024,1\n", [], 1, "--dayfirst or --monthfirst"),
    ("t;x\n1;1,234\n", [], 1, "--decimal ,"),
    ("t,x\n1,2\n2,3\n", [], 1, "fewer than 5 readings"),
    (GOOD + "9,inf,a\n", [], 1, "--missing inf"),
    (GOOD, ["-c", "y"], 1, "--column='y', but the columns are 't', 'x', 'name'"),
    (GOOD, ["-c", "name"], 1, "not a column of readings"),
    (GOOD, ["--period", "1D"], 1, "needs dates"),
    (GOOD, ["-o", "nowhere/a.csv"], 1, "a folder that exists"),
    (GOOD, ["-f", str(10**12)], 1, "GB of memory"),
    (GOOD, ["-f", "soon"], 2, "must be a whole number"),
    (GOOD, ["--level", "95"], 2, "between 0 and 1"),
]


@pytest.mark.parametrize(("text", "more", "code", "message"), MISTAKES)
def test_a_mistake_is_one_line_and_leaves_no_file(run, tmp_path, text, more, code, message):
    if text is not None:
        (tmp_path / "log.csv").write_text(text)
    out, (line,) = run("log.csv", *more, code=code)
    assert not out and line.startswith("estimkit: error: ") and message in line
    assert len(list(tmp_path.iterdir())) == (text is not None)


def test_help_from_a_shell():
    command = [sys.executable, "-m", "estimkit", "smooth", "--help"]
    root = ek.__path__[0].removesuffix("estimkit")
    assert "--forecast STEPS" in subprocess.check_output(command, cwd=root, text=True)
