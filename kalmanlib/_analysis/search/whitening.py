"""Apply the gains of one run of the Kalman filter to further series, forwards and backwards.

With W the map from a series to its standardised innovations, W'W is the inverse of the series'
covariance matrix. Generalised least squares is therefore ordinary least squares after W.
"""

from typing import NamedTuple

import numpy as np

from kalmanlib._input.checks import Array
from kalmanlib._runtime.jit import tiered

# What the interpreter takes for each value and squared number of states.
_SECONDS_PER_ENTRY = 2e-6


class Whitening(NamedTuple):
    """W, for T rows and n states. It ignores the rows that the filter did not observe."""

    transition: Array  # (T, n, n), or (1, n, n) on even steps
    loadings: Array  # (T, n)
    gains: Array  # (T, n); 0 at a gap
    weights: Array  # (T,): 1 over the standard deviation of the innovation; 0 at a gap

    def __call__(self, series: Array) -> Array:
        """W x, for a series x or for each of a stack (k, T). Their values must be finite."""
        result = np.array(series, dtype=float, order="C", ndmin=2)
        _forward.choose(self._seconds(result))(*self, result)
        return result.reshape(series.shape)

    def transposed(self, innovations: Array) -> Array:
        """W'e, for one series e."""
        result = innovations.copy()
        _backward.choose(self._seconds(result))(*self, result)
        return result

    def rows(self, rows: slice) -> "Whitening":
        """The W of a stretch of rows, for series that are 0 before it."""
        transition = self.transition if len(self.transition) == 1 else self.transition[rows]
        return Whitening(transition, self.loadings[rows], self.gains[rows], self.weights[rows])

    def _seconds(self, series: Array) -> float:
        return _SECONDS_PER_ENTRY * series.size * self.gains.shape[1] ** 2


@tiered(compile_time=0.7)
def _forward(
    transition: Array, loadings: Array, gains: Array, weights: Array, stack: Array
) -> None:
    """Overwrite each series of the stack with its standardised innovations."""
    length, n = gains.shape
    state, predicted = np.empty(n), np.empty(n)
    for k in range(len(stack)):
        for i in range(n):
            state[i] = 0.0
        for t in range(length):
            step, innovation = min(t, len(transition) - 1), stack[k, t]
            for i in range(n):
                total = 0.0
                for j in range(n):
                    total += transition[step, i, j] * state[j]
                predicted[i] = total
                innovation -= loadings[t, i] * total
            for i in range(n):
                state[i] = predicted[i] + gains[t, i] * innovation
            stack[k, t] = weights[t] * innovation


@tiered(compile_time=0.7)
def _backward(
    transition: Array, loadings: Array, gains: Array, weights: Array, series: Array
) -> None:
    """Overwrite e with W'e, by the recursion for u and r of the disturbance smoother."""
    length, n = gains.shape
    score, corrected = np.zeros(n), np.empty(n)
    for t in range(length - 1, -1, -1):
        step, result = min(t, len(transition) - 1), weights[t] * series[t]
        for i in range(n):
            result += gains[t, i] * score[i]
        for i in range(n):
            corrected[i] = score[i] - loadings[t, i] * result
        for j in range(n):
            total = 0.0
            for i in range(n):
                total += transition[step, i, j] * corrected[i]
            score[j] = total
        series[t] = result
