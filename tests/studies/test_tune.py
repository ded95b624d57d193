"""`tune` against a closed form, and against the efficiency that a loop finds on its paths."""

import numpy as np
import pytest

import kalmanlib as kl
from tests.studies.cases import LEVEL, MODELS

# The state is white noise of variance 1, so the Kalman filter is y / 2 with an error of 1 / 2.
WHITE = LEVEL.replace(transition=0, state_cov=1)


def shrinking(gain):
    """Its efficiency is 1 / (1 + (2 gain - 1)^2), which is 0.8 at the gains 1/4 and 3/4."""

    def estimate(model, y):
        return gain * y

    estimate.gain = gain
    return estimate


def tuned_gain(family, **options):
    options = {"efficiency": 0.8, "steps": 500, "paths": 50, "rng": 0} | options
    return kl.tune(family, WHITE, **options).gain


def only_near_one(c):
    if not 0 < c < 1:
        raise ValueError("c must lie between 0 and 1")
    return shrinking(c**200 / 2)


@pytest.mark.parametrize(
    ("family", "options"),
    [
        (lambda c: shrinking(0.5 * c / (1 + c)), {}),
        (lambda c: shrinking(0.5 / (1 + c)), {}),
        (lambda c: shrinking(0.5 / (1 + 1e9 * c)), {}),
        (lambda c: shrinking(0.5 / (1 + 1e-9 * c)), {}),
        (only_near_one, {}),
        (lambda c: shrinking(-c), {"bounds": (-0.5, 0)}),
    ],
)
def test_rising_and_falling_families_on_any_scale(family, options):
    """With 25,000 independent errors, 0.02 is six standard errors of the gain."""
    assert tuned_gain(family, **options) == pytest.approx(0.25, abs=0.02)


def test_a_peak_between_the_powers_of_ten_is_found():
    assert abs(tuned_gain(shrinking) - 0.5) == pytest.approx(0.25, abs=0.02)


@pytest.mark.parametrize(
    ("family", "classical", "model"),
    [
        (kl.Huber, kl.Kalman(), LEVEL),
        (lambda b: kl.RLS(b).smooth, kl.Kalman().smooth, LEVEL),
        (lambda b: kl.Extended(kl.RLS(b)), kl.Extended(), MODELS["nonlinear Gaussian"]),
        (
            lambda df: kl.FiniteStateFilter(kl.StudentT(df)),
            kl.FiniteStateFilter(),
            kl.FiniteStateModel(transition=[[0.8, 0.2], [0.3, 0.7]], obs_mean=[0, 3]),
        ),
    ],
)
@pytest.mark.filterwarnings("ignore::kalmanlib.RejectionWarning")
def test_the_filter_has_the_efficiency_on_the_same_paths(family, classical, model):
    if isinstance(model, kl.NonlinearGaussianModel):
        model = model.replace(observation=lambda x, t: x + 0.1 * np.sin(x), obs_angles=[])
    tuned = kl.tune(family, model, efficiency=0.9, steps=12, paths=10, rng=4)
    x, y, _ = kl.Study(model=model, steps=12, paths=10, filters={"": tuned}).simulate("clean", 4)
    best, own = (
        np.mean((x - [getattr(method, "filter", method)(model, row).mean for row in y]) ** 2)
        for method in (classical, tuned)
    )
    assert best / own == pytest.approx(0.9, abs=1e-3)


def test_an_efficiency_out_of_reach_is_refused_with_the_range():
    with pytest.raises(kl.CalibrationError, match=r"0.3 is out of reach.* from 0\.[45]\d* to"):
        tuned_gain(lambda c: shrinking(0.5 / (1 + c)), efficiency=0.3, steps=100, paths=25)


def test_a_jump_in_the_efficiency_is_reported():
    with pytest.warns(kl.ConvergenceWarning, match="jumps past 0.8 at the constant 3"):
        assert tuned_gain(lambda c: shrinking(0.5 if c > 3 else 0), paths=5) == 0.5


@pytest.mark.parametrize(
    ("family", "options", "words"),
    [
        (kl.Huber(), {}, "family must be a class"),
        (kl.Kalman, {}, r"family\(1\) must give a filter"),
        (lambda c: c, {}, r"family\(c\) must be a filter"),
        (lambda c: kl.Huber(-c), {}, "no constant .* c must be above 0"),
        (lambda c: lambda model, y: 1 / 0, {}, "no constant .* ZeroDivisionError"),
        (kl.Huber, {"efficiency": 90}, "efficiency"),
        (kl.Huber, {"bounds": (2, 1)}, "bounds"),
        (kl.Huber, {"baseline": 3}, "baseline"),
    ],
)
def test_bad_arguments_are_refused(family, options, words):
    with pytest.raises(kl.InputError, match=words):
        kl.tune(family, LEVEL, **{"efficiency": 0.9, "steps": 5, "paths": 2} | options)


def test_a_failure_between_the_constants_that_work_is_named():
    def with_a_hole(c):
        if 2 < c < 50:
            raise ValueError("no such filter")
        return shrinking(0.5 if c > 3 else 0)

    with pytest.raises(kl.CalibrationError, match=r"out of reach.*but at 10, no such filter"):
        tuned_gain(with_a_hole, paths=5, steps=50)
