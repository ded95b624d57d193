"""The steps of the search that propose seasons and calendar effects, and that drop weak ones."""

import math

import numpy as np
from scipy import special

from kalmanlib._analysis.search.estimation import Estimate, best_of, regressed, revised
from kalmanlib._analysis.search.event_search import screened_events, with_screened_events
from kalmanlib._analysis.search.likelihood import MAX_PARTIAL
from kalmanlib._analysis.search.noise_search import with_autoregression
from kalmanlib._analysis.search.periods import (
    LEAST_NESTING,
    multiples,
    periodogram_periods,
    year_of,
)
from kalmanlib._analysis.search.sample import Sample
from kalmanlib._analysis.terms.calendar_effects import propose_effects
from kalmanlib._analysis.terms.criterion import PENALTIES, SeasonTerm, season_penalty
from kalmanlib._estimation.detection.stepwise import Events
from kalmanlib._input.checks import Array

# A season must be seen nearly twice.
_LEAST_PERIODS = 1.9
# At most so many periods come from the data, and each is refined at most so often.
_MAX_SEARCHED_PERIODS = _MAX_REFINEMENTS = 4
# If the rounding is this share of the variance, the innovations have no more to tell.
_ONLY_ROUNDING = 0.9


def with_calendar_seasons(sample: Sample, current: Estimate) -> Estimate:
    """Try the day and the week, then the calendar effects, and then the year.

    In this order the year cannot take the holidays, and the week does not hide them.
    """
    for period in sorted(sample.timeline.periods.values()):
        if period > sample.timeline.longest_short_period:
            current = with_calendar_effects(sample, current)
        if _is_possible(sample, current, period):
            trial = _with_season(sample, current, SeasonTerm(period, "the calendar"))
            current = _screened_if_better(sample, current, trial)
    return current


def _is_possible(sample: Sample, current: Estimate, period: float) -> bool:
    """Is this a new period that the rows resolve, and hold often enough?"""
    is_new = all(term.period != period for term in current.terms.seasons)
    return is_new and 2 * sample.clock.usual_step <= period <= sample.span / _LEAST_PERIODS


def _screened_if_better(sample: Sample, current: Estimate, trial: Estimate) -> Estimate:
    """The better one. A new season can uncover events, so the series is then screened again."""
    return current if best_of(current, trial) is current else with_screened_events(sample, trial)


def _with_season(sample: Sample, current: Estimate, term: SeasonTerm) -> Estimate:
    """The model with one more season, if possible without the events that this explains."""

    def is_replaced(old: SeasonTerm) -> bool:
        is_multiple = term.period % old.period == 0 and term.period < LEAST_NESTING * old.period
        return old.source == "the data" and is_multiple

    seasons = tuple(sorted([term, *(old for old in current.terms.seasons if not is_replaced(old))]))
    events = unexplained_events(sample, current, [term])
    trial = revised(sample, current, seasons=seasons, events=events)
    if events != current.terms.events and best_of(current, trial) is current:
        return revised(sample, current, seasons=seasons)
    return trial


def unexplained_events(sample: Sample, current: Estimate, seasons: list[SeasonTerm]) -> Events:
    """The model's events, less those that the screening finds only without these seasons."""
    if not current.terms.events:
        return frozenset()
    explained = screened_events(sample, current) - screened_events(sample, current, seasons)
    return current.terms.events - explained


def with_searched_seasons(sample: Sample, best: Estimate) -> Estimate:
    """Add the best period that the data suggest, as long as one pays."""
    base = best  # the model to which a season is added
    if best.dynamics.cycle and not best.terms.seasons:
        base = revised(sample, best, order=0)  # or the autoregression would hide the period
    for _ in range(_MAX_SEARCHED_PERIODS):
        trials = []
        for term in _proposed_terms(sample, base):
            trial = _with_season(sample, base, term)
            trials.append(trial if term.is_derived else _refined(sample, trial, term))
        if (trial := best_of(base, *trials)) is base:
            break
        # The swings of an autoregression can pass for a season, so the season must beat one. But
        # one at the bound of its parameters is itself imitating a season.
        competitor = best if best.terms.order else with_autoregression(sample, best)
        if math.isclose(min(competitor.dynamics.partials, default=0), -MAX_PARTIAL):
            competitor = base
        if best_of(competitor, trial) is competitor:
            trial = with_autoregression(sample, trial)
        if best_of(competitor, trial) is competitor:
            return best_of(best, competitor)
        best = base = with_screened_events(sample, trial)
    return best


def _proposed_terms(sample: Sample, current: Estimate) -> list[SeasonTerm]:
    """From the periodograms of the innovations and of the events, and from the longest season."""
    seasons, clock, count = current.terms.seasons, sample.clock, sample.count
    if np.mean(current.standardised_rounding[current.is_kept] ** 2) > _ONLY_ROUNDING:
        return []
    template = SeasonTerm(clock.usual_step, "the data")
    template = template._replace(must_matter=bool(seasons) or sample.is_intermittent)
    least_gain = season_penalty(template, clock.usual_step, count)
    periods = periodogram_periods(_normal_scores(current), clock, least_gain)
    if current.terms.events:  # a sharp peak may have been taken for outliers
        signs, outlier_rows = np.zeros(sample.length), current.terms.outlier_rows
        signs[outlier_rows] = np.sign(current.residual[outlier_rows])
        for event, size in current.event_sizes.items():
            signs[event.position] = np.sign(size)
        periods += periodogram_periods(signs, clock, least_gain)
    terms = [template._replace(period=period) for period in dict.fromkeys(periods)]
    if seasons and not sample.timeline.periods:
        terms += _derived_terms(sample, current, seasons[-1].period)
    return [term for term in terms if _is_possible(sample, current, term.period)]


