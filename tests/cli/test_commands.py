import io
import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import kalmanlib as kl
from tests.models import SPANGL_1
from tests.sensors import level


def test_the_nile_example(run, tmp_path):
    status, out, err = run("filter --example nile --plot nile.png")
    assert (status, err) == (0, [])
    assert "1871 to 1970" in out and "1899, 1913" in out
    assert (tmp_path / "nile.png").stat().st_size > 10_000


@pytest.mark.parametrize(
    ("options", "rule"),
    [
        ("", kl.ACM2()),
        ("--method kalman", kl.Kalman()),
        ("--method RLS --efficiency 0.9", kl.RLS(efficiency=0.9)),
        ("--method rlsio --b 1", kl.RLSIO(1)),
        ("--method ric --clip ao --norm self", kl.RIC(clip="ao", norm="self")),
        ("--method acm --a 3 --c 7", kl.ACM(3, 3, 7)),
        ("--method huber --c 1", kl.Huber(1)),
        ("--method huber --c 1,2 --state-c 1.5", kl.Huber([1, 2], state_c=1.5)),
        ("--method mixture --outlier-cov 90,1;1,80", kl.Mixture(outlier_cov=[[90, 1], [1, 80]])),
        ("--method reweighted --psi tukey --c 9", kl.Reweighted(kl.TukeyPsi(9))),
        ("--method mixture --variance-ratio 9", kl.Mixture(variance_ratio=9)),
    ],
)
@pytest.mark.parametrize("smooth", [False, True])
def test_the_output_is_the_librarys(run, options, rule, smooth):
    assert (
        run(f"filter data.csv --model model.toml -o out.csv {options}" + " --smooth" * smooth)[0]
        == 0
    )
    table, written = (pd.read_csv(name, index_col=0) for name in ("data.csv", "out.csv"))
    expected = (rule.smooth if smooth else rule.filter)(SPANGL_1, table).to_frame()
    pd.testing.assert_frame_equal(written, expected, check_dtype=False)


def test_a_spreadsheet_just_works(run):
    months = pd.date_range("2015-01-01", periods=72, freq="MS", name="month")
    sales = 100 + 10 * np.sin(np.arange(72) * np.pi / 6) + np.random.default_rng(0).normal(size=72)
    sales[30] += 40
    pd.DataFrame({"sales": sales}, months).to_excel("sales.xlsx")
    status, out, _ = run("filter sales.xlsx --period 12 --forecast 3 --plot out.png -o out.csv")
    assert status == 0 and "Fitted local-level with period 12 robustly" in out and "2017-07" in out
    ahead = pd.read_csv("out.csv", index_col=0).tail(3)
    assert ahead.index[0].startswith("2021-01")
    truth = 100 + 10 * np.sin(np.arange(3) * np.pi / 6)
    assert ((ahead.lower_1 < truth) & (truth < ahead.upper_1) & (ahead.upper_1 < truth + 5)).all()


def test_fit_then_filter_equals_filtering_at_once(run):
    assert run("fit data.csv --columns u --model ar --order 2 -o fitted.toml")[0] == 0
    direct = run("filter data.csv --columns u --model ar --order 2 -o -")[1]
    assert direct == run("filter data.csv --columns u --model fitted.toml -o -")[1]
    assert direct.startswith("year,state_1,state_2,sd_1,sd_2,weight,flagged\n1981,")


