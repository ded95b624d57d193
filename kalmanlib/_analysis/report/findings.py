"""Smooth the series under the chosen model, and describe its signal and its events."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from kalmanlib._analysis.model import Model
from kalmanlib._analysis.report.events import Coefficient, EventWriter, ListedEvent
from kalmanlib._analysis.search.estimation import Estimate
from kalmanlib._analysis.search.relabelling import undecided_rows
from kalmanlib._analysis.search.sample import Sample
from kalmanlib._analysis.terms.criterion import EventPenalty
from kalmanlib._analysis.terms.dynamics import VAGUE
from kalmanlib._analysis.timeline import Timeline
from kalmanlib._estimation.interventions import Event
from kalmanlib._input.checks import Array
from kalmanlib._linear.model import LinearModel, with_arrays
from kalmanlib._linear.results import SmoothResult
from kalmanlib._linear.rules.kalman import Kalman

# The odds that a last value begins a shift are the numbers of shifts and of outliers so far, each
# with a prior count. That of the shifts runs from the first number to the second with the filter's
# gain, since the surprises of a random walk tend to last.
_PRIOR_SHIFTS, _PRIOR_OUTLIERS = (0.25, 1.75), 2.0
_MAX_UNDECIDED_PROBABILITY = 0.95
# A pulse lasts until it is within so many standard deviations of the noise, or below this share.
_PULSE_END, _LEAST_PULSE_SHARE = 2.0, 0.01


class Findings(NamedTuple):
    """What `analyze` found, by the rows of the timeline and on the model's scale."""

    parts: dict[str, Array]
    """The components of the signal."""
    deviation: Array
    """The standard error of the signal."""
    events: list[ListedEvent]
    outliers: list[ListedEvent]
    """An event for each outlying row, also within a burst."""
    left_out: Array
    """The rows that say nothing about the signal: outliers, and stuck or undecided rows."""
    shift_rows: Array
    turn_rows: Array

    @property
    def signal(self) -> Array:
        """The sum of the parts."""
        return np.sum(list(self.parts.values()), axis=0)

    @property
    def baseline(self) -> Array:
        """The signal without the autoregression."""
        return self.signal - self.parts.get("autoregression", 0)

    def log_residuals(self, timeline: Timeline, fitted: Array) -> Array:
        """For a model on the log scale: the logarithms of the values that count, less `fitted`."""
        residuals = np.delete(np.log(timeline.data.observed[:, 0]) - fitted, self.left_out)
        return residuals[~np.isnan(residuals)]


class Signal(NamedTuple):
    """What the smoother says of each row, on the model's scale."""

    parts: dict[str, Array]
    deviation: Array  # the standard error of their sum
    spread: Array  # the standard deviation of a new observation around that sum


def signal_of(timeline: Timeline, model: Model, smoothed: SmoothResult) -> Signal:
    """The components, with errors that allow for those of the seasons."""
    data, clock = timeline.data, timeline.clock
    centre, cov = smoothed._signal()
    parts = {"trend": smoothed.mean[:, 0]} | model.parts(clock, data.exog, data.index)
    if model.dynamics.partials:
        parts["autoregression"] = centre[:, 0] - sum(parts.values())
    variance, noise = cov[:, 0, 0].clip(0), smoothed.model._system.obs_cov[:, 0, 0]
    # As far as the signal follows a value, an error of the season does not move it.
    is_used = ~np.isnan(smoothed.filtered.innovation[:, 0])
    follows = (is_used * variance / noise).clip(0, 1)
    seasonal = sum(season.variance_at(clock.times) for season in model.seasons)
    return Signal(
        parts, np.sqrt(variance + seasonal * (1 - follows) ** 2), np.sqrt(variance + noise)
    )


def _with_unknown_sizes(linear: LinearModel, model: Model, times: Array) -> LinearModel:
    """With vague variances for the start, the shifts and the turns, so that their errors count."""
    n, trend = linear.state_dim, slice(model.dynamics.trend_states)
    vague = VAGUE * model.dynamics.variances.sum() * model.scale.at(times) ** 2
    initial_cov = linear.initial_cov.copy()
    initial_cov[trend, trend] *= VAGUE
    if not model.jumps:
        return with_arrays(linear, {"initial_cov": initial_cov})
    state_cov = np.broadcast_to(linear.state_cov, (len(times), n, n)).copy()
    for row, level, slope in model.jumps:
        wait = times[row] - times[row - 1]
        if slope:
            direction = np.array([wait, 1]) / model.usual_step
            state_cov[row, trend, trend] += vague[row] * np.outer(direction, direction)
        if level != slope * wait:
            state_cov[row, 0, 0] += vague[row]
    return with_arrays(linear, {"state_cov": state_cov, "initial_cov": initial_cov})


