"""Interventions as regressors: their shapes, and those that a fit holds."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from kalmanlib._errors import InputError
from kalmanlib._input.checks import Array
from kalmanlib._linear.continuous import elapsed

KINDS = ("outlier", "shift", "pulse", "slope")
# The share of a pulse that is left after a usual step, as in Chen and Liu (1993).
PULSE_DECAY = 0.7
CAVEAT = "The standard errors take the kinds and dates as known: they ignore the search."


class Event(NamedTuple):
    """An intervention, without its size."""

    position: int  # the first row that it changes, counting from 0
    kind: str

    @property
    def is_lasting(self) -> bool:
        """Does it change later rows too?"""
        return self.kind != "outlier"


class Clock(NamedTuple):
    """The times of the rows, in which a slope rises and a pulse decays."""

    times: Array
    usual_step: float
    decays: Mapping[int, float] = {}
    """By their rows, the decays of the pulses that have not the usual one."""

    @classmethod
    def of(cls, length: int, times: Any, usual_step: float) -> "Clock":
        """For `length` even rows, unless they have `times`."""
        if times is None:
            return cls(np.arange(float(length)), usual_step)
        return cls(elapsed("times", times), usual_step)

    def part(self, rows: slice) -> "Clock":
        """That of a stretch of rows, numbered from 0."""
        decays = {row - rows.start: decay for row, decay in self.decays.items()}
        return Clock(self.times[rows], self.usual_step, decays)

    def regressor(self, event: Event) -> Array:
        """(T,): the effect of an intervention of size 1."""
        column, first = np.zeros(len(self.times)), event.position
        later = self.times[first:]
        if event.kind == "outlier":
            column[first] = 1
        elif event.kind == "shift":
            column[first:] = 1
        elif event.kind == "pulse":
            decay = self.decays.get(first, PULSE_DECAY)
            column[first:] = decay ** ((later - self.times[first]) / self.usual_step)
        else:
            column[first:] = later - self.times[first - 1]
        return column

    def regressors(self, events: Sequence[Event]) -> Array:
        """(T, k): a column for each of these shifts, pulses and slopes."""
        return np.reshape([self.regressor(event) for event in events], (-1, len(self.times))).T


class Interventions(NamedTuple):
    """Those of a fit, in the order of time, with sizes on the scale that its model describes."""

    positions: tuple[int, ...] = ()
    kinds: tuple[str, ...] = ()
    sizes: tuple[float, ...] = ()
    standard_errors: tuple[float, ...] = ()
    usual_step: float = 1.0

    def effect(self, length: int, times: Any) -> Array:
        """(length,): their sum, on a series that begins where the fitted one does."""
        clock, total = Clock.of(length, times, self.usual_step), np.zeros(length)
        for event, size in zip(map(Event, self.positions, self.kinds), self.sizes, strict=True):
            if event.position >= length:
                break
            if event.is_lasting:
                total += size * clock.regressor(event)
            else:
                total[event.position] += size  # thousands of outliers must not cost a column each
        return total


def as_kinds(interventions: Any) -> tuple[str, ...]:
    """The kinds that `fit`'s argument asks for: all for True, and none for False."""
    if interventions is None or isinstance(interventions, bool | np.bool_):
        return KINDS if interventions else ()
    is_list = np.iterable(interventions) and not isinstance(interventions, str)
    given = list(interventions) if is_list else [interventions]
    for kind in given:
        if not isinstance(kind, str) or kind not in KINDS:
            raise InputError(
                f"interventions must be True, False or a list of kinds among {', '.join(KINDS)}; "
                f"got {kind!r}"
            )
    return tuple(kind for kind in KINDS if kind in given)