def test_calibrate(run):
    for method, expected in (("rls", [3.107139, 4.947790]), ("ric", [3.502218, 3.893717])):
        line = f"calibrate --model level.toml --method {method} --efficiency {1 / 1.05}"
        assert_allclose(
            pd.read_csv(io.StringIO(run(f"{line} -o -")[1])).b.iloc[[0, -1]], expected, 1e-6
        )
        assert "settled" in run(line)[1]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("filter", "give a data file"),
        ("filter absent.csv", "absent.csv"),
        ("filter data.csv", "u, v: choose with --columns"),
        ("filter data.csv --model absent.toml", "neither a file nor"),
        ("filter data.csv --model level.toml", "observes 1 variable(s), but the data has 2"),
        ("filter data.csv --model data.csv", "not valid TOML"),
        ("filter data.csv --model model.toml --method magic", "magic"),
        ("filter data.csv --model model.toml --radius 0.1", "--radius does not apply"),
        ("filter data.csv --model model.toml --period 4", "do not apply to a model file"),
        ("filter data.csv --model model.toml --a 9", "a <= b <= c"),
        ("filter data.csv --model model.toml -o data.csv", "data.csv"),
        ("filter data.csv --model model.toml -o ./model.toml", "model.toml"),
        ("filter data.csv --model model.toml -o no/out.csv", "folder does not exist"),
        ("filter data.csv --model model.toml -o a.png --plot a.png", "two outputs"),
        ("filter data.csv --model model.toml -o out.csv --plot out.doc", "must end in .png"),
        ("fit data.csv --columns u -o data.csv", "data.csv"),
        ("calibrate --model level.toml --efficiency 0.2", "reachable range"),
        ("cite magic", "magic"),
        ("magic", "No such command"),
    ],
)
def test_bad_input_gets_one_line_and_changes_no_file(run, tmp_path, line, message):
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    status, out, err = run(line)
    assert status != 0 and out == "" and len(err) == 1 and message in err[0]
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_version_help_and_cite(run):
    assert run("--version")[1] == f"kalmanlib {kl.__version__}\n"
    assert all(name in run("--help")[1] for name in ("filter", "fit", "xpl", "reproduce", "cite"))
    text = run("cite huber")[1]
    assert "@software{kalmanlib" in text and "Kybernetika" in text
    assert text.count("{") == text.count("}")


def test_only_the_first_run_compiles_even_without_a_home(tmp_path):
    (tmp_path / "blocked").write_text("a file where the cache folder should be")
    environment = {k: v for k, v in os.environ.items() if not k.endswith("CACHE_DIR")}
    environment |= {"XDG_CACHE_HOME": str(tmp_path / "blocked"), "TMPDIR": str(tmp_path)}
    environment |= {"LOCALAPPDATA": environment["XDG_CACHE_HOME"], "KALMANLIB_COMPILE": "always"}
    command = [sys.executable, "-m", "kalmanlib", "filter", "--example", "nile"]
    first, second = (
        subprocess.run(command, env=environment, capture_output=True, text=True) for _ in range(2)
    )
    assert "Compiling" in first.stderr and second.stderr == ""
    assert first.stdout == second.stdout != ""


@pytest.mark.filterwarnings("ignore::kalmanlib.KalmanlibWarning")
@pytest.mark.parametrize(
    ("pattern", "hint"),
    [
        (np.zeros(120), None),
        (np.repeat([0, 20], [113, 7]), "from 114 to 120 are flagged on one side"),
        (np.tile([0] * 11 + [15], 10), "--period 12"),
    ],
)
def test_hints(run, pattern, hint):
    # Bounded noise, so that no row is flagged by chance.
    np.savetxt("y.csv", pattern + np.random.default_rng(0).uniform(-1.5, 1.5, size=120))
    notes = [line for line in run("filter y.csv")[1].splitlines() if line.startswith("Note")]
    if hint:  # both patterns end on flagged rows
        ending, note = notes
        assert "If a shift has begun" in ending and hint in note
    else:
        assert not notes


def test_fitted_values(run):
    table = pd.read_csv(io.StringIO(run("filter data.csv --model model.toml --fitted -o -")[1]))
    assert_allclose(table.fitted_1, table.state_1 - table.state_2)
    assert_allclose(table.observed_2, pd.read_csv("data.csv").v)


def test_a_stuck_sensor_is_named_in_the_summary_and_the_table(run):
    model = level(3)
    # Bounded noise, so that no other reading is an outlier by chance.
    y = np.random.default_rng(0).uniform(-1, 1, (60, 3))
    y[20:, 1] = 25
    pd.DataFrame(y, columns=["a", "b", "c"]).to_csv("three.csv", index=False)
    kl.save_model(model, "three.toml")
    status, out, _ = run("filter three.csv --model three.toml --method switching --smooth -o o.csv")
    assert status == 0
    assert "b is an outlier in 40 of 60 rows, and in all since 21" in out
    wild = pd.read_csv("o.csv").filter(like="outlier_probability_").round().sum()
    assert wild.to_dict() == {f"outlier_probability_{k}": 40 * (k == "b") for k in "abc"}
