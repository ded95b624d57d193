"""`kalmanlib analyze`, and what `filter` says when it should have been used."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import kalmanlib as kl
from tests.models import unit_model

TESTS = Path(__file__).parents[1]


def write(values, index=None, name="series.csv"):
    dates = pd.date_range("2020", periods=len(values), freq="MS") if index is None else index
    pd.DataFrame({"value": values}, dates.rename("date")).to_csv(name)


def stepped(length=53, row=50, seed=0):
    return 100 + np.random.default_rng(seed).normal(size=length) + 30 * (np.arange(length) >= row)


def test_the_table_the_words_and_the_picture(run, tmp_path):
    y = stepped()
    y[[10, 20]] = 60, np.nan
    write(y)
    status, out, err = run("analyze series.csv --period 0 --forecast 2 -o out.csv --plot out.png")
    assert (status, err) == (0, [])
    assert "2024-03-01: the level rises by" in out and "2020-11-01: 60 where" in out
    table = pd.read_csv("out.csv", index_col=0)
    assert " ".join(table) == "observed signal lower upper cleaned outlier shift"
    assert [np.flatnonzero(table[name]).tolist() for name in ("outlier", "shift")] == [[10], [50]]
    assert_allclose(table["cleaned"].iloc[[10, 20]], 100, atol=1)
    assert_allclose(table.loc[["2024-06-01", "2024-07-01"], "signal"], 130, atol=1.5)
    assert (tmp_path / "out.png").stat().st_size > 10_000


def test_mean_gives_the_mean_of_a_lognormal_series(run):
    write(np.exp(np.random.default_rng(0).normal(size=400)))
    for name, flag in (("median", ""), ("mean", "--mean")):
        assert run(f"analyze series.csv --period 0 --log -o {name}.csv {flag}")[0] == 0
    ratio = pd.read_csv("mean.csv")["signal"] / pd.read_csv("median.csv")["signal"]
    # The log of the ratio is half the variance, whose standard error is 0.035 here.
    assert_allclose(np.log(ratio).mean(), 0.5, atol=0.15)


def test_json_is_all_that_is_printed(run):
    write(stepped(51))
    (record,) = json.loads(run("analyze series.csv --period 0 --json --forecast 1")[1])["series"]
    assert record["undecided"]["time"] == "2024-03-01" and record["model"]["periods"] == []
    assert record["forecast"][0]["lower"] < 100 < 130 < record["forecast"][0]["upper"]


def test_json_keeps_the_keys_and_the_types_of_a_saved_one(run):
    def check(old, new):
        assert type(new) is type(old) or None in (old, new)
        if isinstance(old, dict) and new is not None:
            for key, value in old.items():
                check(value, new[key])
        elif isinstance(old, list) and old:
            check(old[0], new[0])

    Path("open.csv").write_bytes((TESTS / "analysis/cases/open_end.csv").read_bytes())
    new = json.loads(run("analyze open.csv --json --forecast 2")[1])
    old = json.loads((TESTS / "formats/analyze_1.json").read_text())
    check(old, new)
    assert new["format"] == old["format"]
    write(stepped(51))
    (record,) = json.loads(run("analyze series.csv --json")[1])["series"]
    assert set(old["series"][0]["undecided"]) <= set(record["undecided"])


def test_text_json_and_tables_agree(run):
    # Bounded noise has no outlier of its own, which could join a planted one in a burst.
    rows = np.arange(80)
    y = np.random.default_rng(0).uniform(99, 101, 80) + 30 * (rows >= 50) + 20 * (rows % 9 == 3)
    write(y)
    line = "analyze series.csv --period 0 --forecast 30"
    out = run(f"{line} -o out.csv --components parts.csv --plot out.png")[1]
    (record,) = json.loads(run(f"{line} --json")[1])["series"]
    table, parts = (pd.read_csv(name, index_col=0) for name in ("out.csv", "parts.csv"))
    for kind in ("shift", "outlier"):
        times = [event["time"] for event in record[f"{kind}s"]]
        assert times == table.index[table[kind] == 1].tolist() != []
        assert all(f"  {time}: " in out for time in times)
    assert any("try --period 9" in caution for caution in record["cautions"])
    assert all(caution in out for caution in record["cautions"])
    assert "more rows; -o and --json have them all" in out and len(record["forecast"]) == 30
    assert_allclose(parts.sum(axis=1), y)


@pytest.mark.filterwarnings("ignore:.*read row 3 as the times")
def test_periods_along_the_header_give_a_series_for_each_row(run):
    Path("wide.csv").write_bytes((TESTS / "files/samples/periods_across.csv").read_bytes())
    records = json.loads(run("analyze wide.csv --json")[1])["series"]
    shifts = [shift for record in records for shift in record["shifts"]]
    assert [shift["time"][:4] for shift in shifts] == ["2010"] * 3
    assert_allclose([shift["size"] for shift in shifts], 20, atol=3)


def test_uneven_times_are_used_without_being_asked(run):
    hours = np.cumsum(np.random.default_rng(0).exponential(size=53))
    write(stepped(), pd.Timestamp("2024") + pd.to_timedelta(hours, "h").round("s"))
    status, out, err = run("analyze series.csv")
    assert (status, err) == (0, []) and "at uneven times" in out
    assert "at uneven times" not in run("analyze series.csv --spacing ignore")[1]


def test_groups_give_the_same_here_on_processes_and_on_a_cluster(run):
    distributed = pytest.importorskip("distributed")
    shops = {"north": stepped(40, 15), "south": stepped(60, 35, 1), "new": np.ones(3)}
    long = pd.concat({shop: pd.Series(y, name="sales") for shop, y in shops.items()})
    long.rename_axis(["shop", "t"]).to_csv("long.csv")
    line = "analyze long.csv --by shop --json"
    status, out, _ = run(line)
    north, south, new = json.loads(out)["series"]
    assert status == 1 and "at least 8 values" in new["error"]
    assert [shop["shifts"][0]["position"] for shop in (north, south)] == [15, 35]
    assert run(f"{line} --jobs 2")[1] == out
    options = {"processes": False, "dashboard_address": None, "protocol": "tcp://"}
    with distributed.LocalCluster(n_workers=1, host="127.0.0.1", **options) as cluster:
        assert run(f"{line} --scheduler {cluster.scheduler_address}")[1] == out


@pytest.mark.filterwarnings("default::kalmanlib.RejectionWarning")
@pytest.mark.parametrize(("row", "note"), [(50, "the last 3 rows are flagged"), (30, "has lost")])
def test_filter_points_to_analyze(run, row, note):
    write(stepped(row=row))
    kl.save_model(unit_model(state_cov=0.01, initial_mean=100), "steady.toml")
    out = run("filter series.csv --model steady.toml --forecast 2")[1]
    assert note in out and "kalmanlib analyze" in out


def test_filter_with_switching_fits_the_rates_and_follows(run):
    write(stepped(row=30))
    status, out, _ = run("filter series.csv --method switching --smooth -o out.csv")
    table = pd.read_csv("out.csv")
    assert status == 0 and "jump rate" in out and "Note" not in out
    assert table["jump_probability"].argmax() == 30
    assert f"Flagged {table['flagged'].sum()}" in out and not table["flagged"].iloc[30:35].any()
    assert_allclose(table["state_1"], np.repeat([100, 130], [30, 23]), atol=1)
    assert "needs its threshold" in run("filter series.csv --method wolf")[2][0]
