"""An analysis in plain words."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from kalmanlib._analysis.choice import MARGIN, Choice
from kalmanlib._analysis.timeline import Timeline
from kalmanlib._calendar import canonical, labels, unix_scale

_SHOWN = 20


def account(timeline: Timeline, choice: Choice, events: pd.DataFrame) -> Iterator[str]:
    """The lines that describe the series, the model, and what happened."""
    data, length = timeline.data, len(timeline.data.observed)
    name = f" of {data.names[0]}" if data.names else ""
    is_unix = unix_scale(data.index)
    times = canonical(data.index) if is_unix else data.index
    span = "" if timeline.index is None else ", {} to {}".format(*labels(times[[0, -1]]))
    gaps = length - np.count_nonzero(data.seen)
    spacing = ", at uneven times" if data.times is not None else ""
    yield f"{length:,} rows{name}{span}{spacing}" + (f", {gaps:,} missing" if gaps else "")
    yield ""
    yield from _model(timeline, choice)
    places = labels(times[timeline.rows[events["position"]]] if is_unix else events.index)
    if timeline.index is None:
        places = [f"row {place}" for place in places]
    events = events.assign(place=places)
    for kind, describe in (("shift", _shift), ("outlier", _outlier)):
        found = events[events["kind"] == kind]
        yield ""
        count = f"{len(found):,} {kind}{'s' * (len(found) > 1)}"
        if len(found) > _SHOWN:
            count += f", of which the {_SHOWN} largest are"
            found = found.iloc[np.sort(np.argsort(-found["size"].abs().to_numpy())[:_SHOWN])]
        yield f"{count}:" if len(found) else f"No {kind}."
        for event in found.itertuples():
            yield f"  {event.place}: {describe(event, choice)} ({_chance(event.probability)})"
    for event in events[events["kind"] == "undecided"].itertuples():
        yield ""
        yield (
            f"Too early to tell: from {event.place} on, the series is off its course "
            f"({_outlier(event, choice)}). This could still be either an outlier or the start of "
            f"a shift ({_chance(event.probability)}). "
            "The forecast's interval covers both."
        )


def _model(timeline: Timeline, choice: Choice) -> Iterator[str]:
    (trend, seasons, log), fit, times = choice.features, choice.fit, timeline.data.times
    unit = "rows" if times is None else "days" if times.dtype.kind in "mM" else "time units"
    periods = " and ".join(f"{season.period:g}" for season in seasons)
    source = f", suggested by {seasons[0].source}" if seasons and seasons[0].source else ""
    told = {
        "trend": ("Trend", "yes" if trend else "no, a wandering level"),
        "season": ("Season", f"period {periods} {unit}{source}" if seasons else "none"),
        "log": ("Log scale", "yes" if log else "no"),
    }
    yield f"Model (a feature must lower AIC by more than {MARGIN:g}):"
    for key, (title, value) in told.items():
        yield f"  {title}: {value} ({choice.reasons[key]})"
    estimates = fit.parameters | fit.coefficients
    yield "  Estimates: " + ", ".join(
        f"{name} {number(value, 4)}" for name, value in estimates.items()
    )
    if fit._data is not None and len(fit._data.observed) < len(timeline.data.observed):
        yield f"  They come from the first {len(fit._data.observed):,} rows."


def _chance(probability: float) -> str:
    if probability > 0.995:
        return "probability above 0.99"
    return "probability below 0.01" if probability < 0.005 else f"probability {probability:.2f}"


def _outlier(event: Any, choice: Choice) -> str:
    return f"{number(event.observed)} where {number(event.expected)} was expected"


def _shift(event: Any, choice: Choice) -> str:
    if not np.isnan(change := event.slope_change):
        direction = "up" if change > 0 else "down"
        return f"the trend turns {direction}; its slope changes by {number(change, 3, '+')}"
    share = f" or {abs(event.size / event.expected):.0%}" if choice.features.log else ""
    verb = "rises" if event.size > 0 else "falls"
    before, after = (_beside(event.size, event.expected + step) for step in (0, event.size))
    return f"the level {verb} by {number(abs(event.size), 3)}{share}, from {before} to {after}"


def _beside(size: float, value: float) -> str:
    """A level, with the decimals that show three digits of a change in it."""
    if not (1e-4 <= abs(size) < 1e12 and abs(value) < 1e12):
        return number(value)
    return f"{value:,.{max(2 - math.floor(math.log10(abs(size))), 0)}f}"


def number(value: float, digits: int = 5, sign: str = "") -> str:
    """So many significant digits, and no exponent for the sizes that people write out."""
    return (
        f"{value:{sign},.0f}"
        if 10 ** (digits - 1) <= abs(value) < 1e12
        else f"{value:{sign}.{digits}g}"
    )
