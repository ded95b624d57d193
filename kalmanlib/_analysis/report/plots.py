"""The picture of an analysis."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from kalmanlib._analysis.report.events import ListedEvent
from kalmanlib._analysis.report.summary import weight
from kalmanlib._analysis.report.wording import number
from kalmanlib._statespace import drawing

_COLOURS = {"shift": "#d98200", "noise": "#7a4fa3", "pattern": "#2a8a5c"}
_COLOURS |= {"pulse": "#b03a78", "wandering": "#7a6a45"}
_NAMES = {"noise": "change of noise", "pattern": "change of pattern"}
_MAX_LINES = 200
# The width of a label's letter, as a share of the axis.
_LETTER = 0.011


def plot_analysis(found: Any, ahead: Any, title: str | None, path: Any, components: bool) -> Figure:
    """See `Analysis.plot`. The figure is not yet saved."""
    data, events = found._timeline.data, found._findings.events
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

    lower, centre, upper = (found._limit(side) for side in (-1.96, 0, 1.96))
    is_outlier = np.isin(np.arange(len(y)), found._outlier_rows)
    ordinary = np.r_[np.delete(y, found._findings.left_out), centre]
    shown = drawing.draw_observed(panels[0], times, y, ordinary, is_outlier, "outlier")
    drawing.draw_interval(
        panels[0], times[shown], centre[shown], lower[shown], upper[shown], "smoothed"
    )
    if ahead is not None:
        lower, upper = (each[:, 0] for each in ahead.interval())
        drawing.draw_interval(panels[0], future, ahead.obs_mean[:, 0], lower, upper, "forecast")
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
    if title:
        panels[0].set_title(title, parse_math=False, loc="left", pad=26 if panels[0].texts else 6)
    return drawing.finish(figure, times, data.index, None, None)


def _mark(panel: Axes, times: Any, events: list[ListedEvent]) -> None:
    """A line for each event. Those of the largest go on above the panel, and end in a label."""
    events = sorted(events, key=weight, reverse=True)[:_MAX_LINES]
    low, high = panel.get_xlim()
    taken: list[tuple[float, float]] = []
    for event in events:
        colour, at, text = _COLOURS[event.kind], times[event.row], _label(event)
        name, width = _NAMES.get(event.kind, event.kind), 1.2 if len(events) < 30 else 0.5
        panel.axvline(at, color=colour, lw=width, label=name, zorder=1)
        if event.last > event.row:
            panel.axvspan(at, times[event.last], color=colour, alpha=0.08, lw=0)
        place, reach = float(panel.convert_xunits(at)) / (high - low), _LETTER * (len(text) + 1) / 2
        if all(abs(place - other) > reach + theirs for other, theirs in taken):
            taken.append((place, reach))
            panel.annotate(
                text.replace("-", "\N{MINUS SIGN}"),
                (at, 1),
                (0, 9),
                xycoords=("data", "axes fraction"),
                textcoords="offset points",
                arrowprops={"arrowstyle": "-", "color": colour, "shrinkA": 0, "shrinkB": 0},
                color=colour,
                fontsize=9,
                ha="center",
                va="bottom",
            )


def _label(event: ListedEvent) -> str:
    if event.is_turn:
        return f"slope {number(event.slope_change, 3, '+')}"
    if event.kind == "noise":
        return f"sd {number(event.expected + event.size, 3)}"
    return "wandering" if event.kind == "wandering" else number(event.size, 3, "+")
