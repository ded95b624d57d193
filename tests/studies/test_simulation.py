"""`simulate` with many paths and every kind of contamination.

A statistical check allows 5 standard errors, so each has a false alarm once in a million seeds.
"""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import kalmanlib as kl
from kalmanlib._statespace.outliers import _patches
from tests.studies.cases import LEVEL, MODELS, PLANE, STEPS, WITH_STATE_NOISE, released_draws

TESTS = Path(__file__).parents[1]
WIDE = kl.Normal(0, 100)
every_model = pytest.mark.parametrize("name", MODELS)


def assert_mean(sample, expected):
    error = sample.std(axis=0, ddof=1) / np.sqrt(len(sample))
    assert (np.abs(sample.mean(axis=0) - expected) <= 5 * error + 1e-12).all()


def obs_noise(path):
    return path.observations - path.states @ PLANE.observation.T


@every_model
@pytest.mark.pinned_draws
def test_a_single_path_keeps_its_released_draws(name):
    recorded = json.loads((TESTS / "reference" / "simulations.json").read_text())
    assert_allclose(released_draws(name), recorded[name], rtol=1e-9, atol=1e-12)


def test_old_pickles_of_contaminations_work():
    old = pickle.loads((TESTS / "formats" / "contaminations_1.pickle").read_bytes())
    new = [
        kl.AdditiveOutliers(0.3, kl.Normal(1, 100), True),
        kl.InnovationOutliers(0.2, kl.Cauchy()),
        kl.SubstitutiveOutliers(0.1, kl.Uniform(0, 1)),
        kl.ScaledOutliers(0.2, 4),
    ]
    assert old == new
    assert repr(old[3]) == "ScaledOutliers(probability=0.2, factor=4.0)"
    for paths in (None, 3):
        one, other = (PLANE.simulate(9, 0, each, paths=paths) for each in (old, new))
        assert_array_equal(one.observations, other.observations)


@every_model
def test_many_paths_have_the_law_of_single_ones(name):
    """Two-sample tests of bounded features: 600 in all, so a false alarm in 3,000 seeds."""
    model, rng, count = MODELS[name], np.random.default_rng(1), 500
    many = model.simulate(3, rng, paths=count)
    single = kl.Simulation(
        *map(np.stack, zip(*(model.simulate(3, rng) for _ in range(count)), strict=True))
    )
    assert [part.shape for part in many] == [part.shape for part in single]

    def features(path):
        values = np.tanh(np.concatenate([path.states, path.observations], axis=2) / 3)
        products = values * values[:, -1:, :1], values * values[..., -1:]
        return np.hstack([values, values**2, *products])

    assert_mean(features(many) - features(single), 0)


def test_many_paths_have_the_noise_of_a_time_varying_model():
    model = MODELS["varying"]
    x, y, _ = model.simulate(STEPS, 0, paths=20_000)
    for t in (1, STEPS - 1):
        moves = x[:, t] - x[:, t - 1] @ model.transition[t].T
        noise = np.hstack([moves, y[:, t] - x[:, t] @ model.observation[t].T])
        cov = np.block([[model.state_cov, np.zeros((2, 2))], [np.zeros((2, 2)), model.obs_cov[t]]])
        assert_mean(noise[:, :, None] * noise[:, None, :], cov)


@every_model
@pytest.mark.parametrize("options", [{}, {"patch_length": 3}])
def test_a_higher_rate_adds_outliers_and_changes_nothing_else(name, options):
    def draw(rate):
        outliers = kl.AdditiveOutliers(rate, WIDE, **options)
        return MODELS[name].simulate(STEPS, 3, outliers, paths=20)

    clean, few, many = MODELS[name].simulate(STEPS, 3, paths=20), draw(0.1), draw(0.6)
    assert_array_equal(clean.states, many.states)
    assert 0 < few.outliers.sum() < many.outliers.sum()
    assert many.outliers[few.outliers].all()
    assert_array_equal(few.observations[few.outliers], many.observations[few.outliers])
    assert_array_equal(clean.observations[~many.outliers], many.observations[~many.outliers])


@pytest.mark.parametrize("law", [stats.t(2), stats.multivariate_t([0, 0], df=2)])
def test_a_new_option_gives_a_single_path_common_random_numbers(law):
    clean = PLANE.simulate(200, 3)
    few, many = (PLANE.simulate(200, 3, kl.AdditiveOutliers(p, law)) for p in (0.1, 0.4))
    assert_array_equal(few.observations[few.outliers], many.observations[few.outliers])
    assert_array_equal(clean.observations[~many.outliers], many.observations[~many.outliers])


def test_contaminations_do_not_disturb_each_other():
    outliers, jumps = kl.AdditiveOutliers(0.2, WIDE), kl.InnovationOutliers(0.2, WIDE)
    alone, jumpy, both = (
        PLANE.simulate(30, 0, each, paths=5) for each in (outliers, jumps, [jumps, outliers])
    )
    assert_array_equal(both.states, jumpy.states)
    assert_allclose(obs_noise(both), obs_noise(alone), atol=1e-9)
    assert (alone.outliers != jumpy.outliers).any()
    twice = PLANE.simulate(30, 0, [outliers, outliers], paths=5)
    assert twice.outliers.sum() > alone.outliers.sum()


