"""Tables that could pass for something else, each with the value that its author meant."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import xlsxwriter
from numpy.testing import assert_array_equal
from pyarrow import parquet

from kalmanlib._errors import InputError, KalmanlibWarning
from kalmanlib._files.output import write_table
from kalmanlib._files.tables import read_table
from kalmanlib._input.calendar import canonical
from tests.files.r_format import data_frame, numbers, rds, words

HOURS = "time,y\n2024-07-01 12:00,1\n2024-07-01 13:00,2\n2024-07-01 14:00,4\n"


def down(times, name="period"):
    return f"{name};y\n" + "".join(f"{time};{k * k % 7}\n" for k, time in enumerate(times))


def across(times):
    return f"country;{';'.join(times)}\nChile;{';'.join(str(k % 7) for k in range(len(times)))}\n"


@pytest.mark.parametrize(
    ("zone", "utc"),
    [
        ("GMT+2", "10:00"),
        ("utc-3", "15:00"),
        ("+05:30", "06:30"),
        ("UTC+0545", "06:15"),
        ("Etc/GMT+2", "14:00"),
        ("new york", "16:00"),
        ("europe/lisbon", "11:00"),
    ],
)
def test_zones_and_offsets(read, zone, utc):
    assert read(HOURS, timezone=zone).index[0] == pd.Timestamp(f"2024-07-01 {utc}Z")


@pytest.mark.parametrize(
    ("zone", "candidate"),
    [("WEST", "Europe/Lisbon"), ("CEST", "Europe/Berlin"), ("IST", "Asia/Kolkata")],
)
def test_an_abbreviation_is_refused_with_its_candidates(read, zone, candidate):
    with pytest.raises(InputError, match=candidate):
        read(HOURS, timezone=zone)


@pytest.mark.parametrize("layout", [down, across])
@pytest.mark.parametrize("form", ["{}-{:02}", "{}/{:02}", "FY{}/{:02}", "{0}/{2}", "{}\u2013{:02}"])
@pytest.mark.parametrize("first", [1995, 2000, 2008])
def test_fiscal_years(read, layout, form, first):
    years = list(range(first, first + 12))
    with pytest.warns(KalmanlibWarning) as caught:
        frame = read(layout([form.format(year, (year + 1) % 100, year + 1) for year in years]))
    assert list(frame.index) == years
    assert f"fiscal year that starts in {first}" in str(caught[-1].message)


def test_fiscal_years_and_months_are_told_apart(read):
    months = ["2008-09", "2008-10", "2008-11"]
    assert list(read(down(months)).index.astype(str)) == months
    with pytest.raises(InputError, match="'2002-05' is not a fiscal year"):
        read(down(["2000-01", "2001-02", "2002-05", "2003-04"]))
    labels = pd.Index(["2000-01", "2001-02", "2002-03"])
    assert canonical(labels).equals(labels)


@pytest.mark.parametrize("layout", [down, across, lambda times: down(times, "ym")])
@pytest.mark.parametrize(
    ("spell", "freq"),
    [
        (lambda p: f"{p.year}.{p.month:02}", "M"),
        (lambda p: f"{p.year},{p.month:02}", "M"),
        (lambda p: f"{p.year}.{p.month:02}".rstrip("0"), "M"),
        (lambda p: f"{p.year}.{p.month}", "M"),
        (lambda p: f"{p.year}.{p.quarter}", "Q"),
    ],
)
def test_a_month_or_quarter_after_a_decimal_mark(read, layout, spell, freq):
    periods = pd.period_range("2020-01", "2021-12", freq=freq)
    with pytest.warns(KalmanlibWarning):
        assert read(layout(list(map(spell, periods)))).index.equals(periods)


@pytest.mark.parametrize("step", [0.01, 0.1, 0.25])
def test_fractions_of_a_year_stay_numbers(read, step):
    times = np.round(2020 + step * np.arange(1, 30), 2)
    assert_array_equal(read(down(times, "time")).index, times)


@pytest.mark.parametrize(
    "second",
    [
        "country,2003,2004,2005",
        "\ncountry,2003",
        ",1990,1991,1992",
        "Imports,2003,2004,2005",
        "\nImports,1990,1991,1992",
        "Imports,2003Q1,2003Q2,2003Q3",
    ],
)
def test_a_second_block_of_other_periods_is_refused(read, second):
    with pytest.raises(InputError, match="a second header"):
        read(f"country,2000,2001,2002\nChile,1,2,3\nPeru,4,5,6\n{second}\nChile,7,8,9\n")


def test_a_repeated_header_is_no_series_but_numbers_near_2000_are(read):
    header = "country,2000,2001,2002\n"
    with pytest.warns(KalmanlibWarning):
        frame = read(f"{header}Chile,1,2,3\n{header}Peru,4,5,6\nCuba,1990,1991,1992\n")
    assert frame.loc[2001].to_dict() == {"Chile": 2, "Peru": 5, "Cuba": 1991}


def test_a_total_among_series_is_left_out_unless_asked_for(read):
    text = "country,2000,2001,2002\nChile,1,2,3\nPeru,4,5,6\nTotal,5,7,9\n"
    with pytest.warns(KalmanlibWarning) as caught:
        assert list(read(text)) == ["Chile", "Peru"]
        assert read(text, columns="Total")["Total"].tolist() == [5, 7, 9]
    assert "left out 'Total'" in str(caught[1].message)


def doubled(path, results):
    with xlsxwriter.Workbook(path) as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, ["x", "twice"])
        for row, result in enumerate(results, 1):
            sheet.write(row, 0, row - 1)
            sheet.write_formula(row, 1, f"=A{row + 1}*2", None, result)
    return path


def test_the_zeros_that_xlsxwriter_stores_are_no_results(tmp_path):
    with pytest.raises(InputError, match=r"row 2: the formula '=A2\*2' has no stored result"):
        read_table(doubled(tmp_path / "a.xlsx", [0, 0, 0]))
    with pytest.warns(KalmanlibWarning, match="column B store 0"):
        assert read_table(doubled(tmp_path / "b.xlsx", [0, 2, 4]))["twice"].tolist() == [0, 2, 4]


@pytest.mark.parametrize("tzone", [{"tzone": words("")}, {}])
def test_r_times_without_a_zone_are_local(read, monkeypatch, tzone):
    days = pd.date_range("2020-01-01", periods=3, tz="Europe/Berlin")
    times = numbers(*(day.timestamp() for day in days), class_=words("POSIXct", "POSIXt"), **tzone)
    content = rds(data_frame(time=times, y=numbers(5, 7, 6)))
    for zone, hour in (("Europe/Berlin", 0), ("UTC", 23)):
        monkeypatch.setenv("TZ", zone)
        with pytest.warns(KalmanlibWarning, match=f"assumed to be {zone}.*--timezone"):
            assert read(content, "a.rds").index[0].hour == hour
    assert str(read(content, "a.rds", timezone="Europe/Berlin").index[0]) == str(days[0])


@pytest.mark.parametrize("through_pandas", [False, True])
def test_parquet_with_nested_and_half_precision_columns(tmp_path, through_pandas):
    table = pa.table(
        {
            "list": [[1, 2], [], None],
            "map": pa.array([[("a", 1)], [], None], pa.map_(pa.string(), pa.int8())),
            "struct": [{"a": [1, 2]}, {"a": []}, None],
            "half": pa.array(np.float16([0.5, 0, 2]), mask=np.array([False, True, False])),
            "y": [1.5, 2.5, 4.0],
        }
    )
    path = tmp_path / "a.parquet"
    if through_pandas:
        table.to_pandas(types_mapper=pd.ArrowDtype).to_parquet(path)
    else:
        parquet.write_table(table, path)
    assert read_table(path, columns=5)["y"].tolist() == [1.5, 2.5, 4]
    with pytest.warns(KalmanlibWarning, match="left out 'list', 'map', 'struct'"):
        assert_array_equal(read_table(path)["half"], [0.5, np.nan, 2])


def test_the_columns_of_an_output_have_distinct_names(tmp_path):
    index = pd.MultiIndex.from_tuples([("a", "b", 1)], names=["signal", "t", None])
    with pytest.warns(KalmanlibWarning, match="written as 'input_"):
        write_table(pd.DataFrame({"signal": [2.5]}, index), tmp_path / "out.csv")
    assert (tmp_path / "out.csv").read_text() == "input_signal,input_t,t,signal\na,b,1,2.5\n"


def test_filling_has_a_limit(read):
    with pytest.raises(InputError, match="the limit is 1,000,000"):
        read(down([*range(20), 5 * 10**7], "t"), spacing="fill")


def test_a_header_of_years_is_not_taken_for_data_in_silence(read):
    with pytest.raises(InputError, match="no rows of numbers below the years in row 1"):
        read("country,2018,2019,2020\n")
    text = "2018,2019,2020\n1.5,2.5,3.5\n4.5,5.5,6.5\n"
    with pytest.warns(KalmanlibWarning, match="row 1 was read as data"):
        assert len(read(text)) == 3
    assert read(text, header=True)["2019"].tolist() == [2.5, 5.5]
