"""Numbers, lists, places and advice, as the sentences of an analysis write them."""

from collections.abc import Callable, Sequence

from kalmanlib._analysis.timeline import Timeline
from kalmanlib._input.calendar import canonical, labels, unix_scale

# From here on, a number is written with an exponent.
LONGEST_NUMBER = 1e12


def number(value: float, digits: int = 5, sign: str = "") -> str:
    """So many significant digits, and no exponent for the sizes that people write out."""
    is_long = 10 ** (digits - 1) <= abs(value) < LONGEST_NUMBER
    return f"{value:{sign},.0f}" if is_long else f"{value:{sign},.{digits}g}"


def listed(words: Sequence[str], joint: str = "and") -> str:
    """As in "a, b and c"."""
    return f" {joint} ".join(filter(None, [", ".join(words[:-1]), words[-1]]))


def namer(timeline: Timeline) -> Callable[[int], str]:
    """A function that gives a row's date, or else its number."""
    index = timeline.data.index
    if timeline.index is None:
        return lambda row: f"row {labels(index[[row]])[0]}"
    times = canonical(index) if unix_scale(index) else index
    # With other rows beside it, midnight is written with its hour.
    return lambda row: labels(times[[row, 0, 1, -1]])[0]


def advice(remedies: Sequence[str], *, can_log: bool, has_trend: bool) -> str:
    """A sentence with the remedies that are possible and not yet in force. The last always is."""
    is_open = {"log=True": can_log, "trend=True": not has_trend}
    return f"Try {listed([each for each in remedies if is_open.get(each, True)], 'or')}."
