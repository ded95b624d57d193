"""Read the rows of a sheet in an xlsx, xls or ods workbook."""

import io
import re
import zipfile
from collections.abc import Iterator
from datetime import datetime
from itertools import islice
from typing import Any

from kalmanlib._errors import InputError, warn
from kalmanlib._files.decoding import damage_reported, import_extra
from kalmanlib._files.grid import SAMPLE_ROWS, Row
from kalmanlib._input.checks import as_choice

_ZIP = b"PK\x03\x04"
WORKBOOK_MARKS = (_ZIP, b"\xd0\xcf\x11\xe0")
# A sheet's XML is held in memory, and a small archive can unpack to any size.
_MAX_UNPACKED = 2 * 10**9

# calamine gives an empty cell for an error such as #DIV/0!, and for a formula that was never
# computed. So that they do not pass for gaps, they are turned into text before it sees them.
# Each entry is a quick sign of the fault, its pattern, and the replacement.
_UNCOMPUTED = "\ue000"
_REWRITES = (
    (rb"t=[\"']e[\"']", rb"(?<=\s)t=[\"']e[\"']", b't="str"'),
    (
        rb"(?:</(?:\w+:)?f>|<f [^>]*/>)(?!<(?:\w+:)?v>[^<])",
        rb"<(\w+:|)c(?![^>]* t=.(?:str|inl))( r=.\w+.|)[^>]*(?<!/)>\s*<\1f\b[^>]*>"
        rb"(?:([^<]*)</\1f>)?\s*(?:<\1v ?/>|<\1v></\1v>)?\s*</\1c>",
        rb'<\1c\2 t="str"><\1v>' + _UNCOMPUTED.encode() + rb"=\3</\1v></\1c>",
    ),
    (rb'value-type="error"', rb' office:string-value=""(?=[^>]*value-type="error")', b""),
)
# The records of an error in xls, typed or computed, other than #N/A.
_ERROR = rb"[\x00\x07\x0f\x17\x1d\x24]"
_XLS_ERROR = rb"\x05\x02\x08\x00.{6}%b\x01|\x06\x00.\x00.{6}\x02\x00%b...\xff\xff" % (
    _ERROR,
    _ERROR,
)


# A formula with a numeric result: the letters of its column, and that result.
_STORED_RESULT = re.compile(
    rb"(?P<formula><(?:\w+:)?c r=.(?P<column>[A-Z]+)[^>]*(?<!/)>\s*<(?:\w+:)?f\b[^>]*>"
    rb"(?:[^<]*</(?:\w+:)?f>)?\s*<(?:\w+:)?v>)(?P<result>[^<]+)"
)


def _asks_to_be_computed(archive: zipfile.ZipFile) -> bool:
    """Whether the program that wrote an xlsx file left its formulas to whichever opens it."""
    name = "xl/workbook.xml"
    settings = archive.read(name) if name in archive.namelist() else b""
    return bool(re.search(rb"fullCalcOnLoad=.(1|true)", settings))


def _without_placeholders(xml: bytes, source: str) -> bytes:
    """A sheet less the zeros that writers such as XlsxWriter store for results they do not know.

    Such a writer can also be given results, so a zero among others in its column may be true.
    """
    zero_columns: set[bytes] = set()
    other_columns: set[bytes] = set()
    for cell in _STORED_RESULT.finditer(xml):
        (zero_columns if cell["result"] == b"0" else other_columns).add(cell["column"])
    if doubtful := zero_columns & other_columns:
        warn(
            f"{source}: formulas in column {min(doubtful).decode()} store 0, and may have no "
            "stored result; to be sure, open the file in a spreadsheet program and save it"
        )
    uncomputed = zero_columns - other_columns
    return _STORED_RESULT.sub(
        lambda cell: cell["formula"] if cell["column"] in uncomputed else cell[0], xml
    )


