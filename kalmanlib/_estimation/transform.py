"""The one map between a model's parameters and the coordinates in which `Search` moves."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kalmanlib._estimation.search import Bounds
from kalmanlib._input.checks import Array

# The bound of a partial autocorrelation's coordinate: tanh(5) is 0.9999.
MAX_PARTIAL_COORDINATE = 5.0
NO_VALUES = np.empty(0)


class Positive(NamedTuple):
    """A value from 0 to `most`, which is least * (exp(coordinate) - 1).

    That is logarithmic where the value matters, and linear below `least`. The likelihood therefore
    keeps a slope at 0, on which a search can leave that bound.
    """

    least: float
    most: float


class Linear(NamedTuple):
    """A value from `low` to `high`, which is unit * coordinate."""

    unit: float
    low: float = -math.inf
    high: float = math.inf


class Values(NamedTuple):
    """A model's parameters, by kind."""

    variances: Array
    rates: Array = NO_VALUES  # positive like the variances, but they do not grow with the scale
    partials: Array = NO_VALUES  # partial autocorrelations, each tanh(coordinate)
    locations: Array = NO_VALUES


class Transform:
    """A point has a coordinate for each of the `Values`, in their order."""

    def __init__(
        self,
        variances: Sequence[Positive],
        rates: Sequence[Positive] = (),
        partials: int = 0,
        locations: Sequence[Linear] = (),
        max_partial: float = MAX_PARTIAL_COORDINATE,
    ) -> None:
        positive = [*variances, *rates]
        self._variance_count, self._positive_count = len(variances), len(positive)
        self._first_location = len(positive) + partials
        self._least = np.array([each.least for each in positive])
        self._most_variances = np.array([each.most / each.least for each in variances])
        self._units = np.array([each.unit for each in locations])
        self.bounds: Bounds = [
            *((0.0, math.log1p(most / least)) for least, most in positive),
            *[(-max_partial, max_partial)] * partials,
            *((low / unit, high / unit) for unit, low, high in locations),
        ]

    def values(self, point: Array) -> Values:
        """The parameters at a point."""
        if len(point) == self._variance_count:
            return Values(self._least * np.expm1(point))
        positive = self._least * np.expm1(point[: self._positive_count])
        return Values(
            variances=positive[: self._variance_count],
            rates=positive[self._variance_count :],
            partials=np.tanh(point[self._positive_count : self._first_location]),
            locations=self._units * point[self._first_location :],
        )

    def point(self, values: Values) -> Array:
        """The inverse of `values`."""
        positive = np.log1p(np.concatenate([values.variances, values.rates]) / self._least)
        return np.concatenate(
            [positive, np.arctanh(values.partials), values.locations / self._units]
        )

    def rescaled(self, point: Array, factor: float) -> Array:
        """The point with `factor` times the variances. Coordinates after ours are kept."""
        count, moved = self._variance_count, point.copy()
        moved[:count] = np.log1p(np.minimum(factor * np.expm1(point[:count]), self._most_variances))
        return moved
