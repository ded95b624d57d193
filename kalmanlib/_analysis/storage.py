"""An analysis as plain arrays and public objects, which is how a pickle holds it."""

from dataclasses import fields
from typing import Any

from kalmanlib._analysis.model import AnalysisFit, plain_model, restored_model
from kalmanlib._analysis.procedure import Outcome
from kalmanlib._analysis.report.checks import Verdict
from kalmanlib._analysis.report.events import ListedEvent
from kalmanlib._analysis.report.findings import Findings
from kalmanlib._analysis.timeline import Timeline
from kalmanlib._errors import InputError
from kalmanlib._estimation.data import Data
from kalmanlib._estimation.fitted import Fit
from kalmanlib._estimation.interventions import Interventions
from kalmanlib._statespace.interface import UPGRADES

# Formats 1 and 2 had no number, and held private classes. `_formats.old_analyses` opens them.
FORMAT = 3
_EVENT_LISTS = "events", "outliers"


def stored(outcome: Outcome) -> dict[str, Any]:
    """The plain form of an analysis."""
    timeline, findings, fit = outcome.timeline, outcome.findings, outcome.fit
    fit_fields = {each.name: getattr(fit, each.name) for each in fields(Fit)}
    del fit_fields["_data"], fit_fields["_covariance"]
    fit_fields["_errors"] = fit.standard_errors
    fit_fields["_interventions"] = fit._interventions and fit._interventions._asdict()
    events = {name: [each._asdict() for each in getattr(findings, name)] for name in _EVENT_LISTS}
    return {
        "format": FORMAT,
        "timeline": timeline._asdict() | {"data": vars(timeline.data)},
        "model": plain_model(outcome.model),
        "fit": fit_fields,
        "smoothed": outcome.smoothed,
        "findings": findings._asdict() | events,
        "reasons": outcome.reasons,
        "verdict": outcome.verdict._asdict(),
    }


def restored(saved: dict[str, Any]) -> Outcome:
    """The inverse of `stored`, also for the pickle of an earlier release."""
    if "format" not in saved:
        return UPGRADES["analysis"](saved)
    if saved["format"] != FORMAT:
        raise InputError(
            f"this pickle holds an analysis of format {saved['format']}, but the latest here is "
            f"{FORMAT}; upgrade kalmanlib"
        )
    model, data = restored_model(saved["model"]), saved["timeline"]["data"]
    fit = saved["fit"] | {"_data": Data(**data | {"log": model.log})}
    fit["_interventions"] = fit["_interventions"] and Interventions(**fit["_interventions"])
    events = {
        name: [ListedEvent(**each) for each in saved["findings"][name]] for name in _EVENT_LISTS
    }
    return Outcome(
        timeline=Timeline(**saved["timeline"] | {"data": Data(**data)}),
        model=model,
        # Only a fit that came from format 1 has a base model, with its season in the state.
        fit=AnalysisFit(**fit, _model=model) if fit["_base"] is None else Fit(**fit),
        smoothed=saved["smoothed"],
        findings=Findings(**saved["findings"] | events),
        reasons=saved["reasons"],
        verdict=Verdict(**saved["verdict"]),
    )
