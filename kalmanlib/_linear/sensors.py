"""Warnings that compare the sensors with each other.

One names the sensor behind a run of rejections. The other is for *blending*: `Huber` and
`Reweighted` standardise by a root of obs_cov, which spreads one outlier over all correlated sensors
and can move the estimate away from every reading. Both need the filtered means alone, so they cost
the recursion nothing.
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
from kalmanlib._linear.engine.diagnostics import REJECTION_RUN, SensorDiagnosis, report
from kalmanlib._linear.engine.record import Record
from kalmanlib._linear.engine.state import System
from kalmanlib._linear.lockout import warn_of_lockout
from kalmanlib._statespace.matrices import deviations, multiply_rows

# In standard deviations of a sensor's noise: a median residual that singles a sensor out, one that
# puts the estimate outside a reading, and a move away from the readings that warns at once.
_FAR = 3.0
_OUTSIDE = 2.0
_LONG_MOVE = 1.0
# Shorter moves warn when they come in this many consecutive rows.
_DRIFT_ROWS = 3
# A move away from one reading counts if it is this many times any move towards a related one.
_DOMINANCE = 4
# A chi variable exceeds the root of its degrees of freedom by this about once in 400 times.
_CHI_MARGIN = 2
# These keep the least squares of `_disagree` finite: the smallest eigenvalue of the noise's
# correlations, the largest residual, and the smallest relative singular value of the design.
_SMALLEST_EIGENVALUE = 1e-12
_LARGEST_RESIDUAL = 1e9
_DESIGN_RANK_TOLERANCE = 1e-10
# A sensor whose noise is this share of the innovation's variance has none to speak of: Huber's rule
# would clip only beyond a thousand standard deviations.
_NEGLIGIBLE_NOISE = 1e-6
# Long runs are checked in pieces, which bound the memory or fit the processor's cache.
_NUMBERS_AT_ONCE = 10**6
_NUMBERS_IN_CACHE = 2**14
_NAMES: ContextVar[list[str] | None] = ContextVar("sensors", default=None)


@contextmanager
def sensors_named(names: list[str] | None) -> Iterator[None]:
    """Let the warnings in this thread use these column names, if there are any."""
    token = _NAMES.set(names or _NAMES.get())
    try:
        yield
    finally:
        _NAMES.reset(token)


class FilteredRows(NamedTuple):
    """Some filtered rows. As in the `system`, a single row of a matrix serves them all."""

    system: System
    y: Array
    earlier: Array  # the filtered mean one step before
    mean: Array

    def residuals(self) -> Array:
        """y minus the filtered signal, in deviations of the noise; NaN if there is no noise."""
        signal = multiply_rows(self.system.observation, self.mean) + self.system.obs_offset
        return (self.y - signal) / self.noise_sd()

    def corrections(self) -> Array:
        """What the correction added to the signal, in the same units."""
        predicted = multiply_rows(self.system.transition, self.earlier) + self.system.state_offset
        return multiply_rows(self.system.observation, self.mean - predicted) / self.noise_sd()

    def noise_sd(self) -> Array:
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

    def rows(series: Any, t: NDArray[np.intp]) -> FilteredRows:
        def matrices_at(stack: Array) -> Array:
            if len(stack) == 1:
                return stack
            begins_at_time_0 = len(stack) > y.shape[1]
            return stack[start[series] + t if begins_at_time_0 else t]

        at = System._make(map(matrices_at, system))
        place = series * y.shape[1] + t
        earlier = np.where((t > 0)[:, None], means.take(place - 1, axis=0), before[series])
        return FilteredRows(at, readings.take(place, axis=0), earlier, means.take(place, axis=0))

    def diagnose(series: int, length: int, ends: int) -> SensorDiagnosis:
        observed = ~np.isnan(y[series, : max(ends - start[series], 0)]).all(axis=1)
        first = np.flatnonzero(observed)[-length:][:REJECTION_RUN]
        return _diagnose([rows(series, t) for t in first[:, None]])

    report(counters, diagnose=diagnose if y.shape[2] > 1 else None)
    warn_of_lockout(system, y, record.weight, start, counters)
    if not blends or not _correlated(system.obs_cov):
        return
    to_check = record.flagged & (np.arange(y.shape[1]) < lengths[:, None])
    if len(system.observation) == len(system.obs_cov) == len(system.obs_offset) == 1:
        _clear_near_readings(system, readings, means, to_check.reshape(-1))
    series, t = np.divmod(np.flatnonzero(to_check), y.shape[1])
    varying = sum(part[0].size for part in system if len(part) > 1)
    chunk = _NUMBERS_AT_ONCE // (varying + 8 * means.shape[1] + y.shape[2] ** 2) + _DRIFT_ROWS
    for first in range(0, len(t), chunk):
        part = slice(max(first - _DRIFT_ROWS, 0), first + chunk)
        # Consecutive within a series, with a gap from one series to the next.
        places = series[part] * (y.shape[1] + 1) + t[part]
        blended = _first_blended(_moves_away(rows(series[part], t[part])), places)
        if blended is not None:
            own = series[part][blended]
            when = f"t = {start[own] + t[part][blended] + 1}"
            _warn_of_blending(f"{when} of series {own}" if len(y) > 1 else when)
            return


def warn_of_noiseless_sensors(rule: str, system: System) -> None:
    """For a rule that puts an outlier down to the observation noise: warn if a sensor has none."""
    noise = system.obs_cov.diagonal(axis1=1, axis2=2)
    # The state noise alone gives each innovation at least about this variance.
    state_variances = system.state_cov.diagonal(axis1=1, axis2=2)
    signal = multiply_rows(system.observation**2, state_variances.min(axis=0, keepdims=True))
    is_noiseless = (noise <= _NEGLIGIBLE_NOISE * signal).all(axis=0)
    if not is_noiseless.any():
        return
    if is_noiseless.all():
        finding = "can resist nothing here: the model has practically no observation noise"
    else:
        sensor = _name(is_noiseless.argmax(), noise.shape[1])
        finding = f"can resist nothing in {sensor}, which has practically no noise in the model"
    warn(
        f"{rule} {finding} (obs_cov), so an outlier is taken for a move of the state. Give obs_cov "
        "its true size, or use ACM2 or RLS(radius=...), which judge the whole innovation"
    )


def _clear_near_readings(
    system: System, y: Array, means: Array, to_check: NDArray[np.bool_]
) -> None:
    """Clear the rows whose signal is near every reading: most of the flagged ones."""
    limits = _OUTSIDE * deviations(system.obs_cov).T
    chunk = _NUMBERS_IN_CACHE // y.shape[1] + 1
    for first in range(0, len(y), chunk):
        part = slice(first, first + chunk)
        with np.errstate(all="ignore"):  # transposed, which makes NumPy's inner loops long
            errors = system.observation[0] @ means[part].T + system.obs_offset.T
            errors -= y[part].T
            to_check[part] &= (np.abs(errors, out=errors) > limits).any(axis=0)


class SensorMonitor:
    """Gives these warnings for a stream, from its latest rows. It is not saved with the stream."""

    def __init__(self, system: System | None, blends: bool) -> None:
        """Without a `system`, the noise is not known in advance."""
        self.wants_flagged = blends and (system is None or _correlated(system.obs_cov))
        self._rejected: dict[int, FilteredRows] = {}
        self._moves: deque[tuple[float, int]] = deque(maxlen=_DRIFT_ROWS)

    def note_rejected(self, row: FilteredRows, run: int) -> None:
        """Keep the row that makes `run` rejected ones in a row."""
        self._rejected[run] = row

    def diagnose(self, *_: int) -> SensorDiagnosis:
        """What the rows of the current run of rejections say about the sensors."""
        return _diagnose(list(self._rejected.values()))

    def note_flagged(self, row: FilteredRows, time: int) -> None:
        """Warn, once, if this flagged row shows blending."""
        move = _moves_away(row).item()
        self._moves.append((move, time))
        if move:
            moves_away, times = map(np.array, zip(*self._moves, strict=True))
            if _first_blended(moves_away, times) is not None:
                _warn_of_blending(f"t = {time}")
                self.wants_flagged = False


def _diagnose(run: list[FilteredRows]) -> SensorDiagnosis:
    """What the first rows of a rejected run say of the sensors, and whether they contradict.

    A jump of the state moves all the sensors that see it. So it is ruled out only if no state at
    all fits the readings.
    """
    if not run:
        return SensorDiagnosis()
    with np.errstate(all="ignore"):
        sizes = np.nan_to_num(np.abs([row.residuals()[0] for row in run]))
        offset = np.median(sizes, axis=0)
        if not _disagree(run, None):
            far = np.flatnonzero(offset > _FAR)
            if len(far) == 1 < np.count_nonzero(sizes.any(axis=0)):
                return SensorDiagnosis(f"only {_name(far[0], len(offset))} is far off")
            return SensorDiagnosis()
        # Of two sensors that disagree, the prediction sides with one.
        for k in np.argsort(-offset)[:REJECTION_RUN]:
            if not _disagree(run, k):
                finding = f"{_name(k, len(offset))} disagrees with the other sensors"
                return SensorDiagnosis(finding, contradicted=True)
    finding = f"several sensors disagree, most of all {_name(offset.argmax(), len(offset))}"
    return SensorDiagnosis(finding, contradicted=True)


def _disagree(run: list[FilteredRows], without: int | None) -> bool:
    """Is there, in most rows, no state that fits the sensors to within their noise?

    The sensor `without`, if there is one, is left out.
    """
    misfits = 0
    for row in run:
        residual, noise = row.residuals()[0], row.noise_sd()[0]
        used = np.flatnonzero(~np.isnan(residual) & (np.arange(len(noise)) != without))
        correlation = (row.system.obs_cov[0] / noise / noise[:, None])[np.ix_(used, used)]
        values, vectors = np.linalg.eigh(correlation)
        whitener = vectors.T / np.sqrt(np.maximum(values, _SMALLEST_EIGENVALUE))[:, None]
        design = whitener @ (row.system.observation[0] / noise[:, None])[used]
        design /= np.maximum(np.abs(design).max(axis=0, initial=0), np.finfo(float).tiny)
        target = whitener @ np.clip(residual[used], -_LARGEST_RESIDUAL, _LARGEST_RESIDUAL)
        state, _, rank, _ = np.linalg.lstsq(design, target, rcond=_DESIGN_RANK_TOLERANCE)
        if np.linalg.norm(target - design @ state) > np.sqrt(len(used) - rank) + _CHI_MARGIN:
            misfits += 1
    return misfits > len(run) / 2


def _name(k: Any, m: int) -> str:
    names = _NAMES.get()
    if names and len(names) == m:
        return f"sensor {names[k]!r}"
    return f"the sensor in column {k} (counting from 0)"


def _correlated(obs_cov: Array) -> bool:
    return bool(np.count_nonzero(obs_cov) > np.count_nonzero(np.einsum("tii->ti", obs_cov)))


def _moves_away(rows: FilteredRows) -> Array:
    """For each row, how far the correction moved a signal away from all the readings of it.

    Those are the readings of the sensors that share a state with it and move with it.
    """
    with np.errstate(all="ignore"):
        residuals, corrections = rows.residuals(), rows.corrections()
        is_away = (np.abs(residuals) > _OUTSIDE) & (residuals * corrections < 0)
    moves = np.zeros(len(is_away))
    some = np.flatnonzero(is_away.any(axis=1))
    if len(some):
        sizes = np.where(np.isnan(residuals[some]), 0, np.abs(corrections[some]))
        towards = np.where(is_away[some], 0, sizes)
        observes = (rows.system.observation != 0).any(axis=0)
        related = observes @ observes.T
        if related.all():
            related = related[:1]  # one row then serves all sensors
        largest_towards = np.where(related, towards[:, None, :], 0).max(axis=2)
        counts = is_away[some] & (sizes > _DOMINANCE * largest_towards)
        moves[some] = np.where(counts, sizes, 0).max(axis=1)
    return moves


def _first_blended(moves_away: Array, times: NDArray[np.intp]) -> int | None:
    """The first row that has a long move away from the readings, or ends a run of short ones."""
    some, span = np.flatnonzero(moves_away), _DRIFT_ROWS - 1
    blended = moves_away[some] > _LONG_MOVE
    blended[span:] |= times[some][span:] - times[some][:-span] == span
    return int(some[blended.argmax()]) if blended.any() else None


def _warn_of_blending(when: str) -> None:
    warn(
        f"at {when} the estimate lies outside all the readings and moves away from them: with "
        "correlated sensors (obs_cov is not diagonal), Huber and Reweighted spread one bad reading "
        "over all; use Switching, which judges each sensor"
    )
