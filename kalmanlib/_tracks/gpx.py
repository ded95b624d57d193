"""Read the fixes of a GPX document, and put new positions into its text.

The XML parser reports where each tag begins, so new coordinates replace the old ones in place, and
every other character stays. No library that builds a tree writes the same document back.
"""

import math
import re
from dataclasses import dataclass, field
from typing import Any
from xml.parsers import expat

import numpy as np
import pandas as pd

from kalmanlib._errors import InputError
from kalmanlib._files.cells import shown
from kalmanlib._files.decoding import decode
from kalmanlib._input.checks import Array
from kalmanlib._tracks.coordinates import DEGREES, check_points
from kalmanlib._tracks.fixes import Fixes
from kalmanlib._tracks.times import in_seconds

# GPX itself nests 5 deep, and the usual extensions add 3.
MAX_BYTES, MAX_DEPTH = 200 * 10**6, 100
# Nine decimals of a degree are 0.1 mm.
DECIMALS = 9

_TRACK, _ROUTE = ("gpx", "trk"), ("gpx", "rte")
_SEGMENT = (*_TRACK, "trkseg")
_TRACK_POINT, _ROUTE_POINT, _WAYPOINT = (*_SEGMENT, "trkpt"), (*_ROUTE, "rtept"), ("gpx", "wpt")
# In versions 1.0 and 1.1.
_BOUNDS = {("gpx", "bounds"), ("gpx", "metadata", "bounds")}
_TEXTS = {(*line, "name") for line in (_TRACK, _ROUTE)} | {
    (*point, name) for point in (_TRACK_POINT, _ROUTE_POINT) for name in ("time", "hdop")
}
_DECLARED_ENCODING = re.compile(r"""\A(\s*<\?xml[^>]*?encoding\s*=\s*["'])([\w.-]+)""")
# These are used only on tags that the parser has found to be well formed.
_TAG_NAME = re.compile(rb"<[^\s/>]+")
_ATTRIBUTE = re.compile(rb"""\s+([^\s=/>]+)\s*=\s*("[^"]*"|'[^']*')""")
_TIME = re.compile(r"(\d{4}-\d\d?-\d\d?[T ][\d:.]+) ?(Z|[-+][\d:]+)?")


@dataclass(slots=True)
class _Point:
    offset: int
    """Where its tag begins, in bytes of UTF-8."""
    lat: float
    lon: float
    time: str = ""
    hdop: str = ""


@dataclass
class _Line:
    """A track, or a route with its one segment."""

    name: str = ""
    segments: list[list[_Point]] = field(default_factory=list)


class _Document:
    """The points and the bounds of a GPX document."""

    def __init__(self, data: bytes, source: str) -> None:
        self.tracks: list[_Line] = []
        self.routes: list[_Line] = []
        self.points: list[_Point] = []
        self.bounds: list[int] = []
        self._source, self._namespace = source, ""
        self._path: tuple[str, ...] = ()
        self._text: list[str] = []
        self._parser = parser = expat.ParserCreate("utf-8", namespace_separator=" ")
        parser.StartElementHandler, parser.EndElementHandler = self._open, self._close
        parser.CharacterDataHandler = self._characters
        parser.StartDoctypeDeclHandler = self._doctype
        try:
            parser.Parse(data, True)
        except expat.ExpatError as error:
            raise InputError(f"{source} is not a readable GPX file: {error}") from None

    def fixes(self) -> list[tuple[str, int, _Point]]:
        """Each point with its track's name and its segment's number; of routes, if no track has."""
        has_track = any(segment for track in self.tracks for segment in track.segments)
        lines = self.tracks if has_track else self.routes
        segments = [(line.name, segment) for line in lines for segment in line.segments]
        return [(name, k, p) for k, (name, segment) in enumerate(segments, 1) for p in segment]

    def _doctype(self, name: str, system: Any, public: Any, has_declarations: int) -> None:
        if has_declarations:
            raise InputError(
                f"{self._source} declares XML entities, which GPX has no use for; remove them"
            )

    def _open(self, tag: str, attributes: dict[str, str]) -> None:
        namespace, _, name = tag.rpartition(" ")
        if not self._path:
            self._namespace = namespace
        is_foreign = namespace not in ("", self._namespace)
        self._path = path = (*self._path, tag if is_foreign else name)
        if len(path) > MAX_DEPTH:
            raise InputError(f"{self._source} nests elements over {MAX_DEPTH} deep, the limit")
        if path in (_TRACK_POINT, _ROUTE_POINT, _WAYPOINT):
            lat, lon = (self._coordinate(attributes, axis) for axis in DEGREES)
            self.points.append(_Point(self._parser.CurrentByteIndex, lat, lon))
            if path != _WAYPOINT:
                self._line().segments[-1].append(self.points[-1])
        elif path == _TRACK:
            self.tracks.append(_Line())
        elif path == _SEGMENT:
            self._line().segments.append([])
        elif path == _ROUTE:
            self.routes.append(_Line(segments=[[]]))
        elif path in _BOUNDS:
            self.bounds.append(self._parser.CurrentByteIndex)

    def _characters(self, text: str) -> None:
        if self._path in _TEXTS:
            self._text.append(text)

    def _close(self, tag: str) -> None:
        if self._path in _TEXTS:
            name = self._path[-1]
            owner = self._line() if name == "name" else self.points[-1]
            setattr(owner, name, "".join(self._text).strip())
            self._text.clear()
        self._path = self._path[:-1]

    def _line(self) -> _Line:
        """The track or route that is open."""
        return (self.tracks if self._path[: len(_TRACK)] == _TRACK else self.routes)[-1]

    def _coordinate(self, attributes: dict[str, str], axis: str) -> float:
        try:
            return float(attributes.get(axis, ""))
        except ValueError:
            raise InputError(
                f"{self._source} is not a readable GPX file: the point in line "
                f"{self._parser.CurrentLineNumber} has {axis}={shown(attributes.get(axis, ''))}"
            ) from None


