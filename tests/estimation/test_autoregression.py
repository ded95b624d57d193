import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import signal

import kalmanlib as kl
from kalmanlib import robkalman as rk

CLEAN = 5 + signal.lfilter([1], [1, -1.2, 0.6], np.random.default_rng(0).normal(size=3000))


def test_fit_and_clean_a_series_with_outliers_and_gaps():
    y = pd.Series(CLEAN.copy(), index=range(1000, 4000))
    y.iloc[10::40] += 25
    y.iloc[33::100] = np.nan
    ar = kl.robust_ar(y, 2)
    assert_allclose(ar.coefficients, [1.2, -0.6], atol=0.05)
    cleaned = ar.clean(y)
    assert cleaned.values.index.equals(y.index) and cleaned.flagged[10::40].all()
    assert np.abs(cleaned.values - CLEAN).max() < 6
    untouched = ~cleaned.flagged & y.notna()
    assert_allclose(cleaned.values[untouched], y[untouched])


def test_equal_ls_is_least_squares():
    gm = rk.arGM(CLEAN, 2, psi2="Ident", equal_LS=True)
    x = CLEAN - gm.mu
    assert_allclose(gm.ar, np.linalg.lstsq(np.c_[x[1:-1], x[:-2]], x[2:], rcond=None)[0])


def test_schweppe_with_rejected_rows_and_a_huge_outlier():
    y = CLEAN.copy()
    y[100::50] += 30
    assert_allclose(rk.arGM(y, 2, type="Schweppe").ar, [1.2, -0.6], atol=0.06)
    y[77] = 1e200
    assert_allclose(kl.robust_ar(y, 2).coefficients, [1.2, -0.6], atol=0.06)


def test_a_constant_series_is_refused():
    with pytest.raises(kl.InputError, match="no robust scale"):
        kl.robust_ar(np.ones(50))
