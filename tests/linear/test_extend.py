"""A result that is continued on new rows equals one run over all rows."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import kalmanlib as kl
from tests.linear.test_engine import RULES, Delegating, RunningMean
from tests.models import random_case, unit_model

FIELDS = ("mean", "cov", "weight", "flagged", "loglik", "predicted_cov", "innovation")
quiet = pytest.mark.filterwarnings("ignore::kalmanlib.KalmanlibWarning")


def assert_same(result, whole):
    assert type(result) is type(whole)
    for name in FIELDS:
        if getattr(whole, name, None) is None:
            assert getattr(result, name, None) is None
        else:
            assert_allclose(getattr(result, name), getattr(whole, name), 1e-10, 1e-12)


@quiet
@pytest.mark.parametrize("rule", [*(kind(**t) for kind, t in RULES), Delegating(kl.RIC(0.99))])
@pytest.mark.parametrize("varying", [False, True])
def test_every_rule_goes_on_where_it_stopped(rule, varying):
    model, y = random_case(1, n=2, T=12, varying=varying, gaps=0.15, outliers=0.3)
    first = rule.filter(model, y[:1])
    assert_same(first.extend(y[1:7]).extend(y[7:]), rule.filter(model, y))
    assert_same(first.extend(y[1:3]), rule.filter(model, y[:3]))


@pytest.mark.parametrize("rule", [kl.ACM2(), RunningMean()])
@pytest.mark.parametrize("diffuse", [(), (0, 1)])
@pytest.mark.parametrize("cut", [1, 5])
def test_smoothed_and_means_only_results(rule, diffuse, cut):
    model, y = random_case(2, n=2, m=1, gaps=0.2, outliers=0.2)
    model = model.replace(diffuse=diffuse)
    for run in (rule.smooth, rule.filter, lambda *case: rule.filter(*case, means_only=True)):
        buffer = y[:cut].copy()
        first = run(model, buffer)
        buffer[:] = 99
        assert_same(first.extend(y[cut:]), run(model, y))
        assert_same(pickle.loads(pickle.dumps(first)).extend(y[cut:]), run(model, y))


@quiet
@pytest.mark.parametrize("rule", [kl.RIC(0.99), Delegating(kl.ACM2())])
@pytest.mark.parametrize("diffuse", [(), (0, 1)])
@pytest.mark.parametrize(("cuts", "ends"), [((3, 3), (6, 6)), ((1, 5), (6, 6)), ((4, 5), (9, 6))])
def test_each_series_of_a_batch_goes_on_from_its_own_end(rule, diffuse, cuts, ends):
    model, y = random_case(3, n=2, m=1, T=9, varying=True, outliers=0.2)
    model, ys = model.replace(diffuse=diffuse), [y[: ends[0]], -y[: ends[1]]]
    first = rule.filter_many(model, [y[:cut] for y, cut in zip(ys, cuts, strict=True)])
    result = first.extend([y[cut:] for y, cut in zip(ys, cuts, strict=True)])
    assert_same(result, rule.filter_many(model, ys))
    with pytest.raises(kl.InputError, match="all 2 series, got 1"):
        first.extend([y[:1]])


def test_a_model_that_has_run_out_of_rows_is_replaced_by_a_longer_one():
    rows, y = np.arange(1.0, 7).reshape(-1, 1, 1), np.arange(6.0)
    first, longer = kl.RLS().filter(unit_model(obs_cov=rows[:4]), y[:4]), unit_model(obs_cov=rows)
    assert_same(first.extend(y[4:], model=longer), kl.RLS().filter(longer, y))
    with pytest.raises(kl.InputError, match="only 4 rows: pass a model="):
        first.extend(y[4:])
    with pytest.raises(kl.InputError, match="obs_cov differs"):
        first.extend(y[4:], model=unit_model(obs_cov=rows[::-1]))


def test_dates_and_columns():
    model, y = random_case(4)
    table = pd.DataFrame(y, pd.date_range("2024-01-01", periods=12, freq="MS"), ["a", "b"])
    first = kl.Kalman().smooth(model, table[:5])
    for new in (table[5:], y[5:]):
        assert first.extend(new).to_frame().index.equals(table.index)
    with pytest.warns(kl.KalmanlibWarning, match="already reaches 2024-05-01"):
        first.extend(table[4:])
    with pytest.raises(kl.InputError, match="has the columns"):
        first.extend(table[5:][["b", "a"]])


def test_a_result_can_be_saved_even_if_its_rule_cannot():
    class Local(RunningMean):
        pass

    saved = pickle.loads(pickle.dumps(Local().filter(unit_model(), [1, 3])))
    assert saved.mean[-1] == 2
    with pytest.raises(kl.InputError, match="does not know its rule"):
        saved.extend([1])


@pytest.mark.parametrize("rule", [kl.ACM2(), Delegating(kl.ACM2())])
def test_rejections_from_the_first_row_are_blamed_on_the_prior(rule):
    model = unit_model(state_cov=0.01)
    for y, cause in (([np.nan] + [50] * 12, "the prior"), ([0] + [50] * 12, "level shift")):
        for rows in (y, y[:6]):
            with pytest.warns(kl.RejectionWarning, match=cause):
                rule.filter(model, rows)
        with pytest.warns(kl.RejectionWarning, match=cause):
            list(map(rule.online(model).update, y))
