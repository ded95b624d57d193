"""Values as the text of a cell."""

import numpy as np
import pandas as pd


def number_cells(values: np.ndarray, gap: str) -> list[str]:
    """The shortest text that reads back as the same number."""
    if values.dtype.kind != "f":
        return list(map(str, (values.view(np.uint8) if values.dtype == bool else values).tolist()))
    # Formatting is the slow part, and deviations and weights mostly repeat.
    codes, distinct = pd.factorize(values + 0.0)
    return np.array([*map(repr, distinct.tolist()), gap], dtype=object)[codes].tolist()


def as_plain(values: pd.Index) -> np.ndarray | list[str]:
    """Numbers as an array, and all else as text."""
    if values.dtype.kind in "biuf":
        return values.to_numpy(float, na_value=np.nan) if values.hasnans else values.to_numpy()
    return ["" if pd.isna(value) else str(value) for value in values]
