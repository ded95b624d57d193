import json
import runpy
import shutil
from pathlib import Path

import pytest
from PIL import Image

from kalmanlib._cli.main import main
from reproductions._html import render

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
    summary = (docs / "summary.md").read_text(encoding="utf-8")
    assert "own settings | 2 | 1 | 0 | 0 | 0 | 1 |" in summary
    assert "| toy | 2 | 0 | 2 | 1 | 0 | 0 | 0 | 0 |" in summary
    assert "- It is 1.00 \\<b\\>. (`toy/figure2`)" in summary and "unfounded" not in summary
    with Image.open(docs / "toy" / "figure10.png") as image:
        assert (image.width, image.mode) == (1000, "P")


def test_a_saved_report_of_format_1_still_opens(tmp_path):
    """The first release wrote this file, by `reproduce cipra1991`. Never regenerate it."""
    shutil.copy(Path(__file__).parents[1] / "formats" / "report_1.json", tmp_path / "report.json")
    saved = json.loads((tmp_path / "report.json").read_text(encoding="utf-8"))
    (tmp_path / "cipra1991").mkdir()
    Image.new("RGB", (8, 8)).save(tmp_path / "cipra1991" / "table2-spread.png")
    write_pages(tmp_path, tmp_path / "docs")
    page = (tmp_path / "docs" / "cipra1991.md").read_text(encoding="utf-8")
    assert (
        "`cipra1991/table1`: **discrepant**" in page and "16.57\N{NO-BREAK SPACE}\\[16.76" in page
    )
    assert "Kalman mean at t = 20" in render(saved, tmp_path)

    assert main(["reproduce", "cipra1991/table1", "--jobs", "1", "--out", str(tmp_path)]) == 0
    new = json.loads((tmp_path / "report.json").read_text(encoding="utf-8"))
    pairs = [(saved, new), (saved["items"][0], new["items"][0])]
    pairs += [(pairs[1][0][key][0], pairs[1][1][key][0]) for key in ("checks", "tables")]
    assert new["format"] == saved["format"] and all(set(old) <= set(now) for old, now in pairs)


def test_a_partial_or_foreign_report_replaces_no_page(toy, tmp_path):
    main(["reproduce", "toy/figure2", "--out", str(tmp_path)])
    with pytest.raises(SystemExit, match="lacks toy/figure10"):
        write_pages(tmp_path, tmp_path / "docs")
    (tmp_path / "report.json").write_text('{"format": 2}')
    with pytest.raises(SystemExit, match="not a report of format 1"):
        write_pages(tmp_path, tmp_path / "docs")
    assert not (tmp_path / "docs").exists()


def test_one_error_is_named_and_a_discrepant_card_explains_itself(tmp_path, capsys):
    assert main(["reproduce", "cipra1991/table1", "--jobs", "1", "--out", str(tmp_path)]) == 0
    out, page = capsys.readouterr().out, (tmp_path / "index.html").read_text(encoding="utf-8")
    assert "15 within error, 45 from one error." in out and "45 differ" not in out
    for text in (out, page):
        assert "At the quick scale" in text and text.count("the missing 1/2 in Cipra") == 1
    assert "56 are the same steady-state variance, 1.6" in page  # rows 4 to 31 of two columns
    assert "checks show where the paper does not hold" in page and "checks passed" not in page
