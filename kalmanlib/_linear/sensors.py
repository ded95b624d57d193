"""Warnings that compare the sensors with each other: which is at fault, and what it has spoilt.

They need the filtered means alone, so they cost the recursion nothing.
"""

from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from kalmanlib._errors import warn
from kalmanlib._input.checks import Array
from kalmanlib._linear.engine.diagnostics import REJECTION_RUN, report
from kalmanlib._linear.engine.paths import emit
from kalmanlib._linear.engine.record import Record
from kalmanlib._linear.engine.system import System
from kalmanlib._statespace.matrices import deviations

# In standard deviations of a sensor's noise.
_FAR, _OUTSIDE, _LEAP = 3.0, 2.0, 1.0
_DRIFT_ROWS = 3
_NUMBERS_AT_ONCE, _NUMBERS_IN_CACHE = 10**6, 2**14
_NAMES: ContextVar[list[str] | None] = ContextVar("sensors", default=None)


@contextmanager
def sensors_named(names: list[str] | None) -> Iterator[None]:
    """Let the warnings in this thread use these column names, if there are any."""
    token = _NAMES.set(names or _NAMES.get())
    try:
        yield
    finally:
        _NAMES.reset(token)


class Rows(NamedTuple):
    """Some filtered rows. As in the `system`, a single row of a matrix serves them all."""

    system: System
    y: Array
    earlier: Array  # the filtered mean one step before
    mean: Array

    def residuals(self) -> Array:
        """y minus the filtered signal, in deviations of the noise; NaN if there is no noise."""
        signal = emit(self.system.observation, self.mean) + self.system.obs_offset
        return (self.y - signal) / self.noise()

    def moves(self) -> Array:
        """What the correction added to the signal, in the same units."""
        predicted = emit(self.system.transition, self.earlier) + self.system.state_offset
        return emit(self.system.observation, self.mean - predicted) / self.noise()

    def noise(self) -> Array:
        """The standard deviations of the sensors."""
        noise = deviations(self.system.obs_cov)
        return np.where(noise > 0, noise, np.nan)


def report_run(
    system: System,
    y: Array,
    start: NDArray[np.int64],
    before: Array,
    record: Record,
    counters: Any,
    blends: bool,
) -> None:
    """`report` on a run from the times `start` and the means `before`.

    The `system` begins at time 0, or else it has just the rows of y. `blends` says that the rule
    standardises by a root of obs_cov.
    """
    lengths = counters["time"] - start
    readings, means = (part.ravel().reshape(-1, part.shape[2]) for part in (y, record.mean))

    def rows(series: Any, t: NDArray[np.intp]) -> Rows:
        at = System._make(
            part[t + start[series] * (len(part) > y.shape[1])] if len(part) > 1 else part
            for part in system
        )
        place = series * y.shape[1] + t
        earlier = np.where((t > 0)[:, None], means.take(place - 1, axis=0), before[series])
        return Rows(at, readings.take(place, axis=0), earlier, means.take(place, axis=0))

    def blame(series: int, length: int, ends: int) -> tuple[str, bool]:
        seen = ~np.isnan(y[series, : max(ends - start[series], 0)]).all(axis=1)
        first = np.flatnonzero(seen)[-length:][:REJECTION_RUN]
        return _blame([rows(series, t) for t in first[:, None]])

    report(counters, blame=blame if y.shape[2] > 1 else None)
    if not blends or not _correlated(system.obs_cov):
        return
    suspect = record.flagged & (np.arange(y.shape[1]) < lengths[:, None])
    if len(system.observation) == len(system.obs_cov) == len(system.obs_offset) == 1:
        _keep_outside(system, readings, means, suspect.reshape(-1))
    series, t = np.divmod(np.flatnonzero(suspect), y.shape[1])
    varying = sum(part[0].size for part in system if len(part) > 1)
    chunk = _NUMBERS_AT_ONCE // (varying + 8 * means.shape[1] + y.shape[2] ** 2) + _DRIFT_ROWS
    for first in range(0, len(t), chunk):
        part = slice(max(first - _DRIFT_ROWS, 0), first + chunk)
        places = series[part] * (y.shape[1] + 1) + t[part]
        if (harmed := _first_harm(_retreats(rows(series[part], t[part])), places)) is not None:
            own, time = series[part][harmed], t[part][harmed]
            _warn_of_blending(f"t = {start[own] + time + 1}" + f" of series {own}" * (len(y) > 1))
            return


def _keep_outside(system: System, y: Array, means: Array, suspect: NDArray[np.bool_]) -> None:
    """Clear the rows whose signal is near every reading: most of the flagged ones."""
    reach, chunk = _OUTSIDE * deviations(system.obs_cov).T, _NUMBERS_IN_CACHE // y.shape[1] + 1
    for first in range(0, len(y), chunk):
        part = slice(first, first + chunk)
        with np.errstate(all="ignore"):  # a sensor to a row, which makes NumPy's loops long
            gaps = system.observation[0] @ means[part].T + system.obs_offset.T
            gaps -= y[part].T
            suspect[part] &= (np.abs(gaps, out=gaps) > reach).any(axis=0)


