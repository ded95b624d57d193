"""Accuracy of the robust fit beside the Gaussian one, and its speed beside statsmodels."""

import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import stats
from statsmodels.tsa.statespace.structural import UnobservedComponents
from timing import compare

import kalmanlib as kl

SERIES, LENGTH = 100, 500
CONTAMINATIONS = {
    "clean": None,
    "10% at +-10 sd": kl.AdditiveOutliers(0.1, kl.PointMass(10, symmetric=True), on_top=True),
    "10% at +10 sd": kl.AdditiveOutliers(0.1, kl.PointMass(10), on_top=True),
    "10% N(0, (10 sd)^2)": kl.AdditiveOutliers(0.1, kl.Normal(0, 100)),
}


def local_level(obs_variance: float, level_variance: float) -> kl.LinearModel:
    return kl.LinearModel(
        transition=1,
        observation=1,
        state_cov=level_variance,
        obs_cov=obs_variance,
        initial_mean=0,
        initial_cov=2 * obs_variance,
    )


def ours(y: np.ndarray, robust: bool) -> list[float]:
    return list(kl.fit("local-level", y, robust).parameters.values())


def accuracy(estimators: dict[str, Callable[[np.ndarray], list[float]]]) -> None:
    print("estimate / truth, median (interquartile range): obs_variance, level_variance")
    for level_variance in (0.1, 1.0):
        model = local_level(1, level_variance)
        for name, outliers in CONTAMINATIONS.items():
            series = [model.simulate(LENGTH, s, outliers).observations for s in range(SERIES)]
            for label, estimator in estimators.items():
                ratios = np.array([estimator(y) for y in series]) / [1, level_variance]
                pairs = zip(np.median(ratios, axis=0), stats.iqr(ratios, axis=0), strict=True)
                cells = "  ".join(f"{middle:6.2f} ({spread:.2f})" for middle, spread in pairs)
                print(f"  level {level_variance:<4} {name:20} {label:9} {cells}")


def speed() -> None:
    for name in ("clean", "10% at +-10 sd"):
        model, outliers = local_level(1, 0.1), CONTAMINATIONS[name]
        series = [model.simulate(LENGTH, seed, outliers).observations for seed in range(10)]
        jobs = {
            "statsmodels, classical": lambda series=series: [
                UnobservedComponents(y, "llevel").fit(disp=False) for y in series
            ],
            "kalmanlib, robust": lambda series=series: [ours(y, True) for y in series],
        }
        compare(f"one fit of {LENGTH} points, {name}", jobs, len(series), rounds=3)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    speed()
    accuracy(
        {
            "Gaussian": partial(ours, robust=False),
            "robust": partial(ours, robust=True),
        }
    )
