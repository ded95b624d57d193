"""Checks of the Kalman filter, the psi functions, ACM and ACM2."""

import functools
import itertools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

import kalmanlib as kl
from kalmanlib._input.checks import Array
from reproductions import _generic as generic
from reproductions._generic import CASES, SCALAR, SMALL, VARYING, Corrected, Step
from reproductions._run import Run
from reproductions.spangl2025 import _equations as paper

Weight = Callable[[Any], Any]

# The library has other code for many states, many sensors, a sparse transition, and exact sensors.
LARGE = generic.case(12, 2, 6)
WIDE = generic.case(12, 6, 10).scaled(0.07)
WIDE.y[2, -2] = np.nan
PRECISE = generic.case(12, 4, 5, R=np.diag([0.7, 1.3, 1e-6, 0]))
SPARSE = generic.case(9, 2, 6, F=0.7 * np.eye(9, k=1) - 0.4 * np.eye(9))
EXACT = generic.case(2, 2, 8, R=[[0.36, 0.48], [0.48, 0.64]])


def hampel(a: float, b: float, c: float) -> Weight:
    return functools.partial(paper.weight, a=a, b=b, c=c)


def huber(c: float) -> Weight:
    return lambda r: 1 if r.real <= c else c / r


def tukey(c: float) -> Weight:
    return lambda r: (1 - (r / c) ** 2) ** 2 if r.real < c else 0


# Each with psi(r) / r, and the r from which an observation is flagged.
PSI: dict[str, tuple[Callable[[], Any], Weight, float]] = {
    "Hampel's (1.2, 2.1, 4.4)": (lambda: kl.HampelPsi(1.2, 2.1, 4.4), hampel(1.2, 2.1, 4.4), 1.2),
    "Hampel's without descent": (lambda: kl.HampelPsi(0.7, 2.1, np.inf), huber(0.7), 0.7),
    "Hampel's by default": (kl.HampelPsi, hampel(2.5, 2.5, 5), 2.5),
    "Huber's by default": (kl.HuberPsi, huber(1.345), 1.345),
    "Tukey's (3.7)": (lambda: kl.TukeyPsi(3.7), tukey(3.7), 3.7 / np.sqrt(5)),
    "Tukey's by default": (kl.TukeyPsi, tukey(4.685), 4.685 / np.sqrt(5)),
}


def vector_psi(weight: Weight, s: Array) -> tuple[Array, Array]:
    """(9) and its Jacobian. A step of 1e-30 i differentiates to full precision."""
    moved = s + 1e-30j * np.eye(len(s))
    jacobian = np.array([(weight(np.sqrt(z @ z)) * z).imag for z in moved]).T / 1e-30
    return weight(np.hypot.reduce(abs(s))) * s, jacobian


def acm(weight: Weight, corner: float, second: bool = False) -> generic.Correct:
    """(8); or for ACM2, with the weight in place of the Jacobian."""

    def correct(step: Step) -> Corrected:
        values, vectors = np.linalg.eigh(step.S)
        S = vectors / np.sqrt(values) @ vectors.T
        s, G = S @ step.e, step.P @ step.H.T @ S
        r = np.hypot.reduce(abs(s))
        psi, jacobian = vector_psi(weight, s)
        slope = weight(r) * np.eye(len(s)) if second else jacobian
        return Corrected(G @ psi, step.P - G @ slope @ G.T, weight(r), r > corner)

    return correct


def kalman_filter(run: Run) -> None:
    name, cases = "Kalman is (A.1) to (A.3)", (*CASES, LARGE, WIDE, PRECISE, SPARSE, EXACT)
    generic.check_filter(run, name, kl.Kalman(), generic.kalman, cases)
    generic.check_verbs(run, "Kalman", kl.Kalman(), generic.kalman)
    for case in (VARYING, WIDE, SPARSE):
        name = f"Kalman with {len(case.x0)} states"
        generic.check_scales(run, name, lambda _: kl.Kalman(), generic.kalman, case)
    for size in (1e-100, 1e-40, 1e40, 1e100):
        scaled = VARYING.scaled(size)
        expected = generic.recursion(scaled, generic.kalman)[1]["loglik"]
        found = kl.Kalman().loglik(scaled.model(), scaled.y)
        run.equation(f"Kalman: the likelihood in units of {size:g}", expected, found)
    noise = np.linspace(0.3, 1.9, 12)
    vague = generic.case(12, 12, 5, F=np.eye(12) + 0.1, H=np.eye(12), R=np.diag(noise))
    vague = replace(vague, P0=1e12 * np.eye(12), Q=np.zeros((12, 12)))
    cov = kl.Kalman().filter(vague.model(), np.ones((1, 12))).cov
    run.equation("Kalman: a vague prior and 12 sensors", np.diag(noise), cov)


