import re
import tomllib
from pathlib import Path

from numpy.testing import assert_allclose

import kalmanlib as kl

ROOT = Path(__file__).parent.parent
README = (ROOT / "README.md").read_text("utf-8")
MIGRATION, STUDY = re.findall(r"```python\n(.*?)```", README, re.S)


def test_the_migration_gives_what_it_says():
    exec(MIGRATION, names := {})
    xplore, r = MIGRATION.splitlines()[-2:]
    stated = eval(xplore.partition("#")[2])
    assert_allclose(eval(xplore, names).ravel(), stated, atol=0.05)
    assert_allclose(eval(r, names).ravel()[1:], stated, atol=0.05)


def test_the_study_runs_and_the_robust_filters_win_it(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(STUDY, names := {})
    errors = names["result"].to_frame().loc["20%", "mean"]
    assert (errors.drop("Kalman") < errors["Kalman"] / 2).all()
    assert (tmp_path / "study.png").stat().st_size


def test_the_counts_are_those_of_the_reproductions():
    summary = (ROOT / "docs" / "reproductions" / "summary.md").read_text("utf-8")
    rows = re.findall(r"^\| (\w+)[^|]*\(\d{4}[^|]*(\|.*)$", summary, re.M)
    assert len(rows) == 4
    for author, counts in rows:
        assert re.search(rf"^\| {author}[^|]*{re.escape(counts)}$", README, re.M), author


def test_every_link_leads_to_a_file_of_the_source_distribution():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))
    excluded = project["tool"]["hatch"]["build"]["targets"]["sdist"]["exclude"]
    targets = re.findall(r'(?:\]\(|src=")([^)"#]+)', README)
    assert targets
    for target in targets:
        assert (ROOT / target).exists() and not target.startswith(tuple(excluded)), target


def test_the_citation_file_is_current():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    lines = (ROOT / "CITATION.cff").read_text("utf-8").splitlines()
    assert f"version: {kl.__version__}" in lines and f"license: {project['license']}" in lines
