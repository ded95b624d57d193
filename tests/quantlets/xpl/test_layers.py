"""Arrays of three axes in every built-in and operator, and scripts with the `gkal` quantlets."""

import itertools
import warnings
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from quantlets.xpl import XplError, check, run
from quantlets.xpl._builtins import builtins

PROGRAMS = Path(__file__).with_name("programs")
# Equal lengths, so that a mix-up of axes shows as a wrong number and not as a misfit.
SETUP = """
X = reshape(sin((1:27)^2), #(3, 3, 3))
S = X*X'
v = abs(X[,1,])
M = X[,,2] + 1
"""
ELEMENTWISE = "abs sign floor ceil sqrt exp log log10 sin cos tan atan isNaN pdfn cdfn qfn round"
COLUMNS = "sum prod cumsum cumprod max min mean median var mad skewness kurtosis maxind minind"
MATRICES = "rank maxrank cov corr diff tdiff sort trans inv ginv det xdiag svd"
MOMENTS = "ewinn ew2inn nmomnorm betnormF betnormE betnormV betrnormF betrnormE betrnormV"
OPERATORS = "+ - * .* / ./ ^ .^ == != <> < <= > >= && ||"
BY_LAYER = [
    *(f"{name}(X)" for name in f"{ELEMENTWISE} {COLUMNS} {MATRICES}".split()),
    *(f"{name}(X, 2)" for name in f"{COLUMNS} round tdiff".split()),
    *(f"{name}(v)" for name in ("diag", "acf", "pacf", "pgram")),
    *(f"{name}({t}, 1:3)" for name in MOMENTS.split() for t in ("v", "abs(X)")),
    *(f"X {operator} {other}" for operator in OPERATORS.split() for other in ("S", "M", "v")),
    *(f"M {operator} X" for operator in OPERATORS.split()),
    *("-X", "!X", "X'", "X~v", "X|S", "#(X, S)", "X[2]", "X[#(3, 1), 2]", "X*v[1]", "v'*M"),
    *("eigsm(S)", "chold(S)", "kron(X, S)", "kron(M, v)", "kron(v, M)", "paf(X, #(1, 0, 1))"),
    *("quantile(X, #(0.2, 0.5, 1))", "sort(X, 0)", "sort(X, #(-2, 1))"),
    *("genar(X, 1, #(0.5, 0.2))", "genarma(0.5, 0.2, X)"),
]
WHOLE = "rows cols dim vec reshape string list error warning exist existglobal getglobal putglobal"
GKAL = "gkalarray gkalfilter gkalsmoother gkalresiduals"


def members(value):
    return list(value.values()) if isinstance(value, dict) else [value]


@pytest.mark.parametrize("expression", BY_LAYER)
def test_layer_by_layer(expression):
    script = f"{SETUP}proc(r) = f(X, S, v, M)\nr = {expression}\nendp\nall = f(X, S, v, M)\n"
    script += "".join(f"r{t} = f(X[,,{t}], S[,,{t}], v[,,{t}], M)\n" for t in (1, 2, 3))
    assert check(script) == []
    found = run(script).variables
    for t in (1, 2, 3):
        for stack, layer in zip(members(found["all"]), members(found[f"r{t}"]), strict=True):
            assert stack.shape == (*layer.shape, 3)
            assert_allclose(stack[:, :, t - 1], layer, rtol=1e-12)


