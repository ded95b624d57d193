"""With a wrong density or constant in place, each item of Calvet et al. that uses it fails."""

import numpy as np
import pytest

import kalmanlib as kl
from kalmanlib._nonlinear.densities import tuning
from reproductions._catalogue import select
from reproductions._run import Run


def assert_fails(name):
    run = Run(*select([f"calvet2013/{name}"])).execute()
    assert run.error is None, run.traceback
    assert run.verdict == "failed"


@pytest.mark.parametrize("name", [*(f"figure{i}" for i in (1, 2, 3, 5, 6, 7, 9, 10, 11)), "table2"])
def test_a_density_that_never_truncates(monkeypatch, name):
    monkeypatch.setattr(kl.RobustGaussian, "_bound", lambda self, dim=1: np.inf)
    assert_fails(name)


def test_a_density_that_truncates_too_late(monkeypatch):
    monkeypatch.setattr(kl.RobustGaussian, "_bound", lambda self, dim=1: 1.1 * self.c)
    assert_fails("figure8")


@pytest.mark.parametrize("name", ["figure4", "table1"])
def test_a_normalizing_constant_that_is_slightly_off(monkeypatch, name):
    real = tuning._excess_mass
    monkeypatch.setattr(tuning, "_excess_mass", lambda *arguments: 1.001 * real(*arguments))
    monkeypatch.setattr(tuning, "_solve", tuning._solve.__wrapped__)
    assert_fails(name)
