"""Checks of rIC and its calibration: sections 4 and 5."""

import functools
from dataclasses import replace
from typing import Any

import numpy as np

import kalmanlib as kl
import quantlets as xp
from kalmanlib._input.checks import Array
from reproductions import _generic as generic
from reproductions._generic import SCALAR, SINGULAR, VARYING, Case, Corrected, Group, Step
from reproductions._run import Run
from reproductions.ruckdeschel2000 import _polar as polar
from reproductions.ruckdeschel2000._rls import HEIGHTS, PLAIN, SLOW_START, XPLORE, at, factor

CLIPS, NORMS = ("both", "ao", "io"), ("euclidean", "information", "self")
TWO = generic.case(2, 2, 5, varying=True)
_SEARCH: Any = 100, 0.01, 15, 2, 1.2, 0  # N, eps, itmax, expl, fact0, aus


def inverse(cov: Array) -> Array:
    return np.linalg.pinv(cov, rcond=1e-12, hermitian=True)


def whitener(cov: Array) -> Array:
    """N, such that |N v|^2 is v' inverse(cov) v."""
    values, vectors = np.linalg.eigh(inverse(cov))
    return (vectors * np.sqrt(abs(values))).T


def split(first: Array, second: Array, clip: str) -> tuple[Array, Array]:
    """The clipped and the free part of the score's two summands, or of their covariances."""
    both = first + second, 0 * first
    return {"both": both, "ao": (second, first), "io": (first, second)}[clip]


def ric(case: Case, clip: str, A: Any, b: Any, norms: Any = None) -> generic.Correct:
    """(14), with (12) or (15). The length of v is that of `norms[t]` times v."""
    classical, complete = generic.classical_steps(case), generic.classical_steps(case, gaps=False)

    def correct(step: Step) -> Corrected:
        t = step.t
        scores = inverse(step.P) @ (classical[t].x - step.x)  # (10)
        clipped, free = split(scores, step.H.T @ np.linalg.solve(step.R, step.e), clip)
        # After a gap, A keeps its proportion to the classical covariance.
        now = at(A, t) @ inverse(complete[t].C) @ step.C
        w = factor(now @ clipped if norms is None else at(norms, t) @ now @ clipped, at(b, t))
        return Corrected(now @ (w * clipped + free), step.C, w, w < 1)

    return correct


def moments(A: Array, b: float, clipped: Array, free: Array, N: Array) -> tuple[Array, Array]:
    """E[psi L'] and E[psi psi'], for parts of the score L with these covariances."""
    first, second, _ = polar.clipped(clipped, N @ A, b)
    return A @ (first + free), A @ (second + free) @ A.T


def conditions(step: Step, A: Array, b: float, clip: str, norm: str) -> tuple[Array, float, Array]:
    """The error of (18) on the range of P[t|t], the efficiency by (16), and the norm's matrix."""
    span = step.C @ inverse(step.C)
    observed = span @ step.H.T @ np.linalg.solve(step.R, step.H) @ span
    parts = split(inverse(step.P), observed, clip)
    scored = N = np.eye(len(A)) if norm == "euclidean" else whitener(step.C)
    correlation, V = moments(A, b, *parts, N)
    for _ in range(40 if norm == "self" else 0):
        N, earlier = whitener(V), V
        correlation, V = moments(A, b, *parts, N)
        if np.allclose(V, earlier, rtol=1e-11, atol=1e-11):
            break
    efficiency = np.trace(scored @ step.C @ scored.T) / np.trace(scored @ V @ scored.T)
    return correlation - span, efficiency, N


def check_constants(
    run: Run, name: str, case: Case, found: Any, efficiency: float, clip: str, norm: str
) -> list[Array]:
    steps = generic.classical_steps(case, gaps=False)
    rows = [conditions(s, at(found.A, s.t), at(found.b, s.t), clip, norm) for s in steps]
    errors = np.array([np.r_[error.ravel(), reached - efficiency] for error, reached, _ in rows])
    run.equation(f"{name}: A and b solve (18) and (16)", 0 * errors, errors, within=1e-6)
    return [N for *_, N in rows]


