"""Turn the smoother's probabilities for each row into shifts, outliers and an open end."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from kalmanlib._checks import Array
from kalmanlib._linear.forecast import signal
from kalmanlib._linear.results import SmoothResult

# The date of a small shift is uncertain, so this many rows on each side count towards it,
# or more where jumps are so rare that a wide window cannot fill by chance.
_NEAR, _FAR, _RARE = 2, 5, 0.015
# Below this many deviations of a state's ordinary steps, a jump is part of its wandering.
_STANDS_OUT = 5
# The noise may be skewed or may grow, so an outlier must also be this many deviations of the
# residuals around it away.
_AROUND, _WILD = 101, 2.5
# The last rows are undecided unless the shift's probability is beyond these.
_OPEN_ROWS, _RULED_OUT, _CERTAIN = 3, 0.001, 0.95


class Shift(NamedTuple):
    """Its likeliest row, and on the model's scale the changes of the level and of the slope."""

    row: int
    probability: float
    level: float
    slope: float
    is_turn: bool
    """Is it mainly the slope that changes?"""
    settled: int
    """The row by which it has surely happened."""


class OpenEnd(NamedTuple):
    """From `row` on, the series is off its course: by a shift with this probability."""

    row: int
    probability: float


class Findings(NamedTuple):
    """By the rows of the timeline."""

    shifts: list[Shift]
    outliers: Array
    open_end: OpenEnd | None


def find_events(result: SmoothResult, jump_rate: float, trend: bool) -> Findings:
    """What the smoother finds more likely than not, and what stands out from its surroundings."""
    seen = np.flatnonzero(~np.isnan(result.filtered.innovation[:, 0]))
    centre = signal(result.model, 0, result.mean, result.cov)[0][:, 0]
    sizes, local = np.abs(result._y[0, :, 0] - centre), np.zeros(len(centre))
    local[seen] = ndimage.percentile_filter(sizes[seen], 75, min(_AROUND, len(seen))) / 1.15
    excess = local - result.model.obs_cov.item() ** 0.5
    shifts = _shifts(result, seen, jump_rate, trend)
    shifts = [shift for shift in shifts if shift.is_turn or abs(shift.level) > excess[shift.row]]
    outliers = np.flatnonzero(result.flagged & (sizes > _WILD * local))
    end = _open_end(result, seen)
    if end and not abs(result.filtered.innovation[end.row, 0]) > _WILD * local[end.row]:
        end = None
    return Findings(shifts, outliers, end)


def _shifts(result: SmoothResult, seen: Array, jump_rate: float, trend: bool) -> list[Shift]:
    """Each likely row gathers its neighbours' probabilities, up to those of one shift."""
    left = result.jump_probability[seen]
    reach, shifts = _FAR if jump_rate < _RARE else _NEAR, []
    likely = np.flatnonzero(left > 0.05)[::-1]
    # After an outlier, a shift may as well have come with it; it is dated by the row that shows it.
    rank = left[likely] * (1 - result.outlier_probability[seen[likely]] / 2)
    for at in likely[np.argsort(-rank, kind="stable")]:
        window = np.arange(max(at - reach, 0), min(at + reach + 1, len(left)))
        window = window[np.argsort(np.abs(window - at), kind="stable")]
        taken = np.diff(np.minimum(np.cumsum(left[window]), 1), prepend=0)
        if taken[0] > 0.05 and taken.sum() > 0.5:
            left[window] -= taken
            rows = seen[window[taken >= min(0.02, taken[0])]]
            # A jump into the first row only corrects the start.
            if at and (shift := _measured(result, int(seen[at]), taken.sum(), rows, trend)):
                shifts.append(shift)
    return sorted(shifts)


def _measured(
    result: SmoothResult, row: int, probability: float, rows: Array, trend: bool
) -> Shift | None:
    """How far the state moved over these rows, beyond what its transition explains."""
    first, last = max(rows.min(), 1), int(rows.max())
    system = result.model._system
    # From the row before the first, the time up to `row` and up to `last`, in the slope's unit.
    steps = np.broadcast_to(
        system.window(first, last + 1).transition[:, 0, int(trend)], last + 1 - first
    )
    before, after = result.mean[first - 1], result.mean[last]
    slope = after[1] - before[1] if trend else 0.0
    drift = before[1] * steps.sum() + slope * steps[row + 1 - first :].sum() if trend else 0.0
    level, step = after[0] - before[0] - drift, steps[row - first]
    # A new slope has moved the level once by the row that shows it.
    is_turn = abs(slope * step) > abs(level - slope * step)
    variance = system.window(row, row + 1).state_cov[0].diagonal()[int(is_turn)]
    if abs(slope if is_turn else level) <= _STANDS_OUT * variance**0.5:
        return None
    return Shift(row, float(probability), float(level), float(slope), bool(is_turn), last)


def _open_end(result: SmoothResult, seen: Array) -> OpenEnd | None:
    """The last rows, if they are surprising and could still be outliers or a shift."""
    seen = seen[-_OPEN_ROWS:]
    jumps = result.jump_probability[seen]
    # A row is off course if it is wild, or if the state has jumped by then.
    off = result.outlier_probability[seen] + np.cumsum(jumps) > 0.5
    count = int(np.cumprod(off[::-1]).sum())
    if not count or not _RULED_OUT < jumps[-count:].sum() < _CERTAIN:
        return None
    return OpenEnd(int(seen[-count]), float(jumps[-count:].sum()))
