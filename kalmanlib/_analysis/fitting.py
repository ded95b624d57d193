"""The first step: fit the known parts, the core and the events in turn, each given the others."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from kalmanlib._analysis import patterns
from kalmanlib._analysis.background import Background
from kalmanlib._analysis.choice import MARGIN, Choice, Features, Outline, verdict
from kalmanlib._analysis.core import SHORT, Estimate, Rows, estimate
from kalmanlib._analysis.events import Verdicts, find_events
from kalmanlib._analysis.model import Known, PartedFit
from kalmanlib._analysis.noise import Noise, find_noise
from kalmanlib._analysis.pulses import find_pulses
from kalmanlib._analysis.regression import Sample, Solution
from kalmanlib._analysis.seasons import as_waves
from kalmanlib._analysis.timeline import Timeline
from kalmanlib._errors import InputError, held_back
from kalmanlib._estimation.regressors import require_distinct
from kalmanlib._input.checks import Array

ROUNDS = 3


class Fitted(NamedTuple):
    """The model, the events, and the warnings of the last round."""

    choice: Choice
    verdicts: Verdicts
    warnings: list[str]


def fit_series(
    timeline: Timeline,
    trend: bool | None,
    period: Any,
    log: bool | None,
    announce: Callable[[str], None],
) -> Fitted:
    """Go round until the events are those that the known parts were estimated without."""
    data = timeline.data
    reasons = {}
    if data.regressors:
        line = np.column_stack([np.ones(len(data.seen)), timeline.clock])[data.seen]
        require_distinct(data, line[:, : 1 + bool(trend)])
        try:
            require_distinct(data, line[:, : 1 + (trend is None)])
        except InputError:
            trend, reasons["trend"] = False, "the regressors hold one"
    outline = Outline(timeline, trend, period, log)
    outline.reasons |= reasons
    data, sample = replace(data, log=outline.log), outline.sample
    best: Any = None
    known, chosen_for = Known(Noise()), None
    for turn in range(ROUNDS):
        announce("fitting")
        known, solution, rest = _known_parts(outline, sample, known, data.exog)
        rows = known.rows(sample.clock, data.times is not None)
        offset = sum(known.parts(sample.clock, data.exog, outline.days).values(), 0.0)
        values = data.rows[:, 0] - offset
        # What a later round finds does not change what kind of series a long one is.
        kind = known.pulses, known.noise.varies
        if best is None or (kind != chosen_for and len(values) < 10 * SHORT):
            chosen_for = kind
            best = _best_core(replace(sample, values=rest), values, rows, trend, outline.reasons)
        else:
            guess = _per_row(best.core.variances, sample.step)
            best = estimate(values, rows, best.core.trend, best.core.order, guess, best.rates)
        # Seasons that were fitted to these very rows have taken a share of their noise.
        share = min(sum(each.spent for each in known.patterns) / len(sample.kept), 0.7)
        core = best.core.scaled(1 / (1 - share))
        model = core.model(rows, offset)
        with held_back() as warnings:
            doubt = known.variance(sample.clock) * sample.wild
            verdicts = find_events(best.rule, model, data, core.trend, doubt, rows.floor)
        found = _given(sample, verdicts)
        if turn + 1 < ROUNDS and (
            pulses := find_pulses(replace(found, values=rest, trend=core.trend), known.pulses)
        ):
            known = known._replace(pulses=(*known.pulses, *pulses))
            found = _without(found, known.pulses)
        elif _agree(sample, found) or (turn and not known.noise.varies) or not _leans(known):
            break
        sample = found

    errors = dict(zip(data.regressors, solution.errors.tolist(), strict=False))
    wanders = {each.waves.period: each.wander for each in known.patterns}
    named = {f"seasonal_variance{f'_{k:g}' * (len(wanders) > 1)}": v for k, v in wanders.items()}
    loglik = float(verdicts.loglik - outline.log * np.nansum(data.rows))
    count = best.size + share * len(sample.kept) + sample.columns.shape[1] + 2 * len(known.pulses)
    fit = PartedFit(
        model,
        core.parameters | named,
        loglik,
        best.converged,
        best.rule.outlier_rate,
        rule=best.rule,
        coefficients=dict(zip(data.regressors, known.coefficients, strict=True)),
        aic=2 * count - 2 * loglik,
        _data=data,
        _errors=partial(_errors, best.errors, dict.fromkeys(named, math.nan) | errors),
        _core=core,
        _known=known,
    )
    features = Features(core.trend, tuple(outline.cycles), outline.log)
    return Fitted(Choice(features, fit, outline.reasons), verdicts, warnings)


def _errors(own: Callable[[], dict[str, float]], others: dict[str, float]) -> dict[str, float]:
    return own() | others


def _known_parts(
    outline: Outline, sample: Sample, before: Known, exog: Array
) -> tuple[Known, Solution, Array]:
    """The seasons, the regressors and the noise, and the series without the first two."""
    pulses = sum(pulse.at(np.arange(len(sample.values))) for pulse in before.pulses)
    sample, kept = replace(sample, values=sample.values - pulses), sample.kept
    waves = as_waves(sample, outline.cycles)
    solution = sample.solve(waves, polish=bool(waves))
    for k, cycle in enumerate(outline.cycles):
        own = [each for each in waves if each.period == cycle.period]
        if len(own) == 1 and (time := patterns.sudden_change(own[0], sample, solution.residual)):
            outline.cycles[k] = cycle._replace(changes=(time,))
            waves = as_waves(sample, outline.cycles)
            solution = sample.solve(waves, polish=True)
    found, residual = [], solution.residual
    for fixed in patterns.fixed_patterns(sample, waves, solution):
        found.append(patterns.evolved(fixed, sample, residual))
        residual = residual + fixed.at(sample.clock[kept]) - found[-1].at(sample.clock[kept])
    count, each = exog.shape[1], solution.coefficients.tolist()
    effects = each[count:] + [0.0] * len(outline.peaks)
    peaks = [
        peak._replace(effect=effects[k], damping=effects[k + len(outline.peaks)])
        for k, peak in enumerate(outline.peaks)
    ]
    known = Known(Noise(), tuple(found), tuple(peaks), (), tuple(each[:count]), outline.brief)
    rest = sample.values - sum(known.parts(sample.clock, exog, outline.days).values())
    noise = find_noise(sample, rest, outline.cycles[0].period if outline.cycles else None)
    return known._replace(noise=noise, pulses=before.pulses), solution, rest


def _best_core(
    sample: Sample, values: Array, rows: Rows, trend: bool | None, reasons: dict[str, str]
) -> Estimate:
    """The Gaussian likelihood proposes a slope or an autoregression, and `Switching`'s decides."""
    even = _evened(sample, rows.size)
    price = math.log(len(sample.kept))

    def proposal(slope: bool) -> Solution:
        return replace(even, trend=slope, memory=2 * (rows.waits is None)).solve(polish=True)

    def fitted(slope: bool, solution: Solution) -> Estimate:
        guess = solution.background
        found = estimate(values, rows, slope, guess.order, guess)
        if not guess.order:
            return found
        # Shifts that were not yet known look like autocorrelation too.
        plain = replace(even, trend=slope, memory=0).solve(polish=True)
        if solution.score > plain.score + 10 * price:
            return found
        rival = estimate(values, rows, slope, 0, plain.background)
        return max(rival, found, key=lambda each: 2 * each.loglik - price * each.size)

    if trend is not None:
        return fitted(trend, proposal(trend))
    level, sloped = proposal(False), proposal(True)
    gain = float(2 * (sloped.score - level.score) - 2)
    is_clear = gain < MARGIN / 2 or gain > 10 * MARGIN + len(sample.kept) / 10
    if is_clear and len(sample.kept) >= SHORT:
        reasons["trend"] = verdict(gain)
        return fitted(gain > MARGIN, sloped if gain > MARGIN else level)
    plain, rich = fitted(False, level), fitted(True, sloped)
    # The slope's prior has already paid for its start.
    gain = 2 * (rich.loglik - plain.loglik) - price * 2 * (rich.core.order - plain.core.order) + 2
    reasons["trend"] = verdict(gain)
    return rich if gain > MARGIN else plain


