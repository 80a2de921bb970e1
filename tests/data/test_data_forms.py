"""Data as people hold it gives the clean result, or an error that names the cause."""

import datetime
import decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import sparse
from support.dense import assert_close, dense_system

import estimkit as ek

S = dense_system(steps=8)
Z = np.round(10 * S.Z)
GAPPY = np.where(np.arange(16).reshape(8, 2) % 5 == 2, np.nan, Z)
U = np.random.default_rng(0).normal(size=(8, 2))
SECONDS = np.array([0, 1800, 3600, 3600, 5400, 9000, 9001, 12600])
# Berlin's clocks go back an hour during these.
DATES = pd.Timestamp("2023-10-28 23:30", tz="UTC") + pd.to_timedelta(SECONDS, unit="s")
LOCAL = DATES.tz_convert("Europe/Berlin")
DRIVEN = ek.LinearModel(S.F, S.H, np.arange(6).reshape(3, 2))


def kf(model=S.model, **options):
    return ek.KalmanFilter(model, **S.noise, **options)


def frame(values=Z, **columns):
    return pd.DataFrame(values, columns=["a", "b"]).assign(**columns)


def read_only(values):
    values = values.copy()
    values.flags.writeable = False
    return values


def with_blanks(blank):
    return [[blank if np.isnan(v) else v for v in row] for row in GAPPY]


WHOLE = {
    "int": Z.astype(int),
    "int8": Z.astype(np.int8),
    "float32": Z.astype(np.float32),
    "big-endian": Z.astype(">f8"),
    "read-only": read_only(Z),
    "strided": np.repeat(Z, 2, axis=0)[::2],
    "reversed": Z[::-1, ::-1].copy()[::-1, ::-1],
    "fortran": np.asfortranarray(Z),
    "lists": Z.tolist(),
    "tuples": tuple(map(tuple, Z)),
    "decimals": [[decimal.Decimal(v) for v in row] for row in Z],
    "mixed frame": frame().astype({"a": "int16", "b": "float32"}),
    "unnamed frame": pd.DataFrame(Z),
    "categorical": frame().astype("category"),
    "polars": pl.DataFrame({"a": Z[:, 0].astype(int), "b": Z[:, 1]}),
}
MISSING = {
    "masked": np.ma.array(Z.astype(int), mask=np.isnan(GAPPY)),
    "masked infinity": np.ma.masked_invalid(np.nan_to_num(GAPPY, nan=np.inf)),
    "masked rows": list(np.ma.array(Z, mask=np.isnan(GAPPY))),
    "None": with_blanks(None),
    "pd.NA": frame(with_blanks(pd.NA)),
    "Int64": frame(GAPPY).astype("Int64"),
    "Float32": frame(GAPPY).astype("Float32"),
    "sparse columns": frame(GAPPY).astype(pd.SparseDtype(float)),
    "polars nulls": pl.DataFrame(with_blanks(None), ["a", "b"], orient="row").cast(pl.Int32),
}


@pytest.mark.parametrize("name", [*WHOLE, *MISSING])
def test_containers_and_types(name):
    X, clean = (WHOLE[name], Z) if name in WHOLE else (MISSING[name], GAPPY)
    assert np.array_equal(kf().fit(X).predict(X), kf().predict(clean))
    assert np.array_equal(kf().smooth(X).mean, kf().smooth(clean).mean)


def test_one_channel():
    walk = ek.KalmanFilter(Q=1.0, R=2.0)
    for X in (Z[:, 0], list(Z[:, 0]), frame()["a"], pd.Series(Z[:, 0]), pl.Series(Z[:, 0])):
        assert np.array_equal(walk.predict(X), walk.predict(Z[:, :1]))


def test_a_row_of_None_is_missing_as_in_filterpy():
    rows = [None, *Z[1:4], None, *Z[5:].tolist()]
    blanked = np.where(np.isin(np.arange(8), [0, 4])[:, None], np.nan, Z)
    assert np.array_equal(kf().predict(rows), kf().predict(blanked))


def test_the_callers_arrays_are_neither_changed_nor_kept():
    X, u, t = GAPPY.copy(), U.copy(), SECONDS / 1e3
    result = kf(DRIVEN).fit(X, u=u, t=t).smooth(X, u=u, t=t)
    assert np.array_equal(X, GAPPY, equal_nan=True) and np.array_equal(u, U)
    expected = kf(DRIVEN).filter(X, u=u, t=t).innovation
    X[:], u[:], t[:] = 0, 0, 0
    assert np.array_equal(result.innovation, expected, equal_nan=True)


