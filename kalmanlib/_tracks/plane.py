"""Unroll a track from the ellipsoid onto a plane, so that steps keep their lengths and turns.

No single projection suits a voyage round the world. So a reference path is laid out leg by leg,
and each fix is placed by its geodesic distance and bearing from its own point of that path.
Points of the plane are complex numbers, in metres.
"""

from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from kalmanlib._files.decoding import import_extra
from kalmanlib._input.checks import Array

# The reference path joins the fixes nearest to a running median, which bad fixes do not move.
_WINDOW = 21


def _pyproj() -> Any:
    return import_extra("pyproj", "track", "a track in degrees")


def _geod() -> Any:
    return _pyproj().Geod(ellps="WGS84")


def normals(degrees: Array) -> Array:
    """The unit vector that points up at each (latitude, longitude)."""
    lat, lon = np.radians(degrees.T)
    return np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


def _lon_lat(upward: Array) -> Array:
    x, y, z = upward.T
    return np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])


class Plane:
    """The plane of one run of (latitude, longitude) rows."""

    def __init__(self, degrees: Array) -> None:
        upward = pd.DataFrame(normals(degrees))
        medians = upward.rolling(_WINDOW, center=True, min_periods=1).median().ffill().bfill()
        fixes = upward.dropna().drop_duplicates().to_numpy()
        self._path = _lon_lat(fixes[KDTree(fixes).query(medians, eps=0.1)[1]])
        out, back, lengths = _geod().inv(*self._path[:, :-1], *self._path[:, 1:])
        # A geodesic is straight in the plane, so it is north that turns along it.
        self._north = 1j * np.exp(1j * np.radians(np.cumsum(np.r_[0, back - 180 - out])))
        legs = lengths * self._north[:-1] * np.exp(-1j * np.radians(out))
        self._origins = np.cumsum(np.r_[0, legs])

    def flatten(self, degrees: Array) -> Array:
        """A row (x, y) for each row of degrees."""
        bearings, _, lengths = _geod().inv(*self._path, *degrees.T[::-1])
        points = self._origins + lengths * self._north * np.exp(-1j * np.radians(bearings))
        return np.column_stack([points.real, points.imag])

    def restore(self, metres: Array) -> Array:
        """The inverse of `flatten`."""
        offsets = (metres @ [1, 1j] - self._origins) / self._north
        lon, lat, _ = _geod().fwd(*self._path, -np.angle(offsets, deg=True), np.abs(offsets))
        return np.column_stack([lat, lon])


def distance(points: Array, in_degrees: bool) -> float:
    """The length in metres of the line through the rows that are there."""
    points = points[~np.isnan(points[:, 0])]
    if in_degrees and len(points) > 1:
        return float(_geod().line_length(points[:, 1], points[:, 0]))
    return float(np.hypot(*np.diff(points, axis=0).T).sum())


def from_above(*paths: Array) -> tuple[list[Array], tuple[float, float]]:
    """For a picture: metres east and north of the first path's centre, and that centre."""
    lon, lat = _lon_lat(np.nanmean(normals(paths[0]), axis=0))
    project = _pyproj().Proj(proj="aeqd", lat_0=lat, lon_0=lon, ellps="WGS84")
    return [np.column_stack(project(*path.T[::-1])) for path in paths], (lat, lon)
