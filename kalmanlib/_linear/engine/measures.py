"""How likely an observation was, how surprising, and how much of its correction was kept."""

import math

import numpy as np

from kalmanlib._input.checks import Array
from kalmanlib._linear.engine.algebra import clip_factor
from kalmanlib._linear.engine.lowering import inline
from kalmanlib._linear.engine.primitives import log
from kalmanlib._linear.engine.workspace import Step, Sweep

LOG_TWO_PI = math.log(2 * math.pi)


@inline
def add_density(sweep: Sweep, loglik: float, determinant: float) -> tuple[float, float]:
    """Add the Gaussian log density to a sum that is kept as loglik - log(determinant) / 2.

    One logarithm then serves many steps.
    """
    for k in range(len(sweep.noise)):
        variance = sweep.variances[k]
        if variance > 0:
            loglik -= 0.5 * (LOG_TWO_PI + sweep.residuals[k] * (sweep.residuals[k] / variance))
            if 1e-200 < determinant * variance < 1e200:
                determinant *= variance
            else:
                loglik, determinant = loglik - 0.5 * log(determinant), variance
    return loglik, determinant


@inline
def log_density(sweep: Sweep) -> float:
    """The Gaussian log density of the observations that `condition` used."""
    loglik, determinant = add_density(sweep, 0.0, 1.0)
    return loglik - 0.5 * log(determinant)


@inline
def add_term(step: Step, seen: bool, own_density: bool, terms: Array, row: int) -> None:
    """Add this step's log density to the likelihood, and keep it if `terms` has room."""
    if not seen:
        return
    if own_density:
        step.loglik[0] += step.log_density[0]
    else:
        total = add_density(step.update, step.loglik[0], step.determinant[0])
        step.loglik[0], step.determinant[0] = total
    if len(terms):
        terms[row] = step.log_density[0] if own_density else log_density(step.update)


@inline
def distance(sweep: Sweep) -> float:
    """The Mahalanobis norm of the innovation."""
    total = 0.0
    for k in range(len(sweep.noise)):
        if sweep.variances[k] > 0:
            total += sweep.residuals[k] * (sweep.residuals[k] / sweep.variances[k])
    if total < 1e280:
        return np.sqrt(total)
    total = 0.0
    for k in range(len(sweep.noise)):
        if sweep.variances[k] > 0:
            total = np.hypot(total, sweep.residuals[k] / np.sqrt(sweep.variances[k]))
    return total


@inline
def kept_share(step: Step, shift: Array) -> float:
    """The length of `shift` over that of the classical correction, in predicted deviations."""
    ours = classical = 0.0
    for i in range(len(shift)):
        precision = 1 / step.predicted_cov[i, i] if step.predicted_cov[i, i] > 0 else 0.0
        ours += shift[i] * (shift[i] * precision)
        classical += step.update.shift[i] * (step.update.shift[i] * precision)
    if 1e-140 < ours < 1e140 and 1e-140 < classical < 1e140:
        return np.sqrt(clip_factor(classical, ours))
    ours = classical = 0.0
    for i in range(len(shift)):
        if step.predicted_cov[i, i] > 0:
            deviation = np.sqrt(step.predicted_cov[i, i])
            ours = np.hypot(ours, shift[i] / deviation)
            classical = np.hypot(classical, step.update.shift[i] / deviation)
    return clip_factor(classical, ours)
