"""Estimate a model with given terms, and compute its criterion.

Generalised least squares for the coefficients alternates with maximum likelihood for the dynamics.
For n observations, the criterion is

    n log(2 pi S / n) + n + log det V + penalties (+ 2 sum log y on the log scale),

where V is the covariance of the stochastic part, up to a common variance. S is the generalised sum
of squares of the residuals, plus that of the seasons' coefficients under their priors, plus that of
the rounding. All coefficients are at their estimates, so no determinant of the regressors enters.
"""

import math
from dataclasses import replace
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from kalmanlib._analysis.search.likelihood import STARTS, maximise, starting_points
from kalmanlib._analysis.search.sample import Sample
from kalmanlib._analysis.search.season_solver import (
    MAX_ROUNDS,
    SeasonEstimate,
    SeasonSolver,
    has_settled,
)
from kalmanlib._analysis.search.whitening import Whitening
from kalmanlib._analysis.terms.calendar_effects import calendar_columns
from kalmanlib._analysis.terms.criterion import Terms, event_penalty, structure_penalty
from kalmanlib._analysis.terms.dynamics import Dynamics
from kalmanlib._estimation.interventions import Clock, Event
from kalmanlib._input.checks import Array

# A smaller difference of two criteria may be due to where their searches stopped.
_NEGLIGIBLE = 0.05
# A gain of this much for each observation is large. It lowers the variance by a tenth.
_LARGE_GAIN = 0.1
# In a long series, events at fewer than this share of the rows hardly move the dynamics.
_FEW_EVENTS = 0.01
# Added to the diagonal of the regressors' correlations, to keep undetermined coefficients finite.
_RIDGE = 1e-12


class Columns(NamedTuple):
    """Where each kind of coefficient lies among those of the regression."""

    line: slice  # the level and the slope at time 0
    exog: slice
    calendar: slice
    events: slice  # in the order of `Terms.lasting`


class Estimate(NamedTuple):
    """A model of the centred values, with its criterion. The arrays by row have T entries."""

    terms: Terms
    criterion: float
    loglik: float
    """Minus half of the criterion without its penalties."""
    dynamics: Dynamics
    """Its variances add up to 1, and are multiplied by the common `variance`."""
    variance: float
    coefficients: Array
    errors: Array
    """Their standard errors, given the dynamics and the seasons."""
    columns: Columns
    seasons: list[SeasonEstimate]
    residual: Array
    """The values less all regressors and seasons, with the outliers still in; NaN at gaps."""
    event_effect: Array
    """The sum of the shifts, pulses and turns."""
    innovations: Array
    """Those of `residual`, standardised; 0 at gaps and outliers."""
    whitening: Whitening
    """The map to the innovations. Its `weights` are 1 over their standard deviations."""
    whitening_with_outliers: Whitening
    rounding: Array
    """The least standard deviation of each innovation, which keeps S above 0."""
    converged: bool = True

    @property
    def is_kept(self) -> Array:
        """Is the row observed, and no outlier?"""
        return self.whitening.weights > 0

    @property
    def standardised_rounding(self) -> Array:
        """The rounding of each row, in the unit of its innovation; 0 at gaps and outliers."""
        return self.rounding * self.whitening.weights / math.sqrt(self.variance)

    @property
    def event_sizes(self) -> dict[Event, float]:
        """The coefficients of the shifts, pulses and turns, in the order of time."""
        sizes = self.coefficients[self.columns.events].tolist()
        return dict(zip(self.terms.lasting, sizes, strict=True))

    @property
    def event_squared_t(self) -> dict[Event, float]:
        """Their squared t-values."""
        squared_t = (self.coefficients / self.errors)[self.columns.events] ** 2
        return dict(zip(self.terms.lasting, squared_t.tolist(), strict=True))

    def clock(self, sample: Sample) -> Clock:
        """That of the series, with the decays of this model's pulses."""
        return sample.clock._replace(decays=dict(self.terms.decays))


