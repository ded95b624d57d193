"""Summaries of the losses over paths, with their standard errors."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from kalmanlib._input.checks import Array

# Silverman's rule of thumb, as in R's bw.nrd0: 0.9 min(sd, IQR / 1.34) N^(-1/5).
_BANDWIDTH_FACTOR = 0.9
_NORMAL_IQR = 1.34


class Summary(NamedTuple):
    """A statistic and its standard error, each (scenarios, filters)."""

    value: Array
    standard_error: Array


def means(errors: Array) -> Summary:
    """The mean over the last axis, without the NaNs; its standard error is sd / sqrt(N)."""
    return _summary(errors, np.mean, lambda sample: sample.std(ddof=1) / np.sqrt(len(sample)))


def medians(errors: Array) -> Summary:
    """The median over the last axis, without the NaNs."""
    return _summary(errors, np.median, _median_standard_error)


def _median_standard_error(sample: Array) -> float:
    """1 / (2 f sqrt(N)), with f a Gaussian kernel estimate of the density at the median."""
    lower, median, upper = np.quantile(sample, [0.25, 0.5, 0.75])
    spread = np.fmin(sample.std(ddof=1), (upper - lower) / _NORMAL_IQR)
    if spread == 0:  # Half the sample is the median itself.
        return 0.0
    bandwidth = _BANDWIDTH_FACTOR * spread * len(sample) ** -0.2
    kernels = np.exp(-0.5 * ((sample - median) / bandwidth) ** 2)
    density = kernels.mean() / (bandwidth * np.sqrt(2 * np.pi))
    return 1 / (2 * density * np.sqrt(len(sample)))


def _summary(
    errors: Array, statistic: Callable[[Array], float], standard_error: Callable[[Array], float]
) -> Summary:
    summary = Summary._make(np.full((2, *errors.shape[:-1]), np.nan))
    with np.errstate(all="ignore"):  # A loss may be infinite.
        for cell in np.ndindex(errors.shape[:-1]):
            sample = errors[cell][~np.isnan(errors[cell])]
            if len(sample) > 0:
                summary.value[cell] = statistic(sample)
            if len(sample) > 1:
                summary.standard_error[cell] = standard_error(sample)
    return summary
