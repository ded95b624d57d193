"""The family that a user's function defines."""

import copy
import inspect
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from kalmanlib._errors import InputError
from kalmanlib._estimation import scales
from kalmanlib._estimation.data import Data
from kalmanlib._estimation.families import Family
from kalmanlib._estimation.objectives import Objective
from kalmanlib._estimation.regressors import first_regression, no_regressors
from kalmanlib._estimation.search import Terms
from kalmanlib._estimation.transform import Linear, Positive, Transform, Values
from kalmanlib._input.checks import Array, as_finite, as_number
from kalmanlib._linear.model import LinearModel

# A parameter that cannot be negative is searched on a logarithmic scale, over these multiples of
# its unit. Below the first, the scale is linear.
_LEAST_MULTIPLE, _MOST_MULTIPLE = 1e-2, 1e12
# A parameter that has reached 0 keeps this share of its last unit, in which it can move again.
_KEPT_UNIT = 1e-3
# Moves of a coordinate, of which double precision notices the first and any function the last.
_TRIAL_MOVES = 1e-9 * 4.0 ** np.arange(15)


class UserFunction(NamedTuple):
    """A function that makes a `LinearModel`, with its checked start and bounds."""

    function: Callable[..., LinearModel]
    names: tuple[str, ...]
    takes_keywords: bool
    start: Array
    low: Array
    high: Array

    def __call__(self, parameters: Array) -> LinearModel:
        """The model for these parameters."""
        if self.takes_keywords:
            model = self.function(**dict(zip(self.names, parameters.tolist(), strict=True)))
        else:
            model = self.function(parameters.copy())
        if not isinstance(model, LinearModel):
            raise InputError(f"family must return a LinearModel, got {type(model).__name__}")
        return model

    def refuses(self, position: int, value: float) -> bool:
        """Is the start no valid model if one parameter has this value?"""
        parameters = self.start.copy()
        parameters[position] = value
        try:
            with np.errstate(all="ignore"):
                self(parameters)
        except (ValueError, ArithmeticError):
            return True
        return False


def as_user_function(function: Callable[..., LinearModel], start: Any, bounds: Any) -> UserFunction:
    """Check `fit`'s arguments."""
    if start is None:
        raise InputError("start is needed when family is a function: its first parameters")
    takes_keywords = isinstance(start, Mapping)
    if takes_keywords:
        names = _keywords(function, start)
        first = np.array([as_number(f"start[{name!r}]", start[name]) for name in names])
    else:
        first = np.atleast_1d(as_finite("start", start))
        if first.ndim != 1 or not len(first):
            raise InputError(f"start must be a sequence of numbers, got shape {first.shape}")
        names = tuple(f"parameter_{k}" for k in range(1, len(first) + 1))
    checked = UserFunction(function, names, takes_keywords, first, *_limits(bounds, names, first))
    checked(first)
    # A variance needs no bound from the user: the model says that it cannot be negative.
    for position in np.flatnonzero((checked.low < 0) & (first > 0)).tolist():
        if checked.refuses(position, max(-_KEPT_UNIT * first[position], checked.low[position])):
            checked.low[position] = 0
    return checked


def _keywords(function: Callable[..., Any], start: Mapping[Any, Any]) -> tuple[str, ...]:
    if not start or not all(isinstance(name, str) for name in start):
        raise InputError(f"start must map parameter names to values, got {start!r}")
    try:
        inspect.signature(function).bind(**start)
    except TypeError as error:
        raise InputError(f"family must take the names in start as keywords: {error}") from None
    except ValueError:
        pass  # Python cannot tell the signature of some compiled functions
    return tuple(start)


