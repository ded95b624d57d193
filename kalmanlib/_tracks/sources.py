"""Read fixes from a frame or a file, and refuse the formats that hold tracks but are not read."""

import os
import re
import sys
from inspect import signature
from typing import Any

import pandas as pd

from kalmanlib._errors import InputError
from kalmanlib._files.decoding import read_bytes
from kalmanlib._files.formatting import typed_columns
from kalmanlib._files.numbers import NumberReader
from kalmanlib._files.options import Reading
from kalmanlib._files.sources import is_gpx, name_of, read_columns
from kalmanlib._files.tables import read_table
from kalmanlib._input.checks import as_index
from kalmanlib._tracks.fixes import Fixes, table_fixes
from kalmanlib._tracks.gpx import gpx_fixes

READING = (
    *("columns", "index", "by", "sheet", "header", "skip", "separator", "decimal", "encoding"),
    *("missing", "date_order", "timezone"),
)
_HEAD_BYTES = 4096
_GPSBABEL = "convert it with: gpsbabel -t -i {} -f FILE -o gpx -F track.gpx"
# The name of each format, a pattern for its first bytes, and what to do with it.
_NOT_READ = [
    ("a FIT", rb"\A.{8}\.FIT", _GPSBABEL.format("garmin_fit")),
    ("a TCX", rb"\A\s*<.*\bTrainingCenterDatabase\b", _GPSBABEL.format("gtrnctr")),
    ("a KML", rb"\A\s*(<.*)?<(\w+:)?kml\b", _GPSBABEL.format("kml")),
    ("a KMZ", rb"\APK.{28}[^\0]{0,99}\.kml", "unzip it, and " + _GPSBABEL.format("kml")),
    ("a GeoJSON", rb'\A\s*\{.*"(features|geometry|LineString)"', _GPSBABEL.format("geojson")),
    (
        "a JSON",
        rb'\A\s*(\{\s*"|\[\s*[\[{])',
        "make a table of it, as with pandas.read_json or pandas.json_normalize, and save it as CSV",
    ),
]
# These are lines of text with commas, so --columns can read them as tables.
_NOT_READ_UNAIDED = [
    ("an NMEA", rb"(?m)^\$[A-Z]{2}(GGA|RMC|GLL|GSV|GSA|VTG),", _GPSBABEL.format("nmea")),
    ("an OziExplorer .plt", rb"\AOziExplorer Track", _GPSBABEL.format("ozi")),
    ("a Geolife .plt", rb"\AGeolife", "read it as a table with --skip 6 --columns 1,2 --index 6,7"),
]


def read_fixes(source: Any, **reading: Any) -> Fixes:
    """From a DataFrame of pandas or polars, a GPX file or a table."""
    defaults = {k: p.default for k, p in signature(read_table).parameters.items() if k != "source"}
    options = Reading(**defaults | reading)
    if (polars := sys.modules.get("polars")) and isinstance(source, polars.DataFrame):
        source = pd.DataFrame({column.name: as_index(column) for column in source})
    if isinstance(source, pd.DataFrame):
        return _frame_fixes(source, options)
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"source must be a path or a DataFrame, got {type(source).__name__}")
    data, name = read_bytes(source), name_of(source)
    if not is_gpx(data):
        _refuse_other_formats(data, name, options)
        if not name.lower().endswith(".gpx"):
            return table_fixes(*read_columns(source, options, False, data))
    for key in set(READING) - {"encoding"}:
        if getattr(options, key):
            raise InputError(f"--{key.replace('_', '-')} is for tables, and {name} is GPX")
    return gpx_fixes(data, name, options.encoding)


def _frame_fixes(frame: pd.DataFrame, options: Reading) -> Fixes:
    if frame.empty:
        raise InputError("the table holds no fixes")
    levels = map(frame.index.get_level_values, range(frame.index.nlevels))
    named = [(str(name), pd.Index(values)) for name, values in frame.items()]
    named += [
        (str(level.name or "time"), level)
        for level in levels
        if level.name not in frame.columns and (level.name or level.dtype.kind not in "iuO")
    ]
    table = typed_columns(named, "the table")
    return table_fixes(table, NumberReader(table, ".", None), options)


def _refuse_other_formats(data: bytes, name: str, options: Reading) -> None:
    head = data[:_HEAD_BYTES].removeprefix(b"\xef\xbb\xbf")
    is_aided = options.columns or options.skip
    for kind, pattern, advice in _NOT_READ + ([] if is_aided else _NOT_READ_UNAIDED):
        if re.search(pattern, head, re.DOTALL):
            raise InputError(f"{name} is {kind} file, and track reads GPX and tables; {advice}")
