"""Panels over time, for the pictures of every filter's results."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.dates import ConciseDateFormatter
from matplotlib.figure import Figure

from kalmanlib._errors import InputError
from kalmanlib._input.checks import Array
from kalmanlib._output.atomic import atomic_path
from kalmanlib._statespace.matrices import deviations

# More would not fit on a page.
MAX_PANELS = 8
# Longer series are thinned for drawing; flagged points and extremes are kept.
_MAX_POINTS = 4000
# Matplotlib overflows beyond this.
_MAX_VALUE = 1e300
_BLUE, _GREY, _RED = "#1f5fa8", "#8a8a8a", "#d1452c"
# Sizes in inches; the margin holds the title, the time axis and the legend.
_WIDTH, _PANEL_HEIGHT, _MARGIN_HEIGHT = 9, 2.6, 1.5
_DOTS_PER_INCH = 130
# A legend of up to this many entries fits on one line; a longer one is set in fewer columns.
_LEGEND_COLUMNS, _LONG_LEGEND_COLUMNS = 5, 4
# From this many flagged points on, large markers would hide the series.
_MANY_MARKERS = 200
# The 97.5% quantile of the standard normal distribution.
_BAND_SDS = 1.96
# A band that is this many times wider than the estimates' range is left out. Until the first
# observation, that of a vague prior would flatten everything else.
_MAX_BAND_RATIO = 10


def check_picture_path(path: Any) -> None:
    """Refuse a file type that Matplotlib cannot write."""
    known = FigureCanvasBase.get_supported_filetypes()
    if Path(path).suffix.lower()[1:] not in known:
        raise InputError(f"cannot draw {path}: its name must end in .png, .pdf, .svg or the like")


def new_figure(height: float, path: Any) -> Figure:
    """An empty figure. Without a `path` to save it to, it belongs to pyplot."""
    options: dict[str, Any] = {"figsize": (_WIDTH, height), "layout": "constrained"}
    if path is None:
        from matplotlib import pyplot

        return pyplot.figure(**options)
    check_picture_path(path)
    return Figure(**options)


def new_panels(labels: list[str], path: Any) -> tuple[Figure, list[Axes]]:
    """A panel for each label."""
    figure = new_figure(_MARGIN_HEIGHT + _PANEL_HEIGHT * len(labels), path)
    panels = list(figure.subplots(len(labels), sharex=True, squeeze=False)[:, 0])
    for panel, label in zip(panels, labels, strict=True):
        panel.set_ylabel(label, parse_math=False)
        panel.spines[["top", "right"]].set_visible(False)
    return figure, panels


def finish(figure: Figure, times: Any, index: Any, title: str | None, path: Any) -> Figure:
    """Label the time axis, add the title and the legend, and save if there is a `path`."""
    axes = figure.axes
    axes[-1].set_xlabel(str(getattr(index, "name", None) or "t"), parse_math=False)
    if times.dtype.kind == "M":
        axes[-1].xaxis.set_major_formatter(ConciseDateFormatter(axes[-1].xaxis.get_major_locator()))
    if title:
        axes[0].set_title(title, parse_math=False, loc="left")
    drawn = sorted((line for panel in axes for line in panel.lines), key=Artist.get_zorder)
    lines = {line.get_label(): line for line in drawn}
    columns = _LEGEND_COLUMNS if len(lines) <= _LEGEND_COLUMNS else _LONG_LEGEND_COLUMNS
    figure.legend(
        handles=[*lines.values()], loc="outside lower center", ncols=columns, frameon=False
    )
    return saved(figure, path)


def saved(figure: Figure, path: Any) -> Figure:
    """The figure, once it has been written to `path`, if there is one."""
    if path is not None:
        with atomic_path(path) as scratch:
            figure.savefig(scratch, dpi=_DOTS_PER_INCH)
    return figure


def variable_names(given: list[str] | None, count: int) -> list[str]:
    """The names of a pandas input's columns, or else y1, y2 and so on."""
    return given or (["y"] if count == 1 else [f"y{k + 1}" for k in range(count)])


