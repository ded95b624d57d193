"""The layouts of statistics offices, with invented figures."""

import json
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from kalmanlib._cli.main import main
from kalmanlib._errors import InputError, KalmanlibWarning
from kalmanlib._files.tables import read_table

pytestmark = pytest.mark.filterwarnings("ignore::kalmanlib.KalmanlibWarning")

SAMPLE = Path(__file__).parent / "samples" / "periods_across.csv"
YEARS = [2019, 2020, 2021, 2022]
MONTHS = list(pd.period_range("2019-11", periods=4, freq="M"))
QUARTERS = list(pd.period_range("2019Q3", periods=4, freq="Q"))
NORTH, SOUTH = [1.5, 2.5, np.nan, 4.5], [5, 6, 7, 8]

ACROSS = {
    "titles and codes": (
        '"Source","Bank",\n\n"Updated","2024-01-05",\n\n'
        '"Name","Code","Indicator","2018","2019","2020","2021","2022",\n'
        '"north","N","a, b","","1.5","2.5","","4.5",\n"west","W","a, b","","","","","",\n'
        '"south","S","a, b","","5","6","7","8",\n',
        YEARS,
    ),
    "tagged years and a footer": (
        "Series,Name,2019 [YR2019],2020 [YR2020],2021 [YR2021],2022 [YR2022]\n"
        "GDP,north,1.5,2.5,..,4.5\nGDP,south,5,6,7,8\n,,,,,\nLast Updated: 01/05/2024,,,,,\n",
        YEARS,
    ),
    "packed labels and flags": (
        "freq,unit,geo\\TIME_PERIOD\t2019-Q3 \t2019-Q4 \t2020-Q1 \t2020-Q2 \n"
        "Q,PC,north\t1.5 \t2.5 b\t: c\t4.5 p\nQ,PC,south\t5 \t6 \t7 ep\t8 \n",
        QUARTERS,
    ),
    "latest first": (
        "unit,geo\\time\t2020M02 \t2020M01 \t2019M12 \t2019M11\n"
        "PC,north\t4.5 \t: \t2.5 \t1.5\nPC,south\t8 \t7 \t6 \t5\n",
        MONTHS,
    ),
    "columns of flags": (
        "TIME,2019,,2020,,2021,,2022,\nGEO (Labels),,,,,,,,\nnorth,1.5,,2.5,b,:,,4.5,p\n"
        "south,5,,6,,7,,8,\n\nSpecial value\n:,not available\n",
        YEARS,
    ),
    "totals among months": (
        "Series ID,Nov 2019,Dec 2019,Annual 2019,Jan 2020,Feb 2020\n"
        "north,1.5,2.5,2,,4.5(P)\nsouth,5,6,5.5,7,8(P)\n",
        MONTHS,
    ),
    "years above months": (
        "Index\nLand;2019;;2020;\n;November;Dezember;Januar;Februar\n"
        "north;1,5;2,5;...;4,5\nsouth;5;6;7;8\n______\n",
        MONTHS,
    ),
    "years above quarters": (
        ";2019;2019;2020;2020\n;3. Quartal;4. Quartal;1. Quartal;2. Quartal\n"
        "north;1,5;2,5;-;4,5\nsouth;5;6;7;8\n",
        QUARTERS,
    ),
    "labels last": ("2019,2020,2021,2022,name\n1.5,2.5,,4.5,north\n5,6,7,8,south\n", YEARS),
    "days": (
        "Region,Lat,1/30/20,1/31/20,2/1/20,2/2/20\nnorth,33.9,1.5,2.5,,4.5\nsouth,41.2,5,6,7,8\n",
        list(pd.date_range("2020-01-30", periods=4)),
    ),
}
DOWN = {
    "names": "Year,Month,y\n2019,November,1.5\n2019,December,2.5\n2020,January,\n2020,Feb.,4.5\n",
    "blank years": "Index\n;;y\n2019;November;1,5\n;Dezember;2,5\n2020;Januar;...\n;Februar;4,5\n"
    "______\nStand: 05.01.2024\n",
    "decomposed": "y;m;j\n1,5;nov;2019.0\n2,5;de\u0301c.;2019.0\n;janv.;2020.0\n4,5;feb;2020.0\n",
    "no header": "2019,Nov,1.5\n2019,Dec,2.5\n2020,Jan,NA\n2020,Feb,4.5\n",
    "month first": "mois;année;y\nnovembre;2019;1,5\ndécembre;2019;2,5\n"
    "janvier;2020;\nfévrier;2020;4,5\n",
    "numbers": "Jahr;Monat;y\n2019;11;1,5\n2019;12;2,5\n2020;1;\n2020;2;4,5\n",
    "codes": "id\tyear\tperiod\ty\nA\t2019\tM11\t1.5\nA\t2019\tM12\t2.5\nA\t2019\tM13\t2\n"
    "A\t2020\tM01\t-\nA\t2020\tM02\t4.5\n",
    "one cell": "Monat;y\nNovember 2019;1,5\nDezember 2019;2,5\nJanuar 2020;\nFebruar 2020;4,5\n",
    "all frequencies": '"Title","y"\n"CDID","AB12"\n"PreUnit",""\n"Unit","%"\n'
    '"Release date","13-03-2020"\n"Next release","12 April 2020"\n"Important notes",\n'
    '"2018","9"\n"2019","9"\n"2019 Q3","9"\n"2019 Q4","9"\n'
    '"2019 NOV","1.5"\n"2019 DEC","2.5"\n"2020 JAN",""\n"2020 FEB","4.5"\n',
}