NAIVE = DATES.tz_localize(None)
STAMPS = {
    "integers": (frame(when=SECONDS), "when", None),
    "epoch seconds": (frame(when=SECONDS + 1_700_000_000), "when", None),
    "unsigned": (Z, None, SECONDS.astype(np.uint32)),
    "by position": (np.column_stack([SECONDS, Z]), 0, None),
    "zoned column": (frame(when=LOCAL), "when", None),
    "zoned index": (frame().set_index(LOCAL), None, None),
    "zoned argument": (Z, None, LOCAL),
    "named index": (frame(when=SECONDS).set_index("when"), "when", None),
    "durations": (frame().set_index(DATES - DATES[0]), None, None),
    "periods": (frame().set_index(NAIVE.to_period("s")), None, None),
    "datetime64[s]": (Z, None, NAIVE.to_numpy().astype("M8[s]")),
    "far future": (Z, None, np.datetime64("2500-01-01") + SECONDS.astype("m8[s]")),
    "datetimes": (Z, None, list(LOCAL.to_pydatetime())),
    "timedeltas": (Z, None, [datetime.timedelta(seconds=int(s)) for s in SECONDS]),
    "times of day": (Z, None, list((pd.Timestamp(0) + (DATES - DATES[0])).time)),
    "t over the index": (frame().set_index(pd.date_range("2020", periods=8)), None, SECONDS),
    "polars": (
        pl.DataFrame({"a": Z[:, 0], "b": Z[:, 1], "when": list(LOCAL.to_pydatetime())}),
        "when",
        None,
    ),
}


@pytest.mark.parametrize("name", STAMPS)
def test_time_stamps(name):
    X, time, t = STAMPS[name]
    expected = kf().smooth(Z, t=SECONDS.astype(float)).mean
    assert np.array_equal(kf(time=time).fit(X, t=t).smooth(X, t=t).mean, expected)


def test_nanosecond_gaps_are_exact_at_a_late_date():
    stamps = (1_700_000_000_000_000_000 + SECONDS).astype("M8[ns]")
    for t in (stamps, list(pd.DatetimeIndex(stamps))):
        assert np.array_equal(kf().predict(Z, t=t), kf().predict(Z, t=SECONDS / 1e9))


def test_months_have_their_real_lengths():
    months = np.arange("2024-01", "2024-09", dtype="M8[M]")
    seconds = 86400.0 * np.cumsum([0, 31, 29, 31, 30, 31, 30, 31])
    assert np.array_equal(kf().predict(Z, t=months), kf().predict(Z, t=seconds))


@pytest.mark.parametrize("library", [pd, pl])
def test_columns_are_matched_by_name(library):
    columns = {"u0": U[:, 0], "b": Z[:, 1], "s": SECONDS, "a": Z[:, 0], "u1": U[:, 1]}
    X = library.DataFrame({**columns, "note": list("abcdefgh")})
    fitted = kf(DRIVEN, measurements=["a", "b"], inputs=["u0", "u1"], time="s").fit(X)
    expected = kf(DRIVEN).predict(Z, u=U, t=SECONDS)
    assert np.array_equal(fitted.predict(X[list(X.columns)[::-1]]), expected)
    plain = kf().fit(X[["a", "b"]])
    assert np.array_equal(plain.predict(X[["b", "a"]]), kf().predict(Z))
    with pytest.raises(ValueError, match=r"has the columns 'a', 's', but .* expecting 'a', 'b'"):
        plain.predict(X[["a", "s"]])


def test_to_frame_keeps_the_index():
    result = ek.KalmanFilter(Q=1.0, R=1.0).smooth(frame().set_index(LOCAL))
    table = result.to_frame()
    assert list(table) == ["a", "b", "a_std", "b_std"] and table.index.equals(LOCAL)
    assert np.array_equal(table, np.hstack([result.mean, result.std]))