def best_of(*estimates: Estimate) -> Estimate:
    """The one with the lowest criterion. One must be clearly lower to displace an earlier one."""
    best = estimates[0]
    for each in estimates[1:]:
        if each.criterion < best.criterion - _NEGLIGIBLE:
            best = each
    return best


def gains_much(sample: Sample, before: Estimate, after: Estimate) -> bool:
    """Has the model changed so much that earlier choices may now go the other way?"""
    return before.criterion - after.criterion > _LARGE_GAIN * sample.count


def first_estimate(sample: Sample, terms: Terms) -> Estimate:
    """Fit these terms without any starting values."""
    problem = _Problem(sample, terms)
    starts = [each.with_blocks(terms.trend, 0) for each in STARTS]
    first = problem.regress(starts[0], [])
    return problem.alternate(first, [list(dict.fromkeys(starts))], sample.is_long)


def revised(sample: Sample, start: Estimate, **changes: Any) -> Estimate:
    """The estimate of a model whose `Terms` differ from those of `start` by these changes.

    Both the coefficients and the dynamics are estimated again, from those of `start`.
    """
    old, terms = start.terms, _changed(start.terms, changes)
    are_few = len(terms.events ^ old.events) < _FEW_EVENTS * sample.count
    if sample.is_long and changes.keys() <= {"events", "decays"} and are_few:
        return regressed(sample, start, **changes)
    problem, dynamics = (
        _Problem(sample, terms),
        start.dynamics.with_blocks(terms.trend, terms.order),
    )
    if {each.period for each in terms.seasons} - {each.period for each in old.seasons}:
        # A level that has followed a season would keep it from the new harmonics.
        dynamics = dynamics._replace(level=0.0, slope=0.0 if terms.trend else None)
    if changes.keys() <= {"order", "scale"}:
        # The residual is good enough to start from, and any fit of the new terms will replace it.
        first = start._replace(criterion=math.inf)
    else:
        first = problem.regress(dynamics.as_shares(), start.seasons if old.log == terms.log else [])
    residual = np.where(first.is_kept, first.residual, math.nan)
    starts = starting_points(start.dynamics, terms.trend, terms.order, residual)
    if terms.seasons == old.seasons and (old.order or not terms.order):
        # The earlier searches have chosen among the maxima, so one search, from one group, will do.
        starts = [list(chain.from_iterable(starts))]
    return problem.alternate(first, starts, sample.is_long)


def regressed(sample: Sample, start: Estimate, **changes: Any) -> Estimate:
    """Like `revised`, but the dynamics stay those of `start`."""
    estimate = _Problem(sample, _changed(start.terms, changes)).regress(
        start.dynamics, start.seasons
    )
    return estimate._replace(converged=start.converged)


def from_all_rows(sample: Sample, current: Estimate) -> Estimate:
    """Estimate the dynamics of a long series from all its rows, and not from its excerpt.

    Short stretches hardly show a level that wanders slowly, and it would pass for shifts.
    """
    if not sample.is_long:
        return current
    return best_of(
        current, _Problem(sample, current.terms).alternate(current, [[current.dynamics]], False)
    )


def _changed(terms: Terms, changes: dict[str, Any]) -> Terms:
    """The new terms, without the decays of pulses that are gone."""
    terms = replace(terms, **changes)
    decays = ((row, decay) for row, decay in terms.decays if Event(row, "pulse") in terms.events)
    return replace(terms, decays=tuple(decays))


