"""Notice fixes of several objects that were given as one track."""

import shlex

import numpy as np
import pandas as pd

from kalmanlib._errors import InputError
from kalmanlib._files.cells import Column, shown
from kalmanlib._input.checks import Array
from kalmanlib._tracks.coordinates import has_word

_IDENTIFIERS = (
    "id|identifier|name|vehicle|vessel|ship|mmsi|imo|icao(24)?|callsign|flight|device|tag|animal"
    "|individual|user|trip|track|trajectory"
)
# A column that tells objects apart has at least this many rows for each value, on average.
_LEAST_ROWS = 5
# Splitting by it leaves at most this share of the mean step: if its name is that of an identifier,
# and if not. In that case its value must also change at this share of the steps, since a flag on
# bad fixes shortens the steps too.
_SHORTENED_BY_IDENTIFIER, _SHORTENED, _ALTERNATING = 0.5, 0.2, 0.25
# A fix returns if one of the next few is this many times nearer than the very next. Of white noise
# about 7% of the fixes do. Interleaved objects show in at least this share and this number.
_LOOK_AHEAD, _NEARER, _RETURNING_SHARE, _RETURNING_COUNT = 12, 10.0, 0.3, 10


def check_one_object(
    others: list[Column], labels: pd.DataFrame, seconds: Array, places: Array
) -> list[str]:
    """Refuse a table if one of its `others` columns tells apart objects that `labels` do not.

    `places` are Cartesian, and NaN without a fix. Returns a caution if such a column may exist.
    """
    rows = np.flatnonzero(~np.isnan(places).any(axis=1))
    rows = rows[np.argsort(seconds[rows], kind="stable")]
    groups, places = group_codes(labels)[rows], places[rows]
    whole = _mean_step(places, groups)
    proposals, cautions = [], []
    for column in others:
        if column.kind == "number" and "." in column.text:
            continue
        codes, values = pd.factorize(np.array(column.cells(), dtype=object)[rows])
        if not 1 < len(values) <= len(rows) / _LEAST_ROWS:
            continue
        is_identifier = has_word(column.name, _IDENTIFIERS)
        alternates = np.mean(np.diff(codes[np.argsort(groups, kind="stable")]) != 0) > _ALTERNATING
        length = _mean_step(places, groups * len(values) + codes)
        is_shorter = length < whole * (_SHORTENED_BY_IDENTIFIER if is_identifier else _SHORTENED)
        if is_shorter and (is_identifier or alternates):
            proposals.append((length, is_identifier, len(values), column.name))
        elif labels.empty and (is_identifier or is_shorter):
            name = shown(column.name)
            cautions.append(f"if the {len(values)} values of {name} are objects, give --by {name}")
    if not proposals:
        return cautions[:1]
    # Of the columns that do about equally well, take an identifier, and the one that splits least.
    least = min(length for length, *_ in proposals)
    good = (each for each in proposals if _SHORTENED_BY_IDENTIFIER * each[0] <= least)
    *_, count, name = min(good, key=lambda each: (not each[1], each[2]))
    by = shlex.quote(",".join([*labels.columns, name]))
    raise InputError(
        f"{others[0].source} seems to hold several objects, which the {count} values of "
        f"{shown(name)} tell apart: give --by {by}, or --by none if it holds one"
    )


def group_codes(labels: pd.DataFrame) -> Array:
    """A number for each distinct row of labels, in the order of their first appearance."""
    if labels.empty:
        return np.zeros(len(labels), int)
    return pd.MultiIndex.from_frame(labels).factorize()[0]


def _mean_step(places: Array, groups: Array) -> float:
    """Within the groups, each in the order of its rows."""
    order = np.argsort(groups, kind="stable")
    steps = np.linalg.norm(np.diff(places[order], axis=0), axis=1)
    within = np.diff(groups[order]) == 0
    return float(steps[within].mean()) if within.any() else np.inf


def is_interleaved(points: Array, resolution: float) -> bool:
    """Whether fixes in order of time go to and fro between paths, as neither noise nor motion does.

    Distances below `resolution` mean nothing.
    """
    lengths = np.hypot(*np.diff(points, axis=0).T)
    nearest = lengths.copy()
    for lag in range(2, min(_LOOK_AHEAD, len(points) - 1) + 1):
        apart = np.hypot(*(points[lag:] - points[:-lag]).T)
        nearest[: len(apart)] = np.minimum(nearest[: len(apart)], apart)
    returning = np.sum(lengths > _NEARER * np.maximum(nearest, resolution))
    return bool(returning >= max(_RETURNING_COUNT, _RETURNING_SHARE * len(points)))
