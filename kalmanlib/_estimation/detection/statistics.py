"""De Jong and Penzer's (1998) statistics for an intervention of each kind at each row.

Four more states, which have no noise and start at 0, generate the four kinds of regressor. An
intervention is a shock to one of them. The disturbance smoother gives that shock's score r and
information N, so its estimate is r / N, and it lowers -2 log-likelihood by r^2 / N.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from kalmanlib._estimation.interventions import KINDS, PULSE_DECAY, Clock, Event
from kalmanlib._input.checks import Array
from kalmanlib._linear.model import LinearModel, trusted_model
from kalmanlib._linear.smoothing.disturbances import CANCELLED, DisturbanceSmoother

OUTLIER, SHIFT, PULSE, SLOPE = map(KINDS.index, ("outlier", "shift", "pulse", "slope"))


class ShockModel(NamedTuple):
    """A series under fixed parameters, whose model has the four more states."""

    model: LinearModel
    shocks: Array  # (T, or 1 on even rows, 4, n + 4): the shock by which each kind begins
    y: Array  # (T,)
    exog: Array  # (T, k): the regressors whose coefficients are estimated again
    clock: Clock


def with_shock_states(model: LinearModel, y: Array, exog: Array, clock: Clock) -> ShockModel:
    """Append a state for each kind. That of a slope feeds the one of a shift."""
    n, more = model.state_dim, len(KINDS)
    waits = np.diff(clock.times, prepend=clock.times[0] - clock.usual_step)
    if (waits == waits[0]).all():
        waits = waits[:1]
    own = np.zeros((len(waits), more, more))
    own[:, SHIFT, SHIFT] = own[:, SLOPE, SLOPE] = 1
    own[:, SHIFT, SLOPE] = waits
    own[:, PULSE, PULSE] = PULSE_DECAY ** (waits / clock.usual_step)
    shocks = np.zeros((len(waits), more, n + more))
    shocks[:, :, n:] = np.eye(more)
    shocks[:, SLOPE, n + SHIFT] = waits  # a ramp has risen for one step by its first row

    def padded(array: Array, axes: int) -> Array:
        """With zeros for the new states, in the last one or two `axes`."""
        result = np.zeros((*array.shape[:-axes], *axes * [n + more]))
        result[tuple(map(slice, array.shape))] = array
        return result

    system = model._system.window(0, len(y))
    transition = np.zeros((max(len(own), len(system.transition)), n + more, n + more))
    transition[:, :n, :n] = system.transition
    transition[:, n:, n:] = own
    observation = padded(system.observation, 1)
    observation[..., n + np.array([OUTLIER, SHIFT, PULSE])] = 1
    stacks = system._replace(
        transition=transition,
        observation=observation,
        state_cov=padded(system.state_cov, 2),
        state_offset=padded(system.state_offset, 1),
    )
    arrays = stacks.model_arrays()
    arrays["initial_mean"] = padded(model.initial_mean, 1)
    arrays["initial_cov"] = padded(model.initial_cov, 2)
    arrays["diffuse"] = np.array(model.diffuse)
    return ShockModel(trusted_model(arrays), shocks, y, exog, clock)


class Sizes(NamedTuple):
    """The estimated sizes of some interventions, and their variances."""

    mean: Array
    variance: Array

    @property
    def squared_t(self) -> Array:
        """By how much -2 log-likelihood would rise without each one."""
        return _gain(self.mean, self.variance)


class _Candidates(NamedTuple):
    """The statistics of each kind at each row, given what is included."""

    score: Array  # (T, 4)
    information: Array  # (T, 4)
    rounding: Array  # (T, 4): an information below this is 0
    regression: Array  # (T, 4, c): its coefficients on the diffuse states and the regressors

    def exchange_gains(self, overlap: Array, size: Array, variance: Array) -> Array:
        """Each one's gain in place of an event of this size and variance, less that event's own.

        `overlap` is the event's coefficient in the regression of the candidate on what is included.
        """
        weight = overlap / np.where(variance > 0, variance, np.inf)
        information = self.information + weight * overlap
        information = np.where(information > self.rounding, information, 0.0)
        return _gain(self.score + weight * size, information) - _gain(size, variance)


class Statistics:
    """One pass of the smoother, given some `events`.

    A shift, a pulse or a slope is a regressor. An outlier is a gap, which has the same effect on
    all other estimates and costs no column.
    """

    def __init__(self, series: ShockModel, events: frozenset[Event]) -> None:
        self.series, self.events = series, events
        self.lasting = sorted(event for event in events if event.is_lasting)
        self.outliers = sorted(event for event in events if not event.is_lasting)
        self.outlier_rows = np.array([event.position for event in self.outliers], dtype=int)
        y = series.y.copy()
        y[self.outlier_rows] = np.nan
        self.is_kept = ~np.isnan(y)
        regressors = np.hstack([series.exog, series.clock.regressors(self.lasting)])
        self._smoother = DisturbanceSmoother(series.model, y[:, None], regressors[:, None, :])
        count = len(self._smoother.coefficients)
        self._lasting_columns = np.arange(count - len(self.lasting), count)
        self.sum_of_squares = self._smoother.sum_of_squares
        """The only part of -2 log-likelihood that the events change, if their sizes are fitted."""
        self.undetermined = count - self._smoother.rank
        """How many coefficients and diffuse states the rows that are kept leave open."""

    @cached_property
    def _candidates(self) -> _Candidates:
        smoother = self._smoother
        scores = smoother.state_scores(self.series.shocks)
        score, information = smoother.at_estimates(scores)
        return _Candidates(
            score,
            np.einsum("tii->ti", information),
            CANCELLED * np.einsum("tii->ti", scores.cov),
            scores.slopes @ smoother.coefficient_cov,
        )

    @cached_property
    def gains(self) -> Array:
        """(T, 4): by how much each further intervention would lower -2 log-likelihood."""
        return _gain(self._candidates.score, self._candidates.information)

    @cached_property
    def lasting_sizes(self) -> Sizes:
        """Those of `lasting`."""
        smoother, columns = self._smoother, self._lasting_columns
        return Sizes(smoother.coefficients[columns], smoother.coefficient_cov[columns, columns])

    @cached_property
    def outlier_sizes(self) -> Sizes:
        """Those of `outliers`: each value minus its interpolation."""
        smoother = self._smoother
        errors, _ = smoother.interpolation_errors(self.outlier_rows)
        slopes = errors.slopes[:, 0]
        # `errors.mean` is minus the interpolation, and `slopes` its derivative by the coefficients.
        mean = self.series.y[self.outlier_rows] + errors.mean[:, 0] - slopes @ smoother.coefficients
        of_coefficients = ((slopes @ smoother.coefficient_cov) * slopes).sum(axis=1)
        return Sizes(mean, errors.cov[:, 0, 0] + of_coefficients)

    def gains_in_place_of(self, number: int) -> Array:
        """(T, 4): the fall in -2 log-likelihood if each candidate replaced `lasting[number]`."""
        size, variance = (part[number] for part in self.lasting_sizes)
        overlap = self._candidates.regression[..., self._lasting_columns[number]]
        return self._candidates.exchange_gains(overlap, size, variance)

    def gains_in_place_of_outliers(self) -> Array:
        """(outliers, 4): the same, if each kind replaced an outlier at its own row."""
        rows = self.outlier_rows
        candidates = _Candidates._make(part[rows] for part in self._candidates)
        errors, indirect = self._smoother.interpolation_errors(rows)
        system, shocks = self.series.model._system, self.series.shocks
        observation = system.observation[np.minimum(rows, len(system.observation) - 1)]
        shocks = shocks[np.minimum(rows, len(shocks) - 1)]
        # The overlap is the candidate's regressor at that row, less its interpolation from the
        # others: first through the states, which is `indirect`, then through the coefficients.
        overlap = (shocks * (observation + indirect)).sum(axis=2)
        overlap -= (candidates.regression * errors.slopes).sum(axis=2)
        size, variance = (part[:, None] for part in self.outlier_sizes)
        return candidates.exchange_gains(overlap, size, variance)


def _gain(score: Array, information: Array) -> Array:
    """score^2 / information, or 0 where there is none. That equals estimate^2 / variance too."""
    return (score / np.sqrt(np.where(information > 0, information, np.inf))) ** 2
