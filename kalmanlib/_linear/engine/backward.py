"""The loops of the smoother, whose equations are in `smoother` and `information`."""

import functools
from collections.abc import Callable

from kalmanlib._input.checks import Array
from kalmanlib._linear.engine.algebra import equal, unchanged
from kalmanlib._linear.engine.large import product as _large_product
from kalmanlib._linear.engine.lowering import inline
from kalmanlib._linear.engine.primitives import assign, combine, mirror, transpose, vector
from kalmanlib._runtime.jit import Tiered
from kalmanlib._statespace.matrices import RANK_TOLERANCE, TINY_VARIANCE


@inline
def _product(left: Array, right: Array, out: Array) -> None:
    for i in range(len(out)):
        combine(out[i], None, 1.0, left[i], right)


@inline
def _divide(rows: Array, cov: Array, scratch: Array, order: Array) -> float:
    """rows <- cov^- rows, by Cholesky's method, pivoting on the share of variance still left.

    Returns the smallest such share.
    """
    # With the states in the order of the pivots, cov = U' D U. Row k of `reduced` is that of D U,
    # and column k of `lower` that of U'.
    reduced, lower, solved, left = scratch[0], scratch[1], scratch[2], scratch[3, 0]
    n, rank, smallest = len(cov), 0, 1.0
    for i in range(n):
        order[i], left[i] = i, cov[i, i]
    while rank < n:
        best, share = -1, RANK_TOLERANCE
        for place in range(rank, n):
            i = order[place]
            if left[i] > share * cov[i, i] and cov[i, i] > TINY_VARIANCE:
                best, share = place, left[i] / cov[i, i]
        smallest = share
        if best < 0:
            break
        order[rank], order[best] = order[best], order[rank]
        pivot = order[rank]
        factors = vector(lower[pivot], 0, rank)[0]
        combine(reduced[rank], cov[pivot], -1.0, factors, reduced)
        combine(solved[rank], rows[pivot], -1.0, factors, solved)
        for place in range(rank + 1, n):
            i = order[place]
            lower[i, rank] = reduced[rank, i] / left[pivot]
            left[i] -= lower[i, rank] * reduced[rank, i]
        rank += 1
    for place in range(n - 1, -1, -1):
        i, count = order[place], max(rank - place - 1, 0)
        factors, picks = reduced[place], vector(lower[0], 0, count)[0]
        for later in range(count):
            picks[later] = order[place + 1 + later]
        combine(rows[i], solved[place], -1.0, factors, rows, picks)
        for j in range(n):
            rows[i, j] = rows[i, j] / left[i] if place < rank else 0.0
    return smallest


@inline
def _smooth_mean(mean: Array, gain: Array, later_mean: Array, predicted_mean: Array) -> None:
    """x[t|T] = x[t|t] + J (x[t+1|T] - x[t+1|t])."""
    for i in range(len(mean)):
        total = mean[i]
        for j in range(len(mean)):
            total += gain[i, j] * (later_mean[j] - predicted_mean[j])
        mean[i] = total


def _stepping_back(product: Callable[[Array, Array, Array], None]) -> Callable[..., float]:
    @inline
    def step_back(
        transition: Array,
        state_cov: Array,
        predicted_mean: Array,
        predicted_cov: Array,
        later_mean: Array,
        later_cov: Array,
        mean: Array,
        cov: Array,
        gain: Array,
        scratch: Array,
        order: Array,
    ) -> float:
        """Smooth `mean` and `cov`, given the next time's moments. Returns the conditioning."""
        n = len(mean)
        rest, first, second, turned = scratch[0], scratch[1], scratch[2], scratch[3]
        product(transition, cov, gain)
        conditioning = _divide(gain, predicted_cov, scratch, order)
        assign(turned, gain)
        transpose(turned, gain)  # J
        _smooth_mean(mean, gain, later_mean, predicted_mean)
        product(gain, transition, rest)
        for i in range(n):
            for j in range(n):
                rest[i, j] = (1.0 if i == j else 0.0) - rest[i, j]
        product(rest, cov, first)
        transpose(rest, second)
        product(first, second, cov)  # (I - J F) P[t|t] (I - J F)'
        for i in range(n):
            for j in range(n):
                first[i, j] = state_cov[i, j] + later_cov[i, j]
        product(gain, first, second)
        product(second, turned, first)  # J (Q + P[t+1|T]) J'
        for i in range(n):
            for j in range(i + 1):
                cov[i, j] += first[i, j]
        mirror(cov)
        return conditioning

    return step_back


step_back, _large_step_back = _stepping_back(_product), _stepping_back(_large_product)


@functools.cache
def smoother(large: bool) -> Tiered:
    """The loop that turns filtered moments into smoothed ones, through BLAS if `large`.

    It returns the worst conditioning that it met. `scratch` holds five matrices. Where the
    filter's covariance has settled, so do the gain and in time the smoothed covariance.
    """
    back = _large_step_back if large else step_back

    def smooth(
        transitions: Array,
        state_covs: Array,
        predicted_mean: Array,
        predicted_cov: Array,
        mean: Array,
        cov: Array,
        gains: Array,
        scratch: Array,
        order: Array,
    ) -> float:
        worst, settled, filtered = 1.0, False, scratch[4]
        constant, last = len(transitions) == len(state_covs) == 1, len(predicted_mean) - 1
        for t in range(last, -1, -1):
            gain = gains[min(t, len(gains) - 1)]
            repeats = constant and t < last and equal(cov[t], filtered)
            if repeats and settled:
                if len(gains) > 1:
                    assign(gain, gains[t + 1])
                _smooth_mean(mean[t], gain, mean[t + 1], predicted_mean[t])
                assign(cov[t], cov[t + 1])
                continue
            assign(filtered, cov[t])
            conditioning = back(
                transitions[min(t, len(transitions) - 1)],
                state_covs[min(t, len(state_covs) - 1)],
                predicted_mean[t],
                predicted_cov[t],
                mean[t + 1],
                cov[t + 1],
                mean[t],
                cov[t],
                gain,
                scratch,
                order,
            )
            worst, settled = min(worst, conditioning), repeats and unchanged(cov[t], cov[t + 1])
        return worst

    smooth.__qualname__ = f"smooth_{large:d}"
    return Tiered(smooth, 2.0, _nrt=False)


@functools.cache
def passer(large: bool) -> Tiered:
    """The loop that adds to each time what the later ones pass back through `carried`.

    `later_score` and the first of the three matrices in `scratch` carry that from call to call.
    """
    product = _large_product if large else _product

    def pass_back(
        score: Array, information: Array, carried: Array, later_score: Array, scratch: Array
    ) -> None:
        later, first, second = scratch[0], scratch[1], scratch[2]
        for t in range(len(score) - 1, -1, -1):
            combine(score[t], score[t], 1.0, later_score, carried[t])
            product(later, carried[t], first)
            transpose(carried[t], second)
            product(second, first, later)
            for i in range(len(later)):
                for j in range(len(later)):
                    information[t, i, j] = later[i, j] = information[t, i, j] + later[i, j]
            assign(later_score, score[t])

    pass_back.__qualname__ = f"pass_back_{large:d}"
    return Tiered(pass_back, 1.0, _nrt=False)
