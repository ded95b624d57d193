"""Readings that nothing could check when they came, as the first ones under a wide prior.

If such a reading was wild, the state is off in a known direction. That is carried along until a
later row sees it, and is then weighed like a jump.
"""

from kalmanlib._input.checks import Array
from kalmanlib._linear.engine import steps
from kalmanlib._linear.engine.primitives import blend, copy, dot, multiply, vector
from kalmanlib._linear.engine.workspace import Step
from kalmanlib._linear.switching.bank import clear
from kalmanlib._linear.switching.events import EARLIER
from kalmanlib._linear.switching.layout import Memory, Scratch
from kalmanlib._runtime.inlining import inline, outlined

# The precision with which a row measures an error, in units of the sensor's noise.
UNCHECKED, _CHECKED = 1e-4, 0.02


@inline
def carry(step: Step, memory: Memory) -> bool:
    """Move them to the next time. Are there any?"""
    found = False
    for z in range(len(memory.suspect_ages)):
        if memory.suspect_ages[z] > 0:
            steps.predict_difference(step, memory.suspects[z])
            memory.suspect_ages[z] += 1
            found = True
    return found


@inline
def _add(memory: Memory, effect: Array) -> None:
    """In a free place, or else in that of the oldest."""
    ages, place = memory.suspect_ages, 0
    for z in range(len(ages)):
        if ages[place] > 0 and (ages[z] == 0 or ages[z] > ages[place]):
            place = z
    ages[place] = 1.0
    copy(effect, 0, memory.suspects[place], 0, memory.suspects.shape[1])


@outlined
def check(memory: Memory, scratch: Scratch) -> None:
    """Follow the correction of the leading hypothesis. The events keep the old suspects."""
    events, evidence, ages, z = scratch.events, scratch.evidence, memory.suspect_ages, -1
    for i in range(len(memory.noise), int(events.counts[0])):
        if events.kinds[i] == EARLIER:
            z, twin = z + 1, int(events.twins[i])
            while ages[z] == 0:
                z += 1
            leak, _ = vector(evidence.leaks[twin], 0, memory.suspects.shape[1])
            blend(memory.suspects[z], 1.0, leak, -1.0)  # g - K H g
            if dot(evidence.signatures[twin], evidence.signatures[twin]) > _CHECKED:
                ages[z] = 0.0
    for j in range(len(memory.noise)):
        precision = dot(evidence.signatures[j], evidence.signatures[j])
        if memory.noise[j] > 0 and 0 < precision < UNCHECKED:
            _add(memory, evidence.leaks[j])


@outlined
def absorb_row(step: Step, memory: Memory, scratch: Scratch) -> None:
    """Follow the engine through a row of a diffuse start, all of whose readings are unchecked."""
    seen, leak, m = scratch.values, step.update.cross, len(step.y)
    for z in range(len(memory.suspect_ages) + m):
        j = z - len(memory.suspect_ages)
        if j < 0 and memory.suspect_ages[z] > 0:
            multiply(step.observation, memory.suspects[z], seen)
        elif j >= 0 and memory.noise[j] > 0:
            clear(seen)
            seen[j] = memory.noise[j] ** 0.5
        else:
            continue
        steps.apply_gain(step, seen, scratch.whitened, leak)
        if j < 0:
            blend(memory.suspects[z], 1.0, leak, -1.0)
        else:
            _add(memory, leak)
