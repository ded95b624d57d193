"""Read the rows of an xlsx sheet."""

import datetime
import importlib
import io
import math
import warnings
from collections.abc import Iterator
from decimal import Decimal
from types import ModuleType
from typing import Any

from kalmanlib._checks import as_choice
from kalmanlib._errors import InputError, warn
from kalmanlib._files.grid import Row


def import_extra(module: str, extra: str, source: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f"reading {source} needs {module}: pip install 'kalmanlib[{extra}]'"
        ) from None


def _as_text(value: Any) -> str:
    if value is None:
        return ""
    if isinstance(value, float) and math.isfinite(value):
        if value.is_integer() and abs(value) < 1e16:
            return str(int(value))
        # No decimal mark, so that it reads the same beside cells typed as text with either.
        mantissa, _, exponent = f"{Decimal(repr(value)):e}".partition("e")
        whole, _, fraction = mantissa.partition(".")
        return f"{whole}{fraction}e{int(exponent) - len(fraction)}"
    if isinstance(value, datetime.datetime):
        return value.isoformat().removesuffix("T00:00:00")
    return str(value)


def _choose_sheet(book: Any, sheet: str | None, source: str) -> str:
    if sheet is not None:
        return as_choice("--sheet", sheet, [page.title for page in book.worksheets])
    with_numbers = []
    for page in book.worksheets:
        page.reset_dimensions()
        cells = [c for row in page.iter_rows(max_row=300, values_only=True) for c in row if c]
        if page.sheet_state == "visible" and cells:
            with_numbers.append((sum(isinstance(c, int | float) for c in cells) > 1, page.title))
    titles = [title for has, title in with_numbers if has] or [title for _, title in with_numbers]
    if not titles:
        raise InputError(f"{source} holds no data")
    if len(titles) > 1:
        warn(f"{source}: read the sheet {titles[0]!r} of {titles}; --sheet chooses another")
    return titles[0]


def sheet_rows(data: bytes, source: str, sheet: str | None, skip: int) -> Iterator[Row]:
    """The numbered rows of a sheet, with each formula's stored result."""
    openpyxl = import_extra("openpyxl", "excel", source)

    def load(results: bool) -> Any:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles, which do not matter here
            return openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=results)

    def rows_of(book: Any, title: str, first: int) -> Iterator[tuple[Any, ...]]:
        book[title].reset_dimensions()  # some programs store a wrong size
        return book[title].iter_rows(min_row=first, values_only=True)

    try:
        book = load(results=False)
        title = _choose_sheet(book, sheet, source)
        results = None
        for number, row in enumerate(rows_of(book, title, skip + 1), skip + 1):
            cells = list(map(_as_text, row))
            formulas = [j for j, c in enumerate(cells) if c.startswith(("=", "<openpyxl"))]
            if formulas and results is None:
                stored = load(results=True)[title]
                stored.reset_dimensions()
                results = stored.iter_rows(min_row=number)
            computed = next(results) if results else ()
            for j in formulas:
                if computed[j].value is None and computed[j].data_type == "n":
                    raise InputError(
                        f"{source}, row {number}: the formula {cells[j]!r} has no stored result; "
                        "open the file in a spreadsheet program and save it"
                    )
                cells[j] = _as_text(computed[j].value)
            if not (cells and cells[0].startswith("# ")):
                yield number, cells
    except (InputError, Warning, MemoryError):
        raise
    except Exception as error:  # a damaged archive fails in many ways
        raise InputError(f"{source} is not a readable xlsx workbook: {error}") from None
