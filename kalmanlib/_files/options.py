"""How a table is to be read."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from kalmanlib._input.calendar.clocks import as_zone
from kalmanlib._input.checks import as_choice, as_count

CHOICES = {
    "decimal": (".", ","),
    "date_order": ("dmy", "mdy", "ymd"),
    "spacing": ("check", "fill", "uneven", "ignore"),
    "blank_rows": ("gap", "skip"),
    "duplicates": ("first", "last", "mean"),
}
# More rows than any file that fits in memory has.
_MAX_SKIP = 10**9


@dataclass(kw_only=True)
class Reading:
    """The keywords of `read_table`, checked; those that may hold several values, as lists."""

    columns: list[str | int]
    index: list[str | int]
    by: list[str | int]
    missing: list[str | float]
    header: bool | None
    skip: int
    separator: str | None
    decimal: str | None
    encoding: str | None
    date_order: str | None
    spacing: str
    blank_rows: str | None
    sheet: str | None
    stack: bool
    timezone: Any
    duplicates: str | None
    exog: list[str | int] = field(default_factory=list)
    """Regressors, which follow the data's own columns in the table."""
    is_transposed: bool = field(default=False, metadata={"found": True})
    """Whether the periods run along the header; the reader finds that out."""

    def __post_init__(self) -> None:
        for name in ("columns", "index", "by", "missing", "exog"):
            setattr(self, name, _as_list(getattr(self, name)))
        for name, choices in CHOICES.items():
            if getattr(self, name) is not None or name == "spacing":
                as_choice(name, getattr(self, name), choices)
        self.skip = as_count("skip", self.skip, at_least=0, at_most=_MAX_SKIP)
        if self.timezone is not None:
            self.timezone = as_zone(str(self.timezone))


def _as_list(value: Any) -> list[Any]:
    if value is None:
        return []
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]
