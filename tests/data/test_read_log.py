"""A log as people save it gives the clean table, or a message with the cause and the cure."""

import csv
import gzip
import io
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

import estimkit as ek

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
nan = np.nan


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("logs") / "log"

    def read(content, **options):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return ek.read_log(path, **options)

    return read


def clean(seed, n_rows):
    rng = np.random.default_rng(seed)
    minutes = np.cumsum(rng.integers(1, 3000, n_rows))
    when = pd.Timestamp("2024-02-13") + pd.to_timedelta(minutes, unit="min")
    level = np.where(rng.random(n_rows) < 0.2, nan, rng.normal(0, 3000, n_rows).round(2))
    level[-2:] = 1234.25, -0.5
    sites = rng.choice(["nörd", 'a "b"', "x, y; z", "two\nlines"], n_rows)
    columns = {"water level": level, "count": rng.integers(0, 10**7, n_rows) * 1.0, "site": sites}
    return pd.DataFrame(columns, when.as_unit("us").rename("time"))


DATES = ["%Y-%m-%d %H:%M", "%Y-%m-%dT%H:%M:%S", "%d/%m/%Y %H:%M", "%m/%d/%y %I:%M %p"]
DATES += ["%d.%m.%Y %H:%M:%S", "%Y/%m/%d %H:%M", "%d %b %Y %H:%M", "%B %d, %Y %H:%M"]
MARKS = [("", "."), (",", "."), ("", ","), (".", ","), ("\u00a0", ","), ("'", ".")]


