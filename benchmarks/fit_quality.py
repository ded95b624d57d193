"""Accuracy of the robust fit beside the Gaussian one, and speeds beside statsmodels.

python benchmarks/fit_quality.py [level_speed] [airline_speed] [differences_speed] [accuracy]
    [arima_accuracy]
"""

import sys
import warnings
from functools import partial
from unittest import mock

import numpy as np
from scipy.signal import lfilter
from statsmodels.tsa.statespace.sarimax import SARIMAX
from statsmodels.tsa.statespace.structural import UnobservedComponents
from timing import compare

import kalmanlib as kl
from kalmanlib._estimation.arima import Arima
from kalmanlib._estimation.structural import Structural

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


def airline_series(count: int, rng: np.random.Generator) -> np.ndarray:
    moving_average = np.convolve([1, -0.4], [1, *[0] * 11, -0.6])
    differencing = np.convolve([1, -1], [1, *[0] * 11, -1])
    return lfilter(moving_average, differencing, rng.normal(size=(count, 288)))[:, 144:]


def arima_accuracy() -> None:
    """Print the median estimates of the airline model, for the table of docs/fitting.md."""
    rng = np.random.default_rng(0)
    clean = airline_series(SERIES // 2, rng)
    errors = rng.choice([-8, 8], clean.shape)
    is_early = rng.integers(12, size=(len(clean), 1)) == np.arange(144)
    cases = {
        "none": clean,
        "5% at ±8": clean + np.where(rng.random(clean.shape) < 0.05, errors, 0),
        "one at ±8, in the first season": clean + np.where(is_early, errors, 0),
    }
    for name, series in cases.items():
        for label, robust in {"classical": False, "robust": True}.items():
            estimates = [
                [*kl.fit("arima", y, robust, **AIRLINE).parameters.values()] for y in series
            ]
            cells = [f"{value:.2f}" for value in np.median(estimates, axis=0)]
            print(f"| {' | '.join([name, label, *cells])} |")


def differences_speed() -> None:
    """The likelihood of differences beside the filter's, in whole classical fits."""
    rng = np.random.default_rng(0)
    series, regressors = airline_series(5, rng), rng.normal(size=(144, 3))
    cases = {
        "the airline model": (Arima, "arima", AIRLINE),
        "ARIMA(1,1,1)": (Arima, "arima", {"order": (1, 1, 1)}),
        "a trend with period 12": (Structural, "local-linear-trend", {"period": 12}),
        "a level with 3 regressors": (Structural, "local-level", {"exog": regressors}),
    }

    def with_differences(_kind: type, family: str, options: dict) -> None:
        for y in series:
            kl.fit(family, y, robust=False, **options)

    def with_filter(kind: type, family: str, options: dict) -> None:
        with mock.patch.object(kind, "differences", return_value=None):
            with_differences(kind, family, options)

    for title, case in cases.items():
        jobs = {
            "filter": partial(with_filter, *case),
            "differences": partial(with_differences, *case),
        }
        compare(title, jobs, len(series))


def airline_speed() -> None:
    series = airline_series(5, np.random.default_rng(0))
    jobs = {
        "SARIMAX": lambda: [SARIMAX(y, **AIRLINE).fit(disp=False) for y in series],
        "classical": lambda: [kl.fit("arima", y, False, **AIRLINE).standard_errors for y in series],
        "robust": lambda: [kl.fit("arima", y, **AIRLINE).standard_errors for y in series],
    }
    compare("the airline model on 144 points, with standard errors", jobs, len(series), rounds=3)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parts = level_speed, airline_speed, differences_speed, accuracy, arima_accuracy
    by_name = {part.__name__: part for part in parts}
    for name in sys.argv[1:] or by_name:
        by_name[name]()
