"""Cipra and Romera's Remarks 2 and 3. The `equations` item checks the recursions themselves."""

import numpy as np
import pytest
from scipy import signal

import kalmanlib as kl


@pytest.mark.parametrize("start", [1, 30])
@pytest.mark.parametrize("covariance", ["previous", "updated"])
def test_the_scale_and_the_coefficient_are_consistent(start, covariance):
    """Both limits are over five standard errors, so false alarms are below one in a million."""
    noise = 3 * np.random.default_rng(0).normal(size=4000)
    y = signal.lfilter([1], [1, -0.5], noise)
    result = kl.recursive_ar(y, sigma=start, sigma_bounds=(0.01, 100), covariance=covariance)
    assert np.sqrt(result.model.obs_cov[-1].item()) == pytest.approx(3, rel=0.1)
    assert result.mean[-1].item() == pytest.approx(0.5, abs=0.2)


def test_the_scale_stays_within_its_bounds():
    y = np.r_[np.zeros(30), 50 * np.random.default_rng(0).normal(size=200)]
    variances = kl.recursive_ar(y, sigma_bounds=(0.5, 2)).model.obs_cov
    assert (variances.min(), variances.max()) == (0.25, 4)


def test_a_redescending_psi_ignores_a_far_response():
    result = kl.recursive_regression([1, 1], [2, 500], psi="tukey")
    assert result.mean[1] == result.mean[0] and result.flagged[1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sigma_bounds": (2, 3)}, "sigma_bounds must be"),
        ({"sigma_bounds": (0, 3)}, "sigma_bounds must be"),
        ({"sigma_bounds": 3}, "sigma_bounds must be"),
        ({"psi": "tukey", "c": 3}, "c has no effect"),
        ({"psi": np.tanh}, "psi must be"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(kl.InputError, match=message):
        kl.recursive_ar([1, 2, 3], **options)
