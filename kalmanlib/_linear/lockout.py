"""Find a lock-out: a rule keeps rejecting the only observations that could correct its estimate.

By docs/methods/linear.md, that is a run of rejections among every p-th row, or among the rows
that observe one state, such that the rows which were kept meanwhile cannot stand in for them. The
recursion itself counts consecutive rejections, which get a warning of their own.
"""

import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from kalmanlib._errors import RejectionWarning, is_silenced, warn
from kalmanlib._input.checks import Array
from kalmanlib._linear.engine.diagnostics import (
    FINAL_REJECTION_RUN,
    REJECTION_RUN,
    has_rejection_run,
)
from kalmanlib._linear.engine.state import System

Mask = NDArray[np.bool_]
Rows = NDArray[np.intp]

# A row of H F^k is a combination of others if they leave less than this share of its largest entry.
_SPAN_TOLERANCE = 1e-4
# A direction in which those others are this much shorter than in their longest is rounding error.
_RANK_TOLERANCE = 1e-8
# Regular or frequent outliers make many runs that are no lock-out, and each takes time to examine.
_MAX_CANDIDATES = 5
# Rejected rows are paired with periods in pieces of this size, which bounds the memory.
_PAIRS_AT_ONCE = 10**6
# A stream looks back over this many rows, or over as many as ten of the longest cycles take.
_STREAM_WINDOW = 1000
# It searches again when its rejections have grown by this factor, which keeps an update cheap.
_SEARCH_GROWTH = 1.3


class RowPattern(NamedTuple):
    """The rows among which a run is sought: those a `period` apart, or those of one `state`."""

    period: int = 1
    state: int | None = None

    def __str__(self) -> str:
        if self.state is not None:
            return f"of state {self.state} (counting from 0)"
        return "in a row" if self.period == 1 else f"that lie {self.period} steps apart"


def longest_period(n: int) -> int:
    """The longest cycle of a lock-out that has no `REJECTION_RUN` consecutive rejections.

    It keeps fewer than n rows of each cycle, since n of them would usually determine the n states.
    """
    return max(REJECTION_RUN * (n - 1), 1)


def find_lockout(
    system: System,
    y: Array,
    rejected: Mask,
    start: Array,
    lengths: Array,
    *,
    has_ended: bool,
    old_rows: int = 0,
) -> str | None:
    """A warning about a lock-out in (B, T, m) observations; None if there is none.

    `rejected` is (B, T). Each series has its own length, and its rows follow the time `start`. The
    `system` begins at time 0 if it is longer than y, and else at y's first row. `has_ended` is for
    a single series, and lets a shorter run count at its end. A run that ends within the `old_rows`
    does not count.
    """
    count, length, _ = y.shape
    shortest = FINAL_REJECTION_RUN if has_ended else REJECTION_RUN
    if lengths.min() < length:
        rejected = rejected & (np.arange(length) < lengths[:, None])
    places = np.flatnonzero(rejected)
    if len(places) < shortest:
        return None
    # The time of each series' first row, on the system's axis.
    first_times = start if max(map(len, system)) > length else np.zeros_like(start)
    periods = _candidate_periods(system, y, rejected, places, shortest)
    states = _candidate_states(system, y, rejected, places, shortest, first_times)
    for series, pattern in (*periods[:_MAX_CANDIDATES], *itertools.islice(states, _MAX_CANDIDATES)):
        rows, first = slice(lengths[series]), first_times[series]
        own = system.window(first, first + lengths[series])
        observed = ~np.isnan(y[series, rows])
        for run in _long_runs(pattern, own, observed, rejected[series, rows], shortest):
            if run[-1] >= old_rows and _is_lockout(own, observed, rejected[series], run):
                times = start[series] + run + 1
                return _message(pattern, times, f" of series {series}" if count > 1 else "")
    return None


def warn_of_lockout(
    system: System, y: Array, weight: Array, start: Array, counters: Any, old_rows: int = 0
) -> None:
    """Warn if `find_lockout` finds one in a run that ended with these counters.

    It is silent if there is a warning about consecutive rejections anyway.
    """
    n, _ = system.dims
    # With a single state, every observation measures the same thing, and there is no other pattern.
    if n == 1 or not counters["longest_rejected"].any():
        return
    if has_rejection_run(counters) or is_silenced(RejectionWarning):
        return
    lengths, is_single = counters["time"] - start, len(y) == 1
    found = find_lockout(
        system, y, weight == 0, start, lengths, has_ended=is_single, old_rows=old_rows
    )
    if found:
        warn(found, RejectionWarning)


# The next two functions propose the patterns to examine. They look near the rejected `places` of
# the flattened batch alone. So they give every series and pattern that has a long run, and perhaps
# a few whose run only seems long because it crosses from one series into another.


