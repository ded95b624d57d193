"""Model families: maps from a vector of free parameters to the arrays of a `LinearModel`."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np
from scipy import linalg

from kalmanlib._checks import Array, as_finite
from kalmanlib._errors import InputError
from kalmanlib._estimation.start import robust_start, typical_size
from kalmanlib._linear.model import LinearModel

Bounds = list[tuple[float, float]]

# A standard deviation is _FINEST * sinh(parameter) times the data's scale: logarithmic over the
# usual range, yet able to reach 0.
_FINEST = 1e-4
_DEVIATION_BOUNDS = (0.0, 16.0)
_VAGUE = 1e6


def _parameter(deviation: float) -> float:
    return math.asinh(deviation / _FINEST)


def _variances(parameters: Array, scale: float) -> Array:
    return (scale * _FINEST * np.sinh(parameters)) ** 2


class Family(Protocol):
    """What `fit` needs to know."""

    model: LinearModel
    bounds: Bounds
    candidates: list[Array]
    """Places to start from."""
    probes: dict[int, list[float]]
    """Other values to try for single parameters, in case the search stopped on a plateau."""

    def changes(self, parameters: Array) -> dict[str, Array]:
        """The arrays of `model` that depend on the parameters."""

    def describe(self, parameters: Array) -> dict[str, float]:
        """The parameters by name, in their natural units."""


_PROBES = [0.0, *map(_parameter, (0.003, 0.03, 0.1, 0.3))]


class Structural:
    """A random-walk level, optionally with a random-walk slope and dummy seasonal effects."""

    def __init__(self, y: Array, trend: bool, period: int | None, robust: bool) -> None:
        blocks = [np.array([[1.0, 1.0], [0.0, 1.0]]) if trend else np.eye(1)]
        self._names = ["obs_variance", "level_variance", *["slope_variance"] * trend]
        if period:
            blocks.append(np.vstack([-np.ones(period - 1), np.eye(period - 2, period - 1)]))
            self._names.append("seasonal_variance")
        transition = linalg.block_diag(*blocks)
        observation = np.hstack([np.eye(1, len(block)) for block in blocks])
        self.states = len(transition)
        self._noisy = np.arange(len(self._names) - 1)

        self.scale = _scale_of_changes(y[:, 0], period, trend, robust)
        mean, self.start_shape = robust_start(transition, observation[0], y[:, 0], self.scale)
        self.model = LinearModel(
            transition=transition,
            observation=observation,
            state_cov=0,
            obs_cov=0,
            initial_mean=mean,
            initial_cov=self.scale**2 * (self.start_shape if robust else _VAGUE),
        )
        self.bounds = [_DEVIATION_BOUNDS] * len(self._names)
        self.probes = dict.fromkeys(range(len(self._names)), _PROBES)
        pairs = [(0.7, 0.05), (0.65, 0.25), (0.5, 0.6), (0.15, 0.9)]
        others = itertools.product(*[(0.003, 0.1)] * (len(self._names) - 2))
        self.candidates = [
            np.array([_parameter(deviation) for deviation in pair + rest])
            for pair, rest in itertools.product(pairs, others)
        ]

    def changes(self, parameters: Array) -> dict[str, Array]:
        variances = _variances(parameters, self.scale)
        state_cov = np.zeros((self.states, self.states))
        state_cov[self._noisy, self._noisy] = variances[1:]
        # A trace of noise keeps the likelihood finite when every variance is at 0.
        return {
            "obs_cov": variances[0] + (1e-3 * _FINEST * self.scale) ** 2,
            "state_cov": state_cov,
        }

    def describe(self, parameters: Array) -> dict[str, float]:
        return dict(zip(self._names, _variances(parameters, self.scale).tolist(), strict=True))


def _scale_of_changes(y: Array, period: int | None, trend: bool, robust: bool) -> float:
    changes = y[period:] - y[:-period] if period else np.empty(0)
    if period:
        changes = np.diff(changes) / math.sqrt(2)
    if np.count_nonzero(~np.isnan(changes)) < 3:
        changes = np.diff(y[~np.isnan(y)])
    changes = changes[~np.isnan(changes)]
    return typical_size(changes - np.median(changes) if trend else changes, y, robust)


class Autoregression:
    """A stationary AR(p) around a mean, plus noise. Partial autocorrelations keep it stationary."""

    def __init__(self, y: Array, order: int, robust: bool) -> None:
        values = y[~np.isnan(y)]
        self._centre = float(np.median(values))
        self.scale = typical_size(values - self._centre, values, robust)
        self.model = LinearModel(
            transition=np.eye(order, k=-1),
            observation=np.eye(1, order),
            state_cov=0,
            obs_cov=0,
            initial_mean=0,
            initial_cov=0,
        )
        # The noise, the deviation of the AR process itself, the mean, the autocorrelations.
        self.bounds = [_DEVIATION_BOUNDS] * 2 + [(-100.0, 100.0)] + [(-5.0, 5.0)] * order
        self.probes = {0: _PROBES}
        second = (-0.8, 0.0, 0.5) if order > 1 else (0.0,)
        self.candidates = [
            np.array([*map(_parameter, pair), 0, *[first, later, *[0] * order][:order]])
            for pair in ((0.3, 0.95), (0.7, 0.7))
            for first in (-1.0, 0.3, 1.0, 2.0)
            for later in second
        ]

    def changes(self, parameters: Array) -> dict[str, Array]:
        noise, variance = _variances(parameters[:2], self.scale)
        coefficients, correlations, unexplained = _levinson(np.tanh(parameters[3:]))
        transition = np.eye(len(coefficients), k=-1)
        transition[0] = coefficients
        state_cov = np.zeros_like(transition)
        state_cov[0, 0] = variance * unexplained
        return {
            "transition": transition,
            "state_cov": state_cov,
            "obs_cov": noise + (1e-3 * _FINEST * self.scale) ** 2,
            "initial_cov": variance * linalg.toeplitz(correlations),
            "obs_offset": self._centre + self.scale * parameters[2],
        }

    def describe(self, parameters: Array) -> dict[str, float]:
        arrays = self.changes(parameters)
        return {
            "obs_variance": float(_variances(parameters[0], self.scale)),
            "innovation_variance": float(arrays["state_cov"][0, 0]),
            "mean": float(arrays["obs_offset"]),
            **{f"ar_{lag}": float(value) for lag, value in enumerate(arrays["transition"][0], 1)},
        }


def _levinson(partial: Array) -> tuple[Array, Array, float]:
    """Coefficients, autocorrelations at lags 0..p-1, and the innovation's share of the variance."""
    coefficients, correlations, unexplained = np.empty(0), [1.0], 1.0
    for value in partial:
        correlations.append(value * unexplained + coefficients @ correlations[:0:-1])
        coefficients = np.append(coefficients - value * coefficients[::-1], value)
        unexplained *= 1 - value**2
    return coefficients, np.array(correlations[:-1]), unexplained


