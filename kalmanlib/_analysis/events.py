"""Give each row one verdict from the smoother's probabilities, and measure what was found.

The signal and the sizes both come from one Gaussian smoother that is told the verdicts. So the
sizes of any run of shifts add up to the change of the signal.
"""

import itertools
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from kalmanlib._errors import RejectionWarning, silenced
from kalmanlib._estimation.data import Data
from kalmanlib._estimation.scales import local_scale
from kalmanlib._input.checks import Array
from kalmanlib._linear.model import LinearModel, with_arrays
from kalmanlib._linear.results import SmoothResult
from kalmanlib._linear.rules.kalman import Kalman

# The date of a small shift is uncertain, so this many rows on each side count towards it.
_NEAR = 5
# An event is this many deviations of the surprises around it away from no event.
_STANDS_OUT = {"outlier": 3.0, "shift": 4.0}
_AROUND = 101
# A jump is undone if less than this share of it is left.
_LEFT = 0.25
# The last rows are undecided unless the probability of a shift is beyond these.
_OPEN_ROWS, _RULED_OUT, _CERTAIN = 3, 0.001, 0.95


class Jump(NamedTuple):
    """On the model's scale, how far the level and the slope move at a row, with their variances."""

    row: int
    probability: float
    level: float = 0.0
    level_variance: float = 0.0
    slope: float = 0.0
    slope_variance: float = 0.0
    steps: bool = True
    turns: bool = False


class OpenEnd(NamedTuple):
    """From `row` on, the series is off its course: by a shift with this probability."""

    row: int
    probability: float


class Verdicts(NamedTuple):
    """By the rows of the timeline."""

    jumps: list[Jump]
    outliers: dict[int, float]
    """Each with its probability."""
    open_end: OpenEnd | None
    given: SmoothResult
    """The smoother that knows all this."""
    loglik: float

    @property
    def aside(self) -> Array:
        """The rows that say nothing of the signal."""
        length = len(self.given.mean)
        return np.array([*self.outliers, *range((self.open_end or [length])[0], length)], int)

    @property
    def steps(self) -> tuple[int, ...]:
        """The rows at which the level jumps."""
        return tuple(jump.row for jump in self.jumps if jump.steps)

    @property
    def turns(self) -> tuple[int, ...]:
        """The rows at which the slope does."""
        return tuple(jump.row for jump in self.jumps if jump.turns)


def find_events(
    rule: Any, model: LinearModel, data: Data, trend: bool, doubt: Array, floor: Array | float
) -> Verdicts:
    """`doubt` is the variance that each row has besides the model's, and `floor` its rounding."""
    if np.any(doubt):
        wider = _changed(model, obs_cov=model._system.obs_cov + doubt[:, None, None])
    with silenced(RejectionWarning):
        filtered = rule.filter(wider if np.any(doubt) else model, data.rows)
    return verdicts_of(rule._smoothed(filtered), model, data, trend, floor)


def verdicts_of(
    result: SmoothResult, model: LinearModel, data: Data, trend: bool, floor: Array | float = 0.0
) -> Verdicts:
    """What `Switching` finds more likely than not, and what then stands out."""
    seen, wild = np.flatnonzero(data.seen), np.nan_to_num(result.outlier_probability)
    smoother = _Given(result, model, data, trend, floor)
    likely = _gathered(result, seen)
    # A slope takes a few rows to show, so of close jumps only the last can have changed it.
    has_room = np.diff(np.searchsorted(seen, list(likely)), append=len(seen) + 1) > 2
    jumps = [
        Jump(row, likely[row], turns=bool(trend and room))
        for row, room in zip(likely, has_room, strict=True)
    ]
    end = _open_end(result, data.observed[:, 0], seen, jumps)
    stop = end.row if end else len(wild)
    jumps = [jump for jump in jumps if jump.row < stop]
    outliers = {row: float(wild[row]) for row in np.flatnonzero(wild[:stop] > 0.5).tolist()}
    found = smoother.told(jumps, outliers, end)
    if bursts := _returns(found.jumps, seen):
        outliers |= bursts
        found = smoother.told([jump for jump in jumps if jump.row not in bursts], outliers, end)

    centre, cov = found.given._signal()
    off = data.rows[:, 0] - centre[:, 0]
    surprises = found.given.filtered._standardised_innovations()[:, 0]
    known = np.flatnonzero(~np.isnan(found.given.filtered.innovation[:, 0]))
    local = np.interp(range(len(off)), known, local_scale(surprises[known], _AROUND)).clip(1)
    spread = np.sqrt(cov[:, 0, 0] + result.model._system.obs_cov[:, 0, 0])
    with np.errstate(over="ignore"):
        is_far = np.abs(off) > _STANDS_OUT["outlier"] * local * spread
    is_far &= ~_usual_counts(data, centre[:, 0], spread)
    if not data.log and np.nanmin(data.rows) >= 0:  # Its signal is shown as 0 where it is less.
        is_far &= (data.rows[:, 0] > 0) | (centre[:, 0] > 0)
    if end:
        last = seen[seen >= end.row]
        together = abs(off[last].mean()) * len(last) ** 0.5 / (local * spread)[end.row]
        end = (
            end
            if is_far[last].any() or (len(last) > 1 and together > _STANDS_OUT["outlier"])
            else None
        )
    outliers = {row: chance for row, chance in outliers.items() if is_far[row]}
    # A shift in the last rows was certain, or it would be undecided, and has had no time to show.
    local[seen[-_OPEN_ROWS] :] *= _STANDS_OUT["outlier"] / _STANDS_OUT["shift"]
    jumps = [kept for jump in found.jumps if (kept := smoother.sifted(jump, local[jump.row]))]
    # A value that lies on the way to a new level is a part of the shift.
    for jump in jumps[:]:
        at = int(np.searchsorted(seen, jump.row)) - 1
        while jump.steps and (row := int(seen[at])) in outliers and 0 < off[row] / jump.level < 1:
            jumps.append(Jump(row, min(outliers.pop(row), jump.probability)))
            at -= 1
    return smoother.told(sorted(jumps), outliers, end)