@settings(max_examples=150)
@given(
    st.builds(clean, st.integers(0, 1000), st.integers(3, 25)),
    st.sampled_from(",;\t|"),
    st.sampled_from(DATES),
    st.sampled_from(MARKS),
    st.sampled_from(["-{}", "\u2212{}", "({})", "{}-"]),
    st.sampled_from(["", "NA", "n/a", "NaN", "#DIV/0!", "null"]),
    st.sampled_from([[], [["Report"], []], [["# by: logger 7"]], [["Rate", "5"], ["Rows", "9"]]]),
    st.sampled_from([[], [["", "(m)", "-", ""]], [[]]]),
    st.sampled_from([[], [[], []], [["", "", "", ""]], [["Total", "1", "2", ""]], [["The end"]]]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    st.sampled_from(["", " "]),
)
def test_any_ordinary_spelling_gives_the_clean_table(
    read, table, sep, dates, marks, minus, blank, above, units, below, encoding, end, quoting, pad
):
    def spell(value):
        text = f"{abs(value):,.2f}".translate(str.maketrans({",": marks[0], ".": marks[1]}))
        return blank if np.isnan(value) else minus.format(text) if value < 0 else text

    rows = [[f"{t:{dates}}", spell(a), spell(b), c] for t, a, b, c in table.itertuples()]
    rows = [[pad + cell + pad for cell in row] for row in [["time", *table], *rows]]
    text = io.StringIO()
    writer = csv.writer(text, delimiter=sep, quoting=quoting, lineterminator="\n")
    writer.writerows([*above, rows[0], *units, *rows[1:], *below])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = read(text.getvalue().replace("\n", end).encode(encoding))
    assert_frame_equal(found, table, check_exact=True)
    assert len(caught) == bool(below and any(below[0]))


@settings(max_examples=150)
@given(st.text('01,,;.-:/\n\n\n "#ae\t', max_size=60))
def test_nothing_but_a_value_error_is_raised(read, text):
    with warnings.catch_warnings(action="ignore"):
        try:
            assert isinstance(read(text), pd.DataFrame)
        except ValueError as error:
            assert "log: " in str(error)


@pytest.mark.parametrize("kind", ["xlsx", "parquet", "csv.gz"])
def test_other_formats(kind, tmp_path):
    table, path = clean(0, 20), tmp_path / f"log.{kind}"
    if kind == "xlsx":
        with pd.ExcelWriter(path) as book:
            pd.DataFrame({"notes": ["see the next sheet"]}).to_excel(book, index=False)
            table.to_excel(book, sheet_name="data", startrow=2, startcol=1)
    else:
        table.to_parquet(path) if kind == "parquet" else table.to_csv(path)
    assert_frame_equal(ek.read_log(path), table, check_exact=True)


def test_a_workbook_of_several_tables_needs_its_sheet(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "log.xlsx") as book:
        for name in "ab":
            pd.DataFrame({name: [1.234, "2,5", 3]}).to_excel(book, sheet_name=name, index=False)
    with pytest.raises(ValueError, match=r"'a', 'b' all hold tables.*sheet="):
        ek.read_log(path)
    for sheet in ("b", 1):
        assert ek.read_log(path, sheet=sheet)["b"].tolist() == [1.234, 2.5, 3]


TABLES = [
    ("0,1.5\n1,2\n", {}, {"column 1": [0, 1], "column 2": [1.5, 2]}),
    ("# t x\n0  1.5\n  1 2e3\n", {}, {"t": [0, 1], "x": [1.5, 2000]}),
    ("level\n12,5\n13\n1 200,25\n", {}, {"level": [12.5, 13, 1200.25]}),
    ("a,b\n1,2\n,\n\n3,\n", {}, {"a": [1, nan, 3], "b": [2, nan, nan]}),
    ("a,b\nNA,NA\n1,2\na,b\n3,4\n", {}, {"a": [nan, 1, 3], "b": [nan, 2, 4]}),
    ("t,1,2\n0,5,6\n1,7,8\n", {}, {"t": [0, 1], "1": [5, 7], "2": [6, 8]}),
    ("t,x\ns,m/s\n0,1.234\n1,2.345\n", {}, {"t": [0, 1], "x": [1.234, 2.345]}),
    ("sep=;\nx;x\n$1.50;5%\n$2;7 %\n", {}, {"x": [1.5, 2], "x (2)": [5, 7]}),
    ('a,b\n"1,234",0.5\n12,1\n', {}, {"a": [1234, 12], "b": [0.5, 1]}),
    ("a;b\n1,234;1\n12;1\n", {"decimal": ","}, {"a": [1.234, 12], "b": [1, 1]}),
    (
        "a,b\n-999.0,1\nerr,2\n3,4\n",
        {"missing": [-999, "ERR"]},
        {"a": [nan, nan, 3], "b": [1, 2, 4]},
    ),
    (
        "id,x,y\n07,1,?!\n8,2,3\n9,3,4\n",
        {"text": "ID", "columns": "x"},
        {"id": ["07", "8", "9"], "x": [1, 2, 3]},
    ),
    ("t,x,c\n1,-5.5 m/s,3A\n2,6 m/s,4A\n", {}, {"t": [1, 2], "x": [-5.5, 6], "c": ["3A", "4A"]}),
    ("t;x\n1;21,5°C\n2;-\n3;22°C\n", {}, {"t": [1, 2, 3], "x": [21.5, nan, 22]}),
    ("id,x\n#1,1\n#2,2\n", {}, {"id": ["#1", "#2"], "x": [1, 2]}),
    ("9,9\n1,2\n3,4\n", {"header": 2}, {"1": [3], "2": [4]}),
    ("größe,x\n1,2\n".encode("cp1252"), {"encoding": "cp1252"}, {"größe": [1], "x": [2]}),
]


@pytest.mark.parametrize(("text", "options", "expected"), TABLES)
def test_layouts_and_numbers(read, text, options, expected):
    assert_frame_equal(read(text, **options), pd.DataFrame(expected), check_dtype=False)


TIMES = [
    ("date,x\n03/04/2024,1\n", {"dayfirst": True}, "2024-04-03"),
    ("date,x\n03/04/2024,1\n", {"dayfirst": False}, "2024-03-04"),
    ("date,x\n03.04.2024,1\n", {}, "2024-04-03"),
    ("date,x\n2024-04,1\n", {}, "2024-04-01"),
    ("date,x\nApril 2024,1\n", {}, "2024-04-01"),
    ("date,x\n2024Q2,1\n", {}, "2024-04-01"),
    ("date,x\n3-Apr-24,1\n", {}, "2024-04-03"),
    ("date,x\nApr-24,1\n", {"date_format": "%b-%y"}, "2024-04-01"),
    ("date,x\n20240403,1\n", {}, "2024-04-03"),
    ("date,x\n45385.5,1\n", {}, "2024-04-03 12:00"),
    ("time,x\n45385.5,1\n", {"date_format": "excel"}, "2024-04-03 12:00"),
    ("timestamp,x\n1712145600250,1\n", {}, "2024-04-03 12:00:00.25"),
    ("time,x\n1712145600000000001,1\n", {}, "2024-04-03 12:00:00.000000001"),
    ("Date;Time;x\n13/04/2024;12:30:01,5;1\n", {}, "2024-04-13 12:30:01.5"),
    ("x,at\n1,2024-04-03T14:00+02:00\n2,2024-12-01T00:00Z\n", {}, "2024-04-03 12:00Z"),
]


@pytest.mark.parametrize(("text", "options", "expected"), TIMES)
def test_times(read, text, options, expected):
    table = read(text, **options)
    assert table.index[0] == pd.Timestamp(expected) and list(table) == ["x"]


def test_times_of_day_are_durations(read):
    assert read("t,x\n8:00,1\n08:00:01.5,2\n").index.total_seconds().tolist() == [28800, 28801.5]


REFUSED = [
    ("date,x\n03/04/2024,1\n05/04/2024,2\n", "'03/04/2024' at line 2.*dayfirst="),
    ("date,x\n13/04/2024,1\n04/14/2024,2\n", "line 2.*day first.*line 3.*its month"),
    ("date,x\n24-03-01,1\n24-03-02,2\n", "which part is the year.*date_format="),
    ("date,x\n2024-02-28,1\n2024-02-30,2\n", "'2024-02-30' at line 3.*not a date"),
    ("date,x\n2024-02-01,1\nsoon,2\n2024-02-03,2\n", "'soon' at line 3.*not a date"),
    ("t,x\n2024-02-01 10:00Z,1\n2024-02-01 11:00,2\n", "line 3.*has no time zone"),
    ("t,x\n2024-02-01 10:00 EST,1\n", "by letters"),
    ('Title\n\nt,x\n1,12\n2,"1,234"\n', "'1,234' at line 5, in column 'x'.*decimal="),
    ("t;x\n1;1.234\n2;12\n", "'1.234' at line 2.*decimal="),
    ("t;x\n1;1.5\n2;2,5\n3;1.25\n", "'2,5' at line 3.*not a number"),
    ('a,x\n"p\nq",1\nr,2\ns,<5\nt,4\n', "'<5' at line 5.*missing="),
    ("t,x\n1,2\n2,1,234\n3,4\n", "3 cells at line 3, but 2 columns"),
    ("t,x\n" + "1,2\n" * 500 + "2,1,2,3\n", "4 cells at line 502"),
    ('t,x\n1,2\n2,"3\n4,5\n', "quote at line 3"),
    ("t,x\n1,5 m\n2,6 m\n3,70 cm\n", "'70 cm' at line 4.*not a number"),
    ("x\n$1\n€2\n", "both"),
    ("", "empty"),
    ("t,x\n", "no rows"),
    (bytes(range(256)), "not CSV"),
    (b"PK\x03\x04 cut short", "not a workbook"),
    (gzip.compress(b"t,x\n1,2\n")[:-9], "damaged"),
]


@pytest.mark.parametrize(("text", "message"), REFUSED, ids=[m for _, m in REFUSED])
def test_is_refused(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


@pytest.mark.parametrize("row", ["#1,5", "# a pause", ",5"])
def test_no_row_is_left_out_in_silence(read, row):
    with pytest.warns(UserWarning, match="Left out line 3"):
        assert read(f"t,x\n0,1\n{row}\n2,3\n3,4\n4,5\n")["x"].tolist() == [1, 3, 4, 5]


def test_options_are_checked(read):
    wrong = {"time": "no", "sheet": 0, "decimal": ";", "sep": "ab", "header": 0, "encoding": "no"}
    for name, value in wrong.items():
        with pytest.raises(ValueError, match=name):
            read("t,x\n0,1\n", **{name: value})
