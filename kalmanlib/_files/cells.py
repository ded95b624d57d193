"""What one cell of a table looks like, and a whole column of them."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from difflib import get_close_matches
from functools import cached_property
from itertools import islice
from typing import Any, NoReturn

import numpy as np
from numpy.typing import NDArray

from kalmanlib._errors import InputError
from kalmanlib._input.calendar.spellings import fiscal_year_start

MISSING = (
    r"(?i:na|[-+]?nan|n/a|n\.a\.|#n/a|#nv|<na>|nat|null|none|\.{1,3}|--?|[\u2013\u2014\u2026?:])"
)
CURRENCY = "$€£¥₹₩₽"
GROUPING = " '\u2019\u00a0\u202f\u2009"
_MONTHS = (
    *("january", "february", "march", "april", "may", "june", "july"),
    *("august", "september", "october", "november", "december"),
)
# German, French, Spanish, Italian, Portuguese and Dutch.
_FOREIGN_MONTHS = (
    "januar jänner janvier janv enero gennaio janeiro januari",
    "februar février févr febrero febbraio fevereiro februari",
    "märz maerz mär mrz mars marzo março maart",
    "avril abril aprile",
    "mai mayo maggio maio mei",
    "juni juin junio giugno junho",
    "juli juillet juil julio luglio julho",
    "août agosto augustus",
    "sept septembre septiembre settembre setembro",
    "oktober okt octobre octubre ottobre outubro",
    "novembre noviembre novembro",
    "dezember dez décembre déc diciembre dicembre dezembro",
)
MONTH_NUMBER = {
    name: number
    for number, (english, others) in enumerate(zip(_MONTHS, _FOREIGN_MONTHS, strict=True), 1)
    for name in (english, english[:3], *others.split())
}
# Larger tables would exhaust the memory, or take minutes to read.
MAX_ROWS, MAX_COLUMNS = 10**8, 20_000

_SIGN = "[-+\u2212\u2013]?"
_NUMBER = (
    rf"'?\(?{_SIGN}(?:[{CURRENCY}]\s?{_SIGN})?"
    rf"(?:(?:\d+(?:[{GROUPING}]\d{{3}}(?!\d))*(?:[.,]\d+)*\.?|[.,]\d+)(?:[ed][-+]?\d+)?|inf|infinity)"
    rf"(?:\s?[%{CURRENCY}])?[-)]?"
)
_MONTH = (
    rf"(?:(?:{'|'.join(name[:3] for name in _MONTHS)})[a-z]*"
    rf"|{'|'.join(' '.join(_FOREIGN_MONTHS).split())})\.?"
)
_DATE = (
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?"
    r"(?:\d{1,4}(?:[-/年]|\. ?)\d\d?(?:[-/月]|\. ?)\d{1,4}日?\.?(?:(?:T|,? +)\d.*)?"
    r"|\d{8}T\d.*|\d{4}[-/]\d\d?|\d\d?[-/]\d{4}|\d{4}[- ]?[qmw]\d\d?|q\d[-/ ]?\d{4}"
    rf"|\d{{1,4}}(?:st|nd|rd|th|\.)?[-/ ]?{_MONTH}(?:,?[-/ ]?\d.*)?|{_MONTH}[-/ ]?\d.*)"
)
_CLOCK = r"\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[ap]m)?"
_KIND = re.compile(
    f"(?P<empty>)|(?P<missing>{MISSING})|(?P<date>{_DATE})|(?P<number>{_NUMBER})"
    f"|(?P<clock>{_CLOCK})",
    re.IGNORECASE,
)
_FILLED = re.compile(rf"^(?!{MISSING}$).+", re.MULTILINE)
# The first cells of a column or row, which decide its kind.
SAMPLE_CELLS = 200
# A shortcut for the usual column: all of its cells, or most of that sample, are plain numbers.
_PLAIN_NUMBERS = re.compile(r"(?:-?[0-9]{1,99}(?:[.,][0-9]{1,99})?\n|(?<=\n)\Z){101}")
GAP = re.compile(rf"^{MISSING}?\n", re.MULTILINE)
_TIME_NAME = re.compile(
    r"t|times?|years?|yr|dates?|date[-_ ]?time|time[-_ ]?stamp|months?|quarter|days?|weeks?|hour"
    r"|(?:unix|epoch)(?:[-_ ]?(?:time(?:stamp)?|[mun]?s|seconds))?|time(?:stamp)?_[mun]?s"
    r"|period|step|ds|jahr|datum|zeit|monat|quartal|ann[ée]e|temps|año|fecha|anno|jaar|år",
    re.IGNORECASE,
)
# The largest double has 309 digits. A longer cell is a word, and is not matched at all.
_LONGEST_VALUE = 400
# Characters that are converted at once, which bounds the memory that their cells take.
_BLOCK = 1 << 20
# A message stays on a line or two: it quotes this many characters of a cell, and this many names.
_CHARACTERS_SHOWN, NAMES_SHOWN = 40, 20


def kind_of(cell: str) -> str:
    """One of "empty", "missing", "number", "date", "clock" and "word"."""
    match = _KIND.fullmatch(cell) if len(cell) <= _LONGEST_VALUE else None
    if match:
        return str(match.lastgroup)
    return "date" if fiscal_year_start(cell) else "word"


def names_time(name: str) -> bool:
    """Whether a column name, less a unit in brackets, is a word for time."""
    return bool(_TIME_NAME.fullmatch(re.split(r"[(\[]", name)[0].strip()))


def is_value(cell: str) -> bool:
    """Whether a cell holds a number or a time."""
    return kind_of(cell) in ("number", "date", "clock")


def shortened(cell: str) -> str:
    """The start of a cell, with an ellipsis."""
    return cell[: _CHARACTERS_SHOWN - len("...")] + "..."


def shown(cell: str) -> str:
    """A cell as quoted in a message."""
    return repr(cell if len(cell) <= _CHARACTERS_SHOWN else shortened(cell))


def name_hint(wanted: str, names: list[str]) -> str:
    """For a message about a name that is not among these: the nearest one, or else all."""
    near = get_close_matches(wanted, names, n=1)
    return f"did you mean {near[0]!r}?" if near else f"it has {listed(names)}"


def listed(names: list[str]) -> str:
    """Names as quoted in a message."""
    more = ", ..." if len(names) > NAMES_SHOWN else ""
    return ", ".join(map(shown, names[:NAMES_SHOWN])) + more


def blocks(text: str) -> Iterator[str]:
    """Whole lines, about a megabyte at a time."""
    start = 0
    while start < len(text):
        end = text.find("\n", start + _BLOCK) + 1 or len(text)
        yield text[start:end]
        start = end


def limit_columns(count: int, source: str) -> None:
    """Refuse a table that is too wide."""
    if count > MAX_COLUMNS:
        raise InputError(
            f"{source} has {count:,} columns, and the limit is {MAX_COLUMNS:,}; "
            "put each time on a line of its own"
        )


@dataclass(eq=False)
class Column:
    """A column's trimmed cells as one string, each ended by a newline.

    That takes no more memory than the file, and a pattern scans it in one call.
    """

    name: str
    text: str
    rows: NDArray[np.int64]
    source: str
    times: Any = None
    """The cells as a DatetimeIndex, if the file stores them so, with their zone."""

    def cells(self) -> list[str]:
        return self.text.split("\n")[:-1]

    def head(self, characters: int) -> list[str]:
        """The cells that lie within the first characters of `text`."""
        return self.text[:characters].split("\n")[:-1]

    def split(self, parts: list[NDArray[np.intp]]) -> Iterator["Column"]:
        """A column of the same kind for each set of positions."""
        cells = np.array(self.cells(), dtype=object)
        for at in parts:
            times = None if self.times is None else self.times[at]
            part = replace(self, text="\n".join([*cells[at], ""]), rows=self.rows[at], times=times)
            part.kind = self.kind
            yield part

    def empty(self) -> NDArray[np.bool_]:
        """Which cells hold nothing."""
        if not self.text.startswith("\n") and "\n\n" not in self.text:
            return np.zeros(len(self.rows), dtype=bool)
        ends = np.flatnonzero(np.frombuffer(self.text.encode(), dtype=np.uint8) == ord("\n"))
        return np.diff(ends, prepend=-1) == 1

    @cached_property
    def kind(self) -> str:
        """The prevailing kind among the first cells that hold something."""
        if _PLAIN_NUMBERS.match(self.text):
            return "number"
        kinds = [kind_of(match[0]) for match in islice(_FILLED.finditer(self.text), SAMPLE_CELLS)]
        return max(("number", "date", "clock", "word"), key=kinds.count) if kinds else "empty"

    def position(self, offset: int) -> int:
        """The cell that holds a character of `text`."""
        return self.text.count("\n", 0, offset)

    def describe(self, position: int) -> str:
        """Where a cell is and what it holds."""
        cell = self.text.split("\n", position + 1)[position]
        return f"{self.source}, row {self.rows[position]}, column {shown(self.name)}: {shown(cell)}"

    def refuse(self, position: int, problem: str) -> NoReturn:
        raise InputError(f"{self.describe(position)} {problem}")


def keep_rows(columns: list[Column], kept: NDArray[np.bool_]) -> None:
    """Drop the rows that are not `kept` from each column, in place."""
    for column in columns:
        (part,) = column.split([np.flatnonzero(kept)])
        vars(column).update(vars(part))
