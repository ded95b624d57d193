"""Equations: Huber, Reweighted, Mixture and the recursive regressions at generic points.

Each method is written out from the paper, and compared with the library on models with vectors,
offsets, gaps, singular and time-varying matrices, and unequal constants. This tests the library.
"""

import itertools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import stats

import kalmanlib as kl
from kalmanlib._input.checks import Array
from reproductions import _generic as generic
from reproductions._generic import SCALAR, SCALES, VARYING, Corrected, Step
from reproductions._run import Run
from reproductions.cipra1991 import _m_estimate
from reproductions.spangl2025._filters import PSI, WIDE, Weight, huber


def unequal_sensors(n: int, m: int, rows: int, noise: float, seed: int) -> generic.Case:
    gains = np.random.default_rng(seed).standard_t(2, (rows, m, n))
    return generic.case(n, m, rows, H=gains, F=0.3 * np.eye(n), Q=noise * np.eye(n))


# Each c with cases in which the library's search must release sensors that it has clipped.
MANY_SENSORS = {
    0.3: [unequal_sensors(2, 4, 40, 9, seed=0)],
    1.0: [
        unequal_sensors(2, 4, 40, 9, seed=0),
        *(unequal_sensors(3, 5, 30, 99, s) for s in (8, 21)),
    ],
}


def root(R: Array) -> Array:
    values, vectors = np.linalg.eigh(R)
    return vectors * np.sqrt(values) @ vectors.T


def m_estimate(c: float) -> generic.Correct:
    """(2.8) times P. It is linear once we know which residuals are clipped, so try every choice."""

    def correct(step: Step) -> Corrected:
        b, s = (np.linalg.solve(root(step.R), part) for part in (step.H, step.e))
        signs = np.array(list(itertools.product([0, 1, -1], repeat=len(s))))
        psi = np.where(signs == 0, s, c * signs)
        left = np.eye(len(step.P)) + step.P @ b.T @ ((signs == 0)[..., None] * b)
        shifts = np.linalg.solve(left, (psi @ b @ step.P)[..., None])[..., 0]
        errors = np.clip(s - shifts @ b.T, -c, c) @ b @ step.P - shifts
        best = np.abs(errors).sum(axis=1).argmin()
        return Corrected(shifts[best], step.C, step.kept(shifts[best]), signs[best].any())

    return correct


def reweighted(weight: Weight, corner: float) -> generic.Correct:
    """(2.10) to (2.12), rearranged so that a weight may be 0."""

    def correct(step: Step) -> Corrected:
        b, s = (np.linalg.solve(root(step.R), part) for part in (step.H, step.e))
        W = np.diag([float(weight(abs(z))) for z in s])
        cov = np.linalg.solve(np.eye(len(step.P)) + step.P @ b.T @ W @ b, step.P)
        shift = cov @ b.T @ W @ s
        return Corrected(shift, cov, step.kept(shift), abs(s).max() > corner)

    return correct


def mixture(probability: float, ratio: float) -> generic.Correct:
    """Pena and Guttman's filter, whose outliers have a multiple of R."""
    return two_normals(probability, lambda step: ratio * step.R)


def two_normals(probability: float, outlier_cov: Callable[[Step], Array]) -> generic.Correct:
    """The mean and covariance of the posterior under two-normal noise."""

    def correct(step: Step) -> Corrected:
        parts = step, step._replace(R=outlier_cov(step))
        logs = np.log([1 - probability, probability]) + [part.log_density() for part in parts]
        total = np.logaddexp(*logs)
        shares, shifts = np.exp(logs - total), np.array([part.K @ part.e for part in parts])
        shift = shares @ shifts
        covs = [p.C + np.outer(d, d) for p, d in zip(parts, shifts - shift, strict=True)]
        return Corrected(
            shift, np.tensordot(shares, covs, 1), step.kept(shift), shares[1] > 0.5, total
        )

    return correct


def huber_filter(run: Run) -> None:
    generic.check_filter(run, "Huber solves (2.8), with (1.5)", kl.Huber(1.2), m_estimate(1.2))
    generic.check_verbs(run, "Huber", kl.Huber(1.2), m_estimate(1.2))
    generic.check_filter(run, "Huber by default", kl.Huber(), m_estimate(1.645), [VARYING])


def huber_with_many_sensors(run: Run) -> None:
    name = "Huber solves (2.8) when most sensors are clipped"
    for c, cases in MANY_SENSORS.items():
        generic.check_filter(run, f"{name}, c = {c}", kl.Huber(c), m_estimate(c), cases)


