"""Read columns of text as numbers, with a decimal point or a decimal comma."""

import re
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kalmanlib._errors import warn
from kalmanlib._files.cells import CURRENCY, GAP, GROUPING, Column, blocks
from kalmanlib._input.checks import Array

_OTHER_MARK = {".": ",", ",": "."}
_PLAIN = b"0123456789+-.eEnNaA\n"
# The decimal mark nearly always shows within this many characters of a column.
_HEAD_CHARACTERS = 20_000


def _cell_pattern(decimal: str) -> re.Pattern[str]:
    mark = re.escape(decimal)
    group = f"[{_OTHER_MARK[decimal]}{GROUPING}]"
    whole = rf"\d+|[1-9]\d{{0,2}}(?:{group}\d{{3}})+|[1-9]\d?(?:{group}\d\d)+{group}\d{{3}}"
    return re.compile(
        rf"'?(?P<open>\()?(?P<sign>[-+])?(?:[{CURRENCY}]\s?(?P<late_sign>-)?)?"
        rf"(?P<digits>(?:{whole})(?:{mark}\d*)?|{mark}\d+)(?:[ed](?P<exponent>[-+]?\d+))?"
        rf"(?:\s?[%{CURRENCY}])?(?(open)\)|(?P<last_sign>-)?)",
        re.IGNORECASE,
    )


_CELL = {decimal: _cell_pattern(decimal) for decimal in ".,"}
_TO_PLAIN = {d: str.maketrans(d, ".", _OTHER_MARK[d] + GROUPING) for d in ".,"}


def _evidence(mark: str) -> re.Pattern[str]:
    """A pattern for the cells that only make sense with `mark` as the decimal mark."""
    own, other = re.escape(mark), re.escape(_OTHER_MARK[mark])
    return re.compile(
        rf"{own}(?:\d{{1,2}}|\d{{4,}})(?![\d.,])|{own}\d{{3}}[eE]"
        rf"|(?:(?<![\d.,])0?|\d{{4}}|[{other}{GROUPING}]\d{{3}}){own}\d+(?![\d.,])"
        rf"|{other}\d{{3}}{other}\d{{3}}(?!\d)"
    )


_EVIDENCE = {mark: _evidence(mark) for mark in ".,"}


def _evident_decimal(columns: list[Column]) -> str | None:
    """The mark that most of the first cells demand, or else any later one."""
    longest = max((len(column.text) for column in columns), default=0)
    for end in sorted({min(longest, _HEAD_CHARACTERS), longest}):
        votes = {
            mark: sum(len(pattern.findall(c.text, 0, end)) for c in columns)
            for mark, pattern in _EVIDENCE.items()
        }
        if any(votes.values()):
            return max(votes, key=lambda mark: votes[mark])
    return None


def _plain_floats(block: str, decimal: str) -> Array | None:
    """Convert a block of cells at once; None if one needs more than Python's `float`."""
    if decimal == ",":
        if "." in block:
            return None
        block = block.replace(",", ".")
    if block.encode().translate(None, _PLAIN):
        return None
    try:
        return np.array(block.split("\n")[:-1], dtype=float)
    except ValueError:
        return None


def _spelled_float(cell: str, decimal: str) -> float | None:
    """A number with thousands separators, a currency or a sign as in (12) or 12-; else None."""
    cell = cell.replace("\u2212", "-").replace("\u2013", "-")
    if re.fullmatch(r"[-+]?(nan|inf|infinity)", cell, re.IGNORECASE | re.ASCII):
        return float(cell)
    match = _CELL[decimal].fullmatch(cell)
    if match is None:
        return None
    signs = [s for s in match.group("open", "sign", "late_sign", "last_sign") if s]
    if len(signs) > 1:
        return None
    size = float(f"{match['digits'].translate(_TO_PLAIN[decimal])}e{match['exponent'] or 0}")
    return size if signs in ([], ["+"]) else -size


def _check_units(column: Column) -> None:
    """Refuse a column that mixes currencies, or per cent with bare numbers."""
    units = [unit for unit in "%" + CURRENCY if unit in column.text]
    if len(units) > 1:
        position = column.position(max(map(column.text.index, units)))
        column.refuse(position, f"is in a column that mixes {' and '.join(units)}")
    if units == ["%"]:
        if bare := re.search(r"^[^%\n]*[1-9][^%\n]*$", column.text, re.MULTILINE):
            position = column.position(bare.start())
            column.refuse(position, "has no % sign, unlike other cells of its column")
        position = column.position(column.text.index("%"))
        warn(f"{column.describe(position)} was read in per cent, not divided by 100")


@dataclass
class NumberReader:
    """Converts columns, with NaN for gaps. `table` may show which decimal mark the file uses."""

    table: list[Column]
    decimal: str | None
    separator: str | None

    def __call__(self, column: Column) -> Array:
        decimal = self.decimal or self._find_decimal(column)
        values = np.empty(len(column.rows))
        done = 0
        for block in blocks(column.text):
            part = _plain_floats(block, decimal)
            if part is None:
                block = GAP.sub("nan\n", block)
                part = _plain_floats(block, decimal)
            if part is None:
                spelled = [_spelled_float(cell, decimal) for cell in block.split("\n")[:-1]]
                if None in spelled:
                    _refuse_word(column, done + spelled.index(None), decimal)
                part = np.array(spelled)
            values[done : done + len(part)] = part
            done += len(part)
        if (infinite := np.isinf(values)).any():
            column.refuse(
                int(infinite.argmax()), "is not finite; mend it, or name it as a gap with --missing"
            )
        _check_units(column)
        return values

    @cached_property
    def _table_decimal(self) -> str | None:
        return _evident_decimal([column for column in self.table if column.kind == "number"])

    def _find_decimal(self, column: Column) -> str:
        """Go by the column's own cells, then by its neighbours', then by the separator."""
        if "," not in column.text and ("." not in column.text or self.separator in (",", " ")):
            return "."
        if evident := _evident_decimal([column]) or self._table_decimal:
            return evident
        ambiguous = re.search(r"\d(?P<mark>[.,])\d{3}", column.text)
        if ambiguous is None or (ambiguous["mark"] == "." and self.separator != ";"):
            return "."
        position = column.position(ambiguous.start())
        mark = ambiguous["mark"]
        choice = f"--decimal {mark} reads a fraction, --decimal {_OTHER_MARK[mark]} thousands"
        if mark == "," and self.separator in (",", ";"):
            reading = "a fraction" if self.separator == ";" else "thousands"
            warn(f"{column.describe(position)} was read as {reading}; {choice}")
            return "," if self.separator == ";" else "."
        column.refuse(position, f"is ambiguous: {choice}")


def _refuse_word(column: Column, position: int, decimal: str) -> None:
    hint = "; mend it, or name it as a gap with --missing"
    if position == 0:
        hint += ", or pass over a title with --skip"
    if _spelled_float(column.cells()[position], _OTHER_MARK[decimal]) is not None:
        hint = f" with {decimal!r} as the decimal mark; mend it, or give --decimal"
    column.refuse(position, f"is not a number{hint}")
