"""The blocks of which every named model is a sum, as in Durbin and Koopman (2012), chapter 3.

A block has its own states, and gives its matrices for variances of 1. `Structure` adds blocks up.
The equations are in docs/methods/fitting.md.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from kalmanlib._estimation import polynomials
from kalmanlib._input.checks import Array
from kalmanlib._linear.continuous import discretise

# The stationary covariance is summed over 2^this lags, or until the rest is below this share.
_MAX_DOUBLINGS, _NEGLIGIBLE_POWER = 40, 1e-9


class Dynamics(NamedTuple):
    """How n states move under k variances. On uneven times, an axis of time precedes (n, n)."""

    transition: Array  # (n, n)
    noise: Array  # (k, n, n): the state covariance for each variance at 1


class Block:
    """A part of a model, whose contribution to the observation is `loading` times its states."""

    size = 0
    """The number of states."""
    diffuse = 0
    """How many of them, counting from the first, have no stationary distribution."""
    variance_names: tuple[str, ...] = ()

    def loading(self) -> Array:
        """(size,), or (T, size) if it varies with time."""
        return np.eye(1, self.size)[0]

    def step(self) -> Dynamics:
        """The dynamics of one even step."""
        noise = np.zeros((len(self.variance_names), self.size, self.size))
        return Dynamics(np.eye(self.size), noise)

    def drift(self) -> Array | None:
        """The matrix of a `ContinuousModel`, or None if each row is one step however long."""
        return None

    def dynamics(self, waits: Array | None) -> Dynamics:
        """Those of each of these `waits` between uneven rows, or of an even step."""
        step = self.step()
        if waits is None:
            return step
        if (drift := self.drift()) is None:
            return Dynamics(step.transition[None], step.noise[:, None])
        transitions, covs = zip(
            *(discretise(drift, unit, waits) for unit in step.noise), strict=True
        )
        return Dynamics(transitions[0], np.array(covs))

    def stationary_cov(self) -> Array | float:
        """The covariance of the states after the diffuse ones, for a variance of 1."""
        return 0.0

    def path(self, times: Array) -> Array:
        """(T, diffuse): how the diffuse states of time 0 show at these times, without noise."""
        return np.empty((len(times), 0))


class NoiseBlock(Block):
    """White noise in the observation. It has no state."""

    variance_names = ("obs_variance",)


class TrendBlock(Block):
    """A level that wanders and, optionally, a slope that wanders and moves the level.

    A step, or a unit of time, keeps the share `damping` of the slope.
    """

    def __init__(self, slope: bool, decay_rate: float = 0.0) -> None:
        """`decay_rate` is -log(damping)."""
        self.has_slope, self.decay_rate = slope, decay_rate
        self.variance_names = ("level_variance", "slope_variance") if slope else ("level_variance",)
        self.size = self.diffuse = len(self.variance_names)

    def step(self) -> Dynamics:
        if not self.has_slope:
            return Dynamics(np.ones((1, 1)), np.ones((1, 1, 1)))
        noise = np.array([[[1.0, 0], [0, 0]], [[0, 0], [0, 1]]])
        return Dynamics(np.array([[1, 1], [0, math.exp(-self.decay_rate)]]), noise)

    def drift(self) -> Array:
        return np.array([[0, 1], [0, -self.decay_rate]]) if self.has_slope else np.zeros((1, 1))

    def path(self, times: Array) -> Array:
        """That of the undamped trend, which is all that a first guess can know."""
        return np.vander(times, self.size, increasing=True)


class DummySeasonBlock(Block):
    """An effect for each row of the period, the current one first. A period's sum is noise."""

    def __init__(self, period: int) -> None:
        self.period, self.variance_names = period, ("seasonal_variance",)
        self.size = self.diffuse = period - 1

    def step(self) -> Dynamics:
        transition, noise = np.eye(self.size, k=-1), np.zeros((1, self.size, self.size))
        transition[0] = -1
        noise[0, 0, 0] = 1
        return Dynamics(transition, noise)

    def path(self, times: Array) -> Array:
        effects = np.vstack([np.eye(self.size), -np.ones(self.size)])
        return effects[-times.astype(int) % self.period]


