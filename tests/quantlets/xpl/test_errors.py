"""Messages, limits, the check without running, and random scripts."""

import random
import warnings

import pytest

from kalmanlib._errors import KalmanlibWarning
from quantlets.xpl import XplError, check, run
from quantlets.xpl._arrays import ARRAY_FUNCTIONS
from quantlets.xpl._builtins import builtins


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
        ("proc(y) = f()\nendp\nf()", 3, 1, "without setting its output 'y'"),
        ("x = 1\nx.__class__", 2, 3, "only a list has members"),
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
        ("createdisplay(50, 50)", "panels"),
        ("while (1)\nd = createdisplay(1, 1)\nendo", "displays"),
        (" " * 1_000_001, "characters"),
    ],
    ids=lambda text: text[:30],
)
def test_limits(script, message):
    with pytest.raises(XplError, match=message):
        run(script, max_steps=2000)


def test_check_lists_everything_and_runs_nothing():
    script = """\
        x = eigsm(1) + nothing
        switch
        case (x == 1)
          y = (2 +
        z = fft(x) ? 3
        endsw
        if (x @ 1)
          w = setmask(x, "line", "bleu")
        endif
        proc(a) = f(b)
          a = b + x + unit()
        endp
        f(z) + matrix(1e9, 1e9)
    """
    problems = [(error.line, str(error).split(": ")[1].split(" [")[0]) for error in check(script)]
    assert problems == [
        (1, "unknown function 'eigsm'"),
        (1, "unknown variable 'nothing'"),
        (2, "'switch' is not supported"),
        (3, "'case' is not supported"),
        (4, "this '(' is never closed"),
        (5, "unknown function 'fft'"),
        (5, "unexpected '?'"),
        (6, "'endsw' is not supported"),
        (7, "unexpected '@'"),
        (8, "unknown style 'bleu'; did you mean 'blue'?"),
        (11, "unknown variable 'x'"),
        (11, "unit(p) takes 1 argument(s), got 0"),
    ]


SETUP = """
a = #(2,1)~#(1,3)
v = 1:3
e = paf(v, v>9)
L = reshape(1:8, #(2,2,2))
s = "%d"|"b"
r = list(a, v)
d = createdisplay(1,1)
"""
ATOMS = [*"aaavveLsrd011122", "0.5", "-1", "1e308", "Inf", "NaN", '"line"', '"ylim"', '"%s"', "r.a"]
OPERATORS = ["+", "-", "*", ".*", "/", "^", ":", "~", "|", "==", "<", "&&", "||"]
NOISE = [*"()[]{},'\"#.=;!\n\\é", "/*", "if", "else", "endif", "while", "endo", "proc", "do", "for"]


def random_expression(rng, functions, depth):
    def inner():
        return random_expression(rng, functions, depth - 1)

    form = rng.randrange(7) if depth else 0
    if form == 1:
        return f"({inner()} {rng.choice(OPERATORS)} {inner()})"
    if form == 2:
        subscripts = (rng.choice(["", inner()]) for _ in range(rng.randint(1, 3)))
        return f"{inner()}[{','.join(subscripts)}]"
    if form == 3:
        return rng.choice(["-{}", "!{}", "{}'", "#({}, 1)"]).format(inner())
    if form > 3:
        name = rng.choice(functions)
        count = len(builtins()[name].parameters) + rng.choice([-1, 1, *[0] * 8])
        # Long calls get mostly harmless arguments, or none would pass its first check.
        arguments = (inner() if rng.random() < 1.5 / count else "1" for _ in range(count))
        return f"{name}({', '.join(arguments)})"
    return rng.choice(ATOMS)


def random_script(rng):
    forms = ["{}", "a = {}", "a[{}] = {}", "r.v = {}", "{{a, v}} = {}", "if ({})\n{}\nendif"]
    forms += ["while ({})\nv = {}\nendo", "proc(y) = f(a, v)\ny = {}\nendp\nf({}, 1)"]
    functions = sorted([*builtins(), *list(ARRAY_FUNCTIONS) * 2])
    text = rng.choice(forms).format(*(random_expression(rng, functions, 2) for _ in range(2)))
    while rng.random() < 0.2:
        at = rng.randrange(len(text) + 1)
        text = text[:at] + rng.choice(NOISE) + text[at + rng.randrange(3) :]
    return SETUP + text


def test_random_scripts_give_results_or_our_errors(monkeypatch):
    monkeypatch.setattr("quantlets.xpl._runner.draw", lambda display, label: None)  # the slow part
    rng, finished = random.Random(7), 0
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", KalmanlibWarning)
        for _ in range(2000):
            script = random_script(rng)
            check(script)
            try:
                run(script, max_steps=30)
                finished += 1
            except XplError:
                pass
    assert 200 < finished < 1800