def reweighted_filter(run: Run) -> None:
    name, correct = "Reweighted is (2.10) to (2.12)", reweighted(huber(1.645), 1.645)
    generic.check_filter(run, f"{name} by default", kl.Reweighted(), correct)
    generic.check_verbs(run, "Reweighted", kl.Reweighted(), correct)
    named = {f"{word.title()}'s by default": word for word in ("huber", "hampel", "tukey")}
    for key, (make, weight, corner) in PSI.items():
        rule, correct = kl.Reweighted(named.get(key) or make()), reweighted(weight, corner)
        generic.check_filter(run, f"{name} with psi {key}", rule, correct, [VARYING, SCALAR])


def mixture_filter(run: Run) -> None:
    name, correct = "Mixture is the collapse of two normals", mixture(0.17, 7.3)
    generic.check_filter(run, name, kl.Mixture(0.17, 7.3), correct)
    generic.check_verbs(run, "Mixture", kl.Mixture(0.17, 7.3), correct)
    wild = replace(SCALAR, y=30 * SCALAR.y)
    generic.check_filter(
        run, "Mixture by default", kl.Mixture(), mixture(0.05, 25), [VARYING, wild]
    )
    for limit, rule in (("probability 0", kl.Mixture(0)), ("ratio inf", kl.Mixture(0.2, np.inf))):
        generic.check_filter(
            run, f"Mixture with {limit} is Kalman", rule, generic.kalman, [VARYING]
        )


def masreliez(case: generic.Case, cov: Array) -> generic.Correct:
    """Spangl's (4), for outliers with this covariance and the probability 0.17."""

    def observed_part(step: Step) -> Array:
        seen = ~np.isnan(case.y[step.t])
        return cov[np.ix_(seen, seen)]

    return two_normals(0.17, observed_part)


def any_outlier_cov(run: Run) -> None:
    rng = np.random.default_rng(0)
    two, three, six = (9 * generic.covariance(rng, m) for m in (2, 3, 6))
    for name, case, given in (
        ("a correlated", VARYING, two),
        ("a scalar", VARYING, 11.0),
        ("a singular", VARYING, np.outer([3, -2], [3, -2])),
        ("three sensors and an", generic.SETTLING, three),
        ("an exact sensor and an", _m_estimate.EXACT_SENSOR, two),
        ("12 states and an", WIDE, 0.01 * six),
    ):
        rule = kl.Mixture(0.17, outlier_cov=given)
        correct = masreliez(case, np.dot(given, np.eye(case.y.shape[1])))
        generic.check_filter(run, f"Mixture with {name} outlier_cov", rule, correct, [case])
    generic.check_scales(
        run,
        "Mixture with outlier_cov",
        lambda size: kl.Mixture(0.17, outlier_cov=size**2 * two),
        masreliez(VARYING, two),
    )


def outlier_cov_without_a_density(run: Run) -> None:
    # The first sensor is exact and reads a known state, so that only the second one counts.
    half = np.diag([0, 0.5])
    both = generic.case(2, 2, 5, F=0 * half, H=np.eye(2), Q=half, R=half, c=[2, 0], d=[0, 0])
    step = Step(0, np.zeros(1), half[1:, 1:], np.eye(1), half[1:, 1:], np.array([3.1]))
    expected = mixture(0.17, 7.3)(step)
    result = kl.Mixture(0.17, outlier_cov=[[5, 2], [2, 3.65]]).filter(both.model(), [[2, 3.1]])
    name = "With outlier_cov, a reading that is known in advance is left out"
    run.equation(name, [2, expected.shift, expected.log_density], [result.mean, result.loglik])
    # Three sensors of two states have no density without noise.
    case = generic.SETTLING.scaled(0.07)
    step = generic.classical_steps(case)[0]
    result = kl.Mixture(0.17, outlier_cov=0).filter(case.model(), case.y[:1])
    run.equation(
        "Outliers that have no density are ruled out",
        [step.x + step.K @ step.e, np.log(0.83) + step.log_density(), 1, False],
        [result.mean, result.loglik, result.weight, result.flagged],
    )


def rules_in_other_units(run: Run) -> None:
    generic.check_scales(run, "Huber", lambda _: kl.Huber(1.2), m_estimate(1.2))
    correct = reweighted(huber(1.645), 1.645)
    generic.check_scales(run, "Reweighted", lambda _: kl.Reweighted(), correct)
    generic.check_scales(run, "Mixture", lambda _: kl.Mixture(0.17, 7.3), mixture(0.17, 7.3))


