"""Whole scripts: the quantlets, supplied functions, displays and the command."""

import inspect
import math
from pathlib import Path

import numpy as np
import pytest
from matplotlib.image import imread
from numpy.testing import assert_array_equal

import quantlets as q
from kalmanlib._cli.main import main
from kalmanlib._errors import KalmanlibWarning
from quantlets.xpl import XplError, check, run
from quantlets.xpl._builtins import builtins

TRACKING = """
library("kalman")
randomize(11)
T = 30
F = (1~1) | (0~0.8)
H = 1~0
R = diag(#(0.2, 0.1))
start = #(0, 1)
noise = epscontnorm(T, 0.2, 0, 2, 15, 1, 0)
{X, Y} = kemitor2(T, start, H, F, noise, 0.3 .* normal(T, 2))
plain = kfilter2(Y, start, unit(2), H, F, 2, R)
b = calibrLS(T, unit(2), H, F, 2, R, 0.1, 1000, 0.001, 30, 0).b
ls = rlsfil(Y, start, unit(2), H, F, 2, R, b)
tuned = calibrIC(T, unit(2), H, F, 2, R, 0, 0, -1, 0.1, 200, 0.001, 30, 2, 1.2, 0)
ic = rICfil(Y, start, unit(2), H, F, 2, R, 0, tuned.A, tuned.b)
smooth = ksmoother(Y, start, unit(2), H, F, 2, R)
"""


def test_a_script_gives_the_same_numbers_as_python():
    assert check(TRACKING) == []
    found = run(TRACKING).variables
    F, H, R, start = [[1, 1], [0, 0.8]], [[1, 0]], np.diag([0.2, 0.1]), [0, 1]
    model = (np.eye(2), H, F, 2, R)
    q.randomize(11)
    noise = q.epscontnorm(30, 0.2, 0, 2, 15, 1, 0)
    X, Y = q.kemitor2(30, start, H, F, noise, 0.3 * q.normal(30, 2))
    b = q.calibrLS(30, *model, 0.1, 1000, 0.001, 30, 0).b
    tuned = q.calibrIC(30, *model, 0, 0, -1, 0.1, 200, 0.001, 30, 2, 1.2, 0)
    expected = {
        "plain": q.kfilter2(Y, start, *model),
        "ls": q.rlsfil(Y, start, *model, b),
        "ic": q.rICfil(Y, start, *model, 0, tuned.A, tuned.b),
    }
    assert_array_equal(found["X"], X)
    assert_array_equal(found["smooth"], q.ksmoother(Y, start, *model))
    for name, result in expected.items():
        for member, values in result._asdict().items():
            assert_array_equal(found[name][member].squeeze(), values.squeeze())
    assert found["ls"].clipInd.shape == (30, 1) and found["ls"].clipInd.any()


def test_every_quantlet_is_a_builtin():
    functions = {name for name in q.__all__ if inspect.isfunction(getattr(q, name))}
    assert functions - set(builtins()) == {"gkallag"}
    assert {"kem", "absepnwton", "betrnormF", "stointpm"} <= set(builtins())


def test_a_quantlet_s_complaints_get_the_line():
    with pytest.raises(XplError, match=r"line 2.*kfilter2: Q"):
        run("y = 1:3\nkfilter2(y, 0, 1, 1, 1, -1, 1)")
    with pytest.warns(KalmanlibWarning, match="line 1"):
        result = run("r = calibrLS(5, 0, 1, 1, 9, 9, 50, 100, 0.01, 15, 0)")
    assert result.variables["r"].ctrl.item() == 1


PICTURE = """
t = 1:4
curve = setmask(t ~ t^2, "line", "blue", "dashed")
marks = t ~ (0*t)
setmaskp(marks, #(2, 4, 4, 2), 3, 8)
marks[1,2] = -1
none = paf(marks, t > 9)
setmaskp(none, 4, 3, 4)
d = createdisplay(1, 2)
show(d, 1, 2, curve, marks, none)
setgopt(d, 1, 2, "title", "$5 \\frac $6", "ylim", -2|20)
curve[1,2] = 100
rows(t)
"""


def test_displays():
    result = run(PICTURE)
    assert result.figures == [result.variables["d"]] and result.files == []
    axes = result.figures[0].axes[1]
    curve, green, red = axes.lines
    assert (curve.get_color(), curve.get_linestyle()) == ("blue", "--")
    assert curve.get_ydata().tolist() == [1, 4, 9, 16]
    assert (green.get_color(), green.get_xydata().tolist()) == ("green", [[1, -1], [4, 0]])
    assert (red.get_color(), red.get_marker()) == ("red", "o")
    assert (axes.get_title(), axes.get_ylim()) == ("$5 \\frac $6", (-2, 20))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ('p = setmask(p, "line", "bleu")', "unknown style 'bleu'; did you mean 'blue'"),
        ('p = setmask(p, 3, "size")', "ignoring"),
        ("setmaskp(p, 99, 3, 8)", "unknown colour 99"),
        ("setmaskp(p, 1, 1:2)", "ignoring the symbol"),
        ("setmaskp(p + 1, 1)", "no effect"),
        ("setmaskl(p, 1~9, 1, 77)", "ignoring"),
        ('setmaskt(p, "a"|"b")', "2 label"),
        ('setgopt(d, 1, 1, "border", 0)', "unknown option 'border'"),
        ('setgopt(d, 1, 1, "ylim", 1|1, "title", 3, "xmajor", 0, "xlabel")', "ignoring"),
        ("p = p~p", "first two"),
        ("p[1,1] = Inf", "too large"),
        ("timeplot(p, 5)", "further argument"),
    ],
)
def test_looks_never_stop_a_script(line, message):
    script = f"p = (1:3)~(4:6)\nd = createdisplay(1, 1)\n{line}\nshow(d, 1, 1, p)"
    with pytest.warns(KalmanlibWarning, match=f"line [34].*{message}"):
        assert check(script) == []
    with pytest.warns(KalmanlibWarning, match=f"line [34].*{message}"):
        assert run(script).figures[-1].axes[0].lines


