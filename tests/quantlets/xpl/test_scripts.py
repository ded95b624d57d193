"""Whole scripts: the quantlets, files, displays and the command."""

import inspect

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
    assert {name for name in q.__all__ if inspect.isfunction(getattr(q, name))} <= set(builtins())
    assert {"kem", "absepnwton", "betrnormF", "stointpm"} <= set(builtins())


def test_a_quantlet_s_complaints_get_the_line():
    with pytest.raises(XplError, match=r"line 2.*kfilter2: Q"):
        run("y = 1:3\nkfilter2(y, 0, 1, 1, 1, -1, 1)")
    with pytest.warns(KalmanlibWarning, match="line 1"):
        result = run("r = calibrLS(5, 0, 1, 1, 9, 9, 50, 100, 0.01, 15, 0)")
    assert result.variables["r"].ctrl.item() == 1


def test_read_looks_beside_the_script_then_in_the_data_folder(tmp_path):
    (tmp_path / "data").mkdir()
    (tmp_path / "a.dat").write_text("1 2\n3 word\n")
    (tmp_path / "data/a.dat").write_text("0\n")
    (tmp_path / "data/kalman2.dat").write_text("7\n")
    (tmp_path / "s.xpl").write_text('a = read("a")\nb = read("kalman2")\nc = read("kalmanao.dat")')
    with pytest.warns(KalmanlibWarning, match="line 3.*kalmanao.dat is lost.*stand-in"):
        found = run(tmp_path / "s.xpl", data=tmp_path / "data").variables
    assert_array_equal(found["a"], [[1, 2], [3, np.nan]])
    assert (found["b"].tolist(), found["c"].shape[1]) == ([[7]], 2)


def test_written_numbers_read_back_exactly(tmp_path):
    script = 'x = (1:3)/7 ~ #(NaN, 1e200, -Inf)\nwrite(x, "sub/x")\ny = read("sub/x")'
    result = run(script, out=tmp_path / "new")
    assert_array_equal(result.variables["y"], result.variables["x"])
    assert result.files == [tmp_path / "new/sub/x.dat"]


@pytest.mark.parametrize(
    "name", ["../x", "{}/x", "..\\x", "C:x", "link/x", "link.dat", "s.xpl", "input", ""]
)
def test_write_stays_inside_and_spares_inputs(tmp_path, name):
    out = tmp_path / "out"
    out.mkdir()
    (out / "link").symlink_to(tmp_path)
    (out / "link.dat").symlink_to(tmp_path / "x.dat")
    (out / "input.dat").write_text("5\n")
    (out / "s.xpl").write_text(f'x = read("input")\nwrite(1, "{name.format(tmp_path)}")')
    with pytest.raises(XplError, match="line 2"):
        run(out / "s.xpl", out=out)
    assert list(tmp_path.iterdir()) == [out] and (out / "input.dat").read_text() == "5\n"


def test_read_stays_inside(tmp_path):
    (tmp_path / "x.dat").write_text("5\n")
    with pytest.raises(XplError, match="outside"):
        run(f'read("{tmp_path}/x.dat")')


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


def test_the_command(tmp_path, capsys):
    script = tmp_path / "plot.xpl"
    script.write_text(PICTURE + "d = createdisplay(1, 1)")
    assert main(["xpl", str(script), "--out", str(tmp_path / "out")]) == 0
    assert capsys.readouterr().out == "Contents of rows\n\n[1,]        4\n"
    assert sorted(p.name for p in (tmp_path / "out").iterdir()) == ["plot-d-2.png", "plot-d.png"]
    assert imread(tmp_path / "out/plot-d.png").std() > 0
    assert main(["xpl", "--check", str(script)]) == 0
    capsys.readouterr()

    script.write_text("1\nfoo(2)\nbar(3)")
    assert main(["xpl", str(script)]) == 1
    out, err = capsys.readouterr()
    assert out.startswith("Contents of _tmp")
    assert err.startswith(f"error: {script}, line 2, column 1: unknown function 'foo'")
    assert main(["xpl", "--check", str(script)]) == 1
    assert capsys.readouterr().out.count("unknown function") == 2
