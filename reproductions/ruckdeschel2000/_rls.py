"""Checks of rLS and its calibration: section 3."""

import functools
import itertools
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import stats

import kalmanlib as kl
import quantlets as xp
from kalmanlib._input.checks import Array
from kalmanlib._linear.calibration.simulation import ClippingSample
from kalmanlib._linear.covariances import first_step
from reproductions import _generic as generic
from reproductions._generic import SCALAR, SCALES, SINGULAR, VARYING, Case, Corrected, Step
from reproductions._run import Run
from reproductions.ruckdeschel2000 import _polar as polar

HEIGHTS = (1.9, 0.6, 2.7, 1.1)
THREE = generic.case(3, 3, 5, varying=True)
# XploRe's models have no offsets.
PLAIN = generic.case(2, 2, 6, c=[0, 0], d=[0, 0])
XPLORE = PLAIN.P0, PLAIN.H, PLAIN.F, PLAIN.R, PLAIN.Q
# The state is known at first, and then hardly moves: clipping costs nothing, and then little.
_STILL = np.multiply.outer([0, 1e-3, 1, 1, 1], [[1.3, 0.2], [0.2, 0.7]])
SLOW_START = generic.case(2, 2, 5, varying=True, P0=np.zeros((2, 2)), Q=_STILL)


def at(sequence: Any, t: int) -> Any:
    """A sequence over time is continued with its last value."""
    return sequence[min(t, len(sequence) - 1)]


def factor(z: Array, b: float) -> float:
    """(4)."""
    return b / max(np.hypot.reduce(abs(z)), b) if np.isfinite(b) else 1.0


def rls(heights: Any) -> generic.Correct:
    """(7)."""

    def correct(step: Step) -> Corrected:
        w = factor(step.K @ step.e, at(heights, step.t))
        return Corrected(w * step.K @ step.e, step.C, w, w < 1)

    return correct


def preimage(step: Step) -> Array:
    return step.P @ step.H.T @ np.linalg.pinv(step.H @ step.P @ step.H.T, rcond=1e-12)


def rlsio(heights: Any, moore_penrose: bool = False) -> generic.Correct:
    """The manual's equation for the variant that follows jumps."""

    def correct(step: Step) -> Corrected:
        d = step.e - step.H @ step.K @ step.e
        w, back = factor(d, at(heights, step.t)), preimage(step)
        shift = (np.linalg.pinv(step.H) if moore_penrose else back) @ (step.e - w * d)
        return Corrected(shift, step.C, w, w < 1)

    return correct


def price(step: Step, b: Any, io: bool = False) -> tuple[float, float]:
    """The efficiency by (8), and the radius. The classical error is independent of dy."""
    part = np.eye(len(step.H)) - step.H @ step.K if io else step.K
    cov, back = part @ step.S @ part.T, preimage(step) if io else np.eye(len(step.P))
    first, second, odds = polar.clipped(cov, np.eye(len(cov)), b)
    added = np.trace(back @ (cov - 2 * first + second) @ back.T)
    return np.trace(step.C) / (np.trace(step.C) + added), odds / (1 + odds)


def prices(case: Case, heights: Any, io: bool = False) -> Array:
    steps = generic.classical_steps(case, gaps=False)
    return np.array([price(step, b, io) for step, b in zip(steps, heights, strict=False)]).T


def rls_filter(run: Run) -> None:
    generic.check_filter(run, "RLS is (7), with b over time", kl.RLS(HEIGHTS), rls(HEIGHTS))
    generic.check_verbs(run, "RLS", kl.RLS(HEIGHTS), rls(HEIGHTS))
    outlying = replace(VARYING, y=VARYING.y * np.resize([1, 1e150, 1], (10, 1)))
    generic.check_filter(
        run, "RLS with one b, and outliers of 1e150", kl.RLS(1.4), rls([1.4]), [outlying]
    )
    generic.check_filter(run, "RLS with two b", kl.RLS([2.7, 0.6]), rls([2.7, 0.6]), [SCALAR])
    steps, fields = generic.recursion(replace(PLAIN, y=np.nan_to_num(PLAIN.y)), rls(HEIGHTS))
    run.equation(
        "rlsfil returns (7), the gains, the covariances and the clipped times",
        [fields["mean"], [step.K for step in steps], fields["cov"], fields["flagged"]],
        xp.rlsfil(np.nan_to_num(PLAIN.y), PLAIN.x0, *XPLORE, HEIGHTS),
    )