def ric_filter(run: Run) -> None:
    rng = np.random.default_rng(0)
    for clip in CLIPS:
        A = 0.4 * generic.covariance(rng, 3, 3) + 0.1 * rng.normal(size=(3, 3, 3))
        rule, correct = kl.RIC(clip=clip, A=A, b=HEIGHTS), ric(VARYING, clip, A, HEIGHTS)
        generic.check_filter(run, f"RIC is (14), clipping {clip}", rule, correct, [VARYING])
    batch = rule.filter_many(VARYING.model(), [VARYING.y, VARYING.y[:4]], threads=1)
    means = generic.recursion(VARYING, correct)[1]["mean"]
    found = [batch.mean[0], batch.mean[1][:4]]
    run.equation("So it is for series of unequal lengths", [means, means[:4]], found)
    for case, given, matrices in (
        (SCALAR, [0.5, 0.7, 0.6], np.reshape([0.5, 0.7, 0.6], (3, 1, 1))),
        (generic.SETTLING, 0.3, [0.3 * np.eye(2)]),
    ):
        name, correct = (
            f"RIC with numbers for A, {len(case.x0)} states",
            ric(case, "both", matrices, [1.4]),
        )
        generic.check_filter(run, name, kl.RIC(A=given, b=1.4), correct, [case])


def _calibration(run: Run, clip: str, norm: str) -> None:
    found = kl.calibrate_ric(TWO.model(), efficiency=0.93, clip=clip, norm=norm)
    name = f"RIC, clipping {clip} in the {norm} norm"
    norms = check_constants(run, name, TWO, found, 0.93, clip, norm)
    rule, correct = kl.RIC(0.93, clip, norm=norm), ric(TWO, clip, *found, norms)
    generic.check_filter(run, f"{name}: the filter uses them", rule, correct, [TWO])


def ric_by_default(run: Run) -> None:
    for name, case in (("1 state", SCALAR), ("3 states", VARYING), ("singular", SINGULAR)):
        found, name = kl.calibrate_ric(case.model()), f"RIC by default, {name}"
        check_constants(run, name, case, found, 0.95, "both", "euclidean")
        correct = ric(case, "both", *found)
        generic.check_filter(run, f"{name}: the filter uses them", kl.RIC(), correct, [case])
    A, stream = found.A[:4], kl.RIC(A=found.A[:4], b=HEIGHTS).online(SINGULAR.model())
    expected = generic.recursion(SINGULAR, ric(SINGULAR, "both", A, HEIGHTS))[1]["mean"]
    run.equation("RIC online", expected, [stream.update(y).mean.copy() for y in SINGULAR.y])


def ric_limits(run: Run) -> None:
    found = kl.calibrate_ric(TWO.model(), efficiency=1)
    covs = [step.C for step in generic.classical_steps(TWO, gaps=False)]
    run.equation("RIC without a loss has A = P[t|t] and no bound", [covs, [np.inf] * 5], found)
    first = replace(SCALAR, y=SCALAR.y[:1])
    for efficiency in (0.64, 0.99999):
        found = kl.calibrate_ric(first.model(), efficiency=efficiency, steps=1)
        name = f"RIC, efficiency {efficiency}"
        check_constants(run, name, first, found, efficiency, "both", "euclidean")
    A, b = kl.calibrate_ric(SLOW_START.model(), efficiency=0.95, clip="ao")
    step = generic.classical_steps(SLOW_START, gaps=False)[1]
    size = np.sqrt(np.trace(A[1] @ step.H.T @ np.linalg.solve(step.R, step.H) @ A[1]))
    run.equation(
        "Where the loss is out of reach, b is the manual's fallback, and A solves (18)",
        [0 * A[0], np.inf, 1.345, 0 * A[1]],
        [A[0], b[0], b[1] / size, conditions(step, A[1], b[1], "ao", "euclidean")[0]],
        within=1e-7,
    )


def ric_singular(run: Run) -> None:
    found = kl.calibrate_ric(SINGULAR.model(), norm="information")
    norms = [whitener(step.C) for step in generic.classical_steps(SINGULAR, gaps=False)]
    rule, correct = kl.RIC(norm="information"), ric(SINGULAR, "both", *found, norms)
    generic.check_filter(run, "RIC in the information norm, singular", rule, correct, [SINGULAR])


def ric_quantlets(run: Run) -> None:
    for typ, clip in enumerate(CLIPS):
        found = xp.calibrIC(6, *XPLORE, typ, 0, -1, 0.03, *_SEARCH)
        check_constants(run, f"calibrIC, typ {typ}", PLAIN, found, 1 / 1.03, clip, "euclidean")
        expected = generic.recursion(PLAIN, ric(PLAIN, clip, found.A, found.b))[1]["mean"]
        result = xp.rICfil(PLAIN.y, PLAIN.x0, *XPLORE, typ, found.A, found.b)
        run.equation(f"rICfil is (14), cliptyp {typ}", expected, result.filtX)


