"""Open the analyses that earlier releases pickled, and keep the stored names of today's classes.

Format 1 held a fit with its season in the state, and the result of `Switching`'s smoother. Format 2
held a fit with known parts, and the verdicts on the rows. Both are turned into today's `Outcome`,
with the stored signal and the events that follow from it. Importing this loads pandas.
"""

import math
from collections import namedtuple
from typing import Any

import numpy as np

from kalmanlib._analysis.forecasting import forecast, mixture
from kalmanlib._analysis.model import AnalysisFit, Model, Pulse
from kalmanlib._analysis.procedure import Outcome
from kalmanlib._analysis.report.checks import Verdict
from kalmanlib._analysis.report.events import Coefficient, EventWriter
from kalmanlib._analysis.report.findings import Findings, signal_of
from kalmanlib._analysis.result import Analysis
from kalmanlib._analysis.terms.calendar_effects import CalendarEffect
from kalmanlib._analysis.terms.criterion import SeasonTerm
from kalmanlib._analysis.terms.dynamics import Dynamics
from kalmanlib._analysis.terms.scale import Scale, Steps
from kalmanlib._analysis.terms.seasons import Season
from kalmanlib._analysis.timeline import Timeline
from kalmanlib._estimation.fitted import Fit
from kalmanlib._estimation.structural import usual_step
from kalmanlib._input.checks import Array

# The fields of the tuples that are gone. Some have more in later releases.
_FIELDS = {
    "Background": "white level slope ar first second",
    "Choice": "features fit reasons",
    "Core": "trend order variances start spread",
    "Cycle": "period harmonics source changes",
    "Features": "trend seasons log",
    "Findings": "shifts outliers open_end",
    "Jump": "row probability level level_variance slope slope_variance steps turns",
    "Known": "noise patterns peaks pulses coefficients brief",
    "Noise": "starts sizes floors period by_phase",
    "OpenEnd": "row probability",
    "Pattern": "waves shape variance spent departures end wander",
    "Peak": "rule code effect damping",
    "Pulse": "row size decay error last probability",
    "Shift": "row probability level slope is_turn settled",
    "Verdicts": "jumps outliers open_end given loglik",
    "Waves": "period orders phases start stop",
}
_OLD: dict[str, Any] = {
    name: namedtuple(name, fields, defaults=[None] * len(fields.split()))
    for name, fields in _FIELDS.items()
}
# In format 1, the jump probabilities of so many rows on each side count towards a shift.
_NEAR = 5


class _PartedFit(Fit):
    """Receives the fit of format 2, and becomes an `AnalysisFit`."""

    def __setstate__(self, saved: dict[str, Any]) -> None:
        core, known = saved.pop("_core"), saved.pop("_known")
        pulses = [tuple(pulse) for pulse in known.pulses]
        model = _model_of_format_2(
            core, known, usual_step(saved["_data"]) or 1.0, saved["_data"].log
        )
        Fit.__setstate__(self, saved | {"_model": model, "_old_pulses": pulses})
        object.__setattr__(self, "__class__", AnalysisFit)


# By the names under which pickles hold them, without the prefix "analysis.".
CURRENT = {
    "Analysis": Analysis,
    "Fit": AnalysisFit,
    "Outlook": mixture.Outlook,
    "Scale": mixture.Units,
    "_Bounded": forecast.Bounded,
    "_Either": forecast.Either,
    "_Member": mixture.Member,
    "_Summed": forecast.Summed,
}
GONE = _OLD | {
    "PartedFit": _PartedFit,
    "Season": _OLD["Cycle"],
    "Structure": _OLD["Features"],
    "Timeline": Timeline,
}


