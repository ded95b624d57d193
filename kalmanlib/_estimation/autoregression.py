"""Robust autoregression by GM-estimation, and cleaning a series with it.

Orders are fitted one after another. The lower ones give the covariance of the lagged values, so
that a row with outlying regressors can be down-weighted as well as one with a large residual.
"""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from kalmanlib._errors import ConvergenceWarning, InputError, warn
from kalmanlib._estimation.scales import median_scale
from kalmanlib._input.checks import Array, as_count, as_number, as_observations
from kalmanlib._linear.model import LinearModel
from kalmanlib._linear.psi import HuberPsi, Psi, TukeyPsi
from kalmanlib._linear.rule import Rule
from kalmanlib._linear.rules.acm import ACM2


class Stage(NamedTuple):
    """One round of reweighting, with at most so many iterations."""

    psi: Psi
    iterations: int


class Centring(NamedTuple):
    """Huber's proposal 2: its constant, what is known beforehand, and a start for the centre."""

    k: float = 1.5
    centre: float | None = None
    scale: float | None = None
    start: float | None = None


class Weights(NamedTuple):
    """The details of the last order's fit; the arrays have one entry for each row."""

    residual_scaling: Array
    leverage: Array
    final: Array
    consistency: list[float]
    iterations: list[int]


class Cleaned(NamedTuple):
    """A series with its outliers and gaps replaced by predictions."""

    values: Any
    """(T,), or a Series for a pandas input."""
    flagged: NDArray[np.bool_]


@dataclass(frozen=True, eq=False)
class RobustAR:
    """An autoregression fitted by `robust_ar`."""

    coefficients: Array
    """(p,), from lag 1 on."""
    mean: float
    """The robust centre of the series."""
    innovation_sd: float
    """The robust scale of the errors of prediction one step ahead."""
    lag_cov: Array
    """(p, p): the covariance of p successive values."""
    _scales: Array = field(repr=False)
    _weights: Weights = field(repr=False)

    def model(self, noise_sd: float = 0.0) -> LinearModel:
        """The state-space form, whose state is the last p values minus the mean.

        Parameters
        ----------
        noise_sd : float
            The standard deviation of the measurement noise.

        Returns
        -------
        LinearModel
            With p states and one observed variable.
        """
        model = companion_model(self.coefficients, self.innovation_sd, self.lag_cov)
        noise = as_number("noise_sd", noise_sd, at_least=0) ** 2
        return model.replace(obs_cov=noise, obs_offset=self.mean)

    def clean(self, y: ArrayLike, rule: Rule | None = None, noise_sd: float = 0.0) -> Cleaned:
        """Filter y, by default with `ACM2`, judging each value with the p - 1 that follow it.

        Parameters
        ----------
        y : (T,)
            The series; NaN is missing.
        rule : Rule, optional
            The filter that judges the values.
        noise_sd : float
            The standard deviation of ordinary measurement noise. With 0, a value that is not
            flagged stays as it is.

        Returns
        -------
        values : (T,)
            The series with outliers and gaps replaced by predictions; a Series for a pandas input.
        flagged : (T,) of bool
            Which values were down-weighted.
        """
        result = (rule or ACM2()).filter(self.model(noise_sd), y)
        values: Any = lag_smoothed(result.mean) + self.mean
        if result.index is not None:
            import pandas as pd

            values = pd.Series(values, index=result.index)
        return Cleaned(values, result.flagged)


def companion_model(coefficients: Array, innovation_sd: float, lag_cov: ArrayLike) -> LinearModel:
    """A zero-mean autoregression that is observed without noise."""
    first = np.eye(1, len(coefficients))
    return LinearModel(
        transition=np.vstack([coefficients, np.eye(len(coefficients) - 1, len(coefficients))]),
        observation=first,
        state_cov=innovation_sd**2 * first.T @ first,
        obs_cov=0,
        initial_mean=0,
        initial_cov=lag_cov,
    )


def lag_smoothed(states: Array) -> Array:
    """Each value from the last of the (T, p) companion states that still holds it."""
    times = np.arange(len(states))
    latest = np.minimum(times + states.shape[1] - 1, len(states) - 1)
    return states[latest, latest - times]


def robust_ar(y: ArrayLike, order: int = 1) -> RobustAR:
    """Fit an AR(order) that resists additive outliers, by a Mallows GM-estimator.

    Huber's psi (1.5) gives the start for Tukey's (5); outlying regressors get Tukey weights (4).
    Rows that touch a NaN are left out. ``kalmanlib.robkalman.arGM`` exposes every constant.

    Parameters
    ----------
    y : (T,)
        The series.
    order : int
        The number of lags, p.

    Returns
    -------
    RobustAR
        The estimates. Its `clean` replaces the outliers.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> y = np.zeros(2000)
    >>> for t in range(1, 2000):
    ...     y[t] = 0.8 * y[t - 1] + rng.normal()
    >>> y[::50] += 30
    >>> ar = robust_ar(y)
    >>> ar.coefficients.round(1), bool(ar.clean(y).flagged[::50].all())
    (array([0.8]), True)
    """
    stages = [Stage(HuberPsi(1.5), 100), Stage(TukeyPsi(5), 100)]
    return gm_estimate("y", y, order, stages, TukeyPsi(4), Centring())


