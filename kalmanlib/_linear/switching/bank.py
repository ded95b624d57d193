"""Weighted Gaussians on the state and the offsets, and how two of them become one."""

from typing import NamedTuple

from kalmanlib._input.checks import Array
from kalmanlib._linear.engine.primitives import blend, combine, copy, matrix, squares, vector
from kalmanlib._runtime.inlining import inline, outlined

# What ails a sensor. Its offset drifts or is steady, or it repeats one value whatever the state.
# The last two could also be a jump of the state, and only their end tells.
GOOD, DRIFTING, STUCK, STEADY, PARKED = 0.0, 1.0, 2.0, 3.0, 4.0


class Bank(NamedTuple):
    """K hypotheses, for n states and m sensors."""

    weights: Array  # (K,)
    trusts: Array  # (K,): below 1 after a huge jump, until a row confirms it
    means: Array  # (K, n + m): x less the filter's own mean or prediction, and then b
    covs: Array  # (K, n + m, n + m)
    faults: Array  # (K, m)
    lengths: Array  # (K,): the rows for which some sensor has been in a burst
    wild: Array  # (K, m): the probability that each sensor's latest reading had an outlier
    outliers: Array  # (K, ages): that a row had a wild reading, the latest first
    jumps: Array  # (K, ages): that it was the first after a jump


@inline
def lay_out_bank(buffer: Array, at: int, count: int, n: int, m: int, ages: int) -> tuple[Bank, int]:
    """Room for `count` hypotheses."""
    weights, at = vector(buffer, at, count)
    trusts, at = vector(buffer, at, count)
    means, at = matrix(buffer, at, count, n + m)
    covs, at = squares(buffer, at, count, n + m)
    faults, at = matrix(buffer, at, count, m)
    lengths, at = vector(buffer, at, count)
    wild, at = matrix(buffer, at, count, m)
    outliers, at = matrix(buffer, at, count, ages)
    jumps, at = matrix(buffer, at, count, ages)
    return Bank(weights, trusts, means, covs, faults, lengths, wild, outliers, jumps), at


@outlined
def put(target: Bank, i: int, source: Bank, k: int) -> None:
    """Copy hypothesis k to the place i, with as many ages as that has."""
    size, m, ages = source.means.shape[1], source.faults.shape[1], target.jumps.shape[1]
    target.weights[i], target.lengths[i] = source.weights[k], source.lengths[k]
    target.trusts[i] = source.trusts[k]
    copy(source.means, k * size, target.means, i * size, size)
    copy(source.covs, k * size * size, target.covs, i * size * size, size * size)
    copy(source.faults, k * m, target.faults, i * m, m)
    copy(source.wild, k * m, target.wild, i * m, m)
    copy(source.outliers, k * source.jumps.shape[1], target.outliers, i * ages, ages)
    copy(source.jumps, k * source.jumps.shape[1], target.jumps, i * ages, ages)


@inline
def add_spread(cov: Array, variance: float, direction: Array) -> None:
    """cov += variance * direction direction', which is symmetric only up to rounding."""
    for i in range(len(direction)):
        combine(cov[i], cov[i], variance, vector(direction, i, 1)[0], direction)


@outlined
def absorb(target: Bank, i: int, source: Bank, k: int, apart: Array) -> None:
    """Merge hypothesis k into i, keeping their joint mean and covariance."""
    total = target.weights[i] + source.weights[k]
    p, q = target.weights[i] / total, source.weights[k] / total
    for j in range(len(apart)):
        apart[j] = source.means[k, j] - target.means[i, j]
    target.weights[i], target.lengths[i] = total, p * target.lengths[i] + q * source.lengths[k]
    target.trusts[i] = p * target.trusts[i] + q * source.trusts[k]
    blend(target.means[i], p, source.means[k], q)  # p m1 + q m2
    for j in range(len(apart)):
        blend(target.covs[i, j], p, source.covs[k, j], q)
    add_spread(target.covs[i], p * q, apart)  # p P1 + q P2 + p q (m2 - m1)(m2 - m1)'
    blend(target.wild[i], p, source.wild[k], q)
    blend(target.outliers[i], p, source.outliers[k], q)
    blend(target.jumps[i], p, source.jumps[k], q)


@inline
def worst_fault(bank: Bank, k: int) -> float:
    """GOOD if no sensor is in a burst, and STEADY or more if that may be a jump."""
    worst = GOOD
    for j in range(bank.faults.shape[1]):
        worst = max(worst, bank.faults[k, j])
    return worst


@inline
def distrust(bank: Bank, k: int, j: int) -> float:
    """The probability that sensor j's latest reading was wild: in a burst, or an outlier."""
    return bank.wild[k, j] if bank.faults[k, j] == GOOD else 1.0


@inline
def drift(fault: float) -> float:
    """The variance of a step of the offset, in units of the sensor's noise."""
    # Without a little, steady offsets that began together would have a singular covariance.
    return 0.5 if fault == DRIFTING else 0.005 if fault == STEADY else 0.0


@inline
def clear(values: Array) -> None:
    """Set a vector to 0."""
    for i in range(len(values)):
        values[i] = 0.0
