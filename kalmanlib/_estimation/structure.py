"""The matrices of a level, a slope and seasons (Harvey's basic structural model).

A season is either in dummy form, whose effects sum to noise over a period, or trigonometric: a
pair of states for each harmonic, which turns by that harmonic's angle in each unit of time.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from kalmanlib._errors import InputError
from kalmanlib._input.checks import Array, as_count, as_floats, as_number
from kalmanlib._linear.continuous import discretise

_MAX_DUMMY_PERIOD, _USUAL_HARMONICS, _MAX_STATES = 60, 12, 200
_MAX_UNEVEN_NUMBERS = 2 * 10**7


class Season(NamedTuple):
    """A period with the angles of its harmonics in a unit of time; in dummy form it has none."""

    period: float
    angles: tuple[float, ...] = ()


def as_seasons(period: Any, harmonics: Any, step: float | None) -> list[Season]:
    """Check `fit`'s arguments. `step` is the usual distance between uneven times."""
    given: Any = [] if period is None else as_floats("period", period).ravel()
    limits: dict[str, Any] = {"at_least": 2} if step is None else {"above": 0}
    periods = [as_number("period", value, **limits) for value in given]
    if harmonics is not None and not periods:
        raise InputError("harmonics does not apply without a period")
    if len(set(periods)) < len(periods):
        raise InputError(f"period must not repeat a value, got {period}")
    whole = len(periods) == 1 and periods[0].is_integer() and periods[0] <= _MAX_DUMMY_PERIOD
    if whole and harmonics is None and step is None:
        return [Season(periods[0])]
    counts: Any = [None] if harmonics is None else as_floats("harmonics", harmonics).ravel()
    if len(counts) not in (1, len(periods)):
        raise InputError(f"harmonics must be one number, or one for each period, got {harmonics}")
    seasons: list[Season] = []
    for length, count in sorted(zip(periods, list(counts) * len(periods), strict=False)):
        most = max(1, int(length / (2 * (step or 1))))
        count = min(most, _USUAL_HARMONICS) if count is None else count
        count = as_count(
            "harmonics", count, at_most=_MAX_STATES if step else min(most, _MAX_STATES)
        )
        # A day's harmonics are also a week's, and the data could not tell the two apart.
        taken = [angle for season in seasons for angle in season.angles]
        angles = [math.pi * (2 * k / length) for k in range(1, count + 1)]
        own = (a for a in angles if not any(math.isclose(a, other) for other in taken))
        seasons.append(Season(length, tuple(own)))
    return seasons


class Structure:
    """The states are the level, the slope if there is one, and then each season's."""

    fading = 0.0
    """The rate at which the slope decays, in a step or a unit of time. `path` ignores it."""

    def __init__(self, trend: bool, seasons: list[Season], uneven: bool) -> None:
        self.trend, self.seasons, self.uneven = trend, seasons, uneven
        self.names = ["level_variance", *["slope_variance"] * trend]
        self.dummies = int(seasons[0].period) - 1 if seasons and not seasons[0].angles else 0
        # For each state, the variance that drives it, if any.
        drivers = list(range(1 + trend))
        self._waves: list[tuple[slice, float]] = []
        for number, season in enumerate(seasons, 1 + trend):
            self.names.append("seasonal_variance" + f"_{season.period:g}" * (len(seasons) > 1))
            drivers += [number, *[-1] * (self.dummies - 1)] if self.dummies else []
            for angle in season.angles:
                # Half a turn a step only changes the sign, which takes one state.
                size = 1 if angle == math.pi and not uneven else 2
                self._waves.append((slice(len(drivers), len(drivers) + size), angle))
                drivers += [number] * size
        self.states = n = len(drivers)
        if n > _MAX_STATES:
            raise InputError(f"harmonics asks for {n} states, but the limit is {_MAX_STATES}")
        self.noise = np.array(
            [np.diag(np.equal(drivers, k)) for k in range(len(self.names))], float
        )
        """The state noise for each variance at 1, in a step or in a unit of time."""
        self.observation = self.path(np.zeros(1))

    def path(self, times: Array) -> Array:
        """(T, n): how the state at time 0 shows at these times, if no noise disturbs it."""
        design = np.zeros((len(times), self.states))
        design[:, 0] = 1
        if self.trend:
            design[:, 1] = times
        if self.dummies:
            effects = np.vstack([np.eye(self.dummies), -np.ones(self.dummies)])
            design[:, -self.dummies :] = effects[-times.astype(int) % len(effects)]
        for states, angle in self._waves:
            wave = np.column_stack([np.cos(angle * times), np.sin(angle * times)])
            design[:, states] = wave[:, : states.stop - states.start]
        return design

    def drift(self) -> Array:
        """The matrix of a `ContinuousModel`."""
        drift = np.zeros((self.states, self.states))
        if self.trend:
            drift[:2, 1] = 1, -self.fading
        for states, angle in self._waves:
            drift[states, states] = [[0, angle], [-angle, 0]]
        return drift

    def transition(self) -> Array:
        """The matrix of one even step."""
        transition = np.eye(self.states)
        if self.trend:
            transition[:2, 1] = 1, math.exp(-self.fading)
        if k := self.dummies:
            transition[-k:, -k:] = np.vstack([-np.ones(k), np.eye(k - 1, k)])
        for states, angle in self._waves:
            cos, sin = math.cos(angle), math.sin(angle)
            transition[states, states] = -1 if angle == math.pi else [[cos, sin], [-sin, cos]]
        return transition

    def equations(self, times: Array) -> tuple[Array, Array]:
        """The transition, and the state covariance for each variance at 1, up to these times."""
        if not self.uneven:
            return self.transition(), self.noise
        if len(times) > (most := _MAX_UNEVEN_NUMBERS // self.states**2):
            raise InputError(
                f"y may have at most {most:,} rows for {self.states} states on uneven times, "
                f"got {len(times):,}"
            )
        parts = [discretise(self.drift(), unit, np.diff(times, prepend=0)) for unit in self.noise]
        return parts[0][0], np.array([cov for _, cov in parts])