def margins(cov: Array) -> Array:
    """Half the width of each variable's 95% band."""
    return _BAND_SDS * deviations(cov)


def draw_observed(
    panel: Axes, times: Any, y: Array, ordinary: Array, flagged: Any = False, mark: str = "flagged"
) -> Any:
    """Draw one variable at the scale of its `ordinary` values; return the rows that were drawn."""
    low, high = _axis_limits(ordinary)
    above, below = y > high, y < low
    y = np.clip(y, low, high)
    shown = thinned(y)
    panel.plot(times[shown], y[shown], ".-", color=_GREY, lw=0.6, ms=3, label="observed")
    for marked, marker, label in (
        (flagged & ~above & ~below, "o", mark),
        (above, "^", "off the scale"),
        (below, "v", "off the scale"),
    ):
        if len(rows := np.flatnonzero(marked)):
            rows = rows[thinned(y[rows])]
            size = 8 if len(rows) < _MANY_MARKERS else 3
            style: Any = {"mfc": "none", "mec": _RED, "mew": 1.4, "ms": size}
            panel.plot(times[rows], y[rows], marker, label=label, zorder=3, **style)
    return shown


def _axis_limits(ordinary: Array) -> tuple[float, float]:
    """The range of the ordinary values, tripled. An outlier beyond it would flatten the rest."""
    ordinary = np.clip(ordinary, -_MAX_VALUE, _MAX_VALUE)
    low, high = np.nanmin(ordinary), np.nanmax(ordinary)
    room = (high - low) or _MAX_VALUE
    return max(low - room, -_MAX_VALUE), min(high + room, _MAX_VALUE)


def draw_band(
    panel: Axes,
    times: Any,
    centre: Array,
    margin: Array,
    name: str,
    limits: tuple[float | Array, float | Array] = (-np.inf, np.inf),
) -> None:
    """Draw an estimate and its band, which stays within `limits`."""
    style = "--" if name == "forecast" else "-"
    centre = np.clip(centre, -_MAX_VALUE, _MAX_VALUE)
    panel.plot(times, centre, style, color=_BLUE, lw=1.6, label=f"{name}, with 95% band")
    margin = np.where(
        margin > _MAX_BAND_RATIO * (np.ptp(centre) + np.median(margin)), np.nan, margin
    )
    lower, upper = np.clip([centre - margin, centre + margin], *limits)
    panel.fill_between(times, lower, upper, color=_BLUE, alpha=0.15, lw=0)


def draw_interval(
    panel: Axes, times: Any, centre: Array, lower: Array, upper: Array, name: str
) -> None:
    """Draw an estimate and a band that need not be symmetric, such as one from the log scale."""
    margin = np.maximum(upper - centre, centre - lower)
    draw_band(panel, times, centre, margin, name, (lower, upper))


def thinned(y: Array) -> Any:
    """The rows to draw: all of a short series, and the extremes of each stretch of a long one."""
    if len(y) <= _MAX_POINTS:
        return np.arange(len(y))
    width = -(-2 * len(y) // _MAX_POINTS)
    blocks = np.pad(y, (0, -len(y) % width), mode="edge").reshape(-1, width)
    starts = np.arange(len(blocks)) * width
    lowest = starts + np.nan_to_num(blocks, nan=np.inf).argmin(axis=1)
    highest = starts + np.nan_to_num(blocks, nan=-np.inf).argmax(axis=1)
    return np.unique(np.minimum([lowest, highest], len(y) - 1))


def time_axis(index: Any, length: int, forecast: int) -> tuple[Any, Any]:
    """The times of the series and of the forecast, as numbers or dates."""
    if index is not None:
        from kalmanlib._input.calendar import canonical, extend_index

        whole = canonical(index.append(extend_index(index, forecast)) if forecast else index)
        if getattr(whole, "tz", None) is not None:
            whole = whole.tz_localize(None)
        times = np.asarray(whole)
        if times.dtype.kind in "iufM":
            return times[:length], times[length:]
    times = np.arange(1, length + forecast + 1)
    return times[:length], times[length:]
