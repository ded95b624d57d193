"""The choices that the user has fixed, checked against the series."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from kalmanlib._analysis.timeline import Timeline
from kalmanlib._errors import InputError
from kalmanlib._estimation.data import as_data
from kalmanlib._estimation.regressors import require_distinct
from kalmanlib._input.checks import as_floats, as_number

AS_ASKED = "as asked"
# With fewer values than this, a period must be seen twice; otherwise once.
_FEW_VALUES = 50


class Options(NamedTuple):
    """None leaves a choice to the criterion."""

    trend: bool | None
    periods: list[float] | None
    log: bool | None
    reasons: dict[str, str]
    """Why "trend", "season" or "log" is fixed, for each that is."""


# Within this ratio of its 98% point to its 2% point, a series looks alike on both scales.
_LOG_FROM_RATIO = 1.5


def options_of(timeline: Timeline, trend: Any, period: Any, log: Any) -> Options:
    """Check the arguments of `analyze`, and fix what the series leaves no choice in."""
    data = timeline.data
    given = {"trend": trend, "season": period, "log": log}
    reasons = {name: AS_ASKED for name, value in given.items() if value is not None}
    if data.regressors:
        line = np.vander(timeline.clock.times[data.seen], 2, increasing=True)
        require_distinct(data, line if trend else line[:, :1])
        try:
            require_distinct(data, line if trend is None else line[:, :1])
        except InputError:
            trend, reasons["trend"] = False, "the regressors contain a linear trend"
    values = data.observed[data.seen, 0]
    if log:
        as_data(pd.Series(data.observed[:, 0], data.index), 1, log=True)  # names a value <= 0
    elif log is None and values.min() <= 0:
        log, reasons["log"] = False, "not all values are positive"
    elif log is None and np.divide(*np.quantile(values, [0.98, 0.02])) <= _LOG_FROM_RATIO:
        log, reasons["log"] = False, "the values vary too little for it to matter"
    return Options(
        None if trend is None else bool(trend),
        None if period is None else _periods(timeline, period),
        None if log is None else bool(log),
        reasons,
    )


def _periods(timeline: Timeline, period: Any) -> list[float]:
    given, data, clock = as_floats("period", period).ravel().tolist(), timeline.data, timeline.clock
    if not any(given):
        return []
    periods = sorted({as_number("period", value, above=0) for value in given})
    if periods[0] < 2 and data.times is None:
        raise InputError(f"period must be at least 2, got {periods[0]:g}")
    span = np.ptp(clock.times[data.seen]) + clock.usual_step
    if span < 2 * periods[-1] and np.count_nonzero(data.seen) < _FEW_VALUES:
        raise InputError(f"y must have at least two periods of {periods[-1]:g}, but spans {span:g}")
    if span < periods[-1]:
        raise InputError(f"y must cover its period of {periods[-1]:g}, but spans only {span:g}")
    return periods
