"""Find the coordinates of fixes among the columns of a table, with their unit and hemisphere."""

import re
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from kalmanlib._errors import InputError
from kalmanlib._files.cells import GAP, Column, listed, shown
from kalmanlib._files.numbers import NumberReader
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
# For each axis, the positive and the negative hemisphere.
_HEMISPHERES = [("north", "south"), ("east", "west")]
_ANGLE = re.compile(
    r"(?P<before>[NSEW])? ?(?P<sign>[-+\u2212])?(?P<degrees>\d{1,3}(?:[.,]\d+)?) ?"
    r"(?:[°º] ?(?:(?P<minutes>[0-5]?\d(?:[.,]\d+)?) ?['\u2032] ?"
    r"(?:(?P<seconds>[0-5]?\d(?:[.,]\d+)?) ?(?:[\"\u2033]|''))?)?)? ?(?P<after>[NSEW])?",
    re.IGNORECASE,
)
_FAR = 1e12
# The usual steps that make a unit doubtful: a smaller one in x and y, and a larger one in degrees.
_SMALL_STEP, _LARGE_STEP = 2.0, 0.01
# In degrees a second. Not even a satellite is as fast.
_IMPOSSIBLE_SPEED = 0.1


def words(name: str) -> str:
    """Less a unit in brackets, and with blanks between the words however they were joined."""
    name = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", re.split(r"[(\[]", name)[0])
    return " ".join(re.findall(r"[^\W_]+", name.lower()))


def has_word(name: str, pattern: str) -> bool:
    """Whether a word of the name, its brackets included, matches the pattern."""
    return bool(re.search(rf"\b({pattern})\b", words(re.sub(r"[(\[]", " ", name))))


def usual_step(values: Array) -> float:
    """The median of the moves between rows, where there is one."""
    moves = np.linalg.norm(np.diff(values, axis=0), axis=1)
    return float(np.median(moves[moves > 0])) if (moves > 0).any() else np.nan


def named(role: str, columns: list[Column], whole: bool = False) -> list[Column]:
    """The column for a role, if there is one."""
    columns = [column for column in columns if column.kind != "empty"]
    found = [c for c in columns if re.fullmatch(f"({_NAMES[role]})( m| deg)?", words(c.name))]
    if not (found or whole):
        found = [c for c in columns if re.search(rf"\b({_NAMES[role]})\b", words(c.name))]
        found = [c for c in found if c.kind == "number" or _holds_angles(c)]
    if len(found) > 1:
        raise InputError(
            f"{found[0].source}: {listed([c.name for c in found])} could each be the {role}; "
            "choose with --columns"
        )
    return found


def find_coordinates(free: list[Column], given: list[Column]) -> tuple[list[str], list[Column]]:
    """The axes, and their columns with any accuracy. No axes, if the names do not tell them."""
    if given and len(set(given)) not in (2, 3):
        raise InputError("--columns takes latitude and longitude, or x and y, and then an accuracy")
    for axes in (DEGREES, METRES):
        found = [column for axis in axes for column in named(axis, given[:2] or free)]
        if len(set(found)) != 2:
            continue
        if axes == METRES and (has_word(found[0].name, "deg|degrees") or "°" in found[0].name):
            return DEGREES, found[::-1] + given[2:]
        return axes, found + given[2:]
    if given:
        return [], given
    any_axis = "|".join(_NAMES[axis] for axis in DEGREES + METRES)
    for column in free:
        if column.kind == "empty" and has_word(column.name, any_axis):
            raise InputError(f"{column.source}: the column {shown(column.name)} is empty")
    raise InputError(
        f"{free[0].source} has no columns lat and lon, or x and y, among "
        f"{listed([c.name for c in free])}; name the latitude and the longitude with --columns"
    )


def _holds_angles(column: Column) -> bool:
    """Whether the cells are like 33.861°, 33.861 S or 33°51'40"S."""
    if column.kind != "word":
        return False
    return bool(_ANGLE.fullmatch(GAP.sub("", column.text).partition("\n")[0]))


def read_coordinate(column: Column, axis: int, numbers: NumberReader) -> Array:
    """Plain numbers, or angles with their signs of degrees, minutes, seconds and hemisphere."""
    if not _holds_angles(column):
        return numbers(column)
    positive, negative = (hemisphere[0] for hemisphere in _HEMISPHERES[axis])
    cells = column.cells()
    for row, cell in enumerate(cells):
        if angle := _ANGLE.fullmatch(cell):
            letter = (angle["before"] or angle["after"] or positive).lower()
            if letter not in (positive, negative):
                column.refuse(row, f"is no {('latitude', 'longitude')[axis]}")
            parts = angle.group("degrees", "minutes", "seconds")
            size = sum(float((p or "0").replace(",", ".")) / 60**k for k, p in enumerate(parts))
            is_negative = letter == negative or angle["sign"] not in (None, "+")
            cells[row] = f"{-size if is_negative else size:.12f}"
    decimals = replace(column, text="\n".join([*cells, ""]))
    return NumberReader([decimals], ".", None)(decimals)


def apply_hemispheres(points: Array, given: list[Column], table: list[Column]) -> list[str]:
    """Give the degrees the signs that other columns or the headings state. Returns cautions."""
    cautions = []
    for axis, (positive, negative) in enumerate(_HEMISPHERES):
        own = given[axis]
        if re.search(rf"(?i)[(\[°] ?(deg\w* )?({negative}|{negative[0]})\W*$", own.name):
            points[:, axis] = -np.abs(points[:, axis])
        hints = f"{_NAMES[DEGREES[axis]]}|{positive[0]} ?{negative[0]}|{positive}|hemi?(sphere)?"
        for before, column in zip([None, *table], table, strict=False):
            is_named = has_word(column.name, hints)
            is_beside = before is own and not has_word(column.name, "heading|course|bearing|wind")
            if column.kind != "word" or not (is_named or is_beside):
                continue
            letters = set(GAP.sub("", column.text).lower().split())
            if not letters <= {positive, positive[0], negative, negative[0]}:
                continue
            rows = np.isin(np.char.lower(column.cells()), [negative, negative[0]])
            points[rows, axis] = -np.abs(points[rows, axis])
            if rows.any() and not is_named:
                cautions.append(f"{shown(column.name)} was taken as the hemisphere")
    return cautions


def decide_unit(
    axes: list[str], given: list[Column], points: Array, seconds: Array
) -> tuple[list[str], list[str]]:
    """The axes, from the values if the names left them open; and a caution if they are in doubt."""
    step, names = usual_step(points), listed([column.name for column in given[:2]])
    sizes = np.abs(points[~np.isnan(points).any(axis=1)])
    fit_degrees = (sizes.max(axis=1) <= 360) & (sizes.min(axis=1) <= 90)
    as_metres = f"{names} were taken as metres; if they are degrees, name them lon and lat"
    if axes == METRES:
        name = given[0].name
        if has_word(name, "km|cm|mm|ft|feet|mi|px"):
            return axes, [f"{names} were taken as metres, whatever their names say"]
        is_doubtful = step < _SMALL_STEP and fit_degrees.all() and not has_word(name, "m|met\\w+")
        return axes, [as_metres] if is_doubtful else []
    if axes == DEGREES:
        return axes, []
    is_too_fast = step > _IMPOSSIBLE_SPEED * usual_step(seconds[:, None])
    if is_too_fast or 2 * fit_degrees.sum() < len(sizes):
        return METRES, [as_metres]
    as_degrees = f"{names} were taken as latitude and longitude; if they are metres, name them x, y"
    return DEGREES, [as_degrees] if step > _LARGE_STEP else []


def check_points(points: Array, axes: list[str], describe: Callable[[int, int], str]) -> None:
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
