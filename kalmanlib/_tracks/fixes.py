"""The fixes of a track, and how they are found in a table."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from kalmanlib._files.cells import Column
from kalmanlib._files.markers import mark_missing, without_markers
from kalmanlib._files.numbers import NumberReader
from kalmanlib._files.options import Reading
from kalmanlib._files.roles import drop_blank_rows, pick
from kalmanlib._input.checks import Array
from kalmanlib._tracks import coordinates
from kalmanlib._tracks.coordinates import DEGREES, named
from kalmanlib._tracks.objects import check_one_object
from kalmanlib._tracks.plane import normals
from kalmanlib._tracks.times import read_times

# Fixes at 0, 0 are placeholders if all others are more than this many degrees from there.
_NULL_ISLAND = 1.0


@dataclass(frozen=True)
class Fixes:
    """A track as its source has it. What is not known is NaN."""

    source: str
    times: pd.Index
    seconds: Array
    points: Array
    axes: list[str]
    spreads: Array
    """A multiple of each fix's standard deviation."""
    labels: pd.DataFrame
    """The columns that tell the segments apart."""
    gpx: str = ""
    """The text of a GPX file, for its other fields."""
    cautions: tuple[str, ...] = ()


def placeholders(points: Array, axes: list[str]) -> Array:
    """The rows where a receiver without a fix has written 0, 0."""
    sizes = np.abs(points).max(axis=1)
    is_far = axes == DEGREES and (sizes > 0).any() and sizes[sizes > 0].min() > _NULL_ISLAND
    return (sizes == 0) & is_far


def table_fixes(table: list[Column], numbers: NumberReader, options: Reading) -> Fixes:
    """Follow the options, and go by the usual names in what they leave open."""
    drop_blank_rows(table, table, "skip")
    is_one_object = options.by == ["none"] and all(c.name.lower() != "none" for c in table)
    by = [] if is_one_object else pick("--by", options.by, table)
    free = [column for column in table if column not in by]
    axes, given = coordinates.find_coordinates(free, pick("--columns", options.columns, table))
    accuracy = given[2:] or named("accuracy", free, True) or named("hdop", free, True)
    for column in given + accuracy:
        mark_missing(column, options.missing)
    read = [coordinates.read_coordinate(given[axis], axis, numbers) for axis in range(2)]
    values = without_markers(np.column_stack([*read, *map(numbers, accuracy)]), options.missing)
    points, spreads = values[:, :2], values[:, 2] if accuracy else np.ones(len(values))
    free = [column for column in free if column not in given + accuracy]

    times = read_times(table, free, numbers, options)
    axes, cautions = coordinates.decide_unit(axes, given, points, times.seconds)
    coordinates.check_points(points, axes, lambda row, axis: given[axis].describe(row))
    if axes == DEGREES:
        cautions += coordinates.apply_hemispheres(points, given, table)
    labels = pd.DataFrame({column.name: column.cells() for column in by}, index=range(len(points)))
    if not is_one_object:
        places = normals(points) if axes == DEGREES else points.copy()
        places[placeholders(points, axes)] = np.nan
        others = [column for column in free if column not in times.columns]
        cautions += check_one_object(others, labels, times.seconds, places)
    notes = (*cautions, *times.cautions)
    return Fixes(
        table[0].source, times.shown, times.seconds, points, axes, spreads, labels, "", notes
    )
