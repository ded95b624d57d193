import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from reproductions._comparisons import FALSE_ALARM, Checks, z_limit
from reproductions._verdicts import tally, verdict

# Each takes our value, and passes for 1.
KINDS = {
    "exact": lambda c, x: c.exact("", 1, x, decimals=2),
    "statistical": lambda c, x: c.statistical("", 1.1, x, error=0.1),
    "claim": lambda c, x: c.claim("", x, above=0, below=1.5),
    "agrees": lambda c, x: c.agrees("", 1, x, within=1e-9),
    "discrepancy": lambda c, x: c.discrepancy("", 2, x, beyond=0.1, why=""),
}


def verdict_of(**values):
    checks = Checks()
    for kind, value in values.items():
        KINDS[kind](checks, value)
    return verdict(checks.checks)


def test_the_worst_agreement_with_a_printed_number_decides():
    assert verdict_of() == "failed"
    assert verdict_of(claim=1, agrees=1) == "qualitative"
    assert verdict_of(claim=1, exact=1) == "exact"
    assert verdict_of(claim=1, exact=1, statistical=1) == "statistical"
    assert verdict_of(**dict.fromkeys(KINDS, 1)) == "discrepant"


@pytest.mark.parametrize("value", [2, np.nan, np.inf])
@pytest.mark.parametrize("kind", KINDS)
def test_any_check_can_fail_an_item(kind, value):
    assert verdict_of(**dict.fromkeys(KINDS, 1) | {kind: value}) == "failed"


@settings(derandomize=True, database=None, deadline=None)
@given(st.floats(-1000, 1000), st.integers(0, 3))
def test_exact_means_equal_after_rounding(value, decimals):
    checks = Checks()
    checks.exact("", round(value, decimals), value, decimals=decimals)
    checks.exact("", round(value, decimals) + 1.01 * 10.0**-decimals, value, decimals=decimals)
    assert [check.passed for check in checks.checks] == [True, False]


def test_z_scores_leave_out_rounding_and_allow_for_their_number():
    z = Checks().statistical("", [1, 1, 1], [1.004, 1.025, 0.965], error=0.01, decimals=2)
    np.testing.assert_allclose(z, [0, 2, -3], atol=1e-6)
    assert 40 * 2 * stats.norm.sf(z_limit(40)) == pytest.approx(FALSE_ALARM)
    assert 2 * stats.t.sf(z_limit(df=9), 9) == pytest.approx(FALSE_ALARM)


@settings(derandomize=True, database=None, deadline=None)
@given(st.floats(1, 100), st.floats(0.001, 0.1), st.sampled_from([4, 30, np.inf]))
def test_the_detectable_difference_is_where_a_check_starts_to_fail(ours, error, df):
    def check(printed):
        checks = Checks()
        checks.statistical("", np.log(printed), np.log(ours), error=error, df=df, back=np.exp)
        return checks.checks[0]

    size = check(ours).detectable
    assert check(ours + 0.999 * size).passed and not check(ours + 1.001 * size).passed
    assert ours < 1.001 * size or not check(ours - 1.001 * size).passed


def test_a_weak_check_says_so_and_earns_no_verdict():
    checks = Checks()
    checks.exact("", 0, 0, decimals=2)
    checks.statistical("", 0.69, 1.2, error=2)
    assert verdict(checks.checks) == "qualitative"
    assert "would detect: 7.78, which is too large" in checks.checks[1].detail
    checks.statistical("", 0.69, 0.7, error=0.01)
    assert verdict(checks.checks) == "statistical"
    checks.statistical("", 0.69, 12, error=2)
    assert verdict(checks.checks) == "failed"


@pytest.mark.parametrize("samples", [2, 12, 100])
def test_shares_follow_fishers_test(samples):
    for hits in {0, samples // 2, samples - 1, samples}:
        checks = Checks()
        checks.shares("", 100, hits, out_of=(100, samples))
        (check,) = checks.checks
        chance = stats.fisher_exact([[100, 0], [hits, samples - hits]], "greater").pvalue
        assert check.passed == (chance >= FALSE_ALARM / 2)
        assert check.passed == (100 - check.ours < check.detectable - 1e-9)
        # Two samples cannot tell 0% from 100%.
        assert check.kind == ("qualitative" if samples == 2 else "statistical")


def test_printed_numbers_are_counted_by_basis_and_outcome():
    checks = Checks()
    checks.exact("", [1, 1, 1], [1, 1.006, 2], decimals=2, slack=0.002)
    checks.statistical("", [1, 1], [1, 1], error=[0.01, 1], basis="inferred")
    checks.discrepancy("", [1, 1], [1, 3], beyond=0.1, why="")
    checks.agrees("", [1, 2], [1, 2], within=0, formula=True)
    checks.discrepancy("", [1, 1], [2, 3], beyond=0.1, why="", basis="formula")
    checks.agrees("", 1, 1, within=0)
    checks.claim("", 1, above=0)
    counts = tally([{"checks": [vars(check) for check in checks.checks]}])
    assert list(counts["stated"]) == [
        "compared",
        "equal",
        "within_error",
        "too_weak",
        "differ",
        "failed",
    ]
    assert {basis: list(row.values()) for basis, row in counts.items()} == {
        "stated": [5, 1, 2, 0, 1, 1],
        "inferred": [2, 0, 1, 1, 0, 0],
        "formula": [2, 1, 0, 0, 1, 0],
    }


def test_checks_that_compare_nothing_are_refused():
    with pytest.raises(ValueError, match="cannot fail"):
        Checks().claim("", 1)
    with pytest.raises(ValueError, match="cannot fail"):
        Checks().claim("", [], above=0)
    with pytest.raises(ValueError, match="shape"):
        Checks().exact("", [1, 1], [[1], [1]], decimals=0)
