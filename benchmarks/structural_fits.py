"""Structural fits beside statsmodels and ssfortran: their speed, and the height of their maxima."""

import argparse
import warnings
from functools import partial

import numpy as np
import ssfortran
from statsmodels.tsa.statespace.structural import UnobservedComponents
from structural_series import KINDS, case
from timing import best_times

import kalmanlib as kl


def seasonal_series(period: int, length: int, seed: int) -> np.ndarray:
    rng, t = np.random.default_rng(seed), np.arange(length)
    level = (0.1 + rng.normal(0, 0.5, length)).cumsum()
    return level + 5 * np.sin(2 * np.pi * t / period) + rng.normal(size=length)


def speed(period: int, length: int, count: int, rounds: int) -> None:
    """Every job builds its model and fits it with default settings."""
    series = [seasonal_series(period, length, seed) for seed in range(count)]
    parts = [ssfortran.Irregular(), ssfortran.Trend(), ssfortran.Seasonal(period)]
    ours = partial(kl.fit, "local-linear-trend", period=period)
    fits = {
        "statsmodels": lambda y: UnobservedComponents(y, "lltrend", seasonal=period).fit(
            disp=False
        ),
        "ssfortran": lambda y: ssfortran.StructuralModel(y, parts).fit(),
        "classical": partial(ours, robust=False),
        "classical, with standard errors": lambda y: ours(y, robust=False).standard_errors,
        "classical, with a gap": lambda y: ours(np.r_[y[:99], np.nan, y[100:]], robust=False),
        "robust": ours,
    }
    jobs = {name: lambda fit=fit: [*map(fit, series)] for name, fit in fits.items()}
    times = best_times(jobs, rounds)
    print(f"period {period}, {length} rows")
    for name, seconds in times.items():
        print(f"  {name:32} {seconds / count * 1e3:8.1f} ms {times['statsmodels'] / seconds:6.1f}x")


def maxima(count: int) -> None:
    """Both estimates are rated by statsmodels' likelihood, since the two vague priors differ."""
    leads = np.empty(count)
    for seed in range(count):
        example = case(seed)
        peer, ours = example.statsmodels(), kl.fit(**example.ours, robust=False)
        estimates = np.array([*ours.parameters.values(), *ours.coefficients.values()])
        leads[seed] = peer.loglike(estimates) - peer.fit(disp=False, cov_type="none").llf
    print("our log-likelihood minus that of statsmodels' default fit: least, most, above 0.01")
    groups = {kind: leads[k :: len(KINDS)] for k, kind in enumerate(KINDS)} | {"all": leads}
    for kind, group in groups.items():
        above = f"{(group > 0.01).sum()} of {len(group)}"
        print(f"  {kind:12} {group.min():9.4f} {group.max():9.4f} {above:>12}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--series", type=int, default=200, help="for the maxima; 0 skips them")
    series = parser.parse_args().series
    warnings.simplefilter("ignore")
    speed(12, 144, count=5, rounds=3)
    speed(52, 520, count=1, rounds=1)
    if series:
        maxima(series)
