"""Fit a constant-velocity model to fixes in a plane, and smooth them with `Switching`.

The fixes are judged first, and there the position may jump as well: a burst is then a jump that
returns, and one wrong verdict cannot lose the track. The good fixes are then smoothed with jumps
of the velocity alone.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import median_filter
from scipy.optimize import minimize

from kalmanlib._errors import KalmanlibWarning, silenced
from kalmanlib._input.checks import Array
from kalmanlib._linear.continuous import ContinuousModel
from kalmanlib._linear.model import LinearModel
from kalmanlib._linear.rule import Rule
from kalmanlib._linear.rules.kalman import Kalman
from kalmanlib._linear.rules.switching import Switching

# The state is (x, y, speed along x, speed along y). Both noises are scaled later.
_UNIT = ContinuousModel(
    drift=np.eye(4, k=2),
    diffusion=np.diag([0.0, 0, 1, 1]),
    observation=np.eye(2, 4),
    obs_cov=1,
    initial_mean=np.zeros(4),
    initial_cov=1,
)
_JUDGE = Switching(outlier_rate=0.03, jump_rate=0.03, burst=0.6, burst_rate=0.005)
# The verdicts on a burst at a corner need more of them than the fit does.
_HYPOTHESES = 10
_SMOOTHER = Switching(outlier_rate=0, jump_rate=0.02, jump_states=(2, 3))
# The fit looks at this many stretches of this many fixes.
_STRETCHES, _ROWS = 10, 150
# In usual steps: what counts as an outage, and the longest that the model is told of.
_OUTAGE, _LONGEST = 10, 1000
_USUAL_BURST = 5
# A squared distance, in deviations, that 99.7% of good fixes stay within.
_WITHIN_REACH = 12


class Noise(NamedTuple):
    """Standard deviations in metres: of a usual fix, and of the change of speed in a usual step."""

    fix: float
    speed: float


class Motion(NamedTuple):
    """A row for each fix. `sd` is that of the position along an axis."""

    points: Array
    speed: Array
    sd: Array
    bad: Array
    leaps: int
    """How many are left among the good fixes."""


@dataclass(frozen=True)
class _Run:
    """Fixes in order of time, which counts in usual steps. `spreads` scales each one's noise."""

    times: Array
    points: Array
    spreads: Array

    def part(self, rows: Any) -> "_Run":
        return _Run(self.times[rows], self.points[rows], self.spreads[rows])

    def sample(self) -> "_Run":
        """Stretches to fit on. A receiver at rest may repeat a fix, which hides its noise."""
        rows = np.flatnonzero(np.r_[True, np.hypot(*np.diff(self.points, axis=0).T) > 1e-5])
        if len(rows) > _STRETCHES * _ROWS:
            starts = np.linspace(0, len(rows) - _ROWS, _STRETCHES).astype(int)
            rows = rows[np.add.outer(starts, np.arange(_ROWS)).ravel()]
        return self.part(rows)

    def most_noise(self, share: float = 0.1) -> float:
        """A bound from the straightest `share` of the track: motion only adds to its bends."""
        if len(self.times) < 3:
            return 0.0
        before, after = np.diff(self.times)[:-1] + 1e-9, np.diff(self.times)[1:] + 1e-9
        weights = np.array([after, -before - after, before])
        bends = np.einsum("kt,tjk->jt", weights, sliding_window_view(self.points, 3, axis=0))
        scales = np.linalg.norm(weights.T * sliding_window_view(self.spreads, 3), axis=1)
        # Rayleigh's quantile, and three standard errors of the sample's.
        bound = np.quantile(np.hypot(*bends) / scales, share) / np.sqrt(-2 * np.log1p(-share))
        return float(bound * (1 + 1.5 / np.sqrt(share * len(scales))))

    @cached_property
    def _unit(self) -> LinearModel:
        return _UNIT.at(np.cumsum(np.diff(self.times, prepend=self.times[0]).clip(max=_LONGEST)))

    def posed(self, noise: Noise, used: Any = slice(None)) -> tuple[LinearModel, Array]:
        """The model, and its observations at the rows that are `used`."""
        first = self.points[used][: 3 * _USUAL_BURST]
        centre = np.median(first, axis=0)
        reach = np.median(np.hypot(*(first - centre).T)) + noise.fix
        y = np.full_like(self.points, np.nan)
        y[used] = self.points[used]
        model = self._unit.replace(
            state_cov=noise.speed**2 * self._unit.state_cov,
            obs_cov=np.eye(2) * (noise.fix * self.spreads[:, None, None]) ** 2,
            initial_mean=[*centre, 0, 0],
            initial_cov=reach**2 * np.diag([9, 9, 0.25, 0.25]),
        )
        return model, y


