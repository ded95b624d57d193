import re
import tomllib
from pathlib import Path

from numpy.testing import assert_allclose

import kalmanlib as kl

ROOT = Path(__file__).parent.parent


def test_the_python_example_gives_what_it_says():
    (example,) = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.S)
    exec(example, names := {})
    xplore, r = example.splitlines()[-2:]
    stated = eval(xplore.partition("#")[2])
    assert_allclose(eval(xplore, names).ravel(), stated, atol=0.05)
    assert_allclose(eval(r, names).ravel()[1:], stated, atol=0.05)


def test_the_citation_file_is_current():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    lines = (ROOT / "CITATION.cff").read_text("utf-8").splitlines()
    assert f"version: {kl.__version__}" in lines and f"license: {project['license']}" in lines
