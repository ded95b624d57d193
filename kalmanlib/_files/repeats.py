"""Find the columns that tell a long table's series apart."""

from itertools import chain, combinations

import numpy as np
import pandas as pd

from kalmanlib._files.cells import Column
from kalmanlib._files.roles import Roles

_CANDIDATES = 8


def telling_columns(times: pd.Index, roles: Roles, table: list[Column]) -> str:
    """A value for --by under which hardly a time repeats; empty if there is none, or no need."""
    if times.is_unique or roles.data[0] not in table:
        return ""
    keys = _combined([pd.factorize(times)[0], *map(_codes, roles.by)])
    repeats = len(keys) - keys.max() - 1
    if not repeats:
        return ""
    deepest, labels = np.bincount(keys).max(), {}
    free = [c for c in table if c not in roles.time + roles.by and c.kind in ("word", "number")]
    for column in sorted(free, key=lambda column: column.kind != "word")[:_CANDIDATES]:
        codes = _codes(column)
        count = codes.max() + 1
        # Measurements tell any two rows apart, but take many values, and in no order.
        is_label = column.kind == "word" or (count <= 2 * deepest and [column] != roles.data)
        is_grouped = repeats >= len(keys) / 10 or np.count_nonzero(np.diff(codes)) == count - 1
        if is_label and is_grouped and count <= len(codes) / 2:
            labels[column] = codes
    for chosen in chain(combinations(labels, 1), combinations(labels, 2), [tuple(labels)]):
        finer = _combined([keys, *(labels[column] for column in chosen)])
        if len(finer) - finer.max() - 1 <= repeats / 10:
            return ",".join(_spelling(column, table) for column in [*roles.by, *chosen])
    return ""


def _codes(column: Column) -> np.ndarray:
    return pd.factorize(np.array(column.cells(), dtype=object))[0]


def _combined(parts: list[np.ndarray]) -> np.ndarray:
    codes = parts[0]
    for part in parts[1:]:
        codes = pd.factorize(codes * (part.max() + 1) + part)[0]
    return codes


def _spelling(column: Column, table: list[Column]) -> str:
    """Its name if that can be typed as it is, and else its position."""
    is_plain = column.name.isidentifier() and sum(c.name == column.name for c in table) == 1
    return column.name if is_plain else str(table.index(column) + 1)
