"""`clean_track`: clean each segment in its own plane, and gather the results and the cautions."""

import os
from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from kalmanlib._errors import InputError
from kalmanlib._input.checks import Array, as_number
from kalmanlib._tracks.coordinates import DEGREES
from kalmanlib._tracks.fitting import LARGE_NOISE
from kalmanlib._tracks.fixes import Fixes, placeholders
from kalmanlib._tracks.motion import Motion, follow
from kalmanlib._tracks.objects import group_codes, is_interleaved
from kalmanlib._tracks.plane import Plane, distance
from kalmanlib._tracks.result import Track
from kalmanlib._tracks.sources import READING, read_fixes

_FEWEST = 5
# In metres. Receivers smooth their fixes, so their noise would often be fitted as 0.
_LEAST_GPS_NOISE, _LEAST_NOISE, _MOST_NOISE = 1.0, 1e-3, 1e12
_METRES_IN_A_DEGREE = 111e3
_AS_RECORDED = "and were left as recorded"
_CAUTIONS = {
    "untimed": "{} fix(es) are in segments without times: each counts one step, and has no speed",
    "undated": "{} fix(es) lack a time, and were spaced evenly between their neighbours",
    "disordered": "{} fix(es) are earlier than the one before, and were taken in order of time",
    "short": f"{{}} fix(es) are in segments of fewer than {_FEWEST}, {_AS_RECORDED}",
    "interleaved": f"{{}} fix(es) are in segments that go to and fro, {_AS_RECORDED}: "
    "if they are of several objects, give --by",
    "unfit": f"{{}} fix(es) are in segments of which over a quarter seem bad, {_AS_RECORDED}: "
    "if they are of several objects, give --by",
    "undecided": f"{{}} fix(es) may be bad or good, {_AS_RECORDED}",
    "stale": "{} of the rejected fixes only repeat the last position while the object moves on",
    "noisy": f"{{}} fix(es) are in segments whose noise was fitted as over {LARGE_NOISE:.0f} m: "
    "if they are better than that, give --noise",
    "leaps": "the position leaps {} time(s) among fixes that were kept: see the plot",
}