def test_every_other_builtin_refuses_layers():
    covered = {expression.split("(")[0] for expression in BY_LAYER} | {*f"{WHOLE} {GKAL}".split()}
    accepted = set()
    for name in sorted(builtins().keys() - covered):
        count = len(builtins()[name].parameters)
        for position, other in itertools.product(range(count), ("1", "M*M'")):
            arguments = ["S" if i == position else other for i in range(count)]
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                try:
                    run(f"{SETUP}{name}({', '.join(arguments)})")
                except XplError:
                    continue
            # A look or an option that cannot be used never stops a script.
            if "ignor" not in "".join(str(each.message) for each in caught):
                accepted.add(f"{name} {builtins()[name].parameters[position].name}")
    # These calls never read the argument: a point mass has no spread, and a failure logs nothing.
    assert {each for each in accepted if not each.endswith(" aus")} == {"epscontnorm Ccont"}


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("eigsm(S + (X > 0.9))", r"layer \d: the matrix must be symmetric"),
        ("kron(X, X[,,1:2])", "the layers do not fit"),
        ("diag(matrix(1000, 1, 30))", "may have 20,000,000 elements"),
        ("X~M", "do not fit '~'"),
        ("paf(X, v)", "expected a matrix"),
        ("tdiff(X, 3)", "3 rows would be lost, of 3"),
        ("betrnormF(v, X[,1:2,1:2])", "n must be"),
        ("kemitor(3, 0, list(X), 1, normal(3), normal(3))", "H: expected an array"),
        ("kemitor2(3, 0, X, 1, normal(3), normal(3))", "H must be a matrix"),
        ("kfilter(normal(3), 0, 1, 1, X, 1, normal(1))", "F must be a matrix"),
        ("gennorm(3, 0, S)", "expected a matrix"),
        ("gkallag(X)", "'gkallag'.*nothing except its name is known"),
        ("gkalarray(M, M, 4*matrix(3, 3), M)", "IM holds 4"),
        ("gkalarray(matrix(1, 1e5), unit(20), 0, 0)", "may have 20,000,000 elements"),
        ("gkalfilter(matrix(1, 1e5), 0, unit(20), 0, 1, 1, 0, 1, 1)", "may have 20,000,000"),
        ("gkalfilter(1:4, 0, 1, 0, gkalarray(M, 1, 0, 0), 1, 0, 1, 1)", "Ta must have a layer"),
        ("gkalfilter(normal(3, 3), 0|0, 1, 0, X, S, 0, X, S)", "mu must be K x 1, here 3 x 1"),
        ("gkalsmoother(M, X, S, X)", "gkalfilOut must be K x"),
        ("gkalsmoother(M, X, S, gkalfilter(M, 0, 1, 0, X, S, 0, X, S))", "gkalfilOut: expected"),
        ("gkalresiduals(M, 0, X, S, 0, X, -S, normal(3, 4, 4))", r"Ha\[,,1\] must be a cov"),
    ],
)
def test_the_check_finds_what_stops_the_run(line, message):
    with pytest.raises(XplError, match=message) as stop:
        run(SETUP + line)
    assert list(map(str, check(SETUP + line))) == [str(stop.value)]


def test_the_check_leaves_open_what_it_cannot_know():
    script = "gkalfilter(matrix(2, 3), 0, 1, 0, normal(2, 2), 1, 0, 1, 1)\n"
    script += "gkalfilter(NaN*normal(1, 3), 0|0, 1, 0, 1, 1, 0, NaN~NaN, 1)\n"
    script += "e = epscontnorm(3, 0.1, 0, 1, 0, 9, 0)\nx = kemitor2(3, 0, 1, 1, e, e)"
    assert check(script) == []
    assert run(script).output.count("Contents of loglike") == 2


def finished(program):
    assert check(PROGRAMS / program) == []
    return run(PROGRAMS / program).variables


def test_a_regression_with_a_drifting_slope():
    found = finished("drifting_beta.xpl")
    assert found["best"].item() == pytest.approx(0.1**2)
    assert found["covered"].item() > 0.85
    assert found["scale"].item() == pytest.approx(1, abs=0.3)


def test_an_arma_likelihood():
    from statsmodels.tsa.arima.model import ARIMA

    found = finished("arma.xpl")
    peer = ARIMA(found["y"], order=(1, 0, 1)).smooth([5, 0.6, 0.3, 1])
    assert found["loglike"].item() == pytest.approx(peer.llf)
    expected = 5 + peer.smoothed_state[0, 29], peer.smoothed_state_cov[0, 0, 29]
    assert_allclose(found["filled"][0], expected, rtol=1e-6)


def test_a_varying_number_of_sales():
    found = finished("house_prices.xpl")
    assert found["elasticity"].item() == pytest.approx(0.7, abs=0.03)
    assert np.abs(found["error"]).mean() < 0.1 and found["smallest"].item() > -1e-12
    assert found["e"].std() == pytest.approx(1, abs=0.25)
