"""`analyze` and what it returns."""

import html
import io
from base64 import b64encode
from dataclasses import dataclass, replace
from functools import cached_property
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from kalmanlib._analysis import words
from kalmanlib._analysis.checks import Evidence, cautions_of, far_forecast
from kalmanlib._analysis.choice import Choice
from kalmanlib._analysis.events import Verdicts
from kalmanlib._analysis.fitting import ROUNDS, fit_series
from kalmanlib._analysis.forecast import forecast_of
from kalmanlib._analysis.model import PartedFit
from kalmanlib._analysis.story import Event, each_outlier, events_of
from kalmanlib._analysis.timeline import Timeline, lay_out
from kalmanlib._errors import ConvergenceWarning, InputError, silenced, warn
from kalmanlib._estimation.data import as_data
from kalmanlib._estimation.fitted import Fit, FittedSeries
from kalmanlib._input.calendar import SpacingWarning
from kalmanlib._input.checks import Array, as_count, as_number, set_fields
from kalmanlib._linear.engine.runner import general_kernels
from kalmanlib._linear.forecast import Forecast
from kalmanlib._output.progress import progress_bar
from kalmanlib._statespace.interface import UPGRADES

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The limits of each step are quantiles of a mixture, so a million steps would take minutes.
MAX_FORECAST_STEPS = 100_000

_LEAST_VALUES = 8
# `cautions` looks at a forecast of a quarter of the series, and at most this.
_CHECKED_STEPS = 24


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

    It fits seasons, calendar peaks and a level or trend that `Switching` follows, and then checks
    that model. Whatever is left at None is chosen by the fit; print the result to see each choice.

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
    if (count := np.count_nonzero(data.seen)) < _LEAST_VALUES:
        raise InputError(f"y must have at least {_LEAST_VALUES} values to analyze, got {count}")
    with progress_bar(ROUNDS + 1, None, progress, logged=True) as advance, silenced(SpacingWarning):
        if log:
            as_data(pd.Series(data.observed[:, 0], data.index), 1, log=True)
        choice, verdicts, doubts = fit_series(timeline, trend, period, log, lambda s: advance(1, s))
    if not choice.fit.converged:
        warn("the fit did not converge; the findings rest on rough estimates", ConvergenceWarning)
    smoothed = _series(verdicts, choice, timeline)
    return Analysis(timeline, choice, smoothed, verdicts, tuple(doubts))


def _series(verdicts: Verdicts, choice: Choice, timeline: Timeline) -> FittedSeries:
    data = replace(timeline.data, log=choice.features.log)
    return FittedSeries(verdicts.given._changed(index=data.index), choice.fit, data)