def gpx_fixes(data: bytes, source: str, encoding: str | None) -> Fixes:
    """The points of every segment."""
    if len(data) > MAX_BYTES:
        raise InputError(f"{source} is over {MAX_BYTES // 10**6} MB, the limit for GPX; split it")
    text = _as_text(data, source, encoding)
    rows = _Document(text.encode(), source).fixes()
    if not rows:
        raise InputError(f"{source} holds no points of a track or a route")
    points = np.array([(point.lat, point.lon) for *_, point in rows])
    check_points(points, DEGREES, lambda row, axis: f"{source}, fix {row + 1}: {points[row, axis]}")
    # A time without a zone is in UTC. One that cannot be read is missing, which gets a caution.
    stamps = (_TIME.fullmatch(point.time) for *_, point in rows)
    spelled = [stamp and stamp[1] + (stamp[2] or "Z") for stamp in stamps]
    times = pd.DatetimeIndex(pd.to_datetime(spelled, utc=True, format="ISO8601", errors="coerce"))
    hdop = pd.to_numeric(pd.Series([point.hdop for *_, point in rows]), errors="coerce")
    spreads = np.where(np.isfinite(hdop), hdop, np.nan)
    labels = pd.DataFrame([row[:2] for row in rows], columns=["track", "segment"])
    return Fixes(source, times, in_seconds(times), points, DEGREES, spreads, labels, text)


def _as_text(data: bytes, source: str, encoding: str | None) -> str:
    """The document with its own line ends, and declared as the UTF-8 that it will be written in."""
    if declared := _DECLARED_ENCODING.match(data[:200].decode("latin-1")):
        encoding = encoding or declared[2]
    text = decode(data, source, encoding).lstrip()
    if 2 * data.count(b"\r\n") > data.count(b"\n"):
        text = text.replace("\n", "\r\n")
    declared = _DECLARED_ENCODING.match(text)
    if declared and declared[2].lower() != "utf-8":
        text = f"{declared[1]}UTF-8{text[declared.end() :]}"
    return text


def with_positions(text: str, places: Array) -> str:
    """The document with a new (lat, lon) for each fix, and bounds to match. NaN changes nothing."""
    data = text.encode()
    document = _Document(data, "the track")
    edits: dict[int, dict[bytes, float]] = {}
    for (*_, point), (lat, lon) in zip(document.fixes(), places.tolist(), strict=True):
        if not math.isnan(lat) and (lat, lon) != (point.lat, point.lon):
            point.lat, point.lon = lat, lon
            edits[point.offset] = {b"lat": lat, b"lon": lon}
    every = np.array([(point.lat, point.lon) for point in document.points])
    every = every[np.isfinite(every).all(axis=1)]
    names = (b"minlat", b"minlon", b"maxlat", b"maxlon")
    for offset in document.bounds:
        edits[offset] = dict(zip(names, [*every.min(axis=0), *every.max(axis=0)], strict=True))

    pieces, copied = [], 0
    for offset in sorted(edits):
        previous = _TAG_NAME.match(data, offset)
        while previous and (attribute := _ATTRIBUTE.match(data, previous.end())):
            if (value := edits[offset].get(attribute[1])) is not None:
                pieces += [data[copied : attribute.start(2) + 1], as_decimal(value).encode()]
                copied = attribute.end(2) - 1
            previous = attribute
    return b"".join([*pieces, data[copied:]]).decode()


def as_decimal(degrees: float) -> str:
    """Without an exponent, which GPX does not allow."""
    return np.format_float_positional(round(degrees, DECIMALS) + 0.0, trim="0")
