"""Render a report as one HTML page that needs no other file."""

import base64
from collections import Counter
from collections.abc import Iterator
from html import escape
from itertools import groupby
from pathlib import Path
from typing import Any

from reproductions._verdicts import MEANINGS

SIGNATURE = "kalmanlib reproduce"

_CSS = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c1c1c; background: #fff;
       max-width: 62rem; margin: 2rem auto; padding: 0 1rem }
h2 { margin-top: 3rem; border-bottom: 2px solid } h3 { margin: 2.5rem 0 .3rem }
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
"""


def render(report: dict[str, Any], folder: Path) -> str:
    """The page. `folder` holds the PNG files that the report names."""
    return "\n".join(_page(report, folder)) + "\n"


def size_note(size: dict[str, Any]) -> str:
    """One of an item's sizes, in words."""
    used, paper = (f"{size[key]:,.12g}" for key in ("used", "paper"))
    if size["used"] < size["paper"]:
        return f"Reduced size: {size['name']} {used}, for {paper} at paper scale."
    return f"Size: {size['name']} {used}" + ("." if used == paper else f" (paper scale: {paper}).")


def _page(report: dict[str, Any], folder: Path) -> Iterator[str]:
    items = report["items"]
    yield '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">'
    yield f'<meta name="generator" content="{SIGNATURE}">'
    yield '<meta name="viewport" content="width=device-width, initial-scale=1">'
    yield f"<title>kalmanlib: reproductions</title><style>{_CSS}</style></head><body>"
    yield "<h1>Which published numbers hold?</h1>"
    versions = ", ".join(f"{name} {number}" for name, number in report["versions"].items())
    yield _tag("p", f"Scale {report['scale']}, seed {report['seed']}; {versions}.", "note")
    counts = Counter(item["verdict"] for item in items)
    yield _grid(
        ["Verdict", "Items", "Meaning"],
        [[_badge(word), str(counts[word]), escape(text)] for word, text in MEANINGS.items()],
    )
    yield _grid(
        ["Item", "Verdict", "Title"],
        [[_link(f"#{i['id']}", i["id"]), _badge(i["verdict"]), escape(i["title"])] for i in items],
    )
    for (paper, citation), group in groupby(items, lambda i: (i["paper"], i["citation"])):
        yield _tag("h2", paper) + _tag("p", citation)
        for item in group:
            yield from _item(item, folder)
    yield "</body></html>"


def _item(item: dict[str, Any], folder: Path) -> Iterator[str]:
    yield f'<h3 id="{escape(item["id"])}">{escape(item["title"])} {_badge(item["verdict"])}</h3>'
    yield _tag("p", item["description"])
    if item["error"]:
        yield _tag("pre", item["traceback"])
    if notes := item["assumptions"] + [size_note(size) for size in item["sizes"]]:
        yield f"<b>Assumptions and sizes</b><ul>{''.join(_tag('li', n) for n in notes)}</ul>"
    for figure in item["figures"]:
        image = base64.b64encode((folder / figure["png"]).read_bytes()).decode()
        yield f'<figure><img alt="{escape(item["title"])}" src="data:image/png;base64,{image}">'
        yield _tag("figcaption", f"{figure['caption']} ({figure['pdf']})") + "</figure>"
    for table in item["tables"]:
        yield from _table(table)
    rows = [
        [escape(c["name"]), _badge(c["kind"] if c["passed"] else "failed"), escape(c["detail"])]
        for c in item["checks"]
    ]
    yield _grid(["Check", "Outcome", "Numbers"], rows)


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


def _tag(name: str, text: str, style: str = "") -> str:
    attribute = f' class="{escape(style)}"' if style else ""
    return f"<{name}{attribute}>{escape(text)}</{name}>"


def _badge(word: str) -> str:
    return _tag("span", word, f"badge {word}")


def _link(target: str, text: str) -> str:
    return f'<a href="{escape(target)}">{escape(text)}</a>'
