"""The averaged forecast, against the joint Gaussian and against series whose future is known."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import kalmanlib as kl
from kalmanlib._analysis.forecasting import candidates
from kalmanlib._analysis.forecasting.candidates import (
    Candidate,
    Candidates,
    Rows,
    SeasonalVariances,
    Trend,
)
from kalmanlib._analysis.forecasting.ensemble import averaged_forecast
from kalmanlib._analysis.forecasting.mixture import Member, Outlook, Units
from kalmanlib._estimation.periods import as_seasons


def noise(seed, T):
    return np.random.default_rng(seed).normal(size=T)


def limits(outlook):
    return outlook.quantile(0.025), outlook.quantile(0.975)


def joint_covariance(model, T, squared_scale, turn):
    """Of the values, from each part's own formula, without the vague ones. The period is 2."""
    (share, damping, first, change), season, shocks, is_scaled, jump, outlier = model
    squared_scale = squared_scale if is_scaled else np.ones(T)
    t = np.arange(1, T + 1)
    lag, earlier = t[:, None] - t, np.minimum.outer(t, t)
    # A change of the slope moves the level by a geometric sum.
    moves = np.where(lag > 0, damping * (1 - damping ** lag.clip(0)) / (1 - damping), 0)
    start = damping * (1 - damping**t) / (1 - damping)
    response = [1, 1.2]
    for _ in range(T + 500):
        response.append(1.2 * response[-1] - 0.6 * response[-2])
    ages = t[:, None] - np.arange(-499, T + 1)
    echoes = np.where(ages >= 0, np.array(response)[ages.clip(0)], 0)
    return (
        np.diag((1 - share + 50 * (t - 1 == outlier)) * squared_scale)
        + share * np.cumsum(squared_scale)[earlier - 1]
        + first * np.outer(start, start)
        + moves * (change * squared_scale + jump * (t - 1 == turn)) @ moves.T
        + (-1.0) ** lag * (season.initial + season.per_period / 2 * earlier)
        + echoes * shocks * np.r_[np.ones(500), squared_scale] @ echoes.T
    )


@pytest.mark.parametrize("steps_at_once", [500, 3])
def test_ratings_and_forecasts_are_those_of_the_joint_gaussian(steps_at_once, monkeypatch):
    monkeypatch.setattr(candidates, "_STEPS_AT_ONCE", steps_at_once)
    T, rows = 24, np.arange(28)
    y, exog, squared_scale = (
        noise(0, T).cumsum(),
        noise(1, 28)[:, None],
        np.where(rows < 15, 1.0, 3),
    )
    y[[5, 23]] = np.nan
    seen, (season,) = ~np.isnan(y), as_seasons(2, 1, None)
    shared = Rows(seen, exog, rows[:T] == 9, rows[:T] == 12, squared_scale)
    models = Candidates(shared, season, partials=(1.2 / 1.6, -0.6))
    design = np.c_[np.ones(28), rows >= 9, exog]
    past, known, offsets = rows[:T][seen], design[:T][seen], []
    assert len(models.rated) == len(past) - 3
    both = [
        Candidate(Trend(0.3, 0.9, 2, 0.1), SeasonalVariances(4, 0.5), 0.7, True, 5, outlier=22),
        Candidate(Trend(0.99, 0.5, 0, 0)),
    ]
    results = zip(both, models.rate(both, y), *models.forecast(both, y), strict=True)
    for model, (evidence, deviation), means, deviations in results:
        cov = joint_covariance(model, 28, squared_scale, 12)
        inverse = np.linalg.inv(cov[np.ix_(past, past)])
        information = known.T @ inverse @ known
        coefficients = np.linalg.solve(information, known.T @ inverse @ y[past])
        rest = y[past] - known @ coefficients
        variance = rest @ inverse @ rest / len(models.rated)
        logs = np.linalg.slogdet(inverse)[1] - np.linalg.slogdet(information)[1]
        assert_allclose(deviation**2, variance, 1e-5)
        offsets.append(evidence - (logs - len(models.rated) * np.log(variance)) / 2)

        gain = cov[T:, past] @ inverse
        unknown = design[T:] - gain @ known
        errors = cov[T:, T:] - gain @ cov[past, T:]
        errors += unknown @ np.linalg.solve(information, unknown.T)
        assert_allclose(means, design[T:] @ coefficients + gain @ rest, atol=1e-5)
        assert_allclose(deviations**2, errors.diagonal(), 1e-5)
    assert offsets[0] == pytest.approx(offsets[1], abs=1e-5)


@pytest.mark.parametrize("p", [1e-6, 0.025, 0.5, 0.9])
def test_quantiles_are_those_of_the_mixture(p):
    plain = Member(Units(10, 2), np.array([0.5, 0.2]), np.c_[[0.0, 30]], np.c_[[1, 0.01]])
    logged = Member(Units(2, 1, 99), np.array([0.3]), np.c_[[0.5]], np.c_[[0.2]])
    (x,) = Outlook((plain, logged), 5).quantile(p)
    t = [(x - 10) / 2, (x - 70) / 0.02, (np.log(max(x, 1e-300)) - 2.5) / 0.2]
    assert stats.t.cdf(t, 5) @ [0.5, 0.2, 0.3] == pytest.approx(p, rel=1e-6)


