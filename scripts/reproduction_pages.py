"""Turn a report of ``kalmanlib reproduce`` into the manual's summary and a page per paper.

The `equations` items get a page of their own, and a report of them alone renews just that.

Usage: python scripts/reproduction_pages.py REPORT_DIR [--out docs/reproductions]
"""

import argparse
import json
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from PIL import Image

from kalmanlib._output.atomic import atomic_path, write_text
from reproductions import _summary as summary
from reproductions._catalogue import select
from reproductions._report import FORMAT
from reproductions._verdicts import outcome

DOCS = Path(__file__).resolve().parent.parent / "docs" / "reproductions"
IMAGE_WIDTH, IMAGE_COLOURS = 1000, 128
NUMBERED = re.compile("figure|table")
GENERATED = "<!-- Written by scripts/reproduction_pages.py. Edit the items, not this page. -->"


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("report", type=Path, metavar="REPORT_DIR")
    parser.add_argument("--out", type=Path, default=DOCS)
    options = parser.parse_args(arguments)
    try:
        write_pages(options.report, options.out)
    except (OSError, ValueError) as error:
        sys.exit(f"error: {error}")


def write_pages(folder: Path, out: Path) -> None:
    report = json.loads((folder / "report.json").read_text(encoding="utf-8"))
    if not isinstance(report, dict) or report.get("format") != FORMAT:
        raise ValueError(f"{folder / 'report.json'} is not a report of format {FORMAT}")
    if modified := [item["id"] for item in report["items"] if item.get("changes")]:
        raise ValueError(f"the settings of {', '.join(modified)} are not the paper's")
    equations = [item for item in report["items"] if is_equations(item["id"])]
    report["items"] = [item for item in report["items"] if item not in equations]
    papers, published = summary.by_paper(report), [i for i in select([]) if not is_equations(i.id)]
    for paper, items in papers.items():
        # Reports without counts are older than the items that are neither figures nor tables.
        own = [i for i in published if i.paper == paper]
        needed = {i.id for i in own if "counts" in report or NUMBERED.match(i.name)}
        if missing := needed - {item["id"] for item in items}:
            raise ValueError(f"the report lacks {', '.join(sorted(missing))}")
    for paper, items in papers.items():
        (out / paper).mkdir(parents=True, exist_ok=True)
        images = [figure["png"] for item in items for figure in item["figures"]]
        for name in images:
            shrink(folder / name, out / name)
        for stale in set((out / paper).glob("*.png")) - {out / name for name in images}:
            stale.unlink()
        write_text(out / f"{paper}.md", "\n\n".join(page(report, items)) + "\n")
        print(out / f"{paper}.md")
    if "counts" in report and len(report["items"]) == len(published):
        write_text(out / "summary.md", "\n\n".join(summary_page(report)) + "\n")
        print(out / "summary.md")
    if equations and len(equations) + len(published) == len(select([])):
        out.mkdir(parents=True, exist_ok=True)
        write_text(out / "equations.md", "\n\n".join(equations_page(report, equations)) + "\n")
        print(out / "equations.md")


def is_equations(item_id: str) -> bool:
    return item_id.endswith("/equations")


def equations_page(report: dict[str, Any], items: list[dict[str, Any]]) -> Iterator[str]:
    yield GENERATED
    yield "# The library against the papers' equations"
    yield (
        f"From `kalmanlib reproduce {' '.join(item['id'] for item in items)}`. These items are the "
        f"same at every scale and seed. {summary.origin_note(report)}. See "
        "[what they cover](index.md#would-a-mistake-be-noticed)."
    )
    for item in items:
        yield from section(item)


def count_lines(report: dict[str, Any], items: list[dict[str, Any]]) -> Iterator[str]:
    header, rows = summary.count_table(report, items)
    if rows:
        yield grid(header, rows, align="--:")
    yield from map(text, summary.slip_notes(items))


def shrink(source: Path, target: Path) -> None:
    with Image.open(source) as original:
        image = original.convert("RGB")
    image.thumbnail((IMAGE_WIDTH, 10 * IMAGE_WIDTH), Image.Resampling.LANCZOS)
    with atomic_path(target) as scratch:
        image.quantize(IMAGE_COLOURS, Image.Quantize.MEDIANCUT).save(scratch, optimize=True)


