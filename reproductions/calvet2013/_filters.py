"""Checks of the filters, the models and the diagnostics: sections 2, 3.6 and 4."""

import functools
import itertools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import optimize, special, stats

import kalmanlib as kl
from kalmanlib._input.checks import Array
from reproductions import _generic as generic
from reproductions._comparisons import z_limit
from reproductions._generic import Group
from reproductions._run import Run
from reproductions.calvet2013 import _equations as paper
from reproductions.calvet2013._densities import NU, C, log_normal, log_robust, log_student, mass

LogDensity = Callable[[Array, Array, Array, Array], float]
DENSITIES: dict[str, tuple[Callable[[], Any], LogDensity]] = {
    "Gaussian": (kl.Gaussian, log_normal),
    "RobustGaussian": (lambda: kl.RobustGaussian(C), log_robust),
    "StudentT": (lambda: kl.StudentT(NU), log_student),
}
_RNG = np.random.default_rng(0)
TRANSITION, PRIOR = _RNG.dirichlet([2, 2, 2], 3), np.array([0.2, 0.5, 0.3])
MEANS, STATES = 1.5 * _RNG.normal(size=(2, 3, 2))
COVS = generic.covariance(_RNG, 3, 2)
PAIRS = np.array([[0.3, -1.1], [7, 2.5], [np.nan, 4.4], [np.nan, np.nan], [-2.2, 0.9]])
RETURNS = np.array([0.7, -6.3, np.nan, 0, 2.4])
A, B, SIGMA = -0.13, 0.8, 0.45


def logs(density: LogDensity, y: Array, means: Array, covs: Array, prior: Array) -> Array:
    """Each state's log density for the observed part of y. The center is the predicted mean."""
    seen = ~np.isnan(y)
    if not seen.any():
        return np.zeros(len(prior))
    means, covs = means[:, seen], covs[:, seen][:, :, seen]
    return np.array(
        [density(y[seen], *law, prior @ means) for law in zip(means, covs, strict=True)]
    )


def moments(weights: Array, states: Array) -> list[Array]:
    mean = weights @ states
    return [mean, (states - mean).T * weights @ (states - mean)]


def bayes(
    transition: Array, start: Array, density: LogDensity, y: Array, means: Array, covs: Array
) -> tuple[Array, Array, float]:
    def likelihood(t: int, predicted: Array) -> Array:
        return np.exp(logs(density, y[t], means, covs, predicted))

    return paper.bayes(transition, start, len(y), likelihood)


def finite_state_filter(run: Run) -> None:
    model = kl.FiniteStateModel(
        transition=TRANSITION, obs_mean=MEANS, obs_cov=COVS, initial=PRIOR, states=STATES
    )
    for name, (make, density) in DENSITIES.items():
        predicted, filtered, loglik = bayes(TRANSITION, PRIOR, density, PAIRS, MEANS, COVS)
        smoothed = filtered.copy()
        for t in range(len(PAIRS) - 2, -1, -1):
            smoothed[t] *= TRANSITION @ (smoothed[t + 1] / predicted[t + 1])
        result = kl.FiniteStateFilter(make()).smooth(model, PAIRS)
        first: Any = result.filtered
        pairs = list(zip(first.mean, first.cov, strict=True))
        run.equation(
            f"FiniteStateFilter with {name} is (3.15) to (3.17), and smooths by Bayes' rule",
            [filtered, loglik, [moments(row, STATES) for row in filtered], smoothed],
            [first.probabilities, first.loglik, pairs, result.probabilities],
        )


def cascade(components: int, m0: float) -> tuple[Array, Array]:
    """The states and the transition matrix of (4.1)."""
    x = np.array(list(itertools.product([2 - m0, m0], repeat=components)))[:, ::-1]
    gamma = 1 - (1 - 0.07) ** (2.6 ** np.arange(components))
    return x, np.where(x[:, None] == x, 1 - gamma / 2, gamma / 2).prod(axis=2)


def multifractals(run: Run) -> None:
    x, transition = cascade(3, 1.35)
    start, volatility = np.full(8, 1 / 8), x.prod(axis=1)[:, None, None]
    cov = np.outer([0.8, 1.7], [0.8, 1.7]) * [[1, -0.3], [-0.3, 1]]
    single, double = (
        kl.MSM(3, 1.35, 0.07, 2.6, 1.7),
        kl.BivariateMSM(3, 1.35, 0.07, 2.6, 0.8, 1.7, -0.3),
    )
    for name, model, y, means, covs in (
        ("MSM is (4.1)", single, RETURNS[:, None], np.zeros((8, 1)), 1.7**2 * volatility),
        ("BivariateMSM is (4.4)", double, PAIRS, np.outer(x.sum(1) - 3, [0, 1]), cov * volatility),
    ):
        _, filtered, loglik = bayes(transition, start, log_robust, y, means, covs)
        result = kl.FiniteStateFilter(kl.RobustGaussian(C)).filter(model, y)
        run.equation(
            name,
            [transition, filtered, filtered @ x, loglik],
            [model.transition, result.probabilities, result.mean, result.loglik],
        )


