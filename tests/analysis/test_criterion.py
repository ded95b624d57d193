"""The criterion, the coefficients and the seasons of `analyze`, against dense linear algebra."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import linalg, optimize

import kalmanlib as kl
from kalmanlib._analysis.search.estimation import first_estimate, regressed
from kalmanlib._analysis.search.sample import Sample
from kalmanlib._analysis.terms.criterion import SeasonTerm, Terms
from kalmanlib._analysis.terms.dynamics import Dynamics
from kalmanlib._analysis.terms.scale import Scale, Steps
from kalmanlib._analysis.terms.seasons import Harmonics, harmonic_orders
from kalmanlib._analysis.timeline import lay_out
from kalmanlib._estimation.interventions import Clock, Event
from tests import series

T = np.arange(60)
DYNAMICS = Dynamics(0.5, 0.2, 0.01, 0.29, (0.6,))


def noise(length, seed=0):
    return np.random.default_rng(seed).normal(size=length)


def covariance(dynamics, scale):
    """Of the stochastic part, from each component's own formula. Its level and slope start at 0."""
    lags = T[:, None] - T
    level, slope = (lags >= 0) * scale, lags.clip(0) * scale
    (phi,) = dynamics.partials
    stationary = dynamics.autoregression * phi ** np.abs(lags) / (1 - phi**2)
    wandering = dynamics.level * level @ level.T + dynamics.slope * slope @ slope.T
    return wandering + np.outer(scale, scale) * (stationary + dynamics.noise * np.eye(len(T)))


def estimate_at(dynamics, y, exog=None, **terms):
    sample = Sample(lay_out(y, exog, None))
    start = first_estimate(sample, Terms(log=False, trend=True))._replace(dynamics=dynamics)
    return regressed(sample, start, order=1, **terms)


def test_sizes_errors_and_the_criterion_are_those_of_generalised_least_squares():
    x, y = noise(60, 1), noise(60).cumsum() + 9 * (T >= 20)
    y[7], y[33] = np.nan, 30
    events = {Event(20, "shift"), Event(33, "outlier"), Event(40, "pulse"), Event(50, "slope")}
    scale = Scale((Steps(None, (30.0,), (0.4, 1.0)),))
    found = estimate_at(DYNAMICS, y, x, events=frozenset(events), decays=((40, 0.8),), scale=scale)

    seen, sizes = ~np.isnan(y), np.where(T < 30, 0.4, 1)
    pulse = (T >= 40) * 0.8 ** (T - 40.0)
    design = np.c_[T**0, T, x, T >= 20, pulse, (T - 49).clip(0), T == 33][seen]
    cov = covariance(DYNAMICS, sizes)[np.ix_(seen, seen)]
    weighted = np.linalg.solve(cov, design)
    inverse = np.linalg.inv(design.T @ weighted)
    coefficients = inverse @ weighted.T @ y[seen]
    rest = y[seen] - design @ coefficients
    squares = rest @ np.linalg.solve(cov, rest)
    assert_allclose(found.coefficients[2:], coefficients[2:6], rtol=1e-4)
    assert_allclose(found.errors[2:] ** 2, squares / (59 - 7) * inverse.diagonal()[2:6], rtol=1e-4)

    # The innovation variances after the first two, from the covariance of second differences.
    contrasts = np.c_[-design[2:, :2] @ np.linalg.inv(design[:2, :2]), np.eye(57)]
    variances = linalg.cholesky(contrasts @ cov @ contrasts.T).diagonal() ** 2
    log_determinant = 59 * np.log(variances / sizes[seen][2:] ** 2).mean()
    log_determinant += 2 * np.log(sizes[seen]).sum()
    deviance = 59 * (math.log(2 * math.pi * squares / 59) + 1) + log_determinant
    log_n = math.log(59)
    of_terms = 6 + (log_n + 2) + log_n + (2 * log_n + 5)
    of_events = (8 * log_n + 4.5 + 5 + 10 + 6) * 59 / (59 - 3 - 2.5)
    assert -2 * found.loglik == pytest.approx(deviance, abs=0.01)
    assert found.criterion == pytest.approx(deviance + of_terms + of_events, abs=0.01)