def summary_page(report: dict[str, Any]) -> Iterator[str]:
    yield GENERATED
    yield "# What holds"
    yield (
        f"From `{command(report, report['items'])}`. {summary.origin_note(report)}. "
        "See [how we count](index.md#counts)."
    )
    yield grid(*summary.paper_table(report), align="--:")
    yield "Some of those numbers rest on a setting that the paper does not give:"
    yield from count_lines(report, report["items"])
    yield text(f"{summary.DEPENDENT} {summary.limits(report)}")
    yield "## Findings"
    for paper, items in summary.by_paper(report).items():
        yield f"### {text(summary.paper_name(paper))}"
        yield "\n".join(
            f"- {text(finding)} (`{name}`)" for name, finding in summary.findings(items)
        )


def command(report: dict[str, Any], items: list[dict[str, Any]], *names: str) -> str:
    words = ["kalmanlib reproduce", *names, f"--scale {report['scale']}"]
    words += [f"--at {i['scale']} {i['id']}" for i in items if scale(report, i) != report["scale"]]
    return " ".join([*words, f"--seed {report['seed']}"])


def scale(report: dict[str, Any], item: dict[str, Any]) -> str:
    return item.get("scale", report["scale"])


def page(report: dict[str, Any], items: list[dict[str, Any]]) -> Iterator[str]:
    paper = items[0]["paper"]
    yield GENERATED
    yield f"# {text(summary.paper_name(paper))}"
    yield text(items[0]["citation"])
    yield (
        f"From `{command(report, items, paper)}`. {summary.origin_note(report)}. See "
        f"[what the verdicts mean](index.md) and the [errata](../errata/{paper}.md)."
    )
    yield summary.LIMITS
    yield from count_lines(report, items)
    rows = [[i["id"], i["verdict"], scale(report, i), i["title"]] for i in items]
    yield grid(["Item", "Verdict", "Scale", "Title"], rows)
    for item in items:
        yield from section(item)


def section(item: dict[str, Any]) -> Iterator[str]:
    yield f"## {text(item['title'])}"
    yield f"`{item['id']}`: **{item['verdict']}**. {text(item['description'])}"
    if "path" in item:
        yield f"Script: `{item['path']}`"
    yield from (f"**Finding.** {text(finding)}" for _, finding in summary.findings([item]))
    if item["error"]:
        yield text(item["error"])
    if notes := item["assumptions"] + [summary.size_note(size) for size in item["sizes"]]:
        yield "Assumptions and sizes:"
        yield "\n".join(f"- {text(note)}" for note in notes)
    for figure in item["figures"]:
        yield f"![{text(item['title'])}]({figure['png']})"
        yield text(figure["caption"])
    for table in item["tables"]:
        rows = table["ours"]
        if table["printed"]:
            rows = [beside(*pair) for pair in zip(rows, table["printed"], strict=True)]
        yield text(table["caption"] + (" Each cell: ours [printed]." if table["printed"] else ""))
        yield grid(table["columns"], rows, align="--:")
    yield grid(
        ["Check", "Outcome", "Numbers"],
        [[c["name"], outcome(c), c["detail"]] for c in item["checks"]],
    )


def beside(ours: list[str], printed: list[str]) -> list[str]:
    pairs = zip(ours[1:], printed[1:], strict=True)
    return [ours[0], *(f"{a}\N{NO-BREAK SPACE}[{b}]" if b else a for a, b in pairs)]


def grid(header: list[str], rows: list[list[str]], align: str = "---") -> str:
    lines = [f"| {' | '.join(map(text, row))} |" for row in [header, *rows]]
    lines.insert(1, "|---|" + f"{align}|" * (len(header) - 1))
    return "\n".join(lines)


def text(plain: str) -> str:
    """Plain text that Markdown leaves as it is."""
    return re.sub(r"([\\`*_\[\]<>|$&{}~#]|^[%+:-](?!\d))", r"\\\1", plain)


if __name__ == "__main__":
    main()