def volatility_on_a_grid(run: Run) -> None:
    x = np.linspace(-9, 9, 61)
    transition = stats.norm.pdf(x, A + B * x[:, None], SIGMA)
    transition /= transition.sum(axis=1, keepdims=True)
    start = stats.norm.pdf(x, A / (1 - B), SIGMA / np.sqrt(1 - B**2))
    by_alpha = kl.RobustGaussian(alpha=np.log(mass(C, 1)))
    for name, density, reference in (
        ("Gaussian", kl.Gaussian(), paper.centred),
        ("an infinite c", kl.RobustGaussian(np.inf), paper.centred),
        ("(3.12)", kl.RobustGaussian(C), functools.partial(paper.centred, c=C)),
        ("(3.12) by alpha", by_alpha, functools.partial(paper.centred, c=C)),
        ("(3.13)", kl.StudentT(NU), functools.partial(paper.student, nu=NU)),
    ):
        table = np.nan_to_num(reference(RETURNS, np.exp(x)), nan=1)  # type: ignore[operator]
        _, filtered, loglik = paper.bayes(
            transition,
            start / start.sum(),
            len(table),
            lambda t, _, table=table: table[t],  # type: ignore[misc]
        )
        grid = kl.GridFilter(density, points=61, bounds=(-9, 9))
        result = grid.filter(kl.StochasticVolatility(A, B, SIGMA), RETURNS)
        run.equation(
            f"GridFilter on (4.14) with {name}",
            [filtered, filtered @ x, loglik],
            [result.probabilities, result.mean, result.loglik],
        )


def linear_model_on_a_grid(run: Run) -> None:
    case = generic.case(1, 2, 6, varying=True)
    fields = generic.recursion(case, generic.kalman)[1]
    result = kl.GridFilter().filter(case.model(), case.y)
    run.equation(
        "GridFilter on a linear model is the Kalman filter",
        [fields["mean"], fields["cov"], fields["loglik"]],
        [result.mean, result.cov, result.loglik],
        within=1e-6,
    )


def particle_weights(run: Run) -> None:
    """Section 3.6.2, given the particles that were drawn."""
    case, count = generic.VARYING, 12

    def linear(t: int, x: Array) -> tuple[Array, Array]:
        _, H, _, R, _, d = case.at(t)
        return x @ H.T + d, np.array([R] * count)

    def volatility(t: int, x: Array) -> tuple[Array, Array]:
        return 0 * x, np.exp(x)[:, :, None]

    extreme = np.r_[RETURNS, 1e100][:, None]
    for (name, (make, density)), (label, model, rows, law) in itertools.product(
        DENSITIES.items(),
        (
            ("a linear model", case.model(), case.y[:7], linear),
            ("(4.14)", kl.StochasticVolatility(A, B, SIGMA), extreme, volatility),
        ),
    ):
        stream = kl.ParticleFilter(count, make(), threads=1).online(model, rng=0)
        expected, found, loglik = [], [], 0.0
        for t, y in enumerate(rows[:-1] if name == "Gaussian" else rows):
            estimate, x = stream.update(y), stream.states
            means, covs = law(t, x)
            terms = logs(density, y, means, covs, np.full(count, 1 / count))
            weights = special.softmax(terms)
            loglik += special.logsumexp(terms) - np.log(count)
            expected.append([weights, *moments(weights, x), 1 / (weights @ weights), loglik])
            found.append([stream.probabilities, *estimate])
        title = f"ParticleFilter with {name} on {label}: weights, moments, (4.16) and likelihood"
        run.equation(title, expected, found)


def diagnostics(run: Run) -> None:
    y, shift = np.array([3.1, -2.4]), np.array([0.7, -1.9])
    law: Any = {"mean": MEANS, "cov": COVS, "probabilities": PRIOR}
    for name, (make, density) in DENSITIES.items():
        ahead, behind = (logs(density, y + h * shift, MEANS, COVS, PRIOR) for h in (1e-5, -1e-5))
        change = np.diff([special.logsumexp(z, b=PRIOR) - PRIOR @ z for z in (behind, ahead)])
        found = kl.impact_function(make(), y, shift, **law)
        run.equation(f"impact_function with {name} is (2.2)", change / 2e-5, found, within=1e-6)
    p, q, gap = PRIOR, TRANSITION[0], MEANS[0] - MEANS[1]
    ratio = np.linalg.solve(COVS[1], COVS[0])
    twice = np.trace(ratio) - 2 - np.log(np.linalg.det(ratio)) + gap @ np.linalg.solve(COVS[1], gap)
    run.equation(
        "The divergence (1.3) of probabilities, of their logs and of normal vectors; and (4.16)",
        [[p @ np.log(p / q)] * 2, twice / 2, 1 / (p @ p)],
        [
            kl.kl_divergence(p, q),
            kl.kl_divergence(np.log(p), np.log(q), log=True),
            kl.gaussian_kl_divergence(MEANS[0], COVS[0], MEANS[1], COVS[1]),
            kl.effective_sample_size(3 * p),
        ],
    )