def many_states(run: Run) -> None:
    make, weight, corner = PSI["Tukey's (3.7)"]
    for name, rule, correct in (
        ("Huber", kl.Huber(0.4), m_estimate(0.4)),
        ("Reweighted", kl.Reweighted(make()), reweighted(weight, corner)),
        ("Mixture", kl.Mixture(0.17, 7.3), mixture(0.17, 7.3)),
    ):
        cases = WIDE, WIDE.scaled(300)
        generic.check_filter(run, f"{name} with 12 states and 6 sensors", rule, correct, cases)


def other_units(run: Run) -> None:
    """The root of R has thresholds, which must not depend on the units."""
    unit = np.array([1, 1e-8])
    H, R = unit[:, None] * VARYING.H, np.outer(unit, unit) * VARYING.R
    unequal = replace(VARYING, H=H, R=R, d=unit * VARYING.d, y=unit * VARYING.y)
    sparse = generic.case(3, 2, 8, H=[[1.3, 0, 0], [0.6, -0.9, 0]])
    generic.check_filter(
        run,
        "Reweighted in tiny, huge and unequal units, and with a state that no sensor reads",
        kl.Reweighted(),
        reweighted(huber(1.645), 1.645),
        [VARYING.scaled(1e-9), VARYING.scaled(1e9), unequal, sparse],
    )


def singular_noise(run: Run) -> None:
    weight = huber(1.645)

    def beside_an_exact_one(step: Step) -> Corrected:
        deviations = np.sqrt(np.diag(step.R))
        z = np.divide(abs(step.e), deviations, out=0 * step.e, where=deviations > 0)
        new = step._replace(R=step.R / [weight(each) for each in z])
        return Corrected(new.K @ new.e, new.C, step.kept(new.K @ new.e), z.max() > 1.645)

    exact, rule = generic.case(3, 2, 8, R=np.diag([0.7, 0])), kl.Reweighted()
    generic.check_filter(
        run, "Reweighted obeys an exact sensor", rule, beside_an_exact_one, [exact]
    )

    # The root of R shares one standardised reading z out as u z, for the unit vector u.
    one, copies = generic.case(2, 1, 8), np.array([1, 0.7, -1.9])
    u = abs(copies) / np.linalg.norm(copies)
    correct = reweighted(lambda z: sum(part**2 * weight(part * z) for part in u), 0)
    expected = generic.recursion(one, correct)[1]
    H, R = copies[:, None] * one.H, np.outer(copies, copies) * one.R
    result = rule.filter(replace(one, H=H, R=R, d=copies * one.d).model(), copies * one.y)
    name = "Reweighted with three multiples of one reading"
    run.equation(name, [expected["mean"], expected["cov"]], [result.mean, result.cov])


def mixture_extremes(run: Run) -> None:
    # The second sensor is exact and reads a known state. The first has an innovation variance of 1.
    half = np.diag([0.5, 0])
    both = generic.case(2, 2, 5, F=0 * half, H=np.eye(2), Q=half, R=half, c=[0, 2], d=[0, 0])
    y = np.array([[3.1, 2], [0.4, 2], [1e200, 2]])
    steps = [Step(0, np.zeros(1), half[:1, :1], np.eye(1), half[:1, :1], e) for e in y[:2, :1]]
    new = [mixture(0.17, 7.3)(step) for step in steps]
    rule = kl.Mixture(0.17, 7.3)
    run.equation(
        "Mixture beside an exact sensor, and the wide normal's gain for an outlier of 1e200",
        [[each.shift for each in new], 1e200 / 8.3, sum(each.log_density or 0 for each in new)],
        [rule.filter(both.model(), y).mean[:, 0], rule.loglik(both.model(), y[:2])],
    )
    far = replace(VARYING, y=np.r_[VARYING.y[:-1], 1e100 * VARYING.y[-1:]])
    name = "Mixture with a vector outlier of 1e100"
    generic.check_filter(run, name, rule, mixture(0.17, 7.3), [far])


def regression(
    X: Array,
    y: Array,
    sigma: float = 1,
    c: float = 1.645,
    initial_mean: Any = 0,
    initial_cov: Any = 1,
    covariance: str = "previous",
    weight: Weight | None = None,
    sigma_bounds: tuple[float, float] | None = None,
) -> list[list[Any]]:
    """(3.20) and (3.21); or (3.25) and (3.26), for any order.

    `weight` is that of Remark 3's psi. With `sigma_bounds`, sigma follows the manual's recursion.
    """
    weight, count = weight or huber(c), 0
    mean_square = stats.chi2.cdf(c**2, 3) + c**2 * stats.chi2.sf(c**2, 1)
    x, P = initial_mean + np.zeros(X.shape[1]), np.dot(initial_cov, np.eye(X.shape[1]))
    means, covs, flags = [], [], []
    for h, response in zip(X, y, strict=True):
        z = 0
        if not np.isnan(response + h.sum()):
            previous, P = P, P - np.outer(P @ h, P @ h) / (h @ P @ h + sigma**2)
            used = P if covariance == "updated" else previous
            z = sigma * (response - h @ x) / (h @ used @ h + sigma**2)
            square = (response - h @ x) ** 2 / (h @ previous @ h + sigma**2)
            x = x + used @ h / sigma * z * weight(abs(z))
            if sigma_bounds:
                count += 1
                factor = 1 + 2 / (count + 2) * (min(square, c**2) / mean_square - 1)
                sigma = np.clip(sigma * np.sqrt(factor), *sigma_bounds)
        means.append(x)
        covs.append(P)
        flags.append(abs(z) > c)
    return [means, covs, flags]


