"""Planted mistakes, two or more for every method. Each must turn an item to `failed`.

It must do so in a comparison with a printed number or the paper's equations, not by bad luck in a
simulation, so an item can stop at its first broken check.
"""

import contextlib
import dataclasses

import numpy as np
import pytest

import kalmanlib as kl
import quantlets as xp
from kalmanlib._linear import psi_shapes
from kalmanlib._linear.calibration.rls import ClippingProblem
from kalmanlib._nonlinear.models.gaussian import LinearAdapter
from kalmanlib._statespace.outliers import Contamination
from reproductions._catalogue import select
from reproductions._run import Run
from reproductions.spangl2025 import _experiment

OFF = 1.15


def argument(position, change):
    """The real routine, with one positional argument changed."""

    def plant(real):
        def wrong(*arguments, **options):
            given = list(arguments)
            given[position] = change(given[position])
            return real(*given, **options)

        wrong.__name__ = real.__name__
        return wrong

    return plant


def scaled(position, factor=OFF):
    return argument(position, lambda value: factor * np.asarray(value))


def keywords(**changes):
    return lambda real: lambda *args, **options: real(*args, **options | changes)


def tuned(name):
    """The real class, with one of its constants 15% too large."""

    def plant(real):
        def wrong(*arguments, **options):
            right = real(*arguments, **options)
            return dataclasses.replace(right, **{name: OFF * getattr(right, name)})

        return wrong

    return plant


def swapped(other):
    return lambda real: other


class Amended(kl.Rule):
    """A rule of the library with a slip in its correction step."""

    def __init__(self, rule, slip):
        self.rule, self.slip = rule, slip

    def correct(self, step):
        return self.slip(self.rule.correct(step), step)


def amended(slip):
    return lambda real: lambda *args, **options: Amended(real(*args, **options), slip)


@amended
def classical_cov(right, step):
    return right._replace(cov=step.classical_cov)


@amended
def weighted_cov(right, step):
    kept = right.weight
    return right._replace(cov=kept * step.classical_cov + (1 - kept) * step.predicted_cov)


@amended
def shrunk_to_zero(right, step):
    """The correction is clipped around 0, and not around the prediction."""
    return right._replace(mean=right.weight * step.classical_mean)


@amended
def stale_cov(right, step):
    return right._replace(cov=step.predicted_cov)


@amended
def overshooting(right, step):
    return right._replace(mean=step.predicted_mean + OFF * step.gain @ step.innovation)


def centred_at(center):
    def plant(real):
        class Wrong(real):
            def _own_formula(self, y, mean, cov, right):
                return super()._own_formula(y, mean, cov, center(mean, right))

        return Wrong

    return plant


def wrong_model(position=1, **factors):
    """A method that runs on a model with other constants."""

    def change(model):
        changes = {k: f * getattr(model, k) for k, f in factors.items() if hasattr(model, k)}
        return (
            model.replace(**changes)
            if hasattr(model, "replace")
            else dataclasses.replace(model, **changes)
        )

    return argument(position, change)


zero_centre = centred_at(lambda mean, center: 0 * center)
own_mean = centred_at(lambda mean, center: mean)


def wider(real):
    return lambda *arguments: OFF * real(*arguments)


def more_often(real):
    return lambda self, *given: real(
        dataclasses.replace(self, probability=OFF * self.probability), *given
    )


def backwards(real):
    """The smoother moves the mean away from the later observations."""

    def wrong(*arguments):
        right = real(*arguments)
        return dataclasses.replace(right, mean=2 * right.filtered.mean - right.mean)

    return wrong


def slope_from_b(real):
    def wrong(shape, r):
        weight, slope, flagged = real(shape, r)
        factor = shape.b / shape.a if shape.b < r <= shape.c else 1
        return factor * weight, factor * slope, flagged

    return wrong


def scalar_exponent(real):
    def wrong(self, y, mean, cov, center):
        peak, dim = real(self, mean, mean, cov, center), cov.shape[-1]
        return peak + (real(self, y, mean, cov, center) - peak) * (self.df + 1) / (self.df + dim)

    return wrong


def one_corner(real):
    """The first sensor's corner serves them all."""
    return lambda c=1.645, **options: real(np.ravel(c)[0], **options)


def start_not_moved(real):
    """The first state is x0 plus its noise, without F."""

    def wrong(T, x0, H, F, ErrY, ErrX):
        return real(T, np.linalg.solve(F, x0), H, F, ErrY, ErrX)

    return wrong


