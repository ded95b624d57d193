"""What the recursion notes in a series' counters, and what the user is told about it."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from kalmanlib._errors import ContradictionWarning, InputError, RejectionWarning, warn
from kalmanlib._linear.engine import steps
from kalmanlib._linear.engine.lowering import inline
from kalmanlib._linear.engine.workspace import Step

REJECTION_RUN, _FINAL_RUN = 10, 4


@inline
def _contradicted(step: Step) -> bool:
    """Does an observation that the model fixes exactly differ from that value?"""
    update, y = step.update, step.y
    for k in range(len(y)):
        if update.noise[k] == 0 and update.variances[k] == 0:
            size = abs(y[k]) + np.sqrt(step.obs_cov[k, k])
            for i in range(len(step.mean)):
                terms = abs(step.mean[i]) + abs(step.predicted_mean[i]) + abs(update.shift[i])
                size += abs(step.observation[k, i]) * terms
            if abs(update.residuals[k]) > 1e-6 * size:
                return True
    return False


@inline
def note_doubts(step: Step, met: int, counters: Any, time: int) -> None:
    """Keep what the classical correction met."""
    if met:
        if _contradicted(step):
            met |= steps.CONTRADICTED
        if met != steps.SINGULAR and not counters["first_doubt"]:
            counters["first_doubt"] = time + 1
        counters["met"] |= met


@inline
def note_weight(weight: float, counters: Any, time: int) -> None:
    """Follow the runs of rejected observations."""
    if weight != 0:
        counters["rejected"] = 0
        if not counters["first_kept"]:
            counters["first_kept"] = time + 1
        return
    counters["rejected"] += 1
    if counters["rejected"] > counters["longest_rejected"]:
        counters["longest_rejected"], counters["longest_ends"] = counters["rejected"], time + 1


@inline
def note_step(step: Step, observed: bool, weight: float, counters: Any, time: int) -> None:
    """Keep a rejection or an overflow."""
    if observed:
        note_weight(weight, counters, time)
    # Zero unless something is infinite or NaN.
    probe = 0.0
    for k in range(len(step.y)):
        probe += math.isinf(step.y[k])
    for i in range(len(step.mean)):
        probe += 0.0 * step.mean[i] + 0.0 * step.predicted_cov[i, i]
    if probe != 0 and not counters["overflowed"]:
        counters["overflowed"] = time + 1


@inline
def needs_attention(counters: Any) -> bool:
    """Might `report` have something to say about the latest step?"""
    return counters["rejected"] + counters["first_doubt"] + counters["overflowed"] > 0


def report(
    counters: Any,
    *,
    rejections: bool = True,
    doubts: bool = True,
    blame: Callable[[int, int, int], tuple[str, bool]] | None = None,
) -> None:
    """Raise or warn about what the recursion met in these series.

    Given the series, length and last time of a rejected run, `blame` says which sensor is off, and
    whether the others contradict it.
    """

    def place(series: np.integer[Any], name: str) -> str:
        where = f" of series {series}" if len(counters) > 1 else ""
        return f"t = {counters[name][series]}{where}"

    if counters["overflowed"].any():
        series = np.flatnonzero(counters["overflowed"])[0]
        raise InputError(
            f"the filter overflows at {place(series, 'overflowed')}: the observations are "
            "too large, or the transition lets an unobserved state explode"
        )
    if doubts and counters["first_doubt"].any():
        series = np.flatnonzero(counters["first_doubt"])[0]
        when, met = place(series, "first_doubt"), counters["met"][series]
        if met & steps.IMPRECISE:
            warn(
                f"from {when} on, the covariance may have fewer than four correct digits: with "
                "several states, keep the initial covariance below about 1e10 times the noise"
            )
        if met & steps.CONTRADICTED:
            warn(
                f"from {when} on, some observations are impossible under the model, which fixes "
                "them exactly (no observation noise); those components were ignored",
                ContradictionWarning,
            )
    series = counters["longest_rejected"].argmax()
    longest, last = counters["longest_rejected"][series], counters["rejected"][series]
    if rejections and longest >= REJECTION_RUN:
        run = f"{longest} observations in a row, up to {place(series, 'longest_ends')}"
        length, ends = longest, counters["longest_ends"][series]
    elif rejections and len(counters) == 1 and last >= _FINAL_RUN:
        run = f"the last {last} observations"
        length, ends = last, counters["time"][series]
    else:
        return
    sensor, contradicted = blame(series, length, ends) if blame else ("", False)
    if contradicted:
        cause = f"{sensor}, and this rule drops whole rows; use Switching, which judges each sensor"
    elif 0 < counters["first_kept"][series] <= ends:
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
    if sensor and not contradicted:
        cause += f". But {sensor}: if that is faulty, use Switching, which judges each sensor"
    warn(f"the filter rejected {run}; {cause}", RejectionWarning)
