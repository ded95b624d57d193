"""Read and write Parquet files."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from kalmanlib._errors import InputError
from kalmanlib._files.cells import MAX_ROWS, Column, limit_columns
from kalmanlib._files.decoding import damage_reported, import_extra
from kalmanlib._files.formatting import as_plain, typed_columns


def require_parquet(purpose: str) -> tuple[Any, Any]:
    """pyarrow and its Parquet module."""
    parquet = import_extra("pyarrow.parquet", "parquet", purpose)
    return import_extra("pyarrow", "parquet", purpose), parquet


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
        if index.names == [None] and index.dtype.kind == "i":  # mere row numbers
            table = []
        table += [(name, pd.Index(values, tupleize_cols=False)) for name, values in frame.items()]
        return typed_columns([(str(name), values) for name, values in table], source)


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
