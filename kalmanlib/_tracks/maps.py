"""A cleaned track as GPX or GeoJSON."""

import json
import re
from typing import Any
from xml.etree.ElementTree import Element, SubElement, indent, tostring

import numpy as np
import pandas as pd

from kalmanlib._input.checks import Array
from kalmanlib._tracks import gpx
from kalmanlib._tracks.coordinates import DEGREES

# The columns that tell the segments apart follow the seven of every track.
_FIRST_LABEL = 7
_GPX_NAMESPACE = "http://www.topografix.com/GPX/1/1"
_NOT_IN_XML = re.compile("[\x00-\x1f\ud800-\udfff\ufffe\uffff]")


def as_gpx(frame: pd.DataFrame, segments: list[Array], original: str) -> str:
    """The original document with the cleaned positions, or else a track for each segment."""
    places = frame[DEGREES].to_numpy()
    if original:
        return gpx.with_positions(original, places)
    times = frame.index
    if is_dated := times.dtype.kind == "M":
        # GPX has its times in UTC. Without a zone, they are written as they are.
        times = times.tz_convert("UTC") if times.tz else times
        stamps = [time.isoformat().replace("+00:00", "Z") for time in times]
    root = Element("gpx", xmlns=_GPX_NAMESPACE, version="1.1", creator="kalmanlib")
    for rows in segments:
        track = SubElement(root, "trk")
        if name := " ".join(map(str, frame.iloc[rows[0], _FIRST_LABEL:])):
            SubElement(track, "name").text = _NOT_IN_XML.sub(" ", name)
        segment = SubElement(track, "trkseg")
        for row in rows[~np.isnan(places[rows, 0])]:
            lat, lon = map(gpx.as_decimal, places[row])
            point = SubElement(segment, "trkpt", lat=lat, lon=lon)
            if is_dated:
                SubElement(point, "time").text = stamps[row]
    indent(root)
    return f'<?xml version="1.0" encoding="UTF-8"?>\n{tostring(root, encoding="unicode")}\n'


def as_geojson(frame: pd.DataFrame, segments: list[Array]) -> str:
    """A line for each segment, and then a point for each fix with its row of the table."""
    places = frame[DEGREES[::-1]].to_numpy().round(gpx.DECIMALS)
    table = frame.drop(columns=DEGREES).reset_index()
    is_fine = frame.index.dtype.kind == "M" and (frame.index.microsecond % 1000 > 0).any()
    options = {"date_format": "iso", "date_unit": "us" if is_fine else "ms"}
    records = json.loads(table.to_json(orient="records", double_precision=gpx.DECIMALS, **options))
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