def test_the_seasons_are_the_ridge_estimates_for_their_priors():
    y = noise(60).cumsum() + np.resize([9, -3, 0, -6], 60) * (1 + T / 30) + 5 * np.sin(T / 1.5)
    terms = SeasonTerm(4.0, "", drifts=True), SeasonTerm(3 * math.pi, "")
    found = estimate_at(DYNAMICS, y, seasons=terms)
    columns, ridge = [], []
    for season in found.seasons:
        for mode, harmonic in zip(*np.nonzero(season.prior.ratios), strict=True):
            for part in (1, 1j):
                unit = np.zeros(season.harmonics.shape, dtype=complex)
                unit[mode, harmonic] = part
                columns.append(season.harmonics.values(unit))
                ridge.append(season.information[harmonic] / season.prior.ratios[mode, harmonic])
    design = np.c_[T**0, T, np.transpose(columns)]
    weighted = np.linalg.solve(covariance(DYNAMICS, np.ones(60)), design)
    coefficients = np.linalg.solve(design.T @ weighted + np.diag([0, 0, *ridge]), weighted.T @ y)
    assert found.seasons[0].prior.ratios[1:].any()
    seasonal = sum(season.values for season in found.seasons)
    assert_allclose(seasonal, design[:, 2:] @ coefficients[2:], atol=0.25)


@settings(max_examples=30, deadline=None, derandomize=True)
@given(
    period=st.one_of(st.integers(2, 14).map(float), st.floats(2.5, 14)),
    drifts=st.booleans(),
    is_uneven=st.booleans(),
)
def test_harmonics_are_cosines_and_have_their_transpose(period, drifts, is_uneven):
    clock, term = Clock(T + 0.2 * is_uneven * np.sin(T), 1.0), SeasonTerm(period, "", drifts)
    (orders,) = harmonic_orders([term], clock)
    harmonics = Harmonics(term, orders, clock, np.ones(60, bool))
    coefficients = noise((*harmonics.shape, 2)) @ [1, 1j]
    values, other = harmonics.values(coefficients), noise(60, 1)
    assert values @ other == pytest.approx(np.vdot(coefficients, harmonics.transposed(other)).real)
    coefficients[1:] = 0
    waves = np.exp(2j * np.pi * np.outer(clock.times, orders) / period)
    assert_allclose(harmonics.values(coefficients), (waves @ coefficients[0]).real, atol=0.1)


def test_the_variances_maximise_the_engines_diffuse_likelihood():
    y = 0.5 * noise(200).cumsum() + noise(200, 1)
    y[50:60] = np.nan

    def deviance(logs):
        noise_variance, level_variance = np.exp(logs)
        model = kl.LinearModel(
            transition=1,
            observation=1,
            state_cov=level_variance,
            obs_cov=noise_variance,
            initial_mean=0,
            initial_cov="diffuse",
        )
        return -2 * kl.Kalman().loglik(model, y)

    found = first_estimate(Sample(lay_out(y, None, None)), Terms(log=False, trend=False))
    least = optimize.minimize(deviance, [0, 0], method="Nelder-Mead").fun
    assert deviance(np.log(found.variance * found.dynamics.variances)) < least + 0.2


def test_the_standard_errors_are_those_of_fit():
    y = 0.5 * noise(300).cumsum() + noise(300, 1)
    found = kl.analyze(y, trend=False, period=0)
    if not found.events().empty or "ar_1" in found.fit.parameters:
        pytest.skip("by chance, this series got further terms")
    plain = kl.fit("local-level", y, robust=False)
    assert found.fit.parameters == pytest.approx(plain.parameters, rel=0.1)
    assert found.fit.standard_errors == pytest.approx(plain.standard_errors, rel=0.15)


@pytest.mark.parametrize(
    ("title", "y", "other_choice"),
    [
        ("Trend: yes", 0.3 * T + noise(60), {"trend": False}),
        ("Log scale: yes", np.exp(T / 15 + noise(60) / 10), {"log": False, "trend": True}),
    ],
)
def test_a_printed_gain_is_the_difference_of_two_criteria(title, y, other_choice):
    line = next(line for line in str(kl.analyze(y)).splitlines() if title in line)
    printed = float(line.removesuffix(")").split()[-1].replace(",", ""))
    sample, is_log = Sample(lay_out(y, None, None)), "log" in other_choice
    taken = first_estimate(sample, Terms(log=is_log, trend=True))
    other = first_estimate(sample, Terms(log=False, trend=other_choice["trend"]))
    if not kl.analyze(y).events().empty or not kl.analyze(y, **other_choice).events().empty:
        pytest.skip("by chance, one of the models has events")
    assert printed == pytest.approx(other.criterion - taken.criterion, abs=0.3)


def test_a_long_series_may_have_more_shifts_than_one_window_takes():
    rows = np.arange(50, 6000, 70)
    steps = np.bincount(rows, 10 * (-1) ** np.arange(len(rows)), 6000).cumsum()
    found = kl.analyze(series.autoregression(np.random.default_rng(0), 6000, 0.3) + steps, period=0)
    assert np.isin(rows, found.shifts).all() and len(found.shifts) <= len(rows) + 2
