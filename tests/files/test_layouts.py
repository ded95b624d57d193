"""Long, wide and year-by-month tables, rival headers, and codes for gaps."""

import calendar

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from kalmanlib._errors import InputError, KalmanlibWarning

VALUES = np.random.default_rng(0).normal(50, 3, 400).round(2)


def line(cells, separator=","):
    return separator.join(map(str, cells)) + "\n"


def test_each_group_has_its_own_calendar(read):
    content = "site,year,y\n007,2001,1\nNA,2000,5\n007,2002,2\nNA,2005,6\n007,2004,4\nNA,2010,7\n"
    with pytest.warns(KalmanlibWarning, match="site '007': inserted 1"):
        frame = read(content, by="site")
    assert frame.index.names == ["site", "year"]
    assert_array_equal(frame.loc["007", "y"], [1, 2, np.nan, 4])
    assert frame.loc["NA", "y"].to_dict() == {2000: 5, 2005: 6, 2010: 7}


@pytest.mark.parametrize(
    "content",
    [
        *(line(VALUES, separator) for separator in ",;\t "),
        line(VALUES, ";").replace(".", ","),
        "A title\n\n" + line(["y", *VALUES, ""]),
        line(["", *range(1, 401)]) + line(["y", *VALUES]),
    ],
    ids=range(7),
)
def test_a_single_row_is_a_series(read, content):
    with pytest.warns(KalmanlibWarning, match="400 numbers across row"):
        assert read(content)["y"].to_dict() == dict(enumerate(VALUES, 1))


def test_a_total_is_no_group(read):
    with pytest.warns(KalmanlibWarning, match="left out row 4, 'Total'"):
        assert len(read("k,date,y\na,2024-01-01,1\nb,2024-01-01,2\nTotal,,3\n", by="k")) == 2


def test_a_row_below_names_or_with_chosen_columns_stays_a_row(read):
    assert read("a,b,c\n1.5,2,3\n").shape == read("1.5,2,3\n", columns="1,2,3").shape == (1, 3)


def test_the_limit_on_columns(read):
    assert read(line([1.5] * 20_000) * 3).shape == (3, 20_000)
    with pytest.raises(InputError, match="20,001 columns, and the limit is 20,000"):
        read(line([1.5] * 20_001) * 3)


def years(names, extra=()):
    rows = [[2001 + i, *VALUES[12 * i : 12 * i + 12], *extra] for i in range(3)]
    rows[-1][11:13] = ["", ""]
    return (line(["Year", *names]) if names else "") + "".join(map(line, rows))


@pytest.mark.filterwarnings("ignore:.*left out 'Annual'")
@pytest.mark.parametrize(
    "content",
    [
        years(calendar.month_abbr[1:]),
        years([*calendar.month_name[1:], "Annual"], [9]),
        years(range(1, 13)),
        years(["Jan", "Feb", "Mär", "Apr", "Mai", "Jun", "Jul", "Aug", "Sep", "Okt", "Nov", "Dez"]),
        years(None),
    ],
    ids=range(5),
)
def test_stack(read, content):
    frame = read(content, stack=True)
    assert list(frame.index) == list(pd.period_range("2001-01", "2003-10", freq="M"))
    assert_array_equal(frame["y"], VALUES[:34])


def test_stack_quarters_groups_and_fiscal_years(read):
    frame = read("k,year,Q1,Q2,Q3,Q4\na,2001,1,2,3,4\nb,2001,5,6,7,8\n", stack=True, by="k")
    assert frame.loc[("b", pd.Period("2001Q3")), "y"] == 7
    with pytest.warns(KalmanlibWarning, match="end in the next"):
        frame = read(years(calendar.month_abbr[7:] + calendar.month_abbr[1:7]), stack=True)
    assert list(frame.index) == list(pd.period_range("2001-07", periods=34, freq="M"))
    with pytest.raises(InputError, match="found 13 columns"):
        read(years(None, [9]), stack=True)


@pytest.mark.parametrize(
    ("second", "options"),
    [("5s,20d,14n", {}), ("text,UTC,m3/s", {}), ("text,day,cfs", {"columns": "flow"})],
)
def test_the_header_is_told_from_a_row_of_formats(read, second, options):
    with pytest.warns(KalmanlibWarning, match="left out"):
        frame = read(f"agency,date,flow\n{second}\nXX,2024-01-01,5\nXX,2024-01-02,6\n", **options)
    assert (frame.index.name, list(frame)) == ("date", ["flow"])


@pytest.mark.parametrize("code", ["-99.99", "-9999", "999.9", "-999.25", "1E+20", "-32768.0"])
def test_a_sentinel_is_pointed_out(read, code):
    content = line(["y", *VALUES[:9], code, code, *VALUES[9:20]], "\n")
    with pytest.warns(KalmanlibWarning, match="2 times in column 'y', first in row 11") as caught:
        read(content)
    frame = read(content, missing=str(caught[0].message).split()[-1])
    assert np.flatnonzero(frame["y"].isna()).tolist() == [9, 10]


@pytest.mark.parametrize("values", [[99, 99, 98, 97, 100], [-1, -1, 0, 1, 0], [5, 6, 7, 500, 500]])
def test_ordinary_values_are_no_sentinels(read, values):
    assert read(line(["y", *values], "\n"))["y"].tolist() == values
