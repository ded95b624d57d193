"""Checks of the observation densities and their constants: section 3."""

import functools
import itertools
from typing import Any

import numpy as np
from numpy.polynomial import Polynomial
from scipy import integrate, optimize, stats

import kalmanlib as kl
from kalmanlib._input.checks import Array
from kalmanlib._nonlinear.blocks import COMPILED_FROM
from reproductions._generic import SCALES, Group, covariance
from reproductions._run import Run

C, NU = 3.7, 4.6
# Along, across and length, where a slightly wrong Newton's method would accept a false root.
_FLAT = (
    (1.803684, 0.573243, 3.97755),
    (1.738398, 0.614016, 2.329917),
    (1.747486, 0.613612, 3.515053),
    (2.869594, 1.191321, 5.420716),
    (1.668595, 0.59224, 1.673886),
    (1.678626, 0.59752, 2.155202),
)
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(10)


def log_normal(y: Array, mean: Array, cov: Array, center: Any = None) -> float:
    square = (y - mean) @ np.linalg.solve(cov, y - mean)
    return -(square + np.linalg.slogdet(2 * np.pi * cov)[1]) / 2


def log_student(y: Array, mean: Array, cov: Array, center: Any = None) -> float:
    """(3.13), with a matrix for sigma^2."""
    return stats.multivariate_t.logpdf(y, mean, cov * (NU + len(cov)) / NU, NU)


def log_robust(y: Array, mean: Array, cov: Array, center: Array, c: float = C) -> float:
    """(3.2) by Gauss's rule, on panels that end at the corners and shrink towards the center."""
    length = np.hypot.reduce(abs(y - mean))
    if length == 0:
        return log_normal(y, mean, cov)
    u = (y - mean) / length
    slope = np.linalg.solve(cov, u)  # the score at mean + r u is -r slope
    along, size = (center - mean) @ u, np.linalg.norm(slope)
    across = np.linalg.norm(center - mean - along * u)
    r = Polynomial([0, 1])
    corners = (r**2 * ((r - along) ** 2 + across**2) - (c / size) ** 2).roots().real  # (3.11)
    steps = 2.0 ** np.arange(-12, np.log2(length + abs(along)) + 1)
    cuts = np.unique(np.clip(np.r_[0, length, corners, along - steps, along + steps], 0, length))
    half = np.diff(cuts)[:, None] / 2
    radii = cuts[:-1, None] + half * (_NODES + 1)
    with np.errstate(divide="ignore"):
        clipped = np.minimum(radii, c / size / np.hypot(radii - along, across))  # (3.1)
    return log_normal(mean, mean, cov) - u @ slope * np.sum(clipped * half * _WEIGHTS)


def robust_values(*arguments: Array) -> Array:
    return np.array([log_robust(*row) for row in zip(*arguments, strict=True)])


@functools.cache
def points(dim: int, cusp: bool = False) -> tuple[Array, Array, Array, Array]:
    """Rows of y, mean, cov and center. Along the ray, (3.11) has one root or three."""
    rng = np.random.default_rng(dim)
    alongs = (-4.1, -0.6, 0.3, 1.1, 1.7, 1.9, 2.05, 2.6, 5.2)
    acrosses = {1: [0.0], 2: [0.004, 0.12, 0.45, 0.62, 1.6], 3: [0.3]}[dim]
    lengths = (0.11, 0.45, 0.8, 1.2, 1.85, 2.2, 2.7, 5.1, 5.3, 40)
    along, across, length = np.array(list(itertools.product(alongs, acrosses, lengths))).T
    if cusp:  # where the three roots merge; and where two of them lie close to a far center
        along, across, length = rng.uniform([1.72, 0.4, 0.8], [2.2, 0.64, 2.5], (200, 3)).T
        along[:40] = np.geomspace(2, 60, 40)
        across[:40] = rng.uniform(0.7, 1.05, 40) / along[:40]
        length[:40] = along[:40] + rng.normal(size=40) / along[:40]
        along[-6:], across[-6:], length[-6:] = np.transpose(_FLAT)
    mean, u, v = rng.normal(size=(3, len(along), dim))
    cov = covariance(rng, len(along), dim)
    u /= np.linalg.norm(u, axis=1, keepdims=True)
    v -= (v * u).sum(axis=1, keepdims=True) * u
    v /= np.maximum(np.linalg.norm(v, axis=1, keepdims=True), 1e-9)
    unit = np.sqrt(C / np.linalg.norm(np.linalg.solve(cov, u[..., None]), axis=1))
    center = mean + unit * (along[:, None] * u + across[:, None] * v)
    return mean + unit * length[:, None] * u, mean, cov, center


