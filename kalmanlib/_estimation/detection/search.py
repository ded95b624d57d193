"""Choose interventions and estimate a family's parameters under one penalised likelihood.

The criterion is -2 log-likelihood plus a `Penalty` for each intervention. Stage 1 alternates
selection and estimation under a lenient penalty. Stage 2 removes the weakest shifts, pulses and
slopes one by one. Stage 3 tries the neighbours of the best set.
docs/methods/interventions.md has the details.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kalmanlib._errors import InputError, KalmanlibWarning, silenced, warn
from kalmanlib._estimation.covariance import Covariance
from kalmanlib._estimation.data import Data
from kalmanlib._estimation.detection.statistics import (
    OUTLIER,
    ShockModel,
    Statistics,
    with_shock_states,
)
from kalmanlib._estimation.detection.stepwise import (
    DECIMALS,
    MAX_LASTING,
    MAX_SHARE,
    TOLERANCE,
    Events,
    Penalty,
    select,
    strongest,
)
from kalmanlib._estimation.estimate import FamilyEstimate, as_fit, estimate
from kalmanlib._estimation.fitted import Fit, model_for
from kalmanlib._estimation.interventions import Clock, Event, Interventions
from kalmanlib._estimation.specification import Specification
from kalmanlib._estimation.structural import usual_step
from kalmanlib._input.checks import Array
from kalmanlib._linear.model import LinearModel, with_arrays
from kalmanlib._linear.smoothing.disturbances import DisturbanceSmoother

# A shift that is left out inflates the level's variance, which can halve its statistic. So the
# first stage takes this much off the penalty of each shift, pulse and slope.
_LENIENCY = 6.0
# Removals go on past the best set, since two false shifts can support each other, until the
# criterion is this much worse: a little more than one penalty.
_MAX_EXCESS = 20.0
# The second start leaves out this share of the values, so that a fifth of outliers cannot inflate
# its variances. The rows to leave out hardly change after this many steps.
_TRIMMED_SHARE, _CONCENTRATION_STEPS = 0.25, 3
# Selection and estimation nearly always agree after a few rounds.
_MAX_ROUNDS = 8


class _Candidate(NamedTuple):
    """A set of interventions, with the Gaussian estimates that go with it."""

    events: Events
    found: FamilyEstimate
    statistics: Statistics
    criterion: float


class _Search:
    """The search on one series, which estimates each set of interventions only once."""

    def __init__(
        self, specification: Specification, data: Data, kinds: tuple[str, ...], max_iterations: int
    ) -> None:
        self._specification, self._data, self._max_iterations = specification, data, max_iterations
        self.clock = Clock.of(len(data.observed), data.times, usual_step(data) or 1.0)
        self.penalty = Penalty(int(np.count_nonzero(data.seen)), kinds)
        self._candidates: dict[Events, _Candidate | None] = {}

    def run(self) -> _Candidate:
        """The best set that the three stages find."""
        none: Events = frozenset()
        plain = self._candidates[none] = self._rated(none, self.estimate(none, robust=False))
        lenient = replace(self.penalty, discount=_LENIENCY)
        # Stages 1 and 2, from no interventions and then from the trimmed series.
        self._eliminate(self._alternate(plain, lenient))
        if "outlier" in self.penalty.kinds and (trimmed := self._trimmed(plain)):
            with_outliers = self._alternate(trimmed, replace(self.penalty, max_lasting=0))
            self._eliminate(self._alternate(with_outliers, lenient))
        # Stage 3, until the best set has no better neighbour.
        best = None
        while best is not self._best:
            best = self._best
            self._try_neighbours(best)
        return best

    @property
    def _best(self) -> _Candidate:
        """The best set so far; of equal ones, the first that was tried."""
        rated = [each for each in self._candidates.values() if each is not None]
        least = min(each.criterion for each in rated)
        return next(each for each in rated if each.criterion <= least + TOLERANCE)

    def estimate(
        self, events: Events, *, robust: bool, start: FamilyEstimate | None = None
    ) -> FamilyEstimate:
        """Fit the family with the lasting events as further regressors, and gaps for outliers."""
        data, lasting = self._data, sorted(event for event in events if event.is_lasting)
        observed = data.observed.copy()
        observed[[event.position for event in events if not event.is_lasting]] = math.nan
        data = replace(
            data,
            observed=observed,
            exog=np.hstack([data.exog, self.clock.regressors(lasting)]),
            regressors=(*data.regressors, *map(_regressor_name, lasting)),
        )
        objective = self._specification.objective(robust)
        return estimate(self._specification, data, objective, self._max_iterations, start)

    def shock_model(self, found: FamilyEstimate) -> ShockModel:
        """The series under the estimated parameters, with all of its mean still to be estimated."""
        data = self._data
        exog = data.exog
        if found.has_mean:
            exog = np.column_stack([np.ones(len(exog)), exog])
        model = _with_diffuse_start(model_for(found.base, {}, exog, data.times), found)
        return with_shock_states(model, data.rows[:, 0], exog, self.clock)

    def _rated(self, events: Events, found: FamilyEstimate) -> _Candidate:
        """With the criterion, whose likelihood is that of every row, the outliers' included.

        The parameters were estimated with gaps for the outliers. But a likelihood of fewer rows
        could not be compared with the others, so each outlier is replaced by its interpolation.
        """
        statistics = Statistics(self.shock_model(found), events)
        loglik = _loglik(found, _interpolated(statistics))
        return _Candidate(events, found, statistics, self.penalty(events) - 2 * loglik)

    def _candidate(self, events: Events, start: FamilyEstimate | None) -> _Candidate | None:
        """None if these events leave too little of the series to fit the family."""
        if events not in self._candidates:
            try:
                found = self.estimate(events, robust=False, start=start)
            except InputError:
                self._candidates[events] = None
            else:
                self._candidates[events] = self._rated(events, found)
        return self._candidates[events]

    def _trimmed(self, plain: _Candidate) -> _Candidate | None:
        """The set of the most outlying rows, by concentration steps as in least trimmed squares."""
        statistics, count = plain.statistics, int(_TRIMMED_SHARE * self.penalty.values)
        for _ in range(_CONCENTRATION_STEPS):
            squared_t = statistics.gains[:, OUTLIER].copy()
            squared_t[statistics.outlier_rows] = statistics.outlier_sizes.squared_t
            rows = np.argsort(-squared_t.round(DECIMALS), kind="stable")
            rows = rows[self._data.seen[rows]][:count]
            events = frozenset(Event(int(row), "outlier") for row in rows)
            statistics = Statistics(statistics.series, events)
        return self._candidate(statistics.events, None)

    def _alternate(self, current: _Candidate, penalty: Penalty) -> _Candidate:
        """Select and estimate in turn, until the set stays the same."""
        for _ in range(_MAX_ROUNDS):
            events = select(current.statistics, penalty).events
            if events == current.events or not (new := self._candidate(events, current.found)):
                break
            current = new
        return current

    def _eliminate(self, current: _Candidate) -> None:
        """Remove the weakest shift, pulse or slope again and again, and let the others adjust."""
        least = current.criterion
        while (lasting := current.statistics.lasting) and current.criterion < least + _MAX_EXCESS:
            weakest = lasting[current.statistics.lasting_sizes.squared_t.argmin()]
            if not (smaller := self._candidate(current.events - {weakest}, current.found)):
                return
            current = self._alternate(smaller, replace(self.penalty, max_lasting=len(lasting) - 1))
            least = min(least, current.criterion)

    def _try_neighbours(self, current: _Candidate) -> None:
        """Rate the stepwise selection, the set without each doubtful event, and one more slope."""
        self._alternate(current, self.penalty)
        statistics = current.statistics
        doubtful = list(statistics.lasting)
        if statistics.outliers:
            doubtful.append(statistics.outliers[statistics.outlier_sizes.squared_t.argmin()])
        for event in doubtful:
            if self._best is current:
                self._candidate(current.events - {event}, current.found)
        # A wandering slope absorbs nearly all of a turn, which shows only under new parameters.
        gain, row = strongest(statistics, self.penalty, "slope")
        with_slope = current.events | {Event(row, "slope")}
        if gain and (larger := self._candidate(with_slope, current.found)):
            self._alternate(larger, self.penalty)


def _regressor_name(event: Event) -> str:
    return f"{event.kind} at row {event.position}"


def _with_diffuse_start(model: LinearModel, found: FamilyEstimate) -> LinearModel:
    """The model with an exact diffuse start for the states that are not stationary."""
    cov, states = model.initial_cov.copy(), list(found.diffuse)
    cov[states] = cov[:, states] = 0
    return with_arrays(model, {"initial_cov": cov, "diffuse": np.array(states)})


def fit_with_interventions(
    specification: Specification,
    data: Data,
    kinds: tuple[str, ...],
    robust: bool,
    max_iterations: int,
) -> Fit:
    """Search for these kinds, and fit the family with what is found.

    A robust fit looks for outliers in any case, lest they mask the rest. If they are not among the
    `kinds`, it leaves them to the robust likelihood in the end.
    """
    if (variables := data.observed.shape[1]) > 1:
        raise InputError(f"interventions need a single series, but y has {variables} variables")
    sought = tuple(dict.fromkeys([*kinds, "outlier"])) if robust else kinds
    search = _Search(specification, data, sought, max_iterations)
    with silenced(KalmanlibWarning):  # `as_fit` raises those about the final estimate
        best = search.run()
    if len(best.events) >= search.penalty.max_events or len(best.statistics.lasting) >= MAX_LASTING:
        warn(
            f"the search for interventions reached its limit, of {MAX_SHARE:.0%} of the values or "
            f"{MAX_LASTING} shifts, pulses and slopes: the model may not suit the series"
        )
    events = frozenset(event for event in best.events if event.kind in kinds)
    found = search.estimate(events, robust=True) if robust else best.found
    return _as_fit(found, Statistics(search.shock_model(found), events), data)


def _as_fit(found: FamilyEstimate, statistics: Statistics, data: Data) -> Fit:
    """The fit of the whole series, with the interventions apart from the user's regressors."""
    fit, covariance = as_fit(found), found.covariance
    errors, outliers = covariance.errors_by_name(), statistics.outlier_sizes
    sizes = dict(zip(statistics.outliers, outliers.mean.tolist(), strict=True))
    size_errors = dict(zip(statistics.outliers, np.sqrt(outliers.variance).tolist(), strict=True))
    for event in statistics.lasting:
        sizes[event] = found.coefficients[_regressor_name(event)]
        size_errors[event] = errors[_regressor_name(event)]
    events = sorted(statistics.events)
    interventions = Interventions(
        tuple(event.position for event in events),
        tuple(event.kind for event in events),
        tuple(sizes[event] for event in events),
        tuple(size_errors[event] for event in events),
        statistics.series.clock.usual_step,
    )

    # The estimate left out the outliers' rows. Their density makes `loglik` that of the series. It
    # is Gaussian in a robust fit too, since a row less its outlier is an ordinary one.
    outlier_loglik = _loglik(found, _interpolated(statistics)) - _loglik(found, found.data.rows)
    if data.log:
        outlier_loglik -= float(data.rows[statistics.outlier_rows].sum())  # the Jacobian of the log
    coefficients = {name: found.coefficients[name] for name in data.regressors}
    names, standard_errors, correlations = covariance
    # The interventions are the last regressors.
    own = slice(len(found.parameters) + len(coefficients))
    return replace(
        fit,
        model=model_for(found.base, coefficients, data.exog, data.times, interventions),
        loglik=fit.loglik + outlier_loglik,
        coefficients=coefficients,
        aic=fit.aic + 2 * len(statistics.outliers) - 2 * outlier_loglik,
        _data=data,
        _covariance=Covariance(names[own], standard_errors[own], correlations[own, own]),
        _interventions=interventions,
    )


def _interpolated(statistics: Statistics) -> Array:
    """(T, 1): the series without its outliers' sizes."""
    y = statistics.series.y.copy()
    y[statistics.outlier_rows] -= statistics.outlier_sizes.mean
    return y[:, None]


def _loglik(found: FamilyEstimate, y: Array) -> float:
    """The exact diffuse Gaussian log-likelihood.

    The fit's own leaves out the rows that reveal the diffuse states, which change with the gaps.
    """
    return DisturbanceSmoother(_with_diffuse_start(found.model, found), y).loglik
