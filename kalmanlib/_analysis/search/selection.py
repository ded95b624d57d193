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
from kalmanlib._analysis.terms.criterion import EventPenalty, SeasonTerm, Terms
from kalmanlib._analysis.terms.scale import Scale

Step = Callable[[Sample, Estimate], Estimate]

STAGES = "seasons", "noise", "events"
# New events can change the other terms, and those the events. They alternate at most this often.
_MAX_ROUNDS = 2


class Selection:
    """The search on one series. `current` is the best estimate so far."""

    def __init__(self, sample: Sample, options: Options) -> None:
        self._sample, self._options = sample, options
        seasons = tuple(SeasonTerm(period, source="") for period in options.periods or ())
        terms = Terms(log=bool(options.log), trend=options.trend is not False, seasons=seasons)
        self.current = first_estimate(sample, terms)
        self._last_result: dict[Step, Estimate] = {}
        # By "log" and "trend": the difference of the two choices' criteria at the last trial.
        self._margins: dict[str, float] = {}
        # The steps that the options leave open. A list is empty if they leave none.
        self._log_steps: list[Step] = [self._other_transformation] if options.log is None else []
        self._trend_steps: list[Step] = [self._other_trend] if options.trend is None else []
        self._calendar_steps: list[Step] = (
            [season_search.with_calendar_effects] if options.periods else []
        )
        self._periodogram_steps: list[Step] = []
        if options.periods is None:
            self._calendar_steps = [season_search.with_calendar_seasons]
            self._periodogram_steps = [season_search.with_searched_seasons]

    def run(self, advance: Callable[[int, str], None]) -> Estimate:
        """The whole search, which calls `advance` after each of the `STAGES`."""
        for name, stage in zip(STAGES, (self._seasons, self._noise, self._events), strict=True):
            stage()
            advance(1, name)
        return self.current

    def _seasons(self) -> None:
        """The log scale and the seasons, with the screened events and any slope that is allowed."""
        self._take(event_search.with_screened_events, *self._log_steps, *self._calendar_steps)
        # A season that changes has echoes at other periods. So if the model has one by now, the
        # periodogram is postponed until that season has been allowed to change.
        self._postponed_steps: list[Step] = []
        if self.current.terms.seasons:
            self._periodogram_steps, self._postponed_steps = [], self._periodogram_steps
        self._take(*self._periodogram_steps)
        if self.current.terms.seasons and self._options.periods is None:
            self._take(*self._log_steps)

    def _noise(self) -> None:
        """The slope, the autoregression and the scale, and then the changes of the seasons."""
        self._take(*self._trend_steps, noise_search.with_autoregression)
        before = self.current
        self._take(noise_search.with_scale)
        self._try_events_for_scale(before)
        if gains_much(self._sample, before, self.current):
            self._reconsider()
        before = self.current
        self._take(season_changes.with_changing_seasons)
        if gains_much(self._sample, before, self.current):
            self._take(noise_search.with_autoregression, noise_search.with_scale)
        self._take(*self._postponed_steps, season_search.without_weak_seasons)

    def _events(self) -> None:
        """The events, and once more the terms that they may have hidden or made needless."""
        is_long = self._sample.is_long
        for _ in range(_MAX_ROUNDS):
            self._take(from_all_rows)
            before = self.current
            self._take(event_search.with_events)
            if gains_much(self._sample, before, self.current):
                self._reconsider()
                self._take(season_changes.with_changing_seasons, *self._trend_steps)
            elif self.current.terms.lasting != before.terms.lasting and not is_long:
                self._take(noise_search.with_lower_order, *self._trend_steps)
            else:
                break
        self._take(*self._calendar_steps)
        if is_long:
            self._take(from_all_rows)
        else:
            self._take(season_search.without_weak_seasons, *self._log_steps, *self._trend_steps)

    def _reconsider(self) -> None:
        self._take(
            *self._log_steps,
            *self._periodogram_steps,
            noise_search.with_autoregression,
            *self._calendar_steps,
        )
        self._take(noise_search.with_scale)

    def _try_events_for_scale(self, start: Estimate) -> None:
        """Heavy tails may be due to events and not to the scale. Try that from the model before."""
        sample = self._sample
        if trial := event_search.trimmed(sample, start):
            # Many outliers hide the seasons too.
            for step in (*self._calendar_steps, *self._periodogram_steps, event_search.untrimmed):
                trial = step(sample, trial)
            # If none was taken back, the trial has only dropped the noisier rows, such as the days.
            if len(trial.terms.events) < EventPenalty(sample.count).max_events:
                self.current = best_of(self.current, trial)
        if not sample.is_long and self.current.terms.scale.has_brief_step(sample.clock.times):
            trial = noise_search.with_scale(sample, event_search.with_events(sample, start))
            self.current = best_of(self.current, trial)

    def _take(self, *steps: Step) -> None:
        for step in steps:
            if self._last_result.get(step) is not self.current:  # or it has nothing new to find
                self.current = self._last_result[step] = step(self._sample, self.current)

    def _other_transformation(self, sample: Sample, current: Estimate) -> Estimate:
        """Try the logarithm, or the plain values. The noise and the events may differ there."""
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
            verb = "would raise" if not is_taken[name] else "lowers" if margin >= 0 else "raises"
            reasons[name] = f"it {verb} the criterion by {abs(margin):,.1f}"
        return {"season": "no period lowers the criterion"} | reasons
