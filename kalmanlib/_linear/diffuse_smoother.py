"""The backward pass through the times at which a diffuse start is pending, for any rule."""

import dataclasses

import numpy as np

from kalmanlib._input.checks import Array
from kalmanlib._linear.engine.state import COEFFICIENT, FINITE, INFINITE, KIND, initial_states
from kalmanlib._linear.model import trusted_model
from kalmanlib._linear.results import FilterResult
from kalmanlib._linear.unknown import Parts, flushed_product
from kalmanlib._statespace.matrices import RANK_TOLERANCE, deviations, range_root


def pending_rows(result: FilterResult) -> int:
    """How many of the first rows leave a diffuse start pending."""
    return 0 if result._parts is None else int(result._parts.start[0, :, :, KIND].any(axis=1).sum())


def start_ends(result: FilterResult) -> int:
    """The first time from which the ordinary backward pass applies; at most T."""
    return min(pending_rows(result) + 1, len(result.mean))


def after(result: FilterResult, time: int) -> FilterResult:
    """The rows after `time`, as if from a model that had the filter at that time for its prior."""
    system = result.model._system.window(time, len(result.mean))._asdict()
    prior = {"initial_mean": result.mean[time - 1], "initial_cov": result.cov[time - 1]}
    model = trusted_model({key: v[0] if len(v) == 1 else v for key, v in system.items()} | prior)
    names = ("mean", "cov", "predicted_mean", "predicted_cov", "innovation", "weight", "flagged")
    rows = {name: getattr(result, name)[time:] for name in names}
    return dataclasses.replace(result, model=model, _parts=None, _predicted_parts=None, **rows)


def smooth_start(
    result: FilterResult, mean: Array, cov: Array, whole: tuple[Array, Array, Array] | None = None
) -> Parts:
    """Fill in the smoothed moments from t = 1 to `start_ends`, and return their parts.

    Given `whole`, the means, covariances and gains from time 0, it fills in those too.
    """
    model, filtered, predicted = result.model, result._parts, result._predicted_parts
    assert filtered is not None and predicted is not None
    end, first = start_ends(result), Parts(model.initial_cov, initial_states(model).start[0])
    known = [first, *map(Parts, filtered.cov[0], filtered.start[0])]
    if pending_rows(result) == end:
        finite, infinite = known[-1].rows(FINITE), known[-1].rows(INFINITE)
        parts = [_parts(known[-1].cov + finite.T @ finite, infinite, len(first.start))]
    else:
        parts = [Parts(cov[end - 1].copy(), 0 * first.start)]
    for t in range(end - 1, -1 if whole else 0, -1):
        system = model._system.window(t, t + 1)
        transition, state_cov = system.transition[0], system.state_cov[0]
        rows, n = known[t].start, model.state_dim
        ahead = predicted.start[0, t, :, :KIND] if t else rows[:, :KIND] @ transition.T
        gain, smoothed = _step_back(known[t], ahead, parts[-1], transition, state_cov)
        coefficients = rows[rows[:, KIND] == FINITE, COEFFICIENT]
        earlier = result.mean[t - 1] if t else model.initial_mean
        base = rows[-1, :KIND] if len(coefficients) else earlier
        news = mean[t] - (transition @ base + system.state_offset[0])
        centre = base + gain @ np.append(news, coefficients)
        if whole:
            whole[0][t], whole[1][t] = centre, smoothed.total()
            whole[2][min(t, len(whole[2]) - 1)] = gain[:, :n]
        if t:
            mean[t - 1], cov[t - 1] = centre, smoothed.total()
            parts.append(smoothed)
    return Parts._make(np.array(stack)[None] for stack in zip(*parts[::-1], strict=True))


def _step_back(
    now: Parts, ahead: Array, later: Parts, transition: Array, state_cov: Array
) -> tuple[Array, Parts]:
    """The smoother's gain J and covariance, from the filter `now` and the smoother `later`.

    `ahead` holds the rows of A times F. The next state z is treated as an observation of this
    one, x. Each independent source of uncertainty is a row (its effect on z, its effect on x).
    After J, the gain has a column for the coefficient of each row of B.
    """
    n, pending = len(transition), now.start[:, KIND] > 0
    rows, finite = now.start[pending, :KIND], now.start[pending, KIND] == FINITE
    # A row of B may be huge, so it counts as infinite, with its prior as one more observation.
    priors = np.eye(len(rows))[:, finite]
    moved = np.where(finite[:, None], rows @ transition.T, ahead[pending])
    width = n + priors.shape[1]
    units = np.append(deviations(later.cov), np.ones(width - n))
    pivots, solved, lost = _eliminate(
        np.hstack([moved, priors, rows]), np.where(units > 0, units, 1)
    )

    own, noise = range_root(now.cov).T, range_root(state_cov).T
    sources = np.zeros((len(own) + len(noise) + width - n, width + n))
    sources[: len(own), :n], sources[: len(own), width:] = own @ transition.T, own
    sources[len(own) : len(own) + len(noise), :n] = noise
    sources[len(own) + len(noise) :, n:width] = np.eye(width - n)

    # The pivots of z reveal the infinite sources. On the rest of z, regress what is left of x.
    sizes = np.linalg.norm(np.abs(sources) + np.abs(sources[:, pivots]) @ np.abs(solved), axis=0)
    sizes = np.where(sizes > 0, sizes, 1)[:width]
    sources = flushed_product(-sources[:, pivots], solved, sources)
    left, values, right = np.linalg.svd(sources[:, :width] / sizes, full_matrices=False)
    kept = values**2 > RANK_TOLERANCE
    gain = (right[kept].T / values[kept] / sizes[:, None]) @ left[:, kept].T @ sources[:, width:]
    unexplained = sources[:, width:] - sources[:, :width] @ gain
    gain[pivots] += solved[:, width:] - solved[:, :width] @ gain

    cov = unexplained.T @ unexplained + gain[:n].T @ later.cov @ gain[:n]
    carried = np.pad(later.rows(INFINITE), ((0, 0), (0, width - n)))[:, pivots]
    infinite = np.vstack([flushed_product(carried, solved[:, width:]), lost])
    return gain.T, _parts((cov + cov.T) / 2, infinite, len(now.start))


def _parts(cov: Array, infinite: Array, room: int) -> Parts:
    """The parts that have this P, this A and no B."""
    infinite = infinite[infinite.any(axis=1)]
    start = np.zeros((room, len(cov) - KIND))
    start[: len(infinite), :COEFFICIENT] = np.c_[infinite, np.full(len(infinite), INFINITE)]
    return Parts(cov, start)


def _eliminate(rows: Array, units: Array) -> tuple[list[int], Array, Array]:
    """Gauss-Jordan elimination on the columns that have `units`.

    Returns the pivots, their rows, and the other columns of the rows that have no pivot.
    """
    pivots, found = [], np.zeros(len(rows), dtype=bool)
    for j in range(len(rows)):
        pivot = int(np.argmax(np.abs(rows[j, : len(units)]) / units))
        if rows[j, pivot] != 0:
            row, touched = rows[j] / rows[j, pivot], np.flatnonzero(rows[:, pivot])
            rows[touched] = flushed_product(-rows[touched, pivot, None], row[None], rows[touched])
            rows[j], found[j] = row, True
            pivots.append(pivot)
    return pivots, rows[found], rows[~found, len(units) :]
