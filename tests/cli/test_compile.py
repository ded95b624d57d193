import os

import numpy as np
import pytest

import kalmanlib as kl
from kalmanlib._linear.engine import runner
from kalmanlib._runtime import cache


@pytest.fixture
def kernels(monkeypatch):
    """The variants of the recursion that are asked for."""
    asked, recursion = set(), runner.recursion
    monkeypatch.setattr(runner, "recursion", lambda *key: asked.add(key) or recursion(*key))
    return asked


def test_the_code_that_it_makes_serves_every_analysis(run, kernels, monkeypatch):
    monkeypatch.setenv("KALMANLIB_COMPILE", "auto")
    status, out, _ = run("compile analyze")
    assert (status, os.environ["KALMANLIB_COMPILE"]) == (0, "auto")
    assert out.startswith("The machine code is in ")
    made = kernels.copy()
    assert all(runner.recursion(*key).compiled.signatures for key in made)
    t, noise = np.arange(60_000), np.random.default_rng(0).normal(size=60_000)
    for y in (kl.load_dataset("nile"), (0.3 * t + noise)[:200], 3 * np.sin(t * np.pi / 12) + noise):
        kl.analyze(y).forecast(3)
    assert kernels == made


@pytest.mark.parametrize("part", ["track", "rules", "fit", "particles"])
def test_every_part_runs(run, part):
    status, out, _ = run(f"compile {part}")
    assert status == 0 and out.startswith("The machine code is in ")


def test_it_says_when_the_code_cannot_be_kept(run, monkeypatch):
    monkeypatch.setitem(vars(cache.folder_of(kl.Kalman.__module__)), "path", None)
    status, _, (error,) = run("compile")
    assert status == 1
    assert "KALMANLIB_CACHE_DIR" in error