def recursive_regressions(run: Run) -> None:
    rng = np.random.default_rng(0)
    X, y = rng.normal(0.4, size=(14, 2)), 3 * rng.standard_t(2, 14)
    X[4, 1] = y[9] = np.nan
    prior = {"initial_mean": np.array([0.4, -0.2]), "initial_cov": generic.covariance(rng, 2)}
    lags = np.c_[np.r_[np.nan, y[:-1]], np.r_[np.nan, np.nan, y[:-2]]]

    def check(name: str, expected: Any, result: Any, within: float = 1e-9) -> None:
        run.equation(name, expected, [result.mean, result.cov, result.flagged], within=within)

    for which, name in (("previous", "(3.20) and (3.21)"), ("updated", "(3.25) and (3.26)")):
        given: Any = {"sigma": 1.7, "c": 1.2, "covariance": which, **prior}
        result = kl.recursive_regression(X, y, **given)
        check(f"recursive_regression is {name}", regression(X, y, **given), result)
        result = kl.recursive_ar(y, 2, **given)
        check(f"recursive_ar of order 2 is {name}", regression(lags, y, **given), result)
    check("recursive_ar by default is (3.22)", regression(lags[:, :1], y), kl.recursive_ar(y))
    expected = regression(X, y, initial_cov=1e6)
    check("recursive_regression by default", expected, kl.recursive_regression(X, y), 1e-7)


def remarks_on_the_theorem(run: Run) -> None:
    y = 3 * np.random.default_rng(0).standard_t(2, 30)
    y[:8] *= 0.05  # so that the scale meets both of its bounds
    y[13] = np.nan
    lag = np.r_[np.nan, y[:-1]][:, None]
    make, weight, corner = PSI["Hampel's (1.2, 2.1, 4.4)"]
    for which in ("previous", "updated"):
        given: Any = {"sigma": 1.7, "c": corner, "covariance": which, "sigma_bounds": (1.1, 2.4)}
        result = kl.recursive_ar(y, **given)
        name = f"Remark 2: a trimmed recursive scale, with the {which} P"
        run.equation(name, regression(lag, y, **given), [result.mean, result.cov, result.flagged])
    expected = regression(lag, y, 0.9, corner, weight=weight)
    result = kl.recursive_ar(y, sigma=0.9, psi=make())
    run.equation("Remark 3: Hampel's psi", expected, [result.mean, result.cov, result.flagged])
    expected, found = regression(lag, y, weight=weight, **given)[:2], []
    for size in SCALES:
        scaled = given | {"sigma": size * 1.7, "sigma_bounds": (size * 1.1, size * 2.4)}
        result = kl.recursive_ar(size * y, psi=make(), **scaled)
        found.append([result.mean, result.cov])
    run.equation("Both together, in units from 1e-8 to 1e8", [expected] * len(SCALES), found)
    features = lag * np.exp(-(lag**2) / 9)
    result = kl.recursive_regression(features, y, initial_cov=1, covariance="updated")
    run.equation(
        "recursive_regression on a function of the past estimates (3.35)",
        regression(features, y, covariance="updated"),
        [result.mean, result.cov, result.flagged],
    )


GROUPS = (
    huber_filter,
    huber_with_many_sensors,
    reweighted_filter,
    mixture_filter,
    many_states,
    other_units,
    singular_noise,
    mixture_extremes,
    any_outlier_cov,
    outlier_cov_without_a_density,
    rules_in_other_units,
    recursive_regressions,
    remarks_on_the_theorem,
    *_m_estimate.GROUPS,
)


def reproduce(run: Run) -> None:
    run.assume(
        "The models and data are ours. The root of R is the symmetric one. The paper does not "
        "print Peña and Guttman's filter, so its reference is Bayes' rule."
    )
    generic.run_groups(run, GROUPS)


if __name__ == "__main__":
    from reproductions._script import main

    main("cipra1991/equations", __file__)
