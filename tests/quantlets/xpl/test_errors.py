"""Messages and limits."""

import pytest

from quantlets.xpl import XplError, check, run


@pytest.mark.parametrize(
    ("script", "line", "column", "message"),
    [
        ("AOr = 1\nx = 2 * A0r", 2, 9, "unknown variable 'A0r'; did you mean 'AOr'"),
        ("x = kfiltr2(1)", 1, 5, "did you mean 'kfilter2'"),
        ("filtX = 1\nr = list(filtX)\nr.filtx", 3, 3, "did you mean 'filtX'"),
        ("x = 1 $ 2", 1, 7, "unexpected '\\$'"),
        ("x = 1 +", 1, 7, "something must follow"),
        ("x = (1 + 2\ny = 3", 1, 5, "never closed"),
        ("x = sum(1,", 1, 8, "never closed"),
        ('x = "abc', 1, 5, "no closing quote"),
        ("x = 1 /* oh", 1, 7, "comment is never closed"),
        ("while (1)\nx = 1", 1, 1, "no 'endo'"),
        ("endif", 1, 1, "no 'if'"),
        ("sum(x) = 1", 1, 8, "only a variable"),
        ("x = 1:3\nx[0]", 2, 2, "row index 0 is not a whole number from 1 to 3"),
        ("x = 1:3\nx[1.5] = 0", 2, 8, "index 1.5"),
        ("x = 1:3\nx[1:2] = x", 2, 8, "3 x 1 does not fit into 2 x 1"),
        ("y = (1~2) * (3~4) + 1", 1, 11, "1 x 2 and 1 x 2.*transpose"),
        ("y = (1:2) + (1:3)", 1, 11, "do not fit"),
        ('y = 1 + "a"', 1, 7, "got text"),
        ("if (1:2)\nendif", 1, 4, "condition must be one number"),
        ("if (0/0)\nendif", 1, 4, "got NaN"),
        ("inv(reshape(1:9, #(3,3)) / 10)", 1, 1, "singular"),
        ("unit(1, 2)", 1, 1, r"unit\(p\) takes 1 argument"),
        ("{a, b} = 1", 1, 1, "2 names for 1"),
        ('x = library("plot")', 1, 5, "no value"),
        ("g = 1\nproc(y) = f()\n y = g\nendp\nf()", 3, 6, "getglobal"),
        ("proc(y) = f()\nendp\nf() + 1", 3, 1, "without setting its output 'y'"),
        ("proc(a, b) = f()\nendp\n{u, v} = f()\nw = v", 4, 5, "f ended without setting.*'b'"),
        ("proc(a, b) = f()\nendp\nr = f()\nr.a", 4, 3, "without setting its output 'a'"),
        ("proc(a) = f(x, y)\nendp\nf(1)", 3, 1, r"f\(x, y\) takes 2"),
        ("i = 1\nwhile (i < 3)\n s = s + i\n i = i + 1\nendo", 3, 6, "unknown variable 's'"),
        ("r = kfilter2(1, 0, 1, 1, 1, 1, 1)\nr.filtx", 2, 3, "did you mean 'filtX'"),
        ("kfilter(normal(9), 0, 0, #(1,0), unit(2), 1, 1)", 1, 1, "kfilter: .*H"),
        ("{a, b, c, d} = svd(normal(2))", 1, 1, "4 names for 3"),
        ('x = read("absent")', 1, 5, "absent.dat is not in"),
        ('func("absent")', 1, 1, "absent.xpl is not in"),
        ('getglobal("g")', 1, 1, "unknown global variable 'g'"),
        ('error(#(0, 1), "no data")', 1, 1, "no data"),
        ("d = createdisplay(1, 1)\nshow(d, 2, 1, normal(3, 2))", 2, 1, "panel's row"),
        ("eigsm(#(1,2)~#(3,4))", 1, 1, "symmetric"),
        ("chold(#(0,1)~#(1,0))", 1, 1, "pivot 1 is zero"),
        ("quantile(1:3, 95)", 1, 1, "between 0 and 1"),
        ("genar(1:5, 1:3, 1:2)", 1, 1, "start must be one number or 2"),
        ("fft(1)", 1, 1, r"unknown function 'fft'.*func\(.*functions="),
        ("x = 1\nx.__class__", 2, 3, "only a list has members"),
        ("svd(normal(2)){4}", 1, 15, "no member 4 .the list has u, l, v"),
        ("r = list(1)\nr{2} = 1", 2, 2, "no member 2"),
        ("list(1){0}", 1, 8, "position must be at least 1"),
        ("x = 1\nx{1}", 2, 2, "only a list has members"),
        ("list(1).keys", 1, 9, "unknown member"),
        ('eval("1")', 1, 1, "unknown function"),
    ],
)
def test_errors_point_at_the_fault(script, line, column, message):
    with pytest.raises(XplError, match=message) as caught:
        run(script)
    error = caught.value
    assert (error.line, error.column, error.text) == (line, column, script.split("\n")[line - 1])
    assert f"line {line}, column {column}" in str(error) and error.text.strip() in str(error)
    assert str(error) in map(str, check(script))