@dataclass(frozen=True, eq=False, repr=False)
class Analysis:
    """What `analyze` found. Print it for an account in words.

    Positions count the rows of y from 0, and arrays have one value for each of those rows.
    """

    _timeline: Timeline
    _choice: Choice
    _smoothed: FittedSeries
    _verdicts: Verdicts
    _warnings: tuple[str, ...] = ()

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    def __setstate__(self, saved: dict[str, Any]) -> None:
        saved = UPGRADES["analysis"](saved)
        set_fields(self, **{k: saved[k] for k in self.__dataclass_fields__ if k in saved})

    def __repr__(self) -> str:
        counts = f"{len(self.shifts)} shift(s), {len(self.outliers)} outlier(s)"
        return f"<Analysis of {len(self.signal)} rows: {counts}>"

    def __str__(self) -> str:
        return "\n".join(words.account(self._timeline, self._choice, self._events, self.cautions))

    def _repr_html_(self) -> str:
        from kalmanlib._analysis.plots import plot_analysis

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
        """The chosen model, with its estimates and `rule`. Seasons are in its `obs_offset`."""
        return self._choice.fit

    @property
    def signal(self) -> Array:
        """y without its noise and its outliers."""
        return self._limit(0)[self._timeline.rows]

    @property
    def cleaned(self) -> Array:
        """y with its outliers and gaps replaced by the signal. An undecided row is kept."""
        y = self._observed
        y[self.outliers] = np.nan
        return np.where(np.isnan(y), self.signal, y)

    @property
    def outliers(self) -> Array:
        """The positions of the values that are more likely outliers than not, and stand out."""
        return np.sort(self._positions[list(self._verdicts.outliers)])

    @property
    def shifts(self) -> Array:
        """The position of the first row after each shift of the level, or of a trend's slope."""
        return np.sort(self._positions[[e.row for e in self._events if e.kind == "shift"]])

    @property
    def cautions(self) -> list[str]:
        """Sentences on where the model does not describe this series, and what may help."""
        return list(self._cautions)

    @cached_property
    def _cautions(self) -> tuple[str, ...]:
        timeline, place = self._timeline, words.namer(self._timeline)
        found = cautions_of(Evidence(timeline, self._choice, self._verdicts, self._events, place))
        found += [f"{text[0].upper()}{text[1:]}." for text in dict.fromkeys(self._warnings)]
        if self._choice.features.trend and not timeline.data.regressors:
            ahead = self.forecast(min(len(timeline.rows) // 4, _CHECKED_STEPS))
            found += far_forecast(self.cleaned, ahead.obs_mean[:, 0])
        return tuple(found)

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
    def _events(self) -> list[Event]:
        return events_of(self._timeline, self.fit, self._verdicts, self._choice.features.log)

    def _limit(self, deviations: float) -> Array:
        """The signal plus so many of its deviations, for each row of the timeline."""
        centre, spread = (each[:, 0] for each in self._smoothed._moments)
        if deviations and isinstance(self.fit, PartedFit):
            # As far as the signal follows a value, an error of the season does not move it.
            is_used = ~np.isnan(self._verdicts.given.filtered.innovation[:, 0])
            follows = is_used * spread**2 / self.fit.model._system.obs_cov[:, 0, 0]
            unsure = self.fit._known.variance(self._timeline.clock) * (1 - follows.clip(0, 1)) ** 2
            spread = np.sqrt(spread**2 + unsure)
        values = self._smoothed._in_units((centre + deviations * spread)[:, None])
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
        return self._as_table(self._events)

    def _each_outlier(self) -> list[Event]:
        return each_outlier(self._timeline, self._verdicts, self._choice.features.log)

    def _as_table(self, events: list[Event]) -> pd.DataFrame:
        own = pd.DataFrame(events, columns=Event._fields)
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

    def to_frame(self, level: float = 0.95) -> pd.DataFrame:
        """A table with a row for each row of y.

        Parameters
        ----------
        level : float
            That of the signal's limits.

        Returns
        -------
        DataFrame
            ``observed``, ``signal``, its ``lower`` and ``upper`` limits, ``cleaned``, and whether
            the row is an ``outlier`` or the first after a ``shift``.
        """
        z = NormalDist().inv_cdf((1 + as_number("level", level, above=0, below=1)) / 2)
        lower, upper = (self._limit(side)[self._timeline.rows] for side in (-z, z))
        columns = {"observed": self._observed, "signal": self.signal, "lower": lower}
        columns |= {"upper": upper, "cleaned": self.cleaned}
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
        data, fit = self._timeline.data, self.fit
        parts = {"trend": self._smoothed.states.mean[:, 0]}
        if isinstance(fit, PartedFit):
            parts |= fit._parts(data.exog, data.times)
        elif fit.coefficients:
            parts["regressors"] = data.exog @ list(fit.coefficients.values())
        if self._smoothed.states.mean.shape[1] > 1 + self._choice.features.trend:
            name = "autoregression" if isinstance(fit, PartedFit) else "season"
            parts[name] = self._smoothed._moments[0][:, 0] - sum(parts.values())
        if self._choice.features.log:
            sums = np.exp(np.cumsum(list(parts.values()), axis=0))
            parts = dict(zip(parts, np.diff(sums, axis=0, prepend=0), strict=True))
        rest = data.observed[:, 0] - sum(parts.values())
        is_wild = np.isin(np.arange(len(rest)), list(self._verdicts.outliers))
        return parts | {
            "outliers": np.where(is_wild, rest, 0),
            "remainder": np.where(is_wild, 0, rest),
        }

    def forecast(
        self,
        steps: int | None = None,
        *,
        exog: ArrayLike | None = None,
        times: ArrayLike | None = None,
    ) -> Forecast:
        """Predict the next rows from an average of damped models, assuming no further shift.

        Parameters
        ----------
        steps, exog, times : int and array_like, optional
            As in `FittedSeries.forecast`.

        Returns
        -------
        Forecast
            If the last rows are undecided, its interval spans both readings of them. Its states
            are those of `fit`'s model alone.
        """
        if steps is not None:
            as_count("steps", steps, at_most=MAX_FORECAST_STEPS)
        given = _series(self._verdicts, self._choice, self._timeline)
        if not isinstance(self.fit, PartedFit) and not self._verdicts.open_end:
            given = self._smoothed
        found = self._verdicts, self._choice, self._timeline.periods
        with silenced(SpacingWarning):
            return forecast_of(given, *found, steps, exog, times)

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
        from kalmanlib._analysis.plots import plot_analysis
        from kalmanlib._statespace.drawing import saved

        if not isinstance(forecast, Forecast):
            forecast = self.forecast(forecast) if forecast else None  # type: ignore[assignment]
        return saved(plot_analysis(self, forecast, title, path, components), path)
