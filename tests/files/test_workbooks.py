"""Reading xlsx and R's files."""

import datetime
import sys

import numpy as np
import openpyxl
import pandas as pd
import pytest
import rdata
from numpy.testing import assert_array_equal

from kalmanlib._errors import InputError, KalmanlibWarning
from kalmanlib._files.tables import read_table


def workbook(folder, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(folder / "book.xlsx")
    return folder / "book.xlsx"


def test_a_sheet_with_a_title_and_numbers_typed_as_text(tmp_path):
    days = [datetime.datetime(2024, 1, day) for day in (1, 2, 3, 4)]
    rows = [["Sales"], [], ["day", "sold"], *zip(days, [1.234, " 2,5", None, 1e-7], strict=True)]
    frame = read_table(workbook(tmp_path, sales=rows))
    assert list(frame.index) == days
    assert_array_equal(frame["sold"], [1.234, 2.5, np.nan, 1e-7])


def test_choosing_a_sheet(tmp_path):
    path = workbook(tmp_path, notes=[["Read me"]], a=[["y"], [1], [2]], b=[["y"], [3], [4]])
    with pytest.warns(KalmanlibWarning, match="sheet 'a'"):
        assert read_table(path)["y"].tolist() == [1, 2]
    assert read_table(path, sheet="b")["y"].tolist() == [3, 4]
    with pytest.raises(InputError, match="--sheet must be one of"):
        read_table(path, sheet="c")


@pytest.mark.parametrize(("cell", "message"), [("=A2+1", "no stored result"), ("#DIV/0!", "DIV")])
def test_broken_cells_are_not_gaps(tmp_path, cell, message):
    with pytest.raises(InputError, match=f"row 3.*{message}"):
        read_table(workbook(tmp_path, a=[["y"], [1], [cell], [2]]))


def test_r_files(tmp_path):
    frame = pd.DataFrame({"year": [2001, 2002, 2003], "flow": [0.1 + 0.2, np.nan, 1.125]})
    rdata.write_rds(tmp_path / "a.rds", frame)
    pd.testing.assert_frame_equal(read_table(tmp_path / "a.rds"), frame.set_index("year"))
    rdata.write_rda(tmp_path / "a.RData", {"river": frame, "x": np.array([4.0, 2.0])})
    with pytest.raises(InputError, match=r"river, x.*--sheet"):
        read_table(tmp_path / "a.RData")
    assert read_table(tmp_path / "a.RData", sheet="x")["y"].tolist() == [4, 2]


def r_numbers(*values):
    return f"14\n{len(values)}\n" + "".join(f"{value}\n" for value in values)


def r_text(text):
    return f"262153\n{len(text)}\n{text}\n"


def test_an_r_time_series(read):
    # R's text serialisation of ts(c(5, 7, 6), start = c(2019, 4), frequency = 4).
    attributes = (
        f"1026\n1\n{r_text('tsp')}{r_numbers(2019.75, 2020.25, 4)}"
        f"1026\n1\n{r_text('class')}16\n1\n{r_text('ts')}254\n"
    )
    frame = read(f"A\n2\n262400\n131840\n782\n3\n5\n7\n6\n{attributes}", "series.rds")
    assert list(map(str, frame.index)) == ["2019Q4", "2020Q1", "2020Q2"]
    assert frame["y"].tolist() == [5, 7, 6]


@pytest.mark.parametrize(
    ("module", "name", "extra"), [("openpyxl", "a.xlsx", "excel"), ("rdata", "a.rds", "r")]
)
def test_a_missing_extra_is_named(read, monkeypatch, module, name, extra):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=rf"pip install 'kalmanlib\[{extra}\]'"):
        read(b"PK\x03\x04", name)