def clean_track(
    source: str | os.PathLike[str] | pd.DataFrame,
    *,
    by: str | int | Iterable[str | int] | None = None,
    noise: float | None = None,
    **reading: Any,
) -> Track:
    """Find the bad fixes of a track, and smooth the rest.

    Each segment is fitted with a Markov-switching model of rest, motion, reception and bad fixes.
    Where that cannot decide, the fixes stay as recorded. Degrees need the extra ``track``.

    Parameters
    ----------
    source : str, path or DataFrame
        A GPX file, or any table with a time and latitude and longitude, or x and y in metres,
        under their usual names. An accuracy or HDOP column weighs the fixes.
    by : str, int or a list of them, optional
        The columns that tell the tracks of a table apart. Without them, a table that plainly holds
        several objects is refused, unless this is ``"none"``.
    noise : float, optional
        The standard deviation of a good fix along each axis, in metres. By default it is fitted.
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


def clean(fixes: Fixes, noise: float | None) -> Track:
    """Clean every segment."""
    in_degrees = fixes.axes == DEGREES
    limits = _least_noise(fixes.points, in_degrees), _MOST_NOISE
    if noise is not None:
        limits = (noise := as_number("noise", noise, at_least=1e-6, at_most=1e7)), noise
    points = np.where(np.isnan(fixes.points).any(axis=1, keepdims=True), np.nan, fixes.points)
    if np.isnan(points).all():
        raise InputError(f"{fixes.source} has no row with both coordinates")
    bad = placeholders(points, fixes.axes)
    cleaned = np.where(bad[:, None], np.nan, points)
    if in_degrees:
        cleaned[cleaned[:, 1] > 180, 1] -= 360
    speed, sd = np.full((2, len(points)), np.nan)
    counts: Counter[str] = Counter()
    segments = []
    for rows in _segments(fixes.labels):
        seconds, is_timed = _completed(fixes.seconds[rows], counts)
        order = np.argsort(seconds, kind="stable")
        rows, seconds = rows[order], seconds[order]
        segments.append(rows)
        seen = np.flatnonzero(~np.isnan(cleaned[rows, 0]))
        if len(seen) < _FEWEST:
            counts["short"] += len(seen)
        else:
            # Nothing is estimated before the first fix or after the last.
            span = slice(seen[0], seen[-1] + 1)
            at = rows[span]
            segment = seconds[span], cleaned[at], fixes.spreads[at]
            if found := _clean_segment(*segment, limits, in_degrees, is_timed, counts):
                cleaned[at], speed[at], sd[at] = found.points, found.speed, found.sd
                bad[at] |= found.bad
        # A placeholder that has no estimate takes a neighbour's place, or maps would show 0, 0.
        if bad[rows].any():
            filled = pd.DataFrame(cleaned[rows]).ffill().bfill().to_numpy()
            cleaned[rows] = np.where(bad[rows, None], filled, cleaned[rows])

    columns = dict(zip(fixes.axes, cleaned.T, strict=True))
    columns |= {"speed": speed, "sd": sd, "outlier": bad}
    columns |= {f"observed_{axis}": fixes.points[:, k] for k, axis in enumerate(fixes.axes)}
    frame = pd.DataFrame(columns, index=fixes.times.rename("time"))
    for name, labels in fixes.labels.items():
        frame[f"group_{name}" if name in {*columns, "time"} else name] = labels.to_numpy()
    kept = ~bad & ~np.isnan(points[:, 0])
    before = sum(distance(points[rows], in_degrees) for rows in segments)
    after = sum(distance(cleaned[rows[kept[rows]]], in_degrees) for rows in segments)
    cautions = [text.format(counts[key]) for key, text in _CAUTIONS.items() if counts[key]]
    return Track(after, before, [*fixes.cautions, *cautions], frame, segments, fixes.gpx)


def _clean_segment(
    seconds: Array,
    points: Array,
    spreads: Array,
    limits: tuple[float, float],
    in_degrees: bool,
    is_timed: bool,
    counts: Counter[str],
) -> Motion | None:
    """The estimates in the unit of `points`; None if the segment is to stay as recorded.

    What needs a caution is added to `counts`.
    """
    seen = ~np.isnan(points[:, 0])
    plane = Plane(points) if in_degrees else None
    flat = plane.flatten(points) if plane else points
    if is_interleaved(flat[seen], limits[0]):
        counts["interleaved"] += int(seen.sum())
        return None
    repeats = np.zeros(len(points), bool)
    repeats[np.flatnonzero(seen)[1:]] = (points[seen][1:] == points[seen][:-1]).all(axis=1)
    found = follow(seconds, flat, spreads, repeats, limits, is_timed)
    if found is None:
        counts["unfit"] += int(seen.sum())
        return None
    counts.update(undecided=int(found.undecided.sum()), stale=found.stale, leaps=found.leaps)
    if found.noise > max(LARGE_NOISE, limits[0]):
        counts["noisy"] += int(seen.sum())
    estimates = plane.restore(found.points) if plane else found.points
    return found._replace(points=np.where(found.undecided[:, None], points, estimates))


def _least_noise(points: Array, in_degrees: bool) -> float:
    """At least that of rounding the coordinates, whose steps would otherwise pass for motion."""
    metres, least = (_METRES_IN_A_DEGREE, _LEAST_GPS_NOISE) if in_degrees else (1, _LEAST_NOISE)
    for digits in range(2 if in_degrees else 0, 6):
        if np.array_equal(points.round(digits), points, equal_nan=True):
            return max(metres / 10**digits / np.sqrt(12), least)
    return least


def _segments(labels: pd.DataFrame) -> list[Array]:
    codes = group_codes(labels)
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
