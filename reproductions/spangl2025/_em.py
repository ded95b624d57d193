"""Checks of the EM algorithm of section 5, from the joint normal distribution of all the noise."""

import functools
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import linalg, stats

import kalmanlib as kl
from kalmanlib._input.checks import Array
from reproductions import _generic as generic
from reproductions._generic import SCALES, Case, Step
from reproductions._run import Run
from reproductions.spangl2025._filters import acm, hampel

CASE = generic.case(2, 3, 12)
VARYING = generic.case(2, 3, 12, varying=True, Q=CASE.Q, R=CASE.R)
KEYWORDS = {
    "F": "transition",
    "c": "state_offset",
    "Q": "state_cov",
    "H": "observation",
    "d": "obs_offset",
    "R": "obs_cov",
    "x0": "initial_mean",
    "P0": "initial_cov",
}


@functools.cache
def em_step(case: Case, free: str) -> Case:
    """Shumway and Stoffer's step, for the fields of the case that `free` names.

    Each state and observation is a matrix times s = (1, x0, w[1], v[1], w[2], ...), so that the
    second moments of s given y determine all the sums of products.
    """
    (rows, m), n = case.y.shape, len(case.x0)
    prior = linalg.block_diag(0, case.P0, *[case.Q, case.R] * rows)
    mean = np.r_[1, case.x0, np.zeros(rows * (n + m))]
    one, start, *noises = np.split(np.eye(len(mean)), np.cumsum([1, n, *[n, m] * rows])[:-1])
    states, observations = [start], []
    for t, (w, v) in enumerate(zip(noises[::2], noises[1::2], strict=True)):
        F, H, _, _, c, d = case.at(t)
        states.append(F @ states[-1] + c[:, None] * one + w)
        observations.append(H @ states[-1] + d[:, None] * one + v)
    seen = ~np.isnan(case.y.ravel())
    design = np.vstack(observations)[seen]
    exact = np.zeros((len(design), len(design)))
    joint = Step(0, mean, prior, design, exact, case.y.ravel()[seen] - design @ mean)
    mean = mean + joint.K @ joint.e
    second_moments = joint.C + np.outer(mean, mean)

    def average(left: Array, right: Array) -> Array:
        return np.mean(left @ second_moments @ np.swapaxes(right, 1, 2), axis=0)

    new: dict[str, Any] = {}
    for (matrix, offset, cov), responses, regressors in (
        ("FcQ", states[1:], states[:-1]),
        ("HdR", observations, states[1:]),
    ):
        z, response = np.array([np.vstack([x, one]) for x in regressors]), np.array(responses)
        coefficients = np.concatenate([getattr(case, matrix), getattr(case, offset)[..., None]], -1)
        is_free = np.array([name in free.split() for name in [matrix] * n + [offset]])
        rest, used = response - coefficients[..., ~is_free] @ z[:, ~is_free], z[:, is_free]
        coefficients[..., is_free] = average(rest, used) @ np.linalg.inv(average(used, used))
        noise = response - coefficients @ z
        new |= {matrix: coefficients[..., :n], offset: coefficients[..., n]}
        new[cov] = average(noise, noise)
    new["x0"] = start @ mean if "x0" in free.split() else case.x0
    deviation = start - new["x0"][:, None] * one
    new["P0"] = deviation @ second_moments @ deviation.T
    return replace(case, **{name: new[name] for name in free.split()})


def _fields(case: Case) -> list[Array]:
    return [getattr(case, name) for name in KEYWORDS]


def _one_step(case: Case, free: str, rule: kl.Rule | None = None) -> Case:
    """The library's step."""
    names = [KEYWORDS[name] for name in free.split()]
    fit = kl.fit_em(case.model(), case.y, rule=rule, free=names, iterations=1, tolerance=0)
    return replace(case, **{name: getattr(fit.model, key) for name, key in KEYWORDS.items()})


def classical_em(run: Run) -> None:
    everything = " ".join(KEYWORDS)
    for free in (everything, "x0 F Q R", "c Q d R P0", "H", "c"):
        name = f"fit_em takes Shumway and Stoffer's step for {free}"
        run.equation(name, _fields(em_step(CASE, free)), _fields(_one_step(CASE, free)))
    name = "So it does for Q and R where the other matrices vary with time"
    run.equation(name, *(_fields(step(VARYING, "Q R")) for step in (em_step, _one_step)))
    singular = generic.SINGULAR
    name = "So it does with singular covariances"
    run.equation(name, *(_fields(step(singular, everything)) for step in (em_step, _one_step)))
    found = [_fields(_one_step(CASE.scaled(s), everything).scaled(1 / s)) for s in SCALES]
    expected = [_fields(em_step(CASE, everything))] * len(SCALES)
    run.equation("So it does in units from 1e-8 to 1e8", expected, found)


def robust_em(run: Run) -> None:
    """The manual's three steps, which are ours."""
    steps, _ = generic.recursion(CASE, acm(hampel(2.5, 2.5, 5), 2.5, second=True))
    steps = [step for step in steps if len(step.e)]
    squares = np.array([step.e @ np.linalg.solve(step.S, step.e) for step in steps])
    sizes = np.array([len(step.e) for step in steps])
    cutoffs = stats.chi2.ppf(0.99, sizes)
    shrinkages = stats.chi2.cdf(cutoffs, sizes + 2) / 0.99
    scale = np.median(squares / stats.chi2.median(sizes))
    for _ in steps:
        kept = squares <= scale * cutoffs
        scale = squares[kept].sum() / (sizes * shrinkages)[kept].sum()
    y = CASE.y.copy()
    y[np.array([step.t for step in steps])[~kept]] = np.nan

    def with_covariances(case: Case, factor: float) -> Case:
        return replace(case, Q=factor * case.Q, R=factor * case.R, P0=factor * case.P0)

    trimmed = with_covariances(replace(CASE, y=y), shrinkages.mean())
    expected = with_covariances(em_step(trimmed, "x0 F Q R"), 1 / shrinkages.mean())
    run.equation(
        f"With ACM2 it is that step without the {np.count_nonzero(~kept)} outlying rows",
        _fields(expected),
        _fields(_one_step(CASE, "x0 F Q R", kl.ACM2())),
    )


GROUPS = (classical_em, robust_em)
