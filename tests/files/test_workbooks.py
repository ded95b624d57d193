"""Workbooks and Parquet."""

import datetime
import re
import sys
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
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


def test_a_formula_gives_its_stored_result(tmp_path):
    path = workbook(tmp_path, a=[["y"], [1], ["=A2+1"], ['=""'], ["#N/A"], ["=1/0"]])
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    results = {b"A2+1": (b"n", b"2"), b'""': (b"str", b""), b"1/0": (b"e", b"#DIV/0!")}
    with zipfile.ZipFile(path, "w") as archive:
        for name, xml in parts.items():
            for formula, (kind, value) in results.items():
                stored = b' t="%b"><f>%b</f><v>%b</v>' % (kind, formula, value)
                xml = re.sub(rb"><f>%b</f>(<v ?/>|<v></v>)" % re.escape(formula), stored, xml)
            archive.writestr(name, xml)
    frame = read_table(path, missing="#DIV/0!", blank_rows="gap")
    assert_array_equal(frame["y"], [1, 2, np.nan, np.nan, np.nan])


def test_a_far_cell_is_refused_before_it_fills_the_memory(tmp_path):
    book = openpyxl.Workbook()
    book.active["A1"], book.active["A2"] = 1, 2
    book.active["XFD1000000"].number_format = "0.0"
    book.save(tmp_path / "book.xlsx")
    assert read_table(tmp_path / "book.xlsx")["y"].tolist() == [1, 2]
    book.active["XFD1000000"] = 3
    book.save(tmp_path / "book.xlsx")
    with pytest.raises(InputError, match="limit"):
        read_table(tmp_path / "book.xlsx")


# The samples were written by xlwt and odfpy. Their second sheet has #DIV/0! in row 3.
SAMPLES = Path(__file__).parent / "samples"
SOLD = {pd.Timestamp(2024, 1, day): sold for day, sold in enumerate([1.5, 2, 0.1], 1)}


def test_ods():
    frame = read_table(SAMPLES / "sales.ods", sheet="sales")
    assert frame["sold"].to_dict() == SOLD
    with pytest.raises(InputError, match=r"row 3.*DIV"):
        read_table(SAMPLES / "sales.ods", sheet="broken")


def test_xls():
    with pytest.warns(KalmanlibWarning, match="errors such as #DIV/0!"):
        frame = read_table(SAMPLES / "sales.xls", sheet="sales")
    assert frame["sold"].to_dict() == SOLD


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2024-03-31", periods=4, freq="h", tz="Europe/Berlin", name="when"),
        pd.period_range("2024-01", periods=4, freq="M"),
        pd.Index([datetime.date(2024, 1, day) for day in (1, 2, 3, 4)]),
        pd.RangeIndex(2001, 2005, name="year"),
    ],
)
def test_parquet_from_pandas(tmp_path, index):
    columns = {
        "a": [0.1 + 0.2, np.nan, 1e200, -3],
        "b": pd.array([1, None, 3, 2**40], dtype="Int64"),
        "c": np.float32([0.1, -99.99, 2, 3]),
    }
    frame = pd.DataFrame(columns, index=index)
    frame.to_parquet(tmp_path / "a.parquet")
    back = read_table(tmp_path / "a.parquet", missing=-99.99)
    assert [str(t).removesuffix(" 00:00:00") for t in back.index] == list(map(str, index))
    expected = frame.to_numpy(float, na_value=np.nan)
    expected[1, 2] = np.nan
    assert_array_equal(back, expected)


@pytest.mark.parametrize(
    ("module", "name", "extra"),
    [
        ("python_calamine", "a.xlsx", "excel"),
        ("rdata.parser", "a.rds", "r"),
        ("pyarrow.parquet", "a.parquet", "parquet"),
    ],
)
def test_a_missing_extra_is_named(read, monkeypatch, module, name, extra):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=rf"pip install 'kalmanlib\[{extra}\]'"):
        read(b"PAR1\0" if extra == "parquet" else b"PK\x03\x04", name)