def upgrade(saved: dict[str, Any]) -> Outcome:
    """The analysis of format 1 or 2."""
    (features, fit, reasons), timeline = saved["_choice"], saved["_timeline"]
    if not isinstance(timeline.periods, dict):
        timeline = timeline._replace(periods={})
    verdicts = saved.get("_verdicts") or _verdicts_of_format_1(
        saved["_smoothed"].states, features.trend
    )
    if isinstance(fit, AnalysisFit):
        smoothed, sources = verdicts.given, {each.period: each.source for each in features.seasons}
        seasons = (
            season._replace(term=season.term._replace(source=sources.get(season.term.period, "")))
            for season in fit._model.seasons
        )
        model = fit._model._replace(seasons=tuple(seasons))
    else:
        smoothed = saved["_smoothed"].states
        model = _model_of_format_1(timeline, features, fit, smoothed)
    parts, deviation, spread = signal_of(timeline, model, smoothed)
    # The tables of the seasons are interpolated differently now. The stored signal stays as it was.
    signal = smoothed._signal()[0][:, 0]
    if "autoregression" in parts:
        parts["autoregression"] = smoothed.mean[:, model.dynamics.trend_states]
    if model.seasons:
        parts[f"season_{model.periods[-1]:g}"] += signal - sum(parts.values())

    coefficients = [*map(_coefficient_of, verdicts.jumps)]
    seen = np.flatnonzero(timeline.data.seen)
    for row, size, _, error, last, probability in vars(fit).pop("_old_pulses", ()):
        coefficients.append(
            Coefficient(row, "pulse", probability, size, error, seen[seen <= last][-1])
        )
    writer, open_end, undecided = EventWriter(timeline, model, signal, signal, spread), [], []
    outliers = [
        writer.off_course("outlier", [row], p) for row, p in sorted(verdicts.outliers.items())
    ]
    if end := verdicts.open_end:
        if not isinstance(fit, AnalysisFit):  # that smoother had already moved towards the last row
            ahead = smoothed.filtered
            signal[end.row] = fit._data.rows[end.row, 0] - ahead.innovation[end.row, 0]
        undecided = seen[seen >= end.row].tolist()
        open_end = [
            writer.off_course("undecided", [end.row], end.probability)._replace(last=seen[-1])
        ]
    findings = Findings(
        parts=parts,
        deviation=deviation,
        events=writer.events(coefficients, outliers, open_end),
        outliers=outliers,
        left_out=np.array([*verdicts.outliers, *undecided], dtype=int),
        shift_rows=np.array([jump.row for jump in verdicts.jumps if jump.steps], dtype=int),
        turn_rows=np.array([jump.row for jump in verdicts.jumps if jump.turns], dtype=int),
    )
    warnings = dict.fromkeys(saved.get("_warnings", ()))
    verdict = Verdict(remarks=tuple(f"{text[0].upper()}{text[1:]}." for text in warnings))
    return Outcome(timeline, model, fit, smoothed, findings, reasons, verdict)


def _coefficient_of(jump: Any) -> Coefficient:
    return Coefficient(
        row=jump.row,
        kind="shift",
        probability=jump.probability,
        size=jump.level,
        error=math.sqrt(jump.level_variance),
        last=jump.row,
        slope_change=jump.slope if jump.turns else math.nan,
        is_turn=not jump.steps,
    )


def _model_of_format_2(core: Any, known: Any, step: float, log: bool) -> Model:
    own, noise, states = core.variances, known.noise, 1 + core.trend
    noise_variance = max(own.white, noise.floors[-1] ** 2)
    dynamics = Dynamics(noise_variance, own.level * step, own.slope * step**3, own.ar, own[-2:])
    functions = [Steps(None, noise.starts, noise.sizes)] if noise.starts else []
    if (count := len(noise.by_phase)) > 1:
        # A hair early, since a row on an edge belongs to the later part.
        edges = (np.arange(1, count) - 1e-6) * noise.period / count
        functions.append(Steps(noise.period, tuple(edges.tolist()), noise.by_phase))
    effects = [peak.effect for peak in known.peaks] + [peak.damping for peak in known.peaks]
    return Model(
        log=log,
        dynamics=dynamics.with_blocks(core.trend, core.order),
        usual_step=step,
        initial_mean=np.array(core.start[:states]),
        initial_variances=np.array(core.spread[:states]),
        scale=Scale(tuple(functions)),
        seasons=tuple(map(_season_of_format_2, known.patterns)),
        calendar=tuple(CalendarEffect(peak.rule, peak.code, True) for peak in known.peaks),
        calendar_coefficients=np.array(effects),
        longest_damped_period=known.brief,
        coefficients=np.array(known.coefficients),
        pulses=tuple(Pulse(*pulse[:3]) for pulse in known.pulses),
    )


