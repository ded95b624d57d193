"""Polynomials in the lag operator L. Each is an array of its coefficients, from that of L^0 on."""

from collections.abc import Iterable

import numpy as np

from kalmanlib._input.checks import Array


def durbin_levinson(partials: Iterable[float]) -> tuple[list[float], list[float], float]:
    """The stationary autoregression that has these p partial autocorrelations.

    Returns its coefficients, its autocorrelations at the lags 0 to p - 1, and the variance of its
    innovations over its own. Lists are quicker than arrays at these sizes.
    """
    coefficients: list[float] = []
    correlations, unexplained = [1.0], 1.0
    for partial in partials:
        predicted = sum(c * r for c, r in zip(coefficients, reversed(correlations), strict=False))
        correlations.append(predicted + partial * unexplained)
        pairs = zip(coefficients, reversed(coefficients), strict=True)
        coefficients = [own - partial * mirrored for own, mirrored in pairs] + [partial]
        unexplained *= 1 - partial**2
    return coefficients, correlations[:-1], unexplained


def lag_polynomial(coefficients: list[float], period: int = 1) -> Array:
    """1 - c_1 L^period - c_2 L^(2 period) - ..."""
    polynomial = np.zeros(len(coefficients) * period + 1)
    polynomial[::period] = [1.0, *(-c for c in coefficients)]
    return polynomial


def differencing(periods: Iterable[int]) -> Array:
    """The product of 1 - L^period over these periods."""
    polynomial = np.ones(1)
    for period in periods:
        polynomial = np.convolve(polynomial, lag_polynomial([1.0], period))
    return polynomial


def apply(polynomial: Array, series: Array) -> Array:
    """polynomial(L) times a series, along its first axis, from the first row that has all lags."""
    degree = len(polynomial) - 1
    result = polynomial[0] * series[degree:]
    for lag in polynomial.nonzero()[0][1:].tolist():
        result += polynomial[lag] * series[degree - lag : max(len(series) - lag, 0)]
    return result


def divide(numerator: Array, denominator: Array, count: int) -> Array:
    """The first `count` coefficients of the power series numerator(L) / denominator(L).

    Each column of a `numerator` with two axes is a polynomial of its own.
    """
    from scipy.linalg import lapack

    padded = np.zeros((count, *numerator.shape[1:]))
    padded[: len(numerator)] = numerator[:count]
    if len(denominator) == 1 or not padded.size:
        return padded
    return lapack.dtbtrs(np.tile(denominator, (count, 1)).T, padded, uplo="L")[0]


def lower_toeplitz(column: Array) -> Array:
    """The matrix that multiplies a series of this length by the polynomial `column`."""
    lags = np.arange(len(column))
    return np.tril(column[lags[:, None] - lags])


def autocovariances(moving_average: Array) -> Array:
    """Of moving_average(L) e at the lags 0 to its degree, for white noise e of variance 1."""
    return np.correlate(moving_average, moving_average, "full")[len(moving_average) - 1 :]