def _with_errors_as_text(data: bytes, source: str) -> bytes:
    """An xlsx or ods workbook with text in its error cells and uncomputed formulas."""
    archive = zipfile.ZipFile(io.BytesIO(data))
    changed = {}
    if sum(part.file_size for part in archive.infolist()) > _MAX_UNPACKED:
        raise InputError(f"{source} unpacks to more than 2 GB; save the sheet as CSV")
    if "xl/workbook.bin" in archive.namelist():
        raise InputError(f"{source} is an xlsb workbook; save it as xlsx or CSV")
    has_placeholders = _asks_to_be_computed(archive)
    for name in archive.namelist():
        if re.search(r"sheet[^.]*\.xml$|^content\.xml$", name, re.IGNORECASE):
            xml = archive.read(name)
            if has_placeholders and re.search(rb"[<:]f[ >]", xml):
                xml = _without_placeholders(xml, source)
            for sign, pattern, replacement in _REWRITES:
                if re.search(sign, xml):
                    changed[name] = xml = re.sub(pattern, replacement, xml)
    if not changed:
        return data
    with zipfile.ZipFile(packed := io.BytesIO(), "w") as copy:
        for name in dict.fromkeys(archive.namelist()):
            copy.writestr(name, changed.get(name) or archive.read(name))
    return packed.getvalue()


def _as_text(value: Any) -> str:
    if type(value) is not float:
        return value.isoformat() if type(value) is datetime else str(value)
    # No decimal mark, so that it reads the same beside cells typed as text with either.
    whole, _, fraction = repr(value).partition(".")
    if "e" in fraction:
        fraction, _, exponent = fraction.partition("e")
        return f"{whole}{fraction}e{int(exponent) - len(fraction)}"
    return whole if fraction in ("", "0") else f"{whole}{fraction}e-{len(fraction)}"


def _choose_sheet(book: Any, name: str | None, source: str) -> Any:
    """The named sheet; or the first visible one with numbers, or else with anything in it."""
    pages = [page for page in book.sheets_metadata if str(page.typ).endswith("WorkSheet")]
    if name is not None:
        return book.get_sheet_by_name(as_choice("--sheet", name, [page.name for page in pages]))
    with_numbers: list[str] = []
    without_numbers: list[str] = []
    chosen = None
    for page in pages:
        if not str(page.visible).endswith(".Visible"):
            continue
        sheet = book.get_sheet_by_name(page.name)
        if sheet.start is None:
            continue
        cells = (cell for row in islice(sheet.iter_rows(), SAMPLE_ROWS) for cell in row)
        has_numbers = sum(isinstance(cell, int | float) and cell != 0 for cell in cells) > 1
        if chosen is None or (has_numbers and not with_numbers):
            chosen = sheet
        if has_numbers:
            with_numbers.append(page.name)
        else:
            without_numbers.append(page.name)
    if chosen is None:
        raise InputError(f"{source} holds no data")
    titles = with_numbers or without_numbers
    if len(titles) > 1:
        warn(f"{source}: read the sheet {titles[0]!r} of {titles}; --sheet chooses another")
    return chosen


def sheet_rows(data: bytes, source: str, name: str | None, skip: int) -> Iterator[Row]:
    """The numbered rows of a sheet, up to their last filled cell, with each formula's result."""
    calamine = import_extra("python_calamine", "excel", f"reading {source}")
    with damage_reported(source, "xlsx, xls or ods workbook"):
        data = _with_errors_as_text(data, source) if data.startswith(_ZIP) else data
        may_be_uncomputed = _UNCOMPUTED.encode() in data
        sheet = _choose_sheet(
            calamine.CalamineWorkbook.from_filelike(io.BytesIO(data)), name, source
        )
        if not data.startswith(_ZIP) and re.search(_XLS_ERROR, data, re.DOTALL):
            warn(f"{source} has errors such as #DIV/0!; any in this sheet are read as gaps")
        for number, row in enumerate(sheet.iter_rows() if sheet.start else (), 1):
            while row and row[-1] == "":
                row.pop()
            cells = list(map(_as_text, row))
            if number <= skip or (cells and cells[0].startswith("# ")):
                continue
            for cell in cells if may_be_uncomputed else ():
                if cell.startswith(_UNCOMPUTED):
                    raise InputError(
                        f"{source}, row {number}: the formula {cell[1:]!r} has no stored result; "
                        "open the file in a spreadsheet program and save it"
                    )
            yield number, cells
