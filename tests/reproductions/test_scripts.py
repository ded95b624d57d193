"""An item's script as a program: as it is, copied, and with another setting."""

import base64
import html
import json
import re
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import kalmanlib as kl
from kalmanlib._cli.main import main
from kalmanlib._runtime.workers import LocalWorkers
from reproductions import _settings
from reproductions._catalogue import Item, discover, select
from reproductions._report import write_item
from reproductions._run import Run

SCRIPTS = Path(__file__).parents[2] / "scripts"


def copy_of(item_id, folder, **settings):
    """The item, from a copy of its script in which these settings have other expressions."""
    (item,) = select([item_id])
    source = item.source
    for name, expression in settings.items():
        source, count = re.subn(f"^{name} = .*", f"{name} = {expression}", source, flags=re.M)
        assert count == 1
    path = folder / "my script.py"
    path.write_text(source, encoding="utf-8")
    return Item(item.paper, item.name, path)


def python(folder, *arguments):
    command = [sys.executable, *map(str, arguments)]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    (entry,) = json.loads((folder / "report" / "report.json").read_text())["items"]
    return entry, done.stdout


def test_the_record_of_settings_is_current():
    record = runpy.run_path(str(SCRIPTS / "record_settings.py"))["record"]()
    recorded = json.loads(_settings.RECORD.read_text())
    assert {item: list(settings) for item, settings in record.items()} == {
        item: list(settings) for item, settings in recorded.items()
    }, "run scripts/record_settings.py"
    assert [change for item in record for change in _settings.changes(item, record[item])] == []


@pytest.mark.parametrize("item", discover(), ids=lambda item: item.id)
def test_a_script_has_its_settings_at_the_top_and_runs_itself(item):
    assert item.source.endswith(f'import main\n\n    main("{item.id}", __file__)\n')
    if item.name != "equations":
        top = re.split("^(?:def|class) ", item.source, flags=re.M)[0]
        assert _settings.settings_in(top) == _settings.settings_in(item.source)


def test_python_runs_an_item_as_a_module(tmp_path):
    entry, _ = python(tmp_path, "-m", "reproductions.calvet2013.table1", "--seed", 3)
    assert (entry["verdict"], entry["changes"]) == ("exact", [])
    assert entry["path"] == "reproductions/calvet2013/table1.py"


def test_a_modified_copy_draws_its_figure_and_quotes_the_new_value(tmp_path):
    script = copy_of("calvet2013/figure2", tmp_path, MEAN="-3.25").path
    entry, out = python(tmp_path, script)
    assert entry["verdict"] == "modified" and "MEAN = -3.25 in place of -5.0" in out
    assert entry["changes"] == [{"name": "MEAN", "used": "-3.25", "original": "-5.0"}]
    assert entry["path"] == str(script.resolve()) and "mean -3.25," in entry["assumptions"][0]
    assert (tmp_path / "report" / entry["figures"][0]["png"]).exists()
    columns = np.genfromtxt(tmp_path / "report" / entry["data"][0], delimiter=",", names=True)
    assert columns["y"][columns["Gaussian"].argmax()] == pytest.approx(-3.25, abs=0.02)
    assert "Settings were changed in" in (tmp_path / "report" / "index.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("source", "changed"),
    [
        ("STATE_VAR = (1)  # a comment\nOBS_VAR: float = 1\nMINE = 2\n", []),
        ("STATE_VAR = 1\nOBS_VAR = 2\n", ["OBS_VAR"]),
        ("STATE_VAR = 1\nOBS_VAR = 1\nSTATE_VAR = 3\n", ["STATE_VAR"]),
        ("STATE_VAR = 1\nOBS_VAR = 1\nOBS_VAR *= 2\n", ["OBS_VAR"]),
        ("STATE_VAR = 1\nOBS_VAR = 1\nOBS_VAR['quick'] = STATE_VAR\n", ["OBS_VAR"]),
        ("STATE_VAR, OBS_VAR = 2, 3\n", ["STATE_VAR", "OBS_VAR"]),
    ],
)
def test_only_another_expression_is_a_change(source, changed):
    found = _settings.changes("spangl2025/smoother", _settings.settings_in(source))
    assert [change.name for change in found] == changed


