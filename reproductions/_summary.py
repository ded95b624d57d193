"""What a report says first, as plain text: the HTML page and the manual both set it.

Keys that the earliest reports of format 1 lack are read with a default.
"""

from collections import Counter
from itertools import groupby
from typing import Any

from reproductions._verdicts import BASES, OUTCOMES, outcome, tally

Entry = dict[str, Any]

PAPERS = {
    "calvet2013": "Calvet, Czellar and Ronchetti (2013 preprint)",
    "cipra1991": "Cipra and Romera (1991)",
    "ruckdeschel2000": "Ruckdeschel (2000)",
    "spangl2025": "Spangl (2025)",
}
LIMITS = (
    "Our copies of the papers are scans without their images. The figures are redrawn from "
    "captions and text, and were never compared with the originals. "
    "A misprinted number or formula may be an error of the scan."
)
DEPENDENT = (
    "The numbers of one table are not independent tests, so the counts do not rank the papers."
)
UNSEEN = "We have not seen the refereed version of Calvet et al. (2015)."
QUICK = (
    "This is the quick scale. It uses fewer paths and particles than the papers, so its simulated "
    "numbers are rough and some comparisons are left out. Cite the paper scale."
)
_NO_EVIDENCE = "failed", "modified"


def by_paper(report: Entry) -> dict[str, list[Entry]]:
    return {name: list(items) for name, items in groupby(report["items"], lambda i: i["paper"])}


def paper_name(paper: str) -> str:
    return PAPERS.get(paper, paper)


def count_table(report: Entry, items: list[Entry]) -> tuple[list[str], list[list[str]]]:
    """The header, which names the scale, and the rows; no rows if nothing was counted."""
    counts = tally(items)
    for basis, row in counts.items():
        row["slip"] = sum(c["counts"]["differ"] for c in _slips(items) if c["basis"] == basis)
        row["differ"] -= row["slip"]
    slips = "From one error" if len(_slips(items)) == 1 else "From shared errors"
    columns = {"compared": "Compared", **OUTCOMES, "slip": slips}
    for key in ("failed", "slip"):
        if not any(row[key] for row in counts.values()):
            del columns[key]
    rows = [
        [label, *(str(counts[basis][key]) for key in columns)] for basis, label in BASES.items()
    ]
    scales = {
        str(item.get("scale", report["scale"])) for item in items if tally([item]) != tally([])
    }
    header = f"At the {' and '.join(sorted(scales))} scale{'s' * (len(scales) > 1)}"
    return [header, *columns.values()], rows if scales else []


def paper_table(report: Entry) -> tuple[list[str], list[list[str]]]:
    """The header, and a row of counts for each paper. A failed item regenerates nothing."""
    header = ["Paper", "Figures redrawn", "Tables recomputed", "Printed numbers compared"]
    header += ["Hold", "Too weak to tell", "Differ", "Formula checks", "Formulas that differ"]
    rows = []
    for paper, items in by_paper(report).items():
        names = [i["id"].partition("/")[2] for i in items if i["verdict"] not in _NO_EVIDENCE]
        counts = tally(items)
        numbers, formulas = (
            Counter(counts["stated"]) + Counter(counts["inferred"]),
            counts["formula"],
        )
        cells = [sum(name.startswith(kind) for name in names) for kind in ("figure", "table")]
        cells += [numbers["compared"], numbers["equal"] + numbers["within_error"]]
        cells += [numbers["too_weak"], numbers["differ"], formulas["compared"], formulas["differ"]]
        rows.append([paper_name(paper), *map(str, cells)])
    return header, rows


def _slips(items: list[Entry]) -> list[Entry]:
    """The checks whose differing numbers all have one cause, which report.json calls `slip`."""
    return [c for item in items for c in item["checks"] if c.get("slip") and c["passed"]]


def slip_notes(items: list[Entry]) -> list[str]:
    """What stands behind the last column of the counts."""
    return [
        f"One error explains {c['counts']['differ']} numbers: {c['slip']}." for c in _slips(items)
    ]


def checks_note(item: Entry) -> str:
    """How an item's checks lead to its verdict. One that confirms a discrepancy has passed."""
    outcomes = Counter(outcome(check) for check in item["checks"])
    if item["verdict"] == "modified":
        return f"Changed: {', '.join(change['name'] for change in item['changes'])}"
    total = f"of {outcomes.total()} checks"
    if item["verdict"] == "failed":
        return (
            f"{outcomes['failed']} {total} failed" if outcomes["failed"] else "It raised an error"
        )
    if count := outcomes["discrepant"]:
        return f"{count} {total} show{'s' * (count == 1)} where the paper does not hold"
    return f"{outcomes.total()} {total} passed"


def origin_note(report: Entry) -> str:
    """When the report was made and with which code, as far as it records that."""
    parts = [f"kalmanlib {report['versions']['kalmanlib']}"]
    parts += [
        f"{k.replace('_', ' ')} {report[k]}" for k in ("source_hash", "commit") if report.get(k)
    ]
    date = f" on {report['date'][:10]}" if "date" in report else ""
    return f"Made{date} with {', '.join(parts)}"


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
