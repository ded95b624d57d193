"""The kernels against docs/methods/tracks.md, written out as one joint normal law."""

from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag
from scipy.special import logsumexp
from scipy.stats import multivariate_normal

from kalmanlib._tracks import kalman, lattice, mixture
from kalmanlib._tracks import model as constants
from kalmanlib._tracks.model import KINDS, LEAP, NEW_OFFSET, PLAIN, REST, SAME_OFFSET, STALE, Run


def as_run(steps, points):
    count = len(steps)
    allowed = np.tile(np.arange(KINDS) != STALE, (count, 1))
    variances = np.linspace(1, 2, count)
    return Run(np.array(steps, float), np.array(points), variances, np.zeros(count, bool), allowed)


def joint(model, run, history):
    """The covariances of (position, velocity, offset) at all times and of the fixes, on an axis."""
    count = len(history)
    loading, shocks = (
        np.eye(3, 3 * count + 3),
        [np.diag([model.reach, model.initial_speed, 0]) ** 2],
    )
    rows, white = [], model.noise**2 * run.variances
    for t, (motion, reception, kind, size) in enumerate(history):
        d, moves = run.steps[t], motion != REST
        drift, correlation_time = model.reception[reception]
        kept, added = 0.0, min(white[t] * drift**2, constants.MAX_RECEPTION_ERROR**2)
        if kind == NEW_OFFSET:
            added = model.offsets[size] ** 2
        elif kind in (SAME_OFFSET, STALE):
            kept, added = 1.0, 0.0
        elif t and drift and not moves and history[t - 1][1:3] in product([reception], [0, LEAP]):
            kept = np.exp(-d * model.usual_seconds / correlation_time)
            added *= 1 - kept**2
        shock = np.array([[d**3 / 3 + model.wander * d, d**2 / 2], [d**2 / 2, d]])
        shock *= model.intensities[motion]
        if kind == LEAP:
            shock[0, 0] += model.offsets[size] ** 2
        shocks.append(block_diag(shock, added))
        transition = block_diag([[1, d], [0, 1]] if moves else [[1, 0], [0, 0]], kept)
        loading = transition @ loading + np.eye(3, 3 * count + 3, 3 * t + 3)
        rows.append(loading)
    states = np.vstack(rows) @ block_diag(*shocks) @ np.vstack(rows).T
    measured = np.kron(np.eye(count), [1, 0, 1])
    return states, states @ measured.T, measured @ states @ measured.T + np.diag(white)


def small_model(run, **changes):
    model = constants.prior_model(run, 1.5, 2.0)
    return model._replace(reach=300.0, intensities=np.array([0, 0.3, 20.0]), **changes)


@pytest.mark.parametrize("seed", range(5))
def test_the_smoother_is_the_conditional_mean(seed):
    rng, count = np.random.default_rng(seed), 25
    run = as_run(np.r_[0, rng.choice([0, 0.5, 1, 3], count - 1)], rng.normal(0, 20, (count, 2)))
    model = small_model(run)
    motions, receptions = rng.integers(3, size=count), np.repeat(rng.integers(5, size=5), 5)
    kinds = np.r_[PLAIN, rng.choice(KINDS, count - 1, p=[0.6, 0.1, 0.1, 0.1, 0.1])]
    history = list(zip(motions, receptions, kinds, rng.integers(2, size=count), strict=True))
    states, crossed, fixes = joint(model, run, history)
    used = kinds != STALE
    gain = crossed[:, used] @ np.linalg.inv(fixes[np.ix_(used, used)])
    mean = gain @ (run.points - run.points[0])[used]
    found = kalman.smooth(model, run, np.array(history, kalman.REGIME))
    assert_allclose(found["position"], mean[::3] + run.points[0], atol=1e-6)
    assert_allclose(found["velocity"], mean[1::3], atol=1e-6)
    assert_allclose(found["variance"], np.diag(states - gain @ crossed[:, used].T)[::3], rtol=1e-3)


