"""Values as the text of cells."""

from datetime import datetime

import numpy as np
import pandas as pd

from kalmanlib._files.cells import Column, limit_columns


def number_cells(values: np.ndarray, gap: str) -> list[str]:
    """The shortest text that reads back as the same number."""
    if values.dtype.kind != "f":
        return list(map(str, (values.view(np.uint8) if values.dtype == bool else values).tolist()))
    # Formatting is the slow part, and standard deviations and weights mostly repeat.
    codes, distinct = pd.factorize(values + 0.0)
    return np.array([*map(repr, distinct.tolist()), gap], dtype=object)[codes].tolist()


def as_plain(values: pd.Index) -> np.ndarray | list[str]:
    """Numbers as an array, and all else as text."""
    if values.dtype.kind in "biuf":
        return values.to_numpy(float, na_value=np.nan) if values.hasnans else values.to_numpy()
    texts = ["" if pd.isna(value) else str(value) for value in values]
    # Days, also among labels such as +1, go without a time of day.
    dates = [at for at, value in enumerate(values) if isinstance(value, datetime)]
    if all(texts[at].endswith(" 00:00:00") or not texts[at] for at in dates):
        for at in dates:
            texts[at] = texts[at].removesuffix(" 00:00:00")
    return texts


def typed_columns(table: list[tuple[str, pd.Index]], source: str) -> list[Column]:
    """Columns that a file stores with types, for the same treatment as those of a text file."""
    limit_columns(len(table), source)
    _, first_values = table[0]
    rows = np.arange(1, len(first_values) + 1)
    columns = []
    for name, values in table:
        if isinstance(values, pd.PeriodIndex) and values.freqstr not in ("M", "Q-DEC", "Y-DEC"):
            values = values.to_timestamp()
        elif isinstance(values, pd.TimedeltaIndex):
            values = values.total_seconds()
        times = values if isinstance(values, pd.DatetimeIndex) else None
        if values.dtype.kind in "iuf":
            text = "\n".join([*number_cells(np.asarray(as_plain(values)), "NA"), ""])
            text = text.replace(".0\n", "\n")
        elif times is not None:
            text = "\n".join([*times.tz_localize(None).astype(str).fillna("NaT").tolist(), ""])
        else:
            cells = as_plain(values.astype(object))
            text = "".join(cell.replace("\n", " ").strip() + "\n" for cell in cells)
        columns.append(Column(name.strip(), text, rows, source, times))
    return columns