def rlsio_filter(run: Run) -> None:
    for inverse in ("covariance", "moore-penrose"):
        rule, correct = kl.RLSIO(HEIGHTS, inverse=inverse), rlsio(HEIGHTS, inverse != "covariance")
        generic.check_filter(run, f"RLSIO with the {inverse} inverse", rule, correct)


def _calibration(run: Run, io: bool) -> None:
    rule, label, correct = (kl.RLSIO, "RLSIO", rlsio) if io else (kl.RLS, "RLS", rls)
    targets: list[tuple[Case, dict[str, Any]]] = [
        (VARYING, {"efficiency": 0.995 if io else 0.93}),
        (VARYING, {"radius": 0.23}),
        (VARYING, {}),
        (VARYING.scaled(1e-4), {"radius": 0.31}),
        (VARYING.scaled(1e-4), {"efficiency": 0.997 if io else 0.96}),
        (SCALAR, {"radius": 0.8}),
        (SCALAR, {"efficiency": 0.9999}),
        (SINGULAR, {"radius": 0.002}),
        (THREE, {"efficiency": 0.9}),
    ]
    for case, target in targets:
        found = kl.calibrate_rls(case.model(), innovation_outliers=io, **target)
        ((name, value),) = (target or {"radius": 0.05}).items()
        expected = prices(case, found.b, io)
        title = f"{label}, {len(case.x0)} states, {name} {value}{'' if target else ' by default'}"
        count = expected.shape[1]
        run.equation(
            f"{title}: b meets the target; its efficiency and radius",
            [np.full(count, value), expected],
            [expected[int(name == "radius")], found.efficiency[:count], found.radius[:count]],
            within=1e-6,
        )
        if case is VARYING:
            name = f"{title}: the filter uses that b"
            generic.check_filter(run, name, rule(**target), correct(found.b), [case])


def rls_calibration(run: Run) -> None:
    _calibration(run, io=False)
    heights = kl.calibrate_rls(VARYING.model(), radius=0.23).b
    generic.check_verbs(run, "RLS by radius", kl.RLS(radius=0.23), rls(heights))


def rlsio_calibration(run: Run) -> None:
    _calibration(run, io=True)


def rls_limits(run: Run) -> None:
    found = kl.calibrate_rls(PLAIN.model(), b=HEIGHTS, steps=6)
    heights = np.array([at(HEIGHTS, t) for t in range(6)])
    run.equation(
        "The efficiency of a given b is (8)", [heights, prices(PLAIN, heights)], found, within=1e-7
    )
    for target in ({"efficiency": 1.0}, {"radius": 0.0}):
        given: Any = target
        found = kl.calibrate_rls(SCALAR.model(), steps=1, **given)
        run.equation(f"No clipping for {next(iter(target))}'s limit", [np.inf, 1, 0], found)
    found = kl.calibrate_rls(SLOW_START.model(), efficiency=0.9)
    _, step, *later = generic.classical_steps(SLOW_START, gaps=False)
    run.equation(
        "Where the loss is out of reach, b is the manual's fallback",
        [np.inf, 1.345 * np.sqrt(np.trace(step.P - step.C)), 1, 0, [0.9] * 3],
        [found.b[:2], found.efficiency[0], found.radius[0]]
        + [price(step, found.b[step.t])[0] for step in later],
        within=1e-7,
    )


def rls_edges(run: Run) -> None:
    case = generic.case(1, 1, 5, F=[[0.9]], P0=[[0]]).scaled(1e3)
    model, step = case.model(), generic.classical_steps(case)[0]
    size, most = np.sqrt(step.P - step.C).item(), (step.P / step.C).item() - 1
    z = kl.calibrate_rls(model, radius=1e-30, steps=1).b / size
    odds = 2 * (stats.norm.pdf(z) / z - stats.norm.sf(z))
    run.equation("b meets a radius of 1e-30", 1, odds / 1e-30, within=1e-6)
    near, far = (
        kl.calibrate_rls(model, efficiency=1 / (1 + share * most), steps=3).b[0]
        for share in (0.97, 1.03)
    )
    name = "b meets a loss just within reach, and falls back just beyond"
    run.equation(name, [1 / (1 + 0.97 * most), 1.345], [price(step, near)[0], far / size])
    found = kl.calibrate_rls(SLOW_START.model(), b=1.4)
    run.equation(
        "Where nothing is corrected, any b has efficiency 1",
        [1, 0],
        [found.efficiency[0], found.radius[0]],
    )
    heights = np.linspace(1, 2, 60)
    run.equation("A long b is kept whole", heights, kl.calibrate_rls(SCALAR.model(), b=heights).b)
    centred = generic.case(2, 2, 6, x0=[0, 0], c=[0, 0], d=[0, 0])
    shift, sizes = generic.classical_steps(centred)[0].K @ [3, -7], (1e-200, 1e200)
    run.equation(
        "RLS clips to b where the squares underflow or overflow",
        [0.01 * shift / np.linalg.norm(shift)] * 2,
        [kl.RLS(0.01 * s).filter(centred.model(), [[3 * s, -7 * s]]).mean / s for s in sizes],
    )


