"""The step of the search that lets a season drift, or change its pattern at one time."""

import math

import numpy as np
from scipy import ndimage

from kalmanlib._analysis.search.estimation import Estimate, best_of, revised
from kalmanlib._analysis.search.sample import Sample
from kalmanlib._analysis.search.season_search import promise, unexplained_events
from kalmanlib._analysis.terms.criterion import PENALTIES
from kalmanlib._estimation.interventions import Event
from kalmanlib._input.checks import Array

# A season may change if it is seen this often. Each of two patterns needs the second number.
_LEAST_PERIODS, _LEAST_PERIODS_OF_PATTERN = 4, 3
# A second pattern is tried if it gains this much for each phase. It gains about 1 by chance.
_GAIN_OF_A_PHASE = 3
# A row shows the new pattern if it favours that by this share of the most that any row does.
_SHOWS = 0.1


def with_changing_seasons(sample: Sample, current: Estimate) -> Estimate:
    """For each season that is still fixed, try a drift and a second pattern."""
    if sample.is_intermittent:
        return current
    for term in current.terms.seasons:
        is_fixed = not term.drifts and (term.start, term.stop) == (-math.inf, math.inf)
        # A period needs two observations, on average, to show a change.
        if not (is_fixed and _LEAST_PERIODS <= sample.span / term.period <= sample.count / 2):
            continue
        others, trials = [each for each in current.terms.seasons if each != term], []
        drifting = term._replace(drifts=True)
        seasons = tuple(sorted([*others, drifting]))
        if promise(sample, current, seasons, drifting) > 0:
            trials.append(revised(sample, current, seasons=seasons))
        if (row := _change_of_pattern(sample, current, term.period)) is not None:
            parts = [term._replace(stop=float(row)), term._replace(start=float(row))]
            # A season has the mean 0, so a new pattern may need a new level.
            events = unexplained_events(sample, current, parts) | {Event(row, "shift")}
            seasons = tuple(sorted(others + parts))
            trials.append(revised(sample, current, seasons=seasons, events=events))
        current = best_of(current, *trials)
    return current


def _change_of_pattern(sample: Sample, current: Estimate, period: float) -> int | None:
    """The row from which the means by phase differ most from those before, if they clearly do.

    It needs even rows and a whole period.
    """
    if sample.waits is not None or period % 1:
        return None
    rows, phases = sample.rows, int(period)
    series = (current.residual + current.event_effect)[rows]
    detail = series - ndimage.median_filter(series, phases | 1, mode="mirror")  # an odd width
    # A new pattern shows in at least three values, so the two largest may be outliers.
    limit = np.sort(np.abs(detail))[-_LEAST_PERIODS_OF_PATTERN]
    detail = detail.clip(-limit, limit)
    periods = rows[-1] // phases + 1
    cuts = np.arange(_LEAST_PERIODS_OF_PATTERN, periods - _LEAST_PERIODS_OF_PATTERN + 1)
    if not len(cuts) or not detail.var():
        return None
    # For each number of periods before the cut: the means by phase, and their two-sample statistic.
    sums = np.bincount(rows, detail, periods * phases).reshape(periods, phases).cumsum(axis=0)
    before = sums[cuts - 1] / cuts[:, None]
    after = (sums[-1] - sums[cuts - 1]) / (periods - cuts[:, None])
    gains = np.sum((after - before) ** 2, axis=1) * cuts * (periods - cuts) / periods / detail.var()
    best = int(gains.argmax())
    is_near = np.abs(rows - cuts[best] * phases) <= 2 * phases
    needed = _GAIN_OF_A_PHASE * phases + PENALTIES["change of pattern"](sample.count)
    if gains[best] < needed or not is_near.any():
        return None
    phase = rows[is_near] % phases
    old, new = ((detail[is_near] - means[best, phase]) ** 2 for means in (before, after))
    row = int(rows[is_near][_first_in_favour(old - new)])
    return row if rows[phases] <= row <= rows[-phases] else None


def _first_in_favour(favour: Array) -> int:
    """From where on the new pattern fits best; and from there, the first row that shows it."""
    start = int(favour[::-1].cumsum()[::-1].argmax())
    return start + int(np.argmax(favour[start:] > _SHOWS * favour.max()))
