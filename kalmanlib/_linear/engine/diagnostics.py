"""What the recursion notes in a series' counters, and what the user is told about it."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from kalmanlib._errors import ContradictionWarning, InputError, RejectionWarning, warn
from kalmanlib._linear.engine import steps
from kalmanlib._linear.engine.workspace import Step
from kalmanlib._runtime.inlining import inline

# This many consecutive rejections get a warning. At the end of a single series fewer do, since its
# last state and its forecast depend on them.
REJECTION_RUN = 10
FINAL_REJECTION_RUN = 4
# An observation that the model fixes exactly may differ by this share of the terms that give it.
_EXACT_OBSERVATION_TOLERANCE = 1e-6


class SensorDiagnosis(NamedTuple):
    """What a run of rejected observations says about the sensors."""

    finding: str = ""  # which of them is off, as a clause; empty if none stands out
    contradicted: bool = False  # do the other sensors contradict it?


# From the series, the length and the last time of a run of rejections.
DiagnoseSensors = Callable[[int, int, int], SensorDiagnosis]


@inline
def _is_contradicted(step: Step) -> bool:
    """Does an observation that the model fixes exactly differ from that value?"""
    update, y = step.update, step.y
    for k in range(len(y)):
        if update.noise[k] == 0 and update.variances[k] == 0:
            size = abs(y[k]) + np.sqrt(step.obs_cov[k, k])
            for i in range(len(step.mean)):
                terms = abs(step.mean[i]) + abs(step.predicted_mean[i]) + abs(update.shift[i])
                size += abs(step.observation[k, i]) * terms
            if abs(update.residuals[k]) > _EXACT_OBSERVATION_TOLERANCE * size:
                return True
    return False


@inline
def note_status(step: Step, status: int, counters: Any, time: int) -> None:
    """Keep the status of the classical correction that followed `time` steps."""
    if status:
        if _is_contradicted(step):
            status |= steps.CONTRADICTED
        if status != steps.SINGULAR and not counters["first_warning"]:
            counters["first_warning"] = time + 1
        counters["status"] |= status


@inline
def note_weight(weight: float, counters: Any, time: int) -> None:
    """Follow the runs of rejected observations, which are those of weight 0."""
    if weight != 0:
        counters["rejected"] = 0
        if not counters["first_kept"]:
            counters["first_kept"] = time + 1
        return
    counters["rejected"] += 1
    if counters["rejected"] > counters["longest_rejected"]:
        counters["longest_rejected"] = counters["rejected"]
        counters["longest_ends"] = time + 1


@inline
def note_step(step: Step, observed: bool, weight: float, counters: Any, time: int) -> None:
    """Keep a rejection or an overflow in the step that followed `time` others."""
    if observed:
        note_weight(weight, counters, time)
    is_infinite = False
    for k in range(len(step.y)):
        is_infinite |= math.isinf(step.y[k])
    zero_if_finite = 0.0  # 0 times infinity is NaN, and this needs no branch
    for i in range(len(step.mean)):
        zero_if_finite += 0.0 * step.mean[i] + 0.0 * step.predicted_cov[i, i]
    if (is_infinite or zero_if_finite != 0) and not counters["overflowed"]:
        counters["overflowed"] = time + 1


@inline
def needs_attention(counters: Any) -> bool:
    """Might `report` have something to say about the latest step?"""
    return counters["rejected"] > 0 or counters["first_warning"] > 0 or counters["overflowed"] > 0


def report(
    counters: Any,
    *,
    rejections: bool = True,
    status: bool = True,
    diagnose: DiagnoseSensors | None = None,
) -> None:
    """Raise an error for an overflow in these series. Warn of their `status` and `rejections`."""
    if counters["overflowed"].any():
        series = np.flatnonzero(counters["overflowed"])[0]
        raise InputError(
            f"the filter overflows at {_when(counters, series, 'overflowed')}: the observations "
            "are too large, or the transition lets an unobserved state explode"
        )
    if status and counters["first_warning"].any():
        _warn_of_status(counters)
    if rejections and has_rejection_run(counters):
        _warn_of_rejections(counters, diagnose)


def _when(counters: Any, series: Any, name: str) -> str:
    """The time in one counter, in words."""
    time = f"t = {counters[name][series]}"
    return f"{time} of series {series}" if len(counters) > 1 else time


def _warn_of_status(counters: Any) -> None:
    series = np.flatnonzero(counters["first_warning"])[0]
    when, status = _when(counters, series, "first_warning"), counters["status"][series]
    if status & steps.IMPRECISE:
        warn(
            f"from {when} on, the covariance may have fewer than four correct digits: with "
            "several states, keep the initial covariance below about 1e10 times the noise"
        )
    if status & steps.CONTRADICTED:
        warn(
            f"from {when} on, some observations are impossible under the model, which fixes "
            "them exactly (no observation noise); those components were ignored",
            ContradictionWarning,
        )


def has_rejection_run(counters: Any) -> bool:
    """Does `report` warn of consecutive rejections in these series?"""
    ends_with_run = len(counters) == 1 and counters["rejected"][0] >= FINAL_REJECTION_RUN
    return bool(ends_with_run or counters["longest_rejected"].max() >= REJECTION_RUN)


def _warn_of_rejections(counters: Any, diagnose: DiagnoseSensors | None) -> None:
    series = counters["longest_rejected"].argmax()
    own = counters[series]
    if own["longest_rejected"] >= REJECTION_RUN:
        length, end = own["longest_rejected"], own["longest_ends"]
        run = f"{length} observations in a row, up to {_when(counters, series, 'longest_ends')}"
    else:
        length, end = own["rejected"], own["time"]
        run = f"the last {length} observations"
    finding, contradicted = diagnose(series, length, end) if diagnose else SensorDiagnosis()
    if contradicted:
        cause = (
            f"{finding}, and this rule drops whole rows; use Switching, which judges each sensor"
        )
    elif 0 < own["first_kept"] <= end:
        cause = (
            "after a level shift a redescending rule loses the state, whereas Switching and "
            "RLSIO follow it"
        )
    else:
        cause = (
            "that began with the first one, so the prior (initial_mean, initial_cov) does not fit. "
            "If it is that of earlier rows, filter those and go on with result.extend(new rows); "
            'if the start is unknown, use initial_cov="diffuse"'
        )
    if finding and not contradicted:
        cause += f". But {finding}: if that is faulty, use Switching, which judges each sensor"
    warn(f"the filter rejected {run}; {cause}", RejectionWarning)