class TestSeveralSeries:
    parts = (slice(0, 5), slice(5, 8))

    def alone(self, part):
        return kf(DRIVEN).smooth(GAPPY[part], u=U[part], t=SECONDS[part])

    def test_a_list(self):
        X, u, t = ([each[p] for p in self.parts] for each in (GAPPY, U, SECONDS))
        result = kf(DRIVEN).smooth(X, u=u, t=t)
        for mean, part in zip(result.mean, self.parts, strict=True):
            assert np.array_equal(mean, self.alone(part).mean)
        total = sum(self.alone(part).log_likelihood for part in self.parts)
        assert result.log_likelihood == pytest.approx(total)

    def test_an_array_with_shared_or_separate_inputs(self):
        X = np.stack([GAPPY, Z])
        shared = kf(DRIVEN).predict(X, u=U, t=SECONDS)
        separate = kf(DRIVEN).predict(X, u=np.stack([U, -U]), t=np.stack([SECONDS, 2 * SECONDS]))
        assert np.array_equal(shared[1], kf(DRIVEN).predict(Z, u=U, t=SECONDS))
        assert np.array_equal(separate[1], kf(DRIVEN).predict(Z, u=-U, t=2 * SECONDS))

    @pytest.mark.parametrize("as_index", [False, True])
    def test_a_column_of_interleaved_labels(self, as_index):
        order = [5, 0, 1, 6, 2, 7, 3, 4]
        X = frame(GAPPY, who=list("pppppqqq"), when=LOCAL).iloc[order]
        X = X.set_index(["who", "when"]) if as_index else X
        result = kf(DRIVEN, series="who", time="when").smooth(X, u=U[order])
        expected = np.vstack([self.alone(part).mean for part in self.parts])
        assert np.array_equal(result.mean, expected[order])
        assert result.to_frame().index.equals(X.index)

    def test_frames_in_a_list_are_matched_by_name(self):
        a, b = kf().predict([frame(), frame()[["b", "a"]]])
        assert np.array_equal(a, b)

    def test_frames_of_inputs_in_a_list_are_matched_by_name(self):
        a, b = kf(DRIVEN).predict([Z, Z], u=[frame(U), frame(U)[["b", "a"]]])
        assert np.array_equal(a, b)


def test_true_states_are_matched_by_name():
    fitted = kf(ek.LinearModel(S.F, S.H, states=["p", "q", "r"])).fit(Z)
    errors = fitted.predict(Z) - S.states
    y = pd.DataFrame({"r": S.states[:, 2], "p": S.states[:, 0]})
    assert_close(fitted.score(Z, y), -np.sqrt((errors[:, [0, 2]] ** 2).mean(axis=0)).mean())
    with pytest.raises(ValueError, match=r"y has the columns 'r', 'pp'.*'p', 'q', 'r'"):
        fitted.score(Z, y.rename(columns={"p": "pp"}))


def changed(values, index, value):
    values = np.array(values, dtype=float)
    values[index] = value
    return values


