"""What `clean_track` returns."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from kalmanlib._errors import InputError
from kalmanlib._files.output import check_table_path, write_table
from kalmanlib._formats import pickles
from kalmanlib._input.checks import Array
from kalmanlib._output.atomic import write_text
from kalmanlib._tracks.coordinates import DEGREES
from kalmanlib._tracks.maps import as_geojson, as_gpx

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAPS = (".gpx", ".geojson", ".json")


def check_track_path(path: str | os.PathLike[str], axes: list[str]) -> None:
    """Refuse a format that cannot hold these coordinates."""
    if Path(path).suffix.lower() not in _MAPS:
        check_table_path(path)
    elif axes != DEGREES:
        raise InputError(f"cannot write {path}: it takes degrees, and the track has x and y")


@dataclass(frozen=True, eq=False, repr=False)
class Track:
    """A cleaned track. Print it for a summary.

    Attributes
    ----------
    distance, observed_distance : float
        The length in metres after and before cleaning, summed over the segments.
    cautions : list of str
        Sentences on what had to be assumed.
    """

    distance: float
    observed_distance: float
    cautions: list[str]
    _frame: pd.DataFrame
    _segments: list[Array]
    """The rows of each, in order of time."""
    _gpx: str

    def __repr__(self) -> str:
        return f"<Track of {len(self._frame)} fixes: {len(self.outliers)} outlier(s)>"

    def __str__(self) -> str:
        fixes, bad = len(self._frame), len(self.outliers)
        before, after = (
            f"{d / 1000:,.2f} km" if self.distance >= 1000 else f"{d:,.1f} m"
            for d in (self.observed_distance, self.distance)
        )
        lines = [
            f"{fixes} fixes in {len(self._segments)} segment(s); "
            f"{bad} rejected ({bad / fixes:.1%})",
            f"Distance: {before} as recorded, {after} cleaned",
        ]
        return "\n".join(lines + [f"Caution: {caution}" for caution in self.cautions])

    @property
    def outliers(self) -> Array:
        """The positions of the rejected fixes, counting the input's from 0."""
        return np.flatnonzero(self._frame["outlier"])

    def to_frame(self) -> pd.DataFrame:
        """A row for each fix, in the input's order.

        Returns
        -------
        pandas.DataFrame
            Indexed by ``time``: ``lat`` and ``lon`` (or ``x`` and ``y``), ``speed`` in metres a
            second, ``sd`` in metres along each axis, ``outlier``, the ``observed_`` coordinates,
            and the columns that tell the segments apart.
        """
        return self._frame.copy()

    def write(self, path: str | os.PathLike[str]) -> None:
        """Write the cleaned track, completely or not at all.

        Parameters
        ----------
        path : str or path
            Its suffix chooses .gpx, .geojson, or a table: .csv, .tsv, .xlsx or .parquet.
        """
        check_track_path(path, list(self._frame.columns[:2]))
        if (suffix := Path(path).suffix.lower()) == ".gpx":
            write_text(path, as_gpx(self._frame, self._segments, self._gpx))
        elif suffix in _MAPS:
            write_text(path, as_geojson(self._frame, self._segments))
        else:
            write_table(self._frame, path)

    def plot(self, path: Any = None, *, title: str | None = None) -> "Figure":
        """Draw the track from above at equal scales, with the rejected fixes marked.

        Parameters
        ----------
        path : str or path, optional
            Where to save the picture.
        title : str, optional
            Plain text.

        Returns
        -------
        matplotlib.figure.Figure
            The picture.
        """
        from kalmanlib._tracks.plots import draw_track

        return draw_track(self._frame, self._segments, title, path)


pickles.register([Track])