def rls_quantlets(run: Run) -> None:
    heights = xp.calibrLS(6, *XPLORE, 0.21, 100, 0.01, 15, 0).b
    run.equation(
        "calibrLS solves (8)", np.full(6, 1 / 1.21), prices(PLAIN, heights)[0], within=1e-7
    )
    for routine, case in ((xp.rlsbnorm, PLAIN), (xp.rlsbnorm1, SCALAR)):
        step = generic.classical_steps(case)[0]
        b = routine(0.21, step.P, step.H, step.R, 100, 0.01, 15).b
        run.equation(f"{routine.__name__} solves (8)", 1 / 1.21, price(step, b)[0], within=1e-7)


def rls_many_states(run: Run) -> None:
    """With P = 2 I and R = 3 I, K dy is N(0, 0.8 I) and P[t|t] is 1.2 I."""
    nodes, weights = np.polynomial.legendre.leggauss(60)
    for n, loss in ((20, 0.07), (60, 0.07), (60, 0.0004)):
        b = xp.rlsbnorm(loss, 2 * np.eye(n), np.eye(n), 3, 100, 0.01, 15).b
        excess = 5 * (nodes + 1)
        added = 0.8 * 5 * weights @ (excess**2 * stats.chi.pdf(b / np.sqrt(0.8) + excess, n))
        name = f"rlsbnorm solves (8) for {n} states and a loss of {loss}"
        run.equation(name, 1, added / (1.2 * n * loss), within=1e-7)


def rls_bundle(run: Run) -> None:
    """Section 3.4. Both sides are simulated, and their standard errors are about 0.003."""
    case, paths, rng = THREE, 250_000, np.random.default_rng(0)
    case = replace(case, F=2 * case.F)
    found = kl.calibrate_rls(case.model(), efficiency=0.7, paths=paths, rng=1)
    error = rng.multivariate_normal(0 * case.x0, case.P0, paths)
    robust, efficiencies = error, []
    for step in generic.classical_steps(case, gaps=False):
        F, H, Q, R, *_ = case.at(step.t)
        w, v = (rng.multivariate_normal(np.zeros(3), cov, paths) for cov in (Q, R))
        error, robust = error @ F.T + w, robust @ F.T + w
        shift, b = (robust @ H.T + v) @ step.K.T, found.b[step.t]
        robust = robust - shift * b / np.maximum(np.linalg.norm(shift, axis=1, keepdims=True), b)
        error = error - (error @ H.T + v) @ step.K.T
        efficiencies.append(np.sum(error**2) / np.sum(robust**2))
    name = "Calibrated on a bundle of paths, the whole filter has the stated efficiency"
    run.agrees(name, np.full(10, 0.7), [*efficiencies, *found.efficiency], within=0.015)
    found = kl.calibrate_rls(SLOW_START.model(), efficiency=0.9, paths=paths, rng=1)
    step = generic.classical_steps(SLOW_START, gaps=False)[1]
    fallback = found.b[1] / np.sqrt(np.trace(step.P - step.C))
    run.agrees("It has the same fallback, from a simulated variance", 1.345, fallback, within=0.015)
    run.equation(
        "It states no efficiency where the loss is out of reach",
        [np.inf, 1, 1, 0, 0, 0],
        [found.b[0], np.isnan(found.efficiency)],
    )


def rls_bundle_in_other_units(run: Run) -> None:
    given: Any = {"efficiency": 0.8, "paths": 200, "rng": 1}
    usual, small = (kl.calibrate_rls(c.model(), **given).b for c in (SCALAR, SCALAR.scaled(1e-4)))
    blind = generic.case(1, 1, 5, H=np.reshape([0, 1, 1, 1, 1], (5, 1, 1)), R=[[0.3]])
    run.equation(
        "A bundle gives 50 heights in the state's units, and none where nothing is observed",
        [50, usual, np.inf],
        [len(usual), small / 1e-4, kl.calibrate_rls(blind.model(), **given).b[0]],
        within=1e-7,
    )


