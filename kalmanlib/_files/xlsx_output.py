"""Write one sheet as xlsx.

The XML is written directly because openpyxl keeps only 16 digits and is several times slower.
"""

import re
import zipfile
from html import escape
from pathlib import Path

import numpy as np
import pandas as pd

from kalmanlib._errors import InputError
from kalmanlib._files.formatting import as_plain, number_cells

_MAX_ROWS, _MAX_COLUMNS = 1_048_576, 16_384
_CHUNK_ROWS = 10_000
_SCHEMAS = "http://schemas.openxmlformats.org"
_MAIN = f'xmlns="{_SCHEMAS}/spreadsheetml/2006/main"'
_RELATIONS = f"{_SCHEMAS}/officeDocument/2006/relationships"
_TYPE = "application/vnd.openxmlformats-"
_SHEET_TYPE = f"{_TYPE}officedocument.spreadsheetml"
_SHEET = "xl/worksheets/sheet1.xml"
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
# Spreadsheets count days from here, but agree with the calendar only from March 1900.
_DAY_ZERO, _FIRST_DAY = np.datetime64("1899-12-30"), pd.Timestamp("1900-03-01")


def _relations(**targets: str) -> str:
    links = "".join(
        f'<Relationship Id="{kind}" Type="{_RELATIONS}/{kind}" Target="{target}"/>'
        for kind, target in targets.items()
    )
    return f'<Relationships xmlns="{_SCHEMAS}/package/2006/relationships">{links}</Relationships>'


_PARTS = {
    "[Content_Types].xml": f'<Types xmlns="{_SCHEMAS}/package/2006/content-types">'
    f'<Default Extension="rels" ContentType="{_TYPE}package.relationships+xml"/>'
    + "".join(
        f'<Override PartName="/{part}" ContentType="{_SHEET_TYPE}.{kind}+xml"/>'
        for part, kind in (
            ("xl/workbook.xml", "sheet.main"),
            ("xl/styles.xml", "styles"),
            (_SHEET, "worksheet"),
        )
    )
    + "</Types>",
    "_rels/.rels": _relations(officeDocument="xl/workbook.xml"),
    "xl/_rels/workbook.xml.rels": _relations(
        worksheet="worksheets/sheet1.xml", styles="styles.xml"
    ),
    "xl/workbook.xml": f'<workbook {_MAIN} xmlns:r="{_RELATIONS}"><sheets>'
    '<sheet name="Sheet1" sheetId="1" r:id="worksheet"/></sheets></workbook>',
    "xl/styles.xml": f"<styleSheet {_MAIN}><numFmts>"
    '<numFmt numFmtId="164" formatCode="yyyy-mm-dd"/>'
    '<numFmt numFmtId="165" formatCode="yyyy-mm-dd hh:mm:ss"/></numFmts>'
    '<fonts><font><sz val="11"/><name val="Calibri"/></font></fonts>'
    '<fills><fill><patternFill patternType="none"/></fill>'
    '<fill><patternFill patternType="gray125"/></fill></fills><borders><border/></borders>'
    '<cellStyleXfs><xf/></cellStyleXfs><cellXfs><xf xfId="0"/>'
    '<xf numFmtId="164" xfId="0" applyNumberFormat="1"/>'
    '<xf numFmtId="165" xfId="0" applyNumberFormat="1"/></cellXfs>'
    '<cellStyles><cellStyle name="Normal" xfId="0" builtinId="0"/></cellStyles></styleSheet>',
}


def _text_cell(text: str) -> str:
    text = escape(_NOT_XML.sub("\ufffd", text))
    return f'<c t="inlineStr"><is><t xml:space="preserve">{text}</t></is></c>'


def _date_style(column: pd.Index) -> int:
    """1 for days, 2 for times, and 0 for all that a spreadsheet cannot hold as a date."""
    if not isinstance(column, pd.DatetimeIndex) or column.tz or not column.min() >= _FIRST_DAY:
        return 0
    return 1 if column.is_normalized else 2


def _cells(column: pd.Index, style: int) -> list[str]:
    plain = (column.to_numpy() - _DAY_ZERO) / np.timedelta64(1, "D") if style else as_plain(column)
    if isinstance(plain, list):
        return [_text_cell(text.removesuffix(" 00:00:00")) for text in plain]
    start = f'<c s="{style}"><v>' if style else "<c><v>"
    special = {"": "<c/>", "inf": _text_cell("inf"), "-inf": _text_cell("-inf")}
    return [special.get(text) or f"{start}{text}</v></c>" for text in number_cells(plain, "")]


def write_workbook(names: list[str], columns: list[pd.Index], path: Path) -> None:
    """Write a header and columns of equal length."""
    if len(columns[0]) >= _MAX_ROWS or len(columns) > _MAX_COLUMNS:
        raise InputError(
            f"a sheet holds {_MAX_ROWS - 1} rows and {_MAX_COLUMNS} columns, but the table has "
            f"{len(columns[0])} and {len(columns)}; write it as .csv"
        )
    styles = [_date_style(column) for column in columns]
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for part, content in _PARTS.items():
            archive.writestr(part, content)
        is_large = len(columns) * len(columns[0]) > 2 * 10**7
        with archive.open(_SHEET, "w", force_zip64=is_large) as sheet:
            sheet.write(
                f'<worksheet {_MAIN}><cols><col min="1" max="{len(names)}" width="19" '
                f'customWidth="1"/></cols><sheetData><row r="1">'
                f"{''.join(map(_text_cell, names))}</row>".encode()
            )
            for start in range(0, len(columns[0]), _CHUNK_ROWS):
                parts = (column[start : start + _CHUNK_ROWS] for column in columns)
                rows = enumerate(zip(*map(_cells, parts, styles), strict=True), start + 2)
                sheet.write("".join(f'<row r="{r}">{"".join(c)}</row>' for r, c in rows).encode())
            sheet.write(b"</sheetData></worksheet>")
