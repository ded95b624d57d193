"""The Markov-switching model of a track: its constants, and its tables for one segment.

docs/methods/tracks.md states the model, and the equation numbers are those of that page.
Lengths are in metres, and time counts in usual steps, the median time between fixes.
"""

from typing import NamedTuple

import numpy as np

from kalmanlib._input.checks import Array

# The first state of the chain of motion. The others are the intensities of motion, in order.
REST = 0
# The kinds of fix. The first two are good; LEAP follows a jump of the position. A STALE fix repeats
# the last coordinates. The last two are displaced: as the last fix was, or anew. A run of those is
# a burst.
PLAIN, LEAP, STALE, SAME_OFFSET, NEW_OFFSET = range(KINDS := 5)
IS_GOOD = np.arange(KINDS) <= LEAP

# ---- The constants of the model. The manual has the same table. ----

# The least acceleration variance over the noise's variance: it smooths over some 50 fixes.
LEAST_INTENSITY = 1e-5
# In m²/s³: a change of speed of 10 m/s in a second. Only steps that are common can call for more.
MAX_INTENSITY = 100.0
# From one intensity to the next. A step's standard deviation then grows about threefold.
INTENSITY_RATIO = 10.0
# The prior probability that the motion is not drawn again in a usual step.
MOTION_STAYS = 0.9
# In usual steps: at the two ends of a gap of this length together, the motion is drawn afresh with
# a probability of about 1 - 1/e.
MOTION_MEMORY = 10.0
# The probability that the track resumes at any other place after a long outage.
RESUMES_ELSEWHERE = 0.2
# The standard deviation of the least offset over the noise's. A smaller one would pass for noise.
LEAST_OFFSET = 8.0
# From one size of offset to the next. Their mixture is then nearly log-uniform in the distance.
OFFSET_RATIO = 4.0
# The states of reception: the standard deviation of the extra error over the noise's, and its
# correlation time in seconds at rest. Reflections change slowly for a receiver that stands still.
RECEPTION = np.array([(0.0, 1.0), (3.0, 1.5), (7.0, 1.5), (18.0, 1.5), (7.0, 10.0)])
# In metres: the most that poor reception adds. Wider scatter is motion, or bad fixes.
MAX_RECEPTION_ERROR = 40.0
# The probabilities that reception changes to a given other state, and that it clears up.
RECEPTION_CHANGES, RECEPTION_CLEARS = 1e-4, 3e-4
# The prior probabilities of the next kind of fix, with a row for each kind.
KIND_TRANSITIONS = np.array(
    [
        [0.9898, 0.0001, 0.0001, 0.0, 0.01],
        [0.9898, 0.0001, 0.0001, 0.0, 0.01],
        [0.4899, 0.0001, 0.5, 0.0, 0.01],
        [0.4498, 0.0001, 0.0001, 0.5, 0.05],
        [0.3998, 0.0001, 0.0001, 0.3, 0.3],
    ]
)
# How many transitions from each state the priors of the two learned chains are worth.
MOTION_PRIOR_WEIGHT, KIND_PRIOR_WEIGHT = 10.0, 50.0

# ---- End of the table. ----

# The intensities and the first position's prior reach this many times as far as the longest step.
_REACH = 2.0
# The prior's standard deviation of the first velocity is the median speed of this many moves.
_FIRST_STEPS = 7
# The quantiles of the times between fixes that count as a short and as a long one.
_SHORT, _LONG = 0.1, 0.9


class Run(NamedTuple):
    """Fixes in order of time, with a row for each."""

    steps: Array
    """The time since the previous fix; 0 for the first."""
    points: Array
    variances: Array
    """The variance of the fix's noise over that of a usual fix."""
    repeats: Array
    """Whether it has the very coordinates of the previous fix."""
    allowed: Array
    """For each kind, whether the fix may be of it."""


class Model(NamedTuple):
    """The parameters for one segment, in the form that the kernels read."""

    noise: float
    """The standard deviation of a usual fix along each axis."""
    timing: float
    """The standard deviation of a time stamp's error."""
    wander: float
    """The variance of the position's random walk, over that of the acceleration."""
    usual_seconds: float
    reach: float
    initial_speed: float
    intensities: Array
    """The acceleration variance in each state of motion; 0 at rest."""
    offsets: Array
    """The standard deviation of each size of an offset or a leap."""
    reception: Array
    motion_transitions: Array
    motion_entries: Array
    """The probabilities with which the motion is drawn afresh."""
    reception_transitions: Array
    kind_transitions: Array
    first_kind_transitions: Array


