"""`analyze` and what it returns."""

import html
import io
from base64 import b64encode
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from kalmanlib._analysis import storage
from kalmanlib._analysis.forecasting.forecast import Forecaster
from kalmanlib._analysis.forecasting.mixture import Units
from kalmanlib._analysis.model import Model
from kalmanlib._analysis.options import AS_ASKED, options_of
from kalmanlib._analysis.procedure import Outcome, outcome_of
from kalmanlib._analysis.report.cautions import Cautions, on_forecast
from kalmanlib._analysis.report.events import ListedEvent
from kalmanlib._analysis.report.findings import Findings
from kalmanlib._analysis.report.summary import Summary
from kalmanlib._analysis.search.sample import LEAST_VALUES
from kalmanlib._analysis.search.selection import STAGES
from kalmanlib._analysis.timeline import Timeline, lay_out
from kalmanlib._errors import ConvergenceWarning, InputError, silenced, warn
from kalmanlib._estimation.fitted import Fit, FittedSeries
from kalmanlib._input.calendar import SpacingWarning
from kalmanlib._input.checks import Array, as_count, normal_quantile, set_fields
from kalmanlib._linear.engine.runner import general_kernels
from kalmanlib._linear.forecast import Forecast
from kalmanlib._output.progress import progress_bar

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The limits of each step are quantiles of a mixture, so a million steps would take minutes.
MAX_FORECAST_STEPS = 100_000

# `cautions` looks at a forecast of half the length of the series, and at most this.
_CHECKED_STEPS = 60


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

    One penalised likelihood chooses the seasons, the trend, the noise and the events of a
    structural model, which is then checked. What is left at None is chosen, and the printed result
    says how.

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

    Returns
    -------
    Analysis
        Read its `cautions` before you rely on its events.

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


@general_kernels()
def analyze_timeline(
    timeline: Timeline, trend: bool | None, period: Any, log: bool | None, progress: bool
) -> "Analysis":
    """`analyze`, once the series has been laid out."""
    data = timeline.data
    if (count := np.count_nonzero(data.seen)) < LEAST_VALUES:
        raise InputError(f"y must have at least {LEAST_VALUES} values to analyze, got {count}")
    with (
        progress_bar(len(STAGES), None, progress, logged=True) as advance,
        silenced(SpacingWarning),
    ):
        outcome = outcome_of(timeline, options_of(timeline, trend, period, log), advance)
    if not outcome.fit.converged:
        warn("the fit did not converge; the findings rest on rough estimates", ConvergenceWarning)
    return Analysis(outcome)


