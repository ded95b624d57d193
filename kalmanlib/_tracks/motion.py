"""Clean one segment in a plane: fit the model, judge the fixes, and estimate the positions."""

from typing import NamedTuple

import numpy as np

from kalmanlib._input.checks import Array
from kalmanlib._tracks.fitting import fit
from kalmanlib._tracks.kalman import DRIFT, smooth
from kalmanlib._tracks.lattice import NARROW, WIDE
from kalmanlib._tracks.mixture import infer
from kalmanlib._tracks.model import (
    IS_GOOD,
    KINDS,
    LEAP,
    MAX_RECEPTION_ERROR,
    RESUMES_ELSEWHERE,
    SAME_OFFSET,
    STALE,
    Model,
    Run,
    resumption,
)

# A fix is rejected from the second probability of being bad. From the first, it is undecided.
_DOUBTFUL, _CERTAIN = 0.5, 0.8
# A burst of this many fixes or more is weighed again, together with so many fixes on each side.
_LONG_BURST, _CONTEXT = 6, 15
# If more than this share of a segment would be rejected, the model does not describe it.
MAX_REJECTED_SHARE = 0.25
# In its standard deviations: the farthest that a fix which is kept may be moved.
MAX_MOVE = 4.0
# The estimates are the mean over this many histories.
_DRAWS = 12
# A row without a good fix lies within this share of the chord between its neighbours from that
# chord. A right-angled corner needs a half.
_MAX_BULGE = 0.5
# Fixes without times are taken to be this many seconds apart, which rules out hardly any motion.
_UNTIMED_SECONDS = 60.0
# A stated accuracy counts within these multiples of the usual one.
_SPREAD_LIMITS = 0.1, 1e4


class Motion(NamedTuple):
    """The arrays have a row for each fix. `sd` is that of the position along an axis."""

    points: Array
    speed: Array
    sd: Array
    bad: Array
    undecided: Array
    noise: float
    stale: int
    leaps: int


def follow(
    seconds: Array,
    points: Array,
    spreads: Array,
    repeats: Array,
    limits: tuple[float, float],
    is_timed: bool,
) -> Motion | None:
    """Clean one segment, whose times do not decrease and whose first and last rows have fixes.

    A usual fix's noise is within `limits`, and `spreads` are multiples of each one's. `repeats`
    marks those with the very coordinates of the last. None, if the model would reject too many.
    """
    seen = ~np.isnan(points[:, 0])
    steps = np.diff(seconds[seen])
    usual = float(np.median(steps[steps > 0])) if steps.any() else 1.0
    times, origin = (seconds - seconds[0]) / usual, np.median(points[seen], axis=0)
    points = points - origin
    every_row = _as_run(times, points, spreads, repeats)
    run = Run(*(values[seen] for values in every_row))
    run = run._replace(steps=np.diff(times[seen], prepend=0))
    model = fit(run, usual if is_timed else _UNTIMED_SECONDS, limits)

    probabilities = np.zeros((len(times), KINDS))
    probabilities[seen] = _kind_probabilities(model, run)
    displaced = probabilities[:, SAME_OFFSET:].sum(axis=1)
    wrong = probabilities[:, STALE] + displaced
    bad = wrong >= _CERTAIN
    stale = bad & (probabilities[:, STALE] > displaced)
    if (bad & ~stale).sum() > MAX_REJECTED_SHARE * (seen & ~stale).sum():
        return None

    judged = run._replace(allowed=run.allowed & np.where(bad[seen, None], ~IS_GOOD, IS_GOOD))
    histories = infer(model, judged, NARROW, _DRAWS).histories
    cleaned, velocity, variance, noise = _averaged(model, every_row, histories, seen)
    moves = np.hypot(*(cleaned - points).T)
    far = moves > MAX_MOVE * noise
    # A stale fix that the object has not yet left behind is as good as any.
    bad &= far | ~stale
    kept = seen & ~bad
    undecided = (wrong >= _DOUBTFUL) & (wrong < _CERTAIN)
    # The share of its move that each fix gives back.
    returned = np.zeros(len(times))
    returned[kept & far] = 1 - MAX_MOVE * noise[kept & far] / moves[kept & far]
    returned[undecided] = 1
    cleaned[kept] += returned[kept, None] * (points - cleaned)[kept]
    variance[kept] += (returned * moves)[kept] ** 2 / 2
    cleaned, variance = _bridged(times, cleaned, variance, kept)
    # A leap over an outage is no surprise.
    leaps = (probabilities[seen, LEAP] >= _DOUBTFUL) & (
        resumption(run.steps) < RESUMES_ELSEWHERE / 2
    )
    return Motion(
        points=cleaned + origin,
        speed=np.hypot(*velocity.T) / (usual if is_timed else np.nan),
        sd=np.sqrt(variance),
        bad=bad,
        undecided=undecided,
        noise=model.noise,
        stale=int((stale & bad).sum()),
        leaps=int(leaps.sum()),
    )


