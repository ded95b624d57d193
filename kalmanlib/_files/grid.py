"""Find the table in rows of cells: the title above it, its header, the notes below it."""

import re
from array import array
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from typing import NamedTuple, TypeAlias

import numpy as np

from kalmanlib._errors import InputError, warn
from kalmanlib._files.cells import Column, is_value, kind_of, limit_columns, names_time, shown
from kalmanlib._files.periods import are_consecutive_years

Row: TypeAlias = tuple[int, list[str]]

# The layout is worked out from this many rows, or from fewer that hold this many cells.
SAMPLE_ROWS = 300
_SAMPLE_CELLS = 10 << 16
# Cells are joined into columns this many at a time, to bound the memory; but at least so many rows.
_CHUNK_CELLS, _MIN_CHUNK_ROWS = 1 << 16, 16
# A title that holds a number is known by a row of names within this many rows below it.
_ROWS_BELOW_TITLE = 3
TOTAL = re.compile(r"((grand |sub-?)?totals?|summe?|(ins)?gesamt|average|mean):?", re.IGNORECASE)
# Drops invisible characters, and narrows the full-width digits and signs of East Asian text.
_TIDY = str.maketrans("\n\t", "  ", "\u200b\u200e\u200f\ufeff") | {
    ord(character) + 0xFEE0: ord(character) for character in "0123456789+-.,/:"
}
# Starts like a field format such as "14n", or holds a sign of a unit.
_UNIT = re.compile(r"^[\d(\[]|[/%°]")
# The layout shows in the first columns, however many follow.
_SAMPLE_COLUMNS = 200
# Short rows are padded with this many cells in all, and so many for each row. More would let a
# small file fill the memory.
_MAX_PADDING, _MAX_PADDING_PER_ROW = 10**7, 20


def _trim(cell: str) -> str:
    return cell.translate(_TIDY).strip()


def _filled(cells: list[str]) -> int:
    return sum(map(bool, cells))


def _is_one_word(cells: list[str]) -> bool:
    return len(cells) == 1 and " " not in cells[0]


class _HeaderRank(NamedTuple):
    """Evidence that a row holds the names, the strongest first."""

    filled_cells: int
    has_asked_name: bool
    has_time_name: bool
    has_few_units: bool


def _header_rank(cells: list[str], asked: set[str]) -> _HeaderRank:
    """Highest for the row of names among rows of group titles, units and field formats."""
    units = sum(bool(_UNIT.search(cell)) for cell in cells) if len(cells) > 1 else 0
    return _HeaderRank(
        filled_cells=_filled(cells),
        has_asked_name=any(cell.lower() in asked for cell in cells),
        has_time_name=any(map(names_time, cells)) or cells[0].lower() == "title",
        has_few_units=2 * units <= len(cells),
    )


