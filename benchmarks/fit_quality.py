"""Accuracy of the robust fit beside the Gaussian one, and speeds beside statsmodels."""

import warnings

import numpy as np
from scipy.signal import lfilter
from statsmodels.tsa.statespace.sarimax import SARIMAX
from statsmodels.tsa.statespace.structural import UnobservedComponents
from timing import compare

import kalmanlib as kl

SERIES, LENGTH = 200, 500
CONTAMINATIONS = {
    "none": None,
    "5% normal with sd 5": kl.AdditiveOutliers(0.05, kl.Normal(0, 25)),
    "10% normal with sd 10": kl.AdditiveOutliers(0.1, kl.Normal(0, 100)),
    "5% at ±5": kl.AdditiveOutliers(0.05, kl.PointMass(5, symmetric=True), on_top=True),
    "10% at ±10": kl.AdditiveOutliers(0.1, kl.PointMass(10, symmetric=True), on_top=True),
}
AIRLINE = {"order": (0, 1, 1), "seasonal_order": (0, 1, 1, 12)}


def local_level(obs_variance: float, level_variance: float) -> kl.LinearModel:
    return kl.LinearModel(
        transition=1,
        observation=1,
        state_cov=level_variance,
        obs_cov=obs_variance,
        initial_mean=0,
        initial_cov=2 * obs_variance,
    )


def accuracy() -> None:
    """Print the table of docs/fitting.md."""
    print("| outliers | fit | `obs_variance` | its coverage | `level_variance` | its coverage |")
    print("|---|---|---|---|---|---|")
    for name, outliers in CONTAMINATIONS.items():
        series = [
            local_level(1, 1).simulate(LENGTH, s, outliers).observations for s in range(SERIES)
        ]
        for label, robust in {"classical": False, "robust": True}.items():
            fits, cells = [kl.fit("local-level", y, robust) for y in series], [name, label]
            for parameter in ("obs_variance", "level_variance"):
                estimates = np.array([fit.parameters[parameter] for fit in fits])
                errors = np.array([fit.standard_errors[parameter] for fit in fits])
                coverage = np.mean(np.abs(estimates - 1) < 1.96 * errors)
                cells += [f"{np.median(estimates):.2f}", f"{coverage:.0%}"]
            print(f"| {' | '.join(cells)} |")


def level_speed() -> None:
    for name in ("none", "10% at ±10"):
        model, outliers = local_level(1, 0.1), CONTAMINATIONS[name]
        series = [model.simulate(LENGTH, seed, outliers).observations for seed in range(10)]
        jobs = {
            "statsmodels, classical": lambda series=series: [
                UnobservedComponents(y, "llevel").fit(disp=False) for y in series
            ],
            "kalmanlib, robust": lambda series=series: [kl.fit("local-level", y) for y in series],
        }
        compare(f"a local level of {LENGTH} points, outliers: {name}", jobs, len(series), rounds=3)


def airline_speed() -> None:
    moving_average = np.convolve([1, -0.4], [1, *[0] * 11, -0.6])
    differencing = np.convolve([1, -1], [1, *[0] * 11, -1])
    series = lfilter(moving_average, differencing, np.random.default_rng(0).normal(size=(5, 144)))
    jobs = {
        "SARIMAX": lambda: [SARIMAX(y, **AIRLINE).fit(disp=False) for y in series],
        "classical": lambda: [kl.fit("arima", y, False, **AIRLINE).standard_errors for y in series],
        "robust": lambda: [kl.fit("arima", y, **AIRLINE).standard_errors for y in series],
    }
    compare("the airline model on 144 points, with standard errors", jobs, len(series), rounds=3)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    level_speed()
    airline_speed()
    accuracy()
