"""The ways to reach the maximum of a likelihood: for a named family, and for a user's function."""

import contextlib
import math
from functools import partial

import numpy as np

from kalmanlib._errors import InputError
from kalmanlib._estimation.custom import Custom, least_steps
from kalmanlib._estimation.data import Data
from kalmanlib._estimation.families import Family
from kalmanlib._estimation.objectives import Objective
from kalmanlib._estimation.search import NEGLIGIBLE, Optimum
from kalmanlib._estimation.surface import Parameters, Surface

# A long series is searched from many starts on its first rows alone: on this number over that of
# the states, or on the second number if that is more. So many of them must be observed.
_PILOT_WORK, _LEAST_PILOT_ROWS, _LEAST_PILOT_SHARE = 20_000, 4_000, 0.1
# The search over a user's function changes its units at most so often.
_RESCALINGS = 10


def maximise(
    family: Family, objective: Objective, data: Data, max_iterations: int, start: Parameters | None
) -> tuple[Surface, Optimum]:
    """The likelihood and its maximum. With a `start`, the search is a local one."""
    if isinstance(family, Custom):
        return _maximise_function(family, objective, data, max_iterations, start)
    surface = Surface(family, objective, data)
    if family.is_exact:
        return surface, surface.without_noise()
    if start is None:
        start = _pilot_estimate(family, objective, data, max_iterations)
    optimum = surface.maximise(max_iterations, None if start is None else surface.point(start))
    if objective.robust:
        found = surface.parameters(optimum.parameters)
        if (refined := family.with_refined_start(found.values)) is not None:
            surface = Surface(refined, objective, data)
            optimum = surface.maximise(max_iterations, surface.point(found))
    return surface, optimum


def _pilot_estimate(
    family: Family, objective: Objective, data: Data, max_iterations: int
) -> Parameters | None:
    """That from the first rows of a long series; None for a short one."""
    rows = max(_PILOT_WORK // family.model.state_dim, _LEAST_PILOT_ROWS)
    if len(data.observed) <= 2 * rows or data.seen[:rows].mean() <= _LEAST_PILOT_SHARE:
        return None
    pilot = Surface(family, objective, data.part(slice(rows)))
    return pilot.parameters(pilot.maximise(max_iterations).parameters)


def _maximise_function(
    family: Custom, objective: Objective, data: Data, max_iterations: int, start: Parameters | None
) -> tuple[Surface, Optimum]:
    """From the user's start and, for a robust objective, also from the Gaussian estimate.

    From variances that are far too small, everything looks like an outlier.
    """
    search = partial(_maximise_in_changing_units, family, objective, data, max_iterations)
    if start is not None:
        return search(start)
    own = np.array(objective.start())
    found = [search(Parameters(family.start, family.regressors.first, own))]
    if objective.robust:
        with contextlib.suppress(InputError):
            gaussian, top = _maximise_function(family, Objective(), data, max_iterations, None)
            found.append(search(gaussian.parameters(top.parameters)._replace(objective=own)))
    return max(found, key=lambda pair: pair[1].loglik)


def _maximise_in_changing_units(
    family: Custom, objective: Objective, data: Data, max_iterations: int, start: Parameters
) -> tuple[Surface, Optimum]:
    """Search again in units of each result, since a user's start may be off by powers of ten."""
    before, had_converged = -math.inf, False
    for _ in range(_RESCALINGS + 1):
        family = family.in_units_of(start.values)
        surface = Surface(family, objective, data)
        (point,) = surface.ranked([surface.point(start)])
        optimum = surface.maximise(max_iterations, point, least_steps(surface.terms, point))
        if optimum.loglik < before + NEGLIGIBLE:
            # A search that begins at the maximum may stall on the likelihood's rounding.
            return surface, optimum._replace(converged=optimum.converged or had_converged)
        before, had_converged = optimum.loglik, optimum.converged
        start = surface.parameters(optimum.parameters)
    return surface, optimum._replace(converged=False)
