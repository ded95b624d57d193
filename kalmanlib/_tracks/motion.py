"""Fit a constant-velocity model to fixes in a plane, and smooth them with `Switching`.

The fixes are judged first, and there the position may jump as well: a burst is then a jump that
returns, and one wrong verdict cannot lose the track. The good fixes are then smoothed with jumps
of the velocity alone.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.ndimage import median_filter
from scipy.optimize import minimize

from kalmanlib._checks import Array
from kalmanlib._errors import KalmanlibWarning, silenced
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
_JUDGE = Switching(outlier_rate=0.03, jump_rate=0.03, burst=0.5, burst_rate=0.03)
_SMOOTHER = Switching(outlier_rate=0, jump_rate=0.02, jump_states=(2, 3))
# The fit looks at this many stretches of this many fixes.
_STRETCHES, _ROWS = 10, 150
# In usual steps: what counts as an outage, and the longest that the model is told of.
_OUTAGE, _LONGEST = 10, 1000
_LONGEST_BURST = 8
# In metres. Receivers smooth their fixes, so the noise would often be fitted as 0.
_LEAST_GPS_NOISE, _LEAST_NOISE = 2.0, 1e-3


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


@dataclass(frozen=True)
class _Run:
    """Fixes in order of time, which counts in usual steps. `spreads` scales each one's noise."""

    times: Array
    points: Array
    spreads: Array

    def part(self, rows: Any) -> "_Run":
        return _Run(self.times[rows], self.points[rows], self.spreads[rows])

    @cached_property
    def _unit(self) -> LinearModel:
        return _UNIT.at(np.cumsum(np.diff(self.times, prepend=self.times[0]).clip(max=_LONGEST)))

    def posed(self, noise: Noise, used: Any = slice(None)) -> tuple[LinearModel, Array]:
        """The model, and its observations at the rows that are `used`."""
        first = self.points[used][: 2 * _LONGEST_BURST + 1]
        centre = np.median(first, axis=0)
        reach = np.median(np.hypot(*(first - centre).T)) + noise.fix
        # A known offset that never rests keeps `Switching` from taking a stop for a stuck sensor.
        offset = 100 * noise.fix * np.arange(len(self.times))[:, None] * [1, 1]
        y = np.full_like(offset, np.nan)
        y[used] = (self.points + offset)[used]
        model = self._unit.replace(
            state_cov=noise.speed**2 * self._unit.state_cov,
            obs_cov=np.eye(2) * (noise.fix * self.spreads[:, None, None]) ** 2,
            obs_offset=offset,
            initial_mean=[*centre, 0, 0],
            initial_cov=reach**2 * np.diag([9, 9, 0.25, 0.25]),
        )
        return model, y


def follow(
    seconds: Array, points: Array, spreads: Array, noise: float | None, is_gps: bool
) -> Motion:
    """Clean one segment, whose times do not decrease."""
    steps = np.diff(seconds)
    step = np.median(steps[steps > 0])
    stated = (spreads > 0) & np.isfinite(spreads)
    usual = np.median(spreads[stated]) if stated.any() else 1
    run = _Run(seconds / step, points, np.where(stated, spreads / usual, 1).clip(0.1, 1e4))
    good = ~np.isnan(points[:, 0])
    least = noise or (_LEAST_GPS_NOISE if is_gps else _LEAST_NOISE)
    with silenced(KalmanlibWarning):
        calm = _fit(_JUDGE, run.part(good), least, noise)
        good[good] = _believed(run.part(good), calm)
        rough = _fit(Kalman(), run.part(good), least, noise)
        # The smoother can misdate a jump among missing rows, so those get the classical one.
        filled = Kalman().smooth(*run.posed(rough, good))
        between = Noise(calm.fix, max(np.sqrt(calm.speed * rough.speed), rough.speed / 4))
        result = _SMOOTHER.smooth(*run.part(good).posed(between))
    mean, cov = filled.mean.copy(), filled.cov.copy()
    mean[good], cov[good] = result.mean, result.cov
    sd, bad = np.sqrt((cov[:, 0, 0] + cov[:, 1, 1]) / 2), ~good & ~np.isnan(points[:, 0])
    return Motion(mean[:, :2], np.hypot(*mean[:, 2:].T) / step, sd, bad)


def _believed(run: _Run, noise: Noise) -> Array:
    """Which fixes are good. All are, where too few would be left to tell."""
    judged = _JUDGE.smooth(*run.posed(noise))
    good = ~judged.flagged
    if good.sum() > 2:
        brisk = np.quantile(np.hypot(*judged.mean[good, 2:].T), 0.9)
        good[good] = ~_stranded(run.part(good), brisk, noise.fix)
    return good | (good.sum() < 2)


def _fit(rule: Rule, run: _Run, least: float, most: float | None) -> Noise:
    """Maximise the likelihood of a rule, on a sample of a long track."""
    if len(run.times) > _STRETCHES * _ROWS:
        starts = np.linspace(0, len(run.times) - _ROWS, _STRETCHES).astype(int)
        run = run.part(np.add.outer(starts, np.arange(_ROWS)).ravel())
    bends = np.abs(np.diff(run.points, 2, axis=0))
    # The second difference of white noise has the median size 1.65.
    start = max(np.median(bends[bends > 0]) / 1.65 if bends.any() else 0, least)
    first = np.log([most or start, start]) + np.array([[0, -1], [0.5, -1], [0, -2]])
    found = minimize(
        lambda logs: -rule.loglik(*run.posed(Noise(*np.exp(logs)))),
        first[0],
        method="Nelder-Mead",
        bounds=[(np.log(least), most and np.log(most)), (np.log(start) - 7, None)],
        options={"initial_simplex": first, "xatol": 0.1, "fatol": 1, "maxfev": 60},
    )
    return Noise(*np.exp(found.x))


def _stranded(run: _Run, brisk: float, noise: float) -> Array:
    """The few fixes that a leap cuts off at an end or an outage, where no burst can return."""
    steps, lengths = np.diff(run.times), np.hypot(*np.diff(run.points, axis=0).T)
    pace = np.maximum(median_filter(lengths / np.maximum(steps, 1), 5, mode="constant"), brisk)
    margin = 5 * noise * np.hypot(run.spreads[1:], run.spreads[:-1])
    edges = np.r_[0, np.flatnonzero(steps > _OUTAGE) + 1, len(run.times)]
    stranded = np.zeros(len(run.times), bool)
    for leap in np.flatnonzero((lengths > 1.5 * pace * steps + margin) & (steps <= _OUTAGE)) + 1:
        start, stop = edges[np.searchsorted(edges, leap) - np.array([1, 0])]
        few, many = sorted([range(start, leap), range(leap, stop)], key=len)
        stranded[few] |= len(few) <= _LONGEST_BURST and len(few) < len(many)
    return stranded