def influence_curves(run: Run) -> None:
    S1, S2 = generic.covariance(np.random.default_rng(0), 2, 2) * [[[3]], [[0.4]]]
    for name, free, (A, b, V, _) in (
        ("ICerz", 0 * S2, xp.ICerz(0.13, S1, 0, -1, *_SEARCH)),
        ("ICerzsep, from a given start,", S2, xp.ICerzsep(0.13, S1, S2, S2, 2.3, *_SEARCH)),
    ):
        run.equation(
            f"{name} solves (18) and (16)",
            [np.eye(2), V, 1.13 * np.trace(np.linalg.inv(S1 + free))],
            [moments(A, b, S1, free, np.eye(2)), np.trace(V)],
            within=1e-6,
        )
    for name, dim, clipped, rest, (multiple, height, _) in (
        ("abinfonewton", 1, 1.0, 0.0, xp.abinfonewton(0.55, 1, 0, -1, 0.01, 15)),
        ("abinfonewton", 5, 1.0, 0.0, xp.abinfonewton(0.1, 5, 0, -1, 0.01, 15)),
        ("absepnewton", 1, 0.7, 1.9, xp.absepnewton(0.33, 0.7, 1.9, 0, -1, 0.01, 15)),
    ):
        parts = polar.radial(height / multiple / np.sqrt(clipped), dim)[:2] * clipped / dim + rest
        run.equation(
            f"{name} solves (18) and (16) for {dim} scores, near the largest loss",
            [1, 1.33 if rest else {1: 1.55, 5: 1.1}[dim]],
            [multiple * parts[0], multiple**2 * parts[1] * (clipped + rest)],
            within=1e-7,
        )

    for dim, loss in ((1, 1e-4), (12, 0.02)):
        multiple, height, _ = xp.abinfonewton(loss, dim, 0, -1, 0.01, 15)
        first, second = polar.radial(np.array(height / multiple), dim)[:2] / dim
        name = f"abinfonewton solves (18) and (16) for {dim} scores and a loss of {loss}"
        run.equation(name, [1, 1 + loss], [multiple * first, multiple**2 * second], within=1e-7)


def fixed_points(run: Run) -> None:
    """With XploRe's 15 iterations. For one score, (20) has a solution only if b exceeds 1.2533."""
    search, S = (100, 0.01, 15, 2), generic.covariance(np.random.default_rng(0), 2)
    three = generic.covariance(np.random.default_rng(10), 3)
    for name, information, b in (
        ("near the smallest b, 1 score", np.eye(1), 1.28),
        ("near the smallest b, 2 scores", S, 2.5),
        ("for a larger b, 3 scores", three, 1.5 * np.trace(np.linalg.inv(three)) ** 0.5),
    ):
        A, _, ctrl = xp.itera(0, information, b, *search)
        found = moments(A, b, information, 0 * information, np.eye(len(A)))[0]
        name = f"itera solves (20) {name}"
        run.equation(name, [np.eye(len(A)), 0], [found, ctrl], within=1e-4)
    lossless = xp.abinfonewton(0, 2, 0, -1, 0.01, 15)[:2]
    run.equation(
        "It fails below that b. With nothing clipped, or no loss, A is the classical one",
        [1, np.linalg.inv(S), 1, np.inf],
        [xp.itera(0, 1, 1.2, *search).ctrl, xp.iteras(0, 0 * S, S, 1.5, *search).A, *lossless],
    )


def ric_in_other_units(run: Run) -> None:
    A = 0.4 * generic.covariance(np.random.default_rng(0), 3)
    generic.check_scales(
        run,
        "RIC",
        lambda size: kl.RIC(A=size**2 * A, b=size * 1.4),
        ric(VARYING, "both", [A], [1.4]),
    )
    for size in (1e-8, 1e8):
        found = kl.calibrate_ric(TWO.scaled(size).model(), efficiency=0.93)
        scaled_back = found._replace(A=found.A / size**2, b=found.b / size)
        name = f"RIC in units of {size:g}"
        check_constants(run, name, TWO, scaled_back, 0.93, "both", "euclidean")


def random_directions(run: Run) -> None:
    """On a line, every direction gives the same value."""
    found = [xp.stointp([0.8], 1.5, count, rng=0) for count in (7, 100_007)]
    expected = [polar.radial(np.array(1.5 / 0.8), 1)[:2]] * 2
    run.equation("stointp is a mean over the directions, for few and many", expected, found)


GROUPS: tuple[Group, ...] = (
    ric_filter,
    *(functools.partial(_calibration, clip=c, norm=norm) for c in CLIPS for norm in NORMS),
    ric_by_default,
    ric_limits,
    ric_singular,
    ric_quantlets,
    influence_curves,
    fixed_points,
    ric_in_other_units,
    random_directions,
)
