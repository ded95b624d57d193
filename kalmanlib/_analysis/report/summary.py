"""An analysis in plain words, with what matters first and the model last."""

import math
import textwrap
from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

from kalmanlib._analysis.model import Model
from kalmanlib._analysis.report.events import ListedEvent
from kalmanlib._analysis.report.wording import LONGEST_NUMBER, listed, namer, number
from kalmanlib._analysis.timeline import Timeline

_SHOWN, _EFFECTS_SHOWN = 10, 8
# A turn matters by what it adds over this many rows.
_TURN_ROWS = 10
# In the order in which they are listed.
_NOUNS = {
    "shift": ("shift", "shifts"),
    "wandering": ("stretch of wandering", "stretches of wandering"),
    "pattern": ("change of pattern", "changes of pattern"),
    "noise": ("change of noise", "changes of noise"),
    "pulse": ("pulse", "pulses"),
    "burst": ("burst", "bursts"),
    "outlier": ("outlier", "outliers"),
}


class Summary:
    """The text of one analysis. `reasons` says how the trend, season and log scale were chosen."""

    def __init__(
        self, timeline: Timeline, model: Model, events: list[ListedEvent], reasons: dict[str, str]
    ) -> None:
        self._timeline, self._model, self._events, self._reasons = timeline, model, events, reasons
        self._place = namer(timeline)

    def lines(
        self, failures: Sequence[str], cautions: Sequence[str], is_misfit: bool
    ) -> Iterator[str]:
        """The checks that failed, a headline, the other cautions, the largest events, the model."""
        if is_misfit:
            yield (
                "The model does not describe this series. No event is listed, and `cleaned` keeps "
                "the observed values."
            )
        elif failures:
            yield (
                "This series is outside the model's scope. No outlier is listed, and `cleaned` "
                "keeps the observed values."
            )
        if failures:
            yield from (f"Caution: {failure}" for failure in failures)
            yield ""
        yield from self._headline(lists_events=not is_misfit)
        for event in self._of_kind("undecided"):
            yield (
                f"Too early to tell: from {self._place(event.row)} on, the series is off its "
                f"course ({_described(event, self._model.log)}). This could still be either an "
                f"outlier or the start of a shift ({_chance(event.probability)}). The forecast's "
                "interval covers both."
            )
        if cautions:
            yield ""
            yield from (f"Caution: {caution}" for caution in cautions)
        for kind in _NOUNS:
            yield from self._list(kind)
        yield ""
        yield from self._choices()

    def _of_kind(self, *kinds: str) -> list[ListedEvent]:
        return [event for event in self._events if event.kind in kinds]

    def _dated(self, event: ListedEvent) -> str:
        until = f" to {self._place(event.last)}" if event.last > event.row else ""
        return f"{self._place(event.row)}{until}: {_described(event, self._model.log)}"

    def _headline(self, lists_events: bool) -> Iterator[str]:
        data, model, place = self._timeline.data, self._model, self._place
        length, gaps = len(data.observed), np.count_nonzero(~data.seen)
        series = f"{length:,} rows" + (f" of {data.names[0]}" if data.names else "")
        if self._timeline.index is not None:
            series += f", {place(0)} to {place(length - 1)}"
        if data.times is not None:
            series += ", at uneven times"
        if gaps:
            series += f", {gaps:,} missing"
        counts = Counter(event.kind for event in self._events)
        found = [_counted(kind, counts[kind]) for kind in _NOUNS if counts[kind]]
        if not counts["shift"]:
            found.append("no shift")
        if not counts["outlier"] + counts["burst"]:
            found.append("no outlier")
        yield f"{series}: {listed(found)}." if lists_events else f"{series}."
        # What lasts matters more than what passes.
        lasting = self._of_kind("shift", "pattern")
        if events := lasting or self._of_kind("noise", "pulse", "burst", "outlier"):
            yield f"What matters most is at {self._dated(max(events, key=weight))}."
        habits = ["follows a trend"] if model.has_trend else []
        if model.periods:
            habits.append(f"repeats every {self._periods()}")
        elif cycle := model.dynamics.cycle:
            habits.append(f"swings irregularly, about every {cycle:.0f} rows")
        if count := len(model.calendar):
            habits.append(f"has {count} calendar {'effects' if count > 1 else 'effect'}")
        yield f"The series {listed(habits or ['has no trend or season'])}."

    def _periods(self) -> str:
        times = self._timeline.data.times
        unit = "rows" if times is None else "days" if times.dtype.kind in "mM" else "time units"
        return f"{listed([f'{period:g}' for period in self._model.periods])} {unit}"

    def _list(self, kind: str) -> Iterator[str]:
        if not (events := self._of_kind(kind)):
            return
        hidden = len(events) - _SHOWN
        yield ""
        yield _counted(kind, len(events)) + (
            f", of which the {_SHOWN} largest are:" if hidden > 0 else ":"
        )
        for event in sorted(sorted(events, key=weight, reverse=True)[:_SHOWN]):
            yield f"  {self._dated(event)}{_uncertainty(event)}"
        if hidden > 0:
            yield f"  and {hidden:,} more; events() and --json list them all"

    def _choices(self) -> Iterator[str]:
        model, season = self._model, "none"
        if model.seasons:
            season = f"period {self._periods()}"
            if sources := dict.fromkeys(
                each.term.source for each in model.seasons if each.term.source
            ):
                season += f", suggested by {listed(list(sources))}"
        choices = {
            "trend": ("Trend", "yes" if model.has_trend else "no, a wandering level"),
            "season": ("Season", season),
            "log": ("Log scale", "yes" if model.log else "no"),
        }
        yield "Model (the criterion is -2 log-likelihood plus a penalty for each term):"
        for key, (title, value) in choices.items():
            yield f"  {title}: {value} ({self._reasons[key]})"
        if model.log:
            yield "  The signal and the forecast are medians. For totals, ask for the mean."
        if effects := model.calendar_effects:
            named = [
                f"{name} ({f'{math.expm1(size):+.0%}' if model.log else number(size, 3, '+')})"
                for name, size in sorted(effects.items(), key=lambda pair: -abs(pair[1]))
            ]
            if len(named) > _EFFECTS_SHOWN:
                named[_EFFECTS_SHOWN:] = [f"{len(named) - _EFFECTS_SHOWN} more"]
            yield from _wrapped(f"Calendar effects: {listed(named)}")
        noise = ["autocorrelated"] if model.dynamics.partials else []
        if model.scale.without(None).functions:
            noise.append("of a size that changes with the season")
        if noise:
            yield f"  Noise: {listed(noise)}"
        estimates = model.parameters | dict(
            zip(self._timeline.data.regressors, model.coefficients, strict=True)
        )
        # A null character keeps each name on the line of its value.
        pairs = ", ".join(f"{name}\0{number(value, 4)}" for name, value in estimates.items())
        yield from (line.replace("\0", " ") for line in _wrapped(f"Estimates: {pairs}"))


