"""`--interventions`, and the summary that `fit` prints."""

from pathlib import Path

import pandas as pd
from numpy.testing import assert_allclose

import kalmanlib as kl


def test_fit_prints_the_summary_and_writes_the_interventions(run):
    status, out, _ = run("fit --example nile --interventions -o m.toml")
    fit = kl.fit("local-level", kl.load_dataset("nile"), interventions=True)
    assert status == 0 and "Ljung-Box" in out and "1899" in out and "ignore the search" in out
    assert "1899" in Path("m.toml").read_text()
    assert_allclose(kl.load_model("m.toml").obs_offset, fit.model.obs_offset)


def test_filter_forecasts_with_them(run):
    status, out, _ = run("filter --example nile --intervention-kind shift --forecast 2 -o o.csv")
    fit = kl.fit("local-level", kl.load_dataset("nile"), interventions="shift")
    written = pd.read_csv("o.csv")
    assert status == 0 and "shift" in out
    assert_allclose(written["fitted_1"][:100], fit.filter().signal, 1e-6)
    assert_allclose(written["forecast_1"][100:], fit.forecast(2).obs_mean[:, 0], 1e-6)


def test_each_group_lists_its_own(run):
    nile = kl.load_dataset("nile")
    pd.concat({"whole": nile, "late": nile[30:]}, names=["part"]).to_csv("both.csv")
    assert run("fit both.csv --by part --intervention-kind shift -o o.csv")[0] == 0
    found = pd.read_csv("o.csv", index_col=0, keep_default_na=False)["interventions"]
    assert found.to_dict() == {"whole": "shift at 1899", "late": ""}


def test_jumps_are_refused(run):
    status, _, err = run("fit --example nile --interventions --jumps")
    assert status != 0 and "--jumps and --interventions exclude" in err[0]
