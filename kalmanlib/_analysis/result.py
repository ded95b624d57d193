"""`analyze` and what it returns."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from kalmanlib._analysis import words
from kalmanlib._analysis.choice import Choice, as_arguments, choose
from kalmanlib._analysis.events import Findings, find_events
from kalmanlib._analysis.forecast import forecast_either
from kalmanlib._analysis.timeline import Timeline, lay_out
from kalmanlib._calendar import SpacingWarning
from kalmanlib._checks import Array
from kalmanlib._errors import ConvergenceWarning, InputError, RejectionWarning, silenced, warn
from kalmanlib._estimation.fitted import Fit, FittedSeries
from kalmanlib._linear.forecast import Forecast
from kalmanlib._progress import progress_bar

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LEAST_VALUES = 8
_STAGES = 11  # at most nine fits, and the smoothing


def analyze(
    y: ArrayLike,
    *,
    trend: bool | None = None,
    period: ArrayLike | None = None,
    log: bool | None = None,
    exog: ArrayLike | None = None,
    times: ArrayLike | None = None,
    progress: bool = False,
) -> "Analysis":
    """Find the outliers and the shifts in a series, and the signal beneath them.

    It chooses a structural model, fits it with ``jumps=True``, and smooths with `Switching`.
    Whatever is left at None is chosen by AIC; print the result to see each choice.

    Parameters
    ----------
    y : (T,)
        NaN is missing. A pandas index is read: skipped times are gaps, uneven times count by
        their distance, and dates suggest the season.
    trend : bool, optional
        Whether the level has a slope.
    period : float or sequence of float, optional
        The periods of the seasons, or 0 for none. In rows, or on uneven times in their unit.
    log : bool, optional
        Whether to model the logarithm. Results are in the units of y either way.
    exog : (T,) or (T, k), optional
        Regressors.
    times : (T,), optional
        Uneven times, in place of an index.
    progress : bool
        Show a progress bar, if the work takes more than two seconds.

    Examples
    --------
    >>> import kalmanlib as kl
    >>> flow = kl.load_dataset("nile")
    >>> flow.index[kl.analyze(flow).shifts].tolist()
    [1899]
    """
    for name, value in (("trend", trend), ("log", log)):
        if value not in (None, True, False):
            raise InputError(f"{name} must be True, False or None, got {value!r}")
    return analyze_timeline(lay_out(y, exog, times), trend, period, log, progress)


def analyze_timeline(
    timeline: Timeline, trend: bool | None, period: Any, log: bool | None, progress: bool
) -> "Analysis":
    """`analyze`, once the series has been laid out."""
    if (count := np.count_nonzero(timeline.data.seen)) < _LEAST_VALUES:
        raise InputError(f"y must have at least {_LEAST_VALUES} values to analyze, got {count}")
    bar = progress_bar(_STAGES, None, progress, logged=True)
    with bar as advance, silenced(SpacingWarning), silenced(RejectionWarning):
        choice = choose(timeline, trend, period, log, lambda stage: advance(1, stage))
        if not choice.fit.converged:
            warn(
                "the fit did not converge; the findings rest on rough estimates", ConvergenceWarning
            )
        advance(1, "smoothing")
        series, regressors, uneven = as_arguments(timeline.data)
        smoothed = choice.fit.smooth(series, exog=regressors, times=uneven)
    return Analysis(timeline, choice, smoothed)


@dataclass(frozen=True, eq=False, repr=False)
class Analysis:
    """What `analyze` found. Print it for an account in words.

    Positions count the rows of y from 0, and arrays have one value for each of those rows.
    """

    _timeline: Timeline
    _choice: Choice
    _smoothed: FittedSeries

    def __repr__(self) -> str:
        counts = f"{len(self.shifts)} shift(s), {len(self.outliers)} outlier(s)"
        return f"<Analysis of {len(self.signal)} rows: {counts}>"

    def __str__(self) -> str:
        return "\n".join(words.account(self._timeline, self._choice, self.events()))

    @property
    def fit(self) -> Fit:
        """The chosen model, with its estimates and `rule`. A long series is fitted on its start."""
        return self._choice.fit

    @property
    def signal(self) -> Array:
        """y without its noise and its outliers."""
        return self._smoothed.signal[self._timeline.rows]

    @property
    def cleaned(self) -> Array:
        """y with its outliers and gaps replaced by the signal."""
        y = self._observed
        y[self.outliers] = np.nan
        return np.where(np.isnan(y), self.signal, y)

    @property
    def outliers(self) -> Array:
        """The positions of the values that are more likely outliers than not, and stand out."""
        return np.sort(self._positions[self._findings.outliers])

    @property
    def shifts(self) -> Array:
        """The position of the first row after each shift of the level, or of a trend's slope."""
        return np.sort(self._positions[[shift.row for shift in self._findings.shifts]])

    @property
    def _observed(self) -> Array:
        return self._timeline.data.observed[self._timeline.rows, 0]

    @property
    def _labels(self) -> pd.Index:
        return self._timeline.data.index if self._timeline.index is None else self._timeline.index

    @cached_property
    def _positions(self) -> Array:
        """For each row of the timeline that came from y, its position there."""
        positions = np.zeros(len(self._timeline.data.observed), dtype=int)
        positions[self._timeline.rows] = np.arange(len(self._timeline.rows))
        return positions

    @cached_property
    def _findings(self) -> Findings:
        rule: Any = self.fit.rule
        states: Any = self._smoothed.states
        return find_events(states, rule.jump_rate, self._choice.features.trend)

    def events(self) -> pd.DataFrame:
        """A row for each shift and outlier, under its label in y, in the order of time.

        The columns are the ``kind`` ("shift" or "outlier"), the ``position`` in y, the
        ``probability``, the ``observed`` value, the one ``expected`` without the event, and the
        ``size``. That is the change of the level, or for an outlier the value minus the expected
        one. Where it is mainly the slope that shifts, ``slope_change`` says by how much.

        If the last rows could still be either, a further row of the kind "undecided" marks the
        first of them, with the probability of a shift.
        """
        states, signal = self._smoothed.states, self._smoothed.signal
        y, log = self._timeline.data.observed[:, 0], self._choice.features.log
        expected = signal.copy()
        if end := self._findings.open_end:
            expected[end.row :] = self._unshifted.signal[end.row :]

        def off_course(row: int, kind: str, probability: float) -> tuple[Any, ...]:
            return row, kind, probability, expected[row], y[row] - expected[row], np.nan

        wild = states.outlier_probability
        found = [off_course(row, "outlier", wild[row]) for row in self._findings.outliers]
        for row, probability, level, slope, is_turn, settled in self._findings.shifts:
            now = signal[settled]
            size = -now * np.expm1(-level) if log else level
            turn = slope * (now if log else 1) if is_turn else np.nan
            found.append((row, "shift", probability, now - size, size, turn))
        if end:
            found.append(off_course(end.row, "undecided", end.probability))
        numbers = ["probability", "expected", "size", "slope_change"]
        table = pd.DataFrame(found, columns=["position", "kind", *numbers])
        table = table.astype(dict.fromkeys(numbers, float) | {"position": int})
        table = table.sort_values("position", kind="stable")
        rows = table["position"].to_numpy()
        table.insert(3, "observed", y[rows])
        return table.assign(position=self._positions[rows]).set_axis(
            self._labels[self._positions[rows]]
        )

    @cached_property
    def _unshifted(self) -> FittedSeries:
        """The series filtered as if its undecided rows were missing."""
        y = self._timeline.data.observed.copy()
        if end := self._findings.open_end:
            y[end.row :] = np.nan
        series, exog, times = as_arguments(replace(self._timeline.data, observed=y))
        with silenced(SpacingWarning), silenced(RejectionWarning):
            return self.fit.filter(series, exog=exog, times=times)

    def to_frame(self, level: float = 0.95) -> pd.DataFrame:
        """``observed``, ``signal``, its ``lower`` and ``upper`` limits, ``cleaned``, and whether
        the row is an ``outlier`` or the first after a ``shift``.
        """
        lower, upper = (limit[self._timeline.rows] for limit in self._smoothed.interval(level))
        columns = {"observed": self._observed, "signal": self.signal, "lower": lower}
        columns |= {"upper": upper, "cleaned": self.cleaned}
        for name, positions in (("outlier", self.outliers), ("shift", self.shifts)):
            columns[name] = np.isin(np.arange(len(lower)), positions)
        return pd.DataFrame(columns, self._labels)

    def forecast(
        self,
        steps: int | None = None,
        *,
        exog: ArrayLike | None = None,
        times: ArrayLike | None = None,
    ) -> Forecast:
        """Predict the next rows, assuming no further shift; see `FittedSeries.forecast`.

        If the last rows are undecided, the interval spans both readings of them.
        """
        future: dict[str, Any] = {"exog": exog, "times": times}
        if (end := self._findings.open_end) is None:
            return self._smoothed.forecast(steps, **future)
        unshifted, log = self._unshifted, self._choice.features.log
        y, course = self._timeline.data.observed[end.row :, 0], unshifted.signal[end.row :]
        shift = float(np.nanmean(np.log(y / course) if log else y - course))
        return forecast_either(unshifted.forecast(steps, **future), shift, end.probability, log)

    def plot(
        self, path: Any = None, *, title: str | None = None, forecast: int | Forecast = 0
    ) -> "Figure":
        """Draw the series, its signal with a 95% band, the shifts and the outliers.

        With a `path` the picture is saved there; without, it is a pyplot figure. `forecast` is
        a number of steps to append, or what the method `forecast` returned.
        """
        from kalmanlib._analysis.plots import plot_analysis

        if not isinstance(forecast, Forecast):
            forecast = self.forecast(forecast) if forecast else None  # type: ignore[assignment]
        events = self.events()
        rows = self._timeline.rows[events["position"].to_numpy()]
        return plot_analysis(self._smoothed, events.assign(row=rows), forecast, title, path)
