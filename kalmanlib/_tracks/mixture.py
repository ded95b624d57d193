"""Sum over the histories of a track's three Markov chains, with a Gaussian-sum filter.

At each fix, every component branches into the regimes that may follow. The heaviest branches are
corrected. Of those that agree, the first keeps its moments and takes the others' weight. The
branches form a lattice of histories, and a backward pass over it gives their probabilities.

A fix's verdict is whether its kind is good or bad. A handicap is a head start: a factor on the
weight of a rare kind of branch, which counts only in the choice of the heaviest.
"""

import math

import numpy as np

from kalmanlib._input.checks import Array
from kalmanlib._runtime.inlining import KERNEL_OPTIONS, inline
from kalmanlib._runtime.jit import tiered
from kalmanlib._tracks.kalman import (
    CORRECTION,
    OFFSET,
    POSITION,
    REGIME,
    STATES,
    VELOCITY,
    copy_moments,
    correct,
    drifts_on,
    leap_variance,
    motion_variances,
    offset_law,
    predict,
    start,
)
from kalmanlib._tracks.lattice import BRANCH, Beam, Lattice, Posterior, backward
from kalmanlib._tracks.model import (
    KINDS,
    LEAP,
    NEW_OFFSET,
    PLAIN,
    REST,
    SAME_OFFSET,
    STALE,
    Model,
    Run,
    motion_memory,
    resumption,
)

# Two components agree if their variances are within this ratio, and their means within this many
# standard deviations.
_VARIANCE_RATIO, _MEAN_DISTANCE = 2.0, 1.0
# At 0 the beam goes by weight alone; at 1 every reception and verdict has an equal claim to it.
_HANDICAP_POWER = 0.5
# A group that is less probable than this gets no greater handicap.
_LEAST_PROBABILITY = 1e-6
# A squared Mahalanobis distance is cut here, so that some branch always keeps a weight.
_FARTHEST = 1000.0
# The interpreter's time for one fix in all passes of a fit, and the compiler's for a kernel.
_SECONDS_A_FIX, _COMPILE_SECONDS = 0.5, 2.0

_COMPONENT = np.dtype(
    [("weight", "f8"), ("mean", "f8", STATES), ("cov", "f8", (STATES, STATES)), *REGIME.descr],
    align=True,
)


def infer(model: Model, run: Run, beam: Beam, draws: int = 0) -> Posterior:
    """Run the filter and the backward pass."""
    count, motions = len(run.steps), len(model.intensities)
    branches = np.empty(count * beam.branches, BRANCH)
    lattice = Lattice(
        branches=branches,
        starts=np.zeros(count + 1, np.int64),
        memory=motion_memory(run.steps),
        resumption=resumption(run.steps),
        cases=_cases(model),
        beam=beam,
        handicaps=np.empty(len(model.reception)),
        verdict_handicaps=np.empty(2),
    )
    components = np.zeros((2, beam.branches + 1), _COMPONENT)
    seconds = count * _SECONDS_A_FIX
    loglik = _forward.choose(seconds)(model, run, lattice, components, np.zeros(2, CORRECTION))
    posterior = Posterior(
        loglik=loglik,
        kinds=np.zeros((count, KINDS)),
        motion_counts=np.zeros((motions, motions)),
        kind_counts=np.zeros((KINDS, KINDS)),
        histories=np.zeros((draws, count), REGIME),
    )
    weights = np.zeros((2, beam.branches))
    backward.choose(seconds)(lattice, posterior, weights, np.zeros(draws, np.int64))
    return posterior


def _cases(model: Model) -> Array:
    """A plain fix may have any reception, and the other kinds keep the last."""
    plain = [(0, reception, PLAIN, 0) for reception in range(len(model.reception))]
    sizes = range(len(model.offsets))
    sized = [(0, 0, kind, size) for kind in (NEW_OFFSET, LEAP) for size in sizes]
    return np.array([*plain, (0, 0, STALE, 0), (0, 0, SAME_OFFSET, 0), *sized], REGIME)


@tiered(_COMPILE_SECONDS, **KERNEL_OPTIONS)
def _forward(
    model: Model, run: Run, lattice: Lattice, components: Array, corrections: Array
) -> float:
    """Fill the lattice, and return the log-likelihood, which lacks the pruned branches' share.

    A branch's weight is left as its share of its child's; at the last fix, as its share of all.
    """
    first = components[0, 0]
    first["weight"] = 1.0  # its states are all 0: at rest, with clear reception and a plain fix
    x, y = run.points[0, 0], run.points[0, 1]
    start(first["mean"], first["cov"], x, y, model.reach, model.initial_speed)
    loglik, parent_count = 0.0, 1
    for t in range(len(run.steps)):
        parents, children = components[t % 2], components[1 - t % 2]
        branches = lattice.branches[lattice.starts[t] :]
        _set_handicaps(model, parents, parent_count, lattice)
        branch_count = _branch(model, run, t, lattice, parents, parent_count)
        lattice.starts[t + 1] = lattice.starts[t] + branch_count
        total, child_count = 0.0, 0
        for k in range(branch_count):
            branch = branches[k]
            branch["weight"] /= lattice.handicaps[branch["reception"]]
            branch["weight"] /= lattice.verdict_handicaps[_verdict(branch["last_kind"])]
            _follow(model, run, t, parents, branches, k, children, child_count, corrections)
            child = _merge(children, child_count)
            branch["child"] = child
            child_count = max(child_count, child + 1)
            total += branch["weight"]
        for k in range(branch_count):
            branch = branches[k]
            is_last = t == len(run.steps) - 1
            branch["weight"] /= total if is_last else children[branch["child"]]["weight"]
        for k in range(child_count):
            children[k]["weight"] /= total
        loglik += math.log(total)
        parent_count = child_count
    return loglik


