"""A study's figure: each filter's error against the contamination."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, PercentFormatter
from numpy.typing import NDArray

from kalmanlib._input.checks import Array
from kalmanlib._statespace.drawing import new_figure, saved
from kalmanlib._studies.statistics import Summary

_HEIGHT = 4.5
_Z_95 = 1.96
# Nine markers and Matplotlib's ten colours tell 90 filters apart, and nine without colour.
_MARKERS = "os^vDP<>h"
# The scale is logarithmic if the largest error is this many times the smallest.
_LOGARITHMIC_FROM = 20
# From this ratio on, the powers of ten are ticks enough.
_POWERS_OF_TEN_FROM = 1000
# Of the distance between two scenarios that are merely named, the filters spread over this share.
_SPREAD = 0.6


def plot_errors(
    summary: Summary,
    printed: Array,
    *,
    is_incomplete: NDArray[np.bool_],
    scenarios: Sequence[Any],
    rates: Sequence[float] | None,
    filters: Sequence[Any],
    label: str,
    title: str | None,
    path: Any,
) -> Figure:
    """Lines over the `rates` of outliers if there are any, or else points over the scenarios."""
    figure = new_figure(_HEIGHT, path)
    panel = figure.subplots()
    if rates is None:
        places = np.arange(len(scenarios), dtype=float)
        offsets = _SPREAD * ((np.arange(len(filters)) + 0.5) / len(filters) - 0.5)
        panel.set_xticks(places, list(map(str, scenarios)), parse_math=False)
        panel.set(xlabel="scenario", xlim=(-0.5, len(scenarios) - 0.5))
    else:
        places, offsets = np.array(rates), np.zeros(len(filters))
        panel.xaxis.set_major_formatter(PercentFormatter(xmax=1))
        panel.set_xlabel("share of outliers")

    order = np.argsort(places)
    values, errors = (np.where(np.isfinite(part), part, np.nan)[order] for part in summary)
    handles: list[Any] = []
    names = list(map(str, filters))
    for k, offset in enumerate(offsets):
        style: Any = {"color": f"C{k}", "marker": _MARKERS[k % len(_MARKERS)], "markersize": 5}
        style["linestyle"] = "none" if rates is None else "-"
        bars = _Z_95 * errors[:, k]
        x = places[order] + offset
        handles.append(panel.errorbar(x, values[:, k], bars, elinewidth=0.8, **style))

    marks = {
        "printed": (printed[order], "x"),
        "without failed paths": (np.where(is_incomplete[order], values, np.nan), "o"),
    }
    for name, (heights, marker) in marks.items():
        if not np.isnan(heights).all():
            style = {"marker": marker, "markersize": 9, "fillstyle": "none", "linestyle": "none"}
            for k, offset in enumerate(offsets):
                panel.plot(places[order] + offset, heights[:, k], color=f"C{k}", **style)
            handles.append(Line2D([], [], color="black", **style))
            names.append(name)

    known = values[~np.isnan(values)]
    if known.size and 0 < _LOGARITHMIC_FROM * known.min() < known.max():
        panel.set_yscale("log")
        if known.max() < _POWERS_OF_TEN_FROM * known.min():
            panel.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
            panel.yaxis.set_major_formatter("{x:g}")
            panel.minorticks_off()
    panel.set_ylabel(label, parse_math=False)
    panel.spines[["top", "right"]].set_visible(False)
    if title:
        panel.set_title(title, parse_math=False, loc="left")
    # Matplotlib would drop a name that begins with an underscore, so they are filled in later.
    legend = figure.legend(handles, [""] * len(names), loc="outside right upper", frameon=False)
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set(text=name, parse_math=False)
    return saved(figure, path)