MISTAKES = {
    "Kalman: covariance": (kl, "Kalman", stale_cov, "cipra1991/table1"),
    "Kalman: gain": (kl, "Kalman", overshooting, "spangl2025/table3"),
    "kfilter2: noise": (xp, "kfilter2", scaled(5), "ruckdeschel2000/figure5"),
    "kfilter2: start": (xp, "kfilter2", scaled(1), "ruckdeschel2000/figure3"),
    "smoother: noise": (kl.Rule, "smooth", wrong_model(obs_cov=OFF), "spangl2025/smoother"),
    "smoother: dynamics": (kl.Rule, "smooth", wrong_model(transition=OFF), "spangl2025/smoother"),
    "smoother: sign of the mean": (kl.Rule, "smooth", backwards, "spangl2025/equations"),
    "Hampel's psi: slope for a < b": (
        psi_shapes,
        "_evaluate_built_in",
        slope_from_b,
        "spangl2025/equations",
    ),
    "Student: exponent for vectors": (kl.StudentT, "_log", scalar_exponent, "calvet2013/equations"),
    "rLS: r for r / (1 - r)": (
        ClippingProblem,
        "heights_for_radius",
        argument(1, lambda r: r / (1 + r)),
        "ruckdeschel2000/equations",
    ),
    "rLS: b": (kl, "RLS", tuned("b"), "spangl2025/table1"),
    "rLS: kappa": (kl, "RLS", tuned("b"), "calvet2013/figure7"),
    "rLS: covariance": (kl, "RLS", weighted_cov, "spangl2025/table2"),
    "rLS: centre": (kl, "RLS", shrunk_to_zero, "spangl2025/table3"),
    **{f"rlsfil: b, {i}": (xp, "rlsfil", scaled(7), f"ruckdeschel2000/figure{i}") for i in "345"},
    "rlsfil: noise": (xp, "rlsfil", scaled(6), "ruckdeschel2000/figure4"),
    **{f"rIC: A, {i}": (xp, "rICfil", scaled(8, 1.2), f"ruckdeschel2000/figure{i}") for i in "678"},
    "rIC: b": (xp, "rICfil", scaled(9), "ruckdeschel2000/figure6"),
    "rIC: clips all": (xp, "rICfil", argument(7, lambda typ: 0), "ruckdeschel2000/figure8"),
    "calibrLS: loss": (xp, "calibrLS", scaled(6), "ruckdeschel2000/figure4"),
    "calibrLS: noise": (xp, "calibrLS", scaled(5), "ruckdeschel2000/figure3"),
    "calibrIC: loss": (xp, "calibrIC", scaled(9), "ruckdeschel2000/figure8"),
    "calibrIC: noise": (xp, "calibrIC", scaled(4), "ruckdeschel2000/figure6"),
    "ACM: no Jacobian term": (kl, "ACM", swapped(kl.ACM2), "spangl2025/table1"),
    "ACM: c": (kl, "ACM", tuned("c"), "spangl2025/table2"),
    "ACM: c in the score": (kl, "ACM", tuned("c"), "spangl2025/figure4"),
    "ACM: centre": (kl, "ACM", shrunk_to_zero, "spangl2025/table3"),
    "ACM2: b": (kl, "ACM2", tuned("b"), "spangl2025/figure5"),
    "ACM2: Jacobian term": (kl, "ACM2", swapped(kl.ACM), "spangl2025/table2"),
    "ACM2: covariance": (kl, "ACM2", classical_cov, "spangl2025/table3"),
    "Hampel's psi: b": (kl, "HampelPsi", tuned("b"), "spangl2025/jacobian"),
    "Hampel's psi: c": (kl, "HampelPsi", scaled(2, 1.00002), "spangl2025/jacobian"),
    "Huber: c": (kl, "Huber", tuned("c"), "cipra1991/table1"),
    "Huber: c for vectors": (kl, "Huber", tuned("c"), "cipra1991/reweighted"),
    "Huber: covariance": (kl, "Huber", weighted_cov, "cipra1991/table1"),
    "Reweighted: c": (kl, "HuberPsi", scaled(0), "cipra1991/reweighted"),
    "Reweighted: covariance": (kl, "Reweighted", classical_cov, "cipra1991/reweighted"),
    "Mixture: probability": (kl, "Mixture", tuned("probability"), "spangl2025/figure1"),
    "Mixture: ratio": (kl, "Mixture", tuned("variance_ratio"), "cipra1991/table1"),
    "Mixture: outlier_cov": (kl, "Mixture", keywords(outlier_cov=100), "spangl2025/figure2"),
    "Mixture: covariance": (kl, "Mixture", weighted_cov, "spangl2025/figure2"),
    "AR: sigma": (kl, "recursive_ar", keywords(sigma=OFF), "cipra1991/quoted"),
    "AR: c": (kl, "recursive_ar", keywords(c=OFF * 1.645), "cipra1991/quoted"),
    "AR: updated P": (kl, "recursive_ar", keywords(covariance="updated"), "cipra1991/table2"),
    "AR: sigma ignored": (kl, "recursive_ar", keywords(sigma=1), "cipra1991/table2"),
    "AR: previous P": (kl, "recursive_ar", keywords(covariance="previous"), "cipra1991/table2"),
    **{
        f"robust density: c, {item}": (kl, "RobustGaussian", tuned("c"), f"calvet2013/{item}")
        for item in ("figure2", "figure3", "figure7", "figure8", "proposition1", "proposition3")
    },
    **{
        f"robust density: alpha, {item}": (
            kl,
            "RobustGaussian",
            tuned("alpha"),
            f"calvet2013/{item}",
        )
        for item in ("figure1", "table2")
    },
    "robust density: c for volatility": (
        kl,
        "RobustGaussian",
        tuned("c"),
        "calvet2013/figure9",
    ),
    "finite filter: centre 0": (kl, "RobustGaussian", zero_centre, "calvet2013/figure5"),
    "finite filter: switching": (
        kl.FiniteStateFilter,
        "filter",
        wrong_model(gamma1=OFF),
        "calvet2013/figure1",
    ),
    "finite filter: likelihood": (
        kl.FiniteStateFilter,
        "loglik",
        wrong_model(sigma=OFF),
        "calvet2013/table2",
    ),
    "particles: centre 0": (kl, "RobustGaussian", zero_centre, "calvet2013/figure7"),
    "particles: each its own centre": (kl, "RobustGaussian", own_mean, "calvet2013/figure7"),
    "particles: state noise": (
        kl.ParticleFilter,
        "filter",
        wrong_model(state_cov=OFF),
        "calvet2013/figure7",
    ),
    "particles: volatility": (
        kl.ParticleFilter,
        "filter",
        wrong_model(sigma=OFF),
        "calvet2013/figure9",
    ),
    "particles: drift": (
        kl.ParticleFilter,
        "online",
        wrong_model(a=OFF),
        "calvet2013/figure9",
    ),
    "particles: start": (LinearAdapter, "_start", wider, "calvet2013/figure7"),
    "particles: first variance": (kl.StochasticVolatility, "_start", wider, "calvet2013/figure9"),
    "resampling: another scheme": (
        kl,
        "resample",
        keywords(scheme="systematic"),
        "calvet2013/equations",
    ),
    "counts: number": (
        kl,
        "ParticleFilter",
        argument(0, lambda n: int(OFF * n)),
        "calvet2013/table2",
    ),
    "counts: model": (kl.ParticleFilter, "loglik", wrong_model(sigma=OFF), "calvet2013/table2"),
    "grid: sigma": (kl.GridFilter, "filter", wrong_model(sigma=OFF), "calvet2013/figure9"),
    "grid: a": (kl.GridFilter, "filter", wrong_model(a=OFF), "calvet2013/figure9"),
    "Student: nu": (kl, "StudentT", tuned("df"), "calvet2013/figure9"),
    "Student: nu in the cost": (kl, "StudentT", tuned("df"), "calvet2013/figure8"),
    "optimum: c": (kl, "PiecewiseOptimal", tuned("c"), "calvet2013/proposition6"),
    "optimum: centre": (kl, "PiecewiseOptimal", own_mean, "calvet2013/proposition6"),
    "impact: prior": (
        kl,
        "impact_function",
        keywords(probabilities=None),
        "calvet2013/proposition1",
    ),
    "impact: size": (kl, "impact_function", scaled(2), "calvet2013/proposition1"),
    "tuning: alpha": (kl, "tuning_constant", scaled(0, 1.001), "calvet2013/table1"),
    "tuning: B": (kl, "normalizing_constant", scaled(0, 1.001), "calvet2013/figure4"),
    "epscontnorm: share": (xp, "epscontnorm", scaled(1), "ruckdeschel2000/figure1"),
    "epscontnorm: covariance": (xp, "epscontnorm", scaled(3), "ruckdeschel2000/figure1"),
    "kemitor2: dynamics": (xp, "kemitor2", scaled(3, 0.85), "ruckdeschel2000/figure2"),
    "kemitor2: observation": (xp, "kemitor2", scaled(2), "ruckdeschel2000/figure2"),
    **{
        f"outliers: share, {item}": (Contamination, "_strike", more_often, item)
        for item in ("spangl2025/table3", "cipra1991/table2", "calvet2013/figure1")
    },
    "outliers: normal": (kl.Normal, "draw", wider, "spangl2025/table1"),
    "outliers: added": (kl.Normal, "draw", wider, "calvet2013/figure5"),
    "outliers: Cauchy": (kl.Cauchy, "draw", wider, "cipra1991/table2"),
    "outliers: uniform": (kl.Uniform, "draw", wider, "cipra1991/table2"),
    "outliers: factor": (kl.ScaledOutliers, "_replacement", wider, "calvet2013/figure9"),
    **{
        f"simulation: {constant}, {item}": (
            model,
            "simulate",
            wrong_model(0, **{constant: OFF}),
            item,
        )
        for model, constant, item in (
            (kl.LinearModel, "state_cov", "spangl2025/table3"),
            (kl.LinearModel, "obs_cov", "spangl2025/table2"),
            (kl.LinearModel, "obs_cov", "calvet2013/figure7"),
            (kl.MSM, "gamma1", "calvet2013/figure1"),
            (kl.MSM, "sigma", "calvet2013/figure1"),
            (kl.BivariateMSM, "rho", "calvet2013/figure5"),
            (kl.StochasticVolatility, "a", "calvet2013/figure9"),
            (kl.StochasticVolatility, "sigma", "calvet2013/figure9"),
        )
    },
    "kemitor2: no F at the first step": (
        xp,
        "kemitor2",
        start_not_moved,
        "ruckdeschel2000/equations",
    ),
    "nmomnorm: t below 0": (xp, "nmomnorm", argument(0, np.abs), "ruckdeschel2000/equations"),
    "kemitor: start": (xp, "kemitor", scaled(1), "ruckdeschel2000/equations"),
    "epscontnorm: no sign": (
        xp,
        "epscontnorm",
        argument(6, lambda kind: -abs(kind)),
        "ruckdeschel2000/equations",
    ),
    "Huber: no state_c": (kl, "Huber", keywords(state_c=np.inf), "cipra1991/equations"),
    "Huber: one c for all": (kl, "Huber", one_corner, "cipra1991/equations"),
    "AR: no recursive scale": (
        kl,
        "recursive_ar",
        keywords(sigma_bounds=None),
        "cipra1991/equations",
    ),
    "AR: psi ignored": (kl, "recursive_ar", keywords(psi=None), "cipra1991/equations"),
    "EM: rule ignored": (kl, "fit_em", keywords(rule=None), "spangl2025/equations"),
    "EM: gaps as zeros": (kl, "fit_em", argument(1, np.nan_to_num), "spangl2025/equations"),
    "stointpm: b": (xp, "stointpm", scaled(1), "ruckdeschel2000/routines"),
    "iteras: b": (xp, "iteras", scaled(3, 1.001), "ruckdeschel2000/routines"),
}


class Broke(BaseException):
    pass


class ShortRun(Run):
    """Stops at the first broken check. Of Spangl's paths, it runs those that are redone densely."""

    def _add(self, *arguments, **options):
        super()._add(*arguments, **options)
        if not self.checks[-1].passed:
            raise Broke

    def size(self, name, **sizes):
        return (
            _experiment._REDONE
            if name.startswith("paths per level")
            else super().size(name, **sizes)
        )


@pytest.mark.parametrize("name", MISTAKES)
def test_a_planted_mistake_fails_the_item(monkeypatch, name):
    owner, key, plant, item = MISTAKES[name]
    run = ShortRun(*select([item]))
    run.item.load()
    # These replicates are small, and machine code would not see a patched kernel.
    monkeypatch.setenv("KALMANLIB_COMPILE", "never" if owner is psi_shapes else "auto")
    monkeypatch.setattr(owner, key, plant(getattr(owner, key)))
    with contextlib.suppress(Broke):
        run.execute()
    assert run.error is None, run.traceback
    assert run.verdict == "failed"
    assert run.checks[-1].kind in ("supporting", "exact"), run.checks[-1]
