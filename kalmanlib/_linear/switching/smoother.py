"""The smoother of `Switching`, with what the first rows need, and a check of its result."""

import numpy as np

from kalmanlib._errors import RejectionWarning, warn
from kalmanlib._input.checks import Array
from kalmanlib._linear.engine import runner
from kalmanlib._linear.engine.diffuse import DiffuseCov
from kalmanlib._linear.engine.state import initial_states
from kalmanlib._linear.engine.tuning import Classical
from kalmanlib._linear.forecast import signal
from kalmanlib._linear.model import LinearModel, trusted_model
from kalmanlib._linear.results import FilterResult, SmoothResult, filter_result
from kalmanlib._linear.smoothing.diffuse import (
    diffuse_phase_length,
    first_ordinary_time,
    smooth_diffuse_phase,
)
from kalmanlib._linear.smoothing.rts import smooth_result
from kalmanlib._linear.switching import sizes
from kalmanlib._linear.switching.backward import Smoothed
from kalmanlib._linear.switching.forward import Hypotheses
from kalmanlib._linear.switching.passes import both_passes

_ROUNDS = 4
# Bursts are expected to be shorter than this, and a good reading to be within that many deviations.
_LONG_RUN, _FAR = 25, 10


def smooth_hypotheses(tuning: Hypotheses, filtered: FilterResult) -> SmoothResult:
    """Smooth the series that `filtered` came from."""
    model, y = filtered.model, filtered._y[0]
    out, parts = _smoothed(tuning, model, y)
    if (
        model.diffuse
        and filtered.flagged[(start := diffuse_phase_length(filtered) + 1) :][:5].all()
    ):
        out.blamed[:start] = 1  # an absurd value, which the filter could not take back
    # The backward pass can tell that an unchecked row was wild, but cannot take it back.
    aside = np.zeros(len(y), dtype=bool)
    for _ in range(_ROUNDS):
        if out.blamed.max() <= 0.5:
            break
        aside |= out.blamed > 0.5
        out, parts = _smoothed(tuning, model, np.where(aside[:, None], np.nan, y))
    if aside.any():
        chances = np.zeros(y.shape)
        squares, variances = _misses(model, y, out, parts)
        chances[aside] = _judge(squares[aside], variances[aside], tuning)
        if (chances[aside] < 0.5).any():
            out, parts = _smoothed(tuning, model, np.where(chances > 0.5, np.nan, y))
        out.wild[aside] = np.maximum(out.wild, chances)[aside]
        out.outlier[aside] = out.wild[aside].max(axis=1)

    wild, outlier = np.clip(out.wild, 0, 1), np.clip(out.outlier, 0, 1)
    _warn_if_lost(wild, *_misses(model, y, out, parts))
    return smooth_result(
        filtered,
        out.mean,
        out.cov,
        _parts=parts,
        weight=1 - wild.sum(axis=1) / np.maximum(np.isfinite(y).sum(axis=1), 1),
        flagged=outlier > 0.5,
        outlier_probability=outlier,
        jump_probability=np.clip(out.jump, 0, 1),
        sensor_outlier_probability=wild,
    )


def _smoothed(
    tuning: Hypotheses, model: LinearModel, y: Array
) -> tuple[Smoothed, DiffuseCov | None]:
    """Both passes. The rows of a diffuse start get the classical smoother, given their verdicts."""
    out = both_passes(tuning, model, y)
    if not model.diffuse:
        return out, None
    good = np.where(out.wild > 0.5, np.nan, y)
    start = _classical(model, good)
    end = first_ordinary_time(start)
    if (jumps := np.flatnonzero(out.jump[:end] > 0.3)).size:
        start = _classical(_loosened(tuning, start, jumps), good)
    if diffuse_phase_length(start) == end:
        out.mean[-1] = start.mean[-1]
    with np.errstate(all="ignore"):  # an absurd value overflows, until it has been set aside
        return out, smooth_diffuse_phase(start, out.mean, out.cov)


def _classical(model: LinearModel, y: Array) -> FilterResult:
    """The Kalman filter, a little beyond the end of the diffuse start."""
    rows = 4 * model.state_dim
    while True:
        states = initial_states(model)
        record = runner.advance(Classical(), model._system, y[None, :rows], states, "covariances")
        result = filter_result(model, y[None, :rows], record, states)
        if rows >= len(y) or diffuse_phase_length(result) + 2 < rows:
            return result
        rows *= 4


def _loosened(tuning: Hypotheses, start: FilterResult, rows: Array) -> LinearModel:
    """The model in which the states that can jump are all but free at these rows."""
    model, (length, n) = start.model, start.mean.shape
    system = model._system.window(0, length)
    free = np.isin(np.arange(n), tuning.states) | (len(tuning.states) == 0)
    variances = np.diagonal(start.predicted_cov[rows], axis1=1, axis2=2)
    noise = np.array(np.broadcast_to(system.state_cov, (length, n, n)))
    noise[rows] += 1e6 * np.eye(n) * np.nan_to_num(variances * free, posinf=0)[:, None]
    arrays = {key: part[0] if len(part) == 1 else part for key, part in system._asdict().items()}
    return trusted_model(model.__getstate__() | arrays | {"state_cov": noise})


def _misses(
    model: LinearModel, y: Array, out: Smoothed, parts: DiffuseCov | None
) -> tuple[Array, Array]:
    """Each reading's squared distance from the signal, and its variance, over the noise's."""
    centre, cov = signal(model, 0, out.mean, out.cov, parts)
    noise = np.diagonal(model._system.window(0, len(y)).obs_cov, axis1=1, axis2=2)
    with np.errstate(all="ignore"):
        return (y - centre) ** 2 / noise, 1 + np.diagonal(cov, axis1=1, axis2=2) / noise


def _judge(squares: Array, variances: Array, tuning: Hypotheses) -> Array:
    """The probability of an outlier, for readings that the signal was found without."""
    chances, odds = np.zeros(squares.shape), tuning.rates[0] / (1 - tuning.rates[0])
    for cell in zip(*np.nonzero(~np.isnan(squares)), strict=True):
        factor = 1e100
        if np.isfinite(variances[cell]) and squares[cell] < sizes.ABSURD:
            factor = sizes.bayes_factor(squares[cell] / variances[cell], variances[cell])[0]
        chances[cell] = 1 - 1 / (1 + odds * factor)
    return chances


def _warn_if_lost(wild: Array, squares: Array, variances: Array) -> None:
    """The signal must be near the readings that it believes, and believe some."""
    with np.errstate(all="ignore"):
        far = (squares > _FAR**2 * variances) & (wild < 0.5) & np.isfinite(variances)
    rows = np.flatnonzero(~np.isnan(squares).all(axis=1))
    rejected = ((wild > 0.5) | np.isnan(squares))[rows].all(axis=1)
    edges = np.flatnonzero(np.diff(rejected, prepend=False, append=False)).reshape(-1, 2)
    long = edges[edges[:, 1] - edges[:, 0] >= _LONG_RUN]
    if len(long):
        first, last = rows[long[0] - [0, 1]] + 1
        warn(
            f"the smoother rejected every reading from t = {first} to {last}, so there its signal "
            "is a guess. If those readings are good, let more states jump, or widen the prior",
            RejectionWarning,
        )
    elif far.any():
        warn(
            f"at t = {far.any(axis=1).argmax() + 1} the smoothed signal is over {_FAR} deviations "
            "from a reading that it takes for good, and is unreliable: try more hypotheses"
        )
