"""Run the Gaussian-sum smoother: both passes, a diffuse start, unverified outliers, and a check.

The filter's history takes memory that does not grow with the series. When it is full it is
cleared, and that segment is filtered again when the backward pass reaches it.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from kalmanlib._errors import RejectionWarning, warn
from kalmanlib._input.checks import Array, read_only
from kalmanlib._linear.engine import runner
from kalmanlib._linear.engine.diagnostics import report
from kalmanlib._linear.engine.diffuse import DiffuseCov
from kalmanlib._linear.engine.state import States, System, initial_states
from kalmanlib._linear.engine.tuning import Classical
from kalmanlib._linear.forecast import signal
from kalmanlib._linear.model import LinearModel, with_arrays
from kalmanlib._linear.results import FilterResult, SmoothResult, filter_result
from kalmanlib._linear.smoothing.diffuse import (
    diffuse_phase_length,
    first_ordinary_time,
    smooth_diffuse_phase,
)
from kalmanlib._linear.smoothing.rts import Smoothed, lag_one_cov, smooth_result, warn_if_magnified
from kalmanlib._linear.switching import constants
from kalmanlib._linear.switching.backward import SmoothedSeries, lay_out_backward, smooth_history
from kalmanlib._linear.switching.constants import FLAGGING_PROBABILITY
from kalmanlib._linear.switching.events import bayes_factor
from kalmanlib._linear.switching.forward import GaussianSum, reporting_weight
from kalmanlib._linear.switching.layout import (
    HEADER_SIZE,
    HISTORY_END,
    lay_out_history_step,
    lay_out_memory,
    max_candidates,
    max_components,
    size_of,
)
from kalmanlib._linear.switching.reduction import copy_component

# These constants decide time and memory alone.
# The history holds this many numbers (256 MB), or a few of the largest steps if that is more.
_HISTORY_SIZE = 2**25
_MIN_HISTORY_STEPS = 8
# A segment ends once it fills this share, since ever fewer steps are sure to fit into the rest.
_FULL_SHARE = 0.8
# The interpreter's time for a backward step, over (n + m + 2)^3.
_INTERPRETED_SECONDS = 1e-5
# To outlast a diffuse phase, the Kalman filter runs for n steps times a power of this.
_DIFFUSE_GROWTH = 4


class _HistorySegment(NamedTuple):
    """Steps that fit into the history together, and the filter before them."""

    start: int
    stop: int
    states: States


def smooth_gaussian_sum(tuning: GaussianSum, filtered: FilterResult) -> SmoothResult:
    """Smooth the series that `filtered` came from."""
    model, y = filtered.model, filtered._y[0]
    out, diffuse_cov = _smooth_without_unverified_outliers(tuning, filtered)
    sensor_outliers, outlier = np.clip(out.sensor_outliers, 0, 1), np.clip(out.outlier, 0, 1)
    _warn_if_unreliable(sensor_outliers, *_residuals(model, y, out, diffuse_cov))
    result = smooth_result(
        filtered,
        out.mean,
        out.cov,
        _parts=diffuse_cov,
        weight=1 - sensor_outliers.sum(axis=1) / np.maximum(np.isfinite(y).sum(axis=1), 1),
        flagged=outlier > FLAGGING_PROBABILITY,
        outlier_probability=outlier,
        jump_probability=np.clip(out.jump, 0, 1),
        sensor_outlier_probability=sensor_outliers,
    )
    # Undoing an outlier that the filter accepted can take back all of the filter's drift.
    warn_if_magnified(result, least_move=np.ptp(filtered.mean, axis=0))
    return result


def gaussian_sum_lag_one_cov(tuning: GaussianSum, filtered: FilterResult) -> Array:
    """Cov(x[t], x[t-1]) given the whole series, for which it is smoothed again."""
    out, _ = _smooth_without_unverified_outliers(tuning, filtered, with_lag_one=True)
    return out.lag_one_cov


def _smooth_without_unverified_outliers(
    tuning: GaussianSum, filtered: FilterResult, with_lag_one: bool = False
) -> tuple[SmoothedSeries, DiffuseCov | None]:
    """Smooth, and smooth again without the unverified observations that prove to be outliers.

    The backward pass can tell that one was an outlier, but cannot undo its correction.
    """
    model, y = filtered.model, filtered._y[0]
    smooth = partial(_smooth_once, tuning, model, with_lag_one=with_lag_one)
    out, diffuse_cov = smooth(y)
    if model.diffuse:
        start = diffuse_phase_length(filtered) + 1
        if filtered.flagged[start : start + constants.FLAGGED_RUN_AFTER_DIFFUSE].all():
            out.unverified_outlier[:start] = 1  # an extreme value, which the filter could not undo
    deleted = np.zeros(len(y), dtype=bool)
    for _ in range(constants.MAX_DELETION_ROUNDS):
        if out.unverified_outlier.max() <= FLAGGING_PROBABILITY:
            break
        deleted |= out.unverified_outlier > FLAGGING_PROBABILITY
        out, diffuse_cov = smooth(np.where(deleted[:, None], np.nan, y))
    if not deleted.any():
        return out, diffuse_cov

    # Whole steps were deleted. Judge each of their sensors, and restore those that are in order.
    probabilities = np.zeros(y.shape)
    squares, variances = _residuals(model, y, out, diffuse_cov)
    probabilities[deleted] = _outlier_probabilities(tuning, squares[deleted], variances[deleted])
    if (probabilities[deleted] < FLAGGING_PROBABILITY).any():
        inliers = np.where(probabilities > FLAGGING_PROBABILITY, np.nan, y)
        out, diffuse_cov = smooth(inliers)
    out.sensor_outliers[deleted] = np.maximum(out.sensor_outliers, probabilities)[deleted]
    out.outlier[deleted] = out.sensor_outliers[deleted].max(axis=1)
    return out, diffuse_cov


def _smooth_once(
    tuning: GaussianSum, model: LinearModel, y: Array, with_lag_one: bool
) -> tuple[SmoothedSeries, DiffuseCov | None]:
    """Both passes. A diffuse phase then gets the classical smoother, given its likely events."""
    out = _forward_and_backward(tuning, model, y, with_lag_one)
    if not model.diffuse:
        return out, None
    inliers = np.where(out.sensor_outliers > FLAGGING_PROBABILITY, np.nan, y)
    start = _filter_diffuse_phase(model, inliers)
    end = first_ordinary_time(start)
    jump_times = np.flatnonzero(out.jump[:end] > constants.DIFFUSE_JUMP_PROBABILITY)
    if jump_times.size:
        start = _filter_diffuse_phase(_with_free_jumps(tuning, start, jump_times), inliers)
    if diffuse_phase_length(start) == end:
        out.mean[-1] = start.mean[-1]
    with np.errstate(all="ignore"):  # an extreme value overflows, until it has been deleted
        if not with_lag_one:
            return out, smooth_diffuse_phase(start, out.mean, out.cov)
        n = model.state_dim
        phase = Smoothed(np.empty((end + 1, n)), np.empty((end + 1, n, n)), np.empty((end, n, n)))
        diffuse_cov = smooth_diffuse_phase(start, out.mean, out.cov, phase)
        phase.cov[end] = diffuse_cov.total()[0, -1]
        out.lag_one_cov[:end] = lag_one_cov(phase)
        return out, diffuse_cov


# The two passes.


def _forward_and_backward(
    tuning: GaussianSum, model: LinearModel, y: Array, with_lag_one: bool
) -> SmoothedSeries:
    """Smooth (T, m) observations. During a diffuse phase, only the probabilities hold."""
    (length, m), n = y.shape, model.state_dim
    tuning, step_size = _with_history(tuning, length, n, m)
    history = tuning.history

    def advance(start: int, stop: int, states: States) -> None:
        runner.advance(tuning, model._system, y[None, start:stop], states, "means", part_of=length)
        report(states.counters, rejections=False, status=False)

    states = initial_states(model, 1, tuning.memory_size(n, m))
    segments = []
    stop = 0
    while stop < length:
        start, before = stop, states.copy()
        history[HISTORY_END] = HEADER_SIZE
        while stop < length and (
            stop == start or history[HISTORY_END] < _FULL_SHARE * len(history)
        ):
            steps = min((len(history) - int(history[HISTORY_END])) // step_size, length - stop)
            advance(stop, stop + steps, states)
            stop += steps
        segments.append(_HistorySegment(start, stop, before))

    out = SmoothedSeries(
        mean=np.zeros((length, n)),
        cov=np.zeros((length, n, n)),
        lag_one_cov=np.zeros((length if with_lag_one else 0, n, n)),
        outlier=np.zeros(length),
        jump=np.zeros(length),
        sensor_outliers=np.zeros((length, m)),
        unverified_outlier=np.zeros(length),
    )
    buffer = _final_backward_state(tuning, states, n, m)
    system = System._make(map(read_only, model._system))
    pivots = np.zeros(n + m, np.intp)
    smooth = smooth_history.choose(_INTERPRETED_SECONDS * (n + m + 2) ** 3 * length)
    for segment in reversed(segments):
        if segment.stop < length:
            history[HISTORY_END] = HEADER_SIZE
            advance(segment.start, segment.stop, segment.states)
        smooth(history, system, segment.stop, buffer, max_components(tuning), out, pivots)
    return out


def _with_history(tuning: GaussianSum, length: int, n: int, m: int) -> tuple[GaussianSum, int]:
    """The tuning of the forward pass, and the most numbers that a step adds to its history."""
    if n >= constants.LARGE_MODEL_FROM_DIM:
        factor = constants.LARGE_MODEL_CAPACITY_FACTOR
    else:
        factor = constants.SMOOTHER_CAPACITY_FACTOR
    tuning = tuning._replace(capacity=factor * tuning.capacity, lag=0)
    parents, branches = max_components(tuning), max_candidates(tuning)
    step_size = size_of(lambda buffer: lay_out_history_step(buffer, 0, parents, branches, n, m))
    size = min(length * step_size, max(_HISTORY_SIZE, _MIN_HISTORY_STEPS * step_size))
    return tuning._replace(history=np.empty(HEADER_SIZE + size)), step_size


def _final_backward_state(tuning: GaussianSum, states: States, n: int, m: int) -> Array:
    """The buffer with which `smooth_history` begins: at the last step, smoothing is filtering."""
    memory, _ = lay_out_memory(tuning, states.memory[0], n, m)
    count = max_components(tuning)
    buffer = np.zeros(size_of(lambda buffer: lay_out_backward(buffer, count, n, m)))
    state, _ = lay_out_backward(buffer, count, n, m)
    last = state.later
    # If the filter carries no components, the engine's own distribution is the only one.
    last.weights[0] = 1
    last.covs[0, :n, :n] = states.cov[0]
    for k in range(int(memory.component_count[0])):
        copy_component(last, k, memory.components, k)
        last.weights[k] = reporting_weight(memory.components, k)
    last.weights[:] /= last.weights.sum()
    last.means[:, :n] += states.mean[0]
    return buffer


# A diffuse start.


def _filter_diffuse_phase(model: LinearModel, y: Array) -> FilterResult:
    """The Kalman filter, until more than two steps after the diffuse phase."""
    length = _DIFFUSE_GROWTH * model.state_dim
    while True:
        states, head = initial_states(model), y[None, :length]
        record = runner.advance(Classical(), model._system, head, states, "covariances")
        result = filter_result(model, head, record, states)
        if length >= len(y) or diffuse_phase_length(result) + 2 < length:
            return result
        length *= _DIFFUSE_GROWTH


def _with_free_jumps(tuning: GaussianSum, start: FilterResult, times: Array) -> LinearModel:
    """The model in which the states that can jump are all but free at these times."""
    model, (length, n) = start.model, start.mean.shape
    system = model._system.window(0, length)
    can_jump = np.isin(np.arange(n), tuning.jump_states) | (len(tuning.jump_states) == 0)
    variances = np.diagonal(start.predicted_cov[times], axis1=1, axis2=2)
    variances = np.nan_to_num(np.where(can_jump, variances, 0.0), posinf=0)
    noise = np.array(np.broadcast_to(system.state_cov, (length, n, n)))
    noise[times] += constants.DIFFUSE_JUMP_VARIANCE_RATIO * np.eye(n) * variances[:, None]
    return with_arrays(model, system.model_arrays() | {"state_cov": noise})


# Residuals.


def _residuals(
    model: LinearModel, y: Array, out: SmoothedSeries, diffuse_cov: DiffuseCov | None
) -> tuple[Array, Array]:
    """The squares of y less the smoothed signal, and R + H P H', both over the diagonal of R."""
    mean, cov = signal(model, 0, out.mean, out.cov, diffuse_cov)
    noise = np.diagonal(model._system.window(0, len(y)).obs_cov, axis1=1, axis2=2)
    with np.errstate(all="ignore"):
        return (y - mean) ** 2 / noise, 1 + np.diagonal(cov, axis1=1, axis2=2) / noise


