"""Published values that stand beside a study's own, for as long as its settings are theirs."""

import dataclasses
from collections.abc import Collection, Mapping
from types import MappingProxyType
from typing import Any

import numpy as np

from kalmanlib._errors import InputError
from kalmanlib._input.checks import Array, as_floats, as_number, is_pandas
from kalmanlib._linear.model import LinearModel
from kalmanlib._statespace.interface import pickled

# By filter, and then by scenario.
Printed = Mapping[Any, Mapping[Any, float]]


def as_printed(value: Any, filters: Collection[Any], scenarios: Collection[Any]) -> Printed:
    """Check a table of published values, and drop its empty cells."""
    if is_pandas(value) and value.ndim == 2:
        value = {name: row.to_dict() for name, row in value.iterrows()}
    rows = {} if value is None else value
    if not isinstance(rows, Mapping) or not all(isinstance(row, Mapping) for row in rows.values()):
        raise InputError("printed must be a DataFrame, or a dict {filter: {scenario: value}}")
    table = {}
    for name, row in rows.items():
        if name not in filters:
            raise InputError(f"printed has the row {name!r}, which is not among filters")
        cells = {}
        for scenario, cell in row.items():
            if scenario not in scenarios:
                raise InputError(f"printed has the column {scenario!r}, which is not a scenario")
            place = f"printed[{name!r}][{scenario!r}]"
            if cell is not None and not np.isnan(as_floats(place, cell)).all():
                cells[scenario] = as_number(place, cell)
        table[name] = MappingProxyType(cells)
    return MappingProxyType(table)


def printed_array(printed: Printed, filters: Collection[Any], scenarios: Collection[Any]) -> Array:
    """The values as (scenarios, filters), with NaN where there is none."""
    return np.array(
        [
            [printed.get(name, {}).get(scenario, np.nan) for name in filters]
            for scenario in scenarios
        ]
    )


def is_same(one: Any, other: Any) -> bool:
    """Are two settings equal in value? In doubt they are not."""
    if one is other:
        return True
    if isinstance(one, tuple | list) and isinstance(other, tuple | list):
        return len(one) == len(other) and all(map(is_same, one, other))
    if isinstance(one, np.ndarray | int | float) or isinstance(other, np.ndarray | int | float):
        return np.array_equal(one, other)
    if type(one) is not type(other):
        return False
    if isinstance(one, LinearModel):
        return is_same(list(one.__getstate__().items()), list(other.__getstate__().items()))
    if dataclasses.is_dataclass(one) and type(one).__module__.startswith("kalmanlib."):
        names = [each.name for each in dataclasses.fields(one)]
        return all(is_same(getattr(one, name), getattr(other, name)) for name in names)
    stored = pickled(one)
    return stored is not None and stored == pickled(other)
