"""Statistics of one step: the log density and the Mahalanobis norm of the innovation, and the
share of the classical correction that a rule kept.
"""

import math

import numpy as np

from kalmanlib._input.checks import Array
from kalmanlib._linear.engine.primitives import LARGEST_SQUARE, clip_factor, log
from kalmanlib._linear.engine.workspace import SequentialUpdate, Step
from kalmanlib._runtime.inlining import inline

LOG_TWO_PI = math.log(2 * math.pi)
# A product of variances is kept between these, so that one more factor cannot overflow unseen.
_SMALLEST_DETERMINANT, _LARGEST_DETERMINANT = 1e-200, 1e200
# The ratio of two numbers between these neither overflows nor underflows.
_SMALLEST_TO_DIVIDE, _LARGEST_TO_DIVIDE = 1e-140, 1e140


@inline
def add_density(update: SequentialUpdate, loglik: float, determinant: float) -> tuple[float, float]:
    """Add the innovation's Gaussian log density to a sum, kept as loglik - log(determinant) / 2.

    Returns the new `loglik` and `determinant`. In this form, one logarithm serves many steps.
    """
    for k in range(len(update.noise)):
        variance = update.variances[k]
        if variance > 0:
            loglik -= 0.5 * (LOG_TWO_PI + update.residuals[k] * (update.residuals[k] / variance))
            if _SMALLEST_DETERMINANT < determinant * variance < _LARGEST_DETERMINANT:
                determinant *= variance
            else:
                loglik -= 0.5 * log(determinant)
                determinant = variance
    return loglik, determinant


@inline
def log_density(update: SequentialUpdate) -> float:
    """The Gaussian log density of the innovation, over the components that were used."""
    loglik, determinant = add_density(update, 0.0, 1.0)
    return loglik - 0.5 * log(determinant)


@inline
def add_term(step: Step, observed: bool, own_density: bool, terms: Array, row: int) -> None:
    """Add this step's log density to the log-likelihood, and to `terms` unless that is empty.

    With `own_density`, the term is the one that the rule left in `step.log_density`.
    """
    if not observed:
        return
    if own_density:
        step.loglik[0] += step.log_density[0]
    else:
        loglik, determinant = add_density(step.update, step.loglik[0], step.determinant[0])
        step.loglik[0] = loglik
        step.determinant[0] = determinant
    if len(terms):
        terms[row] = step.log_density[0] if own_density else log_density(step.update)


@inline
def distance(update: SequentialUpdate) -> float:
    """The Mahalanobis norm of the innovation, also where its square overflows."""
    total = 0.0
    for k in range(len(update.noise)):
        if update.variances[k] > 0:
            total += update.residuals[k] * (update.residuals[k] / update.variances[k])
    if total < LARGEST_SQUARE:
        return np.sqrt(total)
    total = 0.0
    for k in range(len(update.noise)):
        if update.variances[k] > 0:
            total = np.hypot(total, update.residuals[k] / np.sqrt(update.variances[k]))
    return total


@inline
def kept_share(step: Step, shift: Array) -> float:
    """The length of `shift` over that of the classical correction, and at most 1.

    Each state counts in its predicted standard deviations.
    """
    robust = classical = 0.0
    for i in range(len(shift)):
        precision = 1 / step.predicted_cov[i, i] if step.predicted_cov[i, i] > 0 else 0.0
        robust += shift[i] * (shift[i] * precision)
        classical += step.update.shift[i] * (step.update.shift[i] * precision)
    if (
        _SMALLEST_TO_DIVIDE < robust < _LARGEST_TO_DIVIDE
        and _SMALLEST_TO_DIVIDE < classical < _LARGEST_TO_DIVIDE
    ):
        return np.sqrt(clip_factor(classical, robust))
    # The same without squares.
    robust = classical = 0.0
    for i in range(len(shift)):
        if step.predicted_cov[i, i] > 0:
            deviation = np.sqrt(step.predicted_cov[i, i])
            robust = np.hypot(robust, shift[i] / deviation)
            classical = np.hypot(classical, step.update.shift[i] / deviation)
    return clip_factor(classical, robust)