@pytest.mark.parametrize(("content", "times"), ACROSS.values(), ids=ACROSS)
def test_periods_along_the_header(read, content, times):
    with pytest.warns(KalmanlibWarning, match="each row below it as a series"):
        frame = read(content)
    assert (list(frame.index), list(frame)) == (times, ["north", "south"])
    assert_array_equal(frame.T, [NORTH, SOUTH])
    assert read(content, columns="South")["south"].tolist() == SOUTH


@pytest.mark.parametrize("content", DOWN.values(), ids=DOWN)
def test_a_year_with_the_name_of_a_month(read, content):
    frame = read(content)
    assert (list(frame.index), list(frame)) == (MONTHS, ["y"])
    assert_array_equal(frame["y"], NORTH)


@pytest.mark.parametrize("name", ["quarter", "Quartal"])
@pytest.mark.parametrize("form", ["{}", "Q{}", "{}. Quartal"])
def test_a_year_with_a_quarter(read, name, form):
    rows = "".join(f"{q.year};{form.format(q.quarter)};1\n" for q in QUARTERS)
    assert list(read(f"year;{name};y\n{rows}").index) == QUARTERS


def test_machines_are_no_months(read):
    with pytest.raises(InputError, match="--by machine"):
        read("year,machine,y\n2019,M1,1\n2019,M2,2\n2020,M1,3\n2020,M2,4\n")


def test_a_workbook_with_merged_labels(tmp_path):
    book = openpyxl.Workbook()
    rows = [["north", "men", 1, 2, 3, 4], [None, "women", *SOUTH], ["south", "men", 0, 0, 0, 1]]
    for row in [["Population"], [], ["Region", "Sex", *YEARS], *rows]:
        book.active.append(row)
    book.save(path := tmp_path / "book.xlsx")
    assert list(read_table(path)) == ["north / men", "north / women", "south / men"]
    assert list(read_table(path, columns="men")) == ["north / men", "south / men"]
    assert read_table(path, by="region,sex").loc[("north", "women"), "y"].tolist() == SOUTH
    with pytest.raises(InputError, match="same year"):
        read_table(path, by="region")


def test_months_down_and_years_across_can_be_stacked(read):
    names = pd.date_range("2000", periods=12, freq="MS").month_name()
    rows = "".join(f"{name},{k},{12 + k},{24 + k}\n" for k, name in enumerate(names))
    frame = read(f"Month,2019,2020,2021\n{rows}", stack=True)
    assert frame["y"].to_dict() == dict(
        zip(pd.period_range("2019-01", "2021-12", freq="M"), range(36), strict=True)
    )


def test_mistakes_are_named(read):
    content = ACROSS["tagged years and a footer"][0]
    with pytest.raises(InputError, match="no row 'nort' with numbers; did you mean 'north'"):
        read(content, columns="nort")
    with pytest.raises(InputError, match="row 3, column 'south': 'six' is not a number"):
        read(content.replace(",6,", ",six,"))
    with pytest.raises(InputError, match="row 3, column 'Month': 'Decmber' is no month"):
        read(DOWN["names"].replace("December", "Decmber"))
    with pytest.warns(
        KalmanlibWarning, match="left out 1 row.* longer periods .* row 4, '2019 M13'"
    ):
        read(DOWN["codes"])


@pytest.mark.parametrize(
    ("content", "options", "shape"),
    [
        ("shop,a,b,c\nnorth,2001,2002,2003\nsouth,1,2,3\n", {}, (2, 3)),
        ("north,2001,1950,2003\nsouth,1,2,3\nwest,1,2,3\nsea,1,2,3\n", {}, (4, 3)),
        ("day,2019,2020,2021\n1,5,6,7\n2,5,6,7\n", {"header": True}, (2, 3)),
        ("a,2019,2020,2021\nx,5,6,7\nz,5,6,7\n", {"header": True, "columns": "2020"}, (2, 1)),
        ("a,2019,2020,2021\nx,5,6,7\nz,5,6,7\n", {"header": True, "index": "none"}, (2, 3)),
        ("year,peak,y\n2019,May,1\n2020,June,2\n2021,May,3\n", {}, (3, 1)),
    ],
)
def test_other_tables_are_read_down_their_columns(read, content, options, shape):
    assert read(content, **options).shape == shape


@pytest.mark.parametrize(
    ("options", "count"), [([], 3), (["--by", "Country Code"], 3), (["--columns", "BOR"], 1)]
)
def test_analyze_takes_each_row_or_one(capsys, options, count):
    assert main(["analyze", str(SAMPLE), "--json", *options]) == 0
    every = json.loads(capsys.readouterr().out)["series"]
    shifts = [(shift["time"], shift["size"]) for series in every for shift in series["shifts"]]
    assert shifts == [("2010", pytest.approx(20, abs=1.5))] * count
