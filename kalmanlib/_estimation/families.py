"""What a family of models offers to `fit`, and the family of autoregressions."""

from typing import NamedTuple

import numpy as np

from kalmanlib._estimation import start
from kalmanlib._estimation.data import Data
from kalmanlib._estimation.likelihood import Likelihood, Objective
from kalmanlib._estimation.regressors import Regressors, regressors
from kalmanlib._estimation.search import Bounds
from kalmanlib._input.checks import Array
from kalmanlib._linear.model import LinearModel

# A trace of noise, in units of the scale squared, keeps the likelihood finite when every
# variance is at 0.
NOISE_TRACE = 1e-14


class Family:
    """A map from a vector of free parameters to the arrays of a `LinearModel`.

    `moved` is how far the regressors' coefficients are from their first guess.
    """

    model: LinearModel
    bounds: Bounds
    candidates: list[Array]
    """Places to start from."""
    probes: dict[int, list[float]]
    """Other values to try for single parameters, in case the search stopped on a plateau."""
    further_climbs = 0
    """How many starts to try besides the best one and its rivals."""
    scale = 1.0
    """Roughly the size of an innovation."""
    regressors = Regressors(np.empty(0), np.empty((0, 0)))
    vague_rows: Array = np.empty(0, dtype=int)
    """The rows that a vague prior cannot predict, which the likelihood leaves out."""
    exact = False
    """Does the series follow the model without any noise?"""
    may_round = False
    """Does a user's function, which may round them, turn the parameters into the model?"""

    def changes(self, parameters: Array, moved: Array) -> dict[str, Array]:
        """The arrays of `model` that depend on the parameters."""
        raise NotImplementedError

    def describe(self, parameters: Array, moved: Array) -> dict[str, float]:
        """The parameters by name, in their natural units."""
        raise NotImplementedError

    def rescaled(self, parameters: Array, factor: float) -> Array:
        """The parameters that multiply every variance by `factor`."""
        raise NotImplementedError

    def likelihood(self, y: Array, objective: Objective, calls: int) -> Likelihood:
        """The quickest way to evaluate `objective` about `calls` times."""
        return Likelihood(self.model, y, objective, calls)


class Variances(NamedTuple):
    """Each is least * (exp(parameter) - 1): logarithmic where it matters, and linear near 0.

    The likelihood therefore keeps a slope at 0, on which a search can leave that bound.
    """

    least: Array
    range: Array

    def __call__(self, parameters: Array) -> Array:
        return self.least * np.expm1(parameters)

    @property
    def bounds(self) -> Bounds:
        """From 0 to least * range."""
        return [(0.0, high) for high in np.log1p(self.range).tolist()]

    def rescaled(self, parameters: Array, factor: float) -> Array:
        """The parameters of `factor` times the variances."""
        return np.log1p(np.minimum(factor * np.expm1(parameters), self.range))


class Autoregression(Family):
    """A stationary AR(p) around a mean, plus noise. Partial autocorrelations keep it stationary."""

    further_climbs = 3

    def __init__(self, data: Data, order: int, robust: bool) -> None:
        y, exog = data.rows[data.seen, 0], data.exog[data.seen]
        if data.regressors:
            times, constant = np.arange(len(data.exog)), np.ones((len(y), 1))
            self.regressors = regressors(data, times, constant, False, 0, robust)
            y = y - exog @ self.regressors.first
        self._centre, self._carried = float(np.median(y)), exog.mean(axis=0)
        size = start.typical_size(y - self._centre, data.rows, robust)
        self.scale, self.exact = size or start.nominal_scale(data.rows), not size
        self.model = LinearModel(
            transition=np.eye(order, k=-1),
            observation=np.eye(1, order),
            state_cov=0,
            obs_cov=1,
            initial_mean=0,
            initial_cov=0,
        )
        # The noise, the variance of the AR process itself, the mean, the autocorrelations.
        least = 1e-6
        self._variances = Variances(np.full(2, least * self.scale**2), np.full(2, 2e5 / least))
        self.bounds = [*self._variances.bounds, (-100.0, 100.0), *[(-5.0, 5.0)] * order]
        self.probes = {0: np.log1p(np.array([0, 1e-5, 1e-3, 0.01, 0.1]) / least).tolist()}
        second = (-0.8, 0.0, 0.5) if order > 1 else (0.0,)
        self.candidates = [
            np.r_[np.log1p(np.divide(pair, least)), 0, [first, later, *[0] * order][:order]]
            for pair in ((0.0, 1.0), (0.1, 0.9), (0.5, 0.5))
            for first in (-1.0, 0.3, 1.0, 2.0)
            for later in second
        ]

    def rescaled(self, parameters: Array, factor: float) -> Array:
        return np.r_[self._variances.rescaled(parameters[:2], factor), parameters[2:]]

    def changes(self, parameters: Array, moved: Array) -> dict[str, Array]:
        noise, variance = self._variances(parameters[:2])
        coefficients, correlations, unexplained = _levinson(np.tanh(parameters[3:]))
        lags = np.arange(len(coefficients))
        transition = np.eye(len(lags), k=-1)
        transition[0] = coefficients
        state_cov = np.zeros_like(transition)
        state_cov[0, 0] = variance * unexplained
        return {
            "transition": transition,
            "state_cov": state_cov,
            "obs_cov": noise + NOISE_TRACE * self.scale**2,
            "initial_cov": variance * correlations[np.abs(lags[:, None] - lags)],
            "obs_offset": self._centre + self.scale * parameters[2] - self._carried @ moved,
        }

    def describe(self, parameters: Array, moved: Array) -> dict[str, float]:
        arrays = self.changes(parameters, moved)
        return {
            "obs_variance": float(self._variances(parameters[:2])[0]),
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