def _find_start(
    sample: list[list[str]], rows: list[int], asked: set[str]
) -> tuple[int | None, int]:
    """The positions of the header, if there is one, and of the first row of data."""
    kinds = [[kind_of(cell) for cell in cells] for cells in sample]
    values = [{j for j, kind in enumerate(row) if kind in ("number", "date")} for row in kinds]
    words = [{j for j, kind in enumerate(row) if kind == "word"} for row in kinds]
    votes: Counter[int] = Counter()
    for row_values, row_words in zip(values, words, strict=True):
        if row_values:
            votes.update(row_values)
            votes.subtract(row_words)
    numeric = {j for j, count in votes.items() if count >= 0}
    if not numeric:
        return 0, 1

    def is_data(i: int) -> bool:
        precedes_names = any(numeric <= later for later in words[i + 1 :][:_ROWS_BELOW_TITLE])
        is_title = len(values[i]) == 1 and len(numeric) > 1 and precedes_names
        return bool(values[i] & numeric) and not words[i] & numeric and not is_title

    def is_remark(i: int) -> bool:
        """Whether a row below the header is a remark: the units, or "Release date" and a date."""
        is_dated = 0 in words[i] & numeric and "number" not in kinds[i]
        return len(sample[i]) > 1 and bool(words[i]) and (is_dated or not values[i])

    first = next((i for i in range(len(sample)) if is_data(i)), len(sample))
    wide = [i for i in range(first) if _filled(sample[i]) >= max(len(numeric) - 1, 1)]
    if len(numeric) > 1:
        # A lone first cell is a title; R and pandas leave out the first name instead.
        titles = [i for i in wide if _filled(sample[i]) == 1 and sample[i][0]]
        wide = [i for i in wide if i not in titles or (len(sample[i]) == 1 and i == first - 1)]
    named = [
        i
        for i in wide
        if words[i] and (not values[i] & numeric or names_time(sample[i][min(numeric)]))
    ]
    if named:
        header = max(named, key=lambda i: (_header_rank(sample[i], asked), i))
        # In one column, two words in a row may be a name and a stray word: don't drop either.
        follows = header and rows[header] == rows[header - 1] + 1
        if follows and len(sample[header]) == 1 and _is_one_word(sample[header - 1]):
            header -= 1
        start = header + 1
        while start < first and is_remark(start):
            start += 1
        return header, start
    if first < len(sample) and sample[first] == ["", *map(str, range(len(sample[first]) - 1))]:
        return first, first + 1  # how pandas writes unnamed columns
    return None, next((i for i in wide if values[i]), min(first, len(sample) - 1))


def _is_note(cells: list[str]) -> bool:
    if kind_of(cells[0]) != "word":
        return False
    return bool(TOTAL.fullmatch(cells[0])) or not any(cells[1:])


def _join(cells: list[str]) -> str:
    """The trimmed cells as a column's text. Most need no trimming, which is checked at once."""
    text = "\n".join(cells)
    if not text.isascii() or " " in text or "\t" in text or text.count("\n") >= len(cells):
        plain = text.isascii() and "\t" not in text and text.count("\n") < len(cells)
        text = "\n".join(map(str.strip if plain else _trim, cells))
    return text + "\n"


def trimmed(cells: list[str]) -> list[str]:
    """The cells without blanks around them, line breaks, and invisible characters."""
    return _join(cells).split("\n")[: len(cells)]