def _limits(bounds: Any, names: tuple[str, ...], start: Array) -> tuple[Array, Array]:
    """The lower and the upper ones."""
    pairs = {} if bounds is None else bounds
    if isinstance(pairs, Mapping):
        if unknown := [name for name in pairs if name not in names]:
            raise InputError(f"bounds names {unknown[0]!r}, which is not in start")
        pairs = [pairs.get(name, (None, None)) for name in names]
    try:
        limits = np.array(pairs, dtype=float)
        low, high = np.where(np.isnan(limits), [-np.inf, np.inf], limits).T
        is_valid = limits.shape == (len(start), 2) and ((low <= start) & (start <= high)).all()
    except (TypeError, ValueError):
        is_valid = False
    if not is_valid:
        raise InputError(f"bounds must be one (low, high) around each of start, got {bounds!r}")
    return low, high


class Custom(Family):
    """Parameters that cannot be negative are `Values.rates`, above their lower bounds.

    The others are `Values.locations`. The coordinates are in units of where a search begins.
    """

    may_round = True

    def __init__(self, data: Data, objective: Objective, function: UserFunction) -> None:
        self._function, self.model = function, function(function.start)
        self._is_positive = function.low >= 0
        self._origins = np.where(self._is_positive, function.low, 0)
        self.probes, self.regressors = {}, no_regressors(data)
        if data.regressors:
            times, constant = np.arange(len(data.seen)), np.ones((data.seen.sum(), 1))
            self.regressors = first_regression(data, times, constant, False, 0, objective.robust)
            rest = (data.rows[:, 0] - data.exog @ self.regressors.first)[data.seen]
            size = scales.scale_despite_ties(np.diff(rest), data.rows, objective.robust)
            self.scale = size or scales.nominal_scale(data.rows)
        self._units = np.where(function.start == 0, 1 / _KEPT_UNIT, 0)
        self.start = self._values(function.start)
        """The user's."""
        self._set_units(self.start)

    def in_units_of(self, values: Values) -> "Custom":
        """The same family, with coordinates in units of these values."""
        family = copy.copy(self)
        family._set_units(values)
        return family

    def _set_units(self, values: Values) -> None:
        function, is_positive = self._function, self._is_positive
        self._units = np.maximum(np.abs(self._vector(values)), _KEPT_UNIT * self._units)
        rates, locations = [], []
        for k, unit in enumerate(self._units.tolist()):
            if is_positive[k]:
                most = min(function.high[k] - function.low[k], _MOST_MULTIPLE * unit)
                rates.append(Positive(_LEAST_MULTIPLE * unit, most))
            else:
                locations.append(Linear(unit, function.low[k], function.high[k]))
        self.transform = Transform([], rates, locations=locations)
        self.candidates = [self.transform.point(values)]

    def _values(self, vector: Array) -> Values:
        above, is_positive = vector - self._origins, self._is_positive
        return Values(np.empty(0), rates=above[is_positive], locations=above[~is_positive])

    def _vector(self, values: Values) -> Array:
        """The parameters in the user's order. One within rounding of a bound is at that bound."""
        vector, high = self._origins.copy(), self._function.high
        vector[self._is_positive] += values.rates
        vector[~self._is_positive] = values.locations
        is_at_top = high - vector <= scales.ROUNDING * np.abs(vector)
        return np.where(is_at_top, high, np.maximum(vector, self._function.low))

    def changes(self, values: Values, moved: Array) -> dict[str, Array]:
        return self._function(self._vector(values)).__getstate__()

    def describe(self, values: Values, mean: float) -> dict[str, float]:
        return dict(zip(self._function.names, self._vector(values).tolist(), strict=True))


def least_steps(terms: Terms, point: Array) -> Array:
    """For each coordinate, the shortest difference that is clear of a function's rounding.

    That is the root of the shortest move that changes the likelihood, which keeps the errors of
    rounding and of curvature both small. It is 0 if the function notices every trial move, or none.
    """
    here, steps = terms(point), np.zeros(len(point))
    for position, axis in enumerate(np.eye(len(point))):
        for move in _TRIAL_MOVES:
            if not all(np.array_equal(terms(point + s * move * axis), here) for s in (1, -1)):
                steps[position] = 0.0 if move == _TRIAL_MOVES[0] else math.sqrt(move)
                break
    return steps
