import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import kalmanlib as kl
from kalmanlib._linear.model import KEYWORDS
from kalmanlib._output.atomic import atomic_path
from tests.models import random_case

# Format 1, as released: this text must always open.
FORMAT_1 = """format = 1
transition = [[1, 1], [0, 1]]
observation = [[1, 0]]
state_cov = 0.5
obs_cov = 2
initial_mean = [10, 0]
initial_cov = 1e4
obs_offset = [3]
"""


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_format_1_opens(tmp_path, encoding):
    (tmp_path / "m.toml").write_text(FORMAT_1, encoding, newline="\r\n")
    model = kl.load_model(tmp_path / "m.toml")
    assert model.state_cov.tolist() == [[0.5, 0], [0, 0.5]]
    assert (model.transition[0, 1], model.obs_offset[0], model.initial_mean[0]) == (1, 3, 10)


@given(st.integers(0, 999), st.integers(1, 3), st.integers(1, 3), st.booleans())
def test_a_saved_model_comes_back_exactly(tmp_path_factory, seed, n, m, varying):
    path, (model, _) = tmp_path_factory.mktemp("m") / "m.toml", random_case(seed, n, m, 3, varying)
    kl.save_model(model, path)
    for key in KEYWORDS:
        assert_array_equal(getattr(kl.load_model(path), key), getattr(model, key), strict=True)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("state_cov", "state_covar", "unknown key 'state_covar'; did you mean state_cov"),
        ("obs_cov = 2", "", "missing obs_cov"),
        ("[[1, 0]]", "[[1], [0]]", "observation must have shape"),
        ("0.5", "'0.5'", "state_cov must be a number"),
        ("0.5", "true", "state_cov must be a number"),
        ("0.5", "0,5", "not valid TOML.*line 4"),
        ("format = 1", "format = 3", "format is 3"),
    ],
)
def test_a_mistake_is_named(tmp_path, old, new, message):
    (tmp_path / "m.toml").write_text(FORMAT_1.replace(old, new))
    with pytest.raises(kl.InputError, match=f"m.toml.*{message}"):
        kl.load_model(tmp_path / "m.toml")


# Format 2, with either way to state a diffuse start: these texts must always open.
FORMAT_2 = """format = 2
transition = [[1, 1], [0, 1]]
observation = [[1, 0]]
state_cov = 0.5
obs_cov = 2
"""
STARTS = {
    (0, 1): 'initial_cov = "diffuse"',
    (1,): "initial_mean = [10, 0]\ninitial_cov = [[3, 0], [0, 0]]\ndiffuse = [1]",
}


@pytest.mark.parametrize("diffuse", STARTS)
def test_format_2_opens_and_is_written_only_for_a_diffuse_start(tmp_path, diffuse):
    (path := tmp_path / "m.toml").write_text(FORMAT_2 + STARTS[diffuse])
    kl.save_model(kl.load_model(path), path)
    assert path.read_text().startswith("format = 2")
    model = kl.load_model(path)
    assert (model.diffuse, model.initial_cov.sum()) == (diffuse, 3 * (diffuse == (1,)))
    kl.save_model(model.replace(diffuse=[]), path)
    assert path.read_text().startswith("format = 1")


def test_a_failed_write_loses_nothing(tmp_path):
    target = tmp_path / "kept.txt"
    target.write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic_path(target) as scratch:
        scratch.write_text("half")
        raise KeyboardInterrupt
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize(
    ("old", "new"),
    [
        *(("format = 1", f"format = {one}") for one in ('"1"', "1.0", "\u201c1\u201d")),
        *((" ", blank) for blank in ("\u00a0", "\u2009", " \u200b")),
        ("[3]", "[3e\u22120]"),
    ],
)
def test_what_a_word_processor_does_is_undone(tmp_path, old, new):
    (tmp_path / "m.toml").write_text(FORMAT_1.replace(old, new), "utf-8")
    assert kl.load_model(tmp_path / "m.toml").obs_offset.tolist() == [3]


@pytest.mark.parametrize(
    ("new", "cause"),
    [
        (".5", "'.5' needs a digit"),
        ("0,5", "needs a decimal point"),
        ("[[1 0], [0 1]]", "needs a comma"),
        ("5\u00d710", "xd7' is not a plain character"),
        ("half", "'state_cov = half'"),
    ],
)
def test_the_cause_of_a_syntax_error_is_named(tmp_path, new, cause):
    (tmp_path / "m.toml").write_text(FORMAT_1.replace("0.5", new), "utf-8")
    with pytest.raises(kl.InputError, match=f"line 4.*{cause}"):
        kl.load_model(tmp_path / "m.toml")
