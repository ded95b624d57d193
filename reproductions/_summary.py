"""What a report says first, as plain text: the HTML page and the manual both set it.

Keys that the earliest reports of format 1 lack are read with a default.
"""

from itertools import groupby
from typing import Any

from reproductions._verdicts import BASES, OUTCOMES, tally

Entry = dict[str, Any]

PAPERS = {
    "calvet2013": "Calvet, Czellar and Ronchetti (2013 preprint)",
    "cipra1991": "Cipra and Romera (1991)",
    "ruckdeschel2000": "Ruckdeschel (2000)",
    "spangl2025": "Spangl (2025)",
}
LIMITS = (
    "Our copies of the papers are scans without their images. The figures are redrawn from "
    "captions and text, and were never compared with the originals. A misprint may be the scan's."
)
UNSEEN = "We have not seen the refereed version of Calvet et al. (2015)."
QUICK = (
    "This is the quick scale. It uses fewer paths and particles than the papers, so its simulated "
    "numbers are rough and some comparisons are left out. Cite the paper scale."
)


def by_paper(report: Entry) -> dict[str, list[Entry]]:
    return {name: list(items) for name, items in groupby(report["items"], lambda i: i["paper"])}


def paper_name(paper: str) -> str:
    return PAPERS.get(paper, paper)


def count_table(items: list[Entry]) -> tuple[list[str], list[list[str]]]:
    """The header and rows; no rows if nothing was counted."""
    counts = tally(items)
    keys = [key for key in OUTCOMES if key != "failed" or any(c[key] for c in counts.values())]
    rows = [
        [label, *(str(counts[basis][key]) for key in ("compared", *keys))]
        for basis, label in BASES.items()
    ]
    counted = any(row["compared"] for row in counts.values())
    return ["", "Compared", *(OUTCOMES[key] for key in keys)], rows if counted else []


def findings(items: list[Entry]) -> list[tuple[str, str]]:
    """Item ids and sentences. A failed item supports none."""
    sound = [item for item in items if item["verdict"] != "failed"]
    return [(item["id"], text) for item in sound for text in item.get("findings", [])]


def scale_note(report: Entry) -> str:
    scales: dict[str, list[str]] = {}
    for item in report["items"]:
        scales.setdefault(item.get("scale", report["scale"]), []).append(item["id"])
    others = [f"{s} for {', '.join(ids)}" for s, ids in scales.items() if s != report["scale"]]
    exceptions = f" ({'; '.join(others)})" if others else ""
    return f"Scale {report['scale']}{exceptions}, seed {report['seed']}"


def limits(report: Entry) -> str:
    return f"{LIMITS} {UNSEEN}" if "calvet2013" in by_paper(report) else LIMITS


def size_note(size: Entry) -> str:
    """One of an item's sizes, in words."""
    used, paper = (f"{size[key]:,.12g}" for key in ("used", "paper"))
    if size["used"] < size["paper"]:
        return f"Reduced size: {size['name']} = {used}, for {paper} at paper scale."
    aside = "" if used == paper else f" (paper scale: {paper})"
    return f"Size: {size['name']} = {used}{aside}."
