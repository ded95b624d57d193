"""Fit a constant-velocity model to fixes in a plane, and smooth them with `Switching`."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from kalmanlib._checks import Array
from kalmanlib._errors import KalmanlibWarning, silenced
from kalmanlib._linear.continuous import ContinuousModel
from kalmanlib._linear.model import LinearModel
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
_RULE = Switching(
    outlier_rate=0.02, jump_rate=0.02, jump_states=(2, 3), burst=0.5, burst_rate=0.001
)
# The fit looks at this many stretches of this many fixes.
_STRETCHES, _ROWS = 5, 300
# After an outage of this many usual steps, the fixes before it say nothing more.
_OUTAGE = 1000
# In metres. Receivers smooth their fixes, so the noise would often be fitted as 0.
_LEAST_NOISE = 2.0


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
class Run:
    """Fixes in order of time, which counts in usual steps. `spreads` scales each one's noise."""

    times: Array
    points: Array
    spreads: Array

    def part(self, rows: slice) -> "Run":
        return Run(self.times[rows], self.points[rows], self.spreads[rows])

    @property
    def seen(self) -> Array:
        return ~np.isnan(self.points[:, 0])

    @cached_property
    def _unit(self) -> LinearModel:
        return _UNIT.at(self.times)

    def model(self, noise: Noise) -> LinearModel:
        first = self.points[self.seen][:21]
        centre = np.median(first, axis=0)
        reach = np.median(np.hypot(*(first - centre).T)) + noise.fix
        return self._unit.replace(
            state_cov=noise.speed**2 * self._unit.state_cov,
            obs_cov=np.eye(2) * (noise.fix * self.spreads[:, None, None]) ** 2,
            initial_mean=[*centre, 0, 0],
            initial_cov=reach**2 * np.diag([9, 9, 0.25, 0.25]),
        )


def follow(
    seconds: Array, points: Array, spreads: Array, noise: float | None, is_gps: bool
) -> Motion:
    """Clean one segment, whose times do not decrease."""
    steps = np.diff(seconds)
    step = np.median(steps[steps > 0])
    stated = (spreads > 0) & np.isfinite(spreads)
    usual = np.median(spreads[stated]) if stated.any() else 1
    whole = Run(seconds / step, points, np.where(stated, spreads / usual, 1).clip(0.1, 1e4))
    edges = [0, *np.flatnonzero(steps > _OUTAGE * step) + 1, len(seconds)]
    parts = [slice(*ends) for ends in pairwise(edges) if whole.part(slice(*ends)).seen.any()]
    runs = [whole.part(rows) for rows in parts]
    states, sd = np.full((len(points), 4), np.nan), np.full(len(points), np.nan)
    bad = np.zeros(len(points), bool)
    with silenced(KalmanlibWarning):
        fitted = _fit(runs, noise or (_LEAST_NOISE if is_gps else 1e-3), noise)
        for rows, run in zip(parts, runs, strict=True):
            states[rows], sd[rows], bad[rows] = _smooth(run, fitted)
    return Motion(states[:, :2], np.hypot(*states[:, 2:].T) / step, sd, bad)


def _fit(runs: list[Run], least: float, most: float | None) -> Noise:
    """Maximise the likelihood of `Switching`, on a sample of a long track."""
    parts = [run.part(slice(k, k + _ROWS)) for run in runs for k in range(0, len(run.times), _ROWS)]
    parts = [part for part in parts if part.seen.any()]
    parts = [parts[k] for k in np.unique(np.linspace(0, len(parts) - 1, _STRETCHES).astype(int))]
    bends = np.concatenate([np.diff(part.points[part.seen], 2, axis=0) for part in parts])
    start = most or max(np.median(np.abs(bends)) / 1.65 if len(bends) else 0, least)

    def cost(logs: Array) -> float:
        return -sum(_RULE.loglik(part.model(Noise(*np.exp(logs))), part.points) for part in parts)

    first = np.log(start) + np.array([[0, -1], [0.5, -1], [0, -2]])
    found = minimize(
        cost,
        first[0],
        method="Nelder-Mead",
        bounds=[(np.log(least), most and np.log(most)), (np.log(start) - 7, None)],
        options={"initial_simplex": first, "xatol": 0.1, "fatol": 1, "maxfev": 60},
    )
    return Noise(*np.exp(found.x))


def _smooth(run: Run, noise: Noise) -> tuple[Array, Array, Array]:
    """The states, the deviation of each position along an axis, and which fixes are bad."""
    model = run.model(noise)
    bad = _RULE.smooth(model, run.points).flagged
    trusting = replace(_RULE, outlier_rate=0, burst_rate=0)
    result = trusting.smooth(model, np.where(bad[:, None], np.nan, run.points))
    return result.mean, np.sqrt((result.cov[:, 0, 0] + result.cov[:, 1, 1]) / 2), bad
