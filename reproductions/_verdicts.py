"""A check, the verdict that follows from an item's checks, and the count of printed numbers."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

from kalmanlib._input.checks import Array

MEANINGS = {
    "exact": "equal to the printed digits, or to a printed formula",
    "statistical": "within a Monte Carlo error that is small enough to mean something",
    "qualitative": "no printed number can be tested sharply; the paper's claims hold in numbers",
    "discrepant": "a printed number, formula or statement does not hold; the rest of the item does",
    "modified": "a setting of the script was changed, so the item says nothing about the paper",
    "failed": "a check of ours broke",
}
OUTCOMES = {
    "equal": "Equal",
    "within_error": "Within error",
    "too_weak": "Too weak to tell",
    "differ": "Differ",
    "failed": "Failed",
}
BASES = {
    "stated": "Printed numbers, on the paper's own settings",
    "inferred": "Printed numbers, on a setting that we inferred",
    "formula": "Checks of printed formulas",
}


@dataclass(frozen=True)
class Check:
    """One comparison. `expected` is what was printed, or an independent calculation."""

    name: str
    kind: str
    passed: bool
    detail: str
    ours: Array
    expected: Array | None = None
    z: Array | None = None
    detectable: Array | None = None
    """For each number, the smallest difference that would fail the check whatever its sign."""
    basis: str | None = None
    """A key of `BASES`, if the check is counted."""
    counts: dict[str, int] = field(default_factory=dict)
    """By the keys of `OUTCOMES`."""
    slip: str | None = None
    """The name of a single cause of all the numbers that differ."""


def verdict(checks: Sequence[Check]) -> str:
    """Printed numbers decide, the worst agreement first; without any, an item is qualitative."""
    if not checks or not all(check.passed for check in checks):
        return "failed"
    kinds = {check.kind for check in checks}
    if any("too_weak" in check.counts for check in checks):
        kinds.discard("exact")
    return next((k for k in ("discrepant", "statistical", "exact") if k in kinds), "qualitative")


def outcome(check: dict[str, Any], is_modified: bool = False) -> str:
    """A word for one of report.json's checks. Those of a modified item earn and fail nothing."""
    if is_modified:
        return "holds" if check["passed"] else "does not hold"
    if not check["passed"]:
        return "failed"
    return "too weak" if "too_weak" in check.get("counts", {}) else check["kind"]


def tally(items: Iterable[dict[str, Any]]) -> dict[str, dict[str, int]]:
    """Add up the counts of report.json's items, by basis and outcome."""
    totals = {basis: Counter[str]() for basis in BASES}
    for item in items:
        for check in item["checks"]:
            if check.get("basis"):
                totals[check["basis"]].update(check["counts"])
    return {
        basis: {"compared": counts.total(), **{key: counts[key] for key in OUTCOMES}}
        for basis, counts in totals.items()
    }
