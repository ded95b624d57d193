"""Writing tables."""

import os
import signal
import subprocess
import sys

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from python_calamine import CalamineWorkbook

from kalmanlib._errors import InputError
from kalmanlib._files.output import refuse_overwrite, write_table
from kalmanlib._files.tables import read_table

INDEXES = [
    pd.RangeIndex(1, 5, name="t"),
    pd.Index([0.5, 0.75, 1.0, 1.25], name="time"),
    pd.date_range("2020-01-31", periods=4, freq="ME", name="date"),
    pd.date_range("1871-01-01", periods=4, freq="YS", name="date"),
    pd.date_range("2020-01-31 22:00", periods=4, freq="h", name="date"),
    pd.date_range("2020-01-31 22:00+01:00", periods=4, freq="h", name="date"),
    pd.period_range("2020Q3", periods=4, freq="Q", name="quarter"),
]


@pytest.mark.parametrize("suffix", [".csv", ".tsv", ".dat", ".xlsx", ".parquet"])
@pytest.mark.parametrize("index", INDEXES)
def test_round_trip_keeps_every_digit(tmp_path, suffix, index):
    values = {"a, b": [0.1 + 0.2, np.nan, -1e200, 5e-324], "flagged": [True, False, False, True]}
    frame = pd.DataFrame(values, index=index)
    write_table(frame, tmp_path / f"out{suffix}")
    back = read_table(tmp_path / f"out{suffix}")
    assert (list(back.index), back.index.name, list(back)) == (list(index), index.name, list(frame))
    assert_array_equal(back, frame.to_numpy(dtype=float))


def test_standard_output(capsys):
    days = pd.to_datetime(["2020-01-05", "2020-01-06"]).rename("day")
    write_table(pd.DataFrame({"x": [1.5, np.nan], "flagged": [True, False]}, index=days), "-")
    assert capsys.readouterr().out == "day,x,flagged\n2020-01-05,1.5,1\n2020-01-06,,0\n"


def test_formulas_stay_text(tmp_path):
    frame = pd.DataFrame({"=1+1": [-2.0], "<b>&": [3.0]}, index=pd.Index(["@A1"], name="-x"))
    write_table(frame, tmp_path / "out.csv")
    assert (tmp_path / "out.csv").read_text() == "'-x,'=1+1,<b>&\n'@A1,-2.0,3.0\n"
    write_table(frame, tmp_path / "out.xlsx")
    header = next(openpyxl.load_workbook(tmp_path / "out.xlsx").active.rows)
    assert [(c.value, c.data_type) for c in header] == [("-x", "s"), ("=1+1", "s"), ("<b>&", "s")]


def test_text_in_a_workbook_stays_as_it_is(tmp_path):
    texts = ["Batch 00:00:00", "_x0041_", "{=A1}", "mailto:a", "<r><t>b</t></r>", "007", " a\x01"]
    frame = pd.DataFrame({"ns": 2**60 + 1, "x": np.inf}, index=pd.Index(texts, dtype=object))
    write_table(frame, tmp_path / "out.xlsx")
    rows = CalamineWorkbook.from_path(tmp_path / "out.xlsx").get_sheet_by_index(0).to_python()
    assert rows[1:] == [[text, str(2**60 + 1), "inf"] for text in texts]
    cells = [row[0] for row in openpyxl.load_workbook(tmp_path / "out.xlsx").active.rows]
    assert {(cell.data_type, cell.hyperlink) for cell in cells} == {("s", None)}
    write_table(frame, tmp_path / "out.csv")
    assert "Batch 00:00:00," in (tmp_path / "out.csv").read_text()


@pytest.mark.skipif(sys.platform == "win32", reason="there, SIGTERM cannot be caught")
def test_termination_leaves_the_old_file_and_no_other(tmp_path):
    program = """
import signal, sys
from kalmanlib._output.atomic import atomic_path, write_text
write_text(sys.argv[1], "old")
assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
with atomic_path(sys.argv[1]) as scratch:
    scratch.write_text("half")
    signal.raise_signal(signal.SIGTERM)
"""
    done = subprocess.run([sys.executable, "-c", program, tmp_path / "out.csv"])
    assert done.returncode == -signal.SIGTERM
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"out.csv": "old"}


def test_a_failed_write_leaves_the_old_file(tmp_path):
    path = tmp_path / "out.xlsx"
    path.write_text("old")
    with pytest.raises(InputError, match="a sheet holds"):
        write_table(pd.DataFrame({"x": np.zeros(2**20)}), path)
    assert path.read_text() == "old" and os.listdir(tmp_path) == ["out.xlsx"]


def test_no_name_of_an_input_is_an_output(tmp_path):
    source = tmp_path / "data.csv"
    source.write_text("1")
    (tmp_path / "soft").symlink_to(source)
    (tmp_path / "hard").hardlink_to(source)
    for name in ("data.csv", "soft", "hard", f"../{tmp_path.name}/data.csv"):
        with pytest.raises(InputError, match="overwrite"):
            refuse_overwrite(tmp_path / name, None, source)
    refuse_overwrite(tmp_path / "other.csv", source, "-")
    refuse_overwrite("-", "-")


def test_a_read_only_target_on_windows_leaves_no_scratch_file(tmp_path, monkeypatch):
    def unless_read_only(operation):
        def as_on_windows(*paths):
            if not os.stat(paths[-1]).st_mode & 0o200:
                raise PermissionError(13, "Access is denied")
            operation(*paths)

        return as_on_windows

    target = tmp_path / "out.csv"
    target.write_text("old")
    target.chmod(0o444)
    with monkeypatch.context() as patched, pytest.raises(InputError, match="Access is denied"):
        patched.setattr(os, "replace", unless_read_only(os.replace))
        patched.setattr(os, "unlink", unless_read_only(os.unlink))
        write_table(pd.DataFrame({"y": [1.0]}), target)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
