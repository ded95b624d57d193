"""The check without running, and its agreement with runs of random scripts."""

import random
import re
import warnings

import pytest

from kalmanlib._errors import KalmanlibWarning
from quantlets.xpl import XplError, check, run
from quantlets.xpl._builtins import builtins


def test_check_lists_everything():
    script = """\
        x = eiggn(1) + nothing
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
    with pytest.warns(KalmanlibWarning, match="line 8.*unknown style 'bleu'"):
        problems = check(script)
    expected = [
        (1, "unknown function 'eiggn'"),
        (1, "unknown variable 'nothing'"),
        (2, "'switch' is not supported"),
        (3, "'case' is not supported"),
        (4, "this '(' is never closed"),
        (5, "unknown function 'fft'"),
        (5, "unexpected '?'"),
        (6, "'endsw' is not supported"),
        (7, "unexpected '@'"),
        (11, "unknown variable 'x'"),
        (11, "unit(p) takes 1 argument(s), got 0"),
        (13, "a size must be at most"),
    ]
    for error, (line, message) in zip(problems, expected, strict=True):
        assert error.line == line and message in str(error)


@pytest.mark.parametrize(
    "script", ["proc() = f()\nfft(1)\nendp", "verbose = 0\nif (verbose)\nfft(1)\nendif"]
)
def test_code_that_is_not_reached_only_warns(script):
    with pytest.warns(KalmanlibWarning, match="not reached.*unknown function 'fft'"):
        assert check(script) == []
    run(script)


def test_a_loop_that_cannot_end():
    assert "never ends" in str(check("i = 1\nwhile (i < 3)\n  j = i + 1\nendo"))


@pytest.mark.parametrize(
    "script",
    [
        "i = 0\nwhile (i < 3)\nif (i > 0)\ny = last\nendif\nlast = i\ni = i + 1\nendo",
        "i = 0\nwhile (i < 3)\nj = 0\nwhile (j < i)\nj = j + k\nendo\nk = 1\ni = i + 1\nendo",
        "x = 1\ndo\nx = x|1\nuntil (rows(x) > 3)\nx[4]",
        "x = 1\nif (uniform(1) < 2)\nx = 1:3\nendif\nx[3]",
        'if (uniform(1) > 2)\nerror(1, "never")\nendif',
        'if (exist("y"))\ny\nendif',
        'proc() = f()\nn = getglobal("n") + 1\nputglobal("n")\nendp\n'
        "n = 0\nwhile (n < 3)\nf()\nendo",
        'proc() = f(s)\nv1 = 1\nputglobal(s)\nendp\nf(string("v%d", randbin(1, 1, 1)))\nv1',
        "proc(y) = f(n)\ny = 1\nif (n > 0)\ny = y|f(n - 1)\nendif\nendp\nf(30)[31]",
        'write(1, string("f%d", randbin(1, 1, 1)))\nread("f1")',
    ],
)
def test_no_false_alarms(script, tmp_path):
    assert check(script) == []
    run(script, out=tmp_path)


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
ATOMS += ['"a"', '"xmajor"', "1e9", "uniform(1)"]
OPERATORS = ["+", "-", "*", ".*", "/", "^", ":", "~", "|", "==", "<", "&&", "||"]
NOISE = [*"()[]{},'\"#.=;!\n\\é", "/*", "if", "else", "endif", "while", "endo", "proc", "do", "for"]
FORMS = [
    "{}",
    "a = {}",
    "a[{}] = {}",
    "r.v = {}",
    "{{a, v}} = {}",
    "proc(y) = f(a, v)\ny = {}\nendp\nf({}, 1)",
]
FORMS += ["if ({})\n{}\nendif", "while ({})\nv = {}\nendo"]


def random_call(rng, name, argument):
    count = len(builtins()[name].parameters) + rng.choice([-1, 1, *[0] * 8])
    # Long calls get mostly harmless arguments, or none would pass its first check.
    arguments = [argument() if rng.random() < 1.5 / count else "1" for _ in range(count)]
    if name in ("show", "setgopt"):
        arguments = ["d", "1", "1", argument(), argument()]
    return f"{name}({', '.join(arguments)})"


def random_expression(rng, depth):
    def inner():
        return random_expression(rng, depth - 1)

    form = rng.randrange(7) if depth else 0
    if form == 1:
        return f"({inner()} {rng.choice(OPERATORS)} {inner()})"
    if form == 2:
        subscripts = (rng.choice(["", inner()]) for _ in range(rng.randint(1, 3)))
        return f"{inner()}[{','.join(subscripts)}]"
    if form == 3:
        return rng.choice(["-{}", "!{}", "{}'", "#({}, 1)"]).format(inner())
    return random_call(rng, rng.choice(sorted(builtins())), inner) if form else rng.choice(ATOMS)


def random_scripts(rng):
    for name in sorted(builtins()):
        yield from (random_call(rng, name, lambda: rng.choice(ATOMS)) for _ in range(10))
    for _ in range(1000):
        text = rng.choice(FORMS).format(random_expression(rng, 2), random_expression(rng, 2))
        while rng.random() < 0.2:
            at = rng.randrange(len(text) + 1)
            text = text[:at] + rng.choice(NOISE) + text[at + rng.randrange(3) :]
        yield text


def finishes(text):
    """Whether a script runs to its end. The check must not contradict the run."""
    words = set(re.findall(r"\w+", text)) | {"a", "v"}
    script = "".join(line for line in SETUP.splitlines(True) if line[0] in words) + text
    problems = check(script)
    try:
        run(script, max_steps=30)
    except XplError:
        is_foreseeable = not any(f"{k}(" in text for k, f in builtins().items() if not f.is_safe)
        assert problems or not is_foreseeable or "while" in text, text
        return False
    assert not problems or text.startswith(("if", "while")), text
    return True


def test_random_scripts_give_results_or_our_errors(monkeypatch):
    monkeypatch.setattr(
        "quantlets.xpl._drawing._draw", lambda display, label: None
    )  # the slow part
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", KalmanlibWarning)
        outcomes = [finishes(text) for text in random_scripts(random.Random(7))]
    assert 0.1 < sum(outcomes) / len(outcomes) < 0.9