def many_precise_sensors(run: Run) -> None:
    """The library takes many sensors jointly, and then mends the rounding if they are precise."""
    for noise in (1e-2, 1e-5):
        case = generic.case(12, 6, 6, R=noise * np.diag(np.linspace(0.5, 1.5, 6)))
        name = f"Kalman with 12 states and 6 sensors whose variances are about {noise:g}"
        generic.check_filter(run, name, kl.Kalman(), generic.kalman, [case])
    case = generic.case(9, 2, 10, varying=True)
    generic.check_filter(run, "Kalman with 9 states over time", kl.Kalman(), generic.kalman, [case])
    # It leaves a round prior as it is. The identity would send the library to its sparse code.
    rotation = np.linalg.qr(LARGE.F).Q
    readings = np.array([0.3, -1.2, 0.8, 2.1, -0.4, 1.7])
    for size, (name, states) in itertools.product(
        (1e-8, 1, 1e8), (("six states", range(6)), ("one state", [0] * 6))
    ):
        sensors = 1.3 * np.eye(12)[list(states)]
        model = kl.LinearModel(
            transition=rotation,
            observation=sensors,
            state_cov=0,
            obs_cov=0.7 * size**2,
            initial_mean=0,
            initial_cov=1.1e12 * size**2,
        )
        result, used = kl.Kalman().filter(model, [size * readings]), sorted(set(states))
        variances = 0.7 / np.sum(sensors[:, used] ** 2, axis=0)
        run.equation(
            f"Kalman: a vague prior and six sensors of {name}, in units of {size:g}",
            [variances * (readings @ sensors[:, used]) / 0.7, variances],
            [result.mean[0, used] / size, np.diag(result.cov[0])[used] / size**2],
        )
    # Under a vague prior, the information form is the accurate one.
    rng = np.random.default_rng(0)
    prior, noise_cov = 1e9 * generic.covariance(rng, 12), np.diag(np.linspace(0.5, 1.5, 6))
    sensors = np.diag(rng.uniform(0.5, 2, 6)) @ np.eye(12)[[7, 0, 10, 3, 4, 11]]
    model = WIDE.model(
        transition=rotation,
        state_cov=0,
        initial_cov=rotation.T @ prior @ rotation,
        observation=sensors,
        obs_cov=noise_cov,
    )
    expected = np.linalg.inv(np.linalg.inv(prior) + sensors.T @ np.linalg.inv(noise_cov) @ sensors)
    cov = kl.Kalman().filter(model, np.ones((1, 6))).cov
    run.equation("Kalman: a vague, correlated prior, and half the states observed", expected, cov)
    sensors = generic.case(12, 12, 5).H
    model = kl.LinearModel(
        transition=rotation,
        observation=sensors,
        state_cov=0,
        obs_cov=1,
        initial_mean=0,
        initial_cov=1e6,
    )
    expected = np.linalg.inv(np.eye(12) / 1e6 + sensors.T @ sensors).astype(float)
    cov = kl.Kalman().filter(model, np.ones((1, 12))).cov
    run.equation(
        "Kalman: a wide prior, and 12 sensors that fix the states together",
        expected,
        cov,
        within=1e-7,
    )


def psi_functions(run: Run) -> None:
    r, s = np.linspace(-6.03, 5.9, 37), np.outer([0, 0.3, 0.9, 1.8, 2.9, 6], [0.5, -0.9, 0.7])
    # Exact for rho: psi is a polynomial between these points.
    ends = np.unique(np.r_[0, abs(r), 0.7, 1.2, 1.345, 2.1, 2.5, 3.7, 4.4, 4.685, 5])
    nodes, shares = np.polynomial.legendre.leggauss(3)
    points = ends[:-1, None] + np.diff(ends)[:, None] * (nodes + 1) / 2
    for name, (make, weight, _) in PSI.items():
        psi = make()
        values, slopes = zip(*(vector_psi(weight, z) for z in r[:, None]), strict=True)
        areas = np.vectorize(weight, [float])(points) * points @ shares * np.diff(ends) / 2
        rho = np.interp(abs(r), ends, np.r_[0, areas.cumsum()])
        vectors = list(zip(psi.vector(s), psi.jacobian(s), strict=True))
        run.equation(
            f"psi, {name}: values, (10), derivative, integral, (9) and Jacobian",
            [values, np.ravel(values) / r, slopes, rho, [vector_psi(weight, z) for z in s]],
            [psi(r), psi.weight(r), psi.derivative(r), psi.rho(r), vectors],
        )
    psi, expected = kl.TukeyPsi(3.7), vector_psi(tukey(3.7), s[3])
    run.equation("psi of a single vector", expected, [psi.vector(s[3]), psi.jacobian(s[3])])


def acm_filters(run: Run) -> None:
    for rule, second, name in ((kl.ACM, False, "ACM is (8)"), (kl.ACM2, True, "ACM2 is 2.4's")):
        correct = acm(hampel(1.2, 2.1, 4.4), 1.2, second)
        generic.check_filter(run, f"{name} with a < b < c", rule(1.2, 2.1, 4.4), correct)
        generic.check_verbs(run, name, rule(1.2, 2.1, 4.4), correct)
        correct = acm(hampel(2.5, 2.5, 5), 2.5, second)
        generic.check_filter(run, f"{name} by default", rule(), correct, [VARYING, SCALAR])


def acm_in_other_units(run: Run) -> None:
    weight = hampel(1.2, 2.1, 4.4)
    generic.check_scales(run, "ACM", lambda _: kl.ACM(1.2, 2.1, 4.4), acm(weight, 1.2))
    generic.check_scales(run, "ACM2", lambda _: kl.ACM2(1.2, 2.1, 4.4), acm(weight, 1.2, True))


def acm_with_other_psi(run: Run) -> None:
    for psi, key in (("huber", "Huber's by default"), (kl.TukeyPsi(3.7), "Tukey's (3.7)")):
        for rule in (kl.ACM, kl.ACM2):
            name, correct = f"{rule.__name__} with psi {key}", acm(*PSI[key][1:], rule is kl.ACM2)
            generic.check_filter(run, name, rule(psi=psi), correct, [VARYING, SCALAR])
    wild = replace(SMALL, y=SMALL.y * np.resize([1, 1e200, 1], (10, 1)))
    correct = acm(huber(1.345), 1.345, second=True)
    generic.check_filter(run, "ACM2 with outliers of 1e200", kl.ACM2(psi="huber"), correct, [wild])


GROUPS = (
    kalman_filter,
    many_precise_sensors,
    psi_functions,
    acm_filters,
    acm_in_other_units,
    acm_with_other_psi,
)
