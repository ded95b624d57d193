"""The picture of a filter's or smoother's result."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.dates import ConciseDateFormatter
from matplotlib.figure import Figure

from kalmanlib._atomic import atomic_path
from kalmanlib._checks import Array, as_count
from kalmanlib._errors import InputError
from kalmanlib._linear.forecast import signal
from kalmanlib._matrices import deviations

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


def plot_estimates(result: Any, path: Any, title: str | None, forecast: int) -> Figure:
    """See `FilterResult.plot`."""
    forecast = as_count("forecast", forecast, at_least=0)
    m = result.model.obs_dim
    panels = min(m, MAX_PANELS)
    options: dict[str, Any] = {"figsize": (9, 1.5 + 2.6 * panels), "layout": "constrained"}
    if path is None:
        from matplotlib import pyplot

        figure = pyplot.figure(**options)
    else:
        check_picture_path(path)
        figure = Figure(**options)
    axes = figure.subplots(panels, sharex=True, squeeze=False)[:, 0]
    times, future = _time_axis(result.index, len(result.mean), forecast)
    centre, cov = signal(result.model, 0, result.mean, result.cov)
    margin = 1.96 * deviations(cov)
    ahead = result.forecast(forecast) if forecast else None
    names = result._names or (["y"] if m == 1 else [f"y{k + 1}" for k in range(m)])
    kind = "smoothed" if hasattr(result, "filtered") else "filtered"
    surprises = np.abs(getattr(result, "filtered", result)._surprises())  # type: ignore[union-attr]
    # A flag belongs to the row; it is drawn for the variables that caused it.
    blamed = result.flagged[:, None] & (
        surprises >= np.minimum(surprises.max(1, keepdims=True), 2.5)
    )
    for k, panel in enumerate(axes):
        low, high = _view(result._y[0, :, k], centre[:, k], blamed[:, k])
        y = np.clip(result._y[0, :, k], low, high)
        shown = _thinned(y)
        panel.plot(times[shown], y[shown], ".-", color=_GREY, lw=0.6, ms=3, label="observed")
        _band(panel, times[shown], centre[shown, k], margin[shown, k], kind, "-")
        if ahead is not None:
            spread = 1.96 * deviations(ahead.obs_cov)[:, k]
            _band(panel, future, ahead.obs_mean[:, k], spread, "forecast", "--")
        above, below = result._y[0, :, k] > high, result._y[0, :, k] < low
        for marked, marker, label in (
            (blamed[:, k] & ~above & ~below, "o", "flagged"),
            (above, "^", "off the scale"),
            (below, "v", "off the scale"),
        ):
            if len(rows := np.flatnonzero(marked)):
                rows = rows[_thinned(y[rows])]
                style = {"mfc": "none", "mec": _RED, "mew": 1.4, "ms": 8 if len(rows) < 200 else 3}
                panel.plot(times[rows], y[rows], marker, label=label, **style)
        panel.set_ylabel(names[k], parse_math=False)
        panel.spines[["top", "right"]].set_visible(False)
    axes[-1].set_xlabel(str(getattr(result.index, "name", None) or "t"), parse_math=False)
    if times.dtype.kind == "M":
        axes[-1].xaxis.set_major_formatter(ConciseDateFormatter(axes[-1].xaxis.get_major_locator()))
    if panels < m:
        title = f"{title or ''} (the first {panels} of {m} variables)".strip()
    if title:
        axes[0].set_title(title, parse_math=False, loc="left")
    lines = {line.get_label(): line for panel in axes for line in panel.lines}
    figure.legend(handles=list(lines.values()), loc="outside lower center", ncols=5, frameon=False)
    if path is not None:
        with atomic_path(path) as scratch:
            figure.savefig(scratch, dpi=130)
    return figure


def _view(y: Array, centre: Array, flagged: Array) -> tuple[float, float]:
    """Limits for the points, so that a wild one does not flatten the rest."""
    ordinary = np.clip(np.concatenate([y[~flagged], centre]), -_FAR, _FAR)
    low, high = np.nanmin(ordinary), np.nanmax(ordinary)
    room = (high - low) or _FAR
    return max(low - room, -_FAR), min(high + room, _FAR)


def _band(panel: Axes, times: Any, centre: Array, margin: Array, name: str, style: str) -> None:
    centre = np.clip(centre, -_FAR, _FAR)
    panel.plot(times, centre, style, color=_BLUE, lw=1.6, label=f"{name}, with 95% band")
    # Until the first observation, a vague prior's band would flatten everything else.
    margin = np.where(margin > 10 * (np.ptp(centre) + np.median(margin)), np.nan, margin)
    panel.fill_between(times, centre - margin, centre + margin, color=_BLUE, alpha=0.15, lw=0)


def _thinned(y: Array) -> Any:
    if len(y) <= _MAX_POINTS:
        return np.arange(len(y))
    width = -(-2 * len(y) // _MAX_POINTS)
    blocks = np.pad(y, (0, -len(y) % width), mode="edge").reshape(-1, width)
    starts = np.arange(len(blocks)) * width
    lowest = starts + np.nan_to_num(blocks, nan=np.inf).argmin(axis=1)
    highest = starts + np.nan_to_num(blocks, nan=-np.inf).argmax(axis=1)
    return np.unique(np.minimum([lowest, highest], len(y) - 1))


def _time_axis(index: Any, length: int, forecast: int) -> tuple[Any, Any]:
    if index is not None:
        from kalmanlib._calendar import extend_index

        whole = index.append(extend_index(index, forecast)) if forecast else index
        if hasattr(whole, "to_timestamp"):
            whole = whole.to_timestamp()
        if getattr(whole, "tz", None) is not None:
            whole = whole.tz_localize(None)
        times = np.asarray(whole)
        if times.dtype.kind in "iufM":
            return times[:length], times[length:]
    times = np.arange(1, length + forecast + 1)
    return times[:length], times[length:]
