"""Read columns of text as numbers, with a decimal point or a decimal comma."""

import re
from collections.abc import Iterator

import numpy as np

from kalmanlib._checks import Array
from kalmanlib._errors import warn
from kalmanlib._files.cells import CURRENCY, GROUPING, MISSING, Column

_OTHER_MARK = {".": ",", ",": "."}
_GAP = re.compile(rf"^{MISSING}?\n", re.MULTILINE)
_PLAIN = b"0123456789+-.eEnNaA\n"
_BLOCK = 1 << 20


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
    """Matches in a cell that only makes sense with `mark` as the decimal mark."""
    own, other = re.escape(mark), re.escape(_OTHER_MARK[mark])
    return re.compile(
        rf"{own}(?:\d{{1,2}}|\d{{4,}})(?![\d.,])|{own}\d{{3}}[eE]"
        rf"|(?:(?<![\d.,])0?|\d{{4}}|[{other}{GROUPING}]\d{{3}}){own}\d+(?![\d.,])"
        rf"|{other}\d{{3}}{other}\d{{3}}(?!\d)"
    )


_EVIDENCE = {mark: _evidence(mark) for mark in ".,"}


def _find_decimal(column: Column, table: list[Column], separator: str | None) -> str:
    """Go by the column's own cells, then by its neighbours', then by the separator."""
    if "," not in column.text and ("." not in column.text or separator in (",", " ")):
        return "."
    for witnesses in ([column], table):
        votes = {
            mark: sum(len(pattern.findall(c.text, 0, 20_000)) for c in witnesses)
            for mark, pattern in _EVIDENCE.items()
        }
        if not any(votes.values()):
            votes = {m: any(p.search(c.text) for c in witnesses) for m, p in _EVIDENCE.items()}
        if any(votes.values()):
            return max(votes, key=lambda mark: votes[mark])
    doubtful = re.search(r"\d([.,])\d{3}", column.text)
    if doubtful is None or (doubtful[1] == "." and separator != ";"):
        return "."
    position, mark = column.text.count("\n", 0, doubtful.start()), doubtful[1]
    choice = f"--decimal {mark} reads a fraction, --decimal {_OTHER_MARK[mark]} thousands"
    if mark == "," and separator in (",", ";"):
        reading = "a fraction" if separator == ";" else "thousands"
        warn(f"{column.describe(position)} was read as {reading}; {choice}")
        return "," if separator == ";" else "."
    column.refuse(position, f"is ambiguous: {choice}")


def _blocks(text: str) -> Iterator[str]:
    start = 0
    while start < len(text):
        end = text.find("\n", start + _BLOCK) + 1 or len(text)
        yield text[start:end]
        start = end


def _plain_floats(block: str, decimal: str) -> Array | None:
    """The quick way, for cells that need no more than Python's own exact conversion."""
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
    units = [unit for unit in "%" + CURRENCY if unit in column.text]
    if len(units) > 1:
        position = column.text.count("\n", 0, max(map(column.text.index, units)))
        column.refuse(position, f"is in a column that mixes {' and '.join(units)}")
    if units == ["%"]:
        if bare := re.search(r"^[^%\n]*[1-9][^%\n]*$", column.text, re.MULTILINE):
            position = column.text.count("\n", 0, bare.start())
            column.refuse(position, "has no % sign, unlike other cells of its column")
        position = column.text.count("\n", 0, column.text.index("%"))
        warn(f"{column.describe(position)} was read in per cent, not divided by 100")


def mark_missing(column: Column, markers: list[str | float]) -> None:
    """Turn the user's own markers into gaps; -999 also stands for -999.0 and -999,00."""
    forms = []
    for marker in map(str, markers):
        number = re.fullmatch(r"([-+]?\d+)(?:[.,](\d*?)0*)?", marker.strip())
        if number is None:
            forms.append(re.escape(marker.strip()))
        elif number[2]:
            digits = re.escape(number[1]) + "{}" + number[2]
            forms += [digits.format("[.,]") + "0*", digits.format("") + f"e-{len(number[2])}"]
        else:
            forms.append(re.escape(number[1]) + "(?:[.,]0*)?")
    if forms:
        column.text = re.sub(f"^(?:{'|'.join(forms)})\n", "NA\n", column.text, flags=re.MULTILINE)
        vars(column).pop("kind", None)


def read_numbers(
    column: Column, table: list[Column], decimal: str | None, separator: str | None
) -> Array:
    """Convert a column, with NaN for gaps. `table` may show which decimal mark the file uses."""
    decimal = decimal or _find_decimal(column, [c for c in table if c.kind == "number"], separator)
    values = np.empty(len(column.rows))
    done = 0
    for block in _blocks(column.text):
        part = _plain_floats(block, decimal)
        if part is None:
            block = _GAP.sub("nan\n", block)
            part = _plain_floats(block, decimal)
        if part is None:
            cells = block.split("\n")[:-1]
            spelled = [_spelled_float(cell, decimal) for cell in cells]
            if None in spelled:
                bad = spelled.index(None)
                hint = "; mend it, or name it as a gap with --missing"
                if done + bad == 0:
                    hint += ", or pass over a title with --skip"
                if _spelled_float(cells[bad], _OTHER_MARK[decimal]) is not None:
                    hint = f" with {decimal!r} as the decimal mark; mend it, or give --decimal"
                column.refuse(done + bad, f"is not a number{hint}")
            part = np.array(spelled)
        values[done : done + len(part)] = part
        done += len(part)
    if (infinite := np.isinf(values)).any():
        column.refuse(
            int(infinite.argmax()), "is not finite; mend it, or name it as a gap with --missing"
        )
    _check_units(column)
    return values
