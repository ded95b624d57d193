"""The recursion (3.15) on a finite set of states, exact or for counts of particles.

With multinomial resampling, the N particles of the next step are independent draws from the
predicted distribution. Their counts per state are therefore one multinomial draw, and that is
all a bootstrap filter needs: its cost no longer depends on N.
"""

import math

import numpy as np

from kalmanlib._input.checks import Array
from kalmanlib._nonlinear.models.transitions import Integers, expect, predict
from kalmanlib._nonlinear.vector_math import elementwise, exp, largest, summing, uniform
from kalmanlib._runtime.jit import kernel


@kernel
def binomial(trials: int, chance: float, key: int, position: int) -> int:
    """A binomial draw from the stream `key`, which it reads from `position` on.

    Inversion for a small mean, else Hormann's transformed rejection with squeeze (BTRS).
    """
    p = min(chance, 1 - chance)
    mean, odds, count = trials * p, p / (1 - p), 0
    if mean < 10:
        u = uniform(key, position)
        if u > 1 - mean:
            term = math.exp(trials * math.log1p(-p))
            while u > term and count < trials and term > 0:
                u -= term
                term *= odds * (trials - count) / (count + 1)
                count += 1
    else:
        spread = math.sqrt(mean * (1 - p))
        b = 1.15 + 2.53 * spread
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
                break
            mode = int((trials + 1) * p)
            height = (
                math.lgamma(mode + 1) - math.lgamma(count + 1) + (count - mode) * math.log(odds)
            )
            height += math.lgamma(trials - mode + 1) - math.lgamma(trials - count + 1)
            if math.log(v * (2.83 + 5.1 / b) * spread / (a / margin**2 + b)) <= height:
                break
    return count if chance <= 0.5 else trials - count


@kernel
def draw_shares(particles: int, key: int, scratch: Array, probabilities: Array) -> None:
    """Replace `probabilities` by the shares of that many independent draws from them."""
    remaining = 0.0
    for j in range(len(scratch) - 1, -1, -1):
        remaining += probabilities[j]
        scratch[j] = remaining
    left = particles
    for j in range(len(scratch)):
        count = binomial(left, probabilities[j] / scratch[j], key, j << 20) if left else 0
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

    Returns the log-likelihood and, after a very unlikely observation, the predicted probability
    of the state that is now the most probable (else 1).
    """
    top, support = largest(log_density), 1.0
    for k in range(len(log_density)):
        scratch[k] = exp(log_density[k] - top)
    total = _reweigh(predicted, scratch, classes, out)
    if not total > 1e-30:
        # The states that explain y were all but ruled out, so products may have underflowed.
        top, total = -np.inf, 0.0
        for j in range(len(out)):
            out[j] = math.log(predicted[j]) + log_density[classes[j]]
            if out[j] > top:
                top, support = out[j], predicted[j]
        for j in range(len(out)):
            out[j] = math.exp(out[j] - top)
            total += out[j]
    scale = 1 / total
    for j in range(len(out)):
        out[j] *= scale
    return top + math.log(total), support


@summing
def effective_share(predicted: Array, filtered: Array) -> float:
    """(4.16) divided by N, for particles whose shares per state are `predicted`."""
    total = 0.0
    for j in range(len(predicted)):
        total += filtered[j] * filtered[j] / max(predicted[j], 1e-300)
    return 1 / total


@kernel
def run_chain(
    transition: tuple[Array, Integers, Array],
    start: Array,
    log_densities: Array,
    classes: Integers,
    particles: int,
    keys: Integers,
    predictions: Array,
    filtered: Array,
    scalars: Array,
) -> None:
    """Filter over a table of log densities; `scalars` gets what `correct` returns, and the ESS."""
    matrix, spans, flips = transition
    scratch = np.empty(len(start))
    for t in range(len(filtered)):
        predicted = predictions[t]
        predict(matrix, spans, flips, filtered[t - 1] if t else start, scratch, predicted)
        if particles:
            draw_shares(particles, keys[t], scratch, predicted)
        step = correct(predicted, log_densities[t], classes, scratch, filtered[t])
        scalars[t, 0], scalars[t, 1] = step
        if not math.isfinite(step[0]):
            return
        if particles:
            scalars[t, 2] = particles * effective_share(predicted, filtered[t])


@kernel
def run_backward(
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
            # The scale keeps the ratio finite for the smallest prediction, 2^-1074.
            ratios[j] = smoothed[t + 1, j] / (ratios[j] * 2.0**60) if ratios[j] > 0 else 0.0
        expect(matrix, spans, flips, ratios, scratch, gains)
        total = 0.0
        for j in range(size):
            total += filtered[t, j] * gains[j]
        for j in range(size):
            smoothed[t, j] = filtered[t, j] * gains[j] / total
            log_gains[t, j] = math.log(gains[j]) - math.log(total)