def test_outliers_have_their_rate_and_their_law():
    path = PLANE.simulate(50, 0, kl.AdditiveOutliers(0.7, kl.Normal([25, 30], 4)), paths=200)
    assert_mean(path.outliers.ravel(), 0.7)
    assert_mean(obs_noise(path)[path.outliers], [25, 30])
    assert_mean((obs_noise(path)[path.outliers] - [25, 30]) ** 2, 4)


@pytest.mark.parametrize(("share", "length"), [(0.1, 5), (0.3, 1), (0.6, 1.6), (0.5, 1), (0, 2)])
def test_patches_are_the_two_state_chain(share, length):
    uniforms = np.random.default_rng(0).random((5, 200))
    expected = uniforms < share
    for t in range(1, 200):
        chance = np.where(expected[:, t - 1], 1 - 1 / length, share / ((1 - share) * length))
        expected[:, t] = uniforms[:, t] < chance
    assert_array_equal(_patches(uniforms, share, length), expected)


def test_patches_have_their_share_from_the_start_and_their_mean_length():
    outliers = kl.AdditiveOutliers(0.2, WIDE, patch_length=4)
    struck = LEVEL.simulate(10, 0, outliers, paths=10_000).outliers
    assert_mean(struck, 0.2)
    assert_mean(~struck[:, 1:][struck[:, :-1]], 1 / 4)


def test_times_count_from_one_and_components_from_zero():
    planted = kl.AdditiveOutliers(
        distribution=kl.PointMass(50), on_top=True, times=[1, 7], components=1
    )
    clean, dirty = PLANE.simulate(7, 0), PLANE.simulate(7, 0, planted)
    expected = np.zeros((7, 2))
    expected[[0, 6], 1] = 50
    assert_allclose(dirty.observations - clean.observations, expected, atol=1e-12)
    assert np.flatnonzero(dirty.outliers).tolist() == [0, 6]


def test_a_probability_applies_to_the_listed_times():
    outliers = kl.ScaledOutliers(0.3, 4, times=range(3, 5))
    assert_mean(LEVEL.simulate(5, 0, outliers, paths=2000).outliers, [0, 0, 0.3, 0.3, 0])


def test_components_of_the_state_noise_in_the_given_order():
    still = PLANE.replace(transition=1, state_cov=0)
    jump = kl.InnovationOutliers(distribution=kl.PointMass([5, 7]), times=2, components=[1, 0])
    assert still.simulate(3, 0, jump).states.tolist() == [[0, 0], [7, 5], [7, 5]]


@pytest.mark.parametrize("name", WITH_STATE_NOISE)
def test_a_jump_moves_every_path_from_its_time_on(name):
    jump = kl.InnovationOutliers(distribution=kl.PointMass(3), times=[4])
    clean, moved = (MODELS[name].simulate(5, 0, each, paths=3).states for each in (None, jump))
    assert_array_equal(clean[:, :3], moved[:, :3])
    assert (clean[:, 3] != moved[:, 3]).all()


@pytest.mark.parametrize(
    ("law", "mean", "covariance"),
    [
        (stats.laplace(3), [3, 3], 0),
        (stats.norm([1, 2], [1, 3]), [1, 2], 0),
        (stats.poisson(4), [4, 4], 0),
        (stats.rv_discrete(values=([-9, 9], [0.25, 0.75])), [4.5, 4.5], 0),
        (stats.multivariate_normal([1, 2], [[2, 1], [1, 2]]), [1, 2], 1),
        (stats.multinomial(4, [0.5, 0.5]), [2, 2], -1),
    ],
)
def test_scipy_laws(law, mean, covariance):
    outliers = kl.SubstitutiveOutliers(1, law)
    draws = PLANE.simulate(50, 0, outliers, paths=60).observations.reshape(-1, 2)
    assert_mean(draws, mean)
    assert_mean(np.prod(draws - mean, axis=1), covariance)
    assert PLANE.simulate(1, 0, outliers).observations.shape == (1, 2)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: kl.AdditiveOutliers(distribution=WIDE), "a probability, or times"),
        (lambda: kl.AdditiveOutliers(WIDE, times=[3]), "write distribution="),
        (lambda: kl.ScaledOutliers(0.1), "factor"),
        (lambda: kl.AdditiveOutliers(1, WIDE, times=[0]), "times .* counting from 1"),
        (lambda: kl.AdditiveOutliers(1, WIDE, times=[1.5]), "times"),
        (lambda: kl.AdditiveOutliers(1, WIDE, times=[True]), "times"),
        (lambda: kl.AdditiveOutliers(1, WIDE, times=[11]), "at most T = 10"),
        (lambda: kl.AdditiveOutliers(0, WIDE, components=[2]), "components .* 0 to 1"),
        (lambda: kl.AdditiveOutliers(1, WIDE, components=[]), "components"),
        (lambda: kl.AdditiveOutliers(0.1, WIDE, patch_length=0.5), "patch_length"),
        (lambda: kl.AdditiveOutliers(0.9, WIDE, patch_length=3), "at most 0.75"),
        (lambda: kl.AdditiveOutliers(0.1, stats.t), "frozen"),
        (lambda: kl.AdditiveOutliers(0.1, stats.multivariate_normal([0] * 3)), "draws 3"),
    ],
)
def test_bad_contaminations_are_refused(make, words):
    with pytest.raises(kl.InputError, match=words):
        PLANE.simulate(10, 0, make(), paths=20)


@pytest.mark.parametrize("paths", [0, 2.5, "many", 10**12])
def test_bad_paths_are_refused(paths):
    with pytest.raises(kl.InputError, match="paths"):
        PLANE.simulate(10, paths=paths)
