"""Many series in one array, padded at the end if their lengths differ."""

from collections.abc import Sized
from typing import Any

import numpy as np

from kalmanlib._errors import InputError
from kalmanlib._input.checks import Array, as_observations
from kalmanlib._input.labels import labels_of
from kalmanlib._linear.engine.record import Record
from kalmanlib._statespace.interface import kept_labels

# A few long series among many short ones would fill the memory with padding.
_MAX_PADDING = 10**8


def as_batch(name: str, ys: Any, dim: int) -> tuple[Array, Array | None, dict[str, Any]]:
    """The rows (B, T, dim), their lengths if those differ, and the `kept_labels`.

    Those are the first series' if all have its index, and list every index if the lengths differ.
    """
    listed = isinstance(ys, list | tuple) and all(
        isinstance(y, Sized) and getattr(y, "ndim", 1) for y in ys
    )
    indexes: list[Any] = [labels_of(y).rows for y in ys] if listed else [None]
    labelled = all(index is not None for index in indexes)
    if not listed or len({len(y) for y in ys}) < 2:
        rows = as_observations(name, ys, dim, batch=True)
        shared = labelled and all(map(indexes[0].equals, indexes))
        return rows, None, kept_labels(ys[0]) if shared else {}
    lengths = np.array([len(y) for y in ys])
    padding = len(ys) * lengths.max() - lengths.sum()
    if padding > max(_MAX_PADDING, lengths.sum()):
        raise InputError(
            f"the series of {name} differ so much in length that the results would have "
            f"{padding:.1e} empty rows: filter the long and the short ones apart"
        )
    rows = np.full((len(ys), lengths.max(), dim), np.nan)
    for number, y in enumerate(ys):
        rows[number, : len(y)] = as_observations(f"{name}[{number}]", y, dim)
    return rows, lengths, {"index": [own.copy(deep=True) for own in indexes]} if labelled else {}


def shared_names(ys: Any) -> list[str] | None:
    """The column names, if every series has the same."""
    names = labels_of(ys[0]).names if isinstance(ys, list | tuple) else None
    return names if names and all(labels_of(y).names == names for y in ys) else None


def blank_padding(record: Record, lengths: Array | None) -> None:
    """After a series' end there is no estimate, and nothing is flagged."""
    if lengths is not None:
        after = np.arange(record.weight.shape[1]) >= lengths[:, None]
        for part in record:
            if part.size and part is not record.diffuse:
                part[after] = False if part.dtype == bool else np.nan


def joined_index(indexes: list[Any]) -> Any:
    """The pandas index (series, t) of series that each have their own."""
    import pandas as pd

    times = indexes[0].to_flat_index().append([index.to_flat_index() for index in indexes[1:]])
    series = np.repeat(np.arange(len(indexes)), [len(index) for index in indexes])
    return pd.MultiIndex.from_arrays([series, times], names=["series", times.name or "t"])
