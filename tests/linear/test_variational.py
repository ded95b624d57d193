"""`VariationalT` against its definition, iterated with whole matrices."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import kalmanlib as kl
from tests.models import random_case, unit_model


class ByDefinition(kl.Rule):
    def __init__(self, df):
        self.df = df

    def correct(self, step):
        P, H, R, e = step.predicted_cov, step.observation, step.obs_cov, step.innovation
        G = R
        for _ in range(5000):
            gain = np.linalg.solve(H @ P @ H.T + G, H @ P).T
            shift, cov = gain @ e, P - gain @ H @ P
            r = e - H @ shift
            G, before = (self.df * R + np.outer(r, r) + H @ cov @ H.T) / (self.df + 1), G
            if np.allclose(G, before, 1e-13, 1e-13):
                break
        return kl.Correction(step.predicted_mean + shift, cov)


@pytest.mark.parametrize(("n", "m", "df"), [(1, 1, 2), (3, 2, 2), (2, 3, 0.5), (12, 4, 7)])
@pytest.mark.parametrize("varying", [False, True])
def test_it_is_the_fixed_point(n, m, df, varying):
    model, y = random_case(n, n=n, m=m, T=8, varying=varying, gaps=0.2, outliers=0.2)
    result, expected = kl.VariationalT(df).filter(model, y), ByDefinition(df).filter(model, y)
    # The library stops after 1,000 iterations, which a borderline outlier can need.
    assert_allclose(result.mean, expected.mean, 1e-5, 1e-5)
    assert_allclose(result.cov, expected.cov, 1e-5, 1e-5)
    assert np.median(abs(result.mean - expected.mean)) < 1e-8


def test_infinitely_many_degrees_of_freedom_give_the_kalman_filter():
    model, y = random_case(1, T=10, outliers=0.2)
    for df in (1e12, np.inf):
        assert_allclose(
            kl.VariationalT(df).filter(model, y).mean, kl.Kalman().filter(model, y).mean
        )


@pytest.mark.parametrize("size", [1e6, 1e11, 1e200])
def test_a_huge_outlier_moves_nothing_and_leaves_its_direction_unknown(size):
    model = unit_model(transition=np.eye(2), observation=1)
    result = kl.VariationalT().filter(model, [[size, size]])
    assert_allclose(result.mean, 0, atol=1e-5)
    assert result.flagged.all()
    # Along (1, -1), the variance v solves 1 / v = 1 + 3 / (2 + v).
    assert_allclose(np.linalg.eigvalsh(result.cov[0]), [np.sqrt(6) - 2, 1], 1e-5)