@functools.cache
def _robust_table(dim: int, cusp: bool = False) -> Array:
    return robust_values(*points(dim, cusp))


def _some(dim: int, count: int) -> list[Array]:
    return [part[:: len(part) // count + 1] for part in points(dim)]


def _logpdf(density: Any, y: Array, mean: Array, cov: Array, center: Array) -> Array:
    if y.shape[1] == 1:
        return density.logpdf(y[:, 0], mean[:, 0], cov[:, 0, 0], center[:, 0])
    return density.logpdf(y, mean, cov, center)


def gaussian_and_student(run: Run) -> None:
    for dim in (1, 2, 3):
        given = _some(dim, 7)
        for name, density, reference in (
            ("Gaussian is the normal density", kl.Gaussian(), log_normal),
            ("So is RobustGaussian with infinite c", kl.RobustGaussian(np.inf), log_normal),
            ("StudentT is (3.13)", kl.StudentT(NU), log_student),
        ):
            expected = [reference(*row) for row in zip(*given, strict=True)]
            run.equation(f"{name}, p = {dim}", expected, _logpdf(density, *given))
    y, mean, cov, _ = (part[0] for part in points(3))
    run.equation(
        "StudentT falls as a power out to 1e250",
        log_student(1e50 * y, mean, cov) - (NU + 3) * np.log(1e200),
        kl.StudentT(NU).logpdf(1e250 * y, mean, cov),
    )


def _robust(run: Run, dim: int) -> None:
    name = "(3.8) and (3.9)" if dim == 1 else f"Proposition 4 for p = {dim}"
    found = _logpdf(kl.RobustGaussian(C), *points(dim))
    run.equation(f"RobustGaussian is (3.2): {name}", _robust_table(dim), found)


def robust_near_the_cusp(run: Run) -> None:
    found = _logpdf(kl.RobustGaussian(C), *points(2, True))
    run.equation("So it is where roots of (3.11) nearly meet", _robust_table(2, True), found)


def robust_extremes(run: Run) -> None:
    density, y = kl.RobustGaussian(C), np.geomspace(1e99, 1e101, 12)
    run.equation(
        "RobustGaussian stays a power around 1e100, where the library changes its formula",
        density.logpdf(1e50, 0.4, 0.1, -1) - C * np.log(y / 1e50),
        density.logpdf(y, 0.4, 0.1, -1),
    )
    run.equation(
        "It depends on differences alone, also for a center at 1e120",
        density.logpdf(-2e120, 0, 0.1, 0),
        density.logpdf(-1e120, 1e120, 0.1, 1e120),
    )
    for dim in (1, 3):
        y, mean, cov, center = _some(dim, 5)
        sizes = np.array([0, 1e12, 1e99, 1e101, 1e250])[:, None]
        given = mean + sizes * (y - mean), mean, cov, center
        name = f"RobustGaussian at the mean, and out to 1e250, p = {dim}"
        run.equation(name, robust_values(*given), _logpdf(density, *given))
        given = center, mean, cov, center
        name = f"RobustGaussian at the center, p = {dim}"
        run.equation(name, robust_values(*given), _logpdf(density, *given))


def densities_in_other_units(run: Run) -> None:
    """A change of units adds a constant to each log density."""
    for dim in (1, 3):
        y, mean, cov, center = given = _some(dim, 7)
        for density, reference in (
            (kl.Gaussian(), log_normal),
            (kl.RobustGaussian(C), log_robust),
            (kl.StudentT(NU), log_student),
        ):
            expected = [reference(*row) for row in zip(*given, strict=True)]
            found = [
                _logpdf(density, size * y, size * mean, size**2 * cov, size * center)
                + dim * np.log(size)
                for size in (1e-40, *SCALES, 1e40)
            ]
            name = f"{type(density).__name__} in units from 1e-40 to 1e40, p = {dim}"
            run.equation(name, [expected] * len(found), found)
    _, y, logs = _optimum(_NORMAL, -0.7)
    found = [
        kl.PiecewiseOptimal(C).logpdf(size * y, size * 0.4, size**2 * 1.69, size * -0.7)
        + np.log(size)
        for size in SCALES
    ]
    run.equation("PiecewiseOptimal in units from 1e-8 to 1e8", [logs] * len(SCALES), found)


def far_centers(run: Run) -> None:
    y, center = np.random.default_rng(0).normal(size=(2, 40, 2)) * [1e4, 2e3]
    given = y, np.zeros((40, 2)), np.tile(np.eye(2), (40, 1, 1)), center
    name = "RobustGaussian is (3.2) with a center that is thousands of standard deviations away"
    run.equation(name, robust_values(*given), _logpdf(kl.RobustGaussian(C), *given))


def many_variables(run: Run) -> None:
    y = np.linspace(-2, 3, 70)
    run.equation(
        "The density and the constants for 70 variables",
        [log_normal(y, 0 * y, np.eye(70)), 1 / mass(91.0, 70), 91],
        [
            kl.Gaussian().logpdf(y, dim=70),
            kl.normalizing_constant(91, 70),
            kl.tuning_constant(np.log(mass(91.0, 70)), 70),
        ],
        within=1e-6,
    )


def ways_to_call(run: Run) -> None:
    density, (y, mean, cov, center) = kl.RobustGaussian(C), _some(2, 4)
    one, eye = np.ones(1), np.eye(2)
    run.equation(
        "logpdf's defaults, a scalar for a matrix, and arguments that broadcast",
        [
            log_robust(4.2 * one, 0 * one, np.eye(1), 0 * one),
            [log_robust(z, 0.4 + 0 * z, 1.7 * eye, 0.4 + 0 * z) for z in y],
            [log_robust(z * one, 0.4 * one, np.eye(1) * v, -one) for z in y[0] for v in (0.6, 2)],
            [log_robust(z, m, cov[0], center[0]) for z in y for m in mean],
            log_robust(4.2 * one, 0.4 * one, 1.7 * np.eye(1), -one),
        ],
        [
            density.logpdf(4.2),
            density.logpdf(y, 0.4, 1.7, dim=2),
            density.logpdf(y[0, :, None], 0.4, [[0.6, 2]], -1, dim=1),
            density.logpdf(y[:, None], mean, cov[0], center[0]),
            density.logpdf([4.2], [0.4], [[1.7]], [-1]),
        ],
    )


def stacks_of_matrices(run: Run) -> None:
    y, mean, cov, center = _some(2, 4)
    for density, reference in ((kl.RobustGaussian(C), log_robust), (kl.StudentT(NU), log_student)):
        expected = [reference(y[0], mean[0], matrix, center[0]) for matrix in cov[:3]]
        stacks = cov[:3, None], cov[None, :3]
        found = [density.logpdf(y[0], mean[0], stack, center[0]) for stack in stacks]
        run.equation(f"{type(density).__name__} with a cov of four axes", [expected] * 2, found)


def large_swarms(run: Run) -> None:
    """Many particles are weighed by other code than `logpdf`, which is checked above."""
    rng, rows = np.random.default_rng(0), slice(7, 607)
    densities = kl.Gaussian(), kl.RobustGaussian(C), kl.RobustGaussian(np.inf), kl.StudentT(NU)
    for dim in (1, 2):
        y, center = 2 * rng.normal(size=(2, dim))
        means = rng.normal(size=(COMPILED_FROM, dim))
        covs = abs(covariance(rng, COMPILED_FROM, dim))  # only its shape tells it from variances
        expected, found = [], []
        for density, (mean, cov) in itertools.product(
            densities, ((means, covs), (means, covs[:1]), (means[:1], covs))
        ):
            own = (part[rows] if len(part) > 1 else part for part in (mean, cov))
            expected.append(density.logpdf(y, next(own), next(own), center))
            found.append(np.full(rows.stop - rows.start, np.nan))
            density._particle_log_density(y, mean, cov, center)(rows.start, found[-1])
        run.equation(f"Many particles' weights are these densities, p = {dim}", expected, found)


@functools.cache
def mass(c: float, dim: int) -> float:
    """The integral of (3.12) over the whole space."""

    def shell(r: float) -> float:
        return stats.chi.pdf(min(r, c**0.5), dim) * max(r / c**0.5, 1) ** (dim - 1 - c)

    return sum(integrate.quad(shell, *ends)[0] for ends in ((0, c**0.5), (c**0.5, np.inf)))


def constants(run: Run) -> None:
    cases = ((2.8, 1), (4.3, 3), (11.5, 6))
    run.equation(
        "normalizing_constant is Proposition 5's B",
        [[1 / mass(*case) for case in cases], 1 / mass(2.8, 1), 1],
        [kl.normalizing_constant(*case) for case in (*cases, [2.8], [np.inf, 2])],
        within=1e-7,
    )
    alphas = [(np.log(mass(c, dim)), dim) for c, dim in (*cases, (3.4, 3))]
    run.equation(
        "tuning_constant solves -log B = alpha",
        [2.8, 4.3, 11.5, 3.4, 2.8],
        [kl.tuning_constant(*case) for case in (*alphas, alphas[0][:1])],
        within=1e-6,
    )
    for dim in (1, 3):
        given = _some(dim, 5)
        found = _logpdf(kl.RobustGaussian(alpha=np.log(mass(C, dim))), *given)
        name = f"RobustGaussian by alpha takes that c, p = {dim}"
        run.equation(name, robust_values(*given), found, within=1e-6)


def custom_density(run: Run) -> None:
    def score(y: Array, mean: Array, cov: Array) -> Array:
        if y.ndim == 1:
            return (mean - y) / cov
        return np.linalg.solve(cov, (mean - y)[..., None])[..., 0]

    def logpdf(y: Array, mean: Array, cov: Array) -> Array:
        quadratic = ((y - mean) * score(y, mean, cov)).reshape(len(y), -1).sum(axis=1)
        return (quadratic - np.log(cov if y.ndim == 1 else np.linalg.det(cov))) / 2

    for dim in (1, 2):
        given, constant = _some(dim, 45), dim * np.log(2 * np.pi) / 2
        given[0] = np.r_[given[0][:-2], given[1][-2:] * [[1], [-1]]]  # at the mean, and opposite
        run.equation(
            f"CustomDensity is (3.2), and without c the density itself, p = {dim}",
            [robust_values(*given), [log_normal(*row) for row in zip(*given, strict=True)]],
            [
                _logpdf(kl.CustomDensity(logpdf, score, C), *given) - constant,
                _logpdf(kl.CustomDensity(logpdf), *given) - constant,
            ],
        )
        y, mean, cov, center = given = _some(dim, 5)
        for size in (1e-8, 1e8):
            scaled = size * y, size * mean, size**2 * cov, size * center
            found = _logpdf(kl.CustomDensity(logpdf, score, C), *scaled) + dim * np.log(size)
            name = f"CustomDensity in units of {size:g}, p = {dim}"
            run.equation(name, robust_values(*given), found - constant)


@functools.cache
def _optimum(law: Any, center: float) -> tuple[Array, Array, Array]:
    """The thresholds (3.22) and (3.23), some y, and there the logarithm of (3.20)."""

    def threshold(side: int, tail: Any) -> float:
        def surplus(z: float) -> float:
            return law.pdf(z) * abs(z - center) / tail(z) - (C - 1)

        return optimize.brentq(surplus, center, center + 7 * side)

    ends = np.array([threshold(-1, law.cdf), threshold(1, law.sf)])
    total = np.diff(law.cdf(ends)) + abs(ends - center) @ law.pdf(ends) / (C - 1)  # (3.21)
    y = np.linspace(-9, 11, 12)
    kept = np.clip(y, *ends)
    return ends, y, law.logpdf(kept) - C * np.log((y - center) / (kept - center)) - np.log(total)


_NORMAL, _SKEWED, _STANDARD = stats.norm(0.4, 1.3), stats.gumbel_l(0.4, 1.3), stats.norm()


def piecewise_optimal(run: Run) -> None:
    for name, law, given in (("normal", _NORMAL, None), ("skewed", _SKEWED, stats.gumbel_l)):
        density, (ends, y, logs) = kl.PiecewiseOptimal(C, given), _optimum(law, -0.7)
        run.equation(
            f"PiecewiseOptimal is (3.20) to (3.23) for a {name} density",
            [ends, logs],
            [density.thresholds(0.4, 1.69, -0.7), density.logpdf(y, 0.4, 1.69, -0.7)],
        )
    density, heavy = kl.PiecewiseOptimal(C), kl.PiecewiseOptimal(C, stats.cauchy)
    run.equation(
        "Its defaults; and tails that are heavy enough stay",
        [_optimum(_STANDARD, 0)[0], _optimum(_NORMAL, 0.4)[0], stats.cauchy.logpdf(1e15)],
        [density.thresholds(), density.thresholds(0.4, 1.69), heavy.logpdf(1e15)],
    )


GROUPS: tuple[Group, ...] = (
    gaussian_and_student,
    *(functools.partial(_robust, dim=dim) for dim in (1, 2, 3)),
    robust_near_the_cusp,
    robust_extremes,
    densities_in_other_units,
    far_centers,
    many_variables,
    ways_to_call,
    stacks_of_matrices,
    large_swarms,
    constants,
    custom_density,
    piecewise_optimal,
)