def _gathered(result: SmoothResult, seen: Array) -> dict[int, float]:
    """Each likely row gathers its neighbours' probabilities, up to those of one jump."""
    left, wild = result.jump_probability[seen], result.outlier_probability[seen]
    likely, found = np.flatnonzero(left > 0.05), {}
    for at in likely[np.argsort(-left[likely], kind="stable")]:
        window = np.arange(max(at - _NEAR, 0), min(at + _NEAR + 1, len(left)))
        window = window[np.argsort(np.abs(window - at), kind="stable")]
        taken = np.diff(np.minimum(np.cumsum(left[window]), 1), prepend=0)
        if taken[0] > 0.05 and taken.sum() > 0.5:
            left[window] -= taken
            # It is dated by the first row that shows it. One into the first only mends the start.
            shows = at + np.argmin(wild[at : at + 100] > 0.5)
            if (wild[:shows] <= 0.5).any():
                found[int(seen[shows])] = float(taken.sum())
    return dict(sorted(found.items()))


def _returns(jumps: list[Jump], seen: Array) -> dict[int, float]:
    """The rows between a jump and one that soon undoes it, which are a burst of outliers."""
    found: dict[int, float] = {}
    for there, back in itertools.pairwise(jumps):
        first, stop = np.searchsorted(seen, [there.row, back.row])
        is_undone = abs(there.level + back.level) < _LEFT * abs(there.level)
        if is_undone and stop - first <= _NEAR:
            chance = min(there.probability, back.probability)
            found |= dict.fromkeys(seen[first:stop].tolist(), chance)
    return found


def _open_end(result: SmoothResult, y: Array, seen: Array, jumps: list[Jump]) -> OpenEnd | None:
    """The last rows, if they are surprising and could still be outliers or a shift."""
    last = seen[-_OPEN_ROWS:]
    recent = [jump for jump in jumps if jump.row >= last[0] and jump.probability < _CERTAIN]
    if recent and recent[0].row < last[-1]:
        return OpenEnd(*recent[0][:2])
    if jumps and jumps[-1].row == last[-1]:
        # Only the rates speak for it, and they were fitted to few events: use Laplace's rule.
        usual = len(jumps) / (len(jumps) + np.count_nonzero(result.outlier_probability > 0.5) + 1)
        return OpenEnd(jumps[-1].row, min(jumps[-1].probability, float(usual), _CERTAIN))
    is_off = (result.outlier_probability + result.jump_probability)[last] > 0.5
    count = int(np.cumprod(is_off[::-1]).sum())
    if not count or any(jump.row >= last[-count] for jump in jumps):
        return None
    chance = float(result.jump_probability[last[-count:]].sum())
    # Beside a faint noise any jump looks too large, but one within the values' magnitude is not.
    is_open = chance > _RULED_OUT or abs(y[last[-1]]) < 10 * np.median(np.abs(y[seen]))
    return OpenEnd(int(last[-count]), min(chance, _CERTAIN)) if is_open else None


def _usual_counts(data: Data, centre: Array, spread: Array) -> Array:
    """The rows that a Poisson count reaches in one series of 20, if the values are such counts."""
    y = data.observed[:, 0]
    counts = y[data.seen]
    mean = np.exp(centre) if data.log else np.maximum(centre, 0.05)
    variance = (spread * (mean if data.log else 1)) ** 2
    if counts.min() < 0 or (counts % 1).any() or np.median(variance / mean) < 0.4:
        return np.zeros(len(y), bool)
    tail = special.gammainc(np.nan_to_num(y).clip(1), mean + spread / 4)
    return (y > mean) & (tail > 0.05 / len(counts))


def _changed(model: LinearModel, **arrays: Array) -> LinearModel:
    own = {key: part[0] if len(part) == 1 else part for key, part in arrays.items()}
    return with_arrays(model, own)


