"""`clean_track`: read the fixes, and clean each segment in its own plane."""

import os
from collections import Counter
from collections.abc import Iterable
from inspect import signature
from typing import Any

import numpy as np
import pandas as pd

from kalmanlib._errors import InputError
from kalmanlib._files.decoding import read_bytes
from kalmanlib._files.formatting import typed_columns
from kalmanlib._files.numbers import NumberReader
from kalmanlib._files.options import Reading
from kalmanlib._files.sources import is_gpx, name_of, read_columns
from kalmanlib._files.tables import read_table
from kalmanlib._input.checks import Array, as_number
from kalmanlib._linear.engine.runner import general_kernels
from kalmanlib._tracks import motion
from kalmanlib._tracks.fixes import DEGREES, Fixes, table_fixes
from kalmanlib._tracks.gpx import gpx_fixes
from kalmanlib._tracks.plane import Plane, distance
from kalmanlib._tracks.result import Track

READING = (
    *("columns", "index", "by", "sheet", "header", "skip", "separator", "decimal", "encoding"),
    *("missing", "date_order", "timezone"),
)
_FEWEST = 5
# In metres. Receivers smooth their fixes, so their noise would often be fitted as 0.
_LEAST_GPS_NOISE, _LEAST_NOISE = 1.0, 1e-3
_CAUTIONS = {
    "untimed": "{} fix(es) are in segments without times: each counts one step, and has no speed",
    "undated": "{} fix(es) lack a time, and were spaced evenly between their neighbours",
    "disordered": "{} fix(es) are earlier than the one before, and were taken in order of time",
    "short": f"{{}} fix(es) are in segments of fewer than {_FEWEST}, and were left as they are",
    "leaps": "the position leaps {} time(s) among fixes that were kept: see the plot",
    "doubtful": "{} fix(es) are in segments where over a quarter are bad or leap: is --by missing?",
}


def clean_track(
    source: str | os.PathLike[str] | pd.DataFrame,
    *,
    by: str | int | Iterable[str | int] | None = None,
    noise: float | None = None,
    **reading: Any,
) -> Track:
    """Find the bad fixes of a track, and smooth the rest.

    Each segment gets a constant-velocity model, fitted and smoothed with `Switching`: speed may
    change abruptly, and position may not. GPX and degrees need the extra ``track``.

    Parameters
    ----------
    source : str, path or pandas.DataFrame
        A GPX file, or any table with a time and latitude and longitude, or x and y in metres,
        under their usual names. An accuracy or HDOP column weighs the fixes.
    by : str, int or a list of them, optional
        The columns that tell the tracks of a table apart.
    noise : float, optional
        The standard deviation of a usual fix along each axis, in metres. By default it is fitted.
    **reading
        As in `read_table`: `index`, `sheet`, `header`, `skip`, `separator`, `decimal`,
        `encoding`, `missing`, `date_order` and `timezone`. `columns` names the two coordinates,
        and optionally an accuracy.

    Returns
    -------
    Track
        The cleaned positions, the outliers and the distance.
    """
    if unknown := set(reading) - set(READING):
        raise TypeError(f"clean_track() got an unexpected keyword argument {unknown.pop()!r}")
    return clean(read_fixes(source, by=by, **reading), noise)


def read_fixes(source: Any, **reading: Any) -> Fixes:
    """From a DataFrame, a GPX file or a table."""
    defaults = {k: p.default for k, p in signature(read_table).parameters.items() if k != "source"}
    options = Reading(**defaults | reading)
    if isinstance(source, pd.DataFrame):
        if source.empty:
            raise InputError("the table holds no fixes")
        levels = map(source.index.get_level_values, range(source.index.nlevels))
        named = [(str(c), pd.Index(values)) for c, values in source.items()]
        named += [
            (str(level.name or "time"), level)
            for level in levels
            if level.name not in source.columns and (level.name or level.dtype.kind not in "iuO")
        ]
        table = typed_columns(named, "the table")
        return table_fixes(table, NumberReader(table, ".", None), options)
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"source must be a path or a DataFrame, got {type(source).__name__}")
    data, name = read_bytes(source), name_of(source)
    if not (is_gpx(data) or name.lower().endswith(".gpx")):
        return table_fixes(*read_columns(source, options, False, data))
    for key in set(READING) - {"encoding"}:
        if getattr(options, key):
            raise InputError(f"--{key.replace('_', '-')} is for tables, and {name} is GPX")
    return gpx_fixes(data, name, options.encoding)