class TrigonometricSeasonBlock(Block):
    """A pair of states for each harmonic, which turns by its angle in a step or unit of time."""

    def __init__(
        self, angles: Iterable[float], uneven: bool, name: str = "seasonal_variance"
    ) -> None:
        self.variance_names = (name,)
        self._harmonics: list[tuple[slice, float]] = []
        for angle in angles:
            # Half a turn a step only changes the sign, which takes one state.
            size = 1 if angle == math.pi and not uneven else 2
            self._harmonics.append((slice(self.size, self.size + size), angle))
            self.size += size
        self.diffuse = self.size

    def loading(self) -> Array:
        return self.path(np.zeros(1))[0]

    def step(self) -> Dynamics:
        transition = np.zeros((self.size, self.size))
        for states, angle in self._harmonics:
            cos, sin = math.cos(angle), math.sin(angle)
            transition[states, states] = -1 if angle == math.pi else [[cos, sin], [-sin, cos]]
        return Dynamics(transition, np.eye(self.size)[None])

    def drift(self) -> Array:
        drift = np.zeros((self.size, self.size))
        for states, angle in self._harmonics:
            drift[states, states] = [[0, angle], [-angle, 0]]
        return drift

    def path(self, times: Array) -> Array:
        path = np.empty((len(times), self.size))
        for states, angle in self._harmonics:
            pair = np.column_stack([np.cos(angle * times), np.sin(angle * times)])
            path[:, states] = pair[:, : states.stop - states.start]
        return path


class RegressionBlock(Block):
    """Regressors whose coefficients are constant states, so that forecasts allow for their errors.

    `fit` keeps the coefficients out of the state instead, as parameters: see `regressors`.
    """

    def __init__(self, design: Array) -> None:
        self._design = design
        self.size = self.diffuse = design.shape[1]

    def loading(self) -> Array:
        return self._design


class AutoregressionBlock(Block):
    """A stationary autoregression, given by its partial autocorrelations.

    Its states are its last p values, the current one first.
    """

    variance_names = ("innovation_variance",)

    def __init__(self, partials: Iterable[float]) -> None:
        self.coefficients, self._correlations, self.innovation_share = polynomials.durbin_levinson(
            partials
        )
        self.size = len(self.coefficients)

    def step(self) -> Dynamics:
        transition, noise = np.eye(self.size, k=-1), np.zeros((1, self.size, self.size))
        transition[0] = self.coefficients
        noise[0, 0, 0] = 1
        return Dynamics(transition, noise)

    def stationary_cov(self) -> Array:
        lags = np.arange(self.size)
        return np.array(self._correlations)[np.abs(lags[:, None] - lags)] / self.innovation_share


class ArimaBlock(Block):
    """ar(L) w = ma(L) e for the differences w = differencing(L) y, in Akaike's form.

    With d the degree of `differencing`, the first d states are y[t] and its forecasts up to
    t + d - 1, and the others are the forecasts of w from t + d on, until they follow `ar` alone.
    The airline model takes 14 states, where past values of y beside an ARMA state would take 27.
    """

    variance_names = ("innovation_variance",)

    def __init__(self, ar: Array, ma: Array, differencing: Array) -> None:
        self.ar, self.ma, self.differencing = ar, ma, differencing
        self.diffuse = len(differencing) - 1
        self.size = max(self.diffuse + len(ar) - 1, len(ma))
        self._step: Dynamics | None = None

    def step(self) -> Dynamics:
        if self._step is None:
            d, n, p = self.diffuse, self.size, len(self.ar) - 1
            transition = np.eye(n, k=1)
            if d:
                transition[d - 1, :d] = -self.differencing[:0:-1]
            if p:
                transition[-1, -p:] = -self.ar[:0:-1]
            # An innovation revises each forecast by its impulse response at that horizon.
            revisions = polynomials.divide(self.ma, self.ar, n)
            revisions[:d] = polynomials.divide(revisions, self.differencing, d)
            self._step = Dynamics(transition, np.outer(revisions, revisions)[None])
        return self._step

    def stationary_cov(self) -> Array:
        """The sum of F^k Q F^k', by doubling. Unlike a solver, that keeps it a covariance."""
        transition, noise = self.step()
        stationary = slice(self.diffuse, None)
        power, cov = transition[stationary, stationary], noise[0, stationary, stationary]
        for _ in range(_MAX_DOUBLINGS):
            if np.abs(power).max(initial=0) < _NEGLIGIBLE_POWER:
                break
            cov = cov + power @ cov @ power.T
            power = power @ power
        return (cov + cov.T) / 2

    def path(self, times: Array) -> Array:
        # Each state is one of the first d values of a solution of differencing(L) y = 0.
        rows = times.astype(int)
        first_values = polynomials.lower_toeplitz(self.differencing[:-1])
        return polynomials.divide(first_values, self.differencing, rows.max() + 1)[rows]

    def process_cov(self, times: Array) -> Array:
        """The covariance of y at these times, given the diffuse states of time 0."""
        rows, stationary = times.astype(int), slice(self.diffuse, None)
        transition, sensors = self.step().transition, [self.loading()]
        for _ in range(rows.max()):
            sensors.append(sensors[-1] @ transition)
        carried = np.array(sensors)[rows, stationary]
        impulse = polynomials.divide(self.ma, np.convolve(self.ar, self.differencing), rows.max())
        lags = rows[:, None] - np.arange(1, rows.max() + 1)
        responses = np.where(lags >= 0, impulse[lags], 0)
        return carried @ self.stationary_cov() @ carried.T + responses @ responses.T
