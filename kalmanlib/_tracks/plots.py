"""A track from above."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from kalmanlib._input.checks import Array
from kalmanlib._statespace.drawing import _BLUE, _GREY, _RED, new_figure, saved
from kalmanlib._tracks.coordinates import DEGREES
from kalmanlib._tracks.plane import from_above


def draw_track(frame: pd.DataFrame, segments: list[Array], title: str | None, path: Any) -> Figure:
    """The view fits the cleaned track. Fixes far beyond it are marked at its edge."""
    axes, bad = list(frame.columns[:2]), frame["outlier"].to_numpy()
    cleaned, seen = frame[axes].to_numpy(), frame[[f"observed_{a}" for a in axes]].to_numpy()
    names, unit = axes, "m"
    if axes == DEGREES:
        (cleaned, seen), (lat, lon) = from_above(cleaned, seen)
        names = [f"east of {lon:.4f}°", f"north of {lat:.4f}°"]
    low, high = np.nanmin(cleaned, axis=0), np.nanmax(cleaned, axis=0)
    room = (high - low).max() / 4 + 3 * np.nan_to_num(frame["sd"].median())
    shown = np.clip(seen, low - room, high + room)
    far = (np.abs(shown - seen) > 0).any(axis=1)
    if room > 1000 and axes == DEGREES:
        cleaned, shown, unit = cleaned / 1000, shown / 1000, "km"

    figure = new_figure(7, path)
    panel = figure.subplots()
    line = np.concatenate([np.r_[cleaned[rows], [[np.nan] * 2]] for rows in segments])
    many = len(frame) > 10_000
    panel.plot(*shown[~bad].T, ".", color=_GREY, ms=3, label="observed", rasterized=many)
    panel.plot(*line.T, color=_BLUE, lw=1.3, label="cleaned")
    for marked, marker, label in ((bad & ~far, "o", "rejected"), (bad & far, "D", "off the map")):
        if marked.any():
            panel.plot(*shown[marked].T, marker, mfc="none", mec=_RED, ms=5, label=label)
    panel.set(xlabel=f"{names[0]} ({unit})", ylabel=f"{names[1]} ({unit})")
    panel.set_aspect("equal", adjustable="datalim")
    panel.set_title(title or "", parse_math=False, loc="left")
    panel.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside lower center", ncols=4, frameon=False)
    return saved(figure, path)