def _gather(
    rows: Iterable[Row], names: list[str], source: str, separator: str | None
) -> list[Column]:
    """Collect rows into named columns. A short row is padded, and a long one refused."""
    width = len(names)
    parts: list[list[str]] = [[] for _ in names]
    numbers = array("q")
    short = []
    padding = 0
    rows = iter(rows)
    while True:
        flat: list[str] = []
        number = None
        for number, cells in islice(rows, max(_CHUNK_CELLS // width, _MIN_CHUNK_ROWS)):
            if len(cells) != width:
                bare = [_trim(cell) for cell in cells] or [""]
                if separator and width > 1 and bare == [""]:
                    continue
                is_note = kind_of(bare[0]) == "word" and not any(map(is_value, bare))
                if is_note and width > 1:
                    bare = [" ".join(bare).strip()]
                elif any(bare[width:]) or (separator == " " and width > 1):
                    raise InputError(
                        f"{source}, row {number}: {len(cells)} cells where the table has {width} "
                        "columns; mend the row, or give --separator, --decimal or --skip"
                    )
                elif separator and any(names[len(bare) :]):
                    short.append(number)
                cells = (bare + [""] * width)[:width]
                padding += width - len(bare)
                if padding > _MAX_PADDING + _MAX_PADDING_PER_ROW * len(numbers):
                    raise InputError(f"{source}, row {number}: most rows lack most of the columns")
            flat += cells
            numbers.append(number)
        if number is None:
            break
        for j, part in enumerate(parts if flat else ()):
            part.append(_join(flat[j::width]))
    if short:
        warn(
            f"{source}: {len(short)} row(s) end early, first row {short[0]}; "
            "the cells left out were read as gaps"
        )
    row_numbers = np.array(numbers, dtype=np.int64)
    return [
        Column(name, "".join(part), row_numbers, source)
        for name, part in zip(names, parts, strict=True)
    ]


def _drop_footer(columns: list[Column]) -> list[Column]:
    """Remove blank rows, notes and totals from the end."""
    rows = columns[0].rows
    has_notes = len(columns) > 1 and columns[0].kind != "word"
    ends = [len(column.text) for column in columns]
    count = len(rows)
    while count:
        starts = [c.text.rfind("\n", 0, end - 1) + 1 for c, end in zip(columns, ends, strict=True)]
        cells = [c.text[a : b - 1] for c, a, b in zip(columns, starts, ends, strict=True)]
        if any(cells):
            # Below a first column of names, a note shows by its lack of a date.
            is_undated = any(
                not x and c.kind == "date" for c, x in zip(columns, cells, strict=True)
            )
            if not ((has_notes or is_undated) and _is_note(cells)):
                break
            warn(f"{columns[0].source}: left out row {rows[count - 1]}, {shown(cells[0])}")
        ends = starts
        count -= 1
    if count == len(rows):
        return columns
    return [
        Column(c.name, c.text[:end], rows[:count], c.source)
        for c, end in zip(columns, ends, strict=True)
    ]


def collect_columns(
    rows: Iterator[Row], source: str, *, header: bool | None, separator: str | None, asked: set[str]
) -> list[Column]:
    """Turn numbered rows into columns; without a header their names are empty.

    `separator` is None for a spreadsheet, whose rows may end at their last filled cell.
    `asked` holds the names that the user expects, in lower case.
    """
    head: list[Row] = []
    sample: list[Row] = []
    places = []
    for number, cells in rows:
        limit_columns(len(cells), f"{source}, row {number},")
        head.append((number, cells))
        if any(cells) and any(bare := trimmed(cells)):
            sample.append((number, bare))
            places.append(len(head) - 1)
            if len(sample) == SAMPLE_ROWS or len(sample) * len(cells) > _SAMPLE_CELLS:
                break
    if not sample:
        raise InputError(f"{source} holds no data")
    row_numbers = [number for number, _ in sample]
    table = [cells for _, cells in sample]
    top, start = (0, 1) if header else (None, 0)
    if header is None:
        top, start = _find_start([c[:_SAMPLE_COLUMNS] for c in table], row_numbers, asked)
    if start == len(sample):
        raise InputError(f"{source} holds no rows of numbers below its header")

    if header is None and top is None and are_consecutive_years(table[start]):
        warn(
            f"{source}: row {row_numbers[start]} was read as data; if it holds years, put a name "
            "before each row below it, or give --header"
        )

    ((width, _),) = Counter(map(len, table[start:])).most_common(1)
    if top is None and start > 0 and width == 1:
        top = start - 1
    names = [] if top is None else table[top]
    if separator == " " and names and width == 1:
        names = [" ".join(names)]
    elif separator and len(names) == width - 1 and names and any(row[-1] for row in table[start:]):
        names = ["", *names]  # R's write.table does not name its row names
    if separator is None:
        width = max(map(len, table[start:]))
    elif names and len(names) != width and separator == " ":
        raise InputError(
            f"{source}, row {row_numbers[top or 0]}: {len(names)} names for {width} columns; put "
            "names with blanks in quotes, or give --separator, or --skip with --no-header"
        )
    elif top is not None:
        width = len(names)
    names = names + [""] * (width - len(names))

    # Text above a header is plainly a title, unless it may as well be the header itself.
    for i, (number, cells) in enumerate(sample[:start]):
        may_be_header = width == 1 and row_numbers[i + 1] == number + 1
        if i != top and (top is None or i > top or may_be_header):
            warn(
                f"{source}: left out row {number}, {shown(' '.join(cells).strip())}; "
                "--skip and --header say where the table starts"
            )
    body = chain(head[places[start] if top is None else places[start - 1] + 1 :], rows)
    columns = _gather(body, names, source, separator)
    columns = [c for c in columns if c.name or len(c.text) > len(c.rows)]
    columns = columns and _drop_footer(columns)
    if not columns or not len(columns[0].rows):
        raise InputError(f"{source} holds no rows of numbers below its header")
    return columns
