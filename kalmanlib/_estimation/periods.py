"""`fit`'s arguments `period` and `harmonics`, checked and turned into seasonal blocks."""

import math
from typing import Any, NamedTuple

from kalmanlib._errors import InputError
from kalmanlib._estimation.blocks import Block, DummySeasonBlock, TrigonometricSeasonBlock
from kalmanlib._estimation.structure import MAX_STATES
from kalmanlib._input.checks import as_count, as_floats, as_number

# The longest period that gets a state for each of its rows, and the default number of harmonics.
_MAX_DUMMY_PERIOD, _USUAL_HARMONICS = 60, 12


class Season(NamedTuple):
    """A period with the angles of its harmonics in a unit of time; in dummy form it has none."""

    period: float
    angles: tuple[float, ...] = ()


def as_seasons(period: Any, harmonics: Any, step: float | None) -> list[Season]:
    """Check `fit`'s arguments. `step` is the usual distance between uneven times."""
    given: Any = [] if period is None else as_floats("period", period).ravel()
    limits: dict[str, Any] = {"at_least": 2} if step is None else {"above": 0}
    periods = [as_number("period", value, **limits) for value in given]
    if harmonics is not None and not periods:
        raise InputError("harmonics does not apply without a period")
    if len(set(periods)) < len(periods):
        raise InputError(f"period must not repeat a value, got {period}")
    whole = len(periods) == 1 and periods[0].is_integer() and periods[0] <= _MAX_DUMMY_PERIOD
    if whole and harmonics is None and step is None:
        return [Season(periods[0])]
    counts: Any = [None] if harmonics is None else as_floats("harmonics", harmonics).ravel()
    if len(counts) not in (1, len(periods)):
        raise InputError(f"harmonics must be one number, or one for each period, got {harmonics}")
    seasons: list[Season] = []
    for length, count in sorted(zip(periods, list(counts) * len(periods), strict=False)):
        most = max(1, int(length / (2 * (step or 1))))
        count = min(most, _USUAL_HARMONICS) if count is None else count
        count = as_count("harmonics", count, at_most=MAX_STATES if step else min(most, MAX_STATES))
        # A day's harmonics are also a week's, and the data could not tell the two apart.
        taken = [angle for season in seasons for angle in season.angles]
        angles = [math.pi * (2 * k / length) for k in range(1, count + 1)]
        own = (a for a in angles if not any(math.isclose(a, other) for other in taken))
        seasons.append(Season(length, tuple(own)))
    return seasons


def season_blocks(seasons: list[Season], uneven: bool) -> list[Block]:
    """A block for each season. The variances of several are named after their periods."""
    if seasons and not seasons[0].angles:
        return [DummySeasonBlock(int(seasons[0].period))]
    blocks: list[Block] = []
    for period, angles in seasons:
        name = f"seasonal_variance_{period:g}" if len(seasons) > 1 else "seasonal_variance"
        blocks.append(TrigonometricSeasonBlock(angles, uneven, name))
    return blocks
