"""--by: each group gets what it would get alone."""

import io
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import kalmanlib as kl

pytestmark = pytest.mark.filterwarnings("default::kalmanlib.KalmanlibWarning")


@pytest.fixture
def shops(run):
    rng, parts = np.random.default_rng(0), []
    for shop, level, length in (("north", 50, 30), ("s/w", 500, 45), ("=east", 5, 20)):
        months = pd.date_range(end="2024-12-01", periods=length, freq="MS")
        sales = level + rng.normal(size=length).round(3)
        parts.append(pd.DataFrame({"shop": shop, "date": months, "sales": sales}))
    table = pd.concat(parts).sort_values("date", kind="stable")
    table.to_csv("shops.csv", index=False)
    return table


def test_each_group_is_fitted_and_filtered_alone(run, shops):
    status, out, _ = run("filter shops.csv --by shop --forecast 2 -o out.parquet")
    assert status == 0 and "Handled 3 of 3 groups" in out
    written = pd.read_parquet("out.parquet")
    assert list(written)[:3] == ["shop", "date", "state_1"]
    for shop, rows in shops.groupby("shop"):
        y = rows.set_index("date")["sales"]
        alone = kl.ACM2().filter(kl.fit("local-level", y).model, y)
        ours = written[written.shop == shop]
        assert_allclose(ours.state_1[:-2], alone.mean[:, 0])
        assert list(ours.date) == [*y.index, *pd.to_datetime(["2025-01-01", "2025-02-01"])]


def test_processes_give_the_same(run, shops):
    line = "filter shops.csv --by shop --model level.toml --method kalman -o - --jobs"
    one, two = (pd.read_csv(io.StringIO(run(f"{line} {jobs}")[1])) for jobs in (1, 2))
    pd.testing.assert_frame_equal(one, two, rtol=1e-12)


@pytest.mark.parametrize(
    ("rows", "problem"),
    [
        ("bad,2024-01-01,1\n", "at least 5 values"),
        ("bad,2024-01-01,oops\n", "row 97, column 'sales': 'oops'"),
        ("bad,2024-02-30,1\n", "row 97.*not a date"),
        ("bad,2024-01-01,1\nbad,2024-01-01,2\n", "--duplicates"),
    ],
)
def test_a_bad_group_is_named_and_stops_no_other(run, shops, rows, problem):
    good = run("filter shops.csv --by shop -o -")[1]
    Path("more.csv").write_text(Path("shops.csv").read_text() + rows)
    status, out, err = run("filter more.csv --by shop -o -")
    (error,) = (line for line in err if line.startswith("error"))
    assert (status, out) == (1, good) and "shop 'bad'" in error
    assert re.search(problem, error)


def test_a_group_of_one_row_changes_no_other(run, shops):
    line = "--by shop --model level.toml --method kalman --forecast 1 -o -"
    Path("more.csv").write_text(Path("shops.csv").read_text() + "new,2024-01-01,1\n")
    assert run(f"filter more.csv {line}")[1].startswith(run(f"filter shops.csv {line}")[1])


def test_files_for_each_group(run, shops):
    assert run("fit shops.csv --by shop -o m.toml")[0] == 0
    estimates = pd.read_csv(io.StringIO(run("fit shops.csv --by shop -o -")[1]), index_col="shop")
    assert_allclose(kl.load_model("m-s%2Fw.toml").obs_cov, estimates.loc["s/w", "obs_variance"])
    assert "'=east" in estimates.index
    shops[shops.shop == "north"].to_csv("one.csv", index=False)
    assert run("filter one.csv --by shop --plot p.svg")[0] == 0
    assert "north" in Path("p-north.svg").read_text()
