"""Write one sheet as xlsx."""

import math
import re
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from xlsxwriter import Workbook
from xlsxwriter.exceptions import FileCreateError

from kalmanlib._errors import InputError
from kalmanlib._files.formatting import as_plain

# The limits of the format, for a sheet and for the text in a cell.
_MAX_ROWS, _MAX_COLUMNS, _MAX_LETTERS = 1_048_576, 16_384, 32_767
# Spreadsheets count days from here, but agree with the calendar only from March 1900.
_DAY_ZERO, _FIRST_DAY = np.datetime64("1899-12-30"), pd.Timestamp("1900-03-01")
# A cell is a double, which would round larger whole numbers, such as nanoseconds since 1970.
_MAX_EXACT_INTEGER = 2**53
_COLUMN_WIDTH = len("2024-01-31 12:00:00")


class _Exact(float):
    """A float that is written with all its digits. XlsxWriter asks for 16, and some need 17."""

    def __format__(self, _: str) -> str:
        return repr(self).removesuffix(".0")


def _cells(column: pd.Index, book: Workbook) -> tuple[Any, Any]:
    """Numbers or text, and their format. A spreadsheet's dates have no zone."""
    if isinstance(column, pd.DatetimeIndex) and not column.tz and column.min() >= _FIRST_DAY:
        form = "yyyy-mm-dd" if column.is_normalized else "yyyy-mm-dd hh:mm:ss"
        days = (column.to_numpy() - _DAY_ZERO) / np.timedelta64(1, "D")
        return days, book.add_format({"num_format": form})
    plain = as_plain(column)
    is_long = column.dtype.kind in "iu" and np.abs(plain).max(initial=0) > _MAX_EXACT_INTEGER
    return column.astype(str) if is_long else plain, None


def _write(sheet: Any, row: int, column: int, value: Any, form: Any = None) -> None:
    """Write one cell. NaN and empty text leave it blank."""
    if not isinstance(value, str) and math.isfinite(value):
        sheet.write_number(row, column, _Exact(value), form)
    elif value == value and (text := re.sub("[\ud800-\udfff]", "\ufffd", str(value))):
        if len(text) > _MAX_LETTERS:
            raise InputError(f"row {row + 1} has text too long for a sheet; write it as .csv")
        sheet.write_string(row, column, text)


def write_workbook(names: list[str], columns: list[pd.Index], path: Path) -> None:
    """Write a header and columns of equal length. Text is never taken for a formula or a link."""
    if len(columns[0]) >= _MAX_ROWS or len(columns) > _MAX_COLUMNS:
        raise InputError(
            f"a sheet holds {_MAX_ROWS - 1} rows and {_MAX_COLUMNS} columns, but the table has "
            f"{len(columns[0])} and {len(columns)}; write it as .csv"
        )
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        book = Workbook(path, {"constant_memory": True, "tmpdir": folder, "use_zip64": True})
        sheet = book.add_worksheet()
        sheet.set_column(0, len(names) - 1, _COLUMN_WIDTH)
        cells, forms = zip(*(_cells(column, book) for column in columns), strict=True)
        for place, name in enumerate(names):
            _write(sheet, 0, place, name)
        for row, values in enumerate(zip(*cells, strict=True), 1):
            for place, value in enumerate(values):
                _write(sheet, row, place, value, forms[place])
        try:
            book.close()
        except FileCreateError as error:
            raise error.args[0] from None
