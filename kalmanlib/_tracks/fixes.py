"""Find the times, positions and accuracies of fixes among the columns of a table."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from kalmanlib._errors import InputError
from kalmanlib._files.cells import Column, listed
from kalmanlib._files.index_column import named_time, read_index
from kalmanlib._files.markers import mark_missing, without_markers
from kalmanlib._files.numbers import NumberReader
from kalmanlib._files.options import Reading
from kalmanlib._files.roles import drop_blank_rows, pick
from kalmanlib._input.calendar import canonical, unix_scale
from kalmanlib._input.calendar.clocks import in_zone
from kalmanlib._input.checks import Array

DEGREES, METRES = ["lat", "lon"], ["x", "y"]
# Each is a whole name, or else a word in one. The first that is found counts.
_NAMES = {
    "lat": "lat|latitude|latitud|latitudine|breite|breitengrad",
    "lon": "lon|long|lng|longitude|longitud|longitudine|länge|längengrad",
    "x": "x|east|easting",
    "y": "y|north|northing",
    "accuracy": "(horizontal|h|gps|location|position)? ?accuracy|h ?acc|eph|ehpe|sd|sigma",
    "hdop": "(gps )?hdop",
}
_SECONDS = {"ms": 1e-3, "min|minutes?": 60, "h|hours?": 3600, "days?": 86400}
_FAR = 1e12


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


def table_fixes(table: list[Column], numbers: NumberReader, options: Reading) -> Fixes:
    """Follow the options, and go by the usual names in what they leave open."""
    drop_blank_rows(table, table, "skip")
    by = pick("--by", options.by, table)
    free = [column for column in table if column not in by]
    axes, given = _coordinates(free, pick("--columns", options.columns, table))
    accuracy = given[2:] or _named("accuracy", free, True) or _named("hdop", free, True)
    for column in given + accuracy:
        mark_missing(column, options.missing)
    values = np.column_stack([numbers(column) for column in given[:2] + accuracy])
    values = without_markers(values, options.missing)
    points = values[:, :2]
    check_points(points, axes, lambda row, axis: given[axis].describe(row))
    for axis, (name, negative) in enumerate([("n ?s", "S"), ("e ?w", "W")]):
        for column in (c for c in free if axes == DEGREES and re.fullmatch(name, _words(c.name))):
            rows = np.char.strip(column.cells()) == negative
            points[rows, axis] = -np.abs(points[rows, axis])
    spreads = values[:, 2] if accuracy else np.ones(len(points))
    times, seconds = _times(table, [c for c in free if c not in given + accuracy], numbers, options)
    labels = pd.DataFrame({column.name: column.cells() for column in by}, index=range(len(points)))
    cautions = []
    unit = re.search(r"(?i)(\b|_)(km|cm|mm|ft|feet|mi|px|deg)\b", given[0].name)
    if axes == METRES and (unit or (_step(points) < 0.01 and not (abs(points) > 360).any())):
        cautions.append("x and y were taken as metres; if they are degrees, name them lon and lat")
    if times.dtype.kind == "f" and _step(seconds[:, None]) < 0.05:
        cautions.append("the times were taken as seconds; name a unit as in 'time (days)'")
    return Fixes(table[0].source, times, seconds, points, axes, spreads, labels, "", (*cautions,))


def _step(values: Array) -> float:
    """The usual move between rows."""
    moves = np.linalg.norm(np.diff(values, axis=0), axis=1)
    return float(np.median(moves[moves > 0])) if (moves > 0).any() else np.inf


def _words(name: str) -> str:
    """Less a unit in brackets, and with blanks between the words however they were joined."""
    name = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", re.split(r"[(\[]", name)[0])
    return " ".join(re.findall(r"[^\W_]+", name.lower()))


def _named(role: str, columns: list[Column], whole: bool = False) -> list[Column]:
    """The column for a role, if there is one."""
    columns = [column for column in columns if column.kind != "empty"]
    found = [c for c in columns if re.fullmatch(f"({_NAMES[role]})( m| deg)?", _words(c.name))]
    if not (found or whole):
        found = [c for c in columns if re.search(rf"\b({_NAMES[role]})\b", _words(c.name))]
        found = [column for column in found if column.kind == "number"]
    if len(found) > 1:
        raise InputError(
            f"{found[0].source}: {listed([c.name for c in found])} could each be the {role}; "
            "choose with --columns"
        )
    return found


def _coordinates(free: list[Column], given: list[Column]) -> tuple[list[str], list[Column]]:
    if given and len(set(given)) not in (2, 3):
        raise InputError("--columns takes latitude and longitude, or x and y, and then an accuracy")
    for axes in (DEGREES, METRES):
        found = [column for axis in axes for column in _named(axis, given[:2] or free)]
        if len(set(found)) == 2:
            return axes, found + given[2:]
    if given:
        return DEGREES, given
    raise InputError(
        f"{free[0].source} has no columns lat and lon, or x and y, among "
        f"{listed([c.name for c in free])}; name the latitude and the longitude with --columns"
    )


def check_points(points: Array, axes: list[str], describe: Any) -> None:
    """Refuse impossible coordinates. `describe(row, axis)` says where a value is, and what."""
    lowest, highest = ([-90, -180], [90, 360]) if axes == DEGREES else (-_FAR, _FAR)
    wrong = (points < lowest) | (points > highest)
    if not wrong.any():
        return
    row, axis = np.argwhere(wrong)[0]
    problem = f"is beyond {_FAR:.0e} metres"
    if axes == DEGREES:
        problem = ("is no latitude, from -90 to 90", "is no longitude, from -180 to 360")[axis]
        sizes = np.abs(points[wrong[:, 0]])
        if 10 * len(sizes) > len(points) and (sizes <= [360, 90]).all():
            problem += "; latitude and longitude seem to be swapped"
    raise InputError(f"{describe(row, axis)} {problem}")


def _times(
    table: list[Column], free: list[Column], numbers: NumberReader, options: Reading
) -> tuple[pd.Index, Array]:
    """The times as they are shown, and in seconds."""
    parts = [] if options.index == ["none"] else pick("--index", options.index, table)
    if not options.index:
        free = [column for column in free if column.kind != "empty"]
        timely = r"\b(time|timestamp|t|ts|utc|elapsed|seconds|secs?)\b"
        hinted = [c for c in free if c.kind == "number" and re.search(timely, _words(c.name))]
        parts = named_time(free) or hinted[:1]
    if not parts:
        return pd.Index(np.full(len(table[0].rows), np.nan)), np.full(len(table[0].rows), np.nan)
    times = read_index(parts, options.date_order, numbers)
    if len(parts) == 1 and parts[0].kind == "clock":
        days = read_index([_on_a_day(parts[0])], None, numbers)
        return times, np.unwrap(in_seconds(days), period=86400)
    if unix_scale(times := times.rename("time")):
        times = canonical(times).tz_localize("UTC")
    times = canonical(times)
    if times.dtype.kind in "iuf":
        units = (
            s for unit, s in _SECONDS.items() if re.search(rf"(?i)(\b|_)({unit})\b", parts[0].name)
        )
        return times, np.asarray(times - times[0], dtype=float) * next(units, 1)
    if times.dtype.kind != "M":
        parts[0].refuse(0, "is not a time; choose another --index")
    if options.timezone and (times := in_zone(times, options.timezone)).hasnans:
        parts[0].refuse(times.isna().argmax(), f"was skipped by the clocks of {options.timezone}")
    return times, in_seconds(times)


def _on_a_day(clock: Column) -> Column:
    text = "".join(f"2000-01-01 {cell}\n" for cell in clock.cells())
    return Column(clock.name, text, clock.rows, clock.source)


def in_seconds(dates: pd.Index) -> Array:
    """The time since the earliest."""
    return np.asarray((dates - dates.min()).total_seconds())
