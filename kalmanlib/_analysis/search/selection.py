"""Choose the terms of the model. Each step proposes some, and the criterion accepts or drops them.

A step takes the current estimate and returns the best that it has seen, which may be the same.
"""

from collections.abc import Callable

from kalmanlib._analysis.options import Options
from kalmanlib._analysis.search import event_search, noise_search, season_changes, season_search
from kalmanlib._analysis.search.estimation import (
    Estimate,
    best_of,
    first_estimate,
    from_all_rows,
    gains_much,
    revised,
)
from kalmanlib._analysis.search.sample import Sample
from kalmanlib._analysis.terms.criterion import SeasonTerm, Terms
from kalmanlib._analysis.terms.scale import Scale

Step = Callable[[Sample, Estimate], Estimate]

STAGES = "seasons", "noise", "events"
# New events can change the other terms, and those the events. They alternate at most this often.
_MAX_ROUNDS = 2


class Selection:
    """The search on one series. `current` is the best estimate so far."""

    def __init__(self, sample: Sample, options: Options) -> None:
        self._sample, self._options = sample, options
        seasons = tuple(SeasonTerm(period, "") for period in options.periods or ())
        terms = Terms(log=bool(options.log), trend=options.trend is not False, seasons=seasons)
        self.current = first_estimate(sample, terms)
        self._last_result: dict[Step, Estimate] = {}
        # By "log" and "trend": the difference of the two choices' criteria at the last trial.
        self._margins: dict[str, float] = {}
        # The steps that the options leave open. A list is empty if they leave none.
        self._log: list[Step] = [self._other_scale] if options.log is None else []
        self._trend: list[Step] = [self._other_trend] if options.trend is None else []
        self._calendar: list[Step] = (
            [season_search.with_calendar_effects] if options.periods else []
        )
        self._searched: list[Step] = []
        if options.periods is None:
            self._calendar = [season_search.with_calendar_seasons]
            self._searched = [season_search.with_searched_seasons]

    def run(self, advance: Callable[[int, str], None]) -> Estimate:
        """The whole search, which calls `advance` after each of the `STAGES`."""
        for name, stage in zip(STAGES, (self._seasons, self._noise, self._events), strict=True):
            stage()
            advance(1, name)
        return self.current

    def _seasons(self) -> None:
        """The log scale and the seasons, in a model with a slope and with the screened events."""
        self._take(event_search.with_screened_events, *self._log, *self._calendar)
        # A season that changes has echoes at other periods. So if the calendar has given one, the
        # periodogram waits until that may change.
        self._late_search: list[Step] = []
        if self.current.terms.seasons:
            self._searched, self._late_search = [], self._searched
        self._take(*self._searched)
        if self.current.terms.seasons and self._options.periods is None:
            self._take(*self._log)

    def _noise(self) -> None:
        """The slope, the autoregression and the scale, and then the changes of the seasons."""
        self._take(*self._trend, noise_search.with_autoregression)
        before = self.current
        self._take(noise_search.with_scale)
        self._try_events_for_scale(before)
        if gains_much(self._sample, before, self.current):
            self._reconsider()
        if self._gains_much(season_changes.with_changing_seasons):
            self._take(noise_search.with_autoregression, noise_search.with_scale)
        self._take(*self._late_search, season_search.without_weak_seasons)

    def _events(self) -> None:
        """The events, and once more the terms that they may have hidden or made needless."""
        is_long = self._sample.is_long
        for _ in range(_MAX_ROUNDS):
            self._take(from_all_rows)
            lasting = self.current.terms.lasting
            if self._gains_much(event_search.with_events):
                self._reconsider()
                self._take(season_changes.with_changing_seasons, *self._trend)
            elif self.current.terms.lasting != lasting and not is_long:
                self._take(noise_search.with_lower_order, *self._trend)
            else:
                break
        self._take(*self._calendar)
        if not is_long:
            self._take(*self._log, *self._trend)

    def _reconsider(self) -> None:
        self._take(*self._log, *self._searched, noise_search.with_autoregression, *self._calendar)
        self._take(noise_search.with_scale)

    def _try_events_for_scale(self, start: Estimate) -> None:
        """Heavy tails may be due to events and not to the scale. Try that from the model before."""
        sample = self._sample
        if trial := event_search.trimmed(sample, start):
            # Many outliers hide the seasons too.
            for step in (*self._calendar, *self._searched, event_search.untrimmed):
                trial = step(sample, trial)
            self.current = best_of(self.current, trial)
        if not sample.is_long and self.current.terms.scale.has_brief_step(sample.clock.times):
            trial = noise_search.with_scale(sample, event_search.with_events(sample, start))
            self.current = best_of(self.current, trial)

    def _take(self, *steps: Step) -> None:
        for step in steps:
            if self._last_result.get(step) is not self.current:  # or it has nothing new to find
                self.current = self._last_result[step] = step(self._sample, self.current)

    def _gains_much(self, step: Step) -> bool:
        before = self.current
        self._take(step)
        return gains_much(self._sample, before, self.current)

    def _other_scale(self, sample: Sample, current: Estimate) -> Estimate:
        """Try the logarithm, or the plain values. The scale and the events may differ there."""
        other = revised(sample, current, log=not current.terms.log, scale=Scale())
        if current.terms.scale.functions:
            other = noise_search.with_scale(sample, other)
        other = event_search.with_screened_events(sample, other)
        self._margins["log"] = abs(other.criterion - current.criterion)
        return best_of(current, other)

    def _other_trend(self, sample: Sample, current: Estimate) -> Estimate:
        """Try the model with a slope, or without one. A slope may pay only together with a turn."""
        events = frozenset(event for event in current.terms.events if event.kind != "slope")
        other = revised(sample, current, trend=not current.terms.trend, events=events)
        flat, sloped = (other, current) if current.terms.trend else (current, other)
        if flat.criterion < sloped.criterion:
            sloped = event_search.with_strongest_turn(sample, sloped)
        self._margins["trend"] = abs(flat.criterion - sloped.criterion)
        return best_of(current, flat, sloped)

    def reasons(self) -> dict[str, str]:
        """How the "trend", the "season" and the "log" scale were chosen, with their gains."""
        terms, reasons = self.current.terms, dict(self._options.reasons)
        is_taken = {"trend": terms.trend, "log": terms.log, "season": bool(terms.seasons)}
        margins = dict(self._margins)
        if "season" not in reasons and terms.seasons:
            without = revised(self._sample, self.current, seasons=(), scale=terms.scale.only(None))
            margins["season"] = without.criterion - self.current.criterion
        for name, margin in margins.items():
            verb = "lowers" if is_taken[name] else "would raise"
            reasons[name] = f"it {verb} the criterion by {margin:,.1f}"
        return {"season": "no period lowers the criterion"} | reasons