@pytest.mark.parametrize("kind", ["noise", "walk", "line"])
def test_intervals_cover(kind):
    inside = []
    for seed in range(60):
        y = noise(seed, 46)
        y = {"noise": y, "walk": y.cumsum(), "line": y + np.arange(46)}[kind]
        lower, upper = limits(averaged_forecast(y[:40], 6))
        inside.append((lower < y[40:]) & (y[40:] < upper))
    assert 0.9 < np.mean(inside) < 0.995


ROWS = np.arange(60)
EXACT = {
    "constant": (np.full(60, 7.0), {}),
    "line": (3 + 2.0 * ROWS, {}),
    "season": (np.resize([1.0, 5, -2, 9], 60) + ROWS, {"period": 4}),
    "step": (4.0 * (ROWS >= 20), {"shifts": [20]}),
    "growth": (1.02**ROWS, {"log": True}),
    "kink": (np.abs(ROWS - 21.0), {"turns": [22]}),
}


@pytest.mark.parametrize("kind", EXACT)
def test_a_series_without_noise_is_continued(kind):
    y, options = EXACT[kind]
    outlook = averaged_forecast(y[:50], 10, **options)
    assert_allclose([outlook.centre, *limits(outlook)], [y[50:]] * 3, atol=0.01)


@pytest.mark.parametrize(("factor", "offset"), [(1e200, 0), (1e-200, 0), (-1, 1e9)])
def test_units_do_not_matter(factor, offset):
    y = 20 + noise(2, 40).cumsum()
    plain, other = (averaged_forecast(x, 5, log=not offset) for x in (y, factor * y + offset))
    assert_allclose((other.centre - offset) / factor, plain.centre, 1e-5)
    assert_allclose(other.sd / abs(factor), plain.sd, 1e-4)


@pytest.mark.parametrize("after", [1, 2, 3])
def test_a_late_turn_is_not_certain(after):
    y = 100 + noise(3, 40) + 10 * (np.arange(40) - 39 + after).clip(0)
    outlook = averaged_forecast(y, 12, turns=[39 - after, 40 - after])
    assert outlook.quantile(0.025)[-1] < y[-1]
    assert outlook.centre[-1] < y[-1] + 10 * 12 * 0.6


def test_a_wild_last_value_of_a_walk_is_doubted():
    y = noise(9, 40).cumsum()
    y[-1] += 7
    outlook = averaged_forecast(y, 1)
    assert outlook.centre[0] < y[-2] + 3.5 and outlook.quantile(0.025)[0] < y[-2]


def test_growth_does_not_compound_for_ever():
    y = np.exp(0.3 * np.arange(20) + 0.05 * noise(4, 20))
    outlook = averaged_forecast(y, 5000, log=True)
    assert_allclose(outlook.centre[:3], np.exp(0.3 * np.arange(20, 23)), 0.1)
    assert np.isfinite([outlook.sd, *limits(outlook)]).all()
    assert outlook.centre[-1] < 5000 * 10 * y.max()


def test_a_long_series_with_regressors_and_a_late_rise_of_the_noise():
    rows = np.arange(100_004)
    exog = np.c_[noise(5, len(rows)), (rows < 50_000) & (rows % 2 == 0) | (rows == 100_002)]
    scale = np.where(rows < 99_800, 1.0, 3)
    y = exog @ [2, 30] + scale * noise(6, len(rows))
    outlook = averaged_forecast(y[:-4], 4, exog=exog, scale=scale)
    assert_allclose(outlook.centre, exog[-4:] @ [2, 30], atol=0.5)
    assert_allclose(outlook.sd, 3, 0.1)


@pytest.mark.parametrize("y", [[1, 2], [np.nan, 1, 3, np.nan, 2, np.nan], [0, 0, 0, 0, 1]])
def test_very_short_series(y):
    outlook = averaged_forecast(y, 3, period=4, log=True)
    lower, upper = limits(outlook)
    assert (
        (lower < outlook.centre) & (outlook.centre < upper) & (np.abs(outlook.centre) < 8)
    ).all()


def test_nothing_to_forecast_from():
    with pytest.raises(kl.InputError, match="y must have a value"):
        averaged_forecast([np.nan], 1)
    with pytest.raises(kl.InputError, match="more values than shifts"):
        averaged_forecast([1, 2], 1, shifts=[1])


def test_uneven_rows_are_even_ones_with_gaps():
    """Without slope noise, continuous time changes nothing at whole times."""
    kept = np.flatnonzero(np.r_[True, noise(7, 49) > -0.3])
    y, past = noise(8, 40).cumsum(), kept[kept < 40]
    seen, nowhere, waits = np.isin(range(40), past), np.zeros(40, bool), np.diff(kept, prepend=-1.0)
    models, ones = [Candidate(Trend(0.3, 1, 2, 0))], np.ones(50)
    even = Candidates(Rows(seen, np.zeros((50, 0)), nowhere, nowhere, ones), None)
    shared = Rows(seen[past], np.zeros((len(kept), 0)), nowhere[past], nowhere[past], ones[kept])
    uneven, gappy = Candidates(shared._replace(waits=waits), None), np.where(seen, y, np.nan)
    assert_allclose(uneven.rate(models, y[past]), even.rate(models, gappy), 1e-6)
    expected = even.forecast(models, gappy)[..., kept[len(past) :] - 40]
    assert_allclose(uneven.forecast(models, y[past]), expected, 1e-6)
