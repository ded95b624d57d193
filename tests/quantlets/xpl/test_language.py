"""Expressions, statements and printing. Any unexpected warning fails."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from kalmanlib._errors import KalmanlibWarning
from quantlets.xpl import XplError, check, run

SETUP = "A = #(1,3)~#(2,4)\nv = #(5,6,7)\nL = reshape(1:8, #(2,2,2))\n"


def value(expression):
    return run(f"{SETUP}x = {expression}").variables["x"].tolist()


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        ("A", [[1, 2], [3, 4]]),
        ("A'", [[1, 3], [2, 4]]),
        ("A*A", [[7, 10], [15, 22]]),
        ("A.*A", [[1, 4], [9, 16]]),
        ("A^2", [[1, 4], [9, 16]]),
        ("2.^A", [[2, 4], [8, 16]]),
        ("0.5.*A", [[0.5, 1], [1.5, 2]]),
        ("12./A", [[12, 6], [4, 3]]),
        ("A/#(1,2)", [[1, 2], [1.5, 2]]),
        ("#(1,2)+(10~20)", [[11, 21], [12, 22]]),
        ("v'*v", [[110]]),
        ("1:2+1", [[1], [2], [3]]),
        ("2:0", [[2], [1], [0]]),
        ("-4|4", [[-4], [4]]),
        ("1~2.*3", [[1, 6]]),
        ("1+2*3^2-4/2", [[17]]),
        ("8-2-1", [[5]]),
        ("-2^2", [[-4]]),
        ("12/2*3", [[18]]),
        ("(1:9)[0.07*100]~rows(matrix(0.07*100))", [[7, 7]]),
        ('"x" + ("a"|"b")', [["xa"], ["xb"]]),
        ("2^-1", [[0.5]]),
        ("1.e1+.5+2E-1*0", [[10.5]]),
        ("(v>5 && v<>7)'", [[0, 1, 0]]),
        ("(v.==5 || !(v.<=6))'", [[1, 0, 1]]),
        ("(v>=6)'*v", [[13]]),
        ('("a"|"b")=="b"', [[0], [1]]),
        ("v[2]", [[6]]),
        ("A[2]", [[3, 4]]),
        ("A[,2]", [[2], [4]]),
        ("A[2,]'", [[3], [4]]),
        ("A[2|1,1:2]", [[3, 4], [1, 2]]),
        ("L[,,2]", [[5, 7], [6, 8]]),
        ("(A*L)[,,2]", [[17, 23], [39, 53]]),
        ("(L+#(10,20))[,1,2]", [[15], [26]]),
        ("L'[1,,2]", [[5, 6]]),
        ("sum(A)", [[4, 6]]),
        ("sum(A,2)", [[3], [7]]),
        ("sum(L,3)", [[6, 10], [8, 12]]),
        ("cumsum(A)~cumprod(A,2)", [[1, 2, 1, 2], [4, 6, 3, 12]]),
        ("prod(v)~max(v)~min(v)~mean(v)", [[210, 7, 5, 6]]),
        ("paf(A, A[,1]>1)", [[3, 4]]),
        ("rows(paf(v, v>9))~cols(A)~dim(v)", [[0, 2, 3]]),
        ("dim(v')~dim(A)", [[1, 2], [3, 2]]),
        ("matrix(2,2)-unit(2)", [[0, 1], [1, 0]]),
        ("vec(A)'", [[1, 3, 2, 4]]),
        ("sort(#(2,1,3)~v)[,2]'", [[6, 5, 7]]),
        ("sort(A,-2)", [[3, 4], [1, 2]]),
        ("diag(xdiag(A))", [[1, 0], [0, 4]]),
        ("kron(1~10, #(1,2))", [[1, 10], [2, 20]]),
        ("abs(-2)~sqrt(9)~floor(-0.5)~log(1)~exp(0)", [[2, 3, -1, 0, 1]]),
        ('string("x%1.0f: %s 5%%", 1:2, "a")', [["x1: a 5%"], ["x2: a 5%"]]),
        ("list(A, v){2}[3] + list(A, v){3-2}'[1,2]", [[10]]),
        ("list(1, list(A, v)){2}{2}'", [[5, 6, 7]]),
        ("kfilter2(3, 0, 1, 1, 1, 2, 1){1}", [[1.5]]),
        ("list(A, v).v[1] + list(1, 2).el2", [[7]]),
        ("sum(v, ; a comment\n /* and\n another */ 1)", [[18]]),
        ('"one; two\n   three"', [["one; two three"]]),
    ],
)
def test_expressions(expression, expected):
    assert value(expression) == expected


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        ("inv(A)", [[-2, 1], [1.5, -0.5]]),
        ("inv(L)[,,2]*L[,,2]", np.eye(2)),
        ("inv(diag(#(1e-20, 1e20)))[1,1]", [[1e20]]),
        ("1~2|3~4", [[1, 2], [3, 4]]),
        ("ginv(matrix(2,2))", np.full((2, 2), 0.25)),
        ("qfn(0.975)~cdfn(0)~cos(pi)", [[1.959963984540054, 0.5, -1]]),
        ("corr(v~#(1,3,2))", [[1, 0.5], [0.5, 1]]),
        ("(1/0)~log(-1)", [[np.inf, np.nan]]),
    ],
)
def test_rounded_expressions(expression, expected):
    assert_allclose(value(expression), expected, atol=1e-12)


@pytest.mark.parametrize(
    ("expression", "reading", "expected"),
    [
        ("2^3^2", r"a \^ \(b \^ c\)", [[512]]),
        ("1~2+3", r"a ~ \(b \+ c\)", [[1, 5]]),
        ("0|1:2", r"a \| \(b : c\)", [[0], [1], [2]]),
        ("A*A.*A", r"\(a \* b\) \.\* c", [[7, 20], [45, 88]]),
        ("!0+1", r"\(!a\) \+ b", [[2]]),
        ("1||1&&0", r"\(b && c\)", [[1]]),
    ],
)
def test_guessed_precedence_is_told(expression, reading, expected):
    with pytest.warns(KalmanlibWarning, match=f"line 4.*{reading}.*parentheses"):
        assert value(expression) == expected


def test_assignment_never_changes_another_variable():
    script = """
        proc(y) = spoil(y)
          y[1] = 99
        endp
        a = matrix(2,2)
        a[,2] = 0
        b = a
        row = a[1]
        a[1,1] = 5
        flipped = a'
        a[2] = 7~8
        c = spoil(a)
        r = list(a)
        s = r
        s.a[2,2] = -1
    """
    found = run(script).variables
    assert found["a"].tolist() == found["r"].a.tolist() == [[5, 0], [7, 8]]
    assert found["b"].tolist() == [[1, 0], [1, 0]]
    assert found["row"].tolist() == [[1, 0]]
    assert found["flipped"].tolist() == [[5, 1], [0, 0]]
    assert found["s"]["a"].tolist() == [[5, 0], [7, -1]]


def test_procedures_loops_and_globals():
    script = """
        scale = 10
        {low, high} = span(#(3, 1, 2))
        both = span(4|5)
        proc(a, b) = span(x)
          a = min(x) * getglobal("scale")
          b = max(x)
          seen = rows(x)
          putglobal("seen")
        endp
        proc(f) = factorial(n)
          if (n <= 1)
            f = 1
          else
            f = n * factorial(n - 1)
          endif
        endp
        i = 0
        while (factorial(i) < 100)
          i = i + 1
        endo
        do
          i = i * 2
        until (i > 30)
        deep = factorial(199) > 0
    """
    found = run(script).variables
    numbers = {name: x.item() for name, x in found.items() if name != "both"}
    assert numbers == {"scale": 10, "low": 10, "high": 3, "seen": 2, "i": 40, "deep": 1}
    assert found["both"].b.item() == 5


def test_printing():
    script = 'x = #(1.23456789, -2)~#(1e6, 0/0)\nx\n-0*1\nr = list(x)\nr.x[1,1]\n"hi"'
    assert run(script).output == (
        "Contents of x\n\n[1,]   1.2346    1e+06\n[2,]       -2     +NAN\n"
        "Contents of _tmp\n\n[1,]        0\n"
        "Contents of _tmp\n\n[1,]   1.2346\n"
        'Contents of _tmp\n\n[1,] "hi"\n'
    )
    assert run("y = reshape(1:2, #(1,1,2))\nlist(y)").output == (
        "Contents of list.y\n\n[,,1]\n[1,]        1\n[,,2]\n[1,]        2\n"
    )


def test_prod_prints_as_mul():
    assert run("prod(1:4)").output == "Contents of mul\n\n[1,]       24\n"


@pytest.mark.parametrize(
    ("script", "headings"),
    [
        ("kfilter(1:2, 0, 1, 1, 1, 1, 1)", ["fy"]),
        ("(betrnormF(1, 2))", ["y"]),
        ("kfilter2(1:2, 0, 1, 1, 1, 1, 1)", ["filtX", "KG", "PreviousPs"]),
        ("proc(twice) = f(x)\ntwice = 2*x\nendp\nf(1)\nf(1) + 1", ["twice", "_tmp"]),
        ("proc(a, b) = f()\na = 1\nb = list(a)\nendp\nf()", ["a", "b.a"]),
        ("eigsm(1)", ["eigsm.values", "eigsm.vectors"]),
    ],
)
def test_a_quantlet_prints_under_the_names_of_its_outputs(script, headings):
    lines = run(script).output.splitlines()
    assert [line.split()[-1] for line in lines if line.startswith("Contents")] == headings


def test_return_is_an_ordinary_name():
    assert run("return = 1:2\nreturn\nreturn'*return").output.endswith("[1,]        5\n")
    with pytest.raises(XplError, match=r"line 2.*'return'; it is no keyword"):
        run("proc() = f()\nreturn\nendp\nf()")


def test_an_unset_output_is_harmless_until_it_is_read():
    script = """
        proc(a, b) = inner()
          a = 1
        endp
        proc(c, d) = outer()
          {c, d} = inner()
        endp
        {x, y} = outer()
        set = exist("x")~exist("y")
        r = outer()
        r
    """
    assert check(script) == []
    result = run(script)
    assert result.variables["set"].tolist() == [[1, 0]] and "y" not in result.variables
    assert list(result.variables["r"]) == ["c"] and result.output.count("Contents") == 1


def test_exist_makes_an_input_optional():
    script = """
        proc(y) = f(x, h)
          if (!exist(h))
            h = 10
          endif
          y = x + h + 100*existglobal("g") + 1000*exist("g")
        endp
        g = f(1)
        x = g~f(1, 2)
    """
    assert check(script) == []
    assert run(script).variables["x"].tolist() == [[11, 103]]


@pytest.mark.parametrize(
    "test", ["x < 2", "2 .>= x", "x == x", "x <> 1", "x && 1", "!x", "sort(x)", "rank(x)"]
)
def test_a_comparison_that_meets_nan_warns_once(test):
    script = f"x = sqrt(#(1, -1))\ni = 0\nwhile (i < 3)\n  y = {test}\n  i = i + 1\nendo"
    with pytest.warns(KalmanlibWarning, match="line 4.*meets NaN") as caught:
        run(script)
    assert len(caught) == 1


def test_warning_speaks_if_its_condition_holds():
    with pytest.warns(KalmanlibWarning, match="line 3.*: odd") as caught:
        run('error(0, "fine")\nwarning(0, "fine")\nwarning(1, "odd")')
    assert len(caught) == 1


def test_a_long_chain_is_not_nesting():
    assert len(value("|".join(["1"] * 3000))) == 3000


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "latin-1", "utf-16"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends(tmp_path, encoding, end):
    path = tmp_path / "old.xpl"
    path.write_bytes(f'; Härdle{end}x = "Größe"{end}x'.encode(encoding))
    assert run(path).output == 'Contents of x\n\n[1,] "Größe"\n'


def test_a_member_is_set_and_checked_by_its_position():
    script = f"""{SETUP}r = list(A, v)
        s = r
        i = 1
        while (i <= 2)
          s{{i}}[1,1] = -i
          i = i + 1
        endo
        r{{1}} = svd(normal(2, 2)){{2}}
    """
    found = run(script).variables
    assert found["s"].A.tolist() == [[-1, 2], [3, 4]] and found["s"].v.tolist() == [[-2], [6], [7]]
    assert found["r"].A.shape == (2, 1) and found["r"].v.tolist() == [[5], [6], [7]]
    assert check(script) == []
