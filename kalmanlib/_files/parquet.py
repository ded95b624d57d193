"""Read and write Parquet files."""

import json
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


def _is_row_number(index: pd.Index, others: list[Column]) -> bool:
    """Whether an index is pandas' own count, or what a selection left of it."""
    if index.names != [None] or index.dtype.kind != "i":
        return False
    is_timed = any(names_time(column.name) or column.kind == "date" for column in others)
    is_ordered = index.is_unique and (index.is_monotonic_increasing or index.min() > len(index))
    return is_timed or not is_ordered or index.equals(pd.RangeIndex(len(index)))


def _with_plain_types(table: Any, arrow: Any) -> Any:
    """The Arrow table with half floats widened, and a word in each cell of a list, map or struct.

    The columns keep their positions, and one that is not asked for is left out like any text.
    """
    replaced = set()
    for position, field in enumerate(table.schema):
        stored = getattr(field.type, "storage_type", field.type)
        if arrow.types.is_nested(stored):
            values = arrow.repeat("<nested>", len(table))
        elif arrow.types.is_float16(stored):
            values = arrow.array(table.column(position).to_numpy().astype(float))
        else:
            continue
        table = table.set_column(position, field.name, values)
        replaced.add(field.name)
    pandas_notes = table.schema.pandas_metadata
    if not (replaced and pandas_notes):
        return table
    # pandas would convert them back to the types that it noted.
    for column in pandas_notes["columns"]:
        if column.get("field_name") in replaced:
            column.update(pandas_type="object", numpy_type="object")
    return table.replace_schema_metadata({"pandas": json.dumps(pandas_notes)})


def parquet_columns(data: bytes, source: str) -> list[Column]:
    """The columns, after those of the index if pandas stored one."""
    arrow, parquet = require_parquet(f"reading {source}")
    with damage_reported(source, "Parquet file"):
        file = parquet.ParquetFile(arrow.BufferReader(data))
        limit_columns(file.metadata.num_columns, source)
        if not (0 < file.metadata.num_rows <= MAX_ROWS and file.metadata.num_columns):
            raise InputError(f"{source} must hold from 1 to {MAX_ROWS:,} rows")
        stored = _with_plain_types(file.read(use_threads=False), arrow)
        frame = stored.to_pandas(date_as_object=False, use_threads=False)
        index = frame.index
        table = [(name or "", index.get_level_values(k)) for k, name in enumerate(index.names)]
        table += [(name, pd.Index(values, tupleize_cols=False)) for name, values in frame.items()]
        columns = typed_columns([(str(name), values) for name, values in table], source)
    return columns[1:] if _is_row_number(index, columns[1:]) else columns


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
