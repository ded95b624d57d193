"""`fit_em`, against statsmodels' likelihood and the truth of simulations."""

import pickle

import numpy as np
import pytest
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

import kalmanlib as kl
import quantlets as xp

TRUTH = kl.LinearModel(
    transition=[[0.7, 0.2], [-0.3, 0.5]],
    observation=[[1, 0.3], [-0.4, 1], [0.5, 0.5]],
    state_cov=[[1.5, 0.4], [0.4, 1]],
    obs_cov=[[1, 0.3, 0], [0.3, 0.8, -0.2], [0, -0.2, 0.6]],
    state_offset=[0.5, -1],
    obs_offset=[2, 0, -3],
    initial_mean=[1, -2],
    initial_cov=[[2, 0.5], [0.5, 1]],
)
EVERYTHING = tuple(TRUTH.__getstate__())
AR = kl.LinearModel(
    transition=0.8, observation=1, state_cov=1, obs_cov=1, initial_mean=0, initial_cov=1
)
VARIANCES = ["state_cov", "obs_cov"]


def with_gaps(model, length):
    rng = np.random.default_rng(0)
    y = model.simulate(length, rng=rng).observations
    return np.where(rng.random(y.shape) < 0.2, np.nan, y)


def outside_loglik(model, y):
    F, Q, c = model.transition, model.state_cov, model.state_offset
    peer = KalmanFilter(model.obs_dim, model.state_dim, tolerance=0)
    peer.bind(np.ascontiguousarray(y))
    peer["transition"], peer["state_cov"], peer["state_intercept"] = F, Q, c
    peer["design"], peer["obs_cov"] = model.observation, model.obs_cov
    peer["obs_intercept"], peer["selection"] = model.obs_offset, np.eye(model.state_dim)
    peer.initialize_known(F @ model.initial_mean + c, F @ model.initial_cov @ F.T + Q)
    return peer.loglike()


@pytest.mark.parametrize(
    "free",
    [
        ["transition", "state_offset", "state_cov"],
        ["obs_offset", "obs_cov"],
        ["observation"],
        ["obs_offset", "initial_mean"],
    ],
)
def test_it_ends_at_a_maximum_of_the_likelihood(free):
    y = with_gaps(TRUTH, 300)
    fit = kl.fit_em(TRUTH, y, free=free, tolerance=1e-8)
    assert fit.converged and fit.outlier_share is None
    assert fit.loglik == pytest.approx(outside_loglik(fit.model, y))
    for name in EVERYTHING:
        value = getattr(fit.model, name)
        if name not in free:
            np.testing.assert_array_equal(value, getattr(TRUTH, name))
            continue
        for change in 1e-5 * np.eye(value.size).reshape(-1, *value.shape):
            change = change + change.T if name.endswith("cov") else change
            up, down = (fit.model.replace(**{name: value + sign * change}) for sign in (1, -1))
            assert abs(outside_loglik(up, y) - outside_loglik(down, y)) / 2e-5 < 0.05


@pytest.mark.parametrize(
    ("model", "free"),
    [
        (TRUTH, EVERYTHING),
        (TRUTH.replace(state_cov=[[1, 2], [2, 4]], initial_cov=0), EVERYTHING),
        (TRUTH.replace(state_cov=np.diag([1, 0]), obs_cov=np.diag([1, 0, 2])), EVERYTHING),
        (TRUTH.replace(initial_cov="diffuse"), [*VARIANCES, "state_offset"]),
        (TRUTH.replace(diffuse=[0]), [*VARIANCES, "initial_mean"]),
        (
            TRUTH.replace(observation=np.multiply.outer(np.linspace(1, 2, 60), TRUTH.observation)),
            VARIANCES,
        ),
    ],
)
def test_no_step_lowers_the_likelihood_or_raises_a_rank(model, free):
    y, current = with_gaps(TRUTH, 50), model
    logliks = [kl.Kalman().loglik(model, y)]
    for _ in range(30):
        fit = kl.fit_em(current, y, free=free, iterations=1, tolerance=0)
        current = fit.model
        logliks.append(fit.loglik)
    assert np.diff(logliks).min() > -1e-9 and logliks[-1] > logliks[0] + 1
    for name in VARIANCES:
        ranks = [np.linalg.matrix_rank(getattr(each, name), 1e-10) for each in (model, current)]
        assert ranks[0] == ranks[1]


