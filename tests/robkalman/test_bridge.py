"""`kalmanlib r` and the file to source, in real R. One R process runs most of the checks."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import kalmanlib
from kalmanlib._cli.main import main

CHECKS = Path(__file__).with_name("r") / "checks.R"
CHECK_NAMES = re.findall(r'^check\("(.+?)"', CHECKS.read_text(), re.MULTILINE)
LINES = (Path(__file__).parents[1] / "reference" / "robkalman.jsonl").read_text().splitlines()
# R has these itself, so the bridge leaves them alone.
OF_R_ITSELF = ("runif", "rnorm", "rbinom", "arima.sim")
RECORDED = {
    f"{number}-{case['call']}": case
    for number, case in enumerate(map(json.loads, LINES), 1)
    if case["call"] not in OF_R_ITSELF
}
QUIRKS_OF_MODE = {"default": ["FALSE"], "quirks": ["TRUE"], "both": ["FALSE", "TRUE"]}
REPLAY = """
replay <- function(ours, theirs, tol) {
  if (is.list(theirs)) return(Map(replay, ours[names(theirs)], theirs, tol))
  stopifnot(identical(dim(ours), dim(theirs)), length(ours) == length(theirs))
  stopifnot(abs(ours - theirs) <= tol * pmax(1, abs(theirs)))
}
"""


def r_code(value):
    if isinstance(value, dict):
        return f"list({', '.join(f'{name} = {r_code(part)}' for name, part in value.items())})"
    if isinstance(value, bool):
        return str(value).upper()
    if not isinstance(value, list):
        return repr(value)
    array = np.array(value, float)
    numbers = "c({})".format(",\n".join(map(repr, array.ravel(order="F").tolist())))
    return numbers if array.ndim == 1 else f"array({numbers}, c{array.shape})"


def replayed(name, case):
    function = f".{case['call']}" if case["call"].endswith("step") else case["call"]
    seeding = f"set.seed({case['set_seed']})" if "set_seed" in case else ""
    return f"""
    check("{name}", for (quirks in c({", ".join(QUIRKS_OF_MODE[case["mode"]])})) {{
      options(robKalman.quirks = quirks)
      {seeding}
      result <- do.call(robKalman:::{function}, {r_code(case["args"])})
      replay(result, {r_code(case["expect"])}, {case["tol"]})
    }})"""


def run(command, folder, **variables):
    """Run a program on the kalmanlib that is under test."""
    root = str(Path(kalmanlib.__file__).parents[1])
    environment = os.environ | {"PYTHONPATH": root, "KALMANLIB_COMPILE": "never"} | variables
    return subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)


def kalmanlib_r(folder, *arguments, **variables):
    program = "from kalmanlib._cli.main import run; run()"
    return run([sys.executable, "-c", program, "r", *arguments], folder, **variables)


@pytest.fixture(scope="module")
def rscript():
    found = shutil.which("Rscript")
    if found is None:
        pytest.skip("R is not installed: Rscript is not on the PATH")
    probe = "quit(status = packageVersion('reticulate') < '1.41')"
    if subprocess.run([found, "-e", probe], capture_output=True).returncode:
        pytest.skip("R lacks the package reticulate 1.41 or later")
    return found


def test_an_old_script(rscript, tmp_path):
    """One test, since pytest's workers would each run a shared fixture."""
    folder = tmp_path / "old work"
    folder.mkdir()
    shutil.copy(CHECKS, folder / "old script.R")
    calls = "".join(replayed(name, case) for name, case in RECORDED.items())
    (folder / "recorded calls.R").write_text(REPLAY + calls)
    (folder / ".Renviron").write_text("RETICULATE_PYTHON=/no/such/python\n")
    done = kalmanlib_r(folder, "old script.R", "two words", "--flag")
    assert (done.returncode, done.stderr) == (3, "")
    outcomes = json.loads((folder / "outcomes.json").read_text())
    assert list(outcomes) == [*CHECK_NAMES, *RECORDED]
    assert {name: text for name, text in outcomes.items() if text != "passed"} == {}
    assert done.stdout.splitlines() == [sys.prefix, "two words", "--flag"]
    assert (folder / "Rplots.pdf").stat().st_size


def test_quirks_a_profile_latin_1_and_an_uncaught_error(rscript, tmp_path):
    (tmp_path / ".Rprofile").write_text("variance <- 3\n")
    lines = ['name <- "Härdle"', ".getDelta(1, 1, variance)[1]", "ls()", "psiHuber(1, -1)", "2"]
    (tmp_path / "old.R").write_bytes("\r\n".join(lines).encode("latin-1"))
    done = kalmanlib_r(tmp_path, "old.R", "--quirks")
    assert done.stdout.split() == ["[1]", "0.25", "[1]", '"name"', '"variance"']
    assert done.returncode == 1 and "psiHuber(1, -1) : k must be above 0" in done.stderr


def test_the_file_to_source(rscript, tmp_path, capsys):
    assert main(["r", "--bridge"]) == 0
    bridge = capsys.readouterr().out.strip()
    script = "for (time in 1:2) source(commandArgs(TRUE)); library(robKalman); psiHuber(9, 2)"
    done = run([rscript, "-e", script, bridge], tmp_path, RETICULATE_PYTHON=sys.executable)
    assert (done.returncode, done.stdout, done.stderr) == (0, "[1] 2\n", "")


def test_an_old_reticulate_is_refused(rscript, tmp_path):
    (tmp_path / "old.R").write_text("1\n")
    (tmp_path / "source").mkdir()
    (tmp_path / "source" / "DESCRIPTION").write_text("Package: reticulate\nVersion: 1.28\n")
    (tmp_path / "source" / "NAMESPACE").touch()
    installer = [Path(rscript).with_name("R"), "CMD", "INSTALL", "--no-test-load", "-l", "."]
    subprocess.run([*installer, "source"], cwd=tmp_path, check=True, capture_output=True)
    done = kalmanlib_r(tmp_path, "old.R", R_LIBS=str(tmp_path))
    assert (done.returncode, done.stdout) == (1, "")
    assert re.fullmatch(r"error: .* not 1\.28\. .*install\.packages.*\n", done.stderr)


def test_without_r_the_error_says_what_to_install(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.delenv("R_HOME", raising=False)
    assert main(["r", str(CHECKS)]) == 1
    assert "r-base r-reticulate" in capsys.readouterr().err
