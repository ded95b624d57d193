"""Damaged files give a table, a model or our own error, within limits of time and memory.

The limits catch a blow-up, and measure no speed: a case takes milliseconds and kilobytes.
"""

import io
import random
import time
import tracemalloc
import warnings
import zipfile

import numpy as np
import pandas as pd
import pytest

import kalmanlib as kl
from tests.files.r_format import data_frame, integer64, rds
from tests.files.test_model_files import FORMAT_1
from tests.files.test_r_files import DATES, xts
from tests.files.test_workbooks import SAMPLES

PIECES = [
    *'\n\n,,;\t "#.-e%([]=:/é\0\u00a0٣²',
    *"01239",
    "NA",
    "Jan",
    "Z",
    "+01:00",
    "1e308",
    "-1e308",
]
PIECES += ["9" * 19, "9" * 5000, "[" * 2000, "0001-01-01", "9999-12-31", "24:00", "2020Q1", "nan"]
OPTIONS = [
    *({}, {}, {}, {"by": 1}, {"stack": True}, {"index": "1,2"}, {"index": [1, 2, 3]}),
    *({"timezone": "Europe/Berlin"}, {"duplicates": "mean"}, {"columns": "y2"}, {"header": True}),
    *({"spacing": "ignore"}, {"missing": "1"}, {"index": 1}, {"decimal": ","}),
]


def samples():
    frame = pd.DataFrame({"y": np.arange(12) * 1.5, "k": list("ab") * 6})
    hours = frame.set_axis(pd.date_range("2024-10-26 20:00", periods=12, freq="h", name="date"))
    months = frame.set_axis(pd.date_range("2024-01-31", periods=12, freq="ME"))
    hours.to_excel(book := io.BytesIO())
    return {
        "hours.csv": hours.to_csv(),
        "offsets.csv": hours.tz_localize("UTC").tz_convert("Europe/Berlin").to_csv(),
        "months.csv": months.to_csv(sep=";", decimal=",", date_format="%d/%m/%y"),
        "parts.txt": "".join(f"2020 {i + 1} 1 {i}.5\n" for i in range(12)),
        "long.csv": "k,t,y\n" + "".join(f"{k},{t},{t}.5\n" for k in "ab" for t in range(9)),
        "years.csv": "year,Q1,Q2,Q3,Q4\n2001,1,2,3,4\n2002,5,6,7,8\n",
        "row.csv": "1.5,2,3,4,5,6\n",
        "frame.rds": rds(data_frame(d=DATES, y=integer64(5, 7, 6))),
        "xts.rds": rds(xts([0, 60, 120], "Asia/Tokyo", "POSIXct")),
        "book.xlsx": book.getvalue(),
        "book.ods": (SAMPLES / "sales.ods").read_bytes(),
        "book.xls": (SAMPLES / "sales.xls").read_bytes(),
        "table.parquet": hours.to_parquet(),
        "model.toml": FORMAT_1,
    }


def damaged(data, rng):
    if isinstance(data, bytes) and data.startswith(b"PK") and rng.random() < 0.9:
        # A checksum would stop the damage at the door.
        with (
            zipfile.ZipFile(io.BytesIO(data)) as old,
            zipfile.ZipFile(out := io.BytesIO(), "w") as new,
        ):
            for name in old.namelist():
                is_sheet = name.endswith(("sheet1.xml", "content.xml"))
                new.writestr(
                    name, damaged(old.read(name).decode(), rng) if is_sheet else old.read(name)
                )
        return out.getvalue()
    is_text = isinstance(data, str)
    data = bytearray(data.encode() if is_text else data)
    for _ in range(rng.randint(1, 3)):
        at, other = rng.randrange(len(data) + 1), rng.randrange(len(data) + 1)
        if is_text:
            piece = rng.choice([rng.choice(PIECES).encode(), data[other : other + 30], b""])
            data[at : at + rng.choice([0, 1, 1, 4, 20])] = piece
        else:
            data[at : at + 1] = rng.randbytes(1)
    return bytes(data)


def attempt(path, options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", kl.KalmanlibWarning)
        try:
            if path.suffix == ".toml":
                assert isinstance(kl.load_model(path), kl.LinearModel)
            else:
                frame = kl.read_table(path, **options)
                assert frame.size and (frame.dtypes == np.float64).all()
                assert not np.isinf(frame.to_numpy()).any()
        except kl.InputError as error:
            assert not str(error).endswith(": ")


@pytest.mark.parametrize(("name", "data"), samples().items(), ids=list(samples()))
def test_damaged_files(tmp_path, name, data):
    rng, path = random.Random(name), tmp_path / name
    path.write_bytes(data.encode() if isinstance(data, str) else data)
    attempt(path, {})  # imports are not counted
    for case in range(60):
        path.write_bytes(damaged(data, rng))
        start = time.process_time()
        if case % 4 == 0:  # tracing is slow
            tracemalloc.start()
        try:
            attempt(path, rng.choice(OPTIONS))
            assert tracemalloc.get_traced_memory()[1] < 10**8 and time.process_time() - start < 10
        finally:
            tracemalloc.stop()
