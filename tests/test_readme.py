import re
import tomllib
from pathlib import Path

import kalmanlib as kl

ROOT = Path(__file__).parent.parent


def test_the_python_example_prints_what_it_says(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (example,) = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.S)
    exec(example, {})
    assert capsys.readouterr().out.splitlines()[0] in example
    assert (tmp_path / "nile.png").exists()


def test_the_citation_file_is_current():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    lines = (ROOT / "CITATION.cff").read_text("utf-8").splitlines()
    assert f"version: {kl.__version__}" in lines and f"license: {project['license']}" in lines
