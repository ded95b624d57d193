"""Split CSV, TSV and blank-separated text into rows of cells."""

import csv
import re
from collections.abc import Iterator
from itertools import chain, islice, pairwise

from kalmanlib._errors import InputError, warn
from kalmanlib._files.cells import blocks, is_value, kind_of
from kalmanlib._files.grid import SAMPLE_ROWS, Row

# Text never holds a zero byte, so it serves as the separator of a one-column file.
_NO_SEPARATOR = "\0"
_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "blank": " ", "space": " ", "none": _NO_SEPARATOR}
# A spreadsheet's error value, or a column named "#", does not start a comment.
_COMMENT = re.compile(r'^ *"?#(?!N/A|NV\b|[A-Z/0]+[!?]|"?[,;]"?\w).*', re.MULTILINE)
_QUOTED_OR_BARE = re.compile(r'"([^"]*)"|(\S+)')
# The separator is judged by so many characters and cells of a line, and by so many lines. These
# are the last of the sample, which lie below any title.
_CHARACTERS_EXAMINED, _CELLS_EXAMINED, _LINES_EXAMINED = 2000, 50, 60
# A tab, semicolon or bar is never part of a value, so it wins with this much of the best share.
_MIN_RELATIVE_SHARE = 0.25
# Unsplit lines are values as they stand if at most one in this many is a word.
_LINES_PER_WORD = 10
# First cells that count up in ones, through this many lines and checked in so many, number rows.
_MIN_COUNTED_LINES, _MAX_COUNTED_LINES = 3, 20


def _lines(text: str) -> Iterator[str]:
    return chain.from_iterable(block.removesuffix("\n").split("\n") for block in blocks(text))


def _split_at_blanks(line: str) -> list[str]:
    if '"' not in line:
        return line.split()
    return [quoted or bare for quoted, bare in _QUOTED_OR_BARE.findall(line)]


def _split(line: str, separator: str) -> list[str]:
    if separator == " ":
        return _split_at_blanks(line)
    cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    return [cell.strip() for cell in cells]


def _value_share(lines: list[str], separator: str) -> float:
    """The share of cells that are values, or 0 unless most lines with a value are split."""
    rows = [_split(line, separator)[:_CELLS_EXAMINED] for line in lines]
    rows = [cells for cells in rows if any(map(is_value, cells))]
    if 2 * sum(len(cells) > 1 for cells in rows) < max(len(rows), 1):
        return 0
    kinds = [kind_of(cell) for cells in rows for cell in cells]
    return (1 - kinds.count("word") / len(kinds)) * len(rows) / len(lines)


def _is_aligned_with_tabs(lines: list[str]) -> bool:
    """Whether tabs merely pad the cells: their number varies, and that of the cells does not."""
    data = [line for line in lines if is_value(line.split()[0])]
    by_blanks, by_tabs = ({len(_split(line, mark)) for line in data} for mark in " \t")
    return len(by_blanks) == 1 and len(by_tabs) > 1


def _find_separator(lines: list[str], source: str, decimal: str | None) -> str:
    """The mark that cuts the last lines into most numbers and dates."""
    body = [line for line in lines if re.search(r"\d", line)][-_LINES_EXAMINED:]
    if not body:
        return ","
    shares = {mark: _value_share(body, mark) for mark in "\t;|, "}
    if shares[" "] >= shares["\t"] and _is_aligned_with_tabs(body):
        del shares["\t"]
    for mark in "\t;|":
        if shares.get(mark, 0) > _MIN_RELATIVE_SHARE * max(shares.values()):
            return mark
    # A comma or blank may be part of a value: "1,5", "1 250" and "5 Jan 2020" can each be one cell.
    mark = "," if shares[","] >= shares[" "] else " "
    return mark if shares[mark] and _separates(mark, lines, source, decimal) else _NO_SEPARATOR


def _separates(mark: str, lines: list[str], source: str, decimal: str | None) -> bool:
    """Whether a comma or blank stands between cells rather than inside them."""
    first = next((i for i, line in enumerate(lines) if is_value(line.strip())), len(lines))
    header, data = lines[:first][-1:], lines[first:]
    words = sum(kind_of(line.strip()) == "word" for line in data)
    if not data or words > len(data) / _LINES_PER_WORD:
        return True
    if header and len(_split(header[0], mark)) > 1:
        return True
    rows = [_split(line, mark) for line in data]
    if len(set(map(len, rows))) > 1 or mark == "," == decimal:
        return False
    starts = [cells[0] for cells in rows]
    counts_up = all(_follows(a, b) for a, b in pairwise(starts[:_MAX_COUNTED_LINES]))
    if counts_up and len(starts) >= _MIN_COUNTED_LINES:
        return True
    if header:
        return False  # one name, so one column
    could_be_fractions = mark == "," and len(rows[0]) == 2 and all(starts)
    if could_be_fractions and not decimal and all("." not in line for line in lines):
        warn(
            f"{source}: {data[0].strip()!r} was read as two columns; "
            "if it is one number, give --decimal ,"
        )
    return True


def _follows(before: str, after: str) -> bool:
    return before.isdecimal() and after.isdecimal() and int(after) == int(before) + 1


def _csv_rows(text: str, separator: str, source: str, offset: int) -> Iterator[Row]:
    lines = _lines(text)
    if separator == " " or '"' not in text:
        for number, line in enumerate(lines, offset + 1):
            if line != "#":
                yield number, _split_at_blanks(line) if separator == " " else line.split(separator)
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
        filled = (line for line in _lines(text) if line.strip() not in ("", "#"))
        sample = [line.lstrip(" ")[:_CHARACTERS_EXAMINED] for line in islice(filled, SAMPLE_ROWS)]
        separator = _find_separator(sample, source, decimal)
    else:
        separator = _SEPARATOR_NAMES.get(separator, separator)
        if len(separator) != 1 or separator in '"\r\n':
            raise InputError(
                f"--separator must be one character, tab, blank or none, got {separator!r}"
            )
    return _csv_rows(text, separator, source, skip), separator