@inline
def _verdict(kind: int) -> int:
    """The index of a kind in `verdict_handicaps`."""
    return 0 if kind <= LEAP else 1


@inline
def _set_handicaps(model: Model, parents: Array, count: int, lattice: Lattice) -> None:
    """Favour the improbable receptions and verdicts, whose evidence takes time to build up.

    The many variants of the probable one would otherwise fill the beam.
    """
    for verdict in range(2):
        probability = _LEAST_PROBABILITY
        for index in range(count):
            if _verdict(parents[index]["kind"]) == verdict:
                probability += parents[index]["weight"]
        lattice.verdict_handicaps[verdict] = probability**-_HANDICAP_POWER
    for reception in range(len(lattice.handicaps)):
        probability = _LEAST_PROBABILITY
        for index in range(count):
            parent = parents[index]
            change = model.reception_transitions[parent["reception"], reception]
            probability += parent["weight"] * change
        lattice.handicaps[reception] = probability**-_HANDICAP_POWER


@inline
def _branch(model: Model, run: Run, t: int, lattice: Lattice, parents: Array, count: int) -> int:
    """Put the heaviest branches of fix t into `branches` in order of weight, and count them.

    The weight (T5) needs only the innovation and its 2 x 2 covariance, so nothing is corrected yet.
    """
    step, variance = run.steps[t], model.noise**2 * run.variances[t]
    receptions, timing = len(model.reception), model.timing**2
    # Only a fix that repeats the last may be stale, and then it is certain to. For the other kinds
    # its probability is the density times this area, so that it is 1 for an object exactly there.
    area = 2 * math.pi * variance if run.repeats[t] else 1.0
    branches, memory, beam = lattice.branches[lattice.starts[t] :], lattice.memory[t], lattice.beam
    # The first fix keeps the prior, since it can be bad however good the later ones are.
    kind_transitions = model.kind_transitions if t > 0 else model.first_kind_transitions
    found, least = 0, 0.0
    mean, cov = parents[-1]["mean"], parents[-1]["cov"]  # a spare component, as scratch space
    for index in range(count):
        parent = parents[index]
        last_kind, last_reception = parent["kind"], parent["reception"]
        inherited = parent["weight"] * lattice.verdict_handicaps[_verdict(last_kind)]
        # No reception and kind multiply the weight by more than this.
        most = lattice.handicaps[parent["reception"]]
        for reception in range(receptions):
            change = model.reception_transitions[parent["reception"], reception]
            most = max(most, change * lattice.handicaps[reception])
        for motion in range(len(model.intensities)):
            if motion <= REST + 1:
                # The intensities differ only in the variances that they add.
                copy_moments(mean, cov, parent["mean"], parent["cov"])
                predict(mean, cov, step, motion != REST, (0.0, 0.0, 0.0), 1.0, 0.0)
            of_position, _, of_velocity = motion_variances(model, motion, step, 0.0)
            vx, vy = mean[VELOCITY], mean[VELOCITY + 1]
            unsure = (cov[VELOCITY, VELOCITY] + cov[VELOCITY + 1, VELOCITY + 1]) / 2
            common = of_position + timing * max(unsure + of_velocity, 0.0)
            moved = inherited * (
                memory * model.motion_transitions[parent["motion"], motion]
                + (1 - memory) * model.motion_entries[motion]
            )
            if t == 0:
                # No step leads to the first fix. Any intensity leaves the prior as it is.
                moved = inherited if motion == REST + 1 else 0.0
            if not run.repeats[t] and moved * most < least * 2 * math.pi * (common + variance):
                continue
            for case in range(len(lattice.cases)):
                kind, size = lattice.cases[case]["kind"], lattice.cases[case]["size"]
                if not run.allowed[t, kind]:
                    continue
                chance = (1 - lattice.resumption[t]) * kind_transitions[last_kind, kind]
                if kind == LEAP:  # At rest, its tiny usual share goes to no other kind.
                    chance = lattice.resumption[t] + (0.0 if motion == REST else chance)
                weight, reception = moved * chance, last_reception
                if kind == PLAIN:
                    reception = lattice.cases[case]["reception"]
                    weight *= model.reception_transitions[last_reception, reception]
                elif kind in (LEAP, NEW_OFFSET):
                    weight /= len(model.offsets)
                weight *= lattice.handicaps[reception]
                if kind != STALE:
                    continues = t > 0 and drifts_on(
                        parent["reception"], last_kind, reception, motion
                    )
                    kept, added = offset_law(
                        model, step, variance, reception, kind, size, continues
                    )
                    added += common + variance + leap_variance(model, kind, size)
                    # The density is at most that of the added variance at its centre.
                    if weight * area <= least * 2 * math.pi * added:
                        continue
                    weight *= area * _density(
                        run.points[t, 0] - mean[POSITION] - kept * mean[OFFSET],
                        run.points[t, 1] - mean[POSITION + 1] - kept * mean[OFFSET + 1],
                        _measured_cov(cov, kept, 0, 0) + timing * vx * vx,
                        _measured_cov(cov, kept, 0, 1) + timing * vx * vy,
                        _measured_cov(cov, kept, 1, 1) + timing * vy * vy,
                        added,
                    )
                if not weight > least:
                    continue
                slot = min(found, beam.branches - 1)
                while slot > 0 and branches[slot - 1]["weight"] < weight:
                    branches[slot] = branches[slot - 1]
                    slot -= 1
                branch = branches[slot]
                branch["weight"], branch["parent"] = weight, index
                branch["motion"], branch["reception"], branch["kind"] = motion, reception, kind
                branch["size"] = size
                branch["last_motion"], branch["last_kind"] = parent["motion"], last_kind
                found = min(found + 1, beam.branches)
                least = beam.share * branches[0]["weight"]
                while branches[found - 1]["weight"] < least:
                    found -= 1
                if found == beam.branches:
                    least = branches[found - 1]["weight"]
    return found


