"""The numerical built-ins, against definitions, the standard library, SciPy and statsmodels."""

import statistics

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from quantlets.xpl import run

X = np.random.default_rng(0).gamma(2, size=(41, 3))
COLUMNS = X.T.tolist()


def value(expression):
    return run(f"randomize(1)\nx = X()\nr = {expression}", functions={"X": X.copy}).variables["r"]


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        ("var(x)", [[statistics.variance(c) for c in COLUMNS]]),
        ("var(x', 2)'", [[statistics.variance(c) for c in COLUMNS]]),
        ("median(x)", [[statistics.median(c) for c in COLUMNS]]),
        ("cov(x)", [[statistics.covariance(a, b) for a in COLUMNS] for b in COLUMNS]),
        ("quantile(x[,1], (1:6)/7)'", [statistics.quantiles(COLUMNS[0], n=7, method="inclusive")]),
        ("quantile(#(1, 2, Inf)~#(1, NaN, 2), #(0.5, 1))", [[2, np.nan], [np.inf, np.nan]]),
        ("skewness(x)", [stats.skew(X)]),
        ("kurtosis(x)", [stats.kurtosis(X, fisher=False)]),
        ("rank(#(30, 10, 20, 20)~(4:1))'", [[4, 1, 2.5, 2.5], [4, 3, 2, 1]]),
        ("sort(#(3, 1, 2)~#(5, 6, 4), 0)", [[1, 4], [2, 5], [3, 6]]),
        ("maxind(#(1, 9, 9)~#(1, NaN, 0))~minind(#(2, 1, 3))", [[2, np.nan, 2]]),
        ("diff((1:4)^2)'", [[3, 5, 7]]),
        ("tdiff(#(3, 5, 10, 12, 20, 21))'", [[2, 5, 2, 8, 1]]),
        ("tdiff(#(3, 5, 10, 12, 20, 21), 2)'", [[7, 7, 10, 9]]),
        ("tdiff(#(3, 5, 10, 12, 20, 21), 1, 2)'", [[3, -3, 6, -7]]),
        ("mad(x)", [stats.median_abs_deviation(X, scale="normal")]),
        ("maxrank(#(30, 10, 20, 20))'", [[4, 1, 3, 3]]),
        ("sort(#(1, 2, 1)~#(5, 6, 7), #(1, -2))", [[1, 7], [1, 5], [2, 6]]),
        ("grqqn(#(7, 5))", [[stats.norm.ppf(0.25), 5], [stats.norm.ppf(0.75), 7]]),
        ("round(#(0.5, 2.5, -1.5, 0.49999999999999994, Inf))'", [[1, 3, -2, 0, np.inf]]),
        ("round(pi, 2)~round(1250, -2)", [[3.14, 1300]]),
        ("sign(-3)~tan(pi/4)~atan(1)~log10(1000)", [[-1, 1, np.pi / 4, 3]]),
        ("pdfn(1.5)~isNaN(NaN)~isNaN(Inf)", [[statistics.NormalDist().pdf(1.5), 1, 0]]),
        ("trans(aseq(2, 3, -0.5))", [[2, 1.5, 1]]),
        ("det(#(1, 3)~#(2, 4))", [[-2]]),
        ("vec(det(reshape(1:8, #(2, 2, 2))))", [[-2], [-2]]),
        ("genar(#(1, 0, 0), #(10, 20), #(0.5, 0.1))'", [[12, 8, 5.2]]),
        ("genar(#(1, 0)~#(0, 1), 2, 0.5)", [[2, 1], [1, 1.5]]),
        ("genarma(0.5, #(1, 2), #(1, 0, 0, 0))'", [[1, 1.5, 2.75, 1.375]]),
    ],
)
def test_values(expression, expected):
    assert_allclose(value(expression), expected, atol=1e-13)


def test_decompositions():
    u, singular, v = value("svd(x)").values()
    assert_allclose(u @ np.diagflat(singular) @ v.T, X)
    assert_allclose(u.T @ u, np.eye(3), atol=1e-13)
    values, vectors = value("eigsm(x'*x)").values()
    assert_allclose(values, singular**2)
    assert_allclose(X.T @ X @ vectors, vectors * values.T)


@pytest.mark.parametrize(
    "matrix", ["x'*x", "x*x'", "#(1,2)~#(2,3)", "diag(#(0, 1e-20, 9))", "matrix(3, 3)/10"]
)
def test_chold(matrix):
    b, d = value(f"chold({matrix})").values()
    assert_allclose(b.T @ d @ b, value(matrix), rtol=1e-9)
    assert (np.tril(b) == np.eye(len(b))).all() and (d == np.diag(np.diag(d))).all()


def test_autocorrelations_and_periodogram():
    from statsmodels.tsa import stattools

    y = X[:, 0]
    assert_allclose(value("acf(x[,1])")[:, 0], stattools.acf(y, nlags=39, fft=False))
    assert_allclose(value("pacf(x[,1], 15)")[:, 0], stattools.pacf(y, 15, method="ywm")[1:])
    assert_allclose(value("pacf(x[,1])"), value("pacf(x[,1], 40)")[:30])
    frequency, power = value("pgram(x[,1])").T
    assert_allclose(frequency, np.arange(1, 21) / 41)
    assert_allclose(power, abs(np.exp(-2j * np.pi * np.outer(frequency, range(41))) @ y) ** 2 / 41)


@pytest.mark.parametrize(("plot", "first"), [("acfplot", 0), ("pacfplot", 1)])
def test_a_correlogram_has_as_many_bars_as_asked(plot, first):
    bars = run(f"{plot}(sin(1:50), 12)").figures[0].axes[0].lines[0]
    assert bars.get_xdata()[::3].tolist() == list(range(first, first + 12))


def test_draws():
    draws = value("randbin(10, 0.3, 20000)")
    assert draws.shape == (20000, 1) and (draws == value("randbin(10, 0.3, 20000)")).all()
    assert_allclose([draws.mean(), draws.var()], [3, 2.1], rtol=0.04)
    rows = value("gennorm(20000, #(1, -2), #(4, 1)~#(1, 1))")
    assert_allclose(rows.mean(axis=0), [1, -2], atol=0.06)
    assert_allclose(np.cov(rows.T), [[4, 1], [1, 1]], rtol=0.06)


def test_summarize():
    header, row = value('summarize(#(1, 2, 6), "height")').ravel()
    assert header.split() == ["Minimum", "Maximum", "Mean", "Median", "Std.Dev."]
    assert row.split() == ["height", "1", "6", "3", "2", f"{7**0.5:.5g}"]