def test_a_timing_error_is_noise_along_the_velocity():
    rng = np.random.default_rng(0)
    mean, root, fix = rng.normal(0, 5, 6), rng.normal(size=(6, 6)), rng.normal(0, 5, 2)
    cov, loading, velocity = root @ root.T, np.eye(2, 6) + np.eye(2, 6, 4), mean[2:4]
    timing = 0.3**2 * (np.outer(velocity, velocity) + np.trace(cov[2:4, 2:4]) / 2 * np.eye(2))
    gain = cov @ loading.T @ np.linalg.inv(loading @ cov @ loading.T + 2 * np.eye(2) + timing)
    expected = mean + gain @ (fix - loading @ mean), cov - gain @ loading @ cov
    kalman.correct(mean, cov, *fix, 2.0, 0.3, np.zeros(2, kalman.CORRECTION))
    assert_allclose(mean, expected[0])
    assert_allclose(cov, expected[1], atol=1e-12)


def test_the_filter_sums_over_all_histories():
    """Merging is an approximation, so the tolerances are those of a verdict, not of rounding."""
    run = as_run([0, 1, 1, 4], [[0.0, 0], [3, 1], [8, 14], [17, 2]])
    model = small_model(
        run,
        wander=0.5,
        offsets=np.array([15.0]),
        reception=constants.RECEPTION[:1],
        reception_transitions=np.ones((1, 1)),
        motion_entries=np.array([0.2, 0.5, 0.3]),
        motion_transitions=0.7 * np.eye(3) + 0.1,
        kind_transitions=np.tile([0.8, 0.05, 0, 0.05, 0.1], (KINDS, 1)),
    )
    model = model._replace(first_kind_transitions=model.kind_transitions)
    memory = [0, 0, 1, np.exp(-1.5 / constants.MOTION_MEMORY)]
    regimes = [(m, 0, k, 0) for m in range(3) for k in (PLAIN, LEAP, SAME_OFFSET, NEW_OFFSET)]
    resumes = [0, 0, 0, 0.2 * (1 - np.exp(-0.09))]
    run.allowed[0, LEAP:] = False
    choices = [[regime for regime in regimes if allowed[regime[2]]] for allowed in run.allowed]
    choices[1:3] = [[regime for regime in regimes if regime != (REST, 0, LEAP, 0)]] * 2
    choices[0] = [(REST + 1, 0, PLAIN, 0)]
    histories, logs = list(product(*choices)), []
    for history in histories:
        # The motion at the first fix is given, so its probability is divided out.
        prior, (last_motion, last_kind) = 1 / model.motion_entries[REST + 1], (REST, PLAIN)
        for share, resumed, (motion, _, kind, _) in zip(memory, resumes, history, strict=True):
            usual = 0 if (motion, kind) == (REST, LEAP) else model.kind_transitions[last_kind, kind]
            prior *= ((1 - resumed) * usual + (resumed if kind == LEAP else 0)) * (
                share * model.motion_transitions[last_motion, motion]
                + (1 - share) * model.motion_entries[motion]
            )
            last_motion, last_kind = motion, kind
        fixes = joint(model, run, history)[2]
        logs.append(np.log(prior) + multivariate_normal.logpdf(run.points.T, cov=fixes).sum())
    weights, kinds = np.exp(logs - logsumexp(logs)), np.array(histories)[:, :, 2]
    expected = np.einsum("h,htk->tk", weights, np.eye(KINDS)[kinds])
    assert 0.2 < expected[2, NEW_OFFSET] < 0.8

    found = mixture.infer(model, run, lattice.WIDE, draws=200)
    assert found.loglik == pytest.approx(logsumexp(logs), abs=0.1)
    assert_allclose(found.kinds, expected, atol=0.03)
    assert_allclose(np.eye(KINDS)[found.histories["kind"]].mean(axis=0), expected, atol=0.1)


def test_the_interpreter_agrees_with_the_machine_code(monkeypatch):
    points = np.outer(np.arange(6), [3, 1.0]) + np.random.default_rng(0).normal(size=(6, 2))
    run = as_run([0, 1, 1, 2, 1, 1], points)
    model, results = constants.prior_model(run, 1.0, 1.0)._replace(timing=0.1), []
    for mode in ("always", "never"):
        monkeypatch.setenv("KALMANLIB_COMPILE", mode)
        found = mixture.infer(model, run, lattice.NARROW, draws=1)
        results.append([found.loglik, *kalman.smooth(model, run, found.histories[0])["variance"]])
    assert_allclose(*results, rtol=1e-9)
