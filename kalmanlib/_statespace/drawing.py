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

MAX_PANELS = 8
# Longer series are thinned for drawing; flagged points and extremes are kept.
_MAX_POINTS = 4000
# Matplotlib overflows beyond this.
_FAR = 1e300
_BLUE, _GREY, _RED = "#1f5fa8", "#8a8a8a", "#d1452c"


def check_picture_path(path: Any) -> None:
    """Refuse a file type that Matplotlib cannot write."""
    known = FigureCanvasBase.get_supported_filetypes()
    if Path(path).suffix.lower()[1:] not in known:
        raise InputError(f"cannot draw {path}: its name must end in .png, .pdf, .svg or the like")


def new_figure(height: float, path: Any) -> Figure:
    """Without a `path` to save it to, the figure belongs to pyplot."""
    options: dict[str, Any] = {"figsize": (9, height), "layout": "constrained"}
    if path is None:
        from matplotlib import pyplot

        return pyplot.figure(**options)
    check_picture_path(path)
    return Figure(**options)


def new_panels(labels: list[str], path: Any) -> tuple[Figure, list[Axes]]:
    """A panel for each label."""
    figure = new_figure(1.5 + 2.6 * len(labels), path)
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
    columns = 5 if len(lines) <= 5 else 4
    figure.legend(
        handles=[*lines.values()], loc="outside lower center", ncols=columns, frameon=False
    )
    return saved(figure, path)


def saved(figure: Figure, path: Any) -> Figure:
    """The figure, once it has been written to `path`, if there is one."""
    if path is not None:
        with atomic_path(path) as scratch:
            figure.savefig(scratch, dpi=130)
    return figure


def variable_names(given: list[str] | None, count: int) -> list[str]:
    """The names of a pandas input's columns, or else y1, y2 and so on."""
    return given or (["y"] if count == 1 else [f"y{k + 1}" for k in range(count)])


def margins(cov: Array) -> Array:
    """Half the width of each variable's 95% band."""
    return 1.96 * deviations(cov)


def draw_observed(
    panel: Axes, times: Any, y: Array, ordinary: Array, flagged: Any = False, mark: str = "flagged"
) -> Any:
    """Draw one variable at the scale of its `ordinary` values; return the rows that were drawn."""
    low, high = _view(ordinary)
    above, below, y = y > high, y < low, np.clip(y, low, high)
    shown = thinned(y)
    panel.plot(times[shown], y[shown], ".-", color=_GREY, lw=0.6, ms=3, label="observed")
    for marked, marker, label in (
        (flagged & ~above & ~below, "o", mark),
        (above, "^", "off the scale"),
        (below, "v", "off the scale"),
    ):
        if len(rows := np.flatnonzero(marked)):
            rows = rows[thinned(y[rows])]
            style: Any = {"mfc": "none", "mec": _RED, "mew": 1.4, "ms": 8 if len(rows) < 200 else 3}
            panel.plot(times[rows], y[rows], marker, label=label, zorder=3, **style)
    return shown


def _view(ordinary: Array) -> tuple[float, float]:
    """Limits for the points, so that a wild one does not flatten the rest."""
    ordinary = np.clip(ordinary, -_FAR, _FAR)
    low, high = np.nanmin(ordinary), np.nanmax(ordinary)
    room = (high - low) or _FAR
    return max(low - room, -_FAR), min(high + room, _FAR)


def draw_band(
    panel: Axes,
    times: Any,
    centre: Array,
    margin: Array,
    name: str,
    limits: tuple[float, float] = (-np.inf, np.inf),
) -> None:
    """Draw an estimate and its band, which stays within `limits`."""
    style = "--" if name == "forecast" else "-"
    centre = np.clip(centre, -_FAR, _FAR)
    panel.plot(times, centre, style, color=_BLUE, lw=1.6, label=f"{name}, with 95% band")
    # Until the first observation, a vague prior's band would flatten everything else.
    margin = np.where(margin > 10 * (np.ptp(centre) + np.median(margin)), np.nan, margin)
    lower, upper = np.clip([centre - margin, centre + margin], *limits)
    panel.fill_between(times, lower, upper, color=_BLUE, alpha=0.15, lw=0)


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
