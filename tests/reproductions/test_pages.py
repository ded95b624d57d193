import runpy
from pathlib import Path

import pytest
from PIL import Image

from kalmanlib._cli.main import main

SCRIPT = Path(__file__).parents[2] / "scripts" / "reproduction_pages.py"


def write_pages(report, out):
    runpy.run_path(str(SCRIPT))["main"]([str(report), "--out", str(out)])


def test_a_page_has_every_figure_table_and_verdict(toy, tmp_path):
    toy.open_gate()
    report, docs = tmp_path / "report", tmp_path / "docs"
    main(["reproduce", "--jobs", "1", "--out", str(report)])
    write_pages(report, docs)
    page = (docs / "toy.md").read_text(encoding="utf-8")
    assert "`toy/figure2`: **exact**" in page and "`toy/wrong`: **failed**" in page
    assert "| \\<i\\> | 1.00\N{NO-BREAK SPACE}\\[1.00\\] | 3.00 |" in page
    assert r"\<script\>alert(1)\</script\> \*so\* \$x" in page
    assert "](toy/figure10.png)" in page
    with Image.open(docs / "toy" / "figure10.png") as image:
        assert (image.width, image.mode) == (1000, "P")


def test_a_partial_or_foreign_report_replaces_no_page(toy, tmp_path):
    main(["reproduce", "toy/figure2", "--out", str(tmp_path)])
    with pytest.raises(SystemExit, match="lacks toy/figure10"):
        write_pages(tmp_path, tmp_path / "docs")
    (tmp_path / "report.json").write_text('{"format": 2}')
    with pytest.raises(SystemExit, match="not a report of format 1"):
        write_pages(tmp_path, tmp_path / "docs")
    assert not (tmp_path / "docs").exists()