def _outlier_probabilities(tuning: GaussianSum, squares: Array, variances: Array) -> Array:
    """The posterior probabilities of outliers, from the `_residuals` of deleted observations."""
    odds = tuning.rates["outlier"] / (1 - tuning.rates["outlier"])
    probabilities = np.zeros(squares.shape)
    for cell in zip(*np.nonzero(~np.isnan(squares)), strict=True):
        factor = constants.HUGE
        if np.isfinite(variances[cell]) and squares[cell] < constants.EXTREME_SQUARE:
            factor, _, _ = bayes_factor(squares[cell] / variances[cell], variances[cell])
        probabilities[cell] = 1 - 1 / (1 + odds * factor)
    return probabilities


def _warn_if_unreliable(sensor_outliers: Array, squares: Array, variances: Array) -> None:
    """Warn of a long run of rejections, or of a signal that is far from an accepted observation."""
    with np.errstate(all="ignore"):
        is_large = (squares > constants.LARGE_RESIDUAL**2 * variances) & np.isfinite(variances)
    is_unexplained = (is_large & (sensor_outliers < FLAGGING_PROBABILITY)).any(axis=1)
    observed = np.flatnonzero(~np.isnan(squares).all(axis=1))
    is_rejected = ((sensor_outliers > FLAGGING_PROBABILITY) | np.isnan(squares))[observed].all(
        axis=1
    )
    runs = np.flatnonzero(np.diff(is_rejected, prepend=False, append=False)).reshape(-1, 2)
    starts, stops = runs.T
    long_runs = runs[stops - starts >= constants.LONG_REJECTED_RUN]
    if len(long_runs):
        start, stop = long_runs[0]
        first, last = observed[start] + 1, observed[stop - 1] + 1
        warn(
            f"the smoother rejected every reading from t = {first} to {last}, so there its signal "
            "is a guess. If those readings are good, let more states jump, or widen the prior",
            RejectionWarning,
        )
    elif is_unexplained.any():
        warn(
            f"at t = {is_unexplained.argmax() + 1} the smoothed signal is over "
            f"{constants.LARGE_RESIDUAL} standard deviations from an observation that is not "
            "classified as an outlier, and is unreliable: try more hypotheses"
        )
