"""Calibration on its own, to report the constants or to compute them once for many runs."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from kalmanlib._errors import InputError
from kalmanlib._input.checks import Array, Seed, as_count, as_generator
from kalmanlib._linear.covariances import CovariancePath, Covariances, continued
from kalmanlib._linear.model import MAX_STEPS, LinearModel, require_linear
from kalmanlib._linear.rules.ric import RIC
from kalmanlib._linear.rules.rls import RLS, RLSIO

# Without `steps`: how long the covariance is followed at most, and a bundle at least.
_SETTLES_WITHIN = 20_000
_BUNDLE_STEPS = 50


class RLSCalibration(NamedTuple):
    """Three equivalent descriptions of the clipping, for t = 1, 2, ...; the last one stays."""

    b: Array
    """The clipping height."""
    efficiency: Array
    """The efficiency without outliers."""
    radius: Array
    """The share of outliers for which b is minimax."""


class RICCalibration(NamedTuple):
    """The constants of Ruckdeschel's (12) or (15), for t = 1, 2, ...; the last ones stay."""

    A: Array
    """The (n, n) multiplier of the score, at each time."""
    b: Array
    """The clipping height."""


def calibrate_rls(
    model: LinearModel,
    *,
    efficiency: float | None = None,
    radius: float | None = None,
    b: ArrayLike | None = None,
    innovation_outliers: bool = False,
    steps: int | None = None,
    paths: int | None = None,
    rng: Seed = None,
) -> RLSCalibration:
    """Calibrate `RLS` at each time until the covariance settles: Ruckdeschel's (8).

    Parameters
    ----------
    model : LinearModel
        The model to calibrate for.
    efficiency, radius, b : float, optional
        Give one, as for `RLS`; the result holds all three.
    innovation_outliers : bool
        Calibrate `RLSIO` instead.
    steps : int, optional
        Return exactly this many times.
    paths : int, optional
        Calibrate on a simulated bundle of this many paths (section 3.4), seeded by `rng`.
        `efficiency` then holds for the filter as a whole, with the cost of earlier clipping
        included; (8) charges each step only for its own. `steps` defaults to at least 50.
    rng : int or numpy.random.Generator, optional
        The source of random numbers, or a seed.

    Returns
    -------
    RLSCalibration
        The height, the efficiency and the radius at each time.

    Examples
    --------
    >>> import kalmanlib as kl
    >>> model = kl.LinearModel(transition=1, observation=1, state_cov=9, obs_cov=9,
    ...                        initial_mean=10, initial_cov=0)
    >>> kl.calibrate_rls(model, efficiency=1 / 1.05).b[[0, -1]].round(4)
    array([3.1071, 4.9478])
    """
    from kalmanlib._linear.calibration.rls import ClippingProblem

    rule = (RLSIO if innovation_outliers else RLS)(b, efficiency=efficiency, radius=radius)
    covariances, count = _covariances(model, steps)
    if paths is not None:
        from kalmanlib._linear.calibration.simulation import bundle_heights

        if rule.efficiency is None or innovation_outliers:
            raise InputError("paths needs an efficiency, and does not go with innovation_outliers")
        model._require_prior("paths")
        count = count if steps or model.horizon else max(count, _BUNDLE_STEPS)
        loss, paths = 1 / rule.efficiency - 1, as_count("paths", paths, at_least=100, at_most=1e7)
        heights, attainability = bundle_heights(
            model, covariances, loss, count, paths, as_generator(rng)
        )
        attainability.enforce(loss, covariances)
    else:
        heights = rule._heights(covariances if rule._calibrated else None)
        count = count if steps or model.horizon else max(count, len(heights))
    known = min(count, max(len(heights), len(covariances.cov)))
    heights = continued(heights, 0, known)
    stacks = (continued(stack, 0, known) for stack in covariances[1:])
    problem = ClippingProblem(Covariances._make([0, *stacks]), innovation_outliers)
    efficiencies, radii = problem.efficiency_and_radius(heights)
    if paths is not None:
        efficiencies = np.where(
            np.isfinite(heights) & ~attainability.is_unattainable, 1 / (1 + loss), np.nan
        )
    return RLSCalibration(*(continued(part, 0, count) for part in (heights, efficiencies, radii)))


def calibrate_ric(
    model: LinearModel,
    *,
    efficiency: float | None = None,
    clip: str = "both",
    norm: str = "euclidean",
    steps: int | None = None,
) -> RICCalibration:
    """Calibrate `RIC` at each time until the covariance settles: Ruckdeschel's (16) and (18).

    Parameters
    ----------
    model : LinearModel
        The model to calibrate for.
    efficiency, clip, norm : optional
        As for `RIC`.
    steps : int, optional
        Return exactly this many times.

    Returns
    -------
    RICCalibration
        A and b at each time.
    """
    rule = RIC(efficiency, clip, norm=norm)
    covariances, count = _covariances(model, steps)
    schedule = rule._schedule(covariances)
    return RICCalibration(continued(schedule.A, 0, count), continued(schedule.b, 0, count))


def _covariances(model: LinearModel, steps: int | None) -> tuple[Covariances, int]:
    require_linear(model)
    path = CovariancePath(model)
    if steps is not None:
        steps = as_count("steps", steps, at_most=MAX_STEPS)
        model._require_steps("steps", steps)
        return path.take(steps), steps
    covariances = path.take(model.horizon or _SETTLES_WITHIN)
    if not path.settled and model.horizon is None:
        raise InputError(
            f"the covariance does not settle within {_SETTLES_WITHIN} steps; "
            "set the steps (--steps on the command line)"
        )
    return covariances, len(covariances.cov)
