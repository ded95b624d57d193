"""Render a report as one HTML page that needs no other file."""

import base64
import io
from collections import Counter
from collections.abc import Iterator
from html import escape
from pathlib import Path
from typing import Any

from PIL import Image

from reproductions import _summary as summary
from reproductions._verdicts import MEANINGS, outcome

SIGNATURE = "kalmanlib reproduce"

_CSS = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c1c1c; background: #fff;
       max-width: 76rem; margin: .8rem auto; padding: 0 1rem; overflow-wrap: break-word }
h1 { font-size: 1.5rem; margin: 0 } header p { margin: .2rem 0 }
h2 { margin-top: 2.5rem; border-bottom: 2px solid } h3 { margin: 2.5rem 0 .3rem }
section p, section ul { max-width: 62rem }
.findings { columns: 30rem; column-gap: 2rem; font-size: .87rem; line-height: 1.3;
            margin: .4rem 0 }
.findings div { break-inside: avoid }
.findings h2 { font-size: .95rem; margin: 0; border: 0 }
.findings ul { margin: .1rem 0 0; padding: 0 0 .4rem 1.1rem }
.findings li { margin-bottom: .15rem }
header .caution { font-size: .87rem; padding: .3rem .6rem; background: #fff4dc;
                  border-left: 4px solid #c98500 }
header .broken { background: #fde4e2; border-color: #b3261e }
.counts :is(td, th):not(:first-child) { text-align: right }
.cards { display: grid; grid-template-columns: repeat(auto-fill, minmax(10rem, 1fr)); gap: .7rem }
.cards a { border: 1px solid #ddd; border-radius: .3rem; padding: .4rem; color: inherit;
           font-size: .8rem; line-height: 1.3; text-decoration: none }
.cards a:hover { border-color: #005a8e } .cards p { margin: .3rem 0 0 }
.cards :is(img, .blank) { height: 7rem; object-fit: contain; margin-bottom: .4rem }
.blank { display: grid; place-content: center; text-align: center; background: #f5f5f5 }
a { color: #005a8e } img { display: block; width: 100%; max-width: 50rem } figure { margin: 1rem 0 }
.scroll, pre { overflow-x: auto } figcaption, .note { font-size: .9rem; color: #555 }
table { border-collapse: collapse; font-size: .87rem; margin: .5rem 0 }
th, td { padding: .15rem .55rem; text-align: left; vertical-align: top;
         border-bottom: 1px solid #e2e2e2 }
thead th { border-bottom: 1px solid #555 }
.numbers td { white-space: nowrap; font-variant-numeric: tabular-nums }
.numbers :is(td, th):not(:first-child) { text-align: right } .printed { color: #8a4b00 }
.badge { font-size: .8rem; font-weight: 600; padding: .1rem .5rem; border-radius: .3rem;
         white-space: nowrap; background: #e8e8e8 }
.exact { background: #c9ecd9 } .statistical { background: #d0e6f7 }
.discrepant { background: #fde3b0 } .failed { background: #b3261e; color: #fff }
.modified { background: #e6d9f2 } details { font-size: .87rem }
.weak { background: #fff; outline: 1px dashed #777 }
@media (max-width: 40rem) {
  th, td { padding: .15rem .25rem } .counts { font-size: .75rem; width: 100% }
  .counts tr { display: grid; grid-template-columns: 1.4fr repeat(5, 1fr) auto }
  .counts :is(td, th):first-child { grid-column: 1 / -1; border: 0 }
  .checks thead { display: none } .checks td { display: block; border: 0 }
  .checks td:last-child { border-bottom: 1px solid #ccc; color: #555; padding-bottom: .5rem }
}
"""
_THUMBNAIL = (360, 224)


def render(report: dict[str, Any], folder: Path) -> str:
    """The page. `folder` holds the PNG files that the report names."""
    return "\n".join(_page(report, folder)) + "\n"


def _page(report: dict[str, Any], folder: Path) -> Iterator[str]:
    papers = summary.by_paper(report)
    yield '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">'
    yield f'<meta name="generator" content="{SIGNATURE}">'
    yield '<meta name="viewport" content="width=device-width, initial-scale=1">'
    yield f"<title>kalmanlib: reproductions</title><style>{_CSS}</style></head><body>"
    yield from _first_screen(report)
    for paper, items in papers.items():
        yield _tag("h2", summary.paper_name(paper)) + _tag("p", items[0]["citation"], "note")
        yield f'<nav class="cards">{"".join(_card(item, folder) for item in items)}</nav>'
    yield _tag("h2", "What the verdicts mean")
    counts = Counter(item["verdict"] for item in report["items"])
    yield _grid(
        ["Verdict", "Items", "Meaning"],
        [[_badge(word), str(counts[word]), escape(text)] for word, text in MEANINGS.items()],
    )
    yield _tag("p", "A check is too weak if it could miss a difference of half the printed value.")
    for paper, items in papers.items():
        yield "<section>" + _tag("h2", f"{summary.paper_name(paper)}, item by item")
        for item in items:
            yield from _item(item, folder)
        yield "</section>"
    versions = [" ".join(pair) for pair in report["versions"].items() if pair[0] != "kalmanlib"]
    yield _tag("p", f"It ran on {', '.join(versions)}.", "note") + "</body></html>"


def _first_screen(report: dict[str, Any]) -> Iterator[str]:
    yield "<header><h1>Which published numbers hold?</h1>"
    if failed := [_link(i["id"], i["id"]) for i in report["items"] if i["verdict"] == "failed"]:
        yield f'<p class="caution broken">Checks of ours failed in {", ".join(failed)}.</p>'
    if modified := [_link(i["id"], i["id"]) for i in report["items"] if i.get("changes")]:
        yield f'<p class="caution">Settings were changed in {", ".join(modified)}.</p>'
    header, rows = summary.paper_table(report)
    yield _grid(header, [list(map(escape, row)) for row in rows], "numbers")
    header, rows = summary.count_table(report, report["items"])
    if rows:
        yield _grid(header, [list(map(escape, row)) for row in rows], "counts")
    yield _tag("p", " ".join([*summary.slip_notes(report["items"]), summary.DEPENDENT]), "note")
    yield '<div class="findings">'
    for paper, items in summary.by_paper(report).items():
        lines = [
            f"<li>{escape(text)} {_link(name, name.partition('/')[2])}</li>"
            for name, text in summary.findings(items)
        ]
        if lines:
            yield f"<div>{_tag('h2', summary.paper_name(paper))}<ul>{''.join(lines)}</ul></div>"
    yield "</div>"
    if report["scale"] == "quick":
        yield _tag("p", summary.QUICK, "caution")
    notes = summary.scale_note(report), summary.origin_note(report), summary.limits(report)
    yield _tag("p", ". ".join(notes), "note") + "</header>"


def _card(item: dict[str, Any], folder: Path) -> str:
    label, _, subject = item["title"].partition(": ")
    if item["figures"]:
        with Image.open(folder / item["figures"][0]["png"]) as original:
            image, png = original.convert("RGB"), io.BytesIO()
        image.thumbnail(_THUMBNAIL)
        image.quantize(64, Image.Quantize.FASTOCTREE).save(png, "png")
        picture = _image(png.getvalue(), "")
    else:
        picture = _tag("div", summary.checks_note(item), "blank")
    text = f"{_tag('b', label)} {_badge(item['verdict'])}{_tag('p', subject)}"
    if item["figures"] and item["verdict"] in ("discrepant", "modified", "failed"):
        text += _tag("p", f"{summary.checks_note(item)}.")
    return f'<a href="#{escape(item["id"])}">{picture}{text}</a>'


def _item(item: dict[str, Any], folder: Path) -> Iterator[str]:
    yield f'<h3 id="{escape(item["id"])}">{escape(item["title"])} {_badge(item["verdict"])}</h3>'
    yield _tag("p", item["description"])
    if "source" in item:
        yield from _script(item)
    yield from (_tag("p", f"Finding: {text}") for _, text in summary.findings([item]))
    if item["error"]:
        yield _tag("pre", item["traceback"])
    if notes := item["assumptions"] + [summary.size_note(size) for size in item["sizes"]]:
        yield f"<b>Assumptions and sizes</b><ul>{''.join(_tag('li', n) for n in notes)}</ul>"
    for figure in item["figures"]:
        yield "<figure>" + _image((folder / figure["png"]).read_bytes(), item["title"])
        yield _tag("figcaption", f"{figure['caption']} ({figure['pdf']})") + "</figure>"
    for table in item["tables"]:
        yield from _table(table)
    is_modified = bool(item.get("changes"))
    rows = [
        [escape(check["name"]), _badge(outcome(check, is_modified)), escape(check["detail"])]
        for check in item["checks"]
    ]
    if rows:
        yield _grid(["Check", "Outcome", "Numbers"], rows, "checks")


def _script(item: dict[str, Any]) -> Iterator[str]:
    """The link holds the file itself, so it works wherever the page is moved or sent."""
    data = base64.b64encode(item["source"].encode()).decode()
    name = escape(f"{item['id'].replace('/', '_')}.py")
    link = (
        f'<a download="{name}" href="data:text/x-python;base64,{data}">{escape(item["path"])}</a>'
    )
    yield f'<p class="note">Script: {link}</p>'
    if lines := [f"{name} = {expression}" for name, expression in item["settings"].items()]:
        yield "<details><summary>Settings</summary>" + _tag("pre", "\n".join(lines)) + "</details>"


def _table(table: dict[str, Any]) -> Iterator[str]:
    rows = [[escape(cell) for cell in row] for row in table["ours"]]
    key = ""
    if table["printed"]:
        key = f" Each cell: ours {_tag('span', '[printed]', 'printed')}."
        for row, printed in zip(rows, table["printed"], strict=True):
            for column, cell in enumerate(printed):
                if column and cell:
                    row[column] += " " + _tag("span", f"[{cell}]", "printed")
    yield f"<figure><figcaption>{escape(table['caption'])}{key} ({escape(table['csv'])})"
    yield f"</figcaption>{_grid(table['columns'], rows, 'numbers')}</figure>"


def _grid(header: list[str], rows: list[list[str]], style: str = "") -> str:
    """A table of cells that are HTML already, under a header that is plain text."""
    head = "".join(_tag("th", name) for name in header)
    body = "\n".join(f"<tr><td>{'</td><td>'.join(row)}</td></tr>" for row in rows)
    return (
        f'<div class="scroll"><table class="{style}"><thead><tr>{head}</tr></thead>'
        f"<tbody>{body}</tbody></table></div>"
    )


def _image(png: bytes, description: str) -> str:
    data = base64.b64encode(png).decode()
    return f'<img alt="{escape(description)}" src="data:image/png;base64,{data}">'


def _tag(name: str, text: str, style: str = "") -> str:
    attribute = f' class="{escape(style)}"' if style else ""
    return f"<{name}{attribute}>{escape(text)}</{name}>"


def _badge(word: str) -> str:
    return _tag("span", word, f"badge {word}")


def _link(item_id: str, text: str) -> str:
    return f'<a href="#{escape(item_id)}">{escape(text)}</a>'