class _Given:
    """The Kalman smoother of a series whose events are known."""

    def __init__(
        self, result: SmoothResult, model: LinearModel, data: Data, trend: bool, floor: Any
    ) -> None:
        self._result, self._model, self._data, self._trend = result, model, data, trend
        length, n = result.mean.shape
        self._transition = np.broadcast_to(model._system.transition, (length, n, n))
        self._noise = np.broadcast_to(model._system.state_cov, (length, n, n))
        # Where the noise is only rounding, it does not average out: a drift shows as a step.
        is_coarse = model._system.obs_cov[:, 0, 0] < 1.1 * np.square(floor)
        self._rounding = np.broadcast_to(is_coarse * np.square(floor) / 3, length)
        before = np.vstack([model.initial_mean, result.mean[:-1]])
        moves = result.mean - (self._transition @ before[..., None])[..., 0]
        self._moves = moves[:, : 1 + trend] ** 2
        self._misses = np.nan_to_num(data.rows - result._signal()[0]).clip(-1e150, 1e150)[:, 0] ** 2
        self._last: tuple[Any, Verdicts] | None = None

    def told(self, jumps: list[Jump], outliers: dict[int, float], end: OpenEnd | None) -> Verdicts:
        """What `Switching` suspected besides gets a part of its freedom."""
        key = [(jump.row, jump.steps, jump.turns) for jump in jumps], outliers, end
        if self._last and self._last[0] == key:
            return self._last[1]
        result, noise, k = self._result, self._noise.copy(), 1 + self._trend
        chances = np.nan_to_num(result.jump_probability)
        suspected = chances > 0.2
        for jump in jumps:
            near = slice(max(jump.row - _NEAR, 0), jump.row + _NEAR + 1)
            suspected[near] &= chances[near] > 0.7
        suspected[list(outliers)] = suspected[end.row if end else len(noise) :] = False
        noise[:, range(k), range(k)] += 4 * self._moves * suspected[:, None]
        readings = np.broadcast_to(self._model._system.obs_cov[:, 0, 0], len(noise))
        for row, *_, steps, turns in jumps:
            near = slice(max(row - _NEAR, 0), row + _NEAR + 1)
            wait = self._transition[row, 0, 1] if self._trend else 0.0
            moves = self._moves[near].sum(axis=0)
            vague = 1e3 * (moves[0] + moves[-1] * wait**2 + readings[row] + noise[row, 0, 0])
            noise[row, 0, 0] += vague * steps
            if turns and wait:
                noise[row, :2, :2] += vague * np.outer([1, 1 / wait], [1, 1 / wait])
        y, wild = self._data.rows.copy(), np.nan_to_num(result.outlier_probability)
        y[list(outliers)] = y[end.row if end else len(y) :] = np.nan
        wild[[jump.row for jump in jumps]] = 0
        readings = readings + wild * self._misses * (wild > 0.2)
        model = _changed(self._model, state_cov=noise, obs_cov=readings[:, None, None])
        given = Kalman().smooth(model, y)
        measured = [self._measured(jump, given) for jump in jumps]
        self._last = key, Verdicts(measured, outliers, end, given, result.filtered.loglik)
        return self._last[1]

    def _measured(self, jump: Jump, given: SmoothResult) -> Jump:
        """The state's move beyond its transition, from the smoother's covariance of two rows."""
        row, filtered = jump.row, given.filtered
        carry, predicted = self._transition[row], filtered.predicted_cov[row]
        sizes = np.sqrt(predicted.diagonal()).clip(1e-150)
        scales = np.outer(sizes, sizes)
        inverse = np.linalg.pinv(predicted / scales, hermitian=True) / scales
        shared = carry @ filtered.cov[row - 1] @ carry.T @ inverse @ given.cov[row]
        cov = given.cov[row] + carry @ given.cov[row - 1] @ carry.T - shared - shared.T
        move, k = given.mean[row] - carry @ given.mean[row - 1], int(self._trend)
        variances = cov.diagonal().clip(0)
        return jump._replace(
            level=float(move[0]),
            level_variance=float(variances[0]),
            slope=float(move[k] * k),
            slope_variance=float(variances[k] * k),
        )

    def sifted(self, jump: Jump, local: float) -> Jump | None:
        """Keep the step and the turn as far as they stand out from the states' ordinary moves."""
        ordinary, k = self._noise[jump.row].diagonal(), int(self._trend)
        step = jump.level - jump.slope * self._transition[jump.row, 0, k]
        scores = [
            abs(step)
            / (jump.level_variance + ordinary[0] + self._rounding[jump.row] + 1e-300) ** 0.5,
            abs(jump.slope) / (jump.slope_variance + ordinary[k] + 1e-300) ** 0.5,
        ]
        steps, turns = (score > _STANDS_OUT["shift"] * local for score in scores)
        return jump._replace(steps=bool(steps), turns=bool(turns)) if steps or turns else None


class Shift(tuple):  # type: ignore[type-arg]
    """Older pickles hold these among their cached findings, which are now found anew."""

    def __new__(cls, *values: Any) -> "Shift":
        return super().__new__(cls, values)


class Findings(Shift):
    """Likewise."""
