"""The third step: an analysis in plain words, with what matters first and the model last."""

import cmath
import math
import textwrap
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from kalmanlib._analysis.choice import MARGIN, Choice
from kalmanlib._analysis.model import PartedFit
from kalmanlib._analysis.story import Event
from kalmanlib._analysis.timeline import Timeline
from kalmanlib._input.calendar import canonical, labels, unix_scale

_SHOWN, _PEAKS_SHOWN = 10, 8
# In the order in which they are told.
_NOUNS = {
    "shift": ("shift", "shifts"),
    "wandering": ("stretch of wandering", "stretches of wandering"),
    "pattern": ("change of pattern", "changes of pattern"),
    "noise": ("change of noise", "changes of noise"),
    "pulse": ("pulse", "pulses"),
    "burst": ("burst", "bursts"),
    "outlier": ("outlier", "outliers"),
}


def namer(timeline: Timeline) -> Callable[[int], str]:
    """A function that gives a row's date, or else its number."""
    index = timeline.data.index
    if timeline.index is None:
        return lambda row: f"row {labels(index[[row]])[0]}"
    times = canonical(index) if unix_scale(index) else index
    # With other rows beside it, midnight is written with its hour.
    return lambda row: labels(times[[row, 0, 1, -1]])[0]


def account(
    timeline: Timeline, choice: Choice, events: list[Event], cautions: Sequence[str]
) -> Iterator[str]:
    """The lines of a summary, the cautions, the largest events, and the model."""
    place, log = namer(timeline), choice.features.log

    def told(event: Event) -> str:
        when = place(event.row) + (f" to {place(event.last)}" if event.last > event.row else "")
        return f"{when}: {_described(event, log)}"

    yield from _summary(timeline, choice, events, told)
    for event in (each for each in events if each.kind == "undecided"):
        yield (
            f"Too early to tell: from {place(event.row)} on, the series is off its course "
            f"({_described(event, log)}). This could still be either an outlier or the start of "
            f"a shift ({_chance(event.probability)}). The forecast's interval covers both."
        )
    if cautions:
        yield ""
        yield from (f"Caution: {caution}" for caution in cautions)
    for kind in _NOUNS:
        if found := [event for event in events if event.kind == kind]:
            shown = sorted(sorted(found, key=weight, reverse=True)[:_SHOWN])
            yield ""
            yield (
                _counted(kind, len(found))
                + f", of which the {_SHOWN} largest are" * (len(found) > _SHOWN)
                + ":"
            )
            yield from (f"  {told(event)}{_doubt(event)}" for event in shown)
            if len(found) > _SHOWN:
                yield f"  and {len(found) - _SHOWN:,} more; events() and --json list them all"
    yield ""
    yield from _model(timeline, choice)


def weight(event: Event) -> float:
    """How much an event matters. A turn counts by what it adds over ten rows."""
    return float(np.fmax(abs(event.size), 10 * abs(event.slope_change)))


def _counted(kind: str, count: int) -> str:
    return f"{count:,} {_NOUNS[kind][count > 1]}"


def listed(words: Sequence[str], joint: str = "and") -> str:
    """As in "a, b and c"."""
    return f" {joint} ".join(filter(None, [", ".join(words[:-1]), words[-1]]))


def _summary(
    timeline: Timeline, choice: Choice, events: list[Event], told: Callable[[Event], str]
) -> Iterator[str]:
    data, length, place = timeline.data, len(timeline.data.observed), namer(timeline)
    name = f" of {data.names[0]}" if data.names else ""
    span = "" if timeline.index is None else f", {place(0)} to {place(length - 1)}"
    span += ", at uneven times" if data.times is not None else ""
    gaps = length - np.count_nonzero(data.seen)
    span += f", {gaps:,} missing" if gaps else ""
    counts = Counter(event.kind for event in events)
    found = [_counted(kind, counts[kind]) for kind in _NOUNS if counts[kind]]
    found += ["no shift"] * (not counts["shift"])
    found += ["no outlier"] * (not counts["outlier"] + counts["burst"])
    yield f"{length:,} rows{name}{span}: {listed(found)}."
    # What lasts matters more than what passes.
    for kinds in (("shift", "pattern"), ("noise", "pulse", "burst", "outlier")):
        if own := [event for event in events if event.kind in kinds]:
            yield f"What matters most is at {told(max(own, key=weight))}."
            break
    trend, seasons, _ = choice.features
    habits = ["follows a trend"] * trend
    if seasons:
        periods = listed([f"{season.period:g}" for season in seasons])
        habits.append(f"repeats every {periods} {_unit(timeline)}")
    first, second = (choice.fit.parameters.get(name, 0) for name in ("ar_1", "ar_2"))
    # The roots of the autoregression are complex, and so near the unit circle that a swing shows.
    root = cmath.log((first + cmath.sqrt(first**2 + 4 * second)) / 2) if second < -0.5 else 0j
    if not seasons and root.imag > max(-2 * root.real, 0.1):
        habits.append(f"swings irregularly, about every {2 * math.pi / root.imag:.0f} rows")
    if peaks := _peaks(choice):
        habits.append(f"has {len(peaks)} calendar peak{'s' * (len(peaks) > 1)}")
    yield f"The series {listed(habits or ['has no trend or season'])}."


