"""The picture of an analysis."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from kalmanlib import _drawing as drawing
from kalmanlib._analysis.words import number
from kalmanlib._estimation.fitted import FittedSeries
from kalmanlib._estimation.plots import draw_series

_ORANGE = "#d98200"
_MAX_LINES, _MAX_LABELS = 200, 8
_LABEL: dict[str, Any] = {
    "xycoords": ("data", "axes fraction"),
    "textcoords": "offset points",
    "color": _ORANGE,
    "fontsize": 9,
    "rotation": 90,
    "ha": "right",
    "va": "top",
    "bbox": {"facecolor": "white", "edgecolor": "none", "pad": 0.5},
}


def plot_analysis(
    series: FittedSeries, events: pd.DataFrame, ahead: Any, title: str | None, path: Any
) -> Figure:
    """See `Analysis.plot`. `events` has each one's `row` in the series."""
    data = series._data
    outliers = np.isin(np.arange(len(data.seen)), events["row"][events["kind"] == "outlier"])
    figure, times = draw_series(series, path, ahead, outliers, "outlier")
    panel = figure.axes[0]
    shifts = events[events["kind"] == "shift"]
    shifts = shifts.iloc[np.argsort(-shifts["size"].abs().to_numpy())[:_MAX_LINES]]
    labelled: list[int] = []
    for shift in shifts.itertuples():
        at = times[shift.row]
        panel.axvline(
            at, color=_ORANGE, lw=1.2 if len(shifts) < 30 else 0.5, label="shift", zorder=1
        )
        has_room = all(abs(shift.row - row) > 0.025 * len(times) for row in labelled)
        if has_room and len(labelled) < _MAX_LABELS:
            labelled.append(shift.row)
            turn = f"slope {number(shift.slope_change, 3, '+')}"
            text = number(shift.size, 3, "+") if np.isnan(shift.slope_change) else turn
            panel.annotate(text, (at, 1), (-2, -2), **_LABEL)
    for first in events["row"][events["kind"] == "undecided"]:
        y = np.clip(data.observed[first:, 0], *panel.get_ylim())
        style: Any = {"mfc": "none", "mec": _ORANGE, "mew": 1.6, "ms": 9, "zorder": 4}
        panel.plot(times[first:], y, "D", label="outlier or shift?", **style)
    if labelled:
        low, high = panel.get_ylim()
        panel.set_ylim(low, high + 0.25 * (high - low))  # room for the labels
    return drawing.finish(figure, times, data.index, title, path)
