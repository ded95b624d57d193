"""Find the columns that tell a long table's series apart."""

from itertools import chain, combinations

import numpy as np
import pandas as pd

from kalmanlib._files.cells import Column
from kalmanlib._files.roles import Roles

# The columns that are tried as labels. Every pair of them is tried too.
_CANDIDATES = 8
# Up to one row in this many may repeat its time by accident.
_ROWS_PER_ACCIDENT = 10
# A column of numbers is a label if it has at most this many values for each row of one time.
_LABELS_PER_REPEAT = 2


def suggest_by(times: pd.Index, roles: Roles, table: list[Column]) -> str:
    """A value for --by under which hardly a time repeats; empty if there is none, or no need."""
    if times.is_unique or roles.data[0] not in table:
        return ""
    time_codes, _ = pd.factorize(times)
    keys = _combined([time_codes, *map(_codes, roles.by)])
    repeats = _count_repeats(keys)
    if not repeats:
        return ""
    most_rows_at_a_time = np.bincount(keys).max()
    labels = {}
    free = [c for c in table if c not in roles.time + roles.by and c.kind in ("word", "number")]
    for column in sorted(free, key=lambda column: column.kind != "word")[:_CANDIDATES]:
        codes = _codes(column)
        count = codes.max() + 1
        # Measurements tell any two rows apart, but take many values, and in no order.
        has_few_values = count <= _LABELS_PER_REPEAT * most_rows_at_a_time
        is_label = column.kind == "word" or (has_few_values and [column] != roles.data)
        is_contiguous = np.count_nonzero(np.diff(codes)) == count - 1
        is_grouped = is_contiguous or repeats >= len(keys) / _ROWS_PER_ACCIDENT
        if is_label and is_grouped and count <= len(codes) / 2:
            labels[column] = codes
    for chosen in chain(combinations(labels, 1), combinations(labels, 2), [tuple(labels)]):
        finer = _combined([keys, *(labels[column] for column in chosen)])
        if _count_repeats(finer) <= repeats / _ROWS_PER_ACCIDENT:
            return ",".join(_spelling(column, table) for column in [*roles.by, *chosen])
    return ""


def _count_repeats(codes: np.ndarray) -> int:
    """The number of rows whose code an earlier row has."""
    return len(codes) - (codes.max() + 1)


def _codes(column: Column) -> np.ndarray:
    """An integer from 0 for each distinct cell."""
    codes, _ = pd.factorize(np.array(column.cells(), dtype=object))
    return codes


def _combined(parts: list[np.ndarray]) -> np.ndarray:
    """An integer from 0 for each distinct combination of codes."""
    codes, *others = parts
    for part in others:
        codes, _ = pd.factorize(codes * (part.max() + 1) + part)
    return codes


def _spelling(column: Column, table: list[Column]) -> str:
    """How an option names a column: by a name that is easy to type, or else by position."""
    is_plain = column.name.isidentifier() and sum(c.name == column.name for c in table) == 1
    return column.name if is_plain else str(table.index(column) + 1)
