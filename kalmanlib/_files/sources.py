"""Tell a file's format, and get its columns."""

import os
import re

from kalmanlib._errors import InputError
from kalmanlib._files.across import find_header, transposed_table
from kalmanlib._files.cells import Column
from kalmanlib._files.decoding import decode, read_bytes
from kalmanlib._files.delimited import split_text
from kalmanlib._files.grid import collect_columns
from kalmanlib._files.numbers import NumberReader
from kalmanlib._files.options import Reading
from kalmanlib._files.parquet import parquet_columns
from kalmanlib._files.reshaping import transpose_single_row
from kalmanlib._files.workbooks import WORKBOOK_MARKS, sheet_rows

_R_SUFFIXES = (".rds", ".rdata", ".rda")
_GZIP_MARK, _PARQUET_MARK = b"\x1f\x8b", b"PAR1"
# Leaves room for a long comment before the root element.
_XML_HEAD_BYTES = 65_536


def name_of(source: str | os.PathLike[str]) -> str:
    """A source as messages call it."""
    return "standard input" if source == "-" else os.fspath(source)


def is_gpx(data: bytes) -> bool:
    """Whether a file is XML that opens a gpx element, in any usual encoding."""
    head = data[:_XML_HEAD_BYTES].replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n")
    return head.startswith(b"<") and bool(re.search(rb"<(\w+:|!DOCTYPE )?gpx\b", head))


def read_columns(
    source: str | os.PathLike[str], options: Reading, as_groups: bool, data: bytes | None = None
) -> tuple[list[Column], NumberReader, Reading]:
    """The columns as text, what converts them, and the options as they apply to those columns.

    `data` is the file's content, if the caller has read it already.
    """
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"source must be a path or '-', got {type(source).__name__}")
    name = name_of(source)
    data = read_bytes(source) if data is None else data
    separator = None
    if is_gpx(data):
        raise InputError(f"{name} is a GPX file: use kalmanlib track, or clean_track in Python")
    if name.lower().endswith(_R_SUFFIXES):
        from kalmanlib._files.r_data import r_columns

        table = r_columns(data, name, options.sheet, options.timezone)
        return table, NumberReader(table, decimal=".", separator=None), options
    if data.startswith(WORKBOOK_MARKS):
        rows = sheet_rows(data, name, options.sheet, options.skip)
    elif data.startswith(_GZIP_MARK):
        raise InputError(f"{name} is compressed; unpack it first")
    elif options.sheet is not None:
        raise InputError(f"--sheet is for workbooks and .RData files, and {name} is neither")
    elif data.startswith(_PARQUET_MARK) and b"\0" in data:
        table = parquet_columns(data, name)
        return table, NumberReader(table, decimal=".", separator=None), options
    else:
        rows, separator = split_text(
            decode(data, name, options.encoding),
            name,
            separator=options.separator,
            decimal=options.decimal,
            skip=options.skip,
        )
    del data
    keys = [*options.columns, *options.by, *(key for key in options.index if key != "none")]
    if not (keys or options.stack):
        rows = transpose_single_row(rows, name)
    header, rows = find_header(rows, options)
    if header:
        table, options = transposed_table(header, rows, name, options, as_groups)
    else:
        asked = {part.strip().lower() for key in keys for part in [str(key), *str(key).split(",")]}
        table = collect_columns(rows, name, header=options.header, separator=separator, asked=asked)
    return table, NumberReader(table, options.decimal, separator), options