def _candidate_periods(
    system: System, y: Array, rejected: Mask, places: Rows, shortest: int
) -> list[tuple[int, RowPattern]]:
    """The periods at which a rejected row follows enough rows that were rejected or had a gap.

    Long runs come first, and then short periods.
    """
    (n, _), length = system.dims, rejected.shape[1]
    is_gap = np.isnan(y[..., 0])
    is_gap[is_gap] = np.isnan(y[is_gap]).all(axis=1)
    may_continue = (rejected | is_gap).ravel()
    last_period = min(
        longest_period(n), _longest_stretch(may_continue, n - 1), (length - 1) // (shortest - 1)
    )
    periods_at_once = _PAIRS_AT_ONCE // len(places) + 1
    longest_runs: dict[tuple[int, int], int] = {}  # by period and series
    for first_period in range(1, last_period + 1, periods_at_once):
        periods = np.arange(first_period, min(first_period + periods_at_once, last_period + 1))
        i, j = np.nonzero(may_continue[places[:, None] - periods])
        place, period = places[i], periods[j]
        for run_length in range(2, REJECTION_RUN + 1):
            if not len(place):
                break
            if run_length in (shortest, REJECTION_RUN):
                # A short run must reach the end, though the last row of its pattern may be missing.
                counts = (run_length == REJECTION_RUN) | (place >= len(may_continue) - 2 * period)
                keys = zip(period[counts].tolist(), (place[counts] // length).tolist(), strict=True)
                longest_runs |= dict.fromkeys(keys, run_length)
            continues = may_continue.take(place - run_length * period, mode="clip")
            place, period = place[continues], period[continues]
    ranked = sorted(longest_runs, key=lambda key: (-longest_runs[key], key))
    return [(series, RowPattern(period)) for period, series in ranked]


def _longest_stretch(mask: Mask, exceptions: int) -> int:
    """A bound on the length of a stretch of `mask` that has at most so many false entries."""
    true_places = np.flatnonzero(mask)
    numbers = np.arange(len(true_places))
    false_before = true_places - numbers
    true_counts = false_before.searchsorted(false_before + exceptions, "right") - numbers
    return int(true_counts.max()) + exceptions


def _candidate_states(
    system: System, y: Array, rejected: Mask, places: Rows, shortest: int, first_times: Array
) -> Iterator[tuple[int, RowPattern]]:
    """The states whose rejected observations are seldom followed at once by a kept one."""
    (n, m), length = system.dims, rejected.shape[1]
    is_constant = len(system.observation) == 1
    if is_constant and (m == 1 or not np.isnan(y).any()):
        return  # all rows observe the same states

    def observes(places: Rows) -> Mask:
        series, rows = np.divmod(places, length)
        observed = ~np.isnan(y[series, rows])
        if is_constant:
            return observed @ (system.observation[0] != 0)
        times = np.minimum(first_times[series] + rows, len(system.observation) - 1)
        return (observed[:, :, None] & (system.observation[times] != 0)).any(axis=1)

    following = np.minimum(places + 1, rejected.size - 1)
    is_in_pattern = observes(places)
    ends_run = observes(following) & ~rejected.ravel()[following, None]
    for state in range(n):
        own_places, ends = places[is_in_pattern[:, state]], ends_run[is_in_pattern[:, state], state]
        run_numbers: Array = np.cumsum(ends) - ends
        run_lengths = np.bincount(run_numbers)[run_numbers]
        is_last_run = run_numbers == run_numbers.max(initial=0)
        counts = run_lengths >= np.where(is_last_run, shortest, REJECTION_RUN)
        for series in np.unique(own_places[counts] // length):
            yield series, RowPattern(state=state)


def _long_runs(
    pattern: RowPattern, system: System, observed: Mask, rejected: Mask, shortest: int
) -> Iterator[Rows]:
    """The rows of a pattern's longest run of rejections, and of the longest that lasts to the end.

    The first needs `REJECTION_RUN` rejections, and the second the `shortest` number. A kept row
    ends a run, and a missing one does not.
    """
    if pattern.state is None:
        rows = np.flatnonzero(observed.any(axis=1))
    else:
        rows = np.flatnonzero(
            (observed & (system.observation[:, :, pattern.state] != 0)).any(axis=1)
        )
    if not len(rows):
        return
    # Sorting by the position in the cycle lays the subsequences end to end.
    rows = rows[np.argsort(rows % pattern.period, kind="stable")]
    ends_subsequence = np.append(np.diff(rows % pattern.period) != 0, True)
    run_numbers = np.cumsum(~rejected[rows] | np.roll(ends_subsequence, 1))
    run_lengths = np.bincount(run_numbers, weights=rejected[rows])
    final_runs = run_numbers[ends_subsequence]
    longest, longest_final = run_lengths.argmax(), final_runs[run_lengths[final_runs].argmax()]
    for number, least in {longest: REJECTION_RUN, longest_final: shortest}.items():
        if run_lengths[number] >= least:
            yield rows[(run_numbers == number) & rejected[rows]]


def _is_lockout(system: System, observed: Mask, rejected: Mask, run: Rows) -> bool:
    """Does the run's last row measure something that its earlier rows tell, and no kept row does?

    Without noise, row t of y would be H F^(t - s) times the state at an earlier time s. The
    question is whether those matrices of the other rows span that of the last.
    """
    run = run[-REJECTION_RUN:]
    n, _ = system.dims
    propagator = np.eye(n)
    kept_rows: list[Array] = []
    rejected_rows = []
    enough_to_check = n
    for t in range(run[0], run[-1] + 1):
        now = system.window(t, t + 1)
        if t > run[0]:
            propagator = now.transition[0] @ propagator
            propagator /= np.abs(propagator).max() or 1.0
        measured = now.observation[0][observed[t]] @ propagator
        if not rejected[t]:
            kept_rows.extend(measured)
        elif t in run:
            rejected_rows.append(measured)
        if len(kept_rows) >= enough_to_check:  # usually the first few determine the whole state
            if _is_spanned(np.eye(n), np.array(kept_rows)).all():
                return False
            enough_to_check *= 4
    *earlier, last = rejected_rows
    kept = np.reshape(kept_rows, (-1, n))
    is_repeated = _is_spanned(last, np.vstack([kept, *earlier]))
    return bool((is_repeated & ~_is_spanned(last, kept)).any())


def _is_spanned(targets: Array, rows: Array) -> Mask:
    """For each row of `targets`: is it a linear combination of `rows`, in any units?"""
    both = np.vstack([targets, rows])
    for axis in (0, 1):  # give each state, and then each row, the same size
        sizes = np.abs(both).max(axis=axis, keepdims=True)
        both = both / np.where(sizes > 0, sizes, 1)
    targets, rows = np.split(both, [len(targets)])
    weights = np.linalg.lstsq(rows.T, targets.T, rcond=_RANK_TOLERANCE)[0]
    return np.abs(targets - weights.T @ rows).max(axis=1) < _SPAN_TOLERANCE


def _message(pattern: RowPattern, times: Rows, of_series: str) -> str:
    return (
        f"the filter is locked out: from t = {times[0]} to t = {times[-1]}{of_series} it rejected "
        f"all {len(times)} observations {pattern}, and no other observation can correct what "
        "they measure, so its estimates and forecasts of them may be far off. An early outlier or "
        "a jump causes this: give a realistic prior, or use Switching"
    )


class LockoutMonitor:
    """Warns once of a lock-out in a stream, from its rows since the first recent rejection."""

    def __init__(self, n: int) -> None:
        self._window = max(_STREAM_WINDOW, REJECTION_RUN * longest_period(n))
        self._has_finished = n == 1
        self._readings: list[float] = []  # row after row
        self._row_count = 0
        self._rejected_rows: list[int] = []
        self._search_at = REJECTION_RUN
        self.is_watching = False
        """Must every row be noted, or only a rejected one?"""

    def note(self, y: Array, is_rejected: bool, time: int, system: Callable[[], System]) -> None:
        """Take the row `y` of this `time`. If a warning is raised as an error, it is not taken."""
        if self._has_finished:
            return
        if is_rejected and len(self._rejected_rows) + 1 >= self._search_at:
            self._search(y, time, system())
        self._readings += y.tolist()
        if is_rejected:
            self._rejected_rows.append(self._row_count)
        self._row_count += 1
        self.is_watching = not self._has_finished
        if self._row_count == 2 * self._window:
            self._forget_old_rows(len(y))

    def _search(self, y: Array, time: int, system: System) -> None:
        rows = np.append(self._readings, y).reshape(1, -1, len(y))
        length = self._row_count + 1
        rejected = np.zeros((1, length), dtype=bool)
        rejected[0, [*self._rejected_rows, -1]] = True
        start, lengths = np.array([time - length]), np.array([length])
        if message := find_lockout(system, rows, rejected, start, lengths, has_ended=False):
            warn(message, RejectionWarning)
            self._has_finished = True
        self._search_at = int(_SEARCH_GROWTH * (len(self._rejected_rows) + 1))

    def _forget_old_rows(self, m: int) -> None:
        recent = [row for row in self._rejected_rows if row >= self._window]
        first = recent[0] if recent else self._row_count
        del self._readings[: first * m]
        self._row_count -= first
        self._rejected_rows = [row - first for row in recent]
        self._search_at = max(len(recent), REJECTION_RUN)
        self.is_watching = bool(recent)
