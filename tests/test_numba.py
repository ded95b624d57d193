"""kalmanlib on a Numba that has lost one of the private names that we use."""

import os
import re
import subprocess
import sys
from pathlib import Path

import numba
import pytest
from numpy.testing import assert_allclose

import kalmanlib as kl
from kalmanlib._runtime import cache, jit, numba_internals
from kalmanlib._runtime.inlining import Compact

NAMES = [
    (feature, name) for feature, names in numba_internals.PRIVATE_NAMES.items() for name in names
]
OPTIONS = {"_nrt": False, "forceinline": True, "no_cfunc_wrapper": True, "pipeline_class": Compact}
PACKAGE = Path(kl.__file__).parent


@pytest.fixture
def hide(monkeypatch):
    """From us alone, since Numba needs its own names."""
    find = numba_internals.find

    def hide(hidden):
        monkeypatch.setattr(
            numba_internals, "find", lambda name: None if name == hidden else find(name)
        )
        numba_internals.has.cache_clear()

    yield hide
    numba_internals.has.cache_clear()


def double(x):
    return 2 * x


def test_this_numba_has_them_all():
    assert [name for _, name in NAMES if numba_internals.find(name) is None] == []
    assert (
        numba_internals.find("numba.gone:name") is numba_internals.find("library:gone.name") is None
    )


def test_nothing_else_imports_a_private_module():
    public = r"numba( import|\.extending |\.core\.errors |\.core import event$|$)"
    for path in PACKAGE.rglob("*.py"):
        for line in re.findall(r"^ *(?:from|import) (numba\b.*)", path.read_text("utf-8"), re.M):
            assert re.match(public, line), path


@pytest.mark.parametrize(("feature", "name"), NAMES)
def test_each_name_can_go(feature, name, hide, tmp_path, monkeypatch):
    monkeypatch.setenv("KALMANLIB_CACHE_DIR", str(tmp_path))
    monkeypatch.setenv("KALMANLIB_COMPILE", "always")
    hide(name)
    assert [each for each in numba_internals.PRIVATE_NAMES if not numba_internals.has(each)] == [
        feature
    ]
    assert numba_internals.usable(**OPTIONS).keys() == OPTIONS.keys() - {feature}
    kernel = jit.Tiered(double, 2.0, cache.Folder("_linear"), **OPTIONS)
    assert jit.Repeated(kernel, (4,), 0.1).run() == 8
    assert bool(kernel.compiled.signatures) == (feature != "primitives")
    assert any(tmp_path.rglob("*.nbc")) == (feature not in ("primitives", "disk cache"))


def test_a_long_job_that_cannot_be_compiled_warns(hide, monkeypatch):
    monkeypatch.delenv("KALMANLIB_COMPILE", raising=False)
    hide("numba.core.cgutils:for_range")
    with pytest.warns(kl.KalmanlibWarning, match="cannot compile it on Numba"):
        assert not jit.Tiered(double, 2.0, cache.Folder("_linear")).should_compile(60)


def test_the_extended_filter_needs_no_addresses(hide, monkeypatch):
    monkeypatch.delenv("KALMANLIB_COMPILE", raising=False)
    hide("dispatcher:overloads")
    monkeypatch.setattr("kalmanlib._nonlinear.linearised.runner._address", None)
    noise = {"state_cov": 1, "obs_cov": 1, "initial_mean": [0], "initial_cov": 1}
    same = numba.njit(lambda x, t: x)
    model = kl.NonlinearGaussianModel(transition=same, observation=same, **noise)
    assert_allclose(kl.Extended(kl.Kalman()).filter(model, [2, 4, 3]).mean[:, 0], [4 / 3, 3, 3])


RENAMING = """
import re, sys
from importlib.machinery import SourceFileLoader

names = re.compile(r"\\b(%s)\\b" % "|".join(sys.argv[1:]))
get_code = SourceFileLoader.get_code

def renamed(loader, module):
    if module.startswith("numba.") and names.search(source := loader.get_source(module)):
        return compile(names.sub(r"\\1_renamed", source), loader.path, "exec")
    return get_code(loader, module)

SourceFileLoader.get_code = renamed
import numpy as np
from kalmanlib._runtime import cache
from kalmanlib._runtime import jit
from kalmanlib._runtime import numba_internals
from kalmanlib._linear.engine import primitives
from kalmanlib._runtime import inlining

def total(buffer):
    out, at = primitives.vector(buffer, 0, 2)
    rows, at = primitives.matrix(buffer, at, 2, 2)
    primitives.combine(out, None, 1.0, rows[0], rows)
    return out[0] + out[1]

options = {"_nrt": False, "pipeline_class": inlining.Compact}
features = numba_internals.PRIVATE_NAMES
print(*(feature for feature in features if not numba_internals.has(feature)), sep=",")
print(jit.kernel(total, cache.Folder("_linear"), **options)(np.arange(6.0)))
"""


def test_a_kernel_compiles_when_names_are_renamed_inside_numba(tmp_path):
    names = ["_optimize_final_module", "no_cfunc_wrapper", "_rebuild", "_nrt"]
    done = subprocess.run(
        [sys.executable, "-c", RENAMING, *names],
        env=os.environ | {"KALMANLIB_CACHE_DIR": str(tmp_path)},
        cwd=PACKAGE.parent,
        capture_output=True,
        text=True,
    )
    lost = "_nrt,no_cfunc_wrapper,pipeline_class,disk cache"
    assert done.stdout.splitlines() == [lost, str(2.0 * (2 + 3) + 3 * (4 + 5))], done.stderr
