"""Split CSV, TSV and blank-separated text into rows of cells."""

import csv
import re
from collections.abc import Iterator
from itertools import chain, islice, pairwise

from kalmanlib._errors import InputError, warn
from kalmanlib._files.cells import is_value, kind_of
from kalmanlib._files.grid import SAMPLE_ROWS, Row

# Text never holds a zero byte, so it serves as the separator of a one-column file.
_NO_SEPARATOR = "\0"
_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "blank": " ", "space": " ", "none": _NO_SEPARATOR}
# A spreadsheet's error value, or a column named "#", does not start a comment.
_COMMENT = re.compile(r'^ *"?#(?!N/A|NV\b|[A-Z/0]+[!?]|"?[,;]"?\w).*', re.MULTILINE)
_QUOTED_OR_BARE = re.compile(r'"([^"]*)"|(\S+)')
_BLOCK = 1 << 20


def _blocks(text: str) -> Iterator[list[str]]:
    start = 0
    while start < len(text):
        end = text.find("\n", start + _BLOCK)
        end = len(text) if end < 0 else end
        yield text[start:end].split("\n")
        start = end + 1


def _split_at_blanks(line: str) -> list[str]:
    if '"' not in line:
        return line.split()
    return [quoted or bare for quoted, bare in _QUOTED_OR_BARE.findall(line)]


def _split(line: str, separator: str) -> list[str]:
    if separator == " ":
        return _split_at_blanks(line)
    cells = next(csv.reader([line[:100_000]], delimiter=separator, skipinitialspace=True))
    return [cell.strip() for cell in cells]


def _value_share(lines: list[str], separator: str) -> float:
    """The share of cells that are values, or 0 unless most lines with a value are split."""
    rows = [_split(line, separator)[:50] for line in lines]
    rows = [cells for cells in rows if any(map(is_value, cells))]
    if 2 * sum(len(cells) > 1 for cells in rows) < max(len(rows), 1):
        return 0
    kinds = [kind_of(cell) for cells in rows for cell in cells]
    return (1 - kinds.count("word") / len(kinds)) * len(rows) / len(lines)


def _find_separator(lines: list[str], source: str, decimal: str | None) -> str:
    body = [line for line in lines if re.search(r"\d", line)][-60:]
    if not body:
        return ","
    shares = {separator: _value_share(body, separator) for separator in "\t;|, "}
    widths = {
        s: {len(_split(line, s)) for line in body if is_value(line.split()[0])} for s in "\t "
    }
    aligned = shares[" "] >= shares["\t"] and len(widths[" "]) == 1 < len(widths["\t"])
    for separator in ";|" if aligned else "\t;|":
        if shares[separator] > max(shares.values()) / 4:
            return separator
    best = max(", ", key=lambda separator: shares[separator])
    if not shares[best]:
        return _NO_SEPARATOR

    # "1,5", "1 250" and "5 Jan 2020" may each be one cell.
    whole = [is_value(line.strip()) for line in lines]
    first = whole.index(True) if any(whole) else len(lines)
    rest = [kind_of(line.strip()) for line in lines[first:]]
    if not rest or rest.count("word") > len(rest) / 10:
        return best
    if first and len(_split(lines[first - 1], best)) > 1:
        return best
    rows = [_split(line, best) for line in lines[first:]]
    starts = [cells[0] for cells in rows]
    if len({len(cells) for cells in rows}) > 1 or (best == "," == decimal):
        return _NO_SEPARATOR
    counts = len(starts) > 2 and all(
        a.isdecimal() and b.isdecimal() and int(b) == int(a) + 1 for a, b in pairwise(starts[:20])
    )
    if first and not counts:
        return _NO_SEPARATOR
    is_doubtful = best == "," and not (counts or decimal) and len(rows[0]) == 2 and all(starts)
    if is_doubtful and all("." not in line for line in lines):
        warn(
            f"{source}: {lines[first].strip()!r} was read as two columns; "
            "if it is one number, give --decimal ,"
        )
    return best


def _csv_rows(text: str, separator: str, source: str, offset: int) -> Iterator[Row]:
    lines: Iterator[str] = chain.from_iterable(_blocks(text))
    if '"' not in text:
        splitter = None if separator == " " else separator
        for number, line in enumerate(lines, offset + 1):
            if line != "#":
                yield number, line.split(splitter)
    elif separator == " ":
        for number, line in enumerate(lines, offset + 1):
            if line != "#":
                yield number, _split_at_blanks(line)
    else:
        # The closing comment comes back as a row of its own only if every quote is closed.
        ended = (line + "\n" for line in chain(lines, ["#"]))
        reader = csv.reader(ended, delimiter=separator, skipinitialspace=True)
        number, cells = offset + 1, ["#"]
        try:
            for cells in reader:
                if cells and cells[-1].endswith("\n#\n"):
                    raise csv.Error
                if cells != ["#"]:
                    yield number, cells
                number = offset + reader.line_num + 1
        except csv.Error:
            raise InputError(f"{source}, row {number}: a quote is never closed") from None


def split_text(
    text: str, source: str, *, separator: str | None, decimal: str | None, skip: int
) -> tuple[Iterator[Row], str]:
    """The numbered rows below the first `skip` lines, less comments, and their separator."""
    if skip:
        text = "".join(text.split("\n", min(skip, len(text)))[skip:])
    if declared := re.match(r'"?sep=(.)"?\n', text):
        separator = separator or declared[1]
        text, skip = text[declared.end() :], skip + 1
    if "#" in text:
        text = _COMMENT.sub("#", text)
    if separator is None:
        lines = chain.from_iterable(_blocks(text))
        sample = list(islice((x for x in lines if x.strip() not in ("", "#")), SAMPLE_ROWS))
        separator = _find_separator(sample, source, decimal)
    else:
        separator = _SEPARATOR_NAMES.get(separator, separator)
        if len(separator) != 1 or separator in '"\r\n':
            raise InputError(
                f"--separator must be one character, tab, blank or none, got {separator!r}"
            )
    return _csv_rows(text, separator, source, skip), separator
