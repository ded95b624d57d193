"""Every item passes its checks, and its numbers stay as they were.

After a deliberate change: ``pytest tests/reproductions/test_items.py -k NAME --force-regen``.
"""

import numpy as np
import pandas as pd
import pytest

from reproductions._catalogue import discover
from reproductions._run import Run

KEPT = 12  # values of each array, evenly spread; its mean size stands for the others
# NumPy 2.5 changed some rare binomial draws, and these items resample often enough to meet one.
MANY_BINOMIAL_DRAWS = ("calvet2013/figure9",)


def snapshot(run):
    arrays = [(check.name, check.ours) for check in run.checks]
    frames = [(table.name or "table", table.ours) for table in run.tables]
    for name, frame in [*frames, *run.datasets.items()]:
        arrays.append((name, frame.select_dtypes(["number", "bool"]).to_numpy(float)))
    rows = {}
    for number, (name, array) in enumerate(arrays):
        values = array[np.isfinite(array)]
        label = f"{number} {name.encode('ascii', 'ignore').decode()[:30]}"
        for index in np.linspace(0, values.size - 1, min(values.size, KEPT)).astype(int):
            rows[f"{label} [{index}]"] = values[index]
        if values.size > KEPT:
            rows[f"{label} mean size"] = np.abs(values).mean()
    return pd.DataFrame({"value": rows})


@pytest.mark.parametrize("item", discover(), ids=lambda item: item.id)
def test_item(item, dataframe_regression, pytestconfig):
    run = Run(item).execute()
    assert run.error is None, run.traceback
    assert [(check.name, check.detail) for check in run.checks if not check.passed] == []
    assert run.verdict != "failed"
    assert item.title and item.description and item.citation
    assert run.drawings or not item.name.startswith("figure")
    assert run.tables or not item.name.startswith("table")
    if item.name == "equations":  # each of its numbers has a reference of its own
        return
    if pytestconfig.getoption("--seed-offset"):  # the snapshot is of other draws
        return
    if item.id in MANY_BINOMIAL_DRAWS and np.lib.NumpyVersion(np.__version__) >= "2.5.0":
        return
    tolerance = getattr(item.load(), "SNAPSHOT_TOLERANCE", 1e-6)
    dataframe_regression.check(
        snapshot(run),
        basename=item.id.replace("/", "_"),
        default_tolerance={"rtol": tolerance, "atol": tolerance / 100},
    )
