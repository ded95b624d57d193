"""The picture of a linear filter's or smoother's result."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from kalmanlib._linear.forecast import Forecast
from kalmanlib._output import drawing


def plot_estimates(result: Any, path: Any, title: str | None, ahead: Forecast | None) -> Figure:
    """See `FilterResult.plot`."""
    m, steps = result.model.obs_dim, len(ahead.mean) if ahead else 0
    times, future = drawing.time_axis(result.index, len(result.mean), steps)
    centre, cov = result._signal()
    margin = drawing.margins(cov)
    kind = "smoothed" if hasattr(result, "filtered") else "filtered"
    surprises = np.abs(getattr(result, "filtered", result)._surprises())
    # A flag belongs to the row; it is drawn for the variables that caused it.
    blamed = result.flagged[:, None] & (
        surprises >= np.minimum(surprises.max(1, keepdims=True), 2.5)
    )
    if result.sensor_outlier_probability is not None:
        blamed = result.sensor_outlier_probability > 0.5
    names = drawing.variable_names(result._names, m)[: drawing.MAX_PANELS]
    figure, panels = drawing.new_panels(names, path)
    for k, panel in enumerate(panels):
        y, flagged = result._y[0, :, k], blamed[:, k]
        shown = drawing.draw_observed(panel, times, y, np.r_[y[~flagged], centre[:, k]], flagged)
        known = np.where(np.isinf(margin[:, k]), np.nan, centre[:, k])
        drawing.draw_band(panel, times[shown], known[shown], margin[shown, k], kind)
        if ahead is not None:
            spread = drawing.margins(ahead.obs_cov)[:, k]
            drawing.draw_band(panel, future, ahead.obs_mean[:, k], spread, "forecast")
    if len(panels) < m:
        title = f"{title or ''} (the first {len(panels)} of {m} variables)".strip()
    return drawing.finish(figure, times, result.index, title, path)
