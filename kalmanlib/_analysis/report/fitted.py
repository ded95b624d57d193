"""From the chosen estimate to a `Model` of the uncentred series, and to its `Fit`."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from kalmanlib._analysis.model import AnalysisFit, Jump, Model, Pulse
from kalmanlib._analysis.search.estimation import Estimate
from kalmanlib._analysis.search.likelihood import Filter, standard_errors
from kalmanlib._analysis.search.sample import Sample
from kalmanlib._analysis.terms.seasons import Season
from kalmanlib._estimation.interventions import PULSE_DECAY, Interventions
from kalmanlib._estimation.objectives import Jumps

# With a new pattern, the level has shifted only if every phase moves by so many deviations.
_MOVED = 2.0


def model_of(sample: Sample, best: Estimate) -> Model:
    """The estimate, for any rows."""
    terms, columns, clock = best.terms, best.columns, sample.clock
    seasons = [
        each.harmonics.season(
            each.coefficients, each.prior.ratios, best.variance / each.information
        )
        for each in best.seasons
    ]
    pulses, jumps = [], dict[int, Jump]()
    for (row, kind), size in best.event_sizes.items():
        level = jumps[row].level if row in jumps else 0.0
        if kind == "pulse":
            pulses.append(Pulse(row, size, dict(terms.decays).get(row, PULSE_DECAY)))
        elif kind == "shift":
            jumps[row] = Jump(row, size)
        else:  # it comes after a shift of the same row
            jumps[row] = Jump(row, level + size * float(np.diff(clock.times)[row - 1]), size)
    _move_shifts_into_patterns(seasons, jumps, _MOVED * math.sqrt(best.variance))
    line = best.coefficients[columns.line].copy()
    line[0] += sample.values(terms.log).centre
    if terms.trend and sample.waits is None:
        line[0] -= line[1]  # on even rows, the prior lies one step before the first
    first_variance = best.variance * terms.scale.at(clock.times[:1])[0] ** 2
    return Model(
        log=terms.log,
        dynamics=best.dynamics.times(best.variance),
        usual_step=clock.usual_step,
        initial_mean=line,
        initial_variances=first_variance / np.array([1, clock.usual_step**2])[: len(line)],
        scale=terms.scale,
        seasons=tuple(seasons),
        calendar=terms.calendar,
        calendar_coefficients=best.coefficients[columns.calendar],
        longest_damped_period=sample.timeline.longest_short_period,
        coefficients=best.coefficients[columns.exog],
        pulses=tuple(pulses),
        jumps=tuple(jumps.values()),
    )


def _move_shifts_into_patterns(seasons: list[Season], jumps: dict[int, Jump], least: float) -> None:
    """If only Saturdays rise, so does the mean of the week. That is a part of the new pattern."""
    for k, new in enumerate(seasons):
        jump = jumps.get(int(new.term.start)) if math.isfinite(new.term.start) else None
        if jump is not None and not jump.slope:
            changes = jump.level + new.table - seasons[k - 1].table
            if changes.min() < least and changes.max() > -least:
                seasons[k] = new._replace(table=new.table + jumps.pop(jump.row).level)


def fit_of(sample: Sample, best: Estimate, model: Model) -> AnalysisFit:
    """The model as a `Fit`. Its rule is `Switching`, with the rates of the events found."""
    data, terms = replace(sample.timeline.data, log=model.log), best.terms
    objective = Jumps(tuple(range(model.dynamics.trend_states)))
    rates = np.array([len(terms.outlier_rows), len(model.jumps), 0]) / sample.count
    rule = objective.rule(np.log(rates.clip(*np.exp(objective.bounds(sample.count)).T)))
    other_errors = dict.fromkeys(model.parameters, math.nan)
    other_errors |= zip(data.regressors, best.errors[best.columns.exog].tolist(), strict=True)
    lasting = Interventions(
        tuple(event.position for event in terms.lasting),
        tuple(event.kind for event in terms.lasting),
        tuple(best.event_sizes.values()),
        tuple(best.errors[best.columns.events].tolist()),
        model.usual_step,
    )
    # The number of estimated values. A shrunk coefficient counts in part.
    size = len(best.coefficients) + len(terms.outlier_rows) + len(best.dynamics.parameters)
    size += terms.scale.step_count
    seasonal = sum(each.harmonics.effective_size(each.prior.ratios) for each in best.seasons)
    return AnalysisFit(
        model.linear_model(data.exog, data.times, data.index),
        model.parameters,
        best.loglik,
        best.converged,
        rule.outlier_rate,
        rule=rule,
        coefficients=dict(zip(data.regressors, model.coefficients.tolist(), strict=True)),
        aic=2 * (size + seasonal - best.loglik),
        _data=data,
        _errors=_error_function(sample, best, other_errors),
        _interventions=lasting,
        _model=model,
    )


def _error_function(
    sample: Sample, best: Estimate, others: dict[str, float]
) -> Callable[[], dict[str, float]]:
    """A function for the standard errors, since few callers ask for them."""
    residual = np.where(best.is_kept, best.residual, math.nan)
    scale, events = best.terms.scale.at(sample.clock.times), best.terms.lasting
    dynamics, rounding = best.dynamics.times(best.variance), best.rounding
    waits, step = sample.waits, sample.clock.usual_step

    def errors() -> dict[str, float]:
        kalman = Filter(dynamics, len(residual), waits)
        kalman.prepare(residual, scale, events)
        return others | standard_errors(kalman, dynamics, rounding, step)

    return errors
