"""The whole analysis of a series: choose a model, check it, and describe what it found."""

from collections.abc import Callable
from typing import NamedTuple

from kalmanlib._analysis.model import Model
from kalmanlib._analysis.options import Options
from kalmanlib._analysis.report.checks import Checks, Verdict
from kalmanlib._analysis.report.findings import Findings, findings_of
from kalmanlib._analysis.report.fitted import fit_of, model_of
from kalmanlib._analysis.search.event_search import without_doubtful_outliers
from kalmanlib._analysis.search.relabelling import relabelled, with_shifts_alone
from kalmanlib._analysis.search.sample import Sample
from kalmanlib._analysis.search.selection import Selection
from kalmanlib._analysis.timeline import Timeline
from kalmanlib._estimation.fitted import Fit
from kalmanlib._linear.results import SmoothResult


class Outcome(NamedTuple):
    """All that an `Analysis` holds."""

    timeline: Timeline
    model: Model
    fit: Fit
    smoothed: SmoothResult
    findings: Findings
    reasons: dict[str, str]
    """How the "trend", the "season" and the "log" scale were chosen."""
    verdict: Verdict


def outcome_of(
    timeline: Timeline, options: Options, advance: Callable[[int, str], None]
) -> Outcome:
    """Analyse the series. `advance` is called after each stage of the search."""
    sample = Sample(timeline)
    selection = Selection(sample, options)
    best = without_doubtful_outliers(sample, selection.run(advance))
    verdict = Checks(sample, best).verdict()
    if verdict.out_of_scope:
        best = with_shifts_alone(sample, best)
    best = relabelled(sample, best)
    model = model_of(sample, best)
    fit = fit_of(sample, best, model)
    findings, smoothed = findings_of(sample, best, model, fit.model)
    if verdict.failures:
        listed = (
            ["undecided"]
            if verdict.misfit
            else ["undecided", "shift", "wandering", "noise", "pattern"]
        )
        events = [event for event in findings.events if event.kind in listed]
        findings = findings._replace(events=events, outliers=[])
    return Outcome(timeline, model, fit, smoothed, findings, selection.reasons(), verdict)