def rls_sample(run: Run) -> None:
    """robKalman's calibration, whose expectations are means over a sample."""
    rng, step = np.random.default_rng(0), generic.classical_steps(PLAIN)[0]
    errors, noise = (rng.multivariate_normal([0, 0], cov, 300) for cov in (step.P, step.R))
    dy, least = errors @ step.H.T + noise, np.trace(step.C)
    for label, io, correct in (("RLSIO", True, rlsio), ("RLS", False, rls)):
        sample = ClippingSample(first_step(PLAIN.model()), errors, noise, io, 20)
        part = np.eye(2) - step.H @ step.K if io else step.K
        lengths = np.linalg.norm(dy @ part.T, axis=1)
        # The range of efficiencies depends on the sample.
        target = (sample.efficiency(lengths.min()) + sample.efficiency(lengths.max())) / 2
        b = sample.height_for("eff", sample.efficiency, target)
        shifts = [correct([b])(step._replace(e=e)).shift for e in dy]
        odds = np.maximum(lengths / sample.height_for("r", sample.radius, 0.23) - 1, 0).mean()
        run.equation(
            f"{label} on a sample, as in robKalman: b meets an efficiency and a radius",
            [target, 0.23 / 0.77],
            [least * len(dy) / np.sum((errors - shifts) ** 2), odds],
        )

    def risks(b: float) -> Array:
        excess = np.mean(np.maximum(lengths - b, 0) ** 2)
        return np.array([least + excess, np.mean(lengths**2) - excess + b**2])

    for low in (0, 0.07):
        ends = [sample.height_for("r", sample.radius, r) if r else 1e9 for r in (low, 0.4)]
        found = risks(sample.height_for_radii(low, 0.4))
        name = f"For radii from {low} to 0.4, b is equally inefficient at both ends"
        run.equation(name, found[0] / risks(ends[0])[0], found[1] / risks(ends[1])[1])


def rls_in_other_units(run: Run) -> None:
    for label, rule, correct in (("RLS", kl.RLS, rls), ("RLSIO", kl.RLSIO, rlsio)):
        in_units = functools.partial(_with_heights, rule)
        generic.check_scales(run, label, in_units, correct(HEIGHTS))
    targets: list[dict[str, Any]] = [{"efficiency": 0.9}, {"radius": 0.23}]
    for io, target, size in itertools.product((False, True), targets, (1e-8, 1e8)):
        heights = kl.calibrate_rls(THREE.scaled(size).model(), innovation_outliers=io, **target).b
        efficiencies, radii = prices(THREE, heights[:2] / size, io)
        ((name, value),) = target.items()
        run.equation(
            f"{'RLSIO' if io else 'RLS'}: b meets its {name} in units of {size:g}",
            [value, value],
            radii if name == "radius" else efficiencies,
            within=1e-6,
        )


def _with_heights(rule: Any, size: float) -> kl.Rule:
    return rule(size * np.array(HEIGHTS))


def rls_sample_in_other_units(run: Run) -> None:
    """The search for b has a bracket, whose ends must follow the units."""
    rng, step = np.random.default_rng(0), generic.classical_steps(PLAIN)[0]
    errors, noise = (rng.multivariate_normal([0, 0], cov, 300) for cov in (step.P, step.R))
    lengths = np.linalg.norm((errors @ step.H.T + noise) @ step.K.T, axis=1)
    # The highest b that is tried lies just above the one that is sought.
    b = np.quantile(lengths, 0.6)
    odds, upto = np.maximum(lengths / b - 1, 0).mean(), 1.05 * b / np.sqrt(np.trace(step.C))
    found = []
    for size in (1, *SCALES):
        covariances = first_step(PLAIN.scaled(size).model())
        sample = ClippingSample(covariances, size * errors, size * noise, False, upto)
        found.append(sample.height_for("r", sample.radius, odds / (1 + odds)) / size)
    run.equation("On a sample, b meets a radius in units from 1e-8 to 1e8", [b] * len(found), found)


GROUPS = (
    rls_in_other_units,
    rls_sample_in_other_units,
    rls_filter,
    rlsio_filter,
    rls_calibration,
    rlsio_calibration,
    rls_limits,
    rls_edges,
    rls_quantlets,
    rls_many_states,
    rls_bundle,
    rls_bundle_in_other_units,
    rls_sample,
)