def test_lines_labels_and_ticks():
    script = """
        p = (1:3)~#(5, 7, 6)
        setmaskl(p, (1~3)|(2~3), 4, 2, 3)
        setmaskt(p, "a"|"b"|"$c", 1, 12, 9)
        d = createdisplay(1, 1)
        show(d, 1, 1, p, setmask(p + 1, "line", "purple"))
        setgopt(d, 1, 1, "xmajor", 0.5, "ymajor", 1e-9)
    """
    with pytest.warns(KalmanlibWarning, match="ymajor.*ticks"):
        axes = run(script).figures[0].axes[0]
    joined, _, curve = axes.lines
    assert_array_equal(joined.get_ydata(), [5, 6, np.nan, 7, 6, np.nan])
    assert (joined.get_color(), joined.get_linestyle(), curve.get_color()) == (
        "red",
        "--",
        "purple",
    )
    assert [(t.get_text(), t.xy) for t in axes.texts] == [
        ("a", (1, 5)),
        ("b", (2, 7)),
        ("$c", (3, 6)),
    ]
    assert set(np.diff(axes.get_xticks())) == {0.5}


PROGRAMS = Path(__file__).with_name("programs")


def test_a_simulation_study():
    assert check(PROGRAMS / "coverage.xpl") == []
    clean, spoilt, robust = run(PROGRAMS / "coverage.xpl").variables["table"].mean(axis=0)
    assert clean == pytest.approx(0.95, abs=0.01) and spoilt < robust < clean


def test_an_analysis_with_a_filter_of_its_own(tmp_path):
    """The coefficients may be three standard errors off, so about 1 seed in 250 would fail."""
    with pytest.warns(KalmanlibWarning, match="tools.xpl in place of"):
        assert check(PROGRAMS / "identify.xpl", out=tmp_path / "out") == []
        assert not (tmp_path / "out").exists()
        result = run(PROGRAMS / "identify.xpl", out=tmp_path)
    found = result.variables["result"]
    assert found.gap.item() < 1e-10
    assert found.fit.phi.ravel() == pytest.approx([1.2, -0.6], abs=0.1)
    names = [figure.get_label() for figure in result.figures]
    assert names == ["timeplot", "acfplot", "pacfplot", "spec", "plot", "line"]
    frequency, smooth = result.figures[3].axes[0].lines[1].get_data()
    lag = np.exp(-2j * np.pi * frequency)
    spectrum = abs(1 - 1.2 * lag + 0.6 * lag**2) ** -2
    assert np.corrcoef(np.log(smooth), np.log(spectrum))[0, 1] > 0.95


def test_supplied_functions():
    def spoil(x, by=1):
        x += by
        return x[:, 0], {"name": ["a", "b"]}

    functions = {"gamma": math.gamma, "spoil": spoil, "sum": np.hypot, "up": str.upper, "f": None}
    with pytest.raises(ValueError, match=r"functions\['f'\] must be callable"):
        run("1", functions=functions)
    functions["f"] = lambda: 1 / 0
    script = 'x = 1:2\n{y, r} = spoil(x)\nz = gamma(5)~sum(3, 4)\ns = up("a") + r.name'
    assert check(script, functions=functions) == [] and len(check(script)) == 3
    found = run(script, functions=functions).variables
    assert [found[name].tolist() for name in "xyzs"] == [
        [[1], [2]],
        [[2], [3]],
        [[24, 5]],
        [["Aa"], ["Ab"]],
    ]
    with pytest.raises(XplError, match=r"line 2.*f: ZeroDivisionError") as caught:
        run("1\nf()", functions=functions)
    assert isinstance(caught.value.__cause__, ZeroDivisionError)
    assert "takes 1 to 2" in str(check("spoil()", functions=functions))
    for result, message in ((1j, "real numbers"), (np.broadcast_to(0, 10**9), "elements")):
        with pytest.raises(XplError, match=message):
            run("f()", functions={"f": lambda result=result: result})


@pytest.mark.filterwarnings("always::kalmanlib.KalmanlibWarning")
def test_the_command(tmp_path, capsys):
    script = tmp_path / "plot.xpl"
    script.write_text(PICTURE + "d = createdisplay(1, 1)")
    assert main(["xpl", str(script), "--out", str(tmp_path / "out")]) == 0
    assert capsys.readouterr().out == "Contents of rows\n\n[1,]        4\n"
    assert sorted(p.name for p in (tmp_path / "out").iterdir()) == ["plot-d-2.png", "plot-d.png"]
    assert imread(tmp_path / "out/plot-d.png").std() > 0
    assert main(["xpl", "--check", str(script)]) == 0
    capsys.readouterr()

    script.write_text('p = setmask(normal(3, 2), "mauve")')
    assert main(["xpl", "--check", str(script)]) == 0
    assert "warning: " in capsys.readouterr().err

    script.write_text("1\nfoo(2)\nbar(3)")
    assert main(["xpl", str(script)]) == 1
    out, err = capsys.readouterr()
    assert out.startswith("Contents of _tmp")
    assert err.startswith(f"error: {script}, line 2, column 1: unknown function 'foo'")
    assert main(["xpl", "--check", str(script)]) == 1
    assert capsys.readouterr().out.count("unknown function") == 2
