"""Recursive robust regression and autoregression: Cipra and Romera (1991), (3.17) to (3.26).

The coefficients are the state of a model without dynamics, observed through the regressors.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from kalmanlib._errors import InputError
from kalmanlib._input.checks import as_choice, as_count, as_floats, as_number, as_observations
from kalmanlib._linear.covariances import Covariances
from kalmanlib._linear.engine.primitives import clip_factor, dot, multiply, scale
from kalmanlib._linear.engine.tuning import tuning
from kalmanlib._linear.engine.workspace import Step
from kalmanlib._linear.model import LinearModel
from kalmanlib._linear.results import FilterResult, filter_result
from kalmanlib._linear.rule import Rule
from kalmanlib._linear.rules.huber import Huber
from kalmanlib._statespace.interface import kept_labels


@tuning()
class _UpdatedGain(NamedTuple):
    c: float

    def correct(self, step: Step, index: int, fresh: bool) -> tuple[float, bool]:
        # (3.25) is (3.22) with P[t] in place of P[t-1].
        row, shift, noise = step.observation[0], step.update.shift, step.obs_cov[0, 0]
        multiply(step.update.cov, row, shift)
        scaled = step.innovation[0] / (dot(row, shift) + noise)
        weight = clip_factor(np.sqrt(noise) * abs(scaled), self.c)
        scale(shift, weight * scaled)
        return weight, weight < 1


@dataclass(frozen=True)
class _UpdatedHuber(Rule):
    c: float

    def _tuning(self, covariances: Covariances | None) -> _UpdatedGain:
        return _UpdatedGain(self.c)


def recursive_regression(
    X: ArrayLike,
    y: ArrayLike,
    *,
    sigma: float = 1.0,
    c: float = 1.645,
    initial_mean: ArrayLike = 0.0,
    initial_cov: ArrayLike = 1e6,
    covariance: str = "previous",
) -> FilterResult:
    """Estimate the coefficients of y = X x + noise row by row: (3.20) and (3.21).

    Parameters
    ----------
    X : (T, p) or (T,)
        The regressors. A row with a NaN is skipped. Only outliers in y are bounded.
    y : (T,)
        The response.
    sigma : float
        The standard deviation of the ordinary noise.
    c : float
        The corner of Huber's psi; infinite for recursive least squares.
    initial_mean, initial_cov : (p,) and (p, p), or scalars
        The prior of the coefficients.
    covariance : {"previous", "updated"}
        Which P enters the correction: P[t-1] as in (3.20), or P[t] as in (3.25), the form that the
        paper's consistency theorem covers.

    Returns
    -------
    FilterResult
        ``mean[t]`` is the estimate from the rows up to t.
    """
    response = as_observations("y", y, 1)
    regressors = as_floats("X", X)
    if regressors.ndim not in (1, 2) or len(regressors) != len(response):
        raise InputError(f"X must have {len(response)} rows like y, got shape {regressors.shape}")
    regressors = regressors.reshape(len(response), -1)
    regressors = as_observations("X", regressors, regressors.shape[1])
    skipped = np.isnan(regressors).any(axis=1, keepdims=True)
    model = LinearModel(
        transition=1,
        state_cov=0,
        observation=np.where(skipped, 0, regressors)[:, None, :],
        obs_cov=as_number("sigma", sigma, above=0) ** 2,
        initial_mean=initial_mean,
        initial_cov=initial_cov,
    )
    updated = as_choice("covariance", covariance, ("previous", "updated")) == "updated"
    rule = (_UpdatedHuber if updated else Huber)(as_number("c", c, above=0, infinite=True))
    rows = np.where(skipped, np.nan, response)[None]
    record, states = rule._run(model, rows, "covariances")
    return filter_result(model, rows, record, states)._changed(**kept_labels(y))


def recursive_ar(
    y: ArrayLike,
    order: int = 1,
    *,
    sigma: float = 1.0,
    c: float = 1.645,
    initial_mean: ArrayLike = 0.0,
    initial_cov: ArrayLike = 1.0,
    covariance: str = "previous",
) -> FilterResult:
    """Estimate a zero-mean AR(order) with innovation outliers, recursively: (3.20) to (3.26).

    This is `recursive_regression` on the lagged series.

    Parameters
    ----------
    y : (T,)
        The series.
    order : int
        The number of lags.
    sigma, c, initial_mean, initial_cov, covariance : optional
        As for `recursive_regression`.

    Returns
    -------
    FilterResult
        Its `mean` has the coefficients at each time. The first `order` rows hold the prior.

    Examples
    --------
    >>> y = [1.0, 0.5, 0.25, 0.125]
    >>> recursive_ar(y, initial_cov=1e6).mean[-1].round(3)
    array([0.5])
    """
    series = as_observations("y", y, 1)[:, 0]
    order = as_count("order", order, at_most=len(series) - 1)
    padded = np.concatenate([np.full(order, np.nan), series[:-1]])
    return recursive_regression(
        np.lib.stride_tricks.sliding_window_view(padded, order)[:, ::-1],
        y,
        sigma=sigma,
        c=c,
        initial_mean=initial_mean,
        initial_cov=initial_cov,
        covariance=covariance,
    )