def _kind_probabilities(model: Model, run: Run) -> Array:
    """Those of each fix, once the long bursts that are better explained as good are ruled out.

    A filter that has pruned the start of a move rejects all that follows, and cannot find back.
    """
    kinds = infer(model, run, WIDE).kinds
    is_displaced = kinds[:, SAME_OFFSET:].sum(axis=1) >= _DOUBTFUL
    edges = np.flatnonzero(np.diff(is_displaced, prepend=False, append=False))
    mistaken = [
        slice(first, stop)
        for first, stop in edges.reshape(-1, 2)
        if stop - first >= _LONG_BURST and _log_odds_of_good(model, run, first, stop) > 0
    ]
    if not mistaken:
        return kinds
    allowed = run.allowed.copy()
    for rows in mistaken:
        allowed[rows, SAME_OFFSET:] = False
    return infer(model, run._replace(allowed=allowed), WIDE).kinds


def _log_odds_of_good(model: Model, run: Run, first: int, stop: int) -> float:
    """That none of these fixes is displaced, against that none is good, given their neighbours."""
    start = max(first - _CONTEXT, 0)
    part = Run(*(values[start : stop + _CONTEXT] for values in run))
    part = part._replace(steps=np.r_[0, part.steps[1:]])
    as_good, as_bad = part.allowed.copy(), part.allowed.copy()
    as_good[first - start : stop - start, SAME_OFFSET:] = False
    as_bad[first - start : stop - start, IS_GOOD] = False
    good, bad = (infer(model, part._replace(allowed=each), WIDE) for each in (as_good, as_bad))
    return good.loglik - bad.loglik


def _as_run(times: Array, points: Array, spreads: Array, repeats: Array) -> Run:
    stated = spreads > 0
    usual = np.median(spreads[stated]) if stated.any() else 1
    variances = np.where(stated, spreads / usual, 1).clip(*_SPREAD_LIMITS) ** 2
    allowed = np.ones((len(times), KINDS), bool)
    allowed[:, STALE] = repeats
    return Run(np.diff(times, prepend=0), np.ascontiguousarray(points), variances, repeats, allowed)


def _averaged(
    model: Model, run: Run, histories: Array, seen: Array
) -> tuple[Array, Array, Array, Array]:
    """Means over the histories: position, velocity, variance of the position, sd of the fix.

    The histories cover the rows that are `seen`. Another row moves as the next of those does.
    """
    following = np.cumsum(seen) - seen
    position, velocity = np.zeros((2, len(seen), 2))
    variance, noise = np.zeros((2, len(seen)))
    white = model.noise**2 * run.variances
    for count, history in enumerate(histories, 1):
        history = history[following]
        history["kind"][~seen] = STALE
        estimates = smooth(model, run, history)
        # Welford's update, since the positions are large beside their spread.
        change = estimates["position"] - position
        position += change / count
        variance += estimates["variance"] + np.sum(change**2, axis=1) * (count - 1) / count / 2
        velocity += estimates["velocity"]
        extra = white * model.reception[history["reception"], DRIFT] ** 2
        noise += white + np.minimum(extra, MAX_RECEPTION_ERROR**2)
    draws = len(histories)
    return position, velocity / draws, variance / draws, np.sqrt(noise / draws)


def _bridged(times: Array, points: Array, variance: Array, kept: Array) -> tuple[Array, Array]:
    """Hold the rows that were not `kept` near the chord between their neighbours that were.

    Over a long gap the smoother's curve swings far out, and beyond the last fix it runs on.
    """
    rows, anchors = np.flatnonzero(~kept), np.flatnonzero(kept)
    after = np.searchsorted(anchors, rows)
    before, after = anchors[np.maximum(after - 1, 0)], anchors[np.minimum(after, len(anchors) - 1)]
    span, chord = times[after] - times[before], points[after] - points[before]
    share = np.divide(times[rows] - times[before], span, out=np.zeros(len(rows)), where=span > 0)
    bulge = points[rows] - points[before] - share[:, None] * chord
    length, most = np.hypot(*bulge.T), _MAX_BULGE * np.hypot(*chord.T)
    excess = np.maximum(length - most, 0)
    points, variance = points.copy(), variance.copy()
    points[rows] -= bulge * (excess / np.where(length > 0, length, 1))[:, None]
    least = variance[before] + share * (variance[after] - variance[before])
    variance[rows] = np.maximum(variance[rows] + excess**2 / 2, least)
    return points, variance
