"""The predictive distribution of an average of models: a mixture of t distributions."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from kalmanlib._input.checks import Array, as_number

# An exponential grows as such up to this multiple of the largest value that was observed.
_MAX_GROWTH = 10.0
# A quantile is sought until its probability is this close on the probit scale.
_ROOT_TOLERANCE, _MAX_ROOT_STEPS = 1e-7, 100
_TINY = np.finfo(float).tiny


class Units(NamedTuple):
    """The values are origin + unit * z, or the exponential of that.

    Above `ceiling` the exponential goes on as its tangent, so that no growth compounds for ever.
    """

    origin: float
    unit: float
    ceiling: float | None = None

    @classmethod
    def of_logs(cls, logs: Array, origin: float = 0.0, unit: float = 1.0) -> "Units":
        """For a series that has had these logarithms."""
        return cls(origin, unit, float(np.nanmax(logs)) + math.log(_MAX_GROWTH))

    def values(self, z: Array) -> Array:
        """Those in the units of y."""
        x = self.origin + self.unit * z
        if self.ceiling is None:
            return x
        return np.exp(np.minimum(x, self.ceiling)) * (1 + np.maximum(x - self.ceiling, 0))

    def standardised(self, values: Array) -> Array:
        """The inverse of `values`."""
        if self.ceiling is not None:
            ratio = np.maximum(values / math.exp(self.ceiling), _TINY)
            values = self.ceiling + np.where(ratio > 1, ratio - 1, np.log(ratio))
        return (values - self.origin) / self.unit


class Member(NamedTuple):
    """K models on one scale: their weights, and (K, steps) centres and deviations."""

    units: Units
    weights: Array
    centres: Array
    deviations: Array

    def quantiles(self, t: float) -> Array:
        """Each model's value at t deviations from its centre."""
        return self.units.values(self.centres + t * self.deviations)


@dataclass(frozen=True, eq=False)
class Outlook:
    """For each coming row, a mixture of t distributions, some of which are of the logarithm."""

    _members: tuple[Member, ...]
    _freedom: int

    def _each(self, t: float) -> Array:
        return np.vstack([member.quantiles(t) for member in self._members])

    @property
    def _weights(self) -> Array:
        return np.concatenate([member.weights for member in self._members])

    @property
    def centre(self) -> Array:
        """The average of the models' centres. The exponential of a t has no mean of its own."""
        each = self._each(0)
        return each[0] + self._weights @ (each - each[0])

    def expectation(self, correction: float) -> Array:
        """The average of the models' means. Those of the logarithm count as lognormal.

        `correction` is added to the logarithm of their means.
        """
        means = []
        for units, _, centres, deviations in self._members:
            if units.ceiling is not None:
                centres = centres + units.unit * deviations**2 / 2 + correction / units.unit
            means.append(units.values(centres))
        return self._weights @ np.vstack(means)

    @property
    def sd(self) -> Array:
        """The spread within the models and between them."""
        # The standard deviation of Student's t. With under three degrees of freedom it has none.
        t = math.sqrt(self._freedom / (self._freedom - 2)) if self._freedom > 2 else 2.0
        spreads = np.hypot((self._each(t) - self._each(-t)) / 2, self._each(0) - self.centre)
        return np.hypot.reduce(np.sqrt(self._weights)[:, None] * spreads, axis=0)

    def quantile(self, p: float) -> Array:
        """For each row, the value that the series stays below with probability p."""
        p = as_number("p", p, above=0, below=1)
        each = self._each(float(special.stdtrit(self._freedom, p)))
        low, high = each.min(axis=0), each.max(axis=0)
        if np.array_equal(low, high):
            return low

        def excess(values: Array) -> Array:
            """On the probit scale, where the distribution function is nearly linear."""
            below = sum(
                weights @ special.stdtr(self._freedom, (units.standardised(values) - at) / size)
                for units, weights, at, size in self._members
            )
            return special.ndtri(np.clip(below, _TINY, 1 - np.finfo(float).epsneg)) - special.ndtri(
                p
            )

        # The weighted mean of the models' own quantiles is usually close.
        return _root(excess, low, np.clip(self._weights @ each, low, high), high)


def _root(rising: Callable[[Array], Array], low: Array, guess: Array, high: Array) -> Array:
    """Where each element of a function crosses 0, by the Illinois form of false position."""
    new, at_new = guess, rising(guess)
    old = np.where(at_new > 0, low, high)
    at_old = rising(old)
    for _ in range(_MAX_ROOT_STEPS):
        is_open = (at_old * at_new < 0) & (np.abs(at_new) > _ROOT_TOLERANCE) & (old != new)
        if not is_open.any():
            break
        point = new + (old - new) * is_open * at_new / np.where(is_open, at_new - at_old, 1)
        found = rising(point)
        crossed = found * at_new < 0
        old, at_old = np.where(crossed, new, old), np.where(crossed, at_new, at_old / 2)
        new, at_new = point, found
    # By rounding, the function may not quite cross 0 before an end.
    return np.where((at_old * at_new > 0) & (np.abs(at_old) < np.abs(at_new)), old, new)