def test_a_wrong_library_fails_a_copy_whose_settings_are_unchanged(tmp_path, monkeypatch):
    item, right = copy_of("calvet2013/table1", tmp_path), kl.tuning_constant
    assert Run(item).execute().verdict == "exact"
    monkeypatch.setattr(kl, "tuning_constant", lambda alpha, dim: right(alpha, dim) + 0.01)
    assert Run(item).execute().verdict == "failed"


def test_an_error_fails_even_a_modified_item(tmp_path):
    run = Run(copy_of("calvet2013/table1", tmp_path, ALPHAS="(-1,)")).execute()
    assert run.verdict == "failed" and "alpha" in run.error


def test_an_edit_in_place_counts_nothing_and_reaches_no_page(toy, tmp_path, monkeypatch):
    monkeypatch.setattr(_settings, "RECORD", tmp_path / "record.json")
    _settings.RECORD.write_text('{"toy/wrong": {"STEPS": "100"}}')
    script, out = toy.root / "toy" / "wrong.py", tmp_path / "out"
    source = script.read_text()
    for steps, status in ((100, 1), (200, 0)):
        script.write_text(f"{source}\nSTEPS = {steps}\n")
        assert main(["reproduce", "toy/wrong", "--out", str(out)]) == status
    report = json.loads((out / "report.json").read_text())
    assert (report["items"][0]["verdict"], report["items"][0]["findings"]) == ("modified", [])
    assert report["counts"]["stated"]["compared"] == 0
    assert ">does not hold<" in (out / "index.html").read_text(encoding="utf-8")
    pages = runpy.run_path(str(SCRIPTS / "reproduction_pages.py"))["main"]
    with pytest.raises(SystemExit, match="toy/wrong are not the paper's"):
        pages([str(out), "--out", str(tmp_path / "docs")])


def test_the_page_holds_each_script_in_a_link_and_lists_its_settings(toy, tmp_path):
    script = toy.root / "toy" / "figure10.py"
    source = script.read_text() + "TAG = '</pre><b>'\n"
    script.write_text(source)
    assert main(["reproduce", "toy/figure10", "--jobs", "1", "--out", str(tmp_path)]) == 0
    page = (tmp_path / "index.html").read_text(encoding="utf-8")
    (linked,) = re.findall('base64,([^"]*)">reproductions/toy/figure10.py</a>', page)
    assert base64.b64decode(linked).decode() == source
    assert html.escape("TAG = '</pre><b>'") in page and "<script>" not in page


def test_a_modified_table_keeps_the_printed_values_that_still_apply(tmp_path):
    item = copy_of("spangl2025/table3", tmp_path, CLIPPING_HEIGHT=2.75, LEVELS=(0, 0.3), PATHS=5)
    entry = write_item(Run(item).execute(), tmp_path)
    assert entry["verdict"] == "modified", entry["traceback"]
    medians, standard_errors = entry["tables"]
    assert medians["columns"] == ["filter", "0%", "30%"]
    assert medians["printed"][:2] == [["cKF", "2.81", ""], ["rLS(2.75), ours only", "", ""]]
    assert standard_errors["printed"] is None


@pytest.mark.parametrize(("module", "resumed"), [("numpy.linalg", 1), ("toy_tasks", 0)])
def test_a_copy_that_imports_its_own_module_keeps_no_checkpoints(toy, tmp_path, module, resumed):
    script = tmp_path / "mine.py"
    script.write_text(
        f"import {module}\ndef reproduce(run):\n    run.replicates(lambda rng: rng.random(), 1)\n"
    )
    _, again = (Run(Item("toy", "figure2", script), checkpoints=tmp_path).execute() for _ in "12")
    assert (again.error, again.resumed) == (None, resumed)


@pytest.mark.pinned_draws
def test_workers_and_checkpoints_follow_a_copy(toy, tmp_path):
    def shifted_draws(shift, workers=None):
        script = tmp_path / "mine.py"
        script.write_text(
            f"SHIFT = {shift}\n"
            "def draw(rng):\n    return rng.normal(SHIFT, size=1)\n"
            "def reproduce(run):\n    run.data({'x': run.replicates(draw, 2).ravel()})\n"
        )
        run = Run(Item("toy", "figure2", script), workers=workers, checkpoints=tmp_path).execute()
        assert (run.error, run.resumed) == (None, 0)
        return run.datasets["data"]["x"].to_numpy()

    workers = LocalWorkers(1)
    try:
        np.testing.assert_allclose(shifted_draws(10, workers) - shifted_draws(0), 10)
    finally:
        workers.close()
