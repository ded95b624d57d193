import json
import re

import pandas as pd
import pytest

from kalmanlib._cli.main import main
from reproductions._catalogue import discover


def reproduce(out, *arguments):
    return main(["reproduce", "--jobs", "1", "--out", str(out), *arguments])


def report(out):
    return json.loads((out / "report.json").read_text())


def test_every_figure_and_table_of_the_papers_is_an_item():
    counts = {"calvet2013": (11, 2), "cipra1991": (0, 2), "ruckdeschel2000": (8, 0)}
    expected = {"ruckdeschel2000/routines", "spangl2025/jacobian"}
    for paper, (figures, tables) in (counts | {"spangl2025": (5, 3)}).items():
        expected |= {f"{paper}/figure{i + 1}" for i in range(figures)}
        expected |= {f"{paper}/table{i + 1}" for i in range(tables)}
    assert expected <= {item.id for item in discover()}


def test_list_is_in_natural_order_and_writes_nothing(toy, tmp_path, capsys):
    assert reproduce(tmp_path / "out", "--list", "toy/figure10", "toy/figure2", "toy/figure2") == 0
    assert capsys.readouterr().out.split()[::3] == ["toy/figure2", "toy/figure10"]
    assert not (tmp_path / "out").exists()


def test_the_report(toy, tmp_path):
    assert reproduce(tmp_path, "toy/figure2", "toy/figure10", "--seed", "7") == 0
    found = report(tmp_path)
    assert (found["format"], found["seed"], found["scale"]) == (1, 7, "quick")
    assert {"kalmanlib", "python", "numpy"} <= set(found["versions"])
    verdicts = [(item["id"], item["verdict"]) for item in found["items"]]
    assert verdicts == [("toy/figure2", "exact"), ("toy/figure10", "qualitative")]

    folder = tmp_path / "toy"
    assert (folder / "figure10.png").read_bytes().startswith(b"\x89PNG")
    assert (folder / "figure10.pdf").read_bytes().startswith(b"%PDF")
    table = pd.read_csv(folder / "figure2.csv", index_col=0)
    assert table.loc["<i>"].to_dict() == {"5% a_b": 1.004, "5% a_b (printed)": 1.0, "own": 3}
    latex = (folder / "figure2.tex").read_text()
    assert r"\caption{50\% \& more}" in latex and r"5\% a\_b" in latex
    assert r"y\textbar{}z & $-$2.00 & 4.00 \\" in latex

    page = (tmp_path / "index.html").read_text(encoding="utf-8")
    assert "<script>" not in page and "<i>" not in page and "&lt;script&gt;" in page
    assert "Reduced size: paths = 2, for 4 at paper scale" in page
    assert '1.00 <span class="printed">[1.00]</span>' in page
    assert all(to.startswith(("data:", "#")) for to in re.findall('(?:src|href)="(.*?)"', page))


def test_the_page_opens_with_counts_findings_and_a_caution(toy, tmp_path, capsys):
    assert reproduce(tmp_path, "toy/figure2", "toy/figure10", "toy/wrong") == 1
    out, err = capsys.readouterr()
    assert re.match(r"Scale quick, seed 0\. This will take about \d+ \w+ on 1 core", err)
    assert "own settings: 2 compared, 1 equal, 1 failed." in out
    assert report(tmp_path)["counts"]["stated"]["compared"] == 2
    page = (tmp_path / "index.html").read_text(encoding="utf-8")
    parts = [
        "ours failed in",
        "Compared",
        "1.00 &lt;b&gt;.",
        "This is the quick scale",
        "<nav",
        "<img",
        "<h3",
    ]
    places = [page.index(part) for part in parts]
    assert places == sorted(places)
    assert "unfounded" not in page
    assert set(re.findall('href="#(.*?)"', page)) == set(re.findall('<h3 id="(.*?)"', page))


