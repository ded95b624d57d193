"""What one cell of a table looks like, and a whole column of them."""

import re
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import NoReturn

import numpy as np
from numpy.typing import NDArray

from kalmanlib._errors import InputError

MISSING = r"(?i:na|[-+]?nan|n/a|n\.a\.|#n/a|#nv|<na>|nat|null|none|\.{1,3}|--?|[\u2013\u2014?])"
CURRENCY = "$€£¥₹₩₽"
GROUPING = " '\u2019\u00a0\u202f\u2009"
MONTHS = (
    *("jan", "feb", "mar", "apr", "may", "jun"),
    *("jul", "aug", "sep", "oct", "nov", "dec"),
)

_SIGN = "[-+\u2212\u2013]?"
_MISSING = re.compile(MISSING)
_NUMBER = re.compile(
    rf"'?\(?{_SIGN}(?:[{CURRENCY}]\s?{_SIGN})?"
    rf"(?:(?:\d+(?:[{GROUPING}]\d{{3}}(?!\d))*(?:[.,]\d+)*\.?|[.,]\d+)(?:[ed][-+]?\d+)?|inf|infinity)"
    rf"(?:\s?[%{CURRENCY}])?[-)]?",
    re.IGNORECASE,
)
_MONTH = rf"(?:{'|'.join(MONTHS)})[a-z]*\.?"
_DATE = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?"
    r"(?:\d{1,4}(?:[-/年]|\. ?)\d\d?(?:[-/月]|\. ?)\d{1,4}日?\.?(?:(?:T|,? +)\d.*)?"
    r"|\d{8}T\d.*|\d{4}[-/]\d\d?|\d\d?[-/]\d{4}|\d{4}[- ]?[qmw]\d\d?|q\d[-/ ]?\d{4}"
    rf"|\d{{1,4}}(?:st|nd|rd|th|\.)?[-/ ]?{_MONTH}(?:,?[-/ ]?\d.*)?|{_MONTH}[-/ ]?\d.*)",
    re.IGNORECASE,
)
CLOCK = re.compile(r"\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[ap]m)?", re.IGNORECASE)
_LONGEST_VALUE = 400


def kind_of(cell: str) -> str:
    """One of "empty", "missing", "number", "date", "clock" and "word"."""
    if not cell:
        return "empty"
    if len(cell) <= _LONGEST_VALUE:
        patterns = {"missing": _MISSING, "date": _DATE, "number": _NUMBER, "clock": CLOCK}
        for kind, pattern in patterns.items():
            if pattern.fullmatch(cell):
                return kind
    return "word"


def is_value(cell: str) -> bool:
    """Whether a cell holds a number or a time."""
    return kind_of(cell) in ("number", "date", "clock")


def shown(cell: str) -> str:
    """A cell as quoted in a message."""
    return repr(cell if len(cell) <= 40 else cell[:37] + "...")


@dataclass(eq=False)
class Column:
    """A column's trimmed cells as one string, each ended by a newline.

    That takes no more memory than the file, and a pattern scans it in one call.
    """

    name: str
    text: str
    rows: NDArray[np.int64]
    source: str

    def cells(self) -> list[str]:
        return self.text.split("\n")[:-1]

    def empty(self) -> NDArray[np.bool_]:
        if not self.text.startswith("\n") and "\n\n" not in self.text:
            return np.zeros(len(self.rows), dtype=bool)
        ends = np.flatnonzero(np.frombuffer(self.text.encode(), dtype=np.uint8) == ord("\n"))
        return np.diff(ends, prepend=-1) == 1

    @cached_property
    def kind(self) -> str:
        """The prevailing kind among the first cells that hold something."""
        cells = re.finditer(rf"^(?!{MISSING}$).+", self.text, re.MULTILINE)
        kinds = [kind_of(match[0]) for match in islice(cells, 200)]
        return max(("number", "date", "clock", "word"), key=kinds.count) if kinds else "empty"

    def describe(self, position: int) -> str:
        """Where a cell is and what it holds."""
        cell = self.text.split("\n", position + 1)[position]
        return f"{self.source}, row {self.rows[position]}, column {shown(self.name)}: {shown(cell)}"

    def refuse(self, position: int, problem: str) -> NoReturn:
        raise InputError(f"{self.describe(position)} {problem}")
