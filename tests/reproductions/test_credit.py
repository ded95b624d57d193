"""The references, and which code made a report."""

import base64
import datetime
import hashlib
import json
import re
import runpy
import shutil
import subprocess
from pathlib import Path

import pytest

import kalmanlib as kl
import quantlets
from kalmanlib import robkalman
from kalmanlib._citing.provenance import commit, source_hash
from kalmanlib._citing.references import methods, works
from kalmanlib._cli.main import main
from kalmanlib._cli.methods import METHODS

ROOT = Path(__file__).parents[2]


@pytest.fixture
def cite(capsys):
    def run(*names):
        capsys.readouterr()
        assert main(["cite", *names]) == 0, names
        return capsys.readouterr().out

    return run


def test_the_page_of_references_is_current():
    script = runpy.run_path(str(ROOT / "scripts" / "reference_page.py"))
    page = script["PAGE"].read_text(encoding="utf-8")
    assert page == script["page"](), "run scripts/reference_page.py"
    assert page.count("\n- **") == len(works())


def test_every_method_and_front_has_a_source(cite):
    kinds = (kl.Rule, kl.Gaussian.__base__)
    public = {name: getattr(kl, name) for name in kl.__all__}
    names = [
        n for n, value in public.items() if isinstance(value, type) and issubclass(value, kinds)
    ]
    names += [name for name in public if name.endswith("Filter")]
    names += ["Extended", "Unscented", "analyze", "fit", "robust_ar", "recursive_ar"]
    names += ["calibrate_rls", "calibrate_ric", "maximize_likelihood", "select_components", "R"]
    interfaces = (*quantlets.__all__, *robkalman.__all__)
    names += [n for n in interfaces if re.search("fil|smoother|calibr", n.lower())]
    names.remove("recursiveFilter")  # it runs the caller's own steps
    for name in {*names, *METHODS, "robKalman", "XploRe", "xpl"} - {"Rule"}:
        assert cite(name).count("\n@") >= 2, name
    assert all(author in cite("switching") for author in ("Harrison", "Runnalls", "Kim"))
    assert "robKalman" in cite("RLS"), "its default tuning, the radius, is that package's"
    assert "Austrian Journal of Statistics" in cite("acm2")


def test_the_page_of_methods_names_the_authors_that_cite_gives():
    pages = (ROOT / "docs" / "methods" / name for name in ("linear.md", "switching.md"))
    page = "".join(path.read_text(encoding="utf-8") for path in pages)
    sections = {part.partition("\n")[0]: part for part in re.split("^#+ ", page, flags=re.M)}
    for method, (rule, _) in METHODS.items():
        own = "".join(text for head, text in sections.items() if rule.__name__ in head)
        for key in methods()[method]:
            assert re.split(",| and ", works()[key]["author"])[0] in own, (method, key)


def test_the_bibtex_is_well_formed(cite):
    text = cite(*methods())
    assert text.isascii() and r"Tom{\'a}{\v s}" in text and r"Wiley \& Sons" in text
    assert "pages   = {481--494}," in text and "978-3-642-57292-0_18" in text
    assert all(line.count("{") == line.count("}") for line in re.findall("^  .*", text, re.M))
    keys = re.findall(r"^@\w+\{(\w+),$", text, re.M)
    assert sorted(keys) == sorted({"kalmanlib", *works()} - {"robkf"})


def test_a_report_has_the_date_and_the_hash_that_cite_gives(toy, tmp_path, cite):
    before = datetime.datetime.now(datetime.UTC).replace(microsecond=0)
    assert main(["reproduce", "toy/figure2", "--jobs", "1", "--out", str(tmp_path)]) == 0
    report = json.loads((tmp_path / "report.json").read_text(encoding="utf-8"))
    assert before <= datetime.datetime.fromisoformat(report["date"])
    assert re.fullmatch("[0-9a-f]{16}", report["source_hash"]) and report["commit"] == commit()
    assert f"Source hash {report['source_hash']}" in cite()
    assert report["source_hash"] in (tmp_path / "index.html").read_text(encoding="utf-8")


def tree(root, **files):
    for name, content in files.items():
        path = root / "kalmanlib" / name.replace("_", ".")
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content)
    source_hash.cache_clear()
    return root


def test_the_hash_follows_the_source_alone(tmp_path):
    first = source_hash(tree(tmp_path / "1", a_py=b"x = 1\ny = 2\n"))
    assert first == source_hash(tree(tmp_path / "2", a_py=b"x = 1\r\ny = 2\r\n", a_pyc=b"?"))
    assert first != source_hash(tree(tmp_path / "3", a_py=b"x = 1\ny = 3\n"))
    assert first != source_hash(tree(tmp_path / "4", b_py=b"x = 1\ny = 2\n"))


def installed(root, origin):
    info = tree(root, a_py=b"x = 1\n") / "kalmanlib-1.dist-info"
    info.mkdir()
    digest = base64.urlsafe_b64encode(hashlib.sha256(b"x = 1\n").digest()).decode().rstrip("=")
    (info / "RECORD").write_text(f"kalmanlib/a.py,sha256={digest},6\n")
    (info / "direct_url.json").write_text(json.dumps(origin))
    return root


@pytest.mark.skipif(not shutil.which("git"), reason="needs git")
def test_a_commit_is_named_only_for_its_own_source(tmp_path):
    clone = tree(tmp_path / "a clone", a_py=b"x = 1\n")
    assert commit(clone) is None
    git = ["git", "-C", clone, "-c", "user.name=Test", "-c", "user.email=test@example.org"]
    for arguments in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "First"]):
        subprocess.run([*git, *arguments], check=True, capture_output=True)
    head = subprocess.check_output([*git, "rev-parse", "HEAD"], text=True).strip()
    copy = installed(tmp_path / "copy", {"url": clone.as_uri(), "dir_info": {}})
    fetched = installed(tmp_path / "fetched", {"vcs_info": {"commit_id": head}})
    for root in (copy, fetched, clone):
        assert commit(root) == head
        assert commit(tree(root, a_py=b"x = 2\n")) is None
