"""The picture of an analysis."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from kalmanlib import _drawing as drawing
from kalmanlib._analysis.story import Event
from kalmanlib._analysis.words import number, weight

_COLOURS = {"shift": "#d98200", "noise": "#7a4fa3", "pattern": "#2a8a5c"}
_COLOURS |= {"pulse": "#b03a78", "wandering": "#7a6a45"}
_NAMES = {"noise": "change of noise", "pattern": "change of pattern"}
_MAX_LINES, _MAX_LABELS = 200, 8
# Two labels are at least this share of the axis apart.
_APART = 0.025


def plot_analysis(found: Any, ahead: Any, title: str | None, path: Any, components: bool) -> Figure:
    """See `Analysis.plot`. The figure is not yet saved."""
    data, events = found._timeline.data, found._events
    y, steps = data.observed[:, 0], 0 if ahead is None else len(ahead.obs_mean)
    times, future = drawing.time_axis(data.index, len(y), steps)
    if ahead is not None and data.times is not None:
        future = drawing.time_axis(ahead.to_frame().index, steps, 0)[0]
    parts = found._components() if components else {}
    figure = drawing.new_figure(4.3 + 1.1 * len(parts), path)
    heights = [3, *[1] * len(parts)]
    panels = figure.subplots(len(heights), sharex=True, squeeze=False, height_ratios=heights)[:, 0]
    for panel, name in zip(panels, [*drawing.variable_names(data.names, 1), *parts], strict=True):
        panel.set_ylabel(name, parse_math=False)
        panel.spines[["top", "right"]].set_visible(False)
    for panel, part in zip(panels[1:], parts.values(), strict=True):
        shown = drawing.thinned(part)
        panel.plot(times[shown], part[shown].clip(-1e300, 1e300), color="#444444", lw=0.8)

    def band(at: Any, centre: Any, lower: Any, upper: Any, name: str) -> None:
        drawing.draw_band(panels[0], at, centre, upper - lower, name, (lower, upper))  # type: ignore[arg-type]

    lower, centre, upper = (found._limit(side) for side in (-1.96, 0, 1.96))
    wild = np.isin(np.arange(len(y)), list(found._verdicts.outliers))
    ordinary = np.r_[np.delete(y, found._verdicts.aside), centre]
    shown = drawing.draw_observed(panels[0], times, y, ordinary, wild, "outlier")
    band(times[shown], centre[shown], lower[shown], upper[shown], "smoothed")
    if ahead is not None:
        lower, upper = (each[:, 0] for each in ahead.interval())
        band(future, ahead.obs_mean[:, 0], lower, upper, "forecast")
    for line in panels[0].lines if len(y) > 1000 else ():
        if line.get_linestyle() != "None":  # or the signal would hide the data
            line.set(linewidth=0.6, markersize=1.5)
    for event in (each for each in events if each.kind == "undecided"):
        style: Any = {"mfc": "none", "mec": _COLOURS["shift"], "mew": 1.6, "ms": 9, "zorder": 4}
        last = np.clip(y[event.row :], *panels[0].get_ylim())
        panels[0].plot(times[event.row :], last, "D", label="outlier or shift?", **style)
    _mark(panels[0], times, [event for event in events if event.kind in _COLOURS])
    # The legend is made of the labelled lines, which are all in the first panel.
    for line in (line for panel in panels[1:] for line in panel.lines):
        line.set(label="observed", zorder=0)
    return drawing.finish(figure, times, data.index, title, None)


def _mark(panel: Axes, times: Any, events: list[Event]) -> None:
    """A line for each event. The largest get a label, which lies on its own line."""
    events = sorted(events, key=weight, reverse=True)[:_MAX_LINES]
    low, high = panel.get_xlim()
    labelled: list[float] = []
    for event in events:
        colour, at = _COLOURS[event.kind], times[event.row]
        name, width = _NAMES.get(event.kind, event.kind), 1.2 if len(events) < 30 else 0.5
        panel.axvline(at, color=colour, lw=width, label=name, zorder=1)
        if event.last > event.row:
            panel.axvspan(at, times[event.last], color=colour, alpha=0.12, lw=0)
        place = float(panel.convert_xunits(at)) / (high - low)
        if len(labelled) < _MAX_LABELS and all(abs(place - other) > _APART for other in labelled):
            labelled.append(place)
            panel.annotate(
                _label(event),
                (at, 0.99),
                xycoords=("data", "axes fraction"),
                color=colour,
                fontsize=9,
                rotation=90,
                ha="center",
                va="top",
                bbox={"facecolor": "white", "edgecolor": "none", "pad": 1},
            )
    if labelled:
        low, high = panel.get_ylim()
        panel.set_ylim(low, high + 0.3 * (high - low))  # room for the labels


def _label(event: Event) -> str:
    if event.is_turn:
        return f"slope {number(event.slope_change, 3, '+')}"
    if event.kind == "noise":
        return f"sd {number(event.expected + event.size, 3)}"
    return number(event.size, 3, "+")
