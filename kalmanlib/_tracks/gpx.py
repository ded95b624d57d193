"""Read GPX with gpxpy."""

import re
from typing import Any

import numpy as np
import pandas as pd

from kalmanlib._errors import InputError
from kalmanlib._files.decoding import damage_reported, decode, import_extra
from kalmanlib._tracks.fixes import DEGREES, Fixes, check_points, in_seconds

MAX_BYTES = 200 * 10**6


def parse(text: str, source: str) -> Any:
    """gpxpy's document."""
    gpxpy = import_extra("gpxpy", "track", f"reading {source}")
    with damage_reported(source, "GPX file"):
        return gpxpy.parse(text)


def segments(document: Any) -> list[tuple[str, int, list[Any]]]:
    """The track's name, the segment's number and its points; of routes, if there is no track."""
    found = [(t.name, segment.points) for t in document.tracks for segment in t.segments]
    if not any(points for _, points in found):
        found = [(route.name, route.points) for route in document.routes]
    return [(name or "", k, points) for k, (name, points) in enumerate(found, 1)]


def gpx_fixes(data: bytes, source: str, encoding: str | None) -> Fixes:
    """The points of every segment."""
    if len(data) > MAX_BYTES:
        raise InputError(f"{source} is over {MAX_BYTES // 10**6} MB, the limit for GPX; split it")
    if declared := re.match(rb"\s*<\?xml[^>]{0,99}encoding=[\"']([\w-]+)", data[:200]):
        encoding = encoding or declared[1].decode()
    text = decode(data, source, encoding).lstrip()
    if "<!ENTITY" in text or re.search(r"<!DOCTYPE[^<>]*\[", text):
        raise InputError(f"{source} declares XML entities, which GPX has no use for; remove them")
    # The text is decoded now, whatever it says of itself.
    text = re.sub(r"\A<\?xml[^>]*>", "", text)
    rows = [
        (name, number, point.time, point.latitude, point.longitude, point.horizontal_dilution)
        for name, number, points in segments(parse(text, source))
        for point in points
    ]
    if not rows:
        raise InputError(f"{source} holds no points of a track or a route")
    table = pd.DataFrame(rows, columns=["track", "segment", "time", *DEGREES, "hdop"])
    points = table[DEGREES].to_numpy(float)
    check_points(points, DEGREES, lambda row, axis: f"{source}, fix {row + 1}: {points[row, axis]}")
    with damage_reported(source, "GPX file"):
        times = pd.DatetimeIndex(pd.to_datetime([row[2] for row in rows], utc=True))
    labels, spreads = table[["track", "segment"]], table["hdop"].to_numpy(float, na_value=np.nan)
    return Fixes(source, times, in_seconds(times), points, DEGREES, spreads, labels, text)