@pytest.mark.parametrize(
    ("script", "message"),
    [
        ("(" * 5000 + "1" + ")" * 5000, "nested"),
        ("-" * 5000 + "1", "nested"),
        ("1" + "'" * 5000, "nested"),
        ("2^" * 5000 + "1", "nested"),
        ("if (1)\n" * 500 + "endif\n" * 500, "nested"),
        ("proc(y) = f(x)\ny = f(x)\nendp\nf(1)", "nested more than 200"),
        ("proc(y) = f(x)\ny = " + "abs(" * 90 + "f(x)" + ")" * 90 + "\nendp\nf(1)", "nested"),
        ("x = 1\nwhile (1)\nx = list(x, x)\nendo", "a list may have"),
        ("while (1)\nendo", "--max-steps"),
        ("do\nuntil (0)", "--max-steps"),
        ("1:1e15", "elements"),
        ("matrix(1e5, 1e5)", "elements"),
        ("normal(1e5, 1e5)", "elements"),
        ("matrix(1,1,1,1,1,1,1,1,1)", "8 axes"),
        *((f"x = 1:1e5\n{e}", "elements") for e in ("x*x'", "x+x'", "kron(x,x)", "diag(x)")),
        ("x = matrix(1e5)\nx[x,x]", "elements"),
        ("matrix(6e6)", "may print"),
        ('string("%999999999d", 1)', "widths"),
        ("epscontnorm(1e12, 0.1, 0, 1, 0, 1, 0)", "elements"),
        *((call, "elements") for call in ("gennorm(1e7, 1:9, 1)", "gennorm(1, 1:1e5, 1)")),
        *((call, "at most") for call in ("randbin(1, 0.5, 1e12)", "aseq(1, 1e12, 1)")),
        *((f"x = (1:1e5)'\n{e}", "elements") for e in ("cov(x|x)", "quantile(x, x/1e5)")),
        ("summarize(matrix(2, 2e5))", "elements"),
        ("pacf(1:1e6, 1e5)", "at most"),
        ("genarma(1:1e5, 0, 1:9)", "lags"),
        ("timeplot(1:3e6)", "points"),
        ('s = "ab"\nwhile (1)\ns = s + s\nendo', "characters"),
        ('s = string("%g", 1:1000)\ns + s\'', "elements"),
        ("while (1)\nplot(1~1)\nendo", "displays"),
        ("createdisplay(50, 50)", "panels"),
        ("while (1)\nd = createdisplay(1, 1)\nendo", "displays"),
        (" " * 1_000_001, "characters"),
    ],
    ids=lambda text: text[:30],
)
def test_limits(script, message):
    with pytest.raises(XplError, match=message):
        run(script, max_steps=2000)
