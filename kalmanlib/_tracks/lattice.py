"""The lattice of histories that the Gaussian-sum filter leaves, and the backward pass over it."""

import math
from typing import NamedTuple

import numpy as np

from kalmanlib._input.checks import Array
from kalmanlib._runtime.inlining import KERNEL_OPTIONS
from kalmanlib._runtime.jit import tiered
from kalmanlib._tracks.kalman import REGIME
from kalmanlib._tracks.model import RESUMES_ELSEWHERE

# Multiples of this are spread evenly over (0, 1), and stand in for random numbers.
_GOLDEN = (math.sqrt(5) - 1) / 2
# A branch leads from a component at the previous fix to one at this fix.
BRANCH = np.dtype(
    [
        ("weight", "f8"),
        *REGIME.descr,
        *((name, "u1") for name in ("parent", "child", "last_motion", "last_kind")),
    ]
)


class Beam(NamedTuple):
    """At most so many `branches` are kept at a fix, and none under this `share` of the heaviest."""

    branches: int
    share: float


# A verdict can turn on a branch that was very light at first. The likelihood hardly does.
WIDE, NARROW = Beam(120, 1e-7), Beam(40, 1e-5)


class Posterior(NamedTuple):
    """What the fixes say of the chains."""

    loglik: float
    kinds: Array
    """The probability of each kind, with a row for each fix."""
    motion_counts: Array
    kind_counts: Array
    """The expected numbers of transitions."""
    histories: Array
    """Draws from the posterior, with a REGIME for each fix in each row."""


class Lattice(NamedTuple):
    """The branches of fix t are ``branches[starts[t] : starts[t + 1]]``."""

    branches: Array
    starts: Array
    memory: Array
    """The probability that the motion is not drawn afresh at each fix."""
    resumption: Array
    """The probability that an outage before each fix ends in a leap."""
    cases: Array
    """The values of a REGIME that may follow any motion."""
    beam: Beam
    handicaps: Array
    """For each reception, the factor on a branch's weight while it competes for the beam."""
    verdict_handicaps: Array
    """Another such factor: after a good fix, and after a bad one."""


@tiered(compile_time=1.0, **KERNEL_OPTIONS)
def backward(lattice: Lattice, posterior: Posterior, weights: Array, drawn: Array) -> None:
    """Pass each component's probability back to its parents, and draw histories likewise.

    `drawn` holds the component that each history has reached.
    """
    last = len(lattice.memory) - 1
    for t in range(last, -1, -1):
        children, parents = weights[t % 2], weights[1 - t % 2]
        first, stop = lattice.starts[t], lattice.starts[t + 1]
        # What follows an outage teaches nothing about the usual kinds of fix.
        usual = 1 - lattice.resumption[t] / RESUMES_ELSEWHERE
        for k in range(len(parents)):
            parents[k] = 0.0
        for k in range(first, stop):
            branch = lattice.branches[k]
            probability = branch["weight"] * (1.0 if t == last else children[branch["child"]])
            parents[branch["parent"]] += probability
            kind = branch["kind"]
            posterior.kinds[t, kind] += probability
            posterior.kind_counts[branch["last_kind"], kind] += probability * usual
            remembered = probability * lattice.memory[t]
            posterior.motion_counts[branch["last_motion"], branch["motion"]] += remembered
        for draw in range(len(drawn)):
            uniform, chosen = (draw / len(drawn) + (t + 1) * _GOLDEN) % 1, first
            for k in range(first, stop):
                if uniform >= 0 and (t == last or lattice.branches[k]["child"] == drawn[draw]):
                    uniform -= lattice.branches[k]["weight"]
                    chosen = k
            branch, regime = lattice.branches[chosen], posterior.histories[draw, t]
            regime["motion"], regime["reception"] = branch["motion"], branch["reception"]
            regime["kind"], regime["size"] = branch["kind"], branch["size"]
            drawn[draw] = branch["parent"]
