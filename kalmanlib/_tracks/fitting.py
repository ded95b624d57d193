"""Estimate the parameters of one segment: its noise, its timing error and its transitions."""

from collections.abc import Callable

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from kalmanlib._tracks.mixture import NARROW, Posterior, infer
from kalmanlib._tracks.model import Model, Run, prior_model, with_counts, with_noise

# The search looks at this many stretches of this many fixes.
_STRETCHES, _STRETCH_ROWS = 6, 100
# The ratios of successive noises and timing errors that are tried, and the first timing error.
_NOISE_RATIO, _TIMING_RATIO, _FIRST_TIMINGS = 1.5, 3.0, (0.025, 0.25)
# What a timing error must add to the log-likelihood; and what a factor e in the noise must add, so
# that where the fixes cannot tell noise from motion, they are smoothed the least.
_TIMING_PENALTY, _NOISE_PENALTY = 3.0, 2.0
_FAR_LESS_NOISE = 30.0
# Bounds the searches.
_MAX_TRIALS = 12
# The first noise comes from this share of the triples of fixes, the straightest.
_STRAIGHTEST = 0.2


def fit(run: Run, usual_seconds: float, limits: tuple[float, float], is_timed: bool) -> Model:
    """Alternate EM steps for the transitions with line searches of the penalised likelihood.

    The noise stays within `limits`.
    """
    model = prior_model(run, float(np.clip(_rough_noise(run), *limits)), usual_seconds)
    sample = _sample(run)
    best = infer(model, sample, NARROW)
    if is_timed:
        model, best = _with_best_timing(model, best, sample)
    model = learned(model, best)
    best = infer(model, sample, NARROW)
    model, best = _with_best_noise(model, best, sample, limits)
    model = learned(model, best)
    if sample is not run:
        model = learned(model, infer(model, run, NARROW))
    return model


def learned(model: Model, posterior: Posterior) -> Model:
    """One EM step for the transition probabilities."""
    return with_counts(model, posterior.motion_counts, posterior.kind_counts)


def _with_best_timing(model: Model, best: Posterior, run: Run) -> tuple[Model, Posterior]:
    def timed(log_timing: float) -> Model:
        return model._replace(timing=float(np.exp(log_timing)))

    trials = {first: infer(timed(first), run, NARROW) for first in np.log(_FIRST_TIMINGS)}
    first = max(trials, key=lambda first: trials[first].loglik)
    if trials[first].loglik < best.loglik + _TIMING_PENALTY:
        return model, best
    return _line_search(timed, run, first, trials[first], np.log(_TIMING_RATIO), (-np.inf, 0), 0)


def _with_best_noise(
    model: Model, best: Posterior, run: Run, limits: tuple[float, float]
) -> tuple[Model, Posterior]:
    def noisy(log_noise: float) -> Model:
        return with_noise(model, np.exp(log_noise))

    if limits[0] == limits[1]:
        return model, best
    first, stride = np.log(model.noise), np.log(_NOISE_RATIO)
    bounds = np.log(limits)
    model, best = _line_search(noisy, run, first, best, stride, bounds, _NOISE_PENALTY)
    # Sparse fixes can have a second maximum, at which all their scatter is motion.
    first = np.log(model.noise)
    small = max(first - np.log(_FAR_LESS_NOISE), bounds[0])
    if small < first - 2 * stride:
        found = infer(noisy(small), run, NARROW)
        if found.loglik - _NOISE_PENALTY * small > best.loglik - _NOISE_PENALTY * first:
            return _line_search(noisy, run, small, found, stride, bounds, _NOISE_PENALTY)
    return model, best


def _line_search(
    make: Callable[[float], Model],
    run: Run,
    first: float,
    at_first: Posterior,
    stride: float,
    bounds: tuple[float, float],
    penalty: float,
) -> tuple[Model, Posterior]:
    """Maximise loglik - penalty x over the models `make(x)`: in strides, and then by a parabola.

    The posterior is that of the best stride.
    """
    found = {0: at_first}

    def place(k: float) -> float:
        return float(np.clip(first + k * stride, *bounds))

    def score(k: int) -> float:
        if k not in found:
            same = [j for j in found if place(j) == place(k)]
            found[k] = found[same[0]] if same else infer(make(place(k)), run, NARROW)
        return found[k].loglik - penalty * place(k)

    k, direction = 0, -1 if score(-1) > score(0) else 1
    while abs(k) < _MAX_TRIALS and score(k + direction) > score(k):
        k += direction
    below, peak, above = score(k - 1), score(k), score(k + 1)
    shift = (above - below) / (2 * (2 * peak - below - above)) if peak > max(below, above) else 0
    return make(place(k + shift)), found[k]


def _sample(run: Run) -> Run:
    """Evenly spread stretches of a long run."""
    count = len(run.steps)
    if count <= _STRETCHES * _STRETCH_ROWS:
        return run
    starts = np.linspace(0, count - _STRETCH_ROWS, _STRETCHES).astype(int)
    rows = np.add.outer(starts, np.arange(_STRETCH_ROWS)).ravel()
    steps = np.diff(np.cumsum(run.steps)[rows], prepend=0)
    return Run(*(values[rows] for values in run))._replace(steps=steps)


def _rough_noise(run: Run) -> float:
    """The noise that would explain the bends of the straightest triples of distinct fixes."""
    distinct = ~run.repeats
    if distinct.sum() < 3:
        return 0.0
    # The small addition gives a weight to fixes that share a time.
    steps = np.diff(np.cumsum(run.steps)[distinct]) + 1e-9
    weights = np.array([steps[1:], -steps[:-1] - steps[1:], steps[:-1]])
    bends = np.einsum("kt,tjk->jt", weights, sliding_window_view(run.points[distinct], 3, axis=0))
    variances = np.sum(weights.T**2 * sliding_window_view(run.variances[distinct], 3), axis=1)
    rayleigh_quantile = np.sqrt(-2 * np.log1p(-_STRAIGHTEST))
    return np.quantile(np.hypot(*bends) / np.sqrt(variances), _STRAIGHTEST) / rayleigh_quantile