def prior_model(run: Run, noise: float, usual_seconds: float) -> Model:
    """The model before it has learned from the run. `noise` sets the least intensity."""
    steps, lengths = run.steps[1:], np.hypot(*np.diff(run.points, axis=0).T)
    short, long = np.quantile(steps[steps > 0], [_SHORT, _LONG]) if steps.any() else (1.0, 1.0)
    reach = _REACH * max(lengths.max(), LEAST_OFFSET * noise)
    steps = np.maximum(steps, short)
    least = noise**2 * min(LEAST_INTENSITY, 1 / long**3)
    needed = (_REACH * lengths) ** 2 / steps**3
    # Times in another unit than seconds make the usual steps pass the physical limit.
    possible = max(MAX_INTENSITY * usual_seconds**3, np.quantile(needed, _LONG))
    most = max(min(needed.max(), possible), noise**2)
    intensities = np.r_[0, _ladder(least, most, INTENSITY_RATIO)]
    first_speeds = (
        (lengths / steps)[~run.repeats[1:]][:_FIRST_STEPS] if not run.repeats[1:].all() else [0.0]
    )
    model = Model(
        noise=noise,
        timing=0.0,
        wander=0.0,
        usual_seconds=usual_seconds,
        reach=reach,
        initial_speed=float(np.median(first_speeds)) + noise,
        intensities=intensities,
        offsets=np.empty(0),
        reception=RECEPTION,
        motion_transitions=np.empty((0, 0)),
        motion_entries=np.empty(0),
        reception_transitions=np.empty((0, 0)),
        kind_transitions=KIND_TRANSITIONS,
        first_kind_transitions=KIND_TRANSITIONS,
    )
    nothing_seen = np.zeros((len(intensities),) * 2), np.zeros((KINDS, KINDS))
    model = with_noise(with_counts(model, *nothing_seen), noise)
    # EM starts with leaps as likely as bursts, or it would learn to call all of them bursts.
    kinds = KIND_TRANSITIONS.copy()
    kinds[IS_GOOD, LEAP] = kinds[IS_GOOD, NEW_OFFSET]
    return model._replace(kind_transitions=kinds / kinds.sum(axis=1, keepdims=True))


def with_noise(model: Model, noise: float) -> Model:
    """The model with another noise, and the sizes and receptions that go with it."""
    offsets = _ladder(LEAST_OFFSET * noise, model.reach / _REACH, OFFSET_RATIO)
    # Beside so much noise, poor reception would make no difference.
    reception = RECEPTION if noise < MAX_RECEPTION_ERROR else RECEPTION[:1]
    changes = np.full((len(reception),) * 2, RECEPTION_CHANGES)
    changes[:, 0] = RECEPTION_CLEARS
    np.fill_diagonal(changes, 0)
    np.fill_diagonal(changes, 1 - changes.sum(axis=1))
    return model._replace(
        noise=float(noise), offsets=offsets, reception=reception, reception_transitions=changes
    )


def with_counts(model: Model, motion_counts: Array, kind_counts: Array) -> Model:
    """The model with the posterior means of its transition probabilities, given counts (T6)."""
    states = len(motion_counts)
    entries = motion_counts.sum(axis=0) - motion_counts.diagonal()
    # Half of the prior's changes are to rest, and the others to any intensity.
    prior_entries = np.r_[1, np.full(states - 1, 1 / (states - 1))] / 2
    entries = _posterior_mean(entries, prior_entries, MOTION_PRIOR_WEIGHT)
    occupancy = _posterior_mean(motion_counts.sum(axis=0), prior_entries, MOTION_PRIOR_WEIGHT)
    prior = MOTION_STAYS * np.eye(states) + (1 - MOTION_STAYS) * entries
    kinds = KIND_TRANSITIONS.copy()
    # How long a burst lasts is not learned: one wrong verdict would then make long bursts cheap.
    learned = [PLAIN, LEAP, STALE]
    # Nor does a single leap vouch for itself, since at either end it is the same as a bad fix.
    kind_counts = kind_counts.copy()
    kind_counts[:, LEAP] = np.maximum(kind_counts[:, LEAP] - 1, 0)
    kinds[learned] = _posterior_mean(kind_counts[learned], kinds[learned], KIND_PRIOR_WEIGHT)
    return model._replace(
        # A fresh draw may find the motion just changed, or long in its usual state.
        motion_entries=(entries + occupancy) / 2,
        motion_transitions=_posterior_mean(motion_counts, prior, MOTION_PRIOR_WEIGHT),
        kind_transitions=kinds,
    )


def motion_memory(steps: Array) -> Array:
    """(T4): the probability at each fix that the motion is not drawn afresh, as at a gap."""
    now, before = steps[2:], steps[1:-1]
    gaps = (now + before) / 2 / np.maximum(np.minimum(now, before), 1)
    return np.r_[0, 0, np.exp(-np.maximum(gaps - 1, 0) / MOTION_MEMORY)]


def resumption(steps: Array) -> Array:
    """The probability at each fix of a leap that only an outage before it allows.

    An outage is a step much longer than the one before. Equal long steps are sparse logging.
    """
    outages = steps[2:] / np.maximum(steps[1:-1], 1)
    return np.r_[
        0, 0, -RESUMES_ELSEWHERE * np.expm1(-(np.maximum(outages - 1, 0) ** 2) / MOTION_MEMORY**2)
    ]


def _posterior_mean(counts: Array, prior: Array, weight: float) -> Array:
    """Of multinomial probabilities along the last axis, under a Dirichlet prior."""
    return (counts + weight * prior) / (counts.sum(axis=-1, keepdims=True) + weight)


def _ladder(least: float, most: float, ratio: float) -> Array:
    """A geometric sequence from `least` to the first term that reaches `most`."""
    # Without the rounding, a rotation of the track could add a term where `most` is one.
    rungs = np.ceil(np.round(np.log(max(most / least, 1)) / np.log(ratio), 6))
    return least * ratio ** np.arange(rungs + 1)
