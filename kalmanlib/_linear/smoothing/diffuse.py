"""The backward pass through the diffuse phase, for any rule.

`engine.diffuse` explains the covariance P + B'B + kappa A'A of that phase.
"""

import dataclasses

import numpy as np

from kalmanlib._input.checks import Array
from kalmanlib._linear.engine.diffuse import DiffuseCov, product_unless_cancelled
from kalmanlib._linear.engine.state import (
    BASE_MEAN,
    COEFFICIENT,
    DIFFUSE_LABELS,
    FINITE,
    INFINITE,
    KIND,
    UNUSED,
    initial_states,
)
from kalmanlib._linear.model import trusted_model
from kalmanlib._linear.results import FilterResult
from kalmanlib._statespace.matrices import RANK_TOLERANCE, deviations, range_root


def diffuse_phase_length(result: FilterResult) -> int:
    """After how many of the first observations the diffuse phase is still under way."""
    if result._parts is None:
        return 0
    kinds = result._parts.factors[0, :, :, KIND]
    return int(np.count_nonzero((kinds != UNUSED).any(axis=1)))


def first_ordinary_time(result: FilterResult) -> int:
    """The first time from which the ordinary backward pass applies; at most T."""
    return min(diffuse_phase_length(result) + 1, len(result.mean))


def rows_after(result: FilterResult, time: int) -> FilterResult:
    """The result after `time`, as if from a model that had the filter at that time for a prior."""
    matrices = result.model._system.window(time, len(result.mean)).model_arrays()
    prior = {"initial_mean": result.mean[time - 1], "initial_cov": result.cov[time - 1]}
    names = ("mean", "cov", "predicted_mean", "predicted_cov", "innovation", "weight", "flagged")
    rows = {name: getattr(result, name)[time:] for name in names}
    model = trusted_model(matrices | prior)
    return dataclasses.replace(result, model=model, _parts=None, _predicted_parts=None, **rows)


def smooth_diffuse_phase(
    result: FilterResult,
    mean: Array,
    cov: Array,
    from_time_0: tuple[Array, Array, Array] | None = None,
) -> DiffuseCov:
    """Fill in the smoothed `mean` and `cov`, which begin at t = 1, up to `first_ordinary_time`.

    Returns those covariances in their parts. Given means, covariances and smoother gains
    `from_time_0`, it fills in those too.
    """
    model, n = result.model, result.model.state_dim
    assert result._parts is not None and result._predicted_parts is not None
    end = first_ordinary_time(result)
    prior = DiffuseCov(model.initial_cov, initial_states(model).diffuse[0])
    filtered = [prior, *map(DiffuseCov, result._parts.cov[0], result._parts.factors[0])]
    if diffuse_phase_length(result) == end:  # the series ends within the diffuse phase
        last = filtered[-1]
        finite = last.rows(FINITE)
        later = _from_parts(last.cov + finite.T @ finite, last.rows(INFINITE), len(prior.factors))
    else:
        later = DiffuseCov(cov[end - 1].copy(), np.zeros_like(prior.factors))
    latest_first = [later]
    for t in reversed(range(0 if from_time_0 else 1, end)):
        system = model._system.window(t, t + 1)
        transition, factors = system.transition[0], filtered[t].factors
        if t:
            predicted_rows = result._predicted_parts.factors[0, t, :, :n]
        else:
            predicted_rows = factors[:, :n] @ transition.T
        gain, later = _step_back(
            filtered[t], predicted_rows, later, transition, system.state_cov[0]
        )

        coefficients = factors[factors[:, KIND] == FINITE, COEFFICIENT]
        if len(coefficients):
            base_mean = factors[BASE_MEAN, :n]
        else:
            base_mean = result.mean[t - 1] if t else model.initial_mean
        revision = mean[t] - (transition @ base_mean + system.state_offset[0])
        smoothed_mean = base_mean + gain @ np.append(revision, coefficients)
        if from_time_0:
            all_means, all_covs, all_gains = from_time_0
            all_means[t], all_covs[t] = smoothed_mean, later.total()
            all_gains[min(t, len(all_gains) - 1)] = gain[:, :n]
        if t:
            mean[t - 1], cov[t - 1] = smoothed_mean, later.total()
            latest_first.append(later)
    stacks = zip(*reversed(latest_first), strict=True)
    return DiffuseCov._make(np.array(stack)[None] for stack in stacks)


