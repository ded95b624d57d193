"""read, write and func."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from kalmanlib._errors import KalmanlibWarning
from quantlets.xpl import XplError, check, run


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


@pytest.mark.parametrize(
    "name",
    [r"E:\data\y.txt", r"\\host\d\y.txt", "/home/a/y.txt", r"..\y.txt", r"d\y.txt", "E:Y.TXT"],
)
def test_an_old_path_is_looked_up_by_its_file_name(tmp_path, name):
    (tmp_path / "data").mkdir()
    (tmp_path / "data/y.txt").write_text("5\n")
    (tmp_path / "y.txt").write_text("6\n")
    script = f'y = read("{name}")'
    with pytest.warns(KalmanlibWarning, match="line 1.*y.txt in place of"):
        assert check(script, data=tmp_path / "data") == []
        assert run(script, data=tmp_path / "data").variables["y"].item() == 5


@pytest.mark.parametrize("name", ["{}/x.dat", "../x", r"E:\link"])
def test_read_stays_inside(tmp_path, name):
    (tmp_path / "x.dat").write_text("5\n")
    (tmp_path / "data").mkdir()
    (tmp_path / "data/link.dat").symlink_to(tmp_path / "x.dat")
    with pytest.raises(XplError, match="is not in"):
        run(f'read("{name.format(tmp_path)}")', data=tmp_path / "data")


def test_two_old_paths_with_one_file_name_are_told(tmp_path):
    with pytest.warns(KalmanlibWarning) as caught:
        run('write(1, "E:/a/y")\nwrite(2, "E:/b/y")', out=tmp_path)
    assert any("shares its file name" in str(warning.message) for warning in caught)


def test_written_numbers_read_back_exactly(tmp_path):
    script = 'x = (1:3)/7 ~ #(NaN, 1e200, -Inf)\nwrite(x, "sub/x")\ny = read("sub/x")'
    assert check(script) == []
    result = run(script, out=tmp_path / "new")
    assert_array_equal(result.variables["y"], result.variables["x"])
    assert result.files == [tmp_path / "new/sub/x.dat"]
    with pytest.warns(KalmanlibWarning, match="not kept"):
        result = run(script)
    assert result.files == [] and result.variables["y"].shape == (3, 2)


def test_write_with_a_mode_and_a_format(tmp_path):
    script = """
        write(9, "x")
        write("a"~"b", "x", "w")
        write(1~pi, "x", "a", "%.2f")
        write(1~pi, "x", "a", "%d;%.1f")
    """
    run(script, out=tmp_path)
    assert (tmp_path / "x.dat").read_text() == "a b\n1.00 3.14\n1;3.1\n"
    with pytest.warns(KalmanlibWarning, match="ignores the (mode|format)"):
        run('write(0.5, "x", 7, "%q")', out=tmp_path)
    assert (tmp_path / "x.dat").read_text() == "0.5\n"


@pytest.fixture
def out(tmp_path):
    (out := tmp_path / "out").mkdir()
    (out / "link").symlink_to(tmp_path)
    (out / "link.dat").symlink_to(tmp_path / "x.dat")
    (out / "input.dat").write_text("5\n")
    yield out
    assert list(tmp_path.iterdir()) == [out] and (out / "input.dat").read_text() == "5\n"


@pytest.mark.parametrize("name", ["link/x", "link.dat", "input", r"E:\input", "", ".."])
def test_write_stays_inside_and_spares_inputs(out, name):
    (out / "s.xpl").write_text(f'x = read("input")\nwrite(1, "{name}")')
    with pytest.raises(XplError, match="line 2"):
        run(out / "s.xpl", out=out)
    assert [error.line for error in check(out / "s.xpl", out=out)] == [2]


@pytest.mark.parametrize("name", ["../x", "{}/x", "..\\x", "C:x", "x.py"])
def test_write_to_an_old_path_goes_to_the_output_folder(out, name):
    with pytest.warns(KalmanlibWarning, match="in place of"):
        files = run(f'write(1, "{name.format(out.parent)}")', out=out).files
    assert files == [out / ("x.py.dat" if name == "x.py" else "x.dat")]


def test_func(tmp_path):
    (tmp_path / "lib").mkdir()
    main, first, second = (tmp_path / name for name in ("main.xpl", "lib/a.xpl", "lib/b.xpl"))
    main.write_text('func("lib/a")\nx = f(1)\nproc(y) = h(x)\ny = x + 1\nendp')
    first.write_text('func("b")\nproc(y) = f(x)\ny = g(h(x))\nendp\nproc() = h()\nendp\n99')
    second.write_text('func("a")\nproc(y) = g(x)\ny = 10*x\nendp')
    result = run(main)
    assert (result.variables["x"].item(), result.output, check(main)) == (20, "", [])
    for body in ("y = nothing", "y = 1 +"):
        second.write_text(f"proc(y) = g(x)\n{body}\nendp")
        with pytest.raises(XplError) as caught:
            run(main)
        assert (caught.value.file, caught.value.line) == (str(second), 2)
        assert str(caught.value) in map(str, check(main))
