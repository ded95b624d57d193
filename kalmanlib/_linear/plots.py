"""The picture of a linear filter's or smoother's result."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from kalmanlib._linear.forecast import Forecast
from kalmanlib._statespace import drawing

# An innovation of this many standard deviations is marked in a flagged row: Hampel's first corner.
_LARGE_INNOVATION = 2.5


def plot_estimates(result: Any, path: Any, title: str | None, ahead: Forecast | None) -> Figure:
    """See `FilterResult.plot`."""
    m, steps = result.model.obs_dim, len(ahead.mean) if ahead else 0
    times, future = drawing.time_axis(result.index, len(result.mean), steps)
    centre, cov = result._signal()
    margin = drawing.margins(cov)
    kind = "smoothed" if hasattr(result, "filtered") else "filtered"
    marked = _marked_readings(result)
    names = drawing.variable_names(result._names, m)[: drawing.MAX_PANELS]
    figure, panels = drawing.new_panels(names, path)
    for k, panel in enumerate(panels):
        y, flagged = result._y[0, :, k], marked[:, k]
        shown = drawing.draw_observed(panel, times, y, np.r_[y[~flagged], centre[:, k]], flagged)
        known = np.where(np.isinf(margin[:, k]), np.nan, centre[:, k])
        drawing.draw_band(panel, times[shown], known[shown], margin[shown, k], kind)
        if ahead is not None:
            spread = drawing.margins(ahead.obs_cov)[:, k]
            drawing.draw_band(panel, future, ahead.obs_mean[:, k], spread, "forecast")
    if len(panels) < m:
        title = f"{title or ''} (the first {len(panels)} of {m} variables)".strip()
    return drawing.finish(figure, times, result.index, title, path)


def _marked_readings(result: Any) -> Any:
    """(T, m): the readings that caused a flag, which itself belongs to the whole row."""
    if result.sensor_outlier_probability is not None:
        return result.sensor_outlier_probability > 0.5
    sizes = np.abs(getattr(result, "filtered", result)._standardised_innovations())
    threshold = np.minimum(sizes.max(axis=1, keepdims=True), _LARGE_INNOVATION)
    return result.flagged[:, None] & (sizes >= threshold)