class _Problem:
    """A series and the terms of its model."""

    def __init__(self, sample: Sample, terms: Terms) -> None:
        self._sample, self._terms, self._values = sample, terms, sample.values(terms.log)
        self._is_kept = sample.is_seen.copy()
        self._is_kept[terms.outlier_rows] = False
        self._scale = terms.scale.at(sample.clock.times)
        self._harmonics = sample.harmonics(terms.seasons)
        self._line = np.vander(sample.clock.times, 1 + terms.trend, increasing=True).T
        self._lasting = terms.lasting
        clock = sample.clock._replace(decays=dict(terms.decays))
        self._event_columns = clock.regressors(self._lasting).T

    def alternate(
        self, current: Estimate, starts: list[list[Dynamics]], uses_excerpt: bool
    ) -> Estimate:
        """Estimate the dynamics from the `current` residual, then the coefficients, and so on.

        `starts` are groups of dynamics, each of which gets a search in the first round.
        """
        terms, sample = self._terms, self._sample
        # The likelihood of the dynamics allows for the line, the shifts and the turns, but it takes
        # the other coefficients as known.
        has_pulses = any(event.kind == "pulse" for event in self._lasting)
        has_others = terms.seasons or terms.calendar or sample.exog.size or has_pulses
        for _ in range(MAX_ROUNDS if has_others else 1):
            dynamics, converged = self._maximise(current.residual, starts, uses_excerpt)
            before = current
            current = self.regress(dynamics, current.seasons)._replace(converged=converged)
            if uses_excerpt and before.criterion < current.criterion:
                return before._replace(converged=converged)  # the excerpt has misled the search
            has_same_regressors = math.isinf(before.criterion)  # as `revised` marks it
            if has_same_regressors or has_settled(
                before.criterion, current.criterion, sample.count
            ):
                break
            starts = [[dynamics]]
        return current

    def _maximise(
        self, residual: Array, starts: list[list[Dynamics]], uses_excerpt: bool
    ) -> tuple[Dynamics, bool]:
        """The dynamics of this residual, and whether their search converged."""
        kalman = self._sample.filter(starts[0][0], uses_excerpt)
        residual, events = np.where(self._is_kept, residual, math.nan), self._lasting
        rows: Any = slice(None)
        if uses_excerpt:
            rows = self._sample.excerpt
            residual, events = _joined_stretches(residual, events, rows, self._terms.trend)
        kalman.prepare(residual, self._scale[rows], events)
        return maximise(kalman, starts, self._values.rounding[rows])

    def _whitening(self, dynamics: Dynamics, is_used: Array) -> Whitening:
        kalman = self._sample.filter(dynamics)
        kalman.prepare(np.where(is_used, 0.0, math.nan), self._scale)
        return kalman.whitening(dynamics)

    def _design(self, seasons: list[SeasonEstimate]) -> tuple[Array, Columns]:
        """(k, T): all regressors but the harmonics.

        A calendar effect may have a second one: its days times the daily and weekly `seasons`.
        """
        sample, effects = self._sample, self._terms.calendar
        calendar = np.empty((0, sample.length))
        if effects and sample.days is not None:
            longest = sample.timeline.longest_short_period
            short = (each.values for each in seasons if each.harmonics.term.period <= longest)
            calendar = calendar_columns(effects, sample.days, sum(short, np.zeros(sample.length)))
        parts = [self._line, sample.exog.T, calendar, self._event_columns]
        ends = np.cumsum([len(part) for part in parts]).tolist()
        return np.vstack(parts), Columns(*map(slice, [0, *ends], ends))

    def regress(self, dynamics: Dynamics, earlier: list[SeasonEstimate]) -> Estimate:
        """All coefficients, by generalised least squares. The seasons start from `earlier` ones."""
        sample, terms, count = self._sample, self._terms, self._sample.count
        (design, columns), whitening = (
            self._design(earlier),
            self._whitening(dynamics, self._is_kept),
        )
        regression = _LeastSquares(whitening(design))
        y = np.where(self._is_kept, self._values.centred, 0.0)
        rounding_squares = float(np.sum((self._values.rounding * whitening.weights) ** 2))

        seasons: list[SeasonEstimate] = []
        prior_squares = 0.0
        if self._harmonics:
            precisions = self._is_kept / self._scale**2
            solver = SeasonSolver(
                y, self._harmonics, whitening, regression.residual, rounding_squares, earlier
            )
            information = [each.information(dynamics, precisions) for each in self._harmonics]
            seasons, prior_squares = solver.solve(information)
        seasonal = sum(season.values for season in seasons)
        whitened = whitening(y - seasonal)
        coefficients = regression.coefficients(whitened)
        innovations = whitened - coefficients @ regression.design

        squares = float(innovations @ innovations) + rounding_squares + prior_squares
        kept = int(np.count_nonzero(self._is_kept))
        with_outliers = whitening if kept == count else self._whitening(dynamics, sample.is_seen)
        deviance = count * (math.log(2 * math.pi * squares / count) + 1)
        deviance += self._log_determinant(with_outliers) + 2 * self._log_jacobian()
        penalty = structure_penalty(terms, sample.clock.usual_step, count)
        penalty += event_penalty(terms, count, len(design) - len(self._lasting))
        penalty += sum(season.prior.penalty for season in seasons)
        # The standard errors and the innovations use the unbiased estimate, not S / n.
        variance = squares / max(kept - len(design), 1)
        return Estimate(
            terms=terms,
            criterion=deviance + penalty,
            loglik=-deviance / 2,
            dynamics=dynamics,
            variance=variance,
            coefficients=coefficients,
            errors=np.sqrt(variance * regression.inverse.diagonal()),
            columns=columns,
            seasons=seasons,
            residual=self._values.centred - seasonal - coefficients @ design,
            event_effect=coefficients[columns.events] @ self._event_columns,
            innovations=innovations / math.sqrt(variance),
            whitening=whitening,
            whitening_with_outliers=with_outliers,
            rounding=self._values.rounding,
        )

    def _log_determinant(self, whitening: Whitening) -> float:
        """log det V, the sum of the log innovation variances, with the outliers' rows included.

        The one or two that reveal the start have a vague variance. They count with the others'
        mean, so that models with and without a slope can be compared.
        """
        rows = self._sample.rows
        scale, times = self._scale[rows], self._sample.clock.times[rows]
        log_variances = -2 * np.log(whitening.weights[rows] * scale)
        revealing = [0, np.searchsorted(times, times[0], "right")][: len(self._line)]
        mean = (log_variances.sum() - log_variances[revealing].sum()) / (len(rows) - len(revealing))
        return float(len(rows) * mean + 2 * np.log(scale).sum())

    def _log_jacobian(self) -> float:
        """The sum of log y on the log scale. An outlier counts with its neighbours' value."""
        if not self._terms.log:
            return 0.0
        kept = np.flatnonzero(self._is_kept)
        logs = np.interp(self._sample.rows, kept, self._values.centred[kept]) + self._values.centre
        return float(logs.sum())


