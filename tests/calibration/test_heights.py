import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import kalmanlib as kl
from kalmanlib._linear.calibration.tails import Tails
from tests.models import RUCKDESCHEL, SPANGL_1, SPANGL_3, random_case, unit_model


@pytest.mark.parametrize("dim", [1, 2, 3, 6, 50, 300])
@pytest.mark.parametrize("b", [1e-3, 0.5, 2, 8, 25])
def test_tails_of_a_round_normal(dim, b):
    tails = Tails(np.ones((1, dim)), np.array([float(b)]))

    def expect(function):
        def density(u):
            return function(u) * stats.chi.pdf(u, dim)

        edges = [b, b + 1, max(b + 2, dim**0.5), b + dim**0.5 + 12]
        return integrate.quad(density, b, edges[-1], points=edges[1:-1], epsabs=0, epsrel=1e-10)[0]

    assert_allclose(tails.probability(), stats.chi.sf(b, dim), 1e-9)
    assert_allclose(tails.squared_excess(), expect(lambda u: (u - b) ** 2), 1e-8)
    assert_allclose(tails.relative_excess(), expect(lambda u: u / b - 1), 1e-8)
    assert_allclose(tails.removed()[0], expect(lambda u: u * (u - b) / dim), 1e-8)
    assert_allclose(tails.removed()[1], expect(lambda u: (u * u - b * b) / dim), 1e-8)


@given(st.floats(-8, 0), st.floats(0.05, 9))
def test_tails_of_an_ellipse(log_ratio, b):
    variances = np.array([1, 10**log_ratio])

    def along(angle):
        sd = np.sqrt(variances @ [np.cos(angle) ** 2, np.sin(angle) ** 2])
        c = b / sd
        return (
            2
            * sd**2
            * np.exp(-c * c / 2)
            * (1 - c * np.sqrt(np.pi / 2) * special.erfcx(c / 2**0.5))
        )

    expected = integrate.quad(along, 0, np.pi / 2, epsabs=0, epsrel=1e-10)[0] * 2 / np.pi
    assert_allclose(Tails(variances[None], np.array([b])).squared_excess(), expected, 1e-8)


@pytest.mark.parametrize(
    ("example", "expected"),
    [(1, [3.107139, 4.947790]), (2, [3.587816, 2.503654]), (3, [0.388794, 0.386021])],
)
def test_heights_computed_independently_by_quadrature(example, expected):
    model, loss = RUCKDESCHEL[example]
    assert_allclose(
        kl.calibrate_rls(model, efficiency=1 / (1 + loss)).b[[0, -1]], expected, atol=1e-6
    )


@pytest.mark.parametrize("innovation_outliers", [False, True])
@pytest.mark.parametrize(("n", "m"), [(1, 1), (3, 2), (2, 4), (7, 6)])
def test_one_simulated_step_has_the_stated_efficiency_and_radius(n, m, innovation_outliers):
    model, _ = random_case(n, n, m)
    found = kl.calibrate_rls(model, radius=0.15, innovation_outliers=innovation_outliers, steps=1)
    rng, count = np.random.default_rng(0), 40_000
    classical = kl.Kalman().filter(model, np.zeros((1, m)))
    x = rng.multivariate_normal(classical.predicted_mean[0], classical.predicted_cov[0], count)
    y = x @ model.observation.T + rng.multivariate_normal(model.obs_offset, model.obs_cov, count)
    rule = kl.RLSIO if innovation_outliers else kl.RLS
    result = rule(efficiency=found.efficiency[0]).filter_many(
        model.replace(transition=model.transition[None]), y[:, None]
    )
    for sample, expected in (
        (((result.mean[:, 0] - x) ** 2).sum(1), np.trace(classical.cov[0]) / found.efficiency[0]),
        (1 / result.weight[:, 0] - 1, 0.15 / 0.85),
    ):
        assert abs(sample.mean() - expected) < 4 * stats.sem(sample)


def test_a_vague_prior_is_calibrated_in_the_far_tail():
    b = kl.calibrate_rls(unit_model(initial_cov=1e17), efficiency=0.8).b[0] / 1e17**0.5
    excess = 2 * ((1 + b * b) * stats.norm.sf(b) - b * stats.norm.pdf(b))
    assert 1e17 * excess == pytest.approx(0.25, rel=1e-6)