def _season_of_format_2(pattern: Any) -> Season:
    """It had a mean shape, and perhaps a coarser table of departures for each period."""
    waves, table = pattern.waves, pattern.shape[None]
    if pattern.departures is not None:
        phases = pattern.departures.shape[1]
        nearest = np.rint(np.arange(phases) * waves.phases / phases).astype(int)
        table = pattern.departures + pattern.shape.take(nearest, mode="wrap")
    term = SeasonTerm(waves.period, "", pattern.departures is not None, waves.start, waves.stop)
    return Season(term, table, pattern.end - waves.period / 2, pattern.variance, pattern.wander)


def _model_of_format_1(timeline: Timeline, features: Any, fit: Fit, smoothed: Any) -> Model:
    """With the last period of the smoothed seasons as a fixed pattern."""
    (times, step, _), variances, states = timeline.clock, fit.parameters, 1 + features.trend
    coefficients = np.array(list(fit.coefficients.values()))
    seasons = []
    for cycle in features.seasons[-1:]:
        values = (
            smoothed._signal()[0][:, 0] - smoothed.mean[:, 0] - timeline.data.exog @ coefficients
        )
        is_last = times > times[-1] - cycle.period
        phases = np.linspace(0, cycle.period, math.ceil(cycle.period / step), endpoint=False)
        table = np.interp(phases, times[is_last], values[is_last], period=cycle.period)
        seasons.append(Season(SeasonTerm(cycle.period, cycle.source), table[None], times[-1]))
    slope = variances["slope_variance"] * step**3 if features.trend else None
    return Model(
        log=features.log,
        dynamics=Dynamics(variances["obs_variance"], variances["level_variance"] * step, slope),
        usual_step=step,
        initial_mean=fit.model.initial_mean[:states],
        initial_variances=fit.model.initial_cov.diagonal()[:states],
        seasons=tuple(seasons),
        coefficients=coefficients,
    )


def _verdicts_of_format_1(smoothed: Any, trend: bool) -> Any:
    """What the stored smoother finds more likely than not."""
    left, jumps = np.nan_to_num(smoothed.jump_probability), []
    left[0] = 0  # a jump into the first row only corrects the start
    last = int(np.flatnonzero(~np.isnan(smoothed.filtered.innovation[:, 0]))[-1])
    is_open = smoothed.outlier_probability[last] + left[last] > 0.5
    open_end = _OLD["OpenEnd"](last, float(left[last])) if is_open else None
    left[last] = 0
    for row in np.argsort(-left, kind="stable").tolist():
        window = slice(max(row - _NEAR, 1), row + _NEAR + 1)
        if left[row] and (probability := min(left[window].sum(), 1.0)) > 0.5:
            # Only a likely row is a shift of its own.
            rows = window.start + np.flatnonzero(
                (left[window] <= 0.5) | (np.arange(len(left))[window] == row)
            )
            likely = rows[left[rows] > left[row] / 25]
            jumps.append(_jump_of_format_1(smoothed, row, likely, probability, trend))
            left[rows] = 0
    outlier_rows = np.flatnonzero(smoothed.flagged[: last if is_open else None]).tolist()
    outliers = {row: float(smoothed.outlier_probability[row]) for row in outlier_rows}
    return _OLD["Verdicts"](sorted(jumps), outliers, open_end, smoothed)


def _jump_of_format_1(smoothed: Any, row: int, rows: Array, probability: float, trend: bool) -> Any:
    """How far the state moved over these `rows`, beyond what its transition explains."""
    before, after = smoothed.mean[rows[0] - 1], smoothed.mean[rows[-1]]
    level, slope, is_turn = after[0] - before[0], 0.0, False
    if trend:
        transitions = smoothed.model._system.window(rows[0], rows[-1] + 1).transition
        waits = np.broadcast_to(transitions[:, 0, 1], rows[-1] + 1 - rows[0])
        slope, own = after[1] - before[1], row - rows[0]
        level -= before[1] * waits.sum() + slope * waits[own + 1 :].sum()
        is_turn = abs(slope * waits[own]) > abs(level - slope * waits[own])
    variance = smoothed.cov[rows[0] - 1, 0, 0] + smoothed.cov[rows[-1], 0, 0]
    return _OLD["Jump"](row, probability, level, variance, slope, 0.0, not is_turn, is_turn)