def test_an_item_can_stay_at_the_standard_scale(toy, tmp_path):
    names = "toy/figure2", "toy/figure10"
    assert reproduce(tmp_path, *names, "--scale", "paper", "--at", "standard", "toy/figure10") == 0
    items = report(tmp_path)["items"]
    assert [item["scale"] for item in items] == ["paper", "standard"]
    assert items[1]["sizes"][0]["used"] == 3
    page = (tmp_path / "index.html").read_text(encoding="utf-8")
    assert "standard for toy/figure10" in page and "the quick scale" not in page


@pytest.mark.pinned_draws
def test_items_side_by_side_give_the_same_report(tmp_path):
    names = [
        "calvet2013/figure4",
        "calvet2013/proposition1",
        "calvet2013/table1",
        "spangl2025/jacobian",
    ]
    found = []
    for jobs in "12":
        assert main(["reproduce", *names, "--jobs", jobs, "--out", str(tmp_path / jobs)]) == 0
        found.append([item | {"seconds": 0} for item in report(tmp_path / jobs)["items"]])
    assert [item["id"] for item in found[1]] == names and found[0] == found[1]


def test_a_seed_fixes_every_file(toy, tmp_path):
    def files(name, seed):
        reproduce(tmp_path / name, "toy/figure10", "--seed", seed)
        return {path.name: path.read_bytes() for path in (tmp_path / name / "toy").iterdir()}

    assert files("a", "1") == files("b", "1") != files("c", "2")


@pytest.mark.parametrize(
    ("name", "reason"),
    [("raises", "in a replicate"), ("wrong", "ours nan"), ("undrawable", "ValueError")],
)
def test_a_failure_sets_the_status_and_spares_the_others(toy, tmp_path, capsys, name, reason):
    assert reproduce(tmp_path, f"toy/{name}", "toy/figure2") == 1
    assert [item["verdict"] for item in report(tmp_path)["items"]] == ["exact", "failed"]
    assert reason in capsys.readouterr().err


def test_paper_scale_states_its_cost_first(toy, tmp_path, capsys):
    assert reproduce(tmp_path, "toy/figure10", "--scale", "paper") == 0
    assert capsys.readouterr().out.startswith("Estimated cost at paper scale: 10 core-hours")
    assert report(tmp_path)["items"][0]["tasks"]["computed"] == 4
    assert reproduce(tmp_path / "unused", "--estimate", "--jobs", "6") == 0
    assert "60 core-hours, or about 10 hours on 6 cores" in capsys.readouterr().out
    assert not (tmp_path / "unused").exists()


def test_a_terminal_gets_a_progress_bar(toy, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    reproduce(tmp_path, "toy/figure10")
    assert "0/2" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["toy/figure3"], "choose from toy/figure2, toy/figure10"),
        (["../toy"], "choose from toy"),
        (["--at", "standard", "toy/figure3"], "choose from toy/figure2"),
        (["--scale", "huge"], "--scale"),
        (["--seed", "-1"], "--seed"),
        (["--jobs", "0"], "--jobs"),
        (["--scheduler", ""], "needs an address"),
        (["--scheduler", "", "--jobs", "2"], "cannot go with"),
    ],
)
def test_bad_arguments_get_one_line(toy, tmp_path, capsys, arguments, message):
    assert main(["reproduce", "--out", str(tmp_path / "out"), *arguments]) != 0
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert not (tmp_path / "out").exists()


def test_only_an_earlier_report_is_overwritten(toy, tmp_path, capsys):
    assert reproduce(tmp_path, "toy/figure2") == reproduce(tmp_path, "toy/figure2") == 0
    (tmp_path / "index.html").write_text("my home page")
    assert reproduce(tmp_path, "toy/figure2") == 1
    assert "not from an earlier report" in capsys.readouterr().err
    assert (tmp_path / "index.html").read_text() == "my home page"
    assert reproduce(tmp_path / "index.html" / "below", "toy/figure2") == 1
    assert "cannot write to" in capsys.readouterr().err