def test_an_unreachable_target_states_the_range():
    # In the limit P[t|t] / P[t|t-1] is 0.381966, the square of the golden ratio's inverse.
    with pytest.raises(kl.CalibrationError, match=r"0\.382 < efficiency <= 1"):
        kl.RLS(efficiency=0.3).filter(unit_model(), [1.0])
    assert kl.calibrate_rls(unit_model(initial_cov=9), efficiency=0.382).b[-1] < 1e-3


def test_a_target_out_of_reach_only_at_the_start_warns():
    with pytest.warns(kl.KalmanlibWarning, match="out of reach at t = 1.*up to t = 3"):
        found = kl.calibrate_rls(SPANGL_3, efficiency=0.9)
    assert (found.efficiency[:3] > 0.9).all()
    assert_allclose(found.efficiency[3:], 0.9)
    assert round(found.b[-1], 1) == 3.7


def test_a_bundle_gives_the_whole_filter_its_efficiency():
    model = RUCKDESCHEL[1][0]
    bundle = kl.calibrate_rls(model, efficiency=0.9, paths=100_000, steps=12, rng=0)
    stepwise = kl.calibrate_rls(model, efficiency=0.9, steps=12)
    rng = np.random.default_rng(1)
    x = 10 + rng.normal(0, 3, (4000, 12)).cumsum(axis=1)
    y = x + rng.normal(0, 3, x.shape)
    classical = kl.Kalman().filter_many(model, y)

    def z_score(b):
        lag = (kl.RLS(b).filter_many(model, y).mean - classical.mean)[:, 4:, 0] ** 2
        loss = lag.mean(axis=1) / classical.cov[0, -1].item()
        return (loss.mean() - 1 / 9) / stats.sem(loss)

    assert abs(z_score(bundle.b)) < 4 < z_score(stepwise.b)
    assert bundle.b[0] == pytest.approx(stepwise.b[0], rel=0.02)


@pytest.mark.parametrize("clip", ["both", "ao", "io"])
@pytest.mark.parametrize("norm", ["information", "self"])
def test_standardised_norms_by_simulation(norm, clip):
    model = SPANGL_1.replace(state_cov=0.2 * SPANGL_1.state_cov)
    (A, b), (P1, P0, _) = (
        kl.calibrate_ric(model, efficiency=0.97, clip=clip, norm=norm),
        model.steady_state(),
    )
    rng, H = np.random.default_rng(0), model.observation
    first = rng.multivariate_normal([0, 0], np.linalg.inv(P1), 400_000)
    second = rng.multivariate_normal([0, 0], H.T @ np.linalg.inv(model.obs_cov) @ H, 400_000)
    score = first + second
    part, metric = {"both": score, "ao": second, "io": first}[clip], P0
    for _ in range(1 if norm == "information" else 8):
        moved = part @ A[-1]
        length = np.sqrt((moved @ np.linalg.inv(metric) * moved).sum(axis=1, keepdims=True))
        psi = (score - part) @ A[-1] + moved * np.minimum(1, b[-1] / length)
        metric = np.cov(psi.T)
    assert_allclose(psi.T @ score / len(psi), np.eye(2), atol=0.012)
    assert np.trace(metric @ np.linalg.inv(P0)) / 2 == pytest.approx(1 / 0.97, abs=0.008)


def test_a_remembered_calibration_serves_only_the_same_problem():
    model = random_case(3)[0]
    problems = [
        (model, {"clip": "ao"}),
        (model, {"norm": "information"}),
        (model, {"efficiency": 0.97}),
        (model.replace(obs_cov=1.001 * model.obs_cov), {}),
    ]
    first = kl.calibrate_ric(model)
    for other, options in problems:
        assert kl.calibrate_ric(other, **options).b[-1] != pytest.approx(first.b[-1], 1e-5)
        again = kl.calibrate_ric(model)
        assert (again.A == first.A).all() and (again.b == first.b).all()
        again.A[:] = again.b[:] = 0