def gm_estimate(
    name: str,
    y: ArrayLike,
    order: int,
    stages: list[Stage],
    leverage_psi: Psi,
    centring: Centring,
    *,
    schweppe: bool = False,
    tolerance: float = 1e-8,
) -> RobustAR:
    """The estimator with all its constants; `name` is what the caller calls the series."""
    series = as_observations(name, y, 1)[:, 0]
    order = as_count("order", order, at_most=200)
    if np.count_nonzero(~np.isnan(series)) < 2 * order + 2:
        raise InputError(f"{name} must have at least {2 * order + 2} values for order {order}")
    mean, scale = _proposal_2(name, series[~np.isnan(series)], centring)
    fits: list[Array] = [np.empty(0)]
    scales = [scale]
    for p in range(1, order + 1):
        rows = np.lib.stride_tricks.sliding_window_view(series - mean, p + 1)[:, ::-1]
        rows = rows[~np.isnan(rows).any(axis=1)]
        if len(rows) <= p:
            raise InputError(f"{name} has too many gaps for order {p}")
        whitener = np.eye(p)
        for j in range(p):
            whitener[j, j + 1 :] = -fits[p - 1 - j]
            whitener[j] /= scales[p - 1 - j]
        leverage = leverage_psi.weight(
            np.hypot.reduce(rows[:, 1:] @ whitener.T, 1, initial=0) / p**0.5
        )
        scaling = leverage if schweppe else np.ones(len(rows))
        coefficients, scale, weights = _reweight(name, rows, scaling, leverage, stages, tolerance)
        fits.append(coefficients)
        scales.append(scale)
    root = np.linalg.inv(whitener)
    return RobustAR(fits[-1], mean, scales[-1], root @ root.T, np.array(scales), weights)


def _mad(name: str, values: Array) -> float:
    deviation = median_scale(values - np.median(values))
    if deviation == 0:
        raise InputError(f"{name} has no robust scale: half of it is constant, or fits exactly")
    return deviation


def _expected_square(psi: Psi) -> float:
    """E psi(Z)^2 for a standard normal Z, by Gauss-Legendre quadrature between the corners."""
    shape = psi._built_in_shape()
    edges = np.unique(np.minimum([0, shape.a, shape.b, shape.c, 12], 12))
    nodes, weights = np.polynomial.legendre.leggauss(60)
    halves = np.diff(edges)[:, None] / 2
    z = edges[:-1, None] + halves * (nodes + 1)
    return float((halves * weights * psi(z) ** 2 * np.exp(-z * z / 2)).sum()) * math.sqrt(
        2 / math.pi
    )


def _proposal_2(name: str, values: Array, given: Centring) -> tuple[float, float]:
    """Huber's joint estimate of location and scale, or of the one that is not given."""
    centre = next(x for x in (given.centre, given.start, float(np.median(values))) if x is not None)
    scale = given.scale or _mad(name, values)
    # A known centre costs no degree of freedom.
    divisor = (len(values) - (given.centre is None)) * _expected_square(HuberPsi(given.k))
    for _ in range(30):
        clipped = np.clip(values, centre - given.k * scale, centre + given.k * scale)
        mean = float(clipped.mean()) if given.centre is None else centre
        moved = mean, given.scale or math.sqrt(((clipped - mean) ** 2).sum() / divisor)
        if not moved[1] > 1e-12 * scale:
            raise InputError(f"{name} lies far from the start {centre:g} that its centre was given")
        if max(abs(moved[0] - centre), abs(moved[1] - scale)) < 1e-6 * scale:
            break
        centre, scale = moved
    return centre, scale


def _reweight(
    name: str, rows: Array, scaling: Array, leverage: Array, stages: list[Stage], tolerance: float
) -> tuple[Array, float, Weights]:
    response, lags = rows[:, 0], rows[:, 1:]
    coefficients = np.linalg.lstsq(lags, response, rcond=None)[0]
    scale = _mad(name, response - lags @ coefficients)
    divisor = np.where(scaling > 0, scaling, 1)
    final, consistency, counts = np.full(len(rows), np.nan), [], []
    for psi, iterations in stages:
        consistency.append(_expected_square(psi))
        count, moved = 0, math.inf
        while count < iterations and moved > tolerance:
            count += 1
            residuals, before = (response - lags @ coefficients) / divisor, (coefficients, scale)
            squares = np.average(psi(residuals / scale) ** 2, weights=scaling * leverage)
            scale *= math.sqrt(squares / consistency[-1])
            if not scale > 0:
                raise InputError(f"{name} has no robust scale: most of it fits exactly")
            final = leverage / divisor * psi.weight(residuals / scale)
            root = np.sqrt(final)
            coefficients = np.linalg.lstsq(lags * root[:, None], response * root, rcond=None)[0]
            moved = max(np.abs(coefficients - before[0]).max(), abs(scale / before[1] - 1))
        counts.append(count)
    if any(counts) and moved < math.inf and moved > max(tolerance, 1e-4) and count >= 20:
        message = f"the fit of order {lags.shape[1]} has not converged in {count} iterations"
        warn(message, ConvergenceWarning)
    return coefficients, scale, Weights(scaling, leverage, final, consistency, counts)