def _step_back(
    filtered: DiffuseCov,
    predicted_rows: Array,
    later: DiffuseCov,
    transition: Array,
    state_cov: Array,
) -> tuple[Array, DiffuseCov]:
    """The smoother's gain and covariance at time t, from the `later` smoothed covariance.

    It regresses the state x on the next state z. Each independent source of uncertainty is a row
    (its effect on z, its effect on x). `predicted_rows` holds the rows of A times F'.

    A row of B may be huge, so it counts as infinite, and its prior becomes one more component of
    z. After the n columns of J, the gain therefore has a column for the coefficient of each.
    """
    n = len(transition)
    in_use = filtered.factors[:, KIND] != UNUSED
    rows, is_finite = filtered.factors[in_use, :n], filtered.factors[in_use, KIND] == FINITE
    priors = np.eye(len(rows))[:, is_finite]
    prior_count = priors.shape[1]
    z, x = slice(n + prior_count), slice(n + prior_count, None)  # the columns of a source

    # Some components of z, the pivots, reveal the infinite sources.
    moved = np.where(is_finite[:, None], rows @ transition.T, predicted_rows[in_use])
    units = np.append(deviations(later.cov), np.ones(prior_count))
    pivots, revealed, hidden = _eliminate(
        np.hstack([moved, priors, rows]), np.where(units > 0, units, 1)
    )

    # The finite sources are P, the state noise, and the priors of the rows of B.
    state_root, noise_root = range_root(filtered.cov).T, range_root(state_cov).T
    sources = np.block(
        [
            [state_root @ transition.T, np.zeros((len(state_root), prior_count)), state_root],
            [noise_root, np.zeros((len(noise_root), prior_count + n))],
            [np.zeros((prior_count, n)), np.eye(prior_count), np.zeros((prior_count, n))],
        ]
    )
    # Take out what the pivots explain, and regress the rest of x on the rest of z.
    sizes = np.linalg.norm(np.abs(sources) + np.abs(sources[:, pivots]) @ np.abs(revealed), axis=0)
    sizes = np.where(sizes > 0, sizes, 1)[z]
    sources = product_unless_cancelled(-sources[:, pivots], revealed, sources)
    left, values, right = np.linalg.svd(sources[:, z] / sizes, full_matrices=False)
    kept = values**2 > RANK_TOLERANCE
    slopes = (right[kept].T / values[kept] / sizes[:, None]) @ left[:, kept].T @ sources[:, x]
    unexplained = sources[:, x] - sources[:, z] @ slopes
    slopes[pivots] += revealed[:, x] - revealed[:, z] @ slopes

    cov = unexplained.T @ unexplained + slopes[:n].T @ later.cov @ slopes[:n]
    later_infinite = np.pad(later.rows(INFINITE), ((0, 0), (0, prior_count)))[:, pivots]
    infinite = np.vstack([product_unless_cancelled(later_infinite, revealed[:, x]), hidden])
    return slopes.T, _from_parts((cov + cov.T) / 2, infinite, len(filtered.factors))


def _from_parts(cov: Array, infinite: Array, row_count: int) -> DiffuseCov:
    """The covariance that has this P, this A and no B, with `row_count` labelled rows."""
    infinite = infinite[infinite.any(axis=1)]
    factors = np.zeros((row_count, len(cov) + DIFFUSE_LABELS))
    factors[: len(infinite), : len(cov)] = infinite
    factors[: len(infinite), KIND] = INFINITE
    return DiffuseCov(cov, factors)


def _eliminate(rows: Array, units: Array) -> tuple[list[int], Array, Array]:
    """Gauss-Jordan elimination on the first columns, which are compared in these `units`.

    Returns the pivot columns, their rows, and the other columns of the rows that have no pivot.
    """
    pivots, has_pivot = [], np.zeros(len(rows), dtype=bool)
    for j in range(len(rows)):
        pivot = int(np.argmax(np.abs(rows[j, : len(units)]) / units))
        if rows[j, pivot] != 0:
            row, affected = rows[j] / rows[j, pivot], np.flatnonzero(rows[:, pivot])
            multiples = -rows[affected, pivot, None]
            rows[affected] = product_unless_cancelled(multiples, row[None], rows[affected])
            rows[j] = row
            has_pivot[j] = True
            pivots.append(pivot)
    return pivots, rows[has_pivot], rows[~has_pivot, len(units) :]
