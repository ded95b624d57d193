"""A psi function of one's own, and overrides of the built-in ones."""

import math
import pickle
from dataclasses import dataclass

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import kalmanlib as kl
from kalmanlib._linear.psi_shapes import CompiledShape, PythonShape
from tests.models import random_case, unit_model

pytestmark = pytest.mark.filterwarnings("ignore::kalmanlib.RejectionWarning")
MODEL, Y = random_case(1, T=40, gaps=0.15, outliers=0.2)
RESIDUALS = np.array([-9, -4.2, -1, 0, 0.3, 2, 3.1, 4.9, 6, 1e200])
CORNER = 3.0


@pytest.fixture(autouse=True)
def may_compile(monkeypatch):
    monkeypatch.delenv("KALMANLIB_COMPILE", raising=False)


@dataclass(frozen=True)
class Soft(kl.Psi):
    c: float = 3

    def weight(self, r):
        return 1 / (1 + (r / self.c) ** 4)


class SoftInPython(Soft):
    def weight(self, r):
        return super().weight(r)


class HampelByCases(kl.Psi):
    def weight(self, r):
        return 1 if r <= 2.5 else max(5 - r, 0) / r


class Bisquare(kl.Psi):
    def weight(self, r):
        return np.where(abs(r) < 4.685, (1 - (r / 4.685) ** 2) ** 2, 0.0)


class HuberByValue(kl.Psi):
    def __call__(self, r):
        return np.clip(r, -1.345, 1.345)


TWINS = [
    (HampelByCases(), kl.HampelPsi()),
    (Bisquare(), kl.TukeyPsi()),
    (HuberByValue(), kl.HuberPsi()),
]


@pytest.mark.parametrize(("own", "built_in"), TWINS)
def test_the_other_methods_follow_from_one(own, built_in):
    for name in ("__call__", "derivative", "rho"):
        expected = getattr(built_in, name)(RESIDUALS)
        assert_allclose(getattr(own, name)(RESIDUALS), expected, 1e-7, 1e-8)
    vectors = RESIDUALS[:8].reshape(4, 2)
    assert_allclose(own.vector(vectors), built_in.vector(vectors))
    assert_allclose(own.jacobian(vectors), built_in.jacobian(vectors), atol=1e-8)


@pytest.mark.parametrize(("own", "built_in"), TWINS)
@pytest.mark.parametrize("kind", [kl.ACM, kl.ACM2, kl.Reweighted])
@pytest.mark.filterwarnings("ignore:.*outside all the readings")
def test_a_built_in_function_written_again_gives_the_same_filter(kind, own, built_in, monkeypatch):
    if kind is kl.Reweighted:  # spares the compilation of its kernel
        monkeypatch.setenv("KALMANLIB_COMPILE", "never")
    result, expected = (kind(psi=psi).smooth(MODEL, Y) for psi in (own, built_in))
    for field in ("mean", "cov", "weight", "loglik"):
        assert_allclose(getattr(result, field), getattr(expected, field), 1e-6, 1e-7)
    assert_array_equal(result.flagged, expected.flagged)


def test_machine_code_and_python_agree(monkeypatch):
    monkeypatch.setenv("KALMANLIB_COMPILE", "always")
    assert isinstance(Soft()._shape(), CompiledShape)
    assert isinstance(SoftInPython()._shape(), PythonShape)
    for c in (3, 1.5):
        compiled, python = (kl.ACM(psi=kind(c)) for kind in (Soft, SoftInPython))
        expected = python.filter(MODEL, Y)
        assert_allclose(compiled.filter_many(MODEL, [Y, Y]).cov[1], expected.cov, 1e-8, 1e-9)
        for rule in (compiled, python):
            stream = pickle.loads(pickle.dumps(rule.online(MODEL)))
            assert_allclose([stream.update(row).mean for row in Y], expected.mean, 1e-8, 1e-9)


def test_the_weight_is_that_of_the_mahalanobis_length():
    """The innovation 6 has the variance 4, and the gain is 3/4."""
    result = kl.ACM2(psi=Soft()).filter(unit_model(state_cov=3), [6])
    assert (result.weight, result.mean, result.flagged) == (0.5, 2.25, True)


def test_a_changed_global_or_attribute_is_not_ignored(monkeypatch):
    class Gate(kl.Psi):
        extra = 0

        def weight(self, r):
            return 1.0 if r < CORNER + self.extra else 0.0

    rule, model = kl.ACM2(psi=Gate()), unit_model(state_cov=3)
    assert rule.filter(model, [6.1]).weight == 0
    monkeypatch.setitem(globals(), "CORNER", 3.1)
    assert rule.filter(model, [6.1]).weight == 1
    rule.psi.extra = -0.1
    assert rule.filter(model, [6.1]).weight == 0


def test_a_derivative_of_ones_own_is_used():
    class Flat(kl.HuberPsi):
        def derivative(self, r):
            return self.weight(r)

    assert_allclose(
        kl.ACM(psi=Flat()).filter(MODEL, Y).cov, kl.ACM2(psi="huber").filter(MODEL, Y).cov
    )


def test_the_slope_suits_a_weight_in_single_precision():
    class Single(kl.Psi):
        def weight(self, r):
            return np.float32(1 / (1 + r * r)).astype(float)

    r = np.array([0.5, 1, 2, 4])
    assert_allclose(Single().derivative(r), (1 - r * r) / (1 + r * r) ** 2, atol=1e-4)


@pytest.mark.parametrize("value", [1.2, -0.1, math.nan])
def test_a_weight_outside_0_and_1_is_refused(value):
    class Bad(kl.Psi):
        def weight(self, r):
            return value

    with pytest.raises(kl.InputError, match=r"Bad.weight must lie between 0 and 1, got"):
        kl.ACM2(psi=Bad()).filter(MODEL, Y)


def test_what_no_filter_can_use_is_refused():
    class Componentwise(kl.HuberPsi):
        def vector(self, s):
            return self(s)

    with pytest.raises(kl.InputError, match="own vector or jacobian"):
        kl.ACM(psi=Componentwise()).filter(MODEL, Y)
    with pytest.raises(kl.InputError, match="must define weight"):
        kl.ACM(psi=kl.Psi()).filter(MODEL, Y)