def weight(event: ListedEvent) -> float:
    """How much an event matters."""
    return float(np.fmax(abs(event.size), _TURN_ROWS * abs(event.slope_change)))


def _counted(kind: str, count: int) -> str:
    singular, plural = _NOUNS[kind]
    return f"{count:,} {plural if count > 1 else singular}"


def _wrapped(text: str) -> list[str]:
    return textwrap.wrap(text, 100, initial_indent="  ", subsequent_indent="    ")


def _chance(probability: float) -> str:
    if probability > 0.995:
        return "probability above 0.99"
    return "probability below 0.01" if probability < 0.005 else f"probability {probability:.2f}"


def _uncertainty(event: ListedEvent) -> str:
    parts = [] if math.isnan(event.probability) else [_chance(event.probability)]
    if event.kind in ("shift", "pulse") and not event.is_turn:
        limits = (_beside(event.size, abs(event.size) + side * event.margin) for side in (-1, 1))
        parts.append("95% interval {} to {}".format(*limits))
    return f" ({'; '.join(parts)})" if parts else ""


def _described(event: ListedEvent, log: bool) -> str:
    size, expected, slope = event.size, event.expected, event.slope_change
    off = f"{number(expected + size)} where {_beside(size, expected)} was expected"
    share = f" or {abs(size / expected):.0%}" if log and expected else ""
    moves = f"{'rises' if size > 0 else 'falls'} by {number(abs(size), 3)}{share}"
    ends = f"from {_beside(size, expected)} to {_beside(size, expected + size)}"
    turn = f"slope changes by {number(slope, 3, '+')}"
    if event.is_stuck:
        return f"the sensor sticks, and repeats {number(expected + size)}"
    if event.is_turn:
        verb = "turns" if event.kind == "shift" else "bends gradually"
        return f"the trend {verb} {'up' if slope > 0 else 'down'}; its {turn}"
    return {
        "shift": f"the level {moves}, {ends}" + ("" if math.isnan(slope) else f", and the {turn}"),
        "wandering": f"the level wanders in many jumps, which add up to {number(size, 3, '+')}",
        "pattern": f"the seasonal pattern changes; where it changes most, it goes {ends}",
        "noise": f"the noise's standard deviation goes {ends}",
        "pulse": f"the series {moves}, and then returns gradually",
        "burst": f"a burst of outliers, reaching {off}",
    }.get(event.kind, off)


def _beside(size: float, value: float) -> str:
    """A level, with the decimals that show three digits of a change in it."""
    if not (1e-4 <= abs(size) < LONGEST_NUMBER and abs(value) < LONGEST_NUMBER):
        return number(value)
    return f"{value:z,.{max(2 - math.floor(math.log10(abs(size))), 0)}f}"