@inline
def _measured_cov(cov: Array, kept: float, i: int, j: int) -> float:
    """The covariance of position + `kept` times the offset, between two axes."""
    crossed = cov[POSITION + i, OFFSET + j] + cov[OFFSET + i, POSITION + j]
    return cov[POSITION + i, POSITION + j] + kept * (crossed + kept * cov[OFFSET + i, OFFSET + j])


@inline
def _density(x: float, y: float, xx: float, xy: float, yy: float, added: float) -> float:
    """The normal density at (x, y), whose covariance is [[xx, xy], [xy, yy]] + `added` I."""
    xx, yy = max(xx, 0.0) + added, max(yy, 0.0) + added
    slope = xy / xx
    conditional = max(yy - slope * xy, added)
    distance = x**2 / xx + (y - slope * x) ** 2 / conditional
    return math.exp(-min(distance, _FARTHEST) / 2) / (2 * math.pi * math.sqrt(xx * conditional))


@inline
def _follow(
    model: Model,
    run: Run,
    t: int,
    parents: Array,
    branches: Array,
    k: int,
    children: Array,
    slot: int,
    corrections: Array,
) -> None:
    """Take the Kalman step of branch k, into ``children[slot]``."""
    branch, child = branches[k], children[slot]
    parent, motion = parents[branch["parent"]], branch["motion"]
    reception, kind, size = branch["reception"], branch["kind"], branch["size"]
    step, variance = run.steps[t], model.noise**2 * run.variances[t]
    continues = t > 0 and drifts_on(parent["reception"], parent["kind"], reception, motion)
    kept, added = offset_law(model, step, variance, reception, kind, size, continues)
    mean, cov = child["mean"], child["cov"]
    copy_moments(mean, cov, parent["mean"], parent["cov"])
    variances = motion_variances(model, motion, step, leap_variance(model, kind, size))
    predict(mean, cov, step, motion != REST, variances, kept, added)
    if kind != STALE:
        correct(mean, cov, run.points[t, 0], run.points[t, 1], variance, model.timing, corrections)
    child["weight"], child["motion"], child["reception"] = branch["weight"], motion, reception
    child["kind"] = kind


@inline
def _merge(children: Array, last: int) -> int:
    """Give the weight of ``children[last]`` to an earlier one that agrees with it, if any.

    Returns the index of the component that now holds that weight.
    """
    new = children[last]
    for index in range(last):
        old = children[index]
        if (
            old["motion"] == new["motion"]
            and old["reception"] == new["reception"]
            and old["kind"] == new["kind"]
            and _agree(old["mean"], old["cov"], new["mean"], new["cov"])
        ):
            old["weight"] += new["weight"]
            return index
    return last


@inline
def _agree(mean: Array, cov: Array, other_mean: Array, other_cov: Array) -> bool:
    """Whether two components are close in position and in velocity."""
    for i in (POSITION, VELOCITY):
        one, other = cov[i, i] + cov[i + 1, i + 1], other_cov[i, i] + other_cov[i + 1, i + 1]
        apart = (mean[i] - other_mean[i]) ** 2 + (mean[i + 1] - other_mean[i + 1]) ** 2
        if max(one, other) > _VARIANCE_RATIO * min(one, other):
            return False
        if apart > _MEAN_DISTANCE**2 * one / 2:
            return False
    return True