def _joined_stretches(
    series: Array, events: list[Event], rows: Array, trend: bool
) -> tuple[Array, list[Event]]:
    """The series and its events at these rows, with a shift and a turn where rows were skipped."""
    places = {row: k for k, row in enumerate(rows.tolist())}
    events = [Event(places[row], kind) for row, kind in events if row in places]
    joints = np.flatnonzero(np.diff(rows) > 1) + 1
    kinds = ("shift", "slope") if trend else ("shift",)
    events += [Event(place, kind) for place in joints.tolist() for kind in kinds]
    # A vague variance is finite, so the stretches are first brought to the same level.
    stretches = [part - np.nanmedian(part) for part in np.split(series[rows], joints)]
    return np.concatenate(stretches), events


class _LeastSquares:
    """Ordinary least squares on a `design` (k, T), whose regressors may differ widely in size."""

    def __init__(self, design: Array) -> None:
        self.design = design
        products = design @ design.T
        sizes = np.sqrt(products.diagonal())
        sizes[sizes == 0] = 1
        scales = np.outer(sizes, sizes)
        self.inverse = np.linalg.inv(products / scales + _RIDGE * np.eye(len(sizes))) / scales

    def coefficients(self, y: Array) -> Array:
        """The estimates. A second step recovers the digits that the normal equations lose."""
        first = self.inverse @ (self.design @ y)
        return first + self.inverse @ (self.design @ (y - first @ self.design))

    def residual(self, y: Array) -> Array:
        """What the regressors leave of y."""
        return y - self.coefficients(y) @ self.design
