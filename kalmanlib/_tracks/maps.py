"""A cleaned track as GPX or GeoJSON."""

import json
import re
from typing import Any

import numpy as np
import pandas as pd

from kalmanlib._files.decoding import import_extra
from kalmanlib._input.checks import Array
from kalmanlib._tracks import gpx
from kalmanlib._tracks.fixes import DEGREES

_FIRST_LABEL = 7


def as_gpx(frame: pd.DataFrame, segments: list[Array], original: str) -> str:
    """The original file with the cleaned positions, or else a track for each segment."""
    places = frame[DEGREES].to_numpy().round(9).tolist()
    if original:
        document = gpx.parse(original, "the track")
        points = [point for *_, segment in gpx.segments(document) for point in segment]
        for point, place in zip(points, places, strict=True):
            if not np.isnan(place[0]):
                point.latitude, point.longitude = place
        if document.bounds:
            document.refresh_bounds()
        return document.to_xml()
    kinds = import_extra("gpxpy.gpx", "track", "writing GPX")
    document, times = kinds.GPX(), [None] * len(frame)
    if frame.index.dtype.kind == "M":
        times = (frame.index.tz_convert("UTC") if frame.index.tz else frame.index).to_pydatetime()
    for rows in segments:
        name = " ".join(map(str, frame.iloc[rows[0], _FIRST_LABEL:]))
        track = kinds.GPXTrack(re.sub(r"[\x00-\x1f]", " ", name) or None)
        rows = rows[frame["lat"].notna().to_numpy()[rows]]
        points = [kinds.GPXTrackPoint(*places[row], time=times[row]) for row in rows]
        track.segments.append(kinds.GPXTrackSegment(points))
        document.tracks.append(track)
    return document.to_xml()


def as_geojson(frame: pd.DataFrame, segments: list[Array]) -> str:
    """A line for each segment, and then a point for each fix with its row of the table."""
    places = frame[DEGREES[::-1]].to_numpy().round(9)
    table = frame.drop(columns=DEGREES).reset_index()
    records = json.loads(table.to_json(orient="records", date_format="iso", double_precision=9))
    features = []
    for rows in segments:
        if len(line := places[rows][~np.isnan(places[rows, 0])]) > 1:
            parts = _cut_at_date_line(line)
            labels = {name: records[rows[0]][name] for name in frame.columns[_FIRST_LABEL:]}
            kind = "MultiLineString" if len(parts) > 1 else "LineString"
            features.append(_feature(kind, parts if len(parts) > 1 else parts[0], labels))
    for place, record in zip(places.tolist(), records, strict=True):
        features.append(_feature("Point", None if np.isnan(place[0]) else place, record))
    return json.dumps({"type": "FeatureCollection", "features": features}, allow_nan=False) + "\n"


def _feature(kind: str, coordinates: Any, properties: dict[str, Any]) -> dict[str, Any]:
    geometry = coordinates and {"type": kind, "coordinates": coordinates}
    return {"type": "Feature", "geometry": geometry, "properties": properties}


def _cut_at_date_line(line: Array) -> list[list[list[float]]]:
    """Maps would otherwise draw the crossing the long way round (RFC 7946, 3.1.9)."""
    cuts = np.flatnonzero(np.abs(np.diff(line[:, 0])) > 180) + 1
    parts = [part.tolist() for part in np.split(line, cuts)]
    for k, cut in enumerate(cuts):
        (lon, lat), (next_lon, next_lat) = line[cut - 1 : cut + 1]
        edge = np.copysign(180, lon)
        lat += (next_lat - lat) * (edge - lon) / (next_lon + 2 * edge - lon or 1)
        parts[k].append([edge, lat])
        parts[k + 1].insert(0, [-edge, lat])
    return parts
