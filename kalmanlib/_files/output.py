"""Write a table of results as CSV, TSV, xlsx or Parquet."""

import io
import os
import re
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from kalmanlib._errors import InputError, warn
from kalmanlib._files.formatting import as_plain, number_cells
from kalmanlib._files.parquet import require_parquet, write_parquet
from kalmanlib._output.atomic import atomic_path

_SEPARATORS = {".tsv": "\t", ".tab": "\t", ".dat": " "}
_OTHER_FORMATS = (
    *(".xls", ".xlsm", ".ods", ".rds", ".rdata", ".rda", ".json", ".toml"),
    *(".gz", ".zip", ".png", ".pdf", ".svg"),
)
# Cells that are formatted at once, which bounds the memory that their text takes.
_CHUNK_CELLS = 1 << 18


def refuse_overwrite(output: str | os.PathLike[str] | None, *inputs: Any) -> None:
    """Refuse an output that is one of the inputs, by whatever name or link.

    None stands for no file. An input "-" is the file that standard input comes from.
    """
    if output is None or output == "-":
        return
    for source in inputs:
        if source is None:
            continue
        try:
            status = os.fstat(sys.stdin.fileno()) if source == "-" else os.stat(source)
            same = os.path.samestat(status, os.stat(output))
        except (OSError, ValueError):
            same = source != "-" and os.path.realpath(source) == os.path.realpath(output)
        if same:
            name = "standard input" if source == "-" else source
            raise InputError(f"cannot write {output}: it would overwrite {name}")


def _date_unit(values: pd.Index) -> str | None:
    """The coarsest unit that holds all of some dates without a time zone."""
    if not isinstance(values, pd.DatetimeIndex) or values.tz is not None or values.hasnans:
        return None
    dates = values.to_numpy()
    return next(
        u for u in ("D", "s", "ms", "us", "ns") if (dates.astype(f"M8[{u}]") == dates).all()
    )


def _text_cell(text: str, separator: str) -> str:
    """Text for a cell: quoted if need be, and with an apostrophe if it starts like a formula."""
    if text.lstrip().startswith(("=", "+", "-", "@")) and not re.fullmatch(r"[-+][\d.]+", text):
        text = "'" + text
    if re.search(r'[",;\t\r\n]', text) or separator in text or (separator == " " and not text):
        return '"' + text.replace('"', '""') + '"'
    return text


def _text_chunks(names: list[str], columns: list[pd.Index], separator: str) -> Iterator[str]:
    yield separator.join(_text_cell(name, separator) for name in names) + "\n"
    units = [_date_unit(column) for column in columns]
    length = max(_CHUNK_CELLS // len(columns), 1)
    for start in range(0, len(columns[0]), length):
        cells = []
        for column, unit in zip(columns, units, strict=True):
            part = column[start : start + length]
            if unit:
                dates = "\n".join(part.to_numpy().astype(f"M8[{unit}]").astype(str).tolist())
                cells.append((dates if separator == " " else dates.replace("T", " ")).split("\n"))
            elif isinstance(plain := as_plain(part), list):
                cells.append([_text_cell(text, separator) for text in plain])
            else:
                cells.append(number_cells(plain, "NaN" if separator == " " else ""))
        yield "\n".join(map(separator.join, zip(*cells, strict=True))) + "\n"


def write_standard_output(chunks: Iterable[str]) -> None:
    """Write data to standard output: to a pipe as UTF-8, since its code page may lack letters."""
    if isinstance(sys.stdout, io.TextIOWrapper) and not sys.stdout.isatty():
        sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace")
    sys.stdout.writelines(chunks)
    sys.stdout.flush()


def check_table_path(path: str | os.PathLike[str]) -> None:
    """Refuse a suffix that promises a format which cannot be written."""
    suffix = Path(path).suffix.lower()
    if suffix in _OTHER_FORMATS:
        raise InputError(
            f"cannot write {path}: a table is written as .csv, .tsv, .dat, .xlsx or .parquet"
        )
    if suffix == ".parquet":
        require_parquet(f"writing {path}")


def _distinct_names(names: list[str]) -> list[str]:
    """The last column of a name keeps it: the results follow the input's groups and times."""
    distinct, taken, seen = [], set(names), set()
    for name in reversed(names):
        written = name
        if name in seen:
            while written in taken:
                written = f"input_{written}"
            warn(
                f"the output has another column {name!r}, so the input's is written as {written!r}"
            )
        taken.add(written)
        seen.add(name)
        distinct.append(written)
    return distinct[::-1]


def write_table(frame: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """Write the index and the columns, with every digit, completely or not at all.

    The suffix chooses xlsx, Parquet, tabs (.tsv, .tab), blanks (.dat) or else commas; "-" is CSV
    on standard output. Booleans become 0 and 1. Text that a spreadsheet would run as a formula is
    stored as text in xlsx and Parquet, and gets a leading apostrophe elsewhere.
    """
    check_table_path(path)
    suffix = Path(path).suffix.lower()
    names = ["t" if name is None else str(name) for name in [*frame.index.names, *frame.columns]]
    names = _distinct_names(names)
    columns = [frame.index.get_level_values(level) for level in range(frame.index.nlevels)]
    columns += [pd.Index(values) for _, values in frame.items()]
    if path == "-":
        return write_standard_output(_text_chunks(names, columns, ","))
    with atomic_path(path) as scratch:
        if suffix == ".xlsx":
            from kalmanlib._files.xlsx_output import write_workbook

            write_workbook(names, columns, scratch)
        elif suffix == ".parquet":
            write_parquet(names, columns, scratch)
        else:
            with open(scratch, "w", encoding="utf-8", newline="") as file:
                file.writelines(_text_chunks(names, columns, _SEPARATORS.get(suffix, ",")))
