"""Read the columns of a data frame, time series, matrix or vector that R has saved."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from kalmanlib._checks import as_choice, as_floats
from kalmanlib._errors import InputError
from kalmanlib._files.cells import Column
from kalmanlib._files.workbooks import import_extra


def _dates(values: Any, attributes: Mapping[str, Any]) -> Any:
    return pd.to_datetime(as_floats("a date", values), unit="D")


def _instants(values: Any, attributes: Mapping[str, Any]) -> Any:
    seconds = as_floats("a time", values)
    zone = str(np.ravel(attributes.get("tzone", ""))[0]) or "UTC"
    return pd.to_datetime(seconds, unit="s", utc=True).round("us").tz_convert(zone)


def _as_frame(values: Any) -> pd.DataFrame:
    if hasattr(values, "to_pandas"):  # an array with names
        frame = pd.DataFrame(values.to_pandas())
    else:
        frame = pd.DataFrame(values)
    if isinstance(frame.columns, pd.RangeIndex):
        frame.columns = ["y"] if frame.shape[1] == 1 else [f"y{j + 1}" for j in frame.columns]
    return frame


def _series(values: Any, attributes: Mapping[str, Any]) -> pd.DataFrame:
    start, _, frequency = attributes["tsp"]
    frame = _as_frame(values)
    ticks = start * frequency + np.arange(len(frame))
    if frequency in (4, 12) and start >= 1000:
        ordinals = np.rint(ticks - 1970 * frequency).astype(np.int64)
        times = pd.PeriodIndex.from_ordinals(ordinals, freq="Q" if frequency == 4 else "M")
    else:
        times = pd.Index(ticks / frequency)
    frame.insert(0, "time", times)
    return frame.reset_index(drop=True)


def _is_table(value: Any) -> bool:
    is_array = getattr(value, "ndim", 0) in (1, 2) and hasattr(value, "dtype")
    return isinstance(value, pd.DataFrame) or (is_array and value.dtype.kind in "iuf")


def r_columns(data: bytes, source: str, name: str | None) -> list[Column]:
    """The columns of the object in an .rds file, or of the one called `name` in an .RData file."""
    rdata = import_extra("rdata", "r", source)
    classes = {"Date": _dates, "POSIXct": _instants, "ts": _series, "mts": _series}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about classes such as tibble, read as their base
            content = rdata.conversion.convert(
                rdata.parser.parse_data(data),
                constructor_dict={**rdata.conversion.DEFAULT_CLASS_MAP, **classes},
            )
    except MemoryError:
        raise
    except Exception as error:  # a damaged file fails in many ways
        raise InputError(f"{source} is not a readable R data file: {error}") from None
    if isinstance(content, dict):
        tables = {str(key): value for key, value in content.items() if _is_table(value)}
        if name is None and len(tables) > 1:
            raise InputError(f"{source} holds {', '.join(tables)}; choose one with --sheet")
        if tables:
            content = tables[as_choice("--sheet", name or next(iter(tables)), tables)]
    if not _is_table(content) or not np.size(content):
        raise InputError(f"{source} holds no data frame, time series, matrix or vector of numbers")

    frame = _as_frame(content)
    if frame.index.dtype.kind not in "iu":
        frame = frame.reset_index(names="")
    rows = np.arange(1, len(frame) + 1)
    columns = []
    for label, values in frame.items():
        texts = (str(value).replace("\n", " ").strip() for value in values.tolist())
        text = "".join(f"{cell or 'NA'}\n" for cell in texts)
        columns.append(Column(str(label), text, rows, source))
    return columns
