"""Text files: layouts, encodings and spellings of numbers. Any unexpected warning fails."""

import io
import sys
import warnings

import click
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from kalmanlib._cli.inputs import READING_KEYWORDS, reading_options
from kalmanlib._errors import InputError, KalmanlibWarning
from kalmanlib._files.tables import read_table

CLEAN = "year,flow\n2001,1120.5\n2002,\n2003,-963\n"
EXPECTED = pd.DataFrame(
    {"flow": [1120.5, np.nan, -963]}, index=pd.Index([2001, 2002, 2003], name="year")
)
QUICK = settings(
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=150,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.rstrip(),
        *(CLEAN.encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")),
        *(CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n", "\n\n", ",,\n", "\n,\n")),
        *(CLEAN.replace(",", mark) for mark in ("\t", ";", "|", " , ", ",\u00a0")),
        *(CLEAN.replace("2002,", f"2002,{gap}") for gap in ("NA", "NaN", "#N/A", ".", '""')),
        *(CLEAN.replace("-963", x) for x in ("(963)", "\u2212963", "963-", "-9.63D2", "-$963")),
        *(CLEAN.replace("1120.5", x) for x in ('"1,120.5"', "1 120.5", "1'120.5", "+1.1205e3")),
        "year;flow\n2001;1.120,5\n2002;\n2003;-963\n",
        "sep=;\nyear;flow\n2001;1120,5\n2002;\n2003;-963\n",
        "year  flow\n2001\t\t1120.5\n 2002 NA\n2003   -963\n",
        "year flow\n2001 1120,5\n2002 NA\n2003 -963\n",
        '"","year","flow"\n"1",2001,1120.5\n"2",2002,NA\n"3",2003,-963\n',
        '"year" "flow"\n"1" 2001 1120.5\n"2" 2002 NA\n"3" 2003 -963\n',
        '# a, "comment\n' + CLEAN.replace("2003", "# another\n2003"),
        "Flow of a river, 2001 to 2003\n\n" + CLEAN,
        "Report\nExported,2024-01-05\n\n" + CLEAN,
        "2024\n" + CLEAN,
        CLEAN.replace("flow\n", "flow\n,-\n"),
        CLEAN.replace("-963", "\uff0d\uff19\uff16\uff13"),
        ",,\n" + "".join(f",{line}\n" for line in CLEAN.splitlines()),
    ],
)
def test_same_as_the_clean_file(read, content):
    pd.testing.assert_frame_equal(read(content), EXPECTED)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN + "Total,157.5\n", "left out row 5, 'Total'"),
        (CLEAN + "\nSource: a gauge\n", "left out row 6"),
        (CLEAN.replace("flow\n", "flow\n(a),(m3)\n"), "left out row 2"),
        (CLEAN.replace("2002,", "2002"), "end early, first row 3"),
        (("Débit\n" + CLEAN).encode("cp1252"), "Windows-1252"),
        ("year,flow,note\n2001,1120.5,a b\n2002,,c\n2003,-963,\n", "left out 'note'"),
    ],
)
def test_repairs_are_told(read, content, message):
    with pytest.warns(KalmanlibWarning, match=message):
        pd.testing.assert_frame_equal(read(content), EXPECTED)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("-963", "oops"), "row 4, column 'flow': 'oops' is not a number"),
        (CLEAN.replace("1120.5", "oops"), "row 2, column 'flow': 'oops'"),
        ("1,oops\n2,5.5\n3,6.5\n4,7.5\n", "row 1, .*'oops'"),
        ("y\n#DIV/0!\n1\n2\n", "row 2, .*DIV.*--skip"),
        ("y\n1\n2\noops\n", "row 4, .*'oops'"),
        ("# note\n\n" + CLEAN.replace("-963", "1_000"), "row 6, .*'1_000'"),
        (CLEAN.replace("-963", "inf"), "row 4.*not finite"),
        (CLEAN.replace("-963", "1e400"), "row 4.*not finite"),
        (CLEAN.replace("-963", "9,63"), "row 4: 3 cells"),
        (CLEAN.replace("-963", '"9,63"'), "--decimal"),
        (CLEAN.replace("-963", "5%"), "row 2.*% sign"),
        (CLEAN.replace("2002,", '2002,"1'), "row 3: a quote"),
        (CLEAN.replace("2002,", ",5"), "row 3.*no time"),
        ("1 2.5 3\n2 4.5\n3 5.5 6\n", "row 2: 2 cells"),
        ("t;y\n1;1.120\n2;963\n", "row 2.*ambiguous.*--decimal"),
        ("t\ty\n1\t1,120\n2\t963\n", "ambiguous"),
        ("a,a\n5,2\n3,4\n", "two columns are named 'a'"),
        ("", "no data"),
        ("year,flow\n", "no rows"),
        ("a,b\nc,d\n", "no column holds numbers"),
        (b"\x89PNG\0\0\x01", "not a text file"),
        (b"\xd0\xcf\x11\xe0", "xls"),
        (b"PK\x03\x04 broken", "not a readable xlsx"),
    ],
)
def test_refusals_name_the_cause(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


@pytest.mark.parametrize(
    ("content", "options", "values"),
    [
        ("t;y\n1;1.120\n2;963\n", {"decimal": ","}, [1120, 963]),
        ("t;y\n1;1.120\n2;963\n", {"decimal": "."}, [1.12, 963]),
        ("t;y;z\n1;1.120;0,5\n2;963;1\n", {"columns": "y"}, [1120, 963]),
        ("y\n1,5\n7,25\n", {}, [1.5, 7.25]),
        ("1,5\n7\n3,25\n", {}, [1.5, 7, 3.25]),
        ("1,5\n7,25\n", {"decimal": ","}, [1.5, 7.25]),
        ("river flow\n1 250\n963\n", {"separator": "none"}, [1250, 963]),
        ("y\n1\n\n3\n\n\n", {"blank_rows": "gap"}, [1, np.nan, 3]),
        ("y\n1\n\n3\n", {"blank_rows": "skip"}, [1, 3]),
        ("y\n1\n-999.00\n?!\n", {"missing": [-999, "?!"]}, [1, np.nan, np.nan]),
        ("y\nNA\n1e200\n5e-324\n", {}, [np.nan, 1e200, 5e-324]),
        ("0\n7\n8\n", {"header": True}, [7, 8]),
        ("0\n7\n8\n", {"skip": 1}, [7, 8]),
        (",0\n0,7\n1,8\n", {}, [7, 8]),
        ("year,1\n2001,7\n2002,8\n", {}, [7, 8]),
        ("time\n5\n3\n", {}, [5, 3]),
        ("a:b\n1:7\n2:8\n", {"separator": ":", "index": "a"}, [7, 8]),
        ("сток\n5\n".encode("cp1251"), {"encoding": "cp1251", "columns": "сток"}, [5]),
    ],
)
def test_one_column_of_values(read, content, options, values):
    assert_array_equal(read(content, **options), np.array(values)[:, None])


@pytest.mark.parametrize(
    ("content", "message", "values"),
    [
        ("y\n1\n\n3\n", "blank row.*row 3", [[1], [np.nan], [3]]),
        ('t,y\n1,"1,120"\n2,963\n', "thousands", [[1120], [963]]),
        ("t;y\n1;1,120\n2;963\n", "a fraction", [[1.12], [963]]),
        ("7,5\n3,25\n", "two columns", [[7, 5], [3, 25]]),
        ("river flow\noops\n1\n2\n", "left out row 1", [[1], [2]]),
        ("y\n5%\n7.5%\n", "per cent", [[5], [7.5]]),
        ("0.5 7\n1.0 3\n1.5 4\n", "taken as the time", [[7], [3], [4]]),
    ],
)
def test_doubtful_readings_are_told(read, content, message, values):
    with pytest.warns(KalmanlibWarning, match=message):
        assert_array_equal(read(content), values)


def test_without_a_header_only_a_counter_is_the_time(read):
    timed = read("1 5.5\n2 3.5\n3 4\n", "series.dat")
    assert timed.to_dict() == {"y": {1: 5.5, 2: 3.5, 3: 4}}
    untimed = read("4 5.5\n2 3.5\n3 4\n")
    assert list(untimed) == ["y1", "y2"]
    pd.testing.assert_index_equal(untimed.index, pd.RangeIndex(1, 4, name="t"), exact=True)
    assert read("1 5.5\n2 3.5\n3 4\n", index="none").shape == (3, 2)


def test_choosing_columns(read):
    content = 'year,low,high,"a,b"\n2001,1,2,3\n2002,4,5,6\n'
    for columns in ("high,low", ["high", "low"], [3, "2"], ("HIGH, low",)):
        assert list(read(content, columns=columns)) == ["high", "low"]
    assert list(read(content, columns="a,b")) == ["a,b"]
    with pytest.raises(InputError, match="did you mean 'high'"):
        read(content, columns="hihg")


def test_standard_input_and_missing_files(monkeypatch, tmp_path):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(CLEAN.encode())))
    pd.testing.assert_frame_equal(read_table("-"), EXPECTED)
    with pytest.raises(InputError, match=r"cannot read .*absent"):
        read_table(tmp_path / "absent.csv")


