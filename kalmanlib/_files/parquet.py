"""Read and write Parquet files."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from kalmanlib._errors import InputError
from kalmanlib._files.cells import MAX_ROWS, Column, limit_columns, names_time
from kalmanlib._files.decoding import damage_reported, import_extra
from kalmanlib._files.formatting import as_plain, typed_columns


def require_parquet(purpose: str) -> tuple[Any, Any]:
    """pyarrow and its Parquet module."""
    parquet = import_extra("pyarrow.parquet", "parquet", purpose)
    return import_extra("pyarrow", "parquet", purpose), parquet


def _numbers_rows(index: pd.Index, others: list[Column]) -> bool:
    """Whether an index is pandas' own count, or what a selection left of it."""
    if index.names != [None] or index.dtype.kind != "i":
        return False
    is_timed = any(names_time(column.name) or column.kind == "date" for column in others)
    is_ordered = index.is_unique and (index.is_monotonic_increasing or index.min() > len(index))
    return is_timed or not is_ordered or index.equals(pd.RangeIndex(len(index)))


def parquet_columns(data: bytes, source: str) -> list[Column]:
    """The columns, after those of the index if pandas stored one."""
    arrow, parquet = require_parquet(f"reading {source}")
    with damage_reported(source, "Parquet file"):
        file = parquet.ParquetFile(arrow.BufferReader(data))
        limit_columns(file.metadata.num_columns, source)
        if not (0 < file.metadata.num_rows <= MAX_ROWS and file.metadata.num_columns):
            raise InputError(f"{source} must hold from 1 to {MAX_ROWS:,} rows")
        frame = file.read(use_threads=False).to_pandas(date_as_object=False, use_threads=False)
        index = frame.index
        table = [(name or "", index.get_level_values(k)) for k, name in enumerate(index.names)]
        table += [(name, pd.Index(values, tupleize_cols=False)) for name, values in frame.items()]
        columns = typed_columns([(str(name), values) for name, values in table], source)
    return columns[1:] if _numbers_rows(index, columns[1:]) else columns


def write_parquet(names: list[str], columns: list[pd.Index], path: Path) -> None:
    """Write plain columns, which any reader knows: numbers, timestamps and text."""
    arrow, parquet = require_parquet("writing Parquet")
    arrays = []
    for column in columns:
        plain = column.astype(np.int8) if column.dtype == bool else column
        is_dated = isinstance(plain, pd.DatetimeIndex)
        arrays.append(arrow.array(plain if is_dated else as_plain(plain), from_pandas=True))
    with open(path, "wb") as file:
        parquet.write_table(arrow.table(arrays, names=names), file)
