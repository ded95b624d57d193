"""Time `read_table` beside pandas on long and wide tables. Needs the extras excel and parquet."""

import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from timing import compare

import kalmanlib as kl
from kalmanlib._files.output import write_table

ROWS = 10**6
PEERS = {
    ".csv": partial(pd.read_csv, index_col=0, parse_dates=True, float_precision="round_trip"),
    ".xlsx": partial(pd.read_excel, index_col=0, engine="calamine"),
    ".parquet": pd.read_parquet,
}


def main() -> None:
    warnings.simplefilter("ignore", kl.KalmanlibWarning)
    rng = np.random.default_rng(0)
    minutes = pd.date_range("2020-01-01", periods=ROWS, freq="min", name="date")
    long = pd.DataFrame({"y": rng.normal(size=ROWS)}, minutes)
    with tempfile.TemporaryDirectory() as folder:
        for suffix, peer in PEERS.items():
            write_table(long, path := Path(folder, f"long{suffix}"))
            jobs = {"pandas": partial(peer, path), "kalmanlib": partial(kl.read_table, path)}
            compare(f"{ROWS:,} dated rows in {suffix}, a row", jobs, ROWS, rounds=1)
        path = Path(folder, "wide.csv")
        for shape in ((1, 10**4), (1, 10**5), (1, 10**6), (50, 2000), (50, 20_000)):
            np.savetxt(path, rng.normal(size=shape), "%.4f", delimiter=",")
            jobs = {
                "numpy.loadtxt": partial(np.loadtxt, path, delimiter=","),
                "kalmanlib": partial(kl.read_table, path),
            }
            compare(f"{shape[0]} x {shape[1]:,} numbers, a cell", jobs, shape[0] * shape[1], 1)


if __name__ == "__main__":
    main()