def findings_of(
    sample: Sample, best: Estimate, model: Model, linear: LinearModel
) -> tuple[Findings, SmoothResult]:
    """The findings under the `model`, whose state space form is `linear`; and its smoother."""
    timeline, terms = sample.timeline, best.terms
    left_out = np.array(
        sorted([*terms.outlier_rows, *sample.gross_rows, *sample.stuck_rows]), dtype=int
    )
    y = np.log(timeline.data.observed[:, 0]) if model.log else timeline.data.observed[:, 0]
    unknown = _with_unknown_sizes(linear, model, sample.clock.times)
    smoothed = Kalman().smooth(unknown, np.where(best.is_kept, y, math.nan))
    parts, deviation, spread = signal_of(timeline, model, smoothed)
    rows_of = {
        kind: [row for row, own in terms.lasting if own == kind] for kind in ("shift", "slope")
    }
    shift_rows, turn_rows = (np.array(rows, dtype=int) for rows in rows_of.values())
    findings = Findings(parts, deviation, [], [], left_out, shift_rows, turn_rows)

    writer = EventWriter(timeline, model, findings.signal, findings.baseline, spread)
    undecided, penalty = undecided_rows(sample, best), EventPenalty(sample.count)
    with np.errstate(over="ignore"):
        gains = ((y - findings.signal) / spread) ** 2 - penalty.of_next("outlier")
    rows = [row for row in terms.outlier_rows if row not in undecided]
    outliers = [
        writer.off_course("outlier", [row], _probability(max(gains[row], 0))) for row in rows
    ]
    outliers += [
        writer.off_course("outlier", [row], 1.0)._replace(is_stuck=True)
        for row in sample.stuck_rows
    ]
    outliers += [writer.off_course("outlier", [row], 1.0) for row in sample.gross_rows]
    outliers.sort()
    open_end = []
    if undecided:
        gain = float(best.whitening.gains[best.is_kept][-1, 0])
        shifts = len(model.jumps) + np.interp(gain, (0, 1), _PRIOR_SHIFTS)
        # One shift saves the penalties of all outliers but one, unless the last value turns back.
        saved = (len(undecided) - 1) * penalty.of_next("outlier")
        first, last = (y - findings.signal)[[undecided[0], undecided[-1]]] / spread[undecided[0]]
        disagreement = max(abs(first) - np.sign(first) * last, 0) ** 2 / 2
        log_odds = math.log(shifts / (len(rows) + _PRIOR_OUTLIERS))
        probability = min(
            _probability(2 * log_odds + saved - disagreement), _MAX_UNDECIDED_PROBABILITY
        )
        open_end = [writer.off_course("undecided", undecided, probability)]
    events = writer.events(_coefficients(sample, best, model, spread), outliers, open_end)
    return findings._replace(events=events, outliers=outliers), smoothed._changed(
        index=timeline.data.index
    )


def _probability(gain: float) -> float:
    """That of a term which lowers the criterion by `gain`, read as twice the log of its odds."""
    return float(special.expit(gain / 2))


def _coefficients(sample: Sample, best: Estimate, model: Model, spread: Array) -> list[Coefficient]:
    """Those of the shifts, turns and pulses, as they are listed."""
    penalty, times, squared_t = EventPenalty(sample.count), sample.clock.times, best.event_squared_t
    errors = dict(zip(best.terms.lasting, best.errors[best.columns.events].tolist(), strict=True))

    def probability(event: Event) -> float:
        return _probability(max(squared_t[event] - penalty.of_next(event.kind), 0))

    def error(event: Event, size: float) -> float:
        """On the log scale, a fall is measured against the level before it, which is the larger."""
        return errors[event] * (math.exp(max(-size, 0)) if model.log else 1)

    # A shift with a smaller pulse against it arrives gradually. Only its steps are listed.
    levels = {jump.row: jump.level for jump in model.jumps}
    clock, gradual, found = best.clock(sample), np.zeros(sample.length), []
    for row, size, decay in model.pulses:
        pulse = Event(row, "pulse")
        if levels.get(row, 0) * size < -(size**2):
            gradual += size * clock.regressor(pulse)
            continue
        share = np.clip(_PULSE_END * spread[row] / (abs(size) or 1), _LEAST_PULSE_SHARE, 1)
        end = times[row] + model.usual_step * math.log(share, decay)
        last = int(sample.rows[np.searchsorted(times[sample.rows], end, "right") - 1])
        found.append(Coefficient(row, "pulse", probability(pulse), size, error(pulse, size), last))
    for row, level, slope in model.jumps:
        shift, turn = (Event(row, kind) for kind in ("shift", "slope"))
        chance = max(probability(event) for event in (shift, turn) if event in errors)
        if is_turn := shift not in errors:
            size, own_error = level, errors[turn] * (times[row] - times[row - 1])
        else:
            size = level + gradual[row] - gradual[row - 1]
            own_error = error(shift, size)
        found.append(
            Coefficient(row, "shift", chance, size, own_error, row, slope or math.nan, is_turn)
        )
    return found