def test_a_late_stray_word_has_the_right_row(read):
    lines = [f"{t},0.12345678901234567" for t in range(70_000)]
    lines[69_000] = "69000,x"
    with pytest.raises(InputError, match="row 69002,"):
        read("t,y\n" + "\n".join(lines))


def test_command_line_options_go_straight_in(read):
    seen = {}
    command = click.command()(reading_options(lambda **options: seen.update(options)))
    CliRunner().invoke(command, ["--columns", "c,a", "--columns", "b", "--decimal", ","])
    assert set(seen) == set(READING_KEYWORDS)
    assert seen.pop("exog") == ()  # in Python, regressors are columns like any other
    assert read("a;b;c\n1,5;2;3\n", **seen).to_numpy().tolist() == [[3, 1.5, 2]]


@pytest.mark.filterwarnings("ignore:.*if it marks a gap")
@QUICK
@given(
    st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1, max_size=8),
    st.sampled_from([",.", ";,", "\t.", " ."]),
)
def test_floats_are_read_exactly(read, values, marks):
    separator, decimal = marks
    rows = [f"{t}{separator}{v!r}".replace(".", decimal) for t, v in enumerate([*values, 0.5])]
    assert read("\n".join([f"t{separator}y", *rows]))["y"].tolist() == [*values, 0.5]


PIECES = [*'\n\n\n\n,,,;\t "#.-e%()é', *"0112379", "t", "year", "month", "NA", "Jan", "Total"]
PIECES += ["2020-01-05", "01/02/03", "2020Q1", "10:30", "1e300", "Z", "+01:00", "20200105"]


@settings(QUICK, max_examples=600)
@given(st.lists(st.sampled_from(PIECES), max_size=30))
def test_any_text_gives_a_table_or_our_error(read, pieces):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", KalmanlibWarning)
        try:
            frame = read("".join(pieces))
        except InputError:
            return
    assert frame.size and (frame.dtypes == np.float64).all()
