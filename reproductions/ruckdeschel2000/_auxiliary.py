"""Checks of the auxiliary quantlets of section 5.5, away from the arguments of `routines`."""

import itertools

import numpy as np
from scipy import integrate, stats

import quantlets as xp
from reproductions._generic import SCALES
from reproductions._run import Run
from reproductions.ruckdeschel2000 import _polar as polar
from reproductions.ruckdeschel2000.routines import r, radial_mean, s

# N, eps, itmax and expl: a tight tolerance and many steps, and the values of the paper's examples.
_PATIENT, _XPLORE = (100, 1e-10, 200, 2), (100, 0.01, 15, 2)


def normal_moments(run: Run) -> None:
    points = list(itertools.product((-6.0, -2.3, -0.4, 0.0, 0.7, 3.1), range(7)))
    integrals = [
        integrate.quad(lambda x, n: x**n * stats.norm.pdf(x), -14, t, (n,), epsabs=1e-13)[0]
        for t, n in points
    ]
    name = "nmomnorm is E[x^n; x ≤ t] for t below, at and above 0, and odd and even n"
    run.equation(name, integrals, xp.nmomnorm(*np.transpose(points)))


def radial_moments(run: Run) -> None:
    points = list(itertools.product((1e-4, 0.83, 2.9, 1e4), (1, 4, 9)))
    limits, dims = np.transpose(points)
    for routine, function, at_infinity in (
        (xp.ewinn, r, 4),
        (xp.ew2inn, s, 4),
        (xp.betnormF, lambda u, t: u <= t, 1),
        (xp.betnormE, lambda u, t: u * (u <= t), stats.chi.mean(4)),
        (xp.betnormV, lambda u, t: u**2 * (u <= t), 4),
    ):
        expected = np.array([radial_mean(function, t, n) for t, n in points])
        run.equation(
            f"{routine.__name__} is right to nine digits from 1e-4 to 1e4, and at 0 and infinity",
            [np.ones(len(points)), 0, at_infinity],
            [routine(limits, dims) / expected, routine([0, np.inf], 4)],
        )


def direction_integrals(run: Run) -> None:
    """(22) and (23) depend on b and the matrix through their ratio alone."""
    matrix, b = np.array([[0.9, -0.7], [0.4, 1.6]]), 1.13
    first, second, _ = polar.clipped(np.eye(2), matrix, b)
    reduced = [np.diag(part) for part in polar.clipped(np.eye(2), np.diag([0.6, 1.7]), b)[:2]]
    for size in (1, *SCALES):
        run.equation(
            f"numint2m and numint2 are (22) and (23), in units of {size:g}",
            [first, second, reduced],
            [
                xp.numint2m(size * matrix, size * b, 300),
                xp.numint2(size * np.diag([0.6, 1.7]), size * b, 300),
            ],
        )


def diverging_iterations(run: Run) -> None:
    """For p standard scores u Y, (20) has a solution only if b exceeds p / E u."""
    problems = list(itertools.product((1, 2, 3), (0.05, 0.5, 0.8, 0.97), (_PATIENT, _XPLORE)))
    results = [
        xp.itera(0, np.eye(p), share * p / stats.chi.mean(p), *search)
        for p, share, search in problems
    ]
    run.equation(
        "Where (20) diverges, itera says so, and its last A is still finite and positive",
        np.ones((len(problems), 2)),
        [[end.ctrl, np.linalg.eigvalsh(end.A).min() > 0] for end in results],
    )
    few, enough = (xp.itera(0, 1, 1.3, 100, 1e-10, steps, 2).ctrl for steps in (2, 200))
    run.equation("It fails if its steps run out, and not otherwise", [1, 0], [few, enough])


def slow_iterations(run: Run) -> None:
    """Just above the smallest b, A grows far beyond `expl` and yet converges."""
    unequal = np.array([[2.1, 0.8], [0.8, 0.6]])
    for name, start, information, b in (
        ("just above the smallest b", 0, np.eye(1), 1.256),
        ("from far above", 40.0, np.eye(1), 1.5),
        ("from far below", 0.01, np.eye(1), 1.5),
        ("for unequal scores", 0, unequal, 3.1),
    ):
        for size in (1, 1e-8, 1e8):
            A, _, ctrl = xp.itera(
                start * size**2 * np.eye(len(information)),
                information / size**2,
                size * b,
                *_PATIENT,
            )
            first, _, _ = polar.clipped(information, A / size**2, b)
            run.equation(
                f"itera solves (20) {name}, in units of {size:g}",
                [np.eye(len(A)), 0],
                [A / size**2 @ first, ctrl],
            )


def newton_from_afar(run: Run) -> None:
    for dim, start in itertools.product((1, 4), (1e-3, 50)):
        multiple, height, _ = xp.abinfonewton(0.1, dim, 0, start, 0.01, 15)
        first, second = polar.radial(np.array(height / multiple), dim)[:2] / dim
        name = f"abinfonewton solves (18) and (16) for {dim} scores from b = {start}"
        run.equation(name, [1, 1.1], [multiple * first, multiple**2 * second], within=1e-7)


GROUPS = (
    newton_from_afar,
    normal_moments,
    radial_moments,
    direction_integrals,
    diverging_iterations,
    slow_iterations,
)