def _derived_terms(sample: Sample, current: Estimate, period: float) -> list[SeasonTerm]:
    """The multiple of a period that promises most, if it promises enough; and its year."""
    step, promises = sample.clock.usual_step, {}
    for multiple in multiples(period, step):
        if _is_possible(sample, current, multiple):
            term = SeasonTerm(multiple, "the data", is_derived=True)
            gain = promise(sample, current, (*current.terms.seasons, term), term)
            promises[term] = gain - season_penalty(term, step, sample.count)
    best = sorted(promises, key=promises.__getitem__)[-1:]
    years = [SeasonTerm(year, "the data", is_derived=True) for year in year_of(period, step)]
    return [term for term in best if promises[term] > 0] + years


def _normal_scores(current: Estimate) -> Array:
    """The innovations as the normal quantiles of their ranks, which outliers cannot dominate."""
    scores = np.zeros(len(current.innovations))
    ranks = current.innovations[current.is_kept].argsort().argsort()
    scores[current.is_kept] = special.ndtri((ranks + 0.5) / len(ranks))
    return scores


def promise(
    sample: Sample, current: Estimate, seasons: tuple[SeasonTerm, ...], term: SeasonTerm
) -> float:
    """The score test of one of these seasons: what its octaves would gain at fixed parameters."""
    harmonics = sample.harmonics(seasons)[seasons.index(term)]
    precisions = current.is_kept / current.terms.scale.at(sample.clock.times) ** 2
    scores = harmonics.transposed(current.whitening.transposed(current.innovations))
    squared_t = np.abs(scores) ** 2 / harmonics.information(current.dynamics, precisions)
    return harmonics.prior(squared_t, sample.count).gain


def _refined(sample: Sample, current: Estimate, term: SeasonTerm) -> Estimate:
    """Gauss-Newton steps in the frequency of a season, as long as they promise to pay."""
    times = sample.clock.times - sample.clock.times[sample.rows].mean()
    for _ in range(_MAX_REFINEMENTS):
        own = current.seasons[current.terms.seasons.index(term)]
        by_phase = own.harmonics.values(2j * math.pi * own.harmonics.orders * own.coefficients)
        derivative = current.whitening(by_phase * times) / math.sqrt(current.variance)
        score, information = derivative @ current.innovations, derivative @ derivative
        is_whole = not term.period % sample.clock.usual_step
        needed = PENALTIES["fractional period"](sample.count) if is_whole else 1.0
        # A step of more than one cycle over the series would leave the peak.
        if score**2 <= needed * information or abs(score) * sample.span > information:
            break
        moved = term._replace(period=float(1 / (1 / term.period + score / information)))
        seasons = sorted(moved if each == term else each for each in current.terms.seasons)
        trial = revised(sample, current, seasons=tuple(seasons))
        if best_of(current, trial) is current:
            break
        current, term = trial, moved
    return current


def without_weak_seasons(sample: Sample, current: Estimate) -> Estimate:
    """Try the model without each season that explains less than the noise does."""
    for season in reversed(current.seasons):
        term, terms = season.harmonics.term, current.terms
        if term.source and season.prior.gain < sample.count:
            others = tuple(each for each in terms.seasons if each.period != term.period)
            trial = revised(sample, current, seasons=others, scale=terms.scale.without(term.period))
            current = best_of(current, trial)
    return current


def with_calendar_effects(sample: Sample, current: Estimate) -> Estimate:
    """Add the effects that the calendar's rules propose, and drop those that do not pay."""
    timeline, terms = sample.timeline, current.terms
    if (
        sample.is_intermittent
        or terms.calendar
        or "year" not in timeline.periods
        or not sample.days
    ):
        return current
    longest = timeline.longest_short_period
    long_seasons = (each.values for each in current.seasons if each.harmonics.term.period > longest)
    series = current.residual + current.event_effect + sum(long_seasons)
    least, penalty = float(np.median(current.rounding)), PENALTIES["calendar effect"](sample.count)
    if not (effects := propose_effects(sample.days.dates, series, least, penalty)):
        return current
    is_marked = np.any([effect.falls_on(sample.days) for effect in effects], axis=0)
    is_marked |= np.roll(is_marked, 1)  # a holiday of many rows looks like two shifts
    has_short_season = any(each.period <= longest for each in terms.seasons)
    trial = revised(
        sample,
        current,
        calendar=tuple(effect._replace(interacts=has_short_season) for effect in effects),
        events=frozenset(event for event in terms.events if not is_marked[event.position]),
    )
    return _screened_if_better(sample, current, _without_weak_effects(sample, trial))


def _without_weak_effects(sample: Sample, current: Estimate) -> Estimate:
    """Drop the interactions whose squared t-value is below their penalty, and then such effects."""
    while effects := current.terms.calendar:
        squared_t = (current.coefficients / current.errors)[current.columns.calendar] ** 2
        of_effects, of_interactions = squared_t[: len(effects)], np.zeros(len(effects))
        of_interactions[[effect.interacts for effect in effects]] = squared_t[len(effects) :]
        interacts = (of_interactions > PENALTIES["calendar interaction"](sample.count)).tolist()
        kept = [each._replace(interacts=own) for each, own in zip(effects, interacts, strict=True)]
        if tuple(kept) == effects:
            pays = (of_effects > PENALTIES["calendar effect"](sample.count)) | interacts
            kept = [each for each, own in zip(effects, pays, strict=True) if own]
        if tuple(kept) == effects:
            break
        current = regressed(sample, current, calendar=tuple(kept))
    return current
