"""The compiled loops of the smoother, whose equations are in `rts` and `information`."""

import functools
from collections.abc import Callable

from kalmanlib._input.checks import Array
from kalmanlib._linear.engine import large
from kalmanlib._linear.engine.primitives import (
    assign,
    combine,
    equal,
    equal_to_rounding,
    mirror,
    transpose,
    vector,
)
from kalmanlib._runtime.inlining import inline
from kalmanlib._runtime.jit import Tiered
from kalmanlib._statespace.matrices import RANK_TOLERANCE, TINY_VARIANCE

# How many (n, n) matrices of scratch space each loop needs.
STEP_BACK_SCRATCH = 4
RTS_SCRATCH = STEP_BACK_SCRATCH + 1
INFORMATION_SCRATCH = 2


@inline
def _product(left: Array, right: Array, out: Array) -> None:
    """out = left @ right."""
    for i in range(len(out)):
        combine(out[i], None, 1.0, left[i], right)


@inline
def _solve(rows: Array, cov: Array, scratch: Array, order: Array) -> float:
    """rows <- cov^- rows, by Cholesky's method with pivoting. Returns the conditioning of `cov`.

    The next pivot is the state with the largest share of its variance remaining, given the
    earlier ones. The conditioning is the last such share. `order` gets the states in that order.
    """
    # In that order cov = U' D U. Row k of `reduced` is that of D U, and column k of `lower` that
    # of U'. `forward` is the solution of U' z = rows.
    reduced, lower, forward, remaining = scratch[0], scratch[1], scratch[2], scratch[3, 0]
    n, rank, conditioning = len(cov), 0, 1.0
    for i in range(n):
        order[i] = i
        remaining[i] = cov[i, i]
    while rank < n:
        best, share = -1, RANK_TOLERANCE
        for place in range(rank, n):
            i = order[place]
            if remaining[i] > share * cov[i, i] and cov[i, i] > TINY_VARIANCE:
                best, share = place, remaining[i] / cov[i, i]
        conditioning = share
        if best < 0:
            break
        order[rank], order[best] = order[best], order[rank]
        pivot = order[rank]
        factors, _ = vector(lower[pivot], 0, rank)
        combine(reduced[rank], cov[pivot], -1.0, factors, reduced)
        combine(forward[rank], rows[pivot], -1.0, factors, forward)
        for place in range(rank + 1, n):
            i = order[place]
            lower[i, rank] = reduced[rank, i] / remaining[pivot]
            remaining[i] -= lower[i, rank] * reduced[rank, i]
        rank += 1
    # Back substitution. The states beyond the rank get 0.
    for place in range(n - 1, -1, -1):
        i = order[place]
        later_pivots, count = vector(lower[0], 0, max(rank - place - 1, 0))
        for j in range(count):
            later_pivots[j] = order[place + 1 + j]
        combine(rows[i], forward[place], -1.0, reduced[place], rows, later_pivots)
        for j in range(n):
            rows[i, j] = rows[i, j] / remaining[i] if place < rank else 0.0
    return conditioning


@inline
def _smooth_mean(mean: Array, gain: Array, later_mean: Array, predicted_mean: Array) -> None:
    """x[t|T] = x[t|t] + J (x[t+1|T] - x[t+1|t])."""
    for i in range(len(mean)):
        total = mean[i]
        for j in range(len(mean)):
            total += gain[i, j] * (later_mean[j] - predicted_mean[j])
        mean[i] = total


def _backward_step(product: Callable[[Array, Array, Array], None]) -> Callable[..., float]:
    """One step of the smoother, built on this matrix product."""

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
        """Turn the filtered `mean` and `cov` of time t into smoothed ones, and write J to `gain`.

        The predicted and the later, smoothed moments are those of time t + 1. Returns the
        conditioning of `predicted_cov`.
        """
        n = len(mean)
        product(transition, cov, gain)
        conditioning = _solve(gain, predicted_cov, scratch, order)  # J'
        complement, left, right, gain_transposed = scratch[0], scratch[1], scratch[2], scratch[3]
        assign(gain_transposed, gain)
        transpose(gain_transposed, gain)
        _smooth_mean(mean, gain, later_mean, predicted_mean)
        product(gain, transition, complement)
        for i in range(n):
            for j in range(n):
                complement[i, j] = (1.0 if i == j else 0.0) - complement[i, j]  # I - J F
        product(complement, cov, left)
        transpose(complement, right)
        product(left, right, cov)  # (I - J F) P[t|t] (I - J F)'
        for i in range(n):
            for j in range(n):
                right[i, j] = state_cov[i, j] + later_cov[i, j]
        product(gain, right, left)
        product(left, gain_transposed, right)  # J (Q + P[t+1|T]) J'
        for i in range(n):
            for j in range(i + 1):
                cov[i, j] += right[i, j]
        mirror(cov)
        return conditioning

    return step_back


step_back = _backward_step(_product)
_step_back_blas = _backward_step(large.product)


@functools.cache
def rts_loop(blas: bool) -> Tiered:
    """The loop that turns the filtered moments for t = 0..T into smoothed ones, in place.

    It returns the worst conditioning that it met. `gains` gets J for each time, unless it has
    room for one only. Where the filter's covariance has settled, so do J and in time the smoothed
    covariance, which are then copied.
    """
    take_step = _step_back_blas if blas else step_back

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
        worst, settled = 1.0, False
        last_filtered_cov = scratch[STEP_BACK_SCRATCH]
        constant, last = len(transitions) == len(state_covs) == 1, len(predicted_mean) - 1
        for t in range(last, -1, -1):
            gain = gains[min(t, len(gains) - 1)]
            same_gain = constant and t < last and equal(cov[t], last_filtered_cov)
            if same_gain and settled:
                if len(gains) > 1:
                    assign(gain, gains[t + 1])
                _smooth_mean(mean[t], gain, mean[t + 1], predicted_mean[t])
                assign(cov[t], cov[t + 1])
                continue
            assign(last_filtered_cov, cov[t])
            conditioning = take_step(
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
            worst = min(worst, conditioning)
            settled = same_gain and equal_to_rounding(cov[t], cov[t + 1])
        return worst

    smooth.__qualname__ = f"smooth_{blas:d}"
    return Tiered(smooth, compile_time=2.0, _nrt=False)


@functools.cache
def information_loop(blas: bool) -> Tiered:
    """The recursions r[t] += L[t]' r[t+1] and N[t] += L[t]' N[t+1] L[t], from the last t back.

    r is the `score`, N the `information`, and L the transition of the estimation error.
    `later_score` and `later_information` carry r and N from one stretch of times to the one before.
    """
    product = large.product if blas else _product

    def accumulate(
        score: Array,
        information: Array,
        error_transition: Array,
        later_score: Array,
        later_information: Array,
        scratch: Array,
    ) -> None:
        left, right = scratch[0], scratch[1]
        n = len(later_score)
        for t in range(len(score) - 1, -1, -1):
            combine(score[t], score[t], 1.0, later_score, error_transition[t])
            assign(later_score, score[t])
            transpose(error_transition[t], left)
            product(later_information, error_transition[t], right)
            product(left, right, later_information)
            for i in range(n):
                for j in range(n):
                    information[t, i, j] += later_information[i, j]
            assign(later_information, information[t])

    accumulate.__qualname__ = f"accumulate_{blas:d}"
    return Tiered(accumulate, compile_time=1.0, _nrt=False)
