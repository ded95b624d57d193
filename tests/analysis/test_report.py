"""What `analyze` says adds up, agrees with itself, and comes with cautions where they are due."""

import itertools
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import kalmanlib as kl
from kalmanlib._analysis.search import likelihood
from tests import series
from tests.jumps import KINDS, clean_series


def noise(length, seed=0):
    return np.random.default_rng(seed).normal(size=length)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    sizes=st.lists(st.floats(20, 500), min_size=1, max_size=4),
    apart=st.integers(1, 3),
    sign=st.sampled_from([-1, 1]),
    seed=st.integers(0, 999),
)
def test_the_sizes_of_a_run_of_shifts_add_up(sizes, apart, sign, seed):
    rows = 40 + apart * np.arange(len(sizes))
    found = kl.analyze(noise(100, seed) + sign * np.bincount(rows, sizes, 100).cumsum(), log=False)
    events = found.events()
    run = events.query("kind == 'shift' and 38 < position < 55")
    change = found.signal[run["last_position"].max()] - found.signal[run["position"].min() - 1]
    # Between the shifts, the level may also wander a little.
    assert run["size"].sum() == pytest.approx(change, abs=1)
    assert change == pytest.approx(sign * sum(sizes), abs=4)
    assert (sign * run[["lower", "upper"]] > 0).all(axis=None)
    assert events["position"].is_unique and not set(found.shifts) & set(found.outliers)


def test_the_interval_of_a_size_covers_the_truth():
    found = [kl.analyze(noise(80, seed) + 6 * (np.arange(80) >= 40)) for seed in range(30)]
    shifts = pd.concat(each.events().query("kind == 'shift'") for each in found)
    assert shifts.eval("lower < 6 < upper").sum() >= 26
    assert (shifts["upper"] - shifts["lower"]).median() < 1.5


@pytest.mark.parametrize("deviation", [1, 0])
def test_an_undecided_row_is_kept_and_is_nothing_else(deviation):
    y = 100 + deviation * noise(51) + 30 * (np.arange(51) == 50)
    found = kl.analyze(y)
    assert found.events()["kind"].tolist() == ["undecided"] and found.cleaned[50] == y[50]
    assert not found.to_frame()[["outlier", "shift"]].any(axis=None)


@pytest.mark.parametrize("log", [False, True])
def test_the_components_are_the_planted_parts(log):
    t, price = np.arange(210), noise(210, 1)
    parts = {"trend": 100 + 10 * (t >= 120), "season_7": np.resize([3, 1, 2, 0, 2, -3, -5], 210)}
    parts |= {"regressors": 2 * price, "outliers": 15 * (t == 50)}
    y = series.dated(sum(parts.values()) + series.normal_scores(210) / 4)
    table = kl.analyze(y, exog=price, log=log).components()
    # The parts are additive, so the log scale leaves a little for an autoregression to pick up.
    names = [name for name in table if not (log and name == "autoregression")]
    assert names == [*parts, "remainder"] and table.index.equals(y.index)
    assert_allclose(table.sum(axis=1), y)
    assert_allclose(table[[*parts]].T, [*parts.values()], atol=1)


def test_the_fit_filters_the_series_and_its_continuation():
    y = series.hourly(700, 0)
    found = kl.analyze(y.iloc[:600])
    assert isinstance(found.fit, kl.Fit)
    assert np.abs(found.fit.smooth().signal - found.signal).mean() < 0.2
    assert np.abs(found.fit.filter(y).signal - y).iloc[600:].mean() < 2


def test_the_findings_do_not_depend_on_the_units():
    y = noise(120) + np.resize([4, 0, -1, -3], 120) + 9 * (np.arange(120) >= 70)
    y[30] += 12
    plain, other = kl.analyze(y), kl.analyze(1e9 * y - 1e12)
    assert other.events()["position"].tolist() == plain.events()["position"].tolist() == [30, 70]
    assert_allclose((other.signal + 1e12) / 1e9, plain.signal, atol=0.02)


def test_a_long_list_is_cut_to_its_largest_and_says_so():
    y, rows = noise(600), np.random.default_rng(1).choice(np.arange(5, 595, 3), 14, replace=False)
    y[rows] += 10 * np.arange(1, 15)
    found = kl.analyze(y)
    lines, count = str(found).splitlines(), len(found.outliers)
    assert set(rows) <= set(found.outliers)
    assert f"{count} outliers" in lines[0] and f"row {rows[-1]}:" in lines[1]
    assert {int(k) for k in re.findall(r"^  row (\d+):", "\n".join(lines), re.M)} == {*rows[4:]}
    assert any(f"and {count - 10} more" in line for line in lines) and "Estimates" in lines[-1]


def test_each_label_stands_alone_over_its_own_line(tmp_path):
    steps = np.bincount([20, 22, 90, 94, 98, 250], [30, 60, -45, 100, 20, -80], 300)
    found = kl.analyze(noise(300) + steps.cumsum())
    labels = found.plot(tmp_path / "picture.png", title="title").axes[0].texts
    assert {22, 94, 250} <= {label.xy[0] for label in labels}
    for label in labels:
        shown = float(label.get_text().replace("\N{MINUS SIGN}", "-"))
        assert shown == pytest.approx(steps[label.xy[0]], abs=3)
    boxes = [label.get_window_extent() for label in labels]
    assert not any(one.overlaps(other) for one, other in itertools.combinations(boxes, 2))


