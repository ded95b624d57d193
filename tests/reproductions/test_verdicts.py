import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from reproductions._verdicts import FALSE_ALARM, Checks, verdict, z_limit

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


def test_checks_that_compare_nothing_are_refused():
    with pytest.raises(ValueError, match="cannot fail"):
        Checks().claim("", 1)
    with pytest.raises(ValueError, match="cannot fail"):
        Checks().claim("", [], above=0)
    with pytest.raises(ValueError, match="shape"):
        Checks().exact("", [1, 1], [[1], [1]], decimals=0)
