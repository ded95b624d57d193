"""Find a lock-out: a rule keeps rejecting the only observations that could correct its estimate.

As docs/methods.md defines it, that is a run of rejections among every p-th row, or among the rows
that observe one state, such that the rows which were kept meanwhile cannot stand in for them. The
recursion itself counts consecutive rejections, which get a warning of their own.
"""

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

# A row of H F^k is a combination of others if they leave less than this share of its length.
_SPAN_TOLERANCE = 1e-8
# Regular outliers make many runs that are no lock-out, so only this many runs are examined.
_MAX_RUNS_EXAMINED = 20
# A stream looks back over this many rows, or over as many as ten of the longest cycles take.
_STREAM_WINDOW = 1000
# It searches again when its rejections have grown by this factor, which keeps an update cheap.
_SEARCH_GROWTH = 1.3


class RejectionRun(NamedTuple):
    """Rejected rows that follow each other within some pattern."""

    rows: Rows  # counting from 0
    pattern: str  # in words


def longest_period(n: int) -> int:
    """The longest cycle of a lock-out that has no `REJECTION_RUN` consecutive rejections.

    It keeps fewer than n rows of each cycle, or else they would determine the n states.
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
    """A warning about the first lock-out in (B, T, m) observations; None if there is none.

    `rejected` is (B, T). Each series has its own length, and its rows follow the time `start`. The
    `system` begins at time 0, or else it has just the rows of y. If the series `has_ended`, a
    shorter run counts at its end. A run that ends within the `old_rows` does not count.
    """
    n, _ = system.dims
    count, length, _ = y.shape
    shortest = FINAL_REJECTION_RUN if has_ended else REJECTION_RUN
    if lengths.min() < length:
        rejected = rejected & (np.arange(length) < lengths[:, None])
    if np.count_nonzero(rejected) < shortest:
        return None
    observed = ~np.isnan(y)
    if len(system.observation) == len(system.transition) == 1 and observed.all():
        is_worth_searching = _has_dense_rejections(rejected, n, shortest)
    else:
        is_worth_searching = np.count_nonzero(rejected, axis=1) >= shortest
    examined = 0
    for series in np.flatnonzero(is_worth_searching):
        rows = slice(lengths[series])
        first = start[series] if max(map(len, system)) > length else 0
        own = system.window(first, first + lengths[series])
        for run in _runs(own, observed[series, rows], rejected[series, rows], shortest):
            is_new = run.rows[-1] >= old_rows
            if is_new and _is_lockout(own, observed[series], rejected[series], run.rows):
                return _message(run, start[series], f" of series {series}" if count > 1 else "")
            examined += 1
            if examined == _MAX_RUNS_EXAMINED:
                return None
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


def _has_dense_rejections(rejected: Mask, n: int, count: int) -> Mask:
    """For each series: has it `count` rejections with fewer than n rows between each two?

    This only saves time. In a constant model, n complete rows tell all that can be known.
    """
    places = np.flatnonzero(rejected)
    stretch = np.cumsum(np.diff(places, prepend=0) > n)
    in_one_stretch = stretch[count - 1 :] == stretch[: len(stretch) - count + 1]
    found = np.zeros(len(rejected), dtype=bool)
    found[places[count - 1 :][in_one_stretch] // rejected.shape[1]] = True
    return found


def _runs(system: System, observed: Mask, rejected: Mask, shortest: int) -> Iterator[RejectionRun]:
    """The longest run of rejections in each pattern of one series, and one that lasts to its end.

    The first needs `REJECTION_RUN` rejections, and the second the `shortest` number.
    """
    n, _ = system.dims
    is_kept, rejected_rows = observed.any(axis=1) & ~rejected, np.flatnonzero(rejected)
    for period in range(1, min(longest_period(n), len(rejected) // (shortest - 1)) + 1):
        if not _may_have_run(is_kept, rejected_rows, period, shortest):
            continue
        # Sorting by the position in the cycle lays the subsequences end to end.
        phases = np.arange(len(rejected)) % period
        rows = np.argsort(phases, kind="stable")
        for run in _long_runs(rows, phases[rows], is_kept, rejected, shortest):
            yield RejectionRun(run, "in a row" if period == 1 else f"that lie {period} steps apart")
    if len(system.observation) > 1 or (observed.any(axis=1) != observed.all(axis=1)).any():
        loads = system.observation != 0
        for state in range(n):
            rows = np.flatnonzero((observed & loads[:, :, state]).any(axis=1))
            for run in _long_runs(rows, np.zeros_like(rows), is_kept, rejected, shortest):
                yield RejectionRun(run, f"of state {state} (counting from 0)")


def _may_have_run(is_kept: Mask, rejected_rows: Rows, period: int, count: int) -> bool:
    """Does a rejected row begin `count` rows, `period` apart, of which none was kept?

    This only saves time: it looks at the rejected rows alone.
    """
    rows = rejected_rows[rejected_rows < len(is_kept) - (count - 1) * period]
    for _ in range(count - 1):
        rows = rows + period
        rows = rows[~is_kept[rows]]
        if not len(rows):
            return False
    return True


def _long_runs(
    rows: Rows, subsequences: Rows, is_kept: Mask, rejected: Mask, shortest: int
) -> Iterator[Rows]:
    """The longest run of rejections among `rows`, and the longest that ends its subsequence.

    A kept row ends a run, and so does a change in `subsequences`. A missing row does not.
    """
    if not len(rows):
        return
    is_last = np.append(np.diff(subsequences) != 0, True)
    run_numbers = np.cumsum(is_kept[rows] | np.roll(is_last, 1))
    sizes = np.bincount(run_numbers, weights=rejected[rows])
    final_runs = run_numbers[is_last]
    longest, longest_final = sizes.argmax(), final_runs[sizes[final_runs].argmax()]
    for number, least in {longest: REJECTION_RUN, longest_final: shortest}.items():
        if sizes[number] >= least:
            yield rows[(run_numbers == number) & rejected[rows]]


def _is_lockout(system: System, observed: Mask, rejected: Mask, run: Rows) -> bool:
    """Does the run's last row measure something that its earlier rows tell, and no kept row does?

    Without noise, row t of y would be H F^(t - s) times the state at an earlier time s. The
    question is whether those matrices of the other rows span that of the last.
    """
    run = run[-REJECTION_RUN:]
    n, _ = system.dims
    propagator = np.eye(n)
    kept_rows, rejected_rows = [np.empty((0, n))], []
    for t in range(run[0], run[-1] + 1):
        now = system.window(t, t + 1)
        if t > run[0]:
            propagator = now.transition[0] @ propagator
            propagator /= np.abs(propagator).max() or 1.0
        measured = now.observation[0][observed[t]] @ propagator
        if not rejected[t]:
            kept_rows.append(measured)
        elif t in run:
            rejected_rows.append(measured)
    *earlier, last = rejected_rows
    is_repeated = _is_spanned(last, np.vstack([*kept_rows, *earlier]))
    return bool((is_repeated & ~_is_spanned(last, np.vstack(kept_rows))).any())


def _is_spanned(targets: Array, rows: Array) -> Mask:
    """For each row of `targets`: is it a linear combination of `rows`, in any units?"""
    both = np.vstack([targets, rows])
    for axis in (0, 1):  # give each state, and then each row, the same size
        sizes = np.abs(both).max(axis=axis, keepdims=True)
        both = both / np.where(sizes > 0, sizes, 1)
    targets, rows = np.split(both, [len(targets)])
    weights = np.linalg.lstsq(rows.T, targets.T, rcond=_SPAN_TOLERANCE)[0]
    return np.abs(targets - weights.T @ rows).max(axis=1) < np.sqrt(_SPAN_TOLERANCE)


def _message(run: RejectionRun, start: int, of_series: str) -> str:
    first, last = start + run.rows[[0, -1]] + 1
    return (
        f"the filter is locked out: from t = {first} to t = {last}{of_series} it rejected all "
        f"{len(run.rows)} observations {run.pattern}, and no other observation can correct what "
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