class Watch:
    """The same for a stream, from its latest rows. It is not saved with the stream."""

    def __init__(self, system: System | None, blends: bool) -> None:
        """Without a `system`, the noise is not known in advance."""
        self.wants_flagged = blends and (system is None or _correlated(system.obs_cov))
        self._rejected: dict[int, Rows] = {}
        self._retreats: deque[tuple[float, int]] = deque(maxlen=_DRIFT_ROWS)

    def note_rejected(self, row: Rows, run: int) -> None:
        """Keep the row that makes `run` rejected ones in a row."""
        self._rejected[run] = row

    def blame(self, *_: int) -> tuple[str, bool]:
        """For `report`."""
        return _blame(list(self._rejected.values()))

    def note_flagged(self, row: Rows, time: int) -> None:
        """Warn, once, if this row shows the harm."""
        self._retreats.append((_retreats(row).item(), time))
        if self._retreats[-1][0]:
            retreats, times = map(np.array, zip(*self._retreats, strict=True))
            if _first_harm(retreats, times) is not None:
                _warn_of_blending(f"t = {time}")
                self.wants_flagged = False


def _blame(run: list[Rows]) -> tuple[str, bool]:
    """What the first rows of a rejected run say of the sensors, and whether they contradict.

    A jump of the state moves all the sensors that see it. So it is ruled out only if no state at
    all fits the readings.
    """
    if not run:
        return "", False
    with np.errstate(all="ignore"):
        sizes = np.nan_to_num(np.abs([row.residuals()[0] for row in run]))
        offset = np.median(sizes, axis=0)
        if not _disagree(run, None):
            far = np.flatnonzero(offset > _FAR)
            alone = len(far) == 1 < np.count_nonzero(sizes.any(axis=0))
            return f"only {_name(far[0], len(offset))} is far off" if alone else "", False
        # Of two sensors that disagree, the prediction sides with one.
        for k in np.argsort(-offset)[:REJECTION_RUN]:
            if not _disagree(run, k):
                return f"{_name(k, len(offset))} disagrees with the other sensors", True
    return f"several sensors disagree, most of all {_name(offset.argmax(), len(offset))}", True


def _disagree(run: list[Rows], without: int | None) -> bool:
    """Is there, in most rows, no state that fits the sensors to within their noise?"""
    misfits = 0
    for row in run:
        residual, noise = row.residuals()[0], row.noise()[0]
        used = np.flatnonzero(~np.isnan(residual) & (np.arange(len(noise)) != without))
        correlation = (row.system.obs_cov[0] / noise / noise[:, None])[np.ix_(used, used)]
        values, vectors = np.linalg.eigh(correlation)
        whitener = vectors.T / np.sqrt(np.maximum(values, 1e-12))[:, None]
        design = whitener @ (row.system.observation[0] / noise[:, None])[used]
        design /= np.maximum(np.abs(design).max(axis=0, initial=0), 1e-300)
        target = whitener @ np.clip(residual[used], -1e9, 1e9)
        state, _, rank, _ = np.linalg.lstsq(design, target, rcond=1e-10)
        # A chi variable exceeds the root of its degrees of freedom by 2 about once in 400 times.
        misfits += np.linalg.norm(target - design @ state) > np.sqrt(len(used) - rank) + 2
    return bool(2 * misfits > len(run))


def _name(k: Any, m: int) -> str:
    names = _NAMES.get()
    if names and len(names) == m:
        return f"sensor {names[k]!r}"
    return f"the sensor in column {k} (counting from 0)"


def _correlated(obs_cov: Array) -> bool:
    return bool(np.count_nonzero(obs_cov) > np.count_nonzero(np.einsum("tii->ti", obs_cov)))


def _retreats(rows: Rows) -> Array:
    """For each row, how far the correction moved a signal away from all the readings of it.

    Those are the readings of the sensors that share a state with it and move with it.
    """
    with np.errstate(all="ignore"):
        residuals, moves = rows.residuals(), rows.moves()
        left = (np.abs(residuals) > _OUTSIDE) & (residuals * moves < 0)
    retreats, some = np.zeros(len(left)), np.flatnonzero(left.any(axis=1))
    if len(some):
        sees = (rows.system.observation != 0).any(axis=0)
        size = np.where(np.isnan(residuals[some]), 0, np.abs(moves[some]))
        approached = np.where(left[some], 0, size)
        linked = sees @ sees.T
        rival = (approached[:, None, :] * (linked[:1] if linked.all() else linked)).max(axis=2)
        retreats[some] = np.where(left[some] & (size > 4 * rival), size, 0).max(axis=1)
    return retreats


def _first_harm(retreats: Array, times: NDArray[np.intp]) -> int | None:
    """The first row with a long retreat, or that ends a run of short ones."""
    some, back = np.flatnonzero(retreats), _DRIFT_ROWS - 1
    harmed = retreats[some] > _LEAP
    harmed[back:] |= times[some][back:] - times[some][:-back] == back
    return int(some[harmed.argmax()]) if harmed.any() else None


def _warn_of_blending(when: str) -> None:
    warn(
        f"at {when} the estimate lies outside all the readings and moves away from them: with "
        "correlated sensors (obs_cov is not diagonal), Huber and Reweighted spread one bad reading "
        "over all; use Switching, which judges each sensor"
    )