def efficiency_cost(run: Run) -> None:
    for dim, count in ((1, 201), (2, 61)):
        axis, means, covs = np.linspace(-12, 12, count), MEANS[:, :dim], COVS[:, :dim, :dim]
        y, laws = np.array(list(itertools.product(axis, repeat=dim))), (means, covs)
        pairs = list(zip(*laws, strict=True))
        normal = PRIOR @ [stats.multivariate_normal.pdf(y, *pair) for pair in pairs]
        student = PRIOR @ np.exp([log_student(y, *pair) for pair in pairs])
        expected = special.rel_entr(normal, student).sum() * (axis[1] - axis[0]) ** dim
        found = kl.efficiency_cost(kl.StudentT(NU), mean=means, cov=covs, probabilities=PRIOR)
        run.equation(f"efficiency_cost is (3.5), p = {dim}", expected, found, within=1e-5)


def estimators(run: Run) -> None:
    """Sections 4.1.1 and 4.3. They only call the filters, so this is none of the `GROUPS`."""
    y = np.r_[0.3 * RETURNS, 0.2, -0.4, 0.1, 0.3, 5.2, -7.7, 3.1, 9.4, -4.6]

    def loglik(m0: float, sigma: float, components: int = 2) -> float:
        x, transition = cascade(components, m0)
        table = np.nan_to_num(paper.student(y, sigma**2 * x.prod(axis=1), nu=NU), nan=1)
        start = np.full(len(x), 1 / len(x))
        return paper.bayes(transition, start, len(y), lambda t, _: table[t])[2]

    method = kl.FiniteStateFilter(kl.StudentT(NU), progress=False)
    build = functools.partial(kl.MSM, 2, gamma1=0.07, b=2.6)
    fit = kl.maximize_likelihood(method, build, y, {"m0": 1.35, "sigma": 1.7}, tolerance=1e-10)
    best = optimize.minimize(lambda p: -loglik(*p), [1.35, 1.7], bounds=[(1, 1.999), (0.1, 20)])
    name = "maximize_likelihood finds the maximum of (3.17)"
    run.equation(name, [best.x, -best.fun], [*fit.parameters.values(), fit.loglik], within=1e-4)
    logliks = [loglik(1.8, 1.7, components) for components in (1, 2, 3, 4)]
    found = kl.select_components(method, build(m0=1.8, sigma=1.7), y, (1, 2, 3, 4))
    run.equation(
        "select_components takes the number with the largest (3.17)",
        [logliks, [1 + np.argmax(logliks)] * 2],
        [*found.logliks.values(), found.components, found.model.components],
    )


def sampling(run: Run) -> None:
    """Whole runs. Too long to interpret, so this is none of the `GROUPS`."""
    finite = kl.FiniteStateModel(transition=TRANSITION, obs_mean=MEANS, obs_cov=COVS, initial=PRIOR)
    mild = replace(generic.VARYING, R=30 * generic.VARYING.R)
    volatility, density = kl.StochasticVolatility(A, B, SIGMA), kl.RobustGaussian(C)
    chain = bayes(TRANSITION, PRIOR, log_robust, PAIRS, MEANS, COVS)[1] @ np.arange(3)
    grid = kl.GridFilter(density).filter(volatility, RETURNS).mean
    kalman = generic.recursion(mild, generic.kalman)[1]["mean"]
    cases: Any = (
        ("a finite model", finite, PAIRS, chain, {"density": density}),
        ("its counts", finite, PAIRS, chain, {"density": density, "counts": True}),
        ("(4.14)", volatility, RETURNS, grid, {"density": density, "resampling": "stratified"}),
        ("a linear model", mild.model(), mild.y, kalman, {"resampling": "systematic"}),
    )
    for name, model, y, limit, options in cases:
        particles = kl.ParticleFilter(5000, threads=1, **options)
        means = np.array([particles.filter(model, y, rng=i).mean.ravel() for i in range(20)])
        error = z_limit(limit.size, df=19) * means.std(axis=0, ddof=1) / np.sqrt(20)
        name = f"ParticleFilter on {name}: the means are its limit's, within Monte Carlo error"
        run.agrees(name, limit.ravel(), means.mean(axis=0), within=error)


GROUPS: tuple[Group, ...] = (
    finite_state_filter,
    multifractals,
    volatility_on_a_grid,
    linear_model_on_a_grid,
    particle_weights,
    diagnostics,
    efficiency_cost,
)