@general_kernels()
def clean(fixes: Fixes, noise: float | None) -> Track:
    """Clean every segment."""
    is_geographic = fixes.axes == DEGREES
    limits = _least_noise(fixes.points, is_geographic), 1e12
    if noise is not None:
        limits = (noise := as_number("noise", noise, at_least=1e-6, at_most=1e7)), noise
    points = np.where(np.isnan(fixes.points).any(axis=1, keepdims=True), np.nan, fixes.points)
    if np.isnan(points).all():
        raise InputError(f"{fixes.source} has no row with both coordinates")
    # A receiver without a fix may write 0, 0, and for longer than a burst lasts.
    sizes = np.abs(points).max(axis=1)
    bad = (sizes == 0) & (is_geographic and (sizes > 0).any() and sizes[sizes > 0].min() > 1)
    cleaned = np.where(bad[:, None], np.nan, points)
    speed, sd = np.full((2, len(points)), np.nan)
    counts: Counter[str] = Counter()
    segments = []
    for rows in _segments(fixes.labels):
        seconds, is_timed = _completed(fixes.seconds[rows], counts)
        order = np.argsort(seconds, kind="stable")
        rows, seconds = rows[order], seconds[order]
        segments.append(rows)
        if (seen := int(np.isfinite(cleaned[rows, 0]).sum())) < _FEWEST:
            counts["short"] += seen
            continue
        plane = Plane(cleaned[rows]) if is_geographic else None
        flat = plane.flatten(cleaned[rows]) if plane else cleaned[rows]
        found = motion.follow(seconds, flat, fixes.spreads[rows], limits, is_timed)
        cleaned[rows] = plane.restore(found.points) if plane else found.points
        speed[rows], sd[rows] = found.speed, found.sd
        bad[rows] |= found.bad
        counts["leaps"] += found.leaps
        counts["doubtful"] += seen * bool(found.bad.sum() + found.leaps > seen / 4)

    columns = dict(zip(fixes.axes, cleaned.T, strict=True))
    columns |= {"speed": speed, "sd": sd, "outlier": bad}
    columns |= {f"observed_{axis}": fixes.points[:, k] for k, axis in enumerate(fixes.axes)}
    frame = pd.DataFrame(columns, index=fixes.times.rename("time"))
    for name, labels in fixes.labels.items():
        frame[f"group_{name}" if name in {*columns, "time"} else name] = labels.to_numpy()
    before, after = (
        sum(distance(path[rows], is_geographic) for rows in segments) for path in (points, cleaned)
    )
    cautions = [text.format(counts[key]) for key, text in _CAUTIONS.items() if counts[key]]
    return Track(after, before, [*fixes.cautions, *cautions], frame, segments, fixes.gpx)


def _least_noise(points: Array, in_degrees: bool) -> float:
    """At least that of rounding the coordinates, whose steps would otherwise pass for leaps."""
    metres, least = (111e3, _LEAST_GPS_NOISE) if in_degrees else (1, _LEAST_NOISE)
    for digits in range(2 * in_degrees, 6):
        if np.array_equal(points.round(digits), points, equal_nan=True):
            return max(0.3 * metres / 10**digits, least)
    return least


def _segments(labels: pd.DataFrame) -> list[Array]:
    if labels.empty:
        return [np.arange(len(labels))]
    codes = pd.MultiIndex.from_frame(labels).factorize()[0]
    return np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])


def _completed(seconds: Array, counts: Counter[str]) -> tuple[Array, bool]:
    """A time for every fix, and whether those are true times."""
    steps, known = np.arange(len(seconds), dtype=float), ~np.isnan(seconds)
    half = max(known.sum() / 2, 1)
    # Some programs give all fixes one time.
    if known.mean() < 0.5 or np.unique(seconds[known], return_counts=True)[1].max() > half:
        counts["untimed"] += len(seconds)
        return steps, False
    counts["undated"] += int((~known).sum())
    counts["disordered"] += int((np.diff(seconds[known]) < 0).sum())
    # Before the first time and after the last, the usual step goes on.
    usual = np.median(np.diff(seconds[known]) / np.diff(steps[known])) if known.sum() > 1 else 0
    filled = usual * steps + np.interp(steps, steps[known], (seconds - usual * steps)[known])
    return np.where(known, seconds, filled), True
