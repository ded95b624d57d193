"""The picture of a particle, grid or finite-state result."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from kalmanlib._input.checks import Array
from kalmanlib._linear.forecast import Forecast, signal
from kalmanlib._linear.model import LinearModel
from kalmanlib._nonlinear.models.finite import FiniteModel
from kalmanlib._statespace import drawing

# The share of observations at either end that may fall outside a panel's range.
_TAIL_SHARE = 0.02


def plot_moments(result: Any, path: Any, title: str | None, ahead: Forecast | None) -> Figure:
    """Draw a panel for each observed variable and each state, with 95% bands."""
    model = result.model
    length, n = result.mean.shape
    y = np.empty((length, 0)) if result._y is None else result._y
    times, future = drawing.time_axis(result.index, length, len(ahead.mean) if ahead else 0)
    kind = "filtered" if getattr(result, "filtered", None) is None else "smoothed"
    # Observed variables and states each get at least half of the panels, if they need them.
    observed = min(y.shape[1], max(drawing.MAX_PANELS // 2, drawing.MAX_PANELS - n))
    states = ["state"] if n == 1 else [f"state {i + 1}" for i in range(n)]
    names = drawing.variable_names(result._names, y.shape[1])[:observed] + states
    figure, panels = drawing.new_panels(names[: drawing.MAX_PANELS], path)

    for k, panel in enumerate(panels[:observed]):
        shown = drawing.draw_observed(panel, times, y[:, k], _bulk(y[:, k]))
        if isinstance(model, LinearModel):
            centre, cov = signal(model, 0, result.mean, result.cov)
            margin = drawing.margins(cov)
            drawing.draw_band(panel, times[shown], centre[shown, k], margin[shown, k], kind)
        if ahead is not None:
            margin = drawing.margins(ahead.obs_cov)
            drawing.draw_band(panel, future, ahead.obs_mean[:, k], margin[:, k], "forecast")

    for i, panel in enumerate(panels[observed:]):
        possible = model.states[:, i] if isinstance(model, FiniteModel) else [-np.inf, np.inf]
        limits = np.min(possible), np.max(possible)
        shown = drawing.thinned(result.mean[:, i])
        margin = drawing.margins(result.cov[shown])
        drawing.draw_band(panel, times[shown], result.mean[shown, i], margin[:, i], kind, limits)
        if ahead is not None:
            margin = drawing.margins(ahead.cov)
            drawing.draw_band(panel, future, ahead.mean[:, i], margin[:, i], "forecast", limits)

    if len(panels) < y.shape[1] + n:
        title = f"{title or ''} ({len(panels)} of {y.shape[1] + n} variables and states)".strip()
    return drawing.finish(figure, times, result.index, title, path)


def _bulk(y: Array) -> Array:
    """Two quantiles of y that leave out its outliers, since these filters flag none."""
    seen = y[~np.isnan(y)]
    if not len(seen):
        return np.zeros(1)
    low = np.quantile(seen, _TAIL_SHARE, method="higher")
    high = np.quantile(seen, 1 - _TAIL_SHARE, method="lower")
    return np.array([low, high])
