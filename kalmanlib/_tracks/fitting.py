"""Estimate the parameters of one segment by penalised maximum likelihood."""

from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from kalmanlib._tracks.lattice import NARROW, Posterior
from kalmanlib._tracks.mixture import infer
from kalmanlib._tracks.model import Model, Run, prior_model, with_counts, with_noise

# The search looks at this many stretches of this many fixes.
_STRETCHES, _STRETCH_ROWS = 6, 100
# The parameters that are 0 unless the fixes call for them: the values that are tried first, the
# ratio of the search's strides, and its limits.
_OPTIONAL = {
    "timing": ((0.025, 0.25), 3.0, (1e-3, 1.0)),
    "wander": ((3.0,), 10.0, (0.03, 300.0)),
}
# Fixes that are closer in time than this see the object's inertia, and no random walk.
_LEAST_WANDER_SECONDS = 10.0
# What an optional parameter must add to the log-likelihood. And what a factor e in the noise must
# add, so that where the fixes cannot tell noise from motion, they are smoothed the least.
_OPTIONAL_PENALTY, _NOISE_PENALTY = 3.0, 2.0
# In metres. Satellite fixes are rarely worse, so above it a factor e must add this much more.
LARGE_NOISE, _LARGE_NOISE_PENALTY = 30.0, 4.0
# The ratio of the strides in the noise.
_NOISE_RATIO = 1.5
# The second search begins with this many times less noise, and with this wander.
_FAR_LESS_NOISE, _MUCH_WANDER = 30.0, 30.0
# It is given up if its start scores this much less than the first one's end.
_WORTH_A_SEARCH = 25.0
_MAX_STRIDES = 12
# The first noise comes from this share of the triples of fixes, the straightest.
_STRAIGHTEST = 0.2


class _Trial:
    """A model on the fixes that the search looks at. The filter runs when it is needed."""

    def __init__(self, model: Model, run: Run) -> None:
        self.model, self.run = model, run

    @cached_property
    def posterior(self) -> Posterior:
        return infer(self.model, self.run, NARROW)

    @property
    def score(self) -> float:
        """The penalised log-likelihood."""
        optional = sum(_OPTIONAL_PENALTY for name in _OPTIONAL if getattr(self.model, name))
        log_noise = np.log(self.model.noise / LARGE_NOISE)
        penalty = optional + _NOISE_PENALTY * log_noise + _LARGE_NOISE_PENALTY * max(log_noise, 0)
        return self.posterior.loglik - penalty

    def varied(self, name: str, value: float) -> "_Trial":
        """With another value of one parameter."""
        if name == "noise":
            return _Trial(with_noise(self.model, value), self.run)
        changes: dict = {name: float(value)}
        return _Trial(self.model._replace(**changes), self.run)

    def learned(self) -> "_Trial":
        """After one EM step for the transition probabilities."""
        counts = self.posterior.motion_counts, self.posterior.kind_counts
        return _Trial(with_counts(self.model, *counts), self.run)


def fit(run: Run, usual_seconds: float, limits: tuple[float, float]) -> Model:
    """Search one parameter at a time, with EM steps between. The noise stays within `limits`."""
    model = prior_model(run, float(np.clip(_rough_noise(run), *limits)), usual_seconds)
    first = _Trial(model, _sample(run))
    may_wander = usual_seconds >= _LEAST_WANDER_SECONDS
    # These come before any learning, which would make a habit of rejecting what they explain.
    best = _with_optional(first, ["timing", "wander"] if may_wander else ["timing"])
    best = _line_search(best.learned(), "noise", _NOISE_RATIO, limits)
    if may_wander:
        # There can be a second maximum, at which the scatter is a random walk and not noise.
        little = max(best.model.noise / _FAR_LESS_NOISE, limits[0])
        walk = first.varied("noise", little).varied("wander", _MUCH_WANDER).learned()
        if walk.score > best.score - _WORTH_A_SEARCH:
            walk = _line_search(walk, "wander", *_OPTIONAL["wander"][1:])
            walk = _line_search(walk, "noise", _NOISE_RATIO, limits)
            best = max(best, walk, key=lambda trial: trial.score)
    if best.run is not run:
        best = _Trial(best.learned().model, run)
    return best.learned().model


def _with_optional(best: _Trial, names: list[str]) -> _Trial:
    """Forward selection: add the optional parameter that gains the most, while one gains."""
    left = {name: _OPTIONAL[name] for name in names}
    while left:
        trials = [(best.varied(name, first), name) for name in left for first in left[name][0]]
        trial, name = max(trials, key=lambda each: each[0].score)
        if trial.score <= best.score:
            break
        _, ratio, limits = left.pop(name)
        best = _line_search(trial, name, ratio, limits)
    return best


def _line_search(first: _Trial, name: str, ratio: float, limits: tuple[float, float]) -> _Trial:
    """Maximise the score over one parameter: in strides of `ratio`, and then by a parabola."""
    start = getattr(first.model, name)
    trials = {start: first}

    def at(strides: float) -> _Trial:
        value = float(np.clip(start * ratio**strides, *limits))
        if value not in trials:
            trials[value] = first.varied(name, value)
        return trials[value]

    k, direction = 0, -1 if at(-1).score > at(0).score else 1
    while abs(k) < _MAX_STRIDES and at(k + direction).score > at(k).score:
        k += direction
    below, peak, above = (at(k + offset).score for offset in (-1, 0, 1))
    if peak <= max(below, above):
        return at(k)
    between = at(k + (above - below) / (2 * (2 * peak - below - above)))
    return between if between.score > peak else at(k)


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
