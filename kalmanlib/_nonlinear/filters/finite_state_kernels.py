"""The recursion (3.15) on a finite set of states, exact or for counts of particles.

With multinomial resampling, the N particles of the next step are independent draws from the
predicted distribution. Their counts per state are therefore one multinomial draw, and that is
all a bootstrap filter needs: its cost no longer depends on N.
"""

import math

import numpy as np

from kalmanlib._input.checks import Array
from kalmanlib._nonlinear.models.transitions import Integers, expect, predict
from kalmanlib._runtime.jit import kernel
from kalmanlib._runtime.vector_math import elementwise, exp, largest, summing, uniform

# Hormann's sampler is valid from this mean on.
_REJECTION_FROM_MEAN = 10
# Each state reads its own part of the random stream, far longer than any draw needs.
_DRAWS_PER_STATE = 2**20
# Below this likelihood, relative to the best state's, products of probabilities may underflow.
_LOG_SPACE_BELOW = 1e-30
# Stands in for the share 0 of a state without particles, whose term is then 0 and not 0 / 0.
_TINY_SHARE = 1e-300
# Keeps the ratio smoothed / predicted finite for the smallest prediction, 2^-1074.
_RATIO_SCALE = 2.0**60


@kernel
def binomial(trials: int, chance: float, key: int, position: int) -> int:
    """A binomial draw from the random stream `key`, which it reads from `position` on."""
    p = min(chance, 1 - chance)
    if trials * p < _REJECTION_FROM_MEAN:
        count = _binomial_by_inversion(trials, p, uniform(key, position))
    else:
        count = _binomial_by_rejection(trials, p, key, position)
    return count if chance <= 0.5 else trials - count


@kernel
def _binomial_by_inversion(trials: int, p: float, u: float) -> int:
    """The binomial quantile at `u`, by summing the probabilities from 0 upwards."""
    count = 0
    # P(0) is at least 1 - mean, so most draws with a tiny mean need no exponential.
    if u > 1 - trials * p:
        odds = p / (1 - p)
        term = math.exp(trials * math.log1p(-p))
        while u > term and count < trials and term > 0:
            u -= term
            term *= odds * (trials - count) / (count + 1)
            count += 1
    return count


@kernel
def _binomial_by_rejection(trials: int, p: float, key: int, position: int) -> int:
    """Hormann's transformed rejection with squeeze (BTRS), with his constants, for p <= 1/2."""
    mean = trials * p
    odds = p / (1 - p)
    sd = math.sqrt(mean * (1 - p))
    b = 1.15 + 2.53 * sd
    a = -0.0873 + 0.0248 * b + 0.01 * p
    while True:
        u, v = uniform(key, position) - 0.5, uniform(key, position + 1)
        position += 2
        margin = 0.5 - abs(u)
        proposal = (2 * a / margin + b) * u + mean + 0.5
        if not 0 <= proposal < trials + 1:
            continue
        count = int(proposal)
        if margin >= 0.07 and v <= 0.92 - 4.2 / b:
            return count
        mode = int((trials + 1) * p)
        log_ratio = math.lgamma(mode + 1) - math.lgamma(count + 1) + (count - mode) * math.log(odds)
        log_ratio += math.lgamma(trials - mode + 1) - math.lgamma(trials - count + 1)
        if math.log(v * (2.83 + 5.1 / b) * sd / (a / margin**2 + b)) <= log_ratio:
            return count


@kernel
def draw_shares(particles: int, key: int, scratch: Array, probabilities: Array) -> None:
    """Replace `probabilities` by the shares of that many independent draws from them."""
    remaining = 0.0
    for j in range(len(scratch) - 1, -1, -1):
        remaining += probabilities[j]
        scratch[j] = remaining
    left = particles
    for j in range(len(scratch)):
        count = 0
        if left > 0:
            count = binomial(left, probabilities[j] / scratch[j], key, j * _DRAWS_PER_STATE)
        probabilities[j] = count / particles
        left -= count


