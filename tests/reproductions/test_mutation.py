"""The mutation script."""

import os
import runpy
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


@pytest.fixture
def mutants():
    return runpy.run_path(str(ROOT / "scripts" / "_mutants.py"))["mutants"]


def test_a_mutant_changes_one_thing_and_keeps_its_name(mutants, tmp_path):
    source = (
        "def odds(r):\n    if r < 0:\n        raise ValueError(r + 1)\n    return r / (1 - r)\n"
    )
    found = []
    for head in ("", "# moved down\n\n"):
        (tmp_path / "a.py").write_text(head + source)
        values = {}
        for mutant in list(mutants(tmp_path / "a.py", "a")):
            exec(mutant.compile(), names := {})
            values[mutant.key] = names["odds"](0.25)
        found.append(values)
    assert found[0] == found[1]
    assert found[0] == {
        "a.odds: return r {/ => *} (1 - r)": 0.25 * 0.75,
        "a.odds: r / (1 {- => +} r)": 0.25 / 1.25,
        "a.odds: return r / ({1 => 2} - r)": 0.25 / 1.75,
    }


def test_each_survivor_is_listed_once_with_a_reason():
    kinds = tomllib.loads((ROOT / "scripts" / "mutation_survivors.toml").read_text("utf-8"))
    entries = [entry for kind in kinds.values() for entry in kind]
    keys = [key for entry in entries for key in entry["mutants"]]
    assert set(kinds) == {"equivalent", "numerical", "outside"}
    assert len(keys) == len(set(keys)) and all(entry["reason"] for entry in entries)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="the script forks")
def test_the_script_reports_what_no_check_notices(tmp_path):
    for name in ("kalmanlib", "quantlets", "reproductions", "scripts"):
        shutil.copytree(ROOT / name, tmp_path / name, ignore=shutil.ignore_patterns("__pycache__"))
    new = tmp_path / "kalmanlib/_linear/rules/new.py"
    new.write_text("def unused():\n    return 7\n")
    chosen = new, "rules/acm.ACM:", "linear/psi_shapes._evaluate_built_in"
    one_item = "import mutate; mutate.ITEMS = ['spangl2025/equations']; mutate.main()"
    command = [sys.executable, "-c", one_item, *chosen]
    done = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path / "scripts")
    survivors = [line for line in done.stdout.splitlines() if line.startswith("survives")]
    assert survivors == ["survives: rules/new.unused: return {7 => 8}"], done.stderr
    assert done.returncode == 1 and "caught, 1 unexplained" in done.stdout