REFUSED = [
    ({"X": changed(Z, (3, 1), np.inf)}, "X is infinite at row 3, in measurement column 1"),
    ({"X": frame(changed(Z, (3, 1), -np.inf))}, "row 3, in measurement column 'b'"),
    ({"X": [Z, changed(Z, 2, np.inf)]}, "row 2 of series 1"),
    ({"X": frame(b=list("1234x678"))}, r"Column 'b' of X holds text \('x' at row 4\)"),
    ({"X": frame().astype({"a": str})}, "Column 'a' of X holds text"),
    ({"X": pl.DataFrame({"a": Z[:, 0], "b": list("12345678")})}, "Column 'b' of X holds text"),
    ({"X": Z.astype(str)}, "Column 0 of X holds text"),
    ({"X": Z * 1j}, "Complex data"),
    ({"X": frame(when=LOCAL)}, "Column 'when' of X holds dates.*time="),
    ({"X": np.zeros((0, 2))}, "X is empty"),
    ({"X": []}, "X is empty"),
    ({"X": frame().iloc[:0]}, "X is empty"),
    ({"X": [Z, Z[:0]]}, r"X\[1\] is empty"),
    ({"X": None}, "X is None"),
    ({"X": 3.0}, r"X has shape \(\)"),
    ({"X": "log.csv"}, "X must be an array or a data frame, not str"),
    ({"X": {"a": Z[:, 0]}}, "X must be an array or a data frame, not dict"),
    ({"X": pl.LazyFrame({"a": Z[:, 0]})}, "not LazyFrame"),
    ({"X": np.zeros((2, 2, 2, 2))}, r"X has shape \(2, 2, 2, 2\)"),
    ({"X": [[1.0, 2.0], [3.0]]}, "rows of X differ in length"),
    ({"X": [[[1.0, 2.0], [3.0]]]}, r"rows of X\[0\] differ in length"),
    ({"X": [Z, Z[:, :1]]}, r"X\[1\] has 1 features"),
    ({"X": Z.T}, "X has 8 measurement columns"),
    ({"X": frame()[["a", "a"]]}, "more than one column named 'a'"),
    ({"u": changed(U, (5, 0), np.inf), "model": DRIVEN}, "inputs u are NaN or infinite at row 5"),
    (
        {"X": frame(p=1.0, q=changed(U[:, 0], 5, np.inf)), "inputs": ["p", "q"], "model": DRIVEN},
        "at row 5, in input 'q'",
    ),
    ({"u": U[:7], "model": DRIVEN}, "u has 7 rows, but X calls for 8"),
    ({"u": U[:, 0], "model": DRIVEN}, r"B has shape \(3, 2\), but .* 1 input"),
    ({"u": U}, "the model takes none"),
    ({"t": changed(SECONDS, 4, 0)}, "Time runs backwards at row 4"),
    ({"t": SECONDS[::-1].astype(np.uint32)}, "Time runs backwards at row 1"),
    ({"t": LOCAL.tz_localize(None)}, "backwards at row 4.*daylight-saving"),
    ({"t": changed(SECONDS, 4, np.nan)}, "missing or infinite at row 4"),
    ({"t": DATES.where(SECONDS != 5400)}, "missing or infinite at row 4"),
    ({"t": SECONDS * 10**9 + 1_700_000_000 * 10**9}, "nanoseconds since 1970"),
    ({"t": (SECONDS + 1.7e9).astype(np.float32)}, "float32"),
    ({"t": np.ones((8, 2))}, "t must be one column"),
    ({"t": 0.1}, "t has shape .*dt"),
    ({"t": [*LOCAL.to_pydatetime()[:7], datetime.datetime(2024, 1, 1)]}, "time zone"),
    ({"t": [*NAIVE.to_pydatetime()[:7], "soon"]}, r"holds text \('soon' at row 7\)"),
    ({"X": frame(when=DATES.astype(str)), "time": "when"}, "Column 'when' of X holds text"),
    ({"X": frame(when=DATES.astype(str)).set_index("when")}, "index 'when' .* dates as text"),
    ({"X": frame().set_index(DATES.strftime("%d %b %Y %H:%M"))}, "index of X holds dates as text"),
    ({"X": frame(who=1, when=DATES).set_index(["who", "when"])}, "level 'when'.*time="),
    ({"X": frame(when=SECONDS), "time": "when", "t": SECONDS}, "t was given, but time='when'"),
    ({"X": frame(), "time": "when"}, "time names the column 'when', but X has only 'a', 'b'"),
    ({"time": "when"}, "X has no column names"),
    ({"time": 2}, "time gives column 2, but X has 2"),
    ({"X": frame(), "measurements": ["a", "a"]}, "measurements gives column 'a' of X twice"),
    ({"X": frame(who=[1, 1, None, 2, 2, 2, 2, 2]), "series": "who"}, "missing at row 2"),
    (
        {
            "X": frame(who=list("pqpqpqpq"), s=[0, 0, 1, 1, 2, 0, 3, 3]),
            "series": "who",
            "time": "s",
        },
        r"backwards at row 5 \(series 'q'\)",
    ),
]


@pytest.mark.parametrize(("case", "message"), REFUSED, ids=[m[:40] for _, m in REFUSED])
def test_is_refused(case, message):
    options = {name: value for name, value in case.items() if name not in ("X", "u", "t")}
    with pytest.raises(ValueError, match=message):
        kf(**options).fit(case.get("X", Z), u=case.get("u"), t=case.get("t"))


def test_a_sparse_matrix_is_refused():
    with pytest.raises(TypeError, match="dense data is required"):
        kf().fit(sparse.csr_array(Z))


def test_faults_are_found_beyond_the_first_block_of_rows():
    t = np.arange(40_000.0)
    with pytest.raises(ValueError, match="backwards at row 16384"):
        kf().filter(np.zeros((40_000, 2)), t=changed(t, 16384, 0))
    with pytest.raises(ValueError, match="infinite at row 39999"):
        kf().filter(changed(np.zeros((40_000, 2)), -1, np.inf))
