"""Recursive robust regression and autoregression: Cipra and Romera (1991), (3.17) to (3.26).

The coefficients are the state of a model without dynamics, observed through the regressors.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from kalmanlib._errors import InputError
from kalmanlib._input.checks import (
    Array,
    as_choice,
    as_count,
    as_finite,
    as_floats,
    as_number,
    as_observations,
)
from kalmanlib._linear.covariances import Covariances
from kalmanlib._linear.engine import runner, steps
from kalmanlib._linear.engine.measures import distance
from kalmanlib._linear.engine.primitives import dot, multiply, scale
from kalmanlib._linear.engine.state import initial_states
from kalmanlib._linear.engine.tuning import tuning
from kalmanlib._linear.engine.workspace import Step
from kalmanlib._linear.model import LinearModel
from kalmanlib._linear.psi import HuberPsi, Psi, as_psi
from kalmanlib._linear.psi_shapes import AnyShape, evaluate_psi
from kalmanlib._linear.results import FilterResult, filter_result
from kalmanlib._linear.rule import Rule
from kalmanlib._runtime.inlining import inline
from kalmanlib._statespace.interface import kept_labels

# The paper's corner for 5% of outliers.
_DEFAULT_CORNER = 1.645
# The slots of `_RecursiveScale`'s memory: the variance for the next row, and the rows so far.
_VARIANCE, _ROW_COUNT, _MEMORY_SIZE = 0, 1, 2


@inline
def _apply_psi(step: Step, psi: AnyShape, uses_updated_cov: bool) -> tuple[float, bool]:
    """Turn the classical correction into (3.20), or into (3.25), which has P[t] for P[t-1]."""
    update = step.update
    row, noise = step.observation[0], update.noise[0]
    multiply(update.cov if uses_updated_cov else step.predicted_cov, row, update.shift)
    scaled = step.innovation[0] / (max(dot(row, update.shift), 0.0) + noise)
    weight, _, flagged = evaluate_psi(psi, np.sqrt(noise) * abs(scaled))
    scale(update.shift, weight * scaled)
    return weight, flagged


@tuning(keeps_cov=True)
class _GivenScale(NamedTuple):
    psi: AnyShape
    uses_updated_cov: bool

    def correct(self, step: Step, index: int, fresh: bool) -> tuple[float, bool]:
        return _apply_psi(step, self.psi, self.uses_updated_cov)


@tuning()
class _RecursiveScale(NamedTuple):
    """Remark 2: the noise variance is a trimmed recursive form of Huber's Proposal 2."""

    psi: AnyShape
    uses_updated_cov: bool
    corner: float
    normal_mean_square: float  # of a standard normal variable that is clipped at the corner
    lowest_variance: float
    highest_variance: float

    def correct(self, step: Step, index: int, fresh: bool) -> tuple[float, bool]:
        variance = step.update.noise[0] = step.memory[_VARIANCE]
        steps.condition_again(step, step.update)
        clipped = min(distance(step.update), self.corner)
        step.memory[_ROW_COUNT] += 1
        gain = 2 / (step.memory[_ROW_COUNT] + 2)
        variance *= 1 + gain * (clipped * clipped / self.normal_mean_square - 1)
        step.memory[_VARIANCE] = min(max(variance, self.lowest_variance), self.highest_variance)
        return _apply_psi(step, self.psi, self.uses_updated_cov)


@dataclass(frozen=True)
class _Regression(Rule):
    constants: _GivenScale

    def _tuning(self, covariances: Covariances | None) -> _GivenScale:
        return self.constants


def _recursive_variances(
    model: LinearModel, rows: Array, constants: _GivenScale, corner: float, bounds: Array
) -> Array:
    """The estimate of the noise variance with which each row is taken, from the earlier rows."""
    from kalmanlib._linear.calibration.radial import clipped_square

    recursive = _RecursiveScale(*constants, corner, float(clipped_square(corner, 1)), *bounds**2)
    states = initial_states(model, 1, _MEMORY_SIZE)
    states.memory[0, _VARIANCE] = first = model.obs_cov.item()
    record = runner.advance(
        recursive, model._system, rows, states, "means", recorded_memory=_MEMORY_SIZE
    )
    return np.append(first, record.memory[0, :-1, _VARIANCE])