def test_a_notebook_shows_the_account_and_the_picture():
    page = kl.analyze(pd.Series(noise(40), name="<b>$x_{$"))._repr_html_()
    assert "40 rows of &lt;b&gt;" in page and "data:image/png;base64,iVBOR" in page


def test_well_specified_series_seldom_get_a_caution():
    found = [kl.analyze(clean_series(kind, seed)[0]) for kind in KINDS for seed in range(8)]
    assert np.mean([bool(each.cautions) for each in found]) <= 0.05


T, HUMP = np.arange(300), np.repeat([10, 30, 18], 8)
FAULTS = {
    "too short to tell outliers": (noise(12), {}),
    "season of 12 rows": (series.dated(noise(22), "MS"), {}),
    "repeat after 10 rows": (noise(900) + 2.2 * (np.arange(900) % 10 == 3), {"period": 0}),
    "try period=23": (noise(300) + 15 * (T % 23 == 4), {"period": 0}),
    "autocorrelated": (np.convolve(noise(902), [1, 0, 1], "valid"), {"period": 0}),
    "That is wandering": (noise(300) + 20 * ((T - 100) // 7).clip(0, 6), {"period": 0}),
    "of the rows for outliers": (noise(300) + 50 * noise(300, 1) * (noise(300, 2) > 0.75), {}),
    "changes its size": (noise(300) * np.repeat([1, 6, 1, 6], 75), {}),
    "soon undone": (
        noise(3000) + np.convolve(np.isin(range(3000), [300, 1100, 1500, 2600]), HUMP, "same"),
        {},
    ),
    "repeats with the season": (noise(300) + 3 * (T % 7), {"exog": T % 7 == 5}),
    "Events recur": (
        series.dated(noise(300) + 3 * (T % 7) + 30 * (-1) ** T * (T % 7 == 2) * (T % 5 < 2)),
        {"period": 7},
    ),
    "far outside all the data": (np.exp(0.2 * T[:60] + noise(60) / 50), {}),
}


@pytest.mark.parametrize("words", FAULTS)
def test_what_the_model_lacks_gets_a_caution(words):
    y, options = FAULTS[words]
    found = kl.analyze(y, **options)
    (caution,) = (each for each in found.cautions if words in each)
    assert f"Caution: {caution}" in str(found)


def test_a_weak_season_does_not_hide_a_strong_autocorrelation():
    """At a lag of 3 the moving average has -0.5, which no AR(2) removes; the season adds 0.2."""
    y = np.convolve(noise(3003), [1, 0, 0, -1], "valid") + 2.4 * (np.arange(3000) % 10 == 3)
    found = kl.analyze(y, period=0)
    assert any("season is left over" in each for each in found.cautions)
    assert str(found).startswith("The model does not") and "autocorrelated" in found.cautions[0]


def test_a_level_that_returns_in_each_period_is_a_misfit():
    """Each period is a Brownian bridge. About one series in eight passes as an autoregression."""

    def is_refused(steps):
        y = steps.ravel().cumsum() + 20 * np.sin(np.arange(steps.size) * np.pi / 24)
        found = kl.analyze(y, period=48)
        if refused := any("returns to one value every 48 rows" in each for each in found.cautions):
            assert str(found).startswith("The model does not") and (found.cleaned == y).all()
        return refused

    walks = [np.random.default_rng(seed).standard_t(3, (10, 48)) for seed in range(8)]
    assert not any(map(is_refused, walks))
    assert sum(is_refused(steps - steps.mean(axis=1, keepdims=True)) for steps in walks) >= 3


def test_an_exact_timetable_is_no_misfit():
    t = np.arange(8 * 288)
    found = kl.analyze(5.0 * (t % 288 < 96) + 9 * (t == 1000), period=288)
    assert found.outliers.tolist() == [1000] and not found.cautions


def test_a_caution_advises_nothing_that_is_impossible_or_in_force():
    y = noise(300) * np.repeat([1, 6, 1, 6], 75)
    for values, log, advised in ((y, False, False), (y + 99, False, True), (y + 99, True, False)):
        (caution,) = kl.analyze(values, log=log).cautions
        assert ("log=True" in caution) == advised


@pytest.mark.parametrize("unit", [1e-200, 1e200])
def test_units_whose_squares_do_not_exist_are_refused(unit):
    with pytest.raises(kl.InputError, match="rescale it"):
        kl.analyze(unit * noise(30))


def test_a_fit_that_stops_short_warns_and_gets_a_caution(monkeypatch):
    monkeypatch.setattr(likelihood, "MAX_ITERATIONS", 0)
    with pytest.warns(kl.ConvergenceWarning):
        found = kl.analyze(noise(200).cumsum() + 9 * noise(200, 1) * (noise(200, 2) > 1))
    assert any("did not converge" in each for each in found.cautions)