def _unit(timeline: Timeline) -> str:
    times = timeline.data.times
    return "rows" if times is None else "days" if times.dtype.kind in "mM" else "time units"


def _peaks(choice: Choice) -> list[Any]:
    peaks = choice.fit._known.peaks if isinstance(choice.fit, PartedFit) else ()
    return sorted(peaks, key=lambda peak: -abs(peak.effect))


def _model(timeline: Timeline, choice: Choice) -> Iterator[str]:
    (trend, seasons, log), fit = choice.features, choice.fit
    periods = " and ".join(f"{season.period:g}" for season in seasons)
    sources = " and ".join(dict.fromkeys(season.source for season in seasons))
    season = f"period {periods} {_unit(timeline)}" + f", suggested by {sources}" * bool(sources)
    told = {
        "trend": ("Trend", "yes" if trend else "no, a wandering level"),
        "season": ("Season", season if seasons else "none"),
        "log": ("Log scale", "yes" if log else "no"),
    }
    yield f"Model (a trend or the log scale must lower AIC by more than {MARGIN:g}):"
    for key, (title, value) in told.items():
        yield f"  {title}: {value} ({choice.reasons[key]})"
    if peaks := _peaks(choice):
        sizes = (f"{math.expm1(p.effect):+.0%}" if log else number(p.effect, 3, "+") for p in peaks)
        named = [f"{peak.name} ({size})" for peak, size in zip(peaks, sizes, strict=True)]
        more = [f"{len(peaks) - _PEAKS_SHOWN} more"] * (len(peaks) > _PEAKS_SHOWN)
        yield from _wrapped(f"Calendar peaks: {listed(named[:_PEAKS_SHOWN] + more)}")
    if "ar_1" in fit.parameters:
        yield "  Noise: autocorrelated"
    estimates = (f"{k}\0{number(v, 4)}" for k, v in (fit.parameters | fit.coefficients).items())
    yield from (line.replace("\0", " ") for line in _wrapped(f"Estimates: {', '.join(estimates)}"))


def _wrapped(text: str) -> list[str]:
    return textwrap.wrap(text, 100, initial_indent="  ", subsequent_indent="    ")


def _chance(probability: float) -> str:
    if probability > 0.995:
        return "probability above 0.99"
    return "probability below 0.01" if probability < 0.005 else f"probability {probability:.2f}"


def _doubt(event: Event) -> str:
    parts = [] if math.isnan(event.probability) else [_chance(event.probability)]
    if event.kind in ("shift", "pulse") and not event.is_turn:
        limits = (_beside(event.size, abs(event.size) + side * event.margin) for side in (-1, 1))
        parts.append("95% interval {} to {}".format(*limits))
    return f" ({'; '.join(parts)})" if parts else ""


def _described(event: Event, log: bool) -> str:
    size, expected, slope = event.size, event.expected, event.slope_change
    off = f"{number(expected + size)} where {_beside(size, expected)} was expected"
    share = f" or {abs(size / expected):.0%}" if log else ""
    moves = f"{'rises' if size > 0 else 'falls'} by {number(abs(size), 3)}{share}"
    ends = f"from {_beside(size, expected)} to {_beside(size, expected + size)}"
    turn = f"slope changes by {number(slope, 3, '+')}"
    if event.is_turn:
        verb = "turns" if event.kind == "shift" else "bends gradually"
        return f"the trend {verb} {'up' if slope > 0 else 'down'}; its {turn}"
    return {
        "shift": f"the level {moves}, {ends}" + f", and the {turn}" * (not math.isnan(slope)),
        "wandering": f"the level wanders in many jumps, which add up to {number(size, 3, '+')}",
        "pattern": f"the seasonal pattern changes; where it changes most, it goes {ends}",
        "noise": f"the noise's standard deviation goes {ends}",
        "pulse": f"the series {moves}, and then returns gradually",
        "burst": f"a burst of outliers, reaching {off}",
    }.get(event.kind, off)


def _beside(size: float, value: float) -> str:
    """A level, with the decimals that show three digits of a change in it."""
    if not (1e-4 <= abs(size) < 1e12 and abs(value) < 1e12):
        return number(value)
    return f"{value:z,.{max(2 - math.floor(math.log10(abs(size))), 0)}f}"


def number(value: float, digits: int = 5, sign: str = "") -> str:
    """So many significant digits, and no exponent for the sizes that people write out."""
    is_long = 10 ** (digits - 1) <= abs(value) < 1e12
    return f"{value:{sign},.0f}" if is_long else f"{value:{sign},.{digits}g}"