def _as_bounds(value: Any, sigma: float) -> Array:
    bounds = as_finite("sigma_bounds", value)
    if bounds.shape != (2,) or not 0 < bounds[0] <= sigma <= bounds[1]:
        raise InputError(
            "sigma_bounds must be (lowest, highest), with 0 < lowest <= sigma <= highest; "
            f"got {bounds.tolist()} for sigma = {sigma:g}"
        )
    return bounds


def recursive_regression(
    X: ArrayLike,
    y: ArrayLike,
    *,
    sigma: float = 1.0,
    c: float = _DEFAULT_CORNER,
    initial_mean: ArrayLike = 0.0,
    initial_cov: ArrayLike = 1e6,
    covariance: str = "previous",
    psi: Psi | str | None = None,
    sigma_bounds: tuple[float, float] | None = None,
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
    psi : Psi or str, optional
        Another bounded function or its name, in place of Huber's with the corner c: Remark 3.
    sigma_bounds : (float, float), optional
        Estimate sigma too, starting from the given one and staying within these bounds: Remark 2.
        That estimate clips the standardised residuals at c. In doubt, start high: under a sigma
        that is ten times too small, the first rows can hold the coefficients far off.

    Returns
    -------
    FilterResult
        ``mean[t]`` is the estimate from the rows up to t. With `sigma_bounds`, ``model.obs_cov[t]``
        is the estimate of sigma^2 from the rows before t.

    Examples
    --------
    The nonlinear autoregression (3.35), here y[t] = 0.8 sin(y[t-1]) + noise:

    >>> y = [0.0]
    >>> for noise in np.random.default_rng(0).standard_t(3, 20_000):
    ...     y.append(0.8 * np.sin(y[-1]) + noise)
    >>> recursive_regression(np.sin(y[:-1]), y[1:]).mean[-1].round(1)
    array([0.8])
    """
    response = as_observations("y", y, 1)
    regressors = as_floats("X", X)
    if regressors.ndim not in (1, 2) or len(regressors) != len(response):
        raise InputError(f"X must have {len(response)} rows like y, got shape {regressors.shape}")
    regressors = regressors.reshape(len(response), -1)
    regressors = as_observations("X", regressors, regressors.shape[1])
    skipped = np.isnan(regressors).any(axis=1, keepdims=True)
    sigma = as_number("sigma", sigma, above=0)
    model = LinearModel(
        transition=1,
        state_cov=0,
        observation=np.where(skipped, 0, regressors)[:, None, :],
        obs_cov=sigma**2,
        initial_mean=initial_mean,
        initial_cov=initial_cov,
    )
    updated = as_choice("covariance", covariance, ("previous", "updated")) == "updated"
    c = as_number("c", c, above=0, infinite=True)
    if psi is not None and sigma_bounds is None and c != _DEFAULT_CORNER:
        raise InputError("c has no effect beside psi: give the psi its own constants")
    constants = _GivenScale((HuberPsi(c) if psi is None else as_psi("psi", psi))._shape(), updated)
    rows = np.where(skipped, np.nan, response)[None]
    if sigma_bounds is not None:
        variances = _recursive_variances(model, rows, constants, c, _as_bounds(sigma_bounds, sigma))
        model = model.replace(obs_cov=variances[:, None, None])
    record, states = _Regression(constants)._run(model, rows, "covariances")
    return filter_result(model, rows, record, states)._changed(**kept_labels(y))


def recursive_ar(
    y: ArrayLike,
    order: int = 1,
    *,
    sigma: float = 1.0,
    c: float = _DEFAULT_CORNER,
    initial_mean: ArrayLike = 0.0,
    initial_cov: ArrayLike = 1.0,
    covariance: str = "previous",
    psi: Psi | str | None = None,
    sigma_bounds: tuple[float, float] | None = None,
) -> FilterResult:
    """Estimate a zero-mean AR(order) with innovation outliers, recursively: (3.20) to (3.26).

    This is `recursive_regression` on the lagged series.

    Parameters
    ----------
    y : (T,)
        The series.
    order : int
        The number of lags.
    sigma, c, initial_mean, initial_cov, covariance, psi, sigma_bounds : optional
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
        psi=psi,
        sigma_bounds=sigma_bounds,
    )