def test_kem_is_the_classical_algorithm():
    y = with_gaps(AR, 50)
    fitted = kl.fit_em(AR, y, iterations=7, tolerance=0).model
    expected = fitted.initial_mean, fitted.transition, fitted.obs_cov, fitted.state_cov
    for ours, theirs in zip(expected, xp.kem(y, 0, 1, 1, 0.8, 1, 1, 7), strict=True):
        np.testing.assert_array_equal(ours, theirs)


@pytest.mark.parametrize("size", [100, 1e6, 1e200])
@pytest.mark.parametrize("rule", [kl.ACM2(), kl.Huber()])
def test_outliers_do_not_return_through_the_m_step(rule, size):
    """Over 200 seeds the gaps had standard deviations below a fifth of these limits."""
    y = AR.simulate(1000, rng=0).observations
    clean = kl.fit_em(AR, y, tolerance=1e-3).parameters
    y[5::10] += size
    fit = kl.fit_em(AR.replace(transition=0.3, obs_cov=30), y, rule=rule, tolerance=1e-3)
    assert fit.outlier_share == pytest.approx(0.1, abs=0.04)
    for name, limit in (("transition[0,0]", 0.2), ("state_cov[0,0]", 1), ("obs_cov[0,0]", 0.8)):
        assert fit.parameters[name] == pytest.approx(clean[name], abs=limit)


def test_an_outlier_that_moves_no_state_is_left_out_too():
    """RLS keeps the weight 1 where two sensors err in opposite directions."""
    model = AR.replace(observation=[[1], [1]], obs_cov=np.eye(2), obs_offset=0)
    y = model.simulate(500, rng=0).observations
    y[::10] += [80, -80]
    assert kl.fit_em(model, y, rule=kl.RLS(3), free="obs_cov").model.obs_cov.max() < 2


@pytest.mark.parametrize("prior", ["diffuse", 1e9])
@pytest.mark.filterwarnings("ignore::kalmanlib.RejectionWarning")  # of the fitted model's filter
def test_a_vague_prior_hides_no_outlier(prior):
    y = AR.simulate(500, rng=0).observations
    y[0] = 1000
    fit = kl.fit_em(AR.replace(initial_cov=prior), y, rule=kl.ACM2(), free=VARIANCES)
    assert max(fit.parameters.values()) < 3


def test_the_fit_can_be_used_and_stored():
    fit = pickle.loads(
        pickle.dumps(kl.fit_em(TRUTH, with_gaps(TRUTH, 100), rule=kl.ACM2(), free="obs_cov"))
    )
    assert fit.rule == kl.ACM2() and len(fit.parameters) == 6
    assert fit.parameters["obs_cov[2,1]"] == fit.model.obs_cov[2, 1]
    assert fit.forecast(4).obs_mean.shape == (4, 3)


def test_it_warns_when_it_has_no_answer():
    with pytest.warns(kl.ConvergenceWarning, match="2 steps"):
        assert not kl.fit_em(TRUTH, with_gaps(TRUTH, 50), iterations=2).converged
    with pytest.warns(kl.KalmanlibWarning, match="no observed value"):
        kl.fit_em(AR, [np.nan] * 5, rule=kl.ACM2())


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (AR, {"free": ["Q"]}, "each name in free must be one of 'transition'"),
        (AR, {"free": []}, "free must list"),
        (AR, {"rule": "acm2"}, "rule must be a Rule"),
        (AR, {"iterations": 1e9}, "iterations must be at most"),
        (AR.replace(initial_cov="diffuse"), {}, "free has transition, which EM cannot"),
        (AR.replace(state_cov=np.ones((9, 1, 1))), {"free": "transition"}, "state_cov varies"),
        (AR.replace(initial_cov="diffuse", observation=0), {"free": "obs_cov"}, "undetermined"),
    ],
)
def test_bad_input(model, options, message):
    with pytest.raises(kl.InputError, match=message):
        kl.fit_em(model, [1, 2, 3], **options)