@dataclass(frozen=True, eq=False, repr=False)
class Analysis:
    """What `analyze` found. Print it for a summary in words.

    Positions count the rows of y from 0, and arrays have one value for each of those rows.
    """

    _outcome: Outcome

    def __getstate__(self) -> dict[str, Any]:
        return storage.stored(self._outcome)

    def __setstate__(self, saved: dict[str, Any]) -> None:
        set_fields(self, _outcome=storage.restored(saved))

    @property
    def _timeline(self) -> Timeline:
        return self._outcome.timeline

    @property
    def _model(self) -> Model:
        return self._outcome.model

    @property
    def _findings(self) -> Findings:
        return self._outcome.findings

    def __repr__(self) -> str:
        counts = f"{len(self.shifts)} shift(s), {len(self.outliers)} outlier(s)"
        return f"<Analysis of {len(self.signal)} rows: {counts}>"

    def __str__(self) -> str:
        return "\n".join(self._lines(self.cautions))

    def _lines(self, cautions: list[str]) -> list[str]:
        """The summary with these `cautions`, which begin with those of the failed checks."""
        summary = Summary(self._timeline, self._model, self._findings.events, self._outcome.reasons)
        verdict = self._outcome.verdict
        failed = len(verdict.failures)
        return list(summary.lines(cautions[:failed], cautions[failed:], bool(verdict.misfit)))

    def _repr_html_(self) -> str:
        from kalmanlib._analysis.report.plots import plot_analysis

        picture = io.BytesIO()
        plot_analysis(self, None, None, "unsaved.png", False).savefig(
            picture, format="png", dpi=100
        )
        source = f"data:image/png;base64,{b64encode(picture.getvalue()).decode()}"
        return (
            f'<pre style="white-space: pre-wrap">{html.escape(str(self))}</pre>'
            f'<img src="{source}" alt="The series, its signal and its events">'
        )

    @property
    def fit(self) -> Fit:
        """The chosen model, with its seasons and lasting events as offsets, and a robust `rule`."""
        return self._outcome.fit

    @property
    def signal(self) -> Array:
        """y without its noise and its outliers. On the log scale it is the median."""
        return self._limit(0)[self._timeline.rows]

    @property
    def cleaned(self) -> Array:
        """y with its outliers and gaps replaced by the signal. An undecided row is kept."""
        return self._filled(self.signal)

    def _filled(self, signal: Array) -> Array:
        y = self._observed
        y[self.outliers] = np.nan
        return np.where(np.isnan(y), signal, y)

    @property
    def outliers(self) -> Array:
        """The positions of the outliers, those of the bursts included."""
        return np.sort(self._positions[self._outlier_rows])

    @property
    def _outlier_rows(self) -> list[int]:
        return [event.row for event in self._findings.outliers]

    @property
    def shifts(self) -> Array:
        """The position of the first row after each shift of the level, or of a trend's slope."""
        rows = [event.row for event in self._findings.events if event.kind == "shift"]
        return np.sort(self._positions[rows])

    @property
    def cautions(self) -> list[str]:
        """Sentences on where the model does not describe this series, and what may help."""
        return list(self._cautions)

    @cached_property
    def _cautions(self) -> tuple[str, ...]:
        cautions = Cautions(self._timeline, self._model, self._findings)
        verdict = self._outcome.verdict
        found = [
            *verdict.failures,
            *cautions.on_length("season" in self._fixed),
            *cautions.on_convergence(self.fit.converged),
            *cautions.on_regressors(),
            *cautions.on_frequent_events(),
            *cautions.on_passing_shifts(),
            *cautions.on_recurring_events(),
            *verdict.remarks,
            *cautions.on_medians(),
        ]
        if self._model.has_trend and not self._timeline.data.regressors:
            ahead = self.forecast(min(len(self._timeline.rows) // 2, _CHECKED_STEPS))
            found += on_forecast(self.cleaned, ahead.obs_mean[:, 0])
        return tuple(found)

    @property
    def _fixed(self) -> frozenset[str]:
        """Which of "trend", "season" and "log" the user has given."""
        return frozenset(
            name for name, reason in self._outcome.reasons.items() if reason == AS_ASKED
        )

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

    def _in_units(self, values: Array) -> Array:
        """From the model's scale to that of y."""
        if not self._model.log:
            return values
        return Units.of_logs(np.log(self._timeline.data.observed)).values(values)

    def _limit(self, deviations: float) -> Array:
        """The signal plus so many standard errors, for each row of the timeline."""
        values = self._in_units(self._findings.signal + deviations * self._findings.deviation)
        return values.clip(0) if np.nanmin(self._timeline.data.observed) >= 0 else values

    def events(self) -> pd.DataFrame:
        """A row for each event, under the label that its first row has in y, in the order of time.

        Returns
        -------
        DataFrame
            ``position`` in y; ``kind``, which is "shift", "outlier", "burst", "pulse", "noise",
            "pattern", "wandering" or "undecided"; ``probability``; the ``observed`` value; the
            one ``expected`` without the event; ``size``; ``slope_change``, if the slope changes;
            the size's 95% limits ``lower`` and ``upper``; and the label and the position of the
            event's ``last`` row. The manual says what the size is for each kind.
        """
        return self._as_table(self._findings.events)

    def _as_table(self, events: list[ListedEvent]) -> pd.DataFrame:
        own = pd.DataFrame(events, columns=ListedEvent._fields)
        first, last = (self._positions[own[name].to_numpy(int)] for name in ("row", "last"))
        size, margin = own["size"].to_numpy(float), own["margin"].to_numpy(float)
        columns = {
            "position": first,
            "kind": own["kind"].to_numpy(),
            "probability": own["probability"].to_numpy(float),
            "observed": self._observed[first],
            "expected": own["expected"].to_numpy(float),
            "size": size,
            "slope_change": own["slope_change"].to_numpy(float),
            "lower": size - margin,
            "upper": size + margin,
            "last": self._labels[last],
            "last_position": last,
        }
        return pd.DataFrame(columns).set_axis(self._labels[first])

    def to_frame(self, level: float = 0.95, *, mean: bool = False) -> pd.DataFrame:
        """A table with a row for each row of y.

        Parameters
        ----------
        level : float
            That of the signal's limits.
        mean : bool
            On the log scale, give the mean in place of the median, so that totals are right.

        Returns
        -------
        DataFrame
            ``observed``, ``signal``, its ``lower`` and ``upper`` limits, ``cleaned``, and whether
            the row is an ``outlier`` or the first after a ``shift``.
        """
        z = normal_quantile(level)
        factor, rows = 1.0, self._timeline.rows
        if mean and self._model.log:  # Duan's smearing estimate
            factor = float(
                np.exp(self._findings.log_residuals(self._timeline, self._findings.signal)).mean()
            )
        lower, signal, upper = (factor * self._limit(side)[rows] for side in (-z, 0, z))
        columns = {"observed": self._observed, "signal": signal, "lower": lower}
        columns |= {"upper": upper, "cleaned": self._filled(signal)}
        for name, positions in (("outlier", self.outliers), ("shift", self.shifts)):
            columns[name] = np.isin(np.arange(len(lower)), positions)
        return pd.DataFrame(columns, self._labels)

    def components(self) -> pd.DataFrame:
        """The parts of y, in its units. On the log scale, each is what it adds to those before it.

        Returns
        -------
        DataFrame
            ``trend``; as far as the model has them, ``season_P`` for each period P, ``calendar``,
            ``regressors``, ``pulses`` and ``autoregression``; ``outliers``; and ``remainder``,
            which is NaN at a gap. The columns add up to y.
        """
        columns = {name: part[self._timeline.rows] for name, part in self._components().items()}
        return pd.DataFrame(columns, self._labels)

    def _components(self) -> dict[str, Array]:
        parts, signal = self._findings.parts, self._limit(0)
        totals = self._in_units(np.cumsum(list(parts.values()), axis=0))
        parts = dict(zip(parts, np.diff(totals, axis=0, prepend=0), strict=True))
        parts["trend"] += signal - totals[-1]  # where the signal is held at 0
        rest = self._timeline.data.observed[:, 0] - signal
        is_outlier = np.isin(np.arange(len(rest)), self._outlier_rows)
        return parts | {
            "outliers": np.where(is_outlier, rest, 0),
            "remainder": np.where(is_outlier, 0, rest),
        }

    def forecast(
        self,
        steps: int | None = None,
        *,
        exog: ArrayLike | None = None,
        times: ArrayLike | None = None,
        mean: bool = False,
    ) -> Forecast:
        """Predict the next rows from an average of structural models, assuming no further shift.

        Parameters
        ----------
        steps, exog, times : int and array_like, optional
            As in `FittedSeries.forecast`.
        mean : bool
            On the log scale, give the mean in place of the median, so that totals are right.

        Returns
        -------
        Forecast
            If the last rows could be outliers or the start of a shift, its interval covers both
            cases. Its states are those of `fit`'s model alone.
        """
        if steps is not None:
            as_count("steps", steps, at_most=MAX_FORECAST_STEPS)
        data = replace(self._timeline.data, log=self._model.log)
        forecaster = Forecaster(self._timeline, self._model, self._findings, self._fixed)
        with silenced(SpacingWarning), general_kernels():
            series = FittedSeries(self._outcome.smoothed, self.fit, data)
            return forecaster.forecast(series.forecast(steps, exog=exog, times=times), exog, mean)

    def plot(
        self,
        path: Any = None,
        *,
        title: str | None = None,
        forecast: int | Forecast = 0,
        components: bool = False,
    ) -> "Figure":
        """Draw the series, its signal with a 95% band, and the events.

        Parameters
        ----------
        path : path, optional
            Where to save the picture. Without one, it is a pyplot figure.
        title : str, optional
            The picture's heading.
        forecast : int or Forecast
            A number of steps to append, or what the method `forecast` returned.
        components : bool
            Add a panel for each column of `components`.

        Returns
        -------
        matplotlib.figure.Figure
            The picture.
        """
        from kalmanlib._analysis.report.plots import plot_analysis
        from kalmanlib._statespace.drawing import saved

        if not isinstance(forecast, Forecast):
            forecast = self.forecast(forecast) if forecast else None  # type: ignore[assignment]
        return saved(plot_analysis(self, forecast, title, path, components), path)