def follow(
    seconds: Array, points: Array, spreads: Array, limits: tuple[float, float], is_timed: bool
) -> Motion:
    """Clean one segment, whose times do not decrease. A usual fix's noise is within `limits`."""
    steps = np.diff(seconds)
    step = np.median(steps[steps > 0])
    stated = spreads > 0
    usual = np.median(spreads[stated]) if stated.any() else 1
    run = _Run(seconds / step, points, np.where(stated, spreads / usual, 1).clip(0.1, 1e4))
    seen = ~np.isnan(points[:, 0])
    good = seen.copy()
    with silenced(KalmanlibWarning):
        calm = _fit(_JUDGE, run.part(seen).sample(), limits)
        good[seen], brisk = _believed(run.part(seen), calm)
        # A rare leap counts as an outage, so that it spoils neither the fit nor its neighbours.
        leaps = np.flatnonzero(good)[_leaps(run.part(good), 3 * brisk, calm.fix)]
        if is_timed and len(leaps) <= 2 + good.sum() / 100:
            delays = _LONGEST * np.cumsum(np.bincount(leaps, minlength=len(good)))
            run = replace(run, times=run.times + delays)
        sample = run.part(good).sample()
        most = np.clip(sample.most_noise(), *limits)
        # The first fit left the turns to jumps. This one takes them in, and so can reach the good
        # fixes that were rejected at a sharp one.
        rough = _fit(Kalman(), sample, (limits[0], most))
        mean, variance = _moments(Kalman(), run, rough, good)
        variance += (min(calm.fix, most) * run.spreads) ** 2
        good |= np.sum((points - mean[:, :2]) ** 2, axis=1) < _WITHIN_REACH * variance
        # `Switching` dates a jump after the missing rows that it fell among, which misplaces them.
        mean, variance = _moments(Kalman(), run, rough, good)
        final = Noise(min(calm.fix, rough.fix), rough.speed / 2)
        mean[good], variance[good] = _moments(_SMOOTHER, run.part(good), final)
    # Only `Switching` allows for turns, and a place without a fix is no surer than its neighbours.
    around = np.interp(run.times, run.times[good], variance[good])
    variance[~good] = np.maximum(variance, around)[~good]
    speed = np.hypot(*mean[:, 2:].T) / (step if is_timed else np.nan)
    return Motion(mean[:, :2], speed, np.sqrt(variance), seen & ~good, len(leaps) * is_timed)


def _moments(rule: Rule, run: _Run, noise: Noise, used: Any = slice(None)) -> tuple[Array, Array]:
    """The smoothed states, and the variance of each position along an axis."""
    result = rule.smooth(*run.posed(noise, used))
    return result.mean.copy(), (result.cov[:, 0, 0] + result.cov[:, 1, 1]) / 2


def _fit(rule: Rule, run: _Run, limits: tuple[float, float]) -> Noise:
    """Maximise a rule's likelihood."""
    start = np.clip(run.most_noise(), *limits)
    bend = max(run.most_noise(share=0.7), start)
    first = np.log([start, bend]) + np.array([[0, -1], [-0.5, -1], [0, -2]])
    found = minimize(
        lambda logs: -rule.loglik(*run.posed(Noise(*np.exp(logs)))),
        first[0],
        method="Nelder-Mead",
        bounds=[np.log(limits), np.log(bend) + np.array([-7, 14])],
        options={"initial_simplex": first, "xatol": 0.1, "fatol": 1, "maxfev": 60},
    )
    return Noise(*np.exp(found.x))


def _believed(run: _Run, noise: Noise) -> tuple[Array, float]:
    """Which fixes are good, and a speed that few of them exceed.

    The model is the same backwards, but the rare places where `Switching` loses the track are not.
    """
    rule = replace(_JUDGE, hypotheses=_HYPOTHESES)
    backwards = replace(run, times=-run.times).part(slice(None, None, -1))
    ahead, back = (rule.smooth(*each.posed(noise)) for each in (run, backwards))
    good = ahead.outlier_probability + back.outlier_probability[::-1] < 1
    brisk = float(np.quantile(np.hypot(*ahead.mean[:, 2:].T), 0.9))
    good |= good.sum() < 2
    good[good] = ~_stranded(run.part(good), brisk, noise.fix)
    return good, brisk


def _leaps(run: _Run, brisk: float, noise: float) -> Array:
    """The rows that neither this speed nor that of the steps around them could have reached."""
    steps, lengths = np.diff(run.times), np.hypot(*np.diff(run.points, axis=0).T)
    pace = np.maximum(median_filter(lengths / np.maximum(steps, 1), 5, mode="constant"), brisk)
    margin = 5 * noise * np.hypot(run.spreads[1:], run.spreads[:-1])
    return np.flatnonzero((lengths > 1.5 * pace * steps + margin) & (steps <= _OUTAGE)) + 1


def _stranded(run: _Run, brisk: float, noise: float) -> Array:
    """The few fixes that a leap cuts off at an end or an outage, where no burst can return."""
    edges = np.r_[0, np.flatnonzero(np.diff(run.times) > _OUTAGE) + 1, len(run.times)]
    stranded = np.zeros(len(run.times), bool)
    for leap in _leaps(run, brisk, noise):
        start, stop = edges[np.searchsorted(edges, leap) - np.array([1, 0])]
        few, many = sorted([range(start, leap), range(leap, stop)], key=len)
        if len(few) <= _USUAL_BURST and len(few) < len(many):
            stranded[few] = True
    return stranded
