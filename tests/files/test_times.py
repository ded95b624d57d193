"""Dates, their order and spacing, and the labels of a forecast."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from kalmanlib._errors import InputError, KalmanlibWarning
from kalmanlib._input.calendar import extend_index


def table(times, name="date"):
    return f"{name},y\n" + "".join(f'"{time}",{i}.5\n' for i, time in enumerate(times))


@pytest.mark.parametrize(
    "form",
    [
        *("%Y-%m-%d", "%Y/%m/%d", "%Y%m%d", "%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y", "%m/%d/%y"),
        *("%d-%b-%Y", "%d %B %Y", "%b %d, %Y", "%A, %B %d, %Y", "%d%b%Y", "%Y年%m月%d日"),
        *("%Y-%m-%dT%H:%M:%S", "%d.%m.%Y %H:%M", "%m/%d/%Y %I:%M:%S %p", "%Y-%m-%d %H:%M:%S.%f"),
    ],
)
def test_date_spellings(read, form):
    days = pd.date_range("1999-12-29", periods=6)
    assert list(read(table(days.strftime(form))).index) == list(days)


@pytest.mark.parametrize("form", ["%Y-%m", "%Y%m", "%m/%Y", "%b %Y", "%b-%y", "%YM%m", "%Y %B"])
def test_month_spellings(read, form):
    months = pd.period_range("1968-11", "1970-02", freq="M", name="date")
    pd.testing.assert_index_equal(read(table(months.strftime(form))).index, months)


def test_times_spread_over_columns(read):
    def labels(content):
        return [str(time) for time in read(content).index]

    assert labels("year,month,y\n2019,12,5\n2020,1,6\n") == ["2019-12", "2020-01"]
    assert labels("year,quarter,y\n2019,Q4,5\n2020,Q1,6\n") == ["2019Q4", "2020Q1"]
    assert labels("2020-01-05 23:00 5\n2020-01-06 0:00 6\n")[0] == "2020-01-05 23:00:00"


def test_no_part_of_the_time_is_filtered(read):
    with pytest.warns(KalmanlibWarning, match="left out 'year'"):
        assert list(read("date,year,y\n2020-01-05,2020,5\n2020-01-06,2020,6\n")) == ["y"]
    assert list(read("date,time\n2020-01-05,9.5\n2020-01-06,9.75\n")) == ["time"]
    with pytest.raises(InputError, match=r"row 3.*no time"):
        read("date,time,y\n2020-01-05,10:00,5\n2020-01-06,,6\n")


def test_day_or_month_first(read):
    content = table(["01/02/2020", "01/03/2020", "01/04/2020"])
    with pytest.raises(InputError, match=r"row 2.*--date-order dmy or mdy"):
        read(content)
    assert read(content, date_order="dmy").index[-1] == pd.Timestamp("2020-04-01")
    assert read(content, date_order="mdy").index[-1] == pd.Timestamp("2020-01-04")
    months = pd.date_range("2020-01-01", periods=14, freq="MS")
    with pytest.warns(KalmanlibWarning, match="evenly"):
        assert list(read(table(months.strftime("%m/%d/%Y"))).index) == list(months)


FREQUENCIES = ["D", "B", "W", "28D", "MS", "ME", "BMS", "BME", "QS", "QE", "YS", "YE", "h", "250ms"]
CALENDARS = [
    *(pd.date_range("2019-11-01", periods=16, freq=freq) for freq in FREQUENCIES),
    pd.date_range("2021-03-27 20:00", periods=16, freq="h", tz="Europe/Berlin"),
    pd.period_range("2019Q3", periods=16, freq="Q"),
    pd.Index(range(1900, 1980, 5)),
    pd.Index(np.arange(16) / 10),
]


@pytest.mark.parametrize("times", CALENDARS)
def test_missing_rows_become_gaps(read, times):
    assert list(read(table(times)).index) == list(times)
    with pytest.warns(KalmanlibWarning, match="inserted 2 missing"):
        frame = read(table(times.delete([3, 4])))
    assert list(frame.index) == list(times)
    assert_array_equal(frame["y"].iloc[:6], [0.5, 1.5, 2.5, np.nan, np.nan, 3.5])


@pytest.mark.parametrize("times", CALENDARS)
def test_extend_index_goes_on_as_the_calendar_does(times):
    known = pd.Index(list(times[:11]), name="when")
    ahead = extend_index(known, 5)
    assert list(ahead) == list(times[11:]) and ahead.name == "when"


def test_extend_index_without_an_even_step():
    assert list(extend_index(pd.RangeIndex(1, 2), 2)) == [2, 3]
    assert list(extend_index(pd.Index([0, 3, 7, 12]), 2)) == [16, 20]
    assert list(extend_index(pd.Index(["a", "b"]), 2)) == ["+1", "+2"]
    days = pd.to_datetime(["2020-01-01", "2020-01-04", "2020-01-08", "2020-01-13"])
    assert list(extend_index(days, 2).day) == [17, 21]


def test_rounded_fractions_of_a_year_are_even(read):
    assert len(read(table(np.round(1990 + np.arange(30) / 12, 3), "time"))) == 30


@pytest.mark.parametrize(
    ("times", "message", "values"),
    [
        ([3, 2, 1], "latest row comes first", [2.5, 1.5, 0.5]),
        ([1, 3, 2], r"row 4 \(2\) is out of order", [0.5, 2.5, 1.5]),
        ([0, 3, 7], "unevenly spaced", [0.5, 1.5, 2.5]),
        (["spring", "fall"], "not checked", [0.5, 1.5]),
    ],
)
def test_disorder_is_told(read, times, message, values):
    with pytest.warns(KalmanlibWarning, match=message):
        assert read(table(times))["y"].tolist() == values


@pytest.mark.parametrize(
    ("times", "message"),
    [
        ([1, 2, 2], "rows 3 and 4 have the same date"),
        ([2001, 2002, 2003, 20040000000], r"row 5.*too many"),
        (["2020-01-01", "2020-01-02", "2020-01-03", "2202-01-04"], r"row 5.*--spacing fill"),
        (["2021-02-27", "2021-02-28", "2021-02-29"], "row 4.*not a date"),
        (["2021-02-27", "soon", "2021-02-28"], "row 3.*not a date"),
        ([2001, "soon", 2003], "row 3.*not a number"),
        (["2020-01-01T10:00Z", "2020-01-01T11:00"], "row 3.*no time zone"),
    ],
)
def test_bad_times_are_refused(read, times, message):
    with pytest.raises(InputError, match=message):
        read(table(times))


def test_spacing_option(read):
    assert list(read(table([5, 2, 2]), spacing="ignore").index) == [5, 2, 2]
    with pytest.warns(KalmanlibWarning, match="inserted 996"):
        assert len(read(table([1, 2, 3, 1000]), spacing="fill")) == 1000


def test_spreadsheet_day_numbers(read):
    with pytest.warns(KalmanlibWarning, match="day number"):
        assert read(table([45296, 45299, 45300])).index[0] == pd.Timestamp("2024-01-05")


@pytest.mark.parametrize(
    ("content", "index", "last"),
    [
        ("2020 12 5\n2021 1 6\n", "1,2", "2021-01"),
        ("y m d v\n99 12 31 5\n00 1 1 6\n", ["y", "m", "d"], "2000-01-01 00:00:00"),
        ("31,12,2020,5\n1,1,2021,6\n", [3, 2, 1], "2021-01-01 00:00:00"),
        ("Day,Month,Year,v\n1,Jan,2021,5\n2,Jan,2021,6\n", "day,month,year", "2021-01-02 00:00:00"),
        ("2020 1 1 23 50 5\n2020 1 2 0 0 6\n", "1,2,3,4,5", "2020-01-02 00:00:00"),
        ("date,he,v\n2020-01-01,23,5\n2020-01-01,24,6\n", "date,he", "2020-01-02 00:00:00"),
        ("at,on,v\n9:30,2020-01-01,5\n9:45,2020-01-01,6\n", "at,on", "2020-01-01 09:45:00"),
        ("year,doy,v\n2020,59,5\n2020,60,6\n", "year,doy", "2020-02-29 00:00:00"),
        ("year,week,v\n2020,53,5\n2021,1,6\n", "year,week", "2021-01-04 00:00:00"),
        ("a,b,v\n2020,Q4,5\n2021,Q1,6\n", "a,b", "2021Q1"),
    ],
)
def test_an_index_of_several_columns(read, content, index, last):
    frame = read(content, index=index)
    assert (frame.to_numpy().tolist(), str(frame.index[-1])) == ([[5], [6]], last)


def test_office_hours_are_no_gaps_unless_asked(read):
    hours = pd.date_range("2024-01-04 09:00", periods=40, freq="bh")
    assert list(read(table(hours)).index) == list(hours)
    with pytest.warns(KalmanlibWarning, match="inserted 112"):
        read(table(hours), spacing="fill")


def test_office_hours_with_offsets_keep_their_local_time(read):
    hours = pd.date_range("2024-03-25 09:00", periods=80, freq="bh")
    assert list(read(table(hours.tz_localize("Europe/Berlin"))).index) == list(hours)


def test_jittered_stamps_snap_and_an_outage_is_a_gap(read):
    minutes = pd.date_range("2024-01-01", periods=60, freq="min")
    stamps = minutes + pd.to_timedelta(np.random.default_rng(0).integers(0, 3, 60), unit="s")
    with pytest.warns(KalmanlibWarning, match="even step|inserted 25"):
        frame = read(table(stamps.delete(range(20, 45))))
    assert list(frame.index) == list(minutes)
    assert np.flatnonzero(frame["y"].isna()).tolist() == list(range(20, 45))


@pytest.mark.filterwarnings("ignore:.*latest row comes first")
@pytest.mark.parametrize("step", [1, -1])
@pytest.mark.parametrize("freq", ["h", "15min"])
@pytest.mark.parametrize(
    ("zone", "start"),
    [
        ("Europe/Berlin", "2024-10-26 23:00"),
        ("Europe/Berlin", "2024-03-30 23:00"),
        ("America/New_York", "2023-11-04 23:00"),
        ("Australia/Sydney", "2024-04-06 23:00"),
    ],
)
def test_a_zone_settles_clock_changes(read, zone, start, freq, step):
    instants = pd.date_range(start, periods=24, freq=freq, tz=zone)
    frame = read(table(instants.tz_localize(None)[::step]), timezone=zone)
    assert list(frame.index) == list(instants)
    assert frame["y"].tolist() == (np.arange(24) + 0.5)[::step].tolist()


@pytest.mark.parametrize(
    ("times", "zone", "message"),
    [
        (["2024-03-31 01:30", "2024-03-31 02:30"], "berlin", "row 3.*skipped"),
        (["2024-01-01"], "Mars/Olympus", "not a time zone"),
        ([2001, 2002], "UTC", "has none"),
    ],
)
def test_a_zone_that_does_not_fit(read, times, zone, message):
    with pytest.raises(InputError, match=message):
        read(table(times), timezone=zone)


@pytest.mark.parametrize(("keep", "value"), [("first", 0.5), ("last", 2.5), ("mean", 1.5)])
@pytest.mark.filterwarnings("ignore:.*sorted by")
def test_duplicates(read, keep, value):
    assert read(table([1, 2, 1, 3]), duplicates=keep)["y"].to_dict() == {1: value, 2: 1.5, 3: 3.5}


@pytest.mark.parametrize("name", ["timestamp", "epoch_ms", "time"])
@pytest.mark.parametrize("zeros", ["", ".0", "000", "000000", "000000000"])
def test_unix_times_are_dates(read, name, zeros):
    rows = "".join(f"{1704067200 + 3600 * hour}{zeros},{hour}\n" for hour in range(5))
    hours = pd.date_range("2024-01-01", periods=5, freq="h")
    with pytest.warns(KalmanlibWarning, match="Unix time, 2024-01-01 00:00:00 UTC"):
        assert list(read(f"{name},y\n{rows}").index) == list(hours)
    assert list(read(f"{name},y\n{rows}", timezone="Asia/Tokyo").index) == list(
        hours.tz_localize("UTC")
    )
    assert read(f"{name},y\n{rows}", spacing="uneven").index.dtype.kind == "i"


@pytest.mark.parametrize(
    ("index", "columns", "times"),
    [
        (pd.RangeIndex(1990, 1993), {}, [1990, 1991, 1992]),
        (pd.Index([1990, 1995, 2000]), {}, [1990, 1995, 2000]),
        (pd.RangeIndex(3), {}, [1, 2, 3]),
        (pd.Index([2, 0, 1]), {}, [1, 2, 3]),
        (pd.Index([4, 7, 8]), {"year": [2001, 2002, 2003]}, [2001, 2002, 2003]),
    ],
)
def test_parquet_keeps_an_unnamed_index_unless_it_numbers_the_rows(read, index, columns, times):
    frame = read(pd.DataFrame({"y": [0.5, 0.2, 0.7], **columns}, index).to_parquet())
    assert frame.to_dict() == {"y": dict(zip(times, [0.5, 0.2, 0.7], strict=True))}