class Custom:
    """The user's own function. The search runs in units of its starting values."""

    def __init__(
        self, build: Callable[[Array], LinearModel], start: Any, bounds: Sequence[Any] | None
    ) -> None:
        if start is None:
            raise InputError("start is needed when family is a function: its first parameters")
        first = np.atleast_1d(as_finite("start", start))
        if first.ndim != 1 or not len(first):
            raise InputError(f"start must be a sequence of numbers, got shape {first.shape}")
        self._build, self._limits = build, _limits(bounds, first)
        self.model = build(first.copy())
        if not isinstance(self.model, LinearModel):
            raise InputError(f"family must return a LinearModel, got {type(self.model).__name__}")
        self.probes: dict[int, list[float]] = {}
        self._units = np.where(first == 0, 1e3, 0)
        self.restart(first)

    def restart(self, *starts: Array) -> None:
        """Start from the best of these values, in units of the first."""
        # A parameter that has reached 0 keeps a unit in which it can move again.
        self._units = np.maximum(np.abs(starts[0]), 1e-3 * self._units)
        self.bounds = [(low, high) for low, high in (self._limits / self._units[:, None]).tolist()]
        self.candidates = [start / self._units for start in starts]

    def values(self, parameters: Array) -> Array:
        """The parameters in the user's units."""
        return np.clip(parameters * self._units, *self._limits.T)

    def changes(self, parameters: Array) -> dict[str, Array]:
        return self._build(self.values(parameters)).__getstate__()

    def describe(self, parameters: Array) -> dict[str, float]:
        return {f"parameter_{i}": float(v) for i, v in enumerate(self.values(parameters), 1)}


def _limits(bounds: Sequence[Any] | None, start: Array) -> Array:
    try:
        limits = np.array([(None, None)] * len(start) if bounds is None else bounds, dtype=float)
        limits = np.where(np.isnan(limits), [-np.inf, np.inf], limits)
        valid = limits.shape == (len(start), 2)
    except (TypeError, ValueError):
        valid = False
    if not valid or not ((limits[:, 0] <= start) & (start <= limits[:, 1])).all():
        raise InputError(f"bounds must be one (low, high) around each of start, got {bounds!r}")
    return limits