def _evened(sample: Sample, size: Array | float) -> Sample:
    """Without regressors, and with each change divided by the size of its noise."""
    sample = replace(sample, columns=sample.columns[:, :0])
    if not isinstance(size, np.ndarray):
        return sample
    values, kept = sample.values.copy(), sample.kept
    # Smoothly, or white noise would be summed into a walk.
    level = patterns.running_level(values[kept], np.searchsorted(kept, sample.steps))
    steps = np.diff(level, prepend=level[0]) / size[kept]
    values[kept] = steps.cumsum() + (values[kept] - level) / size[kept]
    return replace(sample, values=values)


def _per_row(variances: Background, step: float) -> Background:
    return variances._replace(level=variances.level * step, slope=variances.slope * step**3)


def _given(sample: Sample, verdicts: Verdicts) -> Sample:
    wild = np.zeros(len(sample.values), bool)
    wild[verdicts.aside] = True
    if np.count_nonzero(~np.isnan(sample.values) & ~wild) < max(len(sample.kept) / 2, 6):
        return sample
    return replace(sample, wild=wild, steps=verdicts.steps, turns=verdicts.turns)


def _without(sample: Sample, pulses: Any) -> Sample:
    """The events that the pulses explain are gone."""
    inside = np.zeros(len(sample.values), bool)
    for pulse in pulses:
        inside[pulse.row : pulse.faded + 1] = True
    steps, turns = (
        tuple(k for k in rows if not inside[k]) for rows in (sample.steps, sample.turns)
    )
    return replace(sample, wild=sample.wild & ~inside, steps=steps, turns=turns)


def _agree(old: Sample, new: Sample) -> bool:
    return bool((old.wild == new.wild).all()) and old.steps == new.steps and not new.turns


def _leans(known: Known) -> bool:
    """Would other events give other known parts?"""
    return bool(known.patterns or known.peaks or known.coefficients or known.noise.varies)