@summing
def _reweigh(predicted: Array, weights: Array, classes: Integers, out: Array) -> float:
    total = 0.0
    for j in range(len(out)):
        out[j] = predicted[j] * weights[np.uint64(classes[j])]
        total += out[j]
    return total


@elementwise
def correct(
    predicted: Array, log_density: Array, classes: Integers, scratch: Array, out: Array
) -> tuple[float, float]:
    """Bayes' rule; state j has the density log_density[classes[j]].

    Returns the log-likelihood and `mode_prior`: after a very unlikely observation, the predicted
    probability of the state that is now the most probable (else 1).
    """
    max_log = largest(log_density)
    mode_prior = 1.0
    for k in range(len(log_density)):
        scratch[k] = exp(log_density[k] - max_log)
    total = _reweigh(predicted, scratch, classes, out)
    if not total > _LOG_SPACE_BELOW:
        # The states that explain y were all but ruled out, so products may have underflowed.
        max_log, total = -np.inf, 0.0
        for j in range(len(out)):
            out[j] = math.log(predicted[j]) + log_density[classes[j]]
            if out[j] > max_log:
                max_log, mode_prior = out[j], predicted[j]
        for j in range(len(out)):
            out[j] = math.exp(out[j] - max_log)
            total += out[j]
    scale = 1 / total
    for j in range(len(out)):
        out[j] *= scale
    return max_log + math.log(total), mode_prior


@summing
def effective_share(predicted: Array, filtered: Array) -> float:
    """The effective sample size (4.16) over N, for particles with the shares `predicted`."""
    total = 0.0
    for j in range(len(predicted)):
        total += filtered[j] * filtered[j] / max(predicted[j], _TINY_SHARE)
    return 1 / total


@kernel
def forward(
    transition: tuple[Array, Integers, Array],
    start: Array,
    log_densities: Array,
    classes: Integers,
    particles: int,
    keys: Integers,
    predictions: Array,
    filtered: Array,
    loglik_terms: Array,
    mode_prior: Array,
    ess: Array,
) -> None:
    """Predict and correct for each row of `log_densities`, and fill in the last five arrays."""
    matrix, spans, flips = transition
    scratch = np.empty(len(start))
    for t in range(len(filtered)):
        predicted = predictions[t]
        predict(matrix, spans, flips, filtered[t - 1] if t else start, scratch, predicted)
        if particles:
            draw_shares(particles, keys[t], scratch, predicted)
        loglik_terms[t], mode_prior[t] = correct(
            predicted, log_densities[t], classes, scratch, filtered[t]
        )
        if not math.isfinite(loglik_terms[t]):
            return
        if particles:
            ess[t] = particles * effective_share(predicted, filtered[t])


@kernel
def backward(
    transition: tuple[Array, Integers, Array], filtered: Array, smoothed: Array, log_gains: Array
) -> None:
    """Fill in `smoothed` for the rows of `filtered`, from its own next row.

    smoothed[t] = filtered[t] * A (smoothed[t+1] / predicted[t+1]); `log_gains` gets the log of
    the second factor.
    """
    matrix, spans, flips = transition
    size = filtered.shape[1]
    scratch, ratios, gains = np.empty(size), np.empty(size), np.empty(size)
    for t in range(len(filtered) - 1, -1, -1):
        predict(matrix, spans, flips, filtered[t], scratch, ratios)
        for j in range(size):
            ratios[j] = smoothed[t + 1, j] / (ratios[j] * _RATIO_SCALE) if ratios[j] > 0 else 0.0
        expect(matrix, spans, flips, ratios, scratch, gains)
        total = 0.0
        for j in range(size):
            total += filtered[t, j] * gains[j]
        for j in range(size):
            smoothed[t, j] = filtered[t, j] * gains[j] / total
            log_gains[t, j] = math.log(gains[j]) - math.log(total)
