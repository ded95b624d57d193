"""The pictures of a fit: its signal in the data's units, and its residuals."""

from statistics import NormalDist
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import ConciseDateFormatter
from matplotlib.figure import Figure

from kalmanlib._estimation.data import Data
from kalmanlib._estimation.interventions import Interventions
from kalmanlib._estimation.residual_tests import autocorrelations
from kalmanlib._input.checks import Array
from kalmanlib._linear.forecast import Forecast
from kalmanlib._statespace import drawing

# Residuals beyond this many deviations are drawn at the edge, and count as no more.
_EDGE = 6.0
_MAX_LAGS, _MAX_QUANTILES = 40, 500
_OUTLIER_COLOUR = "#d1452c"
_LINE_STYLES: dict[str, dict[str, Any]] = {
    "shift": {"color": "#2a8a4a", "linestyle": "--"},
    "pulse": {"color": "#c77c0e", "linestyle": ":"},
    "slope": {"color": "#7d4fa8", "linestyle": "-."},
}


def plot_series(series: Any, path: Any, title: str | None, ahead: Forecast | None) -> Figure:
    """See `FittedSeries.plot`."""
    data, found = series._data, series._fit._interventions
    if not data.log and not data.regressors and data.times is None and found is None:
        return series.states.plot(path, title=title, forecast=len(ahead.mean) if ahead else 0)
    figure, times = _draw_series(series, path, ahead)
    if found is not None:
        _mark_interventions(figure.axes[0], times, data.observed[:, 0], found)
    return drawing.finish(figure, times, data.index, title, path)


def _mark_interventions(panel: Axes, times: Any, y: Array, found: Interventions) -> None:
    """A cross on each outlier, and a vertical line where any other kind begins."""
    positions, kinds = np.array(found.positions, dtype=int), np.array(found.kinds)
    is_shown = positions < len(y)
    if len(rows := positions[is_shown & (kinds == "outlier")]):
        panel.plot(times[rows], y[rows], "x", color=_OUTLIER_COLOUR, label="outlier", zorder=3)
    for kind, style in _LINE_STYLES.items():
        for row in positions[is_shown & (kinds == kind)]:
            panel.axvline(times[row], lw=1.2, label=kind, zorder=2.5, **style)


def _draw_series(series: Any, path: Any, ahead: Forecast | None) -> tuple[Figure, Any]:
    """A figure of one variable with its signal, yet to be finished, and the times on its axis."""
    data, states = series._data, series.states
    length, steps = len(data.observed), 0 if ahead is None else len(ahead.obs_mean)
    times, future = drawing.time_axis(data.index, length, steps)
    if ahead is not None and data.times is not None:
        future = drawing.time_axis(ahead.to_frame().index, steps, 0)[0]
    figure, (panel,) = drawing.new_panels(drawing.variable_names(data.names, 1), path)

    y, centre = data.observed[:, 0], series.signal
    ordinary = np.r_[y[~states.flagged], centre]
    shown = drawing.draw_observed(panel, times, y, ordinary, states.flagged, "flagged")
    kind = "smoothed" if hasattr(states, "filtered") else "filtered"
    lower, upper = series.interval()
    drawing.draw_interval(panel, times[shown], centre[shown], lower[shown], upper[shown], kind)
    if ahead is not None:
        lower, upper = (each[:, 0] for each in ahead.interval())
        drawing.draw_interval(panel, future, ahead.obs_mean[:, 0], lower, upper, "forecast")
    return figure, times


def plot_diagnostics(residuals: Array, data: Data, path: Any, title: str | None) -> Figure:
    """See `Fit.plot_diagnostics`."""
    figure = drawing.new_figure(6.5, path)
    course, histogram, quantiles, correlations = figure.subplots(2, 2).ravel()
    times = drawing.time_axis(data.index, len(residuals), 0)[0]
    columns = np.clip(residuals.reshape(len(residuals), -1), -_EDGE, _EDGE).T
    for k, name in enumerate(
        drawing.variable_names(data.names, len(columns))[: drawing.MAX_PANELS]
    ):
        style: dict[str, Any] = {"color": f"C{k}", "label": name}
        column, shown = columns[k], drawing.thinned(columns[k])
        course.plot(times[shown], column[shown], ".-", lw=0.5, ms=3, **style)
        if len(values := np.sort(column[~np.isnan(column)])):
            bins = np.linspace(-_EDGE, _EDGE, 25 if len(values) < 500 else 61).tolist()
            histogram.hist(values, bins, density=True, alpha=0.6, **style)
            _draw_quantiles(quantiles, values, style)
            _draw_correlations(correlations, column, style)
    grid = np.linspace(-_EDGE, _EDGE, 200)
    histogram.plot(grid, [NormalDist().pdf(value) for value in grid], "k", lw=1)
    quantiles.axline((0, 0), slope=1, color="k", lw=1)
    course.axhspan(-1.96, 1.96, color="k", alpha=0.08, lw=0)
    if times.dtype.kind == "M":
        course.xaxis.set_major_formatter(ConciseDateFormatter(course.xaxis.get_major_locator()))
    cut = f", cut off at ±{_EDGE:g}" if (np.abs(columns) == _EDGE).any() else ""
    for panel, heading, label in (
        (course, f"Standardised residuals{cut}", getattr(data.index, "name", None) or "t"),
        (histogram, "Histogram and normal density", "residual"),
        (quantiles, "Sorted residuals", "normal quantile"),
        (correlations, "Autocorrelations, with 95% band", "lag in rows"),
    ):
        panel.set_title(heading, loc="left")
        panel.set_xlabel(str(label), parse_math=False)
        panel.spines[["top", "right"]].set_visible(False)
    if len(columns) > 1:
        for text in course.legend(frameon=False).get_texts():
            text.set_parse_math(False)
    if title:
        figure.suptitle(title, parse_math=False)
    return drawing.saved(figure, path)


def _draw_quantiles(panel: Axes, values: Array, style: dict[str, Any]) -> None:
    count = len(values)
    # A long series is thinned in the middle, not in the tails.
    low = np.geomspace(1, count, min(count, _MAX_QUANTILES)).astype(int) - 1
    ranks = np.unique([low, count - 1 - low]) if count > _MAX_QUANTILES else np.arange(count)
    normal = [NormalDist().inv_cdf((rank + 0.5) / count) for rank in ranks]
    panel.plot(normal, values[ranks], ".", ms=4, **style)


def _draw_correlations(panel: Axes, column: Array, style: dict[str, Any]) -> None:
    count = int(np.count_nonzero(~np.isnan(column)))
    lags = np.arange(1, min(_MAX_LAGS, max(count // 4, 1)) + 1)
    values = autocorrelations(column, len(lags))
    panel.vlines(lags, 0, values, **style)
    panel.plot(lags, values, ".", **style)
    panel.axhspan(-1.96 / count**0.5, 1.96 / count**0.5, color="k", alpha=0.08, lw=0)
    panel.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
